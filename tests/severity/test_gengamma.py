import numpy as np
import pytest
from scipy import integrate, stats

from opscale import severity
from opscale.estimation.autodiff import variables
from opscale.severity.families.gengamma import FAMILY, GeneralisedGamma


def scipys(location, spread, q):
    k = q**-2
    return stats.gengamma(k, q / spread, scale=np.exp(location - spread * np.log(k) / q))


@pytest.mark.parametrize("q", [-1.5, -0.4, -0.1, 0.15, 1.0, 2.5])
def test_it_is_scipys_generalised_gamma(q):
    ours = severity.from_params("gengamma", location=1, spread=0.6, shape=q)
    peer, x = scipys(1, 0.6, q), np.geomspace(0.8, 9, 20)
    assert ours.logpdf(x) == pytest.approx(peer.logpdf(x), abs=1e-9)
    assert ours.logsf(x) == pytest.approx(np.log(peer.sf(x)), abs=1e-9)
    assert ours.ppf([0.01, 0.5, 0.999]) == pytest.approx(peer.ppf([0.01, 0.5, 0.999]), rel=1e-8)
    assert ours.mean() == pytest.approx(peer.mean(), rel=1e-8)


@pytest.mark.parametrize("q", [-0.031, -0.029, -1e-7, 0.0, 0.004, 0.029, 0.031])
def test_near_the_lognormal_the_survival_function_is_the_densitys_integral(q):
    for z in (-3.0, 0.0, 0.3, 2.0, 7.0):
        density = lambda v: np.exp(FAMILY.logpdf(np.array(v), 0.0, 0.0, q))  # noqa: E731
        exact = integrate.quad(density, z, z + 14, epsabs=0, epsrel=1e-12)[0]
        assert FAMILY.logsf(np.array(z), 0.0, 0.0, q) == pytest.approx(np.log(exact), abs=1e-8)


def test_a_far_pareto_tail_keeps_its_slope():
    logsf = FAMILY.logsf(np.array([2000.0, 2001.0]), 0.0, 0.0, -0.5)
    assert np.diff(logsf) == pytest.approx(-2)


@pytest.mark.parametrize("q", [-0.8, -0.02, 0.0, 0.5])
def test_the_table_and_every_derivative(q):
    y, eta = np.linspace(-9, 30, 500), np.array([1.0, 0.3, q])
    y = y[q * y < 6]
    for hook in (FAMILY.logpdf, FAMILY.logsf, GeneralisedGamma(tabulated=True).logsf):
        exact = getattr(FAMILY, hook.__name__)
        jet = hook(np.tile(y, 2), *variables(list(eta)))
        assert jet.value[: len(y)] == pytest.approx(exact(y, *eta), rel=1e-7, abs=1e-6)
        for i, step in enumerate(1e-4 * np.eye(3)):
            up, down = (exact(np.tile(y, 2), *variables(list(eta + s))) for s in (step, -step))
            slope = (up.value - down.value) / 2e-4
            assert jet.first[i] == pytest.approx(slope, rel=1e-4, abs=1e-5)
            for j in range(i, 3):
                curve = (up.first[j] - down.first[j]) / 2e-4
                assert jet.second[i, j] == pytest.approx(curve, rel=2e-3, abs=1e-3)


def test_a_truncated_fit_finds_the_shape():
    amounts = scipys(10, 1.2, -0.5).rvs(6000, random_state=0)
    fit = severity.fit(amounts[amounts >= 5e3], "gengamma", threshold=5e3)
    assert fit.params.to_numpy() == pytest.approx([10, 1.2, -0.5], abs=0.1)
