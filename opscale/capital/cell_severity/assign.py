"""Which severity each cell gets, and why."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opscale.capital.cell_severity.estimators import (
    LEAST_IN_TAIL,
    at_risk,
    common_floor,
    fitted,
    pareto_tail,
    share_above,
    smoothed,
    weighted_mixture,
)
from opscale.capital.cell_severity.pooled import Pooling
from opscale.capital.cell_severity.scenario import Scenario
from opscale.capital.cells import Cells, Losses, name_of
from opscale.errors import ExtrapolationWarning, InputError, TailWarning, collect, warn
from opscale.estimation.summary import money
from opscale.severity import Distribution, Splice

_PIVOT_LEVELS = (0.5, 0.99)


@dataclass(frozen=True)
class Choice:
    """A cell's severity, the rule that gave it, and the reason for that rule.

    ``recorded`` is the share of its losses that the frequency counts, unless that is all of them.
    It is ``borderline`` if a loss more or less can change the rule, or much of its weight.
    """

    distribution: Any
    rule: str
    reason: str
    recorded: float = 1.0
    borderline: bool = False


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to get the cells' severities from any internal and scaled losses."""

    cells: Cells
    threshold: float
    severity: str
    tail: str
    tail_threshold: float | None
    internal_weight: float | None
    sparse: Any
    min_losses: int
    pooling: Pooling
    gross_up: bool
    given: Mapping[int, Choice]

    @property
    def start(self) -> float:
        """The amount from which losses are modelled."""
        return 0.0 if self.gross_up else self.threshold

    def choices(
        self, wanted: Iterable[int], own: Losses, other: Losses, model: Mapping[int, Any]
    ) -> dict[int, Choice]:
        """The severity of each wanted cell. ``model`` holds the scaling model's."""
        data = _Data(self, own.above(self.threshold), other.above(self.threshold), model)
        found = {cell: self.given.get(cell) or data.choice(cell) for cell in wanted}
        return {c: self._complete(v) for c, v in found.items()} if self.gross_up else found

    def _complete(self, choice: Choice) -> Choice:
        if choice.rule.startswith("expert"):  # it describes the counted losses
            return choice
        recorded = float(choice.distribution.sf(self.threshold))
        if not 1e-12 < recorded < 1:
            raise InputError(
                f"A {choice.rule} severity has {'no' if recorded == 1 else 'all its'} losses below "
                f"{money(self.threshold)}, so the frequency cannot be grossed up. Use another "
                "severity, or leave out gross_up."
            )
        return replace(choice, recorded=recorded)


@dataclass(frozen=True, eq=False)
class _Data:
    """A recipe with one set of losses. What several cells share is computed once."""

    recipe: Recipe
    own: Losses
    other: Losses
    model: Mapping[int, Any]

    def choice(self, cell: int) -> Choice:
        # A rule that cannot be applied says why, and the cell goes on to the next.
        rules: dict[str, Callable[[int], Choice | str]] = {
            "pooled": self._pooled,
            "model": self._model,
            "splice": self._splice,
            "mixture": self._mixture,
        }
        first = rules.get(self.recipe.severity, self._parametric)(cell)
        if isinstance(first, Choice):
            return first
        pivots = self.recipe.sparse != "pooled" and not self.recipe.gross_up
        why, second = first, self._pivot(cell) if pivots else None
        if not isinstance(second, Choice):
            why, second = why + (f"; {second}" if second else ""), self._pooled(cell)
        return replace(second, reason=f"{why}; so {second.reason}", borderline=True)

    def _borderline(self, cell: int, counted: int, floor: float = 0.0) -> bool:
        """Whether a cell has only just enough losses, or a few carry all of ``internal_weight``."""
        recipe, own = self.recipe, self.own.within(cell).above(floor)
        weighted = bool(recipe.internal_weight) and len(self.other.within(cell)) > 0
        return counted == recipe.min_losses or (weighted and len(own) < recipe.min_losses)

    def _joined(self, own: Losses, other: Losses) -> Losses:
        """Both sources as one sample, with the internal one at its weight."""
        share = self.recipe.internal_weight
        if share is None or not (len(own) and len(other)):
            return own + other
        own = replace(own, weight=share * own.weight / own.weight.sum())
        both = own + replace(other, weight=(1 - share) * other.weight / other.weight.sum())
        return both.take(both.weight > 0)

    @cached_property
    def _all(self) -> Losses:
        losses, threshold = self._joined(self.own, self.other), self.recipe.threshold
        if len(losses) < self.recipe.min_losses:
            raise InputError(
                f"Only {len(losses)} losses reach the threshold of {threshold:,.12g}, and a fitted "
                f"severity needs {self.recipe.min_losses} (min_losses). Add scaled losses, lower "
                "the threshold, or give each cell a scenario."
            )
        return losses

    def _fitted_to(self, losses: Losses) -> Losses:
        if not len(at_risk(losses, self.recipe.threshold)):
            warn(
                ExtrapolationWarning(
                    "A severity is fitted to losses that were all recorded from above the "
                    f"threshold of {money(self.recipe.threshold)}, so its lower part rests on the "
                    "family alone. Raise the threshold, or add internal losses."
                )
            )
        return losses

    @cached_property
    def _pooled_fit(self) -> tuple[list[Distribution], str]:
        recipe, losses = self.recipe, self._fitted_to(self._all)
        return recipe.pooling.distributions(losses, recipe.cells, recipe.threshold, recipe.start)

    def _pooled(self, cell: int) -> Choice:
        distributions, how = self._pooled_fit
        return Choice(distributions[cell], "pooled", how)

    def _model(self, cell: int) -> Choice | str:
        if cell not in self.model:
            return "the scaling model has not seen this category"
        return Choice(self.model[cell], "model", "the scaling model's distribution for the target")

    def _parametric(self, cell: int) -> Choice | str:
        family, least = self.recipe.severity, self.recipe.min_losses
        losses = self._joined(self.own.within(cell), self.other.within(cell))
        if len(losses) < least:
            return f"only {len(losses)} of the {least} losses needed"
        if (
            len(self.recipe.cells) == 1
        ):  # there is nothing to fall back on, so warnings are passed on
            distribution = fitted(self._fitted_to(losses), family, self.recipe.start)[0]
        else:
            try:
                with collect(quiet=True):
                    distribution, interior = fitted(losses, family, self.recipe.start)
            except InputError as error:
                return f"no {family} fit ({error})"
            if not interior:
                return f"the {family} fit has no interior optimum"
            self._fitted_to(losses)
        how = f"fitted to the cell's {len(losses):,} losses"
        return Choice(distribution, family, how, borderline=self._borderline(cell, len(losses)))

    def _mixture(self, cell: int) -> Choice | str:
        recipe, own, other = self.recipe, self.own.within(cell), self.other.within(cell)
        seen = len(at_risk(own + other, recipe.threshold))
        if seen < recipe.min_losses:
            return f"only {seen} of the {recipe.min_losses} losses needed from the threshold up"
        distribution, how = weighted_mixture(
            own, other, recipe.threshold, recipe.internal_weight, self.own + self.other
        )
        floor = common_floor(other) if len(other) else 0.0
        return Choice(distribution, "mixture", how, borderline=self._borderline(cell, seen, floor))

    @cached_property
    def _pooled_tail(self) -> tuple[Distribution, float, int]:
        return pareto_tail(self._all, self.recipe.tail_threshold)

    def _splice(self, cell: int) -> Choice | str:
        body, recipe = self._mixture(cell), self.recipe
        if isinstance(body, str):
            return body
        losses = self._joined(self.own.within(cell), self.other.within(cell))
        cutoff = recipe.tail_threshold
        available = len(losses) // 2 if cutoff is None else (losses.amount > cutoff).sum()
        own = recipe.tail == "own" and available >= LEAST_IN_TAIL
        tail, cutoff, beyond = pareto_tail(losses, cutoff) if own else self._pooled_tail
        how = f"{body.reason}; GPD on {beyond:,} losses above {money(cutoff)}"
        how += ", since the cell has too few of its own" if recipe.tail == "own" and not own else ""
        # The tail changes with the loss that makes it the cell's own, and its share with the first.
        borderline = body.borderline or (losses.amount > cutoff).sum() <= 1
        borderline |= recipe.tail == "own" and available <= LEAST_IN_TAIL
        share = float(body.distribution.sf(cutoff))
        if not share:
            share = self._share_beyond(cutoff)
            how += ", with the share of all cells, since this one has no loss so large"
        if not share:
            return "no loss that was at risk from the threshold up reaches the tail"
        distribution = tail if share > 1 - 1e-12 else Splice(body.distribution, tail, cutoff, share)
        rule = f"splice, {'own' if own else 'pooled'} tail"
        return Choice(distribution, rule, how, borderline=bool(borderline))

    def _share_beyond(self, cutoff: float) -> float:
        floor = min(common_floor(self.other), cutoff) if len(self.other) else cutoff
        reach = share_above(at_risk(self._all, self.recipe.threshold), floor)
        return reach * float(smoothed(self._all.above(floor)).sf(cutoff))

    def _pivot(self, cell: int) -> Choice | str:
        """Jöhnemark's rule: cells relate to the pivot internally as they do externally."""
        recipe = self.recipe
        pivot = int(np.bincount(self.own.cell, minlength=1).argmax())
        own = self.own.within(pivot)
        if len(own) < recipe.min_losses:
            return "no cell has enough internal losses to be the pivot"
        floor = common_floor(self.other) if len(self.other) else np.inf
        here, there = (self.other.within(at).above(floor) for at in (cell, pivot))
        if min(len(at_risk(losses, floor)) for losses in (here, there)) < recipe.min_losses:
            return "too few external losses to compare it with the pivot"
        typical, worst = (
            smoothed(own).ppf(_PIVOT_LEVELS)
            * smoothed(here).ppf(_PIVOT_LEVELS)
            / smoothed(there).ppf(_PIVOT_LEVELS)
        )
        if not recipe.threshold < typical < worst:
            return "the pivot implies a typical loss below the threshold or above the worst case"
        if min(map(len, (own, here, there))) < 100:
            warn(
                TailWarning(
                    "The pivot rule takes 99% quantiles from cells with fewer than 100 losses, "
                    "where they are little more than the largest loss. Compare with "
                    'sparse="pooled", or give expert scenarios.'
                )
            )
        return Choice(
            Scenario(float(typical), float(worst), family=recipe.sparse).distribution(),
            f"pivot {recipe.sparse}",
            f"median {money(typical)} and 99% loss {money(worst)} through "
            f"{name_of(recipe.cells.keys[pivot])}",
        )
