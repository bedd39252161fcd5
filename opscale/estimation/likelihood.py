"""Weighted likelihoods whose rows depend on a few linear predictors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import Jet, variables
from opscale.estimation.design import triangular_factor
from opscale.estimation.optimiser import Objective, maximise

# Given a slice of the rows and each predictor on it, the rows' log-likelihoods.
Rows = Callable[..., Any]
_CHUNK = 8192  # rows at a time: this bounds memory, and keeps the work in the cache


@dataclass(frozen=True)
class Block:
    """A design matrix with orthonormal columns, and the map back to its coefficients.

    The search runs in these coordinates, so no unit or offset of a covariate can affect it.
    """

    basis: Array
    to_coefficients: Array

    @classmethod
    def of(cls, matrix: Array) -> Block:
        """Orthonormalise a matrix of full column rank."""
        if matrix.shape[1] == 1 and (matrix == 1).all():
            return cls.constant(len(matrix))
        inverse = np.linalg.inv(triangular_factor(matrix) / np.sqrt(len(matrix)))
        return cls((inverse.T @ matrix.T).T, inverse)  # column by column, for quick products

    @classmethod
    def constant(cls, n: int) -> Block:
        """A predictor that is one number for every row."""
        return cls(np.broadcast_to(1.0, (n, 1)), np.ones((1, 1)))

    def __reduce__(self) -> tuple[Any, ...]:
        # A plain copy of a constant would take another path in a worker, and round otherwise.
        if self.basis.strides[0] == 0:
            return Block.constant, (len(self.basis),)
        return Block, (self.basis, self.to_coefficients)

    def take(self, rows: Array) -> Block:
        """The same coordinates on a resample of the rows."""
        if self.basis.strides[0] == 0:
            return Block.constant(len(np.arange(len(self.basis))[rows]))
        return Block(
            self.basis.T.take(np.arange(len(self.basis))[rows], axis=1).T, self.to_coefficients
        )


@dataclass(frozen=True)
class Maximum:
    """A maximised likelihood."""

    likelihood: Likelihood
    x: Array
    llf: float
    hessian: Array
    converged: bool
    free: slice = field(default_factory=lambda: slice(None))

    def only(self, block: int) -> Maximum:
        """The same point, with every predictor but one taken as known."""
        return replace(self, hessian=self.likelihood(self.x)[2], free=self.likelihood.parts[block])

    @property
    def coefficients(self) -> list[Array]:
        """The coefficients of each predictor."""
        return self.likelihood.coefficients(self.x)

    @property
    def predictors(self) -> list[Array]:
        """Each predictor on every row."""
        return [
            block.basis @ self.x[part]
            for block, part in zip(self.likelihood.blocks, self.likelihood.parts, strict=True)
        ]

    def inverse_information(self) -> Array:
        """The classical covariance in the search's coordinates, NaN away from a maximum."""
        if np.isfinite(self.hessian).all():
            curvature, axes = np.linalg.eigh(-self.hessian[self.free, self.free])
            if curvature.min() > 0:
                inverse = np.zeros_like(self.hessian)
                inverse[self.free, self.free] = (axes / curvature) @ axes.T
                return inverse
        return np.full_like(self.hessian, np.nan)


def _summed(basis: Array, values: Array) -> Array:
    return values.sum() if basis.strides[0] == 0 else values @ basis


class Likelihood:
    """The sum of weighted row log-likelihoods, with its gradient and Hessian.

    ``shortcut`` may be set to a quicker way to the same sum, such as one on sufficient statistics.
    """

    shortcut: Objective | None = None

    def __init__(self, rows: Rows, blocks: Sequence[Block], weights: Array) -> None:
        self.rows, self.blocks, self.weights = rows, list(blocks), weights
        ends = np.cumsum([block.basis.shape[1] for block in blocks])
        self.parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.size = int(ends[-1])

    @property
    def to_coefficients(self) -> Array:
        """The map from the search's coordinates to all the coefficients."""
        matrix = np.zeros((self.size, self.size))
        for block, part in zip(self.blocks, self.parts, strict=True):
            matrix[part, part] = block.to_coefficients
        return matrix

    def coefficients(self, x: Array) -> list[Array]:
        """The coefficients of each predictor at a point of the search."""
        return [b.to_coefficients @ x[p] for b, p in zip(self.blocks, self.parts, strict=True)]

    def point(self, coefficients: Array) -> Array:
        """The point of the search that has these coefficients."""
        return np.linalg.solve(self.to_coefficients, coefficients)

    def nearest(self, predictors: Sequence[Any]) -> Array:
        """The point whose predictors come closest to the given numbers or arrays."""
        n = len(self.weights)
        return np.concatenate(
            [
                np.broadcast_to(wanted, n) @ block.basis / n
                for block, wanted in zip(self.blocks, predictors, strict=True)
            ]
        )

    def _terms(self, x: Array, chunk: slice) -> tuple[Jet, list[Array]]:
        bases = [block.basis[chunk] for block in self.blocks]
        # A constant predictor stays one number, so its special functions are computed once.
        predictors = [
            x[part] if basis.strides[0] == 0 else basis @ x[part]
            for basis, part in zip(bases, self.parts, strict=True)
        ]
        return self.rows(chunk, *variables(predictors)), bases

    def _chunks(self) -> list[slice]:
        return [slice(i, i + _CHUNK) for i in range(0, len(self.weights), _CHUNK)]

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient and its Hessian."""
        return (self.shortcut or self._evaluate)(x)

    def _evaluate(self, x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for chunk in self._chunks():
            terms, bases = self._terms(x, chunk)
            weights = self.weights[chunk]
            value += float(weights @ terms.value)
            for i, slope in terms.first.items():
                gradient[self.parts[i]] += _summed(bases[i], weights * slope)
            for (i, j), curve in terms.second.items():
                self._add_curvature(hessian, bases, i, j, weights * curve)
        return value, gradient, hessian

    def _add_curvature(
        self, hessian: Array, bases: Sequence[Array], i: int, j: int, curve: Array
    ) -> None:
        """Add the rows' weighted second derivatives in two predictors to the Hessian."""
        if bases[i].strides[0] == 0:
            i, j = j, i
        if bases[j].strides[0] == 0:
            block = np.reshape(_summed(bases[i], curve), (-1, 1))
        elif i == j and curve.max() <= 0:
            root = bases[i] * np.sqrt(-curve)[:, None]
            block = -(root.T @ root)  # BLAS sees the symmetry, and does half the work
        else:
            block = bases[i].T @ (bases[j] * curve[:, None])
        hessian[self.parts[i], self.parts[j]] += block
        if i != j:
            hessian[self.parts[j], self.parts[i]] += block.T

    def scores(self, x: Array) -> Array:
        """Each row's weighted gradient."""
        scores = np.zeros((len(self.weights), self.size), order="F")
        for chunk in self._chunks():
            with np.errstate(all="ignore"):
                terms, bases = self._terms(x, chunk)
            for i, slope in terms.first.items():
                scores[chunk, self.parts[i]] = bases[i] * (self.weights[chunk] * slope)[:, None]
        return scores

    def maximise(self, start: Array, **options: Any) -> Maximum:
        """Maximise from a starting point, usually one given by `nearest`."""
        optimum = maximise(self, start, **options)
        return Maximum(self, optimum.x, optimum.value, optimum.hessian, optimum.converged)

    def maximise_across(self, start: Array, fixed: Array, **options: Any) -> Maximum:
        """Maximise subject to the linear constraint ``fixed @ x == fixed @ start``."""
        free = np.linalg.svd(fixed[None])[2][1:].T

        def objective(step: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = self(start + free @ step)
            return value, gradient @ free, free.T @ hessian @ free

        optimum = maximise(objective, np.zeros(self.size - 1), **options)
        x = start + free @ optimum.x
        return Maximum(self, x, optimum.value, optimum.hessian, optimum.converged)
