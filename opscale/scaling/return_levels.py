"""Return levels: the loss that is exceeded once in so many years, and experts' figures for it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.data.basel import CATEGORIES
from opscale.data.checks import check_number, refuse_rows
from opscale.data.losses import check_losses, thresholds_of
from opscale.errors import (
    IdentificationWarning,
    InferenceWarning,
    InputError,
    collect,
    warn,
)
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency.annual_rate import threshold_of
from opscale.scaling.gamlss.model import GAMLSS
from opscale.scaling.inference.bootstrap import Bootstrap
from opscale.scaling.misspecification import unchecked
from opscale.scaling.target import Mix, TargetLike
from opscale.scaling.uncertain_severity import UncertainSeverity, uncertain_severity
from opscale.severity.distributions.base import Distribution
from opscale.severity.pot import TailFit
from opscale.severity.results import SeverityFit
from opscale.severity.splice_fit import SpliceFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Experts: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame
_FEWEST_INTERNAL = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScenarioPoints(Result):
    """Return levels: the single losses that a target exceeds once in given numbers of years.

    Attributes
    ----------
    table : pandas.DataFrame
        By ``years``: the ``probability`` of the point among all losses, that probability
        ``adjusted`` to the losses above the threshold, the ``loss`` with its ``lower`` and
        ``upper`` limits, and the ``internal`` losses' own point if they were given. A point that
        falls below the threshold has no value, and is NaN.
    frequency, share_below, threshold : float
        As they were given.
    n_internal : int or None
        The number of internal losses behind ``internal``.
    """

    table: pd.DataFrame
    frequency: float
    share_below: float
    threshold: float
    n_internal: int | None
    _law: UncertainSeverity
    _internal: Distribution | None

    def challenge(self, experts: Experts) -> pd.DataFrame:
        """Put experts' figures beside the model's.

        Parameters
        ----------
        experts : mapping or pandas.DataFrame
            Amounts by return period, as ``{10: 5e6, 100: 4e7}``. For several experts, a mapping
            of those by name, or a table with a column for each, and the periods as its index
            or in a column ``years``.

        Returns
        -------
        pandas.DataFrame
            By ``years``, or by expert and years: the expert's ``assessed`` loss; the ``model``'s,
            with ``lower`` and ``upper``; their ``ratio``; the ``implied_years`` in which the model
            exceeds the expert's figure once, with ``implied_lower`` and ``implied_upper``; and a
            ``verdict``. A figure below the threshold has no implied period.
        """
        assessed = _assessed(experts)
        amounts, years = assessed.to_numpy(), assessed.index.get_level_values("years").to_numpy()
        model, lower, upper = self._law.quantiles(self._tail_probabilities(years))
        with np.errstate(divide="ignore", over="ignore"):
            periods = np.exp(-self._law.log_exceedances(amounts)) / self._rate
        periods[:, amounts < self.threshold] = np.nan
        verdicts = {
            "both are below the threshold": np.isnan(model) & (amounts < self.threshold),
            "the model's is below the threshold": np.isnan(model),
            "below the model's interval": amounts < lower,
            "above the model's interval": amounts > upper,
            "no interval": np.isnan(lower),
        }
        columns = {"assessed": amounts, "model": model, "lower": lower, "upper": upper}
        columns |= {"ratio": amounts / model, "implied_years": periods[0]}
        columns |= {"implied_lower": periods[2], "implied_upper": periods[1]}
        columns["verdict"] = np.select(
            list(verdicts.values()), list(verdicts), "within the model's interval"
        )
        return pd.DataFrame(columns, assessed.index)

    def summary(self) -> Summary:
        """The points, with what they rest on."""
        facts: dict[str, Any] = {
            "Threshold": money(self.threshold),
            "Losses a year": f"{self.frequency:.4g}",
            "Of those, at or above the threshold": f"{self._rate:.4g}",
            "Interval": self._law.label,
        }
        if self.n_internal is not None:
            facts["Internal losses"] = self.n_internal
        table = self.table.rename(index=lambda years: f"1 in {years:g} years")
        amounts = table.columns.drop(["probability", "adjusted"])
        shown = table[["probability", "adjusted"]].map(lambda p: f"{p:.6f}" if p >= 0 else "n/a")
        note = (
            "Each point is a single loss, not a year's total. The interval covers the severity's "
            "parameters; the frequency, the share below the threshold and the family are as given."
        )
        tables = {"Points": shown.join(table[amounts].map(money))}
        return summarise("Scenario points", facts, tables, [note], self.warnings)

    def plot(self, experts: Experts | None = None, *, ax: PlotAxes = None) -> Figure:
        """The loss against its return period, with experts' figures.

        Parameters
        ----------
        experts : mapping or pandas.DataFrame, optional
            As in `challenge`.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, experts, ax=ax)

    def _plot(self, experts: Experts | None) -> Figure:
        from opscale.estimation.plotting import BLUE, COLOURS, GREY, literal, money_axis, panels

        assessed = None if experts is None else _assessed(experts)
        asked = np.r_[self.table.index, [] if assessed is None else assessed.index.unique("years")]
        first = max(asked.min() / 1.5, 1.02 / self._rate)
        years = np.geomspace(first, 1.5 * max(asked.max(), 2 * first), 40)
        loss, lower, upper = self._law.quantiles(self._tail_probabilities(years))
        figure, (ax,) = panels(height=4.2)
        if np.isfinite(upper).all():
            ax.fill_between(
                years, lower, upper, color=BLUE, alpha=0.15, lw=0, label=self._law.label
            )
        ax.plot(years, loss, color=BLUE, label="Model")
        ax.plot(self.table["loss"], "o", color=BLUE, markersize=4)
        if self._internal is not None:
            own = self._internal.isf(self._tail_probabilities(years))
            ax.plot(years, own, "--", color=GREY, label="Internal losses alone")
        if assessed is not None:
            names = assessed.index.get_level_values(0)
            by = names if assessed.index.nlevels > 1 else np.full(len(names), "Expert")
            for i, (name, figures) in enumerate(assessed.groupby(by, sort=False)):
                at = figures.index.get_level_values("years")
                ax.plot(at, figures, "D", color=COLOURS[1 + i % 4], label=literal(name))
        ax.set(xlabel="Return period, years", ylabel="Single loss", title="Scenario points")
        ax.legend(frameon=False)
        money_axis(ax, "x")
        money_axis(ax, "y")
        return figure

    @property
    def _rate(self) -> float:
        return self.frequency * (1 - self.share_below)

    def _tail_probabilities(self, years: Array) -> Array:
        return _exceedance(years, self._rate)


def _exceedance(years: Array, rate: float) -> Array:
    """The probability that a loss above the threshold exceeds each point, or NaN for no point."""
    probabilities = 1 / (np.asarray(years, dtype=float) * rate)
    return np.where(probabilities <= 1 + 1e-12, np.minimum(probabilities, 1), np.nan)


def proportional_frequency(
    assets: float, share: float = 1.0, *, rate: float = 0.00823, per: float = 1e9
) -> float:
    """An annual number of losses in proportion to assets.

    Parameters
    ----------
    assets : float
        The bank's total assets.
    share : float, default 1
        The share of the bank's losses that fall in the business line or cell.
    rate, per : float
        ``rate`` losses a year for each ``per`` of assets. The defaults are those that Gericke and
        Raubenheimer (2020) use: they are for US dollars, and count losses far below a million,
        so give `scenario_points` a ``share_below`` with them.

    Returns
    -------
    float

    Examples
    --------
    >>> import opscale as ops
    >>> round(ops.scaling.proportional_frequency(2e12, share=0.4), 2)
    6.58
    """
    check_number("share", share, 0, 1, closed=True)
    size = check_number("assets", assets, 0) / check_number("per", per, 0)
    return size * check_number("rate", rate, 0) * share


def scenario_points(
    fit: DistributionalFit | SeverityFit | SpliceFit | TailFit,
    target: TargetLike | None,
    frequency: float,
    *,
    years: Sequence[float] = (10, 20, 100, 1000),
    share_below: float = 0.0,
    threshold: float | None = None,
    mix: Mix = None,
    internal: pd.DataFrame | None = None,
    level: float = 0.9,
    bootstrap: Bootstrap | None = None,
    alpha: float | None = None,
) -> ScenarioPoints:
    """Return levels: the single loss that a target exceeds once in each number of years.

    The 1-in-c-year loss is exceeded by a share ``1 / (c * frequency * (1 - share_below))`` of the
    losses at or above the threshold. The 1-in-1000 point is also the single-loss approximation
    to the 99.9% value at risk.

    Parameters
    ----------
    fit : ScalingFit or SeverityFit
        Any fit that has a ``distribution``.
    target : mapping or pandas.DataFrame
        As in ``distribution``. None for a fit without covariates.
    frequency : float
        The target's losses a year in the cells concerned. See `proportional_frequency`.
    years : sequence of float
        The return periods.
    share_below : float, default 0
        The share of the losses in ``frequency`` that fall below the threshold.
    threshold : float, optional
        The amount from which ``frequency`` counts. By default that of a frequency from
        `FrequencyScaling`, or else the highest threshold of the fitted losses.
    mix : pandas.DataFrame or mapping, optional
        As in ``distribution``.
    internal : pandas.DataFrame, optional
        The target's own losses. Those above the threshold, in the categories that ``target``
        names, are fitted by a gamma for ``log(amount / threshold)``, whose points are shown too.
    level : float, default 0.9
        The coverage of the intervals, which come from the delta method.
    bootstrap : Bootstrap, optional
        The result of ``fit.bootstrap()``, to take percentile intervals from instead.
    alpha : float, optional
        One minus ``level``, as in statsmodels. Give one or the other.

    Returns
    -------
    ScenarioPoints
        With ``table``, ``challenge()`` and ``plot()``.

    References
    ----------
    Gericke, M. and Raubenheimer, H. (2020). Using SAS OpRisk Global Data to Improve
    Decision-Making at a Bank. SAS Global Forum, paper 5069-2020.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.GAMLSS("log(assets)").fit(market.external)
    >>> points = ops.scaling.scenario_points(fit, market.target, 2, years=(10, 100))
    >>> points.table["adjusted"].round(3).tolist()
    [0.95, 0.995]
    """
    level = confidence_level(level, alpha, default=0.9)
    periods = pd.Index(_periods(np.ravel(years).tolist()), name="years").unique()
    given, frequency = frequency, check_number("frequency", frequency, 0)
    if check_number("share_below", share_below, 0, 1, closed=True) == 1:
        raise InputError("share_below must be below 1, or no loss reaches the threshold.")
    with collect() as caught:
        if threshold is not None:
            threshold = check_number("threshold", threshold, 0, closed=True)
        if isinstance(fit, DistributionalFit):
            threshold = threshold_of(given, threshold, fit)
        severity = uncertain_severity(fit, target, threshold, mix, level, bootstrap)
        threshold_of(given, severity.threshold, None)
        if share_below and not severity.threshold:
            raise InputError("No loss is below a threshold of 0. Give threshold= with share_below.")
        own, count = (
            (None, None) if internal is None else _internal_gamma(internal, target, severity)
        )
        points = ScenarioPoints(
            table=pd.DataFrame(index=periods),
            frequency=frequency,
            share_below=float(share_below),
            threshold=severity.threshold,
            n_internal=count,
            _law=severity,
            _internal=own,
        )
        rate = frequency * (1 - share_below)
        table, tail = points.table, _exceedance(periods, rate)
        overall = 1 - 1 / (periods.to_numpy(float) * frequency)
        table["probability"], table["adjusted"] = (
            np.where(overall < 0, np.nan, overall),
            1 - tail,
        )
        table["loss"], table["lower"], table["upper"] = severity.quantiles(tail)
        if internal is not None:
            table["internal"] = np.nan if own is None else own.isf(tail)
        if np.isnan(tail).any():
            missing = ", ".join(f"1 in {c:g}" for c in periods[np.isnan(tail)])
            warn(
                IdentificationWarning(
                    f"There is no value for {missing} years: a loss of {money(points.threshold)} "
                    f"or more comes only once in {1 / rate:.3g} years, so such a point lies "
                    "below the threshold. Use data with a lower threshold for it."
                )
            )
        severity.warn_if_beyond_data(table["loss"])
    return replace(points, warnings=tuple(caught))


def _periods(years: list[Any]) -> list[float]:
    if not years:
        raise InputError("Give at least one return period, such as 100 years.")
    periods = [check_number("A return period", c, 0) for c in years]
    return [int(c) if c.is_integer() else c for c in periods]


def _assessed(experts: Experts) -> pd.Series:
    """Experts' amounts, indexed by years or by expert and years."""
    if not isinstance(experts, Mapping | pd.Series | pd.DataFrame):
        raise InputError("Give the experts' amounts by return period, as in {10: 5e6, 100: 4e7}.")
    if isinstance(experts, pd.DataFrame) and "years" in experts:
        experts = experts.set_index("years")
    items = list(experts.items())
    if items and all(isinstance(value, Mapping | pd.Series) for _, value in items):
        # A gap in a table is a period that this expert was not asked about.
        each = {name: _assessed(pd.Series(value).dropna()) for name, value in items}
        return pd.concat(each, names=["expert"])
    amounts = [check_number(f"The expert's amount for {c!r} years", v, 0) for c, v in items]
    return pd.Series(amounts, pd.Index(_periods([c for c, _ in items]), name="years"))


def _internal_gamma(
    internal: pd.DataFrame, target: TargetLike | None, severity: UncertainSeverity
) -> tuple[Distribution | None, int]:
    """The gamma of the internal losses' log excesses in the target's cell, and their number."""
    table, threshold = check_losses(internal), severity.threshold
    if not threshold:
        raise InputError("The internal losses' gamma needs a positive threshold. Give threshold=.")
    for name, values in ({} if target is None else target).items():
        # A target's text names a category; its numbers, such as assets, select nothing.
        levels = [value for value in np.ravel(values).tolist() if isinstance(value, str)]
        if levels and name in table and name != "bank":
            table = table[table[name].isin(levels)]
        elif name in CATEGORIES:
            warn(
                InferenceWarning(
                    f"The internal losses have no {name!r}, so all are taken to be in the "
                    "target's. Add the column if they are not."
                )
            )
    refuse_rows(
        table,
        thresholds_of(table) > threshold,
        f"The internal threshold is above {money(threshold)}",
        "Set threshold= to the internal one.",
        thresholds_of(table),
    )
    columns = [name for name in ("amount", "weight") if name in table]
    own = table.loc[table["amount"] >= threshold, columns].assign(threshold=threshold)
    if len(own) < _FEWEST_INTERNAL or own.loc[own["amount"] > threshold, "amount"].nunique() < 2:
        warn(
            InferenceWarning(
                f"Only {len(own)} internal losses, of {own['amount'].nunique()} amounts, are in "
                f"the target's cell and at least {money(threshold)}: too few for points of their "
                "own. Check the names of the levels, or widen the cell."
            )
        )
        return None, len(own)
    with collect(quiet=True) as caught, unchecked():
        fit = GAMLSS("1").fit(own)
    for warning in caught:
        warn(type(warning)(f"For the internal losses alone: {warning}"))
    with collect(quiet=True):
        return fit.distribution({}), len(own)
