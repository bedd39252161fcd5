"""A clustered covariance gives no interval for what a single bank determines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import opscale as ops
from opscale.errors import InferenceWarning

TARGET = {"assets": 2e10}
MODELS = {
    "pooled": ops.PowerLaw("log(assets)"),
    "shih": ops.PowerLaw("log(assets)", shih="assets"),
    "truncated": ops.TruncatedRegression("log(assets)", reporting=False),
    "gamlss": ops.GAMLSS("log(assets)"),
    "quantile": ops.QuantileScaling("log(assets)"),
}


def losses_of(banks, each=40):
    rng = np.random.default_rng(0)
    bank = np.repeat(np.arange(banks), each)
    table = pd.DataFrame({"bank": [f"B{i}" for i in bank], "assets": 1e10 * (1 + 4 * bank)})
    table["staff"] = rng.lognormal(8, 1, banks)[bank]
    table["x"] = rng.normal(size=len(bank))
    return table.assign(amount=rng.lognormal(12, 1.5, len(bank)), threshold=100.0)


def has_none(table):
    return table[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("name", MODELS)
def test_two_banks_give_the_size_effect_no_interval(name, tmp_path):
    losses = losses_of(2)
    with pytest.warns(ops.OpscaleWarning) as caught:
        fit = MODELS[name].fit(losses)
    assert sum("too few banks for" in str(w.message) for w in caught) == 1
    ops.save_fit(fit, tmp_path / "fit.json", data=False)
    for each in (fit, ops.load_fit(tmp_path / "fit.json")):
        effect = each.elasticity()
        assert np.isfinite(effect.value)
        assert np.isnan([effect.se, effect.lower, effect.upper, effect.pvalue]).all()
        assert has_none(each.conf_int()[:2])
        assert has_none(each.factors(losses[:2], TARGET))
        assert each.cov_params().iloc[1].isna().all()
        assert "n/a" in each.summary()


def test_the_hierarchical_model_allows_for_the_effects_of_two_banks():
    losses = losses_of(2)
    effect = ops.HierarchicalModel("log(assets)", reporting=False).fit(losses).elasticity()
    assert effect.se > ops.PowerLaw("log(assets)", cov="classical").fit(losses).elasticity().se
    plain = ops.HierarchicalModel("log(assets)", reporting=False, bank_effects=False)
    effect = plain.fit(losses).elasticity()
    assert np.isnan(effect.se) or effect.se > 0.15  # 0.2 for independent losses


def test_nothing_that_is_derived_from_two_banks_has_an_interval():
    losses = losses_of(2)
    fit = MODELS["truncated"].fit(losses)
    assert has_none(fit.quantiles(TARGET))
    assert has_none(ops.scaling.scenario_points(fit, TARGET, 10).table)
    assert np.isnan(fit.profile().lower)
    with pytest.warns(InferenceWarning, match="coefficients as exact"):
        ops.compare(
            fit.scale(losses, TARGET), losses[["amount"]][::3] * 1.1, fit=fit, replicates=99
        )
    # A bootstrap resamples banks, whatever the model's covariance.
    bootstrap = ops.PowerLaw("log(assets)", cov="classical").fit(losses).bootstrap(10)
    assert has_none(bootstrap.conf_int())
    assert has_none(bootstrap.factors(losses[:2], TARGET))
    assert np.isnan([bootstrap.elasticity().lower, *bootstrap.bse]).all()


def test_sizes_that_barely_vary_within_two_banks_are_no_better():
    losses = losses_of(2).eval("assets = assets * exp(x / 100)")
    assert np.isnan(MODELS["pooled"].fit(losses).elasticity().se)


@pytest.mark.parametrize("effects", ["pooled", "random"])
def test_one_bank_more_than_bank_level_terms_is_enough(effects):
    fit = ops.PowerLaw("log(assets) + log(staff) + x", effects).fit(losses_of(6))
    assert (fit.bse > 0).all()


def test_a_term_that_varies_within_banks_keeps_its_error():
    fit = ops.PowerLaw("log(assets) + log(staff) + x").fit(losses_of(3))
    assert fit.bse.isna().tolist() == [True, True, True, False]


def test_a_level_of_one_bank_loses_only_its_own_interval():
    losses = losses_of(30, 10).assign(kind="common")
    losses.loc[:3, "kind"] = "rare"
    fit = ops.TruncatedRegression("log(assets) + kind", family="lognormal").fit(losses)
    assert fit.bse.index[fit.bse.isna()].tolist() == [("location", "kind[T.rare]")]
    assert [str(w)[:9] for w in fit.warnings if isinstance(w, InferenceWarning)] == ["In 'kind'"]
    assert has_none(fit.quantiles(TARGET | {"kind": "rare"}))
    for table in (fit.quantiles(TARGET), fit.factors(losses[:2], TARGET)):
        assert (table["upper"] > table["lower"]).all()


def test_more_terms_than_banks_keep_their_errors_if_each_is_supported():
    losses = losses_of(6, 60).assign(kind=np.arange(360) % 12)
    fit = ops.PowerLaw("log(assets) + C(kind)").fit(losses)
    theirs = smf.ols("np.log(amount) ~ np.log(assets) + C(kind)", losses).fit(
        cov_type="cluster", cov_kwds={"groups": pd.factorize(losses["bank"])[0]}
    )
    assert np.sort(fit.bse) == pytest.approx(np.sort(theirs.bse))


def test_counts_of_two_banks_have_no_interval():
    table = losses_of(2, 10).assign(n=np.arange(20) % 7)
    fit = ops.FrequencyScaling("log(assets)", count="n").fit(table)
    assert has_none(fit.conf_int())
    assert np.isnan(fit.estimate(TARGET).upper)
    assert any("too few banks" in str(w) for w in fit.warnings)


@pytest.mark.parametrize("method", ["two-step", "ml"])
def test_heckman_has_no_interval_for_the_size_of_two_banks(method):
    data = losses_of(2, 150)
    data["seen"] = data["x"] + np.random.default_rng(1).normal(size=len(data)) > 0
    fit = ops.selection.Heckman("log(amount) ~ log(assets)", "seen ~ x", method).fit(data)
    assert fit.bse.isna().tolist() == [True, True, False, False, False]
    selected = np.log(data["amount"][data["seen"]])
    assert (fit.fittedvalues + fit.resid).to_dict() == pytest.approx(selected.to_dict())
    line = fit.params["outcome"].iloc[:2] @ [1, np.log(1e10)]
    assert fit.predict(data[:1]).item() == pytest.approx(line)
