"""The distribution interface, as in a frozen SciPy distribution, and limited expected values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array, Seed
from opscale.errors import InputError

# Lobatto's five nodes on the unit interval, and the quartic through them.
_NODES = 0.5 + 0.5 * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_TO_QUARTIC = np.linalg.inv(np.vander(_NODES))
_POWERS = np.arange(4.0, -1, -1)[:, None]
_PROBABILITIES = special.expit(-np.linspace(-24, 24, 25))
_LOG_STEP = 0.1


class DistributionLike(Protocol):
    """A `Distribution`, or a frozen continuous SciPy one."""

    def logsf(self, x: Any, /) -> Any:
        """The log survival function."""

    def isf(self, q: Any, /) -> Any:
        """The inverse survival function."""


class Distribution(ABC):
    """The distribution of a positive amount, with the methods of a frozen SciPy distribution."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _logsf(self, x: Array) -> Array: ...

    @abstractmethod
    def _isf(self, logq: Array) -> Array: ...

    @abstractmethod
    def mean(self) -> float:
        """The mean, which may be infinite."""

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density.

        Parameters
        ----------
        x : float or array-like
            Amounts.
        """
        return _apply(self._logpdf, x, lambda x: (x > 0) & (x < np.inf), lambda x: -np.inf)

    def pdf(self, x: ArrayLike) -> Array:
        """The density, which is zero below the threshold.

        Parameters
        ----------
        x : float or array-like
            Amounts.
        """
        return np.exp(self.logpdf(x))

    def logsf(self, x: ArrayLike) -> Array:
        """The log survival function.

        Parameters
        ----------
        x : float or array-like
            Amounts.
        """
        inside = lambda x: (x > 0) & (x < np.inf)  # noqa: E731
        return np.minimum(_apply(self._logsf, x, inside, lambda x: np.where(x > 0, -np.inf, 0)), 0)

    def sf(self, x: ArrayLike) -> Array:
        """The survival function: the probability of exceeding ``x``.

        Parameters
        ----------
        x : float or array-like
            Amounts.
        """
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The cumulative distribution function.

        Parameters
        ----------
        x : float or array-like
            Amounts.
        """
        return 0.0 - np.expm1(self.logsf(x))

    def isf(self, q: ArrayLike) -> Array:
        """The inverse survival function. Use it for a far tail.

        Parameters
        ----------
        q : float or array-like
            Probabilities of exceedance.
        """
        return _apply(lambda q: self._isf(np.log(q)), q, _is_probability, lambda q: np.nan)

    def ppf(self, p: ArrayLike) -> Array:
        """The quantile function.

        Parameters
        ----------
        p : float or array-like
            Levels from 0 to 1.
        """
        return _apply(lambda p: self._isf(np.log1p(-p)), p, _is_probability, lambda p: np.nan)

    def median(self) -> float:
        """The median."""
        return float(self.isf(0.5))

    def support(self) -> tuple[float, float]:
        """The smallest and largest possible amounts."""
        return float(self.isf(1.0)), float(self.isf(0.0))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Seed | np.random.RandomState = None,
        *,
        seed: Seed = None,
    ) -> Array:
        """Random amounts.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default one number.
        random_state, seed : int or numpy.random.Generator, optional
            The source of randomness, under SciPy's name or ours.
        """
        source: Any = seed if random_state is None else random_state
        if isinstance(source, np.random.RandomState):
            source = source.randint(2**31, size=4)
        shape = () if size is None else size
        with np.errstate(over="ignore"):
            draws = self._rvs(int(np.prod(shape)), np.random.default_rng(source))
        return draws.reshape(shape)[()]

    def _rvs(self, count: int, rng: np.random.Generator) -> Array:
        return self._isf(-rng.standard_exponential(count))


def check_distribution(what: str, given: Any) -> Any:
    """Refuse anything but a distribution of positive amounts, ours or a frozen SciPy one."""
    if isinstance(given, Distribution):
        return given
    needed = ("logpdf", "logsf", "isf", "mean", "support", "dist")
    if not all(hasattr(given, name) for name in needed):
        advice = "its .distribution" if hasattr(given, "distribution") else "one of those"
        raise InputError(
            f"{what} must be a distribution from opscale.severity or a frozen continuous SciPy "
            f"one, not {type(given).__name__}. Pass {advice}."
        )
    if not given.support()[0] >= 0:
        raise InputError(f"{what} must allow positive amounts only. Check its parameters.")
    return given


def _is_probability(p: Array) -> Array:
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


def limited_mean(severity: Any, top: float) -> Callable[[Array], Array]:
    """``E[min(X, x)]`` up to ``top``, whose second differences are a grid's masses."""
    if hasattr(severity, "limited_mean"):
        return severity.limited_mean
    curve = _integrated_survival(severity, top)
    return lambda x: top * curve(x / top)


def _integrated_survival(severity: Any, reach: float) -> Callable[[Array], Array]:
    """The integral of the survival function as a spline, in units of ``reach``."""
    from scipy.interpolate import PPoly

    with np.errstate(all="ignore"):
        quantiles = severity.isf(_PROBABILITIES) / reach
    # Quantiles resolve a narrow body, and even steps in logs resolve a long tail.
    quantiles = np.unique(quantiles[(quantiles > 1e-12) & (quantiles < 1)])
    edges = np.log(np.append(quantiles if len(quantiles) else 1e-12, 1.0))
    parts = np.cumsum(np.maximum(4, np.ceil(np.diff(edges) / _LOG_STEP)))
    knots = np.exp(np.interp(np.arange(parts[-1] + 1), np.append(0, parts), edges))
    knots = np.unique(np.append(0.0, knots))
    left, width = knots[:-1], np.diff(knots)
    pieces = []
    for remaining in range(14, -1, -1):
        with np.errstate(all="ignore"):
            values = np.asarray(severity.sf(reach * (left + width * _NODES[:, None])), dtype=float)
        if not np.isfinite(values).all():
            raise InputError(
                "The severity's survival function is not finite. Check its parameters."
            )
        quartic = _TO_QUARTIC @ values
        # A large fourth power marks a kink or a jump, as at a threshold, which is closed in on.
        rough = np.abs(quartic[0]) * width > 2e-4 * (values[0] + 1e-9) * (left + width)
        rough &= (remaining > 0) & (left + width > 1e-12)
        pieces.append(np.vstack([left, width, quartic])[:, ~rough])
        if not rough.any():
            break
        left = (left[rough, None] + width[rough, None] * np.arange(4) / 4).ravel()
        width = np.repeat(width[rough] / 4, 4)
    table = np.concatenate(pieces, axis=1)
    table = table[:, np.argsort(table[0])]
    left, width, integral = table[0], table[1], table[2:] / (_POWERS + 1)
    before = np.append(0.0, np.cumsum(width * integral.sum(axis=0))[:-1])
    return PPoly.construct_fast(np.vstack([integral / width**_POWERS, before]), np.append(left, 1))
