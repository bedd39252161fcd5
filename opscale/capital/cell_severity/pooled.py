"""One truncated regression for the severities of all cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.capital.cell_severity.estimators import fitted
from opscale.capital.cells import Cells, Losses
from opscale.data.losses import logs
from opscale.errors import ModelWarning, warn
from opscale.estimation.likelihood import Block, Likelihood
from opscale.estimation.optimiser import Optimum, maximise
from opscale.severity import Distribution, Mixture
from opscale.severity.distributions.parametric import Parametric
from opscale.severity.families import FAMILIES

POOLED_FAMILIES = ("lognormal", "loglogistic")
_UNSHRUNK = 30  # the losses from which a category's effect has no prior
# The likelihood-ratio statistics between which the other family gradually takes over.
_WEAK, _DECISIVE = 4.0, 12.0


@dataclass(frozen=True)
class Pooling:
    """The family that the pooled severity starts from, and whether the losses may change it."""

    family: str
    fixed: bool

    def distributions(
        self, losses: Losses, cells: Cells, threshold: float, start: float
    ) -> tuple[list[Distribution], str]:
        """Each cell's distribution from ``start`` up, and how it was fitted.

        The ``losses`` are those from ``threshold`` up.
        """
        design, penalty = _effects(losses, cells)
        other = next(name for name in POOLED_FAMILIES if name != self.family)
        fits = {name: _fit(losses, design, penalty, name) for name in (self.family, other)}
        ratio = 2 * (fits[other].value - fits[self.family].value)
        if ratio > _WEAK:  # the largest loss alone must not decide
            rest = losses.take(np.lexsort((losses.cell, losses.amount))[:-1])
            without = [_fit(rest, design, penalty, name).value for name in (other, self.family)]
            ratio = min(ratio, 2 * (without[0] - without[1]))
        ratio /= np.mean(losses.weight**2)
        # A choice between the two would make the capital jump with one more loss.
        share = float(np.clip(np.nan_to_num((ratio - _WEAK) / (_DECISIVE - _WEAK)), 0, 1))
        if self.fixed and share > 0.5:
            warn(
                ModelWarning(
                    f"The pooled severity is {self.family}, as asked, but the {other} fits better "
                    f'(likelihood-ratio statistic {ratio:.1f}). Compare with family="auto".'
                )
            )
        elif not self.fixed and 0 < share < 1:
            warn(
                ModelWarning(
                    f"The losses favour the {other} over the {self.family}, but not decisively, so "
                    "the pooled severity mixes the two. Their tails differ: compare each (family)."
                )
            )
        shares = {self.family: 1.0} if self.fixed else {self.family: 1 - share, other: share}
        shares = {name: value for name, value in shares.items() if value}
        effects = design.shape[1] > 1 and all(fits[name].converged for name in shares)
        if design.shape[1] > 1 and not effects:
            warn(
                ModelWarning(
                    "The pooled severity has no interior optimum with category effects, so every "
                    'cell gets the same one. Compare with severity="splice" or ops.forecast.'
                )
            )
        rows, kinds = np.unique(design if effects else design[:, :1], axis=0, return_inverse=True)

        def of_row(row: Array, name: str) -> Distribution:
            if not effects:
                return fitted(losses, name, start)[0]
            return Parametric(FAMILIES[name], [row @ fits[name].x[:-1], fits[name].x[-1]], start)

        found = [
            _mixed([of_row(r, n) for n in shares], [*shares.values()], threshold) for r in rows
        ]
        named = " and ".join(n if len(shares) == 1 else f"{s:.0%} {n}" for n, s in shares.items())
        how = f"{named} on {len(losses):,} losses" + (", with category effects" if effects else "")
        return [found[kind] for kind in kinds.ravel()], how


def _mixed(parts: list[Distribution], shares: list[float], threshold: float) -> Distribution:
    """A mixture that has the given shares among the losses from the threshold up."""
    if len(parts) == 1:
        return parts[0]
    weights = np.log(shares) - [part.logsf(threshold) for part in parts]
    return Mixture(parts, np.exp(weights - weights.max()).tolist())


def _effects(losses: Losses, cells: Cells) -> tuple[Array, Array]:
    """The design, a row for each cell, and the precision matrix of the effects' normal prior.

    A category's effect is shrunk toward the mean effect. The prior has a standard deviation of 1
    for an empty category and fades as it fills, so that no count changes the rule.
    """
    columns, contrasts = [np.ones(len(cells))], []
    for name in cells.by:
        levels, codes = cells.margin(name)
        counts = np.bincount(codes[losses.cell], minlength=len(levels))
        free = np.delete(np.arange(len(levels)), counts.argmax())
        # The least precision only settles effects that are collinear.
        precision = np.maximum(1 - counts / _UNSHRUNK, 1e-6)
        centred = (np.eye(len(levels)) - counts / counts.sum())[:, free]
        contrasts.append((len(columns), centred.T @ (precision[:, None] * centred)))
        columns += [codes == level for level in free]
    penalty = np.zeros((len(columns) + 1, len(columns) + 1))
    for first, block in contrasts:
        penalty[first : first + len(block), first : first + len(block)] = block
    return np.column_stack(columns), penalty


def _fit(losses: Losses, design: Array, penalty: Array, family: str) -> Optimum:
    """The penalised maximum: the location's coefficients, then the log spread."""
    y, t = np.log(losses.amount), logs(losses.threshold)
    centre, sd = y.mean(), max(y.std(), 1e-8)

    def terms(at: slice, *eta: Any) -> Any:
        return FAMILIES[family].truncated(y[at] - centre, t[at] - centre, *eta)

    blocks = [Block(design[losses.cell], np.eye(design.shape[1])), Block.constant(len(y))]
    likelihood = Likelihood(terms, blocks, losses.weight)

    def objective(x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = likelihood(x)
        return value - x @ penalty @ x / 2, gradient - penalty @ x, hessian - penalty

    start = np.r_[np.zeros(design.shape[1]), FAMILIES[family].starts(0.0, sd)[0][1]]
    # Toward the Pareto limit the location falls without end.
    found = maximise(objective, start, give_up=lambda x: abs(x[0]) > max(300 * sd, 50))
    found.x[0] += centre
    return found
