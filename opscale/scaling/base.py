"""The interface behind every scaling fit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from opscale._typing import Array, Seed
from opscale.data.banks import check_banks, with_covariates
from opscale.data.checks import numbers, refuse_rows
from opscale.data.losses import check_losses, is_scaled, thresholds_of, weights_of
from opscale.errors import InputError, SizeEffectWarning, collect, listing, warn
from opscale.estimation.design import Design
from opscale.estimation.results import Estimate, RegressionFit
from opscale.scaling.inference.bootstrap import Bootstrap, bootstrap
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.inference.sensitivity import Sensitivity, sensitivity
from opscale.scaling.model import ScalingModel
from opscale.scaling.target import Target, TargetLike, read_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Matrices = dict[str, Array]
_MOVED = ("amount", "threshold", "weight")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScalingFit(RegressionFit):
    """A fitted scaling model.

    Attributes
    ----------
    model : ScalingModel
        The specification, which can be fitted again.
    """

    model: ScalingModel[Any]
    _designs: dict[str, Design]
    _losses: pd.DataFrame
    _banks: pd.DataFrame | None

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
            row for each ``year``. Covariates that it does not name stay as they are.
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
        """
        table = self._prepared(losses, banks)
        where = self._target(target, table)
        self._warn_of_size_effects(where.columns)
        return self._scale(table, where)

    def elasticity(self, column: str | None = None, level: float = 0.95) -> Estimate:
        """The percentage by which a typical loss grows when a size grows by one percent.

        For a plain ``log(assets)`` term this is its coefficient. With interactions or
        splines it is the mean over the fitted losses.

        Parameters
        ----------
        column : str, optional
            The size. By default, the first column that the formula takes the log of.
        level : float, default 0.95
            The coverage of the interval.

        Returns
        -------
        Estimate
            With ``value``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        return self._effect(self._size_column(column), level, in_logs=True)

    def factors(
        self,
        losses: pd.DataFrame,
        target: TargetLike,
        banks: pd.DataFrame | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The factor by which `scale` multiplies each loss, with its interval.

        Parameters
        ----------
        losses, target, banks
            As in `scale`.
        level : float, default 0.95
            The coverage of the intervals, which come from the delta method in logs.

        Returns
        -------
        pandas.DataFrame
            Columns ``factor``, ``lower`` and ``upper``, with the index of ``losses``.
        """
        logs = self._log_factors(losses, target, banks)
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
        return bootstrap(self, replicates, seed, workers)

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
        return sensitivity(self, target, levels, threshold, thresholds, largest, column, workers)

    def plot(self) -> Figure:
        """The residuals against size, and their normal QQ plot."""
        from opscale.estimation.plotting import residual_plot

        sizes = [name for name in self._sizes() if (self._losses[name] > 0).all()]
        if sizes:
            against, label = numbers(self._losses, sizes[0]), sizes[0]
        else:
            against = np.exp(self._log_typical(self._matrices(self._losses)))
            label = "Typical loss under the model"
        return residual_plot(self._residuals(), weights_of(self._losses), against, label, True)

    @abstractmethod
    def _move(
        self, amounts: Array, source: Matrices, target: Matrices, table: pd.DataFrame
    ) -> Array:
        """Where each amount goes when its covariates change from the source's to the target's."""

    @abstractmethod
    def _residuals(self) -> Array:
        """The fitted losses' residuals, which are standard normal if the model holds."""

    def _settled(self) -> ScalingModel[Any]:
        """The model, with every automatic choice fixed as it was made for this fit."""
        return self.model

    def _refitter(self) -> Refitter:
        return Refitter(self)

    def _with_values(self, values: Array) -> Self:
        """The same fit with other coefficients."""
        return replace(self, _coefficients=replace(self._coefficients, values=values))

    def _draws(self, count: int, rng: np.random.Generator) -> list[Self]:
        """Fits whose coefficients are drawn from the estimates' sampling distribution."""
        return [self._with_values(values) for values in self._coefficients.draws(count, rng)]

    def _interval(
        self, logs: Callable[[Any], Array], level: float, name: str, index: pd.Index
    ) -> pd.DataFrame:
        """Positive figures with their intervals, from their logs as a function of a fit."""
        centre = logs(self)
        half = self._coefficients.half_width(lambda values: logs(self._with_values(values)), level)
        table = pd.DataFrame({name: centre, "lower": centre - half, "upper": centre + half}, index)
        with np.errstate(over="ignore"):
            return np.exp(table)

    def _log_factors(
        self, losses: pd.DataFrame, target: TargetLike, banks: pd.DataFrame | None
    ) -> Callable[[Any], Array]:
        table = self._prepared(losses, banks)
        source, moved = map(self._matrices, (table, self._target(target, table).applied_to(table)))
        amounts = table["amount"].to_numpy()
        return lambda fit: np.log(fit._move(amounts, source, moved, table) / amounts)

    def _log_quantiles(
        self, target: TargetLike, levels: Sequence[float], threshold: float, mix: Any
    ) -> tuple[Callable[[Any], Array], pd.Index]:
        raise InputError(
            f"{type(self.model).__name__} gives no distribution, so it has no quantiles. Use "
            "TruncatedRegression or GAMLSS."
        )

    def _log_typical(self, matrices: Matrices) -> Array:
        return self._predictor("location", matrices)

    def _weights(self, scaled: pd.DataFrame) -> Array | None:
        """The scaled losses' weights, if the model corrects for reporting."""
        return None

    def _predictor(self, equation: str, matrices: Matrices) -> Array:
        at = self._coefficients.positions(equation, self._designs[equation].terms)
        return matrices[equation] @ self._coefficients.values[at]

    def _matrices(self, table: pd.DataFrame) -> Matrices:
        return {name: design.matrix(table) for name, design in self._designs.items()}

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(c for design in self._designs.values() for c in design.columns))

    def _prepared(self, losses: pd.DataFrame, banks: pd.DataFrame | None) -> pd.DataFrame:
        banks = self._banks if banks is None else check_banks(banks)
        return with_covariates(check_losses(losses), banks, self._columns())

    def _target(self, target: TargetLike, table: pd.DataFrame) -> Target:
        known = [*table.columns, *([] if self._banks is None else self._banks.columns)]
        where = read_target(target, self._designs.values(), known)
        constant = self._constant_columns()
        for name in (name for name in where.columns if name in constant):
            if (where.values[name] != self._losses[name].iloc[0]).any():
                raise InputError(
                    f"Every fitted loss has the same {name}, so its effect is unknown and nothing "
                    "can be scaled by it. Fit the model to unscaled losses of several banks."
                )
        self.repeat_warnings()
        where.warn_if_outside(self._losses, self._designs.values())
        return where

    def _scale(self, table: pd.DataFrame, where: Target) -> pd.DataFrame:
        moved = where.applied_to(table)
        source, target = self._matrices(table), self._matrices(moved)
        thresholds = thresholds_of(table)
        with np.errstate(over="ignore"):
            amounts = self._move(table["amount"].to_numpy(), source, target, table)
            floors = self._move(
                np.where(thresholds > 0, thresholds, table["amount"]), source, target, table
            )
        scaled = with_new_amounts(moved, amounts, np.where(thresholds > 0, floors, 0.0))
        weights = self._weights(scaled)
        return scaled if weights is None else scaled.assign(weight=weights)

    def _sizes(self) -> list[str]:
        logged = {name for design in self._designs.values() for name in design.parsed.logged}
        return [name for name in self._columns() if name in logged]

    def _constant_columns(self) -> list[str]:
        """The numeric covariates that do not vary among the fitted losses."""
        numeric = self._losses[[c for c in self._columns() if c in self._losses]].select_dtypes(
            "number"
        )
        return [name for name in numeric if numeric[name].min() == numeric[name].max()]

    def _numeric_columns(self) -> list[str]:
        categorical = {name for design in self._designs.values() for name in design.categories}
        categorical.update(self._constant_columns())
        return [
            name
            for name in self._columns()
            if name not in categorical and self._losses[name].dtype.kind in "fiu"
        ]

    def _has_size(self) -> bool:
        """Whether `elasticity` has a column to take by default."""
        sizes = self._sizes()[:1]
        return any(c in self._numeric_columns() and self._losses[c].min() > 0 for c in sizes)

    def _size_column(self, column: str | None) -> str:
        usable = [name for name in self._numeric_columns() if (self._losses[name] > 0).all()]
        column = column or next(iter(self._sizes()), None)
        if column is None or column not in usable:
            raise InputError(
                "An elasticity needs a positive, varying numeric column of the formula"
                + (f", such as {listing(usable)}." if usable else ", and it has none.")
            )
        return column

    def _nudged(self, column: str, in_logs: bool) -> tuple[Matrices, Matrices, Array]:
        """The fitted rows with a column a little lower and higher, and their weights per unit."""
        values = self._losses[column].to_numpy(float)
        step = 1e-3 * (values if in_logs else values.std())
        # A spline cannot be evaluated outside the data.
        low, high = (np.clip(values + s, values.min(), values.max()) for s in (-step, step))
        width = np.log(high / low) if in_logs else high - low
        with collect(quiet=True):
            below, above = (self._matrices(self._losses.assign(**{column: v})) for v in (low, high))
        return below, above, weights_of(self._losses) / len(values) / np.where(width, width, np.inf)

    def _effect_gradient(self, column: str, in_logs: bool) -> Array:
        """The mean effect of a column on the log loss, as a combination of the coefficients."""
        below, above, weights = self._nudged(column, in_logs)
        gradient = np.zeros(len(self._coefficients.values))
        at = self._coefficients.positions("location", self._designs["location"].terms)
        gradient[at] = weights @ (above["location"] - below["location"])
        return gradient

    def _elasticity_of(self, column: str | None) -> Callable[[Any], float]:
        """The elasticity as a function of a fit that differs only in its coefficients."""
        below, above, weights = self._nudged(self._size_column(column), in_logs=True)
        return lambda fit: float(weights @ (fit._log_typical(above) - fit._log_typical(below)))

    def _effect(self, column: str, level: float, in_logs: bool) -> Estimate:
        return self._linear(self._effect_gradient(column, in_logs), level)

    def _warn_of_size_effects(self, moved: list[str]) -> None:
        main = next(iter(self._designs.values())).columns
        numeric = [c for c in self._numeric_columns() if c in moved and c in main and c != "year"]
        sizes = [name for name in numeric if name in self._sizes()]
        for name in sizes or numeric:
            effect = self._effect(name, 0.95, in_logs=bool(sizes) and self._losses[name].min() > 0)
            faults = ["negative"] if effect.value < 0 else []
            faults += [] if effect.pvalue < 0.05 else ["not distinguishable from zero"]
            if faults:
                warn(
                    SizeEffectWarning(
                        f"The effect of {name} on the size of a loss is {' and '.join(faults)}: "
                        f"{effect}. The data gives little support to scaling by it, so compare "
                        "the result with no scaling before you rely on it."
                    )
                )

    def _facts(self) -> dict[str, Any]:
        facts = {f"Formula, {name}": design.formula for name, design in self._designs.items()}
        for design in self._designs.values():
            facts |= {f"Reference {name}": str(v[0]) for name, v in design.categories.items()}
        thresholds = thresholds_of(self._losses)
        if thresholds.any():
            facts["Losses at their threshold"] = str((self._losses["amount"] == thresholds).sum())
        return facts | super()._facts()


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
