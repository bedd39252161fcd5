"""The negative binomial regression of annual counts, with bank effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.estimation.design import Design
from opscale.estimation.likelihood import Block, Likelihood
from opscale.estimation.random_intercept import RandomIntercept
from opscale.scaling.hierarchical.panel import COUNT, EXPOSURE
from opscale.scaling.hierarchical.penalised import (
    Mode,
    Penalty,
    design_penalties,
    find_mode,
    penalty,
    size_gradients,
)
from opscale.scaling.hierarchical.priors import Priors


def log_mass(counts: Array, log_mean: Any, log_dispersion: Any) -> Any:
    """The negative binomial's log probability. Its variance is ``mean + dispersion * mean**2``."""
    size, odds = np.exp(-log_dispersion), log_mean + log_dispersion
    ways = special.gammaln(counts + size) - special.gammaln(size) - special.gammaln(counts + 1)
    return ways + counts * odds + (counts + size) * special.log_expit(-odds)


@dataclass(frozen=True, eq=False)
class Counts:
    """Bank-years sorted by bank: their counts, log exposures and design, with its priors."""

    counts: Array
    offset: Array
    design: Block
    banks: Array | None
    penalties: tuple[Penalty, ...]
    priors: Priors
    copies: Array | None = None

    @classmethod
    def of(
        cls, panel: pd.DataFrame, design: Design, trend: Array, priors: Priors, effects: bool
    ) -> Counts:
        """The arrays of a table of bank-years that is sorted by bank."""
        matrix = np.hstack([design.matrix(panel), trend])
        sizes, elasticity = size_gradients(design, panel), priors.frequency_elasticity
        penalties = design_penalties(design, matrix, sizes, elasticity, priors)
        if trend.size:
            penalties += penalty("trend", np.eye(matrix.shape[1])[-1], priors.trend)
        banks = pd.factorize(panel["bank"])[0] if effects else None
        counts, offset = panel[COUNT].to_numpy(float), np.log(panel[EXPOSURE].to_numpy(float))
        return cls(counts, offset, Block.of(matrix), banks, tuple(penalties), priors)

    def resampled(self, times: Array) -> Counts:
        """Each row ``times`` over, which is the same for all the rows of a bank."""
        rows, banks, copies = np.repeat(np.arange(len(times)), times), None, None
        if self.banks is not None:
            rows = np.flatnonzero(times)
            _, first, banks = np.unique(self.banks[rows], return_index=True, return_inverse=True)
            copies = times[rows][first]
        arrays = self.counts[rows], self.offset[rows], self.design.take(rows)
        return Counts(*arrays, banks, self.penalties, self.priors, copies)

    def likelihood(self) -> Likelihood:
        """The likelihood, whose coefficients end with the dispersion and the banks' spread."""

        def rows(at: slice, log_mean: Any, log_dispersion: Any) -> Any:
            return log_mass(self.counts[at], log_mean + self.offset[at], log_dispersion)

        blocks, weights = [self.design, Block.constant(len(self.counts))], np.ones(len(self.counts))
        if self.banks is None:
            return Likelihood(rows, blocks, weights)
        return RandomIntercept(rows, blocks, weights, self.banks, self.copies)

    def maximise(self, start: Array | None = None) -> Mode:
        """The posterior mode, from given coefficients or else from least squares on logs."""
        likelihood, size = self.likelihood(), self.design.basis.shape[1]
        own = [self.priors.log_dispersion, self.priors.log_frequency_sd][: likelihood.size - size]
        penalties = [one.placed(0, likelihood.size) for one in self.penalties]
        for row, prior in zip(np.eye(likelihood.size)[size:], own, strict=True):
            penalties += penalty("counts", row, prior)
        if start is not None:
            return find_mode(likelihood, penalties, start)
        logs = np.log(self.counts + min(self.counts.mean(), 1) / 2) - self.offset
        start = likelihood.to_coefficients @ likelihood.nearest([logs, *[-0.7] * len(own)])
        return find_mode(likelihood, penalties, start)
