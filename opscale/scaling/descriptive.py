"""Descriptive statistics of the losses, in all and by group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks, period_of
from opscale.data.checks import (
    check_number,
    numbers,
    refuse_rows,
    require_columns,
    require_table,
)
from opscale.data.losses import check_losses, effective_size, weights_of
from opscale.errors import InputError, check_choice

Statistic = Literal[
    "count",
    "total",
    "share",
    "mean",
    "std",
    "skewness",
    "kurtosis",
    "min",
    "25%",
    "median",
    "75%",
    "max",
]
STATISTICS = get_args(Statistic)


def describe(
    table: pd.DataFrame,
    by: str | Sequence[str] | None = None,
    *,
    column: str = "amount",
    unit: float = 1.0,
) -> pd.DataFrame:
    """The number, total, moments and quartiles of the losses, in all or by group.

    Parameters
    ----------
    table : pandas.DataFrame
        A loss table, or a bank table together with ``column``.
    by : str or sequence of str, optional
        Such as ``"business_line"``, ``"event_type"`` or ``"year"``.
    column : str, default "amount"
        What to describe, such as ``"assets"``.
    unit : float, default 1
        Count it in this unit, such as 1e6 for millions.

    Returns
    -------
    pandas.DataFrame
        A row for each group. ``count``, ``total`` and ``share`` (of the total) are as
        recorded, while the moments and quartiles honour weights. Skewness and excess kurtosis
        have the usual small-sample corrections.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> table = ops.scaling.describe(market.external, by="event_type", unit=1e6)
    >>> int(table["count"].sum()) == len(market.external)
    True
    """
    is_losses = column == "amount" or "amount" in require_table(table, "the table")
    table = check_losses(table) if is_losses else check_banks(table)
    require_columns(table, [column], "the table", "Name the column to describe with column=.")
    values = numbers(table, column) / check_number("unit", unit, 0)
    refuse_rows(table, np.isnan(values), f"Column {column!r} is empty", "Fill in or remove them.")
    if not len(values):
        raise InputError("The table has no rows to describe.")
    weights = weights_of(table) if is_losses else np.ones(len(table))
    index, groups = (pd.Index([column]), [np.arange(len(table))]) if not by else grouped(table, by)
    result = pd.DataFrame([_statistics(values[rows], weights[rows]) for rows in groups], index)
    return result.assign(share=result["total"] / result["total"].sum())[list(STATISTICS)]


def breakdown(
    losses: pd.DataFrame,
    rows: str = "year",
    columns: str = "business_line",
    statistic: Statistic = "count",
    *,
    unit: float = 1.0,
) -> pd.DataFrame:
    """One statistic of the losses in a two-way table, such as counts by year and business line.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table.
    rows, columns : str
        The two columns to group by.
    statistic : str, default "count"
        Any column of `describe`, such as ``"total"``, ``"share"`` or ``"mean"``.
    unit : float, default 1
        Count the losses in this unit.

    Returns
    -------
    pandas.DataFrame
        A cell without losses has a count, total and share of 0, and no other statistic.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> shares = ops.scaling.breakdown(market.external, "year", "event_type", "share")
    >>> round(float(shares.to_numpy().sum()), 6)
    1.0
    """
    check_choice("statistic", statistic, STATISTICS)
    cells = describe(losses, [rows, columns], unit=unit)[statistic]
    return cells.unstack(fill_value=0 if statistic in STATISTICS[:3] else np.nan)


def grouped(table: pd.DataFrame, by: str | Sequence[str]) -> tuple[pd.Index, list[Array]]:
    """The groups in sorted order, and the positions of each one's rows."""
    keys = [by] if isinstance(by, str) else list(by)
    if len(set(keys)) < len(keys):
        raise InputError(f"Group by different columns, not by {keys}.")
    if "quarter" in keys:
        table = table.assign(quarter=period_of(table, "quarter"))
    require_columns(table, keys, "the table", "Group by one of those.")
    for key in keys:
        refuse_rows(
            table, table[key].isna(), f"Column {key!r} is empty", 'Fill them in, as with "Unknown".'
        )
    groups = table[keys].reset_index(drop=True).groupby(keys, observed=True)
    sizes = groups.size()
    order = np.argsort(groups.ngroup().to_numpy(), kind="stable")
    return sizes.index, np.split(order, np.cumsum(sizes.to_numpy())[:-1])


def _statistics(values: Array, weights: Array) -> dict[str, float]:
    order = np.lexsort([weights, values])
    values, shares, n = values[order], weights[order] / weights.sum(), effective_size(weights)
    mean = shares @ values
    variance = shares @ (values - mean) ** 2 if np.ptp(values) else 0.0
    z = (values - mean) / np.sqrt(variance) if variance else np.full(len(values), np.nan)
    # With equal weights these are the plotting positions of NumPy's and Excel's quartiles.
    centres = np.cumsum(shares) - shares / 2
    quartiles = np.interp(
        centres[0] + np.array([0.25, 0.5, 0.75]) * np.ptp(centres), centres, values
    )
    found = dict.fromkeys(("std", "skewness", "kurtosis"), np.nan)
    if n > 1.001:
        found["std"] = np.sqrt(variance * n / (n - 1))
    if n > 2.001:
        found["skewness"] = shares @ z**3 * np.sqrt(n * (n - 1)) / (n - 2)
    if n > 3.001:
        found["kurtosis"] = ((n + 1) * (shares @ z**4 - 3) + 6) * (n - 1) / (n - 2) / (n - 3)
    ranks = dict(zip(STATISTICS[-5:], [values[0], *quartiles, values[-1]], strict=True))
    return {"count": len(values), "total": values.sum(), "mean": mean, **found, **ranks}
