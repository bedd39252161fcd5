"""Dates as files spell them."""

from __future__ import annotations

import datetime as dt
import re

import numpy as np
import pandas as pd

from opscale.data.checks import refuse_rows
from opscale.errors import InputError

_TIME = r"(?:[T ]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _TIME)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})" + _TIME)


def parse_dates(frame: pd.DataFrame, column: str, dayfirst: bool | None = None) -> pd.Series:
    """A column as dates. The whole column settles whether the day or the month comes first."""
    values = frame[column]
    if values.dtype.kind == "M":
        return values
    codes, distinct = pd.factorize(values)
    readings = {
        order: [_read(value, order) for value in distinct]
        for order in ((True, False) if dayfirst is None else (dayfirst,))
    }
    best = min(readings.values(), key=lambda dates: dates.count(None))
    unread = np.array([date is None for date in best] + [False])
    refuse_rows(
        frame,
        unread[codes],
        f"Column {column!r} is not a date",
        "Write dates as 2024-12-31, or in one day-month order throughout.",
        values,
    )
    for other in readings.values():
        if None not in other and other != best:
            example = next(v for v, a, b in zip(distinct, best, other, strict=True) if a != b)
            raise InputError(
                f"The dates in column {column!r}, such as {example!r}, can be read day first or "
                "month first. Say which: dayfirst=True or False when reading "
                "(--dayfirst or --monthfirst)."
            )
    dates = np.array([*best, None], dtype="datetime64[s]")
    return pd.Series(dates[codes], index=frame.index)


def _read(value: object, dayfirst: bool) -> dt.date | None:
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, value.day)
    text = str(value).strip()
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = match.group(1, 2, 3) if dayfirst else match.group(2, 1, 3)
    else:
        return None
    try:
        return dt.date(int(year), int(month), int(day))
    except ValueError:
        return None
