"""The observation window, over which periods without a loss count too."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.cells import Cells, columns_of, counting_threshold, keys_of
from opscale.data.banks import bank_names, period_of
from opscale.data.checks import check_number, refuse_rows
from opscale.data.losses import check_losses
from opscale.data.quality import stray_date_warning, stray_dates, warn_of
from opscale.errors import DataWarning, InputError, check_choice, listing, warn

WindowLike: TypeAlias = tuple[int | str | datetime.date, int | str | datetime.date]
Period = Literal["year", "quarter", "month", "week"]
PER_YEAR = {"year": 1.0, "quarter": 4.0, "month": 12.0, "week": 365.25 / 7}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAY = pd.Timedelta(days=1)
_EXPECTED = 'two years, as in (2015, 2024), or two dates, as in ("2015-07-01", "2024-06-30")'


@dataclass(frozen=True)
class Window:
    """The days from ``start`` up to, but not including, ``end``."""

    start: pd.Timestamp
    end: pd.Timestamp

    @classmethod
    def of(cls, window: Any) -> Window:
        """Read a first and a last year or day."""
        if not isinstance(window, tuple | list) or len(window) != 2:
            raise InputError(f"The window must be {_EXPECTED}, not {window!r}.")
        start, end = _days(window[0])[0], _days(window[1])[1]
        if end <= start:
            raise InputError(f"The window {window!r} ends before it starts. Swap its ends.")
        return cls(start, end)

    @classmethod
    def around(cls, table: pd.DataFrame) -> Window:
        """The years from the first loss to the last, for want of a stated window."""
        if "year" not in table:
            raise InputError(
                "The internal losses have no dates, so a frequency needs the period that they "
                "cover. Give window=(2015, 2024) with your own years (--window 2015-2024)."
            )
        warn_of(stray_date_warning(table))
        years = period_of(table, "year")[~stray_dates(table)]
        window = cls.of((years.min(), years.max()))
        warn(
            DataWarning(
                f"No observation window was stated, so it is taken to be {window}, the years of "
                "the first and last internal loss. Empty years at either end would lower the "
                "frequency, and a part year would raise it. State the window "
                "(--window)."
            )
        )
        return window

    def __str__(self) -> str:
        if self.start.is_year_start and self.end.is_year_start:
            return f"{self.start.year} to {self.end.year - 1}"
        return f"{self.start:%Y-%m-%d} to {self.end - _DAY:%Y-%m-%d}"

    @property
    def years(self) -> float:
        """The length."""
        edges = self.edges("year")
        return len(edges) - 1 + (self.end - edges[-1]).days / 365.25

    def edges(self, period: str) -> pd.DatetimeIndex:
        """Where the whole periods begin, counted from the start, and where the last one ends."""
        check_choice("period", period, PER_YEAR)
        if period == "week":
            return pd.date_range(self.start, self.end, freq="7D")
        months = range(0, (self.end - self.start).days // 28 + 1, _MONTHS[period])
        edges = pd.DatetimeIndex([self.start + pd.DateOffset(months=m) for m in months])
        return edges[edges <= self.end]

    def times(self, table: pd.DataFrame, period: str) -> pd.Series:
        """When each loss happened, as exactly as the window and the period need it."""
        if "date" in table and table["date"].notna().all():
            return table["date"].dt.tz_localize(None)
        ends = (self.start, self.end)
        if period == "year" and "year" not in table:
            # Losses without any date are taken to be those of the window.
            return pd.Series(self.start, table.index)
        if period == "year" and all(day.is_year_start for day in ends):
            months = np.ones(len(table), dtype=int)
        elif (
            period in ("year", "quarter")
            and "quarter" in table
            and all(day.is_quarter_start for day in ends)
        ):
            months = 3 * period_of(table, "quarter") - 2
        else:
            need = f"Counting by {period} over {self} needs the date of each loss"
            if "date" in table:
                refuse_rows(table, table["date"].isna(), f"{need}, which is empty", "Fill it in.")
            raise InputError(f"{need}. Add a 'date' column, or count by whole years.")
        parts = {"year": period_of(table, "year"), "month": months, "day": 1}
        return pd.to_datetime(pd.DataFrame(parts))


def _days(value: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first day of a year or a date, and the day after it."""
    if isinstance(value, str) and value.isdigit():
        value = int(value)
    try:
        if (
            isinstance(value, int | float | np.number)
            and float(value).is_integer()
            and 1700 < value < 2250
        ):
            return pd.Timestamp(int(value), 1, 1), pd.Timestamp(int(value) + 1, 1, 1)
        # Any other way to write a date could be read day first or month first.
        day = datetime.date.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(day, datetime.date | np.datetime64) and not pd.isna(day):
            first = pd.Timestamp(day).tz_localize(None).normalize()
            return first, first + _DAY
    except ValueError:
        pass
    raise InputError(f"The window cannot start or end at {value!r}. Give {_EXPECTED}.")


@dataclass(frozen=True, eq=False)
class Record:
    """One bank's losses from a threshold up, by cell and time. Weights play no part."""

    window: Window
    threshold: float
    cells: Cells
    table: pd.DataFrame
    codes: Array

    @classmethod
    def of(cls, losses: pd.DataFrame, window: Any, by: Any, threshold: float | None) -> Record:
        """Check a loss table for counting."""
        table, by = check_losses(losses), columns_of(by)
        if threshold is not None:
            threshold = check_number("threshold", threshold, 0, closed=True)
        threshold = counting_threshold(table, threshold)
        banks = sorted(set(bank_names(table.dropna(subset="bank")))) if "bank" in table else []
        if len(banks) > 1:
            warn(
                DataWarning(
                    f"The losses that are counted belong to {len(banks)} banks "
                    f"({listing(banks, 3)}), so the frequency is that of all of them together. "
                    "Count the target's own losses, or use FrequencyScaling."
                )
            )
        keys = keys_of(table, by, "the losses")
        cells, counted = Cells.of(by, keys), table["amount"].to_numpy() >= threshold
        window = window if isinstance(window, Window) else Window.of(window)
        record = cls(window, threshold, cells, table[counted], cells.codes(keys)[counted])
        if not record.totals().any():
            raise InputError(
                f"No loss of at least {threshold:,.12g} lies in the window, {window}. Check the "
                "window and the threshold."
            )
        return record

    @property
    def dated(self) -> bool:
        """Whether the losses can be told apart by period."""
        return "year" in self.table

    def totals(self, first: pd.Timestamp | None = None, end: pd.Timestamp | None = None) -> Array:
        """The number of losses in each cell, in the window or between two other days."""
        times = self.window.times(self.table, "year")
        inside = (times >= (first or self.window.start)) & (times < (end or self.window.end))
        return np.bincount(self.codes[inside.to_numpy()], minlength=len(self.cells))

    def earlier(self) -> Array:
        """The number of losses in each cell before the window."""
        before = self.window.times(self.table, "year") < self.window.start
        return np.bincount(self.codes[before.to_numpy()], minlength=len(self.cells))

    def counts(self, period: str) -> pd.DataFrame:
        """The number of losses in each whole period, with a column for each cell."""
        if not self.dated:
            raise InputError(f"Counting by {period} needs a 'date' or 'year' column. Add one.")
        edges = self.window.edges(period)
        at = edges.searchsorted(self.window.times(self.table, period), side="right") - 1
        inside = (at >= 0) & (at < len(edges) - 1)
        counts = np.zeros((len(edges) - 1, len(self.cells)), dtype=int)
        np.add.at(counts, (at[inside], self.codes[inside]), 1)
        return pd.DataFrame(counts, edges[:-1].rename(period), self.cells.index)

    def facts(self) -> dict[str, Any]:
        """What was counted, for a summary."""
        counted = int(self.totals().sum())
        facts = {"Window": str(self.window), "Threshold": f"{self.threshold:,.12g}"}
        facts["Losses counted"] = f"{counted:,}"
        if counted < len(self.table):
            facts["Losses outside the window"] = f"{len(self.table) - counted:,}"
        return facts
