"""Rows that are not records: empty ones, repeated headers, totals and footnotes."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import rows_of
from opscale.data.parsing.numbers import is_missing, is_number, read_numbers
from opscale.data.parsing.raw import Cells, Column, tidy
from opscale.errors import DataWarning, warn

_WORD = (
    r"(?:(?:grand|sub|overall)[- ]?)?(?:totals?|sum)|summe|gesamt(?:summe)?|tota(?:al|le|lt)|summa"
    r"|zwischensumme|sous-total|subtotaal|subtotale|total général|итого|合计|合計"
)
_EXACT = re.compile(rf"\W*(?:{_WORD})\W*", re.I)
_LOOSE = re.compile(
    rf"\W*(?:(?:{_WORD})\b.*|.*\b(?:{_WORD})|average|mean|count|m(?:ax|in))\W*", re.I
)
_STEMS = ("tota", "sum", "gesamt", "итого", "合", "average", "mean", "count", "max", "min")
_PERIOD = (
    r"(?:(?:for|of|the|year|quarter|month|annual|yearly|monthly|ytd|fy ?\d*|[qh][1-4]|(?:19|20)\d\d"
    r"(?:[-/]\d\d)?|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)\W*){1,5}"
)
# No firm and no event has a name such as "Subtotal" or "Total 2023".
_CERTAIN = re.compile(
    rf"\W*(?:(?:grand|sub)[- ]?totals?\W*|(?:{_WORD})\W+{_PERIOD}|{_PERIOD}(?:{_WORD})\W*)", re.I
)
_FOOTNOTE = re.compile(
    r"[*#©`(\[]|(?:sources?|notes?|end of|generated|exported|confidential)\b"
    r"|(?:all )?(?:amounts|figures|values)\b|\S+(?: \S+){8}",
    re.I,
)
_IDENTITY = ("bank", "date", "year", "business_line", "event_type")
_HEAD, _TAIL, _LARGEST = 2000, 50, 500


def records(cells: Cells, names: dict[str, str]) -> Cells:
    """Leave out the rows that hold no record, and say which they were."""
    filled = np.zeros(len(cells.rows), np.int16)
    incomplete = set()
    for column in cells.columns:
        filled += (present := ~column.empty())
        incomplete |= set() if present.all() else {column.header}
    blank = filled == 0
    if blank.any():
        cells = cells.noting(f"Passed over as empty: {rows_of(cells.rows, blank)}.")
    repeats = _repeated_headers(cells)
    if repeats.any():
        cells = cells.noting(
            f"Passed over as repeats of the header: {rows_of(cells.rows, repeats)}."
        )
    cells, filled = cells.only(~(blank | repeats)), filled[~(blank | repeats)]
    main = next(
        (c for n in ("amount", "assets") for c in cells.columns if names.get(c.header) == n), None
    )
    notes = _footnotes(cells, filled)
    cells = _without(cells, notes, "a note below the table")
    cells = replace(cells, titles=(*cells.titles, *notes.values()))
    if main is None:
        return cells
    main = next(column for column in cells.columns if column.header == main.header)
    gaps = [np.flatnonzero(c.empty()) for c in cells.columns if c.header in incomplete]
    gaps = [positions for positions in gaps if 2 <= len(positions) <= len(cells.rows) / 2]
    return _without(cells, _totals(cells, names, main, gaps), "a total")


def _without(cells: Cells, found: dict[int, str], what: str) -> Cells:
    if not found:
        return cells
    mask, labels = _marked(cells, found)
    warn(DataWarning(f"Left out as {what}: {rows_of(cells.rows, mask, labels)}."))
    return cells.only(~mask)


def _marked(cells: Cells, found: dict[int, str]) -> tuple[Array, Array]:
    mask, labels = np.zeros(len(cells.rows), bool), np.full(len(cells.rows), None)
    mask[list(found)], labels[list(found)] = True, list(found.values())
    return mask, labels


def _repeated_headers(cells: Cells) -> Array:
    named = [column for column in cells.columns if column.header]
    mask = np.full(len(cells.rows), bool(named) and all(c.native is None for c in named))
    for column in sorted(named, key=lambda column: len(column.values)):
        if mask.any():
            same = [tidy(cell) == column.header for cell in column.values]
            mask &= column.spread(same, False, bool)
    return mask


def _row(cells: Cells, position: int) -> list[tuple[Column, Any]]:
    found = ((column, column.cell(position)) for column in cells.columns)
    return [(column, cell) for column, cell in found if cell is not None and not is_missing(cell)]


def _footnotes(cells: Cells, filled: Array) -> dict[int, str]:
    """The last rows, from the first that reads as a note, if each is a single text."""
    lone = {}
    for position in range(len(filled) - 1, max(len(filled) - _TAIL, 0), -1):
        row = _row(cells, position) if filled[position] == 1 else []
        if not row or not isinstance(row[0][1], str) or is_number(row[0][1]):
            break
        lone[position] = row[0][1]
    numbers = cells.rows.index
    starts = [
        position
        for position, text in lone.items()
        if _FOOTNOTE.match(text)
        or _EXACT.fullmatch(text)
        or (numbers.dtype.kind == "i" and numbers[position] - numbers[position - 1] > 1)
    ]
    return {p: text for p, text in lone.items() if starts and p >= min(starts)}


def _is_label(cell: object) -> bool:
    return isinstance(cell, str) and len(cell) < 80 and bool(_LOOSE.fullmatch(cell))


def _labelled(cells: Cells, main: Column) -> dict[int, tuple[Column, str]]:
    """The rows with a cell such as "Total" or "Retail Banking Total"."""
    found: dict[int, tuple[Column, str]] = {}
    likely = None
    for column in cells.columns:
        if column.native is not None and not column.is_free_text:
            continue
        if column.is_free_text or len(column.values) >= 5000:
            # Text that hardly repeats is searched only if a likely row has such a label.
            likely = _likely_rows(main) if likely is None else likely
            if not any(map(_is_label, _cells_at(column, likely))):
                continue
            column = column.coded()
        # One search clears most columns.
        joined = "\n".join([cell for cell in column.values if type(cell) is str]).casefold()
        if not any(stem in joined for stem in _STEMS):
            continue
        hits = [code for code, text in enumerate(column.values) if _is_label(text)]
        if hits:
            positions = np.flatnonzero(np.isin(column.codes, hits))
            # A label on most rows is a value, such as the loss type "Total loss".
            if len(positions) <= max(len(column.codes) / 2, 1):
                found |= {int(p): (column, column.values[column.codes[p]]) for p in positions}
    return found


def _likely_rows(main: Column) -> Array:
    """The first and last rows, and those with the largest amounts."""
    count = len(main.rows)
    if count <= 2 * _TAIL + _LARGEST:
        return np.arange(count)
    if main.native is not None and main.native.dtype.kind in "iuf":
        sizes = main.native.to_numpy(float, na_value=0)
    else:
        main = main.coded()
        sizes = main.spread([len(str(cell)) for cell in main.values], 0)
    step = count // 20_000 + 1
    large = np.flatnonzero(sizes >= np.quantile(sizes[::step], 1 - _LARGEST / count))
    return np.r_[:_TAIL, count - _TAIL : count, large[: 4 * _LARGEST]]


def _cells_at(column: Column, positions: Array) -> list[Any]:
    if column.native is not None:
        return column.native.take(positions).tolist()
    return [column.values[code] for code in column.codes[positions] if code >= 0]


def _totals(cells: Cells, names: dict[str, str], main: Column, gaps: list[Array]) -> dict[int, str]:
    last = len(cells.rows) - 1
    identity = [column for column in cells.columns if names.get(column.header) in _IDENTITY]
    labelled = _labelled(cells, main)
    # A last row that lacks cells may be a total with no label, or with one that we do not know.
    sparse = last > 1 and len(_row(cells, last)) < len(_row(cells, last - 1))
    lone = last > 2 and len(cells.columns) == 1
    totals = {} if labelled else _unlabelled(main, gaps)
    if not (labelled or totals) and names[main.header] == "amount":
        totals = _running_sums(main)
    if not (labelled or sparse or lone):
        return totals
    sums = _Sums(main, [*labelled, *totals])
    suspected: dict[int, str] = {}
    if (sparse or lone) and last not in (*labelled, *totals) and sums.match(last):
        placed = identity and all(column.cell(last) is not None for column in identity)
        (suspected if lone or placed else totals)[last] = tidy(main.cell(last))
    adding_up = {position for position in labelled if sums.match(position)}
    for position, (where, label) in labelled.items():
        others = [(c, cell) for c, cell in _row(cells, position) if c is not where]
        exact = bool(_EXACT.fullmatch(label))
        # A record says who or when, or has some other text. So does the oil company Total.
        bare = not any(
            any(c is i for i in identity)
            or not (is_number(cell) or names.get(c.header) == "currency")
            for c, cell in others
        )
        undated = any(c is not where or names[c.header] in ("date", "year") for c in identity)
        # Where most such labels are on sums, the rest are on totals too, perhaps of one row.
        usual = len(adding_up) >= len(labelled) / 2
        if (
            _CERTAIN.fullmatch(label)
            or (bare and (undated or (exact and position == last)))
            or (position in adding_up and (bare or exact or usual))
            or (usual and sums.match(position, least=1))
        ):
            totals[position] = label
        elif exact or usual:
            suspected[position] = label
    if suspected:
        warn(
            DataWarning(
                f"Kept as data, though it looks like a total: "
                f"{rows_of(cells.rows, *_marked(cells, suspected))}. Remove any that is one."
            )
        )
    return totals


def _unlabelled(main: Column, gaps: list[Array]) -> dict[int, str]:
    """Subtotals with no label: they lack the same cell, and each is the sum since the last."""
    for positions in gaps:
        # The first two settle most columns, without reading a long one's amounts.
        start = np.arange(len(main.rows)) <= positions[1]
        head = _Sums(main.only(start, main.rows.loc[start]), positions[:2].tolist())
        if not any(head.match(position, tolerance=1e-6) for position in positions[:2]):
            continue
        sums = _Sums(main, positions.tolist())
        found = [p for p in positions.tolist() if sums.match(p, least=1, tolerance=1e-6)]
        if len(found) >= max(2, 0.8 * len(positions)):
            return {position: tidy(main.cell(position)) for position in found}
    return {}


def _running_sums(main: Column) -> dict[int, str]:
    """Subtotals under any label, or none: each is exactly the sum of the rows since the last."""
    # The first rows settle most columns, without reading a long one's amounts.
    cells = pd.Series(_cells_at(main, np.arange(min(len(main.rows), _HEAD))))
    head = Column.of(main.header, pd.DataFrame(index=cells.index), cells)
    if not any(map(_closing_rows, _readings(head))):
        return {}
    found, amounts = max(map(_closing_rows, _readings(main)), key=len), main.coded()
    # A few round amounts add up by coincidence, and totals go on to the last period.
    longest = np.diff([-1, *found]).max(initial=0)
    if len(found) < 2 or len(amounts.values) < 0.6 * len(main.rows):
        return {}
    if len(main.rows) - 1 - found[-1] > (2 * longest if longest > 10 else 0):
        return {}
    return {position: tidy(main.cell(position)) for position in found}


def _closing_rows(values: Array) -> list[int]:
    found, accrued, count = [], 0.0, 0
    for position, value in enumerate(values.tolist()):
        if count > 1 and abs(value - accrued) < 1e-9 * abs(value):
            found.append(position)
            accrued, count = 0.0, 0
        else:
            accrued, count = accrued + value, count + (value != 0)
    return found


def _readings(column: Column) -> list[Array]:
    """The column as numbers under each decimal mark, with 0 for any other cell."""
    if column.native is not None and column.native.dtype.kind in "iuf":
        readings = [column.native.to_numpy(float, na_value=np.nan)]
    else:
        numbers = read_numbers(column)
        readings = [numbers.column.spread(values) for values in numbers.readings.values()]
    return [np.where(np.isfinite(values), values, 0) for values in readings]


class _Sums:
    """Tells whether a row is the sum of those above it, or of those since the last label."""

    def __init__(self, column: Column, labelled: list[int]) -> None:
        self.labelled = np.sort(np.array([-1, *labelled]))
        self.readings = _readings(column)
        self.running = []
        for values in self.readings:
            counted = values.copy()
            counted[labelled] = 0
            self.running.append(np.append(0, counted.cumsum()))

    def match(self, position: int, least: int = 2, tolerance: float = 1e-3) -> bool:
        """Whether the row is the sum of at least ``least`` rows."""
        since = self.labelled[np.searchsorted(self.labelled, position) - 1] + 1
        return any(
            abs(running[position] - running[start] - values[position])
            < tolerance * abs(values[position])
            for values, running in zip(self.readings, self.running, strict=True)
            for start in (0, since)
            if position - start >= least
        )
