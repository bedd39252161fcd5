"""The target bank: which covariates move, and to what."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opscale.data.banks import key_index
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

TargetLike: TypeAlias = Mapping[str, Any] | pd.Series | pd.DataFrame
Mix: TypeAlias = pd.DataFrame | Mapping[str, Mapping[Any, float]] | None
Ranges: TypeAlias = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Target:
    """The target's covariates, with a row for each period that ``keys`` name."""

    values: pd.DataFrame
    keys: list[str]

    @property
    def columns(self) -> list[str]:
        """The covariates that move."""
        return [name for name in self.values.columns if name not in self.keys]

    def applied_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table with the target's covariates in place of their own."""
        rows = np.zeros(len(table), dtype=int)
        if self.keys:
            periods = key_index(table, self.keys)
            rows = key_index(self.values, self.keys).get_indexer(periods)
            if (rows < 0).any():
                refuse_rows(
                    table,
                    rows < 0,
                    "The target has no row for the period of the loss",
                    "Add those periods to the target, or give one set of values as a mapping.",
                    [" ".join(map(str, period)) for period in periods],
                )
        moved = table.copy()
        for name in self.columns:
            moved[name] = self.values[name].to_numpy()[rows]
        return moved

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
    used = list(dict.fromkeys(name for design in designs for name in design.columns))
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
    for design in designs:
        for name in set(moving) & set(design.columns):
            values[name] = _checked(values[name], name, design)
    return Target(values[keys + moving], keys)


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
