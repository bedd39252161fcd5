"""The unit and the currency that each of a file's money columns is in."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import check_number, refuse_rows, rows_of, source_of
from opscale.data.parsing.column_names import MONEY
from opscale.data.parsing.dtypes import Typed
from opscale.data.parsing.numbers import times
from opscale.data.parsing.units import settle_sign, split_header
from opscale.errors import DataWarning, InputError, did_you_mean, listing, warn

Unit = float | Mapping[str, float] | None
_IN_WORDS = {1e3: "thousands", 1e5: "lakhs", 1e6: "millions", 1e7: "crores", 1e9: "billions"}


def _in_words(unit: float) -> str:
    return _IN_WORDS.get(unit, f"units of {unit:,.12g}")


def _stating(typed: Typed) -> list[str]:
    """The columns whose header may state a unit: money, and numbers that the user has named."""
    return [
        name
        for name, header in typed.headers.items()
        if name in typed.table
        and typed.table[name].dtype.kind in "iuf"
        and name not in ("year", "quarter", "weight")
        and (name in MONEY or header not in (name, name.removesuffix("_in_file")))
    ]


def apply_units(typed: Typed, unit: Unit, shared: Mapping[str, float], main: str) -> None:
    """Bring money to plain currency units. ``main`` is the column that a bare number is for.

    ``shared`` units apply only to the columns that the file has, and give way to ``unit``.
    """
    table, source = typed.table, source_of(typed.table, "the table")
    present = {name: value for name, value in shared.items() if name in typed.headers}
    given = _given_units(typed, present, main) | _given_units(typed, unit, main)
    used = typed.units
    for name in sorted({*_stating(typed), *given}, key=lambda name: (name != main, name)):
        header = typed.headers[name]
        parts = split_header(header)
        stated = None if parts.power is None else 10.0**parts.power
        values = table[name].to_numpy(float, na_value=np.nan)
        # 1.5M is that much whatever the column's unit.
        own = typed.numbers[name].has_multiple() if name in typed.numbers else np.False_
        if name in given:
            used[name] = given[name]
            if stated not in (None, given[name]):
                warn(
                    DataWarning(
                        f"Column {header!r} of {source} was read in {_in_words(given[name])}, as "
                        "unit= (--unit) says, and not in the unit of its header. Leave the option "
                        "out to follow the header."
                    )
                )
        elif parts.unclear:
            raise _unit_error(
                f"The unit {parts.unclear!r} in column {header!r} of {source} is unclear", name
            )
        elif stated or own.all():
            used[name] = stated or 1
        elif name == "threshold" and "amount" in used:
            used[name] = _threshold_unit(typed, values, used["amount"], unit is not None)
        else:
            _ask_about_titles(typed, name, explicit=unit is not None)
            used[name] = 1
        if used[name] != 1:
            table[name] = times(values, np.where(own, 1, used[name]))
            typed.readings[name] += f", in {_in_words(used[name])}"


def _given_units(typed: Typed, unit: Unit, main: str) -> dict[str, float]:
    units = {} if unit is None else unit if isinstance(unit, Mapping) else {main: unit}
    ours = {header: name for name, header in typed.headers.items()}
    numeric = [n for n in typed.headers if n in typed.table and typed.table[n].dtype.kind in "iuf"]
    given = {}
    for key, value in units.items():
        name = key if key in numeric else ours.get(key, key)
        if name not in numeric:
            raise InputError(
                f"unit= (--unit) is for column {key!r}, but the numbers in "
                f"{source_of(typed.table, 'the table')} are in {listing(numeric, 20)}."
                f'{did_you_mean(key, numeric)} Name the column, as in unit={{"assets": 1e6}} '
                "(--unit assets=1e6)."
            )
        given[name] = check_number("unit", value, 0)
    return given


def _unit_error(problem: str, name: str) -> InputError:
    return InputError(
        f'{problem}. Say what {name!r} counts in: unit={{"{name}": 1e6}} for millions, 1e3 for '
        f"thousands or 1 for plain units (--unit {name}=1e6)."
    )


def _ask_about_titles(typed: Typed, name: str, explicit: bool) -> None:
    """A title, a footnote or a column of units does not say which columns its unit is for."""
    texts = list(typed.cells.titles)
    for column in typed.cells.columns:
        if column.header.casefold() in ("unit", "units", "scale", "denomination"):
            texts += [f"{column.header} ({cell})" for cell in column.values[:20]]
    for title in texts:
        parts = split_header(f"{title} end")  # a lone last letter is a unit only in a header
        if parts.power or parts.unclear:
            problem = (
                f"{source_of(typed.table, 'The table')} says {title[:100]!r}, but column "
                f"{typed.headers[name]!r} states no unit"
            )
            if not explicit:
                raise _unit_error(problem, name)
            warn(DataWarning(str(_unit_error(f"{problem} and was read in plain units", name))))


def _threshold_unit(typed: Typed, thresholds: Array, unit: float, explicit: bool) -> float:
    """A threshold counts in the amount's unit, unless that puts nearly every loss below it."""
    amounts = typed.table["amount"].to_numpy(float)
    if unit == 1 or explicit or np.mean(amounts < thresholds * unit) < 0.5:
        return unit
    raise _unit_error(
        f"The amounts of {source_of(typed.table, 'the table')} are in {_in_words(unit)}, but in "
        f"that unit most are below their threshold in column {typed.headers['threshold']!r}",
        "threshold",
    )


def find_currencies(typed: Typed, currency: str | None, main: str) -> None:
    """Put what differs by row in ``currency``, and what a column states in ``attrs``."""
    table, source = typed.table, source_of(typed.table, "the table")
    stated = dict(table.attrs.get("currencies", {}))
    listed = table["currency"].dropna().unique() if "currency" in table else []
    hint = currency or (settle_sign(listed[0]) if len(listed) == 1 else None)
    if len(listed):
        table["currency"] = table["currency"].map({c: settle_sign(c, hint) for c in listed})
    for name in sorted(_stating(typed), key=lambda name: name != main):
        in_header = split_header(typed.headers[name]).currency
        code = in_header and settle_sign(in_header, hint)
        differs = code and len(listed) and (table["currency"].dropna() != code).any()
        if name == main and differs and "original_currency" not in table:
            # Vendors give the amount converted, beside the currency that it was paid in.
            table.columns = ["original_currency" if n == "currency" else n for n in table]
            for facts in (typed.headers, typed.readings):
                facts["original_currency"] = facts.pop("currency")
            typed.readings["original_currency"] = f"text, since the {main} is in {code}"
            listed = []
        if name == main and code and currency not in (None, code):
            raise InputError(
                f"Column {typed.headers[name]!r} of {source} is in {code}, but currency= "
                f"(--currency) says {currency}. To convert it, give to_currency= and rates= "
                "(--to-currency, --rates)."
            )
        code = _from_signs(typed, name, code or (currency if name == main else None), hint, main)
        if code and (name != main or "currency" not in table):
            stated[name] = code
            typed.readings[name] += f", in {code}"
        elif code:
            table["currency"] = (
                table["currency"].astype(object).where(table["currency"].notna(), code)
            )
    if stated:
        table.attrs["currencies"] = stated


def _from_signs(
    typed: Typed, name: str, stated: str | None, hint: str | None, main: str
) -> str | None:
    """The column's one currency, if it has one. Signs that differ go to the rows."""
    table, numbers = typed.table, typed.numbers.get(name)
    if numbers is None or not any(a.currency for a in numbers.affixes):
        return stated
    signs = numbers.column.spread([a.currency for a in numbers.affixes], None, object)
    signed = pd.notna(signs)
    has_rows = "currency" in table
    rows = (
        table["currency"].to_numpy(object, na_value=None) if has_rows else np.full(len(table), None)
    )
    settle = {
        pair: settle_sign(pair[0], pair[1] or stated or hint)
        for pair in set(zip(signs, rows, strict=True))
        if pair[0]
    }
    codes = np.array([settle.get(pair) for pair in zip(signs, rows, strict=True)], object)
    found = set(settle.values())
    if len(found) == 1 and stated in (None, *found) and (name != main or not has_rows):
        bare = ~signed & table[name].notna().to_numpy()
        if stated is None and bare.sum() > signed.sum():
            warn(
                DataWarning(
                    f"Column {numbers.column.header!r} names a currency only in "
                    f"{rows_of(table, signed, codes)}. The other rows were taken to be in it too. "
                    "If they are not, name theirs with currency= (--currency)."
                )
            )
        return found.pop()
    if has_rows:
        refuse_rows(
            table,
            signed & pd.notna(rows) & (codes != rows),
            f"Column {numbers.column.header!r} is not in the row's currency",
            "Make the sign agree with the row's other money and its currency column.",
            codes,
        )
    elif name != main:
        raise InputError(
            f"Column {numbers.column.header!r} of {source_of(table, 'the table')} is in several "
            f"currencies, {listing(sorted(found))}, and the {main} is not. Write it in one."
        )
    table["currency"] = np.where(signed, codes, rows)
    return stated if name == main else None
