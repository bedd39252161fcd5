"""The result base, and the coefficients that every regression fit has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    OpscaleWarning,
    did_you_mean,
    listing,
    warn,
)
from opscale.estimation.state import built_from, state_of
from opscale.estimation.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Estimate:
    """A point estimate with its standard error, confidence interval and p-value.

    Attributes
    ----------
    value, se : float
        The estimate and its standard error. ``float(estimate)`` is the former.
    lower, upper : float
        The confidence interval, or NaN where the data supports none.
    pvalue : float
        Of the two-sided test against zero.
    """

    value: float
    se: float
    lower: float
    upper: float
    pvalue: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if np.isnan(self.lower):
            return f"{self.value:.4f} (no interval)"
        return f"{self.value:.4f} ({self.lower:.4f} to {self.upper:.4f})"


def confidence_level(level: float, alpha: float | None = None, default: float = 0.95) -> float:
    """The coverage of an interval, which a user gives as such or as statsmodels' ``alpha``."""
    level = check_number("level", level, 0, 1)
    if alpha is not None:
        implied = 1 - check_number("alpha", alpha, 0, 1)
        if level != default and not np.isclose(level, implied):
            raise InputError(
                f"A level of {level:g} and alpha={alpha:g} contradict each other. Give one of them."
            )
        level = implied
    if level < 0.5:
        warn(
            InferenceWarning(
                f"This is a {100 * level:.3g}% interval, which misses the true value more often "
                f"than not. For a {100 * (1 - level):.4g}% interval pass alpha={level:.6g}."
            )
        )
    return level


def critical_value(df: float, level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    return float(special.stdtrit(df, 0.5 + check_number("level", level, 0, 1) / 2))


class TermSeries(pd.Series):
    """A series indexed by ``(equation, term)``, whose KeyError says how to ask for a term."""

    @property
    def _constructor(self) -> Callable[..., pd.Series]:
        def build(*args: Any, **kwargs: Any) -> pd.Series:
            plain = pd.Series(*args, **kwargs)
            return TermSeries(plain) if plain.index.names == ["equation", "term"] else plain

        return build

    def __getitem__(self, key: Any) -> Any:
        self._refuse_unknown(key)
        return super().__getitem__(key)

    def xs(self, key: Any, *args: Any, **kwargs: Any) -> Any:
        """As in pandas, which also calls it for ``loc``."""
        if kwargs.get("level") is None and len(args) < 2:
            self._refuse_unknown(key)
        return super().xs(key, *args, **kwargs)

    def _refuse_unknown(self, key: Any) -> None:
        if not isinstance(key, str) or self.index.nlevels != 2:
            return
        equations = self.index.unique(0)
        if key not in equations:
            pairs = [f"[{equation!r}, {key!r}]" for equation, term in self.index if term == key]
            advice = (
                f"Write {' or '.join(pairs)}."
                if pairs
                else f"The equations are {listing(equations)}."
                + did_you_mean(key, [*equations, *self.index.unique(1)])
            )
            raise KeyError(
                f"{key!r} is not an equation: the estimates are indexed by (equation, term). "
                + advice
            )


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates named by ``(equation, term)``, with their covariance and degrees of freedom."""

    names: tuple[tuple[str, str], ...]
    values: Array
    covariance: Array
    df: Array

    @classmethod
    def of(
        cls, terms: Mapping[str, Sequence[str]], values: Any, covariance: Array, df: float = np.inf
    ) -> Coefficients:
        """Name the values equation by equation."""
        names = tuple((equation, term) for equation in terms for term in terms[equation])
        return cls(
            names, np.hstack(values).astype(float), covariance, np.full(len(names), float(df))
        )

    def beside(self, other: Coefficients) -> Coefficients:
        """Join the estimates of a separate stage, with no covariance between the two."""
        k = len(self.names)
        covariance = np.zeros((k + len(other.names),) * 2)
        covariance[:k, :k], covariance[k:, k:] = self.covariance, other.covariance
        values, df = np.r_[self.values, other.values], np.r_[self.df, other.df]
        return Coefficients(self.names + other.names, values, covariance, df)

    @property
    def index(self) -> pd.MultiIndex:
        """The names, for pandas."""
        # Levels in order of appearance keep pandas from warning about an unsorted index.
        codes, levels = zip(
            *(pd.factorize(pd.Index(part)) for part in zip(*self.names, strict=True)), strict=True
        )
        return pd.MultiIndex(levels=levels, codes=codes, names=["equation", "term"])

    def positions(self, equation: str, terms: Sequence[str]) -> list[int]:
        """Where the terms of an equation are."""
        return [self.names.index((equation, term)) for term in terms]

    def table(
        self, level: float = 0.95, linear: Callable[[Array, float], Estimate] | None = None
    ) -> pd.DataFrame:
        """Each estimate with its standard error, p-value and interval."""
        rows = [(linear or self.linear)(unit, level) for unit in np.eye(len(self.values))]
        table = pd.DataFrame(rows, index=self.index).rename(columns={"value": "estimate"})
        return table[["estimate", "se", "pvalue", "lower", "upper"]]

    def linear(self, gradient: Array, level: float) -> Estimate:
        """A linear combination of the coefficients."""
        used = np.flatnonzero(gradient)
        return self.estimate(float(gradient[used] @ self.values[used]), gradient, level)

    def root(self) -> Array:
        """A matrix whose columns are independent steps of one standard error."""
        if not np.isfinite(self.covariance).all():
            raise InputError(
                "This fit has no finite standard errors, so its uncertainty cannot be carried "
                "further. Read its warnings."
            )
        # Cholesky's factor from the last term back: a change of unit then moves only the
        # intercept of a draw, as it does the estimate's. Few clusters make the matrix singular.
        left, root = self.covariance.copy(), np.zeros_like(self.covariance)
        for i in reversed(range(len(left))):
            if left[i, i] > 1e-10 * self.covariance[i, i]:
                root[:, i] = left[:, i] / np.sqrt(left[i, i])
                left -= np.outer(root[:, i], root[:, i])
        return root

    def half_width(self, function: Callable[[Array], Array], level: float) -> Array | float:
        """Half the interval of each value of a smooth function, by the delta method."""
        critical = critical_value(self.df.min(), level)
        if not np.isfinite(self.covariance).all():
            return np.nan if np.isnan(self.covariance).any() else np.inf
        variance = sum(
            ((function(self.values + step) - function(self.values - step)) / 2e-3) ** 2
            for step in 1e-3 * self.root().T
            if step.any()
        )
        return critical * np.sqrt(variance)

    def estimate(self, value: float, gradient: Array, level: float = 0.95) -> Estimate:
        """A function of the coefficients, by the delta method."""
        used = np.flatnonzero(gradient)
        variance = gradient[used] @ self.covariance[np.ix_(used, used)] @ gradient[used]
        df = self.df[used].min(initial=np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.sqrt(variance)
            pvalue = 2 * special.stdtr(df, -np.abs(value) / se)
        half = critical_value(df, level) * se
        return Estimate(*map(float, (value, se, value - half, value + half, pvalue)))


T = TypeVar("T")
SummaryParts: TypeAlias = tuple[dict[str, Any], dict[str, pd.DataFrame], list[str]]


def required(data: T | None, *, given: bool = False) -> T:
    """A fit's data, or the refusal of what cannot be done without it."""
    if data is None:
        origin = "built from given coefficients" if given else "saved with data=False"
        raise InputError(
            f"This fit was {origin}, so it has no losses to test or plot, and no data to "
            "refit. Fit its model to the data first."
        )
    return data


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """An immutable result that keeps its warnings and shows its summary.

    Attributes
    ----------
    warnings : tuple of OpscaleWarning
        Every warning that was raised while it was computed.
    """

    warnings: tuple[OpscaleWarning, ...] = ()

    @abstractmethod
    def summary(self) -> Summary:
        """The result as text, which a notebook shows as tables."""

    def state(self) -> dict[str, Any]:
        """What `save_fit` stores: by default each field, without its leading underscore."""
        return state_of(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild a result. A class whose fields change overrides this to read older states.

        Parameters
        ----------
        state : mapping
            What `state` gave.
        """
        return built_from(cls, state)

    def without_data(self) -> Self:
        """A copy without the rows that it was fitted to, for ``save_fit(..., data=False)``."""
        raise InputError(
            f"A {type(self).__name__} cannot be saved without data. Save the fit of a single "
            "model with data=False, or this with data=True."
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(Result):
    """A fitted regression.

    Attributes
    ----------
    llf : float
        The log-likelihood. For a loss model it is on the money scale, so that AICs compare.
    nobs : int
        The number of rows.
    converged : bool
        Whether the estimates are at a maximum.
    cov_type : str
        How the standard errors were computed.
    """

    llf: float
    nobs: int
    converged: bool
    cov_type: str
    _coefficients: Coefficients
    _kept: SummaryParts | None = None  # of a fit without data, which cannot compute them

    @property
    def coefficients(self) -> Coefficients:
        """The estimates with their covariance and degrees of freedom, for the delta method."""
        return self._coefficients

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by ``(equation, term)``."""
        return TermSeries(
            self._coefficients.values.copy(), self._coefficients.index, name="estimate"
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return TermSeries(self._coefficients.table()["se"])

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics: each estimate over its standard error."""
        return (self.params / self.bse).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero."""
        return TermSeries(self.coef_table()["pvalue"])

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._n_parameters() - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.nobs)) * self._n_parameters() - 2 * self.llf

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        index = self._coefficients.index
        return pd.DataFrame(self._coefficients.covariance.copy(), index, index)

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        alpha : float, optional
            One minus the level, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, from Student's t with one degree of freedom
            fewer than there are banks when errors are clustered.
        """
        return self.coef_table(level, alpha=alpha)[["lower", "upper"]]

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        table = self.coef_table().rename(columns={"lower": "2.5%", "upper": "97.5%"})
        tables = {name: table.loc[name] for name in table.index.unique("equation")}
        facts, more, notes = self._summary_parts()
        return summarise(self.title, facts, tables | more, notes, self.warnings)

    @abstractmethod
    def plot(self) -> Figure:
        """Diagnostic plots."""

    @property
    @abstractmethod
    def title(self) -> str:
        """The method's name, which heads its summary."""

    def repeat_warnings(self) -> None:
        """Repeat the warnings that also apply to whatever is computed from this fit."""
        for warning in self.warnings:
            if isinstance(warning, ConvergenceWarning) or (
                isinstance(warning, IdentificationWarning)
                and not np.isfinite(self._coefficients.covariance).all()
            ):
                warn(warning)

    def _linear(self, gradient: Array, level: float) -> Estimate:
        return self._coefficients.linear(gradient, level)

    def coef_table(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Each estimate with its standard error, p-value and confidence interval.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        alpha : float, optional
            One minus the level, as in statsmodels. Give one or the other.
        """
        return self._coefficients.table(confidence_level(level, alpha), self._linear)

    def _n_parameters(self) -> int:
        return len(self._coefficients.names)

    def _summary_parts(self) -> SummaryParts:
        return self._kept or (self._facts(), self._tables(), self._notes())

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"Rows": self.nobs, "Standard errors": self.cov_type}
        if np.isfinite(self.llf):
            facts |= {"Log-likelihood": f"{self.llf:,.2f}", "AIC": f"{self.aic:,.2f}"}
        return facts | {"Converged": "yes" if self.converged else "NO"}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _notes(self) -> list[str]:
        return []
