"""From cells to a table with our names and types."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.bank_names import grouped, without_punctuation
from opscale.data.basel import CATEGORIES, is_level_2, standard_labels
from opscale.data.checks import FILE_ROW, refuse_rows, rows_of, source_of, whole_numbers
from opscale.data.parsing.column_names import MONEY, Vocabulary, is_amount_like, stated_order
from opscale.data.parsing.dates import read_dates
from opscale.data.parsing.numbers import (
    MARK_NAMES,
    Numbers,
    is_missing,
    is_number,
    likely_mark,
    read_numbers,
)
from opscale.data.parsing.raw import Cells, Column, text_of, tidy
from opscale.data.parsing.total_rows import records
from opscale.data.parsing.units import currency_code
from opscale.errors import DataWarning, InputError, listing, warn

_NUMERIC = (*MONEY, "weight", "rate", "index")
_NAMES = ("bank", "name", "acquirer", "acquired", "column", "from", "to")
_NOT_NUMBERS = (*_NAMES, *CATEGORIES, "date", "year", "quarter", "currency")
_CODE = re.compile(r"0\d+|\d{16,}")
# Excel writes its errors in the user's language: #REF!, #BEZUG!, #¡VALOR!, #NOM?
_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-Ý]{3,12}(/0)?[!?]")
_QUARTER = re.compile(r"(?:q|qtr|quarter)? ?([1-4])(?:\.0|q)?", re.I)


@dataclass
class Typed:
    """A typed table, and how each of its columns came about. All are keyed by our names."""

    table: pd.DataFrame
    cells: Cells
    headers: dict[str, str] = field(default_factory=dict)
    readings: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, Numbers] = field(default_factory=dict)  # those that were spelled out
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    units: dict[str, float] = field(default_factory=dict)  # those that were applied
    dayfirst: bool | None = None  # the order of the dates, if it mattered


def typed_table(
    cells: Cells,
    wanted: Vocabulary,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    categories: Mapping[str, Mapping[str, str]] | None = None,
) -> Typed:
    """Name and type a file's columns, and keep its row numbers."""
    cells = _with_headers(cells, wanted)
    source = source_of(cells.rows, "the table")
    headers = [column.header for column in cells.columns]
    names = wanted.assign(headers, [not c.empty().all() for c in cells.columns], source)
    cells = records(cells, names)
    _check_short_rows(cells, names)
    parsed = {
        column.header: read_numbers(column, percent=names.get(column.header) not in MONEY)
        for column in cells.columns
        if _needs_parsing(column, names.get(column.header))
        and not wanted.is_identifier(column.header)
    }
    marks = cells.marks | {mark for numbers in parsed.values() if (mark := numbers.proves())}
    likely = likely_mark(cells.separator, marks)
    typed, data = Typed(cells.rows, cells), {}
    # These matter only if the column is used, which is not yet known.
    deferred: dict[str, str] = {}
    required = {name for group in wanted.required for name in group}
    for column in cells.columns:
        ours = names.get(column.header)
        name = ours or column.header
        if ours is None and name in names.values():
            name += "_in_file"  # kept, though another column takes its name
        if ours and ours not in required and len(cells.rows) and column.empty().all():
            warn(DataWarning(f"Column {column.header!r} of {source} is empty, and was left out."))
            continue
        values: Any
        problem = None
        if ours in (*_NAMES, *CATEGORIES, "currency", "threshold"):
            _refuse_error_cells(column, lookup=ours in ("bank", "threshold"))
        elif wanted.is_identifier(column.header):
            _refuse_error_cells(column.coded(), lookup=True)
        if ours in CATEGORIES:
            mapping = (categories or {}).get(name, {})
            values, reading, typed.spellings[name] = _categories(column.coded(), name, mapping)
        elif ours in (*_NAMES, "currency"):
            column = column.coded()
            spell = currency_code if ours == "currency" else tidy
            values, reading = column.labels(list(map(spell, column.values))), "text"
        elif ours in ("date", "year", "quarter"):
            values, reading = column, ""  # they depend on each other
        elif column.header in parsed:
            numbers = parsed[column.header]
            values, reading, problem = _numbers(numbers, ours in _NUMERIC, decimal, likely)
            typed.numbers[name] = numbers
        else:
            values, reading = _as_saved(column, ours in _NUMERIC)
        if reading == "text" and ours in (None, "bank"):
            problem = problem or _compare_spellings(column, is_bank=ours == "bank")
        if problem:
            deferred[name] = problem
        data[name], typed.headers[name], typed.readings[name] = values, column.header, reading
    for name in (name for name in CATEGORIES if name in wanted.usual and name not in data):
        # Codes say what they are under any header. The file's own column stays.
        for column in (c for c in cells.columns if c.header not in names and len(c.values)):
            if all(is_level_2(cell, name) for cell in column.values):
                mapping = (categories or {}).get(name, {})
                data[name], reading, typed.spellings[name] = _categories(column, name, mapping)
                typed.headers[name], typed.readings[name] = column.header, reading
                break
    for name in sorted(set(categories or ()) - set(typed.spellings)):
        warn(
            DataWarning(
                f"{source} has no column {name!r} for categories= (--categories) to rename."
            )
        )
    _type_periods(data, typed, dayfirst, "amount" in wanted.usual)
    arrays = {n: v.array if isinstance(v, pd.Series) else v for n, v in data.items()}
    typed.table = pd.DataFrame(arrays, index=cells.rows.index, copy=False)
    typed.table.attrs.update(cells.rows.attrs)
    if deferred:
        typed.table.attrs["column_warnings"] = deferred
    if "amount" in data and typed.headers["amount"].casefold() != "amount":
        typed.table.attrs["amount_header"] = typed.headers["amount"]
        if not wanted.is_chosen("amount", typed.headers["amount"]):
            _warn_of_other_amounts(typed)
    return typed


def _refuse_error_cells(column: Column, lookup: bool) -> None:
    """An error must not become a label, or an empty threshold. ``lookup`` counts #N/A as one."""
    column.refuse(
        [_is_error(cell) or (lookup and cell == "#N/A") for cell in column.values],
        "holds a spreadsheet error",
        "Mend the formula, or write the value.",
    )


def _is_error(cell: object) -> bool:
    return type(cell) is str and cell.startswith("#") and bool(_ERROR.fullmatch(cell))


def _warn_of_other_amounts(typed: Typed) -> None:
    table, header = typed.table, typed.headers["amount"]
    others = [
        name
        for name, other in typed.headers.items()
        if name == other != header and is_amount_like(name) and name in table
        if table[name].dtype.kind in "iuf" and not table[name].equals(table["amount"])
    ]
    if others:
        table.attrs["other_amounts"] = others
        warn(
            DataWarning(
                f"The amount was taken to be column {header!r} of {source_of(table, 'the table')}, "
                f"but {listing(others)} could be it too. To choose another, or to confirm it, give "
                f'columns={{"amount": "{others[0]}"}} (--column "amount={others[0]}").'
            )
        )


def _with_headers(cells: Cells, wanted: Vocabulary) -> Cells:
    """Give every column a header of its own, and leave out those with no header and no cells."""
    columns: dict[str, Column] = {}
    for number, column in enumerate(cells.columns, start=1):
        if not column.header and column.empty().all():
            continue
        header = column.header or f"unnamed_{number}"
        if header in columns and wanted.name_of(header):
            raise InputError(
                f"{source_of(cells.rows, 'The table')} has more than one column named {header!r}. "
                "Rename or remove the extra ones."
            )
        while header in columns:
            header += f"_{number}"
        columns[header] = replace(column, header=header, position=number - 1)
    return replace(cells, columns=list(columns.values()))


def _check_short_rows(cells: Cells, names: dict[str, str]) -> None:
    """A row that ends early may have lost a cell anywhere, or the file may be cut off."""
    if cells.widths is None:
        return
    ends = {column.header: column.position + 1 for column in cells.columns}
    needed, width = max((ends[header] for header in names), default=0), max(ends.values())
    refuse_rows(
        cells.rows,
        cells.widths < needed,
        f"There are fewer cells than the header's {width}",
        "Give every row a cell for each column, and check that the file is complete.",
    )
    if (cells.widths < width).any():
        warn(
            DataWarning(
                f"There are fewer cells than the header's {width} in "
                f"{rows_of(cells.rows, cells.widths < width)}. The last columns were taken as "
                "empty. Check that no cell is missing before them."
            )
        )


def _needs_parsing(column: Column, name: str | None) -> bool:
    if name in _NUMERIC:
        return column.native is None or column.native.dtype.kind in "bM"
    if name in _NOT_NUMBERS or column.native is not None:
        return False
    sample = [
        cell for cell in column.values[:: len(column.values) // 50 + 1] if not is_missing(cell)
    ]
    return sum(map(is_number, sample)) >= len(sample) / 2 > 0


def _numbers(
    numbers: Numbers, required: bool, decimal: str | None, likely: str | None
) -> tuple[Any, str, str | None]:
    """The values, how they were read, and what kept them from being numbers."""
    column = numbers.column
    if not required and any(isinstance(c, str) and _CODE.fullmatch(c) for c in column.values):
        return _text(column), "text (codes)", None
    try:
        mark = numbers.mark(decimal, likely)
        values = numbers.values(mark)
    except InputError as error:
        if required:
            raise
        # A column that nobody may need must not stop the reading.
        mostly_numbers = min(numbers.failures().values()) <= len(column.rows) / 4
        problem = f"{error} Until then the column is text."
        return _text(column), "text", problem if mostly_numbers else None
    differ = not np.array_equal(numbers.readings["."], numbers.readings[","], equal_nan=True)
    reading = f"numbers with a {MARK_NAMES[mark]}" if differ else "numbers"
    return values if required else _whole_if_possible(values), reading, None


def _as_saved(column: Column, required: bool) -> tuple[Any, str]:
    values = column.native
    if values is None:
        words = {str(cell).casefold() for cell in column.values[:7]}
        if words and words <= {"true", "false"} and len(column.values) < 7:
            truth = [str(cell).casefold() == "true" for cell in column.values]
            kind = "boolean" if column.empty().any() else bool
            return pd.Series(column.spread(truth, None, object)).astype(kind), "true or false"
        if not column.values:
            return np.full(len(column.rows), np.nan), "empty"
        if all(isinstance(cell, dt.date) for cell in column.values):
            return _dates(column.spread(column.values, None, object)), "dates"
        return _text(column), "text"
    if required:
        floats = values.to_numpy(float, na_value=np.nan)
        problem = f"Column {column.header!r} is not a finite number"
        refuse_rows(column.rows, np.isinf(floats), problem, "Correct those rows.", floats)
        return floats, "numbers"
    if values.dtype == float and column.rows.index.name == FILE_ROW:
        return _whole_if_possible(values.to_numpy()), "numbers"
    other = "text" if column.is_free_text else str(values.dtype)
    return values, "numbers" if values.dtype.kind in "iuf" else other


def _dates(cells: Array) -> Any:
    try:
        return pd.to_datetime(cells).array
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 counts nanoseconds, which end in 2262
        return pd.array(cells.astype("datetime64[us]"))


def _whole_if_possible(values: Array) -> Array:
    whole = (values == np.floor(values)).all() and (np.abs(values) < 1e15).all()
    return values.astype(np.int64) if whole else values


def _text(column: Column) -> pd.Series:
    texts = (cell if type(cell) is str else text_of(cell) for cell in column.values)
    return column.labels([t if t.isascii() else unicodedata.normalize("NFC", t) for t in texts])


def _compare_spellings(column: Column, is_bank: bool) -> str | None:
    """A second spelling of a label, or an error, would be a bank or a covariate's level."""
    if is_bank:
        groups = grouped(sorted(set(map(tidy, column.values))), without_punctuation)
    elif len(column.values) <= min(200, len(column.rows) / 2):
        try:
            _refuse_error_cells(column, lookup=False)
        except InputError as error:
            return str(error)
        labels = {unicodedata.normalize("NFC", text_of(cell)) for cell in column.values}
        groups = grouped(sorted(labels), lambda label: tidy(label).casefold().rstrip("."))
    else:
        return None
    if similar := [listing(labels) for labels in groups.values() if len(labels) > 1]:
        return (
            f"In column {column.header!r} of {source_of(column.rows, 'the table')}, labels that "
            f"differ only in case or punctuation count as different: {'; '.join(similar[:5])}. "
            "Spell each one way."
        )
    return None


def _categories(
    column: Column, name: str, mapping: Mapping[str, str]
) -> tuple[pd.Series, str, dict[str, str]]:
    cells = list(map(tidy, column.values))
    labels = standard_labels(cells, name, mapping)
    counts = np.bincount(column.codes + 1, minlength=len(cells) + 1)[1:]
    spellings = {
        labels[i]: cells[i] for i in sorted(range(len(cells)), key=lambda i: (counts[i], cells[i]))
    }
    others = sorted(set(labels) - {*CATEGORIES[name], *mapping.values(), ""})
    if others:
        warn(
            DataWarning(
                f"Column {column.header!r} of {source_of(column.rows, 'the table')} has categories "
                f"that are not Basel's, which are kept: {listing(others, 20)}. To rename any, "
                f'give categories={{"{name}": {{"{others[0]}": "..."}}}} (--categories).'
            )
        )
    basel = len(set(labels).intersection(CATEGORIES[name]))
    rest = len(set(labels)) - basel
    reading = f"categories: {basel} of Basel's" + (f" and {rest:,} more" if rest else "")
    return column.labels(labels), reading, spellings


def _type_periods(data: dict[str, Any], typed: Typed, dayfirst: bool | None, losses: bool) -> None:
    """Type the date, year and quarter, any of which may be written as any other."""
    found = {name: data[name] for name in ("date", "year", "quarter") if name in data}
    years: list[Array] = []
    quarters: Array | None = None
    for name, column in found.items():
        if name == "quarter":
            column = column.coded()
            simple = [_QUARTER.fullmatch(tidy(cell)) for cell in column.values]
            if any(simple):
                column.refuse(
                    [not m for m in simple], "is not 1 to 4", "Write Q1 to Q4, or 1 to 4."
                )
                quarters = column.spread([int(m[1]) for m in simple if m])
                typed.readings[name] = "quarters"
                continue
        if name == "year" and (counted := _counted_years(column)) is not None:
            years.insert(0, counted)
            typed.readings[name] = "numbered years"
            continue
        order = stated_order(column.header) if dayfirst is None else dayfirst
        dates = read_dates(column, order, typed.cells.from_1904, serials=name == "date")
        typed.readings[name] = dates.reading
        typed.dayfirst = typed.dayfirst if dates.dayfirst is None else dates.dayfirst
        years.insert(0 if name == "year" else len(years), dates.year())
        if name == "date" and dates.kinds == {"year"}:
            del data[name]
            typed.readings[name] = "years, so there is no date"
        elif name == "date":
            data[name] = dates.date()
        # A bank table with several dates in a year is quarterly.
        several = not losses and _repeats_years(data, dates.year(), dates.quarter())
        if name == "quarter" or dates.kinds == {"quarter"} or several:
            quarters = dates.quarter()
    for other in years[1:]:
        if np.array_equal(years[0], other):
            continue
        _compare_years(typed, years[0], other)
        years[0] = (
            np.where(np.isnan(years[0]), other, years[0]) if np.isnan(years[0]).any() else years[0]
        )
    for name, values in (("year", years[0] if years else None), ("quarter", quarters)):
        if values is not None:
            data[name] = whole_numbers(typed.cells.rows.assign(**{name: values}), name)


def _counted_years(column: Column) -> Array | None:
    """Years such as 1, 2 and 3, or 18 and 19, as they are."""
    if (
        column.native is None
        or column.native.dtype.kind not in "iuf"
        or not column.native.max() < 100
    ):
        return None
    warn(
        DataWarning(
            f"The years in column {column.header!r} have no century, and are used as they are. "
            "If they are calendar years, write them with four digits."
        )
    )
    return column.native.to_numpy(float, na_value=np.nan)


def _repeats_years(data: dict[str, Any], year: Array, quarter: Array) -> bool:
    periods = pd.DataFrame({"bank": np.asarray(data.get("bank", year)), "year": year, "q": quarter})
    return bool(periods.drop_duplicates().duplicated(["bank", "year"]).any())


def _compare_years(typed: Typed, year: Array, other: Array) -> None:
    differ = np.abs(year - other) > 0
    if differ.any():
        typed.cells = typed.cells.noting(
            f"The year is not that of the date in {rows_of(typed.cells.rows, differ)}. "
            "The year column is used."
        )
