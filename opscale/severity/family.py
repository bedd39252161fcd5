"""The one family interface: a distribution of log amounts, in a few functions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from opscale._typing import Array
from opscale.estimation.autodiff import where


class Family(ABC):
    """A family of loss distributions.

    Every hook takes the log amount ``y`` and the parameters ``eta`` on an unbounded scale, and
    broadcasts. `logpdf` and `logsf` are also called with dual numbers for ``eta``, which gives
    exact derivatives, so they use only the functions that `opscale.estimation.autodiff` knows.

    A family in the registry also has `parameters`, `natural`, `unbounded` and `starts`. If it is
    `scalable`, ``eta[0]`` is a log scale: a change of currency unit adds to it and to nothing else.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]
    """The names of the parameters that users see."""
    natural: Callable[..., tuple[Any, ...]]
    """``natural(*eta)``: those parameters. It takes dual numbers too."""
    unbounded: Callable[..., tuple[Any, ...]]
    """``unbounded(*parameters)``: the inverse of `natural`, not finite outside their range."""
    starts: Callable[[float, float], list[tuple[float, ...]]]
    """``starts(mean, sd)``: starting values of ``eta``, given the log amounts' moments."""
    scalable: ClassVar[bool] = True
    lowest: ClassVar[float] = 0.0
    """The amount at which the support starts."""
    on_logs: ClassVar[bool] = False
    """Whether ``eta[1]`` is the log of a spread of the log amount about ``eta[0]``."""
    logpdf: Callable[..., Any]
    """``logpdf(y, *eta)``: the log density of the log amount."""
    logsf: Callable[..., Any]
    """``logsf(y, *eta)``: its log survival function."""
    finite_mean: Callable[..., Any]
    """``finite_mean(*eta)``: whether the amount has a finite mean."""

    def quantile(self, logq: Array, *eta: Any) -> Array:
        """The log amount that is exceeded with probability ``exp(logq)``."""
        return invert(self.logsf, logq, np.broadcast_arrays(logq, eta[0])[1], *eta)

    def log_tail_mean(self, t: Array, *eta: Any) -> Array | None:
        """The log of ``E[X; log X > t]`` in closed form, or None to integrate."""
        return None

    def to_search(self, *eta: Any) -> tuple[Any, ...]:
        """Coordinates in which a truncated likelihood's ridge is straight, for amounts near 1."""
        return eta

    def from_search(self, *x: Any) -> tuple[Any, ...]:
        """The inverse of `to_search`. It takes dual numbers too."""
        return x

    def rescale(self, y: Array, source: Any, target: Any) -> Array:
        """Log amounts, standardised by one ``eta``'s location and scale and given another's."""
        stretch = np.exp(target[1] - source[1]) if self.on_logs else 1.0
        return target[0] + stretch * (y - source[0])

    def above(self, t: Array, *eta: Any) -> Any:
        """`logsf` at log thresholds, of which some may be minus infinity."""
        bounded = np.isfinite(t)
        if bounded.all():
            return self.logsf(t, *eta)
        if not bounded.any():
            return np.zeros(np.shape(t))
        return where(bounded, self.logsf(np.where(bounded, t, t[bounded].max()), *eta), 0.0)

    def truncated(self, y: Array, t: Array, *eta: Any) -> Any:
        """The log density of a log amount, given that it is at least ``t``."""
        return self.logpdf(y, *eta) - self.above(t, *eta)


class LocationSpread(Family):
    """A family whose log amount is a location plus ``exp(spread)`` times standard noise."""

    on_logs = True

    @abstractmethod
    def noise_logpdf(self, z: Any) -> Any:
        """The log density of the noise."""

    @abstractmethod
    def noise_logsf(self, z: Any) -> Any:
        """The log survival function of the noise."""

    @abstractmethod
    def noise_quantile(self, logq: Array) -> Array:
        """The inverse of `noise_logsf`."""

    def logpdf(self, y: Any, location: Any, spread: Any) -> Any:
        """The log density of the log amount."""
        return self.noise_logpdf((y - location) * np.exp(-spread)) - spread

    def logsf(self, y: Any, location: Any, spread: Any) -> Any:
        """The log survival function of the log amount."""
        return self.noise_logsf((y - location) * np.exp(-spread))

    def quantile(self, logq: Array, *eta: Any) -> Array:
        """The log amount that is exceeded with probability ``exp(logq)``."""
        return eta[0] + np.exp(eta[1]) * self.noise_quantile(logq)


def invert(logsf: Callable[..., Array], logq: Array, guess: Array, *args: Any) -> Array:
    """Solve ``logsf(y, *args) = logq`` for each element."""
    from scipy.optimize import elementwise

    def gap(y: Array, wanted: Array, *rest: Any) -> Array:
        # This scale is close to linear in both tails, and finite beyond the support.
        with np.errstate(all="ignore"):
            return np.log(np.clip(-logsf(y, *rest), 1e-320, 1e300)) - wanted

    inside = (logq < 0) & np.isfinite(logq)
    given = (np.log(-np.where(inside, logq, -1.0)), *args)
    bracket = elementwise.bracket_root(gap, guess - 0.5, guess + 0.5, args=given).bracket
    root = elementwise.find_root(gap, bracket, args=given, tolerances={"xatol": 1e-15}).x
    return np.where(inside, root, np.where(logq >= 0, -np.inf, -logq))


def polish(
    logsf: Callable[..., Array], logpdf: Callable[..., Array], logq: Array, guess: Array, *args: Any
) -> Array:
    """`invert` by Newton's method from a close guess, and by bracketing where that fails."""
    logq, y, *wide = np.broadcast_arrays(logq, guess, *args)
    inside = (logq < 0) & np.isfinite(logq)
    with np.errstate(all="ignore"):
        for _ in range(6):
            at = logsf(y, *args)
            step = np.log(at / logq) * at * np.exp(at - logpdf(y, *args))
            y = y + step
            unsettled = inside & ~(np.abs(step) < 1e-9 * np.maximum(1, np.abs(y)))
            if not unsettled.any():
                break
    y = np.where(inside, y, np.where(logq >= 0, -np.inf, -logq))
    if unsettled.any():
        rest = [part[unsettled] for part in wide]
        start = rest[0] if rest else np.broadcast_to(guess, y.shape)[unsettled]
        y[unsettled] = invert(logsf, logq[unsettled], start, *rest)
    return y


def log1mexp(x: Array) -> Array:
    """``log(1 - exp(x))``, accurate at both ends."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))
