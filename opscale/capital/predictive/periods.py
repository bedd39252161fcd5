"""The target's covariates in the years of its record, and in each state of the years ahead."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from opscale.capital.aggregate.mixed import Chain
from opscale.capital.predictive.record import OwnRecord
from opscale.data.checks import check_number, numbers, require_table
from opscale.data.losses import with_periods
from opscale.errors import DataWarning, ExtrapolationWarning, InputError, listing, warn
from opscale.estimation.summary import money
from opscale.regimes.periods import REGIME
from opscale.scaling.hierarchical.structure import Structure
from opscale.scaling.line_sizes import nested
from opscale.scaling.target import TargetLike

Row = dict[str, Any]


class Predictive(Protocol):
    """What a forecast needs of a fit, beside the members of `ScalingFit`."""

    structure: Structure

    @property
    def covariates(self) -> list[str]:
        """The columns of the severity's formulas."""

    @property
    def size_columns(self) -> list[str]:
        """Those that have an elasticity."""

    def check_target(self, target: Row) -> Row:
        """The target's covariates of the severity and the frequency."""


@dataclass(frozen=True, eq=False)
class Periods:
    """Covariates for each ``past`` year and each of the ``states`` that ``chain`` links.

    A size by business line is a mapping. ``notes`` say what was assumed.
    """

    past: list[Row]
    states: list[Row]
    chain: Chain
    years: list[int]
    notes: list[str]


def read_periods(
    fit: Predictive,
    target: TargetLike | None,
    record: OwnRecord | None,
    history: pd.DataFrame | None,
    count: int,
    changes: Mapping[str, Any] | None = None,
) -> Periods:
    """Lay out the years. ``changes`` replace the target's values in the years ahead."""
    structure, notes = fit.structure, list[str]()
    ends = [*(structure.years or ())[1:], *([] if record is None else record.exposure.index[-1:])]
    ahead, years, earlier = _ahead({} if target is None else target, max(ends, default=0), count)
    for row, changed in zip(ahead, _paths(changes or {}, count), strict=True):
        row |= changed
    counts = [] if structure.counts is None else structure.counts.columns
    needed = dict.fromkeys([*fit.covariates, *counts])
    needed = {c: None for c in needed if c != "year" and c not in structure.shares.cells}
    sources = [table for table in (history, earlier) if table is not None]
    chained = structure.transition is not None
    for name in (c for c in needed if not (chained and c == REGIME)):
        if all(_given(row.get(name)) for row in ahead):
            continue
        known = _known(name, [*sources, structure.yearly])
        if known is None or any(_given(row.get(name)) for row in ahead):
            raise InputError(
                f"The forecast needs the target's {name!r} in every year ahead. Name it in the "
                "target, or fit a formula without it."
            )
        for row, year in zip(ahead, years, strict=True):
            row[name] = _at(known, [year])[0]
        notes.append(f"The target names no {name}, so its latest known value is used.")
    states, steps = _states(structure, ahead, years)
    states = [_checked(fit, row) for row in states]
    today = states[0]
    if changes and record is not None:  # a stress changes the years ahead, and never the past
        today = read_periods(fit, target, record, history, count).states[0]
    past = [] if record is None else _past(fit, record, sources, list(needed), today, notes)
    for name, sizes in ((c, v) for c, v in states[0].items() if isinstance(v, Mapping)):
        for row in (row for row in past if not isinstance(row[name], Mapping)):
            row[name] = {line: part * row[name] / total(sizes) for line, part in sizes.items()}
    return Periods(past, states, Chain(steps), years, notes)


def total(value: Any) -> Any:
    """A covariate of the whole bank, which is the sum of its business lines' sizes."""
    return sum(value.values()) if isinstance(value, Mapping) else value


def _given(value: Any) -> bool:
    return isinstance(value, Mapping) or not pd.isna(value)


def _paths(target: Mapping[str, Any] | pd.Series, count: int) -> list[Row]:
    """A row for each year, from single values and lists."""
    rows: list[Row] = [{} for _ in range(count)]
    for name, value in target.items():
        path = list(value) if np.ndim(value) and not isinstance(value, Mapping) else [value] * count
        if len(path) > count or (len(path) < count and name != REGIME):
            raise InputError(
                f"The target gives {len(path)} values of {name!r} for a forecast of {count} "
                f"year{'s' * (count > 1)}. Give one for each year ahead, or set years={len(path)}."
            )
        for row, one in zip(rows, path, strict=False):
            row[str(name)] = one
    return rows


def _ahead(
    target: TargetLike, last: int, count: int
) -> tuple[list[Row], list[int], pd.DataFrame | None]:
    """The rows and the years ahead, and the whole of a target by period."""
    target = nested(target)
    years = list(range(last + 1, last + 1 + count))
    if isinstance(target, Mapping | pd.Series):
        if not np.ndim(target.get("year", 0)):
            rows = _paths(target, count)
            first = int(check_number("The target's year", target.get("year", years[0])))
            return rows, list(range(first, first + count)), None
        target = pd.DataFrame(_paths(target, len(target["year"])))
    table = with_periods(require_table(target, "the target, if it is not a mapping,").copy())
    if "year" not in table and len(table) == 1:
        return _paths(table.iloc[0].to_dict(), count), years, None
    keys = [key for key in ("year", "quarter") if key in table]
    if "year" not in table or table.empty or table.duplicated(keys).any():
        raise InputError(
            "A target table needs a 'year' column, and one row for each year or quarter. Keep "
            "one bank's rows only."
        )
    table = table.sort_values(keys).drop_duplicates("year", keep="last").set_index("year")
    table = table.drop(columns=["bank", "quarter", "date"], errors="ignore")
    if len(later := table.index[table.index > last]):
        years = list(range(later[0], later[0] + count))
    if len(unused := later[later > years[-1]]):
        warn(
            DataWarning(
                f"The forecast is for {'-'.join(map(str, dict.fromkeys(years[:: count - 1 or 1])))}"
                f", so the target's rows from {unused[0]} on had no effect. Forecast more years, "
                "or give only the row that is meant."
            )
        )
    rows = table.reindex(years, method="ffill").to_dict("records")
    for row in (row for row, year in zip(rows, years, strict=True) if year not in table.index):
        row.pop(REGIME, None)  # a regime is not held: the chain goes on from the last stated
    return rows, years, table


def _states(
    structure: Structure, ahead: list[Row], years: list[int]
) -> tuple[list[Row], list[tuple[Any, Any]]]:
    """A state for each year, or for each regime of a year whose regime is not stated."""
    states: list[Row] = []
    steps, chain, before = [], structure.transition, np.ones((1, 1))
    if chain is not None and structure.state is not None and structure.years is not None:
        gap = max(years[0] - structure.years[1] - 1, 0)
        before = structure.state.to_numpy()[None] @ np.linalg.matrix_power(chain.to_numpy(), gap)
    for row, year in zip(ahead, years, strict=True):
        row = {name: value for name, value in row.items() if _given(value)} | {"year": year}
        if chain is None or REGIME in row:
            rows, transition = [row], np.ones((len(before), 1))
            if chain is not None:
                before = 1.0 * (chain.index.astype(str) == str(row[REGIME]))[None]
        else:
            rows = [row | {REGIME: name} for name in chain.columns]
            transition, before = before @ chain.to_numpy(), np.eye(len(chain))
        steps.append((transition, len(states) + np.arange(len(rows))))
        states += rows
    return states, steps


def _checked(fit: Predictive, row: Row) -> Row:
    covariates = {name: value for name, value in row.items() if name != "year"}
    return fit.check_target(covariates) | {"year": row["year"]}


def _known(name: str, tables: list[pd.DataFrame]) -> pd.Series | None:
    """A covariate by year, from the first table that has it."""
    for table in (table for table in tables if name in table and table[name].notna().any()):
        return table[name].dropna().sort_index()
    return None


def _at(known: pd.Series, years: Any) -> list[Any]:
    """A covariate in any years: interpolated if it is a number, and held beyond the ends."""
    if known.dtype.kind == "f":
        return np.interp(years, known.index.to_numpy(float), known.to_numpy()).tolist()
    return known.iloc[np.maximum(known.index.searchsorted(years, "right") - 1, 0)].tolist()


def _past(
    fit: Predictive,
    record: OwnRecord,
    sources: list[pd.DataFrame],
    needed: list[str],
    today: Row,
    notes: list[str],
) -> list[Row]:
    years, losses, yearly = record.exposure.index, record.losses, fit.structure.yearly
    rows = [{"year": year} for year in years]
    for name in needed:
        now, tables = today[name], [*sources, yearly][:: -1 if name in yearly else 1]
        if name in losses and record.dated and not isinstance(now, Mapping):
            numeric, column = losses[name].dtype.kind in "fi", losses.set_index("year")[name]
            by_year = (column if numeric else column.dropna().astype(object)).groupby("year")
            tables.append((by_year.mean() if numeric else by_year.max()).to_frame())
        known, size = _known(name, tables), name in fit.size_columns
        if known is None and size:
            notes.append(f"No past value of the bank's {name} is known, so today's is used.")
            if sources:
                warn(DataWarning(f"{notes[-1]} Add the column {name!r} to its history."))
        if known is not None and size and not isinstance(known.iloc[0], Mapping):
            known = pd.Series(numbers(known.to_frame(name), name), known.index)
            _check_sizes(name, known, total(now))
        for row, value in zip(
            rows, [now] * len(rows) if known is None else _at(known, years), strict=True
        ):
            row[name] = value
    return rows


def _check_sizes(name: str, past: pd.Series, now: float) -> None:
    if (past <= 0).any():
        raise InputError(
            f"The bank's {name!r} is not positive in {listing(past.index[past <= 0])}. Correct it."
        )
    if (gap := max(past.min() / now, now / past.max())) > 10:
        warn(
            ExtrapolationWarning(
                f"The target's {name} differs by a factor of {money(gap)} or more from the bank's "
                "in every year of its record, and the forecast is at the target's. Check the unit."
            )
        )
