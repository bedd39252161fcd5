import numpy as np
import pytest
from scipy import integrate, special, stats

from opscale import InputError
from opscale.severity import stable


def test_the_exact_values_far_tail_and_alpha_near_one_included(reference):
    for row in reference("stable")[1]["results"]:
        assert stable.pdf(row["x"], row["alpha"]) == pytest.approx(
            row["pdf_exact"], rel=1e-10, abs=0
        )
        assert stable.sf(row["x"], row["alpha"]) == pytest.approx(row["sf_exact"], rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("alpha", "peer", "top"),
    [
        (1, stats.cauchy(), 1e100),
        (1 + 1e-12, stats.cauchy(), 1e9),
        (2, stats.norm(0, np.sqrt(2)), 50),
    ],
)
def test_the_closed_forms(alpha, peer, top):
    x = np.geomspace(1e-6, top, 2000)
    x = np.r_[-x, 0, x]
    assert np.abs(stable.logpdf(x, alpha) - peer.logpdf(x)).max() < 1e-9
    assert np.abs(stable.logsf(x, alpha) - peer.logsf(x)).max() < 1e-9


@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.5, 0.999, 1.3, 1.8, 1.989, 1.991])
def test_against_fourier_inversion_along_a_ray(alpha):
    ray = np.exp(1j * np.pi / (4 * max(alpha, 1)))
    t = ray * np.exp(np.arange(-60, 70, 0.02))
    for x in np.geomspace(10 ** (-2 / alpha), 30, 25):
        exact = 0.02 * (t * np.exp(1j * x * t - t**alpha)).sum().real / np.pi
        assert stable.pdf(x, alpha) == pytest.approx(exact, rel=1e-8, abs=0)


@pytest.mark.parametrize("alpha", [0.1, 0.7, 1.9, 2 - 1e-9])
def test_the_survival_function_is_the_integral_of_the_density(alpha):
    edges = np.geomspace(10 ** (-3 / alpha), 40, 60)
    rounding = 2e-16 if alpha < 1 else 0  # of differences between chances close to a half
    areas = integrate.tanhsinh(lambda x: stable.pdf(x, alpha), edges[:-1], edges[1:], maxlevel=5)
    assert -np.diff(stable.sf(edges, alpha)) == pytest.approx(
        areas.integral, rel=1e-7, abs=rounding
    )


def test_a_tail_far_below_rounding_keeps_its_digits():
    alpha, x, k = 2 - 1e-9, 13.0, np.arange(1, 30)
    sizes = special.gamma(alpha * k + 1) / special.factorial(k) * x ** (-alpha * k - 1)
    exact = np.sin(k * np.pi * (2 - alpha) / 2) @ sizes / np.pi + stats.norm(0, np.sqrt(2)).pdf(x)
    assert stable.pdf(x, alpha) == pytest.approx(exact, rel=1e-7, abs=0)


def test_edges():
    assert stable.sf([-np.inf, 0, np.inf], 1.5).tolist() == [1, 0.5, 0]
    assert stable.pdf(np.inf, 1.5) == 0
    assert np.isnan(stable.pdf(np.nan, 1.5))
    with pytest.raises(InputError, match="alpha"):
        stable.pdf(1, 2.5)
