"""The lognormal: normal noise on the log amount."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.severity.family import LocationSpread


class Lognormal(LocationSpread):
    """``eta`` is the mean and the log standard deviation of the log amount."""

    name = "lognormal"
    parameters = ("meanlog", "sdlog")

    def natural(self, location: Any, spread: Any) -> tuple[Any, ...]:
        return location, np.exp(spread)

    def unbounded(self, meanlog: Any, sdlog: Any) -> tuple[Any, ...]:
        return meanlog, np.log(sdlog)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, np.log(sd))]

    def to_search(self, *eta: Any) -> tuple[Any, ...]:
        # Toward the Pareto limit the location over the variance settles, at minus the index.
        # The added tenth keeps this coordinate in standard deviations when those are tiny.
        return eta[0] / np.exp(eta[1]) / (np.exp(eta[1]) + 0.1), eta[1]

    def from_search(self, *x: Any) -> tuple[Any, ...]:
        return x[0] * np.exp(x[1]) * (np.exp(x[1]) + 0.1), x[1]

    def noise_logpdf(self, z: Any) -> Any:
        return -0.5 * np.square(z) - 0.5 * np.log(2 * np.pi)

    def noise_logsf(self, z: Any) -> Any:
        return special.log_ndtr(-z)

    def noise_quantile(self, logq: Array) -> Array:
        return -special.ndtri_exp(logq)

    def finite_mean(self, location: Any, spread: Any) -> Any:
        return True

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        mu, sigma = eta[0], np.exp(eta[1])
        return mu + sigma**2 / 2 + special.log_ndtr((mu - t) / sigma + sigma)


FAMILY = Lognormal()
