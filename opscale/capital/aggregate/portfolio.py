"""The total over cells under each kind of dependence, and its allocation back to them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from opscale._typing import Array, Seed
from opscale.capital.aggregate.annual_loss import Comonotonic, Simulated, Total, Transformed
from opscale.capital.aggregate.copula import Link
from opscale.capital.aggregate.fft import TOLERANCE, Independent
from opscale.capital.aggregate.monte_carlo import counts_and_totals, simulate
from opscale.capital.aggregate.risk import Risk


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The risk of each cell that has one. ``guess`` is a rough value of the total's quantile."""

    risks: Mapping[int, Risk]
    tolerance: float = TOLERANCE
    guess: float | None = None

    @cached_property
    def cells(self) -> dict[int, Total]:
        """Each cell's annual loss on its own."""
        return {
            cell: Transformed(
                expected_loss=risk.expected_loss(),
                aggregate=Independent([risk]),
                _tolerance=self.tolerance,
            )
            for cell, risk in self.risks.items()
        }

    def total(self, dependence: str | Link, seed: Seed, workers: int | None) -> Total:
        """The annual loss of all cells together."""
        mean = sum(cell.expected_loss for cell in self.cells.values())
        if isinstance(dependence, Link):
            block, copula = partial(dependence.years, self._draw), dependence.copula
            totals = simulate(block, copula.years, seed, workers)
            return Simulated(expected_loss=mean, method=str(copula), _totals=totals)
        if dependence == "perfect":
            return Comonotonic(expected_loss=mean, _parts=tuple(self.cells.values()))
        risks = Independent(list(self.risks.values()))
        return Transformed(
            expected_loss=mean, aggregate=risks, _tolerance=self.tolerance, _guess=self.guess
        )

    def allocate(self, total: Total, level: float) -> tuple[Array, float]:
        """Divide the total's value at risk among the cells, as `allocate` does."""
        return allocate(total, list(self.cells.values()), level, self._typical)

    def _typical(self) -> Array:
        return np.array([risk.count.mean * risk.isf(0.5) for risk in self.risks.values()])

    def _draw(self, cells: Array, years: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return counts_and_totals([self.risks[cell] for cell in cells], years, rng)


def allocate(
    total: Total, cells: Sequence[Total], level: float, typical: Callable[[], Array]
) -> tuple[Array, float]:
    """Divide the total's value at risk among the cells, as Jöhnemark (2012) does.

    Shares follow the cells' own shortfalls, at the level where the total's shortfall equals
    its value at risk. That level is returned too. If there is none, as when the mean is
    infinite, it is NaN and the shares follow the cells' values at risk, or else their
    ``typical`` annual losses.
    """
    from scipy.optimize import brentq

    capital = total.value_at_risk(level)

    def gap(at: float) -> float:
        return total.shortfall_up_to(at, level) - capital

    if total.expected_loss < capital and gap(1e-9) < 0:
        at = brentq(gap, 1e-9, level, xtol=1e-10) if gap(level) > 0 else level
        shares = np.array([cell.expected_shortfall(at) for cell in cells])
    else:
        at, shares = np.nan, np.array([cell.value_at_risk(level) for cell in cells])
    if not shares.any():  # every cell's losses are rarer than the level
        shares = typical()
    return capital * shares / shares.sum(), at
