"""The power of the two-sample test, from a parametric model of the losses.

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
from opscale.scaling.truncated.likelihood import Rows, maximise_plain
from opscale.scaling.truncated.specification import Specification
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family
from opscale.validation.samples import Losses, choose_floor, joint_size
from opscale.validation.two_sample.matching import Pair
from opscale.validation.two_sample.null_distribution import Null
from opscale.validation.two_sample.statistics import distances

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
class SmoothModel:
    """The better of a lognormal and a log-logistic regression on the cells, fitted on first use."""

    scaled: Losses
    internal: Losses
    cells: pd.DataFrame

    def of(self, pair: Pair) -> Mixture | None:
        """The distribution in a pair's mix, or None if the losses are too few or too alike."""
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
        # The internal side has its own level, so that a wrong scaling cannot inflate the spread.
        is_internal = np.arange(len(amounts)) >= len(parts[0])
        design = np.column_stack([by_cell[cells], is_internal])
        wanted = by_cell.shape[1] + (min(map(len, parts)) >= _LEVEL_ROWS)
        kept, _ = independent_columns(design, list(range(wanted)))
        weights = np.concatenate([part.weights / part.weights.mean() for part in parts])
        block, origin = Block.of(design[:, kept]), np.log(amounts).mean()
        y, t = np.log(amounts) - origin, logs(thresholds) - origin
        rows = Rows(y, t, weights, block, Block.constant(len(y)))
        fits = {
            name: maximise_plain(rows, Specification(name)) for name in ("lognormal", "loglogistic")
        }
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


POWER = 0.8
LARGEST_FACTOR = 1000.0


@dataclass(frozen=True, eq=False)
class Experiment:
    """A test as it was run, with its power against wrongly scaled losses.

    ``floor`` is the user's, or None if the test chose it. ``statistic`` is a position in
    `distances`.
    """

    scaled: Losses
    internal: Losses
    floor: float | None
    pair: Pair
    null: Null
    smooth: SmoothModel
    statistic: int
    alpha: float

    def detectable(self, direction: int) -> float:
        """The smallest factor, upward or downward, that is caught with probability `POWER`."""
        # A large error can leave no overlap, so the power need not rise all the way.
        low = 0.0
        for high in np.log(LARGEST_FACTOR) / 1.5 ** np.arange(9, -1, -1):
            if self.power(direction * high) >= POWER:
                while high - low > max(0.01 * high, 1e-6):
                    middle = (low + high) / 2
                    caught = self.power(direction * middle) >= POWER
                    low, high = (low, middle) if caught else (middle, high)
                return float(np.exp(high))
            low = high
        return np.inf

    def power(self, shift: float) -> float:
        """The power if the scaled amounts and thresholds were off by ``e**shift``."""
        mixture, pair, null = self.smooth.of(self.pair), self.pair, self.null
        factor = float(np.exp(shift))
        floor = (
            choose_floor(self.scaled, self.internal, factor) if self.floor is None else self.floor
        )
        n_scaled, n_internal = self._sizes(floor, factor)
        if mixture is None or min(n_scaled, n_internal) < 1 or len(null.levels) < 3:
            return 0.0
        size = joint_size(n_scaled, n_internal)
        noise = null.sampling * np.sqrt(joint_size(*self._sizes(pair.floor, 1.0)) / size)
        noise = noise + null.systematic
        under_null = distances(noise, null.levels)[:, self.statistic]

        bottom, width = float(logs(np.array(floor))), np.ptp(pair.logs)
        start = max(bottom, pair.logs[0] - width / 2 - abs(shift))
        y = np.linspace(start, max(start + width, pair.logs[-1] + abs(shift)) + width / 2, 200)
        wrong, right = mixture.cdf(y - shift, bottom - shift), mixture.cdf(y, bottom)
        # The noise follows the smaller sample, and the statistic's weights the larger.
        noise_levels = size * (wrong / n_scaled + right / n_internal)
        pooled = (n_scaled * wrong + n_internal * right) / (n_scaled + n_internal)
        drift, levels = (
            np.interp(null.levels, noise_levels, curve) for curve in (wrong - right, pooled)
        )
        drift[-1], levels[-1] = 0.0, 1.0
        found = distances(noise + drift, levels)[:, self.statistic]
        critical = np.quantile(under_null, 1 - self.alpha, method="higher")
        return float(np.mean(found > critical))

    def _sizes(self, floor: float, factor: float) -> tuple[float, float]:
        return (
            float(self.scaled.effective_above(np.array([floor / factor]))[0]),
            float(self.internal.effective_above(np.array([floor]))[0]),
        )
