"""Truncated regression, with intervals that allow for the choice of specification."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.errors import (
    InputError,
    check_choice,
)
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.covariance import CovarianceSpec, choose_covariance
from opscale.estimation.results import Coefficients, Estimate, critical_value
from opscale.estimation.summary import money
from opscale.scaling.base import delta_interval
from opscale.scaling.distributional import FamilyFit
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.model import ScalingModel
from opscale.scaling.protocol import Matrices, Sample
from opscale.scaling.reporting_curve import (
    corrected_weights,
    log_curve,
    log_reported,
    read_reporting,
)
from opscale.scaling.truncated.diagnostics import review
from opscale.scaling.truncated.likelihood import Rows
from opscale.scaling.truncated.model_selection import Candidate, Choice, choose
from opscale.scaling.truncated.profile import Profile, profile
from opscale.scaling.truncated.refit import WarmRefitter
from opscale.scaling.truncated.specification import Specification
from opscale.selection import ReportingBiasFit
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family, polish

FamilyName = Literal["lognormal", "loglogistic", "gengamma"]
SHAPE_TERMS = ("Q",)
CURVE_TERMS = ("midpoint", "log_spread")


@dataclass(frozen=True, eq=False)
class CompetingFit:
    """Another specification's fit. ``behind`` is its likelihood-ratio statistic to the best."""

    family: FamilyName
    coefficients: Coefficients
    behind: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TruncatedRegressionFit(FamilyFit):
    """A fitted `TruncatedRegression`.

    ``params`` and ``bse`` are those of the chosen specification. Where the data cannot rule out
    another, the intervals of the location, the factors and the quantiles cover that one too.

    Attributes
    ----------
    family : str
        The family that was fitted.
    identified : bool
        False if the data cannot bound the location's coefficients.
    reported_share : float
        The share of the losses above the threshold that were reported: 1 with no curve.
    """

    model: TruncatedRegression
    family: FamilyName
    identified: bool
    reported_share: float
    _rivals: tuple[CompetingFit, ...]  # the name under which saved fits hold them
    _evidence: pd.DataFrame

    @property
    def reporting(self) -> tuple[float, float] | None:
        """The amount that is reported half the time and the curve's spread, or None."""
        return tuple(np.exp(self._curve).tolist()) if self._curve else None

    @property
    def evidence(self) -> pd.DataFrame:
        """Each specification that was tried.

        ``gain`` is its likelihood-ratio statistic against the best with no estimated curve.
        """
        return self._evidence.copy()

    def profile(
        self, column: str | None = None, level: float = 0.95, *, alpha: float | None = None
    ) -> Profile:
        """The profile likelihood of the elasticity under the chosen specification.

        Unlike an interval from a standard error, it need not be symmetric or bounded. It is
        widened by the ratio of the clustered or sandwich variance to the classical one.

        Parameters
        ----------
        column, level
            As in `elasticity`.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        Profile
            With ``value``, ``lower``, ``upper``, ``table`` and ``plot()``.
        """
        level = confidence_level(level, alpha)
        losses, column = self.require_data(), self._size_column(column)
        gradient = self._slope(column, in_logs=True)[1]
        if not gradient.any():
            raise InputError(
                f"The location does not depend on {column!r}, so it has no elasticity."
            )
        rows = Rows.of(losses, self.design_matrices(losses))
        return profile(self, rows, self._specification, gradient, self.identified, level)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _specification(self) -> Specification:
        if self._coefficients.names[-1][0] == "reporting":
            return Specification(self.family, estimated=True)
        fixed = self.model.reporting
        curve = np.log(fixed).tolist() if isinstance(fixed, tuple) else ()
        return Specification(self.family, curve=tuple(curve))

    @property
    def _curve(self) -> tuple[float, ...]:
        return (
            tuple(self._coefficients.values[-2:])
            if self._specification.estimated
            else self._specification.curve
        )

    def _eta(self, matrices: Matrices, thresholds: Array) -> list[Array]:
        eta = super()._eta(matrices, thresholds)
        if self._specification.shaped:
            shape = self._coefficients.values[self._coefficients.positions("shape", SHAPE_TERMS)]
            eta.append(np.full(len(eta[0]), shape))
        return eta

    def _settled(self) -> TruncatedRegression:
        reporting = (
            self.model.reporting if self._specification.curve else self._specification.estimated
        )
        return replace(self.model, family=self.family, reporting=reporting)

    def refitter(self) -> Refitter:
        return WarmRefitter(self, self._settled(), self._specification)

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        location = self._predictor("location", source)
        stretch = np.expm1(self._predictor("spread", target) - self._predictor("spread", source))
        shift = self._predictor("location", target) - location
        return amounts * np.exp(shift + stretch * (np.log(amounts) - location))

    def reporting_weights(self, losses: pd.DataFrame) -> Array | None:
        return corrected_weights(losses, *self._curve) if self._curve else None

    def log_reported(self, matrices: Matrices, thresholds: Array) -> Array:
        if not self._curve:
            return self.log_recorded(matrices, thresholds)
        eta = self._eta(matrices, thresholds)
        return log_reported(self._family, logs(thresholds), *eta, *self._curve)

    def amounts_at(self, logq: Array) -> Array:
        amounts, losses = super().amounts_at(logq), self.require_data()
        if not self._curve:
            return amounts
        matrices, thresholds = self.design_matrices(losses), thresholds_of(losses)
        family, curve = self._family, self._curve

        def logsf(y: Array, recorded: Array, *eta: Array) -> Array:
            return log_reported(family, y, *eta, *curve) - recorded

        def logpdf(y: Array, recorded: Array, *eta: Array) -> Array:
            return family.logpdf(y, *eta) + log_curve(y, *curve) - recorded

        given = self.log_reported(matrices, thresholds), *self._eta(matrices, thresholds)
        y = polish(logsf, logpdf, logq, np.log(amounts), *given)
        return np.maximum(np.exp(y), thresholds)

    def _others(self, level: float) -> list[tuple[TruncatedRegressionFit, float, float]]:
        """Each competing fit, its likelihood-ratio statistic and the share left of its interval."""
        budget = critical_value(self._coefficients.df.min(), level) ** 2
        return [
            (
                replace(self, family=other.family, _coefficients=other.coefficients, _rivals=()),
                other.behind,
                float(np.sqrt(1 - other.behind / budget)),
            )
            for other in self._rivals
            if other.behind < budget
        ]

    def _linear(self, gradient: Array, level: float) -> Estimate:
        own, k = super()._linear(gradient, level), len(self.designs["location"].terms)
        # Only the location means the same under every specification.
        if gradient[k:].any() or not gradient.any():
            return own
        for fit, behind, left in [] if np.isnan(own.se) else self._others(level):
            other = fit.coefficients.linear(
                np.r_[gradient[:k], np.zeros(len(fit.params) - k)], level
            )
            half, statistic = left * (other.upper - other.value), (other.value / other.se) ** 2
            pvalue = 2 * special.stdtr(fit.coefficients.df.min(), -np.sqrt(statistic + behind))
            own = replace(
                own,
                lower=min(own.lower, other.value - half),
                upper=max(own.upper, other.value + half),
                pvalue=max(own.pvalue, float(pvalue)),
            )
        return own

    def _interval(
        self, logs: Callable[[Any], Array], level: float, name: str, index: pd.Index
    ) -> pd.DataFrame:
        table = super()._interval(logs, level, name, index)
        for fit, _, left in self._others(level):
            centre, lower, upper = delta_interval(fit, logs, level, name, index).to_numpy().T
            table["lower"] = np.minimum(table["lower"], centre * (lower / centre) ** left)
            table["upper"] = np.maximum(table["upper"], centre * (upper / centre) ** left)
        return table

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"Truncated regression, {self._specification}"

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        if self.designs["spread"].terms == ("Intercept",):
            name = "Logistic scale" if self.family == "loglogistic" else "Sigma"
            facts[name] = float(np.exp(self.params["spread", "Intercept"]))
        if self.reporting:
            facts["Reported half the time at"] = money(self.reporting[0])
            facts["Share reported above the threshold"] = f"{self.reported_share:.1%}"
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Specifications tried": self._evidence} if len(self._evidence) > 1 else {}

    def _notes(self) -> list[str]:
        notes = []
        if self.model.reporting == "auto" and np.ptp(weights_of(self.require_data())) > 0:
            notes.append("The losses have weights of their own, so no reporting term was tried.")
        elif self.model.reporting == "auto":
            notes.append(
                "A reporting term is kept if its likelihood-ratio statistic exceeds 6 "
                f"and it reports at least {self.model.least_reported:.0%} of the losses."
            )
        if self._others(0.95):
            notes.append(
                "The data cannot rule out another family or reporting curve, so the location's "
                "intervals and p-values allow for it. The standard errors are the chosen fit's."
            )
        return notes


_FAMILIES = ("lognormal", "loglogistic")  # those that "auto" tries


@dataclass(frozen=True)
class TruncatedRegression(ScalingModel[TruncatedRegressionFit]):
    r"""Truncated regression of log losses, each recorded only from its own threshold.

    A loss may also have a probability of being reported that rises with its size, along a
    logistic curve in logs. Scaling keeps a loss's standardised residual, moves its threshold the
    same way, and divides its weight by that probability.

    Parameters
    ----------
    formula : str
        The covariates of the location, such as ``"log(assets) + business_line"``.
    spread : str, default "1"
        The covariates of the log spread.
    family : {"auto", "lognormal", "loglogistic", "gengamma"}
        ``"auto"`` takes the lognormal or the log-logistic, whichever fits better. It pairs an
        estimated reporting curve with the lognormal, since the curve and a heavier family can
        stand in for each other. The generalised gamma adds the equation ``shape``, with its ``Q``.
    reporting : "auto", bool, (float, float) or ReportingBiasFit
        ``"auto"`` keeps a reporting curve only if its likelihood-ratio statistic
        exceeds 6 and it implies that at least ``least_reported`` of the losses were
        reported. It tries none where the losses have unequal weights. A pair fixes the curve:
        the amount that is reported half the time, and the spread in logs.
    least_reported : float, default 0.05
        The smallest share of the losses above the threshold that a credible curve reports.
    cov : {"clustered", "sandwich", "classical"}, optional
        By default clustered if there is a ``bank`` column, else sandwich if there are
        weights, else classical.
    reference : mapping, optional
        The reference level of a categorical column. By default, the first in sorted order.

    Notes
    -----
    A log loss is :math:`y = x'\beta + \exp(z'\gamma) \varepsilon`, where :math:`\varepsilon` is
    normal, logistic, or generalised gamma with shape :math:`Q`. With :math:`f` its density and
    :math:`t` its log threshold, it adds to the likelihood the factor

    .. math::

        \frac{f(y) G(y)}{\int_t^\infty f(v) G(v) \, dv},
        \qquad G(y) = \frac{1}{1 + \exp(-(y - m) / s)},

    and :math:`G = 1` without a reporting curve.

    References
    ----------
    Hausman, J. A. and Wise, D. A. (1977). Social experimentation, truncated distributions, and
    efficient estimation. Econometrica 45.

    de Fontnouvelle, P., DeJesus-Rueff, V., Jordan, J. S. and Rosengren, E. S. (2006). Capital and
    risk: new evidence on implications of large operational losses. Journal of Money, Credit and
    Banking 38.

    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=60, n_losses=2000)
    >>> fit = ops.TruncatedRegression("log(assets)", reporting=False).fit(market.external)
    >>> estimate = fit.elasticity()
    >>> estimate.lower < market.elasticity < estimate.upper
    True
    """

    formula: str
    spread: str = "1"
    family: Literal["auto"] | FamilyName = "auto"
    reporting: Literal["auto"] | bool | tuple[float, float] | ReportingBiasFit = "auto"
    _: KW_ONLY
    least_reported: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, ("auto", *_FAMILIES, "gengamma"))
        check_number("least_reported", self.least_reported, 0, 1, closed=True)
        object.__setattr__(self, "reporting", read_reporting(self.reporting))

    def formulas(self) -> dict[str, str]:
        return {"location": self.formula, "spread": self.spread}

    def estimate(self, sample: Sample) -> TruncatedRegressionFit:
        table, reporting = sample.table, read_reporting(self.reporting)
        curve: tuple[float, ...] = ()
        if isinstance(reporting, tuple):
            curve, reporting = tuple(np.log(reporting).tolist()), False
        elif reporting == "auto" and np.ptp(weights_of(table)) > 0:
            reporting = False  # the weights may already be a correction for reporting
        families: list[str] = list(_FAMILIES) if self.family == "auto" else [self.family]
        rows, errors = Rows.of(table, sample.matrices), choose_covariance(table, self.cov)
        choice = choose(rows, families, reporting, curve, self.least_reported)
        chosen, jacobian = choice.chosen, float(rows.weights @ rows.y)
        coefficients = {
            candidate: _coefficients(candidate, sample, errors) for candidate in choice.candidates
        }
        if not choice.identified:
            unbounded = np.diag(np.full(len(chosen.maximum.x), np.inf))
            coefficients[chosen] = replace(coefficients[chosen], covariance=unbounded)
        fit = TruncatedRegressionFit(
            model=self,
            family=cast(FamilyName, chosen.specification.family),
            identified=choice.identified,
            reported_share=chosen.reported,
            llf=chosen.maximum.llf - jacobian,
            nobs=len(table),
            converged=chosen.maximum.converged,
            cov_type=errors.label,
            _coefficients=coefficients[chosen],
            _rivals=tuple(
                CompetingFit(
                    cast(FamilyName, c.specification.family),
                    _coefficients(c, sample, errors, c.specification.estimated),
                    behind,
                )
                for c, behind in choice.competing.items()
            ),
            _evidence=pd.DataFrame(),
            designs=sample.designs,
            data=table,
            banks=sample.banks,
        )
        evidence = _evidence(fit, choice, coefficients, jacobian)
        review(choice, evidence, self.least_reported)
        return replace(fit, _evidence=evidence)


def _coefficients(
    candidate: Candidate, sample: Sample, errors: CovarianceSpec, on_ridge: bool = False
) -> Coefficients:
    terms = {name: design.terms for name, design in sample.designs.items()}
    terms |= {"shape": SHAPE_TERMS} if candidate.specification.shaped else {}
    terms |= {"reporting": CURVE_TERMS} if candidate.specification.estimated else {}
    maximum = candidate.maximum
    # The points of a ridge cover the spread and the curve, so each adds the location's error.
    covariance = errors.of(maximum.only(0) if on_ridge else maximum)
    return Coefficients.of(terms, maximum.coefficients, covariance, errors.df())


def _evidence(
    fit: TruncatedRegressionFit,
    choice: Choice,
    coefficients: dict[Candidate, Coefficients],
    jacobian: float,
) -> pd.DataFrame:
    """What each candidate found, and what became of it."""
    sized = len(choice.candidates) > 1 and fit.size_columns
    elasticity = fit.elasticity_of(fit.size_columns[0]) if sized else None
    rows = {}
    for c in choice.candidates:
        row: dict[str, Any] = {"llf": c.maximum.llf - jacobian, "gain": choice.best_plain.behind(c)}
        if elasticity:
            row["elasticity"] = elasticity(replace(fit, _coefficients=coefficients[c]))
        if c is choice.chosen or c is choice.refused:
            outcome = "chosen" if c is choice.chosen else "refused"
        else:
            outcome = "not ruled out" if c in choice.competing else "not used"
        rows[str(c.specification)] = row | {"reported": c.reported, "outcome": outcome}
    return pd.DataFrame.from_dict(rows, orient="index")
