"""The guarded choice of family and reporting term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opscale.estimation.likelihood import Maximum
from opscale.scaling.reporting_curve import reported_share
from opscale.scaling.truncated.likelihood import (
    CHI2_95,
    Rows,
    maximise_plain,
    maximise_reporting,
    pareto_statistic,
    widened,
)
from opscale.scaling.truncated.specification import Specification

CURVE_STATISTIC = 6.0  # the likelihood-ratio statistic that a reporting curve must exceed


@dataclass(frozen=True, eq=False)
class Candidate:
    """One specification at one maximum of its likelihood."""

    rows: Rows
    specification: Specification
    maximum: Maximum

    @cached_property
    def reported(self) -> float:
        """The share of the losses above the threshold that it says were reported."""
        curve = (
            tuple(self.maximum.x[-2:]) if self.specification.estimated else self.specification.curve
        )
        return reported_share(self.rows.y, self.rows.weights, curve)

    @cached_property
    def identified(self) -> bool:
        """Whether it fits clearly better than its own Pareto limit."""
        return bool(pareto_statistic(self.rows, self.specification, self.maximum) > CHI2_95)

    def behind(self, other: Candidate) -> float:
        """The likelihood-ratio statistic of another against this one."""
        return float(2 * (other.maximum.llf - self.maximum.llf) / np.mean(self.rows.weights**2))


@dataclass(frozen=True)
class Choice:
    """The best fit of each specification, and what became of them.

    ``refused`` is a reporting fit that was clearly better but is not credible. ``competing``
    are the sound fits that the data cannot rule out beside the ``chosen`` one, each with its
    likelihood-ratio statistic to the best of them.
    """

    candidates: list[Candidate]
    best_plain: Candidate
    chosen: Candidate
    refused: Candidate | None
    competing: dict[Candidate, float]
    identified: bool


def choose(
    rows: Rows,
    families: list[str],
    reporting: bool | str,
    curve: tuple[float, ...],
    least_reported: float,
) -> Choice:
    """Fit each family, then a reporting term with the first if ``reporting`` allows, and choose."""
    specifications = [Specification(family, curve=curve) for family in families]
    plain = [
        Candidate(rows, specification, maximise_plain(rows, specification))
        for specification in specifications
    ]
    chosen = best_plain = max(plain, key=lambda c: c.maximum.llf)
    free, refused = [], None

    def sound(candidate: Candidate) -> bool:
        credible = not candidate.specification.estimated or candidate.reported >= least_reported
        return credible and candidate.maximum.converged

    if reporting:
        specification = Specification(families[0], estimated=True)
        if families[0] == "lognormal":
            rows = rows.with_coarse(plain[0].maximum.predictors[0])
        free = [
            Candidate(rows, specification, m)
            for m in maximise_reporting(rows, specification, plain[0].maximum)
        ]
        better = best_plain.behind(free[0]) > CURVE_STATISTIC
        if reporting is True or (better and sound(free[0])):
            chosen = free[0]
        elif better:
            refused = free[0]
    others = [c for c in (free if reporting is True else plain + free) if c is not chosen]
    close = [c for c in others if c.behind(chosen) <= CURVE_STATISTIC]
    # A family that fits about as well as the chosen one must be identified too.
    identified = chosen.identified and all(
        c.identified for c in close if not c.specification.estimated
    )
    competing = [c for c in (chosen, *close) if identified and sound(c) and c.identified]
    best = max(competing, key=lambda c: c.maximum.llf, default=chosen)

    def allowed(candidate: Candidate) -> bool:
        # A curve that was not chosen counts only where it fits better than what was.
        earned = chosen.specification.estimated or candidate.behind(chosen) < 0
        return sound(candidate) and earned and candidate.behind(best) <= CURVE_STATISTIC

    competing = [c for c in competing if not c.specification.estimated or allowed(c)]
    for start in [c for c in competing if c.specification.estimated]:
        competing += [c for sign in (-1, 1) for c in _ridge(start, sign, best, allowed)]
    trailing = {c: c.behind(best) for c in competing if c is not chosen}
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
            start.rows,
            start.specification,
            widened(start.rows, start.specification, path[-1].maximum, step),
        )
        if not allowed(here):
            break
        path.append(here)
        step *= 1.15
    within = [c for c in path[1:] if c.behind(best) < CHI2_95]
    return within[-2:] + path[1 + len(within) :][:1]
