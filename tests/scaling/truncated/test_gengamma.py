from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import opscale as ops
from opscale.errors import IdentificationWarning
from opscale.scaling.reporting_curve import log_reported
from opscale.severity.families import FAMILIES

MODEL = ops.TruncatedRegression("log(assets)", family="gengamma", reporting=False)
THRESHOLD, TARGET = 3e5, {"assets": 2e10}


def scipys(assets, intercept, slope, log_spread, q):
    k, spread = q**-2, np.exp(log_spread)
    location = intercept + slope * np.log(assets)
    return stats.gengamma(k, q / spread, scale=np.exp(location - spread * np.log(k) / q))


def simulated(q, n=3000):
    rng = np.random.default_rng(0)
    assets = np.exp(rng.normal(24, 1, n))
    amounts = scipys(assets, 6.5, 0.3, 0.1, q).rvs(random_state=rng)
    losses = pd.DataFrame({"amount": amounts, "assets": assets, "threshold": THRESHOLD})
    return losses[amounts >= THRESHOLD]


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(simulated(-0.5))


@pytest.mark.parametrize("q", [-0.5, 0.6])
def test_it_maximises_scipys_likelihood(q):
    losses = simulated(q, 1500)
    fit = MODEL.fit(losses)

    def llf(values):
        peer = scipys(losses["assets"].to_numpy(), *values)
        return np.sum(peer.logpdf(losses["amount"]) - np.log(peer.sf(THRESHOLD)))

    values, root = fit.params.to_numpy(), np.linalg.cholesky(fit.coefficients.covariance)
    assert list(fit.params.index[-2:]) == [("spread", "Intercept"), ("shape", "Q")]
    assert fit.llf == pytest.approx(llf(values), abs=1e-4)
    # In units of the standard errors, SciPy's gradient is 0 and its curvature is -1.
    assert (
        np.abs(optimize.approx_fprime(np.zeros(4), lambda z: llf(values + root @ z), 1e-5)).max()
        < 1e-3
    )
    for step in 0.02 * root.T:
        curvature = (llf(values + step) + llf(values - step) - 2 * llf(values)) / 0.02**2
        assert curvature == pytest.approx(-1, abs=0.01)
    assert (np.abs(values - [6.5, 0.3, 0.1, q]) < 3 * fit.bse).all()


def test_it_is_the_hierarchical_model_without_priors_and_bank_effects(fit):
    flat = dict.fromkeys(vars(ops.scaling.Priors()))
    options = {"bank_effects": False, "trend": False, "priors": flat}
    other = ops.HierarchicalModel("log(assets)", "1", "gengamma", False, **options).fit(fit.data)
    assert list(other.params.index) == list(fit.params.index)
    assert other.params.to_numpy() == pytest.approx(fit.params.to_numpy(), abs=1e-4)
    assert other.bse.to_numpy() == pytest.approx(fit.bse.to_numpy(), rel=2e-3)


def test_its_distribution_and_residuals_are_scipys(fit):
    peer = scipys(TARGET["assets"], *fit.params)
    table = fit.quantiles(TARGET, [0.5, 0.99], threshold=1e6)
    assert table["quantile"].to_numpy() == pytest.approx(
        peer.isf(np.array([0.5, 0.01]) * peer.sf(1e6))
    )
    assert ((table["lower"] < table["quantile"]) & (table["quantile"] < table["upper"])).all()
    own = scipys(fit.data["assets"], *fit.params)
    assert np.exp(fit.log_exceedance()) == pytest.approx(
        own.sf(fit.data["amount"]) / own.sf(THRESHOLD)
    )


@pytest.mark.parametrize("data", [True, False])
def test_it_is_saved_and_loaded(fit, tmp_path, data):
    ops.save_fit(fit, tmp_path / "fit", data=data)
    loaded = ops.load_fit(tmp_path / "fit")
    assert loaded.family == "gengamma"
    pd.testing.assert_frame_equal(loaded.quantiles(TARGET), fit.quantiles(TARGET))
    assert loaded.scale(fit.data, TARGET)["amount"].equals(fit.scale(fit.data, TARGET)["amount"])


def test_the_bootstrap_and_the_profile_agree_with_its_standard_error(fit):
    estimate, profile = fit.elasticity(), fit.profile()
    assert (profile.lower, profile.upper) == pytest.approx(
        (estimate.lower, estimate.upper), abs=0.01
    )
    assert fit.bootstrap(30, seed=0).elasticity().se == pytest.approx(estimate.se, rel=0.35)


def test_it_takes_a_reporting_curve():
    losses = simulated(-0.5, 2000)
    reported = special.expit(np.log(losses["amount"] / 6e5) / 0.3)
    losses = losses[np.random.default_rng(1).random(len(losses)) < reported]
    fit = replace(MODEL, reporting=(6e5, 0.3)).fit(losses)
    assert (np.abs(fit.params - [6.5, 0.3, 0.1, -0.5]) < 3 * fit.bse).all()
    peer, amount = scipys(losses["assets"].iloc[0], *fit.params), losses["amount"].iloc[0]

    def beyond(floor):
        def density(y):
            return peer.pdf(np.exp(y)) * np.exp(y) * special.expit((y - np.log(6e5)) / 0.3)

        return integrate.quad(density, np.log(floor), 45)[0]

    logq = fit.log_exceedance()
    assert logq[0] == pytest.approx(np.log(beyond(amount) / beyond(THRESHOLD)), abs=1e-6)
    assert fit.amounts_at(logq) == pytest.approx(losses["amount"].to_numpy(), rel=1e-6)


@pytest.mark.parametrize("q", [-1.5, -0.3, 0.0, 0.02, 0.5, 1.5])
def test_the_reporting_integral_equals_simpsons_rule(q):
    family = FAMILIES["gengamma"]
    for t, midpoint, spread in [(0.5, 1, 0.4), (-np.inf, 1, 0.05), (3, 4, 0.3), (-2, 9, 3)]:
        y = np.linspace(max(t, -60), 70, 200_001)
        logs = family.logpdf(y, 0.0, 0.0, q) + special.log_expit((y - midpoint) / spread)
        exact = logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=y))
        found = log_reported(family, np.array([t]), 0.0, 0.0, q, midpoint, np.log(spread))
        assert found[0] == pytest.approx(exact, abs=1e-6)


def test_pareto_losses_do_not_identify_it():
    rng = np.random.default_rng(0)
    amounts, assets = 1e6 * np.exp(rng.exponential(1.1, 600)), np.exp(rng.normal(24, 1, 600))
    with pytest.warns(IdentificationWarning):
        fit = MODEL.fit(pd.DataFrame({"amount": amounts, "assets": assets, "threshold": 1e6}))
    assert fit.elasticity().upper == np.inf


def test_auto_does_not_try_it(fit):
    tried = replace(MODEL, family="auto").fit(fit.data).evidence.index
    assert list(tried) == ["lognormal", "loglogistic"]
