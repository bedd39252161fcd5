import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import opscale as ops
from opscale.errors import ExtrapolationWarning, IdentificationWarning, ModelWarning


@pytest.mark.parametrize("effects", ["pooled", "random"])
@pytest.mark.parametrize("name", ["panel", "panel_hedonic"])
def test_it_equals_plm(reference, name, effects):
    table, case = reference(name)
    outcome, formula = case["formula"].split(" ~ ")
    losses = table.assign(amount=np.exp(table[outcome]), bank=table["firm"])
    r = case["results"][effects]
    for cov, errors in [(None, "se_cluster_sss"), ("classical", "se_classical")]:
        fit = ops.PowerLaw(formula, effects, cov=cov).fit(losses)
        terms = list(r["coef"])
        np.testing.assert_allclose(fit.params["location"][terms], list(r["coef"].values()), 1e-6)
        np.testing.assert_allclose(fit.bse["location"][terms], list(r[errors].values()), 1e-5)
    if effects == "random":
        assert fit.sigma**2 == pytest.approx(r["sigma2_idios"], rel=1e-6)
        assert fit.sigma_bank**2 == pytest.approx(r["sigma2_firm"], rel=1e-6)
    else:
        assert fit.llf == pytest.approx(r["loglik"] - table[outcome].sum(), rel=1e-9)


def test_the_us_penalties_have_the_known_elasticity(penalties):
    fit = ops.PowerLaw("log(assets)").fit(*penalties[:2])
    assert fit.elasticity().value == pytest.approx(0.7211, abs=5e-5)


def test_pooled_is_least_squares_with_the_likelihood_on_the_money_scale(market):
    losses = market.external.drop(columns="bank")
    with pytest.warns(ModelWarning, match="ignores the threshold"):
        fit = ops.PowerLaw("log(assets)").fit(losses)
    x, y = np.log(losses["assets"]), np.log(losses["amount"])
    line = stats.linregress(x, y)
    assert fit.params.tolist() == pytest.approx([line.intercept, line.slope])
    assert fit.bse.tolist() == pytest.approx([line.intercept_stderr, line.stderr])
    assert fit.rsquared == pytest.approx(line.rvalue**2)
    fitted = line.intercept + line.slope * x
    density = stats.lognorm.logpdf(losses["amount"], (y - fitted).std(ddof=0), scale=np.exp(fitted))
    assert fit.llf == pytest.approx(density.sum())
    scaled = fit.scale(losses, market.target)
    factor = (market.target["assets"] / losses["assets"]) ** line.slope
    np.testing.assert_allclose(scaled["amount"], losses["amount"] * factor)
    np.testing.assert_allclose(scaled["threshold"], 1e6 * factor)


def test_shihs_fit_divides_the_equation_by_log_size(market):
    losses = market.external.drop(columns="bank")
    fit = ops.PowerLaw("log(assets / 1e6)", shih="assets", size_unit=1e6).fit(losses)
    size = np.log(losses["assets"] / 1e6)
    line = stats.linregress(1 / size, np.log(losses["amount"]) / size)
    assert fit.params.tolist() == pytest.approx([line.slope, line.intercept])
    assert fit.bse.tolist() == pytest.approx([line.stderr, line.intercept_stderr])
    with pytest.raises(ops.InputError, match="smaller size_unit"):
        ops.PowerLaw("log(assets)", shih="assets", size_unit=1e12).fit(losses)


def test_random_effects_are_gls_with_many_losses_in_a_bank_year():
    losses = ops.simulate_market(0, n_banks=30, n_losses=300, bank_effects=1, threshold=0).external
    fit = ops.PowerLaw("log(assets)", "random").fit(losses.sample(frac=1, random_state=0))
    same = losses["bank"].to_numpy(object)[:, None] == losses["bank"].to_numpy(object)
    covariance = fit.sigma**2 * np.eye(len(losses)) + fit.sigma_bank**2 * same
    y = np.log(losses["amount"])
    gls = sm.GLS(y, sm.add_constant(np.log(losses["assets"])), covariance).fit()
    assert losses.duplicated(["bank", "year"]).any()
    np.testing.assert_allclose(fit.params, gls.params)
    assert fit.llf == pytest.approx(
        stats.multivariate_normal(gls.fittedvalues, covariance).logpdf(y) - y.sum()
    )
    assert fit.rsquared == pytest.approx(np.corrcoef(y, gls.fittedvalues)[0, 1] ** 2)
    assert fit.sigma_bank == pytest.approx(1, abs=0.4)


def test_a_floored_variance_warns_and_gives_the_pooled_fit(market):
    losses = market.external.sort_values("amount")
    losses = losses.assign(bank=np.arange(len(losses)) % 40)
    with pytest.warns(ModelWarning, match="floored at zero"):
        fit = ops.PowerLaw("log(assets)", "random").fit(losses)
    np.testing.assert_allclose(fit.params, ops.PowerLaw("log(assets)").fit(losses).params)


def test_weights_equal_repeated_rows(market):
    losses, model = market.external, ops.PowerLaw("log(assets) + event_type")
    times = np.random.default_rng(0).integers(1, 4, len(losses))
    weighted = model.fit(losses.assign(weight=times / 7))
    repeated = model.fit(losses.loc[losses.index.repeat(times)])
    np.testing.assert_allclose(weighted.params, repeated.params)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=0.01)


def test_year_effects_and_the_reference_level_are_plain_options(market):
    model = ops.PowerLaw("C(year) + event_type", reference={"event_type": "Internal Fraud"})
    fit = model.fit(market.external)
    assert {"C(year)[T.2018]", "event_type[T.External Fraud]"} <= set(fit.params["location"].index)
    assert "event_type[T.Internal Fraud]" not in fit.params["location"]
    assert "Reference event_type" in fit.summary()
    with pytest.raises(ops.InputError, match="'event_type' has a level.*'Piracy'.*It knows"):
        fit.scale(market.external.assign(event_type="Piracy"), {"year": 2020})


def test_model_3_drops_the_insignificant_terms_once(market):
    losses = market.external
    full = ops.PowerLaw("log(assets) + business_line + event_type").fit(losses)
    reduced = full.refit_significant(keep="log(assets)")
    pvalues = full.pvalues["location"]
    wanted = [t for t, p in pvalues.items() if p <= 0.1 or t in ("Intercept", "log(assets)")]
    assert 2 < len(wanted) < len(pvalues)
    assert list(reduced.params["location"].index) == wanted
    columns = pd.DataFrame(full.design_matrices(losses)["location"], columns=pvalues.index)
    np.testing.assert_allclose(
        reduced.params, sm.OLS(np.log(losses["amount"]), columns[wanted]).fit().params
    )
    np.testing.assert_allclose(reduced.model.fit(losses).params, reduced.params)
    assert any("too optimistic" in str(warning) for warning in reduced.warnings)
    assert reduced.bootstrap(3).params.shape == (3, len(wanted))
    with pytest.raises(ops.InputError, match="Did you mean 'log.assets.'"):
        full.refit_significant(keep=["log(asset)"])


def test_model_3_does_not_bring_back_a_collinear_term(market):
    losses = market.external.assign(noise=np.arange(len(market.external)) % 2)
    with pytest.warns(IdentificationWarning, match="already determine 'twin'"):
        full = ops.PowerLaw("noise + twin").fit(losses.assign(twin=losses["noise"]))
    assert list(full.refit_significant().params["location"].index) == ["Intercept"]


def test_a_winsorised_size_is_held_within_its_limits_when_scaling(market):
    losses = market.external
    fit = ops.PowerLaw("log(assets)", winsorize={"assets": 0.1}).fit(losses)
    held = losses["assets"].clip(*losses["assets"].quantile([0.1, 0.9]))
    np.testing.assert_allclose(
        fit.params, ops.PowerLaw("log(assets)").fit(losses.assign(assets=held)).params
    )
    with pytest.warns(ExtrapolationWarning, match="winsorised too"):
        scaled = fit.scale(losses, {"assets": 1e6})
    factor = (held.min() / held) ** fit.elasticity().value
    np.testing.assert_allclose(scaled["amount"], losses["amount"] * factor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "fixed"}, "effects cannot be"),
        ({"size_unit": 1e6}, "belongs to Shih"),
        ({"shih": "assets", "effects": "random"}, "needs effects"),
        ({"winsorize": "salary"}, "no formula uses"),
        ({"winsorize": 0.01}, "names columns"),
        ({"trim": {"assets": 0.5}}, "below 0.5"),
        ({"trim": {"assets": (0.9, 0.1)}}, "rising pair"),
        ({"trim": "assets", "winsorize": "assets"}, "not both"),
        ({"omit": ["log(asset)"]}, "not a term"),
        ({"selection": "salary"}, "needs the bank table"),
        ({"selection": True}, "A formula is text"),
        ({"regimes": "markov"}, "must be MarkovRegimes"),
    ],
)
def test_every_option_works_or_raises(market, options, message):
    with pytest.raises(ops.InputError, match=message):
        ops.PowerLaw("log(assets)", **options).fit(market.external)


@pytest.mark.parametrize("cov", ["classical", "sandwich", "clustered"])
def test_the_path_for_large_panels_equals_linearmodels(monkeypatch, cov):
    market = ops.simulate_market(0, n_banks=40, n_losses=900, threshold=0, bank_effects=0.8)
    model = ops.PowerLaw("log(assets) + region + event_type", "random", cov=cov)
    theirs = model.fit(market.external, market.banks)
    monkeypatch.setattr("opscale.scaling.power_law.least_squares._LARGE", 0)
    monkeypatch.setattr("opscale.scaling.power_law.least_squares._PIECE", 400)
    ours = model.fit(market.external, market.banks)
    assert ours.params.to_numpy() == pytest.approx(theirs.params.to_numpy(), rel=1e-8)
    assert ours.bse.to_numpy() == pytest.approx(theirs.bse.to_numpy(), rel=1e-8)
    assert (ours.sigma_bank, ours.llf) == pytest.approx((theirs.sigma_bank, theirs.llf))
