"""A smooth stand-in for the losses' law, which says what a shift of them would look like.

Above a floor, a scaling error shows only through the curvature of the tail: a Pareto tail looks
the same at every scale. A sample's steps are too noisy to measure that, so it is fitted.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.losses import logs
from opscale.estimation.design import independent_columns
from opscale.estimation.likelihood import Block
from opscale.scaling.truncated.likelihood import Form, Rows, maximise_plain
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family
from opscale.validation.pairing import Pair
from opscale.validation.samples import Losses

_MOST_ROWS = 20_000
_FEWEST_ROWS = 5
_LEVEL_ROWS, _MOST_LEVELS = 10, 40  # a level with fewer losses gets no location of its own


@dataclass(frozen=True, eq=False)
class Mixture:
    """A family with one spread, and a location for each part of the mix above a floor."""

    family: Family
    locations: Array
    spread: float
    shares: Array

    def cdf(self, y: Array, floor: float) -> Array:
        """The distribution function of log amounts at or above a log floor."""
        eta = (self.locations[:, None], self.spread)
        base = self.family.logsf(floor, *eta) if np.isfinite(floor) else 0.0
        return 1 - self.shares @ np.exp(self.family.logsf(y, *eta) - base)


@dataclass(frozen=True, eq=False)
class SmoothLaw:
    """The better of a lognormal and a log-logistic regression on the cells, fitted on first use."""

    scaled: Losses
    internal: Losses
    cells: pd.DataFrame

    def of(self, pair: Pair) -> Mixture | None:
        """The law in a pair's mix, or None if the losses are too few or too alike to give one."""
        if self._fitted is None:
            return None
        family, locations, spread = self._fitted
        locations = locations[np.unique(pair.internal.losses.cells)]
        # Cells that hardly differ are merged, since the power is computed many times.
        steps = np.floor(10 * (locations - locations.min()) / np.exp(spread))
        groups = np.unique(steps, return_inverse=True)[1]
        shares = np.bincount(groups, pair.mix)
        return Mixture(family, np.bincount(groups, pair.mix * locations) / shares, spread, shares)

    @cached_property
    def _fitted(self) -> tuple[Family, Array, float] | None:
        parts = [side.take(side.spaced(_MOST_ROWS)) for side in (self.scaled, self.internal)]
        amounts, thresholds, cells = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("amounts", "thresholds", "cells")
        )
        if len(np.unique(amounts)) < _FEWEST_ROWS:
            return None
        by_cell = self._dummies(np.bincount(cells, minlength=len(self.cells)))
        # The internal side has its own level, so that a wrong scaling cannot widen the law.
        is_internal = np.arange(len(amounts)) >= len(parts[0])
        design = np.column_stack([by_cell[cells], is_internal])
        wanted = by_cell.shape[1] + (min(map(len, parts)) >= _LEVEL_ROWS)
        kept, _ = independent_columns(design, list(range(wanted)))
        weights = np.concatenate([part.weights / part.weights.mean() for part in parts])
        block, origin = Block.of(design[:, kept]), np.log(amounts).mean()
        y, t = np.log(amounts) - origin, logs(thresholds) - origin
        rows = Rows(y, t, weights, block, Block.constant(len(y)))
        fits = {name: maximise_plain(rows, Form(name)) for name in ("lognormal", "loglogistic")}
        name = max(fits, key=lambda name: np.nan_to_num(fits[name].llf, nan=-np.inf))
        location, spread = fits[name].coefficients
        if not np.isfinite(fits[name].llf) or spread[0] < -20:
            return None
        at_scaled = np.column_stack([by_cell, np.zeros(len(by_cell))])[:, kept]
        return FAMILIES[name], origin + at_scaled @ location, float(spread[0])

    def _dummies(self, counts: Array) -> Array:
        """For each cell, an intercept and an indicator of each common level."""
        columns = [np.ones((len(self.cells), 1))]
        for name in self.cells:
            codes = pd.factorize(self.cells[name], sort=True)[0]
            sizes = np.bincount(codes, counts)
            # The largest level is the reference, and stands for the rare ones too.
            common = np.argsort(-sizes, kind="stable")[1:_MOST_LEVELS]
            columns.append(1.0 * (codes[:, None] == common[sizes[common] >= _LEVEL_ROWS]))
        return np.hstack(columns)
