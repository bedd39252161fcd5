"""The regime of each period, as a covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale.data.checks import refuse_rows, require_columns, require_table
from opscale.data.losses import with_periods
from opscale.errors import InputError, listing
from opscale.regimes.periods import as_index, numbered, read_index

REGIME = "regime"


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
