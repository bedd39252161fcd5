"""The forecast of a bank's losses: in total, by cell and by year."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes, Seed
from opscale.capital.aggregate.annual_loss import Total, Transformed, check_level
from opscale.capital.aggregate.portfolio import allocate
from opscale.capital.predictive.assessment import Assessment, CellLike, locate
from opscale.capital.predictive.challenge import challenge_table
from opscale.capital.predictive.peers import PeerComparison, compare_with_peers
from opscale.capital.predictive.plan import ROUGH, Plan, percentiles
from opscale.capital.predictive.rates import Rates
from opscale.data.checks import check_number
from opscale.errors import InputError, collect, warn
from opscale.estimation.results import Result, confidence_level
from opscale.estimation.summary import Summary, money, summarise
from opscale.regimes.periods import REGIME
from opscale.scaling.base import ScalingFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS = (5, 10, 20, 50, 100, 1000)
_ZERO = np.zeros(1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Result):
    """The predictive distribution of the target's losses, from `forecast`.

    Attributes
    ----------
    annual : AnnualLoss
        The distribution of the annual loss or, over several years, of their total.
    capital, level : float
        Its value at risk, and the level of that.
    frequency : float
        The mean number of losses a year.
    threshold : float
        The amount from which losses are forecast.
    years : tuple of int
        The years that are forecast, or their numbers from 1 if the data has no years.
    credibility : pandas.Series
        The weight of the bank's own record, from 0 to 1, in its ``frequency``, its ``severity``
        and its ``mix`` of cells. The rest is the peers'.
    relative : pandas.Series
        The bank's ``frequency`` and ``severity`` as multiples of a typical peer's of its size.
    assessments : tuple of Assessment
        The experts' losses that it includes.
    """

    annual: Total
    capital: float
    level: float
    frequency: float
    threshold: float
    years: tuple[int, ...]
    credibility: pd.Series
    relative: pd.Series
    assessments: tuple[Assessment, ...]
    _fit: ScalingFit
    _name: str | None
    _plan: Plan
    _model: Rates
    _rates: Rates
    _notes: tuple[str, ...]
    _changed: Callable[[Mapping[str, object]], Forecast]

    def __float__(self) -> float:
        return self.capital

    @cached_property
    def cells(self) -> pd.DataFrame:
        """By cell: the bank's ``internal`` losses, the annual ``frequency``, the cell's own
        ``expected_loss`` and ``value_at_risk``, and the capital ``allocated`` to it.
        """  # noqa: D205
        rates, layout = self._rates, self._plan.layout
        parts = [rates.annual([cell], tolerance=ROUGH) for cell in range(len(rates.cells))]
        own = layout.own.take(layout.own.amount >= self.threshold)
        places = rates.cells.codes(layout.cells.keys)[own.cell]
        frequency = np.array([rates.mixed([cell]).rate(_ZERO)[0] for cell in range(len(parts))])
        columns = {
            "internal": np.bincount(places, own.share, len(parts)),
            "frequency": frequency,
            "expected_loss": [part.expected_loss for part in parts],
            "value_at_risk": [part.value_at_risk(self.level) for part in parts],
            "allocated": allocate(self.annual, parts, self.level, lambda: frequency)[0],
        }
        return pd.DataFrame(columns, rates.cells.index)

    @cached_property
    def reported(self) -> Transformed:
        """The ``annual`` loss as the external data would show it, under the reporting curve.

        It is what a backtest compares with: roughly computed, and without the assessments.
        """
        curve = self._plan.layout.structure.parameters(self._plan.coefficients).curve
        return (self._model.thinned(*curve) if curve else self._model).annual(tolerance=1e-2)

    def return_levels(
        self, years: float | Sequence[float] | None = None, cell: CellLike = None
    ) -> pd.Series:
        """The single loss that is exceeded once in so many years, on average.

        Parameters
        ----------
        years : float or sequence of float, optional
            The return periods. By default 5 to 1,000 years, and those of the assessments.
        cell : str, tuple or mapping, optional
            As in `Assessment`. By default the whole bank.

        Returns
        -------
        pandas.Series
            The ``loss`` by return period, or NaN where it lies below the threshold.
        """
        stated = [period for one in self.assessments for period in one.points]
        wanted = sorted({*_PERIODS, *stated}) if years is None else np.ravel(years).tolist()
        periods = np.array([check_number("A return period", one, 0) for one in wanted])
        losses = self._rates.mixed(locate(cell, self._rates.cells)[1]).return_levels(periods)
        index = periods if (periods % 1).any() else periods.astype(int)
        return pd.Series(losses, pd.Index(index, name="years"), name="loss")

    def interval(
        self,
        level: float | None = None,
        *,
        confidence: float = 0.95,
        alpha: float | None = None,
        replicates: int = 199,
        seed: Seed = 0,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """Intervals that come from the uncertainty of the fit's coefficients.

        The forecast is repeated for draws of them, each with its own update of the bank's effects.
        The family is held as it was chosen. Under a copula or perfect dependence, the value at
        risk has the relative interval of the model's own dependence.

        Parameters
        ----------
        level : float, optional
            The level of the value at risk. By default the forecast's.
        confidence : float, default 0.95
            The coverage.
        alpha : float, optional
            One minus the coverage, as in statsmodels.
        replicates : int, default 199
            The number of draws.
        seed, workers
            The result depends on the seed, and not on the number of processes.

        Returns
        -------
        pandas.DataFrame
            Rows ``value_at_risk``, ``expected_loss``, ``frequency`` and one such as ``1 in 20
            years`` for each return level. Columns ``estimate``, ``lower``, ``upper``, and the
            relative ``simulation_error`` of the ends.
        """
        confidence = confidence_level(confidence, alpha, name="confidence")
        level = self.level if level is None else check_level(level)
        value, levels = self.annual.value_at_risk(level), self.return_levels()
        model = self._rates.annual(tolerance=ROUGH).value_at_risk(level)
        figures = partial(_figures, self._plan, level, model, levels.index.to_numpy(float))
        draws = self._plan.draws(figures, replicates, seed, workers)
        draws[:, 0] *= value / model if model and self._plan.dependence != "model" else 1.0
        table = percentiles(draws, confidence)
        table.insert(0, "estimate", [value, self.annual.expected_loss, self.frequency, *levels])
        names = [f"1 in {period:g} years" for period in levels.index]
        return table.set_axis(
            pd.Index(["value_at_risk", "expected_loss", "frequency", *names], name="figure")
        )

    def by_year(self) -> pd.DataFrame:
        """Each year's ``frequency``, ``expected_loss``, ``median`` and ``value_at_risk``.

        With regimes there is each one's probability too. A last row has the years' ``total``.
        """
        rates, states, rows = self._rates, self._plan.layout.periods.states, {}
        visits, several = rates.chain.visits(len(states)), len(self.years) > 1
        chain = self._plan.layout.structure.transition
        for number, year in enumerate(self.years):
            annual = self._plan.total(rates, number) if several else self.annual
            frequency = rates.mixed(year=number).rate(_ZERO)[0]
            rows[str(year)] = self._measures(annual, frequency) | {
                f"P({name})": sum(
                    visits[at] for at in rates.chain.steps[number][1] if states[at][REGIME] == name
                )
                for name in ([] if chain is None else chain.columns)
            }
        if several:
            rows["total"] = self._measures(self.annual, self.frequency * len(self.years))
        return pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("year")

    def stress(self, path: Mapping[str, object]) -> pd.DataFrame:
        """`by_year` of this forecast beside that under a stated path.

        Parameters
        ----------
        path : mapping
            Covariates that replace the target's, each one value or a list with one for each
            year: ``{"regime": ["high", "high"]}`` or ``{"unemployment": [8.0, 10.0, 9.0]}``.
            After the last stated regime the Markov chain goes on.

        Returns
        -------
        pandas.DataFrame
            By year, with the columns of `by_year` under ``baseline`` and ``stress``.
        """
        if not isinstance(path, Mapping) or not path:
            raise InputError('A stress needs a path, such as {"regime": ["high", "high"]}.')
        with collect(quiet=True):
            stressed = self._changed(path)
        for new in (one for one in stressed.warnings if str(one) not in map(str, self.warnings)):
            warn(new)
        return pd.concat({"baseline": self.by_year(), "stress": stressed.by_year()}, axis=1)

    def challenge(
        self,
        assessments: Sequence[Assessment] | None = None,
        *,
        confidence: float = 0.95,
        alpha: float | None = None,
        replicates: int = 199,
        seed: Seed = 0,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """Experts' losses beside the model's return levels and the nearest scaled external losses.

        Parameters
        ----------
        assessments : sequence of Assessment, optional
            By default the forecast's own. The model's figures never include them.
        confidence, alpha, replicates, seed, workers
            As in `interval`. With no replicates there is no interval.

        Returns
        -------
        pandas.DataFrame
            By assessment and ``years``: the ``assessed`` loss; the ``model``'s with ``lower`` and
            ``upper``; their ``ratio``; the ``implied_years`` in which the model exceeds the
            assessed loss once; a ``verdict``; the number of the cell's scaled external losses that
            are ``larger``; and the ``nearest_below`` and ``nearest_above`` of them, with their
            labels in the loss table as ``row_below`` and ``row_above``.
        """
        chosen = self.assessments if assessments is None else check_assessments(assessments)
        if not chosen:
            raise InputError("There is no assessment to challenge. Give some.")
        draws = partial(self._plan.draws, replicates=replicates, seed=seed, workers=workers)
        return challenge_table(
            chosen,
            self._model,
            self._fit,
            self._plan.layout,
            draws if replicates else None,
            confidence_level(confidence, alpha, name="confidence"),
        )

    def peers(
        self, level: float = 0.95, *, alpha: float | None = None, names: bool = False
    ) -> PeerComparison:
        """Where the bank stands: its count and typical loss against those of peers of its size.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        alpha : float, optional
            One minus the level, as in statsmodels.
        names : bool, default False
            Whether the peers are named.
        """
        level = confidence_level(level, alpha)
        return compare_with_peers(self._plan, self._fit, self._name, level, names)

    def summary(self) -> Summary:
        """The total, the record's weight and the return levels."""
        annual, record, span = self.annual, self._plan.layout.record, len(self.years)
        percent, years = f"{100 * self.level:g}%", dict.fromkeys([self.years[0], self.years[-1]])
        facts = {
            "Year" + "s" * (span > 1): " to ".join(map(str, years)),
            "Losses from": money(self.threshold),
            "Losses a year": f"{self.frequency:.3g}"
            if self.frequency < 100
            else f"{self.frequency:,.0f}",
            "Expected loss": money(annual.expected_loss),
            "Median": money(annual.value_at_risk(0.5)),
            f"Value at risk, {percent}": money(self.capital),
            f"Expected shortfall, {percent}": money(annual.expected_shortfall(self.level)),
        }
        if self._plan.dependence != "model":
            facts["Dependence of the cells"] = annual.method
        if record is not None:
            facts["Own record"] = (
                f"{len(record.losses):,} losses in {record.exposure.sum():.3g} years"
            )
            for name, weight in self.credibility.items():
                facts[f"Its weight in the {name}"] = f"{weight:.0%}"
            if record.dated and len(record.losses):
                worst = record.losses.groupby("year")["amount"].sum()
                facts["Own worst year"] = f"{money(worst.max())} in {worst.idxmax()}"
        levels = self.return_levels().rename(lambda years: f"1 in {years:,g} years")
        shown = levels.map(lambda loss: money(loss) if loss > 0 else "below the threshold")
        title = "Forecast of the annual loss" if span == 1 else f"Forecast of {span} years' loss"
        notes = [*map(str, self.assessments), *self._notes, *self._change_since_record()]
        return summarise(title, facts, {"Single losses": shown.to_frame()}, notes, self.warnings)

    def plot(self, cell: CellLike = None, *, ax: PlotAxes = None) -> Figure:
        """The return levels, with the bank's own largest losses and the experts' points.

        Parameters
        ----------
        cell : str, tuple or mapping, optional
            As in `Assessment`. By default the whole bank.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        """
        from opscale.capital.predictive.plots import AHEAD, ASSESSED, PAST, return_level_plot
        from opscale.estimation.plotting import draw

        layout, (key, inside) = self._plan.layout, locate(cell, self._model.cells)
        exposure = 1.0 if layout.record is None else float(layout.record.exposure.sum())
        periods = np.geomspace(1, max([1000, *self.return_levels().index]), 60)
        curves = {AHEAD: self._model.mixed(inside).return_levels(periods)}
        if self.assessments:
            curves[ASSESSED] = self.return_levels(periods.tolist(), cell).to_numpy()
        if layout.record is not None:
            past = self._plan.update().past_return_levels(periods, inside)
            past[periods > 3 * exposure] = np.nan
            # Own losses from smaller sizes or milder years would seem to contradict the forecast.
            if (np.abs(np.log(past / curves[AHEAD])) > np.log(1.5)).any():
                curves[PAST] = past
        own = layout.own.take(np.isin(layout.own.cell, inside))
        shares = np.bincount(own.loss, own.share)[own.loss]
        first = np.diff(own.loss, prepend=-1) > 0
        experts = {
            one.label: one.points
            for one in self.assessments
            if cell is None or locate(one.cell, self._model.cells)[0] == key
        }
        amounts = own.amount[first & (shares > 0.999)]
        return draw(return_level_plot, periods, curves, amounts, exposure, experts, ax=ax)

    def _change_since_record(self) -> list[str]:
        """Why the bank's own losses may look small, or large, beside its forecast."""
        if self._plan.layout.record is None:
            return []
        decade, cells = np.array([10.0]), np.arange(len(self._model.cells))
        past = self._plan.update().past_return_levels(decade, cells)[0]
        ahead = self._model.mixed().return_levels(decade)[0]
        if not abs(np.log(ahead / past)) > np.log(1.5):
            return []
        return [
            "At the sizes and years of the bank's record, the model's 1-in-10-year loss is "
            f"{money(past)}. Today's covariates and the peers' trend make it {money(ahead)}."
        ]

    def _measures(self, annual: Total, frequency: float) -> dict[str, float]:
        return {
            "frequency": frequency,
            "expected_loss": annual.expected_loss,
            "median": annual.value_at_risk(0.5),
            "value_at_risk": annual.value_at_risk(self.level),
        }


def check_assessments(given: Assessment | Sequence[Assessment]) -> tuple[Assessment, ...]:
    """One assessment or several, as a tuple."""
    found = tuple(given) if isinstance(given, list | tuple) else (given,)
    for other in (one for one in found if not isinstance(one, Assessment)):
        raise InputError(
            "A forecast takes a list of opscale.capital.Assessment, such as "
            f"[Assessment({{20: 5e7, 100: 2e8}})], not {type(other).__name__}."
        )
    return found  # type: ignore[return-value]


def _figures(plan: Plan, level: float, guess: float, periods: Array, model: Rates) -> Array:
    rates = plan.assessed(model)
    annual, mixed = rates.annual(tolerance=ROUGH, guess=guess), rates.mixed()
    totals = [annual.value_at_risk(level), annual.expected_loss, mixed.rate(_ZERO)[0]]
    return np.r_[totals, mixed.return_levels(periods)]
