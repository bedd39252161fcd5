"""Dates as files spell them."""

from __future__ import annotations

import datetime as dt
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import rows_of
from opscale.data.parsing.numbers import is_missing
from opscale.data.parsing.raw import Column, text_of, tidy
from opscale.errors import DataWarning, InputError, warn

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan january januar janv janvier ene enero januari",
            "feb february februar févr février febrero februari",
            "mar march mär mrz märz mars marzo maart",
            "apr april avr avril abr abril",
            "may mai mayo mei maj",
            "jun june juni juin junio",
            "jul july juli juil juillet julio",
            "aug august août ago agosto",
            "sep sept september septembre septiembre",
            "oct october okt oktober octobre octubre",
            "nov november novembre noviembre",
            "dec december dez dezember déc décembre dic diciembre",
        ),
        start=1,
    )
    for name in names.split()
}
_TIME = re.compile(
    r"(?:t|,? (?:at )?|(?<=[a-z]{3}\d{4}):)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
    r"[-+: \d]*[a-z. ]{0,9}(?:[-+][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_PART = re.compile(r"\d+|[^\W\d_]+|[^-/.,' ]")
_NOISE = frozenset({"st", "nd", "rd", "th", "of", "de", "fy", "cy", "年", "月", "日"})
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_ISO_STAMP = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:|$)"
_FIRST_YEAR, _LAST_YEAR = 1900, 2100
_UNIX_DAY = dt.date(1970, 1, 1).toordinal()
_ORDER_OPTION = "dayfirst=True or False when reading (--dayfirst or --monthfirst)"


class UnclearOrderError(InputError):
    """No date in the column tells whether the day or the month comes first."""


class _Day(NamedTuple):
    """The first day of a period, and how exactly the cell gave it."""

    date: dt.date | None
    exact: str = "day"


@dataclass(frozen=True)
class Dates:
    """A column of dates. A bare year has no date, rather than an invented one."""

    column: Column
    days: list[_Day]  # one for each of its values
    kinds: frozenset[str]  # of "day", "month", "quarter", "year"
    reading: str
    dayfirst: bool | None  # if it matters

    def _dated(self) -> list[dt.date | None]:
        return [None if day.exact == "year" else day.date for day in self.days]

    def date(self) -> Array:
        """Each row's date."""
        never = np.iinfo(np.int64).min
        seconds = [86400 * (d.toordinal() - _UNIX_DAY) if d else never for d in self._dated()]
        return self.column.spread(seconds, never, np.int64).view("datetime64[s]")

    def year(self) -> Array:
        """Each row's year, as floats only if some have none."""
        years = [day.date.year if day.date else np.nan for day in self.days]
        if all(day.date for day in self.days) and not self.column.empty().any():
            return self.column.spread(years, 0, np.int64)
        return self.column.spread(years)

    def quarter(self) -> Array:
        """Each row's quarter."""
        return self.column.spread([(d.month + 2) // 3 if d else np.nan for d in self._dated()])


def read_dates(
    column: Column, dayfirst: bool | None = None, from_1904: bool = False, *, serials: bool = True
) -> Dates:
    """Read dates, months, quarters, years and, if ``serials``, Excel's day numbers.

    The whole column settles whether the day or the month comes first.
    """
    column = _without_times(column)
    epoch = None if not serials else dt.date(1904, 1, 1) if from_1904 else dt.date(1899, 12, 30)
    if (plain := _plain_days(column.values)) is not None:
        return Dates(column, plain, frozenset({"day"}), "dates", None)
    cache: dict[Any, tuple[_Day | None, _Day | None]] = {}
    both = []
    for cell in column.values:
        key = cell
        if isinstance(cell, str):
            key = tidy(cell).casefold()
            key = _TIME.sub("", key) if ":" in key else key
        if key not in cache:
            cache[key] = _read(key, epoch)
        both.append(cache[key])
    readings = {True: [pair[0] for pair in both], False: [pair[1] for pair in both]}
    order = _order(column, readings) if dayfirst is None else dayfirst
    column.refuse(
        [day is None for day in readings[order]],
        "is not a date" if serials else "is not a year or a quarter",
        f"Write 2024-12-31, 2024 Q4 or 2024, between {_FIRST_YEAR} and {_LAST_YEAR}"
        + ("." if dayfirst is None else f", and check {_ORDER_OPTION}."),
    )
    days = [day for day in readings[order] if day is not None]
    kinds = frozenset(day.exact for day in days if day.date)
    reading = " and ".join(f"{kind}s".replace("days", "dates") for kind in sorted(kinds))
    matters = readings[True] != readings[False]
    if matters:
        reading += ", day first" if order else ", month first"
    _warn_of_other_epochs(column, days)
    return Dates(column, days, kinds, reading, order if matters else None)


def _plain_days(cells: Sequence[Any]) -> list[_Day] | None:
    """The days, if every cell is a date already or is written as 2024-12-31."""
    kinds = set(map(type, cells))
    try:
        if kinds == {str} and all(map(_ISO.fullmatch, cells)):
            cells = list(map(dt.date.fromisoformat, cells))
        elif kinds != {dt.date}:
            return None
    except ValueError:
        return None
    usable = _FIRST_YEAR <= min(cells).year <= max(cells).year <= _LAST_YEAR
    return list(map(_Day, cells)) if usable else None


def _warn_of_other_epochs(column: Column, days: list[_Day]) -> None:
    """Other programs count days from a later year than Excel, so their dates land too early."""
    early = [
        day.date is not None
        and day.date.year < 1970
        and bool(re.fullmatch(r"\d{5}([.,]\d+)?", text_of(cell)))
        for cell, day in zip(column.values, days, strict=True)
    ]
    if any(early):
        cell = column.values[early.index(True)]
        number = int(text_of(cell)[:5])
        read, unix = days[early.index(True)].date, dt.date.fromordinal(_UNIX_DAY + number)
        rows = rows_of(column.rows, column.spread(early, False, bool))
        warn(
            DataWarning(
                f"Column {column.header!r} has day numbers that Excel's count puts before 1970, in "
                f"{rows}. {number} was read as {read}; counted from 1970, as R does, it is {unix}, "
                "and SAS and Stata count from 1960. Write the dates as 2024-12-31."
            )
        )


def _without_times(column: Column) -> Column:
    """Leave one value a day where that is quick, since time stamps are all distinct."""
    if column.native is not None and column.native.dtype.kind == "M":
        column = replace(column, native=column.native.dt.tz_localize(None).dt.normalize())
    elif len(column.rows) > 20_000 and (column.is_free_text or len(column.values) > 20_000):
        cells = column.native
        if cells is None:
            cells = column.labels(list(map(text_of, column.values)))
        if cells.str.match(_ISO_STAMP, na=True).all():
            column = replace(column, native=cells.str.slice(0, 10))
    return column.coded()


def _order(column: Column, readings: dict[bool, list[_Day | None]]) -> bool:
    pairs = list(zip(readings[True], readings[False], strict=True))
    only_day = [a is not None and b is None for a, b in pairs]
    only_month = [a is None and b is not None for a, b in pairs]
    if any(only_day) and any(only_month):
        cells = column.spread(column.values, None, object)
        first, second = (
            rows_of(column.rows, column.spread(only, False, bool), cells, most=3)
            for only in (only_day, only_month)
        )
        raise InputError(
            f"Column {column.header!r} has the day first in {first}, but the month first in "
            f"{second}. Write dates as 2024-12-31, or in one day-month order throughout."
        )
    if not (any(only_day) or any(only_month) or None in readings[True]):
        try:
            column.refuse(
                [a != b for a, b in pairs],
                "can be read day first or month first",
                f"Say which: {_ORDER_OPTION}.",
            )
        except InputError as error:
            raise UnclearOrderError(str(error)) from None
    return not any(only_month)


def _read(cell: Any, epoch: dt.date | None) -> tuple[_Day | None, _Day | None]:
    """A cell read day first and month first, with None where it cannot be."""
    if isinstance(cell, str) and (iso := _ISO.fullmatch(cell)):
        day = _day(*iso.groups())
    elif isinstance(cell, dt.date):
        day = _day(cell.year, cell.month, cell.day)
    elif isinstance(cell, pd.Period):
        return _read(str(cell).casefold(), epoch)
    elif isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        day = _from_number(float(cell), epoch)
    elif not isinstance(cell, str):
        day = None
    elif is_missing(cell):
        day = _Day(None)
    elif re.fullmatch(r"\d{5}(?:[.,]\d+)?|(?:\d{4}|\d{6}|\d{8})(?:[.,]0)?", cell):
        day = _from_number(float(cell.replace(",", ".")), epoch)
    else:
        parts = [p for p in _PART.findall(_WEEKDAY.sub("", cell)) if p not in _NOISE]
        if len(parts) == 3 and all(map(str.isdecimal, parts)) and len(parts[0]) < 3:
            first, second, year = parts
            return _day(year, second, first), _day(year, first, second)
        day = _from_parts(parts)
    return day, day


def _from_number(number: float, epoch: dt.date | None) -> _Day | None:
    if epoch and 10_000 <= number < 73_000:
        return _Day(epoch + dt.timedelta(int(number)))
    digits = f"{number:.0f}" if number.is_integer() else ""
    if len(digits) == 8:
        return _day(digits[:4], digits[4:6], digits[6:])
    if len(digits) == 6:
        return _day(digits[:4], digits[4:], 1, "month")
    return _day(digits, 1, 1, "year") if len(digits) == 4 else None


def _from_parts(parts: list[str]) -> _Day | None:
    shape = "".join(
        ("Y" if len(part) == 4 else "n") if part.isdecimal()
        else "M" if part in _MONTHS
        else "Q" if part in ("q", "qtr", "quarter")
        else "?"
        for part in parts
    )  # fmt: skip
    values = [str(_MONTHS.get(part, part)) for part in parts]
    # Where the year, the month or quarter, and the day are.
    days = {"Ynn": (0, 1, 2), "YMn": (0, 1, 2), "nMY": (2, 1, 0), "nMn": (2, 1, 0)}
    days |= {"MnY": (2, 0, 1), "Mnn": (2, 0, 1)}
    months = {"Yn": (0, 1), "YM": (0, 1), "nY": (1, 0), "MY": (1, 0), "Mn": (1, 0)}
    quarters = {"YQn": (0, 2), "QnY": (2, 1), "Qnn": (2, 1), "nQY": (2, 0)}
    if shape == "nQn":  # 1Q24 or 24Q1
        quarters[shape] = (2, 0) if len(parts[0]) == 1 else (0, 2)
    if shape in days:
        year, month, day = (values[i] for i in days[shape])
        return _day(year, month, day)
    if shape in months:
        year, month = (values[i] for i in months[shape])
        return _day(year, month, 1, "month")
    if shape in quarters:
        year, quarter = (values[i] for i in quarters[shape])
        return _day(year, 3 * int(quarter) - 2, 1, "quarter")
    return _day(values[0], 1, 1, "year") if shape == "Y" else None


def _day(year: str | int, month: str | int, day: str | int, exact: str = "day") -> _Day | None:
    try:
        number = int(year)
        if isinstance(year, str) and len(year) == 2:
            number += 1900 if number >= 69 else 2000
            # A loss in the future means that the two digits are a day, as in 19-03-31.
            if number > dt.date.today().year + 1:
                return None
        date = dt.date(number, int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return _Day(date, exact) if _FIRST_YEAR <= number <= _LAST_YEAR else None
