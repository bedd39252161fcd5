"""From the recorded losses to those above another threshold, reported or not."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import special

from opscale._typing import Array
from opscale.errors import ExtrapolationWarning, ModelWarning, warn
from opscale.estimation.summary import money
from opscale.scaling.distributional import DistributionalFit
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
