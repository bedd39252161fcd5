"""The loss table and its checks."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import (
    amount_name,
    drop_rows,
    numbers,
    refuse_rows,
    require_columns,
    require_table,
    rows_of,
    source_of,
    whole_numbers,
)
from opscale.data.parsing.dates import read_dates
from opscale.data.parsing.raw import Column
from opscale.data.parsing.units import currency_code, settle_sign
from opscale.errors import DataWarning, InputError, check_choice, listing, warn

ORIGINALS = ("original_amount", "original_threshold", "original_weight")
DropRule = Literal["non_positive", "below_threshold"]
Drop = DropRule | Iterable[DropRule]
DROP_RULES = get_args(DropRule)
# From pandas 3 a shallow copy is as safe as a deep one.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def check_losses(losses: pd.DataFrame, *, drop: Drop = ()) -> pd.DataFrame:
    """Check a loss table, and return a copy with its standard columns typed.

    Every model and test calls this itself. Only dates that are not yet typed are parsed, so
    checking a table a second time is cheap.

    Parameters
    ----------
    losses : pandas.DataFrame
        One row per loss. Only ``amount`` is required.
    drop : str or sequence of str, optional
        Faults that drop a row instead of raising: ``"non_positive"`` (an amount that is
        empty, zero or negative) and ``"below_threshold"``. A `DroppedRowsWarning` holds
        the rows.

    Returns
    -------
    pandas.DataFrame
        The same rows, with ``year`` added if there is only a ``date``.

    Raises
    ------
    InputError
        If an amount, threshold, weight, date or year cannot be used, or currencies are mixed.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"amount": [12_000, 45_000], "date": ["2023-05-02", "2024-01-15"]})
    >>> ops.data.check_losses(losses)["year"].tolist()
    [2023, 2024]
    """
    rules = drop_rules(drop)
    table = require_table(losses, "the losses").copy(deep=not _COPY_ON_WRITE)
    require_columns(table, ["amount"], "the loss table")
    table["amount"] = numbers(table, "amount")
    if "non_positive" in rules:
        table = drop_non_positive(table).copy()
    if (wrong := ~(table["amount"] > 0)).any():
        refuse_rows(
            table,
            wrong,
            f"Column {table.attrs.get('amount_header', 'amount')!r} is not positive",
            amount_remedy(table, "non_positive"),
            table["amount"],
        )
    refuse_mixed_currencies(table)
    if "threshold" in table:
        table = _check_thresholds(table, "below_threshold" in rules)
    if "weight" in table:
        table["weight"] = numbers(table, "weight")
        refuse_rows(
            table,
            ~(table["weight"] > 0),
            "Column 'weight' is not positive",
            "Give every row a positive weight, or remove the rows that should not count.",
            table["weight"],
        )
    if table.empty:
        raise InputError(
            f"There are no losses in {source_of(table, 'the loss table')}"
            + (" after dropping rows. Check the threshold and the unit." if len(losses) else ".")
        )
    return with_periods(table)


def drop_rules(drop: Drop) -> list[DropRule]:
    """The ``drop`` option as a list."""
    rules = [drop] if isinstance(drop, str) or not isinstance(drop, Iterable) else list(drop)
    for rule in rules:
        check_choice("drop", rule, DROP_RULES)
    return rules


def drop_non_positive(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows with no positive amount, and name any loss that one of them reversed."""
    if reversals := _reversed_losses(table):
        warn(DataWarning(f"{reversals} Only the negative rows were dropped."))
    return drop_rows(table, ~(table["amount"] > 0), "no positive amount")


def _reversed_losses(table: pd.DataFrame) -> str:
    amount = table["amount"]
    mirrored = amount.isin(-amount[amount < 0])
    if not mirrored.any():
        return ""
    return (
        f"A negative amount mirrors, and may reverse, the losses in "
        f"{rows_of(table, mirrored, amount)}. If so, remove both, or sum each event's postings "
        "with event= (--event)."
    )


def amount_remedy(table: pd.DataFrame, rule: DropRule) -> str:
    """What to do about amounts that are not positive, or are below their threshold."""
    if identifier := table.attrs.get("repeated_identifier"):
        # Dropping a reversal would keep the posting that it reversed.
        return (
            f"Column {identifier!r} repeats, so the rows may be postings. Do not drop any: sum "
            f'them into events with event="{identifier}" (--event "{identifier}").'
        )
    first = "Correct them" if rule == "non_positive" else "Check the threshold and the unit"
    remedy = f'{first}, or drop such rows with drop="{rule}" (--drop-{rule.replace("_", "-")}).'
    if rule == "non_positive" and (reversals := _reversed_losses(table)):
        remedy += f" {reversals}"
    if others := table.attrs.get("other_amounts"):
        remedy += (
            f" If the amount is {listing(others)} instead, say so: "
            f'columns={{"amount": "{others[0]}"}} (--column).'
        )
    return remedy


def _check_thresholds(table: pd.DataFrame, drop: bool) -> pd.DataFrame:
    table["threshold"] = numbers(table, "threshold")
    refuse_rows(
        table,
        ~(table["threshold"] >= 0),
        "Column 'threshold' is empty or negative",
        "Give each row its threshold, or 0 for none.",
        table["threshold"],
    )
    below = table["amount"] < table["threshold"]
    if drop:
        return drop_rows(table, below, "below the threshold").copy()
    if below.any():
        refuse_rows(
            table,
            below,
            f"The {amount_name(table)} is below its threshold "
            f"({table['threshold'][below].iloc[0]:,.12g})",
            amount_remedy(table, "below_threshold"),
            table["amount"],
        )
    return table


def refuse_mixed_currencies(table: pd.DataFrame) -> None:
    """Refuse a table whose ``currency`` column names more than one."""
    if "currency" not in table:
        return
    found = {settle_sign(currency_code(cell)) for cell in table["currency"].dropna().unique()}
    if len(found) > 1:
        raise InputError(
            f"The money in {source_of(table, 'the table')} is in several currencies: "
            f'{listing(sorted(found))}. Convert it when reading, as in to_currency="USD", '
            'rates={"EUR": 1.1} (--to-currency, --rates), or with convert_currency. If it is '
            "converted already, rename the currency column to original_currency."
        )


def with_periods(table: pd.DataFrame) -> pd.DataFrame:
    """Type ``date`` and ``year`` in place, and take missing years from the dates."""
    if "year" in table and table["year"].dtype != np.int64:
        table["year"] = whole_numbers(table, "year")
    if "date" not in table:
        return table
    if table["date"].dtype.kind != "M":
        dates = read_dates(Column.of("date", table[[]], table["date"]))
        table["date"], years = dates.date(), dates.year()
    elif "year" in table and table["year"].dtype == np.int64:
        return table
    else:
        years = table["date"].dt.year.to_numpy(float, na_value=np.nan)
    if "year" in table:
        given = numbers(table, "year")
        years = np.where(np.isnan(given), years, given)
    table["year"] = years
    table["year"] = whole_numbers(table, "year")
    return table


def thresholds_of(table: pd.DataFrame) -> Array:
    """Each row's threshold, with 0 for none."""
    return table["threshold"].to_numpy(float) if "threshold" in table else np.zeros(len(table))


def weights_of(table: pd.DataFrame) -> Array:
    """Each row's weight, normalised to mean 1."""
    if "weight" not in table:
        return np.ones(len(table))
    weights = table["weight"].to_numpy(float)
    weights = weights / weights.max()
    return weights / weights.mean()


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def logs(amounts: Array) -> Array:
    """Log amounts, with minus infinity for a threshold of 0."""
    with np.errstate(divide="ignore"):
        return np.log(amounts)


def is_scaled(table: pd.DataFrame) -> bool:
    """Whether a table came from a scaling. A user's own column must not pass for one of those."""
    present = [name for name in ORIGINALS if name in table]
    if 0 < len(present) < len(ORIGINALS):
        raise InputError(
            f"The table has {listing(present)}, a name that scaling keeps for its own use. If the "
            f"column is yours, rename it (--column local={present[0]}). If the table was scaled, "
            f"keep all of {listing(ORIGINALS)}."
        )
    return bool(present)
