"""The published power law: least squares of log losses on covariates."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.checks import check_number, numbers, refuse_rows, require_columns
from opscale.data.table import thresholds_of, weights_of
from opscale.errors import InputError, ModelWarning, check_choice, warn
from opscale.estimation.covariance import choose_errors
from opscale.estimation.results import Coefficients
from opscale.scaling import least_squares
from opscale.scaling.base import Matrices, Sample, ScalingFit, ScalingModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerLawFit(ScalingFit):
    """A fitted `PowerLaw`.

    Attributes
    ----------
    rsquared : float
        The share of the variance of the log losses that the coefficients explain.
    sigma, sigma_bank : float
        The standard deviations of the error and of the bank effect, which is 0 when pooled.
    """

    model: PowerLaw
    rsquared: float
    sigma: float
    sigma_bank: float
    _standardised: Array

    def _move(
        self, amounts: Array, source: Matrices, target: Matrices, table: pd.DataFrame
    ) -> Array:
        return amounts * np.exp(self._log_typical(target) - self._log_typical(source))

    def _residuals(self) -> Array:
        return self._standardised

    def _n_parameters(self) -> int:
        return len(self.params["location"]) + 1 + (self.model.effects == "random")

    def _title(self) -> str:
        if self.model.effects == "random":
            return "Power law, random-effects GLS"
        return "Power law, " + (
            "Shih's weighted fit" if self.model.shih else "pooled least squares"
        )

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts() | {"R-squared": self.rsquared, "Sigma": self.sigma}
        if self.model.effects == "random":
            facts["Sigma between banks"] = self.sigma_bank
        return facts

    def _notes(self) -> list[str]:
        if not self.model.shih:
            return []
        return [
            f"The equation was divided by log({self.model.shih} / {self.model.size_unit:g}). "
            "Shih's weights depend on that unit: restate size_unit whenever you restate the sizes."
        ]


@dataclass(frozen=True)
class PowerLaw(ScalingModel[PowerLawFit]):
    """The power law of Shih and others (2000) and Simitzis (2012).

    It regresses log losses on the formula, and scales a loss and its threshold by
    ``exp((x_target - x_source)' beta)``. It ignores thresholds, which flattens the size
    effect: use it to replicate, and `TruncatedRegression` to scale.

    Parameters
    ----------
    formula : str
        The covariates, such as ``"log(assets) + business_line"``.
    effects : {"pooled", "random"}
        Least squares, or GLS with a random effect for each bank.
    shih : str, optional
        A size column. Shih's weighted fit divides the equation by its log.
    size_unit : float, default 1
        The unit in which that size is counted before the log is taken.
    cov : {"clustered", "sandwich", "classical"}, optional
        By default clustered if there is a ``bank`` column, else sandwich if there are
        weights, else classical.
    reference : mapping, optional
        The reference level of a categorical column. By default, the first in sorted order.
    """

    formula: str
    effects: str = "pooled"
    _: KW_ONLY
    shih: str | None = None
    size_unit: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("effects", self.effects, ("pooled", "random"))
        check_number("size_unit", self.size_unit, 0)
        if self.shih is None and self.size_unit != 1:
            raise InputError('size_unit belongs to Shih\'s fit. Name its size too: shih="assets".')
        if self.shih is not None and (not isinstance(self.shih, str) or self.effects != "pooled"):
            raise InputError(
                'shih names a size column, such as "assets", and needs effects="pooled".'
            )

    def _formulas(self) -> dict[str, str]:
        return {"location": self.formula}

    def _columns(self) -> list[str]:
        return list(dict.fromkeys([*super()._columns(), *([self.shih] if self.shih else [])]))

    def _divisor(self, table: pd.DataFrame) -> Array:
        if self.shih is None:
            return np.ones(len(table))
        sizes = numbers(table, self.shih) / self.size_unit
        refuse_rows(
            table,
            ~(sizes > 1),
            f"Shih's fit divides by the log of {self.shih!r}, which is not positive",
            "Correct those rows, or use a smaller size_unit.",
            table[self.shih],
        )
        return np.log(sizes)

    def _fit(self, sample: Sample) -> PowerLawFit:
        table, x = sample.table, sample.matrices["location"]
        y, weights, divisor = (
            np.log(table["amount"].to_numpy()),
            weights_of(table),
            self._divisor(table),
        )
        errors = choose_errors(table, self.cov)
        if self.effects == "random":
            require_columns(table, ["bank"], "the loss table")
            solution = least_squares.random_effects(y, x, weights, bank_codes(table), errors)
        else:
            solution = least_squares.pooled(y, x, weights, divisor, errors)
        if thresholds_of(table).any():
            warn(
                ModelWarning(
                    "Least squares ignores the threshold, which usually flattens the size effect "
                    "and overstates a small bank's losses. Prefer TruncatedRegression."
                )
            )
        residuals = y - x @ solution.beta
        total = weights @ (y - np.average(y, weights=weights)) ** 2
        spread = np.hypot(solution.sigma * divisor, solution.sigma_bank)
        terms = {"location": sample.designs["location"].terms}
        df = errors.df(len(y) - x.shape[1])
        return PowerLawFit(
            model=self,
            llf=solution.llf - float(weights @ y),
            nobs=len(y),
            converged=True,
            cov_type=errors.label,
            rsquared=float(1 - weights @ residuals**2 / total),
            sigma=solution.sigma,
            sigma_bank=solution.sigma_bank,
            _standardised=residuals / np.where(spread > 0, spread, 1),
            _coefficients=Coefficients.of(terms, solution.beta, solution.covariance, df),
            _designs=sample.designs,
            _losses=table,
            _banks=sample.banks,
        )
