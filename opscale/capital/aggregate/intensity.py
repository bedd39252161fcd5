"""Annual rates of losses above each amount: the Lévy measure of a compound Poisson process."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array

_NEGLIGIBLE = 1e-290


@dataclass(frozen=True, eq=False)
class ParetoPieces:
    """Rates that are a power of the amount between knots, and beyond the last.

    ``rates`` has the knots on its last axis. No loss lies below the first knot, and those above
    ``cap`` are left out.
    """

    knots: Array
    rates: Array
    cap: float = np.inf

    def rate(self, amounts: Array) -> Array:
        """The rate of losses above each amount."""
        return self._rate(np.minimum(amounts, self.cap)) - self._beyond

    def limited(self, amounts: Array) -> Array:
        """The annual mean of the losses, each limited to an amount."""
        x = np.minimum(amounts, self.cap)
        at, logs = self._place(x)
        rise = special.exprel((1 - self._slopes[..., at]) * logs) * logs
        area = self._areas[..., at] + self.rates[..., at] * self.knots[at] * rise
        return area - self.rates[..., :1] * np.maximum(self.knots[0] - x, 0) - self._beyond * x

    def mean(self) -> Array:
        """The annual mean of the losses, which may be infinite."""
        if self.cap < np.inf:
            return self.limited(np.array([self.cap]))[..., 0]
        last, slope = self.rates[..., -1], self._slopes[..., -1]
        excess = np.where(slope > 1 + 1e-9, slope - 1, 0.0)  # a slope of 1 may round either way
        with np.errstate(divide="ignore"):
            rest = np.where(last > _NEGLIGIBLE, self.knots[-1] / excess, 0.0)
        return self._areas[..., -1] + last * rest

    def draw(self, row: Any, rng: np.random.Generator, size: int) -> Array:
        """Single losses from one row of the rates."""
        low, logs = self._beyond[row][0], self._logs[row]
        wanted = np.log(low + (self.rates[row][0] - low) * (1 - rng.random(size)))
        at = np.maximum(np.searchsorted(-logs, -wanted, side="right") - 1, 0)
        slopes = np.maximum(self._slopes[row][at], 1e-12)
        return self.knots[at] * np.exp(np.maximum(logs[at] - wanted, 0) / slopes)

    @cached_property
    def _logs(self) -> Array:
        return np.log(np.maximum(self.rates, 1e-300))

    @cached_property
    def _slopes(self) -> Array:
        slopes = -np.diff(self._logs) / np.diff(np.log(self.knots))
        return np.concatenate([slopes, slopes[..., -1:]], axis=-1)

    @cached_property
    def _areas(self) -> Array:
        widths = np.diff(np.log(self.knots))
        rise = special.exprel((1 - self._slopes[..., :-1]) * widths) * widths
        pieces = [self.rates[..., :1] * self.knots[0], (self.rates * self.knots)[..., :-1] * rise]
        return np.cumsum(np.concatenate(pieces, axis=-1), axis=-1)

    @cached_property
    def _beyond(self) -> Array:
        return self._rate(np.array([self.cap])) if self.cap < np.inf else 0 * self.rates[..., :1]

    def _place(self, amounts: Array) -> tuple[Array, Array]:
        amounts = np.maximum(amounts, self.knots[0])
        at = np.searchsorted(self.knots, amounts, side="right") - 1
        return at, np.log(amounts / self.knots[at])

    def _rate(self, amounts: Array) -> Array:
        at, logs = self._place(amounts)
        return self.rates[..., at] * np.exp(-self._slopes[..., at] * logs)


@dataclass(frozen=True, eq=False)
class Atoms:
    """Sorted amounts that recur at annual rates, with the methods of `ParetoPieces`."""

    amounts: Array
    rates: Array

    def rate(self, amounts: Array) -> Array:
        """The rate of losses above each amount."""
        return self._sums[0][..., np.searchsorted(self.amounts, amounts, side="right")]

    def limited(self, amounts: Array) -> Array:
        """The annual mean of the losses, each limited to an amount."""
        at, (above, below) = np.searchsorted(self.amounts, amounts, side="right"), self._sums
        return below[..., at] + above[..., at] * amounts

    def mean(self) -> Array:
        """The annual mean of the losses."""
        return self.rates @ self.amounts

    def draw(self, row: Any, rng: np.random.Generator, size: int) -> Array:
        """Single losses from one row of the rates."""
        return rng.choice(self.amounts, size, p=self.rates[row] / self.rates[row].sum())

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        zero = np.zeros((*self.rates.shape[:-1], 1))
        above = np.cumsum(self.rates[..., ::-1], axis=-1)[..., ::-1]
        below = np.cumsum(self.rates * self.amounts, axis=-1)
        return np.concatenate([above, zero], axis=-1), np.concatenate([zero, below], axis=-1)
