"""Amounts with their thresholds and weights, checked and in one fixed order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.checks import check_number
from opscale.data.losses import check_losses, thresholds_of, weights_of
from opscale.errors import InferenceWarning, InputError, warn
from opscale.estimation.covariance import CovarianceSpec, choose_covariance
from opscale.estimation.summary import money

_FEW_AT_RISK = 10
Amounts: TypeAlias = "pd.DataFrame | ArrayLike"


def sample_table(amounts: Any, threshold: Any = 0.0, weights: Any = None) -> pd.DataFrame:
    """Arrays of amounts, thresholds and weights, or a loss table, as a checked loss table."""
    if isinstance(amounts, pd.DataFrame):
        table = amounts.copy()
    elif np.ndim(amounts) == 1:
        index = amounts.index if isinstance(amounts, pd.Series) else None
        table = pd.DataFrame({"amount": np.asarray(amounts)}, index=index)
    else:
        raise InputError("The amounts must be a loss table or one column of numbers.")
    unset = np.ndim(threshold) == 0 and threshold == 0
    for name, values in (("threshold", None if unset else threshold), ("weight", weights)):
        if values is None:
            continue
        if name in table:
            raise InputError(
                f"The {name} is given twice: as a column of the table and as an argument. Leave "
                'the argument out, or pass table["amount"].'
            )
        if np.ndim(values) and np.shape(values) != (len(table),):
            raise InputError(f"There are {len(table)} amounts but {len(values)} {name}s.")
        labelled = isinstance(values, pd.Series) and isinstance(amounts, pd.Series | pd.DataFrame)
        if labelled and not values.index.equals(table.index):
            raise InputError(
                f"The amounts and the {name}s have different indexes. Align them, or pass "
                ".to_numpy() to match them by position."
            )
        table[name] = np.asarray(values) if np.ndim(values) else values
    return check_losses(table)


@dataclass(frozen=True, eq=False)
class Sample:
    """Losses in rising order, with weights of mean 1 and, if known, a number for each bank."""

    amounts: Array
    thresholds: Array
    weights: Array
    banks: Array | None = None

    @classmethod
    def read(
        cls, amounts: Any, threshold: Any = 0.0, weights: Any = None, floor: float | None = None
    ) -> Sample:
        """Check a user's input, and keep the losses at or above ``floor``."""
        table = sample_table(amounts, threshold, weights)
        banks = bank_codes(table) if "bank" in table else None
        sample = cls.of(table["amount"].to_numpy(), thresholds_of(table), weights_of(table), banks)
        return sample if floor is None else sample.from_floor(floor)

    @classmethod
    def of(
        cls, amounts: Array, thresholds: Array, weights: Array, banks: Array | None = None
    ) -> Sample:
        """Put arrays in an order that does not depend on the one in which they came."""
        order = np.lexsort((weights, thresholds, amounts))
        return cls(amounts, thresholds, weights, banks).take(order)

    def __len__(self) -> int:
        return len(self.amounts)

    @property
    def lowest(self) -> float:
        """The lowest threshold."""
        return float(self.thresholds.min())

    @property
    def one_threshold(self) -> bool:
        """Whether every row has the same threshold."""
        return not np.ptp(self.thresholds)

    def take(self, rows: Any) -> Sample:
        """Some of the rows."""
        weights = self.weights[rows]
        banks = None if self.banks is None else self.banks[rows]
        return Sample(self.amounts[rows], self.thresholds[rows], weights / weights.mean(), banks)

    def from_floor(self, floor: float) -> Sample:
        """The losses at or above a floor, which is now their lowest possible threshold."""
        floor = check_number("floor", floor, 0, closed=True)
        if floor > self.amounts[-1]:
            raise InputError(f"No loss reaches the floor of {money(floor)}. Lower it.")
        kept = self.take(self.amounts >= floor)
        return Sample(kept.amounts, np.maximum(kept.thresholds, floor), kept.weights, kept.banks)

    def excesses(self, cutoff: float) -> Sample:
        """By how much the losses above a cutoff, and their thresholds, exceed it."""
        kept = self.take(self.amounts > cutoff)
        thresholds = np.maximum(kept.thresholds - cutoff, 0)
        return Sample(kept.amounts - cutoff, thresholds, kept.weights, kept.banks)

    def errors(self) -> CovarianceSpec:
        """Clustered if there are several banks, else sandwich if there are weights."""
        if self.banks is not None and np.ptp(self.banks):
            return choose_covariance(
                pd.DataFrame({"bank": self.banks, "weight": self.weights}), None
            )
        return CovarianceSpec("sandwich" if np.ptp(self.weights) else "classical")

    def recorded_sf(self, distribution: Any, x: Array) -> Array:
        """The expected share of these losses above ``x``, given each one's threshold."""
        distinct, groups = np.unique(self.thresholds, return_inverse=True)
        shares = np.bincount(groups, self.weights) / len(self)
        # The distribution starts at the lowest threshold, and may have an atom there.
        above = np.r_[0, distribution.logsf(distinct[1:])]
        entered = np.searchsorted(distinct, x, side="right")
        reached = np.r_[-np.inf, np.logaddexp.accumulate(np.log(shares) - above)][entered]
        later = np.r_[np.cumsum(shares[::-1])[::-1], 0][entered]
        return np.exp(distribution.logsf(x) + reached) + later

    def at_risk(self, weights: Array) -> Array:
        """The weight of each row's risk set: itself and later rows with a threshold below it."""
        order = np.argsort(self.thresholds)
        waiting = np.r_[np.cumsum(weights[order][::-1])[::-1], 0]
        entered = np.searchsorted(self.thresholds[order], self.amounts, side="right")
        return np.cumsum(weights[::-1])[::-1] - waiting[entered]

    def masses(self) -> Array:
        """Each row's probability in the distribution above the lowest threshold.

        If thresholds differ this is the product-limit estimate (Lynden-Bell, 1971).
        """
        if self.one_threshold:
            return self.weights / len(self)
        counts = self.at_risk(np.ones(len(self)))
        thin = (counts < _FEW_AT_RISK) & (self.amounts < np.median(self.thresholds))
        remedy = f"Pass floor={np.median(self.thresholds):.3g}, the median threshold, or more."
        if (gaps := np.flatnonzero(counts[:-1] == 1)).size:
            raise InputError(
                f"Every loss above {money(self.amounts[gaps[0]])} has a threshold above that "
                "amount too, so nothing links the smaller losses to the larger. Pass a floor "
                f"above {self.amounts[gaps[-1]]:.6g}."
            )
        if thin.any():
            warn(
                InferenceWarning(
                    f"Fewer than {_FEW_AT_RISK} losses have a threshold low enough to show "
                    f"amounts near {money(self.amounts[thin][-1])}, so the empirical "
                    f"distribution is unstable. {remedy}"
                )
            )
        hazards = np.minimum(self.weights / self.at_risk(self.weights), 1)
        return hazards * np.r_[1, np.cumprod(1 - hazards[:-1])]
