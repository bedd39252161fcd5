"""A fitted severity."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes
from opscale.data.checks import check_number
from opscale.data.losses import logs
from opscale.errors import InputError
from opscale.estimation.coefficients import Coefficients, confidence_level, critical_value
from opscale.estimation.results import Result, required
from opscale.estimation.summary import Summary, money, summarise
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.estimators import jacobian
from opscale.severity.families import FAMILIES
from opscale.severity.family import Family
from opscale.severity.sample import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BELOW = 0.99  # beyond this, grossing up multiplies a frequency by more than 100
_MOST_THRESHOLDS = 30
_TITLES = {
    "ml": "maximum likelihood",
    "naive": "maximum likelihood ignoring the threshold",
    "em": "EM",
    "quantiles": "least squares on quantiles",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeverityFit(Result):
    """A parametric distribution fitted to left-truncated losses.

    Attributes
    ----------
    family, method : str
        What was fitted, and how.
    llf : float
        The left-truncated log-likelihood at the estimates, on the money scale, for any method.
    nobs, trimmed : int
        The numbers of losses used and of large ones left out.
    converged : bool
        Whether the estimates are at an interior optimum.
    at_boundary : bool
        Whether there is none. The estimates are then where the search stopped, without errors.
    cov_type : str
        How the standard errors were computed.
    """

    family: str
    method: str
    llf: float
    nobs: int
    trimmed: int
    converged: bool
    at_boundary: bool
    cov_type: str
    _eta: Array
    _covariance: Array
    _df: float
    _sample: Sample | None
    _kept: dict[str, Any] | None = None  # what a fit without data remembers of its sample

    @property
    def coefficients(self) -> Coefficients:
        """The estimates with their covariance and degrees of freedom, for the delta method."""
        family = self._family
        with np.errstate(all="ignore"):
            values, slopes = family.natural(*self._eta), jacobian(family.natural, self._eta)
            covariance = slopes @ self._covariance @ slopes.T
        return Coefficients.of({self.family: family.parameters}, values, covariance, self._df)

    @property
    def unconstrained(self) -> Coefficients:
        """The same for the family's unbounded parameters, in which it is estimated."""
        terms = {self.family: [f"eta{i}" for i in range(len(self._eta))]}
        return Coefficients.of(terms, [self._eta], self._covariance, self._df)

    @property
    def sample(self) -> Sample:
        """The fitted ``amounts`` in rising order, with their ``thresholds`` and ``weights``."""
        return required(self._sample)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self.coefficients.values, list(self._family.parameters), name="estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        errors = np.sqrt(np.diag(self.cov_params()))
        return pd.Series(errors, list(self._family.parameters), name="se")

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics: each estimate over its standard error."""
        return (self.params / self.bse).rename("t")

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._eta) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.nobs)) * len(self._eta) - 2 * self.llf

    @property
    def threshold(self) -> float:
        """The lowest threshold, from which `distribution` starts."""
        return float(self._threshold_shares()[0][0])

    @property
    def distribution(self) -> Distribution:
        """The distribution of a loss at or above `threshold`."""
        return Parametric(self._family, list(self._eta), self.threshold)

    @property
    def untruncated(self) -> Distribution:
        """The distribution of all losses. Below the threshold it is an extrapolation."""
        return Parametric(self._family, list(self._eta))

    @property
    def mass_below(self) -> float:
        """The share of all losses that fell below their threshold, and so were not recorded."""
        return float(0.0 - np.expm1(-self._log_factor(self._eta)))

    @property
    def mass_below_se(self) -> float:
        """The standard error of `mass_below`, by the delta method."""
        steps = 1e-5 * np.eye(len(self._eta))
        gradient = np.array(
            [self._log_factor(self._eta + s) - self._log_factor(self._eta - s) for s in steps]
        )
        variance = gradient @ self._covariance @ gradient / 2e-5**2
        return float((1 - self.mass_below) * np.sqrt(variance))

    def gross_up(self, frequency: float, *, force: bool = False) -> float:
        """The frequency of all losses, from that of the recorded ones.

        Parameters
        ----------
        frequency : float
            The number of recorded losses in a period.
        force : bool, default False
            Answer even if the fit is on a boundary or puts over 99% below the threshold.

        Returns
        -------
        float
            ``frequency / (1 - mass_below)``, which goes with `untruncated`.
        """
        frequency = check_number("frequency", frequency, 0, closed=True)
        log_factor = self._log_factor(self._eta)
        if log_factor and not force and (self.at_boundary or self.mass_below > MOST_BELOW):
            state = "is on a boundary and " if self.at_boundary else ""
            raise InputError(
                f"This {self.family} fit {state}puts {self.mass_below:.3%} of all losses below the "
                "threshold, so a grossed-up frequency would be an artefact of the family. Use the "
                "recorded frequency with .distribution, or pass force=True."
            )
        with np.errstate(over="ignore"):
            return float(frequency * np.exp(log_factor))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = list(self._family.parameters)
        return pd.DataFrame(self.coefficients.covariance, names, names)

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Wald intervals, taken on logs for a parameter that must be positive.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        alpha : float, optional
            One minus the level, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        values = self.params
        half = critical_value(self._df, confidence_level(level, alpha)) * self.bse
        with np.errstate(all="ignore"):
            negated = 1 - 2 * np.eye(len(values))
            positive = [not np.isfinite(self._family.unbounded(*row)).all() for row in negated]
            ends = {
                name: np.where(
                    positive, values * np.exp(sign * half / values), values + sign * half
                )
                for name, sign in (("lower", -1), ("upper", 1))
            }
        return pd.DataFrame(ends, values.index)

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        intervals = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table = pd.concat([self.params, self.bse, intervals], axis=1)
        facts = (self._kept["facts"] if self._kept else self._facts()) | {
            "Standard errors": self.cov_type,
            "Log-likelihood": f"{self.llf:,.2f}",
            "AIC": f"{self.aic:,.2f}",
            "Converged": "yes" if self.converged else "NO" + ", on a boundary" * self.at_boundary,
        }
        unit = f"The {self.family} has no scale parameter: this fit changes with the currency unit."
        notes = [] if self._family.scalable else [unit]
        return summarise(self.title, facts, {"Parameters": table}, notes, self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The fitted and observed tails, and a QQ plot.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.severity.plots import fit_plot

        return draw(fit_plot, self._recorded(), {self.family: self.distribution}, ax=ax)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    def _recorded(self) -> Sample:
        return self.sample

    def without_data(self) -> Self:
        """A copy without the fitted losses. Many distinct thresholds are grouped."""
        if self._kept:
            return self
        thresholds, shares = self._threshold_shares()
        if len(thresholds) > _MOST_THRESHOLDS:
            # The lowest stays apart, since the distribution starts there.
            edges = np.geomspace(thresholds[1], thresholds[-1], _MOST_THRESHOLDS)[:-1]
            groups = np.unique(np.searchsorted(edges, thresholds, "right"), return_inverse=True)[1]
            totals = np.bincount(groups, shares)
            means = np.bincount(groups, shares * thresholds) / totals
            thresholds, shares = (
                np.r_[thresholds[0], [float(f"{t:.4g}") for t in means[1:]]],
                totals,
            )
        kept = {"thresholds": thresholds, "shares": shares, "facts": self._facts()}
        return replace(self, _sample=None, _kept=kept)

    def _threshold_shares(self) -> tuple[Array, Array]:
        """The distinct thresholds in rising order, and the weight of the losses at each."""
        if self._kept:
            return self._kept["thresholds"], self._kept["shares"]
        thresholds, groups = np.unique(self.sample.thresholds, return_inverse=True)
        return thresholds, np.bincount(groups, self.sample.weights)

    def _log_factor(self, eta: Array) -> float:
        """The log of the number of losses that each recorded one stands for."""
        thresholds, shares = self._threshold_shares()
        with np.errstate(all="ignore"):
            each = -self._family.above(logs(thresholds), *eta)
            top = each.max()
            return float(top + np.log(np.average(np.exp(each - top), weights=shares)))

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"Severity, {self.family}, by {_TITLES[self.method]}"

    def _facts(self) -> dict[str, Any]:
        sample = self.sample
        facts: dict[str, Any] = {"Losses": self.nobs}
        if sample.thresholds.any():
            highest = "" if sample.one_threshold else f" to {money(sample.thresholds.max())}"
            error = f" (standard error {self.mass_below_se:.2g})" if self.converged else ""
            facts |= {
                "Threshold": money(self.threshold) + highest,
                "Losses at their threshold": int((sample.amounts == sample.thresholds).sum()),
                "Mass below the threshold": f"{self.mass_below:.5f}{error}",
            }
        return facts
