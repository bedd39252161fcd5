import numpy as np
import pytest
from scipy import optimize

import opscale as ops
from opscale.capital import Scenario


@pytest.mark.parametrize("family", ["lognormal", "loglogistic"])
@pytest.mark.parametrize(("worst", "level"), [(3e4, 0.9), (5e6, 0.99)])
def test_the_law_has_the_stated_losses(family, worst, level):
    by_median = Scenario(1e4, worst, family=family, level=level).distribution()
    assert by_median.ppf([0.5, level]) == pytest.approx([1e4, worst])
    by_mode = Scenario(1e4, worst, family=family, typical_is="mode", level=level).distribution()
    peak = optimize.minimize_scalar(lambda y: -by_mode.logpdf(np.exp(y)), bracket=(8, 10))
    assert [np.exp(peak.x), by_mode.ppf(level)] == pytest.approx([1e4, worst], rel=1e-5)


def test_a_wide_loglogistic_has_no_mean():
    assert Scenario(1, 98, family="loglogistic").distribution().mean() < np.inf
    assert Scenario(1, 100, family="loglogistic").distribution().mean() == np.inf


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((5, 1), {}, "must exceed"),
        ((0, 1), {}, "above 0"),
        ((1, 5), {"level": 0.4}, "above 0.5"),
        ((1, 5), {"typical_is": "mean"}, "Choose from"),
        ((1, 5), {"frequency": -1}, "at least 0"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ops.InputError, match=message):
        Scenario(*arguments, **options)
