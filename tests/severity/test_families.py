import numpy as np
import pytest
from scipy import stats

from opscale.estimation.autodiff import variables
from opscale.severity import from_params
from opscale.severity.families import FAMILIES

SCIPY = [
    ("exponential", {"rate": 0.5}, stats.expon(scale=2)),
    ("lognormal", {"meanlog": 1, "sdlog": 2}, stats.lognorm(2, scale=np.e)),
    ("gamma", {"shape": 0.4, "rate": 0.5}, stats.gamma(0.4, scale=2)),
    ("weibull", {"shape": 0.4, "scale": 2}, stats.weibull_min(0.4, scale=2)),
    ("loglogistic", {"shape": 1.5, "scale": 2}, stats.fisk(1.5, scale=2)),
    ("burr", {"shape1": 0.8, "shape2": 2, "scale": 3}, stats.burr12(2, 0.8, scale=3)),
    ("pareto", {"shape": 1.5, "scale": 2}, stats.lomax(1.5, scale=2)),
    ("gpd", {"scale": 2, "shape": 0.4}, stats.genpareto(0.4, scale=2)),
    ("gpd", {"scale": 2, "shape": 0}, stats.expon(scale=2)),
    ("gpd", {"scale": 2, "shape": -0.1}, stats.genpareto(-0.1, scale=2)),
    ("inverse_gaussian", {"mean": 2, "shape": 0.5}, stats.invgauss(4, scale=0.5)),
    ("stable", {"alpha": 1, "scale": 2}, stats.halfcauchy(scale=2)),
    ("stable", {"alpha": 2, "scale": 3}, stats.halfnorm(scale=3 * np.sqrt(2))),
]


@pytest.mark.parametrize(("name", "params", "peer"), SCIPY)
def test_each_family_is_scipys(name, params, peer):
    law, x = from_params(name, **params), np.geomspace(0.01, 40, 30)
    assert law.logpdf(x) == pytest.approx(peer.logpdf(x), abs=1e-9)
    assert law.logsf(x) == pytest.approx(peer.logsf(x), abs=1e-9)
    assert law.mean() == pytest.approx(peer.mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "params", "peer"),
    [
        ("logt", {"location": 1, "spread": 2, "df": 4.5}, stats.t(4.5, 1, 2)),
        ("logt", {"location": 1, "spread": 2, "df": 200}, stats.t(200, 1, 2)),
        ("logstable", {"alpha": 1, "location": 1, "spread": 2}, stats.cauchy(1, 2)),
        ("logweibull", {"beta": 0.25, "tau": 2}, stats.weibull_min(2, scale=2)),
    ],
)
def test_the_log_families_are_scipys_on_logs(name, params, peer):
    law, y = from_params(name, **params), np.linspace(-9, 20, 31)
    assert law.logpdf(np.exp(y)) + y == pytest.approx(peer.logpdf(y), abs=1e-9)
    assert law.logsf(np.exp(y)) == pytest.approx(peer.logsf(y), abs=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("hook", ["logpdf", "logsf"])
def test_derivatives_match_differences(name, hook):
    family, y = FAMILIES[name], np.linspace(0.2, 3, 7)
    eta, function = np.array([1.1, 0.3, 0.8])[: len(family.parameters)], getattr(family, hook)
    jet = function(y, *variables(list(eta)))
    for i, step in enumerate(1e-4 * np.eye(len(eta))):
        up, down = (function(y, *variables(list(eta + s))) for s in (step, -step))
        assert jet.first[i] == pytest.approx((up.value - down.value) / 2e-4, rel=1e-5, abs=1e-6)
        for j in range(i, len(eta)):
            curve = (up.first[j] - down.first[j]) / 2e-4
            assert jet.second[i, j] == pytest.approx(curve, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_coordinates_invert_and_the_unit_moves_only_the_scale(name):
    family = FAMILIES[name]
    eta = np.array([1.1, 0.3, 0.8])[: len(family.parameters)]
    assert family.unbounded(*family.natural(*eta)) == pytest.approx(eta)
    assert family.from_search(*family.to_search(*eta)) == pytest.approx(eta)
    moved = family.logsf(np.array([7.0]), eta[0] + 5, *eta[1:])
    assert np.allclose(moved, family.logsf(np.array([2.0]), *eta)) == family.scalable


@pytest.mark.parametrize(
    ("name", "params", "threshold", "share", "error"),
    [
        ("lognormal", {"meanlog": 1.32515, "sdlog": 3.14546}, 5000, 0.98889, 5e-6),
        ("gpd", {"shape": 0.9374, "scale": 1501.76}, 5000, 0.77924, 1e-5),
        ("weibull", {"shape": 0.25253, "scale": 0.28588 ** (-1 / 0.25253)}, 500, 0.7467, 5e-5),
        ("logweibull", {"beta": 0.00198, "tau": 3.16089}, 500, 0.4714, 5e-5),
        ("stable", {"alpha": 0.99234, "scale": 3067.49}, 5000, 0.6484, 5e-5),
    ],
)
def test_the_shares_below_the_threshold_of_giacometti_and_others(
    name, params, threshold, share, error
):
    assert from_params(name, **params).cdf(threshold) == pytest.approx(share, abs=error)


@pytest.mark.parametrize(
    ("name", "params", "quantile"),
    [
        ("lognormal", {"meanlog": 7.68737, "sdlog": 2.24207}, 2.226e6),
        ("weibull", {"scale": 6704.08, "shape": 0.421686}, 6.558e5),
        ("loglogistic", {"scale": 2144.73, "shape": 0.81873}, 9.887e6),
        ("logt", {"location": 7.67062, "spread": 1.83439, "df": 5.74174}, 3.934e7),
        ("logt", {"location": 7.68737, "spread": 1.91251, "df": 7.11015}, 1.917e7),
    ],
)
def test_the_quantiles_of_johnemarks_table_4_2(name, params, quantile):
    assert float(f"{from_params(name, **params).ppf(0.999):.4g}") == quantile
