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
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.truncated.likelihood import Form, Rows, maximise_plain
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.families import FAMILIES

_LEAST_FOR_AN_EFFECT = 30


def fitted(losses: Losses, family: str, threshold: float) -> tuple[severity.Distribution, bool]:
    """A family's law from the threshold up, and whether its fit has an interior optimum."""
    fit = severity.fit(losses.table(), family)
    return Parametric(
        FAMILIES[family], list(fit._eta), threshold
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
    whole = fit._law_of(target, threshold, None)
    used = [name for name in cells.by if name in fit._columns()]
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
            laws[key] = fit._law_of(there, threshold, None)
        if key in laws:
            found[cell] = laws[key]
    return found


def _knows(fit: DistributionalFit, column: str, level: str) -> bool:
    known = (d.categories[column] for d in fit._designs.values() if column in d.categories)
    return all(level in map(str, levels) for levels in known)
