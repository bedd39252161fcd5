"""Ways in which the internal losses can have shaped what they are asked to judge."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale.data.bank_names import reduced
from opscale.data.banks import bank_names
from opscale.errors import InferenceWarning, listing, warn
from opscale.scaling.base import ScalingFit

# A method that uses the internal losses leaves its name under this key of the table's attrs.
_TUNED = "tuned_on_internal"
_FEWEST_REPEATS = 3


def tuned_method(scaled: pd.DataFrame, fit: ScalingFit | None) -> str:
    """The name of the method, if it scaled the losses by looking at internal ones."""
    if fit is not None and fit.model.needs_internal:
        return type(fit.model).__name__
    return str(scaled.attrs.get(_TUNED, ""))


def warn_of_leakage(scaled: pd.DataFrame, internal: pd.DataFrame, fit: ScalingFit | None) -> bool:
    """Warn if the test is not independent of the scaling, and say whether it is not."""
    messages = []
    if method := tuned_method(scaled, fit):
        messages.append(
            f"{method} was tuned on internal losses and forces the scaled ones to agree with "
            "them, so passing this test is no evidence for it. Test it on internal losses that "
            "it has not seen, such as later years'."
        )
    places = {"among the scaled losses": scaled}
    if fit is not None and fit.data is not None:
        places["in the fit"] = fit.data
    ours = _banks(internal)
    shared = {place: own for place, table in places.items() if (own := _own(table, internal, ours))}
    if shared:
        messages.append(
            f"The target's own losses ({next(iter(shared.values()))}) are "
            f"{' and '.join(reversed(shared))}, which biases the test toward agreement. "
            "Remove them from the external losses, then fit and scale again."
        )
    for message in messages:
        warn(InferenceWarning(message))
    return bool(messages)


def _own(external: pd.DataFrame, internal: pd.DataFrame, ours: dict[str, str]) -> str:
    """What shows that a table holds the target's losses, or nothing."""
    if banks := [ours[key] for key in sorted(ours.keys() & _banks(external).keys())]:
        return f"bank {listing(banks)}"
    if external.empty:
        return ""
    # A vendor may name the bank otherwise. Round amounts repeat by coincidence, and are ignored.
    theirs = external.get("original_amount", external["amount"]).to_numpy(float, na_value=np.nan)
    amounts = internal["amount"].to_numpy()
    distinct, rows, counts = np.unique(theirs, return_index=True, return_counts=True)
    at = np.searchsorted(distinct, amounts).clip(max=len(distinct) - 1)
    repeated, same = (distinct[at] == amounts) & (counts[at] == 1), "amount"
    if repeated.any() and "year" in external and "year" in internal:
        years = [table["year"].to_numpy(float, na_value=np.nan) for table in (external, internal)]
        repeated, same = repeated & (years[0][rows[at]] == years[1]), "amount and year"
    if repeated.sum() >= max(_FEWEST_REPEATS, (amounts >= distinct[0]).sum() / 2):
        return f"{repeated.sum():,} with the same {same}"
    return ""


def _banks(table: pd.DataFrame) -> dict[str, str]:
    if "bank" not in table:
        return {}
    names = bank_names(pd.DataFrame({"bank": table["bank"].dropna().unique()}))
    return {reduced(name): name for name in names}
