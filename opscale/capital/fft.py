"""The compound distribution by a tilted FFT on a grid that refines itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from opscale._typing import Array
from opscale.capital.counts import Count
from opscale.errors import InputError

_TILT = 20.0  # mass that wraps around the grid is damped by exp(-20)
_MOST_NODES = 2**22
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


@dataclass(frozen=True)
class Lattice:
    """The annual loss on the points ``0, step, 2 step, ...``, as its distribution function."""

    step: float
    cdf: Array
    none: float

    def quantile(self, level: Any) -> Any:
        """Read a quantile, with each point's mass spread over its cell. NaN beyond the grid."""
        edges = np.r_[0, np.arange(len(self.cdf)) + 0.5] * self.step
        return np.interp(level, np.r_[min(self.none, self.cdf[0]), self.cdf], edges, right=np.nan)

    def limited_mean(self, limit: float) -> float:
        """The mean of the annual loss capped at a limit."""
        widths = np.clip(limit / self.step - np.arange(len(self.cdf)), 0, 1)
        return float(self.step * widths @ (1 - self.cdf))


def lattice(count: Count, limited: Callable[[Array], Array], top: float, nodes: int) -> Lattice:
    """Compound on one grid. Only its lower half is kept: untilting magnifies rounding above."""
    step, half = top / nodes, nodes // 2
    # Splitting each loss between its two neighbouring points keeps the mean. Losses beyond
    # the kept half cannot affect it, so they are left out and nothing is renormalised.
    survival = np.diff(limited(step * np.arange(half + 1))) / step
    damping = np.exp(-_TILT / nodes * np.arange(half))
    less_one = -np.diff(survival, prepend=0.0) * damping
    masses = fft.irfft(count.pgf(fft.rfft(less_one, nodes)), nodes)[:half] / damping
    return Lattice(step, np.maximum.accumulate(np.cumsum(masses)), count.none)


def refine(count: Count, severity: Any, level: float, tolerance: float) -> tuple[Lattice, float]:
    """Find a grid on which a quantile has settled, and its relative error."""
    single = float(severity.isf(min(0.5, (1 - level) / count.mean)))
    top = 3 * (single + count.mean * float(severity.isf(0.5))) or float(severity.isf(1e-9))
    if not 0 < top < 1e290:
        raise InputError("This quantile is beyond the range of numbers. Check the severity.")
    reach, nodes, previous, settled = 0.0, 2**10, np.nan, False
    for _ in range(200):
        if top > reach:
            reach = 16 * top
            limited = limited_mean(severity, reach)
        grid = lattice(count, limited, top, nodes)
        value = float(grid.quantile(level))
        if not value > top / 8:
            top, previous = 4 * top if np.isnan(value) else 3 * max(value, grid.step), np.nan
            continue
        error = abs(value - previous) / value
        # Two grids can agree by chance, so ask for two small changes in a row.
        if (error < tolerance and settled) or nodes >= _MOST_NODES:
            return grid, error
        nodes, previous, settled = 2 * nodes, value, error < 8 * tolerance
    raise InputError("No grid could be found for this quantile. Check the severity and the level.")
