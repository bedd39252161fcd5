"""The log-stable: symmetric stable noise on the log amount."""

from __future__ import annotations

from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import differenced
from opscale.severity import stable
from opscale.severity.families import stable as absolute
from opscale.severity.families.stable import to_alpha, to_index
from opscale.severity.family import Family, log1mexp


class LogStable(Family):
    """``eta`` is the median of the log amount, the log of its spread, and unbounded alpha."""

    name = "logstable"
    parameters = ("alpha", "location", "spread")
    on_logs = True

    def natural(self, location: Any, spread: Any, index: Any) -> tuple[Any, ...]:
        return to_alpha(index), location, np.exp(spread)

    def unbounded(self, alpha: Any, location: Any, spread: Any) -> tuple[Any, ...]:
        return location, np.log(spread), to_index(alpha)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, np.log(0.6 * sd), to_index(1.8))]

    def logpdf(self, y: Any, location: Any, spread: Any, index: Any) -> Any:
        z = (y - location) * np.exp(-spread)
        return differenced(lambda z, i: stable.signed_logpdf(z, to_alpha(i)), z, index) - spread

    def logsf(self, y: Any, location: Any, spread: Any, index: Any) -> Any:
        z = (y - location) * np.exp(-spread)
        return differenced(lambda z, i: stable.signed_logsf(z, to_alpha(i)), z, index)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        other = log1mexp(logq)
        size = absolute.FAMILY.quantile(np.minimum(logq, other) + np.log(2), 0.0, eta[2])
        return eta[0] + np.where(logq < other, 1, -1) * np.exp(eta[1] + size)

    def finite_mean(self, location: Any, spread: Any, index: Any) -> Any:
        return to_alpha(index) == 2


FAMILY = LogStable()
