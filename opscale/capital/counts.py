"""The annual number of losses, as the compound distribution needs it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InputError


@dataclass(frozen=True)
class Count:
    """A count's mean and variance, and its generating function at ``1 + w``."""

    mean: float
    variance: float
    pgf: Callable[[Array], Array]

    @property
    def none(self) -> float:
        """The chance of a year without a loss."""
        return float(np.real(self.pgf(np.array([-1.0 + 0j]))[0]))


def as_count(frequency: Any) -> Count:
    """Read a Poisson mean, or a frozen SciPy count distribution."""
    if not hasattr(frequency, "pmf"):
        if hasattr(frequency, "pdf"):
            raise InputError(
                "The frequency must be a number or a count distribution, and come first."
            )
        rate = check_number("The frequency", frequency, 0, closed=True)
        return Count(rate, rate, lambda w: np.exp(rate * w))
    mean, variance = float(frequency.mean()), float(frequency.var())
    low = frequency.support()[0]
    if not (np.isfinite(mean) and low >= 0):
        raise InputError("The frequency must be a count from 0 up, with a finite mean.")
    name = getattr(getattr(frequency, "dist", None), "name", "")
    if low == 0 and name in ("poisson", "nbinom"):
        excess = variance / mean - 1 if mean else 0.0
        if excess < 1e-12:
            return as_count(mean)
        return Count(mean, variance, lambda w: np.exp(-mean / excess * special.log1p(-excess * w)))
    top = int(mean + 10)
    while frequency.sf(top) > 1e-13 and top <= 20_000:
        top *= 2
    if top > 20_000:
        raise InputError("This count distribution is too wide. Use a Poisson or negative binomial.")
    masses = frequency.pmf(np.arange(top + 1))
    return Count(mean, variance, lambda w: np.polynomial.polynomial.polyval(1 + w, masses))
