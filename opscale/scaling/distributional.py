"""Scaling fits that give the whole distribution of a loss."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import KEYS
from opscale.data.basel import CATEGORIES
from opscale.data.checks import check_number, numbers, require_columns, require_table
from opscale.data.losses import logs, thresholds_of, weights_of, with_periods
from opscale.errors import DataWarning, InputError, collect, listing, warn
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.results import required
from opscale.regimes.periods import REGIME
from opscale.scaling.base import ScalingFit
from opscale.scaling.digest import Digest, Histogram, rounded
from opscale.scaling.inference.parametric_bootstrap import RowSampler
from opscale.scaling.line_sizes import LINE, in_line, nested
from opscale.scaling.protocol import Matrices, NullSampler
from opscale.scaling.target import Mix, Target, TargetLike
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.family import Family, invert, polish

RowLogSF = Callable[[Array, Array | slice], Array]  # of amounts, and the rows that they belong to


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributionalFit(ScalingFit):
    """A scaling fit that gives the distribution of a loss at any covariates.

    A method gives `title`, `transform`, `log_recorded` and `mixture`.
    """

    @property
    def lowest_threshold(self) -> float:
        """The lowest threshold of the fitted losses."""
        if self._digest is not None:
            return self._digest.thresholds[0]
        return float(thresholds_of(self.require_data()).min())

    @property
    def loss_categories(self) -> tuple[str, ...]:
        """The categorical columns that describe a loss, rather than its bank or its period.

        A target that names a level of one has that level's own mix of the others. So the Basel
        categories count even where only the others are in a formula.
        """
        if self.data is None:
            return () if self._digest is None else self._digest.loss_categories
        losses, keys = self.data, [key for key in KEYS if key in self.data]

        def of_losses(name: str) -> bool:
            if name in CATEGORIES or "bank" not in keys:
                return True
            return bool(losses.groupby(keys, observed=True)[name].nunique().max() > 1)

        used = [c for c in self.categories if c not in (*KEYS, REGIME) and of_losses(c)]
        return tuple(dict.fromkeys(used + [c for c in CATEGORIES if used and c in losses]))

    @property
    def resid(self) -> pd.Series:
        """The normalised quantile residuals (Dunn and Smyth, 1996), as `residuals` gives them."""
        return self.residuals()

    def distribution(
        self, target: TargetLike, threshold: float = 0.0, mix: Mix = None
    ) -> Distribution:
        """The distribution of a loss at the target, given that it is at or above a threshold.

        Parameters
        ----------
        target : mapping or pandas.DataFrame
            The target's covariates. Name a business line and event type for one cell.
        threshold : float, default 0
            Below the fitted data's thresholds it is an extrapolation of the family.
        mix : pandas.DataFrame or mapping, optional
            How the target's losses above ``threshold`` divide among the covariates that
            ``target`` leaves open: a table with a row per loss, such as the internal losses,
            or per cell with a ``weight``; or shares, such as ``{"event_type": {"Internal
            Fraud": 0.3, "External Fraud": 0.7}}``. By default, the mix that the fitted losses
            imply at this threshold: those of its own category, if the target names one.

        Returns
        -------
        Distribution
        """
        return self.distribution_of(target, threshold, mix)(self)

    def quantiles(
        self,
        target: TargetLike,
        levels: Sequence[float] = (0.5, 0.9, 0.99, 0.999),
        *,
        threshold: float = 0.0,
        mix: Mix = None,
        level: float = 0.95,
        alpha: float | None = None,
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
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``quantile``, ``lower`` and ``upper``, indexed by level.
        """
        level = confidence_level(level, alpha)
        logs, index = self.log_quantiles_of(target, levels, threshold, mix)
        return self._interval(logs, level, "quantile", index)

    # What a method implements.

    @abstractmethod
    def log_recorded(self, matrices: Matrices, thresholds: Array) -> Array:
        """The log probability that a loss is at or above a threshold.

        Parameters
        ----------
        matrices : dict of numpy.ndarray
            Some rows' `design_matrices`.
        thresholds : numpy.ndarray
            An amount for each row, or 0.
        """

    @abstractmethod
    def mixture(self, matrices: Matrices, threshold: float, shares: Array) -> Distribution:
        """The mixture of some rows' distributions, each conditional on reaching a threshold.

        Parameters
        ----------
        matrices : dict of numpy.ndarray
            The rows' `design_matrices`.
        threshold : float
            An amount, or 0.
        shares : numpy.ndarray
            In proportion to the rows' shares of the losses above it.
        """

    def log_reported(self, matrices: Matrices, thresholds: Array) -> Array:
        """The log probability that a loss is at or above a threshold and is reported.

        Parameters
        ----------
        matrices, thresholds
            As in `log_recorded`.
        """
        return self.log_recorded(matrices, thresholds)

    def log_exceedance(self) -> Array:
        """Each fitted loss's log survival probability, given that it is recorded."""
        losses = self.require_data()
        logsf = self._truncated_logsf(self.design_matrices(losses), thresholds_of(losses), True)
        return np.minimum(logsf(losses["amount"].to_numpy(), slice(None)), 0)

    def amounts_at(self, logq: Array) -> Array:
        """The inverse of `log_exceedance`, row by row.

        Parameters
        ----------
        logq : numpy.ndarray
            A log survival probability for each fitted row.
        """
        losses = self.require_data()
        matrices, thresholds = self.design_matrices(losses), thresholds_of(losses)
        logsf = self._truncated_logsf(matrices, thresholds, reported=True)
        y = _invert_by_row(logsf, logq, np.log(losses["amount"].to_numpy()))
        return np.maximum(np.exp(y), thresholds)

    def residuals(self) -> pd.Series:
        """The normalised quantile residuals, which are standard normal if the model holds."""
        # A loss at its threshold has probability 0; it is placed at half a rank.
        logq = np.minimum(self.log_exceedance(), np.log1p(-0.5 / self.nobs))
        return self._by_loss(-special.ndtri_exp(logq))

    def null_sampler(self) -> NullSampler:
        """The parametric bootstrap, in which each row draws an amount from its distribution."""
        with collect(quiet=True):
            return RowSampler(self, self.refitter())

    # What other packages build on.

    def distribution_of(
        self, target: TargetLike, threshold: float, mix: Mix = None
    ) -> Callable[[Any], Distribution]:
        """`distribution` as a function of a fit that differs only in its coefficients.

        Parameters
        ----------
        target, threshold, mix
            As in `distribution`.
        """
        threshold = check_number("threshold", threshold, 0, closed=True)
        _, matrices, shares = self._cells(target, threshold, mix)
        # Many rows share a cell, so the cells are found once.
        columns = pd.DataFrame(np.column_stack(list(matrices.values())))
        cell = columns.groupby(list(columns), sort=True).ngroup().to_numpy()
        first = np.unique(cell, return_index=True)[1]
        distinct = {name: matrix[first] for name, matrix in matrices.items()}
        return lambda fit: fit.mixture(distinct, threshold, np.bincount(cell, shares(fit)))

    def log_quantiles_of(
        self, target: TargetLike, levels: Sequence[float], threshold: float, mix: Mix
    ) -> tuple[Callable[[Any], Array], pd.Index]:
        """The logs of `quantiles` as a function of a fit, and their levels.

        Parameters
        ----------
        target, levels, threshold, mix
            As in `quantiles`.
        """
        p = np.array([check_number("A level", p, 0, 1) for p in np.ravel(levels).tolist()])
        distribution = self.distribution_of(target, threshold, mix)
        start = np.log(distribution(self).isf(1 - p))
        return lambda fit: _near(distribution(fit), np.log1p(-p), start), pd.Index(p, name="level")

    def default_mix(
        self, target: TargetLike, threshold: float, columns: Sequence[str] = ()
    ) -> tuple[pd.DataFrame, Array]:
        """Rows of covariates at the target, and weights in proportion to its losses in each.

        Parameters
        ----------
        target, threshold
            As in `distribution`.
        columns : sequence of str, optional
            Columns of the fitted losses that the rows must have, though the model may not use them.
        """
        cells, _, shares = self._cells(target, threshold, None)
        if set(columns) <= set(cells.columns):
            return cells, shares(self)
        cells = self._target(target).applied_to(self.require_data())
        return cells, weights_of(cells)

    def _log_median(self, table: pd.DataFrame, thresholds: Array) -> Array:
        matrices = self.design_matrices(table)
        logsf = self._truncated_logsf(matrices, thresholds, reported=False)
        start = np.maximum(self._log_typical(matrices), logs(thresholds))
        return _invert_by_row(logsf, np.full(len(table), -np.log(2)), start)

    def _truncated_logsf(self, matrices: Matrices, thresholds: Array, reported: bool) -> RowLogSF:
        """Each row's log survival function above its threshold, of all or of reported losses."""
        logsf = self.log_reported if reported else self.log_recorded
        base = logsf(matrices, thresholds)
        return lambda amounts, at: (
            logsf({n: x[at] for n, x in matrices.items()}, amounts) - base[at]
        )

    def _cells(
        self, target: TargetLike, threshold: float, mix: Mix
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        """Rows at the target, their matrices, and their shares as a function of a fit."""
        where, named = self._with_categories(target) if mix is None else (self._target(target), [])
        left_open = [name for name in self.covariates if name not in where.columns]
        left_open += [LINE] if where.by_line and LINE not in left_open else []
        if mix is not None:
            table = _mix_table(mix, left_open)
            require_columns(table, left_open, "the mix", "Name it there or in the target.")
            cells = where.applied_to(with_periods(table) if where.keys else table)
            return cells, self.design_matrices(cells), lambda fit: weights_of(table)
        if not left_open:
            equal = np.ones(len(where.values))
            return where.values, self.design_matrices(where.values), lambda fit: equal
        if self._given:
            raise InputError(
                f"The target leaves {listing(left_open)} open, and given coefficients come with no "
                "losses to take a mix from. Name them in the target, or give mix=."
            )
        if self._digest is not None:
            return self._digest_cells(where, named, threshold, self._digest)
        return self._fitted_cells(where, named, threshold)

    def _with_categories(self, target: TargetLike) -> tuple[Target, list[str]]:
        """The checked target, and the `loss_categories` that it names."""
        target = nested(target)
        given = isinstance(target, Mapping | pd.Series | pd.DataFrame)
        names = list(target.keys()) if given else []
        if not set(names) & {*CATEGORIES, *self.categories}:
            return self._target(target), []
        named = [name for name in self.loss_categories if name in names]
        unused = [name for name in named if name not in self.covariates]
        if not unused or len(unused) == len(names):
            return self._target(target), named
        rest, target = [name for name in names if name not in unused], in_line(target)
        if isinstance(target, pd.DataFrame):
            where = self._target(target[rest])
        else:
            several = any(np.ndim(target[name]) for name in unused)  # which _target refuses
            where = self._target(target if several else {name: target[name] for name in rest})
        levels = {c: target[c] for c in unused}
        if where.by_line and isinstance(target, pd.DataFrame):  # there is a row for each line too
            rows = replace(where, values=target[where.keys + unused], by_line=())
            levels = dict(rows.applied_to(where.values)[unused].items())
        return replace(where, values=where.values.assign(**levels)), named

    def _fitted_cells(
        self, where: Target, named: list[str], threshold: float
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        losses = _own_rows(self.require_data(), where, named)
        cells = where.applied_to(losses)
        there, here = self.design_matrices(cells), self.design_matrices(losses)

        def shares(fit: DistributionalFit) -> Array:
            # Each fitted loss stands for all those of its kind that went unrecorded.
            ratio = fit.log_recorded(there, np.full(len(cells), threshold))
            ratio = ratio - fit._log_recorded_at_source(losses, here)
            weights = fit.reporting_weights(losses)
            weights = weights_of(losses) if weights is None else weights
            return weights * np.exp(ratio - ratio.max())

        return cells, there, shares

    def _digest_cells(
        self, where: Target, named: list[str], threshold: float, digest: Digest
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        rows = _own_rows(required(digest.histogram).rows(where.keys), where, named)
        cells, typical = where.applied_to(rows), np.full(len(rows), digest.thresholds[1])
        there = self.design_matrices(cells)
        with collect(quiet=True):
            here = self.design_matrices(rows)
        reported = np.log(rows["weight"].to_numpy()) + self.log_reported(here, typical)

        def shares(fit: DistributionalFit) -> Array:
            # Under other coefficients, the reported losses stand for other numbers of losses.
            ratio = fit.log_recorded(there, np.full(len(cells), threshold))
            ratio = ratio + reported - fit.log_reported(here, typical)
            return np.exp(ratio - ratio.max())

        return cells, there, shares

    def _digested(self, losses: pd.DataFrame) -> Digest:
        recorded = self._log_recorded_at_source(losses, self.design_matrices(losses))
        weights = self.reporting_weights(losses)
        weights = weights_of(losses) if weights is None else weights
        weights = weights * np.exp(recorded.min() - recorded)
        own = self.loss_categories
        columns = list(dict.fromkeys([*self.covariates, *own]))
        return replace(
            super()._digested(losses),
            histogram=Histogram.of(losses, columns, {*self.categories, *own}, weights),
            thresholds=(self.lowest_threshold, rounded(float(np.median(thresholds_of(losses))))),
            loss_categories=own,
        )

    def _log_recorded_at_source(self, losses: pd.DataFrame, matrices: Matrices) -> Array:
        """`log_recorded` of fitted losses at their own banks, whose effects a method may add."""
        return self.log_recorded(matrices, thresholds_of(losses))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyFit(DistributionalFit):
    """A fit with one severity family, whose parameters are the equations' linear predictors."""

    @property
    @abstractmethod
    def _family(self) -> Family: ...

    def _eta(self, matrices: Matrices, thresholds: Array) -> list[Array]:
        """The family's parameters on each row."""
        return [self._predictor(name, matrices) for name in self.designs]

    def mixture(self, matrices: Matrices, threshold: float, shares: Array) -> Distribution:
        eta = self._eta(matrices, np.full(len(shares), threshold))
        return Parametric(self._family, eta, threshold, shares)

    def log_recorded(self, matrices: Matrices, thresholds: Array) -> Array:
        return self._family.above(logs(thresholds), *self._eta(matrices, thresholds))

    def amounts_at(self, logq: Array) -> Array:
        losses = self.require_data()
        thresholds = thresholds_of(losses)
        eta = self._eta(self.design_matrices(losses), thresholds)
        y = self._family.quantile(logq + self._family.above(logs(thresholds), *eta), *eta)
        return np.maximum(np.exp(np.minimum(y, 700)), thresholds)  # short of overflow

    def _log_median(self, table: pd.DataFrame, thresholds: Array) -> Array:
        eta = self._eta(self.design_matrices(table), thresholds)
        return self._family.quantile(self._family.above(logs(thresholds), *eta) - np.log(2), *eta)


def _own_rows(rows: pd.DataFrame, where: Target, named: list[str]) -> pd.DataFrame:
    """The rows in the categories that the target names, whose mix is the one that applies."""
    for name in named:
        wanted = where.applied_to(rows)[name].astype(str).to_numpy()
        own = rows[name].astype(str).to_numpy() == wanted
        if own.any():
            rows = rows[own]
        else:
            warn(
                DataWarning(
                    f"No fitted loss is in the target's cell with the {name} {wanted[0]!r}, so the "
                    f"mix of the other covariates is that of every {name}. Check the name, or "
                    "give mix=."
                )
            )
    return rows


def _near(distribution: Distribution, logq: Array, start: Array) -> Array:
    """Log quantiles, from a close start."""
    return polish(
        lambda y: distribution.logsf(np.exp(y)),
        lambda y: distribution.logpdf(np.exp(y)) + y,
        logq,
        start,
    )


def _invert_by_row(logsf: RowLogSF, logq: Array, start: Array) -> Array:
    """The log amount at which each row's log survival function is ``logq``."""

    def of_rows(y: Array, rows: Array) -> Array:
        return logsf(np.exp(y.ravel()), rows.ravel().astype(int)).reshape(y.shape)

    return invert(of_rows, logq, start, np.arange(len(logq)))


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
