"""Capital over the business line by event type matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.capital.aggregate.annual_loss import AnnualLoss
from opscale.capital.aggregate.copula import Correlation
from opscale.capital.aggregate.portfolio import Portfolio
from opscale.capital.aggregate.risk import Severity
from opscale.capital.cells import Cells, Label, name_of, spelled
from opscale.capital.plan import Plan
from opscale.data.checks import check_number
from opscale.errors import DataWarning, InputError, check_choice, did_you_mean, listing, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEFT_OUT = "left out"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Capital(Result):
    """Capital by the loss distribution approach, by cell and in total.

    Attributes
    ----------
    capital : float
        The value at risk of the total annual loss, under the chosen dependence.
    cells : pandas.DataFrame
        For each cell its ``internal`` and ``external`` losses from the threshold up; its annual
        ``frequency`` and the ``frequency_rule``; the severity's ``rule`` and ``reason``; its own
        ``expected_loss``, ``value_at_risk`` and ``expected_shortfall``; and the capital
        ``allocated`` to it.
    totals : pandas.DataFrame
        The total under independence, perfect dependence and the copula, if there is one.
        ``lower`` and ``upper`` show the numerical or simulation error alone.
    total : AnnualLoss
        The total under the chosen dependence, for other levels.
    dependence : str
        Its row in ``totals``.
    correlation : Correlation or None
        The copula's correlations.
    level, threshold : float
        The level of the value at risk, and the amount from which losses are modelled.
    allocation_level : float
        The level of the shortfalls behind the allocation. NaN if it is by value at risk.
    """

    capital: float
    cells: pd.DataFrame
    totals: pd.DataFrame
    total: AnnualLoss
    dependence: str
    correlation: Correlation | None
    level: float
    threshold: float
    allocation_level: float
    _plan: Plan
    _portfolio: Portfolio
    _seed: np.random.SeedSequence

    def __float__(self) -> float:
        return self.capital

    def matrix(self, column: str = "allocated") -> pd.DataFrame:
        """One column of ``cells`` as a matrix, with NaN where a cell has no data at all.

        Parameters
        ----------
        column : str, default "allocated"
            The column to show.
        """
        check_choice("column", column, self.cells.columns)
        values = self.cells[column]
        return values.unstack() if values.index.nlevels > 1 else values.to_frame()

    def severity(self, cell: Label | None = None) -> Severity:
        """The distribution of one loss in a cell.

        Parameters
        ----------
        cell : str or tuple of str, optional
            The cell's labels. Not needed if there is only one cell.
        """
        at = self._plan.recipe.cells.position(cell, "The call")
        if at not in self._portfolio.risks:
            raise InputError(f"The cell {cell!r} was left out, so it has no severity.")
        return self._portfolio.risks[at].severity

    def adjust(
        self,
        changes: float | Mapping[Label, float] | pd.Series,
        *,
        on: Literal["capital", "frequency", "severity"] = "capital",
        cap: float = 0.2,
    ) -> pd.DataFrame:
        """Apply qualitative adjustments, such as those from control scores, within a cap.

        Parameters
        ----------
        changes : float or mapping
            Relative changes, where 0.1 adds a tenth: one for all cells, or one for each business
            line, event type or cell that is named. Changes that meet in a cell add up.
        on : {"capital", "frequency", "severity"}
            What changes. After a change to the last two, capital is calculated and allocated anew.
        cap : float, default 0.2
            The largest change to any cell, up or down.

        Returns
        -------
        pandas.DataFrame
            For each cell the ``requested`` and ``applied`` change, and its capital ``before``
            and ``after``.

        Warns
        -----
        DataWarning
            If a change is cut to the cap.
        """
        check_choice("on", on, ("capital", "frequency", "severity"))
        cap, cells = check_number("cap", cap, 0, 1), self._plan.recipe.cells
        requested = _requested(changes, cells)
        applied = np.clip(requested, -cap, cap)
        if (cut := np.flatnonzero(np.abs(requested) > cap + 1e-12)).size:
            names = listing((name_of(cells.keys[cell]) for cell in cut), 3)
            warn(DataWarning(f"The changes to {names} were cut to the cap of {100 * cap:g}%."))
        before = self.cells["allocated"].to_numpy()
        after = before * (1 + applied) if on == "capital" else self._recalculated(on, 1 + applied)
        columns = {"requested": requested, "applied": applied, "before": before, "after": after}
        return pd.DataFrame(columns, cells.index)

    def _recalculated(self, on: str, factors: Array) -> Array:
        portfolio = Portfolio(
            {
                cell: replace(risk, factor=factors[cell])
                if on == "severity"
                else replace(risk, count=risk.count.times(factors[cell]))
                for cell, risk in self._portfolio.risks.items()
            }
        )
        total = portfolio.total(self._plan.dependence, self._seed, None)
        after = np.zeros(len(factors))
        after[list(portfolio.risks)] = portfolio.allocate(total, self.level)[0]
        return after

    def summary(self) -> Summary:
        """The result as text, which a notebook shows as tables."""
        modelled, record = self.cells[self.cells["rule"] != LEFT_OUT], self._plan.record
        facts = {
            f"Capital, {100 * self.level:g}%": money(self.capital),
            "Dependence": self.dependence,
            "Losses a year": f"{modelled['frequency'].sum():,.4g}",
            **(record.facts() if record else {}),
            "Threshold": f"{self.threshold:,.12g}",
            "Allocated by": "value at risk"
            if np.isnan(self.allocation_level)
            else f"expected shortfall at {self.allocation_level:.3%}",
        }
        cells = modelled[["expected_loss", "value_at_risk", "allocated"]].map(money)
        cells.insert(0, "rule", modelled["rule"])
        cells.insert(0, "frequency", modelled["frequency"].map("{:,.3g}".format))
        tables = {"Totals": self.totals.map(money), "Cells": cells}
        notes = [
            "The range of a total is its numerical or simulation error. The error of estimation is "
            "far larger: see compare_sources. The reason for each cell's rule is in .cells."
        ]
        notes.append(main_rules(self.cells))
        if left := len(self.cells) - len(modelled):
            notes.append(
                f"{left} of the {len(self.cells)} cells have losses in the data but no frequency, "
                "and are left out."
            )
        if (
            self.totals["value_at_risk"]["independent"]
            > 1.001 * self.totals["value_at_risk"]["perfect"]
        ):
            notes.append(
                "Independence gives more than perfect dependence. Value at risk is not subadditive "
                "for very heavy tails or very rare losses."
            )
        return summarise("Capital", facts, tables, notes, self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The cells that carry most of the capital, and the total under each dependence.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.capital.plots import capital_plot

        cells = self.cells.set_axis([name_of(key) for key in self._plan.recipe.cells.keys])
        totals = self.totals["value_at_risk"]
        return capital_plot(cells.iloc[self._plan.active], totals, self.dependence, self.level)


def main_rules(cells: pd.DataFrame) -> str:
    """How the cell with most capital got its frequency and its severity."""
    row = cells.iloc[int(cells["allocated"].argmax())]
    subject = "In the cell with most capital, the" if len(cells) > 1 else "The"
    return f"{subject} frequency is {row['frequency_rule']}. Its severity: {row['reason']}."


def _requested(changes: Any, cells: Cells) -> Array:
    """The sum of the changes that name each cell."""
    if not isinstance(changes, Mapping | pd.Series):
        return np.full(len(cells), check_number("The change", changes))
    requested = np.zeros(len(cells))
    for label, change in changes.items():
        if isinstance(label, tuple) or not cells.by:
            named = np.arange(len(cells)) == cells.position(label, "changes")
        else:
            spellings = [spelled([label], name)[0] for name in cells.by]
            named = (np.array(cells.keys) == spellings).any(axis=1)
            if not named.any():
                known = dict.fromkeys(part for key in cells.keys for part in key)
                raise InputError(
                    f"No cell belongs to {label!r}.{did_you_mean(label, known)} The categories "
                    f"are {listing(known, 20)}."
                )
        requested += named * check_number(f"The change to {label!r}", change)
    return requested
