"""A bank table with a column for each year, turned into one with a row for each."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from opscale.data.checks import FILE_ROW, source_of
from opscale.data.parsing.column_names import Vocabulary, size_name, split_period
from opscale.data.parsing.numbers import is_missing
from opscale.data.parsing.raw import Cells, Column, rows_named
from opscale.data.parsing.total_rows import records
from opscale.data.parsing.units import split_header
from opscale.errors import DataWarning, InputError, listing, warn


def as_long(cells: Cells, wanted: Vocabulary, size: str | None) -> Cells:
    """The cells with a row per bank and period, if the periods are in the headers.

    ``size`` names what the columns hold where their headers do not; by default, the assets.
    """
    source = source_of(cells.rows, "the table")
    dated = {c.header: found for c in cells.columns if (found := split_period(c.header))}
    names = {c.header: wanted.name_of(c.header) for c in cells.columns if c.header not in dated}
    if not dated or {"year", "date", "quarter"} & {*names.values()}:
        if size is not None:
            raise InputError(f"{source} has no column for each year. Leave out wide= (--wide).")
        return cells
    columns = list(cells.columns)
    if "bank" not in names.values() and not columns[0].header and not columns[0].empty().all():
        columns[0], names["bank"] = replace(columns[0], header="bank"), "bank"
    if "bank" not in names.values():
        return cells
    roles = {header: "bank" for header, name in names.items() if name == "bank"}
    cells = records(replace(cells, columns=columns), roles | {list(dated)[-1]: "assets"})
    if cells.widths is not None and (cells.widths < len(columns)).any():
        short = cells.rows.index[cells.widths < len(columns)]
        raise InputError(
            f"There are fewer cells than the header's {len(columns)} in row {short[0]} of "
            f"{source}. Give every row a cell for each year, even an empty one."
        )
    if spans := [header for header, (_, rest) in dated.items() if re.match(r"/ ?\d\d", rest)]:
        raise InputError(
            f"Column {spans[0]!r} of {source} spans two years. Head each column with the one year "
            "whose losses it belongs to."
        )
    cells, dated = _with_items_in_headers(cells, dated, wanted, next(iter(roles)))
    measures = _measures(cells, dated, size)
    periods = list(dict.fromkeys(period for period, _ in dated.values()))
    grids = {
        header: np.column_stack([_cells_of(by_period.get(p), cells) for p in periods])
        for header, by_period in measures.items()
    }
    kept = _observed(np.any([pd.notna(grid) for grid in grids.values()], axis=0), periods)
    at_row, at_period = np.nonzero(kept)
    labels = [
        f"{cells.rows.index[i]} under {periods[j]}" for i, j in zip(at_row, at_period, strict=True)
    ]
    index = pd.Index(labels, name=FILE_ROW if cells.rows.index.name == FILE_ROW else None)
    rows = rows_named(index, cells.rows.attrs.get("source"))
    values = [(c.header, _cells_of(c, cells)[at_row]) for c in cells.columns if c.header in names]
    values.insert(1, ("year", np.array(periods, object)[at_period]))
    values += [(header, grid[kept]) for header, grid in grids.items()]
    long = [Column.of(h, rows, pd.Series(v, dtype=object).infer_objects()) for h, v in values]
    note = f"A column for each of {len(periods)} periods, read as {listing(measures)}."
    if not kept.all():
        note += (
            f" The {(~kept).sum():,} empty cells before a bank's first figure or after its last "
            "give no row."
        )
    return replace(cells, rows=rows, columns=long, widths=None).noting(note)


def _with_items_in_headers(
    cells: Cells, dated: dict[str, tuple[str, str]], wanted: Vocabulary, bank: str
) -> tuple[Cells, dict[str, tuple[str, str]]]:
    """A row per bank, where a column says which size each row holds, as in "Total assets"."""
    others = [c.coded() for c in cells.columns if c.header not in dated]
    names = next(column for column in others if column.header == bank)
    items = [
        column
        for column in others
        if column is not names and not column.empty().any()
        if any(wanted.name_of(cell) == "assets" or size_name(cell) for cell in column.values)
    ]
    if not items or pd.MultiIndex.from_arrays([names.codes, items[0].codes]).has_duplicates:
        return cells, dated
    first = ~pd.Series(names.codes).duplicated().to_numpy()
    result, periods = cells.only(first), {}
    columns = [c for c in result.columns if c.header not in (*dated, items[0].header)]
    for code, item in enumerate(items[0].values):
        rows = items[0].codes == code
        for column in (column for column in cells.columns if column.header in dated):
            values = pd.Series(_cells_of(column, cells)[rows], names.codes[rows], dtype=object)
            header, (period, rest) = f"{item} {column.header}", dated[column.header]
            columns.append(Column.of(header, result.rows, values.reindex(names.codes[first])))
            periods[header] = period, f"{item} {rest}".strip()
    return replace(result, columns=columns), periods


def _measures(
    cells: Cells, dated: dict[str, tuple[str, str]], size: str | None
) -> dict[str, dict[str, Column]]:
    """For each thing that is measured, its column for each period."""
    source = source_of(cells.rows, "the table")
    found: dict[str, dict[str, Column]] = {}
    for column in (column for column in cells.columns if column.header in dated):
        period, header = dated[column.header]
        if not split_header(f"({header})").words:
            header = f"{size or 'assets'} ({header.strip('()')})".removesuffix(" ()")
            if size is None:
                _warn_of_other_size(cells)
        elif size is not None and len({rest for _, rest in dated.values()}) == 1:
            raise InputError(
                f"The headers of {source} say that it holds {header!r}. Leave out wide= (--wide), "
                f'and rename it with columns={{"{size}": "{header}"}} (--column).'
            )
        header = next((h for h in found if h.casefold() == header.casefold()), header)
        if period in found.setdefault(header, {}):
            raise InputError(
                f"{source} has more than one column for {period}. Remove the extra ones, or say "
                f'in each header what it holds, as in "Assets {period}" and "Revenue {period}".'
            )
        found[header][period] = column
    return found


def _warn_of_other_size(cells: Cells) -> None:
    title = " ".join([*cells.titles, cells.sheet or ""])
    named = [w for w in re.findall(r"\w+", title) if size_name(w) or w.casefold() == "income"]
    if named and "asset" not in title.casefold():
        warn(
            DataWarning(
                f"The years of {source_of(cells.rows, 'the table')} were read as assets, but it "
                f'mentions {named[0]!r}. If they are something else, name it: wide="'
                f'{named[0].casefold()}" (--wide).'
            )
        )


def _cells_of(column: Column | None, cells: Cells) -> np.ndarray:
    if column is None:
        return np.full(len(cells.rows), None)
    column = column.coded()
    return column.spread([None if is_missing(v) else v for v in column.values], None, object)


def _observed(filled: np.ndarray, periods: list[str]) -> np.ndarray:
    """Each bank's periods from its first figure to its last. Outside them it may not exist."""
    years = [re.findall(r"(?:19|20)\d\d", period) or [period] for period in periods]
    order = sorted(range(len(periods)), key=lambda j: (years[j][0], periods[j]))
    ordered = filled[:, order]
    inside = np.logical_or.accumulate(ordered, axis=1)
    inside &= np.logical_or.accumulate(ordered[:, ::-1], axis=1)[:, ::-1]
    return inside[:, np.argsort(order)]
