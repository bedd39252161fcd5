"""A check of a capital figure against the losses that the bank has already had."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from opscale.errors import TailWarning, warn
from opscale.estimation.summary import money


def warn_if_reached(
    capital: float, level: float, losses: pd.DataFrame | None, threshold: float = 0.0
) -> None:
    """Warn if a year's total of the bank's own losses, or a single loss, reaches the capital.

    ``losses`` is a checked loss table, of which those from ``threshold`` up count. Below the 99%
    level some years should exceed the value at risk, so only too many of them draw the warning.
    """
    if losses is None or (kept := losses[losses["amount"] >= threshold]).empty:
        return
    years = kept["year"].dropna() if "year" in kept else pd.Series()
    totals = kept["amount"].groupby(kept["year"].to_numpy()).sum() if len(years) else pd.Series()
    largest, reached = float(kept["amount"].max()), int((totals >= capital).sum())
    if not reached and largest < capital:
        return
    span = int(np.ptp(years.to_numpy(float))) + 1 if len(years) else 1
    if level < 0.99 and special.bdtrc(max(reached, 1) - 1, span, 1 - level) > 0.05:
        return
    what = f"One of the bank's own losses is {money(largest)}"
    if reached and totals.max() >= largest:
        what = f"The bank's own losses in {int(totals.idxmax())} total {money(totals.max())}"
        what += f" (the largest is {money(largest)})"
    warn(
        TailWarning(
            f"{what}, which reaches the {100 * level:g}% annual loss of {money(capital)}. That "
            f"should happen in one year of {1 / (1 - level):,.0f}, so the capital is probably too "
            "low. Check the largest losses, then use a heavier tail or add a scenario."
        )
    )
