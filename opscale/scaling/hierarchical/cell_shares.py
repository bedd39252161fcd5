"""How a bank's losses divide among cells: a multinomial logit in its size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from opscale._typing import Array
from opscale.data.banks import bank_codes
from opscale.data.losses import weights_of
from opscale.estimation.likelihood import Block, Likelihood
from opscale.scaling.hierarchical.penalised import Penalty, find_mode

_SIZES = 25  # points at which the shares are fitted, and between which they are interpolated
_CONCENTRATION = (np.log(50), 1.5)  # the normal prior of its log


@dataclass(frozen=True, eq=False)
class CellShares:
    """The peers' shares of the recorded losses by cell, at each of some log sizes.

    One bank's shares are Dirichlet about them: ``concentration`` is the number of its own losses
    that weigh as much as the peers. ``by_bank`` are the columns that never vary within a bank.
    """

    cells: pd.DataFrame
    size: str | None
    log_sizes: Array
    log_shares: Array
    concentration: float
    by_bank: tuple[str, ...]

    def at(self, rows: pd.DataFrame) -> Array:
        """A row of shares for each row of covariates. Beyond the peers' sizes they are held."""
        x = np.log(rows[self.size].to_numpy(float)) if self.size in rows else np.zeros(len(rows))
        x = x if self.size in rows else x + self.log_sizes.mean()
        logs = [np.interp(x, self.log_sizes, column) for column in self.log_shares.T]
        return special.softmax(np.transpose(logs), axis=1)

    def coarse(self) -> CellShares:
        """Nearly the same shares, on a grid whose ends are no bank's size."""
        grid = np.arange(np.floor(8 * self.log_sizes[0]), np.ceil(8 * self.log_sizes[-1]) + 1) / 8
        logs = [np.interp(grid, self.log_sizes, column) for column in self.log_shares.T]
        return replace(self, log_sizes=grid, log_shares=np.transpose(logs))


def fit_shares(
    table: pd.DataFrame, columns: list[str], size: str | None, threshold: float
) -> CellShares:
    """Fit the shares to the losses from a threshold, so that no one bank sets them."""
    if not columns:
        return CellShares(pd.DataFrame(index=[0]), None, np.zeros(1), np.zeros((1, 1)), 50.0, ())
    grouped = table.groupby(columns, observed=True)
    cells, cell = grouped.size().index.to_frame(index=False), grouped.ngroup().to_numpy()
    banks = bank_codes(table) if "bank" in table else np.zeros(len(table), dtype=int)
    x = np.zeros(len(table)) if size is None else np.log(table[size].to_numpy(float))
    grid = np.linspace(x.min(), x.max(), _SIZES if np.ptp(x) else 1)
    point = np.rint((x - x.min()) / (np.ptp(x) or 1) * (len(grid) - 1)).astype(int)
    counted = 1.0 * (table["amount"].to_numpy() >= threshold)
    weights = weights_of(table) * counted
    own = _tally(banks, cell, weights, (banks.max() + 1, len(cells)))
    exposure = _tally(banks, point, weights, (banks.max() + 1, len(grid)))
    totals, concentration = own.sum(axis=1), float(np.exp(_CONCENTRATION[0]))
    for last in (not banks.any(), True):
        # A bank's losses share its own mix, so many of them say little more than a few.
        effective = (1 + concentration) / (totals + concentration) if banks.any() else np.ones(1)
        counts = _tally(point, cell, weights * effective[banks], (len(grid), len(cells)))
        log_shares = _multinomial(counts, cells)
        if last:
            break
        concentration = _concentration(own[totals > 0], exposure[totals > 0] @ np.exp(log_shares))
    fixed = [c for c in columns if banks.any() and table.groupby(banks)[c].nunique().max() == 1]
    return CellShares(cells, size, grid, log_shares, concentration, tuple(fixed))


def _tally(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Array:
    return np.bincount(rows * shape[1] + columns, weights, shape[0] * shape[1]).reshape(shape)


def _multinomial(counts: Array, cells: pd.DataFrame) -> Array:
    """Log shares by size, with a slope and three smooth steps in size for each level."""
    points, n_cells = counts.shape
    levels = pd.get_dummies(cells.astype(str)).to_numpy(float)
    z = np.linspace(-2, 2, points)[:, None]
    bends = [z, np.tanh(3 * (z - [-1, 0, 1]))] if points > 1 else []
    parts = [np.tile(np.eye(n_cells), (points, 1)), *(np.kron(bend, levels) for bend in bends)]
    terms, seen = np.hstack(parts), np.repeat(counts.any(axis=1), n_cells)
    # The Poisson form of the multinomial has a free total at each size.
    totals = np.kron(np.eye(counts.any(axis=1).sum()), np.ones((n_cells, 1)))
    design, y = np.hstack([terms[seen], totals]), counts.ravel()[seen]
    unit = np.eye(design.shape[1])
    rows = np.split(unit, np.cumsum([part.shape[1] for part in parts]))
    priors = [Penalty("cells", rows[0], 0.0, 3.0)]
    priors += [Penalty("size", part, 0.0, 0.3, 0.1) for part in rows[1:-1]]
    poisson = Likelihood(
        lambda at, eta: y[at] * eta - np.exp(eta), [Block(design, unit)], np.ones(len(y))
    )
    overall, sizes = np.log(counts.sum(axis=0) + 0.5), counts.sum(axis=1)
    start = np.zeros(design.shape[1])
    start[:n_cells] = overall - overall.mean()
    start[terms.shape[1] :] = np.log(sizes[sizes > 0] / sizes.sum()) + overall.mean()
    values = find_mode(poisson, priors, start, rounds=1).values[: terms.shape[1]]
    return special.log_softmax((terms @ values).reshape(points, n_cells), axis=1)


def _concentration(counts: Array, expected: Array) -> float:
    """The Dirichlet-multinomial's concentration, from how banks depart from their peers' shares."""
    totals, seen = counts.sum(axis=1), counts > 0
    shares = (expected / expected.sum(axis=1, keepdims=True))[seen]

    def loss(log: float) -> float:
        size = np.exp(log)
        cells = special.gammaln(counts[seen] + size * shares) - special.gammaln(size * shares)
        banks = special.gammaln(totals + size) - special.gammaln(size)
        return banks.sum() - cells.sum() + ((log - _CONCENTRATION[0]) / _CONCENTRATION[1]) ** 2 / 2

    return float(np.exp(optimize.minimize_scalar(loss, bounds=(-3, 9), method="bounded").x))
