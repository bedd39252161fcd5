"""The annual loss of a frequency and a severity, by each method of compounding."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes, Seed
from opscale.capital.aggregate import fft
from opscale.capital.aggregate.monte_carlo import independent_years, simulate
from opscale.capital.aggregate.risk import Risk, Severity, check_severity, warn_of_infinite_mean
from opscale.capital.frequency.counts import Frequency, as_count
from opscale.data.checks import check_number
from opscale.errors import (
    ConvergenceWarning,
    InputError,
    OpscaleWarning,
    TailWarning,
    check_choice,
    collect,
    warn,
)
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["fft", "monte-carlo", "single-loss", "single-loss-corrected"]
_FEW_YEARS = 50  # beyond a simulated quantile


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnnualLoss(Result):
    """The distribution of a year's total loss.

    Attributes
    ----------
    expected_loss : float
        The exact mean, which is infinite if the severity's is.
    method : str
        How the quantiles are computed.
    """

    expected_loss: float
    method: str

    def value_at_risk(self, level: float = 0.999) -> float:
        """The annual loss that is exceeded with probability ``1 - level``.

        Parameters
        ----------
        level : float, default 0.999
            The probability level.
        """
        return self._quantile(check_level(level))

    def expected_shortfall(self, level: float = 0.999) -> float:
        """The mean annual loss in the worst ``1 - level`` of years.

        Parameters
        ----------
        level : float, default 0.999
            The probability level.
        """
        level = check_level(level)
        return self._shortfall(level) if self.expected_loss < np.inf else np.inf

    def unexpected_loss(self, level: float = 0.999) -> float:
        """The value at risk less the expected loss. NaN if the expected loss is infinite.

        Parameters
        ----------
        level : float, default 0.999
            The probability level.
        """
        value = self.value_at_risk(level)
        return value - self.expected_loss if self.expected_loss < np.inf else np.nan

    def error(self, level: float = 0.999) -> float:
        """The relative error that the method leaves in the value at risk.

        For the FFT it is the change in the grid's last refinement, for a simulation the
        standard error, and for a single-loss approximation its distance from the FFT. It says
        nothing of the error in the frequency and the severity.

        Parameters
        ----------
        level : float, default 0.999
            The probability level.
        """
        return self._error(check_level(level))

    def interval(
        self, level: float = 0.999, *, confidence: float = 0.95, alpha: float | None = None
    ) -> tuple[float, float]:
        """The interval for the value at risk that reflects numerical or simulation error.

        For a simulation these are two order statistics, which cover it with at least the given
        confidence. The other methods are not random, and give the value with its `error`.

        Parameters
        ----------
        level : float, default 0.999
            The probability level.
        confidence : float, default 0.95
            The coverage of a simulation's interval.
        alpha : float, optional
            One minus ``confidence``, as in statsmodels. Give one or the other.
        """
        confidence = confidence_level(confidence, alpha, name="confidence")
        return self._interval(check_level(level), check_number("confidence", confidence, 0, 1))

    def table(self, levels: Sequence[float] = (0.95, 0.99, 0.999)) -> pd.DataFrame:
        """The value at risk with its `interval`, and the other measures, a row for each level.

        Parameters
        ----------
        levels : sequence of float
            The probability levels.
        """
        rows = {
            level: {
                "value_at_risk": self.value_at_risk(level),
                **dict(zip(("lower", "upper"), self.interval(level), strict=True)),
                "expected_shortfall": self.expected_shortfall(level),
                "expected_loss": self.expected_loss,
                "unexpected_loss": self.unexpected_loss(level),
            }
            for level in np.atleast_1d(levels).tolist()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")

    def summary(self) -> Summary:
        """The 99.9% figures as text, which a notebook shows as a table."""
        with collect(quiet=True) as caught:
            facts = {
                "Method": self.method,
                "Expected loss": money(self.expected_loss),
                "Value at risk, 99.9%": money(self.value_at_risk()),
                "Unexpected loss, 99.9%": money(self.unexpected_loss()),
                "Expected shortfall, 99.9%": money(self.expected_shortfall()),
            } | self._facts()
            for warning in self.warnings:
                warn(warning)
        return summarise("Annual loss", facts, warnings=caught)

    def plot(self, level: float = 0.999, *, ax: PlotAxes = None) -> Figure:
        """The exceedance probability of each annual loss, with the mean and the value at risk.

        Parameters
        ----------
        level : float, default 0.999
            The probability level at which the curve ends.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, level, ax=ax)

    def _plot(self, level: float) -> Figure:
        from opscale.capital.plots import exceedance_plot

        level = check_level(level)
        if not (value := self._quantile(level)):
            raise InputError("At this level the year has no loss, so there is nothing to plot.")
        tail = np.geomspace(max(0.9, 1 - level / 2), 1 - level, 25)
        losses = np.array([*(self._quantile(1 - p) for p in tail[:-1].tolist()), value])
        return exceedance_plot(losses, tail, level, self.expected_loss, self.method)

    @abstractmethod
    def _quantile(self, level: float) -> float: ...

    @abstractmethod
    def _shortfall(self, level: float) -> float: ...

    @abstractmethod
    def _error(self, level: float) -> float: ...

    def _interval(self, level: float, confidence: float) -> tuple[float, float]:
        value, error = self._quantile(level), self._error(level)
        return value * max(1 - error, 0.0), value * (1 + error)

    def _facts(self) -> dict[str, Any]:
        return {"Relative numerical error": f"{self.error():.0e}"}

    def _keep(self, warning: OpscaleWarning) -> None:
        # Levels are asked for after the result is made, so their warnings join it then.
        if all(str(warning) != str(other) for other in self.warnings):
            object.__setattr__(self, "warnings", (*self.warnings, warning))
            warn(warning)


def check_level(level: float) -> float:
    """Refuse a level that is not one, or that rounding would swamp."""
    level = check_number("level", level, 0, 1)
    if level > 1 - 0.99e-8:
        raise InputError(f"The level {level!r} is too close to 1. Use 0.99999999 at most.")
    return level


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Total(AnnualLoss):
    """An annual loss that can be allocated, which takes its shortfall at many levels."""

    @abstractmethod
    def shortfall_up_to(self, level: float, highest: float) -> float:
        """The expected shortfall at a level up to ``highest``, whose grid may serve them all."""

    def _shortfall(self, level: float) -> float:
        return self.shortfall_up_to(level, level)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Transformed(Total):
    """An annual loss by the FFT."""

    method: str = "fft"
    aggregate: fft.Aggregate
    _tolerance: float = fft.TOLERANCE
    _guess: float | None = None
    _grids: dict[float, tuple[fft.Lattice, float]] = field(default_factory=dict)

    def _solved(self, level: float) -> tuple[fft.Lattice, float]:
        if level not in self._grids:
            self._grids[level] = fft.refine(self.aggregate, level, self._tolerance, self._guess)
            error = self._grids[level][1]
            if not error < 5 * self._tolerance:
                self._keep(
                    ConvergenceWarning(
                        f"The {100 * level:g}% quantile still moved by {error:.2%} on the finest "
                        "grid. Trust it no further, or raise the threshold to lower the frequency."
                    )
                )
        return self._grids[level]

    def _quantile(self, level: float) -> float:
        return self._solved(level)[0].quantile(level)

    def probability(self, amount: float) -> float:
        """The probability of a total of at most an amount, from one coarse grid."""
        none, top = self.aggregate.none, 2.2 * amount
        if not amount or none == 1:
            return none
        return min(
            fft.lattice(self.aggregate.spectrum(top), top, 1024, none).probability(amount), 1
        )

    def shortfall_up_to(self, level: float, highest: float) -> float:
        """From the grid that was refined for ``highest``."""
        grid = self._solved(highest)[0]
        value = grid.quantile(level)
        # The exact mean stands for all that lies beyond the grid.
        return value + max(self.expected_loss - grid.limited_mean(value), 0.0) / (1 - level)

    def _error(self, level: float) -> float:
        return self._solved(level)[1]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulated(Total):
    """The distribution of simulated years."""

    method: str = "monte-carlo"
    _totals: Array

    def _rank(self, level: float) -> int:
        years = len(self._totals)
        rank = max(1, int(np.ceil(years * level - 1e-7)))
        if years - rank < _FEW_YEARS and level > 0.5:
            self._keep(
                TailWarning(
                    f"Only {years - rank} of the {years:,} simulated years lie beyond the "
                    f"{100 * level:g}% quantile. Read its interval, and simulate at least "
                    f"{round(_FEW_YEARS / (1 - level)):,} years."
                )
            )
        return rank

    def _quantile(self, level: float) -> float:
        return float(self._totals[self._rank(level) - 1])

    def shortfall_up_to(self, level: float, highest: float) -> float:
        """The mean of the worst simulated years."""
        tail = self._totals[self._rank(level) - 1 :]
        return float(tail[0] + (tail - tail[0]).sum() / (len(self._totals) * (1 - level)))

    def _interval(self, level: float, confidence: float) -> tuple[float, float]:
        from scipy.stats import binom

        # The number of years below the true quantile is binomial, whatever the distribution.
        years, tail = len(self._totals), (1 - confidence) / 2
        low, high = binom.ppf([tail, 1 - tail], years, level).astype(int)
        return (
            float(self._totals[low - 1]) if low else 0.0,
            float(self._totals[high]) if high < years else np.inf,
        )

    def _error(self, level: float) -> float:
        low, high = self._interval(level, 0.95)
        value = self._quantile(level)
        if not value:
            return np.inf if high else 0.0
        return (high - low) / (2 * float(special.ndtri(0.975)) * value)

    def _facts(self) -> dict[str, Any]:
        return {
            "Simulated years": len(self._totals),
            "Value at risk, 95% interval": " to ".join(map(money, self.interval())),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SingleLoss(AnnualLoss):
    """The single-loss approximation of Böcker and Klüppelberg (2005)."""

    _risk: Risk
    _exact: Transformed

    def _largest(self, level: float) -> float:
        rate = self._risk.count.mean
        return float(self._risk.isf((1 - level) / rate)) if rate > 1 - level else 0.0

    def _capped(self, limit: float) -> float:
        """The mean annual loss when each loss is capped."""
        if not limit:
            return 0.0
        return self._risk.count.mean * float(self._risk.limited_mean(limit)(np.array(limit)))

    def _others(self, largest: float) -> float:
        """The mean of the other losses in the year of the large one."""
        if self.method == "single-loss" or not largest:
            return 0.0
        mean = self.expected_loss if self.expected_loss < np.inf else self._capped(largest)
        return (1 + self._risk.count.dispersion) * mean

    def _quantile(self, level: float) -> float:
        largest = self._largest(level)
        if not np.isfinite(largest):
            raise InputError("This quantile is beyond the range of numbers. Check the severity.")
        return largest + self._others(largest)

    def _shortfall(self, level: float) -> float:
        beyond = self.expected_loss - self._capped(self._largest(level))
        return self._quantile(level) + max(beyond, 0.0) / (1 - level)

    def _error(self, level: float) -> float:
        value, exact = self._quantile(level), self._exact.value_at_risk(level)
        return abs(value / exact - 1) if exact else np.inf if value else 0.0

    def _interval(self, level: float, confidence: float) -> tuple[float, float]:
        low, high = sorted((self._quantile(level), self._exact.value_at_risk(level)))
        return low, high

    def _facts(self) -> dict[str, Any]:
        exact = money(self._exact.value_at_risk())
        return {"Value at risk by the FFT": f"{exact}, from which this is {self.error():.1%} off"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comonotonic(Total):
    """The total of perfectly dependent annual losses, whose quantiles add."""

    method: str = "sum of the cells"
    _parts: tuple[Total, ...]

    def _quantile(self, level: float) -> float:
        return sum(part.value_at_risk(level) for part in self._parts)

    def shortfall_up_to(self, level: float, highest: float) -> float:
        """The sum of the parts' shortfalls."""
        return sum(part.shortfall_up_to(level, highest) for part in self._parts)

    def _error(self, level: float) -> float:
        off = sum(part.value_at_risk(level) * part.error(level) for part in self._parts)
        return off / self._quantile(level) if off else 0.0


def compound(
    frequency: Frequency,
    severity: Severity,
    method: Method = "fft",
    *,
    years: int | None = None,
    seed: Seed = 0,
    workers: int | None = None,
) -> AnnualLoss:
    """The compound distribution of the annual loss, from a frequency and a severity.

    Both must refer to the same threshold.

    Parameters
    ----------
    frequency : float or frozen SciPy count distribution
        A number is the mean of a Poisson count.
    severity : Distribution or frozen SciPy distribution
        The distribution of one loss.
    method : {"fft", "monte-carlo", "single-loss", "single-loss-corrected"}
        The FFT chooses and refines its grid for each level that is asked for. The single-loss
        approximation takes a bad year to be one large loss; its corrected form adds the mean
        of that year's other losses.
    years : int, default 1,000,000
        The number of years that ``"monte-carlo"`` simulates.
    seed, workers
        For ``"monte-carlo"``, whose result does not depend on the number of workers.

    Returns
    -------
    AnnualLoss
        With ``value_at_risk(level)``, ``expected_shortfall(level)`` and ``expected_loss``.

    Warns
    -----
    TailWarning
        If the severity has no finite mean, or few simulated years lie beyond a quantile.

    Notes
    -----
    The annual loss is ``S = X_1 + ... + X_N``, with independent losses ``X_i`` of distribution
    function ``F`` and an independent count ``N``. The FFT inverts ``phi_S = P_N(phi_X)``, where
    ``P_N`` is the count's probability generating function, with exponential tilting against
    aliasing. The single-loss approximation at level ``a`` is ``F^-1(1 - (1 - a) / E[N])``.

    References
    ----------
    Grübel, R. and Hermesmeier, R. (1999). Computation of compound distributions I: aliasing
    errors and exponential tilting. ASTIN Bulletin 29(2).

    Böcker, K. and Klüppelberg, C. (2005). Operational VaR: a closed-form approximation.
    Risk 18(12).

    Examples
    --------
    >>> import opscale as ops
    >>> from scipy import stats
    >>> annual = ops.capital.compound(100, stats.lognorm(2))
    >>> round(annual.value_at_risk(0.999), -1), round(annual.expected_loss)
    (5850.0, 739)
    """
    check_choice("method", method, get_args(Method))
    if method != "monte-carlo" and years is not None:
        raise InputError(f'The method {method!r} simulates no years. Use method="monte-carlo".')
    risk = Risk(as_count(frequency), check_severity(severity))
    with collect() as caught:
        mean = risk.expected_loss()
        if mean == np.inf:
            warn_of_infinite_mean("The severity")
    shared: dict[str, Any] = {"expected_loss": mean, "warnings": tuple(caught)}
    if method == "monte-carlo":
        block = partial(independent_years, [risk])
        totals = simulate(block, 1_000_000 if years is None else years, seed, workers)
        return Simulated(_totals=totals, **shared)
    exact = Transformed(aggregate=fft.Independent([risk]), **shared)
    if method == "fft":
        return exact
    return SingleLoss(method=method, _risk=risk, _exact=exact, **shared)
