"""The marginal likelihood of a random-intercept model, by adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from opscale._typing import Array
from opscale.estimation.autodiff import Jet, variables
from opscale.estimation.likelihood import Block, Likelihood

_CHUNK = 4096  # rows at a time, in whole groups


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for the mean of a function of a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@dataclass(frozen=True)
class _Chunk:
    """Consecutive groups: their numbers, their rows, and where each begins among those rows."""

    groups: slice
    rows: slice
    bounds: Array

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def spread_out(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self.bounds), axis=-1)


class RandomIntercept(Likelihood):
    """A likelihood whose first predictor has a normal effect for each group of rows.

    The last coordinate is the log standard deviation of that effect. The rows must be sorted by
    ``groups``, which are numbered from 0. ``copies`` counts each group, as a bootstrap does.
    Each group's nodes are centred on its own posterior mode (Liu and Pierce, 1994).
    """

    def __init__(
        self,
        rows: Callable[..., Any],
        blocks: Sequence[Block],
        weights: Array,
        groups: Array,
        copies: Array | None = None,
        nodes: int | None = None,
    ) -> None:
        super().__init__(rows, [*blocks, Block.constant(len(weights))], weights)
        bounds = np.r_[0, np.cumsum(np.bincount(groups))]
        self.copies = np.ones(len(bounds) - 1) if copies is None else copies
        self.modes, self.nodes = np.zeros(len(self.copies)), nodes
        cuts = np.unique(np.r_[np.searchsorted(bounds, np.arange(0, bounds[-1], _CHUNK)), -1])
        cuts = np.unique(cuts % len(bounds))
        self._parts = [
            _Chunk(slice(a, b), slice(bounds[a], bounds[b]), bounds[a : b + 1] - bounds[a])
            for a, b in pairwise(cuts)
        ]

    def _mode(self, chunk: _Chunk, eta: list[Array], precision: float) -> tuple[Array, Array]:
        """Each group's posterior mode and standard deviation, by Newton's method."""
        weights, mode = self.weights[chunk.rows], self.modes[chunk.groups]
        low, high = np.full(len(mode), -np.inf), np.full(len(mode), np.inf)
        for _ in range(40):
            shifted = Jet(eta[0] + chunk.spread_out(mode), {0: 1.0}, {})
            terms = self.rows(chunk.rows, shifted, *eta[1:])
            slope = chunk.sums(weights * terms.first[0]) - precision * mode
            curvature = np.fmax(precision - chunk.sums(weights * terms.second[0, 0]), precision / 2)
            step = slope / curvature
            if not np.isfinite(step).all():
                return mode + np.nan, curvature
            if (np.square(step) * curvature < 1e-3).all():
                mode = mode + step
                break
            low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
            moved = mode + np.clip(step, -2, 2)
            mode = np.where((moved < low) | (moved > high), (low + high) / 2, moved)
        self.modes[chunk.groups] = mode
        return mode, curvature**-0.5

    def _posteriors(self, x: Array, derivatives: bool) -> Iterator[tuple[Any, ...]]:
        """For each chunk: the nodes, their posterior weights, and the groups' log-likelihoods."""
        precision = float(np.exp(-2 * x[-1]))
        for chunk in self._parts:
            bases = [block.basis[chunk.rows] for block in self.blocks[:-1]]
            eta = [
                x[part] if basis.strides[0] == 0 and i else basis @ x[part]
                for i, (basis, part) in enumerate(zip(bases, self.parts, strict=False))
            ]
            mode, sd = self._mode(chunk, eta, precision)
            # The larger a group, the nearer to normal its posterior.
            count = self.nodes or (5 if np.diff(chunk.bounds).min() >= 100 else 9)
            z, masses = (part[:, None] for part in normal_nodes(count))
            effects = mode + sd * z
            eta[0] = eta[0] + chunk.spread_out(effects)
            terms = self.rows(chunk.rows, *(variables(eta) if derivatives else eta))
            values = terms.value if derivatives else terms
            logs = chunk.sums(self.weights[chunk.rows] * values) + np.log(masses * sd) - x[-1]
            logs += (np.square(z) - precision * np.square(effects)) / 2
            top = logs.max(axis=0)
            shares = np.exp(logs - top)
            total = shares.sum(axis=0)
            yield chunk, bases, terms, effects, shares / total, top + np.log(total)

    def _node_scores(
        self, chunk: _Chunk, bases: list[Array], terms: Jet, standardised: Array
    ) -> Array:
        """Each group's gradient at each node."""
        (count, groups), n = standardised.shape, chunk.bounds[-1]
        scores = np.zeros((count, groups, self.size))
        starts = np.r_[(n * np.arange(count)[:, None] + chunk.bounds[:-1]).ravel(), count * n]
        for i, slope in terms.first.items():
            slope = np.broadcast_to(self.weights[chunk.rows] * slope, (count, n))
            if bases[i].strides[0] == 0:
                scores[:, :, self.parts[i].start] = chunk.sums(slope)
            else:
                summer = sparse.csr_array((slope.ravel(), np.tile(np.arange(n), count), starts))
                scores[:, :, self.parts[i]] = (summer @ bases[i]).reshape(count, groups, -1)
        scores[:, :, -1] = standardised - 1
        return scores

    def _evaluate(self, x: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient, and its Hessian by Louis's (1982) identity."""
        value, gradient, hessian = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for chunk, bases, terms, effects, shares, logs in self._posteriors(x, True):
            copies, standardised = self.copies[chunk.groups], np.square(effects / np.exp(x[-1]))
            scores = self._node_scores(chunk, bases, terms, standardised)
            mean = np.einsum("kg,kgp->gp", shares, scores)
            value += float(copies @ logs)
            gradient += copies @ mean
            shares = shares * copies
            centred = ((scores - mean) * np.sqrt(shares)[:, :, None]).reshape(-1, self.size)
            hessian += centred.T @ centred
            hessian[-1, -1] -= 2 * np.sum(shares * standardised)
            weights = chunk.spread_out(shares) * self.weights[chunk.rows]
            for (i, j), curve in terms.second.items():
                curve = np.einsum("kn,kn->n", weights, np.broadcast_to(curve, weights.shape))
                self._add_curvature(hessian, bases, i, j, curve)
        return value, gradient, hessian

    def scores(self, x: Array) -> Array:
        """Each group's gradient."""
        found = []
        for chunk, bases, terms, effects, shares, _ in self._posteriors(x, True):
            scores = self._node_scores(chunk, bases, terms, np.square(effects / np.exp(x[-1])))
            found.append(np.einsum("kg,kgp->gp", shares, scores))
        return np.vstack(found)

    def effects(self, x: Array) -> tuple[Array, Array, Array]:
        """Each group's posterior mean and standard deviation, and that mean's gradient in ``x``."""
        means, spreads, slopes = [], [], []
        for chunk, bases, terms, effects, shares, _ in self._posteriors(x, True):
            means.append(np.sum(shares * effects, axis=0))
            centred = effects - means[-1]
            spreads.append(np.sqrt(np.sum(shares * centred**2, axis=0)))
            scores = self._node_scores(chunk, bases, terms, np.square(effects / np.exp(x[-1])))
            slopes.append(np.einsum("kg,kgp->gp", shares * centred, scores))
        return np.concatenate(means), np.concatenate(spreads), np.vstack(slopes)
