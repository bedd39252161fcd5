"""Losses given back to the bank that had them before a merger."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.bank_names import pair_names
from opscale.data.banks import bank_names, rename_banks
from opscale.data.checks import refuse_rows, require_columns, require_table, rows_of
from opscale.data.lookups import Lookup, read_lookup
from opscale.data.losses import with_periods
from opscale.data.parsing.column_names import MONEY
from opscale.data.parsing.raw import text_of
from opscale.errors import DataWarning, InputError, listing, warn


class _Merger(NamedTuple):
    acquirer: str
    acquired: str
    first: np.datetime64  # the days between which it took effect
    last: np.datetime64
    whole: bool


def undo_mergers(losses: pd.DataFrame, mergers: Lookup, *, firm: str | None = None) -> pd.DataFrame:
    """Give losses from before a merger back to the bank that had them.

    Vendors book an acquired bank's whole history to its buyer, which pairs those losses with
    the wrong size (Simitzis 2012, section 4.2). Chains of mergers are followed.

    Parameters
    ----------
    losses : pandas.DataFrame
        With ``bank``, which is today's parent, and ``date`` or ``year``.
    mergers : pandas.DataFrame, path or sequence of mappings
        A row for each merger, with ``acquirer``, ``acquired``, and ``date`` or ``year``. Where
        ``all`` is true, every earlier loss of the acquirer was the acquired bank's, as after a
        change of name.
    firm : str, optional
        The column of ``losses`` that names the firm that suffered each loss. It is needed
        unless ``all`` is true for every merger.

    Returns
    -------
    pandas.DataFrame
        A copy. If any loss moved, ``original_bank`` has the bank that it was booked to.

    Warns
    -----
    DataWarning
        If a loss cannot be placed before or after its merger, a merger moves no loss, or a
        moved loss carries its parent's size.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"bank": "Birch", "firm": "Alder", "year": [2018, 2022]})
    >>> mergers = [{"acquirer": "Birch", "acquired": "Alder", "year": 2020}]
    >>> ops.data.undo_mergers(losses, mergers, firm="firm")["bank"].tolist()
    ['Alder', 'Birch']
    """
    table = with_periods(require_table(losses, "the losses").copy())
    require_columns(table, ["bank", "year"], "the loss table")
    deals = _read_mergers(mergers)
    if firm is None and not all(deal.whole for deal in deals):
        raise InputError(
            "Nothing tells the acquired bank's losses from the acquirer's own. Name the column "
            "that says which firm had each loss with firm= (--firm), or set all to true for a "
            "merger where every earlier loss was the acquired bank's."
        )
    require_columns(table, [firm or "bank"], "the loss table", "Correct firm= (--firm).")
    parties = sorted({name for deal in deals for name in deal[:2]})
    owner, victim = (_as_party(table[column], parties) for column in ("bank", firm or "bank"))
    names, (first, last) = bank_names(table), _span(table)
    moved, unsure, idle = np.zeros(len(table), bool), np.zeros(len(table), bool), []
    # The latest merger is undone first, so that a loss passes back along a chain.
    for deal in deals:
        family = [parties.index(name) for name in _family(deal.acquired, deals)]
        theirs = (owner == parties.index(deal.acquirer)) & (deal.whole | np.isin(victim, family))
        before = theirs & (last < deal.first)
        unsure |= theirs & ~before & ~(first >= deal.last)
        owner[before], names[before] = parties.index(deal.acquired), deal.acquired
        moved |= before
        idle += [] if before.any() else [deal.acquired]
    _warn(table, moved, unsure, idle)
    return rename_banks(table, names)


def _read_mergers(mergers: Lookup) -> list[_Merger]:
    table = read_lookup(mergers, "mergers", ["acquirer", "acquired"], ["date", "year"])
    require_columns(table, ["year"], "mergers", "Give each merger a date or a year.")
    refuse_rows(table, table["year"].isna(), "A merger has no date", "Give it a date or a year.")
    refuse_rows(
        table,
        table["acquired"].duplicated(keep=False),
        "A bank is acquired more than once",
        "Keep the merger that took it to the parent that its losses are booked to.",
        table["acquired"],
    )
    flag = next((name for name in table if name.casefold() == "all"), None)
    words = (
        [str(v).casefold() if pd.notna(v) else "no" for v in table[flag]]
        if flag
        else ["no"] * len(table)
    )
    yes = np.isin(words, ["true", "yes", "1", "1.0"])
    no = np.isin(words, ["false", "no", "0", "0.0"])
    refuse_rows(table, ~(yes | no), "Column 'all' is not true or false", "Correct it.", words)
    rows = zip(table["acquirer"], table["acquired"], *_span(table), yes, strict=True)
    deals = sorted(
        (_Merger(*row) for row in rows), key=lambda d: (d.first, d.acquired), reverse=True
    )
    for deal in deals:
        if deal.acquirer in _family(deal.acquired, deals):
            raise InputError(
                f"In mergers= (--mergers), {deal.acquirer!r} ends up acquiring itself. Check which "
                "bank is the acquirer."
            )
    # Of two mergers on one date, the outer one is undone first.
    return sorted(deals, key=lambda d: (d.first, len(_family(d.acquired, deals))), reverse=True)


def _family(bank: str, deals: list[_Merger]) -> set[str]:
    """A bank and all that it has acquired."""
    family, new = set(), {bank}
    while new:
        family |= new
        new = {deal.acquired for deal in deals if deal.acquirer in new} - family
    return family


def _as_party(column: pd.Series, parties: list[str]) -> Array:
    """Each row's position among the banks of the merger table, or -1."""
    codes, distinct = pd.factorize(column)
    names = list(map(text_of, distinct.tolist()))
    paired = pair_names(names, parties)
    return np.array([parties.index(paired[n]) if n in paired else -1 for n in names] + [-1])[codes]


def _span(table: pd.DataFrame) -> tuple[Array, Array]:
    """The first and the last day that each row can have been on."""
    years = pd.to_datetime(table["year"].astype("Int64").astype(str), format="%Y", errors="coerce")
    first = years.to_numpy("datetime64[Y]")
    last = first + np.timedelta64(1, "Y") - np.timedelta64(1, "D")
    first = first.astype("datetime64[D]")
    if "date" in table:
        days = table["date"].dt.tz_localize(None).to_numpy("datetime64[D]")
        first, last = (np.where(np.isnat(days), bound, days) for bound in (first, last))
    return first, last


def _warn(table: pd.DataFrame, moved: Array, unsure: Array, idle: list[str]) -> None:
    if unsure.any():
        warn(
            DataWarning(
                f"The dates do not tell whether the loss came before its merger in "
                f"{rows_of(table, unsure)}. These stay with the acquirer. Give full dates for the "
                "loss and the merger to settle it."
            )
        )
    if idle:
        warn(
            DataWarning(
                f"No loss went back to {listing(idle)}. If some should have, check that the merger "
                "table spells both banks as the losses do."
            )
        )
    sizes = [name for name in MONEY[2:] if name in table]
    if sizes and moved.any():
        warn(
            DataWarning(
                f"The losses that went back still carry {listing(sizes)} as booked, in "
                f"{rows_of(table, moved)}. If that is the acquirer's size, remove the column and "
                "join a bank table."
            )
        )
