"""The losses counted in each row of the bank table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import check_banks, match_rows
from opscale.data.checks import refuse_rows, require_columns, require_table, whole_numbers
from opscale.data.losses import thresholds_of
from opscale.errors import DataWarning, InputError, listing, warn
from opscale.estimation.summary import money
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


def given_counts(
    table: pd.DataFrame, banks: pd.DataFrame | None, name: str
) -> tuple[pd.DataFrame, Array]:
    """A table that already has the counts, and those."""
    if banks is not None:
        raise InputError("With count=, fit takes one table: the one that has the counts.")
    table = require_table(table, "the counts").copy()
    require_columns(table, [name], "the table", "count= names the column of counts.")
    counts = whole_numbers(table, name).to_numpy(float, na_value=np.nan)
    problem = f"Column {name!r} is empty or negative"
    refuse_rows(table, ~(counts >= 0), problem, "Write 0 for no loss.", counts)
    return table, counts


def counting_threshold(losses: pd.DataFrame, threshold: float | None) -> float:
    """The amount from which to count, which is one that every source records."""
    highest = float(thresholds_of(losses).max())
    if threshold is not None and threshold < highest:
        raise InputError(
            f"Losses cannot be counted from {money(threshold)}, since some were recorded "
            f"only from {money(highest)}. Count from there, and give the lower threshold to "
            "frequency(), with a severity."
        )
    if threshold is None and (below := int((losses["amount"] < highest).sum())):
        warn(
            DataWarning(
                f"The losses have different thresholds, so they are counted from the highest, "
                f"{money(highest)}, which leaves out {below:,}. In Python, "
                "FrequencyScaling(threshold=) confirms it."
            )
        )
    return highest if threshold is None else float(threshold)
