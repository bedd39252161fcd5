"""The checks that turn the arguments of `calculate` into a plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.aggregate.copula import Copula, Link
from opscale.capital.aggregate.risk import check_severity
from opscale.capital.cell_severity.assign import Choice, Recipe
from opscale.capital.cell_severity.pooled import POOLED_FAMILIES, Pooling
from opscale.capital.cell_severity.scenario import SCENARIO_FAMILIES, Scenario
from opscale.capital.cells import (
    WHOLE,
    Cells,
    Key,
    Losses,
    by_cell,
    columns_of,
    keys_of,
    name_of,
    spelled,
)
from opscale.capital.exposure import Record, Window
from opscale.capital.frequency.cell_rates import Rate, counted_rates, given_rates
from opscale.capital.frequency.counts import Count
from opscale.capital.frequency.fit import FAMILIES as COUNT_FAMILIES
from opscale.capital.frequency.fit import FrequencyFit
from opscale.capital.frequency.growth import Growth, last_period
from opscale.capital.frequency.peer_mix import peer_counts
from opscale.capital.own_bank import names_in, without_own_losses
from opscale.capital.plan import Plan
from opscale.data.basel import CATEGORIES
from opscale.data.checks import check_count, check_number
from opscale.data.losses import check_losses, thresholds_of
from opscale.data.quality import review_pair
from opscale.errors import DataWarning, InputError, check_choice, collect, listing, warn
from opscale.estimation.summary import money
from opscale.scaling.base import ScalingFit
from opscale.scaling.frequency.annual_rate import threshold_of
from opscale.severity.families import FAMILIES

_SEVERITIES = ("pooled", "splice", "mixture", "model")
_EMPIRICAL = ("splice", "mixture")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of `calculate`, which documents them."""

    window: Any
    threshold: float | None
    by: Any
    frequency: Any
    cell_shares: str
    gross_up: bool
    severity: Any
    family: str
    fit: Any
    target: Any
    history: pd.DataFrame | None
    tail: str
    tail_threshold: float | None
    internal_weight: float | None
    scenarios: Mapping[Any, Scenario] | None
    sparse: str
    min_losses: int
    dependence: str | Copula
    level: float
    seed: Any
    workers: int | None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Options:
        """The options among a call's arguments."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    @property
    def rule(self) -> str:
        """The name of the severity that cells get unless theirs is given."""
        return self.severity if isinstance(self.severity, str) else "pooled"


def make_plan(internal: pd.DataFrame | None, scaled: pd.DataFrame | None, options: Options) -> Plan:
    """Check the arguments of `calculate`."""
    dependence, frequency, severity = _checked(options), options.frequency, options.severity
    internal, scaled = (None if t is None else check_losses(t) for t in (internal, scaled))
    by, tables = options.by, [internal, scaled]
    review_pair(scaled, internal)
    if internal is None and scaled is None and isinstance(frequency, str) and options.scenarios:
        # The scenarios are the whole model, and bring their own frequencies.
        by, frequency = choose_columns(by, tables, options.scenarios, severity), {}
    by = choose_columns(by, tables, frequency, severity)
    counted = isinstance(frequency, str | FrequencyFit)
    credible = isinstance(frequency, str) and options.cell_shares == "credibility"
    if scaled is None and credible and by:
        scaled = _fitted_losses(options, by)
    if scaled is not None:
        scaled = without_own_losses(scaled, names_in(internal))

    threshold = options.threshold
    if threshold is not None:
        threshold = check_number("threshold", threshold, 0, closed=True)
    threshold = threshold_of(frequency, threshold, options.fit)
    correlated = isinstance(dependence, Copula) and dependence.correlation is None
    record = _record(internal, options.window, by, threshold, frequency, counted or correlated)
    rates = {} if counted else given_rates(frequency, by)
    if record and counted:
        threshold = record.threshold
    elif threshold is None:
        threshold = _implied_threshold(internal, scaled, severity)

    scenarios = by_cell({} if options.scenarios is None else options.scenarios, by, "scenarios")
    sources = {"the internal losses": internal, "the scaled losses": scaled}
    keys = [[] if t is None else keys_of(t, by, name) for name, t in sources.items()]
    cells = Cells.of(by, rates, scenarios, record.cells.keys if record else (), *keys)
    own, other = (Losses.of(t, cells.codes(k)) for t, k in zip(sources.values(), keys, strict=True))
    recipe, growth = _recipe(cells, threshold, options), None
    if internal is not None and options.fit is not None:
        growth = Growth.of(options.fit, options.target, options.history, internal)
        own = own if growth is None else _restated(own, growth.amount_factors(internal), recipe)
    if record and counted:
        peers = None
        if credible:
            peers = peer_counts(
                recipe, own, other, scaled, options.fit, last_period(options.target)
            )
        exposure = growth.exposure(record) if growth and isinstance(frequency, str) else None
        rates = counted_rates(record, frequency, cells, peers, exposure)

    def placed(values: Mapping[Key, Any]) -> dict[int, Any]:
        return {cells.position(key, "severity"): value for key, value in values.items()}

    given = _given_severities(severity, by, rates, recipe.start)
    recipe = replace(recipe, given=placed(given))
    plan = Plan(recipe, placed(rates), own, other, internal, record, counted, growth)
    if scenarios:
        given |= {key: _expert(view, key, rates, threshold) for key, view in scenarios.items()}
        recipe = replace(recipe, given=placed(given))
        plan = replace(
            plan, recipe=recipe, rates=placed(rates), scenarios=placed(scenarios), baseline=plan
        )
    if not plan.active:
        raise InputError("Every frequency is 0, so there is no loss to hold capital for.")
    _check_coverage(plan)
    if isinstance(dependence, Copula):
        return replace(plan, dependence=Link.of(dependence, cells, np.array(plan.active), record))
    return replace(plan, dependence=dependence)


def _checked(options: Options) -> str | Copula:
    """Refuse options that do not go together, and give the dependence."""
    check_choice("cell_shares", options.cell_shares, ("credibility", "internal"))
    check_choice("gross_up", options.gross_up, (False, True))
    if options.fit is None:
        if options.rule != "model" and (options.target is not None or options.history is not None):
            raise InputError("target and history belong to a fit. Give fit=, or leave them out.")
    elif not isinstance(options.fit, ScalingFit):
        raise InputError("fit must be a fitted scaling model, such as model.fit(external).")
    dependence = options.dependence
    if isinstance(dependence, str):
        check_choice("dependence", dependence, ("independent", "perfect", "gaussian", "t"))
        return Copula(dependence) if dependence in ("gaussian", "t") else dependence  # type: ignore[arg-type]
    if not isinstance(dependence, Copula):
        raise InputError('dependence must be a name, such as "perfect", or a Copula.')
    return dependence


def _fitted_losses(options: Options, by: Sequence[str]) -> pd.DataFrame | None:
    """The losses behind severity="model", scaled, for the cells that the bank has no loss in."""
    fit = options.fit
    if options.rule != "model" or fit is None or options.target is None or fit.data is None:
        return None
    if not set(by) <= set(fit.data.columns) or fit.data[list(by)].isna().any(axis=None):
        return None
    with collect(quiet=True):  # the distributions repeat these warnings
        return fit.scale(fit.data, last_period(options.target))


def _restated(own: Losses, factors: Array, recipe: Recipe) -> Losses:
    """The internal losses at today's size."""
    amounts = own.amount * factors
    # An empirical body needs losses that were recorded from the threshold up.
    floors = own.threshold * (np.minimum(factors, 1) if recipe.severity in _EMPIRICAL else factors)
    return replace(own, amount=amounts, threshold=floors)


def choose_columns(
    by: Any, tables: Sequence[pd.DataFrame | None], frequency: Any, severity: Any
) -> tuple[str, ...]:
    """The columns that make the cells: those asked for, or else those that the input has."""
    if by is not None:
        return columns_of(by)
    if isinstance(frequency, FrequencyFit):
        return frequency.record.cells.by
    for given in (frequency, severity):
        if isinstance(given, Mapping | pd.Series):
            return _columns_of_labels(given)
    if not isinstance(frequency, str):
        return ()
    present = [table for table in tables if table is not None]
    return tuple(name for name in CATEGORIES if all(name in table for table in present))


def _columns_of_labels(given: Mapping[Any, Any] | pd.Series) -> tuple[str, ...]:
    labels = list(given.keys())
    if labels == [WHOLE]:
        return ()
    if isinstance(given, pd.Series) and all(given.index.names):
        return columns_of(given.index.names)
    if all(isinstance(label, tuple) for label in labels):
        return tuple(CATEGORIES)
    for name, levels in CATEGORIES.items():
        if set(spelled(labels, name)) & set(levels):
            return (name,)
    raise InputError(f"The cells {listing(labels, 3)} are not Basel's. Name their column with by.")


def _record(
    internal: pd.DataFrame | None,
    window: Any,
    by: tuple[str, ...],
    threshold: float | None,
    frequency: Any,
    needed: bool,
) -> Record | None:
    """The internal losses as they are counted, if they are."""
    if isinstance(frequency, FrequencyFit):
        record = frequency.record
        same_window = window is None or Window.of(window) == record.window
        if not same_window or by != record.cells.by or threshold not in (None, record.threshold):
            raise InputError(
                "The fitted frequency has another window, threshold or by. Leave those out, or "
                "fit it with the same."
            )
        return record
    if isinstance(frequency, str):
        check_choice("frequency", frequency, (*COUNT_FAMILIES, "trend"))
        if internal is None:
            raise InputError(
                "A frequency cannot be counted without internal losses. Give frequency= and its "
                "threshold=, for example from FrequencyScaling."
            )
    if internal is not None and needed:
        window = Window.around(internal) if window is None else window
        return Record.of(internal, window, by, threshold if isinstance(frequency, str) else None)
    if window is not None:
        warn(DataWarning("The window had no effect, since the frequency is given. Leave it out."))
    return None


def _implied_threshold(
    internal: pd.DataFrame | None, scaled: pd.DataFrame | None, severity: Any
) -> float:
    if internal is not None:
        return float(thresholds_of(internal).max())
    if isinstance(severity, str) and (
        severity == "model" or (scaled is not None and thresholds_of(scaled).any())
    ):
        raise InputError(
            "Say which losses the frequency counts: give threshold=, the amount from which it "
            "does, so that the severity can refer to the same."
        )
    return 0.0


def _given_severities(
    severity: Any, by: tuple[str, ...], rates: Mapping[Key, Rate], threshold: float
) -> dict[Key, Choice]:
    if isinstance(severity, str):
        return {}
    many = isinstance(severity, Mapping | pd.Series)
    given = by_cell(severity, by, "severity") if many else dict.fromkeys(rates, severity)
    for one in {id(one): one for one in given.values()}.values():
        if 1 - check_severity(one).sf(threshold * (1 - 1e-9)) > 0.01:
            warn(
                DataWarning(
                    f"A given severity has losses below {money(threshold)}, which the frequency "
                    "does not count, so the capital is too low. Truncate it at that threshold, or "
                    "set gross_up=True."
                )
            )
    return {key: Choice(one, "given", "the severity was given") for key, one in given.items()}


def _expert(scenario: Any, key: Key, rates: dict[Key, Rate], threshold: float) -> Choice:
    """A scenario's severity. Its frequency, if it has one, goes into ``rates``."""
    name = name_of(key)
    if not isinstance(scenario, Scenario):
        raise InputError(f"The scenario for {name!r} must be a Scenario(typical, worst).")
    if scenario.frequency is not None:
        rates[key] = Rate(Count(float(scenario.frequency)), "expert")
    elif key not in rates:
        raise InputError(
            f"There is a scenario for {name!r}, which has no frequency. Check the spelling, or "
            "give Scenario(..., frequency=)."
        )
    elif scenario.typical < threshold:
        warn(
            DataWarning(
                f"The typical loss for {name!r} is below {money(threshold)}, from which its losses "
                "are counted. Describe the counted losses, or give the scenario a frequency."
            )
        )
    reason = (
        f"{scenario.typical_is} {money(scenario.typical)} and {100 * scenario.level:g}% loss "
        f"{money(scenario.worst)}, as given"
    )
    return Choice(scenario.distribution(), f"expert {scenario.family}", reason)


def _recipe(cells: Cells, threshold: float, options: Options) -> Recipe:
    name, tail, sparse = options.rule, options.tail, options.sparse
    cutoff, weight = options.tail_threshold, options.internal_weight
    check_choice("severity", name, (*_SEVERITIES, *FAMILIES))
    check_choice("family", options.family, ("auto", *POOLED_FAMILIES))
    check_choice("tail", tail, ("pooled", "own"))
    check_choice("sparse", sparse, (*SCENARIO_FAMILIES, "pooled"))
    if name != "splice" and (tail != "pooled" or cutoff is not None):
        raise InputError('tail and tail_threshold belong to severity="splice". Leave them out.')
    if name == "pooled" and sparse == "loglogistic":
        raise InputError('No cell is sparse under severity="pooled". Choose another severity.')
    if options.gross_up and (name in _EMPIRICAL or not threshold):
        raise InputError(
            "gross_up needs a positive threshold, and a parametric severity that describes the "
            'losses below it, such as "pooled". Change those, or leave out gross_up.'
        )
    if cutoff is not None:
        cutoff = check_number("tail_threshold", cutoff, threshold)
    if weight is not None:
        weight = check_number("internal_weight", weight, 0, 1, closed=True)
    least = check_count("min_losses", options.min_losses, 4)
    fixed = options.family != "auto"
    family = options.family if fixed else getattr(options.fit, "family", None)
    pooling = Pooling(str(family) if family in POOLED_FAMILIES else "lognormal", fixed)
    return Recipe(
        cells, threshold, name, tail, cutoff, weight, sparse, least, pooling, options.gross_up, {}
    )


def _check_coverage(plan: Plan) -> None:
    """Say where the frequencies, the severities and the losses name different cells."""
    recipe, losses = plan.recipe, plan.own + plan.other
    names = np.array([name_of(key) for key in recipe.cells.keys], dtype=object)
    open_cells = [cell for cell in plan.active if cell not in recipe.given]
    if open_cells and not len(losses) and recipe.severity != "model":
        raise InputError(
            f"There is no severity for {listing(names[open_cells])}. Give losses to fit one to, "
            "a distribution, or a scenario."
        )
    if plan.counted:
        losses = losses.above(recipe.threshold)
    unrated = np.setdiff1d(losses.cell, [*plan.active, *plan.scenarios])
    if len(unrated) and plan.counted:
        warn(
            DataWarning(
                f"The bank has no loss in the window in {listing(names[unrated], 3)}, so those "
                "cells get no capital, though there are other losses in them. For their share of "
                'the frequency, use frequency="poisson" with cell_shares="credibility".'
            )
        )
    elif len(unrated):
        warn(
            DataWarning(
                f"The given frequency is absent or 0 for {listing(names[unrated], 3)}, where there "
                "are losses. Those cells are left out: check that this is meant."
            )
        )
