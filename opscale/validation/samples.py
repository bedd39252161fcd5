"""The two samples of a comparison, and the floor above which both are complete."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.basel import CATEGORIES
from opscale.data.checks import require_columns
from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import InputError

# Amounts this close are equal: scaling rounds differently in another unit or row order.
SLACK = 1e-11
_CANDIDATES = 20  # few, so that the floor cannot be fitted to a cluster of losses


@dataclass(frozen=True, eq=False)
class Losses:
    """A loss table as arrays. ``rows`` are positions in the table; cells and banks are codes."""

    amounts: Array
    thresholds: Array
    weights: Array
    cells: Array
    banks: Array
    rows: Array

    @classmethod
    def of(cls, table: pd.DataFrame, cells: Array) -> Losses:
        """Take the arrays from a checked table. Rows without a bank share the code -1."""
        banks = np.full(len(table), -1)
        if "bank" in table:
            named = table["bank"].notna().to_numpy()
            banks[named] = bank_codes(table if named.all() else table.loc[named, ["bank"]])
        amounts, rows = table["amount"].to_numpy(float), np.arange(len(table))
        return cls(amounts, thresholds_of(table), weights_of(table), cells, banks, rows)

    def __len__(self) -> int:
        return len(self.amounts)

    def take(self, which: Array) -> Losses:
        """Some of the rows."""
        columns = (self.amounts, self.thresholds, self.weights, self.cells, self.banks, self.rows)
        return Losses(*(column[which] for column in columns))

    def above(self, floor: float) -> Losses:
        """The losses at or above a floor, from sources that record everything above it."""
        complete = self.thresholds <= floor * (1 + SLACK)
        return self.take(complete & (self.amounts >= floor * (1 - SLACK)))

    def spaced(self, most: int) -> Array:
        """The positions of at most this many rows, evenly spaced in order of amount."""
        if len(self) <= most:
            return np.arange(len(self))
        order = np.lexsort((self.weights, self.thresholds, self.cells, self.amounts))
        return order[((np.arange(most) + 0.5) * len(self) / most).astype(int)]

    @cached_property
    def candidates(self) -> Array:
        """Candidate floors: the thresholds, or their quantiles in steps of 5%."""
        ordered = self._running[0][0]
        return np.unique(ordered[np.linspace(0, len(self) - 1, _CANDIDATES + 1).astype(int)])

    def effective_above(self, floors: Array) -> Array:
        """Kish's effective size of what `above` keeps, for many floors at once."""
        (thresholds, entered), (amounts, left) = self._running
        count, total, squares = (
            entered[:, np.searchsorted(thresholds, floors * (1 + SLACK), side="right")]
            - left[:, np.searchsorted(amounts, floors * (1 - SLACK))]
        )
        # The count bounds what rounding can do to a difference of running sums.
        return np.minimum(count, total**2 / np.where(squares > 0, squares, np.inf))

    @cached_property
    def _running(self) -> list[tuple[Array, Array]]:
        sums = []
        for values in (self.thresholds, self.amounts):
            order = np.argsort(values)
            powers = self.weights[order] ** np.arange(3)[:, None]
            sums.append((values[order], np.pad(powers.cumsum(axis=1), ((0, 0), (1, 0)))))
        return sums


def joint_size(first: Array | float, second: Array | float) -> Array:
    """The size that governs a two-sample test: ``n m / (n + m)``."""
    return np.asarray(first * second / np.maximum(first + second, 1e-300))


def choose_floor(scaled: Losses, internal: Losses, factor: float = 1.0) -> float:
    """The threshold that leaves the test most data, with the scaled side times ``factor``."""
    floors = np.union1d(scaled.candidates * factor, internal.candidates)
    sizes = joint_size(scaled.effective_above(floors / factor), internal.effective_above(floors))
    return float(floors[np.argmax(sizes >= sizes.max() * (1 - 1e-9))])


def matched_columns(match: bool | str | Sequence[str], *tables: pd.DataFrame) -> list[str]:
    """The columns that ``match`` asks for. By default, the Basel categories that all have."""
    if match is False or match is None:
        return []
    if match is True or (isinstance(match, str) and match == "auto"):
        shared = [c for c in CATEGORIES if all(c in t and t[c].notna().any() for t in tables)]
        if match is True and not shared:
            raise InputError(
                "match=True needs 'business_line' or 'event_type' in both tables. Add one, or "
                'name the columns to match, as in match=["region"].'
            )
        return shared
    return named_columns("match", match, *tables)


def named_columns(option: str, names: str | Sequence[str], *tables: pd.DataFrame) -> list[str]:
    """An option that names one or more columns, which every table must have."""
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, Sequence) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{option} must name a column or a list of columns, not {names!r}.")
    for table, what in zip(tables, ("the scaled losses", "the internal losses"), strict=False):
        require_columns(table, listed, what, f"Add it, or change {option}=.")
    return list(dict.fromkeys(listed))


def cell_codes(columns: list[str], *tables: pd.DataFrame) -> tuple[list[Array], pd.DataFrame]:
    """Number the combinations of some columns alike in every table, and list them in order.

    An empty value is a level of its own.
    """
    ends = np.cumsum([len(table) for table in tables])
    codes, levels = np.zeros(ends[-1], dtype=int), dict[str, Array]()
    for name in columns:
        own, spelled = [], list[str]()
        for table in tables:
            positions, distinct = pd.factorize(table[name], use_na_sentinel=False)
            own.append(positions + len(spelled))
            spelled += map(_spelled, distinct.tolist())
        ranks, names = pd.factorize(np.array(spelled, dtype=object), sort=True)
        codes, pairs = pd.factorize(codes * len(names) + ranks[np.concatenate(own)], sort=True)
        levels = {column: values[pairs // len(names)] for column, values in levels.items()}
        levels[name] = names[pairs % len(names)]
    return np.split(codes, ends[:-1]), pd.DataFrame(levels, index=range(codes.max() + 1))


def _spelled(level: object) -> str:
    if pd.isna(level):
        return "(empty)"
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
