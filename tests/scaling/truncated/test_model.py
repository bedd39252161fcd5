import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import opscale as ops
from opscale.errors import IdentificationWarning, ModelWarning
from opscale.scaling.reporting_curve import log_reported
from opscale.scaling.truncated.likelihood import Rows
from opscale.scaling.truncated.specification import Specification
from opscale.severity.families import FAMILIES

CELLS = "log(assets) + business_line + event_type"
PLAIN = {"family": "lognormal", "reporting": False}
NOISES = {"lognormal": stats.norm, "loglogistic": stats.logistic}


@pytest.fixture(scope="module")
def biased():
    market = ops.simulate_market(3, reporting=(4e6, 0.8), n_losses=12_000, bank_effects=0)
    return market, ops.TruncatedRegression(CELLS).fit(market.external)


@pytest.fixture(scope="module")
def rents(reference):
    data, expected = reference("truncreg")
    return data.assign(amount=np.exp(data["lrent"]), threshold=np.exp(6.3)), expected["results"]


def test_equals_r_truncreg(rents):
    data, expected = rents[0], rents[1]["homoskedastic"]
    fit = ops.TruncatedRegression("area + year + noheat + loc2 + loc3", **PLAIN).fit(data)
    assert fit.params["location"].to_dict() == pytest.approx(expected["coef"], rel=1e-6)
    assert fit.bse["location"].to_dict() == pytest.approx(expected["se"], rel=1e-5)
    assert np.exp(fit.params["spread", "Intercept"]) == pytest.approx(expected["sigma"], rel=1e-6)
    assert fit.llf + data["lrent"].sum() == pytest.approx(expected["loglik"], abs=1e-6)


def test_equals_r_gamlss_with_weights_and_a_spread_formula(rents):
    data, expected = rents[0], rents[1]["weighted_heteroskedastic"]
    model = ops.TruncatedRegression(
        "area + year + noheat + loc2 + loc3", "area + year", cov="classical", **PLAIN
    )
    fit = model.fit(data.assign(weight=data["w"]))
    errors = fit.bse / np.sqrt(data["w"].mean())  # R does not normalise the weights
    for ours, theirs in (("location", "mu"), ("spread", "sigma")):
        assert fit.params[ours].to_dict() == pytest.approx(expected["coef"][theirs], rel=1e-6)
        assert errors[ours].to_dict() == pytest.approx(expected["se"][theirs], rel=1e-5)


def test_the_runaway_reporting_term_is_found_and_refused(penalties):
    with pytest.warns(ops.OpscaleWarning) as caught:
        fit = ops.TruncatedRegression("log(assets)").fit(*penalties[:2])
    assert any(
        w.category is ModelWarning and "4.31, against 0.9885" in str(w.message) for w in caught
    )
    assert fit.elasticity().value == pytest.approx(0.9885, abs=5e-5)
    assert np.exp(fit.params["spread", "Intercept"]) == pytest.approx(3.688, abs=5e-4)
    refused = fit.evidence.query("outcome == 'refused'").iloc[0]
    assert refused["gain"] == pytest.approx(27.4, abs=0.05)
    assert refused["reported"] == pytest.approx(0.003, abs=5e-4)
    lenient = ops.TruncatedRegression("log(assets)", least_reported=0.001).fit(*penalties[:2])
    assert lenient.elasticity().value == pytest.approx(4.31, abs=0.005)


@pytest.mark.parametrize("family", ["auto", "lognormal"])
def test_the_wisconsin_tail_is_not_identified(wisconsin, family):
    claims = wisconsin[0].query("amount >= 25000").assign(threshold=25_000)
    with pytest.warns(IdentificationWarning, match="Pareto"):
        fit = ops.TruncatedRegression("log(BCcov)", family=family).fit(claims)
    assert np.isinf(fit.conf_int().loc["location", "log(BCcov)"]).all()


@pytest.mark.parametrize("first_threshold", [1e6, 1.0, 0.0])
def test_a_simulated_pareto_tail_gets_no_tight_interval(first_threshold):
    rng = np.random.default_rng(0)
    losses = pd.DataFrame({"assets": rng.lognormal(23, 1.5, 2000), "threshold": 1e6})
    losses["amount"] = 1e6 * (1 + rng.pareto(1.0, 2000))
    losses.loc[0, "threshold"] = first_threshold
    with pytest.warns(IdentificationWarning, match="Pareto"):
        fit = ops.TruncatedRegression("log(assets)").fit(losses)
    assert not fit.identified
    assert np.isinf(fit.elasticity().upper)
    assert np.isinf(fit.quantiles({"assets": 1e10}, [0.99], threshold=1e6)["upper"]).all()
    for use in (lambda target: fit.scale(losses, target), fit.distribution):
        with pytest.warns(ops.OpscaleWarning) as caught:
            use({"assets": 1e10})
        assert IdentificationWarning in [w.category for w in caught]
    profile = fit.profile()
    assert IdentificationWarning in map(type, profile.warnings)
    assert profile.lower < -1 < 0.5 < profile.upper
    # One row with a far lower threshold bounds the likelihood, though not usefully.
    assert np.isinf([profile.lower, profile.upper]).all() == (first_threshold == 1e6)


@pytest.mark.parametrize("family", NOISES)
def test_the_right_family_is_chosen_and_the_truth_recovered(family):
    market = ops.simulate_market(4, noise=family, n_losses=12_000, bank_effects=0)
    fit = ops.TruncatedRegression(CELLS).fit(market.external)
    assert (fit.family, fit.reporting) == (family, None)
    assert fit.elasticity().lower < 0.25 < fit.elasticity().upper
    settled = ops.TruncatedRegression(CELLS, family=family, reporting=False).fit(market.external)
    row = settled.quantiles(market.target, [0.99], threshold=1e6).iloc[0]
    assert row["lower"] < market.true_quantile(0.99, 1e6) < row["upper"] < 2 * row["lower"]


def test_planted_reporting_bias_is_recovered(biased):
    _, fit = biased
    bounds = fit.conf_int(0.99)
    truth = {
        ("location", "log(assets)"): 0.25,
        ("reporting", "midpoint"): np.log(4e6),
        ("reporting", "log_spread"): np.log(0.8),
    }
    for name, value in truth.items():
        assert bounds["lower"][name] < value < bounds["upper"][name]
    assert "Specifications tried" in fit.summary()
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.05


def test_the_reporting_weight_is_applied_once(biased):
    market, fit = biased
    once = fit.scale(market.external, {"assets": 1e11})
    twice = fit.scale(once, market.target)
    amount, spread = fit.reporting
    chance = special.expit(np.log(market.external["amount"] / amount) / spread)
    assert once["weight"].to_numpy() == pytest.approx(1 / chance.to_numpy())
    assert twice["weight"].equals(once["weight"])


def test_simulation_inverts_the_exceedance(biased):
    market, _ = biased
    fit = ops.TruncatedRegression("log(assets)", reporting=(4e6, 0.8)).fit(market.external[:300])
    assert fit.amounts_at(fit.log_exceedance()) == pytest.approx(market.external["amount"][:300])


def test_a_fixed_curve_at_the_estimate_gives_the_same_fit(biased):
    market, fit = biased
    fixed = ops.TruncatedRegression(CELLS, reporting=fit.reporting).fit(market.external)
    assert fixed.llf == pytest.approx(fit.llf, abs=1e-5)
    assert fixed.params.to_numpy() == pytest.approx(fit.params.to_numpy()[:-2], abs=1e-5)
    with pytest.warns(ModelWarning, match="not a log"):
        ops.TruncatedRegression("log(assets)", reporting=(15.2, 0.8)).fit(market.external)


def test_weights_keep_a_reporting_term_from_being_added(biased):
    losses = biased[0].external
    fit = ops.TruncatedRegression("log(assets)").fit(losses.assign(weight=1 + losses["year"] % 2))
    assert fit.reporting is None
    assert "no reporting term was tried" in fit.summary()


def test_a_threshold_set_too_low_is_named(market):
    with pytest.warns(ModelWarning, match="step at about"):
        ops.TruncatedRegression("log(assets)").fit(market.external.assign(threshold=3e5))


def test_intervals_cover_a_form_that_is_not_ruled_out():
    market = ops.simulate_market(5017, reporting=(4e6, 0.8), bank_effects=0)
    auto = ops.TruncatedRegression(CELLS).fit(market.external)
    alone = ops.TruncatedRegression(CELLS, family=auto.family, reporting=False).fit(market.external)
    assert auto.params.equals(alone.params)
    assert auto.bse.equals(alone.bse)
    assert alone.elasticity().upper < 0.25 < auto.elasticity().upper
    ours, theirs = (f.quantiles(market.target, [0.99], threshold=1e6) for f in (auto, alone))
    assert ours["lower"].item() < market.true_quantile(0.99, 1e6) < theirs["lower"].item()
    assert "cannot rule out" in auto.summary()


def test_integer_weights_equal_repeated_rows(market):
    losses = market.external.assign(weight=1 + np.arange(len(market.external)) % 3)
    repeated = losses.loc[losses.index.repeat(losses["weight"])].drop(columns="weight")
    model = ops.TruncatedRegression("log(assets)", "log(assets)", **PLAIN)
    assert model.fit(losses).params.to_numpy() == pytest.approx(
        model.fit(repeated).params.to_numpy()
    )


def test_the_likelihood_is_scipys_with_a_threshold_per_row(market):
    losses = market.external.assign(threshold=np.where(market.external["year"] % 2, 0, 1e6))
    fit = ops.TruncatedRegression("log(assets)", **PLAIN).fit(losses)
    intercept, slope, spread = fit.params
    law = stats.lognorm(np.exp(spread), scale=np.exp(intercept) * losses["assets"] ** slope)
    assert fit.llf == pytest.approx(
        (law.logpdf(losses["amount"]) - law.logsf(losses["threshold"])).sum()
    )


@pytest.mark.parametrize("family", NOISES)
@pytest.mark.parametrize(
    ("t", "midpoint", "spread"), [(0.5, 1, 0.4), (-np.inf, 2, 0.02), (12, 13, 0.3), (0, 9, 3)]
)
def test_the_reporting_integral_equals_adaptive_quadrature(family, t, midpoint, spread):
    locations = np.linspace(-2, 2, 200)  # enough rows for the interpolated path
    eta = (0.0, midpoint, np.log(spread))
    many = log_reported(FAMILIES[family], np.full(200, float(t)), locations, *eta)
    for i in (0, 77, 199):
        exact = integrate.quad(
            lambda v, i=i: (
                NOISES[family].pdf(v - locations[i]) * special.expit((v - midpoint) / spread)
            ),
            max(t, -40),
            60,
            points=[midpoint],
            epsabs=0,
            limit=200,
        )[0]
        one = log_reported(FAMILIES[family], np.array([float(t)]), locations[i], *eta)
        assert [many[i], one[0]] == pytest.approx([np.log(exact)] * 2, abs=1e-7)


@pytest.mark.parametrize("family", NOISES)
@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("varying", [False, True])
def test_derivatives_equal_differences(market, family, estimated, varying):
    losses = market.external[:300]
    x = np.column_stack([np.ones(300), np.log(losses["assets"])])
    rows = Rows.of(losses, {"location": x, "spread": x if varying else x[:, :1]})
    likelihood = rows.likelihood(Specification(family, estimated))
    point = likelihood.nearest([6 + x[:, 1] / 4, 0.5, 15.0, -0.3][: len(likelihood.blocks)]) + 0.1
    _, gradient, hessian = likelihood(point)
    for i, step in enumerate(1e-4 * np.eye(len(point))):
        up, down = likelihood(point + step), likelihood(point - step)
        assert gradient[i] == pytest.approx((up[0] - down[0]) / 2e-4, rel=1e-5, abs=1e-4)
        assert hessian[i] == pytest.approx((up[1] - down[1]) / 2e-4, rel=1e-5, abs=1e-4)


def test_the_profile_of_an_untruncated_fit_has_its_closed_form():
    losses = ops.simulate_market(0, threshold=0, n_losses=60).external.drop(columns="bank")
    profile = ops.TruncatedRegression("log(assets)", **PLAIN).fit(losses).profile()
    line, n = stats.linregress(np.log(losses["assets"]), np.log(losses["amount"])), len(losses)
    half = line.stderr * np.sqrt((n - 2) * np.expm1(stats.chi2.ppf(0.95, 1) / n))
    assert [profile.lower, profile.upper] == pytest.approx(
        [line.slope - half, line.slope + half], abs=1e-5
    )
    assert profile.plot().axes[0].get_xlabel() == "Size elasticity"


@pytest.mark.parametrize(
    "options", [{"family": "gamma"}, {"reporting": "yes"}, {"reporting": (1, -1)}, {"cov": "hc3"}]
)
def test_a_wrong_option_is_refused(options):
    with pytest.raises(ops.InputError):
        ops.TruncatedRegression("log(assets)", **options)


def test_a_forced_curve_warns_only_where_the_data_does_not_show_it(biased):
    model = ops.TruncatedRegression(CELLS, reporting=True)
    unbiased = ops.simulate_market(0, bank_effects=0)
    for market, doubted in ((unbiased, True), (biased[0], False)):
        messages = [str(warning) for warning in model.fit(market.external).warnings]
        assert any("little support to the reporting curve" in m for m in messages) is doubted


@pytest.mark.parametrize("reporting", [None, (4e6, 0.8)])
def test_a_coarse_head_start_changes_no_answer(monkeypatch, reporting):
    losses = ops.simulate_market(1, n_losses=3000, reporting=reporting).external
    model = ops.TruncatedRegression("log(assets) + business_line")
    direct = model.fit(losses)
    monkeypatch.setattr("opscale.scaling.truncated.likelihood._MANY", 0)
    quick = model.fit(losses)
    pd.testing.assert_frame_equal(quick.evidence, direct.evidence, rtol=1e-5)
    assert vars(quick.elasticity()) == pytest.approx(vars(direct.elasticity()), abs=1e-5)


@pytest.mark.parametrize("curve", [(), (15.0, -0.3)])
@pytest.mark.parametrize("banks", [False, True])
def test_sufficient_statistics_give_the_likelihood_of_the_rows(market, curve, banks):
    losses = market.external.sort_values("bank")[:1500]
    losses = losses.assign(
        threshold=np.where(losses["year"] % 2, 0, 1e6), weight=1 + np.arange(1500) % 3
    )
    x = np.column_stack([np.ones(1500), np.log(losses["assets"])])
    groups = pd.factorize(losses["bank"])[0] if banks else None
    copies = 1 + np.arange(groups.max() + 1) % 2 if banks else None
    rows = Rows.of(losses, {"location": x, "spread": x})
    likelihood = rows.likelihood_of(Specification("lognormal", not curve, curve), groups, copies)
    own = [*([] if curve else [15.0, -0.3]), *[-1.0] * banks]
    point = likelihood.nearest([6 + x[:, 1] / 4, x[:, 1] / 40, *own])
    quick, likelihood.shortcut = likelihood.shortcut(point), None
    for found, exact in zip(quick, likelihood(point), strict=True):
        assert found == pytest.approx(exact, rel=1e-6, abs=1e-5)
