"""Simulated years, in blocks, so that memory does not grow with the number of losses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from opscale._typing import Array, Seed
from opscale.capital.aggregate.risk import Risk
from opscale.data.checks import check_count
from opscale.estimation.resampling import replicate

_BLOCK_YEARS = 2**17
_BLOCK_LOSSES = 2**18


def simulate(
    block: Callable[[int, np.random.Generator], Array], years: int, seed: Seed, workers: int | None
) -> Array:
    """The sorted totals of simulated years. ``block`` draws a given number of them."""
    blocks = -(-check_count("years", years, 100) // _BLOCK_YEARS)
    task = partial(block, -(-years // blocks))
    drawn = replicate(task, blocks, seed, workers=workers, progress="Simulating years")
    totals = np.concatenate(drawn)[:years]
    totals.sort()
    return totals


def independent_years(risks: Sequence[Risk], years: int, rng: np.random.Generator) -> Array:
    """The total loss of independent risks in each year."""
    return counts_and_totals(risks, years, rng)[1]


def counts_and_totals(
    risks: Sequence[Risk], years: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The number of losses and their total in each year, over independent risks."""
    counts, totals = np.zeros(years, dtype=np.int64), np.zeros(years)
    for risk in risks:
        drawn = risk.count.draw(rng, years)
        counts += drawn
        add_losses(totals, drawn, partial(risk.draw, rng))
    return counts, totals


def add_losses(totals: Array, counts: Array, draw: Callable[[int], Array]) -> None:
    """Add each year's number of losses to its total. ``draw`` gives that many amounts."""
    busy = np.flatnonzero(counts)
    starts, losses = np.cumsum(counts[busy]) - counts[busy], int(counts.sum())
    for done in range(0, losses, _BLOCK_LOSSES):
        amounts = draw(min(_BLOCK_LOSSES, losses - done))
        # A year's losses may begin in one block and end in another.
        first = np.searchsorted(starts, done, side="right") - 1
        last = np.searchsorted(starts, done + len(amounts))
        cuts = np.maximum(starts[first:last] - done, 0)
        totals[busy[first:last]] += np.add.reduceat(amounts, cuts)
