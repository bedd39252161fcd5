"""Small tables that the user gives as a mapping, a data frame or a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from opscale.data.basel import CATEGORIES
from opscale.data.checks import refuse_rows, source_of
from opscale.data.parsing.column_names import LOSS_NAMES, Vocabulary
from opscale.data.parsing.dtypes import typed_table
from opscale.data.parsing.formats import Source, read_cells
from opscale.data.parsing.raw import tidy
from opscale.errors import InputError, check_choice, listing

Lookup: TypeAlias = Source | Mapping[Any, Any] | pd.Series | Sequence[Mapping[str, Any]]
_USUAL = {
    "currency": "(currency|ccy)(code)?",
    "rate": "(exchange|fx)?rate|fx",
    "index": "(price)?index|cpi|price(level)?|deflator",
    "name": "name|alias",
    "bank": "bank",
    "acquirer": "acquirer|acquiror|buyer",
    "acquired": "acquired|target",
    "column": "column",
    "from": "from",
    "to": "to",
    "date": "(merger|effective)?date",
    "year": "year",
    "quarter": "quarter",
}


def read_lookup(
    lookup: Lookup, option: str, columns: Sequence[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """A table with ``columns``, none of them empty, and any of ``optional``.

    A mapping gives the first column as its keys and the last as its values. A nested one gives
    the middle column, or the first optional one, in between.
    """
    what = f"{option}= (--{option})"
    if isinstance(lookup, Mapping | pd.Series):
        lookup = _flattened(dict(lookup.items()), what, columns, optional)
    elif isinstance(lookup, list | tuple) and all(isinstance(row, Mapping) for row in lookup):
        lookup = pd.DataFrame(list(lookup))
    periods = ("date", "year") if "year" in (*columns, *optional) else ()
    usual = {name: _USUAL[name] for name in (*columns, *optional, *periods)}
    wanted = Vocabulary(usual, ((columns[-1],),))
    try:
        table = typed_table(read_cells(lookup, wanted)[0], wanted).table
    except InputError as error:
        # The usual remedies are options of the loss file, which do not reach this table.
        raise InputError(
            f"In {what}: {error} This table takes no reading options, so save it as UTF-8 CSV "
            "with commas, decimal points and dates such as 2024-12-31."
        ) from error
    table.attrs.setdefault("source", option)
    for name in columns:
        if name not in table:
            raise InputError(
                f"{what} needs the columns {listing(columns)}, but {source_of(table, option)} has "
                f"{listing(table.columns) or 'none'}."
            )
        refuse_rows(table, table[name].isna(), f"In {what}, {name!r} is empty", "Fill it in.")
    return table


def _flattened(
    mapping: dict[Any, Any], what: str, columns: Sequence[str], optional: Sequence[str]
) -> pd.DataFrame:
    middle = [*columns[1:-1], *optional]
    rows = []
    for key, value in mapping.items():
        if not isinstance(value, Mapping | pd.Series):
            rows.append({columns[0]: key, columns[-1]: value})
        elif middle:
            rows += [{columns[0]: key, middle[0]: k, columns[-1]: v} for k, v in value.items()]
        else:
            raise InputError(f"In {what}, {key!r} must have one value, not a table.")
    if not rows:
        return pd.DataFrame(columns=list(columns))
    return pd.DataFrame(rows, index=[str(row[columns[0]]) for row in rows])


def refuse_repeats(table: pd.DataFrame, keys: list[str], option: str) -> pd.DataFrame:
    """The table with one row for each key. Rows that contradict each other are refused."""
    table = table.drop_duplicates()
    refuse_rows(
        table,
        table.duplicated(keys, keep=False),
        f"{option}= (--{option}) repeats a {'-'.join(keys)}",
        "Keep one row for each.",
        table[keys[0]],
    )
    return table


def category_mappings(categories: Lookup | None) -> dict[str, dict[str, str]]:
    """The ``categories`` option as a mapping for each of the two columns."""
    if categories is None:
        return {}
    if isinstance(categories, Mapping) and not all(
        isinstance(v, Mapping) for v in categories.values()
    ):
        raise InputError(
            'categories= (--categories) names the column first: {"business_line": {"Cards": '
            '"Retail Banking"}}.'
        )
    table = read_lookup(categories, "categories", ["column", "from", "to"])
    mappings: dict[str, dict[str, str]] = {}
    for column, old, new in refuse_repeats(table, ["from", "column"], "categories")[
        ["column", "from", "to"]
    ].itertuples(index=False):
        name = Vocabulary(LOSS_NAMES, ()).name_of(column) or column
        check_choice("The column in categories", name, CATEGORIES)
        mappings.setdefault(name, {})[tidy(old)] = tidy(new)
    return mappings
