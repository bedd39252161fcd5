"""The state of a dataclass: what a saved fit records of it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any


def state_of(value: Any) -> dict[str, Any]:
    """The fields of a dataclass, each under its name without a leading underscore."""
    return {key: getattr(value, name) for key, name in _field_names(value).items()}


def built_from(kind: Any, state: Mapping[str, Any]) -> Any:
    """The inverse of `state_of`. A field that the state lacks takes its default."""
    names = _field_names(kind)
    return kind(**{names[key]: value for key, value in state.items()})


def _field_names(kind: Any) -> dict[str, str]:
    return {f.name.removeprefix("_"): f.name for f in dataclasses.fields(kind) if f.init}
