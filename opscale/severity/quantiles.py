"""Least squares between the sorted log amounts and a family's quantiles."""

from __future__ import annotations

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import variables
from opscale.estimation.covariance import Errors
from opscale.severity.maximum import Problem, Solution, climb, maximum_likelihood


def quantile_least_squares(problem: Problem) -> Solution:
    """Fit the line of a QQ plot on logs, with the plotting positions ``j / (n + 1)``."""
    family, n = problem.family, len(problem.y)
    masses = problem.sample.masses()
    beyond = np.cumsum(masses[::-1])[::-1] - masses / 2
    logq = np.log((n * beyond + 0.5) / (n + 1))

    def line(x: Array) -> tuple[Array, Array, Array]:
        """The quantiles, their derivatives, and the hazard at each."""
        eta, jets = family.from_search(*x), family.from_search(*variables(list(x[:, None])))
        fitted = family.quantile(logq + family.above(problem.t[:1], *eta), *eta)
        level = family.logsf(fitted, *jets) - family.above(problem.t[:1], *jets)
        hazards = np.exp(family.logpdf(fitted, *eta) - family.logsf(fitted, *eta))
        slopes = np.column_stack([level.first[i] / hazards for i in range(len(x))])
        return fitted, slopes, hazards

    def objective(x: Array) -> tuple[float, Array, Array]:
        fitted, slopes, _ = line(x)
        errors, weighted = problem.y - fitted, slopes.T * (n * masses)
        return -n * masses @ errors**2 / 2, weighted @ errors, -weighted @ slopes

    best = climb(objective, [*problem.starts(), maximum_likelihood(problem).x], family.name)

    def covariance(errors: Errors) -> Array:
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
