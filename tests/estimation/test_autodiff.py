import numpy as np
import pytest
from scipy import special

from opscale.estimation import autodiff

CASES = {
    "arithmetic": lambda a, b: (a * b - a) / (b + 3) + -np.square(a) + 1 / a,
    "exponentials": lambda a, b: np.exp(a * b) + np.expm1(-a) * np.log(b) + np.log1p(a + b),
    "hyperbolic": lambda a, b: np.sinh(a) * np.cosh(a - b),
    "special": lambda a, b: (
        special.gammaln(a * b) + special.log_ndtr(-9 * a) * special.log_expit(b)
    ),
    "where": lambda a, b: autodiff.where(np.array([True, False, True]), a * a * b, np.exp(b)),
    "differenced": lambda a, b: autodiff.differenced(special.gammainc, a + b, a * b),
}


def check(function, point):
    jet, step = function(*autodiff.variables(point)), 1e-4
    assert jet.value == pytest.approx(function(*point))

    def at(*moves):
        moved = list(point)
        for i, sign in moves:
            moved[i] = moved[i] + sign * step
        return function(*moved)

    for i in range(len(point)):
        slope = (at((i, 1)) - at((i, -1))) / (2 * step)
        assert jet.first[i] == pytest.approx(slope, rel=1e-6, abs=1e-7)
        for j in range(i, len(point)):
            curve = sum(s * t * at((i, s), (j, t)) for s in (1, -1) for t in (1, -1)) / (
                4 * step**2
            )
            assert jet.second.get((i, j), 0.0) + 0 * curve == pytest.approx(
                curve, rel=1e-4, abs=1e-5
            )


@pytest.mark.parametrize("name", CASES)
def test_derivatives_equal_differences(name):
    check(CASES[name], [np.array([0.3, 1.1, 2.0]), np.array([0.7, 0.2, 1.5])])


def test_derivatives_pass_through_a_log_sum():
    nodes = np.linspace(-1, 2, 7)
    point = [np.array([[0.3], [1.1]]), np.array([[0.7], [0.2]])]
    check(lambda a, b: autodiff.log_sum(-np.square(nodes - a) * np.exp(b)), point)


def test_special_functions_hold_in_the_tails():
    x = np.geomspace(1e-3, 1e6, 50)
    assert autodiff.trigamma(x) == pytest.approx(special.polygamma(1, x), rel=1e-12)
    assert autodiff.inverse_mills(np.array([-1e4, 0.0, 40.0])) == pytest.approx(
        [1e4, 0.79788456, 0]
    )
