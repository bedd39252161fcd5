"""What the uncertainty of a fit's coefficients does to the scaled losses' distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import numbers, refuse_rows
from opscale.data.losses import logs
from opscale.errors import InferenceWarning, InputError, collect, warn
from opscale.scaling.base import ScalingFit
from opscale.validation.two_sample.matching import Pair
from opscale.validation.two_sample.null_distribution import Noise, studentised
from opscale.validation.two_sample.power import SmoothModel

_MOST_ROWS = 20_000
_STEP = 1e-3  # of a standard error


@dataclass(frozen=True, eq=False)
class Source:
    """A fit, and losses as they were before it scaled them.

    ``positions`` finds each scaled row in ``table``, with -1 for one that is not there.
    """

    fit: ScalingFit
    table: pd.DataFrame
    positions: Array


def find_source(fit: ScalingFit, scaled: pd.DataFrame, unscaled: pd.DataFrame | None) -> Source:
    """Trace the scaled losses back to rows that have their own banks' covariates."""
    if "original_amount" not in scaled:
        raise InputError(
            "With fit=, the scaled losses must be what fit.scale returned, with its "
            "'original_amount' column. Pass that table, or leave out fit=."
        )
    known = fit.data if unscaled is None else fit.prepare(unscaled)
    if known is None:
        raise InputError(
            "This fit holds no losses, and the coefficients' uncertainty needs each loss's own "
            "covariates: pass the table that you gave to fit.scale as unscaled=."
        )
    positions = _positions(scaled, known, fit.covariates)
    # A few rows that the fit trimmed, or that came later, move as the others do.
    if (positions < 0).mean() > 0.5:
        refuse_rows(
            scaled,
            positions < 0,
            f"The scaled loss is not among the {'fitted' if unscaled is None else 'unscaled'} ones",
            "The coefficients' uncertainty needs each loss's own covariates: pass the table that "
            "you gave to fit.scale as unscaled=.",
        )
    return Source(fit, known, positions)


def _positions(scaled: pd.DataFrame, known: pd.DataFrame, covariates: list[str]) -> Array:
    originals, amounts = numbers(scaled, "original_amount"), known["amount"].to_numpy()
    if np.array_equal(amounts, originals):
        return np.arange(len(scaled))
    # Amounts are matched on their ranks, since a saved table may have lost its last digit.
    distinct = np.unique(amounts)
    nearest = np.searchsorted(distinct, originals * (1 - 1e-9)).clip(max=len(distinct) - 1)
    found = np.isclose(distinct[nearest], originals, rtol=1e-9, atol=0)
    ranks = np.searchsorted(distinct, amounts * (1 - 1e-9))
    shared = [name for name in ("bank", "year") if name in known and name in scaled]
    order = known.reset_index(drop=True).sort_values(covariates).index.to_numpy()
    keys = pd.MultiIndex.from_arrays([ranks, *(known[name] for name in shared)])[order]
    first = ~keys.duplicated()
    wanted = pd.MultiIndex.from_arrays([nearest, *(scaled[name] for name in shared)])
    at = keys[first].get_indexer(wanted)
    return np.where(found & (at >= 0), order[first][at], -1)


def has_covariance(fit: ScalingFit) -> bool:
    """Whether the coefficients' uncertainty is bounded. Warns if it is not."""
    few_banks = fit.coefficients.leverage is not None and any(
        np.isnan(fit.elasticity(size).se) for size in fit.size_columns
    )
    if np.isfinite(fit.coefficients.covariance).all() and not few_banks:
        return True
    warn(
        InferenceWarning(
            "The fit has no finite standard errors, so the test takes its coefficients as exact. "
            "It judges these scaled losses only, and not the model: read the fit's warnings."
        )
    )
    return False


def coefficient_noise(
    source: Source, scaled: pd.DataFrame, pair: Pair, smooth: SmoothModel
) -> list[Noise]:
    """Draws of the change in the scaled distribution function, by the delta method.

    Other coefficients would move the losses, and change their reporting weights.
    """
    side, fit = pair.scaled, source.fit
    at = side.losses.spaced(_MOST_ROWS)
    at = at[source.positions[side.losses.rows[at]] >= 0]
    if not len(at):
        return []
    rows, cells, bins = side.losses.rows[at], side.cells[at], side.bins[at]
    shares = side.shares[at] / side.shares[at].sum()
    shifts, reweightings = _derivatives(
        fit, source.table.iloc[source.positions[rows]], scaled.iloc[rows]
    )

    effects = np.zeros((len(shifts), len(pair.grid)))
    if (mixture := smooth.of(pair)) is not None:
        # The rows' shifts are summarised by a line in the log amount.
        y = np.log(side.losses.amounts[at])
        centre = shares @ y
        level = (shifts @ shares)[:, None]
        slope = (shifts @ (shares * (y - centre)) / max(shares @ (y - centre) ** 2, 1e-12))[:, None]
        floor, step = float(logs(np.array(pair.floor))), 1e-4
        curve = mixture.cdf(pair.logs, floor)
        density = (mixture.cdf(pair.logs + step, floor) - curve) / step
        effects -= density * (level + slope * (pair.logs - centre))
        if np.isfinite(floor):
            inflow = (mixture.cdf(pair.logs, floor - step) - curve) / step
            effects += inflow * (level + slope * (floor - centre))
    totals = np.maximum(np.bincount(cells, shares), 1e-300)
    for effect, change in zip(effects, reweightings, strict=False):
        # Matching holds each cell's total, so only changes within a cell count.
        change = change - (np.bincount(cells, shares * change) / totals)[cells]
        effect += np.bincount(bins, shares * change, len(effect)).cumsum()
    return [studentised(partial(_combined, _principal(effects)), fit.coefficients.df.min())]


def _derivatives(
    fit: ScalingFit, source: pd.DataFrame, scaled: pd.DataFrame
) -> tuple[Array, list[Array]]:
    """How each log amount, and log weight, moves with each standardised coefficient error."""
    target = source.assign(**{c: scaled[c].to_numpy() for c in fit.covariates if c in scaled})
    amounts = source["amount"].to_numpy()
    with collect(quiet=True):
        before, after = fit.design_matrices(source), fit.design_matrices(target)
    moved, weights = fit.transform(amounts, before, after, source), fit.reporting_weights(scaled)
    shifts, reweightings = [], []
    for direction in fit.coefficients.root().T:
        other = fit.with_params(fit.coefficients.values + _STEP * direction)
        shifts.append(np.log(other.transform(amounts, before, after, source) / moved) / _STEP)
        if weights is not None:
            reweightings.append(
                np.log(np.asarray(other.reporting_weights(scaled)) / weights) / _STEP
            )
    return np.reshape(shifts, (-1, len(amounts))), reweightings


def _principal(effects: Array, most: int = 4) -> Array:
    """Curves with the same covariance, which do not depend on how the model is parameterised."""
    _, sizes, curves = np.linalg.svd(effects, full_matrices=False)
    curves = sizes[:most, None] * curves[:most]
    peaks = np.take_along_axis(curves, np.abs(curves).argmax(axis=1)[:, None], axis=1)
    return curves * np.sign(peaks)


def _combined(curves: Array, rng: np.random.Generator, count: int) -> Array:
    return rng.standard_normal((len(curves), count)).T @ curves
