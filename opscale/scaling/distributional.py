"""Scaling fits that give the whole distribution of a loss."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number, numbers, require_columns, require_table
from opscale.data.losses import logs, thresholds_of, weights_of, with_periods
from opscale.errors import InputError, listing
from opscale.scaling.base import Matrices, ScalingFit
from opscale.scaling.target import TargetLike
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.family import Family

Mix: TypeAlias = pd.DataFrame | Mapping[str, Mapping[Any, float]] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributionalFit(ScalingFit):
    """A scaling fit with a family whose parameters depend on the covariates."""

    def distribution(
        self, target: TargetLike, threshold: float = 0.0, mix: Mix = None
    ) -> Distribution:
        """The law of a loss at the target, given that it is at or above a threshold.

        Parameters
        ----------
        target : mapping or pandas.DataFrame
            The target's covariates. Name a business line and event type for one cell.
        threshold : float, default 0
            Below the fitted data's thresholds the law is an extrapolation of the family.
        mix : pandas.DataFrame or mapping, optional
            How the target's losses above ``threshold`` divide among the covariates that
            ``target`` leaves open: a table with a row per loss, such as the internal losses,
            or per cell with a ``weight``; or shares, such as ``{"event_type": {"Internal
            Fraud": 0.3, "External Fraud": 0.7}}``. By default, the mix that the fitted losses
            imply at this threshold.

        Returns
        -------
        Distribution
        """
        return self._law_of(target, threshold, mix)(self)

    def quantiles(
        self,
        target: TargetLike,
        levels: Sequence[float] = (0.5, 0.9, 0.99, 0.999),
        *,
        threshold: float = 0.0,
        mix: Mix = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Quantiles of a single loss at the target, with intervals.

        The intervals cover the uncertainty of the coefficients, by the delta method in logs.
        They describe a typical bank like the target, not the target's own bank effect.

        Parameters
        ----------
        target, threshold, mix
            As in `distribution`.
        levels : sequence of float
            The quantiles' levels.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``quantile``, ``lower`` and ``upper``, indexed by level.
        """
        logs, index = self._log_quantiles(target, levels, threshold, mix)
        return self._interval(logs, level, "quantile", index)

    def _log_quantiles(
        self, target: TargetLike, levels: Sequence[float], threshold: float, mix: Any
    ) -> tuple[Callable[[Any], Array], pd.Index]:
        chances = np.array([check_number("A level", p, 0, 1) for p in np.ravel(levels).tolist()])
        law = self._law_of(target, threshold, mix)
        start = np.log(law(self).isf(1 - chances))
        return lambda fit: _near(law(fit), 1 - chances, start), pd.Index(chances, name="level")

    @property
    @abstractmethod
    def _family(self) -> Family: ...

    def _eta(self, matrices: Matrices, thresholds: Array) -> list[Array]:
        """The family's parameters on each row."""
        return [self._predictor(name, matrices) for name in self._designs]

    def _law(self, matrices: Matrices, threshold: float, shares: Array) -> Distribution:
        eta = self._eta(matrices, np.full(len(shares), threshold))
        return Parametric(self._family, eta, threshold, shares)

    def _log_recorded(self, matrices: Matrices, thresholds: Array) -> Array:
        """The log chance that a loss is at or above its threshold."""
        return self._family.above(logs(thresholds), *self._eta(matrices, thresholds))

    def _log_reported(self, matrices: Matrices, thresholds: Array) -> Array:
        """The log chance that a loss is at or above its threshold and is reported."""
        return self._log_recorded(matrices, thresholds)

    def _law_of(
        self, target: TargetLike, threshold: float, mix: Mix
    ) -> Callable[[Any], Distribution]:
        """`distribution` as a function of a fit that differs only in its coefficients."""
        threshold = check_number("threshold", threshold, 0, closed=True)
        _, matrices, shares = self._mixture(target, threshold, mix)
        # Many rows share a cell, so the cells are found once.
        columns = pd.DataFrame(np.hstack(list(matrices.values())))
        cell = columns.groupby(list(columns), sort=True).ngroup().to_numpy()
        first = np.unique(cell, return_index=True)[1]
        distinct = {name: matrix[first] for name, matrix in matrices.items()}
        return lambda fit: fit._law(distinct, threshold, np.bincount(cell, shares(fit)))

    def _cells(self, target: TargetLike, threshold: float, mix: Mix) -> tuple[pd.DataFrame, Array]:
        """Rows of covariates at the target, and their shares of its losses above a threshold."""
        cells, _, shares = self._mixture(target, threshold, mix)
        return cells, shares(self)

    def _mixture(
        self, target: TargetLike, threshold: float, mix: Mix
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        where = self._target(target, self._losses)
        left_open = [name for name in self._columns() if name not in where.columns]
        if mix is not None:
            table = _mix_table(mix, left_open)
            require_columns(table, left_open, "the mix", "Name it there or in the target.")
            cells = where.applied_to(with_periods(table) if where.keys else table)
            return cells, self._matrices(cells), lambda fit: weights_of(table)
        if not left_open:
            return (
                where.values,
                self._matrices(where.values),
                lambda fit: np.ones(len(where.values)),
            )
        cells = where.applied_to(self._losses)
        there, here = self._matrices(cells), self._matrices(self._losses)

        def shares(fit: DistributionalFit) -> Array:
            # Each fitted loss stands for all those of its kind that went unrecorded.
            ratio = fit._log_recorded(there, np.full(len(cells), threshold))
            ratio = ratio - fit._log_recorded(here, thresholds_of(self._losses))
            weights = fit._weights(self._losses)
            weights = weights_of(self._losses) if weights is None else weights
            return weights * np.exp(ratio - ratio.max())

        return cells, there, shares

    def _log_exceedance(self) -> Array:
        """The log chance of a larger loss than each fitted one, given that it is recorded."""
        thresholds = thresholds_of(self._losses)
        eta = self._eta(self._matrices(self._losses), thresholds)
        y = np.log(self._losses["amount"].to_numpy())
        return self._family.logsf(y, *eta) - self._family.above(logs(thresholds), *eta)

    def _residuals(self) -> Array:
        # A loss at its threshold has probability 0; it is placed at half a rank.
        return -special.ndtri_exp(np.minimum(self._log_exceedance(), np.log1p(-0.5 / self.nobs)))


def _near(law: Distribution, chances: Array, start: Array) -> Array:
    """Log quantiles by Newton's method from a close start, or else by the law's own search."""
    y = start
    with np.errstate(all="ignore"):
        for _ in range(6):
            logsf = law.logsf(np.exp(y))
            step = (logsf - np.log(chances)) * np.exp(logsf - law.logpdf(np.exp(y)) - y)
            y = y + step
            if (np.abs(step) < 1e-7).all():
                return y
        return np.log(law.isf(chances))


def _mix_table(mix: Mix, left_open: list[str]) -> pd.DataFrame:
    if isinstance(mix, Mapping):
        table = pd.DataFrame({"weight": [1.0]})
        for name, shares in mix.items():
            if name not in left_open or not isinstance(shares, Mapping | pd.Series):
                raise InputError(
                    f"The mix names {name!r}. It must map columns that the target leaves open "
                    f"({listing(left_open) or 'there are none'}) to their shares."
                )
            part = pd.DataFrame(list(shares.items()), columns=[name, "_share"])
            part["_share"] = [check_number("A share", s, 0, closed=True) for s in part["_share"]]
            table = table.merge(part, how="cross")
            table["weight"] *= table.pop("_share")
    else:
        table = require_table(mix, "the mix, if it is not a mapping,")
    weights = numbers(table, "weight") if "weight" in table else np.ones(len(table))
    if not ((weights >= 0).all() and weights.sum() > 0):
        raise InputError("The mix needs at least one row, and weights that are not negative.")
    return table.assign(weight=weights)
