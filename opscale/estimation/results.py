"""The base classes of every result, and of every regression fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    OpscaleWarning,
    warn,
)
from opscale.estimation.coefficients import (
    Coefficients,
    Estimate,
    TermSeries,
    confidence_level,
    critical_value,
)
from opscale.estimation.state import built_from, state_of
from opscale.estimation.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Coefficients", "Estimate", "RegressionFit", "Result", "critical_value"]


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
        index, lacking = self._coefficients.index, self._coefficients.unsupported_terms()
        known = np.where(lacking | lacking[:, None], np.nan, self._coefficients.covariance)
        return pd.DataFrame(known, index, index)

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
    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Diagnostic plots.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """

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
