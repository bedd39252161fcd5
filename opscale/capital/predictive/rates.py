"""The target's rates of losses by cell, from which any part of its annual loss is compounded."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from opscale._typing import Array
from opscale.capital.aggregate.annual_loss import Transformed
from opscale.capital.aggregate.intensity import Atoms, ParetoPieces
from opscale.capital.aggregate.mixed import Chain, Mixed
from opscale.capital.cells import Cells
from opscale.scaling.reporting_curve import log_curve

TOLERANCE = 5e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Rates:
    """Rates by cell, with the mixing of `Mixed`.

    ``modelled`` is by cell, state, severity effect and knot, and ``finite`` says which cells have
    a mean. ``own`` is by state, for the bank's own small ``amounts`` in their ``amount_cells``.
    Where ``experts`` give a cell's tail, its modelled losses end at its entry in ``caps``.
    """

    chain: Chain
    cells: Cells
    weights: Array
    factors: Array
    dispersion: float
    knots: Array
    modelled: Array
    finite: Array
    amounts: Array
    amount_cells: Array
    own: Array
    caps: dict[int, float] = field(default_factory=dict)
    experts: tuple[tuple[int, ParetoPieces], ...] = ()

    def mixed(self, cells: Array | list[int] | None = None, year: int | None = None) -> Mixed:
        """The loss of some cells, or all, in one of the years or in all."""
        cells = np.arange(len(self.cells)) if cells is None else np.asarray(cells, dtype=int)
        caps = np.array([self.caps.get(int(cell), np.inf) for cell in cells])
        own = np.isin(self.amount_cells, cells)
        return Mixed(
            self.chain if year is None else self.chain.year(year),
            self.weights,
            self.factors,
            self.dispersion,
            [
                ParetoPieces(self.knots, self.modelled[cells[caps == cap]].sum(axis=0), cap)
                for cap in np.unique(caps)
            ],
            Atoms(self.amounts[own], self.own[:, own]),
            [tail for cell, tail in self.experts if cell in cells],
        )

    def annual(
        self,
        cells: Array | list[int] | None = None,
        year: int | None = None,
        *,
        tolerance: float = TOLERANCE,
        guess: float | None = None,
    ) -> Transformed:
        """The same, with its risk measures."""
        mixed = self.mixed(cells, year)
        chosen = range(len(self.cells)) if cells is None else cells
        finite = all(self.finite[cell] or cell in self.caps for cell in chosen)
        mean = mixed.expected_loss() if finite else np.inf
        return Transformed(expected_loss=mean, aggregate=mixed, _tolerance=tolerance, _guess=guess)

    def thinned(self, midpoint: float, log_spread: float) -> Rates:
        """The modelled losses that a logistic reporting curve lets through."""
        logs = np.log(self.knots)
        middles = np.r_[(logs[1:] + logs[:-1]) / 2, np.inf]
        masses = -np.diff(self.modelled, append=0) * np.exp(
            log_curve(middles, midpoint, log_spread)
        )
        return replace(self, modelled=np.cumsum(masses[..., ::-1], axis=-1)[..., ::-1])

    def draw(self, cells: Array, years: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Simulated counts and totals of some cells."""
        return self.mixed(cells).draw(years, rng)
