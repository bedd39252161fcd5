"""From a file's bytes to a table of text cells."""

from __future__ import annotations

import codecs
import csv
import io
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from opscale.data.checks import FILE_ROW
from opscale.errors import InputError, did_you_mean, listing


@dataclass(frozen=True)
class Cells:
    """A file's cells, labelled by its own row numbers, and its separator if it is text."""

    frame: pd.DataFrame
    separator: str | None


def read_cells(path: Path, sheet: str | int | None, encoding: str | None) -> Cells:
    """Read a CSV file or a workbook without interpreting any value."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Cells(_frame(_workbook_rows(content, path.name, sheet), path.name), None)
    if sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheet {sheet!r}.")
    text = _decode(content, path.name, encoding)
    header = text.lstrip().partition("\n")[0]
    separator = max(",;\t|", key=header.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} of {path.name} is not valid CSV ({error}). Check its quotes."
        ) from error
    return Cells(_frame(rows, path.name), separator)


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}. Try 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {name} is not {encoding or 'UTF-8'} text. Save the file as CSV UTF-8, "
            'or name its encoding, such as encoding="cp1252" (--encoding cp1252).'
        ) from error


def _workbook_rows(content: bytes, name: str, sheet: str | int | None) -> list[list]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if sheet is not None and sheet not in names:
            raise InputError(
                f"{name} has no sheet {sheet!r}.{did_you_mean(sheet, names)} "
                f"Its sheets are {listing(names)}."
            )
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in names
            if sheet in (None, title)
        }
    except CalamineError as error:
        raise InputError(f"Cannot open {name} as a workbook ({error}). Save it again.") from error
    filled = {title: rows for title, rows in sheets.items() if rows}
    if len(filled) > 1:
        raise InputError(
            f"{name} has several sheets with data: {listing(filled)}. Choose one with sheet= "
            "(--sheet)."
        )
    return next(iter(filled.values()), [])


def _frame(rows: list[list], name: str) -> pd.DataFrame:
    numbered = {
        number: [cell.strip() if isinstance(cell, str) else cell for cell in row]
        for number, row in enumerate(rows, start=1)
    }
    numbered = {number: row for number, row in numbered.items() if any(c != "" for c in row)}
    if not numbered:
        raise InputError(f"{name} is empty.")
    header = [str(cell) for cell in numbered.pop(min(numbered))]
    for number, row in numbered.items():
        if len(row) < len(header) or any(cell != "" for cell in row[len(header) :]):
            raise InputError(
                f"Row {number} of {name} has {len(row)} cells, but the header has {len(header)}. "
                "Put the header on the first row, and quote values that contain the separator."
            )
    frame = pd.DataFrame(
        [row[: len(header)] for row in numbered.values()],
        index=pd.Index(list(numbered), name=FILE_ROW),
        columns=[title or f"unnamed_{i + 1}" for i, title in enumerate(header)],
        dtype=object,
    )
    frame = frame.where(frame != "")
    keep = [bool(title) or frame.iloc[:, i].notna().any() for i, title in enumerate(header)]
    frame = frame.loc[:, keep].copy()
    frame.attrs["source"] = name
    return frame
