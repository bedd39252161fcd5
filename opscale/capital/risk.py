"""A frequency with its severity: the unit that every method of compounding works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import PPoly

from opscale._typing import Array
from opscale.capital.counts import Count
from opscale.errors import InputError, TailWarning, warn

Curve = Callable[[Any], Array]

# Lobatto's five nodes on the unit interval, and the quartic through them.
_NODES = 0.5 + 0.5 * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_TO_QUARTIC = np.linalg.inv(np.vander(_NODES))
_POWERS = np.arange(4.0, -1, -1)[:, None]
_CHANCES = special.expit(-np.linspace(-24, 24, 25))
_LOG_STEP = 0.1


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

    def isf(self, chance: Any) -> Array:
        """The size of one loss that is exceeded with a given chance."""
        with np.errstate(all="ignore"):
            return self.factor * np.asarray(self.severity.isf(chance), dtype=float)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Single losses."""
        return self.factor * np.asarray(self.severity.rvs(size=size, random_state=rng), dtype=float)

    def limited_mean(self, reach: float) -> Curve:
        """``E[min(X, x)]`` up to ``reach``, whose second differences are a grid's masses."""
        if hasattr(self.severity, "limited_mean"):
            return lambda x: self.factor * self.severity.limited_mean(x / self.factor)
        curve = _integrated_survival(self.severity, reach / self.factor)
        return lambda x: reach * curve(x / reach)


def _integrated_survival(severity: Any, reach: float) -> PPoly:
    """The integral of the survival function as a spline, in units of ``reach``."""
    with np.errstate(all="ignore"):
        quantiles = severity.isf(_CHANCES) / reach
    # Quantiles resolve a narrow body, and even steps in logs resolve a long tail.
    quantiles = np.unique(quantiles[(quantiles > 1e-12) & (quantiles < 1)])
    edges = np.log(np.append(quantiles if len(quantiles) else 1e-12, 1.0))
    parts = np.cumsum(np.maximum(4, np.ceil(np.diff(edges) / _LOG_STEP)))
    knots = np.exp(np.interp(np.arange(parts[-1] + 1), np.append(0, parts), edges))
    knots = np.unique(np.append(0.0, knots))
    left, width = knots[:-1], np.diff(knots)
    pieces = []
    for remaining in range(14, -1, -1):
        with np.errstate(all="ignore"):
            values = np.asarray(severity.sf(reach * (left + width * _NODES[:, None])), dtype=float)
        if not np.isfinite(values).all():
            raise InputError(
                "The severity's survival function is not finite. Check its parameters."
            )
        quartic = _TO_QUARTIC @ values
        # A large fourth power marks a kink or a jump, as at a threshold, which is closed in on.
        rough = np.abs(quartic[0]) * width > 2e-4 * (values[0] + 1e-9) * (left + width)
        rough &= (remaining > 0) & (left + width > 1e-12)
        pieces.append(np.vstack([left, width, quartic])[:, ~rough])
        if not rough.any():
            break
        left = (left[rough, None] + width[rough, None] * np.arange(4) / 4).ravel()
        width = np.repeat(width[rough] / 4, 4)
    table = np.concatenate(pieces, axis=1)
    table = table[:, np.argsort(table[0])]
    left, width, integral = table[0], table[1], table[2:] / (_POWERS + 1)
    before = np.append(0.0, np.cumsum(width * integral.sum(axis=0))[:-1])
    return PPoly.construct_fast(np.vstack([integral / width**_POWERS, before]), np.append(left, 1))


def check_severity(severity: Any) -> Any:
    """Refuse anything but the law of an amount that cannot be negative."""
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
