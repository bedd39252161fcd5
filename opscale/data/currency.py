"""Money moved to one currency, and to one year's prices."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import period_of
from opscale.data.checks import (
    check_count,
    numbers,
    refuse_rows,
    require_columns,
    require_table,
    source_of,
)
from opscale.data.lookups import Lookup, read_lookup, refuse_repeats
from opscale.data.losses import with_periods
from opscale.data.parsing.column_names import MONEY, size_name
from opscale.data.parsing.units import currency_code, settle_sign, split_header
from opscale.errors import InputError

# Other measures of size that can only be money.
_MONEY = re.compile(
    r"(total|gross|net|annual|average)*(businessindicator(component)?|bic?|loans|liabilities|rwas?"
    r"|riskweightedassets|(tier1|cet1|regulatory)(capital)?|aum|assetsundermanagement|sales"
    r"|marketcap(itali[sz]ation)?|marketvalue|(operating|interest|fee)(income|expenses?)|profits?"
    r"|(direct|indirect|insurance|posted)?recover(y|ies)(amount)?)"
)


def convert_currency(
    table: pd.DataFrame,
    rates: Lookup,
    to_currency: str,
    *,
    currency: str | None = None,
    sizes: Iterable[str] = (),
) -> pd.DataFrame:
    """Convert a loss table or a bank table to one currency, thresholds and sizes included.

    Parameters
    ----------
    table : pandas.DataFrame
        With a ``currency`` column, unless its file stated the currency or ``currency`` does.
    rates : mapping, pandas.DataFrame or path
        The price of one unit of each currency in ``to_currency``: ``{"EUR": 1.1}``,
        ``{"EUR": {2023: 1.08, 2024: 1.09}}``, or a table with ``currency``, ``rate`` and
        perhaps ``year`` and ``quarter``.
    to_currency : str
        The currency of the result.
    currency : str, optional
        The currency of the rows that name none.
    sizes : sequence of str, optional
        Further columns of money. The amount, the threshold and the usual sizes (assets, revenue,
        income, equity, deposits, loans, the business indicator and their like) are converted
        without being named. A model warns if it takes any other column as a size.

    Returns
    -------
    pandas.DataFrame
        A copy. A ``currency`` column is kept as ``original_currency``.

    Raises
    ------
    InputError
        If a row has no currency, or a currency has no rate for a row's period.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"amount": [100.0, 100.0], "currency": ["EUR", "USD"]})
    >>> ops.data.convert_currency(losses, {"EUR": 1.25}, "USD")["amount"].tolist()
    [125.0, 100.0]
    """
    table = with_periods(require_table(table, "the table").copy())
    return converted(table, Rates(rates, to_currency), code_option("currency", currency), sizes)


def restate(
    table: pd.DataFrame, prices: Lookup, year: int, *, sizes: Iterable[str] = ()
) -> pd.DataFrame:
    """Restate a loss table or a bank table in one year's prices, thresholds and sizes included.

    Parameters
    ----------
    table : pandas.DataFrame
        With ``year`` or ``date``.
    prices : mapping, pandas.Series, pandas.DataFrame or path
        The level of a price index, with any base: ``{2023: 100, 2024: 103}``, or a table with
        ``year``, ``index`` and perhaps ``quarter``.
    year : int
        The year whose prices the result is in. A quarterly index is averaged over it.
    sizes : sequence of str, optional
        Further columns of money, as in `convert_currency`.

    Returns
    -------
    pandas.DataFrame
        A copy. One nominal threshold becomes a different real threshold in each year.

    Raises
    ------
    InputError
        If the index lacks a period, or the table is restated already.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"amount": [100.0, 100.0], "year": [2020, 2024]})
    >>> ops.data.restate(losses, {2020: 80, 2024: 100}, 2024)["amount"].tolist()
    [125.0, 100.0]
    """
    year = check_count("year", year)
    table = with_periods(require_table(table, "the table").copy())
    if "price_year" in table.attrs:
        raise InputError(
            f"The table is in the prices of {table.attrs['price_year']} already. Restate the "
            "original one."
        )
    index = _positive(read_lookup(prices, "prices", ["year", "index"], ["quarter"]), "index")
    keys = [key for key in ("year", "quarter") if key in index]
    index = refuse_repeats(index, keys, "prices")
    base = index["index"][index["year"] == year]
    if len(base) < (4 if "quarter" in index else 1):
        raise InputError(
            f"The price index does not cover the whole of {year}. Add it to prices= (--prices), "
            "or choose another year (--price-year)."
        )
    levels = _looked_up(table, index, keys, "index")
    refuse_rows(
        table,
        np.isnan(levels),
        f"The price index has no value for the {keys[-1]}",
        "Add it to prices= (--prices).",
        table["year"],
    )
    columns = money_columns(table, sizes)
    for name in columns:
        table[name] = numbers(table, name) * (base.mean() / levels)
    _record_unmoved(table, "not_restated", columns)
    table.attrs["price_year"] = year
    return table


def money_columns(table: pd.DataFrame, sizes: Iterable[str]) -> list[str]:
    """The columns that move with the currency and the price level."""
    sizes = [sizes] if isinstance(sizes, str) else list(sizes)
    require_columns(table, sizes, "the table", "Correct the name in sizes=.")
    known = [
        *MONEY,
        *sizes,
        *table.attrs.get("currencies", ()),
        "original_amount",
        "original_threshold",
    ]
    found = [n for n in table if n in known or (_is_money(n) and table[n].dtype.kind in "iuf")]
    if not found:
        raise InputError(
            f"{source_of(table, 'The table')} has no column that is known to be money. Name its "
            'columns of money, as in sizes=["loans"].'
        )
    return found


def _is_money(name: object) -> bool:
    """Whether a header names money. One that states a currency stays true to it."""
    header = split_header(name)
    return bool(size_name(name) or (not header.currency and _MONEY.fullmatch(header.words)))


def _record_unmoved(table: pd.DataFrame, key: str, moved: list[str]) -> None:
    """Keep the numeric columns that may be money too, for a model that takes one as a size."""
    others = table.select_dtypes("number").columns
    if left := [n for n in others if n not in (*moved, "year", "quarter", "weight")]:
        table.attrs[key] = left


def code_option(option: str, value: object) -> str | None:
    """An option that names a currency."""
    if value is not None and not (isinstance(value, str) and value.strip()):
        raise InputError(f'{option} must be a currency code such as "EUR", not {value!r}.')
    return None if value is None else settle_sign(currency_code(value))


def _positive(table: pd.DataFrame, column: str) -> pd.DataFrame:
    values = numbers(table, column)
    refuse_rows(table, values <= 0, f"The {column} is not positive", "Correct it.", values)
    return table


def _looked_up(table: pd.DataFrame, lookup: pd.DataFrame, keys: list[str], column: str) -> Array:
    """Each row's value for its period, with NaN for none."""

    def periods(frame: pd.DataFrame) -> Array:
        return sum(period_of(frame, key) * (4 if key == "year" else 1) for key in keys)  # type: ignore[return-value]

    positions = pd.Index(periods(lookup)).get_indexer(periods(table))
    return np.append(lookup[column].to_numpy(float), np.nan)[positions]


class Rates:
    """The price of each currency in one of them."""

    def __init__(self, rates: Lookup, to_currency: str) -> None:
        self.to = str(code_option("to_currency", to_currency or ""))
        table = read_lookup(rates, "rates", ["currency", "rate"], ["year", "quarter"])
        self.table = _positive(table, "rate").assign(currency=table["currency"].map(settle_sign))
        refuse_rows(
            self.table,
            (self.table["currency"] == self.to) & (self.table["rate"] != 1),
            f"The rate of {self.to} itself is not 1",
            f"Give the price of one unit of each currency in {self.to}.",
        )

    def of(self, table: pd.DataFrame, currencies: pd.Series | str | None, needed: Array) -> Array:
        """Each row's rate, where it is ``needed``."""
        codes, distinct = pd.factorize(pd.Series(currencies, index=table.index))
        refuse_rows(
            table,
            needed & (codes < 0),
            "The currency is not stated",
            "Add a currency column, or name it with currency= (--currency).",
        )
        result = np.ones(len(table))
        periods = table[[name for name in ("date", "year", "quarter") if name in table]]
        for number, cell in enumerate(distinct):
            code, rows = settle_sign(currency_code(cell)), needed & (codes == number)
            if code == self.to or not rows.any():
                continue
            own = self.table[self.table["currency"] == code]
            keys = [key for key in ("year", "quarter") if key in own and own[key].notna().any()]
            own = refuse_repeats(own, ["currency", *keys], "rates")
            if keys:
                result[rows] = _looked_up(periods[rows], own, keys, "rate")
            else:
                result[rows] = own["rate"].iloc[0] if len(own) else np.nan
            refuse_rows(
                table,
                np.isnan(result),
                f"There is no rate for {code}{f' in the {keys[-1]}' if keys else ''}",
                f"Add the price of one {code} in {self.to} to rates= (--rates).",
                table["year"] if keys else None,
            )
        return result


def currency_of(table: pd.DataFrame, column: str, otherwise: str | None) -> pd.Series | str | None:
    """A column's currency: its own, or else the row's, or else that of the amounts."""
    stated = table.attrs.get("currencies", {})
    if column in stated:
        return stated[column]
    if "currency" in table:
        rows = table["currency"].astype(object)
        return rows.where(rows.notna(), otherwise)
    return stated.get("amount" if "amount" in table else "assets", otherwise)


def refuse_different_currencies(*tables: pd.DataFrame) -> None:
    """Refuse loss tables that are to be compared or pooled, but state different currencies."""
    stated: dict[str, str] = {}
    for table in tables:
        found = currency_of(table, "amount", None)
        for cell in pd.Series(found, dtype=object).dropna().iloc[:1]:
            stated.setdefault(settle_sign(currency_code(cell)), source_of(table, "a table"))
    if len(stated) > 1:
        raise InputError(
            f"The losses are in {' and '.join(f'{c} ({s})' for c, s in stated.items())}. Convert "
            "them to one currency with to_currency= and rates= (--to-currency, --rates)."
        )


def converted(
    table: pd.DataFrame, rates: Rates, currency: str | None, sizes: Iterable[str]
) -> pd.DataFrame:
    """`convert_currency`, in place."""
    columns = money_columns(table, sizes)
    stated = currency_of(table, columns[0], currency)
    if isinstance(stated, str) and currency not in (None, stated):
        raise InputError(f"Column {columns[0]!r} is in {stated}, but currency= says {currency}.")
    changed = False
    for name in columns:
        values = numbers(table, name)
        needed = np.abs(values) > 0
        own = None if name in table.attrs.get("currencies", {}) else split_header(name).currency
        own = own and settle_sign(own, stated if isinstance(stated, str) else None)
        factors = rates.of(table, own or currency_of(table, name, currency), needed)
        table[name], changed = values * factors, changed or bool((factors != 1).any())
    if changed or any(split_header(n).currency not in (None, "$", rates.to) for n in table):
        _record_unmoved(table, "not_converted", columns)
    if "currency" in table:
        if "original_currency" not in table:
            table["original_currency"] = table["currency"]
        table["currency"] = rates.to
    table.attrs["currencies"] = dict.fromkeys(columns, rates.to)
    return table
