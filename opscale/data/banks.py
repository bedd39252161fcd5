"""The bank table, with a row per bank and period, and its join to the losses."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.bank_names import pair_names, suggestions
from opscale.data.basel import standard_names
from opscale.data.checks import (
    FILE_ROW,
    drop_rows,
    refuse_rows,
    require_columns,
    require_table,
    rows_of,
    source_of,
    whole_numbers,
)
from opscale.data.losses import check_losses, with_periods
from opscale.data.parsing.column_names import MONEY
from opscale.data.parsing.raw import text_of
from opscale.errors import DataWarning, InputError, collect, did_you_mean, listing, warn

KEYS = ("bank", "year", "quarter")
_LINE = "business_line"
# These describe a loss, so a bank's columns of the same name must not pass for them.
_OF_THE_LOSS = ("date", "amount", "threshold", "weight", "currency", "original_currency")


def keys_of(table: pd.DataFrame) -> list[str]:
    """The columns that identify a row of a bank table."""
    return [key for key in KEYS if key in table]


def check_banks(banks: pd.DataFrame, *, by_line: bool = False) -> pd.DataFrame:
    """Check that a bank table has one row per bank and period, and return a typed copy.

    With ``by_line`` it may have a row for each business line of each.
    """
    table = with_periods(require_table(banks, "the bank table").copy())
    require_columns(table, ["bank", "year"], "the bank table")
    if table.empty:
        raise InputError(f"There are no banks in {source_of(table, 'the bank table')}.")
    keys = keys_of(table)
    repeated = key_index(table, keys).duplicated(keep=False)
    if _is_by_line(table):
        if not by_line:
            raise InputError(
                f"There is a row for each business line in {source_of(table, 'the bank table')}, "
                f"but a model needs one for each {'-'.join(keys)}. Put the lines' sizes on the "
                "loss rows with join_banks(losses, banks), and keep whole banks' sizes here."
            )
    elif repeated.any():
        refuse_rows(
            table,
            repeated,
            f"The bank table repeats a {'-'.join(keys)}",
            "Keep one row for each.",
            _describe(table, keys),
        )
    return table


def _is_by_line(banks: pd.DataFrame) -> bool:
    """Whether a bank table repeats its periods, but has one row for each business line in them."""
    if _LINE not in banks or banks[_LINE].hasnans:
        return False
    rows = key_index(banks, keys_of(banks)).to_frame(index=False)
    return bool(rows.duplicated().any() and not rows.assign(line=_lines(banks)).duplicated().any())


def _lines(table: pd.DataFrame) -> Array:
    return standard_names(table[_LINE].astype(object), _LINE).to_numpy(object)


def distinct_banks(table: pd.DataFrame) -> tuple[Array, list[str]]:
    """Each row's position among the banks' names, which are text, so that 7 and "7" are one."""
    codes, distinct = pd.factorize(table["bank"])
    refuse_rows(table, codes < 0, "Column 'bank' is empty", "Name the bank on every row.")
    merged, names = pd.factorize(np.array(list(map(text_of, distinct.tolist())), object), sort=True)
    return merged[codes], names.tolist()


def bank_names(table: pd.DataFrame) -> Array:
    """Each row's bank as text."""
    codes, names = distinct_banks(table)
    return np.array(names, dtype=object)[codes]


def bank_codes(table: pd.DataFrame) -> Array:
    """Number the banks in the order of their names, which the order of rows cannot change."""
    return distinct_banks(table)[0]


def rename_banks(table: pd.DataFrame, names: Array) -> pd.DataFrame:
    """A copy with each row's bank renamed, and the old name in ``original_bank``."""
    table = table.copy()
    if (names != bank_names(table)).any():
        if "original_bank" not in table:
            table["original_bank"] = table["bank"]
        table["bank"] = names
    return table


def key_index(table: pd.DataFrame, keys: Iterable[str]) -> pd.MultiIndex:
    """The rows' bank and period, in a form that matches between tables."""
    return pd.MultiIndex.from_arrays(
        [bank_names(table) if key == "bank" else period_of(table, key) for key in keys]
    )


def period_of(table: pd.DataFrame, key: str) -> Array:
    """Each row's year or quarter."""
    if key == "quarter" and key not in table and "date" in table:
        table = table.assign(quarter=table["date"].dt.quarter)
    require_columns(table, [key], "the loss table", f"Add a {key!r} or a 'date' column.")
    values = whole_numbers(table, key)
    refuse_rows(table, values.isna(), f"The {key} is empty", f"Give every row a {key} or a date.")
    if key == "quarter":
        refuse_rows(
            table, ~values.between(1, 4), "The quarter is not 1 to 4", "Correct them.", values
        )
    return values.to_numpy(int)


def _describe(table: pd.DataFrame, keys: list[str]) -> list[str]:
    rows = key_index(table, [key for key in keys if key != _LINE])
    lines = _lines(table) if _LINE in keys else [""] * len(table)
    return [" ".join(map(str, (*row, line))).strip() for row, line in zip(rows, lines, strict=True)]


def share_a_year(banks: pd.DataFrame, names: list[str]) -> bool:
    """Whether two of these banks have a row in the same year, or the table has no years."""
    if "year" not in banks:
        return True
    rows = pd.DataFrame({"bank": bank_names(banks), "year": banks["year"].array})
    return bool(rows[rows["bank"].isin(names)].drop_duplicates()["year"].duplicated().any())


def match_rows(losses: pd.DataFrame, banks: pd.DataFrame, *, strict: bool = True) -> Array:
    """The position of each loss's row in the bank table, with -1 for none unless ``strict``."""
    return _match(losses, banks, strict)[0]


def _match(losses: pd.DataFrame, banks: pd.DataFrame, strict: bool) -> tuple[Array, bool]:
    """The positions, and whether any bank is spelled differently there."""
    require_columns(losses, ["bank"], "the loss table")
    keys = keys_of(banks)
    (ours, names), (theirs, known) = distinct_banks(losses), distinct_banks(banks)
    paired = pair_names(names, known, partial(share_a_year, banks))
    respelled = [f"{name!r} as {bank!r}" for name, bank in paired.items() if name != bank]
    if respelled:
        warn(
            DataWarning(
                "Banks were matched without their case, punctuation and legal suffixes: "
                f"{'; '.join(respelled[:8])}{' and others' if len(respelled) > 8 else ''}. "
                "Review them with match_banks (opscale check --banks)."
            )
        )
    number = {bank: i for i, bank in enumerate(known)}
    ours = np.array([number[paired[name]] if name in paired else -1 for name in names], int)[ours]
    named = ours >= 0
    lined = [_LINE] if _is_by_line(banks) else []
    require_columns(losses, lined, "the loss table", "The bank table has a row for each line.")
    for key in keys[1:] + lined:
        values = _lines if key == _LINE else partial(period_of, key=key)
        periods = pd.Index(values(banks))
        distinct = periods.unique()
        found = distinct.get_indexer(values(losses))
        theirs = theirs * len(distinct) + distinct.get_indexer(periods)
        ours = np.where((ours < 0) | (found < 0), -1, ours * len(distinct) + found)
    positions = pd.Index(theirs).get_indexer(ours)
    if strict and (positions < 0).any():
        unknown = list(dict.fromkeys(bank_names(losses)[~named]))[:6]
        near = [f"{bank!r} for {name!r}" for name, bank in suggestions(unknown, known).items()]
        refuse_rows(
            losses,
            positions < 0,
            f"There is no {'-'.join(keys + lined)} in {source_of(banks, 'the bank table')} for "
            "the loss",
            "Add it there, or drop such losses with join_banks(..., drop_unmatched=True) "
            "(--drop-unmatched)."
            + (
                f" Did you mean {', '.join(near)}? If so, say it with match_banks(..., aliases=) "
                "(--aliases)."
                if near
                else ""
            ),
            _describe(losses, keys + lined),
        )
    return positions, bool(respelled)


def join_banks(
    losses: pd.DataFrame, banks: pd.DataFrame, *, drop_unmatched: bool = False
) -> pd.DataFrame:
    """Give each loss the columns of its bank in its year, or in its quarter.

    Names are matched as in `match_banks`.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table with ``bank``, and ``year`` or ``date``.
    banks : pandas.DataFrame
        One row per ``bank`` and ``year``, and per ``quarter`` if it has that column. It
        may have a row for each ``business_line`` too, and each loss then gets its own line's.
    drop_unmatched : bool, default False
        Drop the losses that have no row in ``banks``. A `DroppedRowsWarning` holds them.

    Returns
    -------
    pandas.DataFrame
        The losses, in order. A column that both tables have keeps the losses' values,
        with a warning if they differ; its empty cells take the bank table's.

    Raises
    ------
    InputError
        If a bank-year is repeated, or a loss has none.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"bank": ["Alder"], "year": [2024], "amount": [2e6]})
    >>> banks = pd.DataFrame({"bank": "Alder", "year": [2023, 2024], "assets": [80e9, 85e9]})
    >>> ops.join_banks(losses, banks)["assets"].tolist()
    [85000000000.0]
    """
    table, banks = check_losses(losses), check_banks(banks, by_line=True)
    if drop_unmatched:
        with collect(quiet=True):  # the join itself lists the respelled names
            unmatched = match_rows(table, banks, strict=False) < 0
        if unmatched.all():
            raise InputError(
                f"There is no {'-'.join(keys_of(banks))} for any loss in "
                f"{source_of(banks, 'the bank table')}. Compare the names with match_banks "
                "(opscale check --banks), and check the years."
            )
        table = drop_rows(table, unmatched, f"no {'-'.join(keys_of(banks))}")
    skipped = (*KEYS, *_OF_THE_LOSS, *([_LINE] if _is_by_line(banks) else []))
    return _join(table, banks, [name for name in banks if name not in skipped])


def with_covariates(
    table: pd.DataFrame, banks: pd.DataFrame | None, columns: Iterable[str]
) -> pd.DataFrame:
    """Checked losses with the columns that a model needs, from the row or else from the bank."""
    columns = list(columns)
    available = [*table.columns, *([] if banks is None else banks.columns)]
    for name in columns:
        if name not in available:
            raise InputError(
                f"The model needs the column {name!r}, which is not in "
                f"{source_of(table, 'the loss table')}"
                + ("" if banks is None else f" or {source_of(banks, 'the bank table')}")
                + f".{did_you_mean(name, available)} The columns are "
                f"{listing(dict.fromkeys(available), 20)}. Correct the name"
                + ("." if banks is not None else _without_bank_table(table, name))
            )
    if banks is not None:
        theirs = [name for name in columns if name in banks and name not in KEYS[:2]]
        if any(name not in table or table[name].hasnans for name in theirs):
            own, table = table.columns, _join(table, banks, theirs)
            for name in (name for name in theirs if name not in own and table[name].hasnans):
                needed = np.zeros(len(banks), bool)
                needed[match_rows(table[table[name].isna()], banks)] = True
                refuse_empty_sizes(banks[needed], [name])
    refuse_empty_sizes(table, [name for name in columns if name in MONEY[2:]])
    return table


def _without_bank_table(table: pd.DataFrame, name: str) -> str:
    """The remedy for a missing column. A consortium's extract has a size band and no bank."""
    bands = [n for n in table if re.search("size|band$|tier$|bucket$", str(n).casefold())]
    if name in MONEY[2:] and "bank" not in table and bands and table[bands[0]].dtype.kind == "O":
        levels = table[bands[0]].dropna().unique()
        return (
            f", or scale by {bands[0]!r}, which has {listing(levels)}: use it in the formula and "
            f'the target (--target "{bands[0]}=...").'
        )
    return ", or give a bank table that has it (banks=, --banks)."


def refuse_empty_sizes(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Refuse the empty cells of numeric columns, naming the file that has them."""
    for name in (n for n in columns if n in table and table[n].dtype.kind in "iuf"):
        if table[name].hasnans:
            shown = _describe(table, ["bank", "year"]) if "amount" not in table else None
            raise InputError(
                f"Column {name!r} is empty in {rows_of(table, table[name].isna(), shown)}"
                f"{'' if table.index.name == FILE_ROW else ' of ' + _kind(table)}. Fill it in, "
                f'interpolate with interpolate_sizes(table, ["{name}"]) (--missing-sizes '
                "interpolate), or drop those rows and their losses (--missing-sizes drop)."
            )


def _kind(table: pd.DataFrame) -> str:
    return source_of(table, "the loss table" if "amount" in table else "the bank table")


def warn_of_disagreement(table: pd.DataFrame, banks: pd.DataFrame, columns: Iterable[str]) -> None:
    """Warn of columns that both tables have, with different values for the same bank and period."""
    both = [name for name in columns if name in table and name in banks and name not in KEYS]
    if not both or "original_amount" in table:  # a scaled table has the target's covariates
        return
    try:
        with collect(quiet=True):
            positions = match_rows(table, banks, strict=False)
    except InputError:
        return  # the losses cannot be matched, which a model that needs the bank table says
    for name in both:
        _compare(table, banks, name, banks[name].iloc[positions], positions >= 0)


def _join(table: pd.DataFrame, banks: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    positions, respelled = _match(table, banks, True)
    # Two spellings of a bank must not count as two clusters.
    table = rename_banks(table, bank_names(banks)[positions]) if respelled else table.copy()
    for name in columns:
        values = banks[name].iloc[positions].set_axis(table.index)
        if name not in table:
            table[name] = values
            if currency := banks.attrs.get("currencies", {}).get(name):
                table.attrs["currencies"] = {**table.attrs.get("currencies", {}), name: currency}
            for key in ("not_converted", "not_restated"):
                if name in banks.attrs.get(key, ()):
                    table.attrs[key] = [*table.attrs.get(key, ()), name]
        elif "original_amount" not in table:  # a scaled table has the target's covariates
            _compare(table, banks, name, values, positions >= 0)
            if (gaps := table[name].isna() & values.notna()).any():
                warn(
                    DataWarning(
                        f"Column {name!r} is empty in {rows_of(table, gaps)}, and was filled from "
                        f"{_kind(banks)}. Remove the column to take all of it from there."
                    )
                )
                table[name] = table[name].astype(object).mask(gaps, values).infer_objects()
    return table


def _compare(
    table: pd.DataFrame, banks: pd.DataFrame, name: str, theirs: pd.Series, matched: Array
) -> None:
    ours = table[name]
    differ = matched & ours.notna().to_numpy() & theirs.notna().to_numpy()
    left, right = (column.to_numpy(object)[differ] for column in (ours, theirs))
    if {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
        # Two files may round one size differently.
        differ[differ] = ~np.isclose(left.astype(float), right.astype(float), rtol=0.01, atol=0)
    else:
        differ[differ] = left != right
    if differ.any():
        warn(
            DataWarning(
                f"Column {name!r} is in both {_kind(table)} and {_kind(banks)}, with different "
                f"values in {rows_of(table, differ)}. Severity then uses the loss table's and "
                "frequency the bank table's. Check their units, or remove the column from the "
                "loss table."
            )
        )
