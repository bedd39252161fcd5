"""What a fit without data remembers: coarse summaries of the covariates, and no row."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import numbers
from opscale.estimation.design import Design
from opscale.scaling.target import Ranges, ranges_of

_BINS = (24, 24, 12, 6, 4)  # of each numeric covariate, by how many there are
_FEWEST_FOR_A_TILT = 5  # rows; a smaller cell's mean would show the size of its banks


def rounded(value: float, digits: int = 3) -> float:
    """A number to some significant digits."""
    return float(f"{value:.{digits}g}")


def _outward(low: float, high: float, parts: int) -> tuple[float, float]:
    """An interval, widened to multiples of a step that is at most one of its equal ``parts``."""
    step = 2.0 ** np.floor(np.log2((high - low) / parts))
    return float(np.floor(low / step) * step), float(np.ceil(high / step) * step)


def _is_count(values: Array) -> bool:
    """Whether a column is a year, a dummy or the like, whose values say nothing of a bank."""
    return bool((values == values.round()).all() and np.ptp(values) < 50 and values.max() < 3000)


def _in_logs(low: float, high: float) -> bool:
    return low > 0 and high > 3 * low


def coarse_ranges(table: pd.DataFrame, columns: Sequence[str]) -> Ranges:
    """The range of each numeric column, rounded outward, since its ends are two banks' values."""
    ranges = ranges_of(table, columns)
    for name, (low, high) in ranges.items():
        if _is_count(numbers(table, name)):
            continue
        if low == high:
            ranges[name] = rounded(low), rounded(low)
        elif _in_logs(low, high):
            low, high = np.exp(_outward(np.log(low), np.log(high), 100)).tolist()
            ranges[name] = low, high
        else:
            ranges[name] = _outward(low, high, 100)
    return ranges


def coarse_design(design: Design) -> Design:
    """A design whose splines have rounded knots, since those are some banks' values."""
    state = dict(design.state)
    for factor, own in state.items():
        if "knots" in own:
            ends = own["lower_bound"], own["upper_bound"]
            low, high = _outward(*ends, 1000)
            grid = np.linspace(low, high, 2001)
            knots = [float(grid[np.abs(grid - knot).argmin()]) for knot in own["knots"]]
            moved = dict(zip(ends, (low, high), strict=True))
            knots = [moved.get(old, new) for old, new in zip(own["knots"], knots, strict=True)]
            state[factor] = own | {"lower_bound": low, "upper_bound": high, "knots": knots}
    return replace(design, state=state)


@dataclass(frozen=True, eq=False)
class Histogram:
    """The joint distribution of some covariates, in a size that does not depend on the rows.

    ``cells`` has each combination of categories with its ``weight``, and ``nodes`` the same for the
    numeric covariates on a regular grid. Within a cell the nodes' weights are multiplied by
    ``exp(scores @ tilt)``, so that its means are its own. ``periods`` has the years or quarters.
    """

    cells: pd.DataFrame
    nodes: pd.DataFrame
    scores: Array
    tilts: Array
    periods: pd.DataFrame | None

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        columns: Sequence[str],
        categorical: Collection[str],
        weights: Array,
    ) -> Histogram:
        """Summarise weighted rows."""
        weights = weights / weights.sum()
        ranges = coarse_ranges(table, [name for name in columns if name not in categorical])
        bins = _BINS[min(len(ranges), len(_BINS) - 1)]
        binned = {name: _binned(numbers(table, name), *ends, bins) for name, ends in ranges.items()}
        cells, cell = _totals(table[[name for name in columns if name not in ranges]], weights)
        nodes, node = _totals(pd.DataFrame(binned, pd.RangeIndex(len(table))), weights)
        scores = nodes[list(ranges)].to_numpy(float, copy=True)
        logged = [_in_logs(*ends) for ends in ranges.values()]
        scores[:, logged] = np.log(scores[:, logged])
        scores -= nodes["weight"].to_numpy() @ scores
        scores /= np.maximum(np.sqrt(nodes["weight"].to_numpy() @ scores**2), 1e-9)
        # One Newton step from the overall distribution toward each cell's means.
        sums = np.zeros((len(cells), len(ranges)))
        np.add.at(sums, cell, weights[:, None] * scores[node])
        covariance = scores.T @ (nodes[["weight"]].to_numpy() * scores)
        tilts = (
            sums
            / cells[["weight"]].to_numpy()
            @ np.linalg.inv(covariance + 1e-3 * np.eye(len(ranges)))
        )
        tilts[np.bincount(cell) < _FEWEST_FOR_A_TILT] = 0
        keys = [key for key in ("year", "quarter") if key in table]
        periods = _totals(table[keys], weights)[0] if keys else None
        return cls(cells, nodes, scores.round(3), tilts.round(2), periods)

    def rows(self, keys: Sequence[str] = ()) -> pd.DataFrame:
        """A row for each cell and node, and for each period if ``keys`` asks, with a ``weight``."""
        within = special.softmax(
            np.log(self.nodes["weight"].to_numpy()) + self.tilts @ self.scores.T, axis=1
        )
        rows = self.cells.merge(self.nodes.drop(columns="weight"), how="cross")
        rows["weight"] *= within.ravel()
        missing = [key for key in keys if key not in rows]
        if missing and self.periods is not None and set(missing) <= set(self.periods):
            shares = self.periods.groupby(missing)["weight"].sum().rename("_share").reset_index()
            rows = rows.merge(shares, how="cross")
            rows["weight"] *= rows.pop("_share")
        return rows


def _binned(values: Array, low: float, high: float, bins: int) -> Array:
    """The centre of each value's bin."""
    if _is_count(values):
        return values
    edges = (np.geomspace if _in_logs(low, high) else np.linspace)(low, high, 2 * bins + 1)
    return edges[1::2][np.searchsorted(edges[2:-1:2], values)]


def _totals(table: pd.DataFrame, weights: Array) -> tuple[pd.DataFrame, Array]:
    """The distinct rows with their total ``weight``, and each row's place among them."""
    place = np.zeros(len(table), dtype=int)
    if len(table.columns):
        place = table.groupby(list(table), observed=True, dropna=False).ngroup().to_numpy()
    distinct = table.iloc[np.unique(place, return_index=True)[1]].reset_index(drop=True)
    for name in distinct.select_dtypes("category"):
        distinct[name] = distinct[name].cat.remove_unused_categories()
    totals = [max(rounded(total, 6), 1e-300) for total in np.bincount(place, weights)]
    return distinct.assign(weight=totals), place


@dataclass(frozen=True, eq=False)
class Digest:
    """What stands in for a fit's data.

    Attributes
    ----------
    columns : list of str
        The names of the columns that the data had.
    ranges : dict
        The rounded range of each numeric covariate.
    slopes : dict
        By column and whether it is in logs, its mean effect as a constant and a gradient in the
        coefficients.
    histogram : Histogram or None
        The covariates of all losses, recorded or not, if the fit gives distributions.
    thresholds : tuple of float
        The lowest threshold, and the median.
    loss_categories : tuple of str
        As in `DistributionalFit`.
    """

    columns: list[Any]
    ranges: Ranges
    slopes: dict[tuple[str, bool], tuple[float, Array]]
    histogram: Histogram | None = None
    thresholds: tuple[float, float] = (0.0, 0.0)
    loss_categories: tuple[str, ...] = ()
