"""Loss distributions that are built from a family for its excess over the threshold."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import where
from opscale.severity.families import FAMILIES
from opscale.severity.families.gamma import log_upper_gamma
from opscale.severity.family import Family, log1mexp

# A log excess below this is rounding: the loss is at its threshold.
TIE = 1e-12


class Excess(Family):
    """A family for ``log(amount / threshold)``, seen as a distribution of the amount.

    ``eta`` is the log of the base family's scale, the log of each shape, and the log threshold.
    """

    base: ClassVar[Family]
    variable: ClassVar[str] = "log(amount / threshold)"
    heavy: ClassVar[str] = "under this family, whatever its parameters"
    """When the mean is infinite, in words."""

    def inner(self, y: Array, t: Array) -> Array:
        """The log of the variable, given the log amount. It stays finite at the threshold."""
        return np.log(np.fmax(y - t, 1e-300))

    def outer(self, v: Array, t: Array) -> Array:
        """The log amount, given the log of the variable."""
        return t + np.exp(v)

    def log_slope(self, v: Array, t: Array) -> Array:
        """The log of the derivative of `outer`."""
        return v

    def linked(self, *eta: Any) -> tuple[Any, ...]:
        """The base family's parameters."""
        return eta

    def starting_points(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        """Starting values, given the moments of the variable's log."""
        return self.base.starts(mean, sd)

    def logpdf(self, y: Array, *eta: Any) -> Any:
        """The log density of the log amount."""
        v = self.inner(y, eta[-1])
        with np.errstate(over="ignore"):
            density = self.base.logpdf(v, *self.linked(*eta[:-1])) - self.log_slope(v, eta[-1])
        return where(y - eta[-1] > -TIE, density, -np.inf)

    def logsf(self, y: Array, *eta: Any) -> Any:
        """Its log survival function."""
        with np.errstate(invalid="ignore"):
            inside = y - eta[-1] > TIE
        if not np.any(inside):
            return np.zeros(np.shape(inside))
        beyond = self.base.logsf(self.inner(y, eta[-1]), *self.linked(*eta[:-1]))
        return where(inside, beyond, 0.0)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        """The log amount that is exceeded with probability ``exp(logq)``."""
        with np.errstate(divide="ignore", over="ignore"):
            return self.outer(self.base.quantile(logq, *self.linked(*eta[:-1])), eta[-1])

    def finite_mean(self, *eta: Any) -> Any:
        """Whether the amount has a finite mean."""
        return np.zeros(np.shape(eta[0]), dtype=bool)


class _Gamma(Excess):
    name, base, heavy = "gamma", FAMILIES["gamma"], "where the scale is 1 or more"

    def finite_mean(self, *eta: Any) -> Any:
        return eta[0] < 0

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        # Tilting a gamma by exp(z) gives another gamma.
        scale, shape, origin = eta
        tilt = log1mexp(scale)
        share = log_upper_gamma(np.log(np.maximum(t - origin, 0)) - scale + tilt, shape)
        return origin - np.exp(shape) * tilt + share


class _Weibull(Excess):
    name, base, heavy = "weibull", FAMILIES["weibull"], "where the shape is below 1"

    def finite_mean(self, *eta: Any) -> Any:
        return (eta[1] > 0) | ((eta[1] == 0) & (eta[0] < 0))


class _InverseGaussian(Excess):
    name, base = "inverse_gaussian", FAMILIES["inverse_gaussian"]
    heavy = "where the scale is above half the shape"

    def finite_mean(self, *eta: Any) -> Any:
        return eta[1] - eta[0] >= np.log(2)


class _Lognormal(Excess):
    name, base = "lognormal", FAMILIES["lognormal"]


class _Pareto(Excess):
    name, base = "pareto", FAMILIES["pareto"]


class _Burr(Excess):
    name, base = "burr", FAMILIES["burr"]


class _LogGPD(Excess):
    name, base = "log_gpd", FAMILIES["gpd"]

    def linked(self, *eta: Any) -> tuple[Any, ...]:
        return eta[0], np.exp(eta[1])

    def starting_points(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, np.log(0.5))]


class _GPD(_LogGPD):
    name, variable, heavy = "gpd", "amount - threshold", "where the shape is 1 or more"

    def inner(self, y: Array, t: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return y + log1mexp(np.fmin(t - y, -1e-300))

    def outer(self, v: Array, t: Array) -> Array:
        return np.logaddexp(t, v)

    def log_slope(self, v: Array, t: Array) -> Array:
        return v - np.logaddexp(t, v)

    def finite_mean(self, *eta: Any) -> Any:
        return eta[1] < 0

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        scale, shape, origin = eta
        beyond = np.maximum(np.exp(t) - np.exp(origin), 0)
        mean_excess = (np.exp(scale) + np.exp(shape) * beyond) / -np.expm1(shape)
        return np.log(np.exp(origin) + beyond + mean_excess) + self.logsf(t, *eta)


EXCESSES: dict[str, Excess] = {
    family.name: family()
    for family in (_Gamma, _Lognormal, _Weibull, _InverseGaussian, _GPD, _Pareto, _LogGPD, _Burr)
}
# Those with one scale and one shape.
REGRESSION_FAMILIES = tuple(name for name in EXCESSES if name != "burr")
