"""Loss tables and bank tables from files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from opscale.data.amounts import parse_numbers
from opscale.data.banks import check_banks
from opscale.data.basel import CATEGORIES, standard_names
from opscale.data.checks import check_number, require_columns, require_table
from opscale.data.dates import parse_dates
from opscale.data.files import Cells, read_cells
from opscale.data.table import check_losses
from opscale.errors import InputError, check_choice

Source = str | os.PathLike[str]
_NUMERIC = ("amount", "threshold", "weight", "year", "quarter", "assets")
_STANDARD = (*_NUMERIC, "bank", "date", *CATEGORIES)


def read_losses(
    source: Source,
    threshold: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    unit: float | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    drop: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read and check a loss table from a CSV file or a workbook.

    Parameters
    ----------
    source : str or path
        The file.
    threshold : float, optional
        The smallest amount that could have been recorded, in plain currency units. If the
        file also has a ``threshold`` column, the larger of the two holds for each row.
    columns : mapping, optional
        The file's header for each of our names, such as ``{"amount": "Gross"}``.
    unit : float, optional
        What the file's amounts and thresholds count in, such as ``1e6`` for millions.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 0. Needed if several have data.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the column settles it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers do not settle it.
    encoding : str, optional
        A text file's encoding, if it is neither UTF-8 nor UTF-16.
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
    """
    cells = read_cells(Path(source), sheet, encoding)
    table = typed_table(cells, columns or {}, dayfirst, decimal)
    return as_losses(table, threshold, unit, drop).reset_index(drop=True)


def read_banks(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read and check a table with one row per bank and year, or per bank and quarter.

    Parameters
    ----------
    source, columns, sheet, dayfirst, decimal, encoding
        As in `read_losses`.

    Returns
    -------
    pandas.DataFrame
    """
    cells = read_cells(Path(source), sheet, encoding)
    return check_banks(typed_table(cells, columns or {}, dayfirst, decimal)).reset_index(drop=True)


def typed_table(
    cells: Cells, columns: Mapping[str, str], dayfirst: bool | None, decimal: str | None
) -> pd.DataFrame:
    """Give a file's cells our column names and their types, keeping its row numbers."""
    check_choice("decimal", decimal, (None, ".", ","))
    table = _renamed(require_table(cells.frame, "the file"), columns)
    marks = decimal or ("." if cells.separator == "," else ".,")
    for name in table.columns:
        parsed = None
        if name == "date":
            parsed = parse_dates(table, name, dayfirst)
        elif name in CATEGORIES:
            parsed = standard_names(table[name].map(_text, na_action="ignore"), name)
        elif name != "bank":
            parsed = parse_numbers(table, name, marks, required=name in _NUMERIC)
            if parsed is not None and name not in _NUMERIC and (parsed % 1 == 0).all():
                # Codes with leading zeros, or too long for a float, are labels.
                labels = table[name].astype(str).str.fullmatch(r"0\d+|\d{16,}").any()
                parsed = (
                    None if labels else parsed.astype(int) if parsed.abs().max() < 1e15 else parsed
                )
        table[name] = table[name].map(_text, na_action="ignore") if parsed is None else parsed
    return table


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _renamed(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    require_columns(
        table, columns.values(), "the file", 'Give our name, then the file\'s: {"amount": "Gross"}.'
    )
    if len(set(columns.values())) < len(columns):
        raise InputError("One of the file's columns is given two names. Give it one.")
    names = {header: name for name, header in columns.items()}
    for header in table.columns.difference(list(names)):
        plain = re.sub(r"[\s_-]+", "_", header.casefold())
        if header in columns:
            names[header] = f"{header}_in_file"  # kept, though another column takes its name
        elif plain in _STANDARD and plain not in columns:
            names[header] = plain
    return require_table(table.rename(columns=names), "the file")


def as_losses(
    table: pd.DataFrame, threshold: float | None, unit: float | None, drop: str | Iterable[str]
) -> pd.DataFrame:
    """Apply a file's unit and threshold, and check the result as a loss table."""
    require_columns(table, ["amount"], "the file")
    table = table.copy()
    if unit is not None:
        unit = check_number("unit", unit, 0)
        for name in table.columns.intersection(["amount", "threshold"]):
            # Without rounding, 0.0157 million would fall just short of a threshold of 15,700.
            table[name] = [float(f"{value * unit:.15g}") for value in table[name]]
    if threshold is not None:
        threshold = check_number("threshold", threshold, 0, closed=True)
        table["threshold"] = np.fmax(table.get("threshold", threshold), threshold)
    return check_losses(table, drop=drop)
