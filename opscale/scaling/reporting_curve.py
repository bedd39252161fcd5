"""The logistic reporting curve, and the probability that a loss is recorded under it."""

from __future__ import annotations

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


def log_reported(family: Family, t: Array, *eta: Any) -> Any:
    """The log of the integral of density times reporting probability, from each log threshold.

    ``eta`` is the family's parameters, then the curve's midpoint and log spread. Only the
    location and the spread may differ by row, and the location may have a leading axis too.
    """
    values = [np.asarray(value_of(x), dtype=float) for x in eta]
    moving = [i for i, x in enumerate(eta) if isinstance(x, Jet)]
    shape = np.broadcast_shapes(np.shape(t), values[0].shape, values[1].shape)
    shared = [np.ravel(x)[:1] for x in values[2:]]
    parts = _interpolated(family, t, values[0], values[1], shared, moving, shape)
    if parts is None:
        rows = [np.broadcast_to(x, shape).ravel() for x in (t, *values[:2])]
        parts = _integrals(family, rows, shared, moving).reshape(-1, *shape)
    first = dict(zip(moving, parts[1:], strict=False))
    second = dict(zip(_pairs(moving), parts[1 + len(moving) :], strict=True))
    return compose(eta, parts[0], [first.get(i, 0.0) for i in range(len(eta))], second)


def _pairs(moving: list[int]) -> list[tuple[int, int]]:
    return [(i, j) for i in moving for j in moving if i <= j]


def _chebyshev(x: Array, degree: int) -> tuple[Array, Array, Array]:
    """Nodes over the range of ``x``, the map from values there to a series, and its basis."""
    centre, half = (x.max() + x.min()) / 2, max(np.ptp(x) / 2, 1e-9)
    nodes = chebyshev.chebpts1(degree + 1)
    to_series = chebyshev.chebvander(nodes, degree).T * 2 / (degree + 1)
    to_series[0] /= 2
    return centre + half * nodes, to_series, chebyshev.chebvander((x - centre) / half, degree)


def _axis(x: Array, resolution: float) -> tuple[Array, Array]:
    """A few values of ``x``, and each row's interpolation weights on them."""
    if (x == x.flat[0]).all():
        return x.ravel()[:1], np.ones((1, 1))
    distinct, finite = np.unique(x), np.isfinite(x)
    degree = int(min(8 + 5 * np.ptp(x[finite]) / resolution, 400))
    if len(distinct) <= degree:
        return distinct, 1.0 * (x[:, None] == distinct)
    nodes, to_series, basis = _chebyshev(np.where(finite, x, x.max()), degree)
    weights = basis @ to_series * finite[:, None]
    if finite.all():
        return nodes, weights
    return np.r_[nodes, -np.inf], np.c_[weights, ~finite]


def _interpolated(
    family: Family,
    t: Array,
    location: Array,
    spread: Array,
    shared: list[Array],
    moving: list[int],
    shape: tuple[int, ...],
) -> Array | None:
    """The integral on a small grid, and Chebyshev series between. None if that saves nothing."""
    sigma = float(np.exp(spread.min()))
    width = np.ptp(location) / sigma
    if location.shape != shape or not 0 <= width < 1e3 or location.size < 30:
        return None
    floors, on_floors = _axis(np.asarray(t), min(sigma, float(np.exp(shared[-1][0]))))
    spreads, on_spreads = _axis(spread, 0.7)
    degree = int(12 + 4 * width)
    if 2 * len(floors) * len(spreads) * degree >= location.size:
        return None
    nodes, to_series, basis = _chebyshev(location, degree)
    grid = [x.ravel() for x in np.meshgrid(floors, spreads, nodes, indexing="ij")]
    exact = _integrals(family, [grid[0], grid[2], grid[1]], shared, moving)
    series = exact.reshape(len(exact), -1, degree + 1) @ to_series.T
    if series.shape[1] == 1:
        return np.tensordot(series[:, 0], basis, (1, -1))
    weights = (on_floors[:, :, None] * on_spreads[:, None, :]).reshape(shape[-1], -1)
    return np.einsum("cnd,...nd->c...n", weights @ series, basis)


def _integrals(family: Family, rows: list[Array], shared: list[Array], moving: list[int]) -> Array:
    """The integral for each threshold, location and spread, and its derivatives below it."""
    found = []
    for start in range(0, len(rows[0]), 512):
        columns = [x[start : start + 512, None] for x in rows]
        t, eta = columns[0], [*columns[1:], *shared]
        v, log_weights = _panels(family, t, eta)
        at: Any = [Jet(x, {i: 1.0}, {}) if i in moving else x for i, x in enumerate(eta)]
        jet = log_sum(family.logpdf(v, *at[:-2]) + log_curve(v, *at[-2:]) + log_weights)
        slopes = [jet.first[i] for i in moving] + [jet.second[p] for p in _pairs(moving)]
        found.append([value_of(jet), *slopes])
    return np.hstack(found)


def _panels(family: Family, t: Array, eta: list[Array]) -> tuple[Array, Array]:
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
        # The family's own quantiles, and those of its tail beyond the threshold.
        beyond = family.logsf(np.maximum(low, -1e3), 0.0, 0.0, *shape)
        body = -np.array([1e-13, 1e-7, 1e-3, 0.1])
        own = [
            family.quantile(body, 0.0, 0.0, *shape) + 0 * middle,
            family.quantile(beyond - [0.7, 2, 5, 10, 18, 30, 50], 0.0, 0.0, *shape),
        ]
    ends = np.hstack(own)
    bottom, top = np.maximum(low, ends.min(1, keepdims=True)), ends.max(1, keepdims=True)
    edges = np.sort(np.clip(np.hstack([ends, middle + _STEP / steep]), bottom, top), axis=1)
    half = np.diff(edges)[:, :, None] / 2
    v = location + sigma * (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(t), -1)
    with np.errstate(divide="ignore"):
        return v, spread + np.log(half * _WEIGHTS).reshape(len(t), -1)
