"""What ``opscale check FILE`` prints."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from opscale.data.banks import join_banks
from opscale.data.basel import CATEGORIES
from opscale.data.checks import drop_rows
from opscale.data.loading import (
    OtherTableError,
    Reading,
    load_banks,
    require_shared_used,
    unchecked_losses,
)
from opscale.data.lookups import Lookup
from opscale.data.losses import Drop, check_losses, drop_non_positive, drop_rules
from opscale.data.matching import match_banks
from opscale.data.parsing.excel import Sheets
from opscale.data.parsing.formats import Sources, labelled_sources
from opscale.data.quality import bank_warnings, faults, no_bank_column, quality_warnings, warn_of
from opscale.errors import DroppedRowsWarning, InputError, OpscaleWarning, collect

_WIDTH = 96
_MOST_DROPPED = 500
_LOSSES_ONLY = ("categories", "threshold_currency", "event", "net", "recoveries", "exclude")


@dataclass(frozen=True, repr=False)
class FileCheck:
    """How a file was read, what stops a fit (``faults``) and what does not (``warnings``)."""

    text: str
    faults: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def usable(self) -> bool:
        """Whether the file can be used with the options that it was checked with."""
        return not self.faults

    def __repr__(self) -> str:
        return self.text


def check_file(
    source: Sources,
    threshold: float | str | None = None,
    *,
    banks: Sources | None = None,
    aliases: Lookup | None = None,
    drop: Drop = (),
    drop_unmatched: bool = False,
    wide: str | None = None,
    banks_sheet: Sheets = None,
    **options: Any,
) -> FileCheck:
    """Read a loss file or a bank table, and say how it was read and what is doubtful.

    Parameters
    ----------
    source, threshold, drop, **options
        As in `opscale.read_losses`.
    banks : str, path or pandas.DataFrame, optional
        A bank table, to which the losses are matched.
    aliases : mapping, pandas.DataFrame or path, optional
        As in `opscale.data.match_banks`.
    drop_unmatched : bool, default False
        As in `opscale.join_banks`.
    wide, banks_sheet
        As ``wide`` and ``sheet`` in `opscale.read_banks`.

    Returns
    -------
    FileCheck

    Raises
    ------
    InputError
        If the file cannot be read at all. Faulty rows are reported, not raised.
    """
    rules, shared = drop_rules(drop), options.get("shared_columns")
    if banks is None and (aliases is not None or drop_unmatched):
        raise InputError(
            "Aliases and dropping unmatched losses need a bank table (banks=, --banks)."
        )
    streams = [(file, file.tell()) for file, _ in labelled_sources(source) if hasattr(file, "tell")]
    try:
        with collect(quiet=True) as warned:
            reading = unchecked_losses(source, threshold, **options)
    except OtherTableError as error:
        for_losses = [rules, *map(options.get, _LOSSES_ONLY)]
        if threshold is not None or banks is not None or any(for_losses):
            raise
        for stream, start in streams:
            stream.seek(start)  # type: ignore[union-attr]
        return _check_banks(source, options | {"wide": wide}, error)
    if wide is not None and banks is None:
        raise InputError("wide= (--wide) is about a bank table. Give one (--banks).")
    sections, readings = [_columns(reading), _categories(reading)], [reading]
    with collect(quiet=True) as later:
        table = _dropped(reading.table, rules)
        wrong = faults(table)
        # The other rows may have further faults, which check_losses names.
        below = table["amount"] < table.get("threshold", 0)
        rest = table[(table["amount"] > 0) & ~below]
        refused = _refusal(check_losses, rest) if len(rest) or not wrong else []
        if banks is not None and len(rest):
            readings.append(load_banks(banks, wide, sheet=banks_sheet, shared_columns=shared))
            known = readings[1].table
            match = match_banks(rest, known, aliases=aliases)
            sections.append(_section(f"Banks in {readings[1].source}", repr(match).splitlines()))
            refused = _refusal(join_banks, match.losses, known, drop_unmatched=drop_unmatched)
            warn_of(bank_warnings(known))
    require_shared_used(shared, readings)
    found = quality_warnings(table) + no_bank_column(table)
    head = _head(reading, "loss table", _loss_facts(table, len(reading.table)))
    return _result([head, *sections], wrong + refused, [*warned, *later], found)


def _check_banks(source: Sources, options: dict[str, Any], no_amount: InputError) -> FileCheck:
    """A file with no amount is a bank table, if it reads as one."""
    options = {name: value for name, value in options.items() if name not in _LOSSES_ONLY}
    try:
        with collect(quiet=True):
            reading = load_banks(source, **options)
    except OtherTableError:
        raise no_amount from None
    except InputError as error:
        raise InputError(f"{no_amount}\nIf it is a bank table: {error}") from error
    require_shared_used(options.get("shared_columns"), [reading])
    table = reading.table
    facts = [f"Rows: {len(table):,}. Banks: {table['bank'].nunique():,}."]
    head = _head(reading, "bank table (it has no column of amounts)", facts)
    return _result([head, _columns(reading)], [], reading.warnings, bank_warnings(table))


def _dropped(table: pd.DataFrame, rules: Sequence[str]) -> pd.DataFrame:
    if "non_positive" in rules:
        table = drop_non_positive(table)
    if "below_threshold" in rules and "threshold" in table:
        below = (table["amount"] > 0) & (table["amount"] < table["threshold"])
        table = drop_rows(table, below, "below the threshold")
    return table


def _refusal(check: Any, *tables: pd.DataFrame, **options: Any) -> list[str]:
    try:
        check(*tables, **options)
    except InputError as error:
        return [str(error)]
    return []


def _figure(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00") if 1 <= abs(value) < 1e15 else f"{value:.4g}"


def _loss_facts(table: pd.DataFrame, read: int) -> list[str]:
    amount = table["amount"][table["amount"] > 0]
    dropped = "" if read == len(table) else f" left of {read:,}"
    facts = [f"Rows{dropped}: {len(table):,}. With a positive amount: {len(amount):,}."]
    if len(amount):
        facts.append(
            f"These sum to {_figure(amount.sum())}, with a median of {_figure(amount.median())}."
        )
    if "threshold" in table and table["threshold"].notna().any():
        facts.append(f"The threshold is {_range(table['threshold'])}.")
    return facts


def _head(reading: Reading, kind: str, facts: list[str]) -> str:
    title = f"{reading.source}: a {kind}"
    return "\n".join([title, "=" * len(title), *map(_wrapped, [*reading.notes, *facts])])


def _range(column: pd.Series) -> str:
    values = column.dropna()
    if values.empty:
        return ""
    if values.dtype.kind not in "iufM":
        return f"{values.nunique():,} distinct"
    ends = [values.min(), values.max()]
    if values.dtype.kind == "M":
        shown = [f"{end:%Y-%m-%d}" for end in ends]
    else:
        shown = [str(end) if column.name == "year" else _figure(end) for end in ends]
    return " to ".join(dict.fromkeys(shown))


def _columns(reading: Reading) -> str:
    rows = [["Header", "Name", "Read as", "Values"]]
    for header, name, how in reading.columns.itertuples(index=False):
        if name != "date" and name not in reading.table:
            continue  # it described the postings
        column = reading.table[name if name in reading.table else "year"]
        gaps = int(column.isna().sum())
        values = [_range(column), f"{gaps:,} empty" if gaps else ""]
        rows.append([header, str(column.name), how, ", ".join(filter(None, values))])
    return _section("Columns", _aligned(rows))


def _categories(reading: Reading) -> str:
    rows = [["Column", "In the file", "Read as", "Rows"]]
    for name, spellings in reading.spellings.items():
        counts = reading.table[name].value_counts()
        for label in sorted(counts.index, key=lambda x: (x not in CATEGORIES[name], x))[:40]:
            other = "" if label in CATEGORIES[name] else " (not Basel's)"
            rows.append([name, spellings[label], label + other, f"{counts[label]:,}"])
        if len(counts) > 40:
            rows.append([name, "", f"and {len(counts) - 40:,} more", ""])
    return _section("Categories", _aligned(rows)) if len(rows) > 1 else ""


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _section(title: str, lines: list[str]) -> str:
    return "\n".join([title, "-" * len(title), *lines]) if lines else ""


def _wrapped(text: str, bullet: str = "") -> str:
    indent = " " * len(bullet)
    return textwrap.fill(
        text, _WIDTH, initial_indent=bullet, subsequent_indent=indent, break_on_hyphens=False
    )


def _listed(warning: DroppedRowsWarning) -> str:
    """Every dropped row, with runs of rows as ranges."""
    runs: list[list[Any]] = []
    for label in warning.rows.index:
        if runs and isinstance(label, int) and label == runs[-1][-1] + 1:
            runs[-1][1:] = [label]
        else:
            runs.append([label])
    shown = ", ".join("-".join(map(str, run)) for run in runs[:_MOST_DROPPED])
    rest = " and more" if len(runs) > _MOST_DROPPED else ""
    return f"{len(warning.rows):,} ({warning.reason}): row {shown}{rest}."


def _result(
    sections: list[str], wrong: list[str], warned: Iterable[OpscaleWarning], found: list[str]
) -> FileCheck:
    dropped = [_listed(w) for w in warned if isinstance(w, DroppedRowsWarning)]
    found = [str(w) for w in warned if not isinstance(w, DroppedRowsWarning)] + found
    lists = {"Rows dropped on request": dropped, "Warnings": found, "Faults": wrong}
    sections += [_section(t, [_wrapped(s, "- ") for s in items]) for t, items in lists.items()]
    if wrong:
        sections.append("The file cannot be used until its faults are settled.")
    else:
        sections.append("The file can be used." + ("" if found else " Nothing in it is doubtful."))
    # Control characters in a cell must not reach the terminal.
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", "\n\n".join(filter(None, sections)))
    return FileCheck(text, tuple(wrong), tuple(found))
