"""CSV and other delimited text: its encoding, its separator, and its cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import FILE_ROW, refuse_rows
from opscale.data.parsing.column_names import Vocabulary
from opscale.data.parsing.header_row import Layout, find_layout, refuse_empty
from opscale.data.parsing.limits import LIMITS, check_limit, check_shape
from opscale.data.parsing.numbers import PLAIN, is_number, likely_mark, proved_mark
from opscale.data.parsing.raw import Cells, Column, rows_named
from opscale.errors import DataWarning, InputError, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
# Other scripts, read as Western, give runs of accented letters or symbols inside words.
_NOT_WESTERN = re.compile("[À-ÿ]{4}|[^\x00-\x7f\xa0]{5}|[^\\W\\d_][³¹¼½¾¿¯±¶¦¨\xb8÷¤][^\\W\\d_]")
_ENCODING_OPTION = 'such as encoding="cp1250" (--encoding cp1250)'
_QUOTES = "Close each quote, and double any quote inside a quoted cell."
_NO_MARK = "\x1e"  # makes pandas refuse every number but a whole one
# Before 3.1, pandas' default parser keeps 17 digits, and counts leading zeros among them.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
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
    content, encoding = _as_utf8(raw, source, encoding)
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
    body = _Body(content, offset, separator, padded, source, layout.start, free)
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


def _as_utf8(content: bytes, source: str, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8 with no byte-order mark, and the encoding that it had."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"There is no encoding {encoding!r}. Name one {_ENCODING_OPTION}."
            ) from error
    encoding = marked or encoding or _wide(content[:2000])
    if encoding is None and content.isascii():
        return _cleaned(content, source), "UTF-8"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            _refuse_binary(content, source)
        western = None if encoding else _western(content)
        if western is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} of {source} is not {encoding or 'UTF-8'} text. Save the file as "
                f"CSV UTF-8, or name its encoding, "
                f"{_ENCODING_OPTION}. Windows uses cp1252 for Western "
                "and cp1250 for Central European text, cp1251 for Cyrillic, cp932 for Japanese, "
                "gbk for Chinese and cp949 for Korean."
            ) from error
        text, encoding = western, "cp1252"
        word = re.search(r"\w*[^\x00-\x7f]\w*", text[max(error.start - 20, 0) : error.start + 20])
        warn(
            DataWarning(
                f"{source} is not UTF-8, so it was read as Western European text (cp1252), which "
                f"gives {word[0] if word else ''!r}. If that is wrong, name its "
                f"encoding, {_ENCODING_OPTION}."
            )
        )
    if encoding is not None:
        content = text.removeprefix("\ufeff").encode("utf-8", "replace")
    return _cleaned(content, source), (encoding or "utf-8").replace("utf", "UTF")


def _wide(head: bytes) -> str | None:
    """UTF-16 with no byte-order mark shows itself by a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _western(content: bytes) -> str | None:
    if _UTF8_LETTER.search(content):
        return None
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return None
    return None if _NOT_WESTERN.search(text) else text


def _refuse_binary(content: bytes, source: str) -> None:
    head = content[:4000]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(f"{source} is not a text file or a workbook. Save it as CSV or XLSX.")


def _cleaned(content: bytes, source: str) -> bytes:
    _refuse_binary(content, source)
    # Old exports pad with NUL, at which the parser would cut a cell, and end with Ctrl-Z.
    return (content.replace(b"\0", b" ") if b"\0" in content else content).removesuffix(b"\x1a")


@dataclass(frozen=True)
class _Body:
    """The UTF-8 text from ``offset`` on, which has ``above`` rows before it."""

    content: bytes
    offset: int
    separator: str
    padded: bool  # there are spaces before quotes
    source: str
    above: int
    free: frozenset[int]  # columns of text that hardly repeats, such as identifiers

    def split(
        self, headers: list[str], types: dict[int, Any], mark: str | None, path: Path | None
    ) -> tuple[list[Column], Array | None]:
        """The columns, and the rows' widths if they had to be counted.

        Where a column is not of the type that the first rows promised, it is read as text.
        """
        width = len(headers)
        as_text = {i: object if kind is float else kind for i, kind in types.items()}
        # pandas would take the extra cells of a long first row for an index.
        if self.widths(1).tolist() == [width]:
            try:
                return self.columns(headers, types, mark, path), None
            except pd.errors.ParserError:
                pass
            except ValueError:
                types = as_text
        widths = self.widths()
        headers = [*headers, *[""] * (widths.max(initial=0) - width)]
        # A first row of the full width tells pandas how many columns to expect.
        filler = (self.separator * (len(headers) - 1) or '""').encode() + b"\n"
        filled = replace(self, content=filler + self.content[self.offset :], offset=0)
        for attempt in (types, as_text, {}):
            try:
                return filled.columns(headers, attempt, mark, None, skip=1), widths
            except ValueError as error:
                failure = error
        raise self._open_quote(len(widths) - 1) from failure

    def widths(self, most: int | None = None) -> Array:
        """Each row's number of cells, which pandas does not tell."""
        text = io.TextIOWrapper(self._stream(), encoding="utf-8", newline="")
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=self.padded)
        widths: list[int] = []
        try:
            widths.extend(map(len, itertools.islice(reader, most or LIMITS["rows"] + 1)))
        except csv.Error as error:
            raise self._open_quote(len(widths)) from error
        check_shape(self.source, len(widths), max(widths, default=0))
        return np.array(widths, int)

    def _stream(self) -> io.BytesIO:
        stream = io.BytesIO(self.content)
        stream.seek(self.offset)
        return stream

    def _open_quote(self, position: int) -> InputError:
        row = self.above + 1 + position
        return InputError(f"A quote in row {row} of {self.source} is never closed. {_QUOTES}")

    def columns(
        self,
        headers: list[str],
        types: dict[int, Any],
        mark: str | None,
        path: Path | None,
        skip: int = 0,
    ) -> list[Column]:
        """One attempt at the columns. It raises ValueError if a type does not hold."""
        kinds = dict.fromkeys(range(len(headers)), object) | types
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # checked below
            frame = pd.read_csv(
                path or self._stream(),
                sep=self.separator,
                header=None,
                names=list(kinds),
                skiprows=1 if path else 0,
                dtype={i: kind for i, kind in kinds.items() if kind},
                decimal=mark or _NO_MARK,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=self.padded,
                compression=None,
                engine="c",
                **_EXACT_FLOATS,
            ).iloc[skip:]
        index = pd.RangeIndex(self.above + 1, self.above + 1 + len(frame), name=FILE_ROW)
        rows = rows_named(index, self.source)
        columns = []
        for i, header in enumerate(headers):
            cells = frame[i]
            # A file that needed a second attempt may have odd rows, which only codes can find.
            if i in self.free and not skip and isinstance(cells.dtype, pd.StringDtype):
                cells = cells.str.strip()
                blank = cells == ""
                columns.append(Column(header, rows, cells.mask(blank) if blank.any() else cells))
                continue
            column = Column.of(header, rows, cells)
            if kinds[i] is None and (
                column.native is not None or {*map(type, column.values)} - {str}
            ):
                raise ValueError("pandas converted some of a column's text")
            columns.append(column)
        return columns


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

    def score(dialect: _Dialect) -> tuple[int, ...]:
        rank = dialect.layout.rank
        return rank.known, dialect.regular, rank.worded, rank.filled

    return max(filter(None, found), key=score)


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
    labels = [wanted.name_of(h) in _LABELS or wanted.is_identifier(h) for h in headers]
    numeric = {i: cells for i, cells in filled.items() if not labels[i]}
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
                column.refuse(swallowed, "holds whole rows of the table", _QUOTES)
    return total


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    count = cell.count(separator)
    # Prose has a space after its commas.
    return 0 < count == cell.count("\n") * (width - 1) and cell.count(f"{separator} ") < count / 2
