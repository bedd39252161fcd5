"""A fit's covariates, and their average marginal effects on the log loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.losses import weights_of
from opscale.errors import InputError, SizeEffectWarning, collect, listing, warn
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.design import Design
from opscale.estimation.results import Estimate, RegressionFit, required
from opscale.scaling.digest import Digest, coarse_ranges
from opscale.scaling.protocol import Matrices
from opscale.scaling.target import Ranges, ranges_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovariateFit(RegressionFit):
    """The part of `ScalingFit` that needs no target: its designs and its size elasticities."""

    designs: dict[str, Design]
    data: pd.DataFrame | None
    banks: pd.DataFrame | None
    _digest: Digest | None = None

    @property
    def covariates(self) -> list[str]:
        """The columns that the formulas use."""
        return list(dict.fromkeys(c for design in self.designs.values() for c in design.columns))

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The levels of each categorical covariate, the reference first."""
        return {c: v for d in reversed(self.designs.values()) for c, v in d.categories.items()}

    @property
    def size_columns(self) -> list[str]:
        """The covariates that enter through a log and have an `elasticity`."""
        logged = self._logged()
        usable = self._positive_columns() if logged else []
        return [name for name in logged if name in usable]

    def elasticity(
        self, column: str | None = None, level: float = 0.95, *, alpha: float | None = None
    ) -> Estimate:
        """The percentage by which a typical loss grows when a size grows by one percent.

        For a plain ``log(assets)`` term this is its coefficient. With interactions or
        splines it is the mean over the fitted losses.

        Parameters
        ----------
        column : str, optional
            The size. By default, the first column that the formula takes the log of.
        level : float, default 0.95
            The coverage of the interval.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        Estimate
            With ``value``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        level = confidence_level(level, alpha)
        return self._effect(self._size_column(column), level, in_logs=True)

    def require_data(self) -> pd.DataFrame:
        """The fitted losses, or an error if the fit has none."""
        return required(self.data, given=self._given)

    def design_matrices(self, table: pd.DataFrame) -> Matrices:
        """The design matrix of each equation.

        Parameters
        ----------
        table : pandas.DataFrame
            Rows that have every covariate.
        """
        distinct = {id(design): design for design in self.designs.values()}
        matrices = {key: design.matrix(table) for key, design in distinct.items()}
        return {name: matrices[id(design)] for name, design in self.designs.items()}

    def elasticity_of(self, column: str | None) -> Callable[[Any], float]:
        """The value of `elasticity` as a function of a fit.

        Parameters
        ----------
        column : str or None
            As in `elasticity`.
        """
        below, above, weights = self._finite_differences(self._size_column(column), in_logs=True)

        def elasticity(fit: CovariateFit) -> float:
            return float(weights @ (fit._log_typical(above) - fit._log_typical(below)))

        return elasticity

    @property
    def _given(self) -> bool:
        """Whether the coefficients were given rather than estimated."""
        return self.nobs == 0

    def _log_typical(self, matrices: Matrices) -> Array:
        return self._predictor("location", matrices)

    def _predictor(self, equation: str, matrices: Matrices) -> Array:
        at = self._coefficients.positions(equation, self.designs[equation].terms)
        return matrices[equation] @ self._coefficients.values[at]

    def _digested(self, losses: pd.DataFrame) -> Digest:
        slopes, positive = {}, self._positive_columns()
        for name in self._numeric_columns():
            for in_logs in (False, True) if name in positive else (False,):
                value, gradient = self._slope(name, in_logs)
                slopes[name, in_logs] = value - gradient @ self._coefficients.values, gradient
        ranges = coarse_ranges(losses, self.covariates)
        return Digest(list(dict.fromkeys(self._known_columns())), ranges, slopes)

    def _ranges(self) -> Ranges:
        if self._digest is not None:
            return self._digest.ranges
        return {} if self.data is None else ranges_of(self.data, self.covariates)

    def _known_columns(self) -> list[str]:
        if self._digest is not None:
            return self._digest.columns
        return [c for table in (self.data, self.banks) if table is not None for c in table]

    def _logged(self) -> list[str]:
        logged = {name for design in self.designs.values() for name in design.parsed.logged}
        return [name for name in self.covariates if name in logged]

    def _numeric_columns(self) -> list[str]:
        """The numeric covariates that have an effect: those that vary among the fitted losses."""
        if self._given:
            return [name for name in self._logged() if self._given_slope(name) is not None]
        categories = self.categories
        return [
            c for c, (low, high) in self._ranges().items() if low < high and c not in categories
        ]

    def _positive_columns(self) -> list[str]:
        if self._digest is not None:
            return [name for name, in_logs in self._digest.slopes if in_logs]
        ranges = self._ranges()
        return [name for name in self._numeric_columns() if self._given or ranges[name][0] > 0]

    def _size_column(self, column: str | None) -> str:
        usable = self._positive_columns()
        column = column or next(iter(self._logged()), None)
        if column is not None and column in usable:
            return column
        if self._given:
            raise InputError(
                "From given coefficients, an elasticity needs a power law with a size that enters "
                "only through its log, with no interaction. Read the coefficients in params."
            )
        raise InputError(
            "An elasticity needs a positive, varying numeric column of the formula"
            + (f", such as {listing(usable)}." if usable else ", and it has none.")
        )

    def _finite_differences(self, column: str, in_logs: bool) -> tuple[Matrices, Matrices, Array]:
        """The fitted rows with a column a little lower and higher, and their weights per unit."""
        losses = self.require_data()
        values = losses[column].to_numpy(float)
        step = 1e-3 * (values if in_logs else values.std())
        # A spline cannot be evaluated outside the data.
        low, high = (np.clip(values + s, values.min(), values.max()) for s in (-step, step))
        width = np.log(high / low) if in_logs else high - low
        with collect(quiet=True):
            below, above = (self.design_matrices(losses.assign(**{column: v})) for v in (low, high))
        return below, above, weights_of(losses) / len(values) / np.where(width, width, np.inf)

    def _slope(self, column: str, in_logs: bool) -> tuple[float, Array]:
        """The mean effect of a column on the log loss, and its gradient in the coefficients."""
        if self._digest is not None:
            constant, gradient = self._digest.slopes[column, in_logs]
            return float(constant + gradient @ self._coefficients.values), gradient
        if (given := self._given_slope(column) if self._given else None) is not None:
            return float(given @ self._coefficients.values), given
        return self._mean_slope(*self._finite_differences(column, in_logs))

    def _mean_slope(self, below: Matrices, above: Matrices, weights: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(self._coefficients.values))
        at = self._coefficients.positions("location", self.designs["location"].terms)
        gradient[at] = weights @ (above["location"] - below["location"])
        return float(gradient @ self._coefficients.values), gradient

    def _given_slope(self, column: str) -> Array | None:
        """The gradient of a size's elasticity, if that is the same for every loss."""
        return None

    def _effect(self, column: str, level: float, in_logs: bool) -> Estimate:
        return self._linear(self._slope(column, in_logs)[1], level)

    def _warn_of_size_effects(self, moved: list[str]) -> None:
        main = next(iter(self.designs.values())).columns
        numeric = [c for c in self._numeric_columns() if c in moved and c in main and c != "year"]
        sizes = [name for name in numeric if name in self._logged()]
        for name in sizes or numeric:
            effect = self._effect(name, 0.95, in_logs=name in self.size_columns)
            faults = ["negative"] if effect.value < 0 else []
            if not (effect.pvalue < 0.05 or (self._given and np.isnan(effect.se))):
                faults.append("not distinguishable from zero")
            if faults:
                warn(
                    SizeEffectWarning(
                        f"The effect of {name} on the size of a loss is {' and '.join(faults)}: "
                        f"{effect}. The data gives little support to scaling by it, so compare "
                        "the result with no scaling before you rely on it."
                    )
                )
