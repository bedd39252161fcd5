"""The comparison cell by cell, corrected for the number of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import PlotAxes, Seed
from opscale.data.checks import check_number
from opscale.errors import InputError, check_choice, collect
from opscale.estimation.resampling import seed_sequence
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, p_value, summarise
from opscale.scaling.base import ScalingFit
from opscale.validation.samples import choose_floor, matched_columns, named_columns
from opscale.validation.two_sample.compare import (
    Data,
    Settings,
    checked_tables,
    run_test,
    warn_of_unmatched,
)
from opscale.validation.two_sample.matching import NoOverlapError, pair_up
from opscale.validation.two_sample.results import (
    CONSISTENT,
    INCONSISTENT,
    UNDECIDED,
    Comparison,
    times,
)
from opscale.validation.two_sample.statistics import TITLES, Statistic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORRECTIONS = {"holm": "Holm", "fdr_bh": "Benjamini and Hochberg"}
_OWN_MODEL = 300  # losses from which a cell's detectable error rests on its own tail alone
_MOST_CELLS = 200
_COLUMNS = ["n_scaled", "n_internal", "floor", "statistic", "pvalue", "pvalue_se"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellComparison(Result):
    """A test in each cell.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each cell of either table: ``n_scaled``, ``n_internal``, ``floor``,
        ``statistic``, ``pvalue``, ``pvalue_se``, the corrected ``adjusted_pvalue``,
        ``detectable_error`` and ``verdict``. A cell with nothing to compare has no p-value.
    cells : mapping
        The `Comparison` of each cell that was tested, at the level ``alpha`` over their number.
    name, correction : str
        The statistic and the correction.
    alpha : float
    """

    table: pd.DataFrame
    cells: Mapping[Any, Comparison]
    name: str
    correction: str
    alpha: float

    @property
    def verdict(self) -> str:
        """Inconsistent if any cell is, consistent if every cell is, and otherwise undecided."""
        verdicts = set(self.table["verdict"])
        if INCONSISTENT in verdicts:
            return INCONSISTENT
        return CONSISTENT if verdicts == {CONSISTENT} else UNDECIDED

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Each cell's ratio of scaled to internal median, with its interval.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.validation.plots import interval_plot

        medians = pd.concat([check.quantile_ratios([0.5]) for check in self.cells.values()])
        medians.index = [", ".join(np.atleast_1d(cell)) for cell in self.cells]
        marked = self.table.loc[list(self.cells), "verdict"].to_numpy() == INCONSISTENT
        label = "Scaled over internal median, above the cell's floor"
        return interval_plot(medians, "ratio", label, marked, "Inconsistent", log=True)

    def summary(self) -> Summary:
        """The verdict in each cell."""
        table, counts = self.table, self.table["verdict"].value_counts()
        facts = {
            "Verdict": self.verdict,
            "Test": TITLES[self.name],
            "Correction": f"{_CORRECTIONS[self.correction]}, at {self.alpha:g}",
            "Cells tested": f"{len(self.cells)} of {len(table)}",
            **{f"Cells, {v}": int(counts.get(v, 0)) for v in (CONSISTENT, INCONSISTENT, UNDECIDED)},
        }
        shown = pd.DataFrame(
            {
                "scaled": table["n_scaled"],
                "internal": table["n_internal"],
                "floor": table["floor"].map(money),
                "pvalue": table["pvalue"],
                "adjusted": table["adjusted_pvalue"].map(p_value),
                "detectable error": table["detectable_error"].map(times),
                "verdict": table["verdict"],
            }
        )
        title = "Scaled against internal losses, by cell"
        return summarise(title, facts, {"Cells": shown}, (), self.warnings)


def compare_cells(
    scaled: pd.DataFrame,
    internal: pd.DataFrame,
    by: str | Sequence[str] | None = None,
    *,
    correction: Literal["holm", "fdr_bh"] = "holm",
    fit: ScalingFit | None = None,
    unscaled: pd.DataFrame | None = None,
    statistic: Statistic = "KS",
    floor: float | None = None,
    match: bool | str | Sequence[str] = "auto",
    alpha: float = 0.05,
    tolerance: float = 5.0,
    replicates: int | None = None,
    seed: Seed = 0,
    workers: int | None = None,
) -> CellComparison:
    """Run `compare` in each cell, and correct the p-values for the number of cells.

    Parameters
    ----------
    scaled, internal : pandas.DataFrame
        Loss tables.
    by : str or sequence of str, optional
        The columns that define a cell. By default ``business_line`` and ``event_type``, where
        both tables have them.
    correction : {"holm", "fdr_bh"}
        Holm's bounds the probability of any false rejection by ``alpha``; Benjamini and
        Hochberg's bounds the expected share of false rejections.
    replicates : int, optional
        By default, enough for a corrected p-value to reach a tenth of ``alpha``.
    fit, unscaled, statistic, floor, match, alpha, tolerance, seed, workers
        As in `compare`. Each cell has its own floor, unless one is given.

    Returns
    -------
    CellComparison

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.TruncatedRegression("log(assets)", reporting=False).fit(market.external)
    >>> scaled = fit.scale(market.external, market.target)
    >>> cells = ops.validation.compare_cells(scaled, market.internal, "event_type", replicates=199)
    >>> cells.table.index.name
    'event_type'
    """
    from statsmodels.stats.multitest import multipletests

    check_choice("correction", correction, _CORRECTIONS)
    check_number("alpha", alpha, 0, 0.5)
    if floor is not None:
        check_number("floor", floor, 0, closed=True)
    with collect() as caught:
        tables = checked_tables(scaled, internal)
        columns = (
            matched_columns("auto", *tables) if by is None else named_columns("by", by, *tables)
        )
        if not columns:
            raise InputError('Name the columns that define a cell, as in by="business_line".')
        data = Data.of(scaled, internal, fit, unscaled, match, columns)
        parts, smooth = _split(data, columns), data.smooth
        testable = [cell for cell, part in parts.items() if _overlaps(part, floor)]
        if not testable:
            raise InputError(
                "No cell has losses on both sides above a common floor. Spell the categories "
                "alike, check the unit of both tables, or use fewer columns in by=."
            )
        level = alpha / len(testable)
        count = max(999, round(10 / level) - 1) if replicates is None else replicates
        settings, checks = Settings(statistic, floor, level, tolerance, count), {}
        for cell, stream in zip(testable, seed_sequence(seed).spawn(len(testable)), strict=True):
            part = parts[cell]
            own = part.smooth if len(part.scaled) + len(part.internal) >= _OWN_MODEL else smooth
            checks[cell] = run_test(part, own, settings, stream, workers)
        unmatched, compared = np.sum([(c.n_unmatched, c.n_internal) for c in checks.values()], 0)
        warn_of_unmatched(int(unmatched), int(compared))

    index = pd.MultiIndex.from_frame(data.cells[columns].drop_duplicates())
    table = pd.DataFrame(
        [[getattr(checks.get(cell), name, np.nan) for name in _COLUMNS] for cell in parts],
        index if len(columns) > 1 else index.get_level_values(0),
        _COLUMNS,
    )
    tested = table["pvalue"].notna()
    table[_COLUMNS[:2]] = table[_COLUMNS[:2]].fillna(0).astype(int)
    table.loc[tested, "adjusted_pvalue"] = multipletests(table["pvalue"][tested], 0.05, correction)[
        1
    ]
    table["detectable_error"] = [getattr(checks.get(c), "detectable_error", np.inf) for c in parts]
    table["verdict"] = np.select(
        [table["adjusted_pvalue"] <= alpha, table["detectable_error"] <= tolerance],
        [INCONSISTENT, CONSISTENT],
        UNDECIDED,
    )
    return CellComparison(
        table=table,
        cells=checks,
        name=statistic,
        correction=correction,
        alpha=alpha,
        warnings=tuple(caught),
    )


def _split(data: Data, columns: list[str]) -> dict[Any, Data]:
    """The data of each cell, in the order of their names."""
    names = list(data.cells[columns].itertuples(index=False, name=None))
    codes, cells = pd.factorize(pd.Series(names, dtype=object))
    if len(cells) > _MOST_CELLS:
        raise InputError(
            f"by= gives {len(cells):,} cells, and at most {_MOST_CELLS} can be tested. Name "
            "columns of categories, and merge rare levels."
        )
    return {
        cell if len(columns) > 1 else cell[0]: replace(
            data,
            scaled=data.scaled.take(codes[data.scaled.cells] == code),
            internal=data.internal.take(codes[data.internal.cells] == code),
        )
        for code, cell in enumerate(cells)
    }


def _overlaps(data: Data, floor: float | None) -> bool:
    if not (data.scaled and data.internal):
        return False
    try:
        sides = data.scaled, data.internal
        pair_up(*sides, choose_floor(*sides) if floor is None else floor)
    except NoOverlapError:
        return False
    return True
