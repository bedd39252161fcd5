"""Parametric severities for cells, from the fitters of the severity and scaling packages."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from opscale import severity
from opscale._typing import Array
from opscale.capital.cells import Cells, Losses
from opscale.errors import InputError, listing
from opscale.estimation.design import independent_columns
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.truncated.likelihood import Form, Rows, maximise_plain
from opscale.severity import (
    Distribution,
    Empirical,
    Mixture,
    SmoothedEmpirical,
    peaks_over_threshold,
)
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.families import FAMILIES

_LEAST_FOR_AN_EFFECT = 30


def fitted(losses: Losses, family: str, threshold: float) -> tuple[severity.Distribution, bool]:
    """A family's law from the threshold up, and whether its fit has an interior optimum."""
    fit = severity.fit(losses.table(), family)
    return Parametric(
        FAMILIES[family], list(fit.unconstrained.values), threshold
    ), fit.converged and not fit.at_boundary


def pooled_laws(
    losses: Losses, cells: Cells, threshold: float
) -> tuple[list[severity.Distribution], str]:
    """A lognormal for each cell, with one spread and an effect of each well-filled category."""
    design = _effects(losses, cells)
    matrices = {"location": design[losses.cell], "spread": np.ones((len(losses), 1))}
    if design.shape[1] > 1 and np.ptp(losses.amount):
        maximum = maximise_plain(Rows.of(losses.table(), matrices), Form("lognormal"))
        if maximum.converged:
            effects, spread = maximum.coefficients
            rows, kinds = np.unique(design, axis=0, return_inverse=True)
            laws = [
                Parametric(FAMILIES["lognormal"], [m, spread], threshold) for m in rows @ effects
            ]
            how = f"lognormal on {len(losses):,} losses, with category effects"
            return [laws[kind] for kind in kinds.ravel()], how
    law = fitted(losses, "lognormal", threshold)[0]
    return [law] * len(cells), f"one lognormal on all {len(losses):,} losses"


def _effects(losses: Losses, cells: Cells) -> Array:
    """The design, a row for each cell. A thin category goes with the largest one."""
    columns = [np.ones(len(cells))]
    for name in cells.by:
        levels, codes = cells.margin(name)
        counts = np.bincount(codes[losses.cell], minlength=len(levels))
        own = np.flatnonzero(counts >= _LEAST_FOR_AN_EFFECT)
        columns += [codes == level for level in own if level != counts.argmax()]
    design = np.column_stack(columns)
    filled = design[np.unique(losses.cell)]
    return design[:, independent_columns(filled, list(range(design.shape[1])))[0]]


def model_laws(
    fit: Any, target: Any, cells: Cells, wanted: Iterable[int], threshold: float
) -> dict[int, Callable[[Any], severity.Distribution]]:
    """The scaling model's law for each cell that it knows, as a function of its coefficients."""
    if not isinstance(fit, DistributionalFit) or target is None:
        raise InputError(
            'severity="model" needs target= and fit=, a scaling fit with a distribution, such as '
            'that of TruncatedRegression or GAMLSS. For any other, use severity="pooled".'
        )
    whole = fit.distribution_of(target, threshold, None)
    used = [name for name in cells.by if name in fit.covariates]
    if fixed := [name for name in used if name in target]:
        raise InputError(f"The target fixes {listing(fixed)}, which make the cells. Leave it out.")
    if not used:
        return dict.fromkeys(wanted, whole)
    laws: dict[Any, Any] = {}
    found = {}
    for cell in wanted:
        place = {name: cells.keys[cell][cells.by.index(name)] for name in used}
        key = tuple(place.values())
        if key not in laws and all(_knows(fit, *item) for item in place.items()):
            frame = isinstance(target, pd.DataFrame)
            there = target.assign(**place) if frame else {**target, **place}
            laws[key] = fit.distribution_of(there, threshold, None)
        if key in laws:
            found[cell] = laws[key]
    return found


def _knows(fit: DistributionalFit, column: str, level: str) -> bool:
    return column not in fit.categories or level in map(str, fit.categories[column])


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
