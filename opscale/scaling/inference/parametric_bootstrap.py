"""The parametric bootstrap of a regression: simulate its losses from the fit, and refit them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.losses import thresholds_of, weights_of
from opscale.estimation.design import Design
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.protocol import Fit, Matrices


class Simulable(Fit, Protocol):
    """A fit that gives each fitted row a distribution."""

    def log_exceedance(self) -> Array:
        """Each fitted loss's log survival probability, given that it is recorded."""

    def amounts_at(self, logq: Array) -> Array:
        """The inverse of `log_exceedance`, row by row."""


def canonical_ranks(table: pd.DataFrame, matrices: Matrices) -> Array:
    """Each row's place in an order that does not depend on the table's."""
    keys = [column for matrix in matrices.values() for column in matrix.T]
    keys += [bank_codes(table)] if "bank" in table else []
    return np.argsort(np.lexsort([*keys, thresholds_of(table), table["amount"].to_numpy()]))


@dataclass(frozen=True, eq=False)
class _Evaluated(Design):
    """A design on the fitted rows. Only amounts are simulated, so it is evaluated once."""

    values: Any = None

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.values


class RowSampler:
    """A `NullSampler` in which each row keeps its covariates and threshold, and draws an amount."""

    def __init__(self, fit: Simulable, refitter: Refitter) -> None:
        matrices = refitter.matrices
        designs: dict[str, Design] = {
            name: _Evaluated(
                design.formula, design.levels, terms=design.terms, values=matrices[name]
            )
            for name, design in fit.designs.items()
        }
        self.fit, self.refitter = replace(fit, designs=designs), refitter
        self.ranks = canonical_ranks(refitter.losses, matrices)
        self.logq, self.weights = self.fit.log_exceedance(), weights_of(refitter.losses)

    def __call__(self, logq: Array, weights: Array, rng: np.random.Generator) -> Array | None:
        """Simulate losses at ``logq``, and give their ``logq`` under a refit, or None."""
        amounts = self.fit.amounts_at(logq[self.ranks])
        table = self.refitter.losses.assign(amount=amounts, weight=weights[self.ranks])
        values = self.refitter.guarded(self.refitter.on_simulated, table)
        if np.isnan(values).any():
            return None
        refitted = replace(self.fit.with_params(values), data=table).log_exceedance()
        return refitted[np.argsort(self.ranks)]
