"""A fitted count regression, and the target's annual frequency."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import check_banks, match_rows
from opscale.data.basel import CATEGORIES
from opscale.data.checks import (
    check_number,
    refuse_rows,
    require_columns,
    require_table,
    whole_numbers,
)
from opscale.data.losses import check_losses, thresholds_of, weights_of
from opscale.errors import (
    ConvergenceWarning,
    DataWarning,
    ExtrapolationWarning,
    InputError,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.design import Design, build_design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.model import Model
from opscale.estimation.results import Coefficients, Estimate, RegressionFit, required
from opscale.estimation.summary import money
from opscale.scaling.digest import Digest, Histogram, coarse_design, coarse_ranges
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency.likelihood import DISPERSED, FAMILIES, INFLATED, TRUNCATED, regress
from opscale.scaling.target import Target, TargetLike, ranges_of, read_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyScalingFit(RegressionFit):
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
    _counts: Array | None
    _empty: int
    _losses: pd.DataFrame | None
    _digest: Digest | None = None  # without data; _losses then has a row for each cell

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
        rows, weights = self._rows(self._target(target))
        matrices = {name: design.matrix(rows) for name, design in self._designs.items()}

        def log_rate(values: Array) -> Any:
            fit: FrequencyScalingFit = replace(
                self, _coefficients=replace(self._coefficients, values=values)
            )
            return np.log(
                np.average(fit._means(matrices), weights=weights)
                * (4 if "quarter" in self._periods else 1)
            )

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
            target = _only(target, self._columns(), severity.covariates)
        elif wanted != self.threshold:
            raise InputError(
                f"Losses were counted from {money(self.threshold)}. Give severity=, a "
                f"TruncatedRegression or GAMLSS fit, to move the frequency to {money(wanted)}."
            )
        elif self._losses is None and columns:
            raise InputError("The counts have no cells. Give severity=, or fit from the losses.")
        else:
            cells = pd.DataFrame(index=[0]) if self._losses is None else self._losses
            grouped = self._digest is not None and self._losses is not None
            shares = (
                weights_of(cells) / len(cells) if grouped else np.full(len(cells), 1 / len(cells))
            )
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

        counts = required(self._counts)
        matrices = {name: design.matrix(self._periods) for name, design in self._designs.items()}
        values = np.arange(int(min(np.quantile(counts, 0.98), 60)) + 2)
        weights, means = weights_of(self._periods), self._means(matrices)
        expected = [weights @ self._pmf(matrices, value) for value in values]
        figure, (left, right) = plotting.panels(2)
        seen = [weights[counts == value].sum() for value in values]
        left.bar(values, seen, color=plotting.BLUE, alpha=0.5, label="Observed")
        left.plot(values, expected, "o-", color=plotting.RED, markersize=4, label="Fitted")
        left.set(xlabel="Losses in a period", ylabel="Periods", title="Counts")
        left.legend(frameon=False)
        if self.model.family in TRUNCATED:
            means = means / (1 - self._pmf(matrices, 0, truncated=False))
        bins = np.array_split(np.argsort(means), min(10, len(means)))
        fitted, observed = (np.array([x[rows].mean() for rows in bins]) for x in (means, counts))
        plotting.diagonal(right, fitted, observed)
        right.plot(fitted, observed, "o", color=plotting.BLUE)
        right.set(xlabel="Fitted mean count", ylabel="Observed mean count", title="By tenth")
        return figure

    def without_data(self) -> Self:
        """A copy without the bank table and the losses, but for their shares by Basel category."""
        if self._digest is not None:
            return self
        periods, cells, columns = self._periods, self._losses, list(dict.fromkeys(self._columns()))
        categorical = [name for design in self._designs.values() for name in design.categories]
        histogram = Histogram.of(periods, columns, categorical, np.ones(len(periods)))
        if cells is not None:
            by = [name for name in CATEGORIES if name in cells]
            cells = Histogram.of(cells, by, by, np.ones(len(cells))).cells
        return replace(
            self,
            _designs={name: coarse_design(design) for name, design in self._designs.items()},
            _periods=pd.DataFrame(columns=list(periods)),
            _counts=None,
            _losses=cells,
            _digest=Digest([], coarse_ranges(periods, columns), {}, histogram),
            _kept=self._summary_parts(),
        )

    def _columns(self) -> list[str]:
        return [name for design in self._designs.values() for name in design.columns]

    def _target(self, target: TargetLike) -> Target:
        where = read_target(target, self._designs.values(), list(self._periods.columns))
        ranges = self._digest.ranges if self._digest else ranges_of(self._periods, self._columns())
        where.warn_if_outside(ranges, self._designs.values())
        return where

    def _rows(self, where: Target) -> tuple[pd.DataFrame, Array | None]:
        """The rows to average over, and their weights if those differ."""
        if set(self._columns()) <= set(where.values.columns):
            return where.values, None
        if self._digest is None:
            return where.applied_to(self._periods), None
        rows = required(self._digest.histogram).rows(where.keys)
        return where.applied_to(rows), rows["weight"].to_numpy()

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
        own = _only(target, severity.covariates, self._columns())
        cells, shares = severity.default_mix(own, self.threshold, columns)
        matrices, counted = severity.design_matrices(cells), np.full(len(cells), self.threshold)
        above = severity.log_recorded(matrices, counted)
        seen = shares @ np.exp(severity.log_reported(matrices, counted) - above)
        moved = severity.log_recorded(matrices, np.full(len(cells), wanted)) - above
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

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"Frequency scaling, {self.model.family}"

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {f"Formula, {n}": d.formula for n, d in self._designs.items()}
        for design in self._designs.values():
            facts |= {f"Reference {name}": str(v[0]) for name, v in design.categories.items()}
        facts["Losses counted"] = (
            f"{required(self._counts).sum():,.0f} from {money(self.threshold)}"
        )
        left_out = ", left out by the truncated family" * (self.model.family in TRUNCATED)
        facts["Periods without a loss"] = f"{self._empty:,}{left_out}"
        return facts | super()._facts()


def _only(target: TargetLike, used: list[str], elsewhere: list[str]) -> TargetLike:
    """The target without the covariates that only the other model uses."""
    names = list(target.columns if isinstance(target, pd.DataFrame) else target.keys())
    kept = [n for n in names if n in used or n not in elsewhere or n in ("year", "quarter")]
    return target[kept] if isinstance(target, pd.DataFrame) else {n: target[n] for n in kept}


@dataclass(frozen=True)
class FrequencyScaling(Model):
    """A count regression of each bank's recorded losses in a period, with a log link.

    Parameters
    ----------
    formula : str
        Covariates of the bank table, such as ``"log(assets)"``.
    family : {"poisson", "negbin", "zip", "zinb", "zt_poisson", "zt_negbin"}
        Poisson or negative binomial: plain, zero-inflated, or zero-truncated. A truncated
        family uses only the periods with a loss, for a database that shows no others.
    zeros : str, optional
        The covariates of the logit of a structural zero. By default, a constant.
    threshold : float, optional
        Count the losses from this amount. By default, from the highest of their thresholds.
    count : str, optional
        A column that already holds the counts. `fit` then takes the bank table alone.
    cov, reference
        As in `TruncatedRegression`.
    """

    formula: str
    family: str = "poisson"
    _: KW_ONLY
    zeros: str | None = None
    threshold: float | None = None
    count: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, FAMILIES)
        if self.zeros is not None and self.family not in INFLATED:
            raise InputError('zeros= needs a zero-inflated family: "zip" or "zinb".')
        if self.threshold is not None:
            check_number("threshold", self.threshold, 0, closed=True)
        for formula in self._formulas().values():
            parse(formula)

    def fit(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> FrequencyScalingFit:
        """Fit the model.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table. Each row counts once, whatever its weight. With ``count=``, the table
            that has the counts.
        banks : pandas.DataFrame
            Every bank-year or bank-quarter that the database covers, with or without a loss.
            Leave out the target, whose losses are not there to be counted.

        Returns
        -------
        FrequencyScalingFit
            With the equations ``count``, and ``zero`` and ``dispersion`` if the family has them.
        """
        with collect() as caught:
            if self.count is not None:
                table, counts = self._given(losses, banks)
                counted, threshold = None, self.threshold or 0.0
            else:
                counted, threshold = self._counted(check_losses(losses))
                table, counts = _count(counted, banks, threshold)
                counted = counted[counted["amount"] >= threshold]
            fit = self._fit(table, counts, counted, threshold)
        return replace(fit, warnings=tuple(caught))

    def _formulas(self) -> dict[str, str]:
        zero = {"zero": self.zeros or "1"} if self.family in INFLATED else {}
        return {"count": self.formula} | zero

    def _given(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> tuple[pd.DataFrame, Array]:
        if banks is not None:
            raise InputError("With count=, fit takes one table: the one that has the counts.")
        table, name = require_table(table, "the counts").copy(), str(self.count)
        require_columns(table, [name], "the table", "count= names the column of counts.")
        counts = whole_numbers(table, name).to_numpy(float, na_value=np.nan)
        problem = f"Column {name!r} is empty or negative"
        refuse_rows(table, ~(counts >= 0), problem, "Write 0 for no loss.", counts)
        return table, counts

    def _counted(self, losses: pd.DataFrame) -> tuple[pd.DataFrame, float]:
        highest = float(thresholds_of(losses).max())
        if self.threshold is not None and self.threshold < highest:
            raise InputError(
                f"Losses cannot be counted from {money(self.threshold)}, since some were recorded "
                f"only from {money(highest)}. Count from there, and give the lower threshold to "
                "frequency(), with a severity."
            )
        if self.threshold is None and (below := int((losses["amount"] < highest).sum())):
            warn(
                DataWarning(
                    f"The losses have different thresholds, so they are counted from the highest, "
                    f"{money(highest)}, which leaves out {below:,}. In Python, "
                    "FrequencyScaling(threshold=) confirms it."
                )
            )
        return losses, highest if self.threshold is None else float(self.threshold)

    def _fit(
        self, table: pd.DataFrame, counts: Array, losses: pd.DataFrame | None, threshold: float
    ) -> FrequencyScalingFit:
        if not counts.any():
            raise InputError("No period has a loss to count. Check the threshold.")
        empty = int((counts == 0).sum())
        if self.family in TRUNCATED:
            table, counts = table[counts > 0], counts[counts > 0]
        elif not empty and counts.mean() < 20:
            warn(
                DataWarning(
                    "Every period has a loss. If the table lists only such periods, the frequency "
                    'is overstated: add the others, or use family="zt_poisson" or "zt_negbin".'
                )
            )
        built = {
            name: build_design(f, table, self.reference) for name, f in self._formulas().items()
        }
        designs = {name: design for name, (design, _) in built.items()}
        check_references(designs.values(), self.reference)
        errors, zeros = choose_covariance(table, self.cov), built.get("zero", (None, None))[1]
        found = regress(self.family, counts, built["count"][1], zeros, weights_of(table), errors)
        if not found.converged:
            warn(
                ConvergenceWarning(
                    "The count likelihood has no interior maximum: the counts may not be "
                    "overdispersed, have no excess zeros, or be all zero in a level. There are no "
                    "standard errors. Use a simpler family or formula."
                )
            )
        terms = {name: design.terms for name, design in designs.items()}
        terms |= {"dispersion": ("log_theta",)} if self.family in DISPERSED else {}
        return FrequencyScalingFit(
            model=self,
            threshold=threshold,
            llf=found.llf,
            nobs=len(table),
            converged=found.converged,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, found.values, found.covariance, errors.df()),
            _designs=designs,
            _periods=table,
            _counts=counts,
            _empty=empty,
            _losses=losses,
        )


def _count(
    losses: pd.DataFrame, banks: pd.DataFrame | None, threshold: float
) -> tuple[pd.DataFrame, Array]:
    if banks is None:
        raise InputError(
            "Counting losses needs the bank table, with the periods that had none: "
            "fit(losses, banks), or --banks."
        )
    banks = check_banks(banks)
    rows = match_rows(losses, banks)
    years = banks["year"].to_numpy(int)
    outside = (years < years[rows].min()) | (years > years[rows].max())
    if outside.any():
        warn(
            DataWarning(
                f"The bank table has years before the first loss or after the last: "
                f"{listing(np.unique(years[outside]))}. They count as years without a loss. "
                "Remove them if the database does not cover them."
            )
        )
    return banks, np.bincount(rows, losses["amount"] >= threshold, len(banks))
