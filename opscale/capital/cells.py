"""The cells of the business line by event type matrix, and the losses in them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.basel import CATEGORIES, standard_name
from opscale.data.checks import refuse_rows, require_columns
from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import InputError, did_you_mean, listing

Key: TypeAlias = tuple[str, ...]
Label: TypeAlias = str | tuple[str, ...]
WHOLE = "All losses"


def columns_of(by: str | Iterable[str]) -> tuple[str, ...]:
    """One column name or several, as a tuple."""
    names = (by,) if isinstance(by, str) or not isinstance(by, Iterable) else tuple(by)
    if len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"by must name distinct columns, such as 'business_line', not {by!r}.")
    return names


def spelled(values: Any, column: str) -> list[str]:
    """Labels as text, with Basel's categories in their standard spelling."""
    labels = [str(value) for value in values]
    if column not in CATEGORIES:
        return labels
    names = {label: standard_name(label, column) for label in set(labels)}
    return [names[label] for label in labels]


def keys_of(table: pd.DataFrame, by: Sequence[str], what: str) -> list[Key]:
    """The cell of each loss."""
    require_columns(table, by, what, "Add it, or leave it out of by.")
    for name in by:
        refuse_rows(
            table,
            table[name].isna(),
            f"Column {name!r} of {what} is empty",
            "Give those losses a category, such as 'Unknown', or leave the column out of by.",
        )
    if not by:
        return [()] * len(table)
    return list(zip(*(spelled(table[name].tolist(), name) for name in by), strict=True))


def by_cell(given: Mapping[Any, Any] | pd.Series, by: Sequence[str], what: str) -> dict[Key, Any]:
    """A user's values for some cells, under the cells' keys."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must map cells to their values, not be {type(given).__name__}.")
    found: dict[Key, Any] = {}
    for label, value in given.items():
        key = key_of(label, by, what)
        if key in found:
            raise InputError(f"{what} names the cell {name_of(key)!r} twice. Keep one.")
        found[key] = value
    return found


def key_of(label: Any, by: Sequence[str], what: str) -> Key:
    """The key of the cell that a user names."""
    parts = label if isinstance(label, tuple) else () if label in (None, WHOLE) else (label,)
    if len(parts) != len(by):
        raise InputError(
            f"{what} names the cell {label!r}, but "
            + (
                f"a cell has a label for each of {listing(by)}."
                if by
                else f"only {WHOLE!r} exists."
            )
            + " Name it in full, or change by."
        )
    return tuple(spelled([part], name)[0] for part, name in zip(parts, by, strict=True))


def name_of(key: Key) -> str:
    """A cell as text."""
    return " / ".join(key) or WHOLE


@dataclass(frozen=True)
class Cells:
    """The cells that the columns ``by`` make, in Basel's order."""

    by: tuple[str, ...]
    keys: tuple[Key, ...]

    @classmethod
    def of(cls, by: Sequence[str], *sources: Iterable[Key]) -> Cells:
        """Every cell that occurs in any of the sources."""

        def place(key: Key) -> list[tuple[int, str]]:
            known = [CATEGORIES.get(name, ()) for name in by]
            return [
                (names.index(part) if part in names else len(names), part)
                for part, names in zip(key, known, strict=True)
            ]

        return cls(tuple(by), tuple(sorted(set().union(*sources), key=place)))

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def index(self) -> pd.Index:
        """The cells, for pandas."""
        if len(self.by) < 2:
            return pd.Index(list(map(name_of, self.keys)), name=next(iter(self.by), "cell"))
        # Levels in order of appearance keep Basel's order when the table is unstacked.
        parts = [self.margin(name) for name in self.by]
        return pd.MultiIndex(
            levels=[[key[0] for key in cells.keys] for cells, _ in parts],
            codes=[codes for _, codes in parts],
            names=self.by,
        )

    def codes(self, keys: Iterable[Key]) -> Array:
        """The position of each key."""
        places = {key: place for place, key in enumerate(self.keys)}
        return np.array([places[key] for key in keys], dtype=int)

    def position(self, label: Any, what: str) -> int:
        """The position of the cell that a user names."""
        key = key_of(label, self.by, what)
        if key not in self.keys:
            names = list(map(name_of, self.keys))
            raise InputError(
                f"{what} names {name_of(key)!r}, which is not a cell."
                f"{did_you_mean(name_of(key), names)} The cells are {listing(names)}."
            )
        return self.keys.index(key)

    def margin(self, column: str) -> tuple[Cells, Array]:
        """The levels of one column, and the level of each cell."""
        keys = [(key[self.by.index(column)],) for key in self.keys]
        levels = Cells.of([column], keys)
        return levels, levels.codes(keys)


@dataclass(frozen=True, eq=False)
class Losses:
    """What the severity needs of a loss table, as arrays that are quick to resample."""

    amount: Array
    threshold: Array
    weight: Array
    cell: Array

    @classmethod
    def of(cls, table: pd.DataFrame | None, cell: Array) -> Losses:
        """A checked table's columns."""
        if table is None:
            return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, dtype=int))
        return cls(table["amount"].to_numpy(), thresholds_of(table), weights_of(table), cell)

    def __len__(self) -> int:
        return len(self.amount)

    def __add__(self, other: Losses) -> Losses:
        return Losses(*map(np.append, vars(self).values(), vars(other).values()))

    def take(self, rows: Array) -> Losses:
        """Some of the rows."""
        return Losses(*(column[rows] for column in vars(self).values()))

    def within(self, cell: int) -> Losses:
        """The losses of one cell."""
        return self.take(self.cell == cell)

    def above(self, floor: float) -> Losses:
        """The losses at or above a floor, with thresholds raised to it and weights of mean 1."""
        kept = self.take(self.amount >= floor)
        weight = kept.weight / kept.weight.mean() if len(kept) else kept.weight
        return Losses(kept.amount, np.maximum(kept.threshold, floor), weight, kept.cell)

    def order(self) -> Array:
        """An order of the rows that does not depend on the one they came in."""
        return np.lexsort((self.weight, self.threshold, self.amount, self.cell))

    def table(self) -> pd.DataFrame:
        """The rows as a loss table."""
        return pd.DataFrame(
            {"amount": self.amount, "threshold": self.threshold, "weight": self.weight}
        )


def counting_threshold(table: pd.DataFrame, threshold: float | None) -> float:
    """The amount from which losses can be counted: none below it went unrecorded."""
    highest = float(thresholds_of(table).max())
    if threshold is None:
        return highest
    if threshold < highest:
        raise InputError(
            f"The losses were recorded only from {highest:,.12g}, so those from {threshold:,.12g} "
            "cannot be counted. Raise the threshold, give the frequency yourself, or use "
            "calculate(gross_up=True)."
        )
    return threshold
