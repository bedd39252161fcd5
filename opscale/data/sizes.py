"""Checks on the columns that measure a bank's size, and the filling of their gaps."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import KEYS, bank_codes, match_rows, period_of
from opscale.data.checks import (
    drop_rows,
    numbers,
    require_columns,
    require_table,
    rows_of,
    source_of,
)
from opscale.data.losses import with_periods
from opscale.data.parsing.column_names import MONEY, size_name, words_of
from opscale.errors import DataWarning, InputError, listing, warn

# Growth and mergers can multiply a size once. They do not undo it a few periods later.
_JUMP, _JUMP_AND_RETURN = 60.0, 8.0
_COUNT = re.compile(r"employee|staff|headcount|fte|branch|count|number|ratio|share$|rate$|year")


def interpolate_sizes(table: pd.DataFrame, sizes: Iterable[str] = ("assets",)) -> pd.DataFrame:
    """Fill the empty sizes of each bank by log-linear interpolation over time.

    Parameters
    ----------
    table : pandas.DataFrame
        A bank table, or a loss table with sizes on its rows. It needs ``bank`` and ``year``.
    sizes : sequence of str, default ("assets",)
        The columns to fill.

    Returns
    -------
    pandas.DataFrame
        A copy. Before a bank's first known size and after its last, the nearest is repeated. A
        bank with no known size keeps its gaps.

    Warns
    -----
    DataWarning
        Naming the rows that were filled.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> banks = pd.DataFrame({"bank": "Alder", "year": [2021, 2022, 2023]})
    >>> banks["assets"] = [100.0, None, 400.0]
    >>> ops.data.interpolate_sizes(banks)["assets"].round().tolist()
    [100.0, 200.0, 400.0]
    """
    table = with_periods(require_table(table, "the table").copy())
    sizes = [sizes] if isinstance(sizes, str) else list(sizes)
    require_columns(table, ["bank", "year"], "the table")
    require_columns(table, sizes, "the table", "Correct the name in sizes=.")
    banks, time = bank_codes(table), period_of(table, "year").astype(float)
    if "quarter" in table:
        time += period_of(table, "quarter") / 4
    for name in sizes:
        values = numbers(table, name).copy()
        empty = np.isnan(values)
        for bank in np.unique(banks[empty]):
            known, gaps = (banks == bank) & ~empty, (banks == bank) & empty
            if known.any():
                values[gaps] = _interpolated(time[gaps], time[known], values[known])
        if (filled := empty & ~np.isnan(values)).any():
            table[name] = values
            warn(
                DataWarning(
                    f"Column {name!r} was interpolated on request in "
                    f"{rows_of(table, filled)}. Outside a bank's known years, the nearest size "
                    "was repeated. Remove any row from before a bank existed."
                )
            )
    return table


def _interpolated(at: Array, times: Array, values: Array) -> Array:
    in_logs = (values > 0).all()
    known = pd.Series(np.log(values) if in_logs else values).groupby(times).mean()
    result = np.interp(at, known.index, known)
    return np.exp(result) if in_logs else result


def drop_missing_sizes(
    losses: pd.DataFrame, banks: pd.DataFrame | None, sizes: Iterable[str]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Leave out, and list, the bank-years with an empty size and the losses that have none."""
    sizes = list(sizes)
    theirs = [name for name in sizes if banks is not None and name in banks]
    unsized = losses[[n for n in sizes if n in losses and n not in theirs]].isna().any(axis=1)
    if banks is not None and (empty := banks[theirs].isna().any(axis=1).to_numpy()).any():
        if "bank" in losses:
            unsized |= np.append(empty, False)[match_rows(losses, banks, strict=False)]
        banks = drop_rows(banks, empty, "no size")
    return drop_rows(losses, unsized, "no size for the bank and year"), banks


def known_sizes(table: pd.DataFrame) -> list[str]:
    """The numeric columns whose names say that they are sizes."""
    named = [n for n in table.select_dtypes("number") if n in MONEY[2:] or size_name(n)]
    return [name for name in named if "net_income" not in (name, size_name(name))]


def _series(table: pd.DataFrame, name: str, banks: Array) -> Array:
    """Whose size each row has: its bank's, or its business line's if a bank's lines differ."""
    keys = [key for key in KEYS if key in table]
    if "business_line" not in table or table["business_line"].hasnans:
        return banks

    def varying(by: list[str]) -> float:
        sizes = table.groupby(by, observed=True, sort=False)[name]
        return float((sizes.min() < sizes.max()).mean())

    if not (whole := varying(keys)) > 0.1 or not varying([*keys, "business_line"]) < whole / 2:
        return banks
    codes, names = pd.factorize(table["business_line"])
    return banks * len(names) + codes


def size_jumps(table: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    """A warning for each size that jumps within a bank, as it does when its unit changes."""
    if "bank" not in table or "year" not in table:
        return []
    found = []
    for name in columns:
        if name in KEYS or name not in table or table[name].dtype.kind not in "iuf":
            continue
        sizes = table[name].to_numpy(float, na_value=np.nan)
        banks = pd.factorize(table["bank"])[0]
        usable = np.flatnonzero((sizes > 0) & (banks >= 0) & table["year"].notna().to_numpy())
        series = _series(table, name, banks)
        periods = [table[k].to_numpy(float, na_value=0) for k in KEYS[:0:-1] if k in table]
        order = usable[np.lexsort([key[usable] for key in (sizes, *periods, series)])]
        bank, steps = banks[order][1:], np.diff(np.log(sizes[order]))
        # Over a gap of years a bank can grow a good deal.
        years = np.maximum(np.diff(periods[-1][order]), 1)
        size = np.where(np.diff(series[order]) == 0, np.abs(steps) - 0.3 * (years - 1), 0)
        large = size > np.log(_JUMP_AND_RETURN)
        returned = np.intersect1d(bank[large & (steps > 0)], bank[large & (steps < 0)])
        jumps = (size > np.log(_JUMP)) | (large & np.isin(bank, returned))
        if jumps.any():
            mask = np.zeros(len(table), bool)
            mask[order[1:][jumps]] = True
            back = f", and returns for {len(returned):,}" if len(returned) else ""
            found.append(
                f"Column {name!r} jumps about {np.exp(np.median(np.abs(steps[jumps]))):,.0f}-fold "
                f"from one period to the next for {len(set(bank[jumps])):,} of {banks.max() + 1:,} "
                f"banks{back}, in {rows_of(table, mask, table['year'])}. A wrong size pulls the "
                "elasticity toward zero. Check that every year is in the same unit and currency."
            )
    return found


def unconverted_sizes(table: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    """A warning if a size may be money that stayed behind when the table's money was moved."""
    source = source_of(table, "the table")
    columns = [n for n in columns if n in table and not _COUNT.search(words_of(n))]
    found = []
    for key, change in (("not_converted", "one currency"), ("not_restated", "one year's prices")):
        if left := [name for name in columns if name in table.attrs.get(key, ())]:
            found.append(
                f"The money in {source} was moved to {change}, but {listing(left)} was left as it "
                f'is and is used as a size. If it is money, name it: sizes=["{left[0]}"] '
                f'(--sizes "{left[0]}"). Otherwise the size effect is wrong.'
            )
    return found


def refuse_sizes_in_several_currencies(banks: pd.DataFrame, columns: Iterable[str]) -> None:
    """Refuse a bank table that was never converted, if a size in it may be money."""
    money = [n for n in columns if n in banks and not _COUNT.search(words_of(n))]
    if money and "currency" in banks and banks["currency"].nunique() > 1:
        raise InputError(
            f"{source_of(banks, 'The bank table')} is in several currencies, so {listing(money)} "
            "cannot be compared between banks. Convert it with convert_currency(banks, rates, "
            f'"USD", sizes=["{money[0]}"]). If that is done, or the size is not money, rename the '
            "currency column to original_currency."
        )
