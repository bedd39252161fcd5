"""Finding the target in the bank table and among the external losses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale.capital.own_bank import names_in, without_own_losses
from opscale.data import match_banks
from opscale.data.bank_names import suggestions
from opscale.data.banks import bank_names
from opscale.data.lookups import Lookup
from opscale.errors import DataWarning, InputError, listing, warn

_SAME_SIZE = 0.005  # a size that is rounded to three digits is this near
_NEIGHBOURS, _LEAST_EXPECTED = 5, 3


def separate(
    tables: dict[str, pd.DataFrame], target: pd.DataFrame, aliases: Lookup | None
) -> tuple[pd.DataFrame, list[str], bool]:
    """The external losses without the target's own, and the target's names in the bank table.

    The last result says that the internal losses gave those names.
    """
    external, banks, internal = tables["external"], tables.get("banks"), tables.get("internal")
    own, known, matched = names_in(internal), names_in(banks), []
    if own and banks is not None:
        try:
            review = match_banks(pd.DataFrame({"bank": own}), banks, aliases=aliases).names
            matched = sorted(set(review["bank"].dropna()))
        except InputError as error:
            warn(DataWarning(f"The target was not found in the bank table. {error}"))
    others = set(known) - set(matched) if matched else set()
    kept = without_own_losses(external, [*own, *matched], others)
    if kept.empty:
        raise InputError(
            f"Every external loss belongs to {listing(own)}, which the internal losses name too. "
            "Give other banks' losses as the external ones, or correct the bank column."
        )
    if own and not matched and len(kept) == len(external):
        near = suggestions(own, sorted({*known, *names_in(kept)}))
        for name, bank in list(near.items())[:1]:
            warn(
                DataWarning(
                    f"The internal losses name {name!r}, and the other files {bank!r}. If that is "
                    "the target, its losses and years count as a peer's: spell them alike."
                )
            )
    if not matched and banks is not None and "bank" in kept:
        return kept, _by_size(kept, banks, target), False
    return kept, matched, bool(matched)


def _by_size(external: pd.DataFrame, banks: pd.DataFrame, target: pd.DataFrame) -> list[str]:
    """The one bank that has the target's size, and no loss where its neighbours have several."""
    sizes = [c for c in target.select_dtypes("float") if c in banks.select_dtypes("number")]
    if not sizes or target.empty:
        return []
    names = pd.Series(bank_names(banks))
    values, wanted = banks[sizes].to_numpy(float, na_value=np.nan), target[sizes].to_numpy()
    same = np.isclose(values[:, None], wanted, rtol=_SAME_SIZE, atol=0).all(axis=2).any(axis=1)
    silent = set(names[same]) - set(names_in(external))
    if len(silent) != 1:
        return []
    name, periods = silent.pop(), names.value_counts().sort_index()
    rates = (
        pd.Series(bank_names(external)).value_counts().reindex(periods.index).fillna(0) / periods
    )
    ranks = pd.Series(values[:, 0]).groupby(names).mean().rank()
    nearest = (ranks - ranks[name]).abs().drop(name).nsmallest(_NEIGHBOURS).index
    return [name] if rates[nearest].median() * periods[name] >= _LEAST_EXPECTED else []
