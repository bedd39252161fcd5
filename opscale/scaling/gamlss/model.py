"""GAMLSS: weighted maximum likelihood for the scale and the shape of the excess losses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks
from opscale.data.checks import check_number
from opscale.data.losses import check_losses, thresholds_of
from opscale.errors import (
    ConvergenceWarning,
    InferenceWarning,
    ModelWarning,
    warn,
)
from opscale.estimation.covariance import CovarianceSpec, choose_covariance
from opscale.estimation.likelihood import Block, Maximum
from opscale.estimation.results import Coefficients
from opscale.estimation.summary import money
from opscale.scaling.from_coefficients import given_equations
from opscale.scaling.gamlss.families import EXCESSES
from opscale.scaling.gamlss.fit import GAMLSSFit, share_with_infinite_mean
from opscale.scaling.gamlss.likelihood import Response
from opscale.scaling.gamlss.specification import GAMLSSSpecification, by_equation
from opscale.scaling.gamlss.stepwise import Stepwise, select
from opscale.scaling.protocol import Sample
from opscale.selection.reporting.model import (
    ReportingBias,
    ReportingBiasFit,
    curve_influence,
    curve_weights,
)

if TYPE_CHECKING:
    pass


@dataclass(frozen=True)
class GAMLSS(GAMLSSSpecification[GAMLSSFit]):
    """A generalised additive model for location, scale and shape, of losses above a threshold.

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
        ``"gpd"`` is the generalised Pareto distribution of ``amount - threshold``. Each of the
        others is the distribution of ``log(amount / threshold)``, and needs a positive threshold.
    reporting : ReportingBias or True, optional
        Estimate a reporting curve first, and weight the losses by it. Standard errors and the
        bootstrap then include its uncertainty, and scaled losses carry its weights.
    omit : mapping, optional
        For ``"scale"`` or ``"shape"``, columns of the formula to leave out, named as in
        ``params``. An omitted level is pooled with the reference level.
    cov, reference
        As in `PowerLaw`.

    Notes
    -----
    The excess of loss ``i`` has the distribution function ``F(. ; mu_i, sigma_i)``, with
    ``log(mu_i) = x_i' beta`` for the scale and ``log(sigma_i) = z_i' gamma`` for the shape. A loss
    ``y`` is scaled to ``F_target^-1(F_source(y))``.

    References
    ----------
    Rigby, R. A. and Stasinopoulos, D. M. (2005). Generalized additive models for location, scale
    and shape. Applied Statistics 54(3).

    Ganegoda, A. and Evans, J. (2012). A scaling model for severity of operational losses using
    generalized additive models for location scale and shape. Annals of Actuarial Science 7(1).

    Gericke and Raubenheimer (2020). Using SAS OpRisk Global Data to improve decision-making at a
    bank. SAS Global Forum, paper 5069-2020.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.GAMLSS("log(assets)").fit(market.external)
    >>> scaled = fit.scale(market.external, market.target)
    >>> scaled["threshold"].equals(scaled["original_threshold"])
    True
    """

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
        threshold = check_number("threshold", threshold, 0, closed=family == "gpd")
        designs, given = given_equations({"scale": scale, "shape": shape}, errors, reference)
        return GAMLSSFit(
            model=GAMLSS(designs["scale"].formula, designs["shape"].formula, family),
            family=family,
            ties=0,
            infinite_mean_share=np.nan,
            reporting=None,
            llf=np.nan,
            nobs=0,
            converged=True,
            cov_type="given",
            designs=designs,
            data=None,
            banks=None,
            _coefficients=given,
            _lowest=threshold,
            _highest=threshold,
        )

    def stepwise(
        self,
        losses: pd.DataFrame,
        banks: pd.DataFrame | None = None,
        *,
        by: Literal["factor", "level"] = "factor",
        criterion: Literal["bic", "aic", "test"] = "bic",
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
            Whether a categorical column enters whole, or one level at a time as they do.
        criterion : {"bic", "aic", "test"}
            What a term's likelihood-ratio statistic must exceed: ``log(n)`` or 2 for each
            coefficient, or the chi-square's critical value.
        significance : float, optional
            The level of ``criterion="test"``, by default 0.05.
        keep : mapping, optional
            Terms that are always in, such as ``{"scale": ["log(assets)"]}``.
        repeat : bool, default True
            After their single round, go on until nothing changes, and also try each term in
            both equations at once. One round misses a term that moves the two in opposite ways.

        Returns
        -------
        Stepwise
            With the chosen ``model``, its ``fit``, the ``selected`` terms and the ``trace``.
        """

        def weighted_sample() -> Sample:
            checked = None if banks is None else check_banks(banks)
            sample = self._sample(check_losses(losses), checked)
            return replace(sample, table=self._weighted(sample.table)[0])

        kept = by_equation("keep", keep)
        return select(
            self, weighted_sample, losses, banks, by, criterion, significance, kept, repeat
        )

    def _weighted(self, table: pd.DataFrame) -> tuple[pd.DataFrame, ReportingBiasFit | None]:
        """The losses with their reporting weights, and the curve behind those."""
        if not isinstance(self.reporting, ReportingBias):
            return table, None
        curve = replace(self.reporting, cov=self.reporting.cov or self.cov).fit(table)
        return curve.weighted(table), curve

    def estimate(self, sample: Sample) -> GAMLSSFit:
        table, curve = self._weighted(sample.table)
        response = Response.of(table, EXCESSES[self.family])
        errors = choose_covariance(table, self.cov)
        scale, shape = sample.matrices.values()
        first = Block.of(scale)
        maximum = response.maximise([first, first if shape is scale else Block.of(shape)])
        thresholds = thresholds_of(table)
        lowest, highest = float(thresholds.min()), float(thresholds.max())
        if lowest < highest and "threshold" not in self.covariates:
            warn(
                ModelWarning(
                    f"Thresholds range from {money(lowest)} to {money(highest)}, and the model "
                    "gives the excess over each the same distribution. Keep the losses above a "
                    "common threshold, add log(threshold) to the formulas, or use "
                    "TruncatedRegression."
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
        eta = [x @ b for x, b in zip(sample.matrices.values(), maximum.coefficients, strict=True)]
        share = share_with_infinite_mean(
            EXCESSES[self.family], eta, response.weights, "the fitted losses"
        )
        return GAMLSSFit(
            model=self,
            family=self.family,
            ties=response.ties,
            infinite_mean_share=share,
            reporting=curve,
            llf=maximum.llf + response.offset,
            nobs=len(table),
            converged=maximum.converged,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, maximum.coefficients, covariance, errors.df()),
            designs=sample.designs,
            data=table,
            banks=sample.banks,
            _lowest=lowest,
            _highest=highest,
        )


def _covariance(
    maximum: Maximum, errors: CovarianceSpec, curve: ReportingBiasFit | None, table: pd.DataFrame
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
        np.log(
            curve_weights(curve, amounts, centre + step)
            / curve_weights(curve, amounts, centre - step)
        )
        / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    scores = maximum.likelihood.scores(maximum.x)
    scores += curve_influence(curve, table) @ (np.array(slopes) @ scores)
    back = maximum.likelihood.to_coefficients
    return back @ errors.robust(maximum.inverse_information(), scores) @ back.T
