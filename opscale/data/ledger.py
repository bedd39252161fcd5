"""A ledger's postings summed into loss events, with recoveries kept apart."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.basel import CATEGORIES, basel_name
from opscale.data.checks import amount_name, drop_rows, numbers, refuse_rows, rows_of, source_of
from opscale.data.losses import refuse_mixed_currencies
from opscale.data.parsing.column_names import is_amount_like, matching, words_of
from opscale.data.parsing.dtypes import Typed
from opscale.data.parsing.numbers import times
from opscale.data.parsing.raw import tidy
from opscale.data.parsing.units import settle_sign, split_header
from opscale.data.postings import (
    credit_notes,
    flagged_recoveries,
    is_flag,
    label_key,
    not_losses,
    posting_type,
    signed,
    warn_of_not_losses,
)
from opscale.errors import DataWarning, InputError, did_you_mean, listing, warn

Label: TypeAlias = str | int | bool
Labels: TypeAlias = Mapping[str, Label | Sequence[Label]]  # the values of some columns
_ID = "(id|identifier|ref|reference|no|nr|num|number|key)"
_EVENT_ID = re.compile(
    rf"(or|op|oprisk|risk|loss|internal|root|parent|master|unique)*"
    rf"(event|evt|incident|loss|case|oprisk){_ID}+|event|incident"
)
_VAGUE_ID = re.compile(rf"(claim|ticket|matter|record)?{_ID}+|(event|incident|loss)code|ticket")
_RECOVERY_COLUMN = re.compile(
    r"(total|direct|indirect|insurance|noninsurance|other|amount)*recover(y|ies|ed)(amount|amt)?"
)


@dataclass(frozen=True)
class Ledger:
    """How a file's rows become loss events. The options are those of `read_losses`."""

    event: str | Sequence[str] | None = None
    net: bool = False
    exclude: Labels = field(default_factory=dict)
    recoveries: Labels = field(default_factory=dict)

    def __post_init__(self) -> None:
        for option in ("exclude", "recoveries"):
            if not isinstance(getattr(self, option), Mapping):
                raise InputError(
                    f'{option} maps a header to its values, as in {{"Posting Type": ["A", "B"]}}.'
                )

    @property
    def events(self) -> list[str]:
        """The headers that may identify an event."""
        return [] if self.event is None else [str(header) for header in _as_list(self.event)]

    def with_shared(self, shared: Ledger, headers: Sequence[str]) -> Ledger:
        """These options, and those of ``shared`` that name one of the headers."""
        events = [header for header in shared.events if matching(header, headers)]
        exclude, recoveries = (
            {header: values for header, values in labels.items() if matching(header, headers)}
            for labels in (shared.exclude, shared.recoveries)
        )
        return Ledger(
            self.event or events or None,
            self.net,
            exclude | dict(self.exclude),
            recoveries | dict(self.recoveries),
        )


def _as_list(values: object) -> list[object]:
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else [*values]


def _recovery_columns(table: pd.DataFrame) -> list[str]:
    found = [n for n in table if n != "amount" and _RECOVERY_COLUMN.fullmatch(words_of(n))]
    return [n for n in found if table[n].dtype.kind in "iuf" or not is_flag(table[n])]


def subtract_credits(typed: Typed) -> None:
    """Take a ledger's column of credits from its debits, in place."""
    table, header = typed.table, typed.headers["amount"]
    if not words_of(header).startswith("debit"):
        return
    for name in (n for n in list(table) if re.fullmatch("credits?(amount|amt)?", words_of(n))):
        credits = np.abs(_in_plain_units(typed, name))
        table["amount"] = table["amount"].sub(credits, fill_value=0)
        typed.cells = typed.cells.noting(f"Each posting is {header!r} less {name!r}.")
        del table[name]


def _in_plain_units(typed: Typed, name: str) -> Array:
    """Another column of money, which counts in the amount's unit unless it states its own."""
    table, header = typed.table, split_header(typed.headers[name])
    currency = table.attrs.get("currencies", {}).get("amount")
    if currency and header.currency and settle_sign(header.currency, currency) != currency:
        raise InputError(
            f"Column {name!r} of {source_of(table, 'the table')} is not in {currency}, as the "
            "amount is, so it cannot be subtracted. Write both in one currency."
        )
    if name in typed.units:
        return numbers(table, name)
    stated = header.power is not None or header.currency is not None
    unit = 10.0 ** (header.power or 0) if stated else typed.units["amount"]
    return times(numbers(table, name), unit)


def subtract_recovery_columns(typed: Typed) -> list[str]:
    """Take the columns of recoveries from the amount, in place, and name them."""
    table = typed.table
    found = _recovery_columns(table)
    # A total holds the others.
    found = [name for name in found if words_of(name).startswith("total")][:1] or found
    if "net" in words_of(typed.headers["amount"]):
        return []
    for name in found:
        values = _in_plain_units(typed, name)
        recovered = np.nan_to_num(values) * (np.sign(np.nansum(values)) or 1)
        gross = table["amount"].where(table["amount"].notna() | (recovered == 0), 0.0).to_numpy()
        table["amount"] = _rounded(gross - recovered, np.abs(gross) + np.abs(recovered))
    return found


def loss_events(
    table: pd.DataFrame, ledger: Ledger, names: Mapping[str, str], netted: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The table with a row per loss event, and notes on what was done.

    ``names`` gives the column of each header, and ``netted`` says whether columns of recoveries
    were subtracted already.
    """
    events = [_column(table, names, header, "event") for header in ledger.events]
    if ledger.recoveries and not events:
        raise InputError("recoveries= (--recovery) names postings, so it needs event= (--event).")
    codes = _event_codes(table, events) if events else None
    for header, values in ledger.exclude.items():
        column = _column(table, names, header, "exclude")
        left_out = _has_label(table, column, values, "exclude")
        if codes is not None:
            # A flag that is set on one posting, and empty on the rest, is the whole event's.
            left_out |= table[column].isna().to_numpy() & np.isin(codes, codes[left_out])
            codes = codes[~left_out]
        shown = " or ".join(map(str, _as_list(values)))
        table = drop_rows(table, left_out, f"{header} is {shown}")
    warn_of_not_losses(table)
    notes = credit_notes(table)
    if codes is None:
        _warn_of_repeated_identifier(table)
    elif len(table):
        columns = {_column(table, names, h, "recoveries"): v for h, v in ledger.recoveries.items()}
        named = {name: _has_label(table, name, v, "recoveries") for name, v in columns.items()}
        postings = len(table)
        table, any_recovery = _summed(table, codes, events, named, ledger.net)
        netted |= any_recovery
        basis = "net" if ledger.net else "gross"
        notes.append(
            f"{postings:,} postings were summed by {listing(events)} into {len(table):,} events, "
            f"{basis} of recoveries. Each has the date of its first posting."
        )
    if ledger.net and not netted and "net" not in words_of(table.attrs.get("amount_header", "")):
        warn(
            DataWarning(
                f"Net losses were asked for, but no recoveries were found in "
                f"{source_of(table, 'the table')}, so its amounts are unchanged. Name their column "
                'with columns={"recovery": "..."} (--column), or their postings with event= and '
                "recoveries= (--event, --recovery)."
            )
        )
    return table, notes


def _column(table: pd.DataFrame, names: Mapping[str, str], header: str, option: str) -> str:
    found = [names[h] for h in matching(header, list(names))] + matching(header, list(table))
    for name in (name for name in found if name in table):
        return name
    raise InputError(
        f"{option}= names the column {header!r}, which is not in {source_of(table, 'the table')}."
        f"{did_you_mean(header, names)} Its columns are {listing(names, 30)}."
    )


def _has_label(table: pd.DataFrame, column: str, values: object, option: str) -> Array:
    codes, distinct = pd.factorize(table[column])
    keys, mask = [label_key(cell) for cell in distinct], np.zeros(len(table), bool)
    for value in _as_list(values):
        key = label_key((column in CATEGORIES and basel_name(value, column)) or value)
        mask |= np.array([*(k == key for k in keys), key == ""])[codes]
        if key not in (*keys, "") and not {key, *keys} <= {"yes", "no"}:
            warn(
                DataWarning(
                    f"No row of {source_of(table, 'the table')} has {value!r} in column "
                    f"{column!r}, which has {listing(distinct)}.{did_you_mean(value, distinct)} "
                    f"Check {option}=."
                )
            )
    return mask


def _event_codes(table: pd.DataFrame, events: list[str]) -> Array:
    keys = {}
    for name in events:
        refuse_rows(
            table,
            table[name].isna(),
            f"Column {name!r} is empty",
            "Give every posting the identifier of its event.",
        )
        codes, distinct = pd.factorize(table[name])
        keys[name] = pd.factorize(np.array([tidy(c).casefold() for c in distinct]))[0][codes]
    # Each bank numbers its own events.
    if "bank" in table and table["bank"].notna().all():
        keys["bank"] = pd.factorize(table["bank"])[0]
    return pd.DataFrame(keys).groupby(list(keys), sort=False).ngroup().to_numpy()


def _warn_of_repeated_identifier(table: pd.DataFrame) -> None:
    for name in table:
        words, column = words_of(name), table[name]
        named = bool(_EVENT_ID.fullmatch(words))
        if not (named or _VAGUE_ID.fullmatch(words)) or _is_distinct(column):
            continue
        keys = [name, "bank"] if "bank" in table else [name]
        repeated = table.duplicated(keys, keep=False) & column.notna()
        # A bare "ID" with few values may be a bank's or a desk's.
        if repeated.any() and (
            column.nunique() > len(table) / 4 + 1 or (named and words not in ("event", "incident"))
        ):
            table.attrs["repeated_identifier"] = name
            warn(
                DataWarning(
                    f"Column {name!r} repeats an identifier in {rows_of(table, repeated, column)}. "
                    "Each row counts as a loss of its own. If they are postings of one event, sum "
                    f'them with event="{name}" (--event "{name}").'
                )
            )
            return


def _is_distinct(column: pd.Series) -> bool:
    """Files are often sorted by their identifier, which is a quick proof that none repeats."""
    ordered = not (column.dtype == object or column.dtype == "category" or column.hasnans)
    return bool(ordered and (column.array[1:] > column.array[:-1]).all()) or column.is_unique


def _rounded(total: Array, magnitude: Array) -> Array:
    """A sum without the error of binary fractions, which could put it below a threshold."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(13 - np.floor(np.log10(magnitude)), 0, 22)
        return np.where(magnitude > 0, np.round(total * scale) / scale, total)


def _summed(
    table: pd.DataFrame, codes: Array, events: list[str], named: dict[str, Array], net: bool
) -> tuple[pd.DataFrame, bool]:
    """A row for each event that cost something, and whether anything was recovered.

    ``named`` has the postings that the user calls recoveries, by their column.
    """
    refuse_mixed_currencies(table)
    codes = pd.factorize(codes)[0]
    kind = next(iter(named), None) or posting_type(table, codes, events)
    recovered, flags = flagged_recoveries(table, codes)
    recovered = np.any([recovered, *named.values()], axis=0)
    # These say what they are in another column, or the user has been through their labels.
    explained = np.any(
        [
            np.zeros(len(table), bool),
            *(mask for *_, mask in not_losses(table)),
            *(table[n].fillna(0).to_numpy() != 0 for n in _recovery_columns(table)),
        ],
        axis=0,
    )
    reviewed = bool(named) & (table["amount"] > 0).to_numpy()
    gross, recovery = signed(table, codes, kind, recovered, explained | reviewed)
    if (blank := table["amount"].isna().to_numpy() & ~explained).any():
        warn(
            DataWarning(
                f"The amount is empty in {rows_of(table, blank)}. Those postings add nothing to "
                "their events. Fill them in, or remove them."
            )
        )
    _warn_of_repeated_totals(table, codes, gross)

    def total(values: Array) -> Array:
        return _rounded(np.bincount(codes, values), np.bincount(codes, np.abs(values)))

    result = _first_postings(table, codes, gross).drop(columns=[*{kind, *flags} - {None}])
    for name in result.select_dtypes("number"):
        if name != "amount" and (
            is_amount_like(name.removesuffix("_in_file"))
            or _RECOVERY_COLUMN.fullmatch(words_of(name))
        ):
            result[name] = total(np.nan_to_num(numbers(table, name)))
    result["amount"] = total(gross - recovery if net else gross)
    if recovery.any():
        result["posted_recovery" if "recovery" in result else "recovery"] = total(recovery)
    nothing = (result["amount"] == 0) | (net & (result["amount"] < 0) & (total(gross) >= 0))
    reason = "the postings of the event come to no loss"
    return drop_rows(result, nothing, reason, shown=result[events[0]]), bool(recovery.any())


def _warn_of_repeated_totals(table: pd.DataFrame, codes: Array, gross: Array) -> None:
    """An export may give the event's whole loss on each of its rows."""
    groups = pd.Series(gross).where(gross != 0).groupby(codes)
    several = groups.count() > 1
    same = several & (groups.nunique() == 1)
    if same.sum() >= max(2, 0.9 * several.sum()):
        warn(
            DataWarning(
                f"Every posting of an event has the same {amount_name(table)} in "
                f"{rows_of(table, same.to_numpy()[codes], gross)}. They were summed. If that is "
                "the event's whole loss, keep one row for each event, or name the postings' own "
                'amount: columns={"amount": "..."} (--column).'
            )
        )


def _first_postings(table: pd.DataFrame, codes: Array, gross: Array) -> pd.DataFrame:
    """Each event as its first posting describes it. Later ones fill its empty cells."""
    periods = [name for name in ("year", "quarter", "date") if name in table]
    categories = [name for name in CATEGORIES if name in table]
    ties = {name: table[name].to_numpy() for name in categories}
    order = pd.DataFrame({n: table[n].array for n in periods} | {"size": -gross} | ties)
    at = order.sort_values(list(order), kind="stable").index.to_numpy()
    groups = table.iloc[at].groupby(codes[at])
    first = groups.first()
    first.index = table.index[at[np.unique(codes[at], return_index=True)[1]]]
    first.attrs = table.attrs
    for name in categories:
        if (split := groups[name].nunique().to_numpy() > 1).any():
            warn(
                DataWarning(
                    f"The postings of one event differ in {name!r} for the events in "
                    f"{rows_of(first, split)}. Each takes that of its first posting. If they are "
                    "separate events, as when numbering restarts each year, list the columns that "
                    "tell them apart in event=."
                )
            )
    return first
