from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import (
    DominantBankWarning,
    ImplausibleScalingWarning,
    InferenceWarning,
    TailFitWarning,
    ThresholdWarning,
    collect,
)
from opscale.scaling import misspecification
from opscale.validation import leaderboard

CHECKS = (DominantBankWarning, ImplausibleScalingWarning, TailFitWarning, ThresholdWarning)
LOGNORMAL = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)


def found(warnings):
    return [w for w in warnings if isinstance(w, CHECKS)]


def kinds(fit):
    return [type(w) for w in found(fit.warnings)]


def scaling(fit, losses, *target, **how):
    with collect(quiet=True) as caught:
        fit.scale(losses, *target, **how)
    return found(caught)


def table(log_loss, n=3000, seed=0):
    """Losses of 60 banks, whose log is a function of a generator and the centred log size."""
    rng = np.random.default_rng(seed)
    size, bank = np.linspace(-2, 2, 60), rng.integers(0, 60, n)
    amounts = np.exp(log_loss(rng, size[bank]))
    return pd.DataFrame({"bank": bank, "assets": 1e11 * np.exp(size[bank]), "amount": amounts})


def two_kinds(rng, z):
    """Routine losses that do not grow with the bank, and major ones that do."""
    return np.where(rng.random(len(z)) < 0.5, rng.normal(9, 0.5, len(z)), rng.normal(13 + z, 1))


def test_clean_markets_are_seldom_contradicted():
    warned = 0
    for seed in range(40):
        market = ops.simulate_market(seed, n_banks=60, n_losses=1000, bank_effects=0.3)
        fit = LOGNORMAL.fit(market.external)
        warned += bool(kinds(fit) + scaling(fit, market.external, market.target))
    assert warned <= 2


@pytest.mark.parametrize(
    ("noise", "effect"), [(stats.expon(), "understates"), (stats.uniform(0, 4), "overstates")]
)
@pytest.mark.parametrize("model", [replace(LOGNORMAL, formula="1"), ops.LocationScale(by=None)])
def test_a_wrong_tail_is_reported_with_its_share(model, noise, effect):
    losses = table(lambda rng, z: 10 + noise.rvs(len(z), random_state=rng))
    if isinstance(model, ops.LocationScale):
        model = replace(model, family="lognormal")
    [warning] = found(model.fit(losses).warnings)
    y = np.log(losses["amount"])
    share = (y > stats.norm.ppf(0.99, y.mean(), y.std(ddof=0))).mean()
    assert isinstance(warning, TailFitWarning)
    assert f"99% point is exceeded by {100 * share:.2g}%" in str(warning)
    assert effect in str(warning)


def test_exceedances_of_one_bank_count_as_one_piece_of_evidence():
    losses = table(lambda rng, z: rng.normal(10 + 4.0 * (np.abs(z) > 1.99), 1))
    model = replace(LOGNORMAL, formula="1")
    assert kinds(model.fit(losses)) == []
    assert kinds(model.fit(losses.drop(columns="bank"))) == [TailFitWarning]


def test_weights_that_correct_a_sample_are_not_a_misfit():
    losses = table(lambda rng, z: rng.normal(10 + 0.3 * z, 1), n=8000)
    kept = np.where(losses["amount"] > np.exp(11), 1, 0.2)
    sample = losses.assign(weight=1 / kept)[np.random.default_rng(1).random(8000) < kept]
    assert kinds(LOGNORMAL.fit(sample)) == []
    assert kinds(LOGNORMAL.fit(sample.drop(columns="weight"))) != []


def test_an_unstable_elasticity_is_one_warning_with_the_refit_in_it():
    losses = table(two_kinds)
    [warning] = found(LOGNORMAL.fit(losses).warnings)
    cut = np.sort(losses["amount"])[2249:2251].prod() ** 0.5
    higher = LOGNORMAL.fit(losses[losses["amount"] > cut].assign(threshold=cut)).elasticity()
    assert isinstance(warning, ThresholdWarning)
    assert f"to {higher.value:.2f} when the threshold rises" in str(warning)


def test_a_large_table_is_judged_alike_in_any_order_and_unit():
    losses = table(two_kinds, n=21_000).round({"amount": -3})
    other = losses.sample(frac=1, random_state=0)
    other[["amount", "assets"]] *= 2.0**-20
    first, second = (found(LOGNORMAL.fit(t).warnings) for t in (losses, other))
    assert [type(w) for w in first] == [ThresholdWarning]
    assert str(first[0]).split("rises")[0] == str(second[0]).split("rises")[0]


@pytest.mark.parametrize("model", [LOGNORMAL, ops.PowerLaw("log(assets)")])
def test_an_elasticity_above_1_is_the_one_warning_of_its_absurd_losses(model):
    losses = table(lambda rng, z: rng.normal(15 + 2 * z, 1), n=500)
    fit = model.fit(losses)
    assert kinds(fit) == [ImplausibleScalingWarning]
    assert scaling(fit, losses, {"assets": 1e15}) == found(fit.warnings)
    assert kinds(model.fit(table(lambda rng, z: rng.normal(15 + z, 1), n=500))) == []


def test_scaled_losses_are_set_beside_the_assets_and_the_data():
    losses = table(lambda rng, z: rng.normal(15 + 0.5 * z, 1), n=500)
    fit = LOGNORMAL.fit(losses)
    assert scaling(fit, losses, {"assets": 1e10}) == []
    for one in (fit, fit.without_data()):
        assert "above the target's assets" in str(*scaling(one, losses, {"assets": 200}))
        assert "times the largest" in str(*scaling(one, losses, {"assets": 1e16}))
    in_billions = losses.assign(assets=losses["assets"] / 1e9)
    assert scaling(LOGNORMAL.fit(in_billions), in_billions, {"assets": 10}) == []


@pytest.mark.parametrize("model", [ops.PowerLaw, ops.QuantileScaling, ops.HierarchicalModel])
def test_a_dominant_bank_is_named_but_not_in_a_fit_saved_without_data(model, tmp_path):
    losses = ops.simulate_market(0, n_banks=60, n_losses=400, dominant=0.4).external
    fit, shares = model("log(assets)").fit(losses), losses["bank"].value_counts(normalize=True)
    [warning] = [w for w in fit.warnings if isinstance(w, DominantBankWarning)]
    assert f"{shares.index[0]!r}, has {shares.iloc[0]:.0%}" in str(warning)
    ops.save_fit(fit, tmp_path / "fit.json", data=False)
    assert DominantBankWarning in kinds(ops.load_fit(tmp_path / "fit.json"))
    assert shares.index[0] not in (tmp_path / "fit.json").read_text(encoding="utf-8")


def test_refits_are_not_checked(monkeypatch):
    losses, calls = table(two_kinds, n=300), []
    monkeypatch.setattr(misspecification, "_check_dominance", lambda *_: calls.append(1))
    fit = LOGNORMAL.fit(losses)
    fit.bootstrap(3), fit.sensitivity()
    leaderboard({"lognormal": LOGNORMAL}, losses)
    assert calls == [1]


def test_a_pooled_level_of_one_bank_has_an_interval_and_no_warning():
    losses = table(lambda rng, z: rng.normal(10 + 0.3 * z, 1), n=400)
    losses["region"] = np.where(losses["bank"] == 7, "Oceania", "Europe")
    pooled = ops.HierarchicalModel("log(assets) + region", reporting=False).fit(losses)
    plain = replace(LOGNORMAL, formula="log(assets) + region").fit(losses)
    assert any(isinstance(w, InferenceWarning) for w in plain.warnings)
    assert not any(isinstance(w, InferenceWarning) for w in pooled.warnings)
    assert (pooled.bse["location"] > 0).all()


@pytest.mark.parametrize(
    ("panel", "threshold", "expected"),
    [
        ("nursing-home-fines", 1e4, [ThresholdWarning]),
        ("financial-penalties", 5e3, [DominantBankWarning, ImplausibleScalingWarning]),
        ("pipeline-incidents", 5e4, []),
    ],
)
def test_real_panels(shared, panel, threshold, expected):
    losses = ops.read_losses(shared / "data" / panel / "losses.csv", threshold)
    banks = ops.read_banks(shared / "data" / panel / "banks.csv")
    model = ops.TruncatedRegression("log(assets)", reporting=False)
    assert kinds(model.fit(losses, banks)) == expected
