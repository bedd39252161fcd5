"""A fitted GAMLSS: scaling by quantiles, the target's distribution, and diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes, Seed
from opscale.data.banks import check_banks
from opscale.data.checks import check_number, refuse_rows
from opscale.data.losses import check_losses, effective_size, logs, thresholds_of, weights_of
from opscale.errors import (
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    ModelWarning,
    TailWarning,
    check_choice,
    collect,
    did_you_mean,
    warn,
)
from opscale.estimation.covariance import CovarianceSpec, choose_covariance
from opscale.estimation.design import build_design
from opscale.estimation.likelihood import Block, Maximum
from opscale.estimation.model import Frozen
from opscale.estimation.results import Coefficients, Estimate
from opscale.estimation.summary import money, p_value
from opscale.scaling.distributional import FamilyFit
from opscale.scaling.from_coefficients import given_equations
from opscale.scaling.gamlss.families import EXCESSES, REGRESSION_FAMILIES, TIE, Excess
from opscale.scaling.gamlss.likelihood import Response, untied
from opscale.scaling.gamlss.stepwise import Stepwise, select
from opscale.scaling.inference.refit import Refitter, reduced
from opscale.scaling.model import ScalingModel
from opscale.scaling.protocol import Matrices, NullSampler, Sample
from opscale.scaling.target import Mix, Target, TargetLike
from opscale.selection.reporting.model import (
    ReportingBias,
    ReportingBiasFit,
    curve_influence,
    curve_weights,
    original,
    sampling_weights,
)
from opscale.severity.distributions.base import Distribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opscale.scaling.gamlss.plots import FittedRows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAMLSSFit(FamilyFit):
    """A fitted `GAMLSS`.

    Its `distribution` starts at the fitted threshold, which is also the default there. Its
    `elasticity` is that of the median loss above the threshold.

    Attributes
    ----------
    family : str
        The family that was fitted.
    ties : int
        The number of losses at their threshold.
    infinite_mean_share : float
        The weighted share of the fitted losses whose law has no finite mean.
    reporting : ReportingBiasFit or None
        The reporting curve, if the model estimates one.
    """

    model: GAMLSS
    family: str
    ties: int
    infinite_mean_share: float
    reporting: ReportingBiasFit | None
    _lowest: float  # of the fitted thresholds
    _highest: float

    @property
    def lowest_threshold(self) -> float:
        """The lowest threshold of the fitted losses, below which the model says nothing."""
        return self._lowest

    def _plot(self) -> Figure:
        """The residuals' normal QQ plot, their worm plot, and simulated against observed losses."""
        from opscale.scaling.gamlss.plots import overview

        return overview(self._fitted_rows())

    def plot_worm(self, by: str | None = None, *, ax: PlotAxes = None) -> Figure:
        """The QQ plot of the residuals less its diagonal, with a pointwise 95% band.

        Parameters
        ----------
        by : str, optional
            A column of the losses. There is a panel for each of its levels, or for each quarter
            of its values if they are numbers.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.scaling.gamlss.plots import worm_plot

        return draw(worm_plot, self._fitted_rows(), by, ax=ax)

    def plot_simulated(
        self,
        draws: int = 1_000_000,
        *,
        seed: Seed = 0,
        workers: int | None = None,
        ax: PlotAxes = None,
    ) -> Figure:
        """The QQ plot of losses simulated from the model against the observed ones.

        Parameters
        ----------
        draws : int, default 1,000,000
            The number of simulated losses, whose covariates are drawn from the fitted losses by
            weight. The band is where 95% of samples like the observed one would lie.
        seed : int, default 0
            The plot depends on it, and not on ``workers``.
        workers : int, optional
            The number of processes.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw
        from opscale.scaling.gamlss.plots import simulated_plot

        return draw(simulated_plot, self._fitted_rows(), draws, seed, workers, ax=ax)

    def without_data(self) -> Self:
        curve = None if self.reporting is None else self.reporting.without_data()
        return replace(super().without_data(), reporting=curve)

    def _fitted_rows(self) -> FittedRows:
        from opscale.scaling.gamlss.plots import FittedRows

        losses = self.require_data()
        eta = self._eta(self.design_matrices(losses), thresholds_of(losses))
        return FittedRows(losses, self.residuals().to_numpy(), self._family, eta)

    @property
    def _family(self) -> Excess:
        return EXCESSES[self.family]

    def _eta(self, matrices: Matrices, thresholds: Array) -> list[Array]:
        # Above the fitted thresholds the law is conditioned, not started afresh.
        origins = np.minimum(np.where(thresholds > 0, thresholds, self._lowest), self._highest)
        return [*super()._eta(matrices, thresholds), logs(origins)]

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        family, thresholds = self._family, thresholds_of(losses)
        floors = np.where(thresholds > 0, thresholds, self._lowest)
        here, there = self._eta(source, floors), self._eta(target, floors)
        y, t = np.log(amounts), logs(floors)
        moves = (y - t > TIE) & ((here[0] != there[0]) | (here[1] != there[1]))
        # With the shape unchanged, matching quantiles multiplies the excess.
        stretched = family.outer(family.inner(y, t) + there[0] - here[0], t)
        rows = moves & ((here[1] != there[1]) | (t > here[2] + TIE))
        if rows.any():
            here, there = ([part[rows] for part in eta] for eta in (here, there))
            logq = family.logsf(y[rows], *here) - family.above(t[rows], *here)
            stretched[rows] = family.quantile(logq + family.above(t[rows], *there), *there)
        return np.where(moves, np.maximum(np.exp(stretched), floors), amounts)

    def prepare(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> pd.DataFrame:
        table = super().prepare(losses, banks)
        thresholds = thresholds_of(table)
        # A fit to several thresholds measures each loss from its own, so any positive one serves.
        checked = (thresholds == 0) | (self._lowest == self._highest)
        least = np.where(thresholds > 0, thresholds, table["amount"])
        refuse_rows(
            table,
            checked & (least < self._lowest * (1 - TIE)),
            f"The model says nothing below {money(self._lowest)}, but losses start lower",
            "Keep the losses from that amount, with it as their threshold.",
            least,
        )
        return table

    def _scale(self, table: pd.DataFrame, where: Target) -> pd.DataFrame:
        scaled = super()._scale(table, where)
        with collect(quiet=True):
            matrices = self.design_matrices(scaled)
        self._warn_of_infinite_mean(matrices, weights_of(scaled), "the scaled losses")
        return scaled

    def reporting_weights(self, losses: pd.DataFrame) -> Array | None:
        if self.reporting is None:
            return None
        return sampling_weights(losses) * curve_weights(self.reporting, original(losses, "amount"))

    def distribution_of(
        self, target: TargetLike, threshold: float, mix: Mix = None
    ) -> Callable[[Any], Distribution]:
        threshold = check_number("threshold", threshold, 0, closed=True) or self._lowest
        if threshold < self._lowest * (1 - TIE):
            raise InputError(
                f"This model describes losses from {money(self._lowest)}, and says nothing of "
                f"those from {money(threshold)}. Ask for a threshold of at least "
                f"{money(self._lowest)}, or use TruncatedRegression, which extrapolates downward."
            )
        return super().distribution_of(target, threshold, mix)

    def _cells(
        self, target: TargetLike, threshold: float, mix: Mix
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        cells, matrices, shares = super()._cells(target, threshold, mix)
        self._warn_of_infinite_mean(matrices, shares(self), "the target's losses")
        return cells, matrices, shares

    def _warn_of_infinite_mean(self, matrices: Matrices, weights: Array, whose: str) -> None:
        _infinite_mean_share(
            self._family, self._eta(matrices, np.zeros(len(weights))), weights, whose
        )

    def log_exceedance(self) -> Array:
        losses = self.require_data()
        thresholds, y = thresholds_of(losses), np.log(losses["amount"].to_numpy())
        eta = self._eta(self.design_matrices(losses), thresholds)
        return self._family.logsf(y, *eta) - self._family.above(logs(thresholds), *eta)

    def residuals(self) -> pd.Series:
        """The normalised quantile residuals, which are standard normal if the model holds.

        Where the losses have weights, that is true of the weighted residuals.
        """
        losses = self.require_data()
        thresholds = thresholds_of(losses)
        with collect(quiet=True):
            y, _ = untied(np.log(losses["amount"].to_numpy()), logs(thresholds), weights_of(losses))
        logq = self._family.logsf(y, *self._eta(self.design_matrices(losses), thresholds))
        return self._by_loss(-special.ndtri_exp(np.minimum(logq, -1e-300)))

    def null_sampler(self) -> NullSampler:
        if self.reporting is None:
            return super().null_sampler()
        # The reporting weights are already on its rows, and are taken as known.
        return replace(
            self, model=replace(self.model, reporting=None), reporting=None
        ).null_sampler()

    def _median(self, matrices: Matrices) -> tuple[Array, Array]:
        """Each row's log median, and its derivatives in the scale's and shape's coefficients."""
        from scipy.interpolate import CubicSpline

        family = self._family
        scale, shape, t = self._eta(matrices, np.zeros(len(matrices["scale"])))
        # The median at a scale of 1 is smooth in the shape, and slow to compute row by row.
        knots = np.linspace(shape.min() - 0.01, shape.max() + 0.01, 200)
        unit = family.base.quantile(np.full(200, np.log(0.5)), *family.linked(0.0, knots))
        curve = CubicSpline(knots, unit)
        v = scale + curve(shape)
        slope = np.exp(family.log_slope(v, t))[:, None]
        by_shape = matrices["shape"] * curve(shape, 1)[:, None]
        return family.outer(v, t), slope * np.hstack([matrices["scale"], by_shape])

    def _log_typical(self, matrices: Matrices) -> Array:
        return self._median(matrices)[0]

    def _mean_slope(self, below: Matrices, above: Matrices, weights: Array) -> tuple[float, Array]:
        low, high = ([weights @ part for part in self._median(m)] for m in (below, above))
        return float(high[0] - low[0]), high[1] - low[1]

    def _effect(self, column: str, level: float, in_logs: bool) -> Estimate:
        return self._coefficients.estimate(*self._slope(column, in_logs), level)

    def refitter(self) -> Refitter:
        return _Refitter(self, self._settled())

    def _settled(self) -> GAMLSS:
        if self.reporting is None:
            return self.model
        kept = replace(self.reporting.model, significance=1) if self.reporting.detected else None
        return replace(self.model, reporting=kept)

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"GAMLSS, {self.family} of {self._family.variable}"

    def _facts(self) -> dict[str, Any]:
        if self._given:
            return {"Source": "given coefficients", "Threshold": money(self._lowest)}
        facts = super()._facts()
        span = dict.fromkeys(map(money, (self._lowest, self._highest)))
        facts["Threshold"] = " to ".join(span)
        for equation, terms in self.model.omit.items():
            facts[f"Omitted, {equation}"] = f"{len(terms)} of the formula's columns"
        if "weight" in self.require_data():
            facts["Effective size"] = f"{effective_size(weights_of(self.require_data())):,.0f}"
        if self.reporting is not None:
            curve = self.reporting
            facts["Reporting bias"] = f"p {p_value(curve.pvalue)}, " + (
                f"midpoint {curve.midpoint:.3f}, spread {curve.spread:.3f}"
                if curve.detected
                else "not applied"
            )
        return facts

    def _notes(self) -> list[str]:
        return ["Both equations have a log link.", *super()._notes()]


class _Refitter(Refitter):
    """At a higher threshold the excess keeps its origin, so that the coefficients compare."""

    fit: GAMLSSFit

    def above(self, table: pd.DataFrame, rows: Array) -> Array | None:
        fit, params = self.fit, self.fit.params
        if len(rows) <= len(fit.coefficients.names):
            return None
        response = Response.of(
            self.losses.iloc[rows], EXCESSES[fit.family], floors=thresholds_of(table)
        )
        parts = {name: reduced(d, self.matrices[name][rows]) for name, d in fit.designs.items()}
        maximum = response.maximise(
            [Block.of(matrix) for _, matrix, _ in parts.values()],
            [(self.matrices[name] @ params[name].to_numpy())[rows] for name in parts],
        )
        found = {
            (name, term): value
            for (name, (design, _, _)), values in zip(
                parts.items(), maximum.coefficients, strict=True
            )
            for term, value in zip(design.terms, values, strict=True)
        }
        lost = {name: aliases for name, (_, _, aliases) in parts.items()}
        return self.aligned(found, lost) if maximum.converged else None


@dataclass(frozen=True)
class GAMLSS(ScalingModel[GAMLSSFit]):
    """The scaling model of Ganegoda and Evans (2012) and Gericke and Raubenheimer (2020).

    A family for each loss's excess over its threshold is fitted by weighted maximum likelihood,
    with a formula and a log link for its scale and for its shape. Scaling matches quantiles, and
    the threshold stays.

    Parameters
    ----------
    scale : str
        The covariates of the log scale, such as ``"log(assets) + business_line"``.
    shape : str, default "1"
        The covariates of the log shape.
    family : {"gamma", "lognormal", "weibull", "inverse_gaussian", "gpd", "pareto", "log_gpd"}
        ``"gpd"`` is the generalised Pareto law of ``amount - threshold``. Each of the others is
        the law of ``log(amount / threshold)``, and needs a positive threshold.
    reporting : ReportingBias or True, optional
        Estimate a reporting curve first, and weight the losses by it. Standard errors and the
        bootstrap then include its uncertainty, and scaled losses carry its weights.
    omit : mapping, optional
        For ``"scale"`` or ``"shape"``, columns of the formula to leave out, named as in
        ``params``. An omitted level is pooled with the reference level.
    cov, reference
        As in `PowerLaw`.
    """

    scale: str
    shape: str = "1"
    family: str = "gamma"
    _: KW_ONLY
    reporting: ReportingBias | bool | None = None
    omit: Mapping[str, Sequence[str]] = Frozen({})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, REGRESSION_FAMILIES)
        if isinstance(self.reporting, bool):
            object.__setattr__(self, "reporting", ReportingBias() if self.reporting else None)
        if not isinstance(self.reporting, ReportingBias | None):
            raise InputError(
                "reporting must be True or a ReportingBias that has not been fitted. To use a "
                "fitted curve, fit the model to curve.weighted(losses)."
            )
        object.__setattr__(self, "omit", by_equation("omit", self.omit))

    @staticmethod
    def from_coefficients(
        scale: Mapping[str, Any],
        shape: Mapping[str, Any],
        *,
        threshold: float,
        family: str = "gamma",
        errors: Mapping[str, Mapping[str, Any]] | None = None,
        reference: Mapping[str, Any] | None = None,
    ) -> GAMLSSFit:
        """A fit from a printed table of coefficients, with no data.

        Parameters
        ----------
        scale, shape : mapping
            Each equation's coefficients, such as ``{"Intercept": -0.41, "log(assets / 1e6)":
            0.028, "event_type": {"External Fraud": -0.33}}``.
        threshold : float
            The threshold of the losses that they were estimated from.
        family : str, default "gamma"
        errors : mapping, optional
            For ``"scale"`` and ``"shape"``, standard errors named as the coefficients are.
        reference : mapping, optional
            For a categorical column, the level or levels that have no coefficient.

        Returns
        -------
        GAMLSSFit
            It scales, and gives distributions. Without covariances it gives no intervals.
        """
        threshold = check_number("threshold", threshold, 0, closed=family == "gpd")
        designs, given = given_equations({"scale": scale, "shape": shape}, errors, reference)
        return GAMLSSFit(
            model=GAMLSS(designs["scale"].formula, designs["shape"].formula, family),
            family=family,
            ties=0,
            infinite_mean_share=np.nan,
            reporting=None,
            llf=np.nan,
            nobs=0,
            converged=True,
            cov_type="given",
            designs=designs,
            data=None,
            banks=None,
            _coefficients=given,
            _lowest=threshold,
            _highest=threshold,
        )

    def stepwise(
        self,
        losses: pd.DataFrame,
        banks: pd.DataFrame | None = None,
        *,
        by: str = "factor",
        criterion: str = "bic",
        significance: float | None = None,
        keep: Mapping[str, Sequence[str]] | None = None,
        repeat: bool = True,
    ) -> Stepwise:
        """Select among the terms of this model's two formulas.

        From the intercepts, the search goes forward on the scale, forward on the shape, then
        backward on each, as in Gericke and Raubenheimer (2020).

        Parameters
        ----------
        losses, banks : pandas.DataFrame
            As in `fit`.
        by : {"factor", "level"}
            Whether a categorical column enters whole, or one level at a time as in the paper.
        criterion : {"bic", "aic", "test"}
            What a term's likelihood-ratio statistic must exceed: ``log(n)`` or 2 for each
            coefficient, or the chi-square's critical value.
        significance : float, optional
            The level of ``criterion="test"``, by default 0.05.
        keep : mapping, optional
            Terms that are always in, such as ``{"scale": ["log(assets)"]}``.
        repeat : bool, default True
            After the paper's single round, go on until nothing changes, and also try each term in
            both equations at once. One round misses a term that moves the two in opposite ways.

        Returns
        -------
        Stepwise
            With the chosen ``model``, its ``fit``, the ``selected`` terms and the ``trace``.
        """

        def weighted_sample() -> Sample:
            checked = None if banks is None else check_banks(banks)
            sample = self._sample(check_losses(losses), checked)
            return replace(sample, table=self._weighted(sample.table)[0])

        kept = by_equation("keep", keep)
        return select(
            self, weighted_sample, losses, banks, by, criterion, significance, kept, repeat
        )

    def formulas(self) -> dict[str, str]:
        return {"scale": self.scale, "shape": self.shape}

    def _sample(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> Sample:
        with collect(quiet=bool(self.omit)):
            sample = super()._sample(table, banks)
        if not self.omit:
            return sample
        for name, design in sample.designs.items():
            omitted, known = self.omit.get(name, ()), [*design.terms, *design.aliased]
            for term in (term for term in omitted if term not in known):
                raise InputError(
                    f"omit names {term!r}, which is not a column of the {name} formula on this "
                    f"data.{did_you_mean(term, known)} Name it as params does."
                )
            if omitted or design.aliased:
                built = build_design(design.formula, sample.table, self.reference, omitted)
                sample.designs[name], sample.matrices[name] = built
        return sample

    def _weighted(self, table: pd.DataFrame) -> tuple[pd.DataFrame, ReportingBiasFit | None]:
        """The losses with their reporting weights, and the curve behind those."""
        if not isinstance(self.reporting, ReportingBias):
            return table, None
        curve = replace(self.reporting, cov=self.reporting.cov or self.cov).fit(table)
        return curve.weighted(table), curve

    def estimate(self, sample: Sample) -> GAMLSSFit:
        table, curve = self._weighted(sample.table)
        response = Response.of(table, EXCESSES[self.family])
        errors = choose_covariance(table, self.cov)
        maximum = response.maximise([Block.of(matrix) for matrix in sample.matrices.values()])
        thresholds = thresholds_of(table)
        lowest, highest = float(thresholds.min()), float(thresholds.max())
        if lowest < highest and "threshold" not in self.covariates:
            warn(
                ModelWarning(
                    f"Thresholds range from {money(lowest)} to {money(highest)}, and the model "
                    "gives the excess over each the same law. Keep the losses above a common "
                    "threshold, add log(threshold) to the formulas, or use TruncatedRegression."
                )
            )
        if not maximum.converged:
            warn(
                ConvergenceWarning(
                    "The likelihood has no maximum that could be found. Either a level has too few "
                    f"losses for a shape of its own, or the {self.family} family is at one of its "
                    "limits. Use merge_rare_levels, a simpler shape formula, or choose_family."
                )
            )
        terms = {name: design.terms for name, design in sample.designs.items()}
        covariance = _covariance(maximum, errors, curve, table)
        eta = [x @ b for x, b in zip(sample.matrices.values(), maximum.coefficients, strict=True)]
        share = _infinite_mean_share(
            EXCESSES[self.family], eta, response.weights, "the fitted losses"
        )
        return GAMLSSFit(
            model=self,
            family=self.family,
            ties=response.ties,
            infinite_mean_share=share,
            reporting=curve,
            llf=maximum.llf + response.offset,
            nobs=len(table),
            converged=maximum.converged,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, maximum.coefficients, covariance, errors.df()),
            designs=sample.designs,
            data=table,
            banks=sample.banks,
            _lowest=lowest,
            _highest=highest,
        )


def _infinite_mean_share(family: Excess, eta: list[Array], weights: Array, whose: str) -> float:
    """The share of rows whose distribution has no finite mean, with a warning if there are any."""
    finite = family.finite_mean(*eta)
    share = float(np.average(~finite, weights=weights))
    if share:
        warn(
            TailWarning(
                f"The fitted mean is infinite for {100 * share:.3g}% of {whose}, as it is "
                f"{family.heavy}. Quantiles exist but grow very fast, and an expected "
                "loss or shortfall does not. Compare another family or a higher threshold."
            )
        )
    return share


def by_equation(option: str, terms: Mapping[str, Sequence[str]] | None) -> Frozen:
    """An option that lists terms for each equation."""
    if not isinstance(terms or {}, Mapping):
        raise InputError(f'{option} must be a mapping, such as {{"scale": ["log(assets)"]}}.')
    listed = {}
    for equation, names in (terms or {}).items():
        check_choice(f"An equation in {option}", equation, ("scale", "shape"))
        listed[equation] = tuple(map(str, np.ravel(names)))
    return Frozen({equation: names for equation, names in listed.items() if names})


def _covariance(
    maximum: Maximum, errors: CovarianceSpec, curve: ReportingBiasFit | None, table: pd.DataFrame
) -> Array:
    """The covariance, with the reporting curve's estimating equations stacked under the model's."""
    if curve is None or not curve.detected or errors.kind == "classical":
        return errors.of(maximum)
    if not curve.converged:
        warn(
            InferenceWarning(
                "The reporting curve has no standard errors, so the model's treat its weights as "
                "known and are too small. Use the bootstrap."
            )
        )
        return errors.of(maximum)
    amounts, centre = table["amount"].to_numpy(), np.array([curve.midpoint, curve.spread])
    slopes = [
        np.log(
            curve_weights(curve, amounts, centre + step)
            / curve_weights(curve, amounts, centre - step)
        )
        / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    scores = maximum.likelihood.scores(maximum.x)
    scores += curve_influence(curve, table) @ (np.array(slopes) @ scores)
    back = maximum.likelihood.to_coefficients
    return back @ errors.robust(maximum.inverse_information(), scores) @ back.T
