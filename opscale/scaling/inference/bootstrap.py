"""The bootstrap over banks, through every stage of a scaling model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, Seed
from opscale.data.checks import check_count, check_number
from opscale.errors import InferenceWarning, InputError, collect, warn
from opscale.estimation.coefficients import Coefficients, confidence_level
from opscale.estimation.covariance import FEW_BANKS, with_bank_leverage
from opscale.estimation.resampling import replicate
from opscale.estimation.results import Estimate, Result
from opscale.estimation.summary import Summary, summarise
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.protocol import Fit
from opscale.scaling.target import Mix, TargetLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Result):
    """A scaling model refitted on resamples of its banks. Intervals are percentile intervals.

    Attributes
    ----------
    fits : tuple of ScalingFit
        The fit with each draw's coefficients, for any statistic of your own. A coefficient
        that a draw cannot determine, such as that of an absent level, keeps its estimate.
    failed : int
        The number of draws that could not be fitted.
    """

    fits: tuple[Fit, ...]
    failed: int
    _fit: Fit
    _values: Array

    @property
    def fit(self) -> Fit:
        """The fit that was resampled."""
        return self._fit

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, a row for each draw, with NaN where it cannot determine one."""
        return pd.DataFrame(self._values.copy(), columns=self._fit.coefficients.index)

    @property
    def bse(self) -> pd.Series:
        """The bootstrap standard errors."""
        return self.params.std().mask(self._coefficients.unsupported_terms()).rename("se")

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Intervals for the coefficients, in columns ``lower`` and ``upper``.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the percentile intervals.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.
        """
        level = confidence_level(level, alpha)
        ends = self.params.quantile(_ends(level)).T.set_axis(["lower", "upper"], axis=1)
        ends.loc[self._coefficients.unsupported_terms()] = np.nan
        return ends

    def elasticity(
        self, column: str | None = None, level: float = 0.95, *, alpha: float | None = None
    ) -> Estimate:
        """The size elasticity, as `ScalingFit.elasticity` defines it, with its interval.

        Parameters
        ----------
        column : str, optional
            The size, as in `ScalingFit.elasticity`.
        level : float, default 0.95
            The coverage of the percentile interval.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.
        """
        level = confidence_level(level, alpha)
        effect = self._fit.elasticity_of(column)
        if self._unsupported(effect):
            return Estimate(effect(self._fit), np.nan, np.nan, np.nan, np.nan)
        draws = pd.Series([effect(fit) for fit in self.fits])
        beyond = min((draws <= 0).sum(), (draws >= 0).sum())
        lower, upper = draws.quantile(_ends(level)).tolist()
        pvalue = float(min(1, 2 * (1 + beyond) / (1 + len(draws))))
        return Estimate(effect(self._fit), float(draws.std()), lower, upper, pvalue)

    def factors(
        self,
        losses: pd.DataFrame,
        target: TargetLike,
        banks: pd.DataFrame | None = None,
        *,
        level: float = 0.95,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Each loss's scaling factor with its interval.

        Parameters
        ----------
        losses, target, banks
            As in `ScalingFit.scale`.
        level : float, default 0.95
            The coverage of the percentile intervals.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.
        """
        level = confidence_level(level, alpha)
        logs = self._fit.log_factors_of(losses, target, banks)
        return self._interval(logs, level, "factor", losses.index)

    def quantiles(
        self,
        target: TargetLike,
        levels: Sequence[float] = (0.5, 0.9, 0.99, 0.999),
        *,
        threshold: float = 0.0,
        mix: Mix = None,
        level: float = 0.95,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """The target's quantiles with their intervals.

        Parameters
        ----------
        target, levels, threshold, mix
            As in `DistributionalFit.quantiles`.
        level : float, default 0.95
            The coverage of the percentile intervals.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.
        """
        level = confidence_level(level, alpha)
        logs, index = self._fit.log_quantiles_of(target, levels, threshold, mix)
        return self._interval(logs, level, "quantile", index)

    def summary(self) -> Summary:
        """Each coefficient with both standard errors and its bootstrap interval."""
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        analytic = self._fit.coefficients.table()
        table.insert(0, "estimate", analytic["estimate"])
        table.insert(1, "analytic se", analytic["se"])
        table.insert(2, "bootstrap se", self.bse)
        count = len(self.fits)
        # The standard error of a sample quantile, for a roughly normal statistic.
        end = np.sqrt(0.025 * 0.975 / count * 2 * np.pi) * np.exp(special.ndtri(0.975) ** 2 / 2)
        facts = {
            "Resampled": "banks" if "bank" in self._fit.require_data() else "single losses",
            "Draws": count,
            "Draws that failed": self.failed,
            "Simulation error of a standard error": f"{(2 * count) ** -0.5:.1%} of it",
            "Simulation error of an interval's end": f"{end:.2f} standard errors",
        }
        tables = {name: table.loc[name] for name in table.index.unique("equation")}
        return summarise(f"Bootstrap: {self._fit.title}", facts, tables, (), self.warnings)

    @cached_property
    def _coefficients(self) -> Coefficients:
        """Every resample that can estimate what a single bank determines gives the same value."""
        fit, table = self._fit, self._fit.require_data()
        with collect(quiet=True):
            matrices = fit.design_matrices(table)
        return with_bank_leverage(fit.coefficients, table, fit.designs, matrices)

    def _unsupported(self, figure: Callable[[Any], Any]) -> Any:
        return self._coefficients.unsupported(lambda values: figure(self._fit.with_params(values)))

    def _interval(
        self, logs: Callable[[Any], Array], level: float, name: str, index: pd.Index
    ) -> pd.DataFrame:
        ends = np.quantile([logs(fit) for fit in self.fits], _ends(level), axis=0)
        lower, upper = np.where(self._unsupported(logs), np.nan, ends)
        return np.exp(pd.DataFrame({name: logs(self._fit), "lower": lower, "upper": upper}, index))


def _ends(level: float) -> list[float]:
    tail = (1 - check_number("level", level, 0, 1)) / 2
    return [tail, 1 - tail]


def bootstrap(refitter: Refitter, replicates: int, seed: Seed, workers: int | None) -> Bootstrap:
    """Refit a model on resamples of its banks."""
    check_count("replicates", replicates, 2)
    fit, count = refitter.fit, len(refitter.units.names)
    if count < 2:
        raise InputError(
            "A bootstrap over banks needs several banks. Remove the 'bank' column to resample "
            "single losses."
        )
    values = np.array(replicate(refitter, replicates, seed, workers=workers, progress="Bootstrap"))
    values = values[~np.isnan(values).all(axis=1)]
    failed = replicates - len(values)
    if len(values) < 2:
        raise InputError(
            f"Only {len(values)} of {replicates} resamples could be fitted. Read the fit's "
            "warnings, and use a simpler model or more data."
        )
    with collect() as caught:
        fit.repeat_warnings()
        if failed:
            warn(
                InferenceWarning(
                    f"{failed} of {replicates} resamples could not be fitted and are left out, so "
                    "the intervals may be too narrow. Merge rare levels or simplify the model."
                )
            )
        if "bank" in fit.require_data() and count < FEW_BANKS:
            warn(
                InferenceWarning(
                    f"The bootstrap draws from only {count} banks, so its intervals tend to be too "
                    "narrow. Read them as optimistic, and look at fit.sensitivity()."
                )
            )
    return Bootstrap(
        fits=tuple(map(refitter.as_fit, values)),
        failed=failed,
        warnings=tuple(caught),
        _fit=fit,
        _values=values,
    )
