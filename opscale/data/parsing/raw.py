"""A file's cells before they have a type."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import refuse_rows

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))
# NFKC would do this too, but would also turn a footnote mark into a digit.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = _INVISIBLE | _FULL_WIDTH
_TEXT = pd.Series([""]).dtype


def text_of(cell: object) -> str:
    """A cell as text, with the number 7.0 as "7"."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def tidy(cell: object) -> str:
    """A cell as text on one line, without the differences that nobody can see."""
    text = text_of(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


@dataclass(frozen=True)
class Column:
    """One column, held as its distinct cells so that each is interpreted once.

    ``rows`` is a table with no columns, whose index and source name the rows in messages.
    Numbers and dates that came typed, and text that is different on every row, are in
    ``native``. Anything else is in ``values``, at the positions ``codes``, which are -1 for an
    empty cell.
    """

    header: str
    rows: pd.DataFrame
    native: pd.Series | None = None
    codes: Array = field(default_factory=lambda: np.empty(0, int))
    values: Sequence[Any] = ()
    as_saved: pd.Series | None = None  # the cells, if they are text that needed no trimming
    position: int = 0  # in the file, from 0

    @classmethod
    def of(cls, header: str, rows: pd.DataFrame, cells: pd.Series) -> Column:
        """Hold a column of any type."""
        column = cls(header, rows, cells)
        return column if cells.dtype.kind in "iufbM" else column.coded()

    @property
    def is_free_text(self) -> bool:
        """Whether it is text that is held row by row."""
        return self.native is not None and isinstance(self.native.dtype, pd.StringDtype)

    def coded(self) -> Column:
        """The same column as codes and values."""
        if self.native is None:
            return self
        if isinstance(self.native.dtype, pd.CategoricalDtype):
            codes, distinct = self.native.cat.codes.to_numpy(), self.native.cat.categories
        else:
            try:
                codes, distinct = pd.factorize(self.native)
            except TypeError:  # lists and the like
                codes, distinct = pd.factorize(self.native.map(str, na_action="ignore"))
        saved = distinct.tolist()
        values = [cell.strip() if isinstance(cell, str) else cell for cell in saved]
        if "" in values:
            codes = np.where(np.array([cell == "" for cell in values])[codes], -1, codes)
        whole = self.is_free_text and self.native.dtype == _TEXT and values == saved and all(values)
        as_saved = self.native if whole else None
        column = replace(self, native=None, codes=codes, values=values, as_saved=as_saved)
        return column.pruned() if "" in values or self.native.dtype == "category" else column

    def pruned(self) -> Column:
        """The column without the values that no row has."""
        used = np.zeros(len(self.values) + 1, bool)
        used[self.codes] = True
        if used[:-1].all():
            return self
        renumbered = np.append(used[:-1].cumsum() - 1, -1)
        values = [self.values[i] for i in np.flatnonzero(used[:-1]).tolist()]
        return replace(self, codes=renumbered[self.codes], values=values)

    def only(self, mask: Array, rows: pd.DataFrame) -> Column:
        """The column at the rows under a mask."""
        if self.native is not None:
            return replace(self, rows=rows, native=self.native[mask])
        return replace(self, rows=rows, codes=self.codes[mask], as_saved=None).pruned()

    def empty(self) -> Array:
        """Which cells are empty."""
        return self.codes < 0 if self.native is None else self.native.isna().to_numpy()

    def cell(self, position: int) -> Any:
        """One cell, or None if it is empty."""
        if self.native is None:
            return None if self.codes[position] < 0 else self.values[self.codes[position]]
        cell = self.native.iloc[position]
        return None if pd.isna(cell) else cell.item() if isinstance(cell, np.generic) else cell

    def spread(self, results: Any, empty: Any = np.nan, dtype: Any = float) -> Array:
        """Give each row the result for its value."""
        return np.array([*results, empty], dtype=dtype).take(self.codes)

    def labels(self, texts: Sequence[str | None]) -> pd.Series:
        """Give each row the text for its value, in pandas' own type for text."""
        if self.as_saved is not None and texts == self.values:
            return self.as_saved
        distinct = pd.Series([*(text or np.nan for text in texts), np.nan, ""]).iloc[:-1]
        return pd.Series(distinct.array.take(self.codes), index=self.rows.index)

    def refuse(self, bad: Sequence[bool], problem: str, remedy: str) -> None:
        """Raise if any value is bad, naming its rows."""
        if any(bad):
            cells = self.spread(self.values, None, object)
            problem = f"Column {self.header!r} {problem}"
            refuse_rows(self.rows, self.spread(bad, False, bool), problem, remedy, cells)


@dataclass(frozen=True)
class Cells:
    """A table as it was saved, and what the file says about it."""

    rows: pd.DataFrame
    columns: list[Column]
    notes: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()  # the lines of text above and below the table
    separator: str | None = None
    marks: frozenset[str] = frozenset()  # the decimal marks that its first rows prove
    widths: Array | None = None  # each row's number of cells, if some rows are short
    from_1904: bool = False  # the epoch of a workbook's day numbers
    sheet: str | None = None
    year: int | None = None  # of all its rows, if it is one of several tables named by year

    def only(self, mask: Array) -> Cells:
        """The rows under a mask."""
        if mask.all():
            return self
        rows = self.rows.loc[mask]
        return replace(
            self,
            rows=rows,
            columns=[column.only(mask, rows) for column in self.columns],
            widths=None if self.widths is None else self.widths[mask],
        )

    def noting(self, *notes: str) -> Cells:
        """The same cells with further notes."""
        return replace(self, notes=(*self.notes, *notes))


def rows_named(index: pd.Index, source: str | None) -> pd.DataFrame:
    """A table with no columns, which names rows in messages."""
    rows = pd.DataFrame(index=index)
    if source:
        rows.attrs["source"] = source
    return rows
