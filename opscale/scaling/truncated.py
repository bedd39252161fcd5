"""The default scaling model: a regression that knows about thresholds and reporting bias."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale.data.checks import check_number
from opscale.data.losses import weights_of
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    ModelWarning,
    check_choice,
    warn,
)
from opscale.estimation.covariance import Errors, choose_errors
from opscale.estimation.results import Coefficients
from opscale.estimation.summary import money
from opscale.scaling.model import Sample, ScalingModel
from opscale.scaling.truncated_choice import LEAST_GAIN, Candidate, Choice, choose
from opscale.scaling.truncated_fit import CURVE_TERMS, Rival, TruncatedRegressionFit
from opscale.scaling.truncated_likelihood import Rows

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

    def _formulas(self) -> dict[str, str]:
        return {"location": self.formula, "spread": self.spread}

    def _fit(self, sample: Sample) -> TruncatedRegressionFit:
        table, reporting, curve = sample.table, self.reporting, None
        if isinstance(reporting, tuple):
            curve, reporting = tuple(np.log(reporting).tolist()), False
        elif reporting == "auto" and np.ptp(weights_of(table)) > 0:
            reporting = False  # the weights may already be a correction for reporting
        families = list(_FAMILIES) if self.family == "auto" else [self.family]
        rows, errors = Rows.of(table, sample.matrices), choose_errors(table, self.cov)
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
            _designs=sample.designs,
            _losses=table,
            _banks=sample.banks,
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
    candidate: Candidate, sample: Sample, errors: Errors, on_ridge: bool = False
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
    sized = len(choice.candidates) > 1 and fit._has_size()
    elasticity = fit._elasticity_of(None) if sized else None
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
