"""The target's own record: its losses, the years that they cover, and its past covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from opscale.capital.exposure import Window, WindowLike
from opscale.capital.own_bank import names_in
from opscale.data.bank_names import pair_names
from opscale.data.banks import bank_names, check_banks, period_of
from opscale.data.checks import require_table
from opscale.data.losses import check_losses, is_scaled, thresholds_of
from opscale.errors import DataWarning, InputError, did_you_mean, listing, warn
from opscale.estimation.summary import money
from opscale.scaling.base import ScalingFit
from opscale.scaling.hierarchical.coverage import part_years
from opscale.scaling.hierarchical.panel import EXPOSURE, by_year
from opscale.scaling.hierarchical.structure import Structure


@dataclass(frozen=True, eq=False)
class OwnRecord:
    """A bank's losses from ``threshold``, and the share of each year that was observed.

    A record is ``complete`` unless it is part of the external data, which a reporting curve thins.
    Losses that are not ``dated`` are taken to be spread evenly over the years.
    """

    losses: pd.DataFrame
    threshold: float
    exposure: pd.Series
    complete: bool
    dated: bool = True
    window: Window | None = None


def read_record(
    fit: ScalingFit,
    structure: Structure,
    bank: object,
    internal: pd.DataFrame | None,
    history: pd.DataFrame | None,
    window: WindowLike | None,
    threshold: float | None,
) -> tuple[OwnRecord | None, pd.DataFrame | None, str | None]:
    """The record if there is one, the bank's covariates by year, and its name in the fit."""
    if internal is not None:
        internal = require_table(internal, "the internal losses")
        internal = check_losses(internal) if len(internal) else internal
        if is_scaled(internal):
            raise InputError("internal= holds scaled losses. Give the target's own, as recorded.")
    name = _name_in_fit(fit, bank, internal)
    stated = history is not None
    if history is None and name is not None and fit.banks is not None:
        rows = fit.banks[bank_names(fit.banks) == name]
        history = rows if len(rows) else None
    if history is not None:
        history = _by_year(history)
    if internal is None and name is None:
        if stated or window is not None:
            warn(
                DataWarning(
                    "A history or a window was given without internal losses, so the forecast "
                    "rests on the peers alone. Give the internal losses, or an empty table if "
                    "the bank had none."
                )
            )
        return None, history, None
    if internal is not None:
        covered = history[EXPOSURE] if stated and history is not None else None
        if covered is not None and window is None:
            covered = _until_now(covered, internal, structure)
        empty_from = max(structure.threshold, threshold or 0.0)
        return _record(internal, empty_from, covered, window, True), history, name
    data = fit.require_data()
    banks = data[["bank"]].drop_duplicates().dropna()
    own = data[data["bank"].isin(banks["bank"][bank_names(banks) == name])]
    covered = None
    if history is not None and structure.years is not None:
        covered = history[EXPOSURE].loc[structure.years[0] : structure.years[1]]
    elif window is None:
        window = structure.years
    record = _record(own, structure.threshold, covered, window, False)
    return _as_fitted(record, structure, part_years(data, fit.banks)), history, name


def _until_now(covered: pd.Series, internal: pd.DataFrame, structure: Structure) -> pd.Series:
    """A history's years, without those after every loss, which are taken for a plan."""
    if structure.years is None:
        return covered
    own = period_of(internal, "year").max() if "year" in internal and len(internal) else 0
    planned = covered.index > max(structure.years[1], own)
    if planned.any() and not planned.all():
        warn(
            DataWarning(
                f"The history's years from {covered.index[planned][0]} come after every loss, the "
                "peers' too, so they are taken for planned sizes. If the bank was observed then "
                "and had no loss, state the window."
            )
        )
        return covered[~planned]
    return covered


def _as_fitted(record: OwnRecord, structure: Structure, parts: pd.Series) -> OwnRecord:
    """The record of a bank in the fit, in the periods that the fit's data cover."""
    exposure, (first, last) = record.exposure, structure.years or (-np.inf, np.inf)
    if not (inside := (exposure.index >= first) & (exposure.index <= last)).any():
        raise InputError(f"The window lies outside the fitted losses, of {first} to {last}.")
    if not inside.all():
        warn(
            DataWarning(
                f"The fitted losses are of {first} to {last}, so the rest of the window is left "
                "out. For other years, give the bank's losses as internal=."
            )
        )
    exposure = exposure[inside].clip(upper=parts.reindex(exposure.index[inside], fill_value=1.0))
    return replace(record, exposure=exposure)


def _name_in_fit(fit: ScalingFit, bank: object, internal: pd.DataFrame | None) -> str | None:
    own = names_in(internal) if internal is not None and len(internal) else []
    if len(own) > 1:
        warn(
            DataWarning(
                f"The internal losses name {len(own)} banks ({listing(own, 3)}), which the "
                "forecast takes to be one, of the target's size. Keep the target's own losses, or "
                "forecast each entity."
            )
        )
    if bank is None and (len(own) != 1 or fit.data is None):
        return None
    known = sorted({*names_in(fit.require_data()), *names_in(fit.banks)})
    if bank is None:
        return next(iter(pair_names(known, own)), None)
    wanted = str(bank_names(pd.DataFrame({"bank": [bank]}))[0])
    if (name := pair_names([wanted], known).get(wanted)) is None:
        raise InputError(
            f"The fit has no bank {wanted!r}.{did_you_mean(wanted, known)} For a bank outside it, "
            "give its losses as internal=."
        )
    return name


def _by_year(history: pd.DataFrame) -> pd.DataFrame:
    table = require_table(history, "the history")
    if len(names := names_in(table)) > 1:
        raise InputError(
            f"The history has the rows of {len(names):,} banks ({listing(names, 3)}). Keep the "
            "target's own."
        )
    table = check_banks(table.assign(bank="target"))
    return by_year(table, table.columns.drop("quarter", errors="ignore")).set_index("year")


def _record(
    losses: pd.DataFrame,
    otherwise: float,
    covered: pd.Series | None,
    stated: WindowLike | None,
    complete: bool,
) -> OwnRecord:
    if losses.empty:
        losses = losses.assign(amount=np.empty(0), year=np.empty(0, int), threshold=np.empty(0))
    threshold = float(thresholds_of(losses).max()) if len(losses) else otherwise
    dated, window = "year" in losses, None
    if stated is None and covered is not None and len(covered):
        years = pd.Index(np.unique(period_of(losses, "year")) if dated else [], dtype=int)
        exposure = covered.reindex(covered.index.union(years), fill_value=1.0)
        if complete and len(years):
            _warn_of_empty_ends(exposure, years, len(losses))
    elif stated is None and losses.empty:
        raise InputError(
            "A record without a loss needs the years that it covers. Give window=(2015, 2024) "
            "with your own years, or the history."
        )
    else:
        window = Window.around(losses) if stated is None else Window.of(stated)
        exposure = _exposure(window)
        if len(losses):
            times = window.times(losses, "year")
            inside = ((times >= window.start) & (times < window.end)).to_numpy()
            if not inside.all():
                warn(
                    DataWarning(
                        f"{(~inside).sum():,} of the bank's {len(losses):,} own losses lie outside "
                        f"the window, {window}, so the forecast leaves them out. Widen the window "
                        "if their years were recorded in full."
                    )
                )
            losses = losses[inside].assign(year=times[inside].dt.year.to_numpy())
    if not dated:
        losses = losses.assign(year=exposure.index[len(exposure) // 2])
    counted = losses["amount"] >= threshold
    if complete and not counted.all():
        warn(
            DataWarning(
                f"The internal thresholds differ, so the forecast uses the losses from the "
                f"highest, {money(threshold)}, and leaves out {(~counted).sum():,} smaller ones. "
                "To use them, keep only the years of the lower threshold."
            )
        )
    return OwnRecord(losses[counted], threshold, exposure, complete, dated, window)


def _exposure(window: Window) -> pd.Series:
    years = np.arange(window.start.year, (window.end - pd.Timedelta(days=1)).year + 1)
    starts = pd.to_datetime([f"{year}-01-01" for year in (*years, years[-1] + 1)])
    inside = np.diff(np.clip(starts.to_numpy(), window.start.asm8, window.end.asm8))
    return pd.Series(inside / np.diff(starts.to_numpy()), years)


def _warn_of_empty_ends(exposure: pd.Series, years: pd.Index, losses: int) -> None:
    """Sizes are often known for longer than losses were collected."""
    inside = exposure.loc[years.min() : years.max()].sum()
    if losses * np.log(exposure.sum() / inside) > 7:
        warn(
            DataWarning(
                f"The history runs from {exposure.index[0]} to {exposure.index[-1]}, and the "
                f"internal losses only from {years.min()} to {years.max()}. The other years count "
                "as years without a loss, which lowers the forecast. If losses were not collected "
                "then, state the window."
            )
        )
