"""From the recorded losses to those above another threshold, reported or not."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from opscale._typing import Array
from opscale.data.banks import with_covariates
from opscale.errors import (
    DataWarning,
    ExtrapolationWarning,
    InputError,
    ModelWarning,
    collect,
    listing,
    warn,
)
from opscale.estimation.design import Design
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.frequency.cell_mix import at_size, log_size_offsets, open_categories
from opscale.scaling.protocol import Matrices
from opscale.scaling.target import TargetLike
from opscale.selection.reporting.model import ReportingBiasFit


def per_recorded_loss(
    severity: DistributionalFit, rows: pd.DataFrame, shares: Array, counted: float, wanted: float
) -> Array:
    """Each row's losses from ``wanted`` up, for each loss recorded from ``counted`` up.

    ``shares`` are the rows' shares of all losses from ``counted`` up.
    """
    matrices, floors = severity.design_matrices(rows), np.full(len(rows), counted)
    above = severity.log_recorded(matrices, floors)
    reported = shares @ np.exp(severity.log_reported(matrices, floors) - above)
    curve = getattr(severity, "reporting", None)
    if isinstance(curve, ReportingBiasFit) and curve.detected:
        reported *= _reported_share(severity, matrices, shares, counted, curve)
    elif curve is None and severity.data is not None and "reporting_weight" in severity.data:
        warn(
            ModelWarning(
                "The severity was fitted to losses with reporting weights, which do not say how "
                "many losses were missed, so the frequency is too low. Let the model estimate the "
                "curve: reporting=True."
            )
        )
    moved = severity.log_recorded(matrices, np.full(len(rows), wanted)) - above
    ratios = shares * np.exp(moved) / reported
    if ratios.sum() > 10:
        warn(
            ExtrapolationWarning(
                f"The frequency from {money(wanted)} is {ratios.sum():,.0f} times the recorded "
                "one, so it rests on the severity's family and reporting curve where there is "
                f"little data. Prefer a threshold of {money(counted)} or more."
            )
        )
    return ratios


def _reported_share(
    severity: DistributionalFit,
    matrices: Matrices,
    shares: Array,
    threshold: float,
    curve: ReportingBiasFit,
) -> float:
    """The mean probability of being reported, under a curve that entered the fit as weights."""
    threshold = threshold or severity.lowest_threshold
    nodes, weights = legendre.leggauss(200)
    amounts = severity.mixture(matrices, threshold, shares).isf((nodes + 1) / 2)
    return float(weights @ special.expit((np.log(amounts) - curve.midpoint) / curve.spread) / 2)


def own_covariates(target: TargetLike, used: list[str], elsewhere: list[str]) -> TargetLike:
    """The target without the covariates that only the other model uses."""
    names = list(target.columns if isinstance(target, pd.DataFrame) else target.keys())
    kept = [n for n in names if n in used or n not in elsewhere or n in ("year", "quarter")]
    return target[kept] if isinstance(target, pd.DataFrame) else {n: target[n] for n in kept}


def thinned(
    severity: DistributionalFit,
    own: TargetLike,
    counted: float,
    wanted: float,
    columns: list[str],
    count_offsets: Callable[[pd.DataFrame], Array],
) -> tuple[pd.DataFrame, Array]:
    """Rows at the target, with their losses above ``wanted`` for each loss recorded.

    ``count_offsets`` places the losses' banks if the severity has no size of its own.
    """
    cells, shares = severity.default_mix(own, counted, columns)
    data = severity.data
    if data is None or len(cells) != len(data) or not cells.index.equals(data.index):
        return cells, per_recorded_loss(severity, cells, shares, counted, wanted)
    offsets = log_size_offsets(severity, own)
    offsets = offsets if offsets.size else count_offsets(data)
    # The total must not depend on how it is split, so it always has the same columns' mix.
    modelled = open_categories(severity, own)
    shares = at_size(data, shares, modelled, offsets)
    ratios = per_recorded_loss(severity, cells, shares, counted, wanted)
    others = [name for name in columns if name not in modelled and name in data]
    return cells, at_size(data, ratios, others, offsets)


def covariate_offsets(
    design: Design, periods: pd.DataFrame, losses: pd.DataFrame, target: TargetLike
) -> Array:
    """The numeric covariates of each loss's bank less the target's, in logs if logged."""
    names = [c for c in design.columns if c in target and c not in (*design.categories, "year")]
    try:
        with collect(quiet=True):
            values = with_covariates(losses, periods, names)[names].to_numpy(float)
    except InputError:
        warn_of_market_shares(f"The severity's losses have no {listing(names)}")
        return np.zeros((len(losses), 0))
    own = np.array([np.mean(np.asarray(target[name], dtype=float)) for name in names])
    logged = np.array([name in design.parsed.logged for name in names], dtype=bool)
    logged &= (values > 0).all(axis=0) & (own > 0)
    offsets = values - own
    offsets[:, logged] = np.log(values[:, logged] / own[logged])
    return offsets


def warn_of_market_shares(reason: str) -> None:
    """Warn that the cells' shares could not be related to the target's size."""
    warn(
        DataWarning(
            f"{reason}, so the cells have the whole market's shares, which are mostly those of the "
            "large banks. Check that the target has those business lines."
        )
    )
