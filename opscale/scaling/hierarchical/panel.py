"""The bank-years whose losses are counted, and the covariates that belong to years."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.banks import bank_names, keys_of, match_rows, period_of
from opscale.errors import DataWarning, listing, warn
from opscale.estimation.design import Design
from opscale.estimation.formula import parse, quote

COUNT, EXPOSURE = "_count", "_exposure"
TREND_YEAR = "trend_year"  # on a scaled loss, the year to which the trend has moved it


def years_of(table: pd.DataFrame) -> Array:
    """The year to which each row's amount refers, with NaN where it is not known."""
    years = np.full(len(table), np.nan)
    for name in (name for name in ("year", TREND_YEAR) if name in table):
        own = table[name].to_numpy(float, na_value=np.nan)
        years = np.where(np.isnan(own), years, own)
    return years


def trend_column(table: pd.DataFrame, span: tuple[int, int] | None) -> Array:
    """Decades before the last fitted year, as a matrix that has no column if there is no trend."""
    if span is None:
        return np.empty((len(table), 0))
    return (np.clip(np.nan_to_num(years_of(table), nan=span[1]), *span) - span[1])[:, None] / 10


def yearly_covariates(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """By year, the columns that have one value in each, as a regime or unemployment has."""
    if "year" not in table or table["year"].isna().any():
        return pd.DataFrame()
    grouped = table.groupby("year")
    several = "bank" not in table or grouped["bank"].nunique().max() > 1
    names = [
        name
        for name in columns
        if name != "year" and several and grouped[name].nunique().max() == 1 < table[name].nunique()
    ]
    return grouped[names].first()


def default_formula(design: Design, available: Collection[str]) -> str:
    """The severity's main effects that belong to a bank or to a year."""
    terms = [
        f"log({quote(name)})" if name in design.parsed.logged else quote(name)
        for name in design.columns
        if name in available and name not in ("bank", "year")
    ]
    numeric = [name for name, levels in design.categories.items() if not isinstance(levels[0], str)]
    return " + ".join(f"C({t})" if t in map(quote, numeric) else t for t in terms) or "1"


def by_year(banks: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """A row for each bank and year, with the share of the year that the bank table covers."""
    columns = [name for name in columns if name in banks and name not in ("bank", "year")]
    table = banks[columns].assign(bank=bank_names(banks), year=period_of(banks, "year"))
    table[COUNT] = banks.get(COUNT, 0)
    table[EXPOSURE] = 0.25 if "quarter" in keys_of(banks) else 1.0
    if "quarter" not in keys_of(banks):
        return table.sort_values(["bank", "year"], ignore_index=True)
    table = table.iloc[np.argsort(period_of(banks, "quarter"), kind="stable")]
    how = {name: "mean" if table[name].dtype.kind == "f" else "last" for name in columns}
    grouped = table.groupby(["bank", "year"], as_index=False)
    return grouped.agg(how | {COUNT: "sum", EXPOSURE: "sum"})


def count_losses(
    losses: pd.DataFrame, banks: pd.DataFrame, formula: str, yearly: pd.DataFrame, threshold: float
) -> pd.DataFrame:
    """Each bank-year's number of losses from a threshold, in the years that the losses span."""
    rows, counted = match_rows(losses, banks, strict=False), losses["amount"] >= threshold
    if unmatched := int(((rows < 0) & counted).sum()):
        warn(
            DataWarning(
                f"The bank table has no row for the bank and year of {unmatched:,} losses, so the "
                "frequency leaves them out. Add those rows to it."
            )
        )
    counts = np.bincount(rows[rows >= 0], counted[rows >= 0], len(banks))
    parsed, years = parse(formula), period_of(losses, "year")
    panel = by_year(banks.assign(**{COUNT: counts}), parsed.columns)
    panel = panel[panel["year"].between(years.min(), years.max())]
    for name in (name for name in parsed.columns if name not in panel and name in yearly):
        panel = panel.assign(**{name: panel["year"].map(yearly[name])})
    unusable = pd.DataFrame({c: panel[c].isna() for c in parsed.columns if c in panel}, panel.index)
    for name in (c for c in parsed.logged if c in panel and panel[c].dtype.kind in "fiu"):
        unusable[name] |= panel[name] <= 0
    if (lacking := unusable.any(axis=1)).any():
        warn(
            DataWarning(
                f"The frequency leaves out {lacking.sum():,} of {len(panel):,} bank-years, which "
                f"have no usable {listing(unusable.columns[unusable.any()])}. If they are the "
                "years without a loss, it is overstated: fill them in."
            )
        )
    return panel[~lacking].reset_index(drop=True)
