"""The likelihood of losses that are recorded only from a threshold, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev, legendre
from scipy import special

from opscale._typing import Array
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.estimation.autodiff import Jet, compose, log_sum, value_of, variables
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.severity.families import FAMILIES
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


# A likelihood-ratio statistic below this cannot exclude a value at the 5% level.
CHI2_95 = 3.841458820694124
_FEW = 20


@dataclass(frozen=True)
class Form:
    """A family, and a reporting curve that is estimated, fixed or absent.

    ``curve`` is a fixed curve's midpoint and log spread.
    """

    family: str
    estimated: bool = False
    curve: tuple[float, float] | None = None

    def __str__(self) -> str:
        curve = ", with a fixed reporting curve" if self.curve else ""
        return self.family + (", with reporting bias" if self.estimated else curve)


@dataclass(frozen=True)
class Rows:
    """Log amounts, log thresholds, weights, and the designs of the location and the spread."""

    y: Array
    t: Array
    weights: Array
    location: Block
    spread: Block

    @classmethod
    def of(cls, table: pd.DataFrame, matrices: dict[str, Array]) -> Rows:
        """The arrays of a checked loss table."""
        y, t = np.log(table["amount"].to_numpy()), logs(thresholds_of(table))
        blocks = Block.of(matrices["location"]), Block.of(matrices["spread"])
        return cls(y, t, weights_of(table), *blocks)

    def take(self, rows: Array, weights: Array) -> Rows:
        """Some of the rows with new weights, in the same coordinates."""
        blocks = self.location.take(rows), self.spread.take(rows)
        return Rows(self.y[rows], self.t[rows], weights, *blocks)

    @property
    def full_rank(self) -> bool:
        """Whether these rows still have every level of the designs."""
        return all(np.linalg.cond(b.basis.T @ b.basis) < 1e9 for b in (self.location, self.spread))

    def likelihood(self, form: Form) -> Likelihood:
        """The likelihood under a form."""
        family = FAMILIES[form.family]

        def terms(at: slice, *eta: Any) -> Any:
            y, t, eta = self.y[at], self.t[at], (*eta, *(form.curve or ()))
            if len(eta) == 2:
                return family.truncated(y, t, *eta)
            return family.logpdf(y, *eta[:2]) + log_curve(y, *eta[2:]) - log_seen(family, t, *eta)

        curve = [Block.constant(len(self.y))] * 2 if form.estimated else []
        return Likelihood(terms, [self.location, self.spread, *curve], self.weights)

    def climb(self, form: Form, start: Array, fixed: Array | None = None) -> Maximum:
        """Maximise from a point, and stop once the search is plainly running off."""
        sd, low, high = np.std(self.y), self.y.min(), self.y.max()
        likelihood = self.likelihood(form)
        if fixed is not None:
            return likelihood.maximise_across(start, fixed, max_steps=40)

        def hopeless(x: Array) -> bool:
            # Toward the Pareto limit the location falls without end.
            if np.abs(x - start).max() > max(300 * sd, 50):
                return True
            if not form.estimated:
                return False
            # A curve that is a step, or that is flat or exponential throughout, adds nothing.
            midpoint, spread = x[-2], np.exp(x[-1])
            inside = low - 8 * spread < midpoint < high + 8 * spread
            return not (inside and 2e-3 * sd < spread < 30 * sd)

        return likelihood.maximise(start, give_up=hopeless, max_steps=80 if form.estimated else 200)

    def reported_share(self, midpoint: float, log_spread: float) -> float:
        """The share of the losses above the threshold that a curve says were reported."""
        unseen = -log_curve(self.y, midpoint, log_spread)
        return float(np.exp(-special.logsumexp(unseen, b=self.weights / self.weights.sum())))


def maximise_plain(rows: Rows, form: Form) -> Maximum:
    """Maximise with no curve to estimate, starting from least squares."""
    return rows.climb(form, _least_squares(rows, rows.likelihood(form)))


def maximise_reporting(rows: Rows, form: Form, plain: Maximum) -> list[Maximum]:
    """The distinct optima with a reporting curve that several starts reach, the best first."""
    sd = np.std(rows.y)
    starts = [(0.02, 0.15), (0.4, 0.5), (0.9, 0.8), (0.995, 1.0)]
    base = plain.x if plain.converged else _least_squares(rows, plain.likelihood)
    found = [
        rows.climb(form, np.r_[base, np.quantile(rows.y, level), np.log(width * sd)])
        for level, width in starts
    ]
    # Among equals, a true maximum is better than a point on the way to one.
    found.sort(key=lambda maximum: -maximum.llf - 1e-3 * maximum.converged)
    return [m for i, m in enumerate(found) if all(abs(m.llf - o.llf) > 1e-5 for o in found[:i])]


def _least_squares(rows: Rows, likelihood: Likelihood) -> Array:
    """The least-squares fit, as a point of a search with no curve."""
    basis = rows.location.basis
    fitted = basis @ (rows.y @ basis) / len(basis)
    return likelihood.nearest([fitted, np.log(max(np.std(rows.y - fitted), 1e-8))])


def gain_over_pareto(rows: Rows, form: Form, maximum: Maximum) -> float:
    """Twice the log-likelihood gained over the family's Pareto limit.

    As the location falls without end, a log loss's excess over its threshold becomes
    exponential. If that limit fits about as well, the location's coefficients are unbounded.
    """
    floor = np.partition(rows.t, _FEW)[_FEW] if len(rows.t) > 10 * _FEW else rows.t.min()
    if floor > rows.t.min() + 1:
        # A handful of rows with a far lower threshold must not vouch for all the rest.
        kept = np.flatnonzero(rows.t >= floor)
        rows = rows.take(kept, rows.weights[kept] / rows.weights[kept].mean())
        maximum = rows.climb(form, maximum.x)
    if not np.isfinite(rows.t).all():
        return np.inf
    if not (rows.y > rows.t).any():
        return 0.0
    limit = (
        _plain_limit(rows, form) if form == Form(form.family) else _near_limit(rows, form, maximum)
    )
    # Unequal weights carry less information than their sum says.
    return 2 * (maximum.llf - limit) / np.mean(rows.weights**2)


def _plain_limit(rows: Rows, form: Form) -> float:
    excess, lognormal = rows.y - rows.t, form.family == "lognormal"
    blocks, start = [rows.spread], [np.log(excess.mean())]
    if lognormal:
        # Its limiting rate is linear in the location's terms, over the squared spread.
        centred = rows.spread.basis - rows.spread.basis.mean(axis=0)
        left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        varying = left[:, sizes > 1e-6 * np.sqrt(len(excess))]
        blocks = [rows.location, *([Block.of(varying)] if varying.size else [])]
        start = [1 / excess.mean(), 0.0][: len(blocks)]

    def exponential(at: slice, first: Any, spread: Any = 0.0) -> Any:
        rate = first * np.exp(-2 * spread) if lognormal else np.exp(-first)
        return np.log(rate) - rate * excess[at]

    limit = Likelihood(exponential, blocks, rows.weights)
    return limit.maximise(limit.nearest(start)).llf


def _near_limit(rows: Rows, form: Form, maximum: Maximum) -> float:
    """With a curve the limit has no closed form, so the likelihood is maximised close to it."""
    if form.family == "lognormal":
        return widened(rows, form, maximum, np.log(6)).llf  # this leaves 3% of the curvature
    likelihood, (location, spread, *curve) = maximum.likelihood, maximum.predictors
    lowered = location - 12 * np.exp(spread) - max(location.max() - rows.t.min(), 0)
    return rows.climb(form, likelihood.nearest([lowered, spread, *curve]), _mean(likelihood, 0)).llf


def widened(rows: Rows, form: Form, maximum: Maximum, change: float) -> Maximum:
    """The maximum when the mean log spread is held at a distance from where it is."""
    likelihood, (location, spread, *curve) = maximum.likelihood, maximum.predictors
    # The start keeps the lognormal's slope at the centre of the data.
    centre = np.average(rows.y, weights=rows.weights)
    moved = centre - np.exp(2 * change) * np.maximum(centre - location, 0.2 * np.exp(spread))
    start = likelihood.nearest([moved, spread + change, *curve])
    return rows.climb(form, start, _mean(likelihood, 1))


def _mean(likelihood: Likelihood, block: int) -> Array:
    """The mean of one predictor, as a combination of the search's coordinates."""
    return likelihood.nearest([float(i == block) for i in range(len(likelihood.blocks))])
