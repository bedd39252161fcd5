"""Numbers as files spell them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from opscale.data.checks import refuse_rows
from opscale.errors import InputError

_MISSING = {"na", "n/a", "#n/a", "nan", "null"}
_PATTERNS = {
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?"),
}


def parse_numbers(
    frame: pd.DataFrame, column: str, marks: str, *, required: bool
) -> pd.Series | None:
    """A column of cells as floats, under the one decimal mark of ``marks`` that reads it all.

    A column that is not numeric gives None, or an error if it is ``required``.
    """
    codes, distinct = pd.factorize(frame[column])
    readings = [[_read(cell, mark) for cell in distinct] for mark in marks]
    best = min(readings, key=lambda values: values.count(None))
    if None in best:
        refuse_rows(
            frame,
            np.array([required and value is None for value in best] + [False])[codes],
            f"Column {column!r} is not a number",
            "Write plain numbers there, such as 1234.5.",
            frame[column],
        )
        return None
    values = np.array([*best, np.nan], dtype=float)
    for other in readings:
        if None not in other and not np.array_equal(other, values[:-1], equal_nan=True):
            example = next(c for c, a, b in zip(distinct, best, other, strict=True) if a != b)
            raise InputError(
                f"In column {column!r} of {frame.attrs['source']}, the mark in {example!r} may be "
                'a decimal mark or a thousands separator. Name the decimal mark: decimal="." or '
                'decimal="," (--decimal).'
            )
    return pd.Series(values[codes], index=frame.index)


def _read(cell: object, mark: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    if cell.casefold() in _MISSING:
        return np.nan
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
