"""Severities for single cells, from the fitters of the severity and scaling packages."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from opscale.capital.cells import Cells, Losses
from opscale.errors import InputError, listing
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.line_sizes import LINE, line_columns, nested
from opscale.severity import (
    Distribution,
    Empirical,
    Mixture,
    SmoothedEmpirical,
    peaks_over_threshold,
)
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.families import FAMILIES
from opscale.severity.fitting import fit_sample
from opscale.severity.sample import Sample

_TAIL_SHARE = 0.06  # Jöhnemark's choice
LEAST_IN_TAIL = 25


def fitted(losses: Losses, family: str, threshold: float) -> tuple[Distribution, bool]:
    """A family's distribution from a threshold up, and whether its fit has an interior optimum."""
    fit = fit_sample(FAMILIES[family], Sample.read(losses.table()))
    distribution = Parametric(FAMILIES[family], list(fit.unconstrained.values), threshold)
    return distribution, fit.converged and not fit.at_boundary


def model_distributions(
    fit: Any, target: Any, cells: Cells, wanted: Iterable[int], threshold: float
) -> dict[int, Callable[[Any], Distribution]]:
    """The scaling model's distribution for each cell that it knows, as a function of a fit."""
    if not isinstance(fit, DistributionalFit) or target is None:
        raise InputError(
            'severity="model" needs target= and fit=, a scaling fit with a distribution, such as '
            'that of TruncatedRegression or GAMLSS. For any other, use severity="pooled".'
        )
    target = nested(target)
    whole = fit.distribution_of(target, threshold, None)
    sized = [LINE] if set(line_columns(target)) & set(fit.covariates) else []
    used = [name for name in cells.by if name in (*fit.covariates, *fit.loss_categories, *sized)]
    if fixed := [name for name in used if name in target and name in fit.covariates]:
        raise InputError(f"The target fixes {listing(fixed)}, which make the cells. Leave it out.")
    if not used:
        return dict.fromkeys(wanted, whole)
    shared: dict[Any, Any] = {}
    found = {}
    for cell in wanted:
        place = {name: cells.keys[cell][cells.by.index(name)] for name in used}
        key = tuple(place.values())
        if key not in shared and all(_knows(fit, *item) for item in place.items()):
            frame = isinstance(target, pd.DataFrame)
            there = target.assign(**place) if frame else {**target, **place}
            shared[key] = fit.distribution_of(there, threshold, None)
        if key in shared:
            found[cell] = shared[key]
    return found


def _knows(fit: DistributionalFit, column: str, level: str) -> bool:
    return column not in fit.categories or level in map(str, fit.categories[column])


def smoothed(losses: Losses) -> Distribution:
    """The smoothed empirical distribution: the product-limit estimate if thresholds differ."""
    kind = SmoothedEmpirical if np.ptp(losses.amount) else Empirical
    return kind(losses.amount, losses.weight, threshold=losses.threshold)


def common_floor(losses: Losses) -> float:
    """The lowest threshold at which half as many losses are at risk as at the best one.

    A loss is at risk between its threshold and its amount. Lower down, a product-limit estimate
    would rest on a few rows.
    """
    floors = np.sort(losses.threshold)
    at_risk = np.searchsorted(floors, floors, side="right")
    at_risk -= np.searchsorted(np.sort(losses.amount), floors)
    return float(floors[np.argmax(2 * at_risk >= at_risk.max())])


def weighted_mixture(
    own: Losses, other: Losses, threshold: float, weight: float | None, everywhere: Losses
) -> tuple[Distribution, str]:
    """The weighted sum of a cell's internal and scaled distributions, and how it was made.

    Scaled losses are seen only from a floor. The losses that were at risk from ``threshold``
    describe what lies below that floor, and say what share lies above it. If none of the cell's
    does, that share is taken from ``everywhere``.
    """
    if not len(other):
        return smoothed(own), f"{len(own):,} internal losses, and no others"
    floor = common_floor(other)
    seen = at_risk(own + other, threshold)
    above = share_above(seen, floor) or share_above(at_risk(everywhere, threshold), floor)
    if not above:
        return smoothed(seen), f"{len(seen):,} losses, none as large as the external threshold"
    low, own, other = seen.take(seen.amount < floor), own.above(floor), other.above(floor)
    if weight is None or not len(own):
        weight = len(own) / (len(own) + len(other))
    parts = [(low, 1 - above), (own, above * weight), (other, above * (1 - weight))]
    parts = [(losses, share) for losses, share in parts if len(losses) and share]
    mixture = Mixture([smoothed(losses) for losses, _ in parts], [share for _, share in parts])
    where = f" from {money(floor)} up" if floor > threshold else ""
    return (
        mixture,
        f"{len(own):,} internal (weight {weight:.2f}) and {len(other):,} external{where}",
    )


def at_risk(losses: Losses, threshold: float) -> Losses:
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
