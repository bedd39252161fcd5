"""The mean of an amount that is capped at a limit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.errors import InputError

# Lobatto's five nodes on the unit interval, and the quartic through them.
_NODES = 0.5 + 0.5 * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_TO_QUARTIC = np.linalg.inv(np.vander(_NODES))
_POWERS = np.arange(4.0, -1, -1)[:, None]
_CHANCES = special.expit(-np.linspace(-24, 24, 25))
_LOG_STEP = 0.1


def limited_mean(severity: Any, top: float) -> Callable[[Array], Array]:
    """``E[min(X, x)]`` up to ``top``, whose second differences are a grid's masses."""
    if hasattr(severity, "limited_mean"):
        return severity.limited_mean
    curve = _integrated_survival(severity, top)
    return lambda x: top * curve(x / top)


def _integrated_survival(severity: Any, reach: float) -> Callable[[Array], Array]:
    """The integral of the survival function as a spline, in units of ``reach``."""
    from scipy.interpolate import PPoly

    with np.errstate(all="ignore"):
        quantiles = severity.isf(_CHANCES) / reach
    # Quantiles resolve a narrow body, and even steps in logs resolve a long tail.
    quantiles = np.unique(quantiles[(quantiles > 1e-12) & (quantiles < 1)])
    edges = np.log(np.append(quantiles if len(quantiles) else 1e-12, 1.0))
    parts = np.cumsum(np.maximum(4, np.ceil(np.diff(edges) / _LOG_STEP)))
    knots = np.exp(np.interp(np.arange(parts[-1] + 1), np.append(0, parts), edges))
    knots = np.unique(np.append(0.0, knots))
    left, width = knots[:-1], np.diff(knots)
    pieces = []
    for remaining in range(14, -1, -1):
        with np.errstate(all="ignore"):
            values = np.asarray(severity.sf(reach * (left + width * _NODES[:, None])), dtype=float)
        if not np.isfinite(values).all():
            raise InputError(
                "The severity's survival function is not finite. Check its parameters."
            )
        quartic = _TO_QUARTIC @ values
        # A large fourth power marks a kink or a jump, as at a threshold, which is closed in on.
        rough = np.abs(quartic[0]) * width > 2e-4 * (values[0] + 1e-9) * (left + width)
        rough &= (remaining > 0) & (left + width > 1e-12)
        pieces.append(np.vstack([left, width, quartic])[:, ~rough])
        if not rough.any():
            break
        left = (left[rough, None] + width[rough, None] * np.arange(4) / 4).ravel()
        width = np.repeat(width[rough] / 4, 4)
    table = np.concatenate(pieces, axis=1)
    table = table[:, np.argsort(table[0])]
    left, width, integral = table[0], table[1], table[2:] / (_POWERS + 1)
    before = np.append(0.0, np.cumsum(width * integral.sum(axis=0))[:-1])
    return PPoly.construct_fast(np.vstack([integral / width**_POWERS, before]), np.append(left, 1))
