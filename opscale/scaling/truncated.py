"""The default scaling model: a regression that knows about thresholds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.table import logs, thresholds_of, weights_of
from opscale.errors import ConvergenceWarning, IdentificationWarning, check_choice, warn
from opscale.estimation.covariance import choose_errors
from opscale.estimation.likelihood import Block
from opscale.estimation.results import Coefficients
from opscale.scaling.base import Matrices, Sample, ScalingModel
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.truncated_likelihood import CHI2_95, Rows, gain_over_pareto, maximise_plain
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TruncatedRegressionFit(DistributionalFit):
    """A fitted `TruncatedRegression`.

    Attributes
    ----------
    family : str
        The family that was fitted.
    identified : bool
        False if the data cannot bound the location's coefficients.
    """

    model: TruncatedRegression
    family: str
    identified: bool

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    def _move(
        self, amounts: Array, source: Matrices, target: Matrices, table: pd.DataFrame
    ) -> Array:
        location = self._predictor("location", source)
        stretch = np.expm1(self._predictor("spread", target) - self._predictor("spread", source))
        shift = self._predictor("location", target) - location
        return amounts * np.exp(shift + stretch * (np.log(amounts) - location))

    def _title(self) -> str:
        return f"Truncated regression, {self.family}"

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        if self._designs["spread"].terms == ("Intercept",):
            facts["Sigma"] = float(np.exp(self.params["spread", "Intercept"]))
        return facts


@dataclass(frozen=True)
class TruncatedRegression(ScalingModel[TruncatedRegressionFit]):
    """Maximum likelihood for log losses that are recorded only from each row's threshold.

    Scaling keeps a loss's standardised residual, and moves its threshold the same way.

    Parameters
    ----------
    formula : str
        The covariates of the location, such as ``"log(assets) + business_line"``.
    spread : str, default "1"
        The covariates of the log spread.
    family : {"auto", "lognormal"}
    reporting : {"auto", False}
    cov, reference
        As in `PowerLaw`.
    """

    formula: str
    spread: str = "1"
    family: str = "auto"
    reporting: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, ("auto", "lognormal"))
        check_choice("reporting", self.reporting, ("auto", False))

    def _formulas(self) -> dict[str, str]:
        return {"location": self.formula, "spread": self.spread}

    def _fit(self, sample: Sample) -> TruncatedRegressionFit:
        table, family = sample.table, FAMILIES["lognormal"]
        rows = Rows(
            np.log(table["amount"].to_numpy()),
            logs(thresholds_of(table)),
            weights_of(table),
            *map(Block.of, sample.matrices.values()),
        )
        errors = choose_errors(table, self.cov)
        maximum = maximise_plain(rows, family)
        covariance = errors.of(maximum)
        identified = gain_over_pareto(rows, family, maximum.llf) > CHI2_95
        if not identified:
            covariance = np.diag(np.full(len(covariance), np.inf))
            warn(
                IdentificationWarning(
                    "The data cannot identify the size effect. Above the threshold the losses are "
                    "as good as Pareto, and a Pareto tail looks the same at every scale, so the "
                    "intervals are unbounded. Lower the threshold or add data; do not rely on "
                    "this scaling."
                )
            )
        elif not maximum.converged:
            warn(
                ConvergenceWarning(
                    "The likelihood has no maximum that could be found, often because a level has "
                    "very few losses. Merge rare levels or simplify the formulas."
                )
            )
        terms = {name: design.terms for name, design in sample.designs.items()}
        return TruncatedRegressionFit(
            model=self,
            family=family.name,
            identified=identified,
            llf=maximum.llf - float(rows.weights @ rows.y),
            nobs=len(table),
            converged=maximum.converged,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, maximum.coefficients, covariance, errors.df()),
            _designs=sample.designs,
            _losses=table,
            _banks=sample.banks,
        )
