"""A severity family with or without a reporting curve, and the likelihood of recorded losses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.estimation.likelihood import Block, Likelihood
from opscale.estimation.optimiser import Objective
from opscale.estimation.random_intercept import RandomIntercept
from opscale.scaling.reporting_curve import log_curve, log_reported
from opscale.severity.families import FAMILIES
from opscale.severity.families.gengamma import GeneralisedGamma
from opscale.severity.family import Family

_TABULATED = GeneralisedGamma(tabulated=True)


def quick_family(name: str) -> Family:
    """A family, tabulated if that is quicker."""
    return _TABULATED if name == _TABULATED.name else FAMILIES[name]


@dataclass(frozen=True)
class Specification:
    """A family, and a reporting curve that is ``estimated``, fixed at ``curve``, or absent."""

    family: str
    estimated: bool = False
    curve: tuple[float, ...] = ()

    @property
    def shaped(self) -> bool:
        """Whether the family has a shape beside its location and spread."""
        return len(FAMILIES[self.family].parameters) == 3

    def __str__(self) -> str:
        curve = ", with a fixed reporting curve" if self.curve else ""
        name = self.family.replace("gengamma", "generalised gamma")
        return name + (", with reporting bias" if self.estimated else curve)


def log_density(family: Family, y: Array, t: Array, *eta: Any) -> Any:
    """The log density of a recorded log amount. ``eta`` ends with the curve, if there is one."""
    k = len(family.parameters)
    if len(eta) == k:
        return family.truncated(y, t, *eta)
    return family.logpdf(y, *eta[:k]) + log_curve(y, *eta[k:]) - log_reported(family, t, *eta)


@dataclass(frozen=True, eq=False)
class Recorded:
    """Log amounts, log thresholds, weights, and the designs of the location and the spread."""

    y: Array
    t: Array
    weights: Array
    location: Block
    spread: Block

    def likelihood_of(
        self,
        specification: Specification,
        banks: Array | None = None,
        copies: Array | None = None,
        nodes: int | None = None,
    ) -> Likelihood:
        """The likelihood, with a `RandomIntercept` if ``banks`` numbers the rows' banks.

        Its predictors are the location, the spread, any shape, and an estimated curve.
        """
        family, curve = quick_family(specification.family), specification.curve

        def build(terms: Callable[..., Any], rows: Recorded, groups: Array | None) -> Likelihood:
            extra = specification.shaped + 2 * specification.estimated
            blocks = [rows.location, rows.spread, *[Block.constant(len(rows.y))] * extra]
            if groups is None:
                return Likelihood(terms, blocks, rows.weights)
            return RandomIntercept(terms, blocks, rows.weights, groups, copies, nodes)

        def terms(at: slice, *eta: Any) -> Any:
            return log_density(family, self.y[at], self.t[at], *eta, *curve)

        likelihood = build(terms, self, banks)
        if family.name == "lognormal" and (specification.estimated or curve):
            cells, variances, groups = self._cells(banks)

            def cell_terms(at: slice, location: Any, spread: Any, *own: Any) -> Any:
                within = np.exp(-2 * spread) * (variances[at] / 2)
                reported = log_reported(family, cells.t[at], location, spread, *own, *curve)
                return family.logpdf(cells.y[at], location, spread) - within - reported

            weights = self.weights if copies is None else self.weights * copies[banks]
            likelihood.shortcut = _with_curve(
                build(cell_terms, cells, groups), self.y, weights, curve
            )
        return likelihood

    def _cells(self, banks: Array | None) -> tuple[Recorded, Array, Array | None]:
        """Rows with the same covariates, threshold and bank, as one row with their mean.

        With the variance of each cell's log amounts, these are sufficient for a normal density.
        """
        key = np.where(np.isfinite(self.t), self.t, -1e3)
        columns = [key, *self.location.basis.T, *self.spread.basis.T]
        columns += [] if banks is None else [banks]
        # One number stands for each row, and the cells are checked against the columns.
        mixed = sum(column / np.sqrt(2.5 + i) for i, column in enumerate(columns))
        cell = pd.factorize(np.round(mixed, 11))[0]
        first = np.flatnonzero(cell > np.maximum.accumulate(np.r_[-1, cell[:-1]]))
        leaders = first[cell]
        leaders = np.where(
            np.any([np.abs(column - column[leaders]) > 1e-12 for column in columns], axis=0),
            np.arange(len(cell)),
            leaders,
        )
        leads = leaders == np.arange(len(cell))
        first, cell = np.flatnonzero(leads), (np.cumsum(leads) - 1)[leaders]
        weights = np.bincount(cell, self.weights)
        shares = self.weights / np.where(weights > 0, weights, 1)[cell]
        means = np.bincount(cell, shares * self.y)
        variances = np.bincount(cell, shares * np.square(self.y - means[cell]))
        blocks = self.location.take(first), self.spread.take(first)
        groups = None if banks is None else banks[first]
        return Recorded(means, self.t[first], weights, *blocks), variances, groups


def _with_curve(cells: Likelihood, y: Array, weights: Array, curve: tuple[float, ...]) -> Objective:
    """Add the log probabilities of being reported, which depend on the amounts alone."""
    codes, y = pd.factorize(y)
    weights = np.bincount(codes, weights)
    reported = Likelihood(
        lambda at, *own: log_curve(y[at], *own), [Block.constant(len(y))] * 2, weights
    )
    fixed = float(weights @ log_curve(y, *curve)) if curve else 0.0
    part = slice(cells.parts[1].stop, cells.parts[1].stop + 2)

    def objective(x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = cells(x)
        if curve:
            return value + fixed, gradient, hessian
        own = reported(x[part])
        gradient[part] += own[1]
        hessian[part, part] += own[2]
        return value + own[0], gradient, hessian

    return objective
