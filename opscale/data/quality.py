"""Data-quality checks: the faults that stop a fit, and the warnings that do not."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.bank_names import grouped, reduced
from opscale.data.banks import warn_of_disagreement
from opscale.data.basel import CATEGORIES
from opscale.data.checks import amount_name, rows_of, source_of
from opscale.data.inflation import drifting_minima
from opscale.data.losses import amount_remedy, thresholds_of
from opscale.data.parsing.column_names import words_of
from opscale.data.sizes import (
    known_sizes,
    refuse_sizes_in_several_currencies,
    size_jumps,
    unconverted_sizes,
)
from opscale.errors import DataWarning, InputError, listing, warn

# Heaping must be significant at this level, as well as large enough to matter.
_ALPHA = 1e-4
STACKED = "several_targets"  # in the attrs of what scale_each returns
# Parts of a table with this attribute are refitted without repeating its warnings.
REVIEWED = "reviewed"
_MAY_BE_BANK = re.compile(r"name|(member|participant|contributor)(bank|firm)?(name|id|code)?")
_PARENT = re.compile(
    r"(ultimate|current)?(parent|holding|bankinggroup)(bank|firm|company|organi[sz]ation)?(name|id)?"
    r"|groupname"
)


def faults(table: pd.DataFrame) -> list[str]:
    """Every kind of row that stops a fit, where `check_losses` names only the first."""
    amount, name = table["amount"], f"The {amount_name(table)}"
    positive = amount_remedy(table, "non_positive")
    signs = "If the file books losses as negative numbers, change their sign. "
    tests = [
        (amount.isna(), f"{name} is missing", positive, None),
        (amount == 0, f"{name} is zero", positive, None),
        (amount < 0, f"{name} is negative", signs + positive, amount),
    ]
    if "threshold" in table:
        below = (amount > 0) & (amount < table["threshold"])
        remedy = amount_remedy(table, "below_threshold")
        tests.append((below, f"{name} is below its threshold", remedy, amount))
    return [
        f"{problem} in {rows_of(table, mask, values)}. {remedy}"
        for mask, problem, remedy, values in tests
        if mask.any()
    ]


def quality_warnings(table: pd.DataFrame, used: Collection[str] | None = None) -> list[str]:
    """What a fit would accept in a loss table but a validator would ask about, as sentences.

    ``used`` limits them to these covariates, besides the amounts, the dates and the banks. The
    sizes are then left to the fit, which knows which columns they are.
    """
    table = table[table["amount"] > 0]
    if table.empty:
        return []
    covariates = ["bank", "date", "year", *([*CATEGORIES, "assets"] if used is None else used)]
    dated = table[~stray_dates(table)]
    found = _gaps(table, [n for n in covariates if used is None or n not in known_sizes(table)])
    found += _repeats(table) + stray_date_warning(table) + _heaped_dates(dated) + _future(dated)
    found += _heaped_amounts(table) + _extremes(table) + unstated_threshold(table)
    found += drifting_minima(table) + _similar_banks(table) + parent_beside_firm(table)
    if used is None:
        found += size_jumps(table, known_sizes(table))
    return found + column_warnings(table, table.columns.drop("bank", errors="ignore"), used)


def bank_warnings(banks: pd.DataFrame, used: Collection[str] | None = None) -> list[str]:
    """The same for a bank table."""
    numeric = [n for n in banks.select_dtypes("number") if used is None or n in used]
    found = _similar_banks(banks) + _gaps(banks, numeric)
    for name in (name for name in known_sizes(banks) if name in numeric):
        if (banks[name] <= 0).any():
            rows = rows_of(banks, banks[name] <= 0, banks[name])
            found.append(f"Column {name!r} is not positive in {rows}, so it has no logarithm.")
    if used is None:
        found += size_jumps(banks, known_sizes(banks))
    return found + column_warnings(banks, banks.columns.drop("bank"), used)


def column_warnings(
    table: pd.DataFrame, columns: Iterable[str], used: Collection[str] | None = None
) -> list[str]:
    """What the reader found in these columns, and held back until they were known to be used."""
    held = table.attrs.get("column_warnings", {})
    names = [name for name in columns if name in held and (used is None or name in used)]
    return [held[name] for name in names if name in table and table[name].dtype.kind == "O"]


def warn_of(messages: Iterable[str]) -> None:
    """Raise each sentence as a `DataWarning`."""
    for message in messages:
        warn(DataWarning(message))


def review_losses(table: pd.DataFrame) -> None:
    """Warn of what would bias any figure from a loss table: its threshold and its dates."""
    if STACKED in table.attrs and "target" in table and table["target"].nunique() > 1:
        raise InputError(
            "These losses are scaled to several targets, so each loss is there several times. "
            f"Take one's rows, as in scaled[scaled['target'] == {table['target'].iloc[0]!r}]."
        )
    if REVIEWED not in table.attrs:
        warn_of(unstated_threshold(table) + drifting_minima(table) + stray_date_warning(table))


def review_pair(scaled: pd.DataFrame | None, internal: pd.DataFrame | None) -> None:
    """`review_losses` for external and internal losses, which should also share categories."""
    for table in (scaled, internal):
        if table is not None:
            review_losses(table)
    if scaled is not None and internal is not None:
        warn_of(no_common_category(scaled, internal))


def review_covariates(
    losses: pd.DataFrame, banks: pd.DataFrame | None, columns: Collection[str], sizes: list[str]
) -> None:
    """Warn of what would bias a regression on ``columns``, of which ``sizes`` are in logs."""
    if REVIEWED in losses.attrs:
        return
    warn_of(parent_beside_firm(losses))
    if "original_amount" not in losses:
        warn_of(size_jumps(losses, sizes) + unconverted_sizes(losses, sizes))
    warn_of(column_warnings(losses, [name for name in columns if name != "bank"]))
    if banks is not None:
        refuse_sizes_in_several_currencies(banks, sizes)
        # Sizes that both tables have would be reported twice.
        theirs = [name for name in sizes if name not in losses or not size_jumps(losses, [name])]
        warn_of(size_jumps(banks, theirs) + unconverted_sizes(banks, sizes))
        warn_of(column_warnings(banks, [name for name in columns if name != "bank"]))
        warn_of_disagreement(losses, banks, columns)


def unstated_threshold(table: pd.DataFrame) -> list[str]:
    """A warning if the losses plainly start at a threshold that the table does not state.

    A scaled table is passed over, since its fit has warned already.
    """
    if "original_amount" in table:
        return []
    amounts, thresholds = table["amount"].to_numpy(float), thresholds_of(table)
    stated = thresholds.min() > 0
    if stated and amounts.min() < 2 * thresholds.max():
        return []
    amounts = amounts if stated else amounts[thresholds == 0]
    if len(amounts) < 20 or amounts.min() == amounts.max():
        return []
    lowest = amounts.min()
    power = 10.0 ** np.floor(np.log10(lowest) + 1e-12)
    start = max(step for step in (1, 2, 2.5, 5) if step * power <= lowest * (1 + 1e-9)) * power
    # One minimum in ten lies this near a round number by coincidence, and thresholds are round.
    is_round = lowest < start * (1.1 if start == power else 1.05)
    alpha = (0.15 if is_round else 0.015) * np.clip(40 / len(amounts), 0.05, 1)
    if _lower_edge_pvalue(np.log(amounts)) >= alpha:
        return []
    start = start if is_round else np.floor(10 * lowest / power) * power / 10
    declared = f"the threshold is {thresholds.max():,.12g}" if stated else "there is no threshold"
    return [
        f"In {source_of(table, 'the losses')} the {amount_name(table)} starts abruptly at about "
        f"{start:,.12g}, but {declared}. If smaller losses were not collected, every fit and test "
        "is biased. State the threshold: threshold= when reading, or a 'threshold' column "
        "(--threshold, or --internal-threshold for your own losses)."
    ]


def _lower_edge_pvalue(logs: Array) -> float:
    """Test a lower tail that thins out, as a lognormal one does, against one that is cut off.

    Spacings of the smallest order statistics, over those of normal scores, are nearly independent
    exponentials of one mean. At a cut they start small, which the test for a trend in a Poisson
    process detects. Heavier lower tails than the lognormal's make the test conservative.
    """
    from scipy.special import chdtrc, ndtri

    count = min(int(0.85 * len(logs)), 60)
    values, ties = np.unique(logs, return_counts=True)
    # Rounded amounts are spread over the interval that they were rounded from.
    ranks = np.r_[-0.5, ties.cumsum() - (ties + 1) / 2]
    smallest = np.interp(np.arange(count), ranks, np.r_[1.5 * values[0] - values[1] / 2, values])
    scores = ndtri((np.arange(count) + 0.625) / (len(logs) + 0.25))
    elapsed = np.cumsum(np.diff(smallest) / np.diff(scores))
    with np.errstate(divide="ignore"):
        return float(chdtrc(2 * (count - 2), -2 * np.log(elapsed[:-1] / elapsed[-1]).sum()))


def stray_dates(table: pd.DataFrame) -> Array:
    """The rows whose year is cut off from the rest by more empty years than the rate allows."""
    stray = np.zeros(len(table), bool)
    if "year" not in table or table["year"].isna().all():
        return stray
    years = table["year"].to_numpy(float, na_value=np.nan)
    counts = table["year"].value_counts().sort_index()
    known = counts.index.to_numpy(float)
    if len(known) < 2 or np.diff(known).max() < 4:
        return stray
    spells = np.split(np.arange(len(known)), np.flatnonzero(np.diff(known) >= 4) + 1)
    main = max(spells, key=lambda at: (len(at) > 1, counts.iloc[at].sum(), at[0]))
    first, last, total = known[main[0]], known[main[-1]], counts.iloc[main].sum()
    for side in (
        [s for s in spells if s[0] < main[0]][::-1],
        [s for s in spells if s[0] > main[0]],
    ):
        edge, cut_off = known[main], False
        for at in side:
            empty = max(edge[0] - known[at[-1]], known[at[0]] - edge[-1]) - 1
            few = counts.iloc[at].sum() <= max(0.1 * total, 1) or (len(at) == 1 and empty >= 15)
            cut_off |= few and empty * total / (last - first + 1) >= 15
            stray |= cut_off & np.isin(years, known[at])
            edge = known[at]
    return stray


def stray_date_warning(table: pd.DataFrame) -> list[str]:
    """A warning that names the rows of `stray_dates`."""
    stray = stray_dates(table)
    if not stray.any():
        return []
    years = table["year"].dropna().astype(int)
    rest = table["year"][~stray]
    shown = table["year"].astype(object)
    if "date" in table:
        shown = shown.mask(table["date"].notna(), table["date"].dt.strftime("%Y-%m-%d"))
    return [
        f"The date lies far from all the others, {rest.min():.0f} to {rest.max():.0f}, in "
        f"{rows_of(table, stray, shown)}, and leaves "
        f"{years.max() - years.min() + 1 - years.nunique():,} empty years. It may be a placeholder "
        "for an unknown date. Correct it. Until then, a frequency with no stated window leaves "
        "those rows out."
    ]


def parent_beside_firm(table: pd.DataFrame) -> list[str]:
    """A warning if the banks are firms of which several have one parent."""
    for name in (n for n in table if "bank" in table and _PARENT.fullmatch(words_of(n))):
        pairs = table[[name, "bank"]].dropna().drop_duplicates()
        if pairs[name].nunique() > 1 and pairs[name].duplicated().any():
            return [
                f"Several firms in {source_of(table, 'the losses')} share a parent in column "
                f"{name!r}, but each firm counts as a bank. Their losses are not independent, so "
                "clustering by firm gives intervals that are too narrow. Cluster by parent: "
                f'columns={{"bank": "{name}"}} (--column "bank={name}").'
            ]
    return []


def no_bank_column(table: pd.DataFrame) -> list[str]:
    """A warning if losses have no bank, but a column such as ``name`` that may be it."""
    names = [n for n in table if _MAY_BE_BANK.fullmatch(words_of(n)) and table[n].dtype.kind == "O"]
    if "bank" in table or not names:
        return []
    return [
        f"{source_of(table, 'The table')} has no column for the bank. If {names[0]!r} is one, say "
        f'so: columns={{"bank": "{names[0]}"}} (--column bank={names[0]}).'
    ]


def no_common_category(
    external: pd.DataFrame, internal: pd.DataFrame, columns: Iterable[str] = CATEGORIES
) -> list[str]:
    """A warning for each column of categories of which two loss tables share no value."""
    found = []
    for name in (name for name in columns if name in external and name in internal):
        theirs, ours = (sorted(map(str, t[name].dropna().unique())) for t in (external, internal))
        if theirs and ours and not set(theirs) & set(ours):
            found.append(
                f"The two tables have no category in common in {name!r}: "
                f"{source_of(external, 'the external one')} has {listing(theirs, 4)}, and "
                f"{source_of(internal, 'the internal one')} has {listing(ours, 4)}. Map one "
                "file's categories to the other's with categories= (--categories)."
            )
    return found


def _similar_banks(table: pd.DataFrame) -> list[str]:
    if "bank" not in table:
        return []
    groups = grouped(sorted(map(str, table["bank"].dropna().unique())), reduced)
    similar = [listing(names) for names in groups.values() if len(names) > 1]
    if not similar:
        return []
    return [
        f"These names in {source_of(table, 'the table')} count as different banks, but differ "
        f"only in case, punctuation or legal suffix: {'; '.join(similar[:5])}"
        f"{' and others' if len(similar) > 5 else ''}. Spell each bank one way."
    ]


def _gaps(table: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    empty = {n: table[n].isna() for n in columns if n in table and table[n].hasnans}
    if "date" in empty and "year" in empty and empty["date"].equals(empty["year"]):
        del empty["year"]
    return [
        f"Column {name!r} is empty in {rows_of(table, mask)}. A model that uses it will refuse "
        "those rows."
        for name, mask in empty.items()
    ]


def _repeats(table: pd.DataFrame) -> list[str]:
    if "repeated_identifier" in table.attrs:
        return []  # the reader has said so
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
                f"The {', '.join(keys[:-1])} and {amount_name(table)} of an earlier row recur in "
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
        f"Dates are heaped in {source_of(table, 'the table')}: {'; '.join(found)}. If such dates "
        "stand for an unknown day, work by year rather than by quarter."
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
    if rounded > max(0.1 * total, 4) and _significant(rounded, total, 0.01):
        found.append(f"{rounded:,} of {total:,} ({rounded / total:.0%}) are round numbers")
    if not found:
        return []
    return [
        f"The {amount_name(table)} is heaped in {source_of(table, 'the table')}: "
        f"{'; '.join(found)}. These may be estimates, caps or standard fines, and goodness-of-fit "
        "tests will reject a smooth distribution on their account."
    ]


def _extremes(table: pd.DataFrame) -> list[str]:
    amount = table["amount"]
    low, high = amount.quantile([0.05, 0.95])
    # Even a tail with an infinite mean rarely reaches this far beyond the bulk.
    far = (amount < low / 1e4) | (amount > high * max(1e4, 10 * len(table)))
    if not far.any():
        return []
    return [
        f"The {amount_name(table)} is far from all the others in {rows_of(table, far, amount)}. "
        "Check whether it is in another unit."
    ]
