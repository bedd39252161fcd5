"""The log-logistic: logistic noise on the log amount."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.severity.family import LocationSpread


class LogLogistic(LocationSpread):
    """``eta`` is the median of the log amount, and the log of its logistic scale."""

    name = "loglogistic"
    parameters = ("shape", "scale")

    def natural(self, location: Any, spread: Any) -> tuple[Any, ...]:
        return np.exp(-spread), np.exp(location)

    def unbounded(self, shape: Any, scale: Any) -> tuple[Any, ...]:
        return np.log(scale), -np.log(shape)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, np.log(0.55 * sd))]

    def noise_logpdf(self, z: Any) -> Any:
        return 2 * special.log_expit(-z) + z

    def noise_logsf(self, z: Any) -> Any:
        return special.log_expit(-z)

    def noise_quantile(self, logq: Array) -> Array:
        return np.log(-np.expm1(logq)) - logq

    def finite_mean(self, location: Any, spread: Any) -> Any:
        return spread < 0

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        s = np.exp(eta[1])
        share = special.betainc(1 - s, 1 + s, special.expit((eta[0] - t) / s))
        return eta[0] + special.betaln(1 - s, 1 + s) + np.log(share)


FAMILY = LogLogistic()
