"""A text file's rows split into columns by pandas, with the checks that pandas leaves out."""

from __future__ import annotations

import csv
import io
import itertools
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.cells import Column, rows_named
from opscale.data.checks import FILE_ROW
from opscale.data.limits import LIMITS, check_shape
from opscale.errors import InputError

QUOTES = "Close each quote, and double any quote inside a quoted cell."
_NO_MARK = "\x1e"  # makes pandas refuse every number but a whole one


@dataclass(frozen=True)
class Body:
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
                return self._columns(headers, types, mark, path), None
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
                return filled._columns(headers, attempt, mark, None, skip=1), widths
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
        return InputError(f"A quote in row {row} of {self.source} is never closed. {QUOTES}")

    def _columns(
        self,
        headers: list[str],
        types: dict[int, Any],
        mark: str | None,
        path: Path | None,
        skip: int = 0,
    ) -> list[Column]:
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
