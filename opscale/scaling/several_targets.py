"""Scaling to several targets at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy

import pandas as pd

from opscale.data.quality import STACKED
from opscale.errors import InputError, collect, warn
from opscale.scaling.target import TargetLike


def scale_each(
    scale: Callable[[TargetLike], pd.DataFrame], targets: Mapping[str, TargetLike]
) -> pd.DataFrame:
    """Stack each target's scaled losses, and say which target a warning or an error is about."""
    given = list(targets.values()) if isinstance(targets, Mapping) else []
    if not given or not all(isinstance(t, Mapping | pd.Series | pd.DataFrame) for t in given):
        raise InputError('Give each target under its name, as in {"London": {"assets": 2e11}}.')
    tables, found = [], {}
    for name, target in targets.items():
        try:
            with collect(quiet=True) as found[name]:
                scaled = scale(target)
        except InputError as error:
            raise InputError(f"Scaling to {name}: {error}") from None
        if "target" in scaled:
            raise InputError("The losses have a column 'target' already. Rename or drop it.")
        tables.append(scaled.assign(target=name))
    common = set.intersection(*(set(map(str, warnings)) for warnings in found.values()))
    with collect():
        for name, warnings in found.items():
            for warning in map(copy, warnings):
                if str(warning) not in common:
                    warning.args = (f"Scaling to {name}: {warning}",)
                warn(warning)
    stacked = pd.concat(tables)
    stacked.attrs[STACKED] = True
    return stacked
