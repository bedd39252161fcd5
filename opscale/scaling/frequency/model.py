"""Count regressions on the bank table, and the target's annual frequency."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.data.banks import check_banks, refuse_empty_sizes
from opscale.data.basel import CATEGORIES
from opscale.data.checks import (
    check_number,
    refuse_rows,
    require_columns,
    require_table,
)
from opscale.data.losses import check_losses, weights_of
from opscale.data.quality import review_covariates, review_losses
from opscale.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.covariance import choose_covariance, warn_of_thin_support
from opscale.estimation.design import Design, build_design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.model import Model
from opscale.estimation.results import Coefficients, Estimate, RegressionFit, required
from opscale.estimation.summary import money
from opscale.scaling.digest import Digest, Histogram, coarse_design, coarse_ranges
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency.annual_rate import Basis
from opscale.scaling.frequency.cell_mix import at_size
from opscale.scaling.frequency.likelihood import DISPERSED, FAMILIES, INFLATED, TRUNCATED, regress
from opscale.scaling.frequency.panel import (
    count_losses,
    counting_threshold,
    given_counts,
    warn_of_empty_banks,
)
from opscale.scaling.frequency.thinning import (
    covariate_offsets,
    own_covariates,
    thinned,
    warn_of_market_shares,
)
from opscale.scaling.line_sizes import line_columns, nested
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

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean count of each fitted period, as `predict` gives it."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The quantile residuals of the counts, each taken at the middle of its step."""
        counts = required(self._counts)
        count, zero = self._distribution(
            {n: d.matrix(self._periods) for n, d in self._designs.items()}
        )
        beyond = (1 - zero) * (count.sf(counts) + count.pmf(counts) / 2) + zero * (counts == 0) / 2
        beyond /= count.sf(0) if self.model.family in TRUNCATED else 1
        return pd.Series(-special.ndtri(beyond), self._periods.index, name="residual")

    def predict(self, table: pd.DataFrame | None = None) -> pd.Series:
        """The mean number of recorded losses in each period, whether it has any or not.

        Parameters
        ----------
        table : pandas.DataFrame, optional
            Rows with every covariate. By default the fitted periods.
        """
        if table is None:
            required(self._counts)
        rows = self._periods if table is None else require_table(table, "the table")
        means = self._means({name: design.matrix(rows) for name, design in self._designs.items()})
        return pd.Series(means, rows.index, name="mean")

    def estimate(
        self, target: TargetLike, level: float = 0.95, *, alpha: float | None = None
    ) -> Estimate:
        """The target's mean annual number of recorded losses, with its interval.

        Parameters
        ----------
        target : mapping or pandas.DataFrame
            The target's covariates. Those that it does not name are averaged over the fitted
            periods, and a table with a row per period is averaged over its rows.
        level : float, default 0.95
            The coverage of the interval, which is symmetric in logs.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        Estimate
        """
        level = confidence_level(level, alpha)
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
            It moves the frequency to another threshold, and adds the losses that its reporting
            curve says were missed.

        Returns
        -------
        float, or pandas.Series by cell
            The cells have the shares that they have at banks of the target's size. The result's
            ``attrs`` hold its threshold and the fitted dispersion, which `calculate`, `compound`
            and `scenario_points` read.
        """
        target = self._whole_bank(target)
        wanted = self.threshold if threshold is None else threshold
        check_number("threshold", wanted, 0, closed=True)
        columns = [by] if isinstance(by, str) else list(by or [])
        offsets = partial(covariate_offsets, self._designs["count"], self._periods, target=target)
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
            own = own_covariates(target, severity.covariates, self._columns())
            cells, shares = thinned(severity, own, self.threshold, wanted, columns, offsets)
            target = own_covariates(target, self._columns(), severity.covariates)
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
        total = self.estimate(target).value
        require_columns(cells, columns, "the losses", "by= names columns of the loss table.")
        for name in columns:
            refuse_rows(cells, cells[name].isna(), f"Column {name!r} is empty", "Fill it in.")
        if columns and (self._digest is not None if severity is None else severity.data is None):
            warn_of_market_shares("A fit without its data cannot relate the cells to size")
        elif severity is None and columns:
            shares = at_size(cells, shares, columns, offsets(cells))
        rates = pd.Series(total * shares, cells.index, name="frequency")
        basis = self._basis(target, wanted, recorded=severity is None)
        if not columns:
            return basis.attach(float(rates.sum()))
        return basis.attach(rates.groupby([cells[name] for name in columns], observed=True).sum())

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """How often each count occurs against the fit, and mean counts against fitted means.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.scaling.frequency.plots import counts_plot

        counts = required(self._counts)
        matrices = {name: design.matrix(self._periods) for name, design in self._designs.items()}
        values = np.arange(int(min(np.quantile(counts, 0.98), 60)) + 2)
        weights, means = weights_of(self._periods), self._means(matrices)
        expected = [weights @ self._pmf(matrices, value) for value in values]
        if self.model.family in TRUNCATED:
            means = means / (1 - self._pmf(matrices, 0, truncated=False))
        return counts_plot(counts, weights, means, expected)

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

    def _whole_bank(self, target: TargetLike) -> TargetLike:
        """The target, unless it gives a covariate of the count by business line."""
        if names := [name for name in line_columns(target) if name in self._columns()]:
            raise InputError(
                f"The target gives {listing(names)} by business line, but a frequency is the whole "
                "bank's. Count by a size of the whole bank, such as assets, and name that too."
            )
        return nested(target)

    def _target(self, target: TargetLike) -> Target:
        target = self._whole_bank(target)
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
        """The count's mean, and the probability of a structural zero."""
        params = self.params
        zero = special.expit(matrices["zero"] @ params["zero"]) if "zero" in matrices else 0.0
        return np.exp(matrices["count"] @ params["count"]), zero

    def _means(self, matrices: dict[str, Array]) -> Array:
        mean, zero = self._parts(matrices)
        return mean * (1 - zero)

    def _distribution(self, matrices: dict[str, Array]) -> tuple[Any, Array]:
        """Each row's Poisson or negative binomial, and its probability of a structural zero."""
        from scipy import stats

        mean, zero = self._parts(matrices)
        count = stats.poisson(mean)
        if self._coefficients.names[-1][0] == "dispersion":
            theta = np.exp(self._coefficients.values[-1])
            count = stats.nbinom(theta, theta / (theta + mean))
        return count, zero

    def _pmf(self, matrices: dict[str, Array], value: Any, truncated: bool = True) -> Array:
        count, zero = self._distribution(matrices)
        if truncated and self.model.family in TRUNCATED:
            return (value > 0) * count.pmf(value) / count.sf(0)
        return (1 - zero) * count.pmf(value) + zero * (value == 0)

    def _basis(self, target: TargetLike, threshold: float, *, recorded: bool) -> Basis:
        """What the target's annual count refers to, and how it varies about its mean."""
        dispersion = zero = 0.0
        if self.model.family in DISPERSED:
            dispersion = float(np.exp(-self._coefficients.values[-1]))
        if self.model.family in INFLATED:
            rows, weights = self._rows(self._target(target))
            mean, zeros = self._parts({n: d.matrix(rows) for n, d in self._designs.items()})
            zero = float(np.average(zeros, weights=mean if weights is None else mean * weights))
        if "quarter" in self._periods:  # four independent quarters, matched by their variance
            dispersion, zero = ((1 + dispersion) / (1 - zero) - 1) / 4, 0.0
        known = self._losses is not None or threshold or self.model.threshold is not None
        return Basis(float(threshold) if known else None, dispersion, zero, recorded)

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


@dataclass(frozen=True)
class FrequencyScaling(Model):
    """Poisson or negative binomial regression of each bank's recorded losses in a period.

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

    Notes
    -----
    The count of bank ``b`` in period ``t`` has the mean ``mu = exp(x_bt' beta)``, and the variance
    ``mu`` or ``mu + mu**2 / theta``. A zero-inflated family replaces it by 0 with probability
    ``expit(z_bt' gamma)``, and a zero-truncated one conditions on at least one loss.

    References
    ----------
    Cameron, A. C. and Trivedi, P. K. (2013). Regression Analysis of Count Data, 2nd edition.
    Cambridge University Press.

    Dahen, H. and Dionne, G. (2010). Scaling models for the severity and frequency of external
    operational loss data. Journal of Banking and Finance 34(7).

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> counts = ops.FrequencyScaling("log(assets)").fit(market.external, market.banks)
    >>> counts.frequency({"assets": 1e10}) < counts.frequency({"assets": 1e11})
    True
    """

    formula: str
    family: Literal["poisson", "negbin", "zip", "zinb", "zt_poisson", "zt_negbin"] = "poisson"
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
                table, counts = given_counts(losses, banks, str(self.count))
                counted, threshold = None, self.threshold or 0.0
            else:
                counted = check_losses(losses)
                if self.threshold is None:
                    review_losses(counted)
                threshold = counting_threshold(counted, self.threshold)
                table, counts = count_losses(counted, banks, threshold)
                parsed = [parse(formula) for formula in self._formulas().values()]
                columns = [name for formula in parsed for name in formula.columns]
                sizes = sorted({name for formula in parsed for name in formula.logged})
                review_covariates(counted, check_banks(banks), columns, sizes)
                refuse_empty_sizes(table, columns)
                counted = counted[counted["amount"] >= threshold]
            fit = self._fit(table, counts, counted, threshold)
        return replace(fit, warnings=tuple(caught))

    def _formulas(self) -> dict[str, str]:
        zero = {"zero": self.zeros or "1"} if self.family in INFLATED else {}
        return {"count": self.formula} | zero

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
        elif "bank" in table and self.family not in (*TRUNCATED, *INFLATED):
            means = np.exp(built["count"][1] @ found.values[: built["count"][1].shape[1]])
            warn_of_empty_banks(table, counts, means, self.family, found.values[-1])
        terms = {name: design.terms for name, design in designs.items()}
        terms |= {"dispersion": ("log_theta",)} if self.family in DISPERSED else {}
        coefficients = Coefficients.of(terms, found.values, found.covariance, errors.df())
        matrices = {name: matrix for name, (_, matrix) in built.items()}
        coefficients = errors.with_leverage(coefficients, matrices, weights_of(table))
        warn_of_thin_support(coefficients, table)
        return FrequencyScalingFit(
            model=self,
            threshold=threshold,
            llf=found.llf,
            nobs=len(table),
            converged=found.converged,
            cov_type=errors.label,
            _coefficients=coefficients,
            _designs=designs,
            _periods=table,
            _counts=counts,
            _empty=empty,
            _losses=losses,
        )
