"""The likelihood of losses that are recorded only from a threshold, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.estimation.likelihood import Block, Likelihood, Maximum
from opscale.severity.family import Family

# A likelihood-ratio statistic below this cannot exclude a value at the 5% level.
CHI2_95 = 3.841458820694124


@dataclass(frozen=True)
class Rows:
    """Log amounts, log thresholds, weights, and the designs of the location and the spread."""

    y: Array
    t: Array
    weights: Array
    location: Block
    spread: Block

    def likelihood(self, family: Family) -> Likelihood:
        """The truncated likelihood under a family."""
        return Likelihood(
            lambda at, *eta: family.truncated(self.y[at], self.t[at], *eta),
            [self.location, self.spread],
            self.weights,
        )


def maximise_plain(rows: Rows, family: Family) -> Maximum:
    """Maximise the truncated likelihood, starting from least squares."""
    likelihood = rows.likelihood(family)
    basis = rows.location.basis
    fitted = basis @ (rows.y @ basis) / len(basis)
    start = likelihood.nearest([fitted, np.log(max(np.std(rows.y - fitted), 1e-8))])
    # Toward the Pareto limit the location falls without end; past this there is nothing to gain.
    reach = 300 * np.std(rows.y)
    return likelihood.maximise(start, give_up=lambda x: np.abs(x - start).max() > max(reach, 50))


def gain_over_pareto(rows: Rows, family: Family, llf: float) -> float:
    """Twice the log-likelihood gained over the family's Pareto limit.

    As the location falls without end, a log loss's excess over its threshold becomes
    exponential. If that limit fits about as well, the location's coefficients are unbounded.
    """
    if not np.isfinite(rows.t).all():
        return np.inf
    excess = rows.y - rows.t
    if not excess.any():
        return 0.0
    blocks, start = [rows.spread], [np.log(excess.mean())]
    if family.name == "lognormal":
        # Its limiting rate is linear in the location's terms, over the squared spread.
        centred = rows.spread.basis - rows.spread.basis.mean(axis=0)
        left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        varying = left[:, sizes > 1e-6 * np.sqrt(len(excess))]
        blocks = [rows.location, *([Block.of(varying)] if varying.size else [])]
        start = [1 / excess.mean(), 0.0][: len(blocks)]

    def exponential(at: slice, first: Any, spread: Any = 0.0) -> Any:
        rate = first * np.exp(-2 * spread) if family.name == "lognormal" else np.exp(-first)
        return np.log(rate) - rate * excess[at]

    limit = Likelihood(exponential, blocks, rows.weights)
    # Unequal weights carry less information than their sum says.
    return 2 * (llf - limit.maximise(limit.nearest(start)).llf) / np.mean(rows.weights**2)
