"""Loss tables and bank tables from files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import pandas as pd

from opscale.data import quality
from opscale.data.inflation import drifting_minima
from opscale.data.ledger import Labels
from opscale.data.loading import load_banks, load_losses
from opscale.data.lookups import Lookup
from opscale.data.losses import Drop
from opscale.data.parsing.column_names import size_name, words_of
from opscale.data.parsing.excel import Sheets
from opscale.data.parsing.formats import Sources
from opscale.data.parsing.money_columns import Unit

Mark = Literal[".", ","]
_USUAL_COVARIATE = re.compile(r"bank|staff|(number)?employees|headcount|salary|region|country")


def read_losses(
    source: Sources,
    threshold: float | str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    unit: Unit = None,
    sheet: Sheets = None,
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
    event: str | Sequence[str] | None = None,
    net: bool = False,
    recoveries: Labels | None = None,
    exclude: Labels | None = None,
) -> pd.DataFrame:
    r"""Read and check a loss table.

    An ordinary file needs no option. Where a file can be read in two ways, the error names the
    option that settles it.

    Parameters
    ----------
    source : str, path, open file or pandas.DataFrame, or a list of them
        CSV, TSV, XLSX, XLS or Parquet. The tables of a list are stacked.
    threshold : float or str, optional
        The smallest amount that could have been recorded, such as ``1e6`` or ``"1m"``, in the
        file's currency. If the file also has a ``threshold`` column, the larger holds for each
        row.
    columns : mapping, optional
        The file's header for each of our names, such as ``{"amount": "Gross"}``.
    unit : float or mapping, optional
        What the file's amounts and thresholds count in, such as ``1e6`` for millions, or that
        for each column, such as ``{"amount": 1e3, "assets": 1e6}``. It takes the place of a
        unit in the header.
    sheet : str, int or a list of them, optional
        A workbook's sheet, by name or counted from 0. Needed if several hold losses. A list
        stacks its sheets, and ``"*"`` all that are laid out alike.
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
    event : str or sequence of str, optional
        The header of the event's identifier, if the rows are postings. They are summed before
        the threshold applies, and the event is dated by its first. Events that come to no loss
        are left out, in a `DroppedRowsWarning`.
    net : bool, default False
        Subtract the recoveries, whether they are postings or columns.
    recoveries : mapping, optional
        The postings that are recoveries, if their label is not an English word for it:
        ``{"Art": ["Erstattung"]}``.
    exclude : mapping, optional
        The rows to leave out, by the values of some columns: ``{"Credit Related": "Y"}``. A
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

    A ledger, in which one posting was reversed and another is a recovery:

    >>> text = "ID,Type,Amount\nA,Loss,600\nA,Loss,90\nA,Reversal,-90\nA,Recovery,-200"
    >>> ops.read_losses(io.StringIO(text), event="ID")[["amount", "recovery"]].to_dict("records")
    [{'amount': 600.0, 'recovery': 200.0}]
    """
    table = load_losses(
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
        event=event,
        net=net,
        recoveries=recoveries,
        exclude=exclude,
    ).table
    quality.warn_of(quality.stray_date_warning(table) + drifting_minima(table))
    quality.warn_of(quality.parent_beside_firm(table) + quality.no_bank_column(table))
    _warn_of_usual_covariates(table)
    return table.reset_index(drop=True)


def read_banks(
    source: Sources,
    *,
    columns: Mapping[str, str] | None = None,
    unit: Unit = None,
    sheet: Sheets = None,
    dayfirst: bool | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    currency: str | None = None,
    to_currency: str | None = None,
    rates: Lookup | None = None,
    sizes: Iterable[str] = (),
    wide: str | None = None,
) -> pd.DataFrame:
    r"""Read and check a table of banks, with a row or a column for each year or quarter.

    Parameters
    ----------
    source, columns, sheet, dayfirst, decimal, encoding, currency, to_currency, rates, sizes
        As in `read_losses`.
    unit : float or mapping, optional
        What the assets count in, such as ``1e3`` for thousands, or that for each column.
    wide : str, optional
        What the figures are, in a table whose headers are bare years. By default ``"assets"``.

    Returns
    -------
    pandas.DataFrame
        One row per bank and period.

    Examples
    --------
    >>> import io
    >>> import opscale as ops
    >>> text = "Bank,Year,Total Assets ($bn)\nAlder,2024,80.5"
    >>> ops.read_banks(io.StringIO(text)).to_numpy().tolist()
    [['Alder', 2024, 80500000000.0]]
    >>> ops.read_banks(io.StringIO("Bank,2023,2024\nAlder,7,9"), wide="revenue")
        bank  year  revenue
    0  Alder  2023      7.0
    1  Alder  2024      9.0
    """
    table = load_banks(
        source,
        columns=columns,
        unit=unit,
        sheet=sheet,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        currency=currency,
        to_currency=to_currency,
        rates=rates,
        sizes=sizes,
        wide=wide,
    ).table
    _warn_of_usual_covariates(table)
    return table.reset_index(drop=True)


def _warn_of_usual_covariates(table: pd.DataFrame) -> None:
    """What is odd in any other column is said by the fit that uses it."""
    usual = [
        name for name in table if size_name(name) or _USUAL_COVARIATE.fullmatch(words_of(name))
    ]
    quality.warn_of(quality.column_warnings(table, usual))
