"""Poisson and negative binomial frequencies for each cell, and their tests."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes, Seed
from opscale.capital.cells import Label, name_of
from opscale.capital.exposure import PER_YEAR, Period, Record, WindowLike
from opscale.capital.frequency.counts import Count
from opscale.data.checks import check_count
from opscale.errors import InferenceWarning, InputError, check_choice, collect, warn
from opscale.estimation.resampling import resampled_pvalue, run_all, seed_sequence
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.stats.distributions import rv_frozen

FAMILIES = ("poisson", "negbin", "auto")
_FEW_PERIODS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyFit(Result):
    """Poisson or negative binomial fits of the annual number of losses in each cell.

    Attributes
    ----------
    table : pandas.DataFrame
        For each cell its ``losses``, annual ``rate`` and the ``family`` that it got; the
        ``variance`` of its counts, per year; the annual negative binomial's ``size`` and
        ``prob``; and the p-values against Poisson of the ``dispersion`` test and of the
        ``likelihood_ratio`` test. A count that is not overdispersed has an infinite size.
    counts : pandas.DataFrame
        The losses in each whole period, the empty ones included.
    threshold : float
        The losses at or above it are counted.
    record : object
        The counted losses with their window and cells, which `calculate` reads.
    """

    table: pd.DataFrame
    counts: pd.DataFrame
    threshold: float
    record: Record

    @property
    def rates(self) -> pd.Series:
        """The mean number of losses a year."""
        return self.table["rate"].copy()

    def distribution(self, cell: Label | None = None) -> rv_frozen:
        """A cell's annual count as a frozen SciPy distribution, ready for `compound`.

        Parameters
        ----------
        cell : str or tuple of str, optional
            The cell's labels. Not needed if there is only one cell.
        """
        count = fitted_counts(self.table)[self.record.cells.position(cell, "The call")]
        return _frozen(np.array(count.mean), np.array(count.dispersion), poisson=count.poisson)

    def tests(
        self, replicates: int = 999, *, seed: Seed = 0, workers: int | None = None
    ) -> pd.DataFrame:
        """The chi-square and Kolmogorov-Smirnov tests of both families in each cell.

        Their textbook p-values do not hold for a few discrete counts and estimated parameters,
        so these come from simulating each fitted distribution and refitting.

        Parameters
        ----------
        replicates : int, default 999
            The number of parametric bootstrap samples.
        seed, workers
            The result depends on the seed, and not on the number of workers.

        Returns
        -------
        pandas.DataFrame
            A row for each cell with losses, ``family`` and ``test``, with the ``statistic``,
            its ``pvalue`` and the simulation error ``pvalue_se``.
        """
        task = partial(_tests, check_count("replicates", replicates))
        busy = self.counts.loc[:, self.counts.any()]
        if len(busy) < 3 or busy.empty:
            raise InputError(
                f"The tests need losses in three periods or more, and the window has {len(busy)}. "
                'Use dated losses and a shorter period, such as period="quarter".'
            )
        items = list(zip(busy.to_numpy().T, seed_sequence(seed).spawn(busy.shape[1]), strict=True))
        tables = run_all(task, items, workers=workers)
        return pd.concat(tables, keys=list(busy.columns), names=list(busy.columns.names))

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        facts = self.record.facts() | {"Periods": f"{len(self.counts)} {self.counts.index.name}s"}
        note = "The last two columns are p-values. A small one speaks against the Poisson."
        return summarise("Frequency", facts, {"Cells": self.table}, [note], self.warnings)

    def plot(self, cell: Label | None = None, *, ax: PlotAxes = None) -> Figure:
        """The counts over time, and against both families.

        Parameters
        ----------
        cell : str or tuple of str, optional
            The cell's labels. By default, the cell with most losses.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, cell, ax=ax)

    def _plot(self, cell: Label | None) -> Figure:
        from opscale.capital.plots import count_plot

        cells = self.record.cells
        at = int(self.table["rate"].argmax()) if cell is None else cells.position(cell, "The call")
        counts = self.counts.iloc[:, at]
        if counts.empty:
            raise InputError("There is no whole period with dated losses to plot.")
        values = counts.to_numpy()[None]
        families = {
            "Poisson": _frozen(values.mean(), np.zeros(()), poisson=True),
            "Negative binomial": _frozen(values.mean(), dispersions(values)[0], poisson=False),
        }
        x = np.arange(max(counts.min() - 2, 0), counts.max() + 3)
        fitted = pd.DataFrame({name: family.cdf(x) for name, family in families.items()}, x)
        return count_plot(counts, fitted, name_of(cells.keys[at]))


def fitted_counts(table: pd.DataFrame) -> list[Count]:
    """Each cell's annual count, from the table of a `FrequencyFit`."""
    dispersion = np.where(table["family"] == "negbin", 1 / table["size"], 0.0)
    return [Count(float(m), float(d)) for m, d in zip(table["rate"], dispersion, strict=True)]


def dispersions(counts: Array) -> Array:
    """The maximum-likelihood ``1 / size`` of the negative binomial for each row of counts."""
    from scipy.optimize import elementwise

    mean, excess = counts.mean(axis=1), counts.var(axis=1) - counts.mean(axis=1)
    # The maximum is finite exactly when the variance exceeds the mean.
    rows = np.flatnonzero(excess > 1e-9 * mean)
    found = np.zeros(len(counts))

    def score(log_size: Array, row: Array) -> Array:
        size, row = np.exp(log_size), row.astype(int)
        mean_digamma = special.digamma(counts[row] + size[..., None]).mean(
            axis=-1
        ) - special.digamma(size)
        return mean_digamma - np.log1p(mean[row] / size)

    if len(rows):
        moments = np.log(mean[rows] ** 2 / excess[rows])
        root = elementwise.find_root(
            score, (moments - 8, moments + 4), args=(rows,), tolerances={"xatol": 1e-9}
        )
        # Next to the Poisson the score is lost in rounding, and the moments' estimate is as good.
        found[rows] = np.exp(-np.where(root.success, root.x, moments))
    return found


def _frozen(mean: Array, dispersion: Array, *, poisson: bool) -> Any:
    from scipy import stats

    if poisson:
        return stats.poisson(mean)
    mean = np.maximum(mean, 1e-300)
    excess = np.maximum(dispersion * mean, 1e-9)  # which is Poisson to nine digits
    return stats.nbinom(mean / excess, 1 / (1 + excess))


def _statistics(counts: Array, poisson: bool) -> tuple[Array, Any]:
    """Chi-square and Kolmogorov-Smirnov for each row of counts, and the fitted distributions."""
    periods = counts.shape[1]
    spread = np.zeros(len(counts)) if poisson else dispersions(counts)
    fitted = _frozen(counts.mean(axis=1)[:, None], spread[:, None], poisson=poisson)
    ordered, steps = np.sort(counts, axis=1), np.arange(periods + 1) / periods
    distance = np.maximum(steps[1:] - fitted.cdf(ordered), fitted.cdf(ordered - 1) - steps[:-1])
    # Classes of about equal probability. Where counts are few, some coincide and are empty.
    classes = int(np.clip(periods // 4, 3, 10))
    edges = fitted.ppf(np.arange(1, classes) / classes)
    expected = np.diff(fitted.cdf(edges), prepend=0, append=1)
    observed = np.diff((counts[:, :, None] <= edges[:, None]).mean(axis=1), prepend=0, append=1)
    terms = (observed - expected) ** 2 / np.maximum(expected, 1e-300)
    return np.array([periods * terms.sum(axis=1), distance.max(axis=1)]), fitted


def _tests(replicates: int, item: tuple[Array, np.random.SeedSequence]) -> pd.DataFrame:
    counts, rng = item[0][None], np.random.default_rng(item[1])
    rows = {}
    for family in ("poisson", "negbin"):
        observed, fitted = _statistics(counts, family == "poisson")
        simulated = fitted.rvs((replicates, counts.size), random_state=rng)
        draws = _statistics(simulated, family == "poisson")[0]
        for test, value, null in zip(("chi-square", "KS"), observed[:, 0], draws, strict=True):
            rows[family, test] = (value, *resampled_pvalue(value, null))
    index = pd.MultiIndex.from_tuples(rows, names=["family", "test"])
    return pd.DataFrame(rows.values(), index, ["statistic", "pvalue", "pvalue_se"])


def fit_frequency(
    losses: pd.DataFrame,
    window: WindowLike,
    *,
    by: str | Iterable[str] = (),
    family: Literal["auto", "poisson", "negbin"] = "auto",
    threshold: float | None = None,
    period: Period = "year",
) -> FrequencyFit:
    """Maximum-likelihood Poisson and negative binomial fits of one bank's loss counts, by cell.

    Parameters
    ----------
    losses : pandas.DataFrame
        The bank's own losses. Each counts once, whatever its weight.
    window : (int, int) or (date, date)
        The first and last year or day of observation. Periods without a loss count as zeros.
    by : str or sequence of str, optional
        The columns that make the cells.
    family : {"auto", "poisson", "negbin"}
        ``"auto"`` takes the negative binomial where the likelihood ratio rejects the Poisson
        at 5%.
    threshold : float, optional
        Count the losses at or above it. By default, the highest threshold in the table.
    period : {"year", "quarter", "month", "week"}
        The counts that the dispersion is estimated from. Periods are taken as independent.

    Returns
    -------
    FrequencyFit

    Notes
    -----
    The rate is ``m = losses / years``. A Poisson count has variance ``m``, and a negative
    binomial one ``m + m**2 / size``. The Poisson lies on the boundary of the negative binomial
    family, so the likelihood-ratio test takes half the chi-square p-value.

    References
    ----------
    Jöhnemark, A. (2012). Modeling Operational Risk. Master's thesis, KTH Royal Institute of
    Technology.

    Examples
    --------
    >>> import opscale as ops
    >>> import pandas as pd
    >>> losses = pd.DataFrame({"amount": 1e5, "year": [2021, 2021, 2022, 2024, 2024, 2024]})
    >>> ops.capital.fit_frequency(losses, (2021, 2024), family="poisson").rates.item()
    1.5
    """
    check_choice("family", family, FAMILIES)
    check_choice("period", period, PER_YEAR)
    with collect() as caught:
        fit = fit_record(Record.of(losses, window, by, threshold), family, period)
    return replace(fit, warnings=tuple(caught))


def fit_record(record: Record, family: str, period: str) -> FrequencyFit:
    """Fit the frequencies of losses that have been checked."""
    if record.dated or family == "negbin" or period != "year":
        counts = record.counts(period)
    else:
        counts = pd.DataFrame(index=pd.Index([], name=period), columns=record.cells.index)
    table = pd.DataFrame({"losses": record.totals()}, record.cells.index)
    table["rate"] = table["losses"] / record.window.years
    values, periods = counts.to_numpy(float).T, len(counts)
    if periods < 2 and family == "negbin":
        raise InputError(
            f"A negative binomial needs two whole {period}s or more. Use a shorter period, or "
            'family="poisson".'
        )
    if periods < 2:
        values = np.full((len(table), 2), np.nan)
    spread, mean, variance = dispersions(values), values.mean(axis=1), values.var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = PER_YEAR[period] / spread
        index = (periods - 1) * variance / mean
    logs = [
        _frozen(mean[:, None], spread[:, None], poisson=poisson).logpmf(values).sum(axis=1)
        for poisson in (False, True)
    ]
    # The Poisson lies on the edge of the negative binomials, which halves the p-value.
    ratio = np.where(spread > 0, special.chdtrc(1, 2 * np.maximum(logs[0] - logs[1], 0)) / 2, 1.0)
    wanted = ratio < 0.05 if family == "auto" else family == "negbin"
    table = table.assign(
        family=np.where(wanted & (spread > 0), "negbin", "poisson"),
        variance=variance * PER_YEAR[period],
        size=size,
        prob=1 / (1 + table["rate"] / size),
        dispersion=special.chdtrc(periods - 1, index),
        likelihood_ratio=np.where(mean > 0, ratio, np.nan),
    )
    if family != "poisson" and periods < _FEW_PERIODS:
        warn(
            InferenceWarning(
                f"Counts for {periods} {period}s can hardly tell a Poisson from a negative "
                "binomial. The choice seldom moves a heavy-tailed quantile; to test it, count "
                "over a longer window or by a shorter period."
            )
        )
    return FrequencyFit(table=table, counts=counts, threshold=record.threshold, record=record)
