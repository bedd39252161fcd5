"""What every distribution offers, in the manner of a frozen SciPy one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from opscale._typing import Array, Seed
from opscale.errors import InputError


class Distribution(ABC):
    """The law of a positive amount. Every method takes numbers or arrays."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _logsf(self, x: Array) -> Array: ...

    @abstractmethod
    def _isf(self, logq: Array) -> Array: ...

    @abstractmethod
    def mean(self) -> float:
        """The mean, which may be infinite."""

    def logpdf(self, x: Any) -> Any:
        """The log density."""
        return _apply(self._logpdf, x, lambda x: (x > 0) & (x < np.inf), lambda x: -np.inf)

    def pdf(self, x: Any) -> Any:
        """The density, which is zero below the threshold."""
        return np.exp(self.logpdf(x))

    def logsf(self, x: Any) -> Any:
        """The log of the chance of exceeding ``x``."""
        inside = lambda x: (x > 0) & (x < np.inf)  # noqa: E731
        return np.minimum(_apply(self._logsf, x, inside, lambda x: np.where(x > 0, -np.inf, 0)), 0)

    def sf(self, x: Any) -> Any:
        """The chance of exceeding ``x``."""
        return np.exp(self.logsf(x))

    def cdf(self, x: Any) -> Any:
        """The chance of not exceeding ``x``."""
        return 0.0 - np.expm1(self.logsf(x))

    def isf(self, q: Any) -> Any:
        """The amount that is exceeded with chance ``q``. Use it for a far tail."""
        return _apply(lambda q: self._isf(np.log(q)), q, _is_chance, lambda q: np.nan)

    def ppf(self, p: Any) -> Any:
        """The quantile at level ``p``."""
        return _apply(lambda p: self._isf(np.log1p(-p)), p, _is_chance, lambda p: np.nan)

    def median(self) -> float:
        """The median."""
        return float(self.isf(0.5))

    def support(self) -> tuple[float, float]:
        """The smallest and largest possible amounts."""
        return float(self.isf(1.0)), float(self.isf(0.0))

    def rvs(self, size: Any = None, random_state: Any = None, *, seed: Seed = None) -> Any:
        """Random amounts. ``random_state`` is SciPy's name for ``seed``."""
        source = seed if random_state is None else random_state
        if isinstance(source, np.random.RandomState):
            source = source.randint(2**31, size=4)
        shape = () if size is None else size
        with np.errstate(over="ignore"):
            draws = self._rvs(int(np.prod(shape)), np.random.default_rng(source))
        return draws.reshape(shape)[()]

    def _rvs(self, count: int, rng: np.random.Generator) -> Array:
        return self._isf(-rng.standard_exponential(count))


def check_law(what: str, law: Any) -> Any:
    """Refuse anything but a distribution of positive amounts, ours or a frozen SciPy one."""
    if isinstance(law, Distribution):
        return law
    needed = ("logpdf", "logsf", "isf", "mean", "support", "dist")
    if not all(hasattr(law, name) for name in needed):
        advice = "its .distribution" if hasattr(law, "distribution") else "one of those"
        raise InputError(
            f"{what} must be a distribution from opscale.severity or a frozen continuous SciPy "
            f"one, not {type(law).__name__}. Pass {advice}."
        )
    if not law.support()[0] >= 0:
        raise InputError(f"{what} must be a law of positive amounts. Check its parameters.")
    return law


def _is_chance(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _apply(
    function: Callable[[Array], Array],
    values: Any,
    inside: Callable[[Array], Array],
    outside: Callable[[Array], Any],
) -> Any:
    """Call a function of flat arrays on its domain alone, keeping the shape of the input."""
    values = np.asarray(values, dtype=float)
    result = np.where(np.isnan(values), np.nan, outside(values))
    mask = inside(values)
    if mask.any():
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            result[mask] = function(values[mask])
    return result[()]
