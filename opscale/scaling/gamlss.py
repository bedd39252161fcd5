"""GAMLSS: a regression for the scale and the shape of the excess over the threshold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.losses import thresholds_of
from opscale.errors import (
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    ModelWarning,
    check_choice,
    collect,
    did_you_mean,
    warn,
)
from opscale.estimation.covariance import Errors, choose_errors
from opscale.estimation.design import build_design
from opscale.estimation.likelihood import Block, Maximum
from opscale.estimation.model import Frozen
from opscale.estimation.results import Coefficients
from opscale.estimation.summary import money
from opscale.scaling.gamlss_family import EXCESSES, REGRESSION_FAMILIES
from opscale.scaling.gamlss_fit import GAMLSSFit
from opscale.scaling.gamlss_likelihood import Response
from opscale.scaling.model import Sample, ScalingModel
from opscale.selection.reporting.model import ReportingBias, ReportingBiasFit

if TYPE_CHECKING:
    from opscale.scaling.stepwise import Stepwise


@dataclass(frozen=True)
class GAMLSS(ScalingModel[GAMLSSFit]):
    """The scaling model of Ganegoda and Evans (2012) and Gericke and Raubenheimer (2020).

    A family for each loss's excess over its threshold is fitted by weighted maximum likelihood,
    with a formula and a log link for its scale and for its shape. Scaling matches quantiles, and
    the threshold stays.

    Parameters
    ----------
    scale : str
        The covariates of the log scale, such as ``"log(assets) + business_line"``.
    shape : str, default "1"
        The covariates of the log shape.
    family : {"gamma", "lognormal", "weibull", "inverse_gaussian", "gpd", "pareto", "log_gpd"}
        ``"gpd"`` is the generalised Pareto law of ``amount - threshold``. Each of the others is
        the law of ``log(amount / threshold)``, and needs a positive threshold.
    reporting : ReportingBias or True, optional
        Estimate a reporting curve first, and weight the losses by it. Standard errors and the
        bootstrap then include its uncertainty, and scaled losses carry its weights.
    omit : mapping, optional
        For ``"scale"`` or ``"shape"``, columns of the formula to leave out, named as in
        ``params``. An omitted level is pooled with the reference level.
    cov, reference
        As in `PowerLaw`.
    """

    scale: str
    shape: str = "1"
    family: str = "gamma"
    _: KW_ONLY
    reporting: ReportingBias | bool | None = None
    omit: Mapping[str, Sequence[str]] = Frozen({})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, REGRESSION_FAMILIES)
        if isinstance(self.reporting, bool):
            object.__setattr__(self, "reporting", ReportingBias() if self.reporting else None)
        if not isinstance(self.reporting, ReportingBias | None):
            raise InputError(
                "reporting must be True or a ReportingBias that has not been fitted. To use a "
                "fitted curve, fit the model to curve.weighted(losses)."
            )
        object.__setattr__(self, "omit", by_equation("omit", self.omit))

    @staticmethod
    def from_coefficients(
        scale: Mapping[str, Any],
        shape: Mapping[str, Any],
        *,
        threshold: float,
        family: str = "gamma",
        errors: Mapping[str, Mapping[str, Any]] | None = None,
        reference: Mapping[str, Any] | None = None,
    ) -> GAMLSSFit:
        """A fit from a printed table of coefficients, with no data.

        Parameters
        ----------
        scale, shape : mapping
            Each equation's coefficients, such as ``{"Intercept": -0.41, "log(assets / 1e6)":
            0.028, "event_type": {"External Fraud": -0.33}}``.
        threshold : float
            The threshold of the losses that they were estimated from.
        family : str, default "gamma"
        errors : mapping, optional
            For ``"scale"`` and ``"shape"``, standard errors named as the coefficients are.
        reference : mapping, optional
            For a categorical column, the level or levels that have no coefficient.

        Returns
        -------
        GAMLSSFit
            It scales, and gives distributions. Without covariances it gives no intervals.
        """
        from opscale.scaling.gamlss_given import given_fit

        return given_fit({"scale": scale, "shape": shape}, threshold, family, errors, reference)

    def stepwise(
        self,
        losses: pd.DataFrame,
        banks: pd.DataFrame | None = None,
        *,
        by: str = "factor",
        criterion: str = "bic",
        significance: float | None = None,
        keep: Mapping[str, Sequence[str]] | None = None,
        repeat: bool = True,
    ) -> Stepwise:
        """Select among the terms of this model's two formulas.

        From the intercepts, the search goes forward on the scale, forward on the shape, then
        backward on each, as in Gericke and Raubenheimer (2020).

        Parameters
        ----------
        losses, banks : pandas.DataFrame
            As in `fit`.
        by : {"factor", "level"}
            Whether a categorical column enters whole, or one level at a time as in the paper.
        criterion : {"bic", "aic", "test"}
            What a term's likelihood-ratio statistic must exceed: ``log(n)`` or 2 for each
            coefficient, or the chi-square's critical value.
        significance : float, optional
            The level of ``criterion="test"``, by default 0.05.
        keep : mapping, optional
            Terms that are always in, such as ``{"scale": ["log(assets)"]}``.
        repeat : bool, default True
            After the paper's single round, go on until nothing changes, and also try each term in
            both equations at once. One round misses a term that moves the two in opposite ways.

        Returns
        -------
        Stepwise
            With the chosen ``model``, its ``fit``, the ``selected`` terms and the ``trace``.
        """
        from opscale.scaling.stepwise import select

        kept = by_equation("keep", keep)
        return select(self, losses, banks, by, criterion, significance, kept, repeat)

    def _formulas(self) -> dict[str, str]:
        return {"scale": self.scale, "shape": self.shape}

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> Sample:
        with collect(quiet=bool(self.omit)):
            sample = super()._sample(table, banks)
        if not self.omit:
            return sample
        for name, design in sample.designs.items():
            omitted, known = self.omit.get(name, ()), [*design.terms, *design.aliased]
            for term in (term for term in omitted if term not in known):
                raise InputError(
                    f"omit names {term!r}, which is not a column of the {name} formula on this "
                    f"data.{did_you_mean(term, known)} Name it as params does."
                )
            if omitted or design.aliased:
                built = build_design(design.formula, sample.table, self.reference, omitted)
                sample.designs[name], sample.matrices[name] = built
        return sample

    def _weighted(self, table: pd.DataFrame) -> tuple[pd.DataFrame, ReportingBiasFit | None]:
        """The losses with their reporting weights, and the curve behind those."""
        if not isinstance(self.reporting, ReportingBias):
            return table, None
        curve = replace(self.reporting, cov=self.reporting.cov or self.cov).fit(table)
        return curve.weighted(table), curve

    def _fit(self, sample: Sample) -> GAMLSSFit:
        table, curve = self._weighted(sample.table)
        response = Response.of(table, EXCESSES[self.family])
        errors = choose_errors(table, self.cov)
        maximum = response.maximise([Block.of(matrix) for matrix in sample.matrices.values()])
        thresholds = thresholds_of(table)
        lowest, highest = float(thresholds.min()), float(thresholds.max())
        if lowest < highest and "threshold" not in self._columns():
            warn(
                ModelWarning(
                    f"Thresholds range from {money(lowest)} to {money(highest)}, and the model "
                    "gives the excess over each the same law. Keep the losses above a common "
                    "threshold, add log(threshold) to the formulas, or use TruncatedRegression."
                )
            )
        if not maximum.converged:
            warn(
                ConvergenceWarning(
                    "The likelihood has no maximum that could be found. Either a level has too few "
                    f"losses for a shape of its own, or the {self.family} family is at one of its "
                    "limits. Use merge_rare_levels, a simpler shape formula, or choose_family."
                )
            )
        terms = {name: design.terms for name, design in sample.designs.items()}
        covariance = _covariance(maximum, errors, curve, table)
        fit = GAMLSSFit(
            model=self,
            family=self.family,
            ties=response.ties,
            infinite_mean_share=0.0,
            reporting=curve,
            llf=maximum.llf + response.offset,
            nobs=len(table),
            converged=maximum.converged,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, maximum.coefficients, covariance, errors.df()),
            _designs=sample.designs,
            _losses=table,
            _banks=sample.banks,
            _lowest=lowest,
            _highest=highest,
        )
        share = fit._warn_of_infinite_mean(sample.matrices, response.weights, "the fitted losses")
        return replace(fit, infinite_mean_share=share)


def by_equation(option: str, terms: Mapping[str, Sequence[str]] | None) -> Frozen:
    """An option that lists terms for each equation."""
    if not isinstance(terms or {}, Mapping):
        raise InputError(f'{option} must be a mapping, such as {{"scale": ["log(assets)"]}}.')
    listed = {}
    for equation, names in (terms or {}).items():
        check_choice(f"An equation in {option}", equation, ("scale", "shape"))
        listed[equation] = tuple(map(str, np.ravel(names)))
    return Frozen({equation: names for equation, names in listed.items() if names})


def _covariance(
    maximum: Maximum, errors: Errors, curve: ReportingBiasFit | None, table: pd.DataFrame
) -> Array:
    """The covariance, with the reporting curve's estimating equations stacked under the model's."""
    if curve is None or not curve.detected or errors.kind == "classical":
        return errors.of(maximum)
    if not curve.converged:
        warn(
            InferenceWarning(
                "The reporting curve has no standard errors, so the model's treat its weights as "
                "known and are too small. Use the bootstrap."
            )
        )
        return errors.of(maximum)
    amounts, centre = table["amount"].to_numpy(), np.array([curve.midpoint, curve.spread])
    slopes = [
        np.log(curve._weights(amounts, centre + step) / curve._weights(amounts, centre - step))
        / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    scores = maximum.likelihood.scores(maximum.x)
    scores += curve._influence(table) @ (np.array(slopes) @ scores)
    back = maximum.likelihood.to_coefficients
    return back @ errors.robust(maximum.inverse_information(), scores) @ back.T
