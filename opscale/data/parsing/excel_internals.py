"""What calamine does not report of a workbook: its size, its epoch and its error cells."""

from __future__ import annotations

import html
import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

from opscale.data.parsing.limits import LIMITS, check_limit, check_shape

Errors = dict[tuple[int, int], str]  # by row and column, from 0
_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.S)
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')
_VALUE = re.compile(rb"<(?:\w+:)?v(?: [^>]*)?>([^<]+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b[^>]*>([^<]*)")
# A formula that was never calculated has no value, or an empty one.
_SIGNS = (b't="e"', b"f></c>", b"<v></v>", b"<v/>", b"<v />")
_BIFF_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_BIFF_ERRORS |= {42: "#N/A"}
_FORMULA_RECORD, _EOF, _DATE_MODE, _SHEET, _BOOL_OR_ERROR = 0x06, 0x0A, 0x22, 0x85, 0x205


def check_area(source: str, rows: int, columns: int) -> None:
    """Refuse a sheet that is too large."""
    check_shape(source, rows, columns)
    check_limit(source, rows * columns, "cells in one sheet")


class Xlsx:
    """A zipped workbook. Its size is checked before it is unpacked."""

    def __init__(self, content: bytes, source: str) -> None:
        self.archive = archive = zipfile.ZipFile(io.BytesIO(content))
        check_limit(source, sum(part.file_size for part in archive.infolist()), "bytes unpacked")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as part:
                    _check_extent(part, source)
        self.book = self._part("xl/workbook.xml")
        self.from_1904 = bool(re.search(rb'date1904="(1|true)"', self.book))

    def _part(self, name: str) -> bytes:
        return self.archive.read(name) if name in self.archive.namelist() else b""

    def errors(self, sheet: int) -> Errors:
        """The cells of a sheet that hold an error, or a formula with no saved value."""
        if not self.book:  # another zipped format
            return {}
        entry = ElementTree.fromstring(self.book).findall("{*}sheets/{*}sheet")[sheet]
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(self._part("xl/_rels/workbook.xml.rels"))
        target = next(e.attrib["Target"] for e in links if e.get("Id") == link)
        xml = self._part(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
        found: Errors = {}
        for cell in _CELL.finditer(xml) if any(sign in xml for sign in _SIGNS) else ():
            attributes, inside = cell.groups()
            if b't="e"' in attributes:
                text = value[1] if (value := _VALUE.search(inside)) else b"#VALUE!"
            elif (formula := _FORMULA.search(inside)) and not _VALUE.search(inside):
                text = b"" if b'tr"' in attributes else b"=" + formula[1]  # text may be empty
            else:
                continue
            if text and (at := _ADDRESS.search(attributes)):
                found[int(at[2]) - 1, _column_number(at[1]) - 1] = html.unescape(text.decode())
        return found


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
            check_area(source, rows, columns)
        more = part.read(2**22)
        block = more and block[-200:] + more


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**i for i, code in enumerate(reversed(letters)))


class Xls:
    """A workbook in Excel's binary format (BIFF)."""

    def __init__(self, content: bytes) -> None:
        self.stream = _workbook_stream(content)
        head = list(self._records(0))
        self.from_1904 = any(kind == _DATE_MODE and self.stream[at] for kind, at in head)
        self.starts = [_number(self.stream, at) for kind, at in head if kind == _SHEET]

    def _records(self, at: int) -> Iterator[tuple[int, int]]:
        """The kind of each record of a section, and where its content starts."""
        while at + 4 <= len(self.stream):
            kind, size = struct.unpack_from("<HH", self.stream, at)
            if kind == _EOF:
                return
            yield kind, at + 4
            at += 4 + size

    def errors(self, sheet: int) -> Errors:
        """The cells of a sheet that hold an error."""
        found: Errors = {}
        for kind, at in self._records(self.starts[sheet]):
            if kind == _BOOL_OR_ERROR and self.stream[at + 7]:
                code = self.stream[at + 6]
            elif kind == _FORMULA_RECORD and self.stream[at + 12 : at + 14] == b"\xff\xff":
                if self.stream[at + 6] != 2:
                    continue
                code = self.stream[at + 8]
            else:
                continue
            found[struct.unpack_from("<HH", self.stream, at)] = _BIFF_ERRORS.get(code, "#VALUE!")
        return found


def _number(content: bytes, at: int) -> int:
    return int.from_bytes(content[at : at + 4], "little")


def _workbook_stream(content: bytes) -> bytes:
    """The workbook's records, which a compound file scatters over chains of sectors."""
    size = 2 ** min(content[30], 12)
    count = len(content) // size

    def sector(number: int) -> bytes:
        return content[(number + 1) * size : (number + 2) * size]

    def chain(number: int, table: bytes) -> Iterator[int]:
        for _ in range(len(table) // 4):  # a damaged chain may loop
            if number >= len(table) // 4:
                return
            yield number
            number = _number(table, 4 * number)

    listed, more = content[76:512], _number(content, 68)
    for _ in range(min(_number(content, 72), count // (size // 4) + 1)):
        listed, more = listed + sector(more)[:-4], _number(sector(more), size - 4)
    places = range(0, min(len(listed), 4 * (count // (size // 4) + 1)), 4)
    allocation = b"".join(sector(_number(listed, at)) for at in places)

    def stream(first: int) -> bytes:
        return b"".join(map(sector, chain(first, allocation)))

    directory = stream(_number(content, 48))
    for at in range(0, len(directory), 128):
        name = directory[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        if name.casefold() in ("workbook", "book"):
            first, length = _number(directory, at + 116), _number(directory, at + 120)
            if length >= _number(content, 56):
                return stream(first)[:length]
            # Short streams are kept together, in sectors of 64 bytes.
            short, table = stream(_number(directory, 116)), stream(_number(content, 60))
            return b"".join(short[64 * n : 64 * n + 64] for n in chain(first, table))[:length]
    return b""
