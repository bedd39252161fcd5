"""Excel workbooks: which sheets hold the table, and their cells."""

from __future__ import annotations

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from opscale.data.checks import FILE_ROW
from opscale.data.parsing.column_names import LOSS_NAMES, Vocabulary, size_name
from opscale.data.parsing.excel_internals import Xls, Xlsx, check_area
from opscale.data.parsing.header_row import HEAD, Layout, find_layout, refuse_empty
from opscale.data.parsing.numbers import is_number
from opscale.data.parsing.raw import Cells, Column, rows_named
from opscale.errors import DataWarning, InputError, did_you_mean, listing, warn

Sheets: TypeAlias = str | int | Sequence[str | int] | None
_SUMMARY = re.compile(r"summar|total|pivot|overview", re.I)
_OTHER_FLAGS = "--internal-sheet and --banks-sheet are for those files"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ParseError, struct.error)


@dataclass(frozen=True)
class _Sheet:
    name: str
    page: Any  # calamine's
    layout: Layout
    sample: list[list[Any]]  # the first rows below the header
    hidden: bool

    @property
    def n_rows(self) -> int:
        return int(self.page.end[0]) + 1 - self.layout.start

    def names(self, wanted: Vocabulary) -> set[str]:
        """Its columns, under our names where they have one."""
        return {wanted.name_of(h) or h.casefold() for h in self.layout.headers if h}

    def has_figures(self) -> bool:
        """Whether there are records, which a sheet that only describes the fields lacks."""
        return any(is_number(cell) for row in self.sample for cell in row)

    def lists_losses(self) -> bool:
        return Vocabulary(LOSS_NAMES, (("amount",),)).suits(self.layout.headers)


def read_workbook(
    content: bytes, source: str, wanted: Vocabulary, sheet: Sheets, read_elsewhere: Sequence[Sheets]
) -> list[Cells]:
    """The cells of each sheet that is asked for, or of the only one that holds such a table.

    Other sheets that look like data draw a warning, unless they are in ``read_elsewhere``.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        zipped = Xlsx(content, source) if content.startswith(b"PK") else None
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        internals = zipped or Xls(content)
        listed = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names, found = [s.name for s in listed], {}
        for entry in listed:
            page = book.get_sheet_by_name(entry.name)
            if page.end is not None:
                check_area(source, page.end[0] + 1, page.end[1] + 1)
                head = page.to_python(skip_empty_area=False, nrows=page.start[0] + 3 * HEAD)  # type: ignore[index]
                if layout := find_layout(head, wanted):
                    hidden = entry.visible != SheetVisibleEnum.Visible
                    found[entry.name] = _Sheet(
                        entry.name, page, layout, head[layout.start :], hidden
                    )
        chosen = _chosen(sheet, found, names, wanted, source)
        parts = []
        for one in chosen:
            label = source if len(chosen) == 1 else f"{source} (sheet {one.name!r})"
            parts.append(_cells(one, label, internals, book.sheet_names.index(one.name)))
    except (CalamineError, *_DAMAGE) as error:
        raise _unreadable(source, error) from error
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # calamine's answer to some damaged files
            raise
        raise _unreadable(source, error) from error
    read = [one.name for one in chosen]
    others = [name for name in found if name not in read]
    elsewhere = {_find(s, names) for sheets in read_elsewhere for s in _as_list(sheets)}
    _warn_of_skipped([found[n] for n in others if n not in elsewhere], chosen, wanted, source)
    note = f"Sheet{'s' * (len(read) > 1)} {listing(read, 40)} of a workbook"
    note += f", and not {listing(others)}." if others else "."
    return [replace(cells, notes=(note, *cells.notes)) for cells in parts]


def _unreadable(source: str, error: BaseException) -> InputError:
    return InputError(
        f"Cannot open {source} as a workbook ({error}). Save it again as XLSX or CSV, without a "
        "password. If it is a zip archive, unpack it."
    )


def _cells(sheet: _Sheet, source: str, internals: Xls | Xlsx, number: int) -> Cells:
    layout = sheet.layout
    body = sheet.page.to_python(skip_empty_area=False)[layout.start :]
    # calamine gives an error cell as an empty one, and may leave out the last rows for it.
    for (row, column), error in internals.errors(number).items():
        if row >= layout.start and column < len(layout.headers) and layout.headers[column]:
            check_area(source, row + 1, len(layout.headers))
            body += [[""] * len(layout.headers) for _ in range(layout.start + len(body), row + 1)]
            body[row - layout.start][column] = error
    first = layout.start + 1
    rows = rows_named(pd.RangeIndex(first, first + len(body), name=FILE_ROW), source)
    columns = [
        _column(header, rows, [row[i] for row in body]) for i, header in enumerate(layout.headers)
    ]
    notes = tuple(layout.notes())
    return Cells(
        rows, columns, notes, layout.titles, from_1904=internals.from_1904, sheet=sheet.name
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


def _as_list(sheet: Sheets) -> list[str | int]:
    return [] if sheet is None else list(sheet) if isinstance(sheet, list | tuple) else [sheet]  # type: ignore[list-item]


def _find(sheet: str | int, names: list[str]) -> str | None:
    """A sheet by its name, or else by its position. The number 2023 can only be a name."""
    if sheet in names:
        return str(sheet)
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    return str(sheet) if str(sheet) in names else None


def _chosen(
    sheet: Sheets, found: dict[str, _Sheet], names: list[str], wanted: Vocabulary, source: str
) -> list[_Sheet]:
    asked = _as_list(sheet)
    if not found:
        raise refuse_empty(source)
    if sheet is None or asked == ["*"] or (asked == ["all"] and "all" not in names):
        tables = _candidates(list(found.values()), wanted)
        if sheet is None and len(tables) > 1:
            raise InputError(
                f"{source} has several sheets that could hold the table: "
                f'{listing([s.name for s in tables], 20)}. Choose one, as in sheet="'
                f'{tables[0].name}", or stack them with a list or sheet="*" (--sheet NAME for '
                f"each, or --sheet all; {_OTHER_FLAGS})."
            )
        return _alike(tables, wanted)
    chosen: list[str] = []
    for one in asked or [""]:
        if (name := _find(one, names)) is None:
            raise InputError(
                f"{source} has no sheet {one!r}.{did_you_mean(one, names)} Its sheets are "
                f"{listing(names, 20)}. Give one by name, or counted from 0, with sheet= "
                f"(--sheet; {_OTHER_FLAGS})."
            )
        if name in chosen:
            raise InputError(f"Sheet {name!r} of {source} is given twice. Give it once.")
        if name not in found:
            raise refuse_empty(f"Sheet {name!r} of {source}")
        chosen.append(name)
    return [found[name] for name in chosen]


def _candidates(sheets: list[_Sheet], wanted: Vocabulary) -> list[_Sheet]:
    """The sheets that could hold the table. Each test applies only if some sheet passes it."""
    for test in (
        lambda s: s.layout.rank.suits,
        _Sheet.has_figures,
        # A sheet of notes may mention a column, but has no header of several.
        lambda s: s.layout.rank.filled > 1,
        lambda s: not s.hidden,
        lambda s: "amount" in wanted.usual or not s.lists_losses(),
    ):
        sheets = list(filter(test, sheets)) or sheets
    return sheets


def _alike(sheets: list[_Sheet], wanted: Vocabulary) -> list[_Sheet]:
    """The sheets laid out like the longest, so that a summary is not stacked with its details."""
    sheets = [s for s in sheets if not _SUMMARY.search(s.name)] or sheets
    usual = max(sheets, key=lambda s: s.n_rows).names(wanted)
    return [s for s in sheets if len(s.names(wanted) & usual) > len(usual) / 2]


def _warn_of_skipped(
    others: list[_Sheet], chosen: list[_Sheet], wanted: Vocabulary, source: str
) -> None:
    usual, width = chosen[0].names(wanted), chosen[0].layout.rank.filled

    def looks_like_data(sheet: _Sheet) -> bool:
        names, rank = sheet.names(wanted), sheet.layout.rank
        if not sheet.has_figures() or ("amount" not in wanted.usual and sheet.lists_losses()):
            return False
        if rank.suits:
            return True
        sizes = "assets" in names or any(map(size_name, sheet.layout.headers))
        if "amount" in wanted.usual and sizes and "assets" not in usual:
            return False  # the bank table
        return len(names & usual) > len(usual) / 2 or (rank.filled == width and sheet.n_rows > 2)

    if skipped := [
        f"{s.name!r} ({s.n_rows:,} row{'s' * (s.n_rows != 1)}{', hidden' * s.hidden})"
        for s in others
        if looks_like_data(s)
    ]:
        warn(
            DataWarning(
                f"Only {listing([s.name for s in chosen])} of {source} was read. These sheets look "
                f"like data too, and were skipped: {', '.join(skipped)}. If they belong to the "
                f"table, give them its headers and list every sheet in sheet= (--sheet; "
                f"{_OTHER_FLAGS})."
            )
        )
