"""Maximum likelihood for losses that are recorded only from a threshold, on arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.estimation.autodiff import inverse_mills
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.scaling.truncated.specification import Recorded, Specification

# A likelihood-ratio statistic below this cannot exclude a value at the 5% level.
CHI2_95 = 3.841458820694124
_FEW = 20
_MANY = 10_000  # rows, from which a coarse search saves time
_TABLE_ERROR = 1e-8  # of a log-likelihood from the generalised gamma's table


@dataclass(frozen=True, eq=False)
class Rows(Recorded):
    """The arrays of a truncated regression. ``coarse`` rows take the first part of a search."""

    coarse: Rows | None = None
    _likelihoods: dict[Specification, Likelihood] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, table: pd.DataFrame, matrices: dict[str, Array]) -> Rows:
        """The arrays of a checked loss table."""
        y, t = np.log(table["amount"].to_numpy()), logs(thresholds_of(table))
        blocks = Block.of(matrices["location"]), Block.of(matrices["spread"])
        return cls(y, t, weights_of(table), *blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.y, self.t, self.weights, self.location, self.spread, self.coarse)

    def take(self, rows: Array, weights: Array) -> Rows:
        """Some of the rows with new weights, in the same coordinates."""
        blocks = self.location.take(rows), self.spread.take(rows)
        return Rows(self.y[rows], self.t[rows], weights, *blocks)

    @property
    def full_rank(self) -> bool:
        """Whether these rows still have every level of the designs."""
        return all(np.linalg.cond(b.basis.T @ b.basis) < 1e9 for b in (self.location, self.spread))

    def likelihood(self, specification: Specification) -> Likelihood:
        """The likelihood under a specification, which is built once."""
        if specification not in self._likelihoods:
            # A copy, so that no reference cycle keeps a resample's arrays in memory.
            arrays = Recorded(self.y, self.t, self.weights, self.location, self.spread)
            self._likelihoods[specification] = arrays.likelihood_of(specification)
        return self._likelihoods[specification]

    def with_coarse(self, location: Array) -> Rows:
        """The same rows with a stand-in that has few distinct ones, if that saves time.

        Along a reporting curve's ridge the location's slopes keep their proportions. So the
        stand-in has one rounded covariate, a fitted ``location``, and rounded amounts.
        """
        step = np.std(self.y) / 100
        index = np.round((location - location.mean()) / step)
        if self.spread.basis.shape[1] > 1 or len(self.y) < _MANY * len(np.unique(self.t)) ** 0.5:
            return self
        if not 10 < np.ptp(index) < 1e4:
            return self
        low = self.y.min()
        y = low + (np.floor((self.y - low) / step * 5) + 0.5) * step / 5
        design = Block.of(np.c_[np.ones(len(y)), index])
        return replace(self, coarse=Rows(y, self.t, self.weights, design, self.spread))

    def head_start(
        self, specification: Specification, start: Array, held: int | None = None
    ) -> Array:
        """Where a search on the coarse rows ends, with the mean of one predictor ``held``."""
        if self.coarse is None or not specification.estimated:
            return start
        k, basis = self.location.basis.shape[1], self.coarse.location.basis
        down = basis.T @ self.location.basis / len(basis)
        fixed = None if held is None else _mean(self.coarse.likelihood(specification), held)
        x = self.coarse.maximise(specification, np.r_[down @ start[:k], start[k:]], fixed).x
        return np.r_[x[:2] @ down, x[2:]]

    def maximise(
        self, specification: Specification, start: Array, fixed: Array | None = None
    ) -> Maximum:
        """Maximise from a point, and stop once the search is plainly diverging."""
        likelihood, noise = self.likelihood(specification), _TABLE_ERROR * specification.shaped
        if fixed is not None:
            return likelihood.maximise_across(start, fixed, max_steps=40, noise=noise)
        sd, low, high = np.std(self.y), self.y.min(), self.y.max()

        def diverging(x: Array) -> bool:
            # Toward the Pareto limit the location falls without end.
            if np.abs(x - start).max() > max(300 * sd, 50):
                return True
            if not specification.estimated:
                return False
            # A curve that is a step, or that is flat or exponential throughout, adds nothing.
            midpoint, spread = x[-2], np.exp(x[-1])
            inside = low - 8 * spread < midpoint < high + 8 * spread
            return not (inside and 2e-3 * sd < spread < 30 * sd)

        steps = 80 if specification.estimated else 200
        return likelihood.maximise(start, give_up=diverging, max_steps=steps, noise=noise)


def maximise_plain(rows: Rows, specification: Specification) -> Maximum:
    """Maximise with no curve to estimate, starting from least squares."""
    normal = specification.family != "loglogistic" and not specification.curve
    return rows.maximise(
        specification, _least_squares(rows, rows.likelihood(specification), normal)
    )


def maximise_reporting(rows: Rows, specification: Specification, plain: Maximum) -> list[Maximum]:
    """The distinct optima with a reporting curve that several starts reach, the best first."""
    sd = np.std(rows.y)
    starts = [(0.02, 0.15), (0.4, 0.5), (0.9, 0.8), (0.995, 1.0)]
    base = plain.x if plain.converged else _least_squares(rows, plain.likelihood)
    points = [
        rows.head_start(specification, np.r_[base, np.quantile(rows.y, level), np.log(width * sd)])
        for level, width in starts
    ]
    found = [
        rows.maximise(specification, x)
        for i, x in enumerate(points)
        if all(np.abs(x - other).max() > 1e-4 for other in points[:i])
    ]
    # Among equals, a true maximum is better than a point on the way to one.
    found.sort(key=lambda maximum: -maximum.llf - 1e-3 * maximum.converged)
    return [m for i, m in enumerate(found) if all(abs(m.llf - o.llf) > 1e-5 for o in found[:i])]


def _least_squares(rows: Rows, likelihood: Likelihood, normal: bool = False) -> Array:
    """The least-squares fit, as a point of a search with no curve. Any shape is the normal's.

    For ``normal`` noise, it is corrected for a common threshold by the method of moments.
    """
    basis = rows.location.basis
    fitted = basis @ (rows.y @ basis) / len(basis)
    sd, floor = max(np.std(rows.y - fitted), 1e-8), rows.t[0]
    if normal and np.isfinite(floor) and (rows.t == floor).all():
        cuts = np.linspace(-3, 2.5, 56)  # standardised thresholds
        hazards = inverse_mills(-cuts)
        excesses = hazards - cuts
        ratios, mean = np.sqrt(1 - hazards * excesses) / excesses, fitted.mean()
        if ratios[0] * (mean - floor) < sd < ratios[-1] * (mean - floor):
            cut, excess = (np.interp(sd / (mean - floor), ratios, x) for x in (cuts, excesses))
            sigma = (mean - floor) / excess
            fitted, sd = floor - sigma * cut + (fitted - mean) * (sigma / sd) ** 2, sigma
    return likelihood.nearest([fitted, np.log(sd), 0.0][: len(likelihood.blocks)])


def pareto_statistic(rows: Rows, specification: Specification, maximum: Maximum) -> float:
    """The likelihood-ratio statistic against the family's Pareto limit.

    As the location falls without end, a log loss's excess over its threshold becomes
    exponential. If that limit fits about as well, the location's coefficients are unbounded.
    """
    floor = np.partition(rows.t, _FEW)[_FEW] if len(rows.t) > 10 * _FEW else rows.t.min()
    if floor > rows.t.min() + 1:
        # A handful of rows with a far lower threshold must not decide for all the rest.
        kept = np.flatnonzero(rows.t >= floor)
        rows = rows.take(kept, rows.weights[kept] / rows.weights[kept].mean())
        maximum = rows.maximise(specification, maximum.x)
    if not np.isfinite(rows.t).all():
        return np.inf
    if not (rows.y > rows.t).any():
        return 0.0
    # The lognormal reaches the limit as its spread grows, and the log-logistic as its location
    # falls. A generalised gamma with a Pareto tail can do either.
    ways = [specification.family != "loglogistic"]
    ways += [False] if specification.shaped and maximum.coefficients[2] < 0 else []
    if specification.estimated or specification.curve:
        limits = [_near_limit(rows, specification, maximum, widening) for widening in ways]
    else:
        limits = [_plain_limit(rows, widening) for widening in ways]
        limits += [_near_limit(rows, specification, maximum, True)] if specification.shaped else []
    # Unequal weights carry less information than their sum says.
    return float(2 * (maximum.llf - max(limits)) / np.mean(rows.weights**2))


def _plain_limit(rows: Rows, widening: bool) -> float:
    excess = rows.y - rows.t
    blocks, start = [rows.spread], [np.log(excess.mean())]
    if widening:
        # The lognormal's limiting rate is linear in the location's terms, over the squared spread.
        centred = rows.spread.basis - rows.spread.basis.mean(axis=0)
        left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        varying = left[:, sizes > 1e-6 * np.sqrt(len(excess))]
        blocks = [rows.location, *([Block.of(varying)] if varying.size else [])]
        start = [1 / excess.mean(), 0.0][: len(blocks)]

    def exponential(at: slice, first: Any, spread: Any = 0.0) -> Any:
        rate = first * np.exp(-2 * spread) if widening else np.exp(-first)
        return np.log(rate) - rate * excess[at]

    limit = Likelihood(exponential, blocks, rows.weights)
    return limit.maximise(limit.nearest(start)).llf


def _near_limit(
    rows: Rows, specification: Specification, maximum: Maximum, widening: bool
) -> float:
    """Where the limit has no closed form, the likelihood is maximised close to it."""
    if widening:
        return widened(rows, specification, maximum, np.log(6)).llf  # 3% of the curvature is left
    likelihood, (location, spread, *rest) = maximum.likelihood, maximum.predictors
    lowered = location - 12 * np.exp(spread) - max(location.max() - rows.t.min(), 0)
    start = likelihood.nearest([lowered, spread, *rest])
    return rows.maximise(specification, start, _mean(likelihood, 0)).llf


def widened(rows: Rows, specification: Specification, maximum: Maximum, change: float) -> Maximum:
    """The maximum when the mean log spread is held at a distance from where it is."""
    likelihood, (location, spread, *rest) = maximum.likelihood, maximum.predictors
    # The start keeps the lognormal's slope at the centre of the data.
    centre = np.average(rows.y, weights=rows.weights)
    moved = centre - np.exp(2 * change) * np.maximum(centre - location, 0.2 * np.exp(spread))
    if specification.shaped:
        rest[0] = rest[0] * np.exp(-2 * change)
    start = likelihood.nearest([moved, spread + change, *rest])
    start = rows.head_start(specification, start, held=1)
    return rows.maximise(specification, start, _mean(likelihood, 1))


def _mean(likelihood: Likelihood, block: int) -> Array:
    """The mean of one predictor, as a combination of the search's coordinates."""
    return likelihood.nearest([float(i == block) for i in range(len(likelihood.blocks))])
