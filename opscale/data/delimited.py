"""Text files with a separator between cells."""

from __future__ import annotations

import csv
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opscale.data.amounts import PLAIN, is_number, likely_mark, proved_mark
from opscale.data.cells import Cells, Column
from opscale.data.checks import refuse_rows
from opscale.data.decoding import as_utf8
from opscale.data.headers import Vocabulary
from opscale.data.layout import Layout, find_layout, refuse_empty
from opscale.data.limits import check_limit, check_shape
from opscale.data.splitting import QUOTES, Body
from opscale.errors import InputError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_UNSPLIT = "\x1f"  # a separator that no file has
_SAMPLE_BYTES, _SAMPLE_ROWS = 2**19, 300
_LABELS = ("bank", "name", "from", "date", "business_line", "event_type", "currency")
_CODE = re.compile(r"0\d.*|\d{16,}")
_NOT_TEXT = re.compile(r"[-+]?(?:[\d.,]+(?:e[-+]?\d+)?|inf(?:inity)?|nan)|true|false", re.I)


class _Dialect(NamedTuple):
    separator: str
    layout: Layout
    head: list[list[str]]  # the first rows
    ends: list[int]  # the line that each of them ends on
    regular: bool  # most of them are as wide as the header


def read_delimited(
    raw: bytes,
    path: Path | None,
    source: str,
    wanted: Vocabulary,
    encoding: str | None,
    decimal: str | None,
) -> Cells:
    """Split a text file into cells. Only plain numbers, whose mark is settled, are converted."""
    content, encoding = as_utf8(raw, source, encoding)
    lines = _first_lines(content, source)
    separator, layout, head, ends, _ = _dialect(list(map(bytes.decode, lines)), source, wanted)
    width = len(layout.headers)
    offset = sum(map(len, lines[: ends[layout.start - 1]]))
    ending = "\r" if lines[0].endswith(b"\r") else "\n"
    line_ends, separators = _count(content, offset, ending + separator)
    check_shape(source, line_ends, width)
    sample = list(itertools.zip_longest(*head[layout.start :], fillvalue=""))[:width]
    marks, mark, types = _plan(sample, layout.headers, wanted, separator, decimal)
    has_quotes = b'"' in content
    # pandas reads a named file on several threads.
    direct = content is raw and layout.start == ends[0] == 1 and lines[0].endswith(b"\n")
    padded = separator != " " and f'{separator} "'.encode() in content[:_SAMPLE_BYTES]
    free = _free_text(sample, layout.headers, wanted, types)
    free = free if free and content.isascii() else frozenset()  # accents need normalising
    body = Body(content, offset, separator, padded, source, layout.start, free)
    columns, widths = body.split(layout.headers, types, mark, path if direct else None)
    rows = columns[0].rows
    inside = _separators_inside(columns, separator, width) if has_quotes else 0
    if widths is None and separators != (width - 1) * len(rows) + inside:
        widths = body.widths()
    named = max(i + 1 for i, header in enumerate(layout.headers) if header)
    refuse_rows(
        rows,
        np.any([~column.empty() for column in columns[named:]], axis=0),
        f"There are more cells than the header's {named}",
        f"Put quotes around any value that contains {separator!r}, and give every column a header.",
    )
    how = f"separated by {_SEPARATORS.get(separator, repr(separator))}"
    note = f"Text in {encoding}, {'in one column' if separator == _UNSPLIT else how}."
    notes = (note, *layout.notes())
    return Cells(rows, columns[:named], notes, layout.titles, separator, marks, widths)


def _first_lines(content: bytes, source: str) -> list[bytes]:
    lines = content[:_SAMPLE_BYTES].splitlines(keepends=True)
    if len(content) > _SAMPLE_BYTES and not (lines := lines[:-1]):
        check_limit(source, max(content.count(s.encode()) for s in _SEPARATORS), "columns")
        raise InputError(f"The first line of {source} is too long for a header. Save it as CSV.")
    if not lines:
        raise refuse_empty(source)
    return lines


def _count(content: bytes, start: int, characters: str) -> list[int]:
    """Like ``bytes.count`` for each character, and several times as fast."""
    codes, step = np.frombuffer(content, np.uint8), 2**18
    counts = [0] * len(characters)
    for first in range(start, len(codes), step):
        for i, code in enumerate(characters.encode()):
            counts[i] += int(np.count_nonzero(codes[first : first + step] == code))
    return counts


def _dialect(lines: list[str], source: str, wanted: Vocabulary) -> _Dialect:
    """The separator that Excel's first line declares, or else the one with the best header."""
    if declared := re.fullmatch(r'"?sep=([\t !#-~])"?[,;\t ]*\s*', lines[0], re.I):
        found = [_split_by(declared[1], ["\n", *lines[1:]], source, wanted)]
    else:
        start = "".join(lines[:_SAMPLE_ROWS])
        found = [_split_by(s, lines, source, wanted) for s in _SEPARATORS if s in start]
        found = [dialect for dialect in found if dialect and len(dialect.layout.headers) > 1]
        if not any(d and d.regular and d.layout.rank.suits for d in found):
            found.append(_split_by(_UNSPLIT, lines, source, wanted))
    if not any(found):
        raise refuse_empty(source)

    def merit(dialect: _Dialect) -> tuple[int, ...]:
        rank = dialect.layout.rank
        return rank.known, dialect.regular, rank.worded, rank.filled

    return max(filter(None, found), key=merit)


def _split_by(separator: str, lines: list[str], source: str, wanted: Vocabulary) -> _Dialect | None:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    head, ends = [], []
    try:
        for row in itertools.islice(reader, _SAMPLE_ROWS):
            check_limit(source, len(row), "columns")
            head.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # the rows so far will do, and the full reading names the fault
    layout = find_layout(head, wanted)
    if layout is None:
        return None
    below = [len(row) == len(layout.headers) for row in head[layout.start :] if row]
    regular = len(layout.headers) > 1 and sum(below) >= len(below) / 2
    return _Dialect(separator, layout, head, ends, regular)


def _plan(
    sample: list[tuple[str, ...]],
    headers: list[str],
    wanted: Vocabulary,
    separator: str,
    decimal: str | None,
) -> tuple[frozenset[str], str | None, dict[int, Any]]:
    """The marks that the first rows prove, the mark to parse by, and each column's type.

    A type of None is for a column that pandas will find to be text, which is its fastest way.
    """
    filled = {i: {cell.strip() for cell in cells} - {""} for i, cells in enumerate(sample)}
    numeric = {i: c for i, c in filled.items() if wanted.name_of(headers[i]) not in _LABELS}
    proofs = {i: proved_mark(cells) for i, cells in numeric.items()}
    marks = frozenset(mark for mark in proofs.values() if mark)
    settled = decimal or likely_mark(separator, marks)
    mark = settled or min(marks, default=None)
    plain = PLAIN[mark or "."].fullmatch
    types: dict[int, Any] = dict.fromkeys(range(len(headers)), object)
    for i, cells in filled.items():
        safe = i in numeric and (settled or proofs[i] == mark or not marks)
        if safe and cells and all(plain(cell) and not _CODE.fullmatch(cell) for cell in cells):
            types[i] = float
        elif not all(map(_NOT_TEXT.fullmatch, cells)):
            types[i] = None
    return marks, None if mark == separator else mark, types


def _free_text(
    sample: list[tuple[str, ...]], headers: list[str], wanted: Vocabulary, types: dict[int, Any]
) -> frozenset[int]:
    """The columns in which looking for distinct cells would cost more than it saves."""
    return frozenset(
        i
        for i, cells in enumerate(sample)
        if types[i] is None
        and float in types.values()
        and len(set(cells)) > 0.99 * len(cells) > 100
        and wanted.name_of(headers[i]) in (None, "date")
        and not any(map(is_number, cells))
    )


def _separators_inside(columns: list[Column], separator: str, width: int) -> int:
    """Count the separators within quoted cells, and refuse a quote that has swallowed rows."""
    total = 0
    for column in columns:
        if column.native is not None and column.is_free_text:
            if not column.native.str.contains(separator, regex=False).any():
                continue
            column = column.coded()
        joined = "".join(column.values)
        if separator in joined:
            counts = [cell.count(separator) for cell in column.values]
            total += int(column.spread(counts, 0, int).sum())
            if "\n" in joined:
                swallowed = [_holds_rows(cell, separator, width) for cell in column.values]
                column.refuse(swallowed, "holds whole rows of the table", QUOTES)
    return total


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    count = cell.count(separator)
    # Prose has a space after its commas.
    return 0 < count == cell.count("\n") * (width - 1) and cell.count(f"{separator} ") < count / 2
