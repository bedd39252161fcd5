"""Years and quarters, numbered in one way for tables, series and labels."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import period_of

PERIODS = ("year", "quarter")
_YEARS = range(1800, 2300)


def numbered(table: pd.DataFrame, per: str) -> Array:
    """Each row's year, or its quarter counted from year 0."""
    years = period_of(table, "year")
    return years if per == "year" else 4 * years + period_of(table, "quarter") - 1


def as_index(periods: Any, per: str) -> pd.Index:
    """Numbered periods as the index of a series."""
    periods = np.asarray(periods, dtype=np.int64)
    if per == "year":
        return pd.Index(periods, name="year")
    return pd.PeriodIndex.from_ordinals(periods - 4 * 1970, freq="Q", name="quarter")


def read_index(index: pd.Index) -> tuple[Array, str] | None:
    """The numbered periods of an index, if it plainly holds years or quarters."""
    if not len(index):
        return None
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "YAQ":
        yearly = index.freqstr[0] != "Q"
        years = np.asarray(index.year if yearly else index.qyear)
        return (years, "year") if yearly else (4 * years + np.asarray(index.quarter) - 1, "quarter")
    if isinstance(index, pd.DatetimeIndex):
        for code, months in (("Y", 12), ("Q", 3)):
            steps = np.diff(np.sort(12 * index.year + index.month))
            if steps.all() and not (steps % months).any():
                return read_index(index.tz_localize(None).to_period(code))
        return None
    if _read(index[0]) is None:
        return None
    found = [_read(key) for key in index]
    kinds = {None if period is None else period[1] for period in found}
    if len(kinds) != 1 or None in kinds:
        return None
    return np.array([period[0] for period in found if period]), str(kinds.pop())


def _read(key: Any) -> tuple[int, str] | None:
    """A year such as 2003, or a quarter such as (2003, 1) or "2003Q1"."""
    text = "Q".join(map(str, key)) if isinstance(key, tuple) else str(key)
    match = re.fullmatch(r"(\d{4})(?:\.0)?(?:[ -]?Q([1-4])(?:\.0)?)?", text.strip().upper())
    if not match or int(match[1]) not in _YEARS:
        return None
    year = int(match[1])
    return (4 * year + int(match[2]) - 1, "quarter") if match[2] else (year, "year")
