"""What a forecast should warn of, and what it assumed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from opscale.capital.aggregate.risk import warn_of_infinite_mean
from opscale.capital.predictive.assessment import Assessment
from opscale.capital.predictive.posterior import Update
from opscale.capital.predictive.rates import Rates
from opscale.errors import DataWarning, InferenceWarning, ModelWarning, TailWarning, listing, warn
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
                f"Counting those below the threshold, the bank's losses are about {money(factor)} "
                "times those of a peer of its size. No peer differs so much, so the forecast "
                "follows the bank's own amounts with the peers' tail. Check their unit and "
                "currency, and the target's size."
            )
        )
    if not counted and (sd := update.central.sd) > 1 / np.sqrt(_FEW):
        warn(
            InferenceWarning(
                f"The fit has no frequency, so the rate of losses from {money(layout.joint)} rests "
                f"on the bank's own {found:.0f}. It is known only within a factor of "
                f"{np.exp(1.96 * sd):.1f}, and that doubt raises the capital. Fit the model with a "
                "bank table, so that the peers' counts help."
            )
        )
    if layout.record.dated:
        _check_change(*update.relative_counts(), layout.record.exposure.index)
    return notes


def _check_change(counts: np.ndarray, means: np.ndarray, years: pd.Index) -> None:
    """Quasi-Poisson score tests of a trend, and of a step, that the bank's sizes do not explain."""
    if len(counts) < 5 or counts.sum() < _FEW:
        return
    means, df = means * counts.sum() / means.sum(), len(counts) - 2
    x = np.vstack([years, years.to_numpy() >= years.to_numpy()[1:, None]]).astype(float)
    x -= (x @ means / means.sum())[:, None]
    information = x**2 @ means
    slopes = x @ (counts - means) / information
    fitted = 1 + slopes[:, None] * x
    spreads = np.maximum(((counts - means * fitted) ** 2 / means).sum(axis=1) / df, 1)
    pvalues = 2 * special.stdtr(df, -np.abs(slopes) * np.sqrt(information / spreads))
    pvalues[1:] *= 2 * (len(x) - 1)  # Bonferroni's correction for the year of the step
    ends = np.maximum(fitted[:, [0, -1]], 1e-9)
    large = np.abs(np.r_[slopes[0] * np.ptp(years), np.log(ends[1:, 1] / ends[1:, 0])]) > np.log(2)
    if pvalues[best := int(np.argmin(np.where(large, pvalues, 1)))] >= 0.01 or not large[best]:
        return
    how = f"sharply in {years[best]}, by" if best else f"by about {abs(slopes[0]):.0%} a year"
    warn(
        DataWarning(
            f"The bank's number of losses {'rose' if slopes[best] > 0 else 'fell'} {how} more than "
            "its sizes and the peers' trend explain, and the forecast lags behind such a change. "
            "Give its past sizes, or, if recording changed, a window of the later years."
        )
    )


def explain_infinite_mean(rates: Rates, assessments: Sequence[Assessment]) -> None:
    """Name the experts' tail that has no mean, or else the model's."""
    tails = zip(assessments, rates.experts, strict=True)
    if steep := [a.label for a, (_, tail) in tails if len(a.points) > 1 and tail.mean() == np.inf]:
        warn(
            TailWarning(
                f"Between the last two points of the assessment {listing(steep)}, the loss grows "
                "as fast as its return period or faster. Continued, that tail has no finite mean, "
                "so the expected loss and shortfall are infinite. Use the value at risk, or add a "
                "rarer point that says where the growth slows."
            )
        )
    else:
        warn_of_infinite_mean("The forecast's severity")


def warn_if_beyond_data(capital: float, level: float, tables: list[pd.DataFrame]) -> None:
    """Warn of a value at risk that is ten times any bank's worst year."""
    worst = 0.0
    for table in (table for table in tables if len(table)):
        if capital <= 10 * table["amount"].max():
            return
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
