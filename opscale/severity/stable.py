"""The symmetric stable distribution with characteristic function ``exp(-|t| ** alpha)``.

The Mellin transform of its absolute value is a ratio of gamma functions, and is smooth through
``alpha = 1``. One FFT inverts it on a grid of log amounts; power series take over on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy import fft, special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.severity.family import log1mexp

__all__ = ["logpdf", "logsf", "pdf", "sf"]

LOWEST_ALPHA = 0.1
_PERIOD, _POINTS = 128.0, 2**15  # of the grid of log amounts
_TILT = -0.5  # the line of inversion, which keeps small amounts' relative precision
_NEAR_TERMS, _FAR_TERMS, _LOG_TOLERANCE = 6, 20, np.log(1e-15)
# From values at eight neighbouring grid points to the polynomial through them.
_TO_POLYNOMIAL = np.linalg.inv(np.vander(np.arange(8) - 3.5, increasing=True))


def logpdf(x: ArrayLike, alpha: float) -> Array | float:
    """The log density of the standard symmetric stable distribution.

    Parameters
    ----------
    x : float or array-like
        Any real numbers.
    alpha : float
        The index, from 0.1 to 2. At 1 it is Cauchy's, and at 2 normal with variance 2.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import opscale as ops
    >>> round(float(ops.severity.stable.logpdf(1.0, alpha=1)), 4)
    -1.8379
    """
    return signed_logpdf(np.asarray(x, dtype=float), _checked(alpha))[()]


def pdf(x: ArrayLike, alpha: float) -> Array | float:
    """The density of the standard symmetric stable distribution.

    Parameters
    ----------
    x : float or array-like
        Any real numbers.
    alpha : float
        The index, from 0.1 to 2. At 1 it is Cauchy's, and at 2 normal with variance 2.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import opscale as ops
    >>> round(float(ops.severity.stable.pdf(1.0, alpha=1)), 4)
    0.1592
    """
    return np.exp(logpdf(x, alpha))


def logsf(x: ArrayLike, alpha: float) -> Array | float:
    """The log survival function of the standard symmetric stable distribution.

    Parameters
    ----------
    x : float or array-like
        Any real numbers.
    alpha : float
        The index, from 0.1 to 2. At 1 it is Cauchy's, and at 2 normal with variance 2.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import opscale as ops
    >>> round(float(ops.severity.stable.logsf(1.0, alpha=1)), 4)
    -1.3863
    """
    return signed_logsf(np.asarray(x, dtype=float), _checked(alpha))[()]


def sf(x: ArrayLike, alpha: float) -> Array | float:
    """The survival function of the standard symmetric stable distribution.

    Parameters
    ----------
    x : float or array-like
        Any real numbers.
    alpha : float
        The index, from 0.1 to 2. At 1 it is Cauchy's, and at 2 normal with variance 2.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import opscale as ops
    >>> round(float(ops.severity.stable.sf(1.0, alpha=1)), 4)
    0.25
    """
    return np.exp(logsf(x, alpha))


def _checked(alpha: float) -> float:
    return check_number("alpha", alpha, LOWEST_ALPHA, 2, closed=True)


def signed_logpdf(x: Array, alpha: Any) -> Array:
    """`logpdf` without checks. ``alpha`` may be an array."""
    with np.errstate(divide="ignore"):
        return log_density(np.log(np.abs(x)), alpha)


def signed_logsf(x: Array, alpha: Any) -> Array:
    """`logsf` without checks. ``alpha`` may be an array."""
    with np.errstate(divide="ignore"):
        beyond = log_beyond(np.log(np.abs(x)), alpha) - np.log(2)
    return np.where(x >= 0, beyond, log1mexp(beyond))


def log_density(u: Array, alpha: Any) -> Array:
    """The log density at ``exp(u)``."""
    return _for_each(_Tables.log_density, u, alpha)


def log_beyond(u: Array, alpha: Any) -> Array:
    """The log survival function of the absolute value, at ``exp(u)``."""
    return _for_each(_Tables.log_beyond, u, alpha)


def rough_quantile(logq: Array, alpha: Any) -> Array:
    """The inverse of `log_beyond`, close enough to start Newton's method."""
    return _for_each(_Tables.rough_quantile, logq, alpha)


def _for_each(method: Callable[[_Tables, Array], Array], values: Array, alpha: Any) -> Array:
    distinct = np.unique(alpha)
    values, alpha = np.broadcast_arrays(values, alpha)
    result = np.full(values.shape, np.nan)
    with np.errstate(all="ignore"):
        for one in distinct[np.isfinite(distinct)]:
            at = (alpha == one) & ~np.isnan(values)
            result[at] = method(_tables(float(one)), values[at])
    return result


@lru_cache(maxsize=1)
def _normal_transform() -> tuple[Array, Array]:
    """Points on the line of inversion, and the log of ``E|X| ** s`` there for alpha 2."""
    s = _TILT + 2j * np.pi / _PERIOD * np.arange(1500)
    return s, s * np.log(2) + special.loggamma((1 + s) / 2) - np.log(np.pi) / 2


class _Tables:
    """The series and grids of one alpha. ``u`` is the log of the absolute value throughout."""

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        # Close to 2 the tail is far smaller than the FFT's rounding, so only the difference
        # from the normal is put on the grid.
        self.almost_normal = alpha > 1.99
        self.odd = 2 * np.arange(_NEAR_TERMS) + 1
        orders = np.r_[self.odd, self.odd[-1] + 2]
        sizes = special.gammaln(orders / alpha) - special.gammaln(orders)
        self.near = (-1.0) ** np.arange(_NEAR_TERMS) * np.exp(sizes[:-1]) / (np.pi * alpha)
        self.low = (_LOG_TOLERANCE + sizes[0] - sizes[-1]) / (2 * _NEAR_TERMS)
        k = np.arange(1, _FAR_TERMS + 2)
        sizes = special.gammaln(alpha * k + 1) - special.gammaln(k + 1)
        self.far = (np.sin(k * np.pi * (2 - alpha) / 2) * np.exp(sizes) / np.pi)[:-1]
        self.powers = alpha * k[:-1]
        self.high = (sizes[-1] - sizes[0] - _LOG_TOLERANCE) / (alpha * _FAR_TERMS)

    @cached_property
    def transform(self) -> tuple[Array, Array]:
        count = int((12 + 30 * self.alpha) * _PERIOD / (2 * np.pi))
        s, normal = (part[:count] for part in _normal_transform())
        if not self.almost_normal:
            log_ratio = special.loggamma(1 - s / self.alpha) - special.loggamma(1 - s / 2)
            return s, np.exp(normal + log_ratio)
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = -s * (2 - self.alpha) / (4 * self.alpha)
        log_ratio = half * (
            special.psi((1 - s / 2 + half)[:, None] + half[:, None] * nodes) @ weights
        )
        return s, np.exp(normal) * special.expm1(log_ratio)

    @cached_property
    def density_grid(self) -> Array:
        return _inverted(self.transform[1])

    @cached_property
    def within_grid(self) -> Array:
        return _inverted(-self.transform[1] / self.transform[0])

    def log_density(self, u: Array) -> Array:
        if self.alpha == 2:
            return -np.exp(2 * u) / 4 - np.log(4 * np.pi) / 2
        result, near, far = np.empty(len(u)), u < self.low, u > self.high
        if near.any():
            result[near] = np.log(polyval(np.exp(2 * u[near]), self.near))
        if far.any():
            series = polyval(np.exp(-self.alpha * u[far]), self.far)
            result[far] = np.log(series) - (1 + self.alpha) * u[far]
        if (middle := ~(near | far)).any():
            v = u[middle]
            density = _read(self.density_grid, v) * np.exp(-v) / 2
            if self.almost_normal:
                density += np.exp(-np.exp(2 * v) / 4) / np.sqrt(4 * np.pi)
            result[middle] = np.log(density)
        return result

    def log_beyond(self, u: Array) -> Array:
        result, near, far = np.empty(len(u)), u < self.low, u > self.high
        if near.any():
            x = np.exp(u[near])
            result[near] = np.log1p(-2 * x * polyval(x**2, self.near / self.odd))
        if far.any() and self.alpha == 2:
            result[far] = np.log(2) + special.log_ndtr(-np.exp(u[far]) / np.sqrt(2))
        elif far.any():
            series = polyval(np.exp(-self.alpha * u[far]), self.far / self.powers)
            result[far] = np.log(2 * series) - self.alpha * u[far]
        if (middle := ~(near | far)).any():
            within = _read(self.within_grid, u[middle])
            result[middle] = (
                np.log(special.erfc(np.exp(u[middle]) / 2) - within)
                if self.almost_normal
                else np.log1p(-within)
            )
        return result

    def rough_quantile(self, logq: Array) -> Array:
        u = np.r_[-700, np.linspace(self.low - 3, self.high, 300)]
        u = np.r_[u, self.high + np.geomspace(0.1, 1e3 / self.alpha if self.alpha < 2 else 9, 100)]
        return np.interp(np.log(-logq), np.log(-self.log_beyond(u)), u)


_tables = lru_cache(maxsize=16)(_Tables)


def _inverted(transform: Array) -> Array:
    """A tilted function of ``u`` on the periodic grid, from its transform."""
    return fft.irfft(np.conj(transform), _POINTS) * (_POINTS / _PERIOD)


def _read(grid: Array, u: Array) -> Array:
    """Interpolate a grid, and undo its tilt."""
    place = u * (_POINTS / _PERIOD)
    cell = np.floor(place)
    neighbours = grid[cell.astype(int) + np.arange(-3, 5)[:, None]]  # negative indices wrap
    tilted = polyval(place - cell - 0.5, _TO_POLYNOMIAL @ neighbours, tensor=False)
    return tilted * np.exp(-_TILT * u)
