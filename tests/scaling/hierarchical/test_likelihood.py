"""The likelihoods against SciPy, brute-force integrals and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import opscale as ops
from opscale.estimation.likelihood import Block
from opscale.scaling.hierarchical.frequency import Counts, log_mass
from opscale.scaling.hierarchical.severity import Losses, Specification
from opscale.scaling.reporting_curve import log_reported
from opscale.severity.families import FAMILIES

FLAT = dict.fromkeys(ops.scaling.Priors().table().index)
PLAIN = {"reporting": False, "bank_effects": False, "trend": False, "priors": FLAT}


def scipys(location, spread, q):
    k = q**-2
    return stats.gengamma(k, q / spread, scale=np.exp(location - spread * np.log(k) / q))


def test_without_priors_and_bank_effects_it_is_the_truncated_lognormal(market):
    formula = "log(assets) + business_line"
    ours = ops.HierarchicalModel(formula, family="lognormal", **PLAIN).fit(market.external)
    peer = ops.TruncatedRegression(formula, "1", "lognormal", False).fit(market.external)
    assert ours.llf == pytest.approx(peer.llf, abs=1e-3)
    assert ours.params.to_numpy() == pytest.approx(peer.params.to_numpy(), abs=1e-4)


def test_without_priors_and_bank_effects_it_is_scipys_generalised_gamma():
    rng = np.random.default_rng(0)
    assets = np.exp(rng.normal(24, 1, 3000))
    amounts = scipys(6 + 0.3 * np.log(assets), 1.2, -0.5).rvs(random_state=rng)
    losses = pd.DataFrame({"amount": amounts, "assets": assets, "threshold": 3e5})
    losses = losses[amounts >= 3e5]
    fit = ops.HierarchicalModel("log(assets)", family="gengamma", **PLAIN).fit(losses)
    intercept, slope, spread, q = fit.params
    peer = scipys(intercept + slope * np.log(losses["assets"]), np.exp(spread), q)
    exact = np.sum(peer.logpdf(losses["amount"]) - np.log(peer.sf(3e5)))
    assert fit.llf == pytest.approx(exact, abs=1e-3)
    assert (slope, np.exp(spread), q) == pytest.approx((0.3, 1.2, -0.5), abs=0.12)


def arrays(sizes, thresholds=False):
    rng = np.random.default_rng(1)
    banks, n = np.repeat(np.arange(len(sizes)), sizes), sum(sizes)
    x = np.c_[np.ones(n), rng.standard_normal(n)]
    t = rng.uniform(-1, 0, n) if thresholds else np.zeros(n)
    y, weights = t + rng.exponential(1.2, n), rng.uniform(0.5, 1.5, n)
    spread = Block.of(x) if thresholds else Block.constant(n)
    return Losses(y, t, weights, Block(x, np.eye(2)), spread, banks, (), ops.scaling.Priors()), x


@pytest.mark.parametrize("rows", [1, 5000])
def test_the_quadrature_is_the_brute_force_integral(rows):
    losses, x = arrays([rows])
    likelihood = losses.likelihood(Specification("gengamma"))
    found = likelihood(likelihood.point(np.array([-0.5, 0.2, 0.4, -0.4, np.log(0.6)])))[0]
    centre, width = likelihood.modes[0], 5 if rows == 1 else 0.5
    u = np.linspace(centre - width, centre + width, 61)[:, None]
    peer = scipys(x @ [-0.5, 0.2] + u, np.exp(0.4), -0.4)
    logs = (peer.logpdf(np.exp(losses.y)) + losses.y - np.log(peer.sf(1.0))) @ losses.weights
    logs += stats.norm.logpdf(u[:, 0], scale=0.6)
    assert found == pytest.approx(special.logsumexp(logs) + np.log(u[1, 0] - u[0, 0]), abs=1e-4)


def check_derivatives(likelihood, values):
    point = likelihood.point(np.array(values))
    _, gradient, hessian = likelihood(point)
    assert likelihood.scores(point).sum(axis=0) == pytest.approx(gradient)
    for i, step in enumerate(1e-3 * np.eye(len(point))):
        up, down = likelihood(point + step), likelihood(point - step)
        assert gradient[i] == pytest.approx((up[0] - down[0]) / 2e-3, rel=1e-3, abs=2e-3)
        assert hessian[i] == pytest.approx((up[1] - down[1]) / 2e-3, rel=2e-3, abs=1e-2)


@pytest.mark.parametrize(
    ("specification", "own", "varied"),
    [
        (Specification("gengamma"), [-0.3], True),
        (Specification("loglogistic"), [], False),
        (Specification("lognormal", estimated=True), [1.0, -0.3], False),
        (Specification("lognormal", curve=(1.0, -0.3)), [], True),
        (Specification("gengamma", estimated=True), [0.2, 1.0, -0.3], False),
    ],
    ids=str,
)
def test_every_derivative_of_the_severity(specification, own, varied):
    likelihood = arrays([1, 2, 7, 40], varied)[0].likelihood(specification)
    check_derivatives(likelihood, [-0.3, 0.2, 0.3, *[0.1] * varied, *own, -0.8])


def test_the_counts_are_scipys_with_every_derivative():
    counts = np.array([0.0, 1, 0, 4, 9, 30])
    peer = stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * 2.5)).logpmf(counts)
    assert log_mass(counts, np.log(2.5), np.log(0.3)) == pytest.approx(peer)
    design = Block.of(np.c_[np.ones(6), np.arange(6.0)])
    panel = Counts(counts, np.zeros(6), design, np.arange(6) // 2, (), ops.scaling.Priors())
    check_derivatives(panel.likelihood(), [-1.0, 0.7, -1.0, -0.5])


@pytest.mark.parametrize(("name", "shape"), [("lognormal", []), ("gengamma", [-0.5])])
def test_the_interpolated_reporting_integral_is_the_integral(name, shape):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    t, spread = rng.uniform(0, 1, 4000), rng.uniform(0.4, 0.6, 4000)
    t[:2], location = -np.inf, rng.normal(0, 0.4, (5, 4000))
    found = log_reported(family, t, location, spread, *shape, 1.5, -0.3)
    for i in (0, 2, 3):

        def density(y, i=i):
            own = family.logpdf(np.array(y), location[1, i], spread[i], *shape)
            return np.exp(own) * special.expit((y - 1.5) / np.exp(-0.3))

        exact = integrate.quad(density, max(t[i], -15), 60, points=[2, 6], epsrel=1e-10)[0]
        assert found[1, i] == pytest.approx(np.log(exact), abs=1e-6)
