"""The guarded choice of family and reporting term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opscale.estimation.likelihood import Maximum
from opscale.scaling.truncated.likelihood import (
    CHI2_95,
    Form,
    Rows,
    gain_over_pareto,
    maximise_plain,
    maximise_reporting,
    widened,
)

LEAST_GAIN = 6.0  # twice the log-likelihood that a reporting term must add


@dataclass(frozen=True, eq=False)
class Candidate:
    """One form at one maximum of its likelihood."""

    rows: Rows
    form: Form
    maximum: Maximum

    @cached_property
    def reported(self) -> float:
        """The share of the losses above the threshold that it says were reported."""
        curve = tuple(self.maximum.x[-2:]) if self.form.estimated else self.form.curve
        return self.rows.reported_share(*curve) if curve else 1.0

    @cached_property
    def identified(self) -> bool:
        """Whether it fits clearly better than its own Pareto limit."""
        return bool(gain_over_pareto(self.rows, self.form, self.maximum) > CHI2_95)

    def behind(self, other: Candidate) -> float:
        """Twice the log-likelihood by which another fits better."""
        return 2 * (other.maximum.llf - self.maximum.llf) / np.mean(self.rows.weights**2)


@dataclass(frozen=True)
class Choice:
    """The best fit of each form, and what became of them.

    ``refused`` is a reporting fit that was clearly better but cannot be believed. ``rivals``
    are the sound fits that the data cannot rule out beside the ``chosen`` one, each with twice
    the log-likelihood by which it trails the best of them.
    """

    candidates: list[Candidate]
    best_plain: Candidate
    chosen: Candidate
    refused: Candidate | None
    rivals: dict[Candidate, float]
    identified: bool


def choose(
    rows: Rows,
    families: list[str],
    reporting: bool | str,
    curve: tuple[float, float] | None,
    least_reported: float,
) -> Choice:
    """Fit each family, then a reporting term with the first if ``reporting`` allows, and choose."""
    forms = [Form(family, curve=curve) for family in families]
    plain = [Candidate(rows, form, maximise_plain(rows, form)) for form in forms]
    chosen = best_plain = max(plain, key=lambda c: c.maximum.llf)
    free, refused = [], None

    def sound(candidate: Candidate) -> bool:
        believable = not candidate.form.estimated or candidate.reported >= least_reported
        return believable and candidate.maximum.converged

    if reporting:
        form = Form(families[0], estimated=True)
        free = [Candidate(rows, form, m) for m in maximise_reporting(rows, form, plain[0].maximum)]
        better = best_plain.behind(free[0]) > LEAST_GAIN
        if reporting is True or (better and sound(free[0])):
            chosen = free[0]
        elif better:
            refused = free[0]
    others = [c for c in (free if reporting is True else plain + free) if c is not chosen]
    close = [c for c in others if c.behind(chosen) <= LEAST_GAIN]
    # A family that fits about as well as the chosen one has an equal say.
    identified = chosen.identified and all(c.identified for c in close if not c.form.estimated)
    rivals = [c for c in (chosen, *close) if identified and sound(c) and c.identified]
    best = max(rivals, key=lambda c: c.maximum.llf, default=chosen)

    def allowed(candidate: Candidate) -> bool:
        # A curve that was not chosen has a say only where it fits better than what was.
        earned = chosen.form.estimated or candidate.behind(chosen) < 0
        return sound(candidate) and earned and candidate.behind(best) <= LEAST_GAIN

    rivals = [c for c in rivals if not c.form.estimated or allowed(c)]
    for start in [c for c in rivals if c.form.estimated]:
        rivals += [c for sign in (-1, 1) for c in _ridge(start, sign, best, allowed)]
    trailing = {c: c.behind(best) for c in rivals if c is not chosen}
    return Choice(plain + free[:1], best_plain, chosen, refused, trailing, identified)


def _ridge(
    start: Candidate, sign: int, best: Candidate, allowed: Callable[[Candidate], bool]
) -> list[Candidate]:
    """The last fits that the data still allows as the spread is moved one way.

    A reporting curve and the spread trade off along a long, bent ridge, on which every
    coefficient grows with the spread. A standard error describes only its top.
    """
    part = start.maximum.likelihood.parts[1]
    step = sign * min(0.1, 0.6 * np.sqrt(start.maximum.inverse_information()[part, part].trace()))
    path = [start]
    for _ in range(10):
        here = Candidate(
            start.rows, start.form, widened(start.rows, start.form, path[-1].maximum, step)
        )
        if not allowed(here):
            break
        path.append(here)
        step *= 1.15
    within = [c for c in path[1:] if c.behind(best) < CHI2_95]
    return within[-2:] + path[1 + len(within) :][:1]
