"""The target's rates of losses under given coefficients, updated by its own record."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.capital.predictive import credibility
from opscale.capital.predictive.credibility import Posterior
from opscale.capital.predictive.layout import Layout, Placed
from opscale.capital.predictive.rates import Rates
from opscale.data.losses import logs
from opscale.scaling.hierarchical.frequency import log_mass
from opscale.scaling.hierarchical.structure import Parameters
from opscale.scaling.reporting_curve import log_reported
from opscale.scaling.truncated.specification import log_density, quick_family

_FLAT = 3.0  # the prior's standard deviation for a log rate of which the peers say nothing
_LEAST_DISPERSION = 1e-4


@dataclass(frozen=True, eq=False)
class Update:
    """The posterior of a bank's effects. Arrays are by effect, period and cell."""

    layout: Layout
    parameters: Parameters
    discount: float

    @cached_property
    def tail(self) -> Placed:
        """The own losses that can be set beside the peers'."""
        return self.layout.own.take(self.layout.own.amount >= self.layout.joint)

    @cached_property
    def counts(self) -> Array:
        """Their number in each year."""
        return self._by_year(self.tail)

    @cached_property
    def severity(self) -> Posterior:
        """The effect on the log amounts. The counts do not inform it, as in the fit."""
        tail, (location, spread) = self.tail, self._eta
        sd = self._sd(self.parameters.bank_sd, "log_bank_sd")
        if not len(tail.loss):
            return credibility.effect(None, sd)
        at, t = (tail.period, tail.cell), logs(np.full(len(tail.loss), self.layout.joint))
        rest = (spread[at], *self.parameters.shape, *self._own_curve)
        firsts = np.flatnonzero(np.diff(tail.loss, prepend=-1))

        def log_likelihood(u: Array) -> Array:
            rows = log_density(self._family, np.log(tail.amount), t, location[at] + u.T, *rest)
            by_loss = np.logaddexp.reduceat(rows + np.log(tail.share), firsts, axis=1)
            return (by_loss @ tail.weight[firsts])[None]

        return credibility.effect(log_likelihood, sd)

    def frequency(self, u: Array) -> Posterior:
        """The effect on the log count, with a row for each severity effect."""
        sd = self._sd(self.parameters.frequency_sd, "log_frequency_sd")
        if not self.layout.past:
            return credibility.effect(None, sd)
        means, weights = np.log(self.expected(u).sum(axis=2))[:, None], self._discounts
        dispersion = np.log(self._dispersions[0])

        def log_likelihood(v: Array) -> Array:
            return log_mass(self.counts, means + v[..., None], dispersion) @ weights

        counted = self.layout.structure.counts is not None
        return credibility.effect(log_likelihood, sd if counted else _FLAT, len(u))

    def expected(self, u: Array) -> Array:
        """The number of losses that a peer would have in the record, by year and cell."""
        past = slice(self.layout.past)
        relative = self._relative(u, self.layout.joint, self._own_curve, past)
        return np.maximum(relative * (self._level[past] * self._exposure)[:, None], 1e-300)

    def log_survival(self, amounts: Array, period: Array, cell: Array) -> Array:
        """The log probability that a typical peer's loss in the record exceeds each amount."""
        location, spread = (x[period, cell] for x in self._eta)
        above = [
            self._recorded(x + 0 * amounts, location, spread, self._own_curve)
            for x in (amounts, self.layout.joint)
        ]
        return np.minimum(above[0] - above[1], 0)

    @cached_property
    def mix(self) -> tuple[Array, float]:
        """Each cell's share over the peers', and the record's weight in it."""
        tail, cells = self.tail, len(self.layout.cells)
        if not len(tail.loss) or cells == 1:
            return np.ones(cells), 0.0
        expected = self.expected(np.array([self.severity.mean]))[0].sum(axis=0)
        concentration = self.layout.structure.shares.concentration
        counts = np.bincount(tail.cell, tail.share, cells)
        return credibility.mix(counts, expected / expected.sum(), concentration)

    @cached_property
    def central(self) -> Posterior:
        """The frequency effect at the mean severity effect."""
        return self.frequency(np.array([self.severity.mean]))

    def rates(self) -> Rates:
        """The rates in the years ahead."""
        layout, shape, dispersion = self.layout, self.parameters.shape, max(self._dispersions)
        ahead, start = slice(layout.past, None), max(layout.threshold, layout.structure.floor)
        location, spread = (x[ahead] for x in self._eta)
        # The more a year's total varies anyway, the fewer nodes resolve the bank's effects.
        count = self._level[ahead].max() * np.exp(self.central.mean)
        scale = min(np.sqrt((dispersion + 1.5 / count) / len(layout.periods.years)), 1.0)
        width = np.exp(spread.min()) / max([1.0, *map(abs, shape)])
        u, weights = (x[0] for x in self.severity.quadrature(min(width, 1.4 * scale)))
        v, given = self.frequency(u).quadrature(scale)
        shares = layout.shares[ahead] * self.mix[0]
        shares *= (self._level[ahead] / shares.sum(axis=1))[:, None]
        location = location + u[:, None, None]
        knots = self._knots(start, location, spread)
        log_rates = self._family.logsf(knots, location[..., None], spread[..., None], *shape)
        log_rates -= self._counted(u, ahead)[..., None]
        finite = self._family.finite_mean(location, spread, *shape)
        return Rates(
            chain=layout.periods.chain,
            cells=layout.cells,
            weights=weights[:, None] * given,
            factors=np.exp(v) + 0 * weights[:, None],
            dispersion=dispersion,
            knots=np.maximum(np.exp(knots), start),
            modelled=(np.exp(log_rates) * shares[..., None]).transpose(2, 1, 0, 3),
            finite=np.array(np.broadcast_to(finite, location.shape).all(axis=(0, 1))),
            **self._body(),
        )

    def past_return_levels(self, periods: Array, cells: Array) -> Array:
        """Some cells' return levels in the average year of the record, where peers inform them."""
        u, past = np.array([self.severity.mean]), slice(self.layout.past)
        years = self._level[past] * self._exposure / self._exposure.sum()
        start = self.layout.joint or np.min(self.tail.amount, initial=1.0) / 10
        logs = np.log(start) + np.linspace(0, 5, 40) ** 2
        by_cell = [years @ self._relative(u, x, self._own_curve, past)[0] for x in np.exp(logs)]
        rates = (np.array(by_cell) * self.mix[0])[:, cells].sum(axis=1) * np.exp(self.central.mean)
        rarity = -np.log(np.maximum(rates, 1e-300))
        return np.exp(np.interp(np.log(periods), rarity, logs, np.nan, np.nan))

    def relative_counts(self) -> tuple[Array, Array]:
        """All of the record's losses by year, and numbers to which their means are proportional."""
        every = self._by_year(self.layout.own)
        threshold = (
            self.layout.joint if self.layout.record is None else self.layout.record.threshold
        )
        return every, self._growth(threshold, np.inf)[: self.layout.past] * self._exposure

    @cached_property
    def _eta(self) -> list[Array]:
        shape = self.layout.shares.shape
        return [x.reshape(shape) for x in self.parameters.eta(self.layout.matrices)]

    @property
    def _family(self) -> Any:
        return quick_family(self.layout.structure.specification.family)

    @property
    def _own_curve(self) -> tuple[float, ...]:
        record = self.layout.record
        return () if record is None or record.complete else self.parameters.curve

    @property
    def _exposure(self) -> Array:
        return np.empty(0) if self.layout.record is None else self.layout.record.exposure.to_numpy()

    @cached_property
    def _discounts(self) -> Array:
        years = np.array([row["year"] for row in self.layout.periods.past], dtype=float)
        dated = self.layout.record is not None and self.layout.record.dated
        return self.discount ** (dated * (years.max(initial=0) - years))

    @cached_property
    def _level(self) -> Array:
        """A peer's mean count from the fit's threshold in each period."""
        layout = self.layout
        if layout.structure.counts is not None:
            return np.exp(layout.counts @ self.parameters.frequency)
        # Without the peers' counts the prior is centred on the bank's own, with Jeffreys' half.
        level = np.exp(layout.counts[:, 0] * layout.structure.prior_mean("frequency_elasticity"))
        past, u = slice(layout.past), np.array([self.severity.mean])
        seen = self._relative(u, layout.joint, self._own_curve, past)[0].sum(axis=1)
        exposure = self._discounts @ (self._exposure * level[past] * seen)
        return level * (self._discounts @ self.counts + 0.5) / exposure

    @cached_property
    def _dispersions(self) -> list[float]:
        """That of the counts beside the peers', and that of all the bank's counts."""
        prior = self.layout.structure.prior_mean("log_dispersion")
        peers = self.parameters.dispersion or float(np.exp(prior))
        peers = max(peers, _LEAST_DISPERSION)
        if self.layout.record is None or not self.layout.record.dated:
            return [peers]
        means = self.expected(np.array([self.severity.mean]))[0].sum(axis=1)
        records = [(self.counts, means), self.relative_counts()]
        return [max(credibility.dispersion(*one, peers), _LEAST_DISPERSION) for one in records]

    def _sd(self, fitted: float, prior: str) -> float:
        """An effect's spread. Where the data named no banks, a record is weighed by the prior's."""
        unknown = not fitted and self.layout.structure.bank_effects and self.layout.past
        return float(np.exp(self.layout.structure.prior_mean(prior))) if unknown else fitted

    def _by_year(self, losses: Placed) -> Array:
        counts = np.bincount(losses.period, losses.share, self.layout.past)
        if self.layout.record is None or self.layout.record.dated:
            return counts
        return counts.sum() * self._exposure / self._exposure.sum()

    def _recorded(
        self, amount: Any, location: Array, spread: Array, curve: tuple[float, ...]
    ) -> Array:
        """The log probability that a loss reaches an amount, and is reported under a curve."""
        eta = (location.ravel(), np.broadcast_to(spread, location.shape).ravel())
        t, shape = logs(np.broadcast_to(amount, location.shape).ravel()), self.parameters.shape
        found = (
            log_reported(self._family, t, *eta, *shape, *curve)
            if curve
            else self._family.above(t, *eta, *shape)
        )
        return found.reshape(location.shape)

    def _counted(self, u: Array, periods: slice) -> Array:
        """The log probability that a loss is among those that the frequency counts."""
        location, spread = (x[periods] for x in self._eta)
        threshold, curve = self.layout.structure.threshold, self.parameters.curve
        return self._recorded(threshold, location + u[:, None, None], spread, curve)

    def _relative(self, u: Array, amount: float, curve: tuple[float, ...], periods: slice) -> Array:
        """The peers' losses from an amount, for each that the frequency counts."""
        location, spread = (x[periods] for x in self._eta)
        above = self._recorded(amount, location + u[:, None, None], spread, curve)
        return self.layout.shares[periods] * np.exp(above - self._counted(u, periods))

    def _growth(self, low: float, high: float) -> Array:
        """The rate of the losses between two amounts in each period, over that in the last."""
        u, (location, spread) = np.array([self.severity.mean]), self._eta
        above = self._recorded(low, location + u, spread, ())
        if high < np.inf:
            rest = self._recorded(high, location + u, spread, ()) - above
            above = above + np.log(np.maximum(-np.expm1(rest), 1e-12))
        # Below the threshold the model gives only how the rate changes, never its level or mix.
        found = (above - self._counted(u, slice(None))[0]) @ self.layout.shares[-1]
        return self._level / self._level[-1] * np.exp(found - found[-1])

    def _body(self) -> dict[str, Any]:
        """The own losses below the peers' threshold, at the rates of the years ahead."""
        layout, own = self.layout, self.layout.own
        body = own.take((own.amount >= layout.threshold) & (own.amount < layout.structure.floor))
        rates = np.zeros((len(layout.periods.states), len(body.loss)))
        if len(body.loss):
            growth, discounts = (
                self._growth(layout.threshold, layout.structure.floor),
                self._discounts,
            )
            exposure = (discounts * self._exposure) @ growth[: layout.past]
            rates = np.outer(growth[layout.past :] / exposure, body.share * body.weight)
            rates *= (discounts[body.period] @ body.share) / (body.share @ body.weight)
        return {"amounts": body.amount, "amount_cells": body.cell, "own": rates}

    def _knots(self, start: float, location: Array, spread: Array) -> Array:
        """Log amounts: close where most losses lie, and then far into the heaviest tail."""
        family, shape = self._family, self.parameters.shape
        t, widest = logs(np.array([start])), spread.max()
        lowest = family.quantile(np.array([-1e-7]), location.min(), widest, *shape)[0]
        beyond = family.above(t, location.max(), widest, *shape) - [12.0, 90.0]
        low = max(t[0], lowest)
        near, far = np.minimum(
            family.quantile(beyond, location.max(), widest, *shape), low + np.array([60, 300])
        )
        step = 0.04 * np.exp(spread.min()) / max([1.0, *map(abs, shape)])
        dense = np.linspace(low, near, int(np.clip((near - low) / step, 80, 400)))
        return np.r_[dense, near + (far - near) * np.linspace(0, 1, 61)[1:] ** 2]
