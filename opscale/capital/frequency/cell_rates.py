"""Each cell's count for a capital calculation: given, or taken from the internal losses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale.capital.cells import Key, by_cell
from opscale.capital.exposure import Record, Window
from opscale.capital.frequency.counts import Count, as_count
from opscale.capital.frequency.fit import FrequencyFit, fit_record, fitted_counts
from opscale.capital.frequency.nhpp import LEAST_LOSSES, fit_counts
from opscale.errors import InputError


@dataclass(frozen=True)
class Rate:
    """A cell's count, where it came from, and the relative variance of its estimated mean."""

    count: Count
    source: str
    variance: float = 0.0

    def resampled(self, rng: np.random.Generator) -> Count:
        """The count with a mean drawn from a gamma law of that variance."""
        if not self.variance:
            return self.count
        return self.count.times(rng.gamma(1 / self.variance, self.variance))


def given_rates(frequency: Any, by: Sequence[str]) -> dict[Key, Rate]:
    """Frequencies that are taken as known."""
    if not isinstance(frequency, Mapping | pd.Series):
        if by:
            raise InputError(
                "One frequency cannot be divided among cells. Give a Series with a rate for each "
                "cell, or leave out by."
            )
        return {(): Rate(as_count(frequency), "given")}
    cells = by_cell(frequency, by, "frequency")
    return {key: Rate(as_count(value), "given") for key, value in cells.items()}


def counted_rates(record: Record, frequency: str | FrequencyFit) -> dict[Key, Rate]:
    """Frequencies from the internal losses, for the cells that have any."""
    if isinstance(frequency, FrequencyFit):
        fit, trend = frequency, False
    else:
        trend = frequency == "trend"
        fit = fit_record(record, "poisson" if trend else frequency, "year")
    window, rates = record.window, {}
    weekly = record.counts("week") if trend else None
    first = min(window.times(record.table, "year").min(), window.start)
    longer = Window(window.start - pd.DateOffset(years=window.start.year - first.year), window.end)
    if longer.start > first:
        longer = Window(longer.start - pd.DateOffset(years=1), window.end)
    older = record.totals(longer.start)
    for cell, (key, count) in enumerate(
        zip(record.cells.keys, fitted_counts(fit.table), strict=True)
    ):
        losses, source = fit.table["losses"].iloc[cell], fit.table["family"].iloc[cell]
        if weekly is not None and losses >= LEAST_LOSSES:
            curve = fit_counts(weekly.iloc[:, cell], record)
            # A curve always has the lesser error, so it is used only where there is a trend.
            if curve.trend_pvalue < 0.05:
                count, source = Count(curve.next_year), curve.best.kind
        if not losses and older[cell]:
            # As in Jöhnemark's model, an older loss keeps a cell that is now empty.
            losses, source = older[cell], f"poisson over {longer}"
            count = Count(float(losses / longer.years))
        if losses:
            rates[key] = Rate(count, source, 1 / losses + count.dispersion / window.years)
    return rates
