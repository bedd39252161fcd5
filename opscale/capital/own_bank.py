"""The target's own losses among the external ones, under any spelling of its name."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from opscale.data.bank_names import pair_names
from opscale.data.banks import bank_names, distinct_banks
from opscale.errors import DroppedRowsWarning, listing, warn


def names_in(table: pd.DataFrame | None) -> list[str]:
    """The banks that a table names."""
    if table is None or "bank" not in table:
        return []
    return distinct_banks(table["bank"].drop_duplicates().dropna().to_frame())[1]


def without_own_losses(
    external: pd.DataFrame, own: Collection[str], others: Collection[str] = ()
) -> pd.DataFrame:
    """The external losses less those of the banks ``own``, which a warning lists.

    Names match as in `match_banks`, unless they are among ``others``, the known other banks.
    """
    found = [
        name
        for name in (names_in(external) if own else ())
        if name not in others and any(pair_names([name], [ours]) for ours in own)
    ]
    if not found:
        return external
    mask = external["bank"].notna().to_numpy(copy=True)
    mask[mask] = pd.Index(bank_names(external[mask])).isin(found)
    warn(
        DroppedRowsWarning(
            f"{mask.sum():,} external losses of {listing(found)} were left out, because the "
            "internal losses name that bank too and the figures would count them twice. Remove "
            "them from the external losses to confirm it, or rename the bank if it is another.",
            external[mask].copy(),
            "the target's own loss",
        )
    )
    return external[~mask]
