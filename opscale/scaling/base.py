"""The interface behind every scaling fit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opscale._typing import Array, PlotAxes, Seed
from opscale.data.banks import check_banks, with_covariates
from opscale.data.checks import numbers, refuse_rows, require_table
from opscale.data.losses import check_losses, is_scaled, thresholds_of, weights_of, with_periods
from opscale.errors import InputError, collect
from opscale.estimation.coefficients import confidence_level
from opscale.scaling.digest import coarse_design
from opscale.scaling.effects import CovariateFit
from opscale.scaling.inference.bootstrap import Bootstrap, bootstrap
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.inference.sensitivity import Sensitivity, sensitivity
from opscale.scaling.misspecification import check_scaled
from opscale.scaling.model import ScalingModel
from opscale.scaling.protocol import Fit, Matrices, NullSampler
from opscale.scaling.several_targets import scale_each
from opscale.scaling.target import Mix, Target, TargetLike, read_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOVED = ("amount", "threshold", "weight")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScalingFit(CovariateFit):
    """A fitted scaling model. A method gives `title`, `transform` and `residuals`.

    Attributes
    ----------
    model : ScalingModel
        The specification, which can be fitted again.
    designs : dict
        The design of each equation that has a formula, the main one first.
    data, banks : pandas.DataFrame or None
        The fitted losses and the bank table. Both are None if the coefficients were given, or the
        fit was saved without data.
    """

    model: ScalingModel[Any]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, or NaN if the coefficients were given."""
        return np.nan if self._given else super().bic

    @property
    def fittedvalues(self) -> pd.Series:
        """The median loss at each fitted row's covariates, as `predict` gives it."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """Quantile residuals if the fit has a family, and otherwise those of the log amount."""
        return self._by_loss(np.log(self.require_data()["amount"] / self.fittedvalues).to_numpy())

    def predict(
        self,
        table: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        banks: pd.DataFrame | None = None,
        *,
        threshold: ArrayLike = 0.0,
    ) -> pd.Series:
        """The median loss at each row's covariates, in currency units.

        Parameters
        ----------
        table : pandas.DataFrame or mapping, optional
            Rows with every covariate, or with the keys of the bank table. They need no amount.
            By default the fitted losses.
        banks : pandas.DataFrame, optional
            As in `scale`.
        threshold : float or array-like, default 0
            For a fit with a family, give the median of the losses from this amount, such as
            ``table["threshold"]``. By default it is that of all the losses that the model
            describes, as in ``distribution``.

        Returns
        -------
        pandas.Series
            With the table's index.
        """
        if isinstance(table, Mapping):
            one_row = not any(np.ndim(value) for value in table.values())
            table = pd.DataFrame([dict(table)] if one_row else dict(table))
        rows = self.require_data() if table is None else require_table(table, "the table")
        rows = self._with_covariates(with_periods(rows.copy()), banks)
        if np.shape(threshold) not in ((), (len(rows),)):
            raise InputError(f"Give one threshold, or one for each of the {len(rows):,} rows.")
        floors = numbers(rows[[]].assign(threshold=threshold), "threshold")
        refuse_rows(rows, ~(floors >= 0), "The threshold is empty or negative", "Use 0 for none.")
        self.repeat_warnings()
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(self._log_median(rows, floors)), rows.index, name="median")

    def scale(
        self, losses: pd.DataFrame, target: TargetLike, banks: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """What each loss would have been at the target.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table, which need not be the fitted one.
        target : mapping or pandas.DataFrame
            The target's covariates, such as ``{"assets": 2e11}``, or a table of them with a
            row for each ``year``. Covariates that it does not name stay as they are. A size
            may be given by business line, as in ``{"gross_income": {"Retail Banking": 5e9}}``, or
            in a table with a row for each ``business_line``.
        banks : pandas.DataFrame, optional
            The bank table. By default, the one that the model was fitted with.

        Returns
        -------
        pandas.DataFrame
            The same rows, in order, with ``amount``, ``threshold``, ``weight`` and the moved
            covariates as they are for the target. ``original_amount``, ``original_threshold``
            and ``original_weight`` keep the values from before any scaling.

        Warns
        -----
        ExtrapolationWarning
            If the target lies outside the fitted data.
        SizeEffectWarning
            If the size effect is negative or not distinguishable from zero.
        ImplausibleScalingWarning
            If scaled losses are absurd beside the data or the target's assets.
        """
        table = self.prepare(losses, banks)
        where = self._target(target, table)
        self._warn_of_size_effects(where.columns)
        scaled = self._scale(table, where)
        check_scaled(self, table, scaled)
        return scaled

    def scale_each(
        self,
        losses: pd.DataFrame,
        targets: Mapping[str, TargetLike],
        banks: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Scale the losses to each of several targets, such as a group's legal entities.

        Parameters
        ----------
        losses, banks : pandas.DataFrame
            As in `scale`.
        targets : mapping
            Each target, as `scale` takes it, under its name.

        Returns
        -------
        pandas.DataFrame
            The scaled tables one below another, with the name in the column ``target``. The rows
            keep their index. A warning that is not true of every target names its own.
        """
        return scale_each(lambda target: self.scale(losses, target, banks), targets)

    def factors(
        self,
        losses: pd.DataFrame,
        target: TargetLike,
        banks: pd.DataFrame | None = None,
        *,
        level: float = 0.95,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """The factor by which `scale` multiplies each loss, with its interval.

        Parameters
        ----------
        losses, target, banks
            As in `scale`.
        level : float, default 0.95
            The coverage of the intervals, which come from the delta method in logs.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``lower`` and ``upper``, with the index of ``losses``.
        """
        level = confidence_level(level, alpha)
        logs = self.log_factors_of(losses, target, banks)
        return self._interval(logs, level, "factor", losses.index)

    def bootstrap(
        self, replicates: int = 200, *, seed: Seed = 0, workers: int | None = None
    ) -> Bootstrap:
        """Refit every stage of the model on resamples of whole banks.

        Without a ``bank`` column single losses are resampled. A choice of family or of terms
        that was made once is not made again.

        Parameters
        ----------
        replicates : int, default 200
            The number of resamples.
        seed : int, default 0
            The result depends on it, and not on ``workers``.
        workers : int, optional
            The number of processes. By default joblib's, which is one.

        Returns
        -------
        Bootstrap
            With ``params``, ``bse``, ``conf_int()``, ``elasticity()``, ``factors()`` and
            ``quantiles()``.
        """
        return bootstrap(self.refitter(), replicates, seed, workers)

    def sensitivity(
        self,
        target: TargetLike | None = None,
        levels: Sequence[float] = (0.99,),
        *,
        threshold: float | None = None,
        thresholds: Sequence[float] | None = None,
        largest: Sequence[int] = (1, 3, 10),
        column: str | None = None,
        workers: int | None = None,
    ) -> Sensitivity:
        """Refit at higher thresholds, without the largest losses, and without each bank.

        Parameters
        ----------
        target : mapping or pandas.DataFrame, optional
            Give it to follow the target's quantiles too, if the fit has a distribution.
        levels : sequence of float
            The levels of those quantiles.
        threshold : float, optional
            They are quantiles of the losses from this amount: by default, the data's lowest
            threshold.
        thresholds : sequence of float, optional
            The thresholds to refit at. By default, those that leave 80% to 20% of the losses.
            An estimated reporting curve is held fixed there.
        largest : sequence of int
            How many of the largest losses to leave out.
        column : str, optional
            As in `elasticity`.
        workers : int, optional
            As in `bootstrap`.

        Returns
        -------
        Sensitivity
            With ``table``, ``summary()`` and ``plot()``.
        """
        refitter = self.refitter()
        return sensitivity(
            refitter, target, levels, threshold, thresholds, largest, column, workers
        )

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Diagnostic plots: by default the residuals against size, and their normal QQ plot.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw

        return draw(self._plot, ax=ax)

    def _plot(self) -> Figure:
        from opscale.estimation.plotting import residual_plot

        losses = self.require_data()
        sizes = [name for name in self._logged() if (losses[name] > 0).all()]
        if sizes:
            against, label = numbers(losses, sizes[0]), sizes[0]
        else:
            against = np.exp(self._log_typical(self.design_matrices(losses)))
            label = "Typical loss under the model"
        return residual_plot(self.residuals().to_numpy(), weights_of(losses), against, label, True)

    # What a method implements.

    @abstractmethod
    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        """Where each amount goes when its covariates change from the source's to the target's.

        Parameters
        ----------
        amounts : numpy.ndarray
            An amount for each row: the loss, or its threshold.
        source, target : dict of numpy.ndarray
            The rows' `design_matrices`, with their own covariates and with the target's.
        losses : pandas.DataFrame
            The rows, as `prepare` gave them.
        """

    @abstractmethod
    def residuals(self) -> pd.Series:
        """The fitted losses' normalised residuals, which are standard normal if the model holds.

        Where the losses have weights, that is true of the weighted residuals.
        """

    def reporting_weights(self, losses: pd.DataFrame) -> Array | None:
        """The losses' weights after the correction for reporting bias, or None without one.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table. A scaled loss is weighted by its original amount.
        """
        return None

    def refitter(self) -> Refitter:
        """What refits the model on a resample, for the bootstrap and the sensitivity analysis."""
        return Refitter(self, self._settled())

    def null_sampler(self) -> NullSampler | None:
        """The parametric bootstrap behind ``goodness_of_fit``, or None if there is none."""
        return None

    # What other packages build on. A function of a fit accepts any that `with_params` gives.

    def without_data(self) -> Self:
        """A copy without the losses and the bank table, which still scales and gives intervals.

        A method with fields that have a value for each loss or bank extends this to clear them.
        """
        if self.data is None:
            return self
        designs = {name: coarse_design(design) for name, design in self.designs.items()}
        with collect(quiet=True):
            digest, kept = self._digested(self.data), self._summary_parts()
        return replace(self, designs=designs, data=None, banks=None, _digest=digest, _kept=kept)

    def with_params(self, values: Array) -> Self:
        """The same fit with other coefficients.

        Parameters
        ----------
        values : numpy.ndarray
            In the order of ``params``.
        """
        return replace(self, _coefficients=replace(self._coefficients, values=values))

    def prepare(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> pd.DataFrame:
        """A checked loss table with every covariate on its rows.

        Parameters
        ----------
        losses, banks : pandas.DataFrame
            As in `scale`.
        """
        return self._with_covariates(check_losses(losses), banks)

    def scaler(
        self, losses: pd.DataFrame, target: TargetLike, banks: pd.DataFrame | None = None
    ) -> Callable[[Any], pd.DataFrame]:
        """`scale` as a function of a fit, with the input checked once.

        Parameters
        ----------
        losses, target, banks
            As in `scale`.
        """
        table = self.prepare(losses, banks)
        where = self._target(target, table)

        def scaled(fit: ScalingFit) -> pd.DataFrame:
            return fit._scale(table, where)

        return scaled

    def log_factors_of(
        self, losses: pd.DataFrame, target: TargetLike, banks: pd.DataFrame | None
    ) -> Callable[[Any], Array]:
        """The logs of `factors` as a function of a fit.

        Parameters
        ----------
        losses, target, banks
            As in `scale`.
        """
        table = self.prepare(losses, banks)
        moved = self._target(target, table).applied_to(table)
        here, there = self.design_matrices(table), self.design_matrices(moved)
        amounts = table["amount"].to_numpy()
        return lambda fit: np.log(fit.transform(amounts, here, there, table) / amounts)

    def log_quantiles_of(
        self, target: TargetLike, levels: Sequence[float], threshold: float, mix: Mix
    ) -> tuple[Callable[[Any], Array], pd.Index]:
        """The logs of the target's quantiles as a function of a fit, and their levels.

        Parameters
        ----------
        target, levels, threshold, mix
            As in `DistributionalFit.quantiles`.
        """
        raise InputError(
            f"{type(self.model).__name__} gives no distribution, so it has no quantiles. Use "
            "TruncatedRegression or GAMLSS."
        )

    def _settled(self) -> ScalingModel[Any]:
        """The model, with every automatic choice fixed as it was made for this fit."""
        return self.model

    def _by_loss(self, residuals: Array) -> pd.Series:
        return pd.Series(residuals, self.require_data().index, name="residual")

    def _interval(
        self, logs: Callable[[Any], Array], level: float, name: str, index: pd.Index
    ) -> pd.DataFrame:
        return delta_interval(self, logs, level, name, index)

    def _with_covariates(self, table: pd.DataFrame, banks: pd.DataFrame | None) -> pd.DataFrame:
        banks = self.banks if banks is None else check_banks(banks)
        return with_covariates(table, banks, self.covariates)

    def _log_median(self, table: pd.DataFrame, thresholds: Array) -> Array:
        if thresholds.any():
            raise InputError(
                f"{type(self.model).__name__} has no distribution, so its median is that of losses "
                "like the fitted ones. Leave out threshold=, or use TruncatedRegression."
            )
        return self._log_typical(self.design_matrices(table))

    def _target(self, target: TargetLike, columns: Iterable[str] = ()) -> Target:
        where = read_target(target, self.designs.values(), [*columns, *self._known_columns()])
        ranges = self._ranges()
        for name in (name for name in where.columns if name in ranges):
            low, high = ranges[name]
            if low == high and (where.values[name] != low).any():
                raise InputError(
                    f"Every fitted loss has the same {name}, so its effect is unknown and nothing "
                    "can be scaled by it. Fit the model to unscaled losses of several banks."
                )
        self.repeat_warnings()
        where.warn_if_outside(ranges, self.designs.values())
        return where

    def _scale(self, table: pd.DataFrame, where: Target) -> pd.DataFrame:
        moved = where.applied_to(table)
        source, target = self.design_matrices(table), self.design_matrices(moved)
        thresholds = thresholds_of(table)
        with np.errstate(over="ignore"):
            amounts = self.transform(table["amount"].to_numpy(), source, target, table)
            floors = self.transform(
                np.where(thresholds > 0, thresholds, table["amount"]), source, target, table
            )
        scaled = with_new_amounts(moved, amounts, np.where(thresholds > 0, floors, 0.0))
        weights = self.reporting_weights(scaled)
        return scaled if weights is None else scaled.assign(weight=weights)

    def _facts(self) -> dict[str, Any]:
        facts = {f"Formula, {name}": design.formula for name, design in self.designs.items()}
        for design in self.designs.values():
            facts |= {f"Reference {name}": str(v[0]) for name, v in design.categories.items()}
        if self.data is not None and (thresholds := thresholds_of(self.data)).any():
            facts["Losses at their threshold"] = str((self.data["amount"] == thresholds).sum())
        return facts | super()._facts()


def delta_interval(
    fit: Fit, logs: Callable[[Any], Array], level: float, name: str, index: pd.Index
) -> pd.DataFrame:
    """Positive figures with delta-method intervals, from their logs as a function of a fit."""
    centre = logs(fit)
    half = fit.coefficients.half_width(lambda values: logs(fit.with_params(values)), level)
    table = pd.DataFrame({name: centre, "lower": centre - half, "upper": centre + half}, index)
    with np.errstate(over="ignore"):
        return np.exp(table)


def with_new_amounts(table: pd.DataFrame, amounts: Array, thresholds: Array) -> pd.DataFrame:
    """A loss table with scaled amounts and thresholds, and the first originals beside them."""
    refuse_rows(
        table,
        ~(np.isfinite(amounts) & (amounts > 0)),
        "The scaled amount is beyond the range of numbers",
        "The fit cannot be used for this target: read its warnings.",
    )
    defaults: Mapping[str, float] = {"threshold": 0.0, "weight": 1.0}
    scaled = table.assign(**{name: v for name, v in defaults.items() if name not in table})
    before = is_scaled(table)
    for name in _MOVED:
        original = f"original_{name}"
        # Unscaled rows that were appended to a scaled table have no originals yet.
        scaled[original] = scaled[original].fillna(scaled[name]) if before else scaled[name]
    return scaled.assign(amount=amounts, threshold=np.minimum(thresholds, amounts))
