"""Tables from several sheets or files, as one."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from opscale.data.checks import FILE_ROW, source_of
from opscale.data.currency import currency_of
from opscale.data.parsing.column_names import words_of
from opscale.data.parsing.raw import text_of, tidy
from opscale.errors import DataWarning, InputError, OpscaleWarning, listing, warn

_SHEET = re.compile(r" \(sheet .*\)$")
_STANDARD = ("bank", "year", "threshold", "weight", "business_line", "event_type", "assets")


def whole_name(names: Sequence[str]) -> str:
    """What messages call the stacked table."""
    files = list(dict.fromkeys(_SHEET.sub("", name) for name in names))
    return " + ".join(files) if len(files) < 4 else f"{files[0]} and {len(files) - 1} more files"


def warn_once(found: Sequence[tuple[str, OpscaleWarning]], whole: str) -> None:
    """Pass on the warnings of each named part. One that several parts share is given once."""
    groups: dict[str, list[OpscaleWarning]] = {}
    for name, warning in found:
        groups.setdefault(str(warning).replace(name, whole), []).append(warning)
    for text, same in groups.items():
        for warning in same if len(same) == 1 or ": row " in text else [type(same[0])(text)]:
            warn(warning)


def stack(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the tables, each labelled by its row and its sheet or file."""
    if len(tables) == 1:
        return tables[0]
    names = [source_of(table, "the table") for table in tables]
    whole = whole_name(names)
    spelled: dict[str, str] = {}
    parts = {}
    for name, table in zip(names, tables, strict=True):
        same = {c: spelled.setdefault(tidy(c).casefold(), c) for c in table}
        part = table.rename(columns=same) if len({*same.values()}) == len(same) else table.copy()
        label = name[len(whole) + 2 : -1] if name.startswith(f"{whole} (") else name
        part.index = pd.Index([f"{row} of {label}" for row in table.index], name=FILE_ROW)
        parts[name] = part
    parts = {name: part for name, part in parts.items() if len(part)} or parts
    attrs = _shared_attrs(parts)
    for column in {c for part in parts.values() for c in part}:
        _same_type([part for part in parts.values() if column in part], column)
    stacked = pd.concat(parts.values())
    stacked.attrs = attrs | {"source": whole}
    _warn_of_missing_columns(parts)
    _warn_of_gross_and_net(parts)
    _warn_of_overlap(stacked, parts)
    return stacked


def _same_type(parts: list[pd.DataFrame], column: str) -> None:
    """A column that is text in one part is text in all, so that 7 and "7" are one value."""
    if any(part[column].dtype.kind == "O" and part[column].notna().any() for part in parts):
        for part in parts:
            if part[column].dtype.kind != "O":
                part[column] = part[column].astype(object).map(text_of, na_action="ignore")


def _shared_attrs(parts: dict[str, pd.DataFrame]) -> dict:
    attrs: dict = {}
    for part in reversed(parts.values()):
        for key, value in part.attrs.items():
            attrs[key] = attrs.get(key, {}) | value if isinstance(value, dict) else value
    for column in attrs.get("currencies", ()):
        stated: dict[str, str] = {}
        for name, part in parts.items():
            codes = pd.Series(currency_of(part, column, None), dtype=object).dropna().unique()
            stated |= dict.fromkeys(codes, name) if column in part else {}
        if len(stated) > 1:
            raise InputError(
                f"The {column} is in {' and '.join(f'{c} in {n}' for c, n in stated.items())}. "
                "Convert to one currency with to_currency= and rates= (--to-currency, --rates)."
            )
    return attrs


def _warn_of_missing_columns(parts: dict[str, pd.DataFrame]) -> None:
    gaps = []
    for column in _STANDARD:
        lacking = [name for name, part in parts.items() if column not in part]
        if 0 < len(lacking) < len(parts):
            gaps.append(f"{column!r} is not in {', '.join(lacking)}")
    if gaps:
        warn(
            DataWarning(
                f"The stacked tables differ: {'; '.join(gaps)}. It is empty on those rows. Give "
                "each table the same headers."
            )
        )


def _warn_of_gross_and_net(parts: dict[str, pd.DataFrame]) -> None:
    headers = {name: part.attrs.get("amount_header", "amount") for name, part in parts.items()}
    kinds = {"net" in words_of(header): f"{header!r} in {name}" for name, header in headers.items()}
    if len(kinds) > 1:
        warn(
            DataWarning(
                f"The stacked amounts may mix gross and net losses: {' and '.join(kinds.values())}."
                " Give each table the same kind."
            )
        )


def _warn_of_overlap(stacked: pd.DataFrame, parts: dict[str, pd.DataFrame]) -> None:
    """Extracts that overlap would count their common rows twice."""
    shared = [c for c in stacked if all(c in part for part in parts.values())]
    if "amount" not in shared:
        return  # a repeated bank-year is refused
    part_of = np.repeat(list(parts), [len(part) for part in parts.values()])
    keys = pd.util.hash_pandas_object(stacked[shared], index=False).to_numpy()
    again = pd.Series(part_of).groupby(keys).transform("first").to_numpy() != part_of
    # Undated rows of a few columns can be equal by coincidence.
    if again.any() and ("year" in shared or again.mean() > 0.1):
        warn(
            DataWarning(
                f"{again.sum():,} rows of {listing(dict.fromkeys(part_of[again]))} are also in an "
                "earlier sheet or file, and count twice. If the tables overlap, leave one out or "
                "remove those rows."
            )
        )
