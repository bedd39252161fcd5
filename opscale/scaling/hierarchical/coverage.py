"""Periods in which losses were not collected, which would otherwise pass for quiet ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from opscale.data.banks import keys_of
from opscale.errors import DataWarning, listing, warn
from opscale.scaling.hierarchical.panel import COUNT, EXPOSURE

_LEAST_GAP, _LEAST_MISSING = 1 / 6, 10  # of a year, and of the losses expected in that time
_CHANCE = 1e-3  # of a bank's run of empty years
_MANY_BANKS = 0.05


def part_years(losses: pd.DataFrame, banks: pd.DataFrame | None) -> pd.Series:
    """The observed share of the first and last year, where the dates show that it is a part.

    A bank table by quarter states its own coverage.
    """
    found: dict[int, float] = {}
    by_quarter = banks is not None and "quarter" in keys_of(banks)
    if "date" not in losses or losses["date"].isna().all() or by_quarter:
        return pd.Series(found, dtype=float)
    dated = losses[["date", "year"]].dropna()
    dates = dated["date"].dt
    years, times = dates.year.to_numpy(), dates.day_of_year.to_numpy() / 366
    if (years != dated["year"].to_numpy()).any():  # financial years
        return pd.Series(found, dtype=float)
    for year, elapsed in ((losses["year"].min(), 1 - times), (losses["year"].max(), times)):
        own, others = elapsed[years == year], elapsed[years != year]
        # The other years give the seasons, so that losses all dated to one day pass.
        if len(own) and len(others) and (share := np.mean(others <= own.max())) < 1 - _LEAST_GAP:
            share = max(share, 1 / 366)
            if len(own) * -np.log(share) > _LEAST_MISSING:
                found[int(year)] = float(share)
    return pd.Series(found, dtype=float)


def prorated(panel: pd.DataFrame, losses: pd.DataFrame, banks: pd.DataFrame) -> pd.DataFrame:
    """The bank-years with the exposure of any part year, of which a warning tells."""
    if (parts := part_years(losses, banks)).empty:
        return panel
    first, last = losses["date"].agg(["min", "max"])
    shares = " and ".join(f"{year} counts as {part:.0%} of a year" for year, part in parts.items())
    warn(
        DataWarning(
            f"The losses run from {first:%Y-%m-%d} to {last:%Y-%m-%d}, so in the frequency "
            f"{shares}. Losses are often reported late: to be safe, leave out a part year."
        )
    )
    return panel.assign(**{EXPOSURE: panel[EXPOSURE] * panel["year"].map(parts).fillna(1.0)})


def warn_of_absent_years(panel: pd.DataFrame) -> None:
    """Warn if several busy banks start or end with more empty years than chance allows."""
    counts, exposure = (
        panel.pivot(index="bank", columns="year", values=name).fillna(0).to_numpy()
        for name in (COUNT, EXPOSURE)
    )
    some = counts > 0
    early, late = some.cumsum(axis=1) == 0, some[:, ::-1].cumsum(axis=1)[:, ::-1] == 0
    active, means = exposure * ~(early | late), exposure
    with np.errstate(all="ignore"):
        for _ in range(3):  # each bank's level and each year's, from the years between its losses
            banks = np.nan_to_num(counts.sum(axis=1) / (means * (active > 0)).sum(axis=1))[:, None]
            years = np.nan_to_num(counts.sum(axis=0) / (banks * active).sum(axis=0))
            means = exposure * years
        means = means * banks
    inside = means * (active > 0)
    dispersion = max(((counts - inside) ** 2 - counts).sum() / (inside**2).sum(), 0.05)
    # Without a gap, a bank's losses would be spread over all its years.
    means *= (counts.sum(axis=1) / np.maximum(means.sum(axis=1), 1e-300))[:, None]
    empty = -np.log1p(dispersion * means) / dispersion
    doubtful = np.minimum((empty * early).sum(axis=1), (empty * late).sum(axis=1)) < np.log(_CHANCE)
    if doubtful.sum() >= max(2, _MANY_BANKS * some.any(axis=1).sum()):
        names = np.sort(panel["bank"].unique())[doubtful]
        warn(
            DataWarning(
                f"{len(names):,} banks ({listing(names, 3)}) have no loss in their first or last "
                "years in the bank table, and many in the others. If they joined or left the "
                "database, those years distort the frequency and its trend: remove them from the "
                "bank table."
            )
        )
