"""Years and quarters as numbered periods, and the regime of each as a covariate."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import period_of
from opscale.data.checks import refuse_rows, require_columns, require_table
from opscale.data.losses import with_periods
from opscale.errors import InputError, listing

PERIODS = ("year", "quarter")
REGIME = "regime"
_YEARS = range(1800, 2300)


def numbered(table: pd.DataFrame, per: str) -> Array:
    """Each row's year, or its quarter counted from year 0."""
    years = period_of(table, "year")
    return years if per == "year" else 4 * years + period_of(table, "quarter") - 1


def as_index(periods: Any, per: str) -> pd.Index:
    """Numbered periods as the index of a series."""
    periods = np.asarray(periods, dtype=np.int64)
    if per == "year":
        return pd.Index(periods, name="year")
    return pd.PeriodIndex.from_ordinals(periods - 4 * 1970, freq="Q", name="quarter")


def read_index(index: pd.Index) -> tuple[Array, str] | None:
    """The numbered periods of an index, if it plainly holds years or quarters."""
    if not len(index):
        return None
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "YAQ":
        yearly = index.freqstr[0] != "Q"
        years = np.asarray(index.year if yearly else index.qyear)
        return (years, "year") if yearly else (4 * years + np.asarray(index.quarter) - 1, "quarter")
    if isinstance(index, pd.DatetimeIndex):
        for code, months in (("Y", 12), ("Q", 3)):
            steps = np.diff(np.sort(12 * index.year + index.month))
            if steps.all() and not (steps % months).any():
                return read_index(index.tz_localize(None).to_period(code))
        return None
    if _read(index[0]) is None:
        return None
    found = [_read(key) for key in index]
    kinds = {None if period is None else period[1] for period in found}
    if len(kinds) != 1 or None in kinds:
        return None
    return np.array([period[0] for period in found if period]), str(kinds.pop())


def _read(key: Any) -> tuple[int, str] | None:
    """A year such as 2003, or a quarter such as (2003, 1) or "2003Q1"."""
    text = "Q".join(map(str, key)) if isinstance(key, tuple) else str(key)
    match = re.fullmatch(r"(\d{4})(?:\.0)?(?:[ -]?Q([1-4])(?:\.0)?)?", text.strip().upper())
    if not match or int(match[1]) not in _YEARS:
        return None
    year = int(match[1])
    return (4 * year + int(match[2]) - 1, "quarter") if match[2] else (year, "year")


def regime_names(count: int) -> tuple[str, ...]:
    """What regimes are called, from the lowest mean to the highest."""
    middle = ["middle"] if count == 3 else [f"middle {i}" for i in range(1, count - 1)]
    return ("low", *middle, "high")


@dataclass(frozen=True, repr=False)
class Labels:
    """Numbered years or quarters, each with the position of its regime among ``names``."""

    per: str
    periods: tuple[int, ...]
    codes: tuple[int, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, index: pd.Index, codes: Any, names: Sequence[str]) -> Labels:
        """Label the periods of an index."""
        found = read_index(index)
        if found is None:
            raise InputError(
                "Regimes can be joined to losses only if they are indexed by year, such as 2003, "
                f'or by quarter, such as "2003Q1", not by {listing(index, 3)}.'
            )
        pairs = sorted(set(zip(found[0].tolist(), np.asarray(codes).tolist(), strict=True)))
        periods, codes = zip(*pairs, strict=True)
        if (twice := pd.Index(periods).duplicated()).any():
            raise InputError(
                f"There is more than one regime for {listing(as_index(periods, found[1])[twice])}. "
                "Give each period one."
            )
        return cls(found[1], periods, codes, tuple(names))

    @classmethod
    def read(cls, labels: Any) -> Labels:
        """A user's labels. The numbers 0, 1, ... stand for the regimes from low to high."""
        if isinstance(labels, pd.DataFrame):
            require_columns(labels, ["year", REGIME], "the table of regimes", "Add it.")
            keys = [key for key in ("year", "quarter") if key in labels]
            labels = labels[[*keys, REGIME]].drop_duplicates().set_index(keys)[REGIME]
        if not isinstance(labels, Mapping | pd.Series) or not len(labels):
            raise InputError(
                "regimes must be MarkovRegimes(), a fit of it, or labels by period such as "
                f'{{2002: "low", 2003: "high"}}, not {labels!r}.'
            )
        series = pd.Series(labels)
        refuse_rows(series.to_frame(), series.isna(), "The regime is empty", "Label every period.")
        codes, levels = pd.factorize(series.astype(object), sort=True)
        names = [str(level) for level in levels]
        usual = regime_names(max(2, len(names)))
        if list(levels) == list(range(len(levels))):
            return cls.of(series.index, codes, usual)
        order = list(usual) if set(names) <= set(usual) else names
        if isinstance(series.dtype, pd.CategoricalDtype):
            order = [str(level) for level in series.cat.categories]
        return cls.of(series.index, [order.index(names[code]) for code in codes], order)

    def assign(self, table: pd.DataFrame) -> pd.DataFrame:
        """A copy of a table with the column ``regime``, whose first level is the lowest."""
        dated = with_periods(require_table(table, "the table").copy())
        if self.per == "quarter" and "quarter" not in dated and "date" not in dated:
            raise InputError(
                "The regimes are quarterly, so the losses, and the bank table of a probit, need a "
                "'quarter' or a 'date' column. Add one, or use yearly regimes."
            )
        periods = numbered(dated, self.per)
        rows = pd.Index(self.periods).get_indexer(periods)
        if (rows < 0).any():
            refuse_rows(
                table,
                rows < 0,
                f"No regime is known for the {self.per}",
                "Find regimes that cover those periods, or leave the rows out.",
                as_index(periods, self.per).astype(str),
            )
        regimes = pd.Categorical.from_codes(np.asarray(self.codes)[rows], list(self.names))
        return table.assign(**{REGIME: regimes})

    def spells(self) -> dict[str, str]:
        """For each regime, its runs of periods as text."""
        periods, codes = np.asarray(self.periods), np.asarray(self.codes)
        shown = as_index(periods, self.per).astype(str)
        return spells(shown, codes, self.names, np.diff(periods) > 1)

    def __repr__(self) -> str:
        return f"<Regimes by {self.per}: {self.spells()}>"


def spells(periods: Any, codes: Any, names: Sequence[str], gaps: Any = False) -> dict[str, str]:
    """Each regime's first few runs, as in ``1994 to 2002, 2007``."""
    starts = np.flatnonzero(np.r_[True, (np.diff(codes) != 0) | gaps])
    ends = np.r_[starts[1:], len(codes)] - 1
    found = {}
    for code, name in enumerate(names):
        own = np.flatnonzero(codes[starts] == code)
        runs = [
            str(periods[a]) if a == b else f"{periods[a]} to {periods[b]}"
            for a, b in zip(starts[own[:4]], ends[own[:4]], strict=True)
        ]
        more = f" and {len(own) - 4:,} more runs" if len(own) > 4 else ""
        found[name] = (", ".join(runs) or "never") + more
    return found
