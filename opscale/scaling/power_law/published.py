"""A power law from a published table of coefficients."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.errors import InputError, SizeEffectWarning, listing, warn
from opscale.estimation.design import Design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.results import Coefficients, Estimate
from opscale.regimes.model import MarkovRegimes
from opscale.regimes.periods import REGIME
from opscale.scaling.from_coefficients import GivenDesign, given_design, given_errors
from opscale.scaling.power_law.first_stage import find_regimes, read_regimes
from opscale.scaling.power_law.model import PowerLawFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opscale.scaling.power_law.model import PowerLaw


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PublishedFit(PowerLawFit):
    """A power law whose coefficients were given. It scales, but has no data to refit.

    Given standard errors are taken as independent, since tables do not print covariances.
    """

    def elasticity(self, column: str | None = None, level: float = 0.95) -> Estimate:
        """The coefficient of a log size, with its interval if it has a standard error.

        Parameters
        ----------
        column : str, optional
            The size. By default, the first column that a term takes the log of.
        level : float, default 0.95
            The coverage of the interval.

        Returns
        -------
        Estimate
        """
        gradient = self._size_gradient(column or next(iter(self._sizes()), ""))
        if gradient is None:
            raise InputError(
                "Without data, an elasticity needs a size that enters only through its log, "
                "with no interaction. Read the coefficients in params instead."
            )
        return self._linear(gradient, level)

    def refit_significant(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available without data."""
        self._refitter()

    def plot(self) -> Figure:
        """The coefficients, with their intervals where standard errors were given."""
        from opscale.estimation.plotting import BLUE, GREY, literal, panels

        table = self.coef_table().loc["location"]
        figure, (ax,) = panels(height=1.4 + 0.24 * len(table))
        figure.set_figwidth(max(7.0, 4.5 + 0.075 * max(map(len, table.index))))
        rows = -np.arange(len(table))
        ax.axvline(0, color=GREY, linewidth=1)
        ax.hlines(rows, table["lower"], table["upper"], color=BLUE)
        ax.plot(table["estimate"], rows, "o", color=BLUE, markersize=4)
        ax.set_yticks(rows, [literal(term) for term in table.index])
        ax.set(xlabel="Effect on the log loss", title="Given coefficients")
        return figure

    @property
    def _design(self) -> GivenDesign:
        return cast(GivenDesign, self._designs["location"])

    def _size_gradient(self, column: str) -> Array | None:
        """The terms' slopes in a log size, if they are the same for every loss."""
        terms, factors = self._design.terms, self._design.factors
        gradient, sizes = np.zeros(len(terms)), pd.DataFrame({column: np.exp([1.0, 9, 25])})
        for i, term in enumerate(terms):
            columns = [name for factor, _ in factors[term] for name in parse(factor).columns]
            if column in columns:
                if set(columns) != {column} or column not in self._sizes():
                    return None
                slopes = np.diff(Design(f"0 + {term}", {}).evaluate(sizes)[0][:, 0]) / [8, 16]
                if not np.isclose(*slopes):
                    return None
                gradient[i] = slopes[1]
        return gradient if gradient.any() else None

    def _numeric_columns(self) -> list[str]:
        return [name for name in self._columns() if name not in self._design.categories]

    def _has_size(self) -> bool:
        return self._size_gradient(next(iter(self._sizes()), "")) is not None

    def _warn_of_size_effects(self, moved: list[str]) -> None:
        for name in (name for name in self._sizes() if name in moved):
            gradient = self._size_gradient(name)
            effect = None if gradient is None else self._linear(gradient, 0.95)
            if effect is not None and (effect.value < 0 or effect.pvalue >= 0.05):
                warn(
                    SizeEffectWarning(
                        f"The given effect of {name} is negative or not distinguishable from "
                        f"zero: {effect}. Check it, and compare the result with no scaling."
                    )
                )

    def _draws(self, count: int, rng: np.random.Generator) -> list[Self]:
        # A coefficient that came without a standard error can only be taken as exact.
        known = replace(self._coefficients, covariance=np.nan_to_num(self._coefficients.covariance))
        return [self._with_values(values) for values in known.draws(count, rng)]

    def _refitter(self) -> NoReturn:
        raise InputError(
            "A fit from given coefficients has no data to refit. Fit its model to losses first."
        )

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return "Power law, from given coefficients"

    def _facts(self) -> dict[str, Any]:
        design = self._design
        facts = {"Formula, location": design.formula, "Standard errors": self.cov_type}
        for name, plain in design.references.items():
            facts |= {f"Reference {name}": ", ".join(map(str, plain))} if plain else {}
        if self._labels is not None:
            facts |= {f"Regime {name}": runs for name, runs in self._labels.spells().items()}
        return facts

    def _notes(self) -> list[str]:
        return [
            "The coefficients were given, so nothing here checks them or the target's place "
            "among the banks behind them. Give covariates in the source's units, unless they "
            "enter only through their log. A Mills term never enters the scaling factor."
        ]


def _location(table: Any) -> Any:
    """The terms of a table that enter the scaling factor."""
    if isinstance(table, pd.Series) and table.index.nlevels == 2 and "location" in table:
        table = table["location"]
    if not isinstance(table, Mapping | pd.Series):
        return table
    mills = re.compile(r"inverse[ _]mills([ _]ratio)?", re.IGNORECASE)
    return {term: value for term, value in table.items() if not mills.fullmatch(str(term))}


def published(
    model: type[PowerLaw], coefficients: Any, errors: Any, reference: Any, regimes: Any
) -> PublishedFit:
    """Build the fit. See `PowerLaw.from_coefficients`."""
    regimes = read_regimes(regimes)
    if isinstance(regimes, MarkovRegimes):
        raise InputError("There are no losses to find regimes in. Give a fit, or labels by period.")
    if not isinstance(reference, Mapping | None):
        raise InputError('reference must be a mapping, such as {"event_type": "External Fraud"}.')
    fitted, labels = find_regimes(regimes, pd.DataFrame(), None)
    levels = {REGIME: ["low"] if labels is None else list(labels.names), **(reference or {})}
    design, values = given_design(_location(coefficients), levels)
    check_references([design], reference or {})
    if labels is not None and set(design.categories.get(REGIME, [None])) - set(labels.names):
        raise InputError(
            f"regimes= has the regimes {listing(labels.names)}, so the coefficients must name "
            f'those, as in "regime[{labels.names[-1]}]".'
        )
    se = given_errors(_location(errors), design.terms)
    return PublishedFit(
        model=model(design.formula, regimes=regimes),
        llf=np.nan,
        nobs=0,
        converged=True,
        cov_type="none given" if np.isnan(se).all() else "as given, taken as independent",
        rsquared=np.nan,
        sigma=np.nan,
        sigma_bank=np.nan,
        regimes=fitted,
        _standardised=np.empty(0),
        _coefficients=Coefficients.of({"location": design.terms}, values, np.diag(se**2)),
        _designs={"location": design},
        _losses=pd.DataFrame({"amount": np.empty(0)}),
        _banks=None,
        _labels=labels,
    )
