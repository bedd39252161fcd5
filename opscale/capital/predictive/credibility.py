"""Bayesian credibility: what a bank's own record says of its effects, its mix and its years.

Each prior is the peers'. A record that contradicts it is also given a wide prior, and the two
posteriors are averaged by their Bayes factor. So a bank that is unlike every peer, or that
records its losses more fully than they report theirs, is not shrunk to them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.scaling.hierarchical.frequency import log_mass

_UNLIKE = 0.05  # the prior probability that the peers' prior does not apply
_WIDE_SD, _WIDE_CONCENTRATION = 1.5, 5.0
_GRID = np.linspace(0, 1, 41)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Discrete posteriors of an effect, one to a row.

    ``credibility`` is the share of the prior's variance that the record removed, and
    ``conflict`` the weight of the wide prior.
    """

    nodes: Array
    weights: Array
    credibility: float = 0.0
    conflict: float = 0.0

    @property
    def mean(self) -> float:
        """The first row's mean."""
        return float(self.weights[0] @ self.nodes[0])

    @property
    def sd(self) -> float:
        """The first row's standard deviation."""
        return float(np.sqrt(self.weights[0] @ (self.nodes[0] - self.mean) ** 2))

    def quadrature(self, scale: float) -> tuple[Array, Array]:
        """Gauss nodes and weights for a function that changes over ``scale``."""
        mean = (self.weights * self.nodes).sum(axis=1, keepdims=True)
        x = self.nodes - mean
        ratio = (self.weights * x**2).sum(axis=1).max() / scale**2
        if ratio < 1e-5:
            return mean, np.ones_like(mean)
        size = int(min(3 + 6 / np.log1p(1 / ratio), 31))
        # Golub and Welsch (1969), with the Jacobi matrix from Lanczos' iteration.
        basis = np.zeros((len(x), size, x.shape[1]))
        vector = np.sqrt(self.weights)
        for k in range(size):
            for _ in range(2):
                vector = vector - np.einsum(
                    "rk,rkg->rg", (basis @ vector[..., None])[..., 0], basis
                )
                vector /= np.maximum(np.linalg.norm(vector, axis=1, keepdims=True), 1e-300)
            basis[:, k], vector = vector, x * vector
        nodes, vectors = np.linalg.eigh(basis * x[:, None] @ basis.swapaxes(1, 2))
        return nodes + mean, vectors[:, 0] ** 2


def effect(log_likelihood: Callable[[Array], Array] | None, sd: float, rows: int = 1) -> Posterior:
    """The posterior of an effect whose prior is normal about zero."""
    if log_likelihood is None:
        z = 14 * _GRID - 7
        return Posterior(sd * z[None], special.softmax(-(z**2) / 2)[None])
    peers = _normal(log_likelihood, max(sd, 1e-3), rows)
    wide = _normal(log_likelihood, float(np.hypot(sd, _WIDE_SD)), rows)
    share = _conflict(wide[2] - peers[2])
    return Posterior(
        np.hstack([peers[0], wide[0]]),
        np.hstack([(1 - share) * peers[1], share * wide[1]]),
        float(np.clip((1 - share) * peers[3] + share * wide[3], 0, 1).mean()),
        float(share.mean()),
    )


def _normal(
    log_likelihood: Callable[[Array], Array], sd: float, rows: int
) -> tuple[Array, Array, Array, Array]:
    """A grid that closes in on the posterior, its weights, the evidence and the credibility."""
    low, high = np.full((rows, 1), -7 * sd), np.full((rows, 1), 7 * sd)
    for _ in range(6):
        nodes, step = low + (high - low) * _GRID, (high - low) * _GRID[1]
        with np.errstate(all="ignore"):
            logs = np.fmax(log_likelihood(nodes), -1e300) - (nodes / sd) ** 2 / 2
        kept = logs > logs.max(axis=1, keepdims=True) - 20
        if kept.sum(axis=1).min() > 17:
            break
        low = np.where(kept, nodes, np.inf).min(axis=1, keepdims=True) - step
        high = np.where(kept, nodes, -np.inf).max(axis=1, keepdims=True) + step
    weights = special.softmax(logs, axis=1)
    mean = (weights * nodes).sum(axis=1, keepdims=True)
    variance = (weights * (nodes - mean) ** 2).sum(axis=1, keepdims=True)
    evidence = np.logaddexp.reduce(logs, axis=1, keepdims=True) + np.log(step / sd)
    return nodes, weights, evidence, 1 - variance / sd**2


def _conflict(log_bayes_factor: Array) -> Array:
    """The wide prior's weight: only what the record adds, so that with none it is 0."""
    posterior = special.expit(special.logit(_UNLIKE) + log_bayes_factor)
    return np.maximum(posterior - _UNLIKE, 0) / (1 - _UNLIKE)


def mix(counts: Array, shares: Array, concentration: float) -> tuple[Array, float]:
    """Each cell's Dirichlet posterior share over the peers', and the record's weight in it."""
    n, sizes = counts.sum(), np.array([concentration, min(concentration, _WIDE_CONCENTRATION)])
    prior = sizes[:, None] * np.maximum(shares, 1e-300)
    evidence = (special.gammaln(counts + prior) - special.gammaln(prior)).sum(axis=1)
    evidence -= special.gammaln(n + sizes) - special.gammaln(sizes)
    share = _conflict(evidence[1] - evidence[0])
    weight = float(np.array([1 - share, share]) @ (n / (n + sizes)))
    return 1 - weight + weight * counts / np.maximum(n * shares, 1e-300), weight


def dispersion(counts: Array, means: Array, peers: float) -> float:
    """The negative binomial dispersion of a bank's years, from a t prior about the peers'."""
    if len(counts) < 3 or not counts.any():
        return peers
    z, means = np.linspace(-12, 12, 121)[:, None], means * counts.sum() / means.sum()
    logs = np.log(peers) + 0.7 * z
    posterior = log_mass(counts, np.log(means), logs).sum(axis=1) - 2 * np.log1p(z[:, 0] ** 2 / 3)
    # Cox and Reid's (1987) adjustment for the estimated mean.
    posterior -= np.log((means / (1 + np.exp(logs) * means)).sum(axis=1)) / 2
    return float(np.exp(special.softmax(posterior) @ logs[:, 0]))
