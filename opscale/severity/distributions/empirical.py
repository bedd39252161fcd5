"""The distribution of a weighted sample, as steps or smoothed."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from opscale._typing import Array
from opscale.errors import InputError
from opscale.severity.distributions.base import Distribution
from opscale.severity.sample import Amounts, Sample


def _atoms(sample: Sample) -> tuple[Array, Array, Array]:
    """The distinct amounts, their masses, and the mass from each upward."""
    values, groups = np.unique(sample.amounts, return_inverse=True)
    masses = np.bincount(groups, sample.masses())
    # Summing from the top keeps the tail exact.
    return values, masses, np.r_[1.0, np.cumsum(masses[::-1])[::-1][1:], 0.0]


class Empirical(Distribution):
    """The weighted empirical distribution.

    It is discrete, so ``pdf`` gives the probability of each amount.

    Parameters
    ----------
    amounts : array-like or pandas.DataFrame
        Positive amounts, or a loss table.
    weights : array-like, optional
        Their sampling weights.
    threshold : float or array-like, default 0
        If thresholds differ, this is the product-limit estimate above the lowest.
    floor : float, optional
        Give the distribution at or above this amount instead.
    """

    def __init__(
        self,
        amounts: Amounts,
        weights: ArrayLike | None = None,
        *,
        threshold: ArrayLike = 0.0,
        floor: float | None = None,
    ) -> None:
        sample = Sample.read(amounts, threshold, weights, floor)
        self._values, self._masses, self._upward = _atoms(sample)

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
        """The limited expected value ``E[min(X, limit)]``.

        Parameters
        ----------
        limit : numpy.ndarray
            Finite amounts.
        """
        limit = np.minimum(limit, self._values[-1])
        below = np.searchsorted(self._values, limit, side="right")
        return np.r_[0, np.cumsum(self._values * self._masses)][below] + limit * self._upward[below]


class SmoothedEmpirical(Distribution):
    """The empirical distribution function, interpolated linearly between the middles of its steps.

    The first and last lines are extended until they reach 0 and 1 (Jöhnemark, 2012), but not
    below the threshold. No loss can be much larger than the largest observed.

    Parameters
    ----------
    amounts, weights, threshold, floor
        As in `Empirical`.
    """

    def __init__(
        self,
        amounts: Amounts,
        weights: ArrayLike | None = None,
        *,
        threshold: ArrayLike = 0.0,
        floor: float | None = None,
    ) -> None:
        sample = Sample.read(amounts, threshold, weights, floor)
        values, masses, upward = _atoms(sample)
        if len(values) < 2:
            raise InputError("Smoothing needs two different amounts. Add data, or use Empirical.")
        first = values[0] - (values[1] - values[0]) * masses[0] / masses[:2].sum()
        last = values[-1] + (values[-1] - values[-2]) * masses[-1] / masses[-2:].sum()
        knots = np.r_[max(first, sample.lowest), values, last]
        heights = np.r_[1, upward[1:] + masses / 2, 0]
        # Losses that equal the threshold are spread wholly above it.
        distinct = np.r_[True, np.diff(knots) > 0]
        self._knots, self._heights = knots[distinct], heights[distinct]
        self._heights[-1] = 0
        areas = np.diff(self._knots) * (self._heights[1:] + self._heights[:-1]) / 2
        self._areas = np.cumsum(np.r_[self._knots[0], areas])
        self._count = len(values)

    def __repr__(self) -> str:
        return f"<smoothed empirical distribution on {self._count:,} amounts>"

    def _logpdf(self, x: Array) -> Array:
        densities = np.r_[0, -np.diff(self._heights) / np.diff(self._knots), 0]
        return np.log(densities[np.searchsorted(self._knots, x, side="right")])

    def _logsf(self, x: Array) -> Array:
        return np.log(np.interp(-x, -self._knots[::-1], self._heights[::-1]))

    def _isf(self, logq: Array) -> Array:
        return np.interp(np.exp(logq), self._heights[::-1], self._knots[::-1])

    def mean(self) -> float:
        """The mean."""
        return float(self._areas[-1])

    def limited_mean(self, limit: Array) -> Array:
        """The limited expected value ``E[min(X, limit)]``.

        Parameters
        ----------
        limit : numpy.ndarray
            Finite amounts.
        """
        limit = np.minimum(limit, self._knots[-1])
        at = np.maximum(np.searchsorted(self._knots, limit, side="right") - 1, 0)
        heights = self._heights[at] + np.interp(limit, self._knots, self._heights)
        return self._areas[at] + (limit - self._knots[at]) * heights / 2
