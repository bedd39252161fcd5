"""The Markov regime-switching model of Engel and Hamilton (1990)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array, PlotAxes, Seed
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
from opscale.estimation.coefficients import Coefficients, confidence_level, critical_value
from opscale.estimation.resampling import seed_sequence
from opscale.estimation.results import RegressionFit, required
from opscale.estimation.summary import Summary, summarise
from opscale.regimes.em import Search
from opscale.regimes.filter import infer, stationary
from opscale.regimes.lr_test import RegimeTest, single_regime_test
from opscale.regimes.newton import EDGE, Refined, refine
from opscale.regimes.periods import PERIODS, Labels, as_index, numbered, regime_names, spells
from opscale.regimes.prior import Prior
from opscale.regimes.series import AVERAGES, as_series, loss_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_PERIODS = 15  # for each regime
_SERIES = {"log_mean": "Log of the mean loss", "mean_log": "Mean log loss", None: "Series"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeFit(RegressionFit):
    """A fitted `MarkovRegimes`. Regimes are numbered from 0, from the lowest mean to the highest.

    ``params`` and ``bse`` have the equations ``mean``, ``variance`` and ``transition``. ``llf``
    is the log-likelihood without the prior, and ``nobs`` counts the periods with data.

    Attributes
    ----------
    model : MarkovRegimes
    series : pandas.Series
        What was fitted, in order, with NaN for a period without losses.
    history : numpy.ndarray
        The penalised objective of the best start after each iteration. It refers to the
        standardised series if the model standardises.
    """

    model: MarkovRegimes
    series: pd.Series
    history: Array
    _smoothed: Array
    _filtered: Array

    @property
    def names(self) -> tuple[str, ...]:
        """The regimes as a formula or a target names them, from ``"low"`` to ``"high"``."""
        return regime_names(self.model.n_regimes)

    @property
    def means(self) -> Array:
        """Each regime's mean."""
        return self._coefficients.values[: len(self.names)].copy()

    @property
    def variances(self) -> Array:
        """Each regime's variance."""
        return self._coefficients.values[len(self.names) : 2 * len(self.names)].copy()

    @property
    def transition(self) -> Array:
        """The transition probabilities, from the row's regime to the column's."""
        k = len(self.names)
        return self._coefficients.values[2 * k :].reshape(k, k).copy()

    @property
    def stationary(self) -> Array:
        """Each regime's share of the periods in the long run."""
        return stationary(self.transition)

    @property
    def durations(self) -> Array:
        """The number of periods that a regime is expected to last."""
        return 1 / (self.transition * (1 - np.eye(len(self.names)))).sum(axis=1)

    @property
    def smoothed(self) -> pd.DataFrame:
        """The probability of each regime in each period, given the whole series."""
        return pd.DataFrame(self._smoothed.copy(), self.series.index)

    @property
    def filtered(self) -> pd.DataFrame:
        """The probability of each regime in each period, given the series up to then."""
        return pd.DataFrame(self._filtered.copy(), self.series.index)

    @property
    def labels(self) -> pd.Series:
        """The number of each period's likeliest regime."""
        return pd.Series(self._smoothed.argmax(axis=1), self.series.index, name="regime")

    @property
    def fittedvalues(self) -> pd.Series:
        """Each period's mean, averaged over its smoothed probabilities."""
        return (self.smoothed @ self.means).rename("fitted")

    @property
    def resid(self) -> pd.Series:
        """The series less its `fittedvalues`."""
        return (self._observed() - self.fittedvalues).rename("residual")

    def assign(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the column ``regime`` to a loss table or a bank table, for any model's formula.

        Parameters
        ----------
        table : pandas.DataFrame
            With ``date``, or with ``year`` and, for quarterly regimes, ``quarter``.

        Returns
        -------
        pandas.DataFrame
            A copy with the name of each row's regime. The lowest is the reference level.
        """
        return labels_of(self).assign(table)

    def test_single_regime(
        self, replicates: int = 199, *, seed: Seed = 0, workers: int | None = None
    ) -> RegimeTest:
        """Test the regimes against a single one, by simulating that and refitting.

        Parameters
        ----------
        replicates : int, default 199
            The number of simulated series.
        seed : int, default 0
            The result depends on it, and not on ``workers``.
        workers : int, optional
            The number of processes. By default joblib's, which is one.

        Returns
        -------
        RegimeTest
        """
        return single_regime_test(_search(self.model), self._observed(), replicates, seed, workers)

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Wald intervals, on the log scale for variances and the logit scale for transitions.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        alpha : float, optional
            One minus the level, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        k, values = len(self.names), self._coefficients.values[:, None]
        half = np.outer(self.bse, [-1, 1]) * critical_value(np.inf, confidence_level(level, alpha))
        variances, probabilities = values[k : 2 * k], values[2 * k :]
        with np.errstate(over="ignore", divide="ignore"):
            ends = [
                values[:k] + half[:k],
                variances * np.exp(half[k : 2 * k] / variances),
                special.expit(
                    special.logit(probabilities)
                    + half[2 * k :] / probabilities / (1 - probabilities)
                ),
            ]
        return pd.DataFrame(np.vstack(ends), self._coefficients.index, ["lower", "upper"])

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        ends = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table = pd.concat([self.params, self.bse, ends], axis=1)
        table.loc["transition", "estimate"] = self.transition.ravel().round(9)
        tables = {name: table.loc[name] for name in table.index.unique("equation")}
        tables["regimes"] = pd.DataFrame(
            {
                "periods": np.bincount(self.labels, minlength=len(self.names)),
                "long-run share": self.stationary,
                "expected duration": np.where(self.durations < 1e9, self.durations, np.inf),
            },
            list(self.names),
        )
        return summarise(self.title, self._summary_parts()[0], tables, (), self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The series with the high regime shaded, above the smoothed probabilities.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        from opscale.estimation.plotting import BLUE, COLOURS, ORANGE, RED, literal, panels

        figure, (top, bottom) = panels(2, height=2.6, columns=1)
        at, labels = np.arange(len(self.series)), self.labels.to_numpy()
        edges = np.flatnonzero(np.diff(np.r_[0, labels == len(self.names) - 1, 0])) - 0.5
        for i, span in enumerate(edges.reshape(-1, 2)):
            top.axvspan(*span, color=ORANGE, alpha=0.25, lw=0, label=None if i else "High regime")
        top.plot(at, self._observed(), "o-", color=BLUE, markersize=3, linewidth=1)
        top.step(at, self.means[labels], where="mid", color=RED, lw=1, label="Mean of the regime")
        name = _SERIES.get(self.series.name, self.series.name)
        top.set(ylabel=literal(name))
        figure.suptitle(self.title)
        others = [colour for colour in COLOURS if colour != ORANGE]
        for i, name in list(enumerate(self.names))[len(self.names) == 2 :]:
            colour = ORANGE if name == "high" else others[i % len(others)]
            bottom.plot(at, self._smoothed[:, i], color=colour, label=f"{name.capitalize()} regime")
        bottom.set(ylabel="Smoothed probability", ylim=(-0.03, 1.03))
        shown = self._periods()
        for ax in (top, bottom):
            ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 0.98))
            ax.set_xlim(-0.5, len(at) - 0.5)
            ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 8, 10]))
            ax.xaxis.set_major_formatter(
                FuncFormatter(lambda x, _: literal(shown[int(x)]) if 0 <= x < len(at) else "")
            )
        return figure

    def without_data(self) -> Self:
        """A copy whose ``series`` is blank, since a period's mean may be a single loss."""
        return replace(self, series=self.series * np.nan, _kept=self._summary_parts())

    def _observed(self) -> Array:
        return required(None if self._kept else self.series.to_numpy())

    def _periods(self) -> pd.Index:
        index = self.series.index
        return index.astype(str) if isinstance(index, pd.DatetimeIndex) else index

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"Markov switching, {len(self.names)} regimes"

    def _n_parameters(self) -> int:
        return len(self.names) * (len(self.names) + 1)

    def _facts(self) -> dict[str, Any]:
        prior, facts = self.model.prior, super()._facts()
        scale = "standardised" if self.model.standardize else "unstandardised"
        runs = spells(self._periods(), self.labels.to_numpy(), self.names)
        return {
            "Periods with data": facts.pop("Rows"),
            "Periods without": len(self.series) - self.nobs,
            "Prior": f"nu {prior.nu:g}, alpha {prior.alpha:g}, beta {prior.beta:g}, {scale} series",
            "Starts": self.model.starts,
            **facts,
            **{f"Regime {name}": text for name, text in runs.items()},
        }


@dataclass(frozen=True)
class MarkovRegimes:
    """The Markov regime-switching model of a normal mean and variance (Hamilton, 1989).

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

    Notes
    -----
    In regime ``j`` the series is normal with mean ``mu_j`` and variance ``v_j``. The regime follows
    a Markov chain that starts from its stationary distribution. The estimates maximise::

        log L - sum_j (nu * mu_j**2 / (2 * v_j) + alpha * log(v_j) + beta / v_j)

    by the EM algorithm from several starts. Newton's method refines the best solution.

    References
    ----------
    Hamilton (1989). A new approach to the economic analysis of nonstationary time series and the
    business cycle. Econometrica 57(2).

    Engel and Hamilton (1990). Long swings in the dollar: are they in the data and do markets know
    it? American Economic Review 80(4).

    Examples
    --------
    >>> import opscale as ops
    >>> series = [1.0, 1.2, 0.9, 1.1, 3.0, 3.2, 2.9, 3.1, 1.0, 0.8]
    >>> fit = ops.regimes.MarkovRegimes(starts=3).fit(series)
    >>> fit.labels.tolist()
    [0, 0, 0, 0, 1, 1, 1, 1, 0, 0]
    """

    n_regimes: int = 2
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)
    standardize: bool = True
    _: KW_ONLY
    starts: int = 20
    seed: Seed = 0
    per: Literal["year", "quarter"] | None = None
    average: Literal["mean_log", "log_mean"] | None = None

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

    def fit(self, series: pd.Series | pd.DataFrame | Mapping[Any, float] | ArrayLike) -> RegimeFit:
        """Estimate the model and each period's regime.

        Parameters
        ----------
        series : pandas.Series, array or pandas.DataFrame
            A number for each period, with NaN for a period without losses, or a loss table.
            Years or quarters that the index skips count as periods without losses.

        Returns
        -------
        RegimeFit
        """
        with collect() as caught:
            if isinstance(series, pd.DataFrame):
                series = regime_series(self, series, None)
            elif self.per or self.average:
                raise InputError("per and average turn losses into a series. Pass the loss table.")
            fit = self._fit(as_series(series))
        return replace(fit, warnings=tuple(caught))

    def _best(self, y: Array) -> tuple[Refined, Array]:
        """The highest maximum whose variances did not collapse, and the objective's history."""
        runs = _search(self).runs(y)
        sound = np.isfinite(runs.objective)
        for best in np.argsort(-runs.objective.round(8), kind="stable")[: sound.sum()]:
            if (refined := refine(y, runs.theta.take([best]), self.prior)) is not None:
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
        return refined, np.r_[runs.history[best], refined.objective]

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
        y, (centre,), (unit,) = _search(self).standardised(values)
        refined, history = self._best(y)
        state = infer(y, refined.theta)
        means, variances, transition = (part[..., 0] for part in refined.theta)
        # Means that differ only by rounding must not decide the order.
        order = np.lexsort([variances, ((means - np.nanmean(y)) / np.nanstd(y)).round(5)])
        names, pairs = regime_names(k), np.add.outer(k * order, order).ravel()
        at = np.r_[order, k + order, 2 * k + pairs]
        units = np.repeat([unit, unit**2, 1], [k, k, k * k])
        estimates = np.r_[means, variances, transition.ravel()][at] * units
        estimates[:k] += centre
        covariance = refined.covariance[np.ix_(at, at)] * np.outer(units, units)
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
            converged=refined.converged,
            cov_type="curvature of the penalised likelihood",
            _coefficients=Coefficients.of(terms, estimates, covariance),
            _smoothed=state.smoothed[order, :, 0].T,
            _filtered=state.filtered[order, :, 0].T,
        )
        _review(fit)
        return fit


def fit_on_panel(
    model: MarkovRegimes, losses: pd.DataFrame, banks: pd.DataFrame | None
) -> RegimeFit:
    """Fit the regimes of some losses, for every period of a bank table too."""
    with collect() as caught:
        fit = replace(model, per=None, average=None).fit(regime_series(model, losses, banks))
    return replace(fit, model=model, warnings=tuple(caught))


def labels_of(fit: RegimeFit) -> Labels:
    """A fit's regimes by year or quarter. Any other index is refused."""
    return Labels.of(fit.series.index, fit.labels, fit.names)


def regime_series(
    model: MarkovRegimes, losses: pd.DataFrame, banks: pd.DataFrame | None
) -> pd.Series:
    """The series of some losses, over every period of a bank table too."""
    quarterly = banks is not None and "quarter" in banks
    per: Any = model.per or ("quarter" if quarterly else "year")
    series = loss_series(losses, per, average=model.average or "mean_log")
    if banks is None or (per == "quarter" and not quarterly):
        return series
    span = series.index.union(as_index(np.unique(numbered(banks, per)), per))
    return as_series(series.reindex(span))


def _search(model: MarkovRegimes) -> Search:
    return Search(model.n_regimes, model.prior, model.standardize, model.starts, model.seed)


def _review(fit: RegimeFit) -> None:
    if not fit.converged:
        warn(
            ConvergenceWarning(
                "The search for regimes stopped short of a maximum. Use more starts, a stronger "
                "prior or fewer regimes."
            )
        )
    counts = np.bincount(fit.labels[fit.series.notna()], minlength=len(fit.names))
    unsure = np.isnan(np.diag(fit.coefficients.covariance))
    if (counts < 2).any():
        rare = listing(np.array(fit.names)[counts < 2])
        warn(
            IdentificationWarning(
                f"Fewer than two periods are in the regime {rare}, so the data does not show "
                f"{len(counts)} lasting regimes. Use fewer, or none."
            )
        )
    elif unsure.any():
        missing = [" ".join(name) for name in np.array(fit.coefficients.names)[unsure]]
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
