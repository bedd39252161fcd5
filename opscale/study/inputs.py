"""A study's tables, read and prepared."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from opscale import data
from opscale.capital import Assessment
from opscale.capital.frequency.growth import last_period
from opscale.data import quality
from opscale.data.banks import bank_names
from opscale.data.basel import CATEGORIES, standard_names
from opscale.data.checks import whole_numbers
from opscale.data.currency import refuse_different_currencies
from opscale.data.ledger import Ledger
from opscale.data.loading import Reading, load_banks, load_losses, require_shared_used
from opscale.data.parsing.formats import Source
from opscale.data.sizes import drop_missing_sizes
from opscale.errors import DataWarning, InputError, did_you_mean, listing, warn
from opscale.regimes import MarkovRegimes
from opscale.study.assessments import read_assessments
from opscale.study.config import Preparation, Study
from opscale.study.target_bank import separate


@dataclass(frozen=True)
class Inputs:
    """The prepared tables, labelled by their files' row numbers, and how each file was read.

    ``external`` has none of the target's own losses: a `DroppedRowsWarning` lists any that its
    file had. ``banks`` is the whole bank table, and ``names`` are the target's in it. They are
    ``named`` by the internal losses, or else were recognised by the target's size. ``targets`` are
    any further ones, as `scale` takes them.
    """

    external: pd.DataFrame
    banks: pd.DataFrame | None
    internal: pd.DataFrame | None
    target: pd.DataFrame
    readings: dict[str, Reading]
    names: tuple[str, ...] = ()
    named: bool = False
    targets: dict[str, Any] = field(default_factory=dict)
    assessments: tuple[Assessment, ...] = ()

    @property
    def where(self) -> Any:
        """The target as `scale` takes it."""
        return _where(self.target)

    @property
    def latest(self) -> dict[str, Any]:
        """The target in its last period, which is the bank that needs capital."""
        return last_period(self.where)

    @property
    def name(self) -> str | None:
        """The target's name in the bank table, unless it has none there, or several."""
        return self.names[0] if len(self.names) == 1 else None

    @property
    def history(self) -> pd.DataFrame | None:
        """The rows of the bank table under that name."""
        if self.banks is None or self.name is None:
            return None
        return self.banks[bank_names(self.banks) == self.name]

    def peers(self) -> pd.DataFrame | None:
        """The bank table without the target's rows, for a model that counts empty years."""
        if self.banks is None or not self.names:
            return self.banks
        if not self.named:
            warn(
                DataWarning(
                    f"The bank table's rows for {listing(self.names)} were left out of the count "
                    "of losses, because it has the target's size and no external loss, so it is "
                    "taken to be the target. If it is another bank, the frequency is a little too "
                    "high: name the target in the bank column of the internal losses."
                )
            )
        return self.banks[~pd.Index(bank_names(self.banks)).isin(self.names)]


def prepare(study: Study, frames: Mapping[str, Source] | None = None) -> Inputs:
    """Read, convert, match and restate, in that order. ``frames`` stand for files, by name."""
    steps = study.preparation
    _check_steps(steps, study.banks is not None)
    readings = _read(study, frames or {})
    tables = {role: reading.table for role, reading in readings.items()}
    if "internal" in tables:
        refuse_different_currencies(tables["external"], tables["internal"])
    if steps.mergers is not None:
        tables["external"] = data.undo_mergers(tables["external"], steps.mergers, firm=steps.firm)
    if "banks" in tables and "bank" in tables["external"]:
        matched = data.match_banks(tables["external"], tables["banks"], aliases=steps.aliases)
        tables["external"] = matched.losses
    used = columns_in_use(study, tables)
    if steps.missing_sizes is not None:
        _settle_missing_sizes(tables, used, steps.missing_sizes)
    if steps.drop_unmatched:
        joined = data.join_banks(tables["external"], tables["banks"], drop_unmatched=True)
        tables["external"] = joined[tables["external"].columns]
    if steps.prices is not None and steps.price_year is not None:
        for role, table in tables.items():
            sizes = [name for name in steps.sizes if name in table]
            tables[role] = data.restate(table, steps.prices, steps.price_year, sizes=sizes)
    targets = {name: _target(values) for name, values in (study.targets or {}).items()}
    if targets and not study.target and "internal" in tables:
        raise InputError("Say which bank the internal losses belong to, as the target (--target).")
    target = next(iter(targets.values())) if targets and not study.target else _target(study.target)
    tables["external"], names, named = separate(tables, target, steps.aliases)
    if steps.regimes is not None:
        regimes = MarkovRegimes(steps.regimes, seed=study.run.seed).fit(tables["external"])
        tables["external"] = regimes.assign(tables["external"])
    banks, internal = tables.get("banks"), tables.get("internal")
    quality.warn_of(quality.quality_warnings(tables["external"], used))
    quality.warn_of(quality.no_bank_column(tables["external"]))
    if banks is not None:
        quality.warn_of(quality.bank_warnings(banks, used))
    if internal is not None:
        quality.warn_of(quality.quality_warnings(internal, used))
        quality.warn_of(quality.no_common_category(tables["external"], internal))
    others = {name: _where(table) for name, table in targets.items()}
    experts = read_assessments(study, frames or {}, tables["external"])
    return Inputs(
        tables["external"], banks, internal, target, readings, tuple(names), named, others, experts
    )


def _where(target: pd.DataFrame) -> Any:
    return target if len(target) > 1 else target.to_dict("records")[0]


def _read(study: Study, frames: Mapping[str, Source]) -> dict[str, Reading]:
    """Read each file. An option of the preparation applies to those that have its column."""
    steps = study.preparation
    shared: dict[str, Any] = {"shared_columns": steps.columns, "shared_units": steps.units}
    shared |= {"to_currency": steps.to_currency, "rates": steps.rates, "shared_sizes": steps.sizes}
    ledger = Ledger(steps.event, exclude=steps.exclude or {}, recoveries=steps.recoveries or {})
    roles = [role for role in ("external", "banks", "internal") if getattr(study, role)]
    sections, readings = [getattr(study, role) for role in roles], {}
    for role, section in zip(roles, sections, strict=True):
        options = section.model_dump(exclude_none=True) | shared
        options["other_sheets"] = [other.sheet for other in sections if other.file == section.file]
        load: Any = load_banks if role == "banks" else partial(load_losses, shared_ledger=ledger)
        file = options.pop("file")
        source = (
            frames.get(file, file) if isinstance(file, str) else [frames.get(f, f) for f in file]
        )
        readings[role] = load(source, **options)
    present = {name for reading in readings.values() for name in reading.columns["name"]}
    for name in (name for name in steps.units if name not in present):
        raise InputError(f"A unit is given for {name!r}, which no file has. Check the name.")
    for name in (name for name in steps.sizes if name not in present):
        raise InputError(f"sizes names {name!r}, which no file has.{did_you_mean(name, present)}")
    require_shared_used(steps.columns, list(readings.values()), ledger)
    return readings


def columns_in_use(study: Study, tables: dict[str, pd.DataFrame]) -> list[str]:
    """The covariates that the target, a formula or another setting names."""
    settings = [*study.methods, study.validation, study.capital]
    values = [value for section in settings for value in section.model_dump().values()]
    text = " ".join(str(value) for value in values if isinstance(value, str | list | dict))
    named = [*study.target, *CATEGORIES]  # the test and the capital use the categories unasked
    named += [name for target in (study.targets or {}).values() for name in target]
    return [
        name
        for name in dict.fromkeys(name for table in tables.values() for name in table)
        if name in named or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
    ]


def _settle_missing_sizes(tables: dict[str, pd.DataFrame], used: list[str], how: str) -> None:
    """Interpolate or drop, in place. The losses' own gaps are filled from the bank table."""
    external, banks = tables["external"], tables.get("banks")
    theirs = [] if banks is None else [n for n in banks.select_dtypes("number") if n in used]
    own = [n for n in external.select_dtypes("number") if n in used and n not in theirs]
    if how == "drop":
        tables["external"], banks = drop_missing_sizes(external, banks, theirs + own)
    else:
        if gaps := [name for name in own if external[name].hasnans]:
            tables["external"] = data.interpolate_sizes(external, gaps)
        banks = None if banks is None else data.interpolate_sizes(banks, theirs)
    if banks is not None:
        tables["banks"] = banks


def _check_steps(steps: Preparation, has_banks: bool) -> None:
    if not has_banks and (steps.drop_unmatched or steps.aliases is not None):
        raise InputError("drop_unmatched and aliases need a bank table. Give one (--banks).")
    if (steps.prices is None) != (steps.price_year is None):
        raise InputError("Restating needs both prices= and price_year= (--prices, --price-year).")
    if steps.sizes and steps.rates is None and steps.prices is None:
        raise InputError("sizes names columns of money to convert, so it needs rates or prices.")
    if steps.firm is not None and steps.mergers is None:
        raise InputError("firm belongs to a merger table. Give one (--mergers), or leave it out.")


def _target(values: dict[str, Any]) -> pd.DataFrame:
    """A row for each period. A size by business line is a mapping in its cell."""
    by_line = {name: value for name, value in values.items() if isinstance(value, dict)}
    every = [*values.values(), *(size for sizes in by_line.values() for size in sizes.values())]
    lengths = {len(value) for value in every if isinstance(value, list)}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError("The target's lists must have one value for each year.")
    periods = range(max(lengths, default=1))
    lines = {
        name: pd.DataFrame(sizes, periods).to_dict("records") for name, sizes in by_line.items()
    }
    target = pd.DataFrame(values | lines, index=periods)
    for name in target.columns.intersection(list(CATEGORIES)):
        target[name] = standard_names(target[name], name)
    for name in target.columns.intersection(["year", "quarter"]):
        target[name] = whole_numbers(target, name)
    return target
