"""Capital from internal data alone, with unscaled external data, and with scaled external data."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opscale._typing import Array, PlotAxes, Seed
from opscale.capital.aggregate.portfolio import Portfolio
from opscale.capital.cell_severity.estimators import model_distributions
from opscale.capital.cells import Losses
from opscale.capital.frequency.cell_rates import resampled
from opscale.capital.frequency.growth import last_period
from opscale.capital.inputs import Options, choose_columns
from opscale.capital.lda import calculate, calculation
from opscale.capital.own_bank import names_in, without_own_losses
from opscale.capital.plan import Plan
from opscale.capital.results import Capital, main_rules
from opscale.data.checks import check_count, check_number
from opscale.data.losses import check_losses
from opscale.errors import (
    DataWarning,
    InferenceWarning,
    InputError,
    OpscaleWarning,
    check_choice,
    collect,
    warn,
)
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.covariance import FEW_BANKS
from opscale.estimation.resampling import draw_counts, replicate, seed_sequence
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise
from opscale.scaling.base import ScalingFit
from opscale.scaling.inference.refit import Clusters, Refitter
from opscale.scaling.target import TargetLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOURCES = {
    "internal": "Internal losses alone",
    "unscaled": "With unscaled external losses",
    "scaled": "With scaled external losses",
}
_DRAW_TOLERANCE = 1e-3  # far inside the width of any interval


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SourceComparison(Result):
    """Capital from three sources of data, side by side.

    Attributes
    ----------
    table : pandas.DataFrame
        Rows ``internal``, ``unscaled`` and ``scaled``: the ``capital``, the ``lower`` and
        ``upper`` end of its bootstrap interval, the relative ``simulation_error`` of those ends,
        the ``expected_loss``, the number of ``losses`` and of successful ``replicates``, and a
        ``note`` that says why a figure is missing.
    results : dict of Capital
        The whole calculation for each source that has one.
    draws : pandas.DataFrame
        The capital in each bootstrap replicate, with NaN where it failed.
    level, confidence : float
        The level of the value at risk, and the coverage of the intervals.
    """

    table: pd.DataFrame
    results: dict[str, Capital]
    draws: pd.DataFrame
    level: float
    confidence: float
    _rates_drawn: bool = False

    def summary(self) -> Summary:
        """The comparison as text, which a notebook shows as tables."""
        scaled = self.results["scaled"]
        facts = {
            "Value at risk at": f"{100 * self.level:g}%",
            "Dependence": scaled.dependence,
            "Threshold": f"{scaled.threshold:,.12g}",
            "Losses a year": f"{scaled.cells['frequency'].sum():,.4g}",
        }
        shown = self.table[["capital", "lower", "upper", "expected_loss"]].map(money)
        shown["losses"] = self.table["losses"]
        notes = [f"{SOURCES[name]}: {note}" for name, note in self.table["note"].items() if note]
        notes.append(main_rules(scaled.cells))
        if len(self.draws):
            facts["Intervals"] = f"{100 * self.confidence:g}%, from {len(self.draws)} replicates"
            facts["Their ends' simulation error"] = ", ".join(
                f"{error:.0%} {name}"
                for name, error in self.table["simulation_error"].dropna().items()
            )
            rates = "drawn anew" if self._rates_drawn else "taken as known"
            notes.append(
                "Each replicate resamples the internal losses and the external banks, and repeats "
                f"the scaling and the severities; the frequencies are {rates}. "
                "An interval allows for that, and not for a wrong model: unscaled losses can give "
                "a narrow interval around the wrong figure."
            )
        else:
            shown = shown.drop(columns=["lower", "upper"])
        tables = {"Capital": shown.rename(index=SOURCES)}
        return summarise("Capital by source of data", facts, tables, notes, self.warnings)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The three figures with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.capital.plots import sources_plot
        from opscale.estimation.plotting import draw

        return draw(
            sources_plot, self.table.rename(index=SOURCES), self.level, self.confidence, ax=ax
        )


def compare_sources(
    internal: pd.DataFrame | None,
    external: pd.DataFrame,
    fit: ScalingFit,
    target: TargetLike | None = None,
    *,
    banks: pd.DataFrame | None = None,
    replicates: int = 99,
    confidence: float = 0.9,
    seed: Seed = 0,
    workers: int | None = None,
    alpha: float | None = None,
    **options: object,
) -> SourceComparison:
    """Capital from internal losses alone, with unscaled external ones, and with scaled ones.

    All three have the same total frequency, threshold and rules, so only their data differ.

    Parameters
    ----------
    internal : pandas.DataFrame or None
        The target's own losses. Without them, give ``frequency`` and ``threshold``.
    external : pandas.DataFrame
        The other banks' losses, not scaled. The target's own among them are left out.
    fit, target, banks
        The scaling fit, and what its ``scale`` takes. `LocationScale` needs no target. For a
        target by period, the capital is that of the last.
    replicates : int, default 99
        The number of bootstrap replicates, or 0 for no intervals. Each resamples the internal
        losses and the external banks, refits the scaling, and calculates the capital again.
    confidence : float, default 0.9
        The coverage of the percentile intervals.
    seed, workers
        The result does not depend on the number of workers.
    alpha : float, optional
        One minus ``confidence``, as in statsmodels. Give one or the other.
    **options
        Those of `calculate`. With ``severity="model"``, which needs scaling, the other two
        sources get the pooled severity.

    Returns
    -------
    SourceComparison

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.PowerLaw("log(assets)").fit(market.external)
    >>> three = ops.capital.compare_sources(
    ...     market.internal, market.external, fit, market.target, by=[], replicates=0
    ... )
    >>> list(three.table.index)
    ['internal', 'unscaled', 'scaled']
    """
    confidence = confidence_level(confidence, alpha, 0.9, name="confidence")
    confidence = check_number("confidence", confidence, 0, 1)
    least = int(np.ceil(2 / (1 - confidence) - 1 - 1e-9))
    if check_count("replicates", replicates, 0) and replicates < least:
        raise InputError(f"A {100 * confidence:g}% interval needs at least {least} replicates.")
    defaults = {name: p.default for name, p in inspect.signature(calculate).parameters.items()}
    for name in options:
        check_choice("An option", name, sorted(set(defaults) - {"internal", "scaled"}))
    point_seed, draw_seed = seed_sequence(seed).spawn(2)
    given = {"fit": fit, "target": target, "seed": point_seed, "workers": workers}
    settings = Options.of(defaults | options | given)
    with collect() as caught:
        internal = None if internal is None else check_losses(internal)
        external = without_own_losses(check_losses(external), names_in(internal))
        scaling = _Scaling(internal, external, fit, last_period(target), banks)
        tables = {"scaled": scaling.scale(fit, internal), "unscaled": external, "internal": None}
        results, plans, notes = _calculated(scaling, tables, settings, caught)
        values = np.empty((0, len(results)))
        if replicates:
            task = _Replicate.of(scaling, results, plans)
            values = np.array(
                replicate(task, replicates, draw_seed, workers=workers, progress="Capital")
            )
        draws = pd.DataFrame(values, columns=list(results)).reindex(columns=list(SOURCES))
        rows = {
            name: _row(name, results.get(name), draws[name], confidence, notes.get(name, ""))
            for name in SOURCES
        }
    return SourceComparison(
        table=pd.DataFrame.from_dict(rows, orient="index").rename_axis("source"),
        results={name: results[name] for name in SOURCES if name in results},
        draws=draws,
        level=results["scaled"].level,
        confidence=confidence,
        _rates_drawn=plans["scaled"].counted,
        warnings=tuple(caught),
    )


@dataclass(frozen=True, eq=False)
class _Scaling:
    """The data, and how to scale it with any draw of the fit."""

    internal: pd.DataFrame | None
    external: pd.DataFrame
    fit: Any
    target: Any
    banks: pd.DataFrame | None

    def __post_init__(self) -> None:
        if not isinstance(self.fit, ScalingFit):
            raise InputError("fit must be a fitted scaling model, such as model.fit(external).")
        if "original_amount" in self.external:
            raise InputError("The external losses are already scaled. Pass them as they were.")
        if self.needs_internal and self.internal is None:
            raise InputError("This method scales to the internal losses, so it needs them.")
        if not self.needs_internal and self.target is None:
            raise InputError('Give the target, as in {"assets": 2e11}.')

    @property
    def needs_internal(self) -> bool:
        """Whether the method takes the internal losses in place of a target."""
        return self.fit.model.needs_internal

    def scale(self, fit: Any, internal: pd.DataFrame | None) -> pd.DataFrame:
        """The external losses as they would have been at the target."""
        more = {"internal": internal} if self.needs_internal else {}
        return fit.scale(self.external, self.target, self.banks, **more)

    def rescale(self, fit: Any, internal: pd.DataFrame | None) -> pd.DataFrame:
        """`scale` for a replicate, without repeating the checks, which take most of the time."""
        return self.scale(fit, internal) if self.needs_internal else self._scaler(fit)

    @cached_property
    def _scaler(self) -> Callable[[Any], pd.DataFrame]:
        return self.fit.scaler(self.external, self.target, self.banks)


def _calculated(
    scaling: _Scaling,
    tables: Mapping[str, pd.DataFrame | None],
    options: Options,
    earlier: list[OpscaleWarning],
) -> tuple[dict[str, Capital], dict[str, Plan], dict[str, str]]:
    """The capital and plan of each source, or the reason why there is none."""
    internal, both = scaling.internal, [scaling.internal, scaling.external]
    by = choose_columns(options.by, both, options.frequency, options.severity)
    options = replace(options, by=by)
    results: dict[str, Capital] = {}
    plans: dict[str, Plan] = {}
    notes: dict[str, str] = {}
    for name, table in tables.items():
        if internal is None and table is None:
            notes[name] = "There are no internal losses."
            continue
        if name != "scaled":
            options = replace(options, threshold=plans["scaled"].recipe.threshold)
            if options.rule == "model":
                options = replace(options, severity="pooled", sparse="pooled")
        try:
            with collect(quiet=True):
                results[name], plans[name] = calculation(internal, table, options)
        except InputError as error:
            if name == "scaled":  # it comes first, so a fault in the options is raised
                raise
            notes[name] = str(error)
            warn(_labelled(name, DataWarning(f"There is no figure. {error}")))
    # A warning that differs from an earlier one only in its figures is not repeated.
    seen = set(map(_wording, earlier))
    for name, result in results.items():
        for warning in (w for w in result.warnings if _wording(w) not in seen):
            shared = all(str(warning) in map(str, other.warnings) for other in results.values())
            warn(warning if shared else _labelled(name, warning))
        seen.update(map(_wording, result.warnings))
    return results, plans, notes


def _wording(warning: OpscaleWarning) -> str:
    return re.sub(r"\d[\d.,]*[a-z]*", "", str(warning))


def _labelled(name: str, warning: OpscaleWarning) -> OpscaleWarning:
    return type(warning)(f"{SOURCES[name]}: {warning}")


@dataclass(frozen=True, eq=False)
class _Replicate:
    """One bootstrap draw of every source's capital, all from the same resample."""

    scaling: _Scaling
    results: dict[str, Capital]
    plans: dict[str, Plan]
    refitter: Refitter | None
    units: Clusters
    places: Array | None
    model: Mapping[int, Callable[[Any], Any]]

    @classmethod
    def of(
        cls, scaling: _Scaling, results: dict[str, Capital], plans: dict[str, Plan]
    ) -> _Replicate:
        """Match the external losses' banks with those that the scaling was fitted to."""
        fit, units, places = scaling.fit, Clusters.of(scaling.external), None
        refitter = None if fit.data is None else fit.refitter()
        if refitter is None:
            warn(
                InferenceWarning(
                    "The scaling fit holds no losses and cannot be refitted, so the "
                    "interval leaves out its error. Read it as too narrow."
                )
            )
        elif "bank" in scaling.external and "bank" in fit.data:
            found = pd.Index(refitter.units.names).get_indexer(units.names)
            places = found if (found >= 0).all() else None
        elif "bank" not in scaling.external and "bank" not in fit.data:
            ours, fitted = (np.sort(table["amount"]) for table in (scaling.external, fit.data))
            places = np.arange(len(units.names)) if np.array_equal(ours, fitted) else None
        if "bank" in scaling.external and len(units.names) < FEW_BANKS:
            warn(
                InferenceWarning(
                    f"The bootstrap draws from only {len(units.names)} external banks, so its "
                    "intervals tend to be too narrow. Read them as optimistic."
                )
            )
        recipe, active, model = plans["scaled"].recipe, plans["scaled"].active, {}
        if recipe.severity == "model":
            with collect(quiet=True):
                model = model_distributions(fit, scaling.target, recipe.cells, active, recipe.start)
        return cls(scaling, results, plans, refitter, units, places, model)

    def __call__(self, rng: np.random.Generator) -> list[float]:
        plan, internal = self.plans["scaled"], self.scaling.internal
        # Every source draws its frequencies from the same stretch of the stream.
        for_rates = copy.deepcopy(rng)
        resampled([plan.rates[cell] for cell in plan.active], rng)
        own_rows = plan.own.order()
        if internal is not None:
            own_rows = np.repeat(own_rows, draw_counts(rng, len(own_rows)))
            internal = internal.iloc[own_rows]
        fit, times = self._refitted(rng)
        rows, stream = np.repeat(np.arange(len(times)), times), seed_sequence(rng)

        def capital(name: str, result: Capital) -> float:
            plan = self.plans[name]
            other, model = plan.other, {}
            if name == "scaled":
                if fit is None:
                    return np.nan
                other = Losses.of(self.scaling.rescale(fit, internal), other.cell)
                model = {cell: distribution(fit) for cell, distribution in self.model.items()}
            other = other.take(rows) if len(other) else other
            choices = plan.recipe.choices(plan.active, plan.own.take(own_rows), other, model)
            risks = plan.risks(choices, copy.deepcopy(for_rates))
            portfolio = Portfolio(risks, _DRAW_TOLERANCE, result.capital)
            return portfolio.total(plan.dependence, stream, 1).value_at_risk(result.level)

        values = []
        for name, result in self.results.items():
            try:
                values.append(capital(name, result))
            except InputError:
                values.append(np.nan)
        return values

    def _refitted(self, rng: np.random.Generator) -> tuple[Any, Array]:
        """The scaling on a resample of banks, and how often each external loss is in it."""
        times, fit = self.units.draw(rng), self.scaling.fit
        if self.refitter is not None:
            drawn = self.refitter.units.draw(rng)
            times = times if self.places is None else drawn[self.places]
            values = self.refitter.attempt(drawn)
            fit = None if np.isnan(values).all() else self.refitter.as_fit(values)
        return fit, times[self.units.of_losses]


def _row(
    name: str, result: Capital | None, draws: pd.Series, confidence: float, note: str
) -> dict[str, Any]:
    good, tail = draws.dropna().to_numpy(), (1 - confidence) / 2
    lower = upper = error = np.nan
    if result is not None and len(good) < len(draws) / 2:
        note = f"No interval, since only {len(good)} of {len(draws)} replicates could be fitted."
    elif len(good):
        # The ends move by about this share of the replicates from one seed to another.
        step = np.sqrt(tail * (1 - tail) / len(good))
        levels = np.clip(np.add.outer([-step, 0, step], [tail, 1 - tail]), 0, 1)
        below, (lower, upper), above = np.quantile(good, levels, method="weibull")
        error = float(np.max((above - below) / np.maximum(above + below, 1e-300)))
    if result is not None and len(good) < len(draws):
        failed = InferenceWarning(
            f"{len(draws) - len(good)} of {len(draws)} replicates could not be fitted, so an "
            "interval may be too narrow. Use a simpler model or fewer cells."
        )
        warn(_labelled(name, failed))
    return {
        "capital": result.capital if result else np.nan,
        "lower": lower,
        "upper": upper,
        "simulation_error": error,
        "expected_loss": result.total.expected_loss if result else np.nan,
        "losses": int(result.cells[["internal", "external"]].to_numpy().sum()) if result else 0,
        "replicates": len(good),
        "note": note,
    }
