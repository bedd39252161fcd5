"""Simulating a regression's losses from its fit, and refitting them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, Seed
from opscale.data.banks import bank_codes
from opscale.data.checks import check_count
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.errors import InputError, collect
from opscale.estimation.covariance import CovarianceSpec
from opscale.estimation.design import Design
from opscale.scaling.base import ScalingFit
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.gamlss.model import GAMLSSFit
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.power_law import least_squares
from opscale.scaling.power_law.model import PowerLawFit
from opscale.scaling.truncated.likelihood import Rows
from opscale.scaling.truncated.model import TruncatedRegressionFit
from opscale.selection.heckman.diagnostics import MILLS
from opscale.severity.edf_tests import edf_table, severity_table
from opscale.severity.results import SeverityFit


def goodness_of_fit(
    fit: Any, replicates: int = 999, seed: Seed = 0, *, workers: int | None = None
) -> pd.DataFrame:
    """Test whether the losses could have come from a fitted distribution.

    Samples are simulated from the fit, with each row's threshold and covariates, and each is
    refitted, so the p-values allow for the estimation of the parameters.

    Parameters
    ----------
    fit : SeverityFit, TailFit, or a fitted TruncatedRegression, GAMLSS or PowerLaw
        The fit, which holds its losses.
    replicates : int, default 999
        The number of simulated samples.
    seed : int, default 0
        The result depends on it, and not on ``workers``.
    workers : int, optional
        The number of processes. By default joblib's, which is one.

    Returns
    -------
    pandas.DataFrame
        Rows ``KS``, ``V``, ``AD``, ``ADup``, ``AD2``, ``AD2up`` and ``W2``; columns ``statistic``,
        ``pvalue`` and its simulation error ``pvalue_se``. ``attrs["warnings"]`` keeps the text of
        any warnings.

    Notes
    -----
    A loss equal to its threshold would make ``AD`` and ``AD2`` infinite. For those two alone, such
    losses are given half their joint share of the sample as their probability.
    """
    check_count("replicates", replicates)
    with collect() as caught:
        if isinstance(fit, SeverityFit):
            table = severity_table(fit, replicates, seed, workers)
        else:
            null = null_of(fit)
            table = edf_table(null.logq, null.weights, null, replicates, seed, workers)
    table.attrs["warnings"] = tuple(map(str, caught))
    return table


def null_of(fit: Any) -> _DistributionNull | _PowerLawNull:
    """The simulation for a regression fit."""
    if not isinstance(fit, DistributionalFit | PowerLawFit):
        raise InputError(
            f"goodness_of_fit cannot test a {type(fit).__name__}. Give it the result of "
            "severity.fit or peaks_over_threshold (a splice's .tail, or one of a LocationScale's "
            ".fits), or a fitted TruncatedRegression, GAMLSS or PowerLaw."
        )
    if fit._losses.empty:
        raise InputError("This fit was built from given coefficients, and has no losses to test.")
    return _PowerLawNull(fit) if isinstance(fit, PowerLawFit) else _DistributionNull(fit)


def _ranks(fit: ScalingFit, matrices: dict[str, Array]) -> Array:
    """Each row's place in an order that does not depend on the table's."""
    table = fit._losses
    keys = [column for matrix in matrices.values() for column in matrix.T]
    keys += [bank_codes(table)] if "bank" in table else []
    return np.argsort(np.lexsort([*keys, thresholds_of(table), table["amount"].to_numpy()]))


@dataclass(frozen=True, eq=False)
class _Evaluated(Design):
    """A design on the fitted rows. Only amounts are simulated, so it is evaluated once."""

    values: Any = None

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.values


class _DistributionNull:
    """Each row keeps its covariates and threshold, and draws a new amount."""

    def __init__(self, fit: DistributionalFit) -> None:
        if isinstance(fit, GAMLSSFit) and fit.reporting is not None:
            # The reporting weights are already on its rows, and are taken as known.
            fit = replace(fit, model=replace(fit.model, reporting=None), reporting=None)
        with collect(quiet=True):
            self.refitter = Refitter(fit)
        matrices = self.refitter.matrices
        designs: dict[str, Design] = {
            name: _Evaluated(
                design.formula, design.levels, terms=design.terms, values=matrices[name]
            )
            for name, design in fit._designs.items()
        }
        self.fit, self.ranks = replace(fit, _designs=designs), _ranks(fit, matrices)
        self.logq, self.weights = self.fit._log_exceedance(), weights_of(fit._losses)

    def __call__(self, logq: Array, weights: Array, rng: np.random.Generator) -> Array | None:
        amounts = self._amounts_at(logq[self.ranks])
        table = self.fit._losses.assign(amount=amounts, weight=weights[self.ranks])
        values = self.refitter.guarded(self._refit, table)
        if np.isnan(values).any():
            return None
        refitted = replace(self.fit._with_values(values), _losses=table)._log_exceedance()
        return refitted[np.argsort(self.ranks)]

    def _refit(self, table: pd.DataFrame) -> Array | None:
        if not isinstance(self.fit, TruncatedRegressionFit):
            return self.refitter.on_rows(table, np.arange(len(table)))
        # The sample came from this fit, so one climb from it replaces a search from many starts.
        rows, form = Rows.of(table, self.refitter.matrices), self.fit._form
        maximum = rows.climb(form, rows.likelihood(form).point(self.fit._coefficients.values))
        return np.hstack(maximum.coefficients) if maximum.converged else None

    def _amounts_at(self, logq: Array) -> Array:
        fit = self.fit
        if hasattr(fit, "_amounts_at"):
            return fit._amounts_at(logq)
        thresholds = thresholds_of(fit._losses)
        eta = fit._eta(self.refitter.matrices, thresholds)
        y = fit._family.quantile(logq + fit._family.above(logs(thresholds), *eta), *eta)
        return np.maximum(np.exp(np.minimum(y, 700)), thresholds)  # short of overflow


class _PowerLawNull:
    """Normal errors with no threshold, which is what least squares assumes.

    Residuals do not depend on the coefficients, so only the errors are simulated. The Mills term
    and the regimes stay as they were estimated.
    """

    def __init__(self, fit: PowerLawFit) -> None:
        table = fit._losses
        with collect(quiet=True):
            matrices = fit._matrices(table)
        self.sigma, self.sigma_bank = fit.sigma, fit.sigma_bank
        self.logq, self.weights = special.log_ndtr(-fit._residuals()), weights_of(table)
        divisor, x = fit.model._divisor(table), matrices["location"]
        if ("location", MILLS) in fit._coefficients.names:
            residuals = fit._residuals() * np.hypot(fit.sigma * divisor, fit.sigma_bank)
            explained = np.log(table["amount"].to_numpy()) - residuals
            x = np.column_stack([x, explained - fit._log_typical(matrices)])
        order = np.argsort(_ranks(fit, matrices))
        self.x, self.divisor = x[order], divisor[order]
        self.banks = bank_codes(table)[order] if fit.model.effects == "random" else None

    def __call__(self, logq: Array, weights: Array, rng: np.random.Generator) -> Array | None:
        y, errors = (
            -self.sigma * self.divisor * special.ndtri_exp(logq),
            CovarianceSpec("classical"),
        )
        if self.banks is None:
            found = least_squares.pooled(y, self.x, weights, self.divisor, errors)
        else:
            y += self.sigma_bank * rng.standard_normal(self.banks.max() + 1)[self.banks]
            found = least_squares.random_effects(y, self.x, weights, self.banks, errors)
        spread = np.hypot(found.sigma * self.divisor, found.sigma_bank)
        return special.log_ndtr((self.x @ found.beta - y) / spread)
