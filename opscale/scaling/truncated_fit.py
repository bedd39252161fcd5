"""A fitted truncated regression: its scaling, and intervals that allow for the choice of form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.losses import is_scaled, logs, thresholds_of, weights_of
from opscale.estimation.results import Coefficients, Estimate, critical_value
from opscale.estimation.summary import money
from opscale.scaling.base import Matrices
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.profile import Profile, profile
from opscale.scaling.refitting import Refitter
from opscale.scaling.truncated_likelihood import CHI2_95, Form, Rows, gain_over_pareto
from opscale.scaling.truncated_reporting import log_curve, log_seen
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family

if TYPE_CHECKING:
    from opscale.scaling.truncated import TruncatedRegression

CURVE_TERMS = ("midpoint", "log_spread")


@dataclass(frozen=True, eq=False)
class Rival:
    """Another form's fit, and twice the log-likelihood by which it trails the best."""

    family: str
    coefficients: Coefficients
    behind: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TruncatedRegressionFit(DistributionalFit):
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

    def profile(self, column: str | None = None, level: float = 0.95) -> Profile:
        """The profile likelihood of the elasticity under the chosen form, and its interval.

        Unlike an interval from a standard error, it need not be symmetric or bounded. It is
        widened by the ratio of the clustered or sandwich variance to the classical one.

        Parameters
        ----------
        column, level
            As in `elasticity`.

        Returns
        -------
        Profile
            With ``value``, ``lower``, ``upper``, ``table`` and ``plot()``.
        """
        return profile(self, self._size_column(column), level)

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

    def _refitter(self) -> Refitter:
        return _WarmRefitter(self)

    def _move(
        self, amounts: Array, source: Matrices, target: Matrices, table: pd.DataFrame
    ) -> Array:
        location = self._predictor("location", source)
        stretch = np.expm1(self._predictor("spread", target) - self._predictor("spread", source))
        shift = self._predictor("location", target) - location
        return amounts * np.exp(shift + stretch * (np.log(amounts) - location))

    def _weights(self, scaled: pd.DataFrame) -> Array | None:
        if self._curve is None:
            return None
        first = "original_" if is_scaled(scaled) else ""
        amounts = scaled[f"{first}amount"].to_numpy()
        weights = np.asarray(scaled.get(f"{first}weight", 1.0))
        return weights * np.exp(-log_curve(np.log(amounts), *self._curve))

    def _log_reported(self, matrices: Matrices, thresholds: Array) -> Array:
        if self._curve is None:
            return self._log_recorded(matrices, thresholds)
        eta = self._eta(matrices, thresholds)
        return log_seen(self._family, logs(thresholds), *eta, *self._curve)

    def _log_exceedance(self) -> Array:
        matrices, amounts = self._matrices(self._losses), self._losses["amount"].to_numpy()
        recorded = self._log_reported(matrices, thresholds_of(self._losses))
        return np.minimum(self._log_reported(matrices, amounts) - recorded, 0)

    def _amounts_at(self, logq: Array) -> Array:
        """The inverse of `_log_exceedance`, row by row."""
        matrices, thresholds = self._matrices(self._losses), thresholds_of(self._losses)
        eta = self._eta(matrices, thresholds)
        y = self._family.quantile(logq + self._log_recorded(matrices, thresholds), *eta)
        if self._curve is not None:
            wanted = logq + self._log_reported(matrices, thresholds)
            # The log survival function is concave, so after one step Newton's method closes in
            # from above. Where few losses are reported, that first step is held back.
            for _ in range(200):
                seen = log_seen(self._family, y, *eta, *self._curve)
                density = self._family.logpdf(y, *eta) + log_curve(y, *self._curve)
                step = np.minimum((seen - wanted) * np.exp(seen - density), 2 * np.exp(eta[1]))
                y = y + step
                if np.abs(seen - wanted).max() < 1e-8:
                    break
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
        own, k = super()._linear(gradient, level), len(self._designs["location"].terms)
        if (
            gradient[k:].any() or not gradient.any()
        ):  # only the location means the same under every form
            return own
        for fit, behind, left in self._others(level):
            other = fit._linear(np.r_[gradient[:k], np.zeros(len(fit.params) - k)], level)
            half, statistic = left * (other.upper - other.value), (other.value / other.se) ** 2
            pvalue = 2 * special.stdtr(fit._coefficients.df.min(), -np.sqrt(statistic + behind))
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
            centre, lower, upper = fit._interval(logs, level, name, index).to_numpy().T
            table["lower"] = np.minimum(table["lower"], centre * (lower / centre) ** left)
            table["upper"] = np.maximum(table["upper"], centre * (upper / centre) ** left)
        return table

    def _title(self) -> str:
        return f"Truncated regression, {self._form}"

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        if self._designs["spread"].terms == ("Intercept",):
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
        if self.model.reporting == "auto" and np.ptp(weights_of(self._losses)) > 0:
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

    fit: TruncatedRegressionFit

    def __init__(self, fit: TruncatedRegressionFit) -> None:
        super().__init__(fit)
        self.rows = Rows.of(fit._losses, self.matrices)
        self.start = self.rows.likelihood(fit._form).point(fit._coefficients.values)

    def refit(self, counts: Array) -> Array | None:
        times = counts[self.units.of_losses]
        kept = np.flatnonzero(times)
        rows = self.rows.take(kept, (self.rows.weights * times)[kept])
        if not rows.full_rank:
            return super().refit(counts)  # a level is absent, so the design must change
        maximum = rows.climb(self.fit._form, self.start)
        return np.hstack(maximum.coefficients) if maximum.converged else None

    def above(self, table: pd.DataFrame, rows: Array) -> Array | None:
        if len(rows) <= len(self.start):
            return None
        part = replace(self.rows.take(rows, weights_of(table)), t=logs(thresholds_of(table)))
        form, start = self.fit._form, self.start
        curve: Any = ()
        if form.estimated:
            # Little of the curve shows above a higher threshold, so it stays as it was estimated.
            start, curve = start[:-2], tuple(start[-2:])
            form = Form(self.fit.family, curve=curve)
        maximum = part.climb(form, start)
        if gain_over_pareto(part, form, maximum) <= CHI2_95:
            return None
        if not part.full_rank and not curve:
            return self.on_rows(table, rows)
        return np.r_[*maximum.coefficients, curve] if maximum.converged else None
