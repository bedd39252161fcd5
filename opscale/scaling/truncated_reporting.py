"""The chance that a loss clears its threshold and is reported, with exact derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import Jet, compose, log_sum, value_of, variables
from opscale.severity.family import Family

_NODES, _WEIGHTS = legendre.leggauss(8)
_STEP = np.array([-30.0, -10, -3, 0, 3, 10, 30])  # where a logistic curve bends and settles


def log_curve(y: Any, midpoint: Any, log_spread: Any) -> Any:
    """The log chance that a log amount is reported."""
    return special.log_expit((y - midpoint) * np.exp(-log_spread))


def log_seen(family: Family, t: Array, *eta: Any) -> Any:
    """The log of the integral of density times reporting chance, from each log threshold up.

    ``eta`` is the location, the log spread, and the curve's midpoint and log spread. The last
    two are the same on every row.
    """
    location, spread = (np.asarray(value_of(x)) for x in eta[:2])
    if location.size > 1 and np.ptp(spread) == 0:
        # The integral then depends on the row through its location and threshold alone.
        floors = t[:1] if (t == t[0]).all() else np.unique(t)
        width = np.ptp(location) / np.exp(spread.flat[0])
        if 0 < width < 1e3 and 2 * len(floors) * (degree := int(12 + 4 * width)) < len(t):
            return _interpolated(family, t, floors, degree, eta)
    at = [np.broadcast_to(value_of(x), t.shape) for x in eta]
    if not any(isinstance(x, Jet) for x in eta):
        parts = np.array_split(np.arange(len(t)), 1 + len(t) // 4096)
        return np.concatenate([_integral(family, t[p], [x[p] for x in at], False) for p in parts])
    return _chained(eta, _integral(family, t, at, True))


def _chained(eta: Any, inner: Jet) -> Any:
    return compose(eta, inner.value, [inner.first[i] for i in range(4)], inner.second)


def _interpolated(family: Family, t: Array, floors: Array, degree: int, eta: Any) -> Any:
    """The integral at a few locations, and a Chebyshev series between them."""
    location = value_of(eta[0])
    centre, half = (location.max() + location.min()) / 2, np.ptp(location) / 2
    nodes = chebyshev.chebpts1(degree + 1)
    to_series = chebyshev.chebvander(nodes, degree).T * 2 / (degree + 1)
    to_series[0] /= 2
    basis = chebyshev.chebvander((location - centre) / half, degree)
    shared = [np.full(len(nodes), np.ravel(value_of(x))[0]) for x in eta[1:]]
    derivatives = any(isinstance(x, Jet) for x in eta)
    table = np.empty((15 if derivatives else 1, len(t)))
    for floor in floors:
        at = [centre + half * nodes, *shared]
        exact = _integral(family, np.full(len(nodes), floor), at, derivatives)
        parts = (
            [exact.value, *exact.first.values(), *exact.second.values()] if derivatives else [exact]
        )
        rows = slice(None) if len(floors) == 1 else t == floor
        table[:, rows] = np.array(parts) @ to_series.T @ basis[rows].T
    if not derivatives:
        return table[0]
    first = dict(zip(exact.first, table[1:5], strict=True))
    return _chained(eta, Jet(table[0], first, dict(zip(exact.second, table[5:], strict=True))))


def _integral(family: Family, t: Array, at: list[Array], derivatives: bool) -> Any:
    """Gauss-Legendre panels that follow both the density and the curve, however sharp."""
    location, spread, midpoint, log_spread = columns = [x[:, None] for x in at]
    sigma, steep = np.exp(spread), np.exp(spread - log_spread)
    low, middle = (t[:, None] - location) / sigma, (midpoint - location) / sigma
    if family.name == "lognormal":
        peak = np.maximum(low, np.clip(middle, 0, steep))
        slope = np.maximum(peak - steep * (middle > peak), 0)
        own = [peak - [8.5, 4.5, 2, 0], peak - slope + np.sqrt(slope**2 + [4, 20, 68])]
    else:
        own = [
            _STEP + 0 * middle,
            np.maximum(low, np.maximum(middle, 0)) + np.array([3, 10, 20, 36]),
        ]
        own.append(np.maximum(low, np.minimum(middle, 0) - 30) + np.array([0, 3, 10]))
    ends = np.hstack(own)
    bottom, top = np.maximum(low, ends.min(1, keepdims=True)), ends.max(1, keepdims=True)
    edges = np.sort(np.clip(np.hstack([ends, middle + _STEP / steep]), bottom, top), axis=1)
    half = np.diff(edges)[:, :, None] / 2
    v = location + sigma * (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(t), -1)
    with np.errstate(divide="ignore"):
        log_weights = spread + np.log(half * _WEIGHTS).reshape(len(t), -1)
    eta: Any = variables(columns) if derivatives else columns
    return log_sum(family.logpdf(v, *eta[:2]) + log_curve(v, *eta[2:]) + log_weights)
