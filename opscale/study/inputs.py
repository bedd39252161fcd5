"""A study's tables, read and prepared."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from opscale import data
from opscale.data.banks import bank_names
from opscale.data.basel import CATEGORIES, standard_names
from opscale.data.checks import whole_numbers
from opscale.data.currency import refuse_different_currencies
from opscale.data.readers import Reading, load_banks, load_losses, require_shared_used
from opscale.errors import DataWarning, InputError, listing, warn
from opscale.regimes import MarkovRegimes
from opscale.study.config import Preparation, Study


@dataclass(frozen=True)
class Inputs:
    """The prepared tables, labelled by their files' row numbers, and how each file was read."""

    external: pd.DataFrame
    banks: pd.DataFrame | None
    internal: pd.DataFrame | None
    target: pd.DataFrame
    readings: dict[str, Reading]

    @property
    def where(self) -> Any:
        """The target as `scale` takes it."""
        return self.target if len(self.target) > 1 else self.target.to_dict("records")[0]

    @property
    def latest(self) -> dict[str, Any]:
        """The target in its last period, which is the bank that needs capital."""
        if len(self.target) == 1:
            return self.where
        keys = [key for key in ("year", "quarter") if key in self.target]
        return self.target.sort_values(keys).drop(columns=keys).to_dict("records")[-1]

    def peers(self) -> pd.DataFrame | None:
        """The bank table for a model that counts its empty rows, which the target's are not."""
        if self.banks is None or self.internal is None or "bank" not in self.internal:
            return self.banks
        own = set(bank_names(self.internal.dropna(subset="bank")))
        own -= set(bank_names(self.external)) if "bank" in self.external else set()
        mask = pd.Series(bank_names(self.banks)).isin(own).to_numpy()
        if mask.any():
            warn(
                DataWarning(
                    f"The bank table's rows for {listing(sorted(own))} were left out, because its "
                    "losses are in the internal file and would count as missing from the external "
                    "one. Remove those rows to confirm it."
                )
            )
        return self.banks[~mask]


def prepare(study: Study) -> Inputs:
    """Read, convert, match and restate, in that order."""
    steps = study.preparation
    _check_steps(steps, study.banks is not None)
    shared: dict[str, Any] = {"shared_columns": steps.columns, "to_currency": steps.to_currency}
    shared |= {"rates": steps.rates, "sizes": steps.sizes, "shared_units": steps.units}
    readings = {}
    for role, load in (("external", load_losses), ("banks", load_banks), ("internal", load_losses)):
        if (section := getattr(study, role)) is not None:
            options = section.model_dump(exclude_none=True)
            readings[role] = load(options.pop("file"), **options, **shared)  # type: ignore[operator]
    present = {name for reading in readings.values() for name in reading.columns["name"]}
    for name in (name for name in steps.units if name not in present):
        raise InputError(f"A unit is given for {name!r}, which no file has. Check the name.")
    require_shared_used(steps.columns, list(readings.values()))
    tables = {role: reading.table for role, reading in readings.items()}
    if "internal" in tables:
        refuse_different_currencies(tables["external"], tables["internal"])
    if steps.mergers is not None:
        tables["external"] = data.undo_mergers(tables["external"], steps.mergers, firm=steps.firm)
    if "banks" in tables and "bank" in tables["external"]:
        matched = data.match_banks(tables["external"], tables["banks"], aliases=steps.aliases)
        tables["external"] = matched.losses
    if steps.drop_unmatched:
        joined = data.join_banks(tables["external"], tables["banks"], drop_unmatched=True)
        tables["external"] = joined[tables["external"].columns]
    if steps.prices is not None and steps.price_year is not None:
        for role, table in tables.items():
            sizes = [name for name in steps.sizes if name in table]
            tables[role] = data.restate(table, steps.prices, steps.price_year, sizes=sizes)
    if steps.regimes is not None:
        regimes = MarkovRegimes(steps.regimes, seed=study.run.seed).fit(tables["external"])
        tables["external"] = regimes.assign(tables["external"])
    target = _target(study.target)
    return Inputs(tables["external"], tables.get("banks"), tables.get("internal"), target, readings)


def _check_steps(steps: Preparation, has_banks: bool) -> None:
    if not has_banks and (steps.drop_unmatched or steps.aliases is not None):
        raise InputError("drop_unmatched and aliases need a bank table. Give one (--banks).")
    if (steps.prices is None) != (steps.price_year is None):
        raise InputError("Restating needs both prices and price_year (--prices, --price-year).")
    if steps.firm is not None and steps.mergers is None:
        raise InputError("firm belongs to a merger table. Give one (--mergers), or leave it out.")


def _target(values: dict[str, Any]) -> pd.DataFrame:
    lengths = {len(value) for value in values.values() if isinstance(value, list)}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError("The target's lists must have one value for each year.")
    target = pd.DataFrame(values, index=range(max(lengths, default=1)))
    for name in target.columns.intersection(list(CATEGORIES)):
        target[name] = standard_names(target[name], name)
    for name in target.columns.intersection(["year", "quarter"]):
        target[name] = whole_numbers(target, name)
    return target
