"""The probit of a selection equation, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.errors import IdentificationWarning, listing, warn
from opscale.estimation.covariance import Errors
from opscale.estimation.likelihood import Block, Likelihood, Maximum


@dataclass(frozen=True)
class Probit:
    """A fitted probit. ``index`` is each row's linear index, and the R-squared is McFadden's."""

    maximum: Maximum
    index: Array
    pseudo_rsquared: float

    @property
    def beta(self) -> Array:
        """The coefficients."""
        return self.maximum.coefficients[0]

    @property
    def block(self) -> Block:
        """The coordinates of the search, which `bread` and `influence` are in."""
        return self.maximum.likelihood.blocks[0]

    def bread(self) -> Array:
        """The inverse information, which under separation is huge along one direction only."""
        curvature, axes = np.linalg.eigh(-self.maximum.hessian)
        return (axes / np.maximum(curvature, 1e-12 * len(self.index))) @ axes.T

    def influence(self) -> Array:
        """What each row adds to the error of the estimates."""
        return self.maximum.likelihood.scores(self.maximum.x) @ self.bread()

    def covariance(self, errors: Errors) -> Array:
        """The covariance of the coefficients. A separating term's variance is infinite."""
        inner = self.bread()
        if errors.kind != "classical":
            inner = errors.robust(inner, self.maximum.likelihood.scores(self.maximum.x))
        covariance = self.block.to_coefficients @ inner @ self.block.to_coefficients.T
        runaway = self.separating()
        covariance[runaway, runaway] = np.inf
        return covariance

    def separating(self) -> Array:
        """The positions of the coefficients that have no finite estimate."""
        if self.maximum.converged:
            return np.arange(0)
        back = self.block.to_coefficients
        # How far each variance exceeds what the same rows would give without separation.
        excess = np.diag(back @ self.bread() @ back.T) * len(self.index) / (back**2).sum(axis=1)
        return np.flatnonzero(excess >= min(1e6, excess.max()))


def fit_probit(seen: Array, matrix: Array, weights: Array, terms: Sequence[str]) -> Probit:
    """Maximise a probit of a boolean array that has both outcomes, and warn of separation."""
    sign = np.where(seen, 1.0, -1.0)
    likelihood = Likelihood(
        lambda rows, index: special.log_ndtr(sign[rows] * index), [Block.of(matrix)], weights
    )
    share = np.average(seen, weights=weights)
    centre = special.ndtri(share)
    density = np.exp(-(centre**2) / 2) / np.sqrt(2 * np.pi)
    # Least squares on the linearised probit is Newton's first step, at a fraction of its cost.
    maximum = likelihood.maximise(likelihood.nearest([centre + (seen - share) / density]))
    null = weights.sum() * (share * np.log(share) + (1 - share) * np.log1p(-share))
    probit = Probit(maximum, maximum.predictors[0], float(1 - maximum.llf / null))
    if not maximum.converged:
        certain = int((sign * probit.index > 5).sum())
        warn(
            IdentificationWarning(
                f"The selection equation has separation: it predicts {certain:,} of {len(seen):,} "
                f"rows perfectly, so {listing(terms[i] for i in probit.separating())} cannot be "
                "estimated. Remove such terms, or merge levels that have only one outcome."
            )
        )
    return probit
