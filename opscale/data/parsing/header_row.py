"""Where the table starts: its header, among titles, group names and units."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from opscale.data.parsing.column_names import MONEY, Vocabulary
from opscale.data.parsing.numbers import is_number
from opscale.data.parsing.raw import tidy
from opscale.data.parsing.units import split_header
from opscale.errors import InputError

HEAD = 100  # the header is among this many rows that are not empty
_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|[-%#]|[dmy]{1,4}([-/.][dmy]{1,4})*|units?|text|date|years?")


class Rank(NamedTuple):
    """How much a row looks like the header."""

    worded: bool
    suits: bool  # it has the required columns
    known: int
    filled: int


@dataclass(frozen=True)
class Layout:
    """A table's headers, with "" for none, and the number of rows before its data."""

    headers: list[str]
    header_row: int
    start: int
    titles: tuple[str, ...]
    rank: Rank

    def notes(self) -> list[str]:
        """What was passed over."""
        notes = []
        if self.titles:
            shown = "; ".join(repr(title[:80]) for title in self.titles[:3])
            notes.append(f"The header is on row {self.header_row + 1}, below {shown}.")
        if self.start > self.header_row + 1:
            notes.append(f"Row {self.start} gives the columns' units.")
        return notes


def find_layout(head: Sequence[Sequence[Any]], wanted: Vocabulary) -> Layout | None:
    """Find the header among a file's first rows, or None if they are empty."""
    rows: dict[int, list[str]] = {}
    ranks: dict[int, Rank] = {}
    data = 0
    for number, cells in enumerate(head):
        if not any(row := [tidy(cell) for cell in cells]):
            continue
        rows[number] = row
        filled = [cell for cell in row if cell]
        names = {wanted.name_of(cell) for cell in filled} - {None}
        is_text = not any(map(is_number, filled))
        # A header may have a number among its names, but not below a full row of words.
        widest = max((rank.filled for rank in ranks.values() if rank.worded), default=0)
        worded = is_text or (len(names) > 1 and len(filled) > widest)
        if wanted.is_wide(row) and not wanted.suits(filled):
            ranks[number], is_text = (
                Rank(True, True, len(names | {"bank", "year"}), len(filled)),
                True,
            )
        elif worded or not ranks:
            ranks[number] = Rank(worded, wanted.suits(filled), len(names), len(filled))
        # Below a few full rows of data, a row of words is data too.
        data += not is_text and len(filled) >= max(3, max(ranks.values()).filled)
        if data > 2 or len(rows) == HEAD:
            break
    if not rows:
        return None
    at = max(ranks, key=lambda number: ranks[number])
    headers, above = rows[at], rows.get(at - 1, [])
    if sum(map(bool, above)) > 1 and not any(map(is_number, above)):
        # A header merged over two rows has its text in the upper one.
        headers = [cell or (above[i] if i < len(above) else "") for i, cell in enumerate(headers)]
    units = [tidy(cell) for cells in head[at + 1 : at + 2] for cell in cells]
    has_units = _gives_units(units, headers, wanted)
    if has_units:
        for i, unit in enumerate(units[: len(headers)]):
            # Another column keeps its header, unless that would hide a multiple.
            needed = wanted.name_of(headers[i]) in MONEY or split_header(f"({unit})").power
            if _is_money_unit(unit) and headers[i] and needed:
                headers[i] += f" ({unit.strip('()[]')})"
    titles = tuple(" ".join(filter(None, row)) for number, row in rows.items() if number < at)
    return Layout(headers, at, at + 1 + has_units, titles, ranks[at])


def _is_money_unit(cell: str) -> bool:
    parts = split_header(f"({cell})")
    return not parts.words and bool(parts.power or parts.currency or parts.unclear)


def _gives_units(row: list[str], headers: list[str], wanted: Vocabulary) -> bool:
    # A record whose only cell is its currency is still a record.
    cells = [c for c, h in zip(row, headers, strict=False) if c and wanted.name_of(h) != "currency"]
    if any(is_number(cell) and not re.fullmatch(r"\D*000\D*", cell) for cell in cells):
        return False
    return any(_is_money_unit(cell) or cell == "%" for cell in cells) and all(
        _is_money_unit(cell) or _OTHER_UNIT.fullmatch(cell.casefold()) for cell in cells
    )


def refuse_empty(source: str) -> InputError:
    """The error for a file with nothing in it."""
    return InputError(f"{source} is empty. Export it again, with a header and a row per record.")
