"""A fitted GAMLSS: scaling by quantiles, the target's distribution, and diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes, Seed
from opscale.data.checks import check_number, refuse_rows
from opscale.data.losses import effective_size, logs, thresholds_of, weights_of
from opscale.errors import (
    InputError,
    TailWarning,
    collect,
    warn,
)
from opscale.estimation.likelihood import Block
from opscale.estimation.results import Estimate
from opscale.estimation.summary import money, p_value
from opscale.scaling.distributional import FamilyFit
from opscale.scaling.gamlss.families import EXCESSES, TIE, Excess
from opscale.scaling.gamlss.likelihood import Response, untied
from opscale.scaling.gamlss.specification import GAMLSSSpecification
from opscale.scaling.inference.refit import Refitter, reduced
from opscale.scaling.protocol import Matrices, NullSampler
from opscale.scaling.target import Mix, Target, TargetLike
from opscale.selection.reporting.model import (
    ReportingBiasFit,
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
        The weighted share of the fitted losses whose distribution has no finite mean.
    reporting : ReportingBiasFit or None
        The reporting curve, if the model estimates one.
    """

    model: GAMLSSSpecification[GAMLSSFit]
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
        # Above the fitted thresholds the excess keeps its origin, and is left-truncated.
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
        share_with_infinite_mean(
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

    def _settled(self) -> GAMLSSSpecification[GAMLSSFit]:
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
            facts["Effective sample size"] = (
                f"{effective_size(weights_of(self.require_data())):,.0f}"
            )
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


def share_with_infinite_mean(family: Excess, eta: list[Array], weights: Array, whose: str) -> float:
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
