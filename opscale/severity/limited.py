"""The mean of a capped amount, for any distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.errors import InputError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def limited_mean(severity: Any, top: float) -> Callable[[Array], Array]:
    """``E[min(X, x)]`` up to ``top``, whose second differences are a grid's masses."""
    if hasattr(severity, "limited_mean"):
        return severity.limited_mean
    from scipy.interpolate import CubicHermiteSpline

    # Quantiles resolve a narrow body, and even steps in logs resolve a long tail.
    with np.errstate(all="ignore"):
        quantiles = np.r_[
            severity.isf(1 / (1 + np.exp(np.linspace(-24, 24, 97)))), severity.support()
        ]
    quantiles = np.unique(quantiles[(quantiles > top * 1e-30) & (quantiles < top)])
    edges = np.log(np.r_[quantiles, top] if len(quantiles) else [top * 1e-30, top])
    parts = np.maximum(6, np.ceil(np.diff(edges) / 0.03)).astype(int)
    places = np.interp(np.arange(parts.sum() + 1), np.r_[0, np.cumsum(parts)], edges)
    knots = np.unique(np.r_[0, np.exp(places)])
    half = np.diff(knots) / 2
    inner = severity.sf((knots[:-1] + half)[:, None] + half[:, None] * _NODES)
    values, slopes = np.r_[0, np.cumsum(half * (inner @ _WEIGHTS))], severity.sf(knots)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise InputError("The severity's survival function is not finite. Check its parameters.")
    return CubicHermiteSpline(knots, values, slopes)
