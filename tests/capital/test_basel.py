import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.capital import basel_iii, basic_indicator, standardised
from opscale.data.basel import BUSINESS_LINES
from opscale.errors import DataWarning


def test_basic_indicator_leaves_out_years_without_income():
    assert basic_indicator([100, -50, 200]) == basic_indicator([100, 0, 200]) == 22.5
    assert basic_indicator(100) == 15


def test_standardised_betas():
    betas = [standardised({line: 100}) for line in BUSINESS_LINES]
    assert betas == pytest.approx([18, 18, 12, 15, 18, 15, 12, 12])


def test_standardised_offsets_within_a_year_and_floors_it():
    income = {"Trading & Sales": [100, -50, -200], "Retail Banking": [100, 100, 100]}
    assert standardised(income) == standardised(pd.DataFrame(income)) == pytest.approx((30 + 3) / 3)


@pytest.mark.parametrize(
    ("indicator", "component", "bucket"), [(35e9, 5.37e9, 3), (30e9, 4.47e9, 2), (1e9, 1.2e8, 1)]
)
def test_basel_iii_buckets(indicator, component, bucket):
    result = basel_iii(indicator)
    assert (result.capital, result.bucket) == (pytest.approx(component), bucket)
    assert basel_iii(indicator / 1e6, euro=1e-6).capital == pytest.approx(component / 1e6)


def test_loss_multiplier():
    assert basel_iii(35e9, 5.37e9 / 15).multiplier == pytest.approx(1)
    assert basel_iii(35e9, 0).multiplier == pytest.approx(0.5413, abs=1e-4)
    assert basel_iii(35e9, 2 * 5.37e9 / 15).capital == pytest.approx(5.37e9 * 1.2411, rel=1e-4)
    assert basel_iii(0.9e9, 1e9).multiplier == 1


def test_losses_count_from_20000_euros_over_the_window():
    losses = pd.DataFrame(
        {"amount": [19_999, 20_000, 1e6, 5e6], "year": [2020, 2020, 2024, 2010], "weight": 3}
    )
    result = basel_iii([34e9, 35e9, 36e9], losses, (2015, 2024))
    assert result.loss_component == pytest.approx(15 * 1_020_000 / 10)
    assert "5.37bn" in result.summary()
    assert not result.warnings
    with pytest.warns(DataWarning, match="ten years"):
        basel_iii(35e9, losses, (2020, 2024))
    with pytest.warns(DataWarning, match="too low"):
        basel_iii(35e9, losses.iloc[2:].assign(threshold=1e5), (2015, 2024))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: basic_indicator([1, 2]), "three years"),
        (lambda: basic_indicator([-1, -2, 0]), "positive"),
        (lambda: basic_indicator([1, np.nan, 2]), "finite"),
        (lambda: standardised({"Retail Bank": 1}), "Did you mean 'Retail Banking'"),
        (lambda: standardised(100), "by business line"),
        (lambda: basel_iii(-1), "above 0"),
        (lambda: basel_iii(1e9, pd.DataFrame({"amount": [1.0]})), "go together"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ops.InputError, match=message):
        call()


def busy(years):
    return pd.DataFrame({"year": np.repeat(years, 50), "amount": 1e6, "threshold": 2e4})


@pytest.mark.parametrize("window", [(2022, 2024), (2015, 2024)])
def test_under_five_years_of_losses_the_multiplier_is_one(window):
    with pytest.warns(DataWarning, match="cover 3 years"):
        result = basel_iii(35e9, busy([2022, 2023, 2024]), window)
    assert (result.multiplier, result.capital) == (1, pytest.approx(5.37e9))


def test_five_years_give_a_multiplier():
    result = basel_iii(35e9, busy(range(2020, 2025)), (2020, 2024))
    assert result.multiplier == pytest.approx(np.log(np.e - 1 + (750e6 / 5.37e9) ** 0.8))


@pytest.mark.parametrize("empty", [2015, 2019, 2024])
def test_an_empty_year_draws_a_warning(empty):
    with pytest.warns(DataWarning, match=f"no loss in '{empty}'"):
        result = basel_iii(35e9, busy(range(2010, 2025)).query("year != @empty"), (2015, 2024))
    assert result.loss_component == pytest.approx(15 * 45e6)


def test_only_the_last_ten_years_count():
    losses = pd.concat([busy(range(2015, 2025)), busy([2012]).assign(amount=1e9)])
    with pytest.warns(DataWarning, match="only 2015 to 2024"):
        assert basel_iii(35e9, losses, (2012, 2024)).loss_component == pytest.approx(15 * 50e6)
