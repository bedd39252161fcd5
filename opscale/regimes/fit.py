"""Fitted regimes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, Seed
from opscale.estimation.results import RegressionFit, critical_value
from opscale.estimation.summary import Summary, summarise
from opscale.regimes.hamilton import stationary
from opscale.regimes.labels import Labels, regime_names, spells
from opscale.regimes.single import RegimeTest, single_regime_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opscale.regimes.markov import MarkovRegimes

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
        """The chance of going from the row's regime to the column's in one period."""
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
        """The chance of each regime in each period, given the whole series."""
        return pd.DataFrame(self._smoothed.copy(), self.series.index)

    @property
    def filtered(self) -> pd.DataFrame:
        """The chance of each regime in each period, given the series up to then."""
        return pd.DataFrame(self._filtered.copy(), self.series.index)

    @property
    def labels(self) -> pd.Series:
        """The number of each period's likeliest regime."""
        return pd.Series(self._smoothed.argmax(axis=1), self.series.index, name="regime")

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
        return self._labels().assign(table)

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
        return single_regime_test(self.model, self.series.to_numpy(), replicates, seed, workers)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals, found in logs for variances and in logits for transitions.

        Parameters
        ----------
        level : float, default 0.95
            The coverage.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        k, values = len(self.names), self._coefficients.values[:, None]
        half = np.outer(self.bse, [-1, 1]) * critical_value(np.inf, level)
        variances, chances = values[k : 2 * k], values[2 * k :]
        with np.errstate(over="ignore", divide="ignore"):
            ends = [
                values[:k] + half[:k],
                variances * np.exp(half[k : 2 * k] / variances),
                special.expit(special.logit(chances) + half[2 * k :] / chances / (1 - chances)),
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
        return summarise(self._title(), self._facts(), tables, (), self.warnings)

    def plot(self) -> Figure:
        """The series with the high regime shaded, above each regime's smoothed chance."""
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        from opscale.estimation.plotting import BLUE, COLOURS, ORANGE, RED, literal, panels

        figure, (top, bottom) = panels(2, height=2.6, columns=1)
        at, labels = np.arange(len(self.series)), self.labels.to_numpy()
        edges = np.flatnonzero(np.diff(np.r_[0, labels == len(self.names) - 1, 0])) - 0.5
        for i, span in enumerate(edges.reshape(-1, 2)):
            top.axvspan(*span, color=ORANGE, alpha=0.25, lw=0, label=None if i else "High regime")
        top.plot(at, self.series.to_numpy(), "o-", color=BLUE, markersize=3, linewidth=1)
        top.step(at, self.means[labels], where="mid", color=RED, lw=1, label="Mean of the regime")
        name = _SERIES.get(self.series.name, self.series.name)
        top.set(ylabel=literal(name))
        figure.suptitle(self._title())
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

    def _periods(self) -> pd.Index:
        index = self.series.index
        return index.astype(str) if isinstance(index, pd.DatetimeIndex) else index

    def _labels(self) -> Labels:
        return Labels.of(self.series.index, self.labels, self.names)

    def _title(self) -> str:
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
