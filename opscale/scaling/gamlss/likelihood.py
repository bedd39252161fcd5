"""The weighted likelihood of excesses over a threshold, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import refuse_rows
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.errors import DataWarning, InputError, warn
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.scaling.gamlss.families import TIE, Excess


@dataclass(frozen=True, eq=False)
class Response:
    """The log of a family's variable on each row, and the rows' weights.

    ``offset`` turns the variable's log-likelihood into that of the amounts. ``floors`` are the
    values of ``v`` from which the rows were kept, if above their thresholds.
    """

    family: Excess
    v: Array
    weights: Array
    offset: float
    ties: int
    floors: Array | None

    @classmethod
    def of(cls, table: pd.DataFrame, family: Excess, floors: Array | None = None) -> Response:
        """Read a checked loss table, whose amounts may have been cut at higher ``floors``."""
        thresholds, weights = thresholds_of(table), weights_of(table)
        if family.name != "gpd":
            refuse_rows(
                table,
                thresholds == 0,
                f"The {family.name} family describes {family.variable}, but there is no threshold",
                "Give the amount from which losses were collected, in a 'threshold' column "
                "(read_losses(..., threshold=), --threshold).",
            )
        t = logs(thresholds)
        y, ties = untied(np.log(table["amount"].to_numpy()), t, weights)
        v = family.inner(y, t)
        if floors is not None:
            floors = np.where(floors > thresholds, family.inner(logs(floors), t), -np.inf)
        offset = -float(weights @ (family.log_slope(v, t) + y))
        return cls(family, v, weights, offset, ties, floors)

    def rows(self, at: slice, *eta: Any) -> Any:
        """The log density of ``v`` on a slice of the rows."""
        base, eta = self.family.base, self.family.linked(*eta)
        if self.floors is None:
            return base.logpdf(self.v[at], *eta)
        return base.truncated(self.v[at], self.floors[at], *eta)

    def maximise(self, blocks: Sequence[Block], near: Sequence[Any] | None = None) -> Maximum:
        """Maximise from the given predictors, or else from the family's own start."""
        likelihood = Likelihood(self.rows, blocks, self.weights)
        if near is None and self.family.name == "gamma":
            near = self._gamma_start(*blocks)
        if near is None:
            mean = float(self.weights @ self.v) / len(self.v)
            sd = float(np.sqrt(self.weights @ (self.v - mean) ** 2 / len(self.v)))
            starts: Sequence[Any] = self.family.starting_points(mean, sd)
        else:
            starts = [near]
        maxima = [_maximise(likelihood, likelihood.nearest(start)) for start in starts]
        return max(maxima, key=lambda maximum: maximum.llf)

    def _gamma_start(self, scale: Block, shape: Block) -> list[Array] | None:
        """In a large sample, least squares of ``v`` and of its squared residuals."""
        n = len(self.v)
        if n < 200 * (scale.basis.shape[1] + shape.basis.shape[1]) or np.ptp(self.weights):
            return None
        mean = scale.basis @ (self.v @ scale.basis / n)
        squares = np.square(self.v - mean)
        variance = float(squares.mean())
        if not variance > 0:
            return None
        # The variance of the log of a gamma variable falls about as fast as its shape rises.
        change = np.clip(shape.basis @ ((squares / variance - 1) @ shape.basis / n), -2, 2)
        log_shape = self.family.starting_points(0.0, np.sqrt(variance))[0][1] - 0.8 * change
        return [mean - special.digamma(np.exp(log_shape)), log_shape]


def _maximise(likelihood: Likelihood, start: Array) -> Maximum:
    # A parameter that has moved this far in logs is on its way to a limit of the family.
    return likelihood.maximise(start, give_up=lambda x: np.abs(x - start).max() > 40)


def untied(y: Array, t: Array, weights: Array) -> tuple[Array, int]:
    """Log amounts with those at their threshold moved just above it, and the number moved.

    They are taken as rounded down from the band that holds as much weight of the next smallest
    losses, and go to its middle. Unlike a fixed offset or the smallest gap, this follows the
    data's own precision, and one loss a cent above the threshold cannot drive it.
    """
    excess = y - t
    tied = excess <= TIE
    if (~tied).sum() < 2 or np.ptp(y[~tied]) == 0:
        raise InputError(
            "Fewer than two distinct amounts lie above their threshold. Check that the "
            "'threshold' column is the collection threshold and not the amount."
        )
    if not tied.any():
        return y, 0
    rest = np.flatnonzero(~tied & np.isfinite(t))
    if not len(rest):
        raise InputError("Every loss that has a threshold is equal to it. Check the thresholds.")
    rest = rest[np.argsort(excess[rest])]
    edge = np.searchsorted(np.cumsum(weights[rest]), weights[tied].sum() * (1 - 1e-9))
    step = excess[rest[min(int(edge), len(rest) - 1)]] / 2
    count = int(tied.sum())
    warn(
        DataWarning(
            f"{count:,} of {len(y):,} losses equal their threshold, where the density is not "
            f"finite. They are fitted as {100 * np.expm1(step):.2g}% above it. If they are many, "
            "the shape depends on that rule: compare a fit from a slightly higher threshold."
        )
    )
    return np.where(tied, t + step, y), count
