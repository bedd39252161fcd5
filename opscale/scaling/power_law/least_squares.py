"""Least squares and random-effects GLS on arrays, with R's conventions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.errors import InputError, ModelWarning, warn
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.design import triangular_factor

_LARGE = 50_000  # rows
_PIECE = 8192


@dataclass(frozen=True)
class Solution:
    """Coefficients, their covariance, the Gaussian log-likelihood and two standard deviations."""

    beta: Array
    covariance: Array
    llf: float
    sigma: float
    sigma_bank: float = 0.0


def pooled(y: Array, x: Array, weights: Array, divisor: Array, errors: CovarianceSpec) -> Solution:
    """Weighted least squares on the equation divided by ``divisor``."""
    from statsmodels.regression.linear_model import WLS

    options: Any = {
        "classical": {},
        "sandwich": {"cov_type": "HC0"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": errors.clusters}},
    }[errors.kind]
    norms = np.linalg.norm(x, axis=0)  # so that a covariate's unit cannot cost precision
    result = WLS(y, x / norms, weights=weights / divisor**2).fit(**options)
    n = len(y)
    with np.errstate(divide="ignore"):
        llf = -n / 2 * (np.log(2 * np.pi * result.ssr / n) + 1) - weights @ np.log(divisor)
    covariance = result.cov_params() / np.outer(norms, norms)
    return Solution(result.params / norms, covariance, float(llf), float(np.sqrt(result.scale)))


def random_effects(
    y: Array, x: Array, weights: Array, banks: Array, errors: CovarianceSpec
) -> Solution:
    """Swamy and Arora's GLS in Baltagi and Chang's unbalanced form, as R's plm has it."""
    large = len(y) > _LARGE and not np.ptp(weights) and banks.max() + 1 > x.shape[1]
    solve = _from_bank_means if large else _through_linearmodels
    beta, covariance, between, within = solve(y, x, weights, banks, errors)
    if between <= 0:
        warn(
            ModelWarning(
                "The variance between banks was estimated below zero and floored at zero, so this "
                'is the pooled fit. Use effects="pooled".'
            )
        )
    residuals = y - x @ beta
    counts, sums = np.bincount(banks, weights), np.bincount(banks, weights * residuals)
    squares = weights @ residuals**2 - between * (sums**2 / (within + counts * between)).sum()
    logdet = len(y) * np.log(2 * np.pi * within) + np.log1p(counts * between / within).sum()
    return Solution(
        beta,
        covariance,
        float(-(logdet + squares / within) / 2),
        float(np.sqrt(within)),
        float(np.sqrt(between)),
    )


def _through_linearmodels(
    y: Array, x: Array, weights: Array, banks: Array, errors: CovarianceSpec
) -> tuple[Array, Array, float, float]:
    from linearmodels.panel import RandomEffects

    # A bank has many losses a year, so the panel's time is a running number.
    index = pd.MultiIndex.from_arrays([banks, pd.Series(banks).groupby(banks).cumcount()])
    options: Any = {
        "classical": {"cov_type": "unadjusted"},
        "sandwich": {"cov_type": "robust", "debiased": False},
        "clustered": {"cov_type": "clustered", "cluster_entity": True, "group_debias": True},
    }[errors.kind]
    norms = np.sqrt((x**2).mean(axis=0))
    try:
        result = RandomEffects(
            pd.Series(y, index),
            pd.DataFrame(x / norms, index, [f"x{i}" for i in range(x.shape[1])]),
            weights=pd.Series(weights, index) if np.ptp(weights) else None,
            check_rank=False,
        ).fit(small_sample=True, **options)
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"Random effects need more banks than terms, and banks with several losses; there are "
            f'{banks.max() + 1} banks and {x.shape[1]} terms. Use fewer terms or effects="pooled".'
        ) from error
    between, within = result.variance_decomposition[["Effects", "Residual"]]
    beta, covariance = result.params.to_numpy(), result.cov.to_numpy()
    return beta / norms, covariance / np.outer(norms, norms), between, within


def _from_bank_means(
    y: Array, x: Array, weights: Array, banks: Array, errors: CovarianceSpec
) -> tuple[Array, Array, float, float]:
    """The same estimator for equal weights, without the copies that linearmodels makes."""
    counts, n, k = np.bincount(banks), *x.shape
    columns = [*x.T, y]
    norms = np.sqrt([column @ column / n for column in columns])
    sums = np.column_stack([np.bincount(banks, column) for column in columns])
    means = sums / np.outer(counts, norms)

    def pieces(shares: Array) -> Iterator[tuple[slice, Array]]:
        """The data less a share of each bank's means, a few rows at a time."""
        taken = shares[:, None] * means
        for at in (slice(i, i + _PIECE) for i in range(0, n, _PIECE)):
            yield at, np.column_stack([x[at], y[at]]) / norms - taken[banks[at]]

    def factor(shares: Array) -> Array:
        return triangular_factor(np.vstack([triangular_factor(p) for _, p in pieces(shares)]))

    def leftover(table: Array) -> tuple[float, int, Array]:
        left, sizes, right = np.linalg.svd(table[:, :k], full_matrices=False)
        kept = sizes > 1e-9 * np.sqrt(n)
        residuals = table[:, k] - left[:, kept] @ (left[:, kept].T @ table[:, k])
        return residuals @ residuals, int(kept.sum()), right[kept].T / sizes[kept]

    squares, rank, _ = leftover(factor(np.ones(len(counts))))
    within = squares / (n - len(counts) - rank)
    squares, rank, root = leftover(means * np.sqrt(counts)[:, None])
    trace = ((counts[:, None] * means[:, :k] @ root) ** 2).sum()
    between = max((squares - (len(counts) - rank) * within) / (n - trace), 0.0)
    shares = 1 - np.sqrt(within / (counts * between + within))
    solved = factor(shares)
    inverse = np.linalg.inv(solved[:k, :k])
    beta, bread = inverse @ solved[:k, k], inverse @ inverse.T
    covariance = bread * solved[k, k] ** 2 / (n - k)
    if errors.kind != "classical":
        scores = np.empty((n, k))
        for at, piece in pieces(shares):
            scores[at] = piece[:, :k] * (piece[:, k] - piece[:, :k] @ beta)[:, None]
        covariance = errors.robust(bread, scores) * ((n - 1) / (n - k) if errors.n_banks else 1)
    units, size = norms[k] / norms[:k], norms[k] ** 2
    return beta * units, covariance * np.outer(units, units), between * size, within * size


def rsquared(y: Array, residuals: Array, weights: Array, *, overall: bool) -> float:
    """The share of variance explained or, if ``overall``, the squared correlation with the fit.

    GLS does not minimise the plain residuals, so its share could be negative.
    """
    centred, fitted = (v - np.average(v, weights=weights) for v in (y, y - residuals))
    total, explained = weights @ centred**2, weights @ fitted**2
    if not overall:
        return float(1 - weights @ residuals**2 / total)
    flat = explained < 1e-20 * total
    return 0.0 if flat else float((weights @ (centred * fitted)) ** 2 / (total * explained))
