"""The steps from files to a checked table, with an account of the reading."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks
from opscale.data.checks import check_number, require_columns, source_of
from opscale.data.currency import Rates, code_option, converted, currency_of
from opscale.data.inflation import inflation_factors, warn_of_derived_thresholds
from opscale.data.ledger import (
    Labels,
    Ledger,
    loss_events,
    subtract_credits,
    subtract_recovery_columns,
)
from opscale.data.lookups import Lookup, category_mappings
from opscale.data.losses import Drop, check_losses, drop_rules, refuse_mixed_currencies
from opscale.data.parsing.column_names import (
    BANK_NAMES,
    LEDGER_NAMES,
    LOSS_NAMES,
    Vocabulary,
    matching,
)
from opscale.data.parsing.dates import UnclearOrderError
from opscale.data.parsing.dtypes import Typed, typed_table
from opscale.data.parsing.excel import Sheets
from opscale.data.parsing.formats import Sources, labelled_sources, read_cells
from opscale.data.parsing.money_columns import Unit, apply_units, find_currencies
from opscale.data.parsing.numbers import read_amount
from opscale.data.parsing.raw import Cells
from opscale.data.parsing.wide import as_long
from opscale.data.stacking import stack, warn_once, whole_name
from opscale.errors import (
    InputError,
    OpscaleWarning,
    check_choice,
    collect,
    did_you_mean,
    listing,
)

Shared = Mapping[str, str | Sequence[str]]


class OtherTableError(InputError):
    """The file lacks the column that would make it the kind of table that was asked for."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A table that is labelled by its file's row numbers, and how it was read."""

    table: pd.DataFrame
    source: str
    notes: tuple[str, ...]
    columns: pd.DataFrame  # header, name, reading
    spellings: dict[str, dict[str, str]]  # the user's commonest for each category
    headers: tuple[str, ...]
    warnings: tuple[OpscaleWarning, ...] = ()


@dataclass(frozen=True)
class _Options:
    columns: Mapping[str, str] | None = None
    unit: Unit = None
    sheet: Sheets = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    shared_columns: Shared | None = None
    shared_units: Mapping[str, float] | None = None
    currency: str | None = None
    to_currency: str | None = None
    rates: Lookup | None = None
    sizes: Iterable[str] = ()
    shared_sizes: Sequence[str] = ()
    other_sheets: Sequence[Sheets] = ()

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        if not isinstance(self.columns or {}, Mapping):
            raise InputError('columns must map our names to headers, as in {"amount": "Gross"}.')
        if (self.rates is None) != (self.to_currency is None):
            raise InputError(
                "Give both rates= and to_currency= (--rates, --to-currency), or neither."
            )
        if self.rates is None and self.sizes:
            raise InputError("sizes= names columns to convert, so it needs rates= (--rates).")


def load_losses(
    source: Sources,
    threshold: float | str | None = None,
    *,
    drop: Drop = (),
    **options: Any,
) -> Reading:
    """`read_losses` with the file's row numbers, and an account of the reading.

    ``shared_columns``, ``shared_units``, ``shared_sizes`` and ``shared_ledger`` are options for
    several files, so they apply only to the columns that this one has. ``other_sheets`` are read
    for another table.
    """
    drop = drop_rules(drop)
    with collect() as found:
        reading = unchecked_losses(source, threshold, **options)
        table = check_losses(reading.table, drop=drop)
    return replace(reading, table=table, warnings=tuple(found))


def unchecked_losses(
    source: Sources,
    threshold: float | str | None = None,
    *,
    categories: Lookup | None = None,
    threshold_currency: str | None = None,
    event: str | Sequence[str] | None = None,
    net: bool = False,
    recoveries: Labels | None = None,
    exclude: Labels | None = None,
    shared_ledger: Ledger | None = None,
    **options: Any,
) -> Reading:
    """`load_losses` before `check_losses`, so with every loss of the file."""
    given, shared = _Options(**options), shared_ledger or Ledger()
    check_choice("net", net, (True, False))
    ledger = Ledger(event, net, exclude or {}, recoveries or {})
    if isinstance(threshold, str):
        threshold = read_amount("threshold", threshold)
    least = None if threshold is None else check_number("threshold", threshold, 0, closed=True)
    if threshold_currency is not None and (least is None or given.rates is None):
        raise InputError("threshold_currency= (--threshold-currency) needs a threshold and rates.")
    rates, identifiers = _rates(given), [*ledger.events, *shared.events]
    netted: list[str] = []
    mappings = category_mappings(categories)
    wanted = _vocabulary(given, LEDGER_NAMES if identifiers else LOSS_NAMES, (("amount",),))

    def read(cells: Cells, dayfirst: bool | None) -> Typed:
        names = wanted if ledger.with_shared(shared, _headers(cells)).event else plain
        typed = _typed(cells, names, replace(given, dayfirst=dayfirst), mappings, "amount")
        if names is wanted and identifiers:
            subtract_credits(typed)
        table, floor = typed.table, 0.0
        stated = np.fmax(table.get("threshold", 0.0), np.full(len(table), least or 0.0))
        adjusted = inflation_factors(typed, np.asarray(stated)) if stated.any() else None
        if net and (found := subtract_recovery_columns(typed)):
            netted.extend(found)
            typed.cells = typed.cells.noting(f"The amounts are net of {listing(found)}.")
        if least:
            floor = least * _threshold_rate(table, rates, threshold_currency)  # type: ignore[assignment]
        _convert(typed, given, rates)
        if least is not None:
            table["threshold"] = np.fmax(table.get("threshold", floor), floor)
        if adjusted:
            table["threshold"] *= adjusted[0]
            warn_of_derived_thresholds(typed, adjusted[1])
        return typed

    wanted = replace(wanted, identifiers=identifiers)
    plain = replace(wanted, usual=LOSS_NAMES)
    reading = _stacked(source, wanted, given, read)
    names = dict(zip(reading.columns["header"], reading.columns["name"], strict=True))
    ledger = ledger.with_shared(shared, reading.headers)
    table, notes = loss_events(reading.table, ledger, names, bool(netted))
    return replace(reading, table=table, notes=(*reading.notes, *notes))


def load_banks(source: Sources, wide: str | None = None, **options: Any) -> Reading:
    """`read_banks` with the file's row numbers, and an account of the reading."""
    given = _Options(**options)
    if wide is not None and not (isinstance(wide, str) and wide.strip()):
        raise InputError(f'wide names what the years hold, such as "revenue", not {wide!r}.')
    wanted = _vocabulary(given, BANK_NAMES, (("bank",), ("year", "date", "quarter")))
    wanted, rates = replace(wanted, wide=True), _rates(given)
    # Naming the column makes a unit in its header count.
    named = wanted if wide is None else replace(wanted, given={**wanted.given, wide: wide})

    def read(cells: Cells, dayfirst: bool | None) -> Typed:
        long, options = as_long(cells, wanted, wide), replace(given, dayfirst=dayfirst)
        typed = _typed(long, named, options, {}, wide or "assets")
        _convert(typed, given, rates)
        return typed

    with collect() as found:
        reading = _stacked(source, wanted, given, read)
        refuse_mixed_currencies(reading.table)
        table = check_banks(reading.table, by_line=True)
    return replace(reading, table=table, warnings=tuple(found))


def require_shared_used(
    shared_columns: Shared | None, readings: Iterable[Reading], ledger: Ledger | None = None
) -> None:
    """Refuse a shared header that none of the files has."""
    readings, ledger = list(readings), ledger or Ledger()
    headers = list(dict.fromkeys(header for reading in readings for header in reading.headers))
    wanted = {f"--column {n}={h}": h for n, hs in _as_lists(shared_columns).items() for h in hs}
    for flag, named in (
        ("event", ledger.events),
        ("exclude", ledger.exclude),
        ("recovery", ledger.recoveries),
    ):
        wanted |= {f"--{flag} {header}": header for header in named}
    for option, header in wanted.items():
        if not matching(header, headers):
            raise InputError(
                f"{option} names a column that is not in "
                f"{' or '.join(reading.source for reading in readings)}."
                f"{did_you_mean(header, headers)} The columns are {listing(headers, 30)}."
            )


def _as_lists(shared: Shared | None) -> dict[str, Sequence[str]]:
    return {name: [h] if isinstance(h, str) else h for name, h in (shared or {}).items()}


def _vocabulary(
    given: _Options, usual: Mapping[str, str], required: tuple[tuple[str, ...], ...]
) -> Vocabulary:
    return Vocabulary(usual, required, given.columns or {}, _as_lists(given.shared_columns))


def _headers(cells: Cells) -> list[str]:
    return [column.header for column in cells.columns]


def _stacked(
    source: Sources,
    wanted: Vocabulary,
    given: _Options,
    read: Callable[[Cells, bool | None], Typed],
) -> Reading:
    """Read each sheet of each file on its own terms, and stack them."""
    how = given.sheet, given.encoding, given.decimal, given.other_sheets
    files = labelled_sources(source)
    parts = [cells for file, label in files for cells in read_cells(file, wanted, *how, label)]
    if len(parts) == 1:
        typed = [read(parts[0], given.dayfirst)]
    else:
        typed = _each_part(parts, given.dayfirst, read)
    table = stack([part.table for part in typed])
    rows = {n: (h, n, t.readings[n]) for t in typed for n, h in t.headers.items()}
    rows |= {n: (h, n, typed[0].readings[n]) for n, h in typed[0].headers.items()}
    spellings: dict[str, dict[str, str]] = {}
    for part in typed:
        for name, found in part.spellings.items():
            spellings[name] = found | spellings.get(name, {})
    return Reading(
        table,
        source_of(table, "the table"),
        tuple(dict.fromkeys(note for part in typed for note in part.cells.notes)),
        pd.DataFrame(rows.values(), columns=["header", "name", "reading"]),
        spellings,
        tuple(dict.fromkeys(header for part in typed for header in _headers(part.cells))),
    )


def _each_part(
    parts: list[Cells], dayfirst: bool | None, read: Callable[[Cells, bool | None], Typed]
) -> list[Typed]:
    """The typed parts. One whose dates could be in either order follows the others."""
    names = [source_of(cells.rows, "the table") for cells in parts]
    typed: dict[int, Typed] = {}
    warned: list[tuple[str, OpscaleWarning]] = []
    for last_try in (False, True):
        for number in (number for number in range(len(parts)) if number not in typed):
            try:
                with collect(quiet=True) as found:
                    typed[number] = read(_with_year(parts[number]), dayfirst)
            except UnclearOrderError:
                if last_try:
                    raise
            else:
                warned += [(names[number], warning) for warning in found]
        orders = {part.dayfirst for part in typed.values()} - {None}
        dayfirst = orders.pop() if len(orders) == 1 else dayfirst
    warn_once(warned, whole_name(names))
    return [typed[number] for number in range(len(parts))]


def _with_year(cells: Cells) -> Cells:
    """A part with no dates takes its year from the name of its sheet or file."""
    name = cells.sheet or source_of(cells.rows, "")
    years = re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", name)
    if len(years) != 1:
        return cells
    return replace(cells, year=int(years[0]))


def _typed(
    cells: Cells,
    wanted: Vocabulary,
    given: _Options,
    categories: dict[str, dict[str, str]],
    main: str,
) -> Typed:
    typed = typed_table(
        cells, wanted, dayfirst=given.dayfirst, decimal=given.decimal, categories=categories
    )
    first = wanted.required[0][0]
    if first not in typed.table:
        as_saved = pd.DataFrame(columns=_headers(typed.cells))
        as_saved.attrs = typed.table.attrs
        meant = [h for h in wanted.shared.get(first, ()) if did_you_mean(h, as_saved)]
        try:
            require_columns(as_saved, [*meant, first], "the table")
        except InputError as error:
            raise OtherTableError(str(error)) from None
    if cells.year is not None and "year" not in typed.table:
        typed.table["year"] = cells.year
        typed.cells = typed.cells.noting("The year is that in the name of each sheet or file.")
    apply_units(typed, given.unit, given.shared_units or {}, main)
    find_currencies(typed, code_option("currency", given.currency), main)
    return typed


def _rates(given: _Options) -> Rates | None:
    return None if given.rates is None else Rates(given.rates, str(given.to_currency))


def _convert(typed: Typed, given: _Options, rates: Rates | None) -> None:
    table = typed.table
    if rates is not None:
        sizes = [given.sizes] if isinstance(given.sizes, str) else [*given.sizes]
        sizes += [name for name in given.shared_sizes if name in table]
        converted(table, rates, code_option("currency", given.currency), sizes)
        moved = listing(table.attrs["currencies"], 20)
        typed.cells = typed.cells.noting(f"Converted to {rates.to} by the given rates: {moved}.")
        return
    stated = table.attrs.get("currencies", {})
    if "threshold" in stated and stated.get("amount", stated["threshold"]) != stated["threshold"]:
        raise InputError(
            f"In {source_of(table, 'the table')} the amount is in {stated['amount']} and the "
            f"threshold in {stated['threshold']}. Convert them with to_currency= and rates= "
            "(--to-currency, --rates)."
        )


def _threshold_rate(table: pd.DataFrame, rates: Rates | None, named: str | None) -> Array | float:
    """What one unit of the threshold is in the currency of the result."""
    if rates is None:
        return 1.0
    own = currency_of(table, "amount", None)
    if named is None and isinstance(own, pd.Series) and own.nunique() > 1:
        raise InputError(
            f"{source_of(table, 'The table')} has several currencies, so say which the threshold "
            f'is in: threshold_currency="{rates.to}", or "own" for that many units of each '
            "row's currency (--threshold-currency)."
        )
    currency = own if named in (None, "own") else code_option("threshold_currency", named)
    return rates.of(table, currency, (table["amount"] > 0).to_numpy())
