"""Refitting the hierarchical model from its own mode, on arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.scaling.hierarchical.frequency import Counts
from opscale.scaling.hierarchical.penalised import Mode
from opscale.scaling.hierarchical.severity import Losses, Specification
from opscale.scaling.hierarchical.structure import Parameters
from opscale.scaling.inference.parametric_bootstrap import Simulable, canonical_ranks
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.protocol import Fit
from opscale.scaling.reporting_curve import log_curve
from opscale.severity.families import FAMILIES

_SMALL_SHIFT = 0.25  # in squared standard errors: one Newton step is then as good as a refit
_LAST_STEP = 0.02  # likewise: a refit ends with a step this small, whose result is not evaluated


def by_bank(table: pd.DataFrame, effects: bool) -> tuple[Array, Array | None]:
    """An order of the rows with each bank's together, the small banks first, and their numbers."""
    if not effects:
        return np.arange(len(table)), None
    codes = bank_codes(table)
    order = np.lexsort((codes, np.bincount(codes)[codes]))
    return order, pd.factorize(codes[order])[0]


class _Stage:
    """The severity or the frequency at its mode, and each bank's influence on that mode."""

    def __init__(self, mode: Mode, units: Array | None) -> None:
        self.values, self.units = mode.values, units
        if units is not None:
            self.scores = mode.likelihood.scores(mode.x)
            self.inverse = np.linalg.pinv(mode.information, hermitian=True)
            self.back = mode.likelihood.to_coefficients

    def step(self, counts: Array) -> tuple[Array, bool]:
        """A start for a resample, and whether it is already as good as the refit."""
        if self.units is None:
            return self.values, False
        change = counts[self.units] - 1
        gradient = change @ self.scores
        step = self.inverse @ gradient
        small = np.abs(change).sum() <= len(change) / 50 and gradient @ step < _SMALL_SHIFT
        return self.values + self.back @ step * (np.abs(step).max() < 0.5), bool(small)


class WarmRefitter(Refitter):
    """Refits with a bank's count as a weight. The variances of pooled categories are held."""

    def __init__(
        self,
        fit: Fit,
        losses: Losses,
        order: Array,
        specification: Specification,
        counts: tuple[Counts, Array] | None,
    ) -> None:
        super().__init__(fit, fit.model)
        self.arrays, self.order, self.specification = losses, order, specification
        # On a reporting curve's ridge, a small step can still be far from the mode.
        self.tolerance = 0.0 if specification.estimated else _LAST_STEP
        self.size = losses.likelihood(specification).size
        values, self.counts = fit.coefficients.values, None
        units = self.units.of_losses[order]
        self.severity = _Stage(
            losses.maximise(specification, values[: self.size]), _first(units, losses.banks)
        )
        if counts is not None:
            self.counts, self.count_units = counts[0], np.searchsorted(self.units.names, counts[1])
            self.frequency = _Stage(
                self.counts.maximise(values[self.size :]),
                _first(self.count_units, self.counts.banks),
            )

    def refit(self, counts: Array) -> Array | None:
        """The coefficients when each bank is taken ``counts`` times."""
        times = counts[self.units.of_losses[self.order]]
        rows = np.flatnonzero(times)
        if len(rows) <= self.size:
            return None
        values, settled = self.severity.step(counts)
        if not settled:
            if self.severity.units is None:
                part = replace(self.arrays.take(rows), weights=(self.arrays.weights * times)[rows])
            else:
                part = self.arrays.take(rows, counts[self.severity.units])
            if not (mode := part.maximise(self.specification, values, 0, self.tolerance)).converged:
                return None
            values = mode.values
        if self.counts is None:
            return values
        rest, settled = self.frequency.step(counts)
        if not settled:
            mode = self.counts.resampled(counts[self.count_units]).maximise(rest)
            rest = mode.values if mode.converged else rest * np.nan
        return np.r_[values, rest]

    def on_rows(self, table: pd.DataFrame, rows: Array) -> Array | None:
        """The severity on a table of some of the fitted rows. The frequency stays as it is."""
        return self._severity(table, rows, hold_curve=False)

    def above(self, table: pd.DataFrame, rows: Array) -> Array | None:
        """Little of a reporting curve shows above a higher threshold, so it is held."""
        return self._severity(table, rows, hold_curve=self.specification.estimated)

    def _severity(self, table: pd.DataFrame, rows: Array, hold_curve: bool) -> Array | None:
        if len(rows) <= self.size:
            return None
        places = np.argsort(self.order)[rows]
        table = table.iloc[np.argsort(places)]
        part = replace(
            self.arrays.take(np.sort(places)),
            y=np.log(table["amount"].to_numpy()),
            t=logs(thresholds_of(table)),
            weights=weights_of(table),
        )
        values, specification = self.fit.coefficients.values.copy(), self.specification
        free = np.arange(self.size)
        if hold_curve:
            end = self.size - (part.banks is not None)
            specification = Specification(specification.family, curve=tuple(values[end - 2 : end]))
            free = np.delete(free, [end - 2, end - 1])
        mode = part.maximise(specification, values[free], 0, self.tolerance)
        values[free] = mode.values
        return values if mode.converged else None


def _first(units: Array, groups: Array | None) -> Array | None:
    """The resampled unit of each group of rows."""
    return None if groups is None else units[np.unique(groups, return_index=True)[1]]


class BankSampler:
    """A `NullSampler` in which each bank draws an effect, and each of its rows an amount."""

    def __init__(
        self, fit: Simulable, refitter: Refitter, parameters: Parameters, family: str
    ) -> None:
        self.fit, self.refitter, self.parameters = fit, refitter, parameters
        self.family, self.ranks = family, canonical_ranks(refitter.losses, refitter.matrices)
        self.logq, self.weights = fit.log_exceedance(), weights_of(refitter.losses)

    def __call__(self, logq: Array, weights: Array, rng: np.random.Generator) -> Array | None:
        """Simulate losses at ``logq`` within their banks, and give their ``logq`` under a refit."""
        table, parameters, family = self.refitter.losses, self.parameters, FAMILIES[self.family]
        location, spread = parameters.eta(self.refitter.matrices)
        if parameters.bank_sd:
            banks = bank_codes(table)
            location = location + parameters.bank_sd * rng.standard_normal(banks.max() + 1)[banks]
        t, logq = logs(thresholds_of(table)), logq[self.ranks]
        above = family.above(t, location, spread, *parameters.shape)
        y, rows = np.empty(len(t)), np.argsort(self.ranks)
        while len(rows):  # a loss that is not reported is drawn again
            eta = (location[rows], spread[rows], *parameters.shape)
            y[rows] = family.quantile(logq[rows] + above[rows], *eta)
            reported = log_curve(y[rows], *parameters.curve) if parameters.curve else 0.0
            rows = rows[reported < -rng.standard_exponential(len(rows))]
            logq[rows] = -rng.standard_exponential(len(rows))
        amounts = np.maximum(np.exp(np.minimum(y, 700)), thresholds_of(table))
        table = table.assign(amount=amounts, weight=weights[self.ranks])
        values = self.refitter.guarded(self.refitter.on_simulated, table)
        if np.isnan(values).any():
            return None
        return replace(self.fit.with_params(values), data=table).log_exceedance()[
            np.argsort(self.ranks)
        ]
