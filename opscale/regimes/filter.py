"""Hamilton's filter and smoother, for many sets of parameters at once.

The last axis of every array runs over those sets. A series has NaN in a period without data.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from opscale._typing import Array


class Parameters(NamedTuple):
    """Means and variances by regime, and ``transition[i, j]``, the probability of j after i."""

    means: Array
    variances: Array
    transition: Array

    def take(self, sets: Any) -> Parameters:
        """Some of the sets."""
        return Parameters(*(part[..., sets] for part in self))


@dataclass(frozen=True)
class Inference:
    """Filtered and smoothed probabilities by regime and period, and expected transition counts."""

    llf: Array
    filtered: Array
    smoothed: Array
    moves: Array


def stationary(transition: Array) -> Array:
    """The chain's stationary distribution.

    The elimination of Grassmann, Taksar and Heyman never subtracts, so it stays exact when
    a regime is almost never left.
    """
    p = transition.copy()
    for n in range(len(p) - 1, 0, -1):
        p[:n, n] /= p[n, :n].sum(axis=0)
        p[:n, :n] += p[:n, n, None] * p[None, n, :n]
    shares = np.ones_like(p[0])
    for n in range(1, len(p)):
        shares[n] = (shares[:n] * p[:n, n]).sum(axis=0)
    return _unit(shares)


def infer(y: Array, theta: Parameters) -> Inference:
    """Filter and smooth a series of shape (periods, sets), from the stationary distribution."""
    variances = theta.variances[:, None]
    logs = -0.5 * ((y - theta.means[:, None]) ** 2 / variances + np.log(2 * np.pi * variances))
    logs = np.where(np.isnan(y), 0.0, logs)
    top = logs.max(axis=0)
    steps = theta.transition[:, :, None] * np.exp(logs - top)
    before, after = _sweep(steps, stationary(theta.transition)[:, None])
    paths = before[:, None] * steps
    filtered = paths.sum(axis=0)
    density = filtered.sum(axis=0)
    paths *= after
    paths /= paths.sum(axis=(0, 1))
    llf = (np.log(density) + top).sum(axis=0)
    return Inference(llf, filtered / density, paths.sum(axis=0), paths[:, :, 1:].sum(axis=2))


def _sweep(steps: Array, first: Array) -> tuple[Array, Array]:
    """For each period, the scaled product of the steps before it, and of those after it.

    Joining neighbouring steps halves the series, so the usual loop over periods becomes a few
    array operations for each halving. Scaling every product keeps it from underflowing.
    """
    count = steps.shape[2]
    if count == 1:
        return first, np.ones_like(first)
    half = count // 2
    even, odd = steps[:, :, 0 : 2 * half : 2], steps[:, :, 1::2]
    pairs = np.einsum("ijts,jkts->ikts", even, odd)
    pairs /= pairs.sum(axis=(0, 1))
    if count % 2:
        pairs = np.concatenate([pairs, steps[:, :, -1:]], axis=2)
    coarse_before, coarse_after = _sweep(pairs, first)
    before, after = np.empty(steps.shape[1:]), np.empty(steps.shape[1:])
    before[:, 0::2] = coarse_before
    before[:, 1::2] = _unit(np.einsum("its,ijts->jts", coarse_before[:, :half], even))
    after[:, -1] = coarse_after[:, -1]
    after[:, 1::2] = coarse_after[:, :half]
    after[:, 0 : 2 * half : 2] = _unit(np.einsum("ijts,jts->its", odd, coarse_after[:, :half]))
    return before, after


def _unit(vectors: Array) -> Array:
    return vectors / vectors.sum(axis=0)
