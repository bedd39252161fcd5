"""Amounts that were adjusted for inflation after they passed a nominal threshold."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import source_of
from opscale.data.losses import thresholds_of
from opscale.data.parsing.column_names import is_amount_like
from opscale.data.parsing.dtypes import Typed
from opscale.data.parsing.numbers import times
from opscale.data.parsing.units import split_header
from opscale.errors import DataWarning, warn

_ADJUSTED = re.compile(
    r"current ?value|inflat|cpi|\breal\b|indexed|constant|today|\d{4} ?(price|dollar|money|term)"
)
_ALPHA = 1e-4


def is_adjusted(header: str) -> bool:
    """Whether a header says that its amounts are in one year's prices."""
    return bool(_ADJUSTED.search(header.casefold().replace("_", " ")))


def inflation_factors(typed: Typed, thresholds: Array) -> tuple[Array, str] | None:
    """Each row's amount over its nominal amount, and that column, if the threshold is nominal."""
    table, header = typed.table, typed.headers["amount"]
    amount, own = table["amount"].to_numpy(), split_header(header)
    for name in table.select_dtypes("number"):
        other = split_header(typed.headers.get(name, name))
        named = is_amount_like(typed.headers.get(name, "")) or other.words.startswith("loss")
        candidate = named and name not in ("amount", "threshold", "year")
        if not candidate or is_adjusted(name) or len({own.currency, other.currency} - {None}) > 1:
            continue
        nominal = table[name].to_numpy(float, na_value=np.nan)
        if name not in typed.units:
            stated = other.power is not None or other.currency is not None
            nominal = times(
                nominal, 10.0 ** (other.power or 0) if stated else typed.units["amount"]
            )
        known = (nominal > 0) & (amount > 0)
        ratio = np.divide(amount, nominal, out=np.full(len(table), np.nan), where=known)
        if known.mean() < 0.5 or not 0.2 < np.nanmin(ratio) <= np.nanmax(ratio) < 50:
            continue
        # A file that was cut on the adjusted amounts has nominal ones below the threshold.
        if (nominal < thresholds)[known].any() and not (amount < thresholds)[known].any():
            continue
        years = table["year"].to_numpy(float, na_value=np.nan) if "year" in table else None
        if (ratio[known] != 1).any() and (is_adjusted(header) or _is_price_index(ratio, years)):
            if years is not None:
                usual = pd.Series(ratio).groupby(years).transform("median").to_numpy()
                ratio = np.where(known, ratio, usual)
            # Rounding must not lift a threshold above the loss that reached it.
            return np.nan_to_num(ratio, nan=1.0) * (1 - 1e-15), typed.headers[name]
    return None


def _is_price_index(ratio: Array, years: Array | None) -> bool:
    """Whether a ratio is the same within each year, and falls from year to year."""
    if years is None:
        return False
    groups = pd.Series(np.log(ratio)).groupby(years)
    levels = groups.median().dropna()
    if len(levels) < 4 or levels.iloc[0] - levels.iloc[-1] < 0.03:
        return False
    scatter = np.nanquantile(np.abs(np.log(ratio) - groups.transform("median")), 0.9)
    return bool(scatter < 0.03 and (np.diff(levels) < 0).mean() >= 0.75)


def warn_of_derived_thresholds(typed: Typed, nominal: str) -> None:
    """Say that the thresholds were moved with the amounts."""
    warn(
        DataWarning(
            f"Column {typed.headers['amount']!r} of {source_of(typed.table, 'the table')} is "
            f"adjusted for inflation, and the threshold applied to the nominal {nominal!r}. Each "
            "row's threshold was multiplied by the ratio of the two. Give the sizes, the target "
            "and the internal losses in the same prices."
        )
    )


def drifting_minima(table: pd.DataFrame) -> list[str]:
    """A warning if some years' smallest losses lie well above a threshold that is constant."""
    thresholds = thresholds_of(table)
    if "year" not in table or "original_amount" in table or not len(table):
        return []
    if not 0 < thresholds.min() == thresholds.max():
        return []
    years = table["year"].to_numpy(float, na_value=np.nan)
    amounts, header = table["amount"].to_numpy(), table.attrs.get("amount_header", "amount")
    # A sample's minima are at least the table's, so it can clear a long table quickly.
    step = len(table) // 20_000 + 1
    near = amounts[::step] < 1.05 * thresholds[0]
    if len(np.unique(years[::step][near])) == len(np.unique(years[::step])):
        return []
    excess = pd.Series(amounts / thresholds[0])
    minima = excess.groupby(years).min()
    if len(minima) < 4 or minima.max() < 1.05:
        return []
    half = len(minima) // 2
    early = minima.iloc[:half].median() > minima.iloc[-half:].median()
    high = minima.iloc[:half] if early else minima.iloc[-half:]
    if not ((early and is_adjusted(header)) or _too_high(high, excess.to_numpy(), years)):
        return []
    return [
        f"The yearly minima of column {header!r} in {source_of(table, 'the losses')} drift above "
        f"the threshold, to about {high.median():.2f} times it in {high.index[0]:.0f} to "
        f"{high.index[-1]:.0f}. Either the amounts were adjusted for inflation and the threshold "
        "is nominal, or the threshold changed; every fit is then biased. Use the nominal amounts "
        "with restate (--prices), or give each row its own in a 'threshold' column."
    ]


def _too_high(minima: pd.Series, excess: Array, years: Array) -> bool:
    """Whether these years lack more small losses than the other years' distribution allows."""
    from scipy.special import gammaincc

    theirs = np.isin(years, minima.index)
    others = np.sort(excess[~theirs])
    counts = pd.Series(years[theirs]).value_counts()[minima.index].to_numpy()
    # A trend in severity thins the small losses above the minima too, and a threshold does not.
    clear, reference = (x[x >= minima.max()] for x in (excess[theirs], others))
    thinned = 4 * np.mean(clear <= np.quantile(reference, 0.25)) if len(reference) else 1
    # Each year's expected number below its minimum is standard exponential. A trend thins the
    # very smallest losses more than the lowest quarter.
    expected = counts * np.searchsorted(others, minima.to_numpy()) / len(others)
    expected *= min(thinned**2, 2 / 3)
    return bool(minima.median() > 1.05 and gammaincc(len(minima), expected.sum()) < _ALPHA)
