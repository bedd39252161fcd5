"""The smallest scaling error that a test would catch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opscale.data.losses import logs
from opscale.validation.distances import distances
from opscale.validation.null import Null
from opscale.validation.pairing import Pair
from opscale.validation.samples import Losses, choose_floor, joint_size
from opscale.validation.smooth import SmoothLaw

POWER = 0.8
LARGEST_FACTOR = 1000.0


@dataclass(frozen=True, eq=False)
class Experiment:
    """A test as it was run, which can be imagined again with wrongly scaled losses.

    ``floor`` is the user's, or None if the test chose it. ``statistic`` is a position in
    `distances`.
    """

    scaled: Losses
    internal: Losses
    floor: float | None
    pair: Pair
    null: Null
    law: SmoothLaw
    statistic: int
    alpha: float

    def detectable(self, direction: int) -> float:
        """The smallest factor, upward or downward, that is caught with chance `POWER`."""
        # A large error can leave no overlap, so the power need not rise all the way.
        low = 0.0
        for high in np.log(LARGEST_FACTOR) / 1.5 ** np.arange(9, -1, -1):
            if self.power(direction * high) >= POWER:
                while high - low > max(0.01 * high, 1e-6):
                    middle = (low + high) / 2
                    caught = self.power(direction * middle) >= POWER
                    low, high = (low, middle) if caught else (middle, high)
                return float(np.exp(high))
            low = high
        return np.inf

    def power(self, shift: float) -> float:
        """The chance of rejecting if the scaled amounts and thresholds were off by ``e**shift``."""
        law, pair, null = self.law.of(self.pair), self.pair, self.null
        factor = float(np.exp(shift))
        floor = (
            choose_floor(self.scaled, self.internal, factor) if self.floor is None else self.floor
        )
        n_scaled, n_internal = self._sizes(floor, factor)
        if law is None or min(n_scaled, n_internal) < 1 or len(null.levels) < 3:
            return 0.0
        size = joint_size(n_scaled, n_internal)
        noise = null.sampling * np.sqrt(joint_size(*self._sizes(pair.floor, 1.0)) / size)
        noise = noise + null.systematic
        by_chance = distances(noise, null.levels)[:, self.statistic]

        bottom, width = float(logs(np.array(floor))), np.ptp(pair.logs)
        start = max(bottom, pair.logs[0] - width / 2 - abs(shift))
        y = np.linspace(start, max(start + width, pair.logs[-1] + abs(shift)) + width / 2, 200)
        wrong, right = law.cdf(y - shift, bottom - shift), law.cdf(y, bottom)
        # The noise follows the smaller sample, and the statistic's weights the larger.
        clock = size * (wrong / n_scaled + right / n_internal)
        pooled = (n_scaled * wrong + n_internal * right) / (n_scaled + n_internal)
        drift, levels = (np.interp(null.levels, clock, curve) for curve in (wrong - right, pooled))
        drift[-1], levels[-1] = 0.0, 1.0
        found = distances(noise + drift, levels)[:, self.statistic]
        critical = np.quantile(by_chance, 1 - self.alpha, method="higher")
        return float(np.mean(found > critical))

    def _sizes(self, floor: float, factor: float) -> tuple[float, float]:
        return (
            float(self.scaled.effective_above(np.array([floor / factor]))[0]),
            float(self.internal.effective_above(np.array([floor]))[0]),
        )
