"""Newton refinement of an EM solution, and the covariance from its Hessian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from opscale._typing import Array
from opscale.estimation.optimiser import maximise
from opscale.regimes.em import COLLAPSED, FLOOR, penalty, transition_gradient
from opscale.regimes.filter import Parameters, infer
from opscale.regimes.prior import Prior

EDGE = 1e-7  # a smaller transition probability is taken as 0
_STEP = 1e-4


@dataclass(frozen=True)
class Refined:
    """One set of parameters, and the covariance of its means, variances and flat transitions."""

    theta: Parameters
    objective: float
    covariance: Array
    converged: bool


class PenalisedLikelihood:
    """The objective near a point, in scaled means, log variances and transition logits.

    Each row's likeliest transition is its reference. Impossible ones are held at the floor.
    """

    def __init__(self, y: Array, theta: Parameters, prior: Prior) -> None:
        self.y, self.prior, self.origin = y, prior, theta
        self.size, self.unit = len(theta.means), float(np.nanstd(y))
        p = theta.transition[..., 0]
        self.logits = np.log(np.where(p < EDGE, FLOOR, p))
        self.free = (p >= EDGE) & (np.arange(self.size) != p.argmax(axis=1)[:, None])
        self.start = np.zeros(2 * self.size + self.free.sum())

    def at(self, x: Array) -> Parameters:
        """The parameters at points of shape (coordinates, sets)."""
        k = self.size
        logits = np.repeat(self.logits[..., None], x.shape[1], axis=2)
        logits[self.free] += x[2 * k :]
        return Parameters(
            self.origin.means + self.unit * x[:k],
            self.origin.variances * np.exp(x[k : 2 * k]),
            special.softmax(logits, axis=1),
        )

    def gradients(self, x: Array) -> tuple[Array, Array]:
        """The objective at each point, and its gradient by Fisher's identity."""
        theta, prior = self.at(x), self.prior
        state = infer(self.y, theta)
        probabilities = state.smoothed * ~np.isnan(self.y)
        gaps = np.nan_to_num(self.y) - theta.means[:, None]
        means = ((probabilities * gaps).sum(axis=1) - prior.nu * theta.means) / theta.variances
        squares = (probabilities * gaps**2).sum(axis=1) + prior.nu * theta.means**2 + 2 * prior.beta
        variances = (squares / theta.variances - probabilities.sum(axis=1)) / 2 - prior.alpha
        counts = transition_gradient(theta.transition, state)
        moves = counts - theta.transition * counts.sum(axis=1, keepdims=True)
        gradient = np.vstack([self.unit * means, variances, moves[self.free]])
        return state.llf - penalty(theta, prior), gradient

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        """The objective, its gradient, and its Hessian from differences of the gradient."""
        n = len(x)
        points = x[:, None] + _STEP * np.hstack([np.zeros((n, 1)), np.eye(n), -np.eye(n)])
        batches = np.array_split(points, min(2 * n + 1, 1 + len(self.y) // 5000), axis=1)
        values, gradients = map(np.hstack, zip(*map(self.gradients, batches), strict=True))
        hessian = (gradients[:, 1 : n + 1] - gradients[:, n + 1 :]) / (2 * _STEP)
        return float(values[0]), gradients[:, 0], (hessian + hessian.T) / 2

    def at_boundary(self, x: Array) -> bool:
        """Whether a further transition has become impossible, or a variance has collapsed."""
        theta = self.at(x[:, None])
        vanished = (theta.transition[..., 0] < EDGE) & (self.logits >= np.log(EDGE))
        return bool(vanished.any() or theta.variances.min() < COLLAPSED * self.unit**2)

    def jacobian(self, theta: Parameters) -> Array:
        """The derivatives of the means, variances and flat transition matrix."""
        rows = [np.diag(p) - np.outer(p, p) for p in theta.transition[..., 0]]
        moves = linalg.block_diag(*rows)[:, self.free.ravel()]
        spread = np.diag(theta.variances[:, 0])
        return linalg.block_diag(self.unit * np.eye(self.size), spread, moves)


def refine(y: Array, theta: Parameters, prior: Prior) -> Refined | None:
    """Maximise from one set of parameters, or give None if a variance collapses."""
    for _ in range(theta.transition.size):
        objective = PenalisedLikelihood(y, theta, prior)
        optimum = maximise(objective, objective.start, max_steps=100, give_up=objective.at_boundary)
        theta = objective.at(optimum.x[:, None])
        if theta.variances.min() < COLLAPSED * objective.unit**2:
            return None
        if not objective.at_boundary(optimum.x):
            break
    value, gradient, hessian = objective(optimum.x)
    inner = np.full_like(hessian, np.nan)
    if np.isfinite(hessian).all() and np.linalg.eigvalsh(-hessian).min() > 1e-6:
        inner = np.linalg.inv(-hessian)
    jacobian = objective.jacobian(theta)
    # On a flat maximum, as with a regime that is never used, Newton's step has no meaning.
    converged = optimum.converged or bool(np.abs(gradient).max() < 1e-5)
    return Refined(theta, value, jacobian @ inner @ jacobian.T, converged)
