"""A fitted hierarchical model: its scaling, its distributions and its banks' effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.banks import bank_names, check_banks
from opscale.data.checks import check_number
from opscale.data.losses import check_losses, is_scaled, logs, thresholds_of, weights_of
from opscale.errors import InputError, collect
from opscale.estimation.likelihood import Block
from opscale.estimation.random_intercept import RandomIntercept
from opscale.estimation.results import confidence_level, critical_value
from opscale.estimation.summary import money
from opscale.regimes import RegimeFit
from opscale.scaling.digest import coarse_design
from opscale.scaling.distributional import DistributionalFit, RowLogSF
from opscale.scaling.hierarchical.frequency import Counts
from opscale.scaling.hierarchical.panel import TREND_YEAR, count_losses
from opscale.scaling.hierarchical.refit import BankSampler, WarmRefitter, by_bank
from opscale.scaling.hierarchical.severity import Losses
from opscale.scaling.hierarchical.structure import Parameters, Structure
from opscale.scaling.inference.refit import Refitter
from opscale.scaling.line_sizes import LINE
from opscale.scaling.protocol import Matrices, NullSampler
from opscale.scaling.reporting_curve import corrected_weights, log_reported
from opscale.scaling.target import Mix, Target, TargetLike, read_target
from opscale.scaling.truncated.specification import log_density, quick_family
from opscale.severity.distributions.base import Distribution
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.families import FAMILIES

REMOVED = "removed_bank_effect"
_MOST_SHIFT = 3.0  # in logs: a bank's threshold is never raised more than twentyfold for its effect


@dataclass(frozen=True, eq=False)
class BankEffects:
    """The banks' posterior means and standard deviations at the coefficients ``at``.

    ``slopes`` holds the gradient of each bank's two means in the coefficients.
    """

    table: pd.DataFrame
    slopes: Array
    at: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HierarchicalFit(DistributionalFit):
    """A fitted `HierarchicalModel`.

    ``params`` has the equations ``location``, ``spread``, ``shape``, ``reporting`` and ``bank``
    of the severity, and ``frequency`` and ``counts``, as far as the model has them. ``llf`` is
    the severity's, integrated over the bank effects and without the priors.

    `scale` takes each source bank's effect out and moves each loss to the last fitted year, or to
    the target's ``year``. It adds the columns ``removed_bank_effect`` and ``trend_year``.
    `distribution` is that of a new bank, integrated over its effect.

    Attributes
    ----------
    family : str
        The family that was fitted.
    reported_share : float
        The share of the losses above the threshold that were reported: 1 with no curve.
    prior_weight : float
        The weight of the prior in the size elasticity, from 0 to 1.
    regimes : RegimeFit or None
        The Markov regimes, if the model estimated them or was given their fit.
    structure : Structure
        What `opscale.forecast` reads besides the coefficients.
    """

    family: str
    reported_share: float
    prior_weight: float
    regimes: RegimeFit | None
    structure: Structure
    _effects: BankEffects | None
    _variances: dict[str, float]
    _evidence: pd.DataFrame
    _remarks: tuple[str, ...]

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"Hierarchical model, {self.structure.specification}"

    @property
    def reporting(self) -> tuple[float, ...] | None:
        """The amount that is reported half the time and the curve's spread, or None."""
        return tuple(np.exp(self._parameters.curve).tolist()) or None

    @property
    def evidence(self) -> pd.DataFrame:
        """Each specification that was tried, with its log-likelihood and its elasticity."""
        return self._evidence.copy()

    def bank_effects(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Each bank's effect on its log losses and on its log count, with intervals.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals, which include the coefficients' uncertainty.
        alpha : float, optional
            One minus the level, as in statsmodels.

        Returns
        -------
        pandas.DataFrame
            By bank: its number of ``losses``, the posterior means ``severity`` and ``frequency``,
            and ``severity_lower`` and the like. An effect that was not estimated is NaN.
        """
        self.require_data()
        if self._effects is None:
            raise InputError(
                "This fit has no bank effects. They need a 'bank' column with at least two banks, "
                "and bank_effects=True."
            )
        critical = critical_value(self._coefficients.df.min(), confidence_level(level, alpha))
        table, found = self._effects.table, self._effects.table[["losses"]].copy()
        for name, slopes in zip(("severity", "frequency"), self._effects.slopes, strict=True):
            variance = np.einsum("bp,bp->b", slopes @ self._coefficients.covariance, slopes)
            half = critical * np.sqrt(table[f"{name}_sd"] ** 2 + variance)
            found[name] = table[name]
            found[f"{name}_lower"], found[f"{name}_upper"] = table[name] - half, table[name] + half
        return found

    def factors(
        self,
        losses: pd.DataFrame,
        target: TargetLike,
        banks: pd.DataFrame | None = None,
        *,
        level: float = 0.95,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        level = confidence_level(level, alpha)
        with collect(quiet=True):
            table = self.prepare(losses, banks)
            own = self._source_effects(table, self.design_matrices(table))[1]
        found = np.log(super().factors(losses, target, banks, level=level))
        # The source bank's effect is uncertain even where the coefficients are not.
        half = np.hypot(found["upper"] - found["factor"], critical_value(np.inf, level) * own)
        return np.exp(found.assign(lower=found["factor"] - half, upper=found["factor"] + half))

    def check_target(self, target: Mapping[str, object]) -> dict[str, object]:
        """The target's covariates of the severity and the frequency, checked as in `scale`.

        Parameters
        ----------
        target : mapping
            One period's covariates, any of which may have a value for each business line.
        """
        designs = [*self.designs.values(), *filter(None, [self.structure.counts])]
        where = read_target(target, designs, self._known_columns())
        if named := [name for name in where.columns if name in self.covariates]:
            self._target({name: target[name] for name in named})
        found = {name: where.values[name].iloc[0] for name in where.columns}
        for name in where.by_line:
            found[name] = dict(zip(where.values[LINE], where.values[name], strict=True))
        return found

    def prepare(self, losses: pd.DataFrame, banks: pd.DataFrame | None = None) -> pd.DataFrame:
        losses, yearly = check_losses(losses), self.structure.yearly
        known = self.banks if banks is None else check_banks(banks)
        for name in (c for c in yearly if c not in losses and (known is None or c not in known)):
            losses = losses.assign(
                **{name: losses["year"].map(yearly[name])} if "year" in losses else {}
            )
        return super().prepare(losses, banks)

    def design_matrices(self, table: pd.DataFrame) -> Matrices:
        return super().design_matrices(table) | {"trend": self.structure.trend_matrix(table)}

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        parameters, effects = self._parameters, self._source_effects(losses, source)[0]
        (location, spread), (moved, new_spread) = parameters.eta(source), parameters.eta(target)
        y, t = np.log(amounts), logs(thresholds_of(losses))
        far = np.flatnonzero((effects < -_MOST_SHIFT) & np.isfinite(t))
        if len(far):
            # Such a bank's losses lie far in its tail, and a shift would put them beyond any
            # real loss. They keep their rank above the threshold instead, which is as exact.
            family, rest = FAMILIES[self.family], (spread[far], *parameters.shape)
            here, there = location[far] + effects[far], location[far] - _MOST_SHIFT
            rank = family.logsf(y[far], here, *rest) - family.logsf(t[far], here, *rest)
            ranked = family.quantile(rank + family.logsf(t[far], there, *rest), there, *rest)
            y[far] = np.where(rank < 0, np.maximum(ranked, t[far]), t[far])
            effects[far] = -_MOST_SHIFT
        return np.exp(moved + np.exp(new_spread - spread) * (y - location - effects))

    def reporting_weights(self, losses: pd.DataFrame) -> Array | None:
        curve = self._parameters.curve
        return corrected_weights(losses, *curve) if curve else None

    def mixture(self, matrices: Matrices, threshold: float, shares: Array) -> Distribution:
        parameters = self._parameters
        location, spread = parameters.eta(matrices)
        effects, weights = parameters.new_bank(spread)
        eta = [np.add.outer(effects, location).ravel(), np.tile(spread, len(effects))]
        shares = np.outer(weights, shares).ravel()
        return Parametric(FAMILIES[self.family], [*eta, *parameters.shape], threshold, shares)

    def log_recorded(self, matrices: Matrices, thresholds: Array) -> Array:
        return self._over_banks(matrices, thresholds, None, ())

    def log_reported(self, matrices: Matrices, thresholds: Array) -> Array:
        return self._over_banks(matrices, thresholds, None, self._parameters.curve)

    def refitter(self) -> Refitter:
        table, structure, counts = self.require_data(), self.structure, None
        order, banks = by_bank(table, bool(self._parameters.bank_sd))
        with collect(quiet=True):
            table = table.iloc[order]
            arrays = Losses.of(
                table, self.designs, self.design_matrices(table), structure.priors, banks
            )
            if structure.counts is not None and self.banks is not None:
                formula, yearly = structure.counts.formula, structure.yearly
                panel = count_losses(table, self.banks, formula, yearly, structure.threshold)
                trend, effects = (
                    structure.trend_matrix(panel, counts=True),
                    self._parameters.frequency_sd,
                )
                found = Counts.of(panel, structure.counts, trend, structure.priors, bool(effects))
                counts = found, panel["bank"].to_numpy()
        nodes = 25 if self._parameters.bank_sd > 1 else None
        arrays = replace(arrays.with_variances(self._variances), nodes=nodes)
        return WarmRefitter(self, arrays, order, structure.specification, counts)

    def null_sampler(self) -> NullSampler:
        return BankSampler(self, self.refitter(), self._parameters, self.family)

    def without_data(self) -> Self:
        structure = replace(self.structure, shares=self.structure.shares.coarse())
        if structure.counts is not None:
            structure = replace(structure, counts=coarse_design(structure.counts))
        return replace(super().without_data(), structure=structure, _effects=None)

    @property
    def _parameters(self) -> Parameters:
        return self.structure.parameters(self._coefficients)

    def _truncated_logsf(self, matrices: Matrices, thresholds: Array, reported: bool) -> RowLogSF:
        # As in `mixture`, each bank's distribution is truncated before the banks are averaged.
        curve = self._parameters.curve if reported else ()
        return lambda amounts, at: self._over_banks(
            {name: matrix[at] for name, matrix in matrices.items()}, amounts, thresholds[at], curve
        )

    def _over_banks(
        self, matrices: Matrices, amounts: Array, given: Array | None, curve: tuple[float, ...]
    ) -> Array:
        """The log probability that a new bank reports each amount or more, ``given`` another."""
        parameters, family = self._parameters, quick_family(self.family)
        location, spread = parameters.eta(matrices)
        effects, weights = parameters.new_bank(spread)
        found = np.empty(len(location))
        for at in (slice(i, i + 2048) for i in range(0, len(found), 2048)):
            eta = (location[at] + effects[:, None], spread[at], *parameters.shape, *curve)
            ends = [logs(x[at]) for x in (amounts, given) if x is not None]
            parts = [
                log_reported(family, t, *eta) if curve else family.above(t, *eta) for t in ends
            ]
            ratio = np.broadcast_to(parts[0] - sum(parts[1:]), (len(effects), len(spread[at])))
            found[at] = special.logsumexp(ratio, axis=0, b=weights[:, None])
        return found

    def _source_effects(self, table: pd.DataFrame, matrices: Matrices) -> tuple[Array, Array]:
        """The bank effect in each row's amount, and its posterior standard deviation."""
        parameters, (mean, sd) = self._parameters, np.zeros((2, len(table)))
        if not parameters.bank_sd or "bank" not in table:
            return mean, sd
        pending = table["bank"].notna().to_numpy().copy()
        if REMOVED in table and is_scaled(table):
            pending &= table[REMOVED].isna().to_numpy()
        if self._effects is not None and pending.any():
            known, rows = self._effects.table, np.flatnonzero(pending)
            at = known.index.get_indexer(bank_names(table.iloc[rows]))
            seen = (at >= 0) & (known["losses"].to_numpy()[at] > 0)
            moved = self._effects.slopes[0] @ (self._coefficients.values - self._effects.at)
            mean[rows[seen]] = (known["severity"].to_numpy() + moved)[at[seen]]
            sd[rows[seen]], pending[rows[seen]] = known["severity_sd"].to_numpy()[at[seen]], False
        if pending.any():
            rows = np.flatnonzero(pending)
            order, banks = by_bank(table.iloc[rows], True)
            assert banks is not None
            rows, family = rows[order], quick_family(self.family)
            y, t = np.log(table["amount"].to_numpy()[rows]), logs(thresholds_of(table)[rows])
            location, spread = (x[rows] for x in parameters.eta(matrices))
            rest = (*parameters.shape, *parameters.curve)
            likelihood = RandomIntercept(
                lambda at, u: log_density(
                    family, y[at], t[at], location[at] + u, spread[at], *rest
                ),
                [Block.constant(len(y))],
                weights_of(table)[rows],
                banks,
                nodes=25 if parameters.bank_sd > 0.6 else None,
            )
            with np.errstate(all="ignore"):
                found = likelihood.effects(np.array([0.0, np.log(parameters.bank_sd)]))
            mean[rows], sd[rows] = found[0][banks], found[1][banks]
        return mean, sd

    def _target(self, target: TargetLike, columns: Iterable[str] = ()) -> Target:
        years = self.structure.years
        if not self.structure.trend or years is None:
            return super()._target(target, columns)
        year: Any = years[1]
        if isinstance(target, Mapping | pd.Series) and "year" in target:
            year = check_number("The target's year", target["year"])
            target = {name: value for name, value in target.items() if name != "year"}
        where = super()._target(target, columns)
        year = where.values["year"].astype(float) if "year" in where.keys else year
        return replace(where, values=where.values.assign(**{TREND_YEAR: np.clip(year, *years)}))

    def _scale(self, table: pd.DataFrame, where: Target) -> pd.DataFrame:
        scaled = super()._scale(table, where)
        if not self._parameters.bank_sd or "bank" not in table:
            return scaled
        earlier = table[REMOVED].fillna(0) if REMOVED in table and is_scaled(table) else 0.0
        effects = self._source_effects(table, self.design_matrices(table))[0]
        return scaled.assign(**{REMOVED: np.asarray(earlier) + effects})

    def _cells(
        self, target: TargetLike, threshold: float, mix: Mix
    ) -> tuple[pd.DataFrame, Matrices, Callable[[Any], Array]]:
        where, structure = self._target(target), self.structure
        cells, named = (
            structure.shares.cells,
            [c for c in where.columns if c in structure.shares.cells],
        )
        for name in named:
            cells = cells[cells[name] == where.values[name].iloc[0]]
        left_open = {c for c in self.covariates if c not in where.columns}
        left_open |= {LINE} if where.by_line else set()
        by_shares = left_open and left_open <= set(cells) and len(cells)
        if mix is not None or not by_shares or (where.values[named].nunique() > 1).any():
            with collect(quiet=True):
                return super()._cells(target, threshold, mix)
        periods = where.values[where.keys].drop_duplicates() if where.keys else None
        rows = where.applied_to(cells if periods is None else periods.merge(cells, how="cross"))
        recorded = structure.shares.at(rows)[
            np.arange(len(rows)), np.resize(cells.index, len(rows))
        ]
        matrices = self.design_matrices(rows)

        def shares(fit: DistributionalFit) -> Array:
            ratio = fit.log_recorded(matrices, np.full(len(rows), threshold))
            ratio = ratio - fit.log_reported(matrices, np.full(len(rows), structure.threshold))
            return recorded * np.exp(ratio - ratio.max())

        return rows, matrices, shares

    def _n_parameters(self) -> int:
        return sum(name not in ("frequency", "counts") for name, _ in self._coefficients.names)

    def _facts(self) -> dict[str, Any]:
        facts, parameters, structure = super()._facts(), self._parameters, self.structure
        if self.designs["spread"].terms == ("Intercept",):
            facts["Spread of a log loss"] = float(np.exp(parameters.spread[0]))
        if parameters.bank_sd:
            facts["Spread of banks' effects on it"] = parameters.bank_sd
        if structure.trend and structure.years:
            facts["Trend held at"] = str(structure.years[1])
        if self.reporting:
            facts["Half are reported at"] = money(self.reporting[0])
            facts["Share reported above the threshold"] = f"{self.reported_share:.1%}"
        if structure.counts is not None:
            facts["Formula, frequency"] = structure.counts.formula
            facts["Losses counted from"] = money(structure.threshold)
        if np.isfinite(self.prior_weight):
            facts["Weight of the prior in the elasticity"] = f"{self.prior_weight:.0%}"
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tried = {"Specifications tried": self._evidence} if len(self._evidence) > 1 else {}
        return tried | {"Normal priors": self.structure.priors.table()}

    def _notes(self) -> list[str]:
        return list(self._remarks)
