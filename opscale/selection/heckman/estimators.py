"""The probit, and Heckman's two-step and maximum-likelihood estimators, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from opscale._typing import Array
from opscale.errors import ConvergenceWarning, IdentificationWarning, InputError, listing, warn
from opscale.estimation.autodiff import inverse_mills
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.selection.heckman.diagnostics import sigma_and_rho, with_mills

_RESTARTS = (-0.9, -0.5, 0.5, 0.9)
_EDGE = 7.0  # atanh of a rho within 2e-6 of 1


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
        """Each row's influence function."""
        return self.maximum.likelihood.scores(self.maximum.x) @ self.bread()

    def covariance(self, errors: CovarianceSpec) -> Array:
        """The covariance of the coefficients. A separating term's variance is infinite."""
        inner = self.bread()
        if errors.kind != "classical":
            inner = errors.robust(inner, self.maximum.likelihood.scores(self.maximum.x))
        covariance = self.block.to_coefficients @ inner @ self.block.to_coefficients.T
        infinite = self.separating()
        covariance[infinite, infinite] = np.inf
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


@dataclass(frozen=True)
class Rows:
    """The data. ``y`` and ``x`` have the selected rows only."""

    seen: Array
    weights: Array
    y: Array
    x: Array


@dataclass(frozen=True)
class Solution:
    """Estimates. ``beta`` ends with the Mills term, and the covariance has ``gamma`` after it."""

    beta: Array
    gamma: Array
    covariance: Array
    sigma: float
    rho: float
    llf: float
    converged: bool
    sigma_se: float = np.nan
    rho_se: float = np.nan


def row_likelihood(seen: Array, y: Array, mean: Any, index: Any, log_sigma: Any, angle: Any) -> Any:
    """Each row's log-likelihood, with ``seen`` as 0 or 1 and ``angle`` as atanh(rho)."""
    z = (y - mean) * np.exp(-log_sigma)
    chosen = index * np.cosh(angle) + z * np.sinh(angle)
    density = -0.5 * np.square(z) - log_sigma - 0.5 * np.log(2 * np.pi)
    return seen * density + special.log_ndtr(seen * chosen - (1 - seen) * index)


def _on_every_row(seen: Array, values: Array) -> Array:
    full = np.zeros((len(seen), *values.shape[1:]))
    full[seen] = values
    return full


def two_step(rows: Rows, probit: Probit, errors: CovarianceSpec) -> Solution:
    """Heckman's two-step estimator, with the covariance corrected for the estimated probit."""
    seen, weights = rows.seen, rows.weights[rows.seen]
    index = probit.index[seen]
    mills = inverse_mills(index)
    _, block = with_mills(rows.x, mills)
    weighted = block.basis * weights[:, None]
    bread = np.linalg.inv(weighted.T @ block.basis)
    point = bread @ (rows.y @ weighted)
    beta, residuals = block.to_coefficients @ point, rows.y - block.basis @ point
    if np.abs(residuals).max() <= 1e-12 * np.abs(rows.y).max():
        raise InputError("The covariates determine the outcome exactly. Check the formula.")
    sigma, rho = sigma_and_rho(beta[-1], residuals, index, mills, weights)

    shrunk = weighted * (mills * (mills + index))[:, None]
    # How the second step's estimates move with the probit's.
    sensitivity = beta[-1] * bread @ (shrunk.T @ probit.block.basis[seen])
    if errors.kind == "classical":
        first = probit.bread()
        own = sigma**2 * (bread - rho**2 * bread @ (shrunk.T @ block.basis) @ bread)
        inner = np.block(
            [
                [own + sensitivity @ first @ sensitivity.T, sensitivity @ first],
                [first @ sensitivity.T, first],
            ]
        )
    else:
        first = probit.influence()
        second = (
            _on_every_row(seen, (weighted * residuals[:, None]) @ bread) + first @ sensitivity.T
        )
        inner = errors.robust(np.eye(sum(sensitivity.shape)), np.hstack([second, first]))
    back = linalg.block_diag(block.to_coefficients, probit.block.to_coefficients)
    covariance = back @ inner @ back.T
    infinite = len(beta) + probit.separating()
    covariance[infinite, infinite] = np.inf

    llf = np.nan
    if abs(rho) < 1:
        shocks = _on_every_row(seen, residuals + beta[-1] * mills)
        terms = row_likelihood(1.0 * seen, shocks, 0, probit.index, np.log(sigma), np.arctanh(rho))
        llf = float(rows.weights @ terms)
    return Solution(beta, probit.beta, covariance, sigma, rho, llf, probit.maximum.converged)


def maximum_likelihood(
    rows: Rows, probit: Probit, start: Solution, errors: CovarianceSpec, start_rho: float | None
) -> Solution:
    """Maximise from the two-step estimates, and warn if another start ends higher."""
    # The search is on the two-step residuals in units of their sigma, so no unit can affect it.
    y = _on_every_row(rows.seen, (rows.y - rows.x @ start.beta[:-1]) / start.sigma)
    seen, constant = 1.0 * rows.seen, Block.constant(len(y))
    outcome = Block.of(rows.x)
    outcome = Block(_on_every_row(rows.seen, outcome.basis), outcome.to_coefficients)
    likelihood = Likelihood(
        lambda part, *eta: row_likelihood(seen[part], y[part], *eta),
        [outcome, probit.block, constant, constant],
        rows.weights,
    )
    offset = float(rows.weights @ seen * np.log(start.sigma))

    def maximise_from(rho: float) -> Maximum:
        point = np.r_[np.zeros(rows.x.shape[1]), probit.maximum.x, 0, np.arctanh(rho)]
        return likelihood.maximise(point, give_up=lambda x: abs(x[-1]) > _EDGE)

    maximum = maximise_from(
        float(np.clip(start.rho, -0.99, 0.99)) if start_rho is None else start_rho
    )
    if not maximum.converged:
        warn(
            ConvergenceWarning(
                f"The likelihood has no maximum that could be found (the search stopped at rho = "
                f"{np.tanh(maximum.x[-1]):.4f}). Strengthen the selection equation, or use "
                'method="two-step".'
            )
        )
    others = {rho: other for rho in _RESTARTS if (other := maximise_from(rho)).converged}
    best = max(others, key=lambda rho: round(others[rho].llf, 4), default=None)
    if best is not None and others[best].llf > maximum.llf + 1e-3:
        warn(
            ConvergenceWarning(
                f"This is only a local maximum. A higher one has a log-likelihood of "
                f"{others[best].llf - offset:,.2f} against {maximum.llf - offset:,.2f}, with rho = "
                f"{np.tanh(others[best].x[-1]):.3f}; start_rho={best} reaches it. A rho near 1 or "
                "-1 often stands in for a skewed outcome: try its logarithm."
            )
        )

    step, gamma, (log_sigma,), (angle,) = maximum.coefficients
    sigma, rho = start.sigma * np.exp(log_sigma), np.tanh(angle)
    k, m = len(step), len(gamma)
    # The derivatives of beta, rho * sigma, gamma, sigma and rho in what was searched.
    jacobian = np.zeros((k + m + 3, k + m + 2))
    jacobian[:k, :k], jacobian[k + 1 : -2, k:-2] = start.sigma * np.eye(k), np.eye(m)
    jacobian[k, -2:] = rho * sigma, sigma * (1 - rho**2)
    jacobian[-2:, -2:] = np.diag([sigma, 1 - rho**2])
    covariance = jacobian @ errors.of(maximum) @ jacobian.T
    return Solution(
        np.r_[start.beta[:-1] + start.sigma * step, rho * sigma],
        gamma,
        covariance[:-2, :-2],
        float(sigma),
        float(rho),
        maximum.llf - offset,
        maximum.converged,
        *map(float, np.sqrt(np.diag(covariance)[-2:])),
    )
