"""The generalised Pareto, from zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import value_of, where
from opscale.severity.family import Family


def _hazard(z: Any, shape: Any) -> Any:
    """``log(1 + shape * exp(z)) / shape``: smooth through a shape of 0, infinite past the end."""
    with np.errstate(all="ignore"):
        x = np.exp(z)
        u = shape * x
        size = value_of(u)
        hazard = np.log1p(u) / shape
        if np.any(small := np.abs(size) < 1e-3):
            series = 1 + u * (-1 / 2 + u * (1 / 3 + u * (-1 / 4 + u * (1 / 5 - u / 6))))
            hazard = where(small, x * series, hazard)
        if np.any(huge := size > 1e100):
            hazard = where(huge, (np.log(shape) + z) / shape, hazard)
    return where(size > -1, hazard, np.inf)


class GeneralisedPareto(Family):
    """``eta`` is the log scale and the shape itself, which may be zero or negative."""

    name = "gpd"
    parameters = ("scale", "shape")

    def natural(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.exp(scale), shape

    def unbounded(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.log(scale), shape

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, 0.5)]

    def to_search(self, *eta: Any) -> tuple[Any, ...]:
        # Below a shape of -1 the likelihood has no bound, so the search stays above it.
        return eta[0], np.log1p(eta[1])

    def from_search(self, *x: Any) -> tuple[Any, ...]:
        return x[0], np.expm1(x[1])

    def logpdf(self, y: Any, scale: Any, shape: Any) -> Any:
        hazard = _hazard(y - scale, shape)
        with np.errstate(invalid="ignore"):
            return where(value_of(hazard) < np.inf, y - scale - (1 + shape) * hazard, -np.inf)

    def logsf(self, y: Any, scale: Any, shape: Any) -> Any:
        return -_hazard(y - scale, shape)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        with np.errstate(all="ignore"):
            power = -logq * eta[1]
            curved = np.maximum(power, 0) + np.log(-np.expm1(-np.abs(power)) / np.abs(eta[1]))
            return eta[0] + np.where(eta[1] == 0, np.log(-logq), curved)

    def finite_mean(self, scale: Any, shape: Any) -> Any:
        return shape < 1

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        return np.logaddexp(t, eta[0]) - np.log1p(-eta[1]) + self.logsf(t, *eta)


FAMILY = GeneralisedPareto()
