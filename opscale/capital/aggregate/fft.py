"""The compound distribution by a tilted FFT on a grid that refines itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import fft

from opscale._typing import Array
from opscale.capital.aggregate.risk import Curve, Risk
from opscale.capital.frequency.counts import Count, no_loss
from opscale.errors import InputError

TOLERANCE = 2e-5
_TILT = 20.0  # mass that wraps around the grid is damped by exp(-20)
_FIRST_NODES, _MOST_NODES = 2**9, 2**22
# From a grid's points, and the map from limited means there to a transform less one.
Spectrum: TypeAlias = Callable[[Array, Curve], Array]


@dataclass(frozen=True, eq=False)
class Lattice:
    """The annual loss on the points ``0, step, 2 step, ...``, as its distribution function."""

    step: float
    cdf: Array
    none: float

    def quantile(self, level: float) -> float:
        """Read a quantile, with each point's mass spread over its cell. NaN beyond the grid."""
        if level <= self.none:
            return 0.0
        at = int(np.searchsorted(self.cdf, level))
        if at == len(self.cdf):
            return np.nan
        below, start = (self.cdf[at - 1], at - 0.5) if at else (self.none, 0.0)
        share = (level - below) / (self.cdf[at] - below)
        return float(self.step * (start + share * (at + 0.5 - start)))

    def probability(self, amount: float) -> float:
        """The distribution function, as the inverse of `quantile`."""
        edges = np.r_[0, np.arange(len(self.cdf)) + 0.5]
        return float(np.interp(amount / self.step, edges, np.r_[self.none, self.cdf]))

    def is_smooth(self, level: float) -> bool:
        """Whether the masses about a quantile are alike, as they are not at an atom."""
        at = int(np.searchsorted(self.cdf, level))
        masses = np.diff(self.cdf[max(at - 4, 0) : at + 4])
        return bool(masses.max() < 1.2 * masses.min())

    def limited_mean(self, limit: float) -> float:
        """The mean of the annual loss capped at a limit."""
        whole, part = divmod(limit / self.step, 1)
        survival = 1 - self.cdf[: int(whole) + 1]
        return float(self.step * (survival[:-1].sum() + part * survival[-1]))


class Aggregate(Protocol):
    """An annual loss, as the FFT needs it."""

    @property
    def none(self) -> float:
        """The probability of a year without a loss."""

    def guess(self, level: float) -> float:
        """A starting value for a quantile."""

    def spectrum(self, reach: float) -> Spectrum:
        """Its transform on any grid up to ``reach``."""


@dataclass(frozen=True, eq=False)
class Independent:
    """The total of independent risks."""

    risks: Sequence[Risk]

    @property
    def none(self) -> float:
        """The probability of a year without a loss."""
        return no_loss(risk.count for risk in self.risks)

    def guess(self, level: float) -> float:
        """One large loss plus a year of ordinary ones."""
        risks = _merged(self.risks)
        total = sum(risk.count.mean for risk in risks)
        tail = [min(0.5, (1 - level) / total), 0.2, 1e-9]
        large, ordinary, largest = np.transpose([risk.isf(tail) for risk in risks])
        rates = np.array([risk.count.mean for risk in risks])
        return float(rates @ large / total + rates @ ordinary) or float(largest.max())

    def spectrum(self, reach: float) -> Spectrum:
        """The product of the risks' transforms."""
        parts = [(risk.count, risk.limited_mean(reach)) for risk in _merged(self.risks)]

        def product(points: Array, transform: Curve) -> Array:
            # Poisson risks add up to one, as do the parts of a shared count.
            found: Any = 1.0
            groups: dict[tuple[float, float], Any] = {}
            for count, curve in parts:
                if count.group is None:
                    found = found * count.pgf(transform(curve(points)))
                else:
                    groups[count.group] = groups.get(count.group, 0.0) + count.mean * curve(points)
            for (dispersion, zero), limited in groups.items():
                found = found * Count(1.0, dispersion, zero=zero).pgf(transform(limited))
            return found

        return product


@dataclass(frozen=True, eq=False)
class Product:
    """The total of independent annual losses."""

    parts: Sequence[Aggregate]

    @property
    def none(self) -> float:
        """The probability of a year without a loss."""
        return float(np.prod([part.none for part in self.parts]))

    def guess(self, level: float) -> float:
        """The sum of the parts' starting values."""
        return sum(part.guess(level) for part in self.parts)

    def spectrum(self, reach: float) -> Spectrum:
        """The product of the parts' transforms."""
        parts = [part.spectrum(reach) for part in self.parts]
        return lambda *grid: np.prod([part(*grid) for part in parts], axis=0)


def lattice(spectrum: Spectrum, top: float, nodes: int, none: float) -> Lattice:
    """Invert a transform on one grid. Only its lower half is kept, which tilting spares."""
    step, half = top / nodes, nodes // 2
    points = np.arange(half + 1.0)
    damping = np.exp(-_TILT / nodes * points[:-1])

    def transform(limited: Array) -> Array:
        # Splitting each loss between its two neighbouring points keeps the mean. Losses beyond
        # the kept half cannot affect it, so they are left out and nothing is renormalised.
        survival = np.diff(limited) / step
        less_one = -survival
        less_one[..., 1:] += survival[..., :-1]
        return fft.rfft(less_one * damping, nodes)

    masses = fft.irfft(spectrum(step * points, transform), nodes)[:half] / damping
    return Lattice(step, np.maximum.accumulate(np.cumsum(masses)), none)


def refine(
    total: Aggregate, level: float, tolerance: float, guess: float | None
) -> tuple[Lattice, float]:
    """Find a grid on which a quantile of the total has converged, and its relative error."""
    none = total.none
    if level <= none:
        return Lattice(1.0, np.ones(1), none), 0.0
    top = 2.5 * (guess or total.guess(level))
    nodes = _FIRST_NODES if tolerance < 1e-3 else _FIRST_NODES // 4
    reach, previous, converged = 0.0, np.nan, False
    for _ in range(200):
        if not 1e-290 < top < 1e290:
            break
        if not reach / 1e4 < top <= reach:
            reach = 8 * top
            spectrum = total.spectrum(reach)
        grid = lattice(spectrum, top, nodes, none)
        value = grid.quantile(level)
        if not value > top / 4:
            top = 3 * top if np.isnan(value) else 2.2 * max(value, grid.step)
            previous, converged = np.nan, False
            continue
        error = abs(value - previous) / value
        if error < tolerance and not grid.is_smooth(level):
            error = max(error, grid.step / value)
        # Two grids can agree by coincidence, so ask for two small changes in a row.
        if (error < tolerance and converged) or nodes >= _MOST_NODES:
            return grid, error if error >= 0 else np.inf
        nodes, previous, converged = 2 * nodes, value, error < 8 * tolerance
    raise InputError(
        "This quantile is beyond the range of numbers. Check the severity and the level."
    )


def _merged(risks: Sequence[Risk]) -> list[Risk]:
    """The risks that have losses, with the Poisson ones that share a severity made one."""
    merged: dict[Any, Risk] = {}
    for place, risk in enumerate(risks):
        key = (id(risk.severity), risk.factor) if risk.count.poisson else place
        if key in merged:
            merged[key] = replace(risk, count=Count(merged[key].count.mean + risk.count.mean))
        elif risk.count.mean:
            merged[key] = risk
    return list(merged.values())
