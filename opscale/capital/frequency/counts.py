"""The annual number of losses, as the compound distribution needs it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InputError
from opscale.scaling.frequency.annual_rate import Basis

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

Frequency: TypeAlias = "float | rv_frozen"
_WIDEST = 20_000


@dataclass(frozen=True, eq=False)
class Count:
    """A Poisson or negative binomial count, or any other by its probabilities from 0 up.

    The variance is ``mean + dispersion * mean**2``, so a Poisson count has no dispersion. With
    probability ``zero`` a year has no loss at all, and the dispersion is that of the other years.
    Counts that are ``shared`` are one count split at random among cells, so their busy years
    coincide. Only the FFT honours that; a simulation draws each on its own.
    """

    mean: float
    dispersion: float = 0.0
    masses: Array | None = None
    zero: float = 0.0
    shared: bool = False

    @property
    def poisson(self) -> bool:
        """Whether the count is Poisson."""
        return self.masses is None and not self.dispersion and not self.zero

    @property
    def group(self) -> tuple[float, float] | None:
        """The dispersion and zero inflation, if counts that have the same add up to one count."""
        return (self.dispersion, self.zero) if self.poisson or self.shared else None

    @property
    def none(self) -> float:
        """The probability of a year without a loss."""
        return float(self.pgf(np.array(-1.0)))

    def pgf(self, w: Array) -> Array:
        """The probability generating function at ``1 + w``, precise for a small ``w``."""
        if self.masses is not None:
            return np.polynomial.polynomial.polyval(1 + w, self.masses)
        mean = self.mean / (1 - self.zero)
        if self.dispersion:
            value = np.exp(-special.log1p(-self.dispersion * mean * w) / self.dispersion)
        else:
            value = np.exp(mean * w)
        return self.zero + (1 - self.zero) * value if self.zero else value

    def draw(self, rng: np.random.Generator, years: int) -> Array:
        """The counts of simulated years."""
        if self.masses is not None:
            return rng.choice(len(self.masses), years, p=self.masses)
        if self.zero:
            busy = Count(self.mean / (1 - self.zero), self.dispersion).draw(rng, years)
            return busy * (rng.random(years) >= self.zero)
        if not self.dispersion:
            return rng.poisson(self.mean, years)
        return rng.poisson(rng.gamma(1 / self.dispersion, self.dispersion * self.mean, years))

    def times(self, factor: float) -> Count:
        """The same kind of count with a multiple of the mean."""
        if self.masses is not None and factor != 1:
            raise InputError("Only a Poisson or negative binomial frequency can be adjusted.")
        return replace(self, mean=self.mean * factor)


def no_loss(counts: Iterable[Count]) -> float:
    """The probability that a year has no loss under any of the counts."""
    probability, means = 1.0, dict[tuple[float, float], float]()
    for count in counts:
        if count.group is None:
            probability *= count.none
        else:
            means[count.group] = means.get(count.group, 0.0) + count.mean
    for (dispersion, zero), mean in means.items():
        probability *= Count(mean, dispersion, zero=zero).none
    return probability


def as_count(frequency: Any) -> Count:
    """Read a Poisson mean, or a frozen SciPy count distribution."""
    if not hasattr(frequency, "pmf"):
        if hasattr(frequency, "pdf"):
            raise InputError(
                "The frequency must be a number or a count distribution, and come first."
            )
        mean, basis = check_number("The frequency", frequency, 0, closed=True), Basis.of(frequency)
        return Count(mean, basis.dispersion, zero=basis.zero) if basis else Count(mean)
    try:
        with np.errstate(all="ignore"):
            mean, variance = float(frequency.mean()), float(frequency.var())
    except TypeError:
        raise InputError("Give the count distribution its parameters, as in poisson(10).") from None
    low = frequency.support()[0]
    if not (np.isfinite(variance) and low >= 0):
        raise InputError("The frequency must be a count from 0 up, with a finite variance.")
    if not mean:
        return Count(0.0)
    dispersion = (variance / mean - 1) / mean
    name = getattr(getattr(frequency, "dist", None), "name", "")
    if low == 0 and name in ("poisson", "nbinom"):
        return Count(mean, dispersion if dispersion * mean > 1e-12 else 0.0)
    top = int(mean + 10)
    while frequency.sf(top) > 1e-13 and top <= _WIDEST:
        top *= 2
    if top > _WIDEST:
        raise InputError("This count distribution is too wide. Use a Poisson or negative binomial.")
    masses = np.trim_zeros(frequency.pmf(np.arange(top + 1)), "b")
    if not abs(masses.sum() - 1) < 1e-9:
        raise InputError("The frequency must be a count: its values must be whole numbers.")
    return Count(mean, dispersion, masses / masses.sum())
