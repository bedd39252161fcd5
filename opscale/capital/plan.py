"""A capital calculation with its input checked, ready to be run on any resample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from opscale.capital.aggregate.copula import Link
from opscale.capital.aggregate.risk import Risk
from opscale.capital.cell_severity.assign import Choice, Recipe
from opscale.capital.cell_severity.scenario import Scenario
from opscale.capital.cells import Losses
from opscale.capital.exposure import Record
from opscale.capital.frequency.cell_rates import Rate, resampled
from opscale.capital.frequency.growth import Growth


@dataclass(frozen=True, eq=False)
class Plan:
    """The cells with their frequencies and losses, and the rules for severity and dependence.

    ``own`` holds the ``internal`` losses at today's size. ``counted`` says that the rates come
    from them, and ``baseline`` is the plan without its scenarios.
    """

    recipe: Recipe
    rates: dict[int, Rate]
    own: Losses
    other: Losses
    internal: pd.DataFrame | None
    record: Record | None
    counted: bool
    growth: Growth | None
    dependence: str | Link = "independent"
    scenarios: Mapping[int, Scenario] = field(default_factory=dict)
    baseline: Plan | None = None

    @property
    def active(self) -> list[int]:
        """The cells whose frequency is above 0."""
        return sorted(cell for cell, rate in self.rates.items() if rate.count.mean)

    def risks(
        self, choices: Mapping[int, Choice], rng: np.random.Generator | None = None
    ) -> dict[int, Risk]:
        """The count and severity of each chosen cell. With ``rng``, the mean counts are drawn."""
        rates = [self.rates[cell] for cell in choices]
        counts = [rate.count for rate in rates] if rng is None else resampled(rates, rng)
        return {
            cell: Risk(count.times(1 / choice.recorded), choice.distribution)
            for (cell, choice), count in zip(choices.items(), counts, strict=True)
        }
