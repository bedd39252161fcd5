"""The severity's likelihood with bank effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.estimation.design import Design
from opscale.estimation.likelihood import Block, Likelihood
from opscale.scaling.hierarchical.penalised import (
    Mode,
    Penalty,
    design_penalties,
    find_mode,
    penalty,
    size_gradients,
)
from opscale.scaling.hierarchical.priors import Priors
from opscale.scaling.reporting_curve import reported_share
from opscale.scaling.truncated.specification import Recorded, Specification


@dataclass(frozen=True, eq=False)
class Losses(Recorded):
    """Log amounts and thresholds sorted by bank, with the designs and their priors.

    ``penalties`` are on the coefficients of the location and then the spread.
    """

    banks: Array | None
    penalties: tuple[Penalty, ...]
    priors: Priors
    copies: Array | None = None
    nodes: int | None = None

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        designs: Mapping[str, Design],
        matrices: Mapping[str, Array],
        priors: Priors,
        banks: Array | None,
    ) -> Losses:
        """The arrays of a checked table, which is sorted by ``banks``."""
        y, weights, spread = (
            np.log(table["amount"].to_numpy()),
            weights_of(table),
            matrices["spread"],
        )
        location = np.hstack([matrices["location"], matrices["trend"]])
        sizes, k = size_gradients(designs["location"], table), location.shape[1]
        penalties = design_penalties(
            designs["location"], location, sizes, priors.elasticity, priors
        )
        if matrices["trend"].size:
            penalties += penalty("trend", np.eye(k)[-1], priors.trend)
        penalties += penalty(
            "location", weights @ location / len(y), priors.location, weights @ y / len(y)
        )
        scale = penalty("spread", spread.mean(axis=0), priors.log_spread)
        scale += design_penalties(designs["spread"], spread, {}, None, priors)
        penalties += [
            replace(p, name=f"spread: {p.name}").placed(k, k + spread.shape[1]) for p in scale
        ]
        blocks = Block.of(location), Block.of(spread)
        return cls(y, logs(thresholds_of(table)), weights, *blocks, banks, tuple(penalties), priors)

    def take(self, rows: Array, copies: Array | None = None) -> Losses:
        """Some of the rows, in their order. ``copies`` counts each of the present banks."""
        banks, blocks = None, (self.location.take(rows), self.spread.take(rows))
        if self.banks is not None:
            kept, banks = np.unique(self.banks[rows], return_inverse=True)
            copies = None if copies is None else copies[kept]
        arrays = self.y[rows], self.t[rows], self.weights[rows]
        return Losses(*arrays, *blocks, banks, self.penalties, self.priors, copies, self.nodes)

    def with_variances(self, spreads: Mapping[str, float]) -> Losses:
        """The same losses, with the standard deviations of some priors given."""
        penalties = (replace(p, sd=spreads.get(p.name, p.sd)) for p in self.penalties)
        return replace(self, penalties=tuple(penalties))

    def likelihood(self, specification: Specification) -> Likelihood:
        """The likelihood. Its coefficients end with the shape, the curve and the banks' spread."""
        return self.likelihood_of(specification, self.banks, self.copies, self.nodes)

    def maximise(
        self, specification: Specification, start: Array, rounds: int = 0, tolerance: float = 0.0
    ) -> Mode:
        """The posterior mode from given coefficients."""
        priors, size = self.priors, len(start)
        own: list[tuple[str, Any, float]] = [("shape", priors.shape, 0.0)] * specification.shaped
        if specification.estimated:
            floor = np.average(np.maximum(self.t, self.y.min()), weights=self.weights)
            own += [("midpoint", priors.midpoint, floor), ("curve", priors.log_curve_spread, 0.0)]
        own += [] if self.banks is None else [("bank", priors.log_bank_sd, 0.0)]
        penalties = [one.placed(0, size) for one in self.penalties]
        for row, (name, prior, shift) in zip(np.eye(size)[size - len(own) :], own, strict=True):
            penalties += penalty(name, row, prior, shift)
        return find_mode(
            self.likelihood(specification), penalties, start, rounds=rounds, tolerance=tolerance
        )

    def least_squares(self) -> Array:
        """The coefficients of the location and the spread that ignore the threshold."""
        plain = Likelihood(lambda *_: None, [self.location, self.spread], self.weights)
        fitted = self.location.basis @ (self.y @ self.location.basis) / len(self.y)
        spread = np.log(max(np.std(self.y - fitted), 0.1 * np.std(self.y)))
        return plain.to_coefficients @ plain.nearest([fitted, spread])

    def reported_share(self, curve: Array | tuple[float, ...]) -> float:
        """The share of the losses above the threshold that a curve says were reported."""
        return reported_share(self.y, self.weights, curve)
