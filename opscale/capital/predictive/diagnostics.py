"""What a forecast should warn of, and what it assumed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from opscale.capital.predictive.posterior import Update
from opscale.errors import DataWarning, InferenceWarning, ModelWarning, TailWarning, warn
from opscale.estimation.summary import money

_FEW = 10


def review(update: Update) -> list[str]:
    """Warn where the record contradicts the peers or itself, and give the summary's notes."""
    layout, notes = update.layout, list(update.layout.periods.notes)
    counted, found = layout.structure.counts is not None, update.counts.sum()
    if update.parameters.curve:
        notes.append("The forecast adds back the losses that the reporting curve says are missed.")
    if layout.record is None:
        return [*notes, "The target has no record, so it is forecast as a new bank of its size."]
    if layout.threshold < layout.structure.floor:
        notes.append(
            f"Losses below {money(layout.structure.floor)} come from the bank's own record alone."
        )
    if counted and update.central.conflict > 0.5:
        expected = update.expected(np.array([update.severity.mean])).sum()
        cause = "the external losses are complete" if found > expected else "its record is complete"
        warn(
            ModelWarning(
                f"From {money(layout.joint)} the bank had {found:,.0f} losses, where a peer of its "
                f"size would have had {money(expected)}. No peer differs so much, so the forecast "
                f"follows the bank's own count. Check its size, its unit and that {cause}."
            )
        )
    if update.severity.conflict > 0.5:
        factor = np.exp(update.severity.mean)
        warn(
            ModelWarning(
                f"The bank's losses are about {money(factor)} times those of a peer of its size. "
                "No peer differs so much, so the forecast follows the bank's own amounts with the "
                "peers' tail. Check their unit and currency, and the target's size."
            )
        )
    if not counted and found < _FEW:
        warn(
            InferenceWarning(
                f"The fit has no frequency, so the rate of losses from {money(layout.joint)} rests "
                f"on the bank's own {found:.0f}. Fit the model with a bank table, so that the "
                "peers' counts help."
            )
        )
    if layout.record.dated:
        _check_trend(*update.relative_counts(), layout.record.exposure.index)
    return notes


def _check_trend(counts: np.ndarray, means: np.ndarray, years: pd.Index) -> None:
    """A quasi-Poisson score test of a trend that the bank's sizes do not explain."""
    if len(counts) < 5 or counts.sum() < _FEW:
        return
    means = means * counts.sum() / means.sum()
    x = years.to_numpy(float) - np.average(years, weights=means)
    information = means @ x**2
    slope = (counts - means) @ x / information
    spread = max(((counts - means * (1 + slope * x)) ** 2 / means).sum() / (len(x) - 2), 1)
    pvalue = 2 * special.stdtr(len(x) - 2, -abs(slope) * np.sqrt(information / spread))
    if pvalue < 0.01 and abs(slope) * np.ptp(x) > np.log(2):
        warn(
            DataWarning(
                f"The bank's number of losses {'rose' if slope > 0 else 'fell'} by about "
                f"{abs(slope):.0%} a year more than its sizes and the peers' trend explain, and "
                "the forecast lags behind such a change. Give its past sizes, or, if recording "
                "changed, a window of the later years."
            )
        )


def warn_if_beyond_data(capital: float, level: float, tables: list[pd.DataFrame]) -> None:
    """Warn of a value at risk that is ten times any bank's worst year."""
    worst = 0.0
    for table in (table for table in tables if len(table)):
        keys = [key for key in ("bank", "year") if key in table]
        if len(keys) == 2 or (keys and table is not tables[0]):
            table = table.groupby(keys, observed=True, dropna=False)[["amount"]].sum()
        worst = max(worst, float(table["amount"].max()))
    if worst and capital > 10 * worst:
        warn(
            TailWarning(
                f"The {100 * level:g}% annual loss, {money(capital)}, is {money(capital / worst)} "
                f"times the worst year of any bank in the data, {money(worst)}, so it rests on the "
                "family's tail alone. Read its interval, use a lower level, or splice in experts' "
                "assessments."
            )
        )
