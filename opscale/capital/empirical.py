"""Empirical bodies and GPD tails for a cell, put together from the severity package's parts."""

from __future__ import annotations

import numpy as np

from opscale.capital.cells import Losses
from opscale.errors import InputError
from opscale.estimation.summary import money
from opscale.severity import (
    Distribution,
    Empirical,
    Mixture,
    SmoothedEmpirical,
    peaks_over_threshold,
)

_TAIL_SHARE = 0.06  # Jöhnemark's choice
LEAST_IN_TAIL = 25


def smoothed(losses: Losses) -> Distribution:
    """The smoothed empirical law, which is the product-limit estimate if thresholds differ."""
    kind = SmoothedEmpirical if np.ptp(losses.amount) else Empirical
    return kind(losses.amount, losses.weight, threshold=losses.threshold)


def common_floor(losses: Losses) -> float:
    """The lowest threshold at which half as many losses are in view as at the best one.

    A loss is in view between its threshold and its amount. Lower down, a product-limit estimate
    would rest on a few rows.
    """
    floors = np.sort(losses.threshold)
    in_view = np.searchsorted(floors, floors, side="right")
    in_view -= np.searchsorted(np.sort(losses.amount), floors)
    return float(floors[np.argmax(2 * in_view >= in_view.max())])


def weighted_mixture(
    own: Losses, other: Losses, threshold: float, weight: float | None, everywhere: Losses
) -> tuple[Distribution, str]:
    """The weighted sum of a cell's internal and scaled laws, and how it was made.

    Scaled losses are seen only from a floor. The losses that were in view from ``threshold``
    describe what lies below that floor, and say what share lies above it. If none of the cell's
    does, that share is taken from ``everywhere``.
    """
    if not len(other):
        return smoothed(own), f"{len(own):,} internal losses, and no others"
    floor = common_floor(other)
    seen = in_view(own + other, threshold)
    above = share_above(seen, floor) or share_above(in_view(everywhere, threshold), floor)
    if not above:
        return smoothed(seen), f"{len(seen):,} losses, none as large as the external threshold"
    low, own, other = seen.take(seen.amount < floor), own.above(floor), other.above(floor)
    if weight is None or not len(own):
        weight = len(own) / (len(own) + len(other))
    parts = [(low, 1 - above), (own, above * weight), (other, above * (1 - weight))]
    parts = [(losses, share) for losses, share in parts if len(losses) and share]
    law = Mixture([smoothed(losses) for losses, _ in parts], [share for _, share in parts])
    where = f" from {money(floor)} up" if floor > threshold else ""
    return law, f"{len(own):,} internal (weight {weight:.2f}) and {len(other):,} external{where}"


def in_view(losses: Losses, threshold: float) -> Losses:
    """The losses that would have been recorded at any size from the threshold up."""
    return losses.take(losses.threshold <= threshold)


def share_above(losses: Losses, floor: float) -> float:
    """The weighted share of the losses that reach a floor."""
    return float(np.average(losses.amount >= floor, weights=losses.weight)) if len(losses) else 0.0


def pareto_tail(losses: Losses, cutoff: float | None) -> tuple[Distribution, float, int]:
    """A GPD for the largest losses, with its cutoff and the number of losses beyond it."""
    if cutoff is None:
        ordered = np.sort(losses.amount)
        beyond = min(max(round(_TAIL_SHARE * len(losses)), LEAST_IN_TAIL), len(losses) // 2)
        cutoff = float(ordered[-beyond - 1 :][:2].mean())
    beyond = int((losses.amount > cutoff).sum())
    if beyond < LEAST_IN_TAIL // 2:
        raise InputError(
            f"Only {beyond} losses lie above {money(cutoff)}, which is too few for a GPD tail. "
            'Lower tail_threshold, add scaled losses, or use severity="pooled".'
        )
    return peaks_over_threshold(losses.table(), cutoff).distribution, cutoff, beyond
