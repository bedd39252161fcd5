"""The left-truncated likelihood of a sample under one family, and its maximum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.data.losses import logs
from opscale.errors import InputError
from opscale.estimation.autodiff import Jet, variables
from opscale.estimation.covariance import Errors
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.estimation.optimiser import Objective, Optimum, maximise
from opscale.severity.family import Family
from opscale.severity.sample import Sample

_REACH = 25.0  # a shape that has moved this far in logs is at its limit
_MOST_TRIALS = 400  # of the objective; an interior maximum takes a few dozen
_DEEPEST = -1e4  # the log of the mass above the threshold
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
        """Points to climb from."""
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
    covariance: Callable[[Errors], Array]


def climb(objective: Objective, starts: Sequence[Array], name: str) -> Optimum:
    """The highest point reached from any start. It has converged only at an interior maximum."""
    found = [_climb_from(objective, start) for start in starts]
    best = max(found, key=lambda optimum: optimum.value + 1e-6 * optimum.converged)
    if not np.isfinite(best.value):
        raise InputError(
            f"The {name} family gives these losses no likelihood that can be computed. Check the "
            "amounts for outliers, or choose a family with a heavier tail."
        )
    return best


def _climb_from(objective: Objective, start: Array) -> Optimum:
    values: list[float] = []
    path: list[tuple[float, Array]] = []

    def watched(x: Array) -> tuple[float, Array, Array]:
        result = objective(x)
        values.append(result[0])
        return result

    def ran_off(x: Array) -> bool:
        path.append((values[-1], x))
        before, then = path[max(0, len(path) - 4)]
        # Long steps that gain nothing follow a ridge to its end.
        level = len(path) > 3 and values[-1] - before < 1e-5 and np.abs(x - then).max() > 0.05
        far = np.abs(x - start)[1:].max(initial=0) > _REACH
        return bool(level or far or len(values) > _MOST_TRIALS)

    found = maximise(watched, start, give_up=ran_off)
    return replace(found, converged=found.converged and is_curved(found.hessian))


def is_curved(hessian: Array) -> bool:
    """Whether a maximum is more than rounding on a level ridge."""
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(-hessian).min() > _FLAT)


def maximum_of(likelihood: Likelihood, starts: Sequence[Array], name: str) -> Solution:
    """Maximise any likelihood whose parameters are the same on every row."""
    best = climb(likelihood, starts, name)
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
    """The derivatives of a few functions that take jets, a row for each."""
    with np.errstate(all="ignore"):
        results = function(*variables(list(x)))
    return np.array([[float(r.first.get(i, 0.0)) for i in range(len(x))] for r in results])


def pareto_limit(sample: Sample) -> tuple[float, float]:
    """The index and log-likelihood of a pure Pareto law from each row's threshold."""
    if not sample.lowest:
        return np.nan, -np.inf
    n, weights = len(sample), sample.weights
    with np.errstate(divide="ignore"):
        index = n / (weights @ np.log(sample.amounts / sample.thresholds))
    return float(index), float(n * (np.log(index) - 1) - weights @ np.log(sample.amounts))
