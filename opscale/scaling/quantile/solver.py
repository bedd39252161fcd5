"""Quantile regressions at several levels on arrays, with their joint covariance."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.errors import InputError
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.likelihood import Block


@dataclass(frozen=True)
class Quantiles:
    """A row of coefficients for each level, and the covariance of them all."""

    beta: Array
    covariance: Array


def regress(y: Array, x: Array, weights: Array, levels: Array, errors: CovarianceSpec) -> Quantiles:
    """Fit each level with statsmodels. The covariance is Powell's kernel sandwich."""
    from scipy.linalg import block_diag
    from statsmodels.regression.quantile_regression import QuantReg
    from statsmodels.tools.sm_exceptions import IterationLimitWarning

    block, n = Block.of(x), len(y)
    basis = block.basis
    # Fitting the residuals of least squares keeps the stopping rule free of the currency unit.
    centre = y @ basis / n
    rest = y - basis @ centre
    # The check function is homogeneous, so a weight is a factor on its row.
    model = QuantReg(rest * weights, basis * weights[:, None])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", IterationLimitWarning)  # it need only come close
        near = [model.fit(q, vcov="iid", p_tol=0.1 / np.sqrt(n)).params for q in levels]
    found = np.array(
        [_exact(rest, basis, weights, *pair) for pair in zip(levels, near, strict=True)]
    )

    breads, scores = [], []
    for level, beta in zip(levels, found, strict=True):
        residuals = rest - basis @ beta
        width = _bandwidth(residuals, level)
        density = weights * np.exp(-0.5 * (residuals / width) ** 2) / (width * np.sqrt(2 * np.pi))
        breads.append(np.linalg.pinv(basis.T @ (basis * density[:, None]), hermitian=True))
        # A row that the line passes through is on neither side, whatever rounding says.
        signs = np.where(np.abs(residuals) < 1e-4 * width, 0, level - (residuals < 0))
        scores.append(basis * (weights * signs)[:, None])
    bread = block_diag(*breads)
    if errors.kind == "classical":
        bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        covariance = bread @ np.kron(bridge, basis.T @ (basis * weights[:, None])) @ bread
    else:
        covariance = errors.robust(bread, np.hstack(scores))
    back = np.kron(np.eye(len(levels)), block.to_coefficients)
    return Quantiles((found + centre) @ block.to_coefficients.T, back @ covariance @ back.T)


def _exact(y: Array, x: Array, weights: Array, level: float, start: Array) -> Array:
    """Finish with a linear programme on the rows near the line.

    Reweighting stops at a point that depends on rounding, and so on the order of the rows.
    """
    from scipy.optimize import linprog

    level -= 1e-6  # where a whole range of coefficients is optimal, this picks one end
    residuals = y - x @ start
    order, count = np.argsort(np.abs(residuals)), int(4 * np.sqrt(x.size))
    while True:
        near, far = order[:count], order[count:]
        pull = (weights[far] * (level - (residuals[far] < 0))) @ x[far]
        bounds = np.outer(weights[near], [level - 1, level])
        dual = linprog(-residuals[near], A_eq=x[near].T, b_eq=-pull, bounds=bounds)
        if dual.success:
            beta = start - dual.eqlin.marginals
            if ((y[far] - x[far] @ beta) * np.where(residuals[far] < 0, -1, 1) >= 0).all():
                return beta
        elif not len(far):
            raise InputError("A quantile regression has no solution. Simplify the formula.")
        count *= 2


def _bandwidth(residuals: Array, level: float) -> float:
    """Hall and Sheather's width in probability, as the spread of the residuals within it."""
    from statsmodels.regression.quantile_regression import hall_sheather

    share = hall_sheather(len(residuals), level, alpha=2 * special.ndtr(-1.96))
    low, high = np.quantile(residuals, [max(level - share, 0), min(level + share, 1)])
    return float(max((high - low) / 2, 1e-6))
