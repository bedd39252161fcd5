"""Plain facts to set beside the capital."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from opscale.study.outcome import Outcome

_LIKE_SIZED = 10


def capital_facts(outcome: Outcome) -> dict[str, float]:
    """Those of these that the data give.

    ``share_of_size`` is the capital over the target's size. ``own_worst_year`` is the bank's
    largest annual total. ``peer_worst_year`` is the largest per unit of size among the peers of a
    tenth of its size or more, times its size.
    ``lowest`` and ``highest`` span the capital of every method that uses scaled losses.
    ``without_assessments`` is the capital from the data alone, if experts add to it.
    """
    if (headline := outcome.headline) is None:
        return {}
    internal, peers = outcome.inputs.internal, outcome.fit.data
    facts: dict[str, Any] = {}
    if internal is not None and "year" in internal:
        counted = internal["amount"].where(internal["amount"] >= headline.threshold, 0.0)
        facts["own_worst_year"] = counted.groupby(internal["year"].to_numpy()).sum().max()
    size = outcome.sizes.get(outcome.label)
    ours = outcome.capital_target.get(size) if size else None
    if isinstance(ours, Mapping):
        facts["share_of_size"] = headline.value_at_risk / sum(ours.values())
    elif isinstance(ours, float):
        facts["share_of_size"] = headline.value_at_risk / ours
        if peers is not None and {"bank", "year"} <= set(peers):
            # A smaller bank's loss is a larger share of its size, so only the like-sized count.
            near = peers[peers[size] >= ours / _LIKE_SIZED]
            years = near.assign(amount=near["amount"] / near[size])
            totals = years.groupby(["bank", "year"], observed=True)["amount"].sum()
            facts["peer_worst_year"] = totals.max() * ours
    figures = [headline.value_at_risk, *outcome.results.get("severities", {}).get("capital", ())]
    figures += [one.capital for one in (outcome.results.get("forecast"),) if one is not None]
    if (known := pd.Series(figures).dropna()).nunique() > 1:
        facts |= {"lowest": known.min(), "highest": known.max()}
    facts["without_assessments"] = outcome.results.get("unassessed")
    return {name: float(value) for name, value in facts.items() if pd.notna(value)}
