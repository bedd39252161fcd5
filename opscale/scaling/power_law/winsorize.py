"""Winsorising and trimming a covariate at its percentiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale.data.checks import check_number, drop_rows, numbers, refuse_rows
from opscale.errors import InputError
from opscale.estimation.model import Frozen


def read_shares(option: str, value: Any) -> Frozen:
    """An option as the lower and upper quantile level of each column."""
    if isinstance(value, str | list | tuple):
        value = dict.fromkeys([value] if isinstance(value, str) else value, 0.01)
    if not isinstance(value, Mapping | None):
        raise InputError(f'{option} names columns, as in {{"salary": 0.01}}, not {value!r}.')
    levels = {}
    for column, share in (value or {}).items():
        what = f"The share to {option} of {column!r}"
        if np.shape(share) == (2,):
            low, high = (check_number(what, end, 0, 1, closed=True) for end in share)
        else:
            low = check_number(what, share, 0, 0.5)
            high = 1 - low
        if low >= high:
            raise InputError(f"{what} must be a rising pair of levels, such as (0.01, 0.99).")
        levels[column] = (low, high)
    return Frozen(levels)


@dataclass(frozen=True)
class Limit:
    """Where a covariate was cut, and how many of the rows that set the limits lay beyond."""

    column: str
    low: float
    high: float
    trim: bool
    beyond: str

    def __str__(self) -> str:
        return f"to {self.low:,.6g} and {self.high:,.6g} ({self.beyond} lay beyond)"


def find_limits(
    winsorize: Mapping[str, Any],
    trim: Mapping[str, Any],
    losses: pd.DataFrame,
    banks: pd.DataFrame | None,
) -> tuple[Limit, ...]:
    """The percentiles over the bank table if it has the column, and otherwise over the losses."""
    limits = []
    for column, levels in {**winsorize, **trim}.items():
        table, rows = losses, "losses"
        if banks is not None and column in banks:
            table, rows = banks, "bank rows"
        values = numbers(table, column)
        refuse_rows(
            table, np.isnan(values), f"Column {column!r} is empty", "Fill in or remove those rows."
        )
        low, high = map(float, np.quantile(values, levels))
        beyond = f"{((values < low) | (values > high)).sum():,} of {len(values):,} {rows}"
        limits.append(Limit(column, low, high, column in trim, beyond))
    return tuple(limits)


def winsorised(table: pd.DataFrame, limits: tuple[Limit, ...]) -> pd.DataFrame:
    """A table with its winsorised columns held within their limits."""
    clipped = {
        limit.column: numbers(table, limit.column).clip(limit.low, limit.high)
        for limit in limits
        if not limit.trim and limit.column in table
    }
    return table.assign(**clipped) if clipped else table


def within(table: pd.DataFrame, limits: tuple[Limit, ...], rows: str) -> pd.DataFrame:
    """A table winsorised, and without the rows that are trimmed, which a warning holds."""
    for limit in limits:
        if limit.trim and limit.column in table:
            values = numbers(table, limit.column)
            outside = (values < limit.low) | (values > limit.high)
            table = drop_rows(table, outside, f"{rows} trimmed by {limit.column}")
    return winsorised(table, limits)
