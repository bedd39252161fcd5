"""The Burr of type XII."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.severity.family import Family, log1mexp


class Burr(Family):
    """``eta`` is the log of each parameter in ``S = (1 + (x / scale) ** shape2) ** -shape1``.

    Their order is the scale, ``shape1``, ``shape2``.
    """

    name = "burr"
    parameters = ("shape1", "shape2", "scale")

    def natural(self, scale: Any, outer: Any, inner: Any) -> tuple[Any, ...]:
        return np.exp(outer), np.exp(inner), np.exp(scale)

    def unbounded(self, shape1: Any, shape2: Any, scale: Any) -> tuple[Any, ...]:
        return np.log(scale), np.log(shape1), np.log(shape2)

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, 0.0, np.log(1.8 / sd)), (mean - sd, -1.5, np.log(5 / sd))]

    def logpdf(self, y: Any, scale: Any, outer: Any, inner: Any) -> Any:
        z = (y - scale) * np.exp(inner)
        return outer + inner + special.log_expit(z) + np.exp(outer) * special.log_expit(-z)

    def logsf(self, y: Any, scale: Any, outer: Any, inner: Any) -> Any:
        return np.exp(outer) * special.log_expit((scale - y) * np.exp(inner))

    def quantile(self, logq: Array, *eta: Any) -> Array:
        base = logq * np.exp(-eta[1])
        return eta[0] + (log1mexp(base) - base) * np.exp(-eta[2])

    def finite_mean(self, scale: Any, outer: Any, inner: Any) -> Any:
        return outer + inner > 0

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        outer, power = np.exp(eta[1]), np.exp(-eta[2])
        a, b = outer - power, 1 + power
        share = special.betainc(a, b, special.expit((eta[0] - t) / power))
        return eta[0] + eta[1] + special.betaln(a, b) + np.log(share)


FAMILY = Burr()
