"""The default scaling model: severity and frequency with bank effects, a trend and weak priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_names
from opscale.data.checks import check_number
from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import InputError, check_choice
from opscale.estimation.covariance import CovarianceSpec, choose_covariance
from opscale.estimation.design import build_design, independent_columns
from opscale.estimation.formula import parse
from opscale.estimation.random_intercept import RandomIntercept
from opscale.estimation.results import Coefficients
from opscale.regimes import MarkovRegimes, RegimeFit
from opscale.scaling.hierarchical import diagnostics
from opscale.scaling.hierarchical.cell_shares import fit_shares
from opscale.scaling.hierarchical.coverage import prorated, warn_of_absent_years
from opscale.scaling.hierarchical.fit import BankEffects, HierarchicalFit
from opscale.scaling.hierarchical.frequency import Counts
from opscale.scaling.hierarchical.model_selection import choose
from opscale.scaling.hierarchical.panel import (
    COUNT,
    count_losses,
    default_formula,
    trend_column,
    yearly_covariates,
    years_of,
)
from opscale.scaling.hierarchical.penalised import Mode
from opscale.scaling.hierarchical.priors import Priors
from opscale.scaling.hierarchical.refit import by_bank
from opscale.scaling.hierarchical.severity import Losses
from opscale.scaling.hierarchical.structure import TREND, Structure
from opscale.scaling.model import ScalingModel
from opscale.scaling.power_law.first_stage import find_regimes, labelled, read_regimes, with_regime
from opscale.scaling.protocol import Sample
from opscale.scaling.reporting_curve import read_reporting
from opscale.selection import ReportingBiasFit


@dataclass(frozen=True)
class HierarchicalModel(ScalingModel[HierarchicalFit]):
    r"""A truncated generalised gamma regression with random bank effects, and its counts.

    One model gives the scaled losses, the frequency and, through `opscale.forecast`, the annual
    loss. It leaves out what the data cannot carry: bank effects without a ``bank`` column, the
    trend without years, and the frequency without a bank table. Its summary says so.

    Parameters
    ----------
    formula : str
        The covariates of the location, such as ``"log(assets) + business_line"``. The levels of a
        category are partly pooled.
    spread : str, default "1"
        The covariates of the log spread.
    family : {"auto", "gengamma", "lognormal", "loglogistic"}
        ``"auto"`` takes the generalised gamma or the log-logistic by marginal likelihood. It
        pairs an estimated reporting curve with the lognormal, since a shape can imitate a curve.
    reporting : "auto", bool, (float, float) or ReportingBiasFit
        ``"auto"`` keeps a reporting curve if it adds more than 2 to twice the penalised
        log-likelihood, or anything where the lognormal is rejected for a heavier tail, and at least
        ``least_reported`` of the losses were reported. A curve that still rises at the largest
        losses must add 10. It tries none where the losses have unequal weights. A pair fixes the
        curve: the amount that is reported half the time, and the spread in logs.
    frequency : str or False, optional
        The covariates of the log count. By default, those of ``formula`` that belong to a bank or
        to a year.
    bank_effects, trend : bool, default True
        Whether each bank has its own effects, and whether losses and counts drift with the years.
    regimes : bool, int, MarkovRegimes, RegimeFit or mapping, optional
        Yearly regimes, which move both the severity and the frequency: estimated, fitted already,
        or labels by year.
    priors : Priors or mapping, optional
        The priors, or those that differ from the defaults of `opscale.scaling.Priors`.
    discount : float, default 0.8
        In a forecast, the weight of a year's count beside that of the year after it.
    least_reported : float, default 0.05
        The smallest share of the losses above the threshold that a credible curve reports.
    cov : {"clustered", "sandwich", "classical"}, optional
        ``"classical"`` is the posterior's curvature. The default, clustered where there are
        banks, is never less than that.
    reference : mapping, optional
        The reference level of a categorical column, which does not affect the scaling.

    Notes
    -----
    For loss :math:`i` of bank :math:`b`, recorded from its own threshold, and the bank's count in
    year :math:`s`,

    .. math::

        \log X_{bi} = x_{bi}'\beta + \delta s + u_b + \sigma \varepsilon_{bi},
        \qquad u_b \sim N(0, \tau^2),

        N_{bs} \sim \mathrm{NB}(\exp(z_{bs}'\alpha + \gamma s + v_b), \phi),
        \qquad v_b \sim N(0, \omega^2),

    where :math:`\varepsilon` is generalised gamma with shape :math:`Q`. The bank effects are
    integrated out by adaptive Gauss-Hermite quadrature, and the estimate is the posterior mode.

    References
    ----------
    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61.

    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. Biometrika 81.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=60, n_losses=1000)
    >>> fit = ops.HierarchicalModel("log(assets)").fit(market.external, market.banks)
    >>> estimate = fit.elasticity()
    >>> estimate.lower < market.elasticity < estimate.upper
    True
    >>> fit.bank_effects().shape
    (60, 7)
    """

    formula: str
    spread: str = "1"
    family: Literal["auto", "gengamma", "lognormal", "loglogistic"] = "auto"
    reporting: Literal["auto"] | bool | tuple[float, float] | ReportingBiasFit = "auto"
    _: KW_ONLY
    frequency: str | Literal[False] | None = None
    bank_effects: bool = True
    trend: bool = True
    regimes: bool | int | MarkovRegimes | RegimeFit | Mapping[int, str] | None = None
    priors: Priors | Mapping[str, tuple[float, float] | None] = field(default_factory=Priors)
    discount: float = 0.8
    least_reported: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "regimes", read_regimes(self.regimes))
        super().__post_init__()
        check_choice("family", self.family, ("auto", "gengamma", "lognormal", "loglogistic"))
        for name in ("bank_effects", "trend"):
            check_choice(name, getattr(self, name), (True, False))
        check_number("least_reported", self.least_reported, 0, 1, closed=True)
        check_number("discount", self.discount, 0.1, 1, closed=True)
        if self.frequency is not None and self.frequency is not False:
            parse(self.frequency)
        object.__setattr__(self, "reporting", read_reporting(self.reporting))
        object.__setattr__(self, "priors", Priors.of(self.priors))

    @property
    def needs_panel(self) -> bool:
        return self.frequency is not False

    @property
    def covariates(self) -> list[str]:
        return [c for c in super().covariates if c != "regime" or self.regimes is None]

    def formulas(self) -> dict[str, str]:
        formula = self.formula if self.regimes is None else with_regime(self.formula)
        return {"location": formula, "spread": self.spread}

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> Sample:
        if "regime" in self.covariates and not any(
            "regime" in t for t in (table, banks) if t is not None
        ):
            raise InputError(
                "The formula names 'regime', which is not a column. To estimate the regimes, set "
                "regimes=True; to state them, give regimes= the label of each year."
            )
        regimes, labels = find_regimes(read_regimes(self.regimes), table, banks)
        if labels is not None and labels.per != "year":
            raise InputError(
                'HierarchicalModel takes yearly regimes. Use MarkovRegimes(per="year").'
            )
        sample = super()._sample(table if labels is None else labelled(table, labels), banks)
        return _Sample(**vars(sample), regimes=regimes)

    def estimate(self, sample: Sample) -> HierarchicalFit:
        table, priors, remarks = sample.table, Priors.of(self.priors), []
        named = "bank" in table and table["bank"].nunique() > 1
        if self.bank_effects and not named:
            remarks.append("Bank effects are left out: they need the losses of two banks or more.")
        span, trend = self._trend(sample, remarks)
        order, groups = by_bank(table, self.bank_effects and named)
        rows = table.iloc[order]
        matrices = {name: m[order] for name, m in (sample.matrices | {"trend": trend}).items()}
        losses = Losses.of(rows, sample.designs, matrices, priors, groups)
        reporting: Any = self.reporting
        if reporting == "auto" and np.ptp(weights_of(table)) > 0:
            reporting = False  # the weights may already be a correction for reporting
            remarks.append("The losses have weights of their own, so no reporting curve was tried.")
        choice = choose(losses, self.family, reporting, self.least_reported)
        chosen, errors = choice.chosen, choose_covariance(rows, self.cov)
        terms = {name: list(design.terms) for name, design in sample.designs.items()}
        terms["location"] += [TREND] * trend.shape[1]
        terms["shape"] = ["Q"] * chosen.specification.shaped
        terms["reporting"] = ["midpoint", "log_spread"] * chosen.specification.estimated
        terms["bank"] = [] if groups is None else ["log_sd"]
        coefficients = Coefficients.of(
            terms, chosen.mode.values, choice.covariance(errors), errors.df()
        )
        structure = self._structure(sample, chosen.specification, span, bool(trend.size))
        stages = {
            "severity": (chosen.mode, None if groups is None else pd.unique(bank_names(rows)))
        }
        if counted := self._counts(sample, structure, remarks):
            structure, own, stages["frequency"] = counted
            coefficients = coefficients.beside(own)
        evidence, weight = diagnostics.review(
            choice, float(losses.weights @ losses.y), self.least_reported, reporting
        )
        diagnostics.review_sample(losses)
        effects = _effects(stages, table, coefficients.values)
        if effects is not None and groups is not None:
            means = effects.table.loc[stages["severity"][1], "severity"].to_numpy()
            diagnostics.review_effects(chosen, means[groups])
        return HierarchicalFit(
            model=self,
            designs=sample.designs,
            data=table,
            banks=sample.banks,
            family=chosen.specification.family,
            reported_share=chosen.reported_share,
            prior_weight=weight,
            regimes=getattr(sample, "regimes", None),
            structure=structure,
            llf=chosen.mode.llf - float(losses.weights @ losses.y),
            nobs=len(table),
            converged=all(mode.converged for mode, _ in stages.values()),
            cov_type=errors.label,
            _coefficients=coefficients,
            _effects=effects,
            _variances={p.name: p.sd for p in (chosen.free or chosen.mode).penalties if p.pooled},
            _evidence=evidence,
            _remarks=tuple(remarks),
        )

    def _with_support(self, fit: HierarchicalFit, sample: Sample) -> HierarchicalFit:
        # Thin levels are pooled, and the covariance is never below the posterior's.
        return fit

    def _trend(self, sample: Sample, remarks: list[str]) -> tuple[tuple[int, int] | None, Array]:
        """The first and last year, and the trend's column if it can be estimated."""
        years, none = years_of(sample.table), trend_column(sample.table, None)
        if np.isnan(years).any():
            remarks += ["The trend is left out: it needs the year of every loss."] * self.trend
            return None, none
        span = int(years.min()), int(years.max())
        column = trend_column(sample.table, span)
        if not self.trend or "year" in sample.designs["location"].columns:
            return span, none
        if not _adds_to(sample.matrices["location"], column):
            remarks.append("The trend is left out: the losses span too few years to show one.")
            return span, none
        return span, column

    def _structure(self, sample: Sample, specification: Any, span: Any, trend: bool) -> Structure:
        table, designs = sample.table, sample.designs.values()
        yearly = yearly_covariates(table, super().covariates)
        elsewhere = [*yearly, "bank", "year", *([] if sample.banks is None else sample.banks)]
        cells = dict.fromkeys(c for d in designs for c in d.categories if c not in elsewhere)
        main, threshold = sample.designs["location"], float(thresholds_of(table).max())
        sizes = [c for c in main.columns if c in main.parsed.logged and table[c].min() > 0]
        return Structure(
            specification,
            Priors.of(self.priors),
            self.discount,
            self.bank_effects,
            span,
            trend,
            yearly,
            threshold,
            fit_shares(table, list(cells), next(iter(sizes), None), threshold),
            float(np.quantile(thresholds_of(table), 0.05, method="lower")),
            **_chain(yearly, getattr(sample, "regimes", None)),
        )

    def _counts(
        self, sample: Sample, structure: Structure, remarks: list[str]
    ) -> tuple[Structure, Coefficients, tuple[Mode, Array | None]] | None:
        """The frequency, if there is a bank table to count in."""
        table, banks = sample.table, sample.banks
        if self.frequency is False:
            return None
        if banks is None or not {"bank", "year"} <= set(table) or structure.years is None:
            need = "a bank table, with the years that had no loss, and each loss's bank and year"
            if self.frequency:
                raise InputError(f"A frequency formula needs {need}. Give them, or leave it out.")
            remarks.append(f"The frequency is left out: it needs {need}.")
            return None
        formula = self.frequency or default_formula(
            sample.designs["location"], [*banks, *structure.yearly]
        )
        wanted = [c for c in parse(formula).columns if c in table and c not in banks]
        yearly = yearly_covariates(table, dict.fromkeys([*structure.yearly, *wanted]))
        panel = count_losses(table, banks, formula, yearly, structure.threshold)
        if not panel[COUNT].any() or len(panel) < 3:
            remarks.append(
                "The frequency is left out: the bank table covers too few of the losses."
            )
            return None
        panel = prorated(panel, table, banks)
        warn_of_absent_years(panel)
        design, matrix = build_design(formula, panel, self.reference)
        trend = trend_column(panel, structure.years)
        drifts = self.trend and "year" not in design.columns and _adds_to(matrix, trend)
        effects = self.bank_effects and panel["bank"].nunique() > 1
        mode = Counts.of(panel, design, trend[:, :drifts], structure.priors, effects).maximise()
        diagnostics.review_counts(mode, panel, table, banks, structure.threshold, remarks)
        errors = CovarianceSpec("classical")
        if self.cov != "classical" and panel["bank"].nunique() > 1:
            errors = CovarianceSpec("clustered", pd.factorize(panel["bank"])[0])
        terms = {
            "frequency": [*design.terms, *[TREND] * drifts],
            "counts": ["log_dispersion", *["log_bank_sd"] * effects],
        }
        covariance = mode.covariance(errors.kind, errors.clusters)
        return (
            replace(structure, yearly=yearly, counts=design, count_trend=drifts),
            Coefficients.of(terms, mode.values, covariance, errors.df()),
            (mode, panel["bank"].unique() if effects else None),
        )


@dataclass(frozen=True)
class _Sample(Sample):
    regimes: RegimeFit | None


def _adds_to(matrix: Array, column: Array) -> bool:
    """Whether a column varies, and is no combination of a design's."""
    both = np.hstack([matrix, column])
    free = not independent_columns(both, list(range(both.shape[1])))[1]
    return bool(np.ptp(column) and free and len(both) > both.shape[1] + 1)


def _chain(yearly: pd.DataFrame, regimes: RegimeFit | None) -> dict[str, Any]:
    """The regimes' transition matrix and last state: as fitted, or else counted from the labels."""
    if "regime" not in yearly:
        return {}
    labels = yearly["regime"].astype(object)
    names = list(labels.unique())
    if regimes is not None:
        full = pd.DataFrame(regimes.transition, regimes.names, regimes.names)
        last = pd.Series(regimes.filtered.to_numpy()[-1], regimes.names)
        moves, state = full.loc[names, names], last[names]
    else:
        # Half a move of each kind keeps a regime that was never left from lasting for ever.
        moves = pd.crosstab(labels.to_numpy()[:-1], labels.to_numpy()[1:])
        moves = moves.reindex(index=names, columns=names, fill_value=0) + 0.5
        state = pd.Series(1.0 * (np.array(names, dtype=object) == labels.iloc[-1]), names)
    return {"transition": moves.div(moves.sum(axis=1), axis=0), "state": state / state.sum()}


def _effects(
    stages: Mapping[str, tuple[Mode, Array | None]], losses: pd.DataFrame, values: Array
) -> BankEffects | None:
    """The posterior of every bank that has a loss or a row in the bank table."""
    known = [names for _, names in stages.values() if names is not None]
    if not known:
        return None
    index = pd.Index(np.unique(np.concatenate(known)), name="bank")
    table = pd.DataFrame(np.nan, index, ["severity", "severity_sd", "frequency", "frequency_sd"])
    slopes, start = np.zeros((2, len(index), len(values))), 0
    for i, (name, (mode, names)) in enumerate(stages.items()):
        if isinstance(mode.likelihood, RandomIntercept) and names is not None:
            with np.errstate(all="ignore"):
                mean, sd, slope = mode.likelihood.effects(mode.x)
            table[[name, f"{name}_sd"]] = 0.0, np.exp(mode.x[-1])
            table.loc[names, [name, f"{name}_sd"]] = np.c_[mean, sd]
            own = np.linalg.solve(mode.likelihood.to_coefficients.T, slope.T).T
            slopes[i, index.get_indexer(names), start : start + len(mode.x)] = own
        start += len(mode.x)
    table["losses"] = pd.Series(bank_names(losses)).value_counts().reindex(index, fill_value=0)
    return BankEffects(table, slopes, values)
