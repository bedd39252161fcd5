import pandas as pd
import pytest

from opscale.capital.observed import warn_if_reached
from opscale.errors import collect

LOSSES = pd.DataFrame({"amount": [4.0, 5, 2, 1], "year": [2020, 2020, 2021, 2024]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((9, 0.999, LOSSES), "in 2020 total 9"),
        ((5, 0.999, LOSSES[["amount"]]), "own losses is 5"),
        ((1, 0.8, LOSSES.assign(year=[2020, 2021, 2022, 2023])), "in 2021 total 5"),
        ((9.1, 0.999, LOSSES), None),
        ((9, 0.999, LOSSES, 4.5), None),
        ((9, 0.8, LOSSES), None),
        ((9, 0.999, None), None),
    ],
)
def test_an_observed_year_or_loss_that_reaches_the_capital(arguments, message):
    with collect(quiet=True) as caught:
        warn_if_reached(*arguments)
    assert [message in str(warning) for warning in caught] == ([True] if message else [])
