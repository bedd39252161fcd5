"""Finite mixtures of distributions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import thresholds_of
from opscale.errors import InputError
from opscale.estimation.summary import money
from opscale.severity.distributions.base import (
    Distribution,
    DistributionLike,
    check_distribution,
    limited_mean,
)
from opscale.severity.distributions.empirical import SmoothedEmpirical
from opscale.severity.sample import sample_table


class Mixture(Distribution):
    """A finite mixture of distributions.

    Parameters
    ----------
    components : sequence of distributions
        Ours or frozen SciPy ones. They should refer to one threshold.
    weights : sequence of float
        Their shares. Only ratios matter.
    """

    def __init__(self, components: Sequence[DistributionLike], weights: Sequence[float]) -> None:
        if not isinstance(components, Sequence) or np.shape(weights) != (len(components),):
            raise InputError("A mixture needs a list of distributions, and one weight for each.")
        parts = [check_distribution("Each component", part) for part in components]
        shares = np.array([check_number("A weight", w, 0, closed=True) for w in weights])
        if not shares.sum() > 0:
            raise InputError("A mixture needs at least one positive weight.")
        self._laws = [part for part, share in zip(parts, shares, strict=True) if share > 0]
        self._shares = shares[shares > 0] / shares.sum()

    def __repr__(self) -> str:
        return f"<mixture with shares {', '.join(f'{share:.3g}' for share in self._shares)}>"

    def _summed(self, method: str, x: Array) -> Array:
        parts = [getattr(part, method)(x) for part in self._laws]
        return np.logaddexp.reduce(parts + np.log(self._shares)[:, None])

    def _logpdf(self, x: Array) -> Array:
        return self._summed("logpdf", x)

    def _logsf(self, x: Array) -> Array:
        start = min(part.support()[0] for part in self._laws)
        return np.where(x < start, 0.0, self._summed("logsf", x))

    def _isf(self, logq: Array) -> Array:
        ends = np.array([part.isf(np.exp(logq)) for part in self._laws], dtype=float) + 0.0
        # Positive floats sort as their bits do, so halving those ends exactly on any step.
        low, high = ends.min(axis=0).view(np.int64) - 1, ends.max(axis=0).view(np.int64)
        high = np.where(logq < 0, high, low + 1)
        low = np.where(np.isfinite(logq), low, high - 1)
        while (unsettled := np.flatnonzero(high - low > 1)).size:
            middle = low[unsettled] + (high - low)[unsettled] // 2
            passed = self._summed("logsf", middle.view(float)) <= logq[unsettled] * (1 - 1e-14)
            high[unsettled[passed]], low[unsettled[~passed]] = middle[passed], middle[~passed]
        return high.view(float)

    def _rvs(self, count: int, rng: np.random.Generator) -> Array:
        chosen, draws = rng.choice(len(self._laws), count, p=self._shares), np.empty(count)
        for i, part in enumerate(self._laws):
            draws[chosen == i] = part.rvs(size=int((chosen == i).sum()), random_state=rng)
        return draws

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return float(self._shares @ [part.mean() for part in self._laws])

    def limited_mean(self, limit: Array) -> Array:
        """The limited expected value ``E[min(X, limit)]``.

        Parameters
        ----------
        limit : numpy.ndarray
            Finite amounts.
        """
        top = float(np.max(limit)) or 1.0
        parts = [limited_mean(part, top)(limit) for part in self._laws]
        return np.tensordot(self._shares, parts, 1)[()]


def mix_empirical(
    internal: pd.DataFrame,
    external: pd.DataFrame,
    internal_weight: float,
    *,
    floor: float | None = None,
) -> Mixture:
    """A mixture of the smoothed internal and external empirical distributions (Jöhnemark, 2012).

    Parameters
    ----------
    internal, external : pandas.DataFrame or array-like
        Loss tables, or amounts without a threshold.
    internal_weight : float
        The share of the internal distribution, from 0 to 1. It is a judgement, not an estimate.
    floor : float, optional
        Both are conditioned on being at or above this amount. By default it is the higher of
        their thresholds, or of their median thresholds where those differ by row. A frequency
        that goes with the result must count only losses from the floor up.

    Returns
    -------
    Mixture

    Examples
    --------
    >>> import opscale as ops
    >>> mixture = ops.severity.mix_empirical([10, 20, 30], [100, 200, 300], internal_weight=0.75)
    >>> round(float(mixture.cdf(40)), 2)
    0.75
    """
    share = check_number("internal_weight", internal_weight, 0, 1, closed=True)
    tables = {"internal": sample_table(internal), "external": sample_table(external)}
    if floor is None:
        floor = max(float(np.median(thresholds_of(table))) for table in tables.values())
    floor = check_number("floor", floor, 0, closed=True)
    for name, table in tables.items():
        if floor < (lowest := thresholds_of(table).min()):
            raise InputError(
                f"The {name} losses say nothing below their threshold of {money(lowest)}. Raise "
                "the floor to at least that."
            )
        if table["amount"][table["amount"] >= floor].nunique() < 2:
            raise InputError(
                f"Fewer than two different {name} losses reach the floor of {money(floor)}. "
                "Lower it, add data, or use the other table alone."
            )
    parts = [SmoothedEmpirical(table, floor=floor) for table in tables.values()]
    return Mixture(parts, [share, 1 - share])
