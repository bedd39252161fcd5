"""What a hierarchical fit knows besides its designs, and its coefficients by their meaning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.estimation.design import Design
from opscale.estimation.random_intercept import normal_nodes
from opscale.estimation.results import Coefficients
from opscale.scaling.hierarchical.cell_shares import CellShares
from opscale.scaling.hierarchical.panel import trend_column
from opscale.scaling.hierarchical.priors import Priors
from opscale.scaling.hierarchical.severity import Specification
from opscale.scaling.protocol import Matrices

TREND = "trend(decade)"


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coefficients of each equation. What the model leaves out is empty, or 0."""

    location: Array
    spread: Array
    shape: tuple[float, ...]
    curve: tuple[float, ...]
    bank_sd: float
    frequency: Array
    dispersion: float
    frequency_sd: float

    def eta(self, matrices: Matrices) -> tuple[Array, Array]:
        """The location of a bank with no effect, and the log spread, on each row."""
        location = np.hstack([matrices["location"], matrices["trend"]]) @ self.location
        return location, matrices["spread"] @ self.spread

    def new_bank(self, log_spread: Array) -> tuple[Array, Array]:
        """Nodes and weights over a new bank's effect, close enough to blend into one density."""
        if not self.bank_sd:
            return np.zeros(1), np.ones(1)
        width = np.exp(np.min(log_spread)) / max([1.0, *map(abs, self.shape)])
        nodes, weights = normal_nodes(min(7 + 2 * int(8 * self.bank_sd / width), 61))
        return self.bank_sd * nodes, weights


@dataclass(frozen=True, eq=False)
class Structure:
    """The parts of a hierarchical fit that a forecast needs. None names a bank or holds a loss.

    ``years`` are the first and last fitted year, and ``yearly`` the covariates that belong to
    years. ``counts`` is the design of the number of losses from ``threshold``. ``transition``
    and ``state`` are the Markov chain of the regimes and their probabilities in the last year.
    Where thresholds differ, the severity rests on data from ``floor``, and ``threshold`` is the
    highest.
    """

    specification: Specification
    priors: Priors
    discount: float
    bank_effects: bool
    years: tuple[int, int] | None
    trend: bool
    yearly: pd.DataFrame
    threshold: float
    shares: CellShares
    floor: float
    counts: Design | None = None
    count_trend: bool = False
    transition: pd.DataFrame | None = None
    state: pd.Series | None = None

    def parameters(self, coefficients: Coefficients) -> Parameters:
        """Sort the coefficients by equation."""
        named = dict(zip(coefficients.names, coefficients.values, strict=True))

        def equation(name: str) -> Array:
            return np.array([value for key, value in named.items() if key[0] == name])

        def positive(name: str, term: str) -> float:
            return float(np.exp(named.get((name, term), -np.inf)))

        return Parameters(
            equation("location"),
            equation("spread"),
            tuple(equation("shape")),
            tuple(equation("reporting")) or self.specification.curve,
            positive("bank", "log_sd"),
            equation("frequency"),
            positive("counts", "log_dispersion"),
            positive("counts", "log_bank_sd"),
        )

    def prior_mean(self, name: str) -> float:
        """The mean of a prior, or of the default one if it was switched off."""
        return (getattr(self.priors, name) or getattr(Priors(), name))[0]

    def trend_matrix(self, table: pd.DataFrame, *, counts: bool = False) -> Array:
        """The trend's column of the severity or of the counts."""
        return trend_column(table, self.years if (self.trend, self.count_trend)[counts] else None)
