"""How large a file may be."""

from __future__ import annotations

from opscale.errors import InputError

LIMITS = {
    "bytes": 4_000_000_000,
    "bytes unpacked": 2_000_000_000,
    "rows": 25_000_000,
    "columns": 2_000,
    "cells": 500_000_000,
    "cells in one sheet": 100_000_000,
}


def check_limit(source: str, count: int, what: str) -> None:
    """Refuse a file that is beyond one of the `LIMITS`, before it can exhaust the memory."""
    if count > LIMITS[what]:
        raise InputError(
            f"{source} has {count:,} {what}, and the limit is {LIMITS[what]:,}. Save only the rows "
            "and columns that you need, with nothing beside or below them."
        )


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check_limit(source, columns, "columns")
    check_limit(source, rows, "rows")
    check_limit(source, rows * columns, "cells")
