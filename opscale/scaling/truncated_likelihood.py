"""The likelihood of losses that are recorded only from a threshold, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.scaling.truncated_reporting import log_curve, log_seen
from opscale.severity.families import FAMILIES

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
