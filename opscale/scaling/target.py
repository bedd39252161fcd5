"""The target bank: which covariates move, and to what."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opscale.data.banks import key_index, period_of
from opscale.data.checks import refuse_rows, require_table
from opscale.errors import (
    DataWarning,
    ExtrapolationWarning,
    InputError,
    did_you_mean,
    listing,
    warn,
)
from opscale.estimation.design import Design
from opscale.estimation.summary import money
from opscale.scaling.line_sizes import (
    LINE,
    in_line,
    line_columns,
    lines_in,
    nested,
    no_size,
    row_per_line,
)

TargetLike: TypeAlias = Mapping[str, Any] | pd.Series | pd.DataFrame
Mix: TypeAlias = pd.DataFrame | Mapping[str, Mapping[Any, float]] | None
Ranges: TypeAlias = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Target:
    """The target's covariates, with a row for each period that ``keys`` name.

    If some covariates are given ``by_line``, there is a row for each ``business_line`` too.
    """

    values: pd.DataFrame
    keys: list[str]
    by_line: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The covariates that move."""
        fixed = [*self.keys, LINE] if self.by_line else self.keys
        return [name for name in self.values.columns if name not in fixed]

    def applied_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table with the target's covariates in place of their own."""
        rows = np.zeros(len(table), dtype=int)
        if self.keys or self.by_line:
            known, periods = self._index(self.values), self._index(table)
            if self.by_line and len(absent := periods.unique(-1).difference(known.unique(-1))):
                raise no_size(list(absent), list(known.unique(-1)), list(self.by_line))
            rows = known.get_indexer(periods)
            if (rows < 0).any():
                refuse_rows(
                    table,
                    rows < 0,
                    f"The target has no row for the period{' and line' * bool(self.by_line)} "
                    "of the loss",
                    "Add those periods to the target, or give one set of values as a mapping.",
                    [" ".join(map(str, period)) for period in periods],
                )
        moved = table.copy()
        for name in self.columns:
            moved[name] = self.values[name].to_numpy()[rows]
        return moved

    def _index(self, table: pd.DataFrame) -> pd.MultiIndex:
        periods = [period_of(table, key) for key in self.keys]
        return pd.MultiIndex.from_arrays([*periods, lines_in(table)] if self.by_line else periods)

    def warn_if_outside(self, ranges: Ranges, designs: Iterable[Design]) -> None:
        """Warn of each numeric covariate that lies beyond the fitted data."""
        categorical = {name for design in designs for name in design.categories}
        for name in self.columns:
            if name in categorical or name not in ranges:
                continue
            low, high = ranges[name]
            outside = self.values[name][~self.values[name].between(low, high)]
            if len(outside):
                show = money if high >= 1e4 else "{:g}".format
                warn(
                    ExtrapolationWarning(
                        f"The target's {name} ({show(outside.iloc[0])}) lies outside the fitted "
                        f"data ({show(low)} to {show(high)}), so the scaling is an extrapolation. "
                        "Check the unit, and add banks like the target if you can."
                    )
                )


def ranges_of(table: pd.DataFrame, columns: Iterable[str]) -> Ranges:
    """The lowest and highest value of each of these columns that is numeric."""
    numeric = [name for name in columns if name in table and table[name].dtype.kind in "fiu"]
    return {name: (float(table[name].min()), float(table[name].max())) for name in numeric}


def read_target(target: TargetLike, designs: Collection[Design], known: Collection[str]) -> Target:
    """Check a target against a model's covariates. ``known`` are the data's other columns."""
    keys: list[str] = []
    used = list(dict.fromkeys(name for design in designs for name in design.columns))
    target = nested(target)
    if line_columns(target) and LINE in target:
        own = in_line(target)
        if LINE not in used:  # it has chosen the sizes, and has nothing else to move
            del own[LINE]
        target = own
    if isinstance(target, Mapping | pd.Series):
        several = [name for name, value in target.items() if np.ndim(value)]
        if several:
            raise InputError(
                f"The target gives several values for {listing(several)}. Give one, or pass a "
                "table with a row for each year."
            )
        values = pd.DataFrame([dict(target.items())])
    else:
        values = require_table(target, "the target, if it is not a mapping,").copy()
        keys = [key for key in ("year", "quarter") if key in values]
        if len(values) != 1 and ("year" not in keys or key_index(values, keys).has_duplicates):
            raise InputError(
                "A target table needs a 'year' column, and one row for each year or quarter. "
                "Keep one bank's rows only."
            )
    by_line = tuple(name for name in line_columns(target) if name in used)
    named = [name for name in values.columns if name not in keys]
    moving = [name for name in named if name in used]
    unknown = [name for name in named if name not in used and name not in known and name != "bank"]
    if unknown or (not moving and (used or named)):
        wrong = unknown or named
        raise InputError(
            (
                f"The target names {listing(wrong)}, which the model does not use."
                f"{did_you_mean(wrong[0], used)}"
                if wrong
                else "The target is empty."
            )
            + f" Name any of its covariates: {listing(used) or 'it has none'}."
        )
    idle = [name for name in named if name not in used and name != "bank"]
    if idle:
        warn(
            DataWarning(
                f"The target's {listing(idle)} had no effect, because the model does not use "
                "them. Add them to the formula, or leave them out of the target."
            )
        )
    values = row_per_line(values[keys + moving]) if by_line else values[keys + moving]
    for design in designs:
        for name in set(moving) & set(design.columns):
            values[name] = _checked(values[name], name, design)
    return Target(values, keys, by_line)


def _checked(values: pd.Series, name: str, design: Design) -> pd.Series:
    if name in design.categories:
        levels = design.categories[name]
        spelled = {str(level): level for level in levels}
        values = values.astype(object).map(lambda value: spelled.get(str(value), value))
        for value in values[~values.isin(levels)]:
            raise InputError(
                f"The target's {name!r} is {value!r}, a level that the model has not seen."
                f"{did_you_mean(value, levels)} It knows {listing(levels, 30)}."
            )
        return values
    logged = name in design.parsed.logged
    if logged or name in design.parsed.plain or values.dtype.kind in "fiu":
        parsed = pd.to_numeric(values, errors="coerce").astype(float)
        positive = logged and f"log({name})" in design.formula.replace("`", "")
        for value in values[~np.isfinite(parsed) | (positive & (parsed <= 0))]:
            raise InputError(
                f"The target's {name!r} is {value!r}. Give a "
                f"{'positive' if positive else 'finite'} number, such as 2e11."
            )
        return parsed
    return values
