"""Estimators for a left-truncated sample: maximum likelihood, EM and quantile least squares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.data.losses import logs
from opscale.errors import InputError
from opscale.estimation.autodiff import Jet, variables
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.estimation.optimiser import Objective, Optimum, maximise
from opscale.severity.family import Family
from opscale.severity.sample import Sample

_REACH = 25.0  # a shape that has moved this far in logs is at its limit
_MOST_TRIALS = 400  # of the objective; an interior maximum takes a few dozen
_DEEPEST = -1e4  # the log of the mass above the threshold
_CYCLES = 3000  # of accelerated EM
_FLAT = 1e-5  # less curvature means a standard error of hundreds, in logs


class Problem:
    """A family and a sample, with the amounts counted in units of their geometric mean.

    The search therefore takes the same steps in any currency. ``y`` gives the log amounts where
    the amounts themselves may overflow, as simulated ones can.
    """

    def __init__(self, family: Family, sample: Sample, y: Array | None = None) -> None:
        self.family, self.sample, self.weights = family, sample, sample.weights
        y = np.log(sample.amounts) if y is None else y
        self.centre = float(self.weights @ y / len(y)) if family.scalable else 0.0
        self.y = y - self.centre
        distinct, self.groups = np.unique(sample.thresholds, return_inverse=True)
        self.t = logs(distinct) - self.centre  # each distinct threshold once

    def starts(self) -> list[Array]:
        """Starting points."""
        mean = np.average(self.y, weights=self.weights)
        sd = max(np.sqrt(np.average((self.y - mean) ** 2, weights=self.weights)), 1e-8)
        return [np.array(self.family.to_search(*eta)) for eta in self.family.starts(mean, sd)]

    def eta(self, *x: Any) -> tuple[Any, ...]:
        """The family's parameters at a point of the search, in the user's currency unit."""
        first, *rest = self.family.from_search(*x)
        return (first + self.centre, *rest)

    def by_threshold(self, function: Callable[[Array], Any], at: slice) -> Any:
        """A function of the log threshold on some rows, computed once for each distinct one."""
        if len(self.t) == 1:
            return function(self.t)
        if len(self.t) > len(self.y) // 4:
            return function(self.t[self.groups[at]])
        result, rows = function(self.t), self.groups[at]

        def spread(values: Any) -> Array:
            return np.broadcast_to(values, self.t.shape)[rows]

        if not isinstance(result, Jet):
            return spread(result)
        first = {i: spread(slope) for i, slope in result.first.items()}
        return Jet(spread(result.value), first, {k: spread(v) for k, v in result.second.items()})

    def rows(self, at: slice, *x: Any) -> Any:
        """The rows' log-likelihoods, for log amounts."""
        eta = self.family.from_search(*x)
        above = self.by_threshold(lambda t: self.family.above(t, *eta), at)
        return self.family.logpdf(self.y[at], *eta) - above

    def likelihood(self, rows: Callable[..., Any] | None = None, size: int = 0) -> Likelihood:
        """The likelihood of `rows`, or of other rows with ``size`` parameters."""
        blocks = [Block.constant(len(self.y))] * (size or len(self.family.parameters))
        return Likelihood(rows or self.rows, blocks, self.weights)


@dataclass(frozen=True)
class Solution:
    """A point of the search. ``covariance`` gives its covariance for a kind of errors."""

    x: Array
    converged: bool
    at_boundary: bool
    covariance: Callable[[CovarianceSpec], Array]


def multistart(objective: Objective, starts: Sequence[Array], name: str) -> Optimum:
    """The highest point reached from any start. It has converged only at an interior maximum."""
    found = [_maximise_from(objective, start) for start in starts]
    best = max(found, key=lambda optimum: optimum.value + 1e-6 * optimum.converged)
    if not np.isfinite(best.value):
        raise InputError(
            f"The {name} family gives these losses no likelihood that can be computed. Check the "
            "amounts for outliers, or choose a family with a heavier tail."
        )
    return best


def _maximise_from(objective: Objective, start: Array) -> Optimum:
    values: list[float] = []
    path: list[tuple[float, Array]] = []

    def watched(x: Array) -> tuple[float, Array, Array]:
        result = objective(x)
        values.append(result[0])
        return result

    def diverged(x: Array) -> bool:
        path.append((values[-1], x))
        before, then = path[max(0, len(path) - 4)]
        # Long steps without improvement follow a ridge to a boundary.
        level = len(path) > 3 and values[-1] - before < 1e-5 and np.abs(x - then).max() > 0.05
        far = np.abs(x - start)[1:].max(initial=0) > _REACH
        return bool(level or far or len(values) > _MOST_TRIALS)

    found = maximise(watched, start, give_up=diverged)
    return replace(found, converged=found.converged and is_curved(found.hessian))


def is_curved(hessian: Array) -> bool:
    """Whether a maximum is more than rounding on a level ridge."""
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(-hessian).min() > _FLAT)


def maximum_of(likelihood: Likelihood, starts: Sequence[Array], name: str) -> Solution:
    """Maximise any likelihood whose parameters are the same on every row."""
    best = multistart(likelihood, starts, name)
    maximum = Maximum(likelihood, best.x, best.value, best.hessian, best.converged)
    return Solution(best.x, best.converged, not best.converged, lambda errors: errors.of(maximum))


def maximum_likelihood(problem: Problem) -> Solution:
    """Maximise the truncated likelihood."""
    family = problem.family
    found = maximum_of(problem.likelihood(), problem.starts(), family.name)
    with np.errstate(all="ignore"):
        above = family.above(problem.t[:1], *family.from_search(*found.x))[0]
    # So far along the ridge to the Pareto limit, rounding can pass for a maximum.
    if len(found.x) > 1 and above < _DEEPEST:
        return replace(found, converged=False, at_boundary=True)
    return found


def jacobian(function: Callable[..., Sequence[Any]], x: Array) -> Array:
    """The derivatives of a few functions that take dual numbers, a row for each."""
    with np.errstate(all="ignore"):
        results = function(*variables(list(x)))
    return np.array([[float(r.first.get(i, 0.0)) for i in range(len(x))] for r in results])


def pareto_limit(sample: Sample) -> tuple[float, float]:
    """The index and log-likelihood of a pure Pareto from each row's threshold."""
    if not sample.lowest:
        return np.nan, -np.inf
    n, weights = len(sample), sample.weights
    with np.errstate(divide="ignore"):
        index = n / (weights @ np.log(sample.amounts / sample.thresholds))
    return float(index), float(n * (np.log(index) - 1) - weights @ np.log(sample.amounts))


class _LognormalEM:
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
        """Two steps, extrapolated as in SQUAREM (Varadhan and Roland, 2008), monotonically.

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
    family, steps, likelihood = problem.family, _LognormalEM(problem), problem.likelihood()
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


def quantile_least_squares(problem: Problem) -> Solution:
    """Fit the line of a QQ plot on logs, with the plotting positions ``j / (n + 1)``."""
    family, n = problem.family, len(problem.y)
    masses = problem.sample.masses()
    beyond = np.cumsum(masses[::-1])[::-1] - masses / 2
    logq = np.log((n * beyond + 0.5) / (n + 1))

    def line(x: Array) -> tuple[Array, Array, Array]:
        """The quantiles, their derivatives, and the hazard at each."""
        eta, duals = family.from_search(*x), family.from_search(*variables(list(x[:, None])))
        fitted = family.quantile(logq + family.above(problem.t[:1], *eta), *eta)
        level = family.logsf(fitted, *duals) - family.above(problem.t[:1], *duals)
        hazards = np.exp(family.logpdf(fitted, *eta) - family.logsf(fitted, *eta))
        slopes = np.column_stack([level.first[i] / hazards for i in range(len(x))])
        return fitted, slopes, hazards

    def objective(x: Array) -> tuple[float, Array, Array]:
        fitted, slopes, _ = line(x)
        errors, weighted = problem.y - fitted, slopes.T * (n * masses)
        return -n * masses @ errors**2 / 2, weighted @ errors, -weighted @ slopes

    best = multistart(objective, [*problem.starts(), maximum_likelihood(problem).x], family.name)

    def covariance(errors: CovarianceSpec) -> Array:
        # Sorted values are dependent, so each row's influence is traced through the
        # product-limit estimate of the hazard.
        _, slopes, hazards = line(best.x)
        sample, weights = problem.sample, problem.weights
        later = np.cumsum((slopes.T * n * masses / hazards)[:, ::-1], axis=1)[:, ::-1].T
        at_risk = sample.at_risk(weights)[:, None]
        expected = np.cumsum(np.r_[0 * later[:1], later * weights[:, None] / at_risk**2], axis=0)
        entry = np.searchsorted(sample.amounts, sample.thresholds)
        scores = weights[:, None] * (later / at_risk - expected[1:] + expected[entry])
        return errors.robust(np.linalg.inv(-best.hessian), scores)

    return Solution(best.x, best.converged, not best.converged, covariance)
