"""A frequency with its severity: the unit that every method of compounding works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from opscale._typing import Array
from opscale.capital.frequency.counts import Count
from opscale.errors import InputError, TailWarning, warn
from opscale.severity.distributions.base import Distribution, limited_mean

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

Severity: TypeAlias = "Distribution | rv_frozen"
Curve = Callable[[Any], Array]


@dataclass(frozen=True, eq=False)
class Risk:
    """A count of losses, each of which is ``factor`` times a draw from ``severity``."""

    count: Count
    severity: Any
    factor: float = 1.0

    def expected_loss(self) -> float:
        """The mean annual loss, which is infinite if the severity's mean is."""
        if not self.count.mean:
            return 0.0
        with np.errstate(all="ignore"):
            mean = float(self.severity.mean())
        # SciPy reports some infinite means as NaN, and a few as negative numbers.
        return self.count.mean * self.factor * mean if mean >= 0 else np.inf

    def isf(self, probability: Any) -> Array:
        """The size of one loss that is exceeded with a given probability."""
        with np.errstate(all="ignore"):
            return self.factor * np.asarray(self.severity.isf(probability), dtype=float)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Single losses."""
        return self.factor * np.asarray(self.severity.rvs(size=size, random_state=rng), dtype=float)

    def limited_mean(self, reach: float) -> Curve:
        """``E[min(X, x)]`` up to ``reach``, whose second differences are a grid's masses."""
        curve = limited_mean(self.severity, reach / self.factor)
        return lambda x: self.factor * curve(x / self.factor)


def check_severity(severity: Any) -> Any:
    """Refuse anything but the distribution of an amount that cannot be negative."""
    if not all(hasattr(severity, name) for name in ("sf", "isf", "mean", "support", "rvs")):
        raise InputError(
            "The severity must be a distribution, such as fit.distribution(target), "
            "opscale.severity.Empirical(amounts) or a frozen SciPy one."
        )
    try:
        low, high = severity.support()
    except TypeError:
        raise InputError("Give the severity its parameters, as in lognorm(2).") from None
    if np.ndim(low) or not (low >= 0 and high > 0):
        raise InputError("The severity must have one set of valid parameters and positive amounts.")
    return severity


def warn_of_infinite_mean(subject: str) -> None:
    """Say what an infinite mean does to the figures, and what to do about it."""
    warn(
        TailWarning(
            f"{subject} has no finite mean, so the expected loss and shortfall are infinite. Use "
            "the value at risk, which is finite, and allocate by it. Before you rely on it, check "
            "the largest losses and compare with a family that has a mean, such as the lognormal."
        )
    )
