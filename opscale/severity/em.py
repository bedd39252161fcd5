"""The truncated lognormal by expectation-maximisation (Dempster, Laird and Rubin, 1977)."""

from __future__ import annotations

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.likelihood import Maximum
from opscale.severity.maximum import Problem, Solution, is_curved, maximum_likelihood

_CYCLES = 3000


class _Steps:
    """EM on the mean and log standard deviation of the log amounts."""

    def __init__(self, problem: Problem) -> None:
        self.t = problem.t[bounded := np.isfinite(problem.t)]
        self.recorded = np.bincount(problem.groups, problem.weights)[bounded]
        self.sums = np.array([problem.weights @ problem.y**power for power in range(3)])

    def step(self, eta: Array) -> Array:
        """Fill in the number and the two moments of the unrecorded losses, and refit."""
        mu, sigma = eta[0], np.exp(eta[1])
        z = (self.t - mu) / sigma
        above = special.log_ndtr(-z)
        missing = self.recorded @ np.exp(special.log_ndtr(z) - above)
        edge = self.recorded * np.exp(-(z**2) / 2 - above) / np.sqrt(2 * np.pi)
        n, first, second = self.sums
        shift = (first - n * mu - sigma * edge.sum()) / (n + missing)
        squares = second - 2 * mu * first + n * mu**2 + sigma**2 * (missing - edge @ z)
        return np.array([mu + shift, np.log(squares / (n + missing) - shift**2) / 2])

    def llf(self, eta: Array) -> float:
        mu, sigma = eta[0], np.exp(eta[1])
        squares = self.sums @ [mu**2, -2 * mu, 1]
        above = self.recorded @ special.log_ndtr((mu - self.t) / sigma)
        return float(-self.sums[0] * eta[1] - squares / (2 * sigma**2) - above)

    def cycle(self, eta: Array) -> Array:
        """Two steps, extrapolated as in SQUAREM (Varadhan and Roland, 2008), never downhill.

        Plain EM takes about a million steps when 98% of the losses are unrecorded.
        """
        once = self.step(eta)
        twice = self.step(once)
        r, v = once - eta, twice - 2 * once + eta
        stride, level = min(float(np.linalg.norm(r) / np.linalg.norm(v)), 1e8), self.llf(twice)
        while stride > 1:
            trial = self.step(eta + 2 * stride * r + stride**2 * v)
            if self.llf(trial) >= level - 1e-13 * abs(level):
                return trial
            stride /= 2
        return twice


def expectation_maximisation(problem: Problem) -> Solution:
    """Iterate until the likelihood's own gradient says that the maximum is reached."""
    family, steps, likelihood = problem.family, _Steps(problem), problem.likelihood()
    eta = np.array(family.from_search(*problem.starts()[0]))
    with np.errstate(all="ignore"):
        for _ in range(_CYCLES // 20):
            for _ in range(20):
                eta = steps.cycle(eta)
            x = np.array(family.to_search(*eta))
            value, gradient, hessian = likelihood(x)
            # Within a thousandth of a standard error. EM's own steps are tiny long before that.
            settled = is_curved(hessian) and gradient @ np.linalg.solve(-hessian, gradient) < 1e-6
            if settled:
                break
    reached = Maximum(likelihood, x, value, hessian, bool(settled))
    at_boundary = not settled and maximum_likelihood(problem).at_boundary
    return Solution(x, bool(settled), at_boundary, lambda errors: errors.of(reached))
