"""A target's severity with its estimation error, by the delta method or a bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import thresholds_of
from opscale.errors import (
    DataWarning,
    InferenceWarning,
    InputError,
    TailWarning,
    warn,
)
from opscale.estimation.results import Coefficients, critical_value
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency.cell_mix import warn_of_market_mix
from opscale.scaling.gamlss.fit import GAMLSSFit
from opscale.scaling.inference.bootstrap import Bootstrap
from opscale.scaling.target import Mix, TargetLike
from opscale.severity.results import SeverityFit

_STEP = 1e-3  # in standard errors


@dataclass(frozen=True, eq=False)
class UncertainSeverity:
    """The distribution of a loss at or above a threshold, with its estimation error.

    ``draws`` are those of a bootstrap. Otherwise ``pairs`` lie a small step to either side of
    the estimates in each independent direction, and ``critical`` is an interval's half-width in
    standard errors: NaN if there are none, infinite if the estimates are unbounded.
    """

    law: Any  # saved files know the distribution by this name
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

    def quantiles(self, tail: Array) -> Array:
        """The amounts with these exceedance probabilities, then their lower and upper limits."""
        amounts = self.law.isf(tail)
        if self.draws:
            return np.vstack(
                [amounts, self._percentiles(lambda distribution: distribution.isf(tail))]
            )
        # The interval of a quantile inverts that of its exceedance probability.
        _, rarer, commoner = self.log_exceedances(amounts)
        return np.vstack([amounts, self.law.isf(np.exp([commoner, rarer]))])

    def log_exceedances(self, amounts: Array) -> Array:
        """Each amount's log exceedance probability, then its lower and upper limits."""
        centre = self.law.logsf(amounts)
        if self.draws:
            return np.vstack(
                [centre, self._percentiles(lambda distribution: distribution.logsf(amounts))]
            )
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
        values = [statistic(distribution) for distribution in self.draws]
        with np.errstate(invalid="ignore"):
            return np.quantile(values, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)


def uncertain_severity(
    fit: Any,
    target: TargetLike | None,
    threshold: float | None,
    mix: Mix,
    level: float,
    bootstrap: Bootstrap | None,
) -> UncertainSeverity:
    """The target's severity under any fit that has a ``distribution``."""
    level = check_number("level", level, 0, 1)
    if not isinstance(fit, DistributionalFit):
        _require_distribution(fit)
        if any(option is not None for option in (target, threshold, mix, bootstrap)):
            raise InputError(
                "This fit has one distribution, from its own threshold. Pass None as the target, "
                "and leave out threshold, mix and bootstrap."
            )
        return _without_covariates(fit, level)
    if threshold is None:
        threshold = _common_threshold(fit)
    elif isinstance(fit, GAMLSSFit) and not threshold:
        threshold = fit.lowest_threshold
    fit.repeat_warnings()
    distribution_of = fit.distribution_of({} if target is None else target, threshold, mix)
    if mix is None and target is not None:
        warn_of_market_mix(fit, target, threshold, (), "Name the cell in the target, or give mix=.")
    largest = np.inf if fit.data is None else fit.data["amount"].max()
    known = UncertainSeverity(distribution_of(fit), threshold, level, largest)
    if bootstrap is not None:
        if not isinstance(bootstrap, Bootstrap) or not np.array_equal(
            bootstrap.fit.coefficients.values, fit.coefficients.values
        ):
            raise InputError("bootstrap must be the result of this fit's bootstrap().")
        for warning in bootstrap.warnings:
            warn(warning)
        return replace(known, draws=tuple(map(distribution_of, bootstrap.fits)))
    return _by_delta_method(known, fit.coefficients, lambda x: distribution_of(fit.with_params(x)))


def _common_threshold(fit: DistributionalFit) -> float:
    """The threshold from which every fitted bank's losses can be counted, as frequencies are."""
    lowest = fit.lowest_threshold
    highest = lowest if fit.data is None else float(thresholds_of(fit.data).max())
    if highest > lowest:
        warn(
            DataWarning(
                f"The fitted losses have thresholds from {money(lowest)} to {money(highest)}. The "
                "frequency is taken to refer to the highest. Give threshold= to confirm it."
            )
        )
    return highest


def _require_distribution(fit: Any) -> None:
    if not hasattr(getattr(fit, "distribution", None), "isf"):
        raise InputError(
            f"Scenario points need a fit with a distribution, which {type(fit).__name__} is not. "
            "Use a fitted GAMLSS or TruncatedRegression."
        )


def _without_covariates(fit: Any, level: float) -> UncertainSeverity:
    """The severity of a fit without covariates."""
    distribution = fit.distribution
    known = UncertainSeverity(distribution, float(distribution.support()[0]), level)
    if not isinstance(fit, SeverityFit):
        return _without_interval(known)
    if np.isinf(distribution.mean()):
        warn(TailWarning("The fitted mean is infinite, so the points grow very fast."))
    return _by_delta_method(known, fit.unconstrained, lambda x: replace(fit, _eta=x).distribution)


def _by_delta_method(
    known: UncertainSeverity, estimates: Coefficients, distribution_at: Callable[[Array], Any]
) -> UncertainSeverity:
    if np.isinf(estimates.covariance).any():
        return replace(known, critical=np.inf)
    if np.isnan(estimates.covariance).any():
        return _without_interval(known)
    if estimates.unsupported(lambda values: np.log(distribution_at(values).isf(0.1))):
        return _without_interval(known)
    centre, steps = estimates.values, _STEP * estimates.root().T
    pairs = tuple(
        (distribution_at(centre + step), distribution_at(centre - step)) for step in steps
    )
    return replace(known, pairs=pairs, critical=critical_value(estimates.df.min(), known.level))


def _without_interval(known: UncertainSeverity) -> UncertainSeverity:
    warn(
        InferenceWarning(
            "The points have no interval, because the fit has no covariance of its parameters. "
            "For one, use a model that was fitted to the losses of enough banks, and converged."
        )
    )
    return known
