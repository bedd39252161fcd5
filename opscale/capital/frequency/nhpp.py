"""The non-homogeneous Poisson processes of Giacometti and others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.capital.exposure import PER_YEAR, Period, Record, WindowLike
from opscale.data.checks import check_number
from opscale.errors import InputError, ModelWarning, check_choice, collect, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, p_value, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("poisson", "type I", "type II")
LEAST_LOSSES, _LEAST_PERIODS = 20, 8


@dataclass(frozen=True)
class Intensity:
    """The cumulative intensity of a Poisson process: the expected losses in ``t`` periods.

    ======= =============================================================
    poisson ``a t``
    type I  ``a + b exp(-(log t - d)**2 / (2 c**2)) / (sqrt(2 pi) c)``
    type II ``a - b exp(-c (log t)**d)``
    ======= =============================================================
    """

    kind: Literal["poisson", "type I", "type II"]
    a: float
    b: float = np.nan
    c: float = np.nan
    d: float = np.nan

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, _KINDS)
        check_number("a", self.a)
        if self.kind != "poisson":
            check_number("b", self.b)
            check_number("c", self.c, 0)
            check_number("d", self.d, 0 if self.kind == "type II" else -np.inf)
        elif not np.isnan([self.b, self.c, self.d]).all():
            raise InputError("A homogeneous Poisson process has its rate, a, and nothing more.")

    def cumulative(self, t: ArrayLike) -> Array:
        """The cumulative intensity at the end of period ``t``.

        Parameters
        ----------
        t : float or array
            The period, from 1 on.
        """
        t = np.asarray(t, dtype=float)
        if not (t >= 1).all():
            raise InputError("Periods are numbered from 1.")
        if self.kind == "poisson":
            return self.a * t
        return self.a + self.b * _shape(self.kind, np.log(t), self.c, self.d)

    def expected(self, start: float, end: float) -> float:
        """The expected number of losses between the ends of two periods.

        Parameters
        ----------
        start, end : float
            The periods, from 1 on.

        Raises
        ------
        InputError
            If the rate is negative anywhere between them, as type I's is after ``exp(d)``.
        """
        check_number("end", end, check_number("start", start, 1, closed=True))
        first, last = self.cumulative([start, end])
        slope = self.a if self.kind == "poisson" else self.b
        sides = self.d - np.log([start, end]) if self.kind == "type I" else np.ones(1)
        if (slope * sides < 0).any():
            raise InputError(
                f"The {self.kind} curve falls between periods {start:g} and {end:g}, so its rate "
                "is negative and it gives no forecast. Use another type."
            )
        return float(last - first)


def _shape(kind: str, log_t: Array, c: Any, d: Any) -> Array:
    if kind == "type I":
        return np.exp(-0.5 * ((log_t - d) / c) ** 2) / (np.sqrt(2 * np.pi) * c)
    return -np.exp(-c * log_t**d)


def _least_squares(kind: Any, cumulative: Array) -> Intensity:
    """Fit one curve. Given ``c`` and ``d``, the best ``a`` and ``b`` are a straight line's."""
    from scipy.optimize import least_squares

    log_t = np.log(np.arange(1.0, len(cumulative) + 1))
    last, centred = log_t[-1], cumulative - cumulative.mean()
    # Both curves tend to a power of t or of log t as b grows without limit. The bounds stop
    # on that ridge, where the fitted values have long ceased to change.
    if kind == "type I":
        low, high = np.array([np.log(0.1), -5.0]), np.array([np.log(12.0), 8.0])
    else:
        low, high = np.array([-12.0, np.log(0.5)]), np.array([4.0, np.log(40.0)])

    def natural(u: Any, v: Any) -> tuple[Any, Any]:
        if kind == "type I":
            return np.exp(u), last + v * np.exp(u)
        return np.exp(u) / last ** np.exp(v), np.exp(v)

    def line(u: Any, v: Any) -> tuple[Array, Array]:
        shape = _shape(kind, log_t, *natural(u, v))
        shape = shape - shape.mean(axis=-1, keepdims=True)
        slope = shape @ centred / np.maximum((shape**2).sum(axis=-1), 1e-300)
        return centred - slope[..., None] * shape, slope

    u, v = (part.reshape(-1, 1) for part in np.meshgrid(*np.linspace(low, high, 24).T))
    starts = np.hstack([u, v])[np.argsort((line(u, v)[0] ** 2).sum(axis=1))[:3]]
    fits = [
        least_squares(lambda x: line(*x)[0], np.clip(start, low, high), bounds=(low, high))
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    (c, d), b = natural(*best), float(line(*best)[1])
    a = cumulative.mean() - b * _shape(kind, log_t, c, d).mean()
    return Intensity(kind, float(a), b, float(c), float(d))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IntensityFit(Result):
    """A homogeneous and two non-homogeneous Poisson processes, fitted to one series of counts.

    Attributes
    ----------
    table : pandas.DataFrame
        For each process its parameters, the ``mse`` and ``mae`` of the cumulative counts, and
        the number of losses expected ``next_year``, which is NaN if the rate turns negative.
    best : Intensity
        The process with the least mean squared error, among those that give a forecast.
    next_year : float
        Its expected number of losses in the year after the last whole period.
    trend_pvalue : float
        Laplace's test of a constant rate against one that rises or falls.
    counts : pandas.Series
        The losses in each whole period.
    """

    table: pd.DataFrame
    best: Intensity
    next_year: float
    trend_pvalue: float
    counts: pd.Series
    _curves: tuple[Intensity, ...]
    _record: Record

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        facts = self._record.facts() | {
            "Periods": f"{len(self.counts)} {self.counts.index.name}s",
            "Chosen": self.best.kind,
            "Losses next year": f"{self.next_year:,.1f}",
            "P-value of a constant rate": p_value(self.trend_pvalue),
        }
        return summarise("Intensity of losses", facts, {"Processes": self.table}, (), self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The cumulative number of losses, with each process carried a year forward.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.capital.plots import intensity_plot

        t = np.linspace(1, len(self.counts) + PER_YEAR[str(self.counts.index.name)], 300)
        return intensity_plot(self.counts, t, {c.kind: c.cumulative(t) for c in self._curves})


def fit_intensity(
    losses: pd.DataFrame,
    window: WindowLike,
    *,
    threshold: float | None = None,
    period: Period = "week",
) -> IntensityFit:
    """Least-squares fits of non-homogeneous Poisson processes to cumulative loss counts.

    Parameters
    ----------
    losses, window, threshold
        As in `fit_frequency`. Pass the rows of one cell, or all of them.
    period : {"week", "month", "quarter", "year"}
        The unit of time.

    Returns
    -------
    IntensityFit

    Warns
    -----
    ModelWarning
        If the best curve gives no forecast, or was chosen without evidence of a trend.

    Notes
    -----
    The cumulative intensity ``L(t)`` of each process in `Intensity` minimises
    ``sum((N(t) - L(t))**2)``, where ``N(t)`` counts the losses up to period ``t``, and the one
    with the least error is chosen. The source prints type I with ``log(t - d)**2`` and
    ``sqrt(2 pi c)``; here they are ``(log t - d)**2`` and ``sqrt(2 pi) c``, which agree with its
    tables.

    References
    ----------
    Giacometti, R., Rachev, S., Chernobai, A., Bertocchi, M. and Consigli, G. Practical
    Operational Risk.

    Examples
    --------
    >>> import opscale as ops
    >>> import pandas as pd
    >>> losses = pd.DataFrame({"amount": 1e5, "year": list(range(2015, 2025)) * 3})
    >>> fit = ops.capital.fit_intensity(losses, (2015, 2024), period="year")
    >>> round(float(fit.table.loc["poisson", "next_year"]), 1)
    3.0
    """
    with collect() as caught:
        record = Record.of(losses, window, (), threshold)
        fit = fit_counts(record.counts(period).iloc[:, 0], record)
        _warn_of_choice(fit)
    return replace(fit, warnings=tuple(caught))


def fit_counts(counts: pd.Series, record: Record) -> IntensityFit:
    """Fit the three processes to the counts of one cell."""
    periods, total, period = len(counts), int(counts.sum()), str(counts.index.name)
    if periods < _LEAST_PERIODS or total < LEAST_LOSSES:
        raise InputError(
            f"A changing rate needs at least {LEAST_LOSSES} losses over {_LEAST_PERIODS} periods, "
            f"and there are {total} over {periods} {period}s. Use a constant rate."
        )
    cumulative, t = counts.to_numpy(float).cumsum(), np.arange(1, periods + 1)
    curves = (
        Intensity("poisson", total / periods),
        *(_least_squares(kind, cumulative) for kind in _KINDS[1:]),
    )
    rows = []
    for curve in curves:
        errors = cumulative - curve.cumulative(t)
        try:
            forecast = curve.expected(periods, periods + PER_YEAR[period])
        except InputError:
            forecast = np.nan
        scores = {"mse": np.mean(errors**2), "mae": np.abs(errors).mean(), "next_year": forecast}
        rows.append(vars(curve) | scores)
    table = pd.DataFrame(rows).set_index("kind")
    best = table.dropna(subset="next_year")["mse"].idxmin()
    # Under a constant rate each loss falls in any period with the same probability.
    drift = (t @ counts.to_numpy() / total - t.mean()) * np.sqrt(total / t.var())
    return IntensityFit(
        table=table,
        best=curves[_KINDS.index(best)],
        next_year=float(table.loc[best, "next_year"]),
        trend_pvalue=float(2 * special.ndtr(-abs(drift))),
        counts=counts.rename("losses"),
        _curves=curves,
        _record=record,
    )


def _warn_of_choice(fit: IntensityFit) -> None:
    closest = fit.table["mse"].idxmin()
    if closest != fit.best.kind:
        warn(
            ModelWarning(
                f"The {closest} curve has the least error, but its rate turns negative within a "
                f"year, so the forecast is that of {fit.best.kind}. Look at the plot."
            )
        )
    if fit.best.kind != "poisson" and fit.trend_pvalue >= 0.05:
        warn(
            ModelWarning(
                "Four parameters nearly always fit cumulative counts better than one, and these "
                f"counts show no trend (p = {fit.trend_pvalue:.2f}). Prefer the constant "
                f"{fit.table.loc['poisson', 'next_year']:,.1f} losses a year."
            )
        )
