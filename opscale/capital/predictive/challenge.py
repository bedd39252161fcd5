"""The challenge table: experts' losses beside the model's and the peers'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.cells import spelled
from opscale.capital.predictive.assessment import ALL, Assessment, locate
from opscale.capital.predictive.layout import Layout
from opscale.capital.predictive.plan import percentiles
from opscale.capital.predictive.rates import Rates
from opscale.errors import collect
from opscale.scaling.base import ScalingFit
from opscale.scaling.line_sizes import LINE, lines_in, lines_of


def challenge_table(
    assessments: Sequence[Assessment],
    model: Rates,
    fit: ScalingFit,
    layout: Layout,
    draws: Callable[[Callable[[Rates], Array]], Array] | None,
    confidence: float,
) -> pd.DataFrame:
    """A row for each point of each assessment, as `Forecast.challenge` describes."""
    rows, scaled = [], _scaled(fit, layout)
    for one in assessments:
        key, inside = locate(one.cell, model.cells)
        rates = model.mixed(inside).rate(np.array(list(one.points.values())))
        peers = scaled
        for column, label in zip(model.cells.by, key, strict=True):
            if peers is not None and label != ALL:
                peers = peers[np.array(spelled(peers[column], column), dtype=object) == label]
        for (years, loss), rate in zip(one.points.items(), rates, strict=True):
            implied = 1 / rate if rate > 1e-290 else np.inf
            row = {"assessment": one.label, "years": years, "assessed": loss}
            rows.append(row | {"implied_years": implied} | _nearest(peers, loss))
    table, levels = pd.DataFrame(rows), partial(_levels, assessments)
    table.insert(3, "model", levels(model))
    ends = np.nan if draws is None else percentiles(draws(levels), confidence)
    for place, name in enumerate(("lower", "upper"), start=4):
        table.insert(place, name, np.nan if draws is None else ends[name])  # type: ignore[index]
    table.insert(6, "ratio", table["assessed"] / table["model"])
    verdicts = {
        "the model's is below the threshold": table["model"].isna(),
        "below the model's interval": table["assessed"] < table["lower"],
        "above the model's interval": table["assessed"] > table["upper"],
        "no interval": table["lower"].isna(),
    }
    verdict = np.select(list(verdicts.values()), list(verdicts), "within the model's interval")
    table.insert(8, "verdict", verdict)
    return table.set_index(["assessment", "years"])


def _levels(assessments: Sequence[Assessment], rates: Rates) -> Array:
    return np.hstack(
        [
            rates.mixed(locate(one.cell, rates.cells)[1]).return_levels(np.array(list(one.points)))
            for one in assessments
        ]
    )


def _scaled(fit: ScalingFit, layout: Layout) -> pd.DataFrame | None:
    """The fitted losses at the target's size, each in its own cell and regime."""
    if (losses := fit.data) is None:
        return None
    today, yearly = layout.periods.states[0], layout.structure.yearly
    target = {c: today[c] for c in fit.covariates if c in today and c not in (*yearly, "year")}
    if (lines := lines_of(target)) and LINE in losses:
        losses = losses[np.isin(lines_in(losses), lines)]
    with collect(quiet=True):
        return fit.scale(losses, target) if target else losses


def _nearest(losses: pd.DataFrame | None, amount: float) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(("larger", "nearest_below", "nearest_above"), np.nan)
    found |= dict.fromkeys(("row_below", "row_above"))
    if losses is not None:
        below, above = (losses["amount"][(losses["amount"] > amount) == side] for side in (0, 1))
        found |= {"larger": len(above), "nearest_below": below.max(), "nearest_above": above.min()}
        found["row_below"] = below.idxmax() if len(below) else None
        found["row_above"] = above.idxmin() if len(above) else None
    return found
