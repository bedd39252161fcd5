"""The one optimiser: Newton's method, safeguarded for surfaces that are not concave."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opscale._typing import Array

Objective = Callable[[Array], tuple[float, Array, Array]]


@dataclass(frozen=True)
class Optimum:
    """Where the search ended. It has ``converged`` only at a strict local maximum."""

    x: Array
    value: float
    hessian: Array
    converged: bool


def maximise(
    objective: Objective,
    start: Array,
    *,
    max_steps: int = 200,
    give_up: Callable[[Array], bool] | None = None,
    noise: float = 0.0,
    tolerance: float = 0.0,
) -> Optimum:
    """Modified Newton's method with a line search, given the value, gradient and Hessian.

    The coordinates should have a natural size of about 1. Convergence is judged by the length
    of the step, not by the improvement, so an unbounded ridge is not taken for a maximum.
    An objective that is only good to ``noise``, as a quadrature is, also converges once a step
    promises less than that, or less than a ``tolerance`` that the caller is content with.
    """
    x = np.array(start, dtype=float)
    current = _evaluate(objective, x)
    if current is None:
        return Optimum(x, -np.inf, np.full((len(x), len(x)), np.nan), False)
    radius, stalls = 2.0, 0
    for _ in range(max_steps):
        value, gradient, hessian = current
        curvature, axes = np.linalg.eigh(-hessian)
        least = 1e-14 * np.abs(curvature).max(initial=0) + 1e-300
        concave = bool(curvature.min(initial=np.inf) > least)
        # Absolute eigenvalues keep the step an ascent direction where the Hessian is indefinite.
        step = axes @ (axes.T @ gradient / np.maximum(np.abs(curvature), least))
        length = np.abs(step).max(initial=0)
        settled = concave and length < 0.1 and gradient @ step < max(noise, tolerance)
        if settled or length < 1e-7 * (1 + np.abs(x).max(initial=0)):
            if not concave:
                return Optimum(x, value, hessian, False)
            return Optimum(x + step, value + float(gradient @ step) / 2, hessian, True)
        step *= min(1, radius / length)
        rounding = 1e-13 * (1 + abs(value))
        slack = rounding + 100 * noise
        for halvings in range(30):
            trial = _evaluate(objective, x + step)
            if trial is not None and trial[0] >= value + 1e-4 * gradient @ step - slack:
                radius = max(2.0, np.abs(step).max() * (2 if halvings == 0 else 1))
                break
            step /= 2
        else:
            return Optimum(x, value, hessian, concave and bool(length < 1e-4))
        x, current = x + step, trial
        stalls = stalls + 1 if abs(trial[0] - value) < 10 * rounding else 0
        if stalls == 4:  # rounding hides any further improvement
            return Optimum(x, trial[0], trial[2], concave and bool(length < 1e-4))
        if give_up is not None and give_up(x):
            break
    return Optimum(x, current[0], current[2], False)


def _evaluate(objective: Objective, x: Array) -> tuple[float, Array, Array] | None:
    # A trial step may overflow; it is then simply refused.
    with np.errstate(all="ignore"):
        result = objective(x)
    return result if all(np.isfinite(part).all() for part in result) else None
