"""Ratios of scaled to internal quantiles, with intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InputError
from opscale.validation.two_sample.matching import Pair, Side
from opscale.validation.two_sample.null_distribution import Null


def checked_levels(levels: Sequence[float]) -> Array:
    """Quantile levels as an array."""
    if np.ndim(levels) != 1 or not len(levels):
        raise InputError(f"levels must be a list of numbers between 0 and 1, not {levels!r}.")
    return np.array([check_number("Each level", level, 0, 1) for level in levels])


def quantile_ratios(pair: Pair, null: Null, levels: Sequence[float], level: float) -> pd.DataFrame:
    """Combine each side's order-statistic interval in logs, after Zou and Donner (2008)."""
    p, tail = checked_levels(levels), (1 - check_number("level", level, 0, 1)) / 2
    systematic = np.interp(p, np.r_[0, null.levels], np.r_[0, null.systematic.var(axis=0)])
    scaled, scaled_down, scaled_up = _log_interval(pair.scaled, pair.floor, p, tail, systematic)
    internal, internal_down, internal_up = _log_interval(pair.internal, pair.floor, p, tail, 0.0)
    ratio = scaled / internal
    return pd.DataFrame(
        {
            "internal": internal,
            "scaled": scaled,
            "ratio": ratio,
            "lower": ratio * np.exp(-np.hypot(scaled_down, internal_up)),
            "upper": ratio * np.exp(np.hypot(scaled_up, internal_down)),
        },
        index=pd.Index(p, name="level"),
    )


def _log_interval(
    side: Side, floor: float, p: Array, tail: float, systematic: Array | float
) -> tuple[Array, Array, Array]:
    """A side's quantiles, and how far their intervals reach down and up in logs."""
    quantiles, squares = side.quantiles(p), side.shares**2
    binomial = p * (1 - p)
    variance = binomial * squares.sum()
    if side.weighted:
        # Weights that fall with the amount make the tail better known than their mean suggests.
        below = np.array([squares[side.losses.amounts < q].sum() for q in quantiles])
        local = below * (1 - p) ** 2 + (squares.sum() - below) * p**2
        seen = np.array([(side.losses.amounts > q).sum() for q in quantiles])
        variance = np.where(np.minimum(seen, len(squares) - seen) >= 10, local, variance)
    count = np.maximum(np.round(binomial / (variance + systematic)), 1)
    first, last = stats.binom.ppf(tail, count, p), stats.binom.isf(tail, count, p) + 1
    lower = np.where(first >= 1, side.quantiles(first / count), floor)
    upper = np.where(last <= count, side.quantiles(last / count), np.inf)
    with np.errstate(divide="ignore"):
        return quantiles, np.log(quantiles / lower), np.log(upper / quantiles)
