"""Quantile regressions at several levels on arrays, with their joint covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.errors import InputError
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.likelihood import Block, Likelihood


@dataclass(frozen=True)
class Quantiles:
    """A row of coefficients for each level, and the covariance of them all."""

    beta: Array
    covariance: Array


def regress(y: Array, x: Array, weights: Array, levels: Array, errors: CovarianceSpec) -> Quantiles:
    """Quantile regression at each level. The covariance is Powell's kernel sandwich."""
    from scipy.linalg import block_diag

    block = Block.of(x)
    basis = block.basis
    # Fitting the residuals of least squares keeps the stopping rule free of the currency unit.
    centre = y @ basis / len(y)
    rest = y - basis @ centre
    found, breads, signs = [], [], np.empty((len(levels), len(y)))
    for level, own in zip(levels, signs, strict=True):
        found.append(_exact(rest, basis, weights, level, _smoothed(rest, block, weights, level)))
        residuals = rest - basis @ found[-1]
        width = _bandwidth(residuals, level)
        density = weights * np.exp(-0.5 * (residuals / width) ** 2) / (width * np.sqrt(2 * np.pi))
        breads.append(np.linalg.pinv(basis.T @ (basis * density[:, None]), hermitian=True))
        # A row that the line passes through is on neither side, whatever rounding says.
        own[:] = weights * np.where(np.abs(residuals) < 1e-4 * width, 0, level - (residuals < 0))
    bread = block_diag(*breads)
    if errors.kind == "classical":
        bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        covariance = bread @ np.kron(bridge, basis.T @ (basis * weights[:, None])) @ bread
    else:
        covariance = _sandwich(bread, basis, signs, errors)
    back = np.kron(np.eye(len(levels)), block.to_coefficients)
    return Quantiles((found + centre) @ block.to_coefficients.T, back @ covariance @ back.T)


def _sandwich(bread: Array, basis: Array, signs: Array, errors: CovarianceSpec) -> Array:
    """The robust covariance, without holding every row's score at every level."""
    if errors.clusters is not None:
        sums = [np.bincount(errors.clusters, own * column) for own in signs for column in basis.T]
        return replace(errors, clusters=np.arange(errors.n_banks)).robust(bread, np.transpose(sums))
    covariance = np.zeros_like(bread)
    for at in (slice(i, i + 8192) for i in range(0, len(basis), 8192)):
        covariance += errors.robust(bread, np.hstack([basis[at] * own[at, None] for own in signs]))
    return covariance


def _smoothed(y: Array, block: Block, weights: Array, level: float) -> Array:
    """A start by Newton's method, on the check function smoothed by a logistic kernel."""
    width = _bandwidth(y, level) / 2

    def rows(at: slice, fitted: Any) -> Any:
        residuals = (y[at] - fitted) * (1 / width)
        return (special.log_expit(residuals) - level * residuals) * width

    smoothed = Likelihood(rows, [block], weights)
    start = smoothed.nearest([np.quantile(y, level)])
    return smoothed.maximise(start, max_steps=15, noise=1e-2 * width).x


def _exact(y: Array, x: Array, weights: Array, level: float, start: Array) -> Array:
    """The linear programme on the rows near the line, after Portnoy and Koenker (1997).

    The other rows enter by their signs, which are checked, so the solution is exact.
    """
    from scipy.optimize import linprog

    level -= 1e-6  # where a whole range of coefficients is optimal, this picks one end
    residuals, count = y - x @ start, int(np.sqrt(x.size)) + 10 * x.shape[1]
    # The line is least certain where the leverage is high, as in a rare category.
    distance = np.abs(residuals) / np.sqrt(np.einsum("ij,ij->i", x, x) + 1e-12)
    slopes = weights * (level - (residuals < 0))
    while True:
        far = distance > np.partition(distance, min(count, len(y)) - 1)[min(count, len(y)) - 1]
        near = np.flatnonzero(~far)
        dual = linprog(
            -residuals[near],
            A_eq=x[near].T,
            b_eq=-(slopes * far) @ x,
            bounds=np.outer(weights[near], [level - 1, level]),
        )
        if dual.success:
            beta = start - dual.eqlin.marginals
            crossed = far & ((y - x @ beta) * residuals < 0)
            if not crossed.any():
                return beta
            distance[crossed] = 0
        elif not far.any():
            raise InputError("A quantile regression has no solution. Simplify the formula.")
        count *= 2


def _bandwidth(residuals: Array, level: float) -> float:
    """Hall and Sheather's width in probability, as the spread of the residuals within it."""
    from statsmodels.regression.quantile_regression import hall_sheather

    share = hall_sheather(len(residuals), level, alpha=2 * special.ndtr(-1.96))
    low, high = np.quantile(residuals, [max(level - share, 0), min(level + share, 1)])
    return float(max((high - low) / 2, 1e-6))
