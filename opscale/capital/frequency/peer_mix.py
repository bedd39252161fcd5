"""How the external losses say that the target's would divide among the cells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.cell_severity.assign import Recipe
from opscale.capital.cells import Losses
from opscale.data.banks import bank_names
from opscale.errors import InputError, collect
from opscale.scaling.frequency.cell_mix import at_size, log_size_offsets


def peer_counts(
    recipe: Recipe, own: Losses, other: Losses, table: pd.DataFrame | None, fit: Any, target: Any
) -> Array:
    """The external losses' number, divided among the cells as losses from the threshold are.

    ``table`` has the rows of ``other``. With a ``fit``, banks of the target's size count most.
    """
    cells, kept = recipe.cells, other.amount >= recipe.threshold
    if table is None or not kept.any() or len(cells) < 2:
        return np.zeros(len(cells))
    above, table = other.above(recipe.threshold), table[kept]
    weights, filled = above.weight.copy(), np.unique(above.cell).tolist()
    if (above.threshold > recipe.threshold).any():
        # A loss from a high threshold stands for the smaller ones of its cell (Horvitz-Thompson).
        pooled = replace(recipe, severity="pooled", gross_up=False, given={})
        try:
            with collect(quiet=True):
                choices = pooled.choices(filled, own, other, {})
        except InputError:  # too few losses for a severity
            choices = {}
        logs = np.zeros(len(weights))
        for cell, choice in choices.items():
            rows = above.cell == cell
            logs[rows] = -choice.distribution.logsf(above.threshold[rows])
        weights *= np.exp(logs - logs.max())
    if (offsets := _offsets(table, fit, target)) is not None:
        weights = at_size(table, weights, cells.by, offsets)
    shares = np.bincount(above.cell, weights, len(cells)) / weights.sum()
    # Rounded, so that the optimiser's last digits, which depend on the unit, do not reach a rate.
    shares = np.array([float(f"{share:.3g}") for share in shares])
    return len(above) * shares / shares.sum()


def _offsets(table: pd.DataFrame, fit: Any, target: Any) -> Array | None:
    """The log size of each loss's bank less the target's. Scaling has overwritten the row's own."""
    if fit is None or fit.data is None or target is None:
        return None
    if not all("bank" in t and t["bank"].notna().all() for t in (table, fit.data)):
        return (
            log_size_offsets(fit, target)[at] if (at := _same_rows(table, fit.data)).size else None
        )
    by_bank = pd.DataFrame(log_size_offsets(fit, target)).groupby(bank_names(fit.data)).mean()
    return by_bank.reindex(bank_names(table)).fillna(by_bank.mean()).to_numpy()


def _same_rows(table: pd.DataFrame, fitted: pd.DataFrame) -> Array:
    """The positions of a table's rows among the fitted ones, or none if they are other rows."""
    if fitted.index.is_unique and ((at := fitted.index.get_indexer(table.index)) >= 0).all():
        amounts = table.get("original_amount", table["amount"]).to_numpy()
        if np.array_equal(amounts, fitted["amount"].to_numpy()[at]):
            return at
    return np.zeros(0, dtype=int)
