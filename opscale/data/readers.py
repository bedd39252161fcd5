"""Loss tables and bank tables from files."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks
from opscale.data.checks import check_number, require_columns, source_of
from opscale.data.currency import Rates, code_option, converted, currency_of
from opscale.data.lookups import Lookup, category_mappings
from opscale.data.losses import Drop, check_losses, drop_rules, refuse_mixed_currencies
from opscale.data.parsing.column_names import BANK_NAMES, LOSS_NAMES, Vocabulary, matching
from opscale.data.parsing.dtypes import Typed, typed_table
from opscale.data.parsing.formats import Source, read_cells
from opscale.data.parsing.money_columns import Unit, apply_units, find_currencies
from opscale.errors import (
    InputError,
    OpscaleWarning,
    check_choice,
    collect,
    did_you_mean,
    listing,
)

Shared = Mapping[str, str | Sequence[str]]
Mark = Literal[".", ","]


def read_losses(
    source: Source,
    threshold: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    unit: Unit = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    categories: Lookup | None = None,
    currency: str | None = None,
    to_currency: str | None = None,
    rates: Lookup | None = None,
    threshold_currency: str | None = None,
    sizes: Iterable[str] = (),
    drop: Drop = (),
) -> pd.DataFrame:
    r"""Read and check a loss table.

    An ordinary file needs no option. Where a file can be read in two ways, the error names the
    option that settles it.

    Parameters
    ----------
    source : str, path, open file or pandas.DataFrame
        CSV, TSV, XLSX, XLS or Parquet.
    threshold : float, optional
        The smallest amount that could have been recorded, in plain units of the file's
        currency. If the file also has a ``threshold`` column, the larger holds for each row.
    columns : mapping, optional
        The file's header for each of our names, such as ``{"amount": "Gross"}``.
    unit : float or mapping, optional
        What the file's amounts and thresholds count in, such as ``1e6`` for millions, or that
        for each column, such as ``{"amount": 1e3, "assets": 1e6}``. It takes the place of a
        unit in the header.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 0. Needed if several hold losses.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the column settles it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers do not settle it.
    encoding : str, optional
        A text file's encoding, if it is not UTF-8, UTF-16 or Western European.
    categories : mapping, pandas.DataFrame or path, optional
        New names for the file's categories: ``{"business_line": {"Cards": "Retail Banking"}}``,
        or a table with ``column``, ``from`` and ``to``.
    currency : str, optional
        The file's currency, where it states none.
    to_currency, rates, sizes : optional
        Convert the money, as in `convert_currency`. Mixed currencies are refused without them.
    threshold_currency : str, optional
        The currency of ``threshold``, or ``"own"`` for each row's. Needed if they are mixed.
    drop : str or sequence of str, optional
        ``"non_positive"`` or ``"below_threshold"``: drop such rows instead of raising. A
        `DroppedRowsWarning` holds them.

    Returns
    -------
    pandas.DataFrame
        One row per loss. Columns that opscale does not know pass through.

    Raises
    ------
    InputError
        Naming the file, column, rows and remedy.

    Examples
    --------
    >>> import io
    >>> import opscale as ops
    >>> text = "Firm Name;Event Date;Loss ($M)\nAlder;31.03.2024;1,5"
    >>> losses = ops.read_losses(io.StringIO(text), threshold=1e6)
    >>> losses[["bank", "year", "amount"]].to_numpy().tolist()
    [['Alder', 2024, 1500000.0]]
    """
    return load_losses(
        source,
        threshold,
        columns=columns,
        unit=unit,
        sheet=sheet,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        categories=categories,
        currency=currency,
        to_currency=to_currency,
        rates=rates,
        threshold_currency=threshold_currency,
        sizes=sizes,
        drop=drop,
    ).table.reset_index(drop=True)


def read_banks(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    unit: Unit = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    currency: str | None = None,
    to_currency: str | None = None,
    rates: Lookup | None = None,
    sizes: Iterable[str] = (),
) -> pd.DataFrame:
    r"""Read and check a table with one row per bank and year, or per bank and quarter.

    Parameters
    ----------
    source, columns, sheet, dayfirst, decimal, encoding, currency, to_currency, rates, sizes
        As in `read_losses`.
    unit : float or mapping, optional
        What the assets count in, such as ``1e3`` for thousands, or that for each column.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import io
    >>> import opscale as ops
    >>> text = "Bank,Year,Total Assets ($bn)\nAlder,2024,80.5"
    >>> ops.read_banks(io.StringIO(text)).to_numpy().tolist()
    [['Alder', 2024, 80500000000.0]]
    """
    options = _Options(columns, unit, sheet, dayfirst, decimal, encoding)
    money = {"currency": currency, "to_currency": to_currency, "rates": rates, "sizes": sizes}
    return load_banks(source, **vars(options) | money).table.reset_index(drop=True)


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
    sheet: str | int | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    shared_columns: Shared | None = None
    shared_units: Mapping[str, float] | None = None
    currency: str | None = None
    to_currency: str | None = None
    rates: Lookup | None = None
    sizes: Iterable[str] = ()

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
    source: Source,
    threshold: float | None = None,
    *,
    drop: Drop = (),
    **options: Any,
) -> Reading:
    """`read_losses` with the file's row numbers, and an account of the reading.

    ``shared_columns`` and ``shared_units`` are like ``columns`` and ``unit``, but apply only to
    the columns that the file has.
    """
    drop = drop_rules(drop)
    with collect() as found:
        reading = unchecked_losses(source, threshold, **options)
        table = check_losses(reading.table, drop=drop)
    return replace(reading, table=table, warnings=tuple(found))


def unchecked_losses(
    source: Source,
    threshold: float | None = None,
    *,
    categories: Lookup | None = None,
    threshold_currency: str | None = None,
    **options: Any,
) -> Reading:
    """`load_losses` before `check_losses`, so with every row of the file."""
    given = _Options(**options)
    if threshold is not None:
        threshold = check_number("threshold", threshold, 0, closed=True)
    if threshold_currency is not None and (threshold is None or given.rates is None):
        raise InputError("threshold_currency= (--threshold-currency) needs a threshold and rates.")
    typed = _typed(source, given, LOSS_NAMES, (("amount",),), category_mappings(categories))
    table = typed.table
    rates = _rates(given)
    if threshold is not None:
        floor = threshold * _threshold_rate(table, rates, threshold_currency) if threshold else 0.0
    _convert(typed, given, rates)
    if threshold is not None:
        table["threshold"] = np.fmax(table.get("threshold", floor), floor)
    return _reading(typed)


def load_banks(source: Source, **options: Any) -> Reading:
    """`read_banks` with the file's row numbers, and an account of the reading."""
    given = _Options(**options)
    with collect() as found:
        typed = _typed(source, given, BANK_NAMES, (("bank",), ("year", "date", "quarter")), {})
        _convert(typed, given, _rates(given))
        refuse_mixed_currencies(typed.table)
        table = check_banks(typed.table)
    return replace(_reading(typed), table=table, warnings=tuple(found))


def require_shared_used(shared_columns: Shared | None, readings: Iterable[Reading]) -> None:
    """Refuse a shared header that none of the files has."""
    readings = list(readings)
    headers = list(dict.fromkeys(header for reading in readings for header in reading.headers))
    for name, wanted in _as_lists(shared_columns).items():
        for header in wanted:
            if not matching(header, headers):
                raise InputError(
                    f"--column {name}={header} names a column that is not in "
                    f"{' or '.join(reading.source for reading in readings)}."
                    f"{did_you_mean(header, headers)} The columns are {listing(headers, 30)}."
                )


def _as_lists(shared: Shared | None) -> dict[str, Sequence[str]]:
    return {name: [h] if isinstance(h, str) else h for name, h in (shared or {}).items()}


def _typed(
    source: Source,
    given: _Options,
    usual: Mapping[str, str],
    required: tuple[tuple[str, ...], ...],
    categories: dict[str, dict[str, str]],
) -> Typed:
    wanted = Vocabulary(usual, required, given.columns or {}, _as_lists(given.shared_columns))
    cells = read_cells(source, wanted, given.sheet, given.encoding, given.decimal)
    typed = typed_table(
        cells, wanted, dayfirst=given.dayfirst, decimal=given.decimal, categories=categories
    )
    if required[0][0] not in typed.table:
        as_saved = pd.DataFrame(columns=[column.header for column in typed.cells.columns])
        as_saved.attrs = typed.table.attrs
        meant = [h for h in wanted.shared.get(required[0][0], ()) if did_you_mean(h, as_saved)]
        try:
            require_columns(as_saved, [*meant, required[0][0]], "the table")
        except InputError as error:
            raise OtherTableError(str(error)) from None
    main = "amount" if "amount" in usual else "assets"
    apply_units(typed, given.unit, given.shared_units or {}, main)
    find_currencies(typed, code_option("currency", given.currency), main)
    return typed


def _rates(given: _Options) -> Rates | None:
    return None if given.rates is None else Rates(given.rates, str(given.to_currency))


def _convert(typed: Typed, given: _Options, rates: Rates | None) -> None:
    table = typed.table
    if rates is not None:
        converted(table, rates, code_option("currency", given.currency), given.sizes)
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


def _reading(typed: Typed) -> Reading:
    rows = [(header, name, typed.readings[name]) for name, header in typed.headers.items()]
    return Reading(
        typed.table,
        source_of(typed.table, "the table"),
        typed.cells.notes,
        pd.DataFrame(rows, columns=["header", "name", "reading"]),
        typed.spellings,
        tuple(column.header for column in typed.cells.columns),
    )
