"""The inverse Gaussian."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import differenced, inverse_mills
from opscale.severity.family import Family, log1mexp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _mills_slope(x: Array) -> Array:
    """The slope of the log of the normal's survival function over its density."""
    return np.where(x > 300, -(1 - (2 - 10 / x**2) / x**2) / x, x - inverse_mills(-x))


def _logsf(z: Array, shape: Array) -> Array:
    # S = Phi(h - m) - exp(2 m h) Phi(-h - m). The second term over the first is a ratio of Mills
    # ratios; where it is close to 1, its log is integrated so that nothing cancels.
    with np.errstate(all="ignore"):
        m, h = np.exp((shape + z) / 2), np.exp((shape - z) / 2)
        ratio = np.log(special.erfcx((m + h) / np.sqrt(2)) / special.erfcx((m - h) / np.sqrt(2)))
        close = h < 0.05 * np.maximum(1, m)
        if close.any():
            slopes = _mills_slope(m[..., None] + h[..., None] * _NODES)
            ratio = np.where(close, h * (slopes @ _WEIGHTS), ratio)
        return special.log_ndtr(h - m) + log1mexp(ratio)


class InverseGaussian(Family):
    """``eta`` is the log mean, and the log of the mean squared over the variance.

    The usual shape, which has the unit of an amount, is the product of those two.
    """

    name = "inverse_gaussian"
    parameters = ("mean", "shape")

    def natural(self, scale: Any, shape: Any) -> tuple[Any, ...]:
        return np.exp(scale), np.exp(scale + shape)

    def unbounded(self, mean: Any, shape: Any) -> tuple[Any, ...]:
        return np.log(mean), np.log(shape) - np.log(mean)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean + sd, -np.log(np.expm1(min(sd**2, 2 * sd))))]

    def logpdf(self, y: Any, scale: Any, shape: Any) -> Any:
        z = y - scale
        return (shape - z - np.log(2 * np.pi)) / 2 - 2 * np.exp(shape) * np.square(np.sinh(z / 2))

    def logsf(self, y: Any, scale: Any, shape: Any) -> Any:
        return differenced(_logsf, y - scale, shape)

    def finite_mean(self, scale: Any, shape: Any) -> Any:
        return True

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        m, h = np.exp((eta[1] + t - eta[0]) / 2), np.exp((eta[1] - t + eta[0]) / 2)
        mirrored = 2 * np.exp(eta[1]) + special.log_ndtr(-h - m)
        return eta[0] + np.logaddexp(special.log_ndtr(h - m), mirrored)


FAMILY = InverseGaussian()
