"""The result of comparing scaled losses with internal ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import PlotAxes
from opscale.errors import check_choice
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, p_value, summarise
from opscale.validation.samples import Losses
from opscale.validation.two_sample.power import LARGEST_FACTOR, POWER, Experiment
from opscale.validation.two_sample.quantile_ratios import quantile_ratios
from opscale.validation.two_sample.statistics import TITLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONSISTENT, INCONSISTENT, UNDECIDED = "consistent", "inconsistent", "too little data to tell"


def times(factor: float) -> str:
    """A detectable factor as text."""
    if factor > LARGEST_FACTOR * 1.001:
        return f"none up to {LARGEST_FACTOR:,.0f} times"
    return (
        f"{factor:,.{3 if factor < 1.1 else 2 if factor < 2 else 1 if factor < 100 else 0}f} times"
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """A test of scaled losses against internal ones, with what it could have detected.

    Attributes
    ----------
    name : str
        The statistic that decides the verdict.
    statistic, pvalue, pvalue_se : float
        Its value, its resampled p-value, and that p-value's simulation error.
    floor : float
        The amount from which the two samples were compared.
    n_scaled, n_internal : int
        The numbers of losses that were compared.
    effective_scaled, effective_internal : float
        Their effective sample sizes after weighting and matching.
    matched : tuple of str
        The columns on which the scaled losses were given the internal mix.
    n_unmatched : int
        Internal losses above the floor that were left out, because no scaled loss there is of
        their category.
    alpha, tolerance : float
        As they were given to `compare`.
    """

    name: str
    statistic: float
    pvalue: float
    pvalue_se: float
    floor: float
    n_scaled: int
    n_internal: int
    effective_scaled: float
    effective_internal: float
    matched: tuple[str, ...]
    n_unmatched: int
    alpha: float
    tolerance: float
    _tests: pd.DataFrame
    _experiment: Experiment
    _unscaled: Losses | None
    _with_coefficients: bool
    _leaked: bool

    @property
    def tests(self) -> pd.DataFrame:
        """Every statistic, with ``pvalue`` and ``pvalue_se``, from the same resamples."""
        return self._tests.copy()

    @cached_property
    def detectable_understatement(self) -> float:
        """The smallest factor by which too small a scaling is caught 80% of the time, or inf."""
        return self._experiment.detectable(-1)

    @cached_property
    def detectable_overstatement(self) -> float:
        """The smallest factor by which too large a scaling is caught 80% of the time, or inf."""
        return self._experiment.detectable(1)

    @property
    def detectable_error(self) -> float:
        """The larger of the two detectable factors."""
        return max(self.detectable_understatement, self.detectable_overstatement)

    @property
    def verdict(self) -> str:
        """``"consistent"``, ``"inconsistent"`` or ``"too little data to tell"``."""
        if self.pvalue <= self.alpha:
            return INCONSISTENT
        return CONSISTENT if self.detectable_error <= self.tolerance else UNDECIDED

    @property
    def conclusion(self) -> str:
        """The verdict and its reasons, in plain sentences."""
        where = f" from {money(self.floor)} upward" if self.floor else ""
        evidence = f"{TITLES[self.name]} test, p-value {p_value(self.pvalue)}"
        pair = self._experiment.pair
        # The area between the two distribution functions is the difference in mean log loss.
        larger = pair.gap[pair.grid][:-1] @ np.diff(pair.logs) < 0
        sentences = {
            CONSISTENT: f"The scaled losses are consistent with the internal ones{where} "
            f"({evidence}).",
            INCONSISTENT: f"The scaled losses are inconsistent with the internal ones{where} "
            f"({evidence}); on the whole they are {'larger' if larger else 'smaller'}.",
            UNDECIDED: f"There is too little data to tell. No difference shows{where} "
            f"({evidence}), but a {self.tolerance:g}-fold scaling error could well have passed.",
        }
        under, over = (
            f"an {kind} of {times(factor)}"
            if np.isfinite(factor)
            else f"no {kind} of up to {LARGEST_FACTOR:,.0f} times"
            for kind, factor in (
                ("understatement", self.detectable_understatement),
                ("overstatement", self.detectable_overstatement),
            )
        )
        text = (
            f"{sentences[self.verdict]} With {self.n_internal:,} internal "
            f"loss{'' if self.n_internal == 1 else 'es'} to compare, the test would catch "
            f"{under}, and {over}, {POWER:.0%} of the time."
        )
        if abs(self.pvalue - self.alpha) < 2 * self.pvalue_se:
            text += f" The p-value is within simulation error of {self.alpha:g}: raise replicates."
        if self._leaked and self.verdict != INCONSISTENT:
            text += " The internal losses shaped the scaling, so agreement is no evidence for it."
        return text

    def quantile_ratios(
        self,
        levels: Sequence[float] = (0.25, 0.5, 0.75, 0.9, 0.95, 0.99),
        level: float = 0.95,
        *,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Scaled over internal quantiles of the losses above the floor.

        Both samples start at the floor, so a scaling error shows here as a much smaller ratio.

        Parameters
        ----------
        levels : sequence of float
            The quantiles.
        level : float, default 0.95
            The coverage of each interval.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``internal``, ``scaled``, ``ratio``, ``lower`` and ``upper``. An end that
            the data cannot bound is 0 or infinite.
        """
        level = confidence_level(level, alpha)
        return quantile_ratios(self._experiment.pair, self._experiment.null, levels, level)

    def plot(
        self, kind: Literal["all", "cdf", "tail", "qq"] = "all", *, ax: PlotAxes = None
    ) -> Figure:
        """Draw the comparison.

        Parameters
        ----------
        kind : {"all", "cdf", "tail", "qq"}
            The distribution functions before and after scaling, the tails on log-log axes, a
            QQ plot with the band inside which the KS test accepts, or all of them.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, kind, ax=ax)

    def _plot(self, kind: str) -> Figure:
        from opscale.validation.plots import comparison_plot

        check_choice("kind", kind, ("all", "cdf", "tail", "qq"))
        return comparison_plot(self._experiment, self._unscaled, kind)

    def summary(self) -> Summary:
        """The verdict, the tests and the quantile ratios."""
        run = self._experiment
        facts: dict[str, Any] = {
            "Verdict": self.verdict,
            f"{self.name} statistic": self.statistic,
            "P-value": f"{p_value(self.pvalue)} (simulation error {self.pvalue_se:.3f}, "
            f"{len(run.null.statistics):,} resamples)",
            "Floor": f"{money(self.floor)} ({'chosen' if run.floor is None else 'given'})",
            "Scaled losses compared": f"{self.n_scaled:,} of {len(run.scaled):,} "
            f"(effective sample size {self.effective_scaled:,.0f})",
            "Internal losses compared": f"{self.n_internal:,} of {len(run.internal):,} "
            f"(effective sample size {self.effective_internal:,.0f})",
            "Mix matched on": ", ".join(self.matched) or "nothing",
        }
        if self.n_unmatched:
            facts["Internal losses without a match"] = self.n_unmatched
        facts |= {
            "Coefficients": "estimated" if self._with_coefficients else "taken as exact",
            "Detectable understatement": times(self.detectable_understatement),
            "Detectable overstatement": times(self.detectable_overstatement),
        }
        ratios = self.quantile_ratios().rename(index="{:.0%}".format)
        ratios = ratios.assign(**{name: ratios[name].map(money) for name in ("internal", "scaled")})
        tables = {"Tests": self._tests, "Quantiles above the floor, with 95% intervals": ratios}
        title = "Scaled against internal losses"
        return summarise(title, facts, tables, [self.conclusion], self.warnings)
