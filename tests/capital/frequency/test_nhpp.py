import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.capital import Intensity, calculate, fit_intensity
from opscale.errors import ModelWarning

# Giacometti and others, Table 8.
TYPE_I = Intensity("type I", 97.7266, 7846.17, 1.15988, 6.14317)
TYPE_II = Intensity("type II", 2815.52, 2717.47, 1.2e-5, 7.01935)
START, YEAR = pd.Timestamp("2002-01-01"), 365.25 / 7


def weekly(counts):
    dates = START + pd.to_timedelta(7 * np.repeat(np.arange(len(counts)), counts) + 3, "D")
    amounts = np.random.default_rng(0).lognormal(size=len(dates))
    end = START + pd.Timedelta(days=7 * len(counts) - 1)
    return pd.DataFrame({"amount": amounts, "date": dates}), (START, end)


def following(curve, weeks):
    cumulative = np.maximum.accumulate(curve.cumulative(np.arange(1, weeks + 1)))
    return weekly(np.diff(cumulative.round().astype(int), prepend=0))


def test_the_printed_curves():
    assert TYPE_I.cumulative(212) == pytest.approx(2242.0, abs=0.05)
    assert TYPE_II.cumulative(212) == pytest.approx(2249.4, abs=0.05)


def test_a_negative_rate_gives_no_forecast():
    peak = np.exp(TYPE_I.d)
    assert TYPE_I.expected(peak - 53, peak - 1) > 0
    with pytest.raises(ops.InputError, match="negative"):
        TYPE_I.expected(peak - 50, peak + 2)  # although the curve ends higher than it starts


@pytest.mark.parametrize("curve", [TYPE_I, TYPE_II])
def test_a_curve_is_recovered(curve):
    fit = fit_intensity(*following(curve, 212))
    assert fit.best.kind == curve.kind
    for name in "abcd":
        assert getattr(fit.best, name) == pytest.approx(getattr(curve, name), rel=0.02)
    assert fit.next_year == pytest.approx(curve.expected(212, 212 + YEAR), rel=0.005)
    assert fit.table.loc[curve.kind, "mse"] == pytest.approx(1 / 12, rel=0.2)  # rounding alone
    assert fit.table.loc["poisson", "a"] == round(curve.cumulative(212)) / 212
    assert len(fit.plot().axes[0].lines) == 4


def test_the_closest_curve_is_passed_over_if_it_falls():
    with pytest.warns(ModelWarning, match="type I curve has the least error"):
        fit = fit_intensity(*following(Intensity("type I", 0, 3000, 1.0, np.log(220)), 200))
    assert np.isnan(fit.table.loc["type I", "next_year"])
    assert fit.best.kind == "type II"
    assert fit.next_year >= 0


def test_a_constant_rate_is_not_passed_off_as_a_trend():
    losses, window = weekly(np.random.default_rng(3).poisson(2, 200))
    with pytest.warns(ModelWarning, match="show no trend"):
        fit = fit_intensity(losses, window)
    assert "constant" in fit.summary()
    assert (
        calculate(losses, window=window, frequency="trend").cells["frequency_rule"].item()
        == "poisson"
    )


def test_capital_takes_next_years_rate():
    losses, window = following(TYPE_II, 212)
    cell = calculate(losses, window=window, frequency="trend").cells.iloc[0]
    assert cell["frequency_rule"] == "type II"
    assert cell["frequency"] == pytest.approx(TYPE_II.expected(212, 212 + YEAR), rel=0.005)


def test_bad_input():
    with pytest.raises(ops.InputError, match="at least 20 losses"):
        fit_intensity(*weekly([1] * 10))
    with pytest.raises(ops.InputError, match="c must be"):
        Intensity("type I", 1, 1, -1, 1)
    with pytest.raises(ops.InputError, match="from 1"):
        TYPE_I.cumulative(0)
