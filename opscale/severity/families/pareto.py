"""The Pareto of the second kind, or Lomax."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.severity.family import Family, log1mexp


class Pareto(Family):
    """``eta`` is the log scale and the log shape in ``S = (1 + x / scale) ** -shape``."""

    name = "pareto"
    parameters = ("shape", "scale")

    def natural(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.exp(shape), np.exp(scale)

    def unbounded(self, shape: Any, scale: Any) -> tuple[Any, ...]:
        return np.log(scale), np.log(shape)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, 0.0)]

    def logpdf(self, y: Any, scale: Any, shape: Any) -> Any:
        return shape + special.log_expit(y - scale) + self.logsf(y, scale, shape)

    def logsf(self, y: Any, scale: Any, shape: Any) -> Any:
        return np.exp(shape) * special.log_expit(scale - y)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        base = logq * np.exp(-eta[1])
        return eta[0] + log1mexp(base) - base

    def finite_mean(self, scale: Any, shape: Any) -> Any:
        return shape > 0

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        return np.logaddexp(t + eta[1], eta[0]) - np.log(np.expm1(eta[1])) + self.logsf(t, *eta)


FAMILY = Pareto()
