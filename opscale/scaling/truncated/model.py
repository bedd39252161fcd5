"""A fitted truncated regression: its scaling, and intervals that allow for the choice of form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import is_scaled, logs, thresholds_of, weights_of
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    ModelWarning,
    check_choice,
    warn,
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
from opscale.scaling.truncated.likelihood import (
    CHI2_95,
    Form,
    Rows,
    gain_over_pareto,
    log_curve,
    log_seen,
)
from opscale.scaling.truncated.model_selection import LEAST_GAIN, Candidate, Choice, choose
from opscale.scaling.truncated.profile import Profile, profile
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family, polish

CURVE_TERMS = ("midpoint", "log_spread")


@dataclass(frozen=True, eq=False)
class Rival:
    """Another form's fit, and twice the log-likelihood by which it trails the best."""

    family: str
    coefficients: Coefficients
    behind: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TruncatedRegressionFit(FamilyFit):
    """A fitted `TruncatedRegression`.

    ``params`` and ``bse`` are those of the chosen form. Where the data cannot rule out another,
    the intervals of the location, the factors and the quantiles cover that one too.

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
    family: str
    identified: bool
    reported_share: float
    _rivals: tuple[Rival, ...]
    _evidence: pd.DataFrame

    @property
    def reporting(self) -> tuple[float, float] | None:
        """The amount with an even chance of being reported and the curve's spread, or None."""
        return None if self._curve is None else tuple(np.exp(self._curve).tolist())

    @property
    def evidence(self) -> pd.DataFrame:
        """Each form that was tried; ``gain`` is twice its lead over the best with no free curve."""
        return self._evidence.copy()

    def profile(
        self, column: str | None = None, level: float = 0.95, *, alpha: float | None = None
    ) -> Profile:
        """The profile likelihood of the elasticity under the chosen form, and its interval.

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
        return profile(self, rows, self._form, gradient, self.identified, level)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _form(self) -> Form:
        if self._coefficients.names[-1][0] == "reporting":
            return Form(self.family, estimated=True)
        fixed = self.model.reporting
        return Form(self.family, curve=tuple(np.log(fixed)) if isinstance(fixed, tuple) else None)

    @property
    def _curve(self) -> Any:
        return self._coefficients.values[-2:] if self._form.estimated else self._form.curve

    def _settled(self) -> TruncatedRegression:
        reporting = self._form.estimated if self._form.curve is None else self.model.reporting
        return replace(self.model, family=self.family, reporting=reporting)

    def refitter(self) -> Refitter:
        return _WarmRefitter(self, self._settled(), self._form)

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        location = self._predictor("location", source)
        stretch = np.expm1(self._predictor("spread", target) - self._predictor("spread", source))
        shift = self._predictor("location", target) - location
        return amounts * np.exp(shift + stretch * (np.log(amounts) - location))

    def reporting_weights(self, losses: pd.DataFrame) -> Array | None:
        if self._curve is None:
            return None
        first = "original_" if is_scaled(losses) else ""
        amounts = losses[f"{first}amount"].to_numpy()
        weights = np.asarray(losses.get(f"{first}weight", 1.0))
        return weights * np.exp(-log_curve(np.log(amounts), *self._curve))

    def log_reported(self, matrices: Matrices, thresholds: Array) -> Array:
        if self._curve is None:
            return self.log_recorded(matrices, thresholds)
        eta = self._eta(matrices, thresholds)
        return log_seen(self._family, logs(thresholds), *eta, *self._curve)

    def amounts_at(self, logq: Array) -> Array:
        amounts, losses = super().amounts_at(logq), self.require_data()
        if self._curve is None:
            return amounts
        matrices, thresholds = self.design_matrices(losses), thresholds_of(losses)
        family, curve = self._family, self._curve

        def logsf(y: Array, recorded: Array, *eta: Array) -> Array:
            return log_seen(family, y, *eta, *curve) - recorded

        def logpdf(y: Array, recorded: Array, *eta: Array) -> Array:
            return family.logpdf(y, *eta) + log_curve(y, *curve) - recorded

        given = self.log_reported(matrices, thresholds), *self._eta(matrices, thresholds)
        y = polish(logsf, logpdf, logq, np.log(amounts), *given)
        return np.maximum(np.exp(y), thresholds)

    def _others(self, level: float) -> list[tuple[TruncatedRegressionFit, float, float]]:
        """Each rival as a fit, with how far it trails and how much of its interval is left."""
        budget = critical_value(self._coefficients.df.min(), level) ** 2
        return [
            (
                replace(self, family=rival.family, _coefficients=rival.coefficients, _rivals=()),
                rival.behind,
                float(np.sqrt(1 - rival.behind / budget)),
            )
            for rival in self._rivals
            if rival.behind < budget
        ]

    def _linear(self, gradient: Array, level: float) -> Estimate:
        own, k = super()._linear(gradient, level), len(self.designs["location"].terms)
        if (
            gradient[k:].any() or not gradient.any()
        ):  # only the location means the same under every form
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
        return f"Truncated regression, {self._form}"

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        if self.designs["spread"].terms == ("Intercept",):
            name = "Sigma" if self.family == "lognormal" else "Logistic scale"
            facts[name] = float(np.exp(self.params["spread", "Intercept"]))
        if self.reporting:
            facts["Even chance of being reported at"] = money(self.reporting[0])
            facts["Share reported above the threshold"] = f"{self.reported_share:.1%}"
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Forms tried": self._evidence} if len(self._evidence) > 1 else {}

    def _notes(self) -> list[str]:
        notes = []
        if self.model.reporting == "auto" and np.ptp(weights_of(self.require_data())) > 0:
            notes.append("The losses have weights of their own, so no reporting term was tried.")
        elif self.model.reporting == "auto":
            notes.append(
                "A reporting term is kept if its gain, twice its lead in log-likelihood, exceeds 6 "
                f"and it reports at least {self.model.least_reported:.0%} of the losses."
            )
        if self._others(0.95):
            notes.append(
                "The data cannot rule out another family or reporting curve, so the location's "
                "intervals and p-values allow for it. The standard errors are the chosen form's."
            )
        return notes


class _WarmRefitter(Refitter):
    """Refits on arrays from the fit's own maximum, with a bank's count as a weight."""

    def __init__(self, fit: TruncatedRegressionFit, model: TruncatedRegression, form: Form) -> None:
        super().__init__(fit, model)
        self.form, self.rows = form, Rows.of(self.losses, self.matrices)
        self.start = self.rows.likelihood(form).point(fit.coefficients.values)

    def on_simulated(self, table: pd.DataFrame) -> Array | None:
        # The sample came from this fit, so one search from it replaces many starts.
        maximum = Rows.of(table, self.matrices).climb(self.form, self.start)
        return np.hstack(maximum.coefficients) if maximum.converged else None

    def refit(self, counts: Array) -> Array | None:
        times = counts[self.units.of_losses]
        kept = np.flatnonzero(times)
        rows = self.rows.take(kept, (self.rows.weights * times)[kept])
        if not rows.full_rank:
            return super().refit(counts)  # a level is absent, so the design must change
        maximum = rows.climb(self.form, self.start)
        return np.hstack(maximum.coefficients) if maximum.converged else None

    def above(self, table: pd.DataFrame, rows: Array) -> Array | None:
        if len(rows) <= len(self.start):
            return None
        part = replace(self.rows.take(rows, weights_of(table)), t=logs(thresholds_of(table)))
        form, start = self.form, self.start
        curve: Any = ()
        if form.estimated:
            # Little of the curve shows above a higher threshold, so it stays as it was estimated.
            start, curve = start[:-2], tuple(start[-2:])
            form = Form(form.family, curve=curve)
        maximum = part.climb(form, start)
        if gain_over_pareto(part, form, maximum) <= CHI2_95:
            return None
        if not part.full_rank and not curve:
            return self.on_rows(table, rows)
        return np.r_[*maximum.coefficients, curve] if maximum.converged else None


_FAMILIES = ("lognormal", "loglogistic")


@dataclass(frozen=True)
class TruncatedRegression(ScalingModel[TruncatedRegressionFit]):
    """Maximum likelihood for log losses that are recorded only from each row's threshold.

    A loss may also have a chance of being reported that rises with its size, along a logistic
    curve in logs. Scaling keeps a loss's standardised residual, moves its threshold the same
    way, and divides its weight by that chance.

    Parameters
    ----------
    formula : str
        The covariates of the location, such as ``"log(assets) + business_line"``.
    spread : str, default "1"
        The covariates of the log spread.
    family : {"auto", "lognormal", "loglogistic"}
        ``"auto"`` takes the one that fits better. It pairs an estimated reporting curve with
        the lognormal, since the curve and a heavier family can stand in for each other.
    reporting : "auto", bool, (float, float) or ReportingBias fit
        ``"auto"`` keeps a reporting curve only if it adds more than 6 to twice the
        log-likelihood and implies that at least ``least_reported`` of the losses were
        reported. It tries none where the losses have unequal weights. A pair fixes the curve:
        the amount with an even chance of being reported, and the spread in logs.
    least_reported : float, default 0.05
        The smallest share of the losses above the threshold that a believable curve reports.
    cov : {"clustered", "sandwich", "classical"}, optional
        By default clustered if there is a ``bank`` column, else sandwich if there are
        weights, else classical.
    reference : mapping, optional
        The reference level of a categorical column. By default, the first in sorted order.
    """

    formula: str
    spread: str = "1"
    family: str = "auto"
    reporting: Any = "auto"
    _: KW_ONLY
    least_reported: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, ("auto", *_FAMILIES))
        check_number("least_reported", self.least_reported, 0, 1, closed=True)
        object.__setattr__(self, "reporting", _read_reporting(self.reporting))

    def formulas(self) -> dict[str, str]:
        return {"location": self.formula, "spread": self.spread}

    def estimate(self, sample: Sample) -> TruncatedRegressionFit:
        table, reporting, curve = sample.table, self.reporting, None
        if isinstance(reporting, tuple):
            curve, reporting = tuple(np.log(reporting).tolist()), False
        elif reporting == "auto" and np.ptp(weights_of(table)) > 0:
            reporting = False  # the weights may already be a correction for reporting
        families = list(_FAMILIES) if self.family == "auto" else [self.family]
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
            family=chosen.form.family,
            identified=choice.identified,
            reported_share=chosen.reported,
            llf=chosen.maximum.llf - jacobian,
            nobs=len(table),
            converged=chosen.maximum.converged,
            cov_type=errors.label,
            _coefficients=coefficients[chosen],
            _rivals=tuple(
                Rival(c.form.family, _coefficients(c, sample, errors, c.form.estimated), behind)
                for c, behind in choice.rivals.items()
            ),
            _evidence=pd.DataFrame(),
            designs=sample.designs,
            data=table,
            banks=sample.banks,
        )
        evidence = _evidence(fit, choice, coefficients, jacobian)
        self._warn(choice, evidence)
        return replace(fit, _evidence=evidence)

    def _warn(self, choice: Choice, evidence: pd.DataFrame) -> None:
        chosen, refused = choice.chosen, choice.refused
        if not choice.identified:
            warn(
                IdentificationWarning(
                    "The data cannot identify the size effect. Above the threshold the losses are "
                    "as good as Pareto, and a Pareto tail looks the same at every scale, so the "
                    "intervals are unbounded. Lower the threshold or add data; do not rely on "
                    "this scaling."
                )
            )
        elif not chosen.maximum.converged:
            warn(
                ConvergenceWarning(
                    "The likelihood has no maximum that could be found, so the estimates cannot be "
                    "trusted. Merge levels with very few losses, or simplify the formulas"
                    + (", or set reporting=False." if chosen.form.estimated else ".")
                )
            )
        if chosen.form.estimated and (gain := choice.best_plain.behind(chosen)) <= LEAST_GAIN:
            warn(
                ModelWarning(
                    "The data gives little support to the reporting curve that was asked for "
                    f"(twice the log-likelihood gains {gain:.1f}). Without real reporting bias, "
                    "such a curve understates large losses badly. Keep it only on outside "
                    'evidence, and compare with reporting="auto".'
                )
            )
        if refused:
            warn(ModelWarning(self._refusal(choice, refused, evidence)))
        for candidate in (c for c in (chosen, refused) if c and c.form.estimated):
            amount, spread = np.exp(candidate.maximum.x[-2:])
            if spread < 0.03 * np.std(candidate.rows.y):
                warn(
                    ModelWarning(
                        f"The reporting curve is a step at about {money(amount)}, which suggests "
                        "that losses were recorded only from there. If so, set that threshold."
                    )
                )
        if chosen.reported < self.least_reported:
            warn(
                ModelWarning(
                    f"The reporting curve implies that only {chosen.reported:.2%} of the "
                    "recordable losses were reported, so a few losses carry nearly all the "
                    'weight. It may stand in for a wrong family: compare with reporting="auto".'
                )
            )
        if chosen.form.curve and chosen.reported > 0.999:
            warn(
                ModelWarning(
                    "The fixed reporting curve has no effect on these losses. Its first number is "
                    "an amount in plain currency units, not a log: check it."
                )
            )

    def _refusal(self, choice: Choice, refused: Candidate, evidence: pd.DataFrame) -> str:
        both = "."
        if "elasticity" in evidence:
            theirs, ours = (evidence["elasticity"][str(c.form)] for c in (refused, choice.chosen))
            both = f": it gives an elasticity of {theirs:.2f}, against {ours:.4f} here."
        if refused.reported < self.least_reported:
            reason = (
                f"It implies that only {100 * refused.reported:.2g}% of the recordable losses "
                "were reported, which is implausible; it more likely stands in for a wrong family."
            )
        else:
            reason = "Its likelihood has no maximum, so its estimates are arbitrary."
        return (
            f"A model with reporting bias fits better (twice the log-likelihood gains "
            f"{choice.best_plain.behind(refused):.1f}) but was not used{both} {reason} Treat the "
            "size effect as less certain than its interval says, and see reporting=True."
        )


def _read_reporting(reporting: Any) -> Any:
    if isinstance(reporting, bool | np.bool_):
        return bool(reporting)
    if isinstance(reporting, str):
        check_choice("reporting", reporting, ("auto", True, False))
        return reporting
    if hasattr(reporting, "midpoint") and hasattr(reporting, "spread"):
        reporting = (np.exp(reporting.midpoint), reporting.spread)
    if not isinstance(reporting, tuple | list) or len(reporting) != 2:
        raise InputError(
            'reporting must be "auto", True, False, a ReportingBias fit, or a fixed curve as an '
            f"(amount, spread) pair such as (4e6, 0.8), not {reporting!r}."
        )
    return tuple(check_number("Each number of a reporting curve", x, 0) for x in reporting)


def _coefficients(
    candidate: Candidate, sample: Sample, errors: CovarianceSpec, on_ridge: bool = False
) -> Coefficients:
    terms = {name: design.terms for name, design in sample.designs.items()}
    terms |= {"reporting": CURVE_TERMS} if candidate.form.estimated else {}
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
            outcome = "not ruled out" if c in choice.rivals else "not used"
        rows[str(c.form)] = row | {"reported": c.reported, "outcome": outcome}
    return pd.DataFrame.from_dict(rows, orient="index")
