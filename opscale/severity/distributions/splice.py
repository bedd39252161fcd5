"""Spliced distributions: a body below a cutoff and a tail above it."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InputError
from opscale.estimation.summary import money
from opscale.severity.distributions.base import (
    Distribution,
    DistributionLike,
    check_distribution,
    limited_mean,
)
from opscale.severity.family import log1mexp


class Splice(Distribution):
    """A spliced distribution: a body up to a cutoff, and a tail beyond it.

    The density is ``(1 - tail_share) f(x) / F(cutoff)`` up to the cutoff and
    ``tail_share g(x) / (1 - G(cutoff))`` above.

    Parameters
    ----------
    body, tail : Distribution
        Ours or frozen SciPy ones. Both describe a loss, not an excess: for SciPy's
        generalised Pareto, pass ``loc=cutoff``.
    cutoff : float
        The largest amount of the body.
    tail_share : float
        The probability of exceeding it.
    """

    def __init__(
        self, body: DistributionLike, tail: DistributionLike, cutoff: float, tail_share: float
    ) -> None:
        self._body, self._tail = (
            check_distribution("The body", body),
            check_distribution("The tail", tail),
        )
        self._cutoff = check_number("cutoff", cutoff, 0)
        self._share = check_number("tail_share", tail_share, 0, 1)
        self._within = float(-np.expm1(body.logsf(cutoff)))
        self._log_beyond = float(tail.logsf(cutoff))
        if not (self._within > 0 and np.isfinite(self._log_beyond)):
            raise InputError(
                f"The body must have mass up to the cutoff of {money(self._cutoff)}, and the tail "
                "above it. Check the cutoff and the currency unit."
            )

    @property
    def body(self) -> DistributionLike:
        """The distribution that applies up to the cutoff."""
        return self._body

    def __repr__(self) -> str:
        return f"<splice with {self._share:.2%} in the tail, above {money(self._cutoff)}>"

    def _joined(self, x: Array, body: Any, tail: Any) -> Array:
        result, beyond = np.empty(x.shape), x > self._cutoff
        result[~beyond] = body(x[~beyond])
        result[beyond] = tail(x[beyond]) + np.log(self._share) - self._log_beyond
        return result

    def _logpdf(self, x: Array) -> Array:
        shift = np.log((1 - self._share) / self._within)
        return self._joined(x, lambda x: self._body.logpdf(x) + shift, self._tail.logpdf)

    def _logsf(self, x: Array) -> Array:
        def body(x: Array) -> Array:
            return np.log1p((1 - self._share) / self._within * np.expm1(self._body.logsf(x)))

        return self._joined(x, body, self._tail.logsf)

    def _isf(self, logq: Array) -> Array:
        result, beyond = np.empty(logq.shape), logq < np.log(self._share) * (1 + 1e-14)
        below = np.exp(log1mexp(logq[~beyond])) / (1 - self._share) * self._within
        result[~beyond] = np.minimum(self._body.ppf(np.minimum(below, 1)), self._cutoff)
        survival = np.exp(logq[beyond] - np.log(self._share) + self._log_beyond)
        result[beyond] = np.maximum(self._tail.isf(survival), self._cutoff)
        return result

    def _rvs(self, count: int, rng: np.random.Generator) -> Array:
        if self._within < 0.2:
            return super()._rvs(count, rng)
        # Drawing the body by rejection spares its quantiles, which a mixture has to search for.
        draws, beyond = np.empty(count), rng.random(count) < self._share
        draws[beyond] = self._isf(np.log(self._share) - rng.standard_exponential(beyond.sum()))
        waiting = np.flatnonzero(~beyond)
        while len(waiting):
            draws[waiting] = self._body.rvs(size=len(waiting), random_state=rng)
            waiting = waiting[draws[waiting] > self._cutoff]
        return draws

    def mean(self) -> float:
        """The mean, which may be infinite."""
        excess = self._tail.mean() - limited_mean(self._tail, self._cutoff)(np.array(self._cutoff))
        at_cutoff = self.limited_mean(np.array(self._cutoff))
        return float(at_cutoff + self._share * np.exp(-self._log_beyond) * excess)

    def limited_mean(self, limit: Array) -> Array:
        """The limited expected value ``E[min(X, limit)]``.

        Parameters
        ----------
        limit : numpy.ndarray
            Finite amounts.
        """
        low, high = np.minimum(limit, self._cutoff), np.maximum(limit, self._cutoff)
        tail = limited_mean(self._tail, float(np.max(high)))
        excess = (tail(high) - tail(np.array(self._cutoff))) * np.exp(-self._log_beyond)
        return self._limited_body(low) + self._share * excess

    def _limited_body(self, limit: Array) -> Array:
        if hasattr(self._body, "limited_mean"):
            shortfall = limit - self._body.limited_mean(limit)
            return limit - (1 - self._share) / self._within * shortfall
        # The splice's own curve keeps its digits when little of the body is below the cutoff.
        return limited_mean(SimpleNamespace(sf=self.sf, isf=self.isf), self._cutoff)(limit)
