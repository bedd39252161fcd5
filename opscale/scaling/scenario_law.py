"""A target's law of losses, with the uncertainty of its quantiles and exceedances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import thresholds_of
from opscale.errors import InferenceWarning, InputError, TailWarning, warn
from opscale.estimation.results import Coefficients, critical_value
from opscale.estimation.summary import money
from opscale.scaling.bootstrap import Bootstrap
from opscale.scaling.distributional import DistributionalFit, Mix
from opscale.scaling.gamlss_fit import GAMLSSFit
from opscale.scaling.target import TargetLike
from opscale.severity.results import SeverityFit

_STEP = 1e-3  # in standard errors


@dataclass(frozen=True, eq=False)
class UncertainLaw:
    """The law of a loss at or above a threshold, and the laws that the data also allows.

    ``draws`` are the laws of a bootstrap. Otherwise ``pairs`` lie a small step to either side of
    the estimates in each independent direction, and ``critical`` is an interval's half-width in
    standard errors: NaN if there are none, infinite if the estimates are unbounded.
    """

    law: Any
    threshold: float
    level: float
    largest: float = np.inf
    draws: tuple[Any, ...] = ()
    pairs: tuple[tuple[Any, Any], ...] = ()
    critical: float = np.nan

    @property
    def label(self) -> str:
        """How the intervals are computed."""
        if self.draws:
            return f"{100 * self.level:g}%, from {len(self.draws)} bootstrap draws"
        return "none" if np.isnan(self.critical) else f"{100 * self.level:g}%, by the delta method"

    def quantiles(self, chances: Array) -> Array:
        """The amounts that are exceeded with these chances, then their lower and upper limits."""
        amounts = self.law.isf(chances)
        if self.draws:
            return np.vstack([amounts, self._percentiles(lambda law: law.isf(chances))])
        # An amount is less certain by as much as its chance of being exceeded is.
        _, rarer, commoner = self.log_exceedances(amounts)
        return np.vstack([amounts, self.law.isf(np.exp([commoner, rarer]))])

    def log_exceedances(self, amounts: Array) -> Array:
        """The log chance of exceeding each amount, then its lower and upper limits."""
        centre = self.law.logsf(amounts)
        if self.draws:
            return np.vstack([centre, self._percentiles(lambda law: law.logsf(amounts))])
        # The log of the cumulative hazard is close to linear in the coefficients, and any
        # interval for it stays above the threshold.
        with np.errstate(all="ignore"):
            slopes = [
                np.log(a.logsf(amounts) / b.logsf(amounts)) / (2 * _STEP) for a, b in self.pairs
            ]
            half = self.critical * (np.linalg.norm(slopes, axis=0) if slopes else 1.0)
            limits = centre * np.exp(np.outer([1, -1], half))
        return np.vstack([centre, np.where(centre == 0, 0.0, limits)])

    def warn_if_beyond_data(self, points: pd.Series) -> None:
        """Warn of the points, by return period, that exceed every fitted loss."""
        beyond = points.index[points > self.largest]
        if len(beyond):
            warn(
                TailWarning(
                    f"From 1 in {beyond.min():g} years the points exceed the largest fitted loss "
                    f"({money(self.largest)}), so they rest on the family's tail and not on data. "
                    "Compare another family."
                )
            )

    def _percentiles(self, statistic: Callable[[Any], Array]) -> Array:
        values = [statistic(law) for law in self.draws]
        with np.errstate(invalid="ignore"):
            return np.quantile(values, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)


def uncertain_law(
    fit: Any,
    target: TargetLike | None,
    threshold: float | None,
    mix: Mix,
    level: float,
    bootstrap: Bootstrap | None,
) -> UncertainLaw:
    """The target's law under any fit that has a ``distribution``."""
    level = check_number("level", level, 0, 1)
    if threshold is not None:
        threshold = check_number("threshold", threshold, 0, closed=True)
    if not isinstance(fit, DistributionalFit):
        _require_distribution(fit)
        if any(option is not None for option in (target, threshold, mix, bootstrap)):
            raise InputError(
                "This fit has one distribution, from its own threshold. Pass None as the target, "
                "and leave out threshold, mix and bootstrap."
            )
        return _single_law(fit, level)
    if isinstance(fit, GAMLSSFit):
        threshold = threshold or fit._lowest
    elif threshold is None:
        threshold = float(thresholds_of(fit._losses).min())
    fit._pass_on_doubts()
    law_of = fit._law_of({} if target is None else target, threshold, mix)
    largest = fit._losses["amount"].max() if fit.nobs else np.inf
    known = UncertainLaw(law_of(fit), threshold, level, largest)
    if bootstrap is not None:
        if not isinstance(bootstrap, Bootstrap) or not bootstrap._fit.params.equals(fit.params):
            raise InputError("bootstrap must be the result of this fit's bootstrap().")
        for doubt in bootstrap.warnings:
            warn(doubt)
        return replace(known, draws=tuple(map(law_of, bootstrap.fits)))
    return _by_delta_method(known, fit._coefficients, lambda x: law_of(fit._with_values(x)))


def _require_distribution(fit: Any) -> None:
    if not hasattr(getattr(fit, "distribution", None), "isf"):
        raise InputError(
            f"Scenario points need a fit with a distribution, which {type(fit).__name__} is not. "
            "Use a fitted GAMLSS or TruncatedRegression."
        )


def _single_law(fit: Any, level: float) -> UncertainLaw:
    """The law of a fit without covariates."""
    law = fit.distribution
    known = UncertainLaw(law, float(law.support()[0]), level)
    if not isinstance(fit, SeverityFit):
        return _without_interval(known)
    if np.isinf(law.mean()):
        warn(TailWarning("The fitted mean is infinite, so the points grow very fast."))
    terms = {"severity": list(fit.params.index)}
    estimates = Coefficients.of(terms, [fit._eta], fit._covariance, fit._df)
    return _by_delta_method(known, estimates, lambda x: replace(fit, _eta=x).distribution)


def _by_delta_method(
    known: UncertainLaw, estimates: Coefficients, law_at: Callable[[Array], Any]
) -> UncertainLaw:
    if np.isinf(estimates.covariance).any():
        return replace(known, critical=np.inf)
    if np.isnan(estimates.covariance).any():
        return _without_interval(known)
    centre, steps = estimates.values, _STEP * estimates.root().T
    pairs = tuple((law_at(centre + step), law_at(centre - step)) for step in steps)
    return replace(known, pairs=pairs, critical=critical_value(estimates.df.min(), known.level))


def _without_interval(known: UncertainLaw) -> UncertainLaw:
    warn(
        InferenceWarning(
            "The points have no interval, because the fit has no covariance of its parameters. "
            "For one, use a model that was fitted to the losses and converged."
        )
    )
    return known
