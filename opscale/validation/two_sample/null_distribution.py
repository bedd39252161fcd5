"""The null distribution of the two-sample statistics, by resampling.

Every draw is of the gap between the two distribution functions, on the pair's grid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from opscale._typing import Array, Seed
from opscale.errors import InferenceWarning, warn
from opscale.estimation.resampling import replicate
from opscale.validation.two_sample.matching import Pair, Side
from opscale.validation.two_sample.statistics import distances

Noise = Callable[[np.random.Generator, int], Array]
_BLOCK = 200
_DRAWN = 1000  # rows up to which losses are permuted or drawn one by one
_SMALL = 100  # rows up to which even weighted ones are, since multipliers need many
_FEW_EFFECTIVE = 50  # effective rows below which multipliers are too light-tailed
_FEWEST_DF = 3  # below this Student's t has no variance
_KEPT_POINTS, _KEPT_BLOCKS = 128, 5


@dataclass(frozen=True, eq=False)
class Null:
    """Draws under the null hypothesis.

    Attributes
    ----------
    statistics : ndarray
        The distances of each draw.
    sampling, systematic : ndarray
        Some of the gaps, on a thinner grid, in two parts: what shrinks with more losses, and
        what comes from the banks and the coefficients.
    levels : ndarray
        The pooled distribution function on that grid.
    """

    statistics: Array
    sampling: Array
    systematic: Array
    levels: Array


def simulate(
    pair: Pair, extra: list[Noise], replicates: int, seed: Seed, workers: int | None
) -> Null:
    """Draw gaps from the sampling of losses and of banks, plus any ``extra`` noise."""
    sides = (pair.scaled, pair.internal)
    sampling: list[Noise]
    if sum(len(s.losses) for s in sides) <= _DRAWN and not any(s.weighted for s in sides):
        sampling = [_permutation(pair)]
    else:
        sampling = [_sampling(pair, side, sign) for side, sign in zip(sides, (1, -1), strict=True)]
    if any(
        s.size < _FEW_EFFECTIVE and s.size < 4 * pair.size and _follows_amounts(pair, s)
        for s in sides
    ):
        warn(
            InferenceWarning(
                f"A sample whose weights depend on its amounts has an effective sample size under "
                f"{_FEW_EFFECTIVE}. The test can then reject two to three times as often as its "
                "level says: do not act on a p-value near that level."
            )
        )
    systematic = [*_between_banks(pair, pair.scaled), *extra]
    far_tail = 1 - 0.7 ** np.arange(1, 8) / _KEPT_POINTS
    wanted = np.r_[np.arange(1, _KEPT_POINTS + 1) / _KEPT_POINTS, far_tail] - 1e-9
    kept = np.arange(len(pair.grid))
    if len(kept) > _KEPT_POINTS:
        kept = np.unique(np.searchsorted(pair.levels, wanted))
    task = partial(_block, sampling, systematic, pair.levels, pair.size, kept)
    statistics, own, common = zip(
        *replicate(task, -(-replicates // _BLOCK), seed, workers=workers), strict=True
    )
    return Null(
        np.vstack(statistics)[:replicates],
        np.vstack(own[:_KEPT_BLOCKS]),
        np.vstack(common[:_KEPT_BLOCKS]),
        pair.levels[kept],
    )


def _block(
    sampling: list[Noise],
    systematic: list[Noise],
    levels: Array,
    size: float,
    kept: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    gaps = np.zeros((_BLOCK, len(levels)))
    # A stream each, so that one source of noise cannot reshuffle another's draws.
    streams = iter(rng.spawn(len(sampling) + len(systematic)))
    for noise in sampling:
        gaps += noise(next(streams), _BLOCK)
    own = gaps[:, kept]
    for noise in systematic:
        gaps += noise(next(streams), _BLOCK)
    return distances(gaps, levels, size), own, gaps[:, kept] - own


def _running(bins: Array, steps: Array, points: int) -> Array:
    """For each draw, the running sum of steps that fall in its bins."""
    bins, steps = np.broadcast_arrays(bins, steps)
    slots = bins + points * np.arange(len(bins))[:, None]
    sums = np.bincount(slots.ravel(), steps.ravel(), len(bins) * points)
    return sums.reshape(len(bins), points).cumsum(axis=1)


def _permutation(pair: Pair) -> Noise:
    """Permute each cell's losses between the two sides. Without weights this test is exact."""
    cells = np.r_[pair.scaled.cells, pair.internal.cells]
    bins = np.r_[pair.scaled.bins, pair.internal.bins]
    steps = np.r_[pair.scaled.shares, -pair.internal.shares]
    bins, steps = (values[np.lexsort((values, cells))] for values in (bins, steps))
    return partial(_permuted, np.sort(cells), bins, steps, len(pair.grid))


def _permuted(
    cells: Array, bins: Array, steps: Array, points: int, rng: np.random.Generator, count: int
) -> Array:
    order = np.argsort(cells + rng.random((count, len(cells))), axis=1)
    return _running(bins, steps[order], points)


def _sampling(pair: Pair, side: Side, sign: int) -> Noise:
    """One side's sampling error."""
    if len(side.losses) > (_SMALL if side.weighted else _DRAWN) or _follows_amounts(pair, side):
        # Multipliers leave each weight with its own amount, as reporting weights require.
        slots, which = np.unique(side.cells * len(pair.grid) + side.bins, return_inverse=True)
        steps = np.sqrt(np.bincount(which, _unshrunk(pair, side) ** 2))
        cells, bins = np.divmod(slots, len(pair.grid))
        return _Multiplier.of(pair, side, np.arange(len(slots)), cells, bins, steps)
    order = np.lexsort((side.shares, side.cells))
    # A draw from a small cell's own losses varies less than one from its true distribution.
    steps = side.shares / np.sqrt(np.maximum(1 - _concentration(pair), 1e-3))[side.cells]
    centre = np.bincount(side.cells, steps) @ pair.cdfs
    stacked = (np.minimum(pair.cdfs, 1) + np.arange(len(pair.cdfs))[:, None]).ravel()
    return partial(_drawn, stacked, side.cells[order], sign * steps[order], sign * centre)


def _follows_amounts(pair: Pair, side: Side) -> bool:
    """Whether the weights rise or fall with the amounts, significantly."""
    if not side.weighted or not np.ptp(side.bins):
        return False
    correlation = np.corrcoef(np.log(side.losses.weights), pair.levels[side.bins])[0, 1]
    return bool(abs(correlation) * np.sqrt(len(side.losses)) > 3)


def _drawn(
    stacked: Array, cells: Array, steps: Array, centre: Array, rng: np.random.Generator, count: int
) -> Array:
    """Give each row a new amount from its cell's pooled distribution."""
    points = len(centre)
    slots = np.searchsorted(stacked, cells[:, None] + rng.random((len(cells), count))).T
    return _running(np.clip(slots - cells * points, 0, points - 1), steps, points) - centre


def _concentration(pair: Pair) -> Array:
    """The sum of squared pooled weights in each cell."""
    sides = (pair.scaled, pair.internal)
    return np.sum([np.bincount(side.cells, side.pooled**2) for side in sides], axis=0)


def _unshrunk(pair: Pair, side: Side) -> Array:
    """The rows' shares, corrected for each row's leverage on its cell's pooled distribution."""
    kept = 1 - 2 * side.pooled + _concentration(pair)[side.cells]
    return side.shares / np.sqrt(np.maximum(kept, 1e-3))


@dataclass(frozen=True)
class _Multiplier:
    """The wild bootstrap: each unit's residual distribution function, times a normal draw."""

    by_bin: sparse.csr_array
    by_cell: sparse.csr_array
    centres: Array

    @classmethod
    def of(
        cls, pair: Pair, side: Side, units: Array, cells: Array, bins: Array, steps: Array
    ) -> _Multiplier:
        count = units.max() + 1
        # The side's own departure from the pooled distribution is signal, not noise.
        departure = np.bincount(side.bins, side.shares, len(pair.grid)).cumsum() - pair.levels
        return cls(
            sparse.csr_array((steps, (bins, units)), shape=(len(pair.grid), count)),
            sparse.csr_array((steps, (cells, units)), shape=(len(pair.cdfs), count)),
            pair.cdfs + departure,
        )

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        normals = rng.standard_normal((self.by_bin.shape[1], count))
        steps = np.ascontiguousarray((self.by_bin @ normals).T)
        return steps.cumsum(axis=1) - (self.by_cell @ normals).T @ self.centres


def _between_banks(pair: Pair, side: Side) -> list[Noise]:
    """What a bank's losses have in common, as far as it adds to the variance of single losses."""
    _, banks = np.unique(side.losses.banks, return_inverse=True)
    shares = np.bincount(banks, side.shares)
    if len(shares) < 2:
        return []
    single = _unshrunk(pair, side)
    steps = single / np.sqrt(np.maximum(1 - 2 * shares + shares @ shares, 1e-3))[banks]
    curve = np.bincount(side.bins, side.shares, len(pair.grid)).cumsum()
    alone = together = 0.0
    for point in np.unique(np.searchsorted(pair.levels, np.arange(1, 10) / 10 - 1e-9)):
        centres = pair.cdfs[:, point] + curve[point] - pair.levels[point]
        residuals = (side.bins <= point) - centres[side.cells]
        alone += ((single * residuals) ** 2).sum()
        together += (np.bincount(banks, steps * residuals) ** 2).sum()
    if together <= alone * (1 + 1e-9) + 1e-24:
        return []
    excess = np.sqrt(1 - alone / together)
    noise = _Multiplier.of(pair, side, banks, side.cells, side.bins, excess * steps)
    return [studentised(noise, max(1 / float(shares @ shares) - 1, _FEWEST_DF))]


def studentised(noise: Noise, df: float) -> Noise:
    """Normal noise turned into Student's, because its variance is estimated from few banks."""
    return partial(_stretched, noise, df) if np.isfinite(df) else noise


def _stretched(noise: Noise, df: float, rng: np.random.Generator, count: int) -> Array:
    return np.sqrt(df / rng.chisquare(df, (count, 1))) * noise(rng, count)
