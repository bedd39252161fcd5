"""Statsmodels' count likelihoods, maximised by the shared optimiser."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.likelihood import Block
from opscale.estimation.optimiser import maximise

FAMILIES = ("poisson", "negbin", "zip", "zinb", "zt_poisson", "zt_negbin")
INFLATED, TRUNCATED = ("zip", "zinb"), ("zt_poisson", "zt_negbin")
DISPERSED = ("negbin", "zinb", "zt_negbin")


@dataclass(frozen=True)
class Counts:
    """The coefficients of the count, the zeros and the dispersion, in that order."""

    values: Array
    covariance: Array
    llf: float
    converged: bool


def _model(family: str, y: Array, x: Array, zeros: Array | None) -> Any:
    from statsmodels.discrete import count_model, discrete_model, truncated_model

    if family in INFLATED:
        inflated = count_model.ZeroInflatedPoisson, count_model.ZeroInflatedNegativeBinomialP
        return inflated[family in DISPERSED](y, x, exog_infl=zeros)
    if family in TRUNCATED:
        cut = truncated_model.TruncatedLFPoisson, truncated_model.TruncatedLFNegativeBinomialP
        return cut[family in DISPERSED](y, x)
    return (discrete_model.Poisson, discrete_model.NegativeBinomialP)[family in DISPERSED](y, x)


def regress(
    family: str, y: Array, x: Array, zeros: Array | None, weights: Array, errors: CovarianceSpec
) -> Counts:
    """Maximise a count likelihood. Statsmodels' own Hessians are approximate for some families."""
    from scipy.linalg import block_diag

    count, zero = Block.of(x), None if zeros is None else Block.of(zeros)
    k, extra = x.shape[1], 0 if zeros is None else zeros.shape[1]
    dispersed = family in DISPERSED
    model = _model(family, y, np.array(count.basis), None if zero is None else np.array(zero.basis))
    order = np.r_[k : k + extra, :k, k + extra : k + extra + dispersed]  # it has the zeros first

    def theirs(point: Array) -> Array:
        return np.r_[point[order[: k + extra]], np.exp(-point[k + extra :])]  # alpha is 1 / theta

    def scores(point: Array) -> Array:
        rows = np.empty((len(y), len(point)))
        rows[:, order] = model.score_obs(theirs(point)) * weights[:, None]
        rows[:, k + extra :] *= -np.exp(-point[k + extra :])
        return rows

    def objective(point: Array) -> tuple[float, Array, Array]:
        steps = 1e-5 * np.eye(len(point))
        hessian = np.array([(scores(point + s) - scores(point - s)).sum(0) for s in steps]) / 2e-5
        value = float(weights @ model.loglikeobs(theirs(point)))
        return value, scores(point).sum(axis=0), (hessian + hessian.T) / 2

    start = np.r_[
        np.log((y + y.mean()) / 2) @ count.basis / len(y),
        [] if zero is None else -zero.basis.mean(axis=0),
        [0.0] * dispersed,
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a trial step may overflow
        # Beyond this the dispersion or the share of zeros has reached the edge of its range.
        edge = lambda point: np.abs(point[k + extra :]).sum() > 11 or np.abs(point).max() > 60  # noqa: E731
        optimum = maximise(objective, start, give_up=edge, max_steps=100)
        covariance = np.full_like(optimum.hessian, np.nan)
        if optimum.converged:
            covariance = np.linalg.inv(-optimum.hessian)
            if errors.kind != "classical":
                covariance = errors.robust(covariance, scores(optimum.x))
    blocks = [count.to_coefficients, *([] if zero is None else [zero.to_coefficients])]
    back = block_diag(*blocks, *[[[1.0]]] * dispersed)
    return Counts(back @ optimum.x, back @ covariance @ back.T, optimum.value, optimum.converged)
