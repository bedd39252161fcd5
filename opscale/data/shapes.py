"""Clean simulated tables rewritten in the shapes in which banks keep such data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale.data.basel import BUSINESS_LINES, EVENT_TYPES

_DAY_FIRST = "%d/%m/%Y"


def as_ledger(losses: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Postings that sum to these gross losses, with reversals, recoveries and near misses."""
    rng, count = np.random.default_rng(seed), len(losses)
    events = pd.DataFrame(
        {
            "Event ID": [f"OR-{number:05d}" for number in range(1, count + 1)],
            "Posting Date": losses["date"].to_numpy(),
            "Business Line": losses["business_line"].to_numpy(),
            "Event Type": losses["event_type"].to_numpy(),
        }
    )
    cents = np.round(losses["amount"].to_numpy() * 100)

    def part(probability: float, high: float) -> np.ndarray:
        return np.round(cents * rng.uniform(0.1, high, count)) * (rng.random(count) < probability)

    provision, mistake, recovery = part(0.4, 0.9), part(0.05, 50), part(0.2, 0.6)
    postings = [
        ("Loss", cents - provision, 0),
        ("Provision", provision, 90),
        ("Loss", mistake, 30),
        ("Reversal", -mistake, 31),
        ("Recovery", -recovery, 200),
    ]
    parts = [
        events.assign(
            **{"Posting Date": events["Posting Date"] + pd.Timedelta(days=delay)},
            **{"Posting Type": kind, "Amount": amounts / 100},
        )[amounts != 0]
        for kind, amounts, delay in postings
    ]
    near = events.iloc[::50].assign(**{"Posting Type": "Near miss", "Amount": 0.0})
    near["Event ID"] = near["Event ID"].str.replace("OR", "NM")
    ledger = pd.concat([*parts, near]).sort_values(["Event ID", "Posting Date"], kind="stable")
    return ledger.assign(**{"Posting Date": ledger["Posting Date"].dt.strftime(_DAY_FIRST)})


def as_consortium_extract(losses: pd.DataFrame, banks: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The losses with level-2 codes, a size band and three dates, and some credit losses."""
    rng = np.random.default_rng(seed)
    credit = losses.iloc[::40].assign(amount=lambda rows: (1.5 * rows["amount"]).round(2))
    rows = pd.concat([losses.assign(credit="N"), credit.assign(credit="Y")])
    rows = rows.sort_index(kind="stable").reset_index(drop=True)
    bands = pd.qcut(banks.groupby("bank")["assets"].mean(), 3, ["Small", "Medium", "Large"])

    def codes(prefix: str, column: str, names: tuple[str, ...]) -> list[str]:
        second = rng.integers(1, 3, len(rows))
        pairs = zip(rows[column], second, strict=True)
        return [f"{prefix}{names.index(name) + 1:02d}{level:02d}" for name, level in pairs]

    def day(delay: int) -> pd.Series:
        return (rows["date"] + pd.Timedelta(days=delay)).dt.strftime(_DAY_FIRST)

    recovered = rng.uniform(0, 0.5, len(rows)) * (rng.random(len(rows)) < 0.2)
    return pd.DataFrame(
        {
            "Event Reference": [f"E{number:06d}" for number in range(1, len(rows) + 1)],
            "Member": rows["bank"],
            "Size Band": rows["bank"].map(bands),
            "Business Line Code": codes("BL", "business_line", BUSINESS_LINES),
            "Event Type Code": codes("EL", "event_type", EVENT_TYPES),
            "Date of Occurrence": day(0),
            "Date of Discovery": day(30),
            "Date of Recognition": day(90),
            "Gross Loss Amount": rows["amount"],
            "Direct Recovery": (rows["amount"] * recovered).round(2),
            "Credit Related": rows["credit"],
        }
    )


def as_wide_table(banks: pd.DataFrame) -> pd.DataFrame:
    """The assets, with a row for each bank and a column for each year."""
    wide = banks.pivot(index="bank", columns="year", values="assets")
    return wide.rename(columns=str).rename_axis(index="Bank", columns=None).reset_index()
