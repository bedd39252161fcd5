"""The logistic reporting curve, and the probability that a loss is recorded under it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev, legendre
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import is_scaled
from opscale.errors import InputError, check_choice
from opscale.estimation.autodiff import Jet, compose, log_sum, value_of
from opscale.severity.family import Family

Numbers = tuple[int, ...]  # of the parameters to differentiate by
_NODES, _WEIGHTS = legendre.leggauss(8)
_STEP = np.array([-30.0, -10, -3, 0, 3, 10, 30])  # where a logistic curve bends and settles


def read_reporting(reporting: Any) -> Any:
    """The option as "auto", a bool, or a fixed curve's amount and spread."""
    if isinstance(reporting, bool | np.bool_):
        return bool(reporting)
    if isinstance(reporting, str):
        check_choice("reporting", reporting, ("auto", True, False))
        return reporting
    if hasattr(reporting, "midpoint") and hasattr(reporting, "spread"):
        reporting = (np.exp(reporting.midpoint), reporting.spread)
    if not isinstance(reporting, tuple | list) or len(reporting) != 2:
        raise InputError(
            'reporting must be "auto", True, False, a ReportingBias fit, or a fixed curve as an '
            f"(amount, spread) pair such as (4e6, 0.8), not {reporting!r}."
        )
    return tuple(check_number("Each number of a reporting curve", x, 0) for x in reporting)


def corrected_weights(losses: pd.DataFrame, midpoint: float, log_spread: float) -> Array:
    """Each loss's weight over the probability that its original amount was reported."""
    first = "original_" if is_scaled(losses) else ""
    reported = log_curve(np.log(losses[f"{first}amount"].to_numpy()), midpoint, log_spread)
    return np.asarray(losses.get(f"{first}weight", 1.0)) * np.exp(-reported)


def log_curve(y: Any, midpoint: Any, log_spread: Any) -> Any:
    """The log probability that a log amount is reported."""
    return special.log_expit((y - midpoint) * np.exp(-log_spread))


def reported_share(y: Array, weights: Array, curve: Sequence[float] | Array) -> float:
    """The share of the losses above the threshold that were reported, under a curve or none."""
    if not len(curve):
        return 1.0
    return float(np.exp(-special.logsumexp(-log_curve(y, *curve), b=weights / weights.sum())))


def log_reported(family: Family, t: Array, *eta: Any) -> Any:
    """The log of the integral of density times reporting probability, from each log threshold.

    ``eta`` is the family's parameters, then the curve's midpoint and log spread. Only the
    location and the spread may differ by row, and the location may have a leading axis too.
    """
    values = [np.asarray(value_of(x), dtype=float) for x in eta]
    moving = tuple(i for i, x in enumerate(eta) if isinstance(x, Jet))
    shape = np.broadcast_shapes(np.shape(t), values[0].shape, values[1].shape)
    shared = tuple(float(x.flat[0]) for x in values[2:])
    parts = _interpolated(family, t, values[0], values[1], shared, moving, shape)
    if parts is None:
        rows = [np.broadcast_to(x, shape).ravel() for x in (t, *values[:2])]
        parts = _integrals(family, rows, shared, moving).reshape(-1, *shape)
    first = dict(zip(moving, parts[1:], strict=False))
    second = dict(zip(_pairs(moving), parts[1 + len(moving) :], strict=True))
    return compose(eta, parts[0], [first.get(i, 0.0) for i in range(len(eta))], second)


def _pairs(moving: Numbers) -> list[tuple[int, int]]:
    return [(i, j) for i in moving for j in moving if i <= j]


@cache
def _chebyshev(degree: int) -> tuple[Array, Array]:
    """Chebyshev nodes on [-1, 1], and the map from a function's values there to its series."""
    nodes = chebyshev.chebpts1(degree + 1)
    to_series = chebyshev.chebvander(nodes, degree).T * 2 / (degree + 1)
    to_series[0] /= 2
    return nodes, to_series


def _polynomials(x: Array, centre: float, half: float, degree: int) -> Array:
    """The Chebyshev polynomials of an interval at ``x``, along a new first axis."""
    found = np.empty((degree + 1, *x.shape))
    found[0], found[1] = 1.0, (x - centre) / half
    twice = 2 * found[1]
    for k in range(2, degree + 1):
        np.multiply(twice, found[k - 1], out=found[k])
        found[k] -= found[k - 2]
    return found


def _interval(x: Array, unit: float) -> tuple[float, float]:
    """The centre and half-width of a round interval about ``x``, so that chunks share tables."""
    low, high = np.floor(x.min() / unit), np.floor(x.max() / unit) + 1
    return float(unit * (low + high) / 2), float(unit * (high - low) / 2)


class _Axis:
    """The few ``nodes`` at which to tabulate over ``x``: its ``own`` values, or Chebyshev's."""

    def __init__(self, x: Array, resolution: float) -> None:
        self.x, self.own = x.ravel(), True
        self.nodes = self.x[:1] if (self.x == self.x[0]).all() else np.unique(x)
        if len(self.nodes) > 20:
            finite = np.isfinite(self.nodes)
            self.centre, self.half = _interval(self.nodes[finite], resolution / 4)
            self.degree = int(10 + 10 * self.half / resolution)
            if 2 * self.degree < len(self.nodes) and self.degree < 400:
                nodes = self.centre + self.half * _chebyshev(self.degree)[0]
                self.own, self.nodes = False, np.r_[nodes, self.nodes[~finite]]

    def weights(self) -> Array:
        """Each row's interpolation weights on the nodes. No threshold has a node to itself."""
        if self.own:
            return 1.0 * (self.x[:, None] == self.nodes)
        finite = np.isfinite(self.x)
        at = np.where(finite, self.x, self.centre)
        weights = (
            _polynomials(at, self.centre, self.half, self.degree).T @ _chebyshev(self.degree)[1]
        )
        return weights if finite.all() else np.c_[weights * finite[:, None], ~finite]


@lru_cache(maxsize=16)
def _series(
    family: Family,
    floors: tuple[float, ...],
    spreads: tuple[float, ...],
    interval: tuple[float, float, int],
    shared: tuple[float, ...],
    moving: Numbers,
) -> Array:
    """The integral and its derivatives as series in the location, by threshold and spread."""
    centre, half, degree = interval
    nodes, to_series = _chebyshev(degree)
    grid = [x.ravel() for x in np.meshgrid(floors, spreads, centre + half * nodes, indexing="ij")]
    exact = _integrals(family, [grid[0], grid[2], grid[1]], shared, moving)
    return (exact.reshape(len(exact), -1, degree + 1) @ to_series.T).swapaxes(0, 1)


def _interpolated(
    family: Family,
    t: Array,
    location: Array,
    spread: Array,
    shared: tuple[float, ...],
    moving: Numbers,
    shape: tuple[int, ...],
) -> Array | None:
    """The integral on a small grid, and Chebyshev series between. None if that saves nothing."""
    sigma, curve_spread = np.exp([spread.min(), shared[-1]])
    if location.shape != shape or location.size < 30:
        return None
    if not (np.ptp(location) < 1e3 * sigma and np.abs(spread).max() < 20 and curve_spread > 1e-9):
        return None
    floors, spreads = _Axis(np.asarray(t), min(sigma, curve_spread)), _Axis(spread, 0.7)
    centre, half = _interval(location, sigma / 2)
    degree = int(11.5 + 8 * half / sigma)
    if 2 * len(floors.nodes) * len(spreads.nodes) * degree >= location.size:
        return None
    grid = tuple(floors.nodes), tuple(spreads.nodes), (centre, half, degree)
    series = _series(family, *grid, shared, moving)
    basis = _polynomials(location, centre, half, degree)
    if len(series) == 1:
        return (series[0] @ basis.reshape(degree + 1, -1)).reshape(-1, *shape)
    if len(spreads.nodes) == 1 and floors.own:
        found = np.empty((series.shape[1], *shape))
        for floor, own in zip(floors.nodes, series, strict=True):
            rows = np.flatnonzero(t == floor)
            found[..., rows] = np.tensordot(own, basis[..., rows], 1)
        return found
    weights = (floors.weights()[:, :, None] * spreads.weights()[:, None, :]).reshape(shape[-1], -1)
    return np.einsum("ncd,d...n->c...n", np.tensordot(weights, series, 1), basis)


def _integrals(
    family: Family, rows: list[Array], shared: tuple[float, ...], moving: Numbers
) -> Array:
    """The integral for each threshold, location and spread, and its derivatives below it."""
    found = []
    for start in range(0, len(rows[0]), 128):
        columns = [x[start : start + 128, None] for x in rows]
        t, eta = columns[0], [*columns[1:], *shared]
        v, log_weights = _panels(family, t, eta)
        at: Any = [Jet(x, {i: 1.0}, {}) if i in moving else x for i, x in enumerate(eta)]
        jet = log_sum(family.logpdf(v, *at[:-2]) + log_curve(v, *at[-2:]) + log_weights)
        slopes = [jet.first[i] for i in moving] + [jet.second[p] for p in _pairs(moving)]
        found.append([value_of(jet), *slopes])
    return np.hstack(found)


def _panels(family: Family, t: Array, eta: list[Any]) -> tuple[Array, Array]:
    """Gauss-Legendre panels that follow both the density and the curve, however sharp."""
    location, spread, *shape, midpoint, log_spread = eta
    sigma, steep = np.exp(spread), np.exp(spread - log_spread)
    low, middle = (t - location) / sigma, (midpoint - location) / sigma
    if family.name == "lognormal":
        peak = np.maximum(low, np.clip(middle, 0, steep))
        slope = np.maximum(peak - steep * (middle > peak), 0)
        own = [peak - [8.5, 4.5, 2, 0], peak - slope + np.sqrt(slope**2 + [4, 20, 68])]
    elif family.name == "loglogistic":
        own = [
            _STEP + 0 * middle,
            np.maximum(low, np.maximum(middle, 0)) + np.array([3, 10, 20, 36]),
            np.maximum(low, np.minimum(middle, 0) - 30) + np.array([0, 3, 10]),
        ]
    else:
        # The generalised gamma: where its log density has fallen from the mode, or the threshold.
        q, start = np.copysign(max(abs(shape[0]), 1e-4), shape[0]), np.maximum(low, 0)
        slope, falls = np.expm1(q * start) / q + 1e-300, np.array([0.3, 2, 5, 10, 18, 30, 50])
        tail = np.minimum(falls / slope, _fallen(falls * np.exp(np.minimum(-q * start, 50)), q))
        own = [0 * middle - _fallen(np.array([30, 16, 7, 2, 0.3]), -q), start, start + tail]
    ends = np.hstack(own)
    bottom, top = np.maximum(low, ends.min(1, keepdims=True)), ends.max(1, keepdims=True)
    edges = np.sort(np.clip(np.hstack([ends, middle + _STEP / steep]), bottom, top), axis=1)
    half = np.diff(edges)[:, :, None] / 2
    v = location + sigma * (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(t), -1)
    with np.errstate(divide="ignore"):
        return v, spread + np.log(half * _WEIGHTS).reshape(len(t), -1)


def _fallen(fall: Array, q: float) -> Array:
    """Roughly the positive ``z`` at which ``(exp(q * z) - 1 - q * z) / q**2`` equals ``fall``."""
    a = q * q * fall
    return (np.log1p(a + np.sqrt(2 * a)) if q > 0 else np.expm1(-np.sqrt(2 * a)) - a) / q
