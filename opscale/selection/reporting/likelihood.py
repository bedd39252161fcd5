"""The likelihood of exponential log excesses with a logistic reporting probability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.autodiff import Jet, value_of
from opscale.estimation.likelihood import Block, Likelihood, Maximum

# A steeper curve is a second threshold. Left free, it would fit the gap under the smallest
# loss of any sample, and the test would reject too often.
LEAST_SPREAD = 0.05
_NODES, _MASSES = np.polynomial.legendre.leggauss(10)
_DOUBLINGS = 2.0 ** np.arange(7)
# The tail, midpoint and spread, in mean excesses, of a steep, a middling and a late curve.
_STARTS = ((1.0, 0.0, 0.1), (0.7, 0.6, 0.4), (0.5, 2.5, 0.6))
_PILOT = 8000  # a large sample's start is found on about this many of its quantiles


def natural(x: Any) -> tuple[Any, Any, Any]:
    """The tail, the midpoint as a log excess, and the spread, at a point of the search."""
    return np.exp(x[0]), x[1], LEAST_SPREAD + np.exp(x[2])


def searched(tail: float, midpoint: float, spread: float) -> Array:
    """The inverse of `natural`."""
    return np.array([np.log(tail), midpoint, np.log(max(spread - LEAST_SPREAD, 1e-300))])


def _log_kernel(z: Array, rate: Any, midpoint: Any, slope: Any) -> Any:
    return special.log_expit((z - midpoint) * slope) - z * rate


def log_mass(floors: Array, rate: Any, midpoint: Any, slope: Any) -> Any:
    """The log of the integral of ``exp(-rate z) G(z)`` from each floor upward.

    The Gauss-Legendre pieces double in width away from the lowest floor and from the midpoint,
    so they resolve the tail and the curve whatever their scales. Every floor starts a piece.
    """
    b, centre, a = (float(np.ravel(value_of(v))[0]) for v in (1 / rate, midpoint, 1 / slope))
    distinct, row = np.unique(floors, return_inverse=True)
    low, high = distinct[0], max(distinct[-1], centre)
    cuts = [low + b * _DOUBLINGS, high + b * _DOUBLINGS, centre + b * _DOUBLINGS]
    cuts += [centre - a * _DOUBLINGS, centre + a * _DOUBLINGS]
    edges = np.unique(np.maximum(np.concatenate([distinct, [centre], *cuts]), low))
    half = np.diff(edges)[:, None] / 2
    kernel = _log_kernel(edges[:-1, None] + half * (1 + _NODES), rate, midpoint, slope)
    peak = value_of(kernel).max(initial=-np.inf)
    terms, first = np.exp(kernel - peak), np.searchsorted(edges, distinct)

    def upward(part: Array) -> Array:
        pieces = (part * half) @ _MASSES
        sums = np.append(np.cumsum(pieces[::-1])[::-1], 0.0)[first]
        return sums if len(distinct) == 1 else sums[row]

    if not isinstance(terms, Jet):
        return np.log(upward(terms)) + peak
    slopes = {i: upward(part) for i, part in terms.first.items()}
    curves = {pair: upward(part) for pair, part in terms.second.items()}
    return np.log(Jet(upward(terms.value), slopes, curves)) + peak


@dataclass(frozen=True, eq=False)
class Excesses:
    """Log excesses over a threshold, the least that each could have been, and their weights."""

    z: Array
    floors: Array
    weights: Array

    @property
    def plain_tail(self) -> float:
        """The mean log excess, which is the tail's estimate if every loss is reported."""
        return float(np.average(self.z - self.floors, weights=self.weights))

    def statistic(self, llf: float, restricted: float | None = None) -> float:
        """The likelihood-ratio statistic, by default against no reporting bias."""
        if restricted is None:
            restricted = -self.weights.sum() * (1 + np.log(self.plain_tail))
        # Unequal weights carry less information than their sum says.
        return float(max(0.0, 2 * (llf - restricted) / np.mean(self.weights**2)))

    def rows(self, at: slice, *x: Any) -> Any:
        """The log density of each log excess in a slice."""
        tail, midpoint, spread = natural(x)
        curve = (1 / tail, midpoint, 1 / spread)
        return _log_kernel(self.z[at], *curve) - log_mass(self.floors[at], *curve)

    def likelihood(self) -> Likelihood:
        """The exponential-logistic likelihood."""
        return Likelihood(self.rows, [Block.constant(len(self.z))] * 3, self.weights)

    def llf(self, x: Array) -> float:
        """The log-likelihood at a point of the search."""
        return float(self.weights @ self.rows(slice(None), *x))

    def maximise(self) -> Maximum:
        """The highest maximum from several starts."""
        likelihood, mean, top = self.likelihood(), self.plain_tail, self.z.max()

        def is_flat(x: Array) -> bool:
            # The curve is then constant or exponential over the data, or as steep as it may be.
            _, midpoint, spread = natural(x)
            beyond = midpoint < -8 * spread or midpoint > top + 8 * spread
            return bool(beyond or spread > 20 * top or x[2] < np.log(LEAST_SPREAD) - 8)

        if len(self.z) > 2 * _PILOT:
            rows = np.lexsort([self.weights, self.floors, self.z])[:: len(self.z) // _PILOT]
            starts = [Excesses(self.z[rows], self.floors[rows], self.weights[rows]).maximise().x]
        else:
            starts = []
        if not starts or is_flat(starts[0]):
            starts = [searched(b * mean, m * mean, LEAST_SPREAD + a * mean) for b, m, a in _STARTS]
        maxima = [likelihood.maximise(x, give_up=is_flat, max_steps=100) for x in starts]
        return max(maxima, key=lambda found: found.llf + 1e-7 * found.converged)

    def lognormal_llf(self) -> float:
        """The log-likelihood of a lognormal tail in which every loss is reported."""

        def rows(at: slice, mean: Any, log_sd: Any) -> Any:
            z, floor = ((v[at] - mean) * np.exp(-log_sd) for v in (self.z, self.floors))
            return -0.5 * (np.square(z) + np.log(2 * np.pi)) - log_sd - special.log_ndtr(-floor)

        likelihood = Likelihood(rows, [Block.constant(len(self.z))] * 2, self.weights)
        start = np.array([self.z.mean(), np.log(self.z.std())])
        return likelihood.maximise(start, max_steps=50).llf
