"""Excel workbooks."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from opscale.data.checks import FILE_ROW
from opscale.data.parsing.column_names import LOSS_NAMES, Vocabulary
from opscale.data.parsing.header_row import HEAD, Layout, find_layout, refuse_empty
from opscale.data.parsing.limits import LIMITS, check_limit, check_shape
from opscale.data.parsing.raw import Cells, Column, rows_named
from opscale.errors import InputError, did_you_mean, listing

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def read_workbook(
    content: bytes, source: str, wanted: Vocabulary, sheet: str | int | None
) -> Cells:
    """The cells of the sheet that is asked for, or of the only one that holds such a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        from_1904 = _inspect(content, source) if content.startswith(b"PK") else False
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [s.name for s in sheets]
        hidden = {s.name for s in sheets if s.visible != SheetVisibleEnum.Visible}
        found = {}
        for name in names if sheet is None else [_named(sheet, names, source)]:
            page = book.get_sheet_by_name(name)
            if page.end is not None:
                _check_area(source, page.end[0] + 1, page.end[1] + 1)
                head = page.to_python(skip_empty_area=False, nrows=page.start[0] + 3 * HEAD)  # type: ignore[index]
                if layout := find_layout(head, wanted):
                    found[name] = page, layout
        name = _choose(
            {name: layout for name, (_, layout) in found.items()}, hidden, wanted, source
        )
        page, layout = found[name]
        body = page.to_python(skip_empty_area=False)[layout.start :]
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise _unreadable(source, error) from error
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # calamine's answer to some damaged files
            raise
        raise _unreadable(source, error) from error
    first = layout.start + 1
    rows = rows_named(pd.RangeIndex(first, first + len(body), name=FILE_ROW), source)
    columns = [
        _column(header, rows, [row[i] for row in body]) for i, header in enumerate(layout.headers)
    ]
    others = [other for other in found if other != name]
    note = f"Sheet {name!r} of a workbook" + (f", and not {listing(others)}." if others else ".")
    return Cells(rows, columns, (note, *layout.notes()), layout.titles, from_1904=from_1904)


def _unreadable(source: str, error: BaseException) -> InputError:
    return InputError(
        f"Cannot open {source} as a workbook ({error}). Save it again as XLSX or CSV, without a "
        "password. If it is a zip archive, unpack it."
    )


def _column(header: str, rows: pd.DataFrame, cells: list[Any]) -> Column:
    kinds = set(map(type, cells))
    if kinds <= {float, int}:
        return Column(header, rows, pd.Series(cells, dtype=float))
    if bool in kinds:  # True would be taken for the number 1
        cells = [str(cell).upper() if isinstance(cell, bool) else cell for cell in cells]
    column = Column.of(header, rows, pd.Series(cells, dtype=object))
    if set(map(type, column.values)) <= {float, int}:
        return replace(column, native=pd.Series(column.spread(column.values, np.nan)))
    return column


def _named(sheet: str | int, names: list[str], source: str) -> str:
    if sheet in names:
        return str(sheet)
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise InputError(
        f"{source} has no sheet {sheet!r}.{did_you_mean(sheet, names)} Its sheets are "
        f"{listing(names, 20)}. Give one by name, or counted from 0, with sheet= (--sheet)."
    )


def _choose(layouts: dict[str, Layout], hidden: set[str], wanted: Vocabulary, source: str) -> str:
    if not layouts:
        raise refuse_empty(source)
    suitable = [name for name, layout in layouts.items() if wanted.suits(layout.headers)]
    # A sheet of notes may mention a column, but has no header of several.
    tables = (
        [name for name in suitable if layouts[name].rank.filled > 1] or suitable or list(layouts)
    )
    tables = [name for name in tables if name not in hidden] or tables
    if len(tables) > 1 and "amount" not in wanted.usual:
        tables = [name for name in tables if not _lists_losses(layouts[name])] or tables
    if len(tables) > 1:
        raise InputError(
            f"{source} has several sheets that could hold the table: {listing(tables, 20)}. "
            f'Choose one: sheet="{tables[0]}" (--sheet).'
        )
    return tables[0]


def _lists_losses(layout: Layout) -> bool:
    return Vocabulary(LOSS_NAMES, (("amount",),)).suits(layout.headers)


def _check_area(source: str, rows: int, columns: int) -> None:
    check_shape(source, rows, columns)
    check_limit(source, rows * columns, "cells in one sheet")


def _inspect(content: bytes, source: str) -> bool:
    """Check a zipped workbook's size before unpacking it, and tell if its days count from 1904."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_limit(source, sum(part.file_size for part in archive.infolist()), "bytes unpacked")
        from_1904 = False
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as part:
                    _check_extent(part, source)
            elif name == "xl/workbook.xml":
                from_1904 = bool(re.search(rb'date1904="(1|true)"', archive.read(name)))
        return from_1904


def _check_extent(part: IO[bytes], source: str) -> None:
    """One stray value in a far corner would make calamine allocate the whole rectangle."""
    block = part.read(2**12)
    if declared := _DIMENSION.search(block):
        rows, columns = int(declared[2]), _column_number(declared[1])
        if rows * columns <= LIMITS["cells in one sheet"]:
            return
    # The declared range also counts cells that only have a format, so look at the values.
    rows = columns = 0
    while block:
        if cells := _FILLED_CELL.findall(block):
            rows = max(rows, int(cells[-1][1]))
            columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
            _check_area(source, rows, columns)
        more = part.read(2**22)
        block = more and block[-200:] + more


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**i for i, code in enumerate(reversed(letters)))
