"""Basel's formula figures, to set beside a modelled capital."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opscale._typing import Array
from opscale.capital.cells import spelled
from opscale.capital.exposure import Window, WindowLike
from opscale.data.basel import BUSINESS_LINES
from opscale.data.checks import check_number
from opscale.data.losses import check_losses, thresholds_of
from opscale.errors import DataWarning, InputError, collect, did_you_mean, listing, warn
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, money, summarise

_BETAS = dict(zip(BUSINESS_LINES, (0.18, 0.18, 0.12, 0.15, 0.18, 0.15, 0.12, 0.12), strict=True))
# Where each bucket of the business indicator starts, in euros, and its marginal rate.
_BUCKETS, _RATES = np.array([0.0, 1e9, 30e9]), np.array([0.12, 0.15, 0.18])
_SMALLEST_LOSS = 20_000.0
_LEAST_YEARS, _YEARS = 5, 10
_RARE = 3  # losses a year, below which a year without one is no surprise


def _three_years(values: Any, what: str) -> Array:
    """One figure for every year, or one for each of the last three."""
    if isinstance(values, Mapping):
        values = list(values.values())
    years = [check_number(what, value) for value in np.ravel(np.asarray(values, dtype=object))]
    if len(years) not in (1, 3) or np.ndim(values) > 1:
        raise InputError(
            f"{what} has {len(years)} figures. Give those of the last three years, or their mean."
        )
    return np.resize(years, 3)


def basic_indicator(gross_income: ArrayLike) -> float:
    """Basel II's basic indicator approach: 15% of the mean of the positive gross incomes.

    Parameters
    ----------
    gross_income : float or sequence of three floats
        The bank's gross income in each of the last three years.

    Returns
    -------
    float

    Examples
    --------
    >>> import opscale as ops
    >>> ops.capital.basic_indicator([100, -50, 200])
    22.5
    """
    incomes = _three_years(gross_income, "The gross income")
    if not (incomes > 0).any():
        raise InputError(
            "No year has a positive gross income, so the formula gives no figure. Basel leaves "
            "that case to the supervisor."
        )
    return 0.15 * float(incomes[incomes > 0].mean())


def standardised(gross_income: Mapping[str, ArrayLike] | pd.Series | pd.DataFrame) -> float:
    """Basel II's standardised approach: a share of each business line's gross income.

    Within a year one line's negative income offsets the others'. A negative year counts as
    zero in the mean over three years.

    Parameters
    ----------
    gross_income : mapping or pandas.DataFrame
        For each business line, as a key or column, its income in the last three years.

    Returns
    -------
    float

    Examples
    --------
    >>> import opscale as ops
    >>> ops.capital.standardised({"Retail Banking": [100, 100, 100], "Trading and Sales": 50})
    21.0
    """
    if not isinstance(gross_income, Mapping | pd.Series | pd.DataFrame) or not len(gross_income):
        raise InputError(
            'The gross income must be given by business line, as in {"Retail Banking": [9e8, '
            "1e9, 1.1e9]}, or as a table with a column for each."
        )
    charges = np.zeros(3)
    for label, incomes in gross_income.items():
        line = spelled([label], "business_line")[0]
        if line not in _BETAS:
            raise InputError(
                f"Basel has no business line {label!r}.{did_you_mean(label, _BETAS)} Map its "
                f"income to one of {listing(_BETAS)}."
            )
        charges += _BETAS[line] * _three_years(incomes, f"The gross income of {line}")
    return float(np.maximum(charges, 0).mean())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaselIII(Result):
    """The Basel III standardised approach.

    Attributes
    ----------
    capital : float
        The ``component`` times the ``multiplier``.
    component : float
        The business indicator component.
    loss_component : float
        Fifteen times the mean annual loss, or NaN without losses.
    multiplier : float
        The internal loss multiplier.
    bucket : int
        The bank's bucket, from 1 to 3.
    """

    capital: float
    component: float
    loss_component: float
    multiplier: float
    bucket: int

    def __float__(self) -> float:
        return self.capital

    def summary(self) -> Summary:
        """The figures as text, which a notebook shows as a table."""
        facts = {
            "Bucket": self.bucket,
            "Business indicator component": money(self.component),
            "Loss component": money(self.loss_component),
            "Internal loss multiplier": self.multiplier,
            "Capital": money(self.capital),
        }
        notes = ["The multiplier is 1 in the first bucket."] if self.bucket == 1 else []
        return summarise("Basel III standardised approach", facts, None, notes, self.warnings)


def basel_iii(
    business_indicator: ArrayLike,
    losses: pd.DataFrame | float | None = None,
    window: WindowLike | None = None,
    *,
    euro: float = 1.0,
) -> BaselIII:
    """The Basel III standardised approach.

    Parameters
    ----------
    business_indicator : float or sequence of three floats
        The business indicator, which is a mean over three years.
    losses : pandas.DataFrame or float, optional
        The bank's own losses, net of recoveries, or its mean annual loss. Those from EUR 20,000
        count. Without them the multiplier is 1, as it is where the supervisor has set it so.
    window : (int, int) or (date, date), optional
        The years that a table of losses is averaged over. Basel takes the last ten, and sets
        the multiplier to 1 with under five years of losses.
    euro : float, default 1
        One euro in the unit of the amounts, such as 1.1 for dollars or 1e-6 for millions of
        euros. The buckets and the smallest loss are set in euros.

    Returns
    -------
    BaselIII

    Warns
    -----
    DataWarning
        If the window is not ten years long, or has years without a loss.

    Examples
    --------
    >>> import opscale as ops
    >>> round(ops.capital.basel_iii(35e9).capital / 1e9, 2)
    5.37
    """
    euro = check_number("euro", euro, 0)
    indicator = float(_three_years(business_indicator, "The business indicator").mean())
    starts = _BUCKETS * euro
    above = np.maximum(check_number("The business indicator", indicator, 0) - starts, 0)
    component, bucket = float(above @ np.diff(_RATES, prepend=0)), int((above > 0).sum())
    if isinstance(losses, pd.DataFrame) != (window is not None):
        raise InputError("A table of losses and a window go together, as in window=(2015, 2024).")
    enough = True
    with collect() as caught:
        if isinstance(losses, pd.DataFrame):
            mean, enough = _mean_annual_loss(check_losses(losses), Window.of(window), euro)
        elif losses is not None:
            mean = check_number("The mean annual loss", losses, 0, closed=True)
    loss_component = np.nan if losses is None else 15 * mean
    multiplier = 1.0
    if losses is not None and bucket > 1 and enough:
        multiplier = float(np.log(np.expm1(1) + (loss_component / component) ** 0.8))
    return BaselIII(
        capital=component * multiplier,
        component=component,
        loss_component=loss_component,
        multiplier=multiplier,
        bucket=bucket,
        warnings=tuple(caught),
    )


def _mean_annual_loss(table: pd.DataFrame, window: Window, euro: float) -> tuple[float, bool]:
    """The mean annual loss, and whether the record is long enough for a multiplier."""
    dated = "year" in table
    if dated and window.years > _YEARS + 0.01:
        whole, window = window, Window(window.end - pd.DateOffset(years=_YEARS), window.end)
        warn(
            DataWarning(
                f"Basel averages the last ten years of losses, so of {whole} only {window} is "
                "used. Give that window to confirm it."
            )
        )
    smallest, times = _SMALLEST_LOSS * euro, window.times(table, "year")
    inside = ((times >= window.start) & (times < window.end)).to_numpy()
    if not inside.any():
        raise InputError(f"No loss lies in the window, {window}. Check it.")
    if thresholds_of(table)[inside].max() > smallest:
        warn(
            DataWarning(
                f"Basel counts losses from {smallest:,.12g}, but these were recorded only from "
                f"{thresholds_of(table)[inside].max():,.12g}, so the loss component is too low. "
                "Add the smaller losses, or check the option euro."
            )
        )
    years = window.years - (_empty_years(times, window) if dated else 0)
    if years < _LEAST_YEARS - 0.01:
        warn(
            DataWarning(
                f"The losses cover {years:.3g} years. With under five, Basel sets the multiplier "
                "to 1, as is done here; a supervisor may still ask for one above 1. If the record "
                "is longer and had years without a loss, pass its mean annual loss as losses."
            )
        )
    elif abs(window.years - _YEARS) > 0.01:
        warn(
            DataWarning(
                f"Basel averages ten years of losses, and the window has {window.years:.3g}. Use "
                "the last ten if you have them."
            )
        )
    amounts = table["amount"].to_numpy()[inside]
    return float(amounts[amounts >= smallest].sum() / window.years), years >= _LEAST_YEARS - 0.01


def _empty_years(times: pd.Series, window: Window) -> int:
    """Warn of the window's years without a loss, and count those before the first loss."""
    starts = window.edges("year")[:-1]
    ends = starts + pd.DateOffset(years=1)
    counts = np.array(
        [times.between(a, b, "left").sum() for a, b in zip(starts, ends, strict=True)]
    )
    # Gaps are expected where losses are rare, and older ones show that they were being collected.
    expected = times.min() < window.start and counts.sum() < _RARE * np.count_nonzero(counts)
    if not counts.all() and not expected:
        warn(
            DataWarning(
                f"There is no loss in {listing(starts[counts == 0].year, _YEARS)}. Such years "
                "count as zeros, which lowers the loss component. If losses were not collected "
                "then, shorten the window."
            )
        )
    return int((ends <= times.min()).sum())
