"""Data-quality checks: the faults that stop a fit, and the warnings that do not."""

from __future__ import annotations

import datetime as dt

import numpy as np
import pandas as pd

from opscale.data.bank_names import grouped, reduced
from opscale.data.basel import CATEGORIES
from opscale.data.checks import rows_of
from opscale.errors import listing

# Heaping must be significant at this level, as well as large enough to matter.
_ALPHA = 1e-4


def faults(table: pd.DataFrame) -> list[str]:
    """Every kind of row that stops a fit, where `check_losses` names only the first."""
    amount = table["amount"]
    drop = 'Correct them, or drop them with drop="{}" (--drop-{}).'.format
    positive = drop("non_positive", "non-positive")
    tests = [
        (amount.isna(), "The amount is missing", positive, None),
        (amount == 0, "The amount is zero", positive, None),
        (
            amount < 0,
            "The amount is negative",
            "If the file books losses as negative numbers, change their sign. " + positive,
            amount,
        ),
    ]
    if "threshold" in table:
        below = (amount > 0) & (amount < table["threshold"])
        remedy = "Check the threshold and the unit. " + drop("below_threshold", "below-threshold")
        tests.append((below, "The amount is below its threshold", remedy, amount))
    return [
        f"{problem} in {rows_of(table, mask, values)}. {remedy}"
        for mask, problem, remedy, values in tests
        if mask.any()
    ]


def quality_warnings(table: pd.DataFrame) -> list[str]:
    """What a fit would accept but a validator would ask about, as sentences."""
    table = table[table["amount"] > 0]
    if table.empty:
        return []
    checks = (_gaps, _repeats, _heaped_dates, _future, _heaped_amounts, _extremes, _no_threshold)
    return [text for check in checks for text in check(table)] + similar_banks(table)


def similar_banks(table: pd.DataFrame) -> list[str]:
    """Names that may be one bank spelled in several ways."""
    if "bank" not in table:
        return []
    groups = grouped(sorted(map(str, table["bank"].dropna().unique())), reduced)
    similar = [listing(names) for names in groups.values() if len(names) > 1]
    if not similar:
        return []
    return [
        f"These names count as different banks, but differ only in case, punctuation or legal "
        f"suffix: {'; '.join(similar[:5])}{' and others' if len(similar) > 5 else ''}. Spell each "
        "bank one way."
    ]


def _gaps(table: pd.DataFrame) -> list[str]:
    return [
        f"Column {name!r} is empty in {rows_of(table, table[name].isna())}. A model that uses it "
        "will refuse those rows."
        for name in ("bank", "date", "year", *CATEGORIES, "assets")
        if name in table and table[name].isna().any()
    ]


def _repeats(table: pd.DataFrame) -> list[str]:
    whole = table.duplicated()
    found = []
    if whole.any():
        found.append(
            f"An earlier row is repeated in {rows_of(table, whole, table['amount'])}. Repeats are "
            "kept. Remove any that is one loss entered twice."
        )
    if "date" in table:
        keys = [name for name in ("bank", "date", "amount") if name in table]
        partly = table.duplicated(keys) & ~whole & table["date"].notna()
        if partly.any():
            found.append(
                f"The {', '.join(keys[:-1])} and amount of an earlier row recur in "
                f"{rows_of(table, partly, table['amount'])}. If one event is split over several "
                "rows, add them up."
            )
    return found


def _significant(count: int, total: int, share: float, tries: int = 1) -> bool:
    from scipy.special import bdtrc

    return bool(tries * bdtrc(count - 1, total, min(share, 1)) < _ALPHA)


def _heaped_dates(table: pd.DataFrame) -> list[str]:
    if "date" not in table or table["date"].isna().all():
        return []
    dates = table["date"].dropna().dt
    days = pd.Series(dates.tz_localize(None).to_numpy("datetime64[D]")).value_counts().sort_index()
    total, calendar = int(days.sum()), days.index
    span = (calendar[-1] - calendar[0]).days + 1
    if span < 60:
        return []
    # Each kind of day, with the most that its share can be if losses fall on weekdays only.
    kinds = {
        "1 January or 31 December": (
            calendar.is_year_start | calendar.is_year_end,
            2 * (span // 365 + 1),
        ),
        "the first or last day of a month": (
            calendar.is_month_start | calendar.is_month_end,
            2 * (span // 30 + 1),
        ),
    }
    counted = np.zeros(len(days), bool)
    found = []
    for name, (mask, possible) in kinds.items():
        count, rest = int(days[mask & ~counted].sum()), int(days[~counted].sum())
        share = 1.4 * possible / span
        if count > max(1.5 * share * rest, 0.02 * total) and _significant(count, rest, share):
            heaped = days[mask].sum()
            found.append(f"{heaped:,} of {total:,} dates ({heaped / total:.0%}) are {name}")
            counted |= mask
    if not counted.all():
        day, count = days[~counted].idxmax(), int(days[~counted].max())
        if count > max(0.05, 10 / span) * total and _significant(count, total, 1.4 / span, span):
            found.append(f"{count:,} of {total:,} dates are {day:%Y-%m-%d}")
    if not found:
        return []
    return [
        f"Dates are heaped: {'; '.join(found)}. If such dates stand for an unknown day, "
        "work by year rather than by quarter."
    ]


def _future(table: pd.DataFrame) -> list[str]:
    late = table.get("year", pd.Series(dtype=float)).astype(float) > dt.date.today().year
    if not late.any():
        return []
    return [f"The year is in the future in {rows_of(table, late, table['year'])}. Check the dates."]


def _heaped_amounts(table: pd.DataFrame) -> list[str]:
    counts, total = table["amount"].value_counts().sort_index(), len(table)
    heaps = counts[counts >= max(5, 0.02 * total)].sort_values(ascending=False, kind="stable")
    values = counts.index.to_numpy()
    digits = values / 10.0 ** (np.floor(np.log10(values)) - 1)
    # Amounts of four digits or more end in two zeros one time in a hundred at most.
    rounded = int(counts[(np.abs(digits - digits.round()) < 1e-9) & (values >= 1000)].sum())
    found = []
    if len(heaps):
        shown = ", ".join(
            f"{value:,.12g} ({count:,} times)" for value, count in heaps.iloc[:5].items()
        )
        found.append(f"the commonest are {shown}")
    if rounded > 0.1 * total and _significant(rounded, total, 0.01):
        found.append(f"{rounded:,} of {total:,} ({rounded / total:.0%}) are round numbers")
    if not found:
        return []
    return [
        f"Amounts are heaped: {'; '.join(found)}. They may be estimates, caps or standard fines, "
        "and goodness-of-fit tests will reject a smooth distribution on their account."
    ]


def _extremes(table: pd.DataFrame) -> list[str]:
    amount = table["amount"]
    low, high = amount.quantile([0.05, 0.95])
    # Even a tail with an infinite mean rarely reaches this far beyond the bulk.
    far = (amount < low / 1e4) | (amount > high * max(1e4, 10 * len(table)))
    if not far.any():
        return []
    return [
        f"The amount is far from all the others in {rows_of(table, far, amount)}. Check whether "
        "it is in another unit."
    ]


def _no_threshold(table: pd.DataFrame) -> list[str]:
    amount = table["amount"]
    if len(table) < 30 or ("threshold" in table and table["threshold"].any()):
        return []
    # Without a threshold the smallest amounts thin out. With one they crowd against it.
    if (amount < 1.5 * amount.min()).mean() < 0.1 or amount.max() < 20 * amount.min():
        return []
    return [
        f"The amounts crowd against their minimum, {amount.min():,.12g}, but there is no "
        "threshold. If smaller losses were not collected, say so with threshold= (--threshold), "
        "or every fit will be biased."
    ]
