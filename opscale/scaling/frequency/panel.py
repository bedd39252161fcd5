"""The losses counted in each row of the bank table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks, match_rows
from opscale.errors import DataWarning, InputError, listing, warn
from opscale.scaling.frequency.likelihood import DISPERSED


def warn_of_empty_banks(
    table: pd.DataFrame, counts: Array, means: Array, family: str, log_theta: float
) -> None:
    """Warn of banks whose lack of any loss the model cannot explain."""
    log_none = (
        -np.exp(log_theta) * np.log1p(means / np.exp(log_theta)) if family in DISPERSED else -means
    )
    periods = pd.DataFrame({"losses": counts, "log_none": log_none, "mean": means})
    banks = periods.groupby(table["bank"].astype(str).to_numpy()).sum().sort_values("log_none")
    empty = banks[(banks["losses"] == 0) & (banks["log_none"] < np.log(1e-3 / len(banks)))]
    if len(empty):
        warn(
            DataWarning(
                f"No loss of {listing(empty.index, 3)} is counted, where the model expects "
                f"{empty['mean'].sum():,.0f}. If the database does not cover a bank, as it may not "
                "cover the target, remove its rows from the bank table: they lower the frequency."
            )
        )


def count_losses(
    losses: pd.DataFrame, banks: pd.DataFrame | None, threshold: float
) -> tuple[pd.DataFrame, Array]:
    """The checked bank table, and each row's number of losses from the threshold up."""
    if banks is None:
        raise InputError(
            "Counting losses needs the bank table, with the periods that had none: "
            "fit(losses, banks), or --banks."
        )
    banks = check_banks(banks)
    rows = match_rows(losses, banks)
    years = banks["year"].to_numpy(int)
    outside = (years < years[rows].min()) | (years > years[rows].max())
    if outside.any():
        warn(
            DataWarning(
                f"The bank table has years before the first loss or after the last: "
                f"{listing(np.unique(years[outside]))}. They count as years without a loss. "
                "Remove them if the database does not cover them."
            )
        )
    return banks, np.bincount(rows, losses["amount"] >= threshold, len(banks))
