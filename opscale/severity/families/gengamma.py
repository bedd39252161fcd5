"""The generalised gamma in the form of Prentice (1974), which joins the lognormal smoothly."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import Jet, compose, differenced, inverse_mills, value_of
from opscale.severity.families.gamma import log_upper_gamma
from opscale.severity.family import Family, polish

_REMAINDER = 1 / special.factorial(np.arange(2, 11))  # of (exp(w) - 1 - w) / w**2
_SERIES = [polyder(_REMAINDER, k)[6::-1] for k in range(3)]
_NEAR_NORMAL = 0.03  # below this shape the incomplete gamma loses its digits
_STEP = 4e-3  # of the differences in the shape
_GRID = np.linspace(-12, 12, 385)


def _remainder(w: Array, order: int) -> list[Array]:
    """``(exp(w) - 1 - w) / w**2`` and its derivatives, by their series near zero."""
    w = np.asarray(w, dtype=float)
    near = np.abs(w) < 0.03
    if near.all():
        return [_horner(w, series) for series in _SERIES[: 1 + order]]
    safe = np.where(near, 1.0, w)
    inverse = 1 / safe
    found = [(np.expm1(safe) - safe) * inverse * inverse]
    if order:
        found.append((1 + (safe - 2) * found[0]) * inverse)
        found.append((found[0] + (safe - 3) * found[1]) * inverse)
    if near.any():
        at = np.flatnonzero(near)
        small = w.take(at)
        for part, series in zip(found, _SERIES, strict=False):
            part.put(at, _horner(small, series))
    return found


def _horner(x: Array, coefficients: Array) -> Array:
    total = coefficients[0] * x
    for coefficient in coefficients[1:-1]:
        total += coefficient
        total *= x
    return total + coefficients[-1]


def _log_constant(q: Array) -> Array:
    """The density's constant, which is Stirling's error for a gamma shape of ``1 / q**2``."""
    s = np.square(q)
    k = 1 / np.maximum(s, 0.04)
    exact = special.gammaln(k) - (k - 0.5) * np.log(k) + k - np.log(2 * np.pi) / 2
    series = s * (1 / 12 - s**2 * (1 / 360 - s**2 * (1 / 1260 - s**2 / 1680)))
    return -np.where(s > 0.04, exact, series) - np.log(2 * np.pi) / 2


@lru_cache(maxsize=4)
def _constant_at(q: float) -> tuple[float, float, float]:
    jet = differenced(_log_constant, Jet(np.array(q), {0: 1.0}, {}))
    return jet.value, jet.first[0], jet.second[0, 0]


def _constant(q: Any) -> Any:
    """`_log_constant` of a dual number. A regression asks again and again for one shape's."""
    if np.size(value_of(q)) != 1:
        return differenced(_log_constant, q)
    value, slope, curvature = _constant_at(float(np.ravel(value_of(q))[0]))
    return compose([q], value, [slope], {(0, 0): curvature})


def noise_logpdf(z: Any, q: Any) -> Any:
    """The log density of the standardised log amount."""
    x, shape = value_of(z), value_of(q)
    w, square = x * shape, x * x
    constant = _constant(q)
    if not isinstance(z, Jet) and not isinstance(q, Jet):
        return constant - square * _remainder(w, 0)[0]
    g, *slopes = _remainder(w, 2 * isinstance(q, Jet))
    rise = 1 + w * g
    first, second = [-x * rise, 0.0], {(0, 0): -1 - w * rise}
    if slopes:
        first[1] = -square * x * slopes[0]
        second |= {(0, 1): -square * (g + w * slopes[0]), (1, 1): -square * square * slopes[1]}
    return compose([z, q], -square * g, first, second) + constant


def _log_lower_gamma(log_x: Array, shape: Array) -> Array:
    x = np.exp(log_x)
    lower = special.gammainc(shape, x)
    result = np.log(lower)
    near, far = lower > 0.99, lower < 1e-280
    result[near] = np.log1p(-special.gammaincc(shape[near], x[near]))
    a = shape[far]
    result[far] = a * log_x[far] - x[far] - special.gammaln(a + 1)
    result[far] += np.log(special.hyp1f1(1, a + 1, x[far]))
    return result


def _near_normal(z: Array, q: Array) -> Array:
    """Temme's (1979) uniform expansion about the normal, to its second term."""
    root = z * np.sqrt(2 * _remainder(q * z, 0)[0])
    eta, rise = q * root, np.expm1(q * z)
    terms = np.where(
        np.abs(eta) < 0.02,
        polyval(eta, [-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835]) - q**2 * (1 / 540 + eta / 288),
        1 / rise - 1 / eta + q**2 * (eta**-3 - rise**-3 - rise**-2 - 1 / (12 * rise)),
    )
    correction = np.where(np.isfinite(root), q * inverse_mills(-root) * terms, 0.0)
    return special.log_ndtr(-root) + np.log1p(np.fmax(correction, 1e-16 - 1))


def _logsf(z: Array, q: Array) -> Array:
    z, q = np.broadcast_arrays(z, q)
    result = np.full(z.shape, np.nan)
    with np.errstate(all="ignore"):
        log_shape = -2 * np.log(np.abs(q))
        log_x = log_shape + q * z
        if (at := q >= _NEAR_NORMAL).any():
            result[at] = log_upper_gamma(log_x[at], log_shape[at])
        if (at := q <= -_NEAR_NORMAL).any():
            result[at] = _log_lower_gamma(log_x[at], np.exp(log_shape[at]))
        if (at := np.abs(q) < _NEAR_NORMAL).any():
            result[at] = _near_normal(z[at], q[at])
    return result


def _exact(z: Array, q: Array, in_shape: bool) -> list[Array]:
    """The log survival function, and on request its first two derivatives in the shape."""
    if not in_shape:
        return [_logsf(z, q)]
    jet = differenced(lambda shape: _logsf(z, shape), Jet(q, {0: 1.0}, {}), step=_STEP)
    return [jet.value, jet.first[0], jet.second[0, 0]]


@lru_cache(maxsize=4)
def _table(q: float) -> Array:
    """Cubic pieces of `_exact` on the grid, from its values and its exact slopes."""
    values = np.array(_exact(_GRID, np.array(q), True))
    density = noise_logpdf(_GRID, Jet(np.array(q), {0: 1.0}, {}))
    gap = density.first[0] - values[1]
    factors = np.array([np.ones(len(_GRID)), gap, gap**2 + density.second[0, 0] - values[2]])
    slopes = -np.exp(density.value - values[0]) * factors * (_GRID[1] - _GRID[0])
    rise, left, right = np.diff(values), slopes[:, :-1], slopes[:, 1:]
    pieces = [left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[:, :-1]]
    return np.ascontiguousarray(np.swapaxes(pieces, 0, 1))


def _tabulated(z: Array, q: Array, in_shape: bool) -> list[Array]:
    """`_exact` from a table. Beyond its ends, and where it is steep, the values are exact."""
    shape = float(np.ravel(q)[0])
    outside = ~((np.abs(z) < _GRID[-1]) & (shape * z < 5))
    place = (np.where(outside, 0.0, z) - _GRID[0]) / (_GRID[1] - _GRID[0])
    cell = place.astype(np.intp)
    part = place - cell
    with np.errstate(all="ignore"):
        tables = _table(shape)[: 3 if in_shape else 1]
    found = [_horner(part, table.take(cell, axis=1)) for table in tables]
    if outside.any():
        for values, exact in zip(found, _exact(z[outside], q, in_shape), strict=True):
            values[outside] = exact
    return found


class GeneralisedGamma(Family):
    """``eta`` is the location and the log spread of the log amount, then the shape ``Q``.

    ``Q = 0`` is the lognormal and ``Q = 1`` the Weibull. Below 0 the tail is Pareto, with index
    ``-1 / (spread * Q)``. A ``tabulated`` family interpolates its survival function over long
    arrays, to about eight digits, which is many times as fast as the incomplete gamma.
    """

    name = "gengamma"
    parameters = ("location", "spread", "shape")
    on_logs = True

    def __init__(self, tabulated: bool = False) -> None:
        self.tabulated = tabulated

    def natural(self, location: Any, spread: Any, shape: Any) -> tuple[Any, ...]:
        return location, np.exp(spread), shape

    def unbounded(self, location: Any, spread: Any, shape: Any) -> tuple[Any, ...]:
        return location, np.log(spread), shape

    def starts(self, mean: float, sd: float) -> list[tuple[float, ...]]:
        return [(mean, np.log(sd), 0.0)]

    def logpdf(self, y: Any, location: Any, spread: Any, shape: Any) -> Any:
        return noise_logpdf((y - location) * np.exp(-spread), shape) - spread

    def logsf(self, y: Any, location: Any, spread: Any, shape: Any) -> Any:
        z = (y - location) * np.exp(-spread)
        x, q, in_shape = (
            np.asarray(value_of(z)),
            np.asarray(value_of(shape)),
            isinstance(shape, Jet),
        )
        quick = self.tabulated and q.size == 1 and x.size > len(_GRID)
        value, *slopes = (_tabulated if quick else _exact)(x, q, in_shape)
        if not in_shape and not isinstance(z, Jet):
            return value
        density = noise_logpdf(Jet(x, {0: 1.0}, {}), Jet(q, {1: 1.0}, {}) if in_shape else q)
        hazard = np.exp(density.value - value)
        first, second = [-hazard, 0.0], {(0, 0): -hazard * (density.first[0] + hazard)}
        if in_shape:
            first[1] = slopes[0]
            second |= {(0, 1): hazard * (slopes[0] - density.first[1]), (1, 1): slopes[1]}
        return compose([z, shape], value, first, second)

    def quantile(self, logq: Array, *eta: Any) -> Array:
        q = np.asarray(eta[2], dtype=float)
        with np.errstate(all="ignore"):
            k = 1 / np.maximum(q**2, 1e-6)
            gamma = np.where(
                q > 0, special.gammainccinv(k, np.exp(logq)), special.gammaincinv(k, np.exp(logq))
            )
            guess = np.where(np.abs(q) > 1e-3, np.log(gamma / k) / q, -special.ndtri_exp(logq))
        guess, logq, q = np.broadcast_arrays(guess, logq, q)
        z = np.where(logq < 0, guess, -np.inf)
        rough = (logq < 0) & np.isfinite(logq) & ((np.abs(q) < _NEAR_NORMAL) | (logq > -1e-3))
        if (rough := rough | (np.isfinite(logq) & (logq < 0) & ~np.isfinite(guess))).any():
            start = np.where(np.isfinite(guess), guess, 0.0)
            z[rough] = polish(_logsf, noise_logpdf, logq[rough], start[rough], q[rough])
        return eta[0] + np.exp(eta[1]) * z

    def finite_mean(self, location: Any, spread: Any, shape: Any) -> Any:
        return np.exp(spread) * shape > -1

    def log_tail_mean(self, t: Array, *eta: Any) -> Array:
        # Weighted by the amount, the noise is generalised gamma again, moved and rescaled.
        sigma, q = np.exp(eta[1]), np.asarray(eta[2], dtype=float)
        root, lift = np.sqrt(1 + sigma * q), np.log1p(sigma * q)
        mode = sigma / special.exprel(lift)
        whole = noise_logpdf(mode, q) + sigma * mode - _log_constant(q / root) - lift / 2
        z = ((t - eta[0]) / sigma - mode) * root
        return eta[0] + whole + np.where(np.isfinite(z), _logsf(z, q / root), 0.0)


FAMILY = GeneralisedGamma()
