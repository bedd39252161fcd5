"""Ways in which the internal losses can have shaped what they are asked to judge."""

from __future__ import annotations

import pandas as pd

from opscale.data.banks import bank_names
from opscale.errors import InferenceWarning, listing, warn
from opscale.scaling.base import ScalingFit

# A method that uses the internal losses leaves its name under this key of the table's attrs.
TUNED = "tuned_on_internal"
_FEWEST_REPEATS = 3


def warn_of_leakage(scaled: pd.DataFrame, internal: pd.DataFrame, fit: ScalingFit | None) -> bool:
    """Warn if the test is not independent of the scaling, and say whether it is not."""
    doubts = []
    if method := scaled.attrs.get(TUNED):
        doubts.append(
            f"{method} was tuned on internal losses and forces the scaled ones to agree with "
            "them, so passing this test is no evidence for it. Test it on internal losses that "
            "it has not seen, such as later years'."
        )
    places = {"among the scaled losses": scaled} | ({"in the fit": fit._losses} if fit else {})
    shared = {place: own for place, table in places.items() if (own := _own(table, internal))}
    if shared:
        doubts.append(
            f"The target's own losses ({next(iter(shared.values()))}) are "
            f"{' and '.join(reversed(shared))}, which flatters the test. Remove them from the "
            "external losses, then fit and scale again."
        )
    for doubt in doubts:
        warn(InferenceWarning(doubt))
    return bool(doubts)


def _own(external: pd.DataFrame, internal: pd.DataFrame) -> str:
    """What shows that a table holds the target's losses, or nothing."""
    ours = _banks(internal)
    if banks := [ours[key] for key in sorted(ours.keys() & _banks(external).keys())]:
        return f"bank {listing(banks)}"
    # A vendor may name the bank otherwise. Round amounts repeat by chance, and are ignored.
    amount = "original_amount" if "original_amount" in external else "amount"
    keys = ["year"] if "year" in external and "year" in internal else []
    theirs = external[[amount, *keys]].set_axis(["amount", *keys], axis=1)
    visible = internal.loc[internal["amount"] >= theirs["amount"].min(), ["amount", *keys]]
    theirs = theirs[theirs["amount"].isin(visible["amount"])].drop_duplicates("amount", keep=False)
    repeats = len(visible.merge(theirs))
    if repeats >= max(_FEWEST_REPEATS, len(visible) / 2):
        return f"{repeats:,} with the same amount{' and year' if keys else ''}"
    return ""


def _banks(table: pd.DataFrame) -> dict[str, str]:
    if "bank" not in table:
        return {}
    names = bank_names(table[["bank"]].dropna().drop_duplicates())
    return {name.strip().casefold(): name for name in names}
