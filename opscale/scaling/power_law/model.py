"""The published power law: least squares of log losses on covariates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import bank_codes, with_covariates
from opscale.data.checks import check_number, numbers, refuse_rows, require_columns
from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import (
    DroppedRowsWarning,
    ExtrapolationWarning,
    InferenceWarning,
    InputError,
    ModelWarning,
    check_choice,
    collect,
    did_you_mean,
    listing,
    warn,
)
from opscale.estimation.autodiff import inverse_mills
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.design import Design, build_design, check_references
from opscale.estimation.formula import parse
from opscale.estimation.results import Coefficients
from opscale.regimes.model import MarkovRegimes, RegimeFit
from opscale.regimes.periods import REGIME, Labels
from opscale.scaling.base import ScalingFit, delta_interval
from opscale.scaling.digest import coarse_design, rounded
from opscale.scaling.from_coefficients import (
    GivenDesign,
    given_design,
    given_errors,
    location_terms,
)
from opscale.scaling.inference.parametric_bootstrap import canonical_ranks
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.model import ScalingModel
from opscale.scaling.power_law import least_squares
from opscale.scaling.power_law.first_stage import (
    StagedRefitter,
    StagedSample,
    find_regimes,
    first_stage,
    labelled,
    read_regimes,
    with_regime,
)
from opscale.scaling.power_law.parametric_bootstrap import NormalSampler
from opscale.scaling.power_law.winsorize import Limit, find_limits, read_shares, winsorised, within
from opscale.scaling.protocol import Matrices, NullSampler, Sample
from opscale.scaling.target import Target, TargetLike
from opscale.selection.heckman.diagnostics import (
    MILLS,
    check_exclusion,
    check_rho,
    sigma_and_rho,
    verdict,
    with_mills,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    model: PowerLaw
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
        return None if self._selection is None else verdict(self._coefficients, "location")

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
            fit = model.estimate(_staged(model, losses, self.banks, self._limits))
        with collect() as new:
            if weak:
                warn(
                    InferenceWarning(
                        "The terms were chosen for their significance on this same data, so the "
                        "p-values and intervals flatter them. Report the full fit as well."
                    )
                )
        dropped = [doubt for doubt in self.warnings if isinstance(doubt, DroppedRowsWarning)]
        rest = [doubt for doubt in caught if not isinstance(doubt, DroppedRowsWarning)]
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
        # The Mills term is no part of the design, so it never enters the factor.
        return amounts * np.exp(self._log_typical(target) - self._log_typical(source))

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
        regimes = self.model.regimes if estimated else self._labels
        return StagedRefitter(self, regimes, self._selection, self._limits)

    def null_sampler(self) -> NullSampler:
        table, standardised = self.require_data(), self._standardised
        with collect(quiet=True):
            matrices = self.design_matrices(table)
        divisor, x = _divisor(self.model, table), matrices["location"]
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
        fit = replace(self, _coefficients=self._of_location())
        return delta_interval(fit, logs, level, name, index)

    def _of_location(self) -> Coefficients:
        """The coefficients without the probit's errors, which no scaled loss depends on."""
        own = np.array([equation == "location" for equation, _ in self._coefficients.names])
        covariance = np.where(np.outer(own, own), self._coefficients.covariance, 0.0)
        return replace(self._coefficients, covariance=covariance)

    @property
    def resid(self) -> pd.Series:
        """The regression's residuals in the log amount, which allow for any Mills term."""
        divisor = _divisor(self.model, self.require_data())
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


@dataclass(frozen=True)
class PowerLaw(ScalingModel[PowerLawFit]):
    """The power law of Shih and others (2000) and Simitzis (2012).

    It regresses log losses on the formula, and scales a loss and its threshold by
    ``exp((x_target - x_source)' beta)``. It ignores thresholds, which flattens the size
    effect: use it to replicate, and `TruncatedRegression` to scale.

    Parameters
    ----------
    formula : str
        The covariates, such as ``"log(assets) + business_line"``.
    effects : {"pooled", "random"}
        Least squares, or GLS with a random effect for each bank.
    selection : str, optional
        The covariates of a probit of whether a row of the bank table has any loss, such as
        ``"salary + capital_ratio"``. Its inverse Mills ratio joins the regression.
    regimes : MarkovRegimes, RegimeFit or labels by period, optional
        A specification is fitted to the losses, and again in each bootstrap draw; True stands
        for ``MarkovRegimes()``. A fit, or labels such as ``{2002: "low", 2003: "high"}``, stay
        fixed. Each formula gains the term ``regime``, and ``formula`` its interactions with
        the categorical columns, unless it names ``regime`` itself.
    winsorize, trim : mapping, optional
        Hold a covariate within its percentiles, or drop the rows beyond them:
        ``{"salary": 0.01}`` for each tail, or ``{"salary": (0, 0.99)}``.
    omit : sequence of str, optional
        Single terms to leave out of ``formula``, named as in ``params``.
    shih : str, optional
        A size column. Shih's weighted fit divides the equation by its log.
    size_unit : float, default 1
        The unit in which that size is counted before the log is taken.
    cov : {"clustered", "sandwich", "classical"}, optional
        By default clustered if there is a ``bank`` column, else sandwich if there are
        weights, else classical.
    reference : mapping, optional
        The reference level of a categorical column. By default, the first in sorted order.
    """

    formula: str
    effects: str = "pooled"
    selection: str | None = None
    regimes: Any = None
    _: KW_ONLY
    winsorize: Any = None
    trim: Any = None
    omit: Sequence[str] = ()
    shih: str | None = None
    size_unit: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("effects", self.effects, ("pooled", "random"))
        check_number("size_unit", self.size_unit, 0)
        if self.shih is None and self.size_unit != 1:
            raise InputError('size_unit belongs to Shih\'s fit. Name its size too: shih="assets".')
        if self.shih is not None and (not isinstance(self.shih, str) or self.effects != "pooled"):
            raise InputError(
                'shih names a size column, such as "assets", and needs effects="pooled".'
            )
        omit = [self.omit] if isinstance(self.omit, str) else self.omit
        if np.ndim(omit) != 1:
            raise InputError('omit is a list of terms, such as ["regime[T.high]"].')
        object.__setattr__(self, "omit", tuple(omit))
        object.__setattr__(self, "regimes", read_regimes(self.regimes))
        used = [*parse(self.formula).columns, *self._selection_columns()]
        for option in ("winsorize", "trim"):
            object.__setattr__(self, option, read_shares(option, getattr(self, option)))
            for name in (name for name in getattr(self, option) if name not in used):
                raise InputError(
                    f"{option} names {name!r}, which no formula uses.{did_you_mean(name, used)}"
                )
        if both := self.winsorize.keys() & self.trim.keys():
            raise InputError(f"Either winsorize or trim {listing(sorted(both))}, not both.")

    @staticmethod
    def from_coefficients(
        coefficients: Mapping[str, Any] | pd.Series,
        *,
        errors: Mapping[str, Any] | pd.Series | None = None,
        reference: Mapping[str, Any] | None = None,
        regimes: Any = None,
    ) -> PowerLawFit:
        """A fit from a published table, which scales without the data behind it.

        Parameters
        ----------
        coefficients : mapping or pandas.Series
            Terms named as in ``params``, or a categorical column with a coefficient for each
            level: ``{"log(assets)": 0.17, "regime[high]:event_type": {"Internal Fraud": -1.5}}``.
            Only terms with a covariate that the target moves affect a scaled loss.
        errors : mapping or pandas.Series, optional
            Standard errors, named in the same way.
        reference : mapping, optional
            For a column, the level or levels that have no coefficient. A coefficient of 0 says
            the same. Any other level is refused when scaling.
        regimes : RegimeFit or labels by period, optional
            Without them, the losses need a ``regime`` column if a term uses it.

        Returns
        -------
        PowerLawFit
            Given standard errors are taken as independent, since tables print no covariances.
        """
        regimes = read_regimes(regimes)
        if isinstance(regimes, MarkovRegimes):
            raise InputError(
                "There are no losses to find regimes in. Give a fit, or labels by period."
            )
        if not isinstance(reference, Mapping | None):
            raise InputError(
                'reference must be a mapping, such as {"event_type": "External Fraud"}.'
            )
        fitted, labels = find_regimes(regimes, pd.DataFrame(), None)
        levels = {REGIME: ["low"] if labels is None else list(labels.names), **(reference or {})}
        design, values = given_design(location_terms(coefficients), levels)
        check_references([design], reference or {})
        if labels is not None and set(design.categories.get(REGIME, [None])) - set(labels.names):
            raise InputError(
                f"regimes= has the regimes {listing(labels.names)}, so the coefficients must name "
                f'those, as in "regime[{labels.names[-1]}]".'
            )
        se = given_errors(location_terms(errors), design.terms)
        return PowerLawFit(
            model=PowerLaw(design.formula, regimes=regimes),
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
            designs={"location": design},
            data=None,
            banks=None,
            _labels=labels,
        )

    @property
    def needs_panel(self) -> bool:
        """Whether there is a probit, which counts the rows of the bank table that have no loss."""
        return self.selection is not None

    def formulas(self) -> dict[str, str]:
        return {"location": self.formula}

    @property
    def covariates(self) -> list[str]:
        """The columns that the regression reads from the losses or the bank table."""
        columns = dict.fromkeys([*super().covariates, *([self.shih] if self.shih else [])])
        return [name for name in columns if name != REGIME or self.regimes is None]

    def _selection_columns(self) -> list[str]:
        columns = [] if self.selection is None else parse(self.selection).columns
        return [name for name in columns if name != REGIME or self.regimes is None]

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> StagedSample:
        if self.selection is not None:
            if banks is None:
                raise InputError(
                    "selection= needs the bank table, with the bank-years that have no loss too: "
                    "fit(losses, banks), or --banks."
                )
            remedy = "The probit's covariates belong there, for every bank and period."
            require_columns(banks, self._selection_columns(), "the bank table", remedy)
        table = with_covariates(table, banks, dict.fromkeys([*self.covariates, *self.trim]))
        limits = find_limits(self.winsorize, self.trim, table, banks)
        table = within(table, limits, "losses")
        if table["amount"].nunique() == 1:
            raise InputError("Every loss has the same amount. Check which column is the amount.")
        return _staged(self, table, banks, limits)

    def estimate(self, sample: Sample) -> PowerLawFit:
        staged = sample if isinstance(sample, StagedSample) else StagedSample(**vars(sample))
        table, x = sample.table, sample.matrices["location"]
        y, weights = np.log(table["amount"].to_numpy()), weights_of(table)
        terms, divisor, first = list(sample.designs["location"].terms), _divisor(self, table), None
        if staged.panel is not None and staged.selection is not None:
            first = first_stage(table, staged.panel, *staged.selection, self.cov)
            x, terms = with_mills(x, inverse_mills(first.index))[0], [*terms, MILLS]
        errors = choose_covariance(table, self.cov)
        if self.effects == "random":
            require_columns(table, ["bank"], "the loss table")
            solution = least_squares.random_effects(y, x, weights, bank_codes(table), errors)
        else:
            solution = least_squares.pooled(y, x, weights, divisor, errors)
        if thresholds_of(table).any():
            warn(
                ModelWarning(
                    "Least squares ignores the threshold, which usually flattens the size effect "
                    "and overstates a small bank's losses. Prefer TruncatedRegression."
                )
            )
        residuals = y - x @ solution.beta
        spread = np.hypot(solution.sigma * divisor, solution.sigma_bank)
        df = errors.df(len(y) - x.shape[1])
        coefficients = Coefficients.of({"location": terms}, solution.beta, solution.covariance, df)
        scaled = {"location": x / np.reshape(divisor, (-1, 1))}
        coefficients = errors.with_leverage(coefficients, scaled, weights)
        of_selection: dict[str, Any] = {}
        if first is not None and staged.selection is not None:
            coefficients = coefficients.beside(first.coefficients)
            rho = sigma_and_rho(solution.beta[-1], residuals, first.index, x[:, -1], weights)[1]
            check_rho(rho)
            of_selection = {
                "rho": rho,
                "pseudo_rsquared": first.probit.pseudo_rsquared,
                "_selection": staged.selection[0],
                "_probit_rows": first.rows,
            }
        return PowerLawFit(
            model=self,
            llf=solution.llf - float(weights @ y),
            nobs=len(y),
            converged=(first is None or first.probit.maximum.converged)
            and (staged.regimes is None or staged.regimes.converged),
            cov_type=errors.label,
            rsquared=least_squares.rsquared(
                y, residuals, weights, overall=self.effects == "random"
            ),
            sigma=solution.sigma,
            sigma_bank=solution.sigma_bank,
            regimes=staged.regimes,
            _standardised=residuals / np.where(spread > 0, spread, 1),
            _coefficients=coefficients,
            designs=sample.designs,
            data=table,
            banks=sample.banks,
            _labels=staged.labels,
            _limits=staged.limits,
            **of_selection,
        )


def _staged(
    model: PowerLaw, table: pd.DataFrame, banks: pd.DataFrame | None, limits: tuple[Limit, ...]
) -> StagedSample:
    """Find the regimes of losses that are within the limits, and build both designs."""
    panel = None if banks is None or not model.selection else within(banks, limits, "bank rows")
    regimes, labels = find_regimes(model.regimes, table, panel)
    formula, selection = model.formula, None
    if labels is not None:
        formula, table = with_regime(formula, table), labelled(table, labels)
    design, matrix = build_design(formula, table, model.reference, model.omit)
    _check_terms(model, design, table)
    if panel is not None and model.selection is not None:
        probit = model.selection if labels is None else with_regime(model.selection)
        if labels is not None and REGIME in parse(probit).columns:
            panel = labelled(panel, labels)
        selection = build_design(probit, panel, model.reference)
        check_exclusion(selection[0].columns, design.columns)
    designs = [design] if selection is None else [design, selection[0]]
    check_references(designs, model.reference)
    return StagedSample(
        table,
        banks,
        {"location": design},
        {"location": matrix},
        panel,
        selection,
        regimes,
        labels,
        limits,
    )


def _check_terms(model: PowerLaw, design: Design, table: pd.DataFrame) -> None:
    if model.selection is not None and MILLS in design.terms:
        raise InputError(f"selection= adds the term {MILLS!r} itmodel. Remove or rename it.")
    names = design.evaluate(table)[1] if model.omit else []
    for term in (term for term in model.omit if term not in names):
        raise InputError(
            f"omit names {term!r}, which is not a term of the formula on this data."
            f"{did_you_mean(term, names)} The terms are {listing(names, 30)}."
        )


def _divisor(model: PowerLaw, table: pd.DataFrame) -> Array:
    if model.shih is None:
        return np.ones(len(table))
    sizes = numbers(table, model.shih) / model.size_unit
    refuse_rows(
        table,
        ~(sizes > 1),
        f"Shih's fit divides by the log of {model.shih!r}, which is not positive",
        "Correct those rows, or use a smaller size_unit.",
        table[model.shih],
    )
    return np.log(sizes)
