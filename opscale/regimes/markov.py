"""The Markov regime-switching model of Engel and Hamilton (1990)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array, Seed
from opscale.data.checks import check_count
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.resampling import seed_sequence
from opscale.estimation.results import Coefficients
from opscale.regimes.em import Climbs, climb, draw_starts
from opscale.regimes.fit import RegimeFit
from opscale.regimes.hamilton import infer
from opscale.regimes.labels import regime_names
from opscale.regimes.periods import PERIODS, as_index, numbered
from opscale.regimes.prior import Prior
from opscale.regimes.series import AVERAGES, as_series, loss_series
from opscale.regimes.summit import EDGE, Summit, finish

_FEW_PERIODS = 15  # for each regime


@dataclass(frozen=True)
class MarkovRegimes:
    """A series that is normal about a mean, with a variance, that a hidden Markov chain picks.

    The chain starts from its stationary distribution. EM climbs the penalised likelihood from
    several starts, and Newton's method finishes the best climb.

    Parameters
    ----------
    n_regimes : int, default 2
    prior : Prior
        By default the one behind Simitzis (2012).
    standardize : bool, default True
        Apply the prior to the standardised series, so that no unit can change the regimes.
        Results are in the series' own unit either way.
    starts : int, default 20
        The number of starting points.
    seed : int, default 0
        It draws those points.
    per : {"year", "quarter"}, optional
        When given losses, the period of their series. By default the year, or in a
        `PowerLaw` with selection the period of the bank table.
    average : {"mean_log", "log_mean"}, optional
        When given losses, their average as in `loss_series`. By default the mean log loss.
    """

    n_regimes: int = 2
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)
    standardize: bool = True
    _: KW_ONLY
    starts: int = 20
    seed: Seed = 0
    per: str | None = None
    average: str | None = None

    def __post_init__(self) -> None:
        check_count("n_regimes", self.n_regimes, 2)
        check_count("starts", self.starts)
        check_choice("standardize", self.standardize, (True, False))
        check_choice("per", self.per, (None, *PERIODS))
        check_choice("average", self.average, (None, *AVERAGES))
        if not isinstance(self.prior, Prior):
            raise InputError("prior must be a Prior, such as Prior(0, 0, 0) for none.")
        # One plain number, so that every fit and every worker draws the same starts.
        drawn = int(seed_sequence(self.seed).generate_state(1)[0])
        plain = isinstance(self.seed, int | np.integer)
        object.__setattr__(self, "seed", int(self.seed) if plain else drawn)  # type: ignore[arg-type]

    def fit(self, series: Any) -> RegimeFit:
        """Find the regimes.

        Parameters
        ----------
        series : pandas.Series, array or pandas.DataFrame
            A number for each period, with NaN for a period without losses, or a loss table.
            Years or quarters that the index skips count as periods without losses.

        Returns
        -------
        RegimeFit
        """
        with collect() as doubts:
            if isinstance(series, pd.DataFrame):
                series = self._series_of(series, None)
            elif self.per or self.average:
                raise InputError("per and average turn losses into a series. Pass the loss table.")
            fit = self._fit(as_series(series))
        return replace(fit, warnings=tuple(doubts))

    def _on_panel(self, losses: pd.DataFrame, banks: pd.DataFrame | None) -> RegimeFit:
        """Find the regimes of some losses, for every period of a bank table too."""
        with collect() as doubts:
            fit = self._fit(self._series_of(losses, banks))
        return replace(fit, warnings=tuple(doubts))

    def _series_of(self, losses: pd.DataFrame, banks: pd.DataFrame | None) -> pd.Series:
        quarterly = banks is not None and "quarter" in banks
        per = self.per or ("quarter" if quarterly else "year")
        series = loss_series(losses, per, average=self.average or AVERAGES[0])
        if banks is None or (per == "quarter" and not quarterly):
            return series
        span = series.index.union(as_index(np.unique(numbered(banks, per)), per))
        return as_series(series.reindex(span))

    def _working(self, values: Array) -> tuple[Array, Array, Array]:
        """Series of shape (periods, series) as the prior sees them, with their centre and unit."""
        centre, unit = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        if not self.standardize:
            centre, unit = np.zeros_like(centre), np.ones_like(unit)
        return (values - centre) / unit, centre, unit

    def _climbs(self, y: Array) -> Climbs:
        rng = np.random.default_rng(seed_sequence(self.seed))
        return climb(y, draw_starts(y, self.n_regimes, self.starts, rng), self.prior)

    def _best(self, y: Array) -> tuple[Summit, Array]:
        """The highest summit that did not collapse, and the objective on the way to it."""
        climbs = self._climbs(y)
        sound = np.isfinite(climbs.objective)
        for best in np.argsort(-climbs.objective.round(8), kind="stable")[: sound.sum()]:
            if (summit := finish(y, climbs.theta.take([best]), self.prior)) is not None:
                break
            sound[best] = False
        else:
            raise InputError(
                "From every start, one regime's variance collapsed to zero, where the likelihood "
                "has no bound. Use a prior with beta above 0, or fewer regimes."
            )
        if not sound.all():
            warn(
                IdentificationWarning(
                    f"From {(~sound).sum()} of {self.starts} starts one regime's variance "
                    "collapsed to zero, and those were set aside. The likelihood has no bound "
                    "there: use a prior with beta above 0."
                )
            )
        return summit, np.r_[climbs.history[best], summit.objective]

    def _fit(self, series: pd.Series) -> RegimeFit:
        k, values = self.n_regimes, series.to_numpy(float)[:, None]
        count = int(np.isfinite(values).sum())
        if count < 2 * k + 1:
            raise InputError(
                f"{k} regimes need at least {2 * k + 1} periods with data, and there are {count}. "
                "Use more periods, such as quarters, or no regimes."
            )
        if np.nanstd(values) <= 1e-12 * np.nanmax(np.abs(values)):
            raise InputError("The series is constant, so it has no regimes.")
        y, (centre,), (unit,) = self._working(values)
        summit, history = self._best(y)
        state = infer(y, summit.theta)
        means, variances, transition = (part[..., 0] for part in summit.theta)
        # Means that differ only by rounding must not decide the order.
        order = np.lexsort([variances, ((means - np.nanmean(y)) / np.nanstd(y)).round(5)])
        names, pairs = regime_names(k), np.add.outer(k * order, order).ravel()
        at = np.r_[order, k + order, 2 * k + pairs]
        units = np.repeat([unit, unit**2, 1], [k, k, k * k])
        estimates = np.r_[means, variances, transition.ravel()][at] * units
        estimates[:k] += centre
        covariance = summit.covariance[np.ix_(at, at)] * np.outer(units, units)
        edge = 2 * k + np.flatnonzero(np.abs(estimates[2 * k :] - 0.5) > 0.5 - EDGE)
        covariance[edge, edge] = np.nan
        moves = [f"{a} to {b}" for a in names for b in names]
        terms = {"mean": list(names), "variance": list(names), "transition": moves}
        fit = RegimeFit(
            model=self,
            series=series,
            history=history,
            llf=float(state.llf[0] - count * np.log(unit)),
            nobs=count,
            converged=summit.converged,
            cov_type="curvature of the penalised likelihood",
            _coefficients=Coefficients.of(terms, estimates, covariance),
            _smoothed=state.smoothed[order, :, 0].T,
            _filtered=state.filtered[order, :, 0].T,
        )
        _review(fit)
        return fit


def _review(fit: RegimeFit) -> None:
    if not fit.converged:
        warn(
            ConvergenceWarning(
                "The search for regimes stopped short of a maximum. Use more starts, a stronger "
                "prior or fewer regimes."
            )
        )
    counts = np.bincount(fit.labels[fit.series.notna()], minlength=len(fit.names))
    unsure = np.isnan(np.diag(fit._coefficients.covariance))
    if (counts < 2).any():
        rare = listing(np.array(fit.names)[counts < 2])
        warn(
            IdentificationWarning(
                f"Fewer than two periods are in the regime {rare}, so the data does not show "
                f"{len(counts)} lasting regimes. Use fewer, or none."
            )
        )
    elif unsure.any():
        missing = [" ".join(name) for name in np.array(fit._coefficients.names)[unsure]]
        warn(
            InferenceWarning(
                f"There is no standard error for {listing(missing)}: the estimate is at 0 or 1, "
                "or the likelihood is flat. Use more periods or fewer regimes."
            )
        )
    if fit.nobs < _FEW_PERIODS * len(counts):
        warn(
            InferenceWarning(
                f"The regimes rest on only {fit.nobs} periods. The model divides even pure noise "
                "into regimes: check them with test_single_regime()."
            )
        )
