"""The mix of cells at banks of the target's size, by kernel smoothing over banks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.errors import ModelWarning, listing, warn
from opscale.scaling.line_sizes import in_line, line_columns, lines_in, lines_of, nested

_BANDWIDTHS = (0.12, 0.25, 0.5, 1.0, 2.0)  # in standard deviations of the banks' positions
_PRIOR_LOSSES = (0.1, 1.0, 10.0, 100.0)  # the weight of the whole market's mix, in losses
_NOT_OF_A_LOSS = ("bank", "year", "quarter", "regime")
_MOST_UNITS = 300
_MOST_LOSSES = 30.0  # a bank's losses are alike, so its effective number levels off


def at_size(rows: pd.DataFrame, weights: Array, columns: Sequence[str], offsets: Array) -> Array:
    """Reweight losses so that each column has the shares that it has at banks like the target.

    ``offsets`` has each loss's covariates, such as its bank's log size, less the target's. Each
    column's shares are a Nadaraya-Watson estimate, averaged over bandwidths by their likelihood
    on held-out banks. Where the mix does not depend on size they stay close to the market's.
    The weights are then raked to those shares, and keep their sum.
    """
    offsets = offsets[:, np.ptp(offsets, axis=0) > 0]
    if not offsets.size or not columns:
        return weights
    unit = _units(rows, offsets)
    losses = np.bincount(unit)
    if len(losses) < 3:
        return weights
    position = np.column_stack([np.bincount(unit, x) / losses for x in offsets.T])
    position /= np.maximum(position.std(axis=0), 1e-12)
    margins = []
    for name in columns:
        codes = pd.factorize(rows[name].astype(str), sort=True)[0]
        table = np.zeros((len(losses), codes.max() + 1))
        np.add.at(table, (unit, codes), weights)
        margins.append((codes, _local_shares(table, losses, position)))
    raked = weights / weights.sum()
    for _ in range(30 if len(margins) > 1 else 1):
        for codes, shares in margins:
            raked = raked * (shares / np.maximum(np.bincount(codes, raked), 1e-300))[codes]
    return raked * weights.sum() / raked.sum()


def _units(rows: pd.DataFrame, offsets: Array) -> Array:
    """The banks, or groups of neighbouring ones where they are many or have no names."""
    named = "bank" in rows and rows["bank"].notna().all()
    unit = bank_codes(rows) if named else np.unique(offsets, axis=0, return_inverse=True)[1].ravel()
    if (count := unit.max() + 1) <= _MOST_UNITS:
        return unit
    means = np.bincount(unit, offsets[:, 0]) / np.bincount(unit)
    ranks = np.argsort(np.argsort(np.round(means, 9), kind="stable"))
    return (ranks * _MOST_UNITS // count)[unit]


def _local_shares(table: Array, losses: Array, position: Array) -> Array:
    """The levels' shares at position 0, from each bank's weight in each level."""
    market = table.sum(axis=0) / table.sum()
    # Counts are in losses: a bank's weights give only its mix.
    counts = table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300) * losses[:, None]
    scored = counts / (1 + losses[:, None] / _MOST_LOSSES)
    points = np.vstack([position, np.zeros(position.shape[1])])
    distance = ((points[:, None] - position[None]) ** 2).sum(axis=2)
    np.fill_diagonal(distance, np.inf)
    distance -= distance.min(axis=1, keepdims=True)
    others = np.vstack([counts.sum(axis=0) - counts, counts.sum(axis=0)])
    overall = (others + 1 / len(market)) / (others.sum(axis=1, keepdims=True) + 1)
    scores, estimates = [(scored * np.log(overall[:-1])).sum()], [market]
    for bandwidth in _BANDWIDTHS:
        near = np.exp(-distance / (2 * bandwidth**2)) @ counts
        for prior in _PRIOR_LOSSES:
            shares = (near + prior * overall) / (near.sum(axis=1, keepdims=True) + prior)
            scores.append((scored * np.log(shares[:-1])).sum())
            estimates.append(shares[-1])
    # Before the data, no dependence on size is far more probable than any one bandwidth.
    scores[0] += np.log(10 * len(scores))
    return special.softmax(scores) @ np.array(estimates)


def log_size_offsets(fit: Any, target: Any) -> Array:
    """The log sizes of a scaling fit's losses, less the target's."""
    target = in_line(target)
    names = [name for name in fit.size_columns if name in target]
    if set(line_columns(target)) & set(names):
        lines, offsets = lines_in(fit.data), np.zeros((len(fit.data), len(names)))
        for line in set(lines) & set(lines_of(target)):
            offsets[lines == line] = log_size_offsets(fit, in_line(target, line))[lines == line]
        return offsets
    own = [np.log(np.asarray(target[name], dtype=float)).mean() for name in names]
    return np.log(fit.data[names].to_numpy(float)) - np.array(own)


def open_categories(fit: Any, target: Any) -> list[str]:
    """A scaling fit's categories that describe a loss, and that the target does not fix."""
    named = nested(target)
    return [name for name in fit.categories if name not in named and name not in _NOT_OF_A_LOSS]


def warn_of_market_mix(
    fit: Any, target: Any, threshold: float, fixed: Sequence[str], remedy: str
) -> None:
    """Warn if a distribution has the market's mix of categories, and the target's peers do not."""
    columns = [name for name in open_categories(fit, target) if name not in fixed]
    if fit.data is None or not columns:
        return
    rows, weights = fit.default_mix(target, threshold)
    if not rows.index.equals(fit.data.index):  # the fit has its own mix for the target's size
        return
    local = at_size(fit.data, weights, columns, log_size_offsets(fit, target))
    change = pd.Series((local - weights) / weights.sum())
    moved = [
        name
        for name in columns
        if change.groupby(fit.data[name].astype(str).to_numpy()).sum().abs().sum() > 0.3
    ]
    if moved:
        warn(
            ModelWarning(
                f"The severity has the whole market's mix of {listing(moved)}, but banks of the "
                f"target's size have another, so the figures may be far off. {remedy}"
            )
        )
