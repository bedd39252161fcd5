"""Merging the levels of a category that have too few losses for coefficients of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale.data.checks import check_number, refuse_rows, require_columns, require_table
from opscale.errors import InputError
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MergedLevels(Result):
    """Losses whose rare levels are merged, and the rule, for other tables and for targets.

    Attributes
    ----------
    losses : pandas.DataFrame
        The same rows, with the merged levels renamed.
    groups : dict
        For each column in which levels were merged, each of them with its new name.
    """

    losses: pd.DataFrame
    groups: dict[str, dict[Any, str]]

    def apply(self, data: pd.DataFrame | Mapping[str, object]) -> pd.DataFrame | dict[str, object]:
        """Rename the merged levels in a table, a target, or a mix of shares.

        Parameters
        ----------
        data : pandas.DataFrame or mapping
            A table, such as the internal losses; a target, such as ``{"event_type": "Internal
            Fraud"}``; or a mix, whose merged levels' shares are added up.

        Returns
        -------
        pandas.DataFrame or dict
            A copy.
        """
        if isinstance(data, Mapping):
            return {
                name: _renamed(value, self.groups.get(name, {})) for name, value in data.items()
            }
        table = require_table(data, "the data, if it is not a mapping,").copy()
        for name in (name for name in self.groups if name in table):
            group, column = self.groups[name], table[name]
            values = column.astype(object).map({v: group.get(v, v) for v in column.unique()})
            if isinstance(column.dtype, pd.CategoricalDtype):
                order = dict.fromkeys(group.get(v, v) for v in column.cat.categories)
                values = pd.Categorical(values, list(order))
            elif column.dtype.kind in "fiub":
                values = pd.Categorical(values)
            table[name] = values
        return table

    def summary(self) -> Summary:
        """Each merged level, with its number of losses."""
        facts = {}
        for name, group in self.groups.items():
            label = next(iter(group.values()))
            facts[name] = f"{label} ({(self.losses[name] == label).sum():,} losses)"
        return summarise("Merged levels", facts, notes=() if facts else ["No level is rare."])


def merge_rare_levels(
    losses: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    min_share: float | Mapping[str, float] = 0.05,
) -> MergedLevels:
    """Merge the rare levels of each column into one, which is named after them all.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table. Rows are counted, not weights, since it is rows that carry information.
    columns : str or sequence of str
        The categorical columns.
    min_share : float or mapping, default 0.05
        A level with a smaller share of the rows is rare. A mapping gives each column its own.
        A level that is the only rare one joins the next smallest.

    Returns
    -------
    MergedLevels
        With ``losses``, ``groups`` and ``apply()``.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"amount": 1e6, "region": list("AAAABBBBCD")})
    >>> merged = ops.scaling.merge_rare_levels(losses, "region", min_share=0.2)
    >>> merged.apply({"region": "D"})
    {'region': 'C + D'}
    """
    table, names = require_table(losses, "the losses"), np.ravel(columns).tolist()
    require_columns(table, names, "the loss table", "Join the bank table first if it is there.")
    shares = min_share if isinstance(min_share, Mapping) else dict.fromkeys(names, min_share)
    if set(shares) != set(names):
        raise InputError("min_share must be one number, or have one for each of the columns.")
    groups = {}
    for name in names:
        refuse_rows(table, table[name].isna(), f"Column {name!r} is empty", "Fill in those rows.")
        counts = table[name].astype(object).value_counts()
        rising = sorted(counts.index, key=lambda level: (counts[level], str(level)))
        least = check_number("min_share", shares[name], 0, 1) * len(table)
        rare = int((counts < least).sum())
        if not rare:
            continue
        if max(rare, 2) >= len(rising):
            raise InputError(
                f"Merging would leave {name!r} with one level. Lower min_share, or leave the "
                "column out of the model."
            )
        members = sorted(rising[: max(rare, 2)], key=str)
        groups[name] = dict.fromkeys(members, " + ".join(map(str, members)))
    merged = MergedLevels(losses=table, groups=groups)
    return replace(merged, losses=merged.apply(table))


def _renamed(value: Any, group: Mapping[Any, str]) -> Any:
    if not group:
        return value
    if not isinstance(value, Mapping | pd.Series):
        return value if np.ndim(value) else group.get(value, value)
    shares: dict[Any, float] = {}
    for level, share in value.items():
        name = group.get(level, level)
        shares[name] = shares.get(name, 0.0) + check_number("A share", share, 0, closed=True)
    return shares
