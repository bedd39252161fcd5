"""The distribution of a weighted sample."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.table import check_losses, weights_of
from opscale.errors import InputError
from opscale.severity.distribution import Distribution


def sample_table(amounts: Any, threshold: Any = 0.0, weights: Any = None) -> pd.DataFrame:
    """Arrays of amounts, thresholds and weights as a checked loss table."""
    if np.ndim(amounts) != 1:
        raise InputError('The amounts must be one column of numbers, such as losses["amount"].')
    index = amounts.index if isinstance(amounts, pd.Series) else None
    table = pd.DataFrame({"amount": np.asarray(amounts)}, index=index)
    for name, values in (("threshold", threshold), ("weight", weights)):
        if np.ndim(values) and np.shape(values) != (len(table),):
            raise InputError(f"There are {len(table)} amounts but {len(values)} {name}s.")
        if values is not None:
            table[name] = np.asarray(values) if np.ndim(values) else values
    return check_losses(table)


class Empirical(Distribution):
    """The distribution that puts each loss's weight on its amount.

    It is discrete, so ``pdf`` gives the probability of each amount.

    Parameters
    ----------
    amounts : array-like
        Positive amounts that share one threshold.
    weights : array-like, optional
        Their sampling weights.
    """

    def __init__(self, amounts: Any, weights: Any = None) -> None:
        table = sample_table(amounts, weights=weights)
        self._values, groups = np.unique(table["amount"], return_inverse=True)
        self._masses = np.bincount(groups, weights_of(table)) / len(table)
        # The mass from each value upward, summed from the top to keep the tail exact.
        self._upward = np.r_[1.0, np.cumsum(self._masses[::-1])[::-1][1:], 0.0]

    def __repr__(self) -> str:
        return f"<empirical distribution on {len(self._values):,} amounts>"

    def _logpdf(self, x: Array) -> Array:
        at = np.minimum(np.searchsorted(self._values, x), len(self._values) - 1)
        return np.where(self._values[at] == x, np.log(self._masses[at]), -np.inf)

    def _logsf(self, x: Array) -> Array:
        return np.log(self._upward[np.searchsorted(self._values, x, side="right")])

    def _isf(self, logq: Array) -> Array:
        return self._values[np.searchsorted(-self._upward[1:], -np.exp(logq) * (1 + 1e-10))]

    def mean(self) -> float:
        """The weighted mean."""
        return float(self._values @ self._masses)

    def limited_mean(self, limit: Array) -> Array:
        """The mean of the amount capped at each limit."""
        below = np.searchsorted(self._values, limit, side="right")
        return np.r_[0, np.cumsum(self._values * self._masses)][below] + limit * self._upward[below]
