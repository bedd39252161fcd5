"""A fitted power law: its scaling factors, residuals and summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import bank_codes, check_banks, with_covariates
from opscale.data.checks import check_number
from opscale.data.losses import is_scaled, weights_of
from opscale.errors import (
    DroppedRowsWarning,
    ExtrapolationWarning,
    InferenceWarning,
    InputError,
    collect,
    did_you_mean,
    listing,
    warn,
)
from opscale.estimation.autodiff import inverse_mills
from opscale.estimation.design import Design
from opscale.estimation.results import Coefficients
from opscale.regimes.model import MarkovRegimes, RegimeFit
from opscale.regimes.periods import REGIME, Labels
from opscale.scaling.base import ScalingFit, delta_interval
from opscale.scaling.digest import coarse_design, rounded
from opscale.scaling.from_coefficients import (
    GivenDesign,
)
from opscale.scaling.inference.parametric_bootstrap import canonical_ranks
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.power_law.first_stage import (
    StagedRefitter,
    read_regimes,
)
from opscale.scaling.power_law.parametric_bootstrap import NormalSampler
from opscale.scaling.power_law.specification import (
    PowerLawSpecification,
    shih_divisor,
    staged_sample,
)
from opscale.scaling.power_law.winsorize import Limit, winsorised
from opscale.scaling.protocol import Matrices, NullSampler
from opscale.scaling.target import Target, TargetLike
from opscale.selection.heckman.diagnostics import (
    MILLS,
    verdict,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REMOVED = "removed_selection"  # what scaling took out of a log loss


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerLawFit(ScalingFit):
    """A fitted `PowerLaw`, with the equation ``location`` and, under selection, ``selection``.

    ``llf`` and ``nobs`` are those of the regression of the losses.

    Attributes
    ----------
    rsquared : float
        The share of the variance of the log losses that the coefficients explain. Under random
        effects, the squared correlation of the log losses with their fitted values.
    sigma, sigma_bank : float
        The standard deviations of the error and of the bank effect, which is 0 when pooled.
    pseudo_rsquared, rho : float
        McFadden's R-squared of the probit, and the correlation of its error with a log loss's.
        Both are NaN without selection.
    regimes : RegimeFit or None
        The regimes, unless there are none or they were given as labels.
    """

    model: PowerLawSpecification[PowerLawFit]
    rsquared: float
    sigma: float
    sigma_bank: float
    pseudo_rsquared: float = np.nan
    rho: float = np.nan
    regimes: RegimeFit | None = None
    _standardised: Array
    _selection: Design | None = None
    _probit_rows: str = ""
    _labels: Labels | None = None
    _limits: tuple[Limit, ...] = ()

    @property
    def verdict(self) -> str | None:
        """What the fit says of selection bias in plain words, or None without selection."""
        if self._selection is None:
            return None
        scaled = (
            "Scaled losses have their source bank's selection term taken out, so they describe all "
            "bank-years, with a loss or not."
            if self.model.remove_selection
            else "Scaled losses keep their source bank's selection term, so they are as selected "
            "as the database is. remove_selection=True takes it out."
        )
        return f"{verdict(self._coefficients, 'location')} {scaled}"

    def refit_significant(self, level: float = 0.10, *, keep: Iterable[str] = ()) -> PowerLawFit:
        """Refit once without the insignificant terms of the location: Simitzis's Model 3.

        A level that loses its term joins the reference level. The intercept, the Mills term
        and the probit stay.

        Parameters
        ----------
        level : float, default 0.10
            Terms whose p-value is above this are left out.
        keep : sequence of str, optional
            Terms that stay whatever their p-value, such as ``"log(assets)"``.

        Returns
        -------
        PowerLawFit
            Its ``model`` has the dropped terms in ``omit``, and can be fitted to other data.
        """
        losses = self.require_data()
        check_number("level", level, 0, 1)
        pvalues, design = self.pvalues["location"], self.designs["location"]
        kept = [keep] if isinstance(keep, str) else list(keep)
        for term in (term for term in kept if term not in pvalues):
            raise InputError(
                f"keep names {term!r}, which is not a term.{did_you_mean(term, pvalues.index)} "
                f"The terms are {listing(pvalues.index, 30)}."
            )
        weak = [t for t in design.terms if pvalues[t] > level and t not in ("Intercept", *kept)]
        # A collinear term must not come back in place of one that goes.
        weak += [term for term, mix in design.aliased.items() if weak and np.any(mix)]
        model = replace(self.model, omit=(*self.model.omit, *weak))
        with collect(quiet=True) as caught:
            fit = model.estimate(staged_sample(model, losses, self.banks, self._limits))
        with collect() as new:
            if weak:
                warn(
                    InferenceWarning(
                        "The terms were chosen for their significance on this same data, so the "
                        "p-values and intervals are too optimistic. Report the full fit as well."
                    )
                )
        dropped = [w for w in self.warnings if isinstance(w, DroppedRowsWarning)]
        rest = [w for w in caught if not isinstance(w, DroppedRowsWarning)]
        return replace(fit, warnings=(*dropped, *rest, *new))

    def _plot(self) -> Figure:
        """The residuals against size and their normal QQ plot, or else the given coefficients."""
        if not self._given:
            return super()._plot()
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

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        shift = self._log_typical(target) - self._log_typical(source)
        return amounts * np.exp(shift - self._selection_terms(losses))

    def _selection_terms(self, losses: pd.DataFrame) -> Array:
        """What is still to be taken out of each log loss: 0 unless ``remove_selection``."""
        if self._selection is None or not self.model.remove_selection or is_scaled(losses):
            return np.zeros(len(losses))
        params, z = self.params, self._selection.matrix(winsorised(losses, self._limits))
        index = z @ params["selection"][list(self._selection.terms)].to_numpy()
        return params["location", MILLS] * inverse_mills(index)

    def prepare(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> pd.DataFrame:
        table = super().prepare(losses, banks)
        if self._selection is None or not self.model.remove_selection:
            return table
        if is_scaled(table) and not (REMOVED in table and table[REMOVED].notna().all()):
            # Their own banks' covariates have given way to a target's.
            raise InputError(
                "remove_selection needs each loss's own covariates, and some of these losses have "
                "been scaled already. Scale the original ones."
            )
        if self._labels is not None and REGIME not in table:
            table = self._labels.assign(table)
        banks = self.banks if banks is None else check_banks(banks)
        return with_covariates(table, banks, self._selection.columns)

    def _scale(self, table: pd.DataFrame, where: Target) -> pd.DataFrame:
        scaled = super()._scale(table, where)
        if not self.model.remove_selection or is_scaled(table):
            return scaled
        return scaled.assign(**{REMOVED: self._selection_terms(table)})

    def design_matrices(self, table: pd.DataFrame) -> Matrices:
        return super().design_matrices(winsorised(table, self._limits))

    def _with_covariates(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> pd.DataFrame:
        if self._labels is None or REGIME not in self.covariates:
            return super()._with_covariates(table, banks)
        if REGIME not in table:
            table = self._labels.assign(table)
        elif table[REGIME].isna().any():  # unscaled rows that were appended to a scaled table
            missing, regimes = (
                table[REGIME].isna().to_numpy(),
                table[REGIME].to_numpy(object).copy(),
            )
            regimes[missing] = self._labels.assign(table[missing])[REGIME].to_numpy(object)
            table[REGIME] = regimes
        return super()._with_covariates(table, banks)

    def _target(self, target: TargetLike, columns: Iterable[str] = ()) -> Target:
        if self._labels is not None and hasattr(target, "keys") and REGIME in target:
            target = _with_named_regime(target, self._labels.names)
        where = super()._target(target, columns)
        for limit in self._limits:
            moved = not limit.trim and limit.column in where.columns
            if moved and not where.values[limit.column].between(limit.low, limit.high).all():
                warn(
                    ExtrapolationWarning(
                        f"The target's {limit.column} is winsorised too, {limit}, so losses are "
                        "scaled only as far as that limit. Refit without winsorising it."
                    )
                )
        return where

    def without_data(self) -> Self:
        # A percentile of a covariate may be one bank's value.
        limits = tuple(replace(x, low=rounded(x.low), high=rounded(x.high)) for x in self._limits)
        regimes = None if self.regimes is None else self.regimes.without_data()
        fixed = isinstance(self.model.regimes, RegimeFit)
        return replace(
            ScalingFit.without_data(replace(self, _limits=limits)),
            model=replace(self.model, regimes=regimes) if fixed else self.model,
            regimes=regimes,
            _standardised=np.empty(0),
            _selection=None if self._selection is None else coarse_design(self._selection),
        )

    def refitter(self) -> Refitter:
        estimated = isinstance(self.model.regimes, MarkovRegimes)
        if self._selection is None and not estimated:
            return super().refitter()
        regimes = read_regimes(self.model.regimes) if estimated else self._labels
        return StagedRefitter(self, regimes, self._selection, self._limits)

    def null_sampler(self) -> NullSampler:
        table, standardised = self.require_data(), self._standardised
        with collect(quiet=True):
            matrices = self.design_matrices(table)
        divisor, x = shih_divisor(self.model, table), matrices["location"]
        if ("location", MILLS) in self._coefficients.names:
            explained = np.log(table["amount"].to_numpy()) - self.resid.to_numpy()
            x = np.column_stack([x, explained - self._log_typical(matrices)])
        order = np.argsort(canonical_ranks(table, matrices))
        banks = bank_codes(table)[order] if self.model.effects == "random" else None
        logq, weights = special.log_ndtr(-standardised), weights_of(table)
        return NormalSampler(
            logq, weights, x[order], divisor[order], banks, self.sigma, self.sigma_bank
        )

    def _given_slope(self, column: str) -> Array | None:
        return cast(GivenDesign, self.designs["location"]).size_gradient(column)

    def _interval(
        self, logs: Callable[[Any], Array], level: float, name: str, index: pd.Index
    ) -> pd.DataFrame:
        whole = self.model.remove_selection
        fit = self if whole else replace(self, _coefficients=self._of_location())
        return delta_interval(fit, logs, level, name, index)

    def _of_location(self) -> Coefficients:
        """The coefficients without the probit's errors, which no scaled loss depends on."""
        own = np.array([equation == "location" for equation, _ in self._coefficients.names])
        covariance = np.where(np.outer(own, own), self._coefficients.covariance, 0.0)
        return replace(self._coefficients, covariance=covariance)

    @property
    def resid(self) -> pd.Series:
        """The regression's residuals in the log amount, which allow for any Mills term."""
        divisor = shih_divisor(self.model, self.require_data())
        return self._by_loss(self._standardised * np.hypot(self.sigma * divisor, self.sigma_bank))

    def residuals(self) -> pd.Series:
        return self._by_loss(self._standardised)

    def _n_parameters(self) -> int:
        return len(self.params["location"]) + 1 + (self.model.effects == "random")

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        if self._given:
            return "Power law, from given coefficients"
        method = "Shih's weighted fit" if self.model.shih else "pooled least squares"
        method = "random-effects GLS" if self.model.effects == "random" else method
        stages = ["selection"] * (self._selection is not None)
        stages += ["regimes"] * (self._labels is not None)
        return f"Power law, {method}" + (f", with {' and '.join(stages)}" if stages else "")

    def _facts(self) -> dict[str, Any]:
        if self._given:
            design = cast(GivenDesign, self.designs["location"])
            facts: dict[str, Any] = {
                "Formula, location": design.formula,
                "Standard errors": self.cov_type,
            }
            for name, plain in design.references.items():
                facts |= {f"Reference {name}": ", ".join(map(str, plain))} if plain else {}
        else:
            facts = super()._facts() | {"R-squared": self.rsquared, "Sigma": self.sigma}
        if self.model.effects == "random":
            facts["Sigma between banks"] = self.sigma_bank
        if self._selection is not None:
            facts["Formula, selection"] = self._selection.formula
            facts |= {f"Reference {k}": str(v[0]) for k, v in self._selection.categories.items()}
            facts["Rows of the probit"] = self._probit_rows
            facts |= {"Pseudo R-squared": self.pseudo_rsquared, "Rho": self.rho}
        for limit in self._limits:
            facts[f"{'Trimmed' if limit.trim else 'Winsorised'} {limit.column}"] = str(limit)
        if self._labels is not None:
            facts |= {f"Regime {name}": runs for name, runs in self._labels.spells().items()}
        return facts

    def _notes(self) -> list[str]:
        if self._given:
            return [
                "The coefficients were given, so nothing here checks them or the target's place "
                "among the banks behind them. Give covariates in the source's units, unless they "
                "enter only through their log. A Mills term never enters the scaling factor."
            ]
        notes = []
        if self.model.omit:
            notes.append(f"Left out of the location: {listing(self.model.omit, 99)}.")
        if self.model.shih:
            notes.append(
                f"The equation was divided by log({self.model.shih} / {self.model.size_unit:g}). "
                "Shih's weights depend on that unit: restate size_unit whenever you restate the "
                "sizes."
            )
        if self.verdict is not None:
            notes.append(
                f"{self.verdict} The verdict is about which banks have a loss in a period, not "
                "about the threshold on each loss."
            )
        estimated = [f"the term {MILLS}"] * (self._selection is not None)
        estimated += ["the regimes"] * isinstance(self.model.regimes, MarkovRegimes)
        if estimated:
            notes.append(
                f"The standard errors take {' and '.join(estimated)} as known. bootstrap() "
                "estimates every stage again."
            )
        return notes


def _with_named_regime(target: Any, names: tuple[str, ...]) -> TargetLike:
    """A target whose regime is named, if it was given by its number."""

    def named(value: Any) -> Any:
        number = isinstance(value, int | float | np.number) and str(value) not in names
        return names[int(value)] if number and value in range(len(names)) else value

    if isinstance(target, pd.DataFrame):
        return target.assign(**{REGIME: target[REGIME].astype(object).map(named)})
    return {**dict(target.items()), REGIME: named(target[REGIME])}
