"""Two samples above one floor, in one mix, on one grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opscale._typing import Array
from opscale.data.losses import effective_size
from opscale.errors import InputError
from opscale.estimation.summary import money
from opscale.validation.samples import SLACK, Losses, joint_size

_GRID = 1024  # points at which resamples are compared; up to this many amounts, all of them


@dataclass(frozen=True, eq=False)
class Side:
    """The compared rows of one sample.

    Attributes
    ----------
    losses : Losses
    cells : ndarray
        Each row's cell, numbered among the compared ones.
    bins : ndarray
        The first grid point at or above each row.
    shares : ndarray
        Each row's weight after the mix is matched. They sum to 1.
    pooled : ndarray
        Each row's weight in its cell when both samples are pooled.
    """

    losses: Losses
    cells: Array
    bins: Array
    shares: Array
    pooled: Array

    @property
    def size(self) -> float:
        """Kish's effective sample size."""
        return effective_size(self.shares)

    @property
    def weighted(self) -> bool:
        """Whether the rows came with unequal weights."""
        return bool(np.ptp(self.losses.weights) > SLACK * self.losses.weights.max())

    def quantiles(self, levels: Array) -> Array:
        """The smallest amounts at which the weighted distribution function reaches each level."""
        order = np.argsort(self.losses.amounts)
        at = np.searchsorted(np.cumsum(self.shares[order]), np.asarray(levels) - 1e-9)
        return self.losses.amounts[order[np.minimum(at, len(order) - 1)]]


@dataclass(frozen=True, eq=False)
class Pair:
    """What a test compares.

    Attributes
    ----------
    mix : ndarray
        The internal share of each cell.
    unmatched : int
        Internal losses above the floor whose cell has no scaled loss there.
    gap, pooled : ndarray
        At each distinct amount, the scaled distribution function less the internal one, and
        the distribution function of both samples together.
    grid, logs : ndarray
        The positions among those amounts at which resamples are compared, and their logs.
    cdfs : ndarray
        Each cell's pooled distribution function on the grid, which holds under the null.
    """

    floor: float
    scaled: Side
    internal: Side
    mix: Array
    unmatched: int
    gap: Array
    pooled: Array
    grid: Array
    logs: Array
    cdfs: Array

    @property
    def size(self) -> float:
        """The joint effective size."""
        return float(joint_size(self.scaled.size, self.internal.size))

    @property
    def levels(self) -> Array:
        """The pooled distribution function on the grid."""
        return self.pooled[self.grid]


class NoOverlapError(InputError):
    """The samples have no floor and cell in common."""


def pair_up(scaled: Losses, internal: Losses, floor: float) -> Pair:
    """Keep the rows above a floor in cells that both sides have, and match the internal mix."""
    samples = [scaled.above(floor), internal.above(floor)]
    if not all(samples):
        raise NoOverlapError(
            f"There is nothing to compare above a floor of {money(floor)}. "
            f"The scaled {_ranges(scaled)}, and the internal {_ranges(internal)}. A loss counts "
            "if the floor lies between its threshold and its amount. Check that both tables use "
            "one currency and unit, and any floor that you gave."
        )
    common, available = np.intersect1d(samples[0].cells, samples[1].cells), len(samples[1])
    if not len(common):
        raise NoOverlapError(
            f"Above the floor of {money(floor)}, the scaled and internal losses have no category "
            "in common. Spell the categories alike, or pass match=False."
        )
    samples = [sample.take(np.isin(sample.cells, common)) for sample in samples]
    cells = [np.searchsorted(common, sample.cells) for sample in samples]
    own = [sample.weights / sample.weights.sum() for sample in samples]
    mix = np.bincount(cells[1], own[1])
    shares = [own[0] * (mix / np.bincount(cells[0], own[0]))[cells[0]], own[1]]

    every_cell = np.concatenate(cells)
    pooled = np.concatenate([weights * effective_size(weights) for weights in own])
    pooled /= np.bincount(every_cell, pooled)[every_cell]
    ranks, logs = _ranks(np.log(np.concatenate([sample.amounts for sample in samples])))
    points = min(len(logs), _GRID, max(64, 10_000_000 // len(common)))
    grid = np.ceil(np.arange(1, points + 1) * len(logs) / points).astype(int) - 1
    bins = np.searchsorted(grid, ranks)
    masses = np.bincount(every_cell * points + bins, pooled, len(common) * points)

    split = [len(samples[0])]
    sides = map(Side, samples, cells, np.split(bins, split), shares, np.split(pooled, split))
    return Pair(
        floor,
        next(sides),
        next(sides),
        mix=mix,
        unmatched=available - len(samples[1]),
        gap=np.bincount(ranks, np.r_[shares[0], -shares[1]]).cumsum(),
        pooled=np.bincount(ranks, pooled * mix[every_cell]).cumsum(),
        grid=grid,
        logs=logs[grid],
        cdfs=masses.reshape(len(common), points).cumsum(axis=1),
    )


def _ranks(values: Array) -> tuple[Array, Array]:
    """Each value's position among the distinct ones, and those."""
    order = np.argsort(values)
    new = np.r_[True, np.diff(values[order]) > SLACK]
    ranks = np.empty(len(values), dtype=int)
    ranks[order] = new.cumsum() - 1
    return ranks, values[order][new]


def _ranges(losses: Losses) -> str:
    if not losses:
        return "losses are none"
    return (
        f"losses run from {money(losses.amounts.min())} to {money(losses.amounts.max())} with "
        f"thresholds from {money(losses.thresholds.min())}"
    )
