"""The gamma."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import differenced
from opscale.severity.family import Family, polish


def log_upper_gamma(log_x: Array, log_shape: Array) -> Array:
    """The log of the regularised upper incomplete gamma function, which never underflows."""
    x, shape, log_x = np.broadcast_arrays(np.exp(log_x), np.exp(log_shape), log_x)
    upper = special.gammaincc(shape, x)
    with np.errstate(divide="ignore"):
        result = np.array(np.log(upper))
    near, far = upper > 0.99, (upper < 1e-280) & (x > shape + 1) & (x < np.inf)
    result[near] = np.log1p(-special.gammainc(shape[near], x[near]))
    if far.any():
        a, z = shape[far], x[far]
        fraction = np.zeros_like(z)  # Legendre's continued fraction
        for k in range(20, 0, -1):
            fraction = k * (k - a) / (z + 2 * k + 1 - a - fraction)
        result[far] = a * log_x[far] - z - special.gammaln(a) - np.log(z + 1 - a - fraction)
    return result


class Gamma(Family):
    """``eta`` is the log scale and the log shape. The mean is the scale times the shape."""

    name = "gamma"
    parameters = ("shape", "rate")

    def natural(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.exp(shape), np.exp(-scale)

    def unbounded(self, shape: Any, rate: Any) -> tuple[Any, ...]:
        return -np.log(rate), np.log(shape)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        shape = 1 / sd**2 + 0.5 / sd
        return [(mean - special.digamma(shape), np.log(shape))]

    def logpdf(self, y: Any, scale: Any, shape: Any) -> Any:
        z, a = y - scale, np.exp(shape)
        return a * z - np.exp(z) - special.gammaln(a)

    def logsf(self, y: Any, scale: Any, shape: Any) -> Any:
        return differenced(log_upper_gamma, y - scale, shape)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        with np.errstate(divide="ignore"):
            guess = np.log(special.gammainccinv(np.exp(eta[1]), np.exp(logq)))
        return polish(self.logsf, self.logpdf, logq, eta[0] + guess, *eta)

    def finite_mean(self, scale: Any, shape: Any) -> Any:
        return True

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        return eta[0] + eta[1] + log_upper_gamma(t - eta[0], np.logaddexp(eta[1], 0))


FAMILY = Gamma()
