"""A fitted count regression, and the target's annual frequency."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.basel import CATEGORIES
from opscale.data.checks import check_number, refuse_rows, require_columns
from opscale.data.losses import weights_of
from opscale.errors import ExtrapolationWarning, InputError, warn
from opscale.estimation.design import Design
from opscale.estimation.results import Estimate, RegressionFit
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency_counts import TRUNCATED
from opscale.scaling.target import Target, TargetLike, read_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opscale.scaling.frequency import FrequencyScaling


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyFit(RegressionFit):
    """A fitted `FrequencyScaling`. A negative binomial's variance is ``mean + mean**2 / theta``.

    Attributes
    ----------
    model : FrequencyScaling
    threshold : float
        The amount from which losses were counted.
    """

    model: FrequencyScaling
    threshold: float
    _designs: dict[str, Design]
    _periods: pd.DataFrame
    _counts: Array
    _empty: int
    _losses: pd.DataFrame | None

    def estimate(self, target: TargetLike, level: float = 0.95) -> Estimate:
        """The target's mean annual number of recorded losses, with its interval.

        Parameters
        ----------
        target : mapping or pandas.DataFrame
            The target's covariates. Those that it does not name are averaged over the fitted
            periods, and a table with a row per period is averaged over its rows.
        level : float, default 0.95
            The coverage of the interval, which is symmetric in logs.

        Returns
        -------
        Estimate
        """
        rows = self._rows(self._target(target))
        matrices = {name: design.matrix(rows) for name, design in self._designs.items()}

        def log_rate(values: Array) -> Any:
            fit = replace(self, _coefficients=replace(self._coefficients, values=values))
            return np.log(fit._means(matrices).mean() * (4 if "quarter" in self._periods else 1))

        value = float(np.exp(log_rate(self._coefficients.values)))
        half = float(self._coefficients.half_width(log_rate, level))
        se = value * half / special.stdtrit(self._coefficients.df.min(), 0.5 + level / 2)
        lower, upper = (value * np.exp([-half, half])).tolist()
        return Estimate(value, float(se), lower, upper, np.nan)

    def frequency(
        self,
        target: TargetLike,
        threshold: float | None = None,
        *,
        by: str | Sequence[str] | None = None,
        severity: DistributionalFit | None = None,
    ) -> float | pd.Series:
        """The target's mean annual number of losses at or above a threshold.

        Parameters
        ----------
        target : mapping or pandas.DataFrame
            As in `estimate`, with the covariates of ``severity`` too.
        threshold : float, optional
            By default, the amount from which losses were counted. Any other needs ``severity``.
        by : str or sequence of str, optional
            Columns of the losses that make the cells, such as ``"business_line"``.
        severity : TruncatedRegression or GAMLSS fit, optional
            It moves the frequency to another threshold, adds the losses that its reporting
            curve says were missed, and gives the target's own mix of cells. Without it, the
            cells have the shares that they have among the counted losses.

        Returns
        -------
        float, or pandas.Series by cell
        """
        wanted = self.threshold if threshold is None else threshold
        check_number("threshold", wanted, 0, closed=True)
        columns = [by] if isinstance(by, str) else list(by or [])
        if severity is not None:
            if not isinstance(severity, DistributionalFit):
                raise InputError("severity must be a TruncatedRegression or GAMLSS fit.")
            if not isinstance(target, Mapping | pd.Series | pd.DataFrame):
                raise InputError(
                    'The target must be a mapping, such as {"assets": 2e11}, or a table.'
                )
            for name in (
                n for n in (*CATEGORIES, *columns) if n in target and n not in self._periods
            ):
                raise InputError(
                    f"The target names {name!r}, but a frequency is the whole bank's. Leave it "
                    f"out, pass by={name!r}, and take the cell from the result."
                )
            cells, shares = self._thinned(severity, target, wanted, columns)
            target = _only(target, self._columns(), severity._columns())
        elif wanted != self.threshold:
            raise InputError(
                f"Losses were counted from {money(self.threshold)}. Give severity=, a "
                f"TruncatedRegression or GAMLSS fit, to move the frequency to {money(wanted)}."
            )
        elif self._losses is None and columns:
            raise InputError("The counts have no cells. Give severity=, or fit from the losses.")
        else:
            cells = pd.DataFrame(index=[0]) if self._losses is None else self._losses
            shares = np.full(len(cells), 1 / len(cells))
        rates = pd.Series(self.estimate(target).value * shares, cells.index, name="frequency")
        if not columns:
            return float(rates.sum())
        require_columns(cells, columns, "the losses", "by= names columns of the loss table.")
        for name in columns:
            refuse_rows(cells, cells[name].isna(), f"Column {name!r} is empty", "Fill it in.")
        return rates.groupby([cells[name] for name in columns], observed=True).sum()

    def plot(self) -> Figure:
        """How often each count occurs against the fit, and mean counts against fitted means."""
        from opscale.estimation import plotting

        matrices = {name: design.matrix(self._periods) for name, design in self._designs.items()}
        values = np.arange(int(min(np.quantile(self._counts, 0.98), 60)) + 2)
        weights, means = weights_of(self._periods), self._means(matrices)
        expected = [weights @ self._pmf(matrices, value) for value in values]
        figure, (left, right) = plotting.panels(2)
        seen = [weights[self._counts == value].sum() for value in values]
        left.bar(values, seen, color=plotting.BLUE, alpha=0.5, label="Observed")
        left.plot(values, expected, "o-", color=plotting.RED, markersize=4, label="Fitted")
        left.set(xlabel="Losses in a period", ylabel="Periods", title="Counts")
        left.legend(frameon=False)
        if self.model.family in TRUNCATED:
            means = means / (1 - self._pmf(matrices, 0, truncated=False))
        bins = np.array_split(np.argsort(means), min(10, len(means)))
        fitted, observed = (
            np.array([x[rows].mean() for rows in bins]) for x in (means, self._counts)
        )
        plotting.diagonal(right, fitted, observed)
        right.plot(fitted, observed, "o", color=plotting.BLUE)
        right.set(xlabel="Fitted mean count", ylabel="Observed mean count", title="By tenth")
        return figure

    def _columns(self) -> list[str]:
        return [name for design in self._designs.values() for name in design.columns]

    def _target(self, target: TargetLike) -> Target:
        where = read_target(target, self._designs.values(), list(self._periods.columns))
        where.warn_if_outside(self._periods, self._designs.values())
        return where

    def _rows(self, where: Target) -> pd.DataFrame:
        if set(self._columns()) <= set(where.values.columns):
            return where.values
        return where.applied_to(self._periods)

    def _parts(self, matrices: dict[str, Array]) -> tuple[Array, Any]:
        """The count's mean, and the chance of a structural zero."""
        params = self.params
        zero = special.expit(matrices["zero"] @ params["zero"]) if "zero" in matrices else 0.0
        return np.exp(matrices["count"] @ params["count"]), zero

    def _means(self, matrices: dict[str, Array]) -> Array:
        mean, zero = self._parts(matrices)
        return mean * (1 - zero)

    def _pmf(self, matrices: dict[str, Array], value: Any, truncated: bool = True) -> Array:
        from scipy import stats

        mean, zero = self._parts(matrices)
        law = stats.poisson(mean)
        if self._coefficients.names[-1][0] == "dispersion":
            theta = np.exp(self._coefficients.values[-1])
            law = stats.nbinom(theta, theta / (theta + mean))
        if truncated and self.model.family in TRUNCATED:
            return (value > 0) * law.pmf(value) / law.sf(0)
        return (1 - zero) * law.pmf(value) + zero * (value == 0)

    def _thinned(
        self, severity: DistributionalFit, target: TargetLike, wanted: float, columns: list[str]
    ) -> tuple[pd.DataFrame, Array]:
        """Rows at the target, with their losses above ``wanted`` for each loss recorded."""
        own = _only(target, severity._columns(), self._columns())
        cells, shares = severity._cells(own, self.threshold, None)
        if not set(columns) <= set(cells.columns):  # cells that the severity does not tell apart
            cells = severity._target(own, severity._losses).applied_to(severity._losses)
            shares = weights_of(cells)
        matrices, counted = severity._matrices(cells), np.full(len(cells), self.threshold)
        above = severity._log_recorded(matrices, counted)
        seen = shares @ np.exp(severity._log_reported(matrices, counted) - above)
        moved = severity._log_recorded(matrices, np.full(len(cells), wanted)) - above
        ratios = shares * np.exp(moved) / seen
        if ratios.sum() > 10:
            warn(
                ExtrapolationWarning(
                    f"The frequency from {money(wanted)} is {ratios.sum():,.0f} times the recorded "
                    "one, so it rests on the severity's family where there is no data. Prefer a "
                    f"threshold near {money(self.threshold)}."
                )
            )
        return cells, ratios

    def _title(self) -> str:
        return f"Frequency scaling, {self.model.family}"

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {f"Formula, {n}": d.formula for n, d in self._designs.items()}
        for design in self._designs.values():
            facts |= {f"Reference {name}": str(v[0]) for name, v in design.categories.items()}
        facts["Losses counted"] = f"{self._counts.sum():,.0f} from {money(self.threshold)}"
        left_out = ", left out by the truncated family" * (self.model.family in TRUNCATED)
        facts["Periods without a loss"] = f"{self._empty:,}{left_out}"
        return facts | super()._facts()


def _only(target: TargetLike, used: list[str], elsewhere: list[str]) -> TargetLike:
    """The target without the covariates that only the other model uses."""
    names = list(target.columns if isinstance(target, pd.DataFrame) else target.keys())
    kept = [n for n in names if n in used or n not in elsewhere or n in ("year", "quarter")]
    return target[kept] if isinstance(target, pd.DataFrame) else {n: target[n] for n in kept}
