"""The input of a capital calculation, checked and made ready to be run on any resample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.aggregate.copula import Copula, Link
from opscale.capital.aggregate.risk import check_severity
from opscale.capital.cell_severity.assign import Choice, Recipe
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
from opscale.data.banks import bank_names
from opscale.data.basel import CATEGORIES
from opscale.data.checks import check_count, check_number
from opscale.data.losses import check_losses, thresholds_of
from opscale.errors import DataWarning, InputError, check_choice, listing, warn
from opscale.estimation.summary import money
from opscale.severity.families import FAMILIES

_SEVERITIES = ("pooled", "splice", "mixture", "model")


@dataclass(frozen=True, eq=False)
class Plan:
    """The cells with their frequencies and losses, and the rules for severity and dependence."""

    recipe: Recipe
    rates: dict[int, Rate]
    own: Losses
    other: Losses
    record: Record | None
    dependence: str | Link

    @property
    def active(self) -> list[int]:
        """The cells that have losses to expect."""
        return sorted(cell for cell, rate in self.rates.items() if rate.count.mean)


def make_plan(
    internal: pd.DataFrame | None,
    scaled: pd.DataFrame | None,
    *,
    window: Any,
    threshold: float | None,
    by: Any,
    frequency: Any,
    severity: Any,
    scenarios: Mapping[Any, Scenario] | None,
    dependence: str | Copula,
    **rules: Any,
) -> Plan:
    """Check the arguments of `calculate`."""
    tables = [None if table is None else check_losses(table) for table in (internal, scaled)]
    internal, scaled = tables
    if internal is None and scaled is None and isinstance(frequency, str) and scenarios:
        # The scenarios are the whole model, and bring their own frequencies.
        by, frequency = choose_columns(by, tables, scenarios, severity), {}
    by = choose_columns(by, tables, frequency, severity)
    if threshold is not None:
        threshold = check_number("threshold", threshold, 0, closed=True)
    if isinstance(dependence, str):
        check_choice("dependence", dependence, ("independent", "perfect", "gaussian", "t"))
        dependence = Copula(dependence) if dependence in ("gaussian", "t") else dependence
    elif not isinstance(dependence, Copula):
        raise InputError('dependence must be a name, such as "perfect", or a Copula.')

    counted = isinstance(frequency, str | FrequencyFit)
    correlated = isinstance(dependence, Copula) and dependence.correlation is None
    record = _record(internal, window, by, threshold, frequency, counted or correlated)
    rates = counted_rates(record, frequency) if record and counted else given_rates(frequency, by)
    if record and counted:
        threshold = record.threshold
    elif threshold is None:
        threshold = _implied_threshold(internal, scaled, severity)
    given = _given_severities(severity, by, rates, threshold)
    for key, scenario in by_cell({} if scenarios is None else scenarios, by, "scenarios").items():
        given[key] = _expert(scenario, key, rates, threshold)

    names = ("the internal losses", "the scaled losses")
    keys = [[] if t is None else keys_of(t, by, n) for t, n in zip(tables, names, strict=True)]
    cells = Cells.of(by, rates, *keys)
    own, other = (Losses.of(t, cells.codes(k)) for t, k in zip(tables, keys, strict=True))
    _warn_of_shared_banks(internal, scaled)
    recipe = _recipe(
        cells,
        threshold,
        severity,
        {cells.position(key, "severity"): choice for key, choice in given.items()},
        **rules,
    )
    active = np.sort(cells.codes(key for key, rate in rates.items() if rate.count.mean))
    if not len(active):
        raise InputError("Every frequency is 0, so there is no loss to hold capital for.")
    _check_coverage(recipe, active, severity, own + other, counted)
    link = dependence if isinstance(dependence, str) else Link.of(dependence, cells, active, record)
    placed = dict(zip(cells.codes(rates).tolist(), rates.values(), strict=True))
    return Plan(recipe, placed, own, other, record, link)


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
    laws = by_cell(severity, by, "severity") if many else dict.fromkeys(rates, severity)
    for law in {id(law): law for law in laws.values()}.values():
        if 1 - check_severity(law).sf(threshold * (1 - 1e-9)) > 0.01:
            warn(
                DataWarning(
                    f"A given severity has losses below {money(threshold)}, which the frequency "
                    "does not count, so the capital is too low. Truncate it at that threshold."
                )
            )
    return {key: Choice(law, "given", "the severity was given") for key, law in laws.items()}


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


def _recipe(
    cells: Cells,
    threshold: float,
    severity: Any,
    given: dict[int, Choice],
    *,
    tail: str,
    tail_threshold: float | None,
    internal_weight: float | None,
    sparse: str,
    min_losses: int,
) -> Recipe:
    name = severity if isinstance(severity, str) else "pooled"
    check_choice("severity", name, (*_SEVERITIES, *FAMILIES))
    check_choice("tail", tail, ("pooled", "own"))
    check_choice("sparse", sparse, (*SCENARIO_FAMILIES, "pooled"))
    if name != "splice" and (tail != "pooled" or tail_threshold is not None):
        raise InputError('tail and tail_threshold belong to severity="splice". Leave them out.')
    if name == "pooled" and sparse == "loglogistic":
        raise InputError('No cell is sparse under severity="pooled". Choose another severity.')
    if tail_threshold is not None:
        tail_threshold = check_number("tail_threshold", tail_threshold, threshold)
    if internal_weight is not None:
        internal_weight = check_number("internal_weight", internal_weight, 0, 1, closed=True)
    least = check_count("min_losses", min_losses, 4)
    return Recipe(
        cells, threshold, name, tail, tail_threshold, internal_weight, sparse, least, given
    )


def _check_coverage(
    recipe: Recipe, active: Array, severity: Any, losses: Losses, counted: bool
) -> None:
    """Say where the frequencies, the severities and the losses name different cells."""
    names = np.array([name_of(key) for key in recipe.cells.keys], dtype=object)
    open_cells = [cell for cell in active if cell not in recipe.given]
    if open_cells and not len(losses) and not (isinstance(severity, str) and severity == "model"):
        raise InputError(
            f"There is no severity for {listing(names[open_cells])}. Give losses to fit one to, "
            "a distribution, or a scenario."
        )
    unrated = np.setdiff1d(losses.cell, active)
    if not counted and len(unrated):
        warn(
            DataWarning(
                f"The given frequency is absent or 0 for {listing(names[unrated], 3)}, where there "
                "are losses. Those cells are left out: check that this is meant."
            )
        )


def _warn_of_shared_banks(internal: pd.DataFrame | None, scaled: pd.DataFrame | None) -> None:
    if internal is None or scaled is None or "bank" not in internal or "bank" not in scaled:
        return
    ours, theirs = (set(bank_names(table.dropna(subset="bank"))) for table in (internal, scaled))
    if ours & theirs:
        warn(
            DataWarning(
                f"Both tables have losses of {listing(sorted(ours & theirs))}, so the severity may "
                "count them twice. Remove the target's own losses from the external ones."
            )
        )
