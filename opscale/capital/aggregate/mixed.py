"""The compound negative binomial loss of several years, mixed over bank effects and regimes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.capital.aggregate.fft import Spectrum
from opscale.capital.aggregate.intensity import Atoms, ParetoPieces
from opscale.capital.aggregate.monte_carlo import add_losses
from opscale.capital.aggregate.risk import Curve
from opscale.capital.frequency.counts import Count

_ZERO = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Chain:
    """The states that each year may be in, and the transition matrix that leads to them."""

    steps: Sequence[tuple[Array, Array]]

    def visits(self, states: int) -> Array:
        """The probability that each state occurs."""
        found, now = np.zeros(states), np.ones(1)
        for transition, at in self.steps:
            now = found[at] = now @ transition
        return found

    def year(self, number: int) -> Chain:
        """One of the years alone."""
        at = self.steps[number][1]
        return Chain([(self.visits(self.steps[-1][1].max() + 1)[None, at], at)])

    def expectation(self, factors: Callable[[int], Array]) -> Array:
        """The mean product of the visited states' factors, by the forward algorithm."""
        paths: Any = [1.0]
        for transition, at in self.steps:
            paths = [
                sum(path * p for path, p in zip(paths, column, strict=True)) * factors(state)
                for column, state in zip(transition.T, at, strict=True)
            ]
        return sum(paths[1:], paths[0])


@dataclass(frozen=True, eq=False)
class Mixed:
    """A total whose years share the bank's effects, and whose losses share their year's factor.

    ``modelled`` has rates by state and by node of the severity effect. ``factors`` multiply them,
    with ``weights``, by that node and by node of the frequency effect. ``own`` has rates by state.
    ``experts`` are independent Poisson risks. A year's factor is gamma with variance
    ``dispersion``.
    """

    chain: Chain
    weights: Array
    factors: Array
    dispersion: float
    modelled: Sequence[ParetoPieces]
    own: Atoms
    experts: Sequence[ParetoPieces] = ()

    @property
    def years(self) -> int:
        """The number of years."""
        return len(self.chain.steps)

    @cached_property
    def none(self) -> float:
        """The probability of no loss at all."""
        return float(self._transform(lambda part: -part.rate(_ZERO))[0])

    def rate(self, amounts: Array) -> Array:
        """The mean annual number of losses above each amount."""
        return self._mean(lambda part: part.rate(amounts)) / self.years

    def expected_loss(self) -> float:
        """The mean total."""
        with np.errstate(invalid="ignore"):
            mean = float(self._mean(lambda part: part.mean()[..., None])[0])
        return mean if mean >= 0 else np.inf

    def return_levels(self, periods: Array, rounds: int = 12) -> Array:
        """The single loss that is exceeded once in each period. NaN if losses are rarer."""
        ends = [part.knots[0] for part in (*self.modelled, *self.experts)]
        start = np.log(min([*ends, *self.own.amounts[:1]], default=1.0))
        low, wanted = np.full(len(periods), start - 1e-9), (1 - 1e-12) / periods
        high = low + 400
        for _ in range(rounds):  # each narrows the bracket sixteenfold
            grid = np.linspace(low, high, 17)
            reached = (self.rate(np.exp(grid.ravel())).reshape(grid.shape) >= wanted).sum(axis=0)
            low, high = (np.choose(np.clip(reached + d, 0, 16), grid) for d in (-1, 0))
        return np.where(self.rate(_ZERO) >= wanted, np.exp(low), np.nan)

    def guess(self, level: float) -> float:
        """One large loss plus the ordinary ones, as a starting value for a quantile."""
        rate = max(float(self.rate(_ZERO)[0]), 1e-300)
        large = self.return_levels(np.array([max(self.years / (1 - level), 2 / rate)]), 3)
        return float(large[0] + self._mean(lambda part: part.limited(large))[0])

    def spectrum(self, reach: float) -> Spectrum:
        """The transform on any grid."""

        def on(points: Array, transform: Curve) -> Array:
            return self._transform(lambda part: transform(part.limited(points)))

        return on

    def draw(self, years: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Simulated counts and totals."""
        chosen = rng.choice(self.weights.size, years, p=self.weights.ravel() / self.weights.sum())
        nodes, factors = chosen // self.weights.shape[1], self.factors.ravel()[chosen]
        counts, totals, now = np.zeros(years, int), np.zeros(years), np.zeros(years, int)

        def add(part: ParetoPieces | Atoms, row: Any, multiples: Array) -> None:
            drawn = rng.poisson(part.rate(_ZERO)[row][0] * multiples)
            np.add(counts, drawn, out=counts)
            add_losses(totals, drawn, partial(part.draw, row, rng))

        for transition, at in self.chain.steps:
            now = (rng.random((years, 1)) > np.cumsum(transition, axis=1)[now, :-1]).sum(axis=1)
            shared = rng.gamma(1 / self.dispersion, self.dispersion, years)
            for place, state in enumerate(at):
                multiples = shared * (now == place)
                add(self.own, state, multiples)
                for part in self.modelled:
                    for node in range(len(self.weights)):
                        add(part, (state, node), multiples * factors * (nodes == node))
            for part in self.experts:
                add(part, ..., np.ones(years))
        return counts, totals

    def by_state(self, measure: Callable[[Any], Array]) -> Array:
        """The mean of a measure of the losses in each state, without the experts'."""
        nodes = (self.weights * self.factors).sum(axis=1)
        return measure(self.own) + sum(nodes @ measure(part) for part in self.modelled)

    def _mean(self, measure: Callable[[Any], Array]) -> Array:
        visits = self.chain.visits(len(self.own.rates))
        return visits @ self.by_state(measure) + self.years * sum(map(measure, self.experts))

    def _transform(self, exponent: Callable[[Any], Array]) -> Array:
        """The mixture of the count's generating function at the parts' Lévy exponents."""
        own, count = exponent(self.own), Count(1.0, self.dispersion)
        modelled = sum(map(exponent, self.modelled), np.zeros((len(own), len(self.weights), 1)))
        found: Any = 0.0
        for node, (weights, factors) in enumerate(zip(self.weights, self.factors, strict=True)):
            if (kept := weights > 1e-13).any():
                rates = factors[kept, None] * modelled[:, node, None] + own[:, None]
                found += weights[kept] @ self.chain.expectation(count.pgf(rates).__getitem__)
        return found * np.exp(self.years * sum(map(exponent, self.experts)))
