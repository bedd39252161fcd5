"""The exponential."""

from __future__ import annotations

from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.severity.family import Family


class Exponential(Family):
    """``eta`` is the log of the mean."""

    name = "exponential"
    parameters = ("rate",)

    def natural(self, scale: Any) -> tuple[Any, ...]:
        return (np.exp(-scale),)

    def unbounded(self, rate: Any) -> tuple[Any, ...]:
        return (-np.log(rate),)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean + sd,)]

    def logpdf(self, y: Any, scale: Any) -> Any:
        return y - scale - np.exp(y - scale)

    def logsf(self, y: Any, scale: Any) -> Any:
        return -np.exp(y - scale)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        return eta[0] + np.log(-logq)

    def finite_mean(self, scale: Any) -> Any:
        return True

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        return np.logaddexp(t, eta[0]) - np.exp(t - eta[0])


FAMILY = Exponential()
