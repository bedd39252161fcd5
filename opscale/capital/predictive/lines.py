"""How a target's sizes by business line divide its number of losses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.cells import spelled
from opscale.errors import DataWarning, warn
from opscale.scaling.base import ScalingFit
from opscale.scaling.hierarchical.structure import Structure
from opscale.scaling.line_sizes import LINE


def shares_by_size(
    fit: ScalingFit, structure: Structure, name: str, lines: list[str], sizes: Array, shares: Array
) -> Array:
    """Shares by period and cell, with each line's count a power of its own size.

    ``lines`` has each cell's line, and ``sizes`` the shape of ``shares``. That needs external
    losses with the size of their own line. Otherwise the shares stay the peers'.
    """
    data = fit.data
    keys = [key for key in ("bank", "year", "quarter") if data is not None and key in data]
    if (
        data is None
        or keys[:2] != ["bank", "year"]
        or data.groupby(keys, observed=True)[name].nunique().max() < 2
    ):
        warn(
            DataWarning(
                f"The fit does not know the peers' {name} by line, so the target's sizes move "
                "each line's amounts, but not its share of the count. Give each external loss the "
                "size of its own line, and use a fit that has its data."
            )
        )
        return shares
    prior = structure.prior_mean("frequency_elasticity")
    power = fit.params.get(("frequency", f"log({name})"), prior)
    line = pd.Series(spelled(data[LINE], LINE), data.index)
    peers = (data[name] ** power).groupby([line, data["bank"]], observed=True).mean()
    rates = (line.value_counts() / peers.groupby(level=0).sum())[lines].to_numpy()
    same_line = np.equal.outer(np.array(lines, dtype=object), np.array(lines, dtype=object))
    found = shares / (shares @ same_line) * rates * sizes**power
    return np.asarray(found / found.sum(axis=1, keepdims=True))
