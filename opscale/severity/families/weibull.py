"""The Weibull."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.severity.families.gamma import log_upper_gamma
from opscale.severity.family import Family


class Weibull(Family):
    """``eta`` is the log scale and the log shape in ``S = exp(-(x / scale) ** shape)``."""

    name = "weibull"
    parameters = ("shape", "scale")

    def natural(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.exp(shape), np.exp(scale)

    def unbounded(self, shape: Any, scale: Any) -> tuple[Any, ...]:
        return np.log(scale), np.log(shape)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean + 0.45 * sd, -np.log(1.3 * sd))]

    def to_search(self, *eta: Any) -> tuple[Any, ...]:
        # The log hazard at 1, which settles toward the Pareto limit.
        return eta[1] - eta[0] * np.exp(eta[1]), eta[1]

    def from_search(self, *x: Any) -> tuple[Any, ...]:
        return (x[1] - x[0]) * np.exp(-x[1]), x[1]

    def logpdf(self, y: Any, scale: Any, shape: Any) -> Any:
        z = (y - scale) * np.exp(shape)
        return shape + z - np.exp(z)

    def logsf(self, y: Any, scale: Any, shape: Any) -> Any:
        return -np.exp((y - scale) * np.exp(shape))

    def quantile(self, logq: Array, *eta: Any) -> Array:
        return eta[0] + np.log(-logq) * np.exp(-eta[1])

    def finite_mean(self, scale: Any, shape: Any) -> Any:
        return True

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        order = 1 + np.exp(-eta[1])
        share = log_upper_gamma((t - eta[0]) * np.exp(eta[1]), np.log(order))
        return eta[0] + special.gammaln(order) + share


FAMILY = Weibull()
