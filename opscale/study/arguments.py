"""From the arguments of `run_study` to a study, and the data frames that stand for its files."""

from __future__ import annotations

import dataclasses
import datetime as dt
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opscale.capital import Assessment
from opscale.data.checks import source_of
from opscale.errors import InputError
from opscale.scaling import Priors, ScalingModel
from opscale.scaling.line_sizes import line_columns, nested
from opscale.study.config import DEFAULT_METHODS, QUICK, VERSION, Study, anchored, checked, merged
from opscale.study.registry import standard_name

ROLES = ("external", "banks", "internal")
# Arguments that are short for a key of a table.
_SHORT = {
    "threshold": ("external", "threshold"),
    "internal_threshold": ("internal", "threshold"),
    "window": ("capital", "window"),
    "seed": ("run", "seed"),
    "workers": ("run", "workers"),
}


def study_of(arguments: Mapping[str, Any]) -> tuple[Study, dict[str, pd.DataFrame]]:
    """The study, and each data frame under the name of the file that will hold it."""
    given = {name: value for name, value in arguments.items() if value is not None}
    frames: dict[str, pd.DataFrame] = {}
    for role in (role for role in ROLES if role in given):
        given[role] = _table(role, given[role], frames)
    experts = given.get("assessments")
    if isinstance(experts, pd.DataFrame | str | os.PathLike | Mapping):
        given["assessments"] = _table("assessments", experts, frames)
    elif isinstance(experts, Assessment):
        given["assessments"] = [experts]
    if "target" in given:
        given["target"] = _target(given["target"])
    if isinstance(several := given.get("targets"), Mapping):
        given["targets"] = {name: _target(target) for name, target in several.items()}
    given["methods"] = _methods(given.get("methods"), given.pop("formula", None))
    short = {name: given.pop(name) for name in _SHORT if name in given}
    quick = given.pop("quick", False)
    document = {"version": VERSION} | _plain(given)
    for name, value in short.items():
        section, key = _SHORT[name]
        if section in ROLES and section not in document:
            raise InputError(f"{name} needs the {section} losses. Give {section}.")
        if key in document.setdefault(section, {}):
            raise InputError(f"{name} is given twice: alone, and in {section}. Give it once.")
        document[section][key] = _plain(value)
    study = checked(merged(QUICK, document) if quick else document, "the arguments")
    return anchored(study, Path.cwd(), frames), frames


def _table(role: str, value: Any, frames: dict[str, pd.DataFrame]) -> dict[str, Any]:
    section = dict(value) if isinstance(value, Mapping) else {"file": value}
    if "file" not in section:
        raise InputError(
            f'{role} must be a data frame, a path, or options with one as their "file".'
        )
    parts = section["file"] if isinstance(section["file"], list | tuple) else [section["file"]]
    names = []
    for number, part in enumerate(parts, start=1):
        if isinstance(part, pd.DataFrame):
            # A later change to the user's frame must not reach the record of this run.
            frame, suffix = part.copy(), f"-{number}" * (number > 1)
            frame.attrs["source"] = source_of(part, f"the {role} table".replace("banks", "bank"))
            part = f"input-{role}{suffix}.csv"
            frames[part] = frame
        names.append(part)
    return section | {"file": names if len(names) != 1 else names[0]}


def _target(target: Any) -> Any:
    """A target as a study file writes it: by period, a list for each column or business line."""
    target = nested(target)
    if not isinstance(target, pd.DataFrame):
        return target
    target = target.drop(columns="bank", errors="ignore")
    if len(target) == 1:
        return target.to_dict("records")[0]
    lines = {c: pd.DataFrame(list(target[c])).to_dict("list") for c in line_columns(target)}
    return target.to_dict("list") | lines


def _methods(methods: Any, formula: str | None) -> list[dict[str, Any]]:
    methods = DEFAULT_METHODS[VERSION] if methods is None else methods
    found = [_method(m) for m in (methods if isinstance(methods, list | tuple) else [methods])]
    for method in found if formula else ():
        if len(found) == 1 or "location" not in str(method.get("name")).lower():
            method.setdefault("formula", formula)
    return found


def _method(method: Any) -> dict[str, Any]:
    if isinstance(method, ScalingModel):
        return {"name": standard_name(type(method).__name__)} | _fields(method)
    return dict(method) if isinstance(method, Mapping) else {"name": method}


def _fields(value: Any) -> dict[str, Any]:
    """A dataclass's fields that differ from their defaults. TOML writes None as false."""
    found = {}
    for field in dataclasses.fields(value):
        default = field.default_factory() if callable(field.default_factory) else field.default
        own = getattr(value, field.name)
        if type(own) is not type(default) or own != default:
            found[field.name] = False if own is None else own
    return found


def _plain(value: Any) -> Any:
    """A value as a study file holds it, so that the file repeats the run."""
    if isinstance(value, pd.DataFrame):
        value = [row.dropna().to_dict() for _, row in value.astype(object).iterrows()]
    if isinstance(value, Assessment | Priors):
        value = _fields(value)
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index):
        return [_plain(item) for item in value]
    if isinstance(value, dt.datetime):
        return value.date()
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | dt.date):
        raise InputError(
            f"A study file cannot hold a {type(value).__name__}, so the study could not be "
            "repeated. Give the option as text, numbers, lists or mappings."
        )
    return value
