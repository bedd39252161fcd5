"""Forecasts of several years, with regimes and under stress."""

import warnings

import numpy as np
import pytest

import opscale as ops
from opscale.errors import ExtrapolationWarning

TARGET = {"assets": 1e11}


def test_several_years_share_the_banks_effects(plain, brute_force):
    ahead, model = ops.forecast(plain, TARGET, years=3), brute_force(plain)
    model.check(ahead.annual, model.year() + model.year() + model.year())
    assert ahead.years == (2025, 2026, 2027)
    by_year = ahead.by_year()["value_at_risk"]
    assert by_year["2026"] == pytest.approx(ops.forecast(plain, TARGET).capital, rel=2e-3)


@pytest.mark.parametrize("path", [[], ["low", "low"]], ids=["chain", "stated"])
def test_a_three_year_regime_path_equals_a_simulation(cyclical, brute_force, path):
    ahead = ops.forecast(cyclical, TARGET | ({"regime": path} if path else {}), years=3)
    model, chain = brute_force(cyclical), cyclical.regimes
    rises = np.asarray(chain.transition)[:, 1]
    high = model.rng.random(model.draws) < np.asarray(chain.smoothed)[-1, 1]
    totals = 0
    for stated in [*path, None, None, None][:3]:
        high = model.rng.random(model.draws) < (stated == "high" if stated else rises[1 * high])
        totals += model.year(high)
    model.check(ahead.annual, totals)


def test_a_high_regime_raises_the_number_and_the_size_of_losses(cyclical):
    table = ops.forecast(cyclical, TARGET, years=3).stress({"regime": ["high", "low"]})
    high, low = (table["stress"].loc[year] for year in ("2025", "2026"))
    ratio = np.exp(cyclical.params["frequency", "regime[T.high]"])
    assert high["frequency"] / low["frequency"] == pytest.approx(ratio)
    assert high["expected_loss"] / low["expected_loss"] > 1.1 * ratio > 1.5
    assert table["stress", "P(high)"].iloc[:2].tolist() == [1, 0]
    assert 0 < table.loc["2025", ("baseline", "P(high)")] < 1


def test_a_bank_in_a_fit_with_regimes_is_judged_in_each_years_regime(cyclical):
    effect = cyclical.bank_effects().loc["Bank 25", "severity"]
    ahead = ops.forecast(cyclical, bank="Bank 25")
    assert np.log(ahead.relative["severity"]) == pytest.approx(effect, abs=0.03)


def test_a_regime_that_nothing_defines_is_explained(panel):
    with pytest.raises(ops.InputError, match="set regimes=True"):
        ops.HierarchicalModel("log(assets) + regime").fit(*panel)


def test_a_covariate_by_year_takes_a_path(panel):
    losses, banks = panel
    rate = banks["year"].isin([2017, 2018, 2019, 2023, 2024]) * 3 + 5.0
    model = ops.HierarchicalModel("log(assets) + unemployment", "1", "lognormal", False)
    fit = model.fit(losses, banks.assign(unemployment=rate))
    ahead = ops.forecast(fit, TARGET, years=2)
    table = ahead.stress({"unemployment": [5, 8]}).xs("frequency", axis=1, level=1)
    change = np.exp(-3 * fit.params["frequency", "unemployment"])
    assert (table["stress"] / table["baseline"]).iloc[:2].tolist() == pytest.approx([change, 1])
    assert "latest known value" in str(ahead.summary())
    with pytest.warns(ExtrapolationWarning, match=r"unemployment \(20\)"):
        ahead.stress({"unemployment": [8, 20]})


def test_a_stress_does_not_repeat_the_baselines_warnings(plain, own):
    ahead = ops.forecast(plain, TARGET, internal=own())
    assert "window" in str(ahead.warnings[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = ahead.stress({"assets": 2e11})
    assert (table["stress"] > table["baseline"]).all(axis=None)


def test_a_stress_leaves_the_banks_past_as_it_was(plain, own, history):
    given = {"target": TARGET, "internal": own(times=3)}
    assumed = ops.forecast(plain, **given, window=(2015, 2024)).stress({"assets": 2e11})
    stated = ops.forecast(plain, **given, history=history).stress({"assets": 2e11})
    assert assumed.to_numpy() == pytest.approx(stated.to_numpy())
