"""The log-Weibull, which starts at an amount of 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import where
from opscale.severity.families import weibull
from opscale.severity.family import Family


class LogWeibull(Family):
    """``eta`` is the Weibull's, for the log amount: ``S = exp(-beta * log(x) ** tau)``.

    It has no scale parameter, so it alone changes with the currency unit.
    """

    name = "logweibull"
    parameters = ("beta", "tau")
    scalable = False
    lowest = 1.0

    def natural(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.exp(-scale * np.exp(shape)), np.exp(shape)

    def unbounded(self, beta: Any, tau: Any) -> tuple[Any, ...]:
        return -np.log(beta) / tau, np.log(tau)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(np.log(mean + 0.3 * sd), np.log(mean / sd))]

    def logpdf(self, y: Any, scale: Any, shape: Any) -> Any:
        z = np.log(np.where(y > 0, y, 1.0))
        return where(y > 0, weibull.FAMILY.logpdf(z, scale, shape) - z, -np.inf)

    def logsf(self, y: Any, scale: Any, shape: Any) -> Any:
        z = np.log(np.where(y > 0, y, 1.0))
        return where(y > 0, weibull.FAMILY.logsf(z, scale, shape), 0.0)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        return np.exp(weibull.FAMILY.quantile(logq, *eta))

    def rescale(self, y: Array, source: Any, target: Any) -> Array:
        return y * np.exp(target[0] - source[0])

    def finite_mean(self, scale: Any, shape: Any) -> Any:
        return (shape > 0) | ((shape == 0) & (scale < 0))


FAMILY = LogWeibull()
