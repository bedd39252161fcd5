"""Plain data as strict JSON and back, exactly, with only the listed classes ever built."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from opscale import errors
from opscale.errors import InputError, OpscaleWarning
from opscale.estimation.model import Frozen
from opscale.estimation.state import built_from, state_of
from opscale.severity.distributions.base import Distribution
from opscale.severity.families import FAMILIES, family_named
from opscale.severity.family import Family

_SEQUENCES = {"tuple": tuple, "set": set, "frozenset": frozenset}


def encode(value: Any, classes: Mapping[str, type]) -> Any:
    """A value as JSON's own types. Anything else is an object with a ``type``."""
    again = lambda item: encode(item, classes)  # noqa: E731
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "value": str(value)}
    if isinstance(value, list):
        return [again(item) for item in value]
    if type(value) in _SEQUENCES.values():
        return {"type": type(value).__name__, "items": again(list(value))}
    if isinstance(value, Mapping):
        kind = "frozen" if isinstance(value, Frozen) else "dict"
        return {"type": kind, "items": [[again(key), again(item)] for key, item in value.items()]}
    if isinstance(value, OpscaleWarning):
        return {"type": "warning", "kind": type(value).__name__, "message": str(value)}
    for stored in (name for name, kind in classes.items() if kind is type(value)):
        state = {name: again(part) for name, part in _state(value).items()}
        return {"type": "object", "class": stored, "state": state}
    kind, parts = _parts(value)
    return {"type": kind} | {name: again(part) for name, part in parts.items()}


def _state(value: Any) -> dict[str, Any]:
    """What a class states with ``state`` and ``from_state``, or else its fields."""
    if hasattr(value, "from_state"):
        return value.state()
    return vars(value) if isinstance(value, Distribution) else state_of(value)


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    if value is pd.NA or value is pd.NaT:
        return "missing", {}
    if isinstance(value, np.ndarray):
        return "array", {"dtype": value.dtype.str, "shape": list(value.shape)} | _cells(
            value.ravel()
        )
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, i].array for i in range(value.shape[1])]
        return "table", {"index": value.index, "names": value.columns, "columns": columns}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "name": value.name, "values": value.array}
    if isinstance(value, pd.MultiIndex):
        parts = {"levels": list(value.levels), "codes": list(value.codes)}
        return "multiindex", parts | {"names": list(value.names)}
    if isinstance(value, pd.Index):
        return "index", {"name": value.name, "values": value.array}
    if isinstance(value, pd.Categorical):
        parts = {"codes": value.codes, "levels": value.categories}
        return "categorical", parts | {"ordered": value.ordered}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "column", {"dtype": str(pd.Series(value[:0]).dtype)} | _cells(value)
    if isinstance(value, dt.date):
        return "time", {"value": value.isoformat()}
    if isinstance(value, pd.Period):
        return "period", {"value": str(value), "freq": value.freqstr}
    if isinstance(value, Family) and FAMILIES.get(value.name) is value:
        return "family", {"name": value.name}
    if hasattr(value, "logsf"):
        raise InputError(
            "The fit holds a distribution from outside opscale.severity, which cannot be saved. "
            "Give that distribution with severity.from_params and fit again."
        )
    raise InputError(
        f"The fit holds a value of type {type(value).__name__}, which cannot be saved. If that is "
        "in a column of the losses, make the column numbers or text and fit again."
    )


def _cells(values: Any) -> dict[str, Any]:
    return {"values": pd.Series(values).tolist() if values.dtype.kind in "Mm" else values.tolist()}


def decode(value: Any, classes: Mapping[str, type]) -> Any:
    """The inverse of `encode`."""
    again = lambda item: decode(item, classes)  # noqa: E731
    if isinstance(value, list):
        return [again(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind == "object":
        return _built(classes[value["class"]], {n: again(v) for n, v in value["state"].items()})
    if kind == "warning":
        known = {name: getattr(errors, name) for name in errors.__all__ if "Warning" in name}
        return known[value["kind"]](value["message"])
    parts = {name: again(part) for name, part in value.items() if name != "type"}
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](parts["items"])
    return _BUILDERS[kind](**parts)


def _built(kind: Any, state: dict[str, Any]) -> Any:
    if hasattr(kind, "from_state"):
        return kind.from_state(state)
    if not issubclass(kind, Distribution):
        return built_from(kind, state)
    # A distribution keeps what it computed from its arguments, not the arguments.
    distribution = object.__new__(kind)
    vars(distribution).update(state)
    return distribution


def _table(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    return table.set_axis(names, axis=1).set_axis(index)


_BUILDERS: dict[str, Any] = {
    "float": lambda value: float(value),
    "dict": lambda items: dict(items),
    "frozen": lambda items: Frozen(dict(items)),
    "missing": lambda: None,
    "array": lambda dtype, shape, values: np.array(values, dtype=dtype).reshape(shape),
    "table": _table,
    "series": lambda index, name, values: pd.Series(values, name=name).set_axis(index),
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda name, values: pd.Index(values, name=name, tupleize_cols=False),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "column": lambda dtype, values: pd.Series(values, dtype=dtype),
    "time": lambda value: pd.Timestamp(value),
    "period": lambda value, freq: pd.Period(value, freq),
    "family": family_named,
}
