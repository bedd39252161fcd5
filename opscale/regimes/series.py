"""The series in which regimes are sought."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from opscale.data.checks import check_number, numbers
from opscale.data.losses import check_losses, weights_of
from opscale.errors import DataWarning, InputError, check_choice, listing, warn
from opscale.regimes.periods import PERIODS, as_index, numbered, read_index

AVERAGES = ("mean_log", "log_mean")


def loss_series(
    losses: pd.DataFrame,
    per: Literal["year", "quarter"] = "year",
    *,
    average: Literal["mean_log", "log_mean"] = "mean_log",
    unit: float = 1.0,
) -> pd.Series:
    """The time series of average log losses, by year or quarter.

    Parameters
    ----------
    losses : pandas.DataFrame
        A loss table with ``date``, or with ``year`` and, for quarters, ``quarter``.
    per : {"year", "quarter"}
    average : {"mean_log", "log_mean"}
        The mean of the log losses, as the text of Simitzis (2012) has it, or the log of the mean
        loss, as its Table 2 does. One large loss moves the latter far more. Both honour weights.
    unit : float, default 1
        Count the losses in this unit, such as 1e6 for millions.

    Returns
    -------
    pandas.Series
        Every period from the first to the last, with NaN for one without losses.

    Warns
    -----
    DataWarning
        If dates heap on 1 January or 31 December.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"year": [2020, 2020, 2022], "amount": [1e6, 4e6, 3e6]})
    >>> ops.regimes.loss_series(losses, unit=1e6).round(3).to_dict()
    {2020: 0.693, 2021: nan, 2022: 1.099}
    """
    check_choice("per", per, PERIODS)
    check_choice("average", average, AVERAGES)
    table = check_losses(losses)
    periods, weights = numbered(table, per), weights_of(table)
    if "date" in table:
        _warn_of_heaping(table["date"].dropna(), per)
    slots = periods - periods.min()
    amounts = table["amount"].to_numpy() / check_number("unit", unit, 0)
    totals = np.bincount(slots, weights * (amounts if average == "log_mean" else np.log(amounts)))
    counts = np.bincount(slots, weights)
    means = totals / np.where(counts > 0, counts, np.nan)
    index = as_index(periods.min() + np.arange(len(means)), per)
    return pd.Series(np.log(means) if average == "log_mean" else means, index, name=average)


def _warn_of_heaping(dates: pd.Series, per: str) -> None:
    heaped = dates.dt.is_year_start | dates.dt.is_year_end
    count, expected = int(heaped.sum()), 2 / 365.25
    if count > 0.02 * len(dates) and special.bdtrc(count - 1, len(dates), expected) < 1e-3:
        years = dates[heaped].dt.year
        advice = {
            "year": "The years can still be used if they are right, but quarters cannot.",
            "quarter": "That distorts the first and fourth quarters: use years, or leave out "
            "the years affected.",
        }
        warn(
            DataWarning(
                f"Dates heap on 1 January or 31 December: {count:,} of {len(dates):,} "
                f"({count / len(dates):.0%}, against {expected:.1%} expected), between "
                f"{years.min()} and {years.max()}. Such dates usually stand for an unknown day. "
                + advice[per]
            )
        )


def as_series(values: Any) -> pd.Series:
    """Numbers in the order of their periods, with NaN for a year or quarter that is skipped."""
    if not isinstance(values, pd.Series | Mapping) and np.ndim(values) != 1:
        raise InputError(
            "Regimes are fitted to one series of numbers, such as loss_series(losses) gives, or "
            "to a loss table."
        )
    series = pd.Series(values)
    if series.index.has_duplicates:
        raise InputError(
            f"The series has several values for {listing(series.index[series.index.duplicated()])}."
            " Give one for each period, as loss_series does."
        )
    series = pd.Series(numbers(series.to_frame("series"), "series"), series.index, name=series.name)
    dated = isinstance(series.index, pd.DatetimeIndex)
    if (found := read_index(series.index)) is not None:
        periods, per = found
        span = np.arange(periods.min(), periods.max() + 1)
        if not dated or len(span) > len(periods):
            return series.set_axis(periods).reindex(span).set_axis(as_index(span, per))
    # Names such as "Jan" have no order but that of the rows.
    ordered = dated or series.index.dtype.kind in "iuf" or isinstance(series.index, pd.PeriodIndex)
    return series.sort_index() if ordered else series
