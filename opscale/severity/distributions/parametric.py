"""A family's left-truncated distribution, for one set of parameters or a mixture of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InputError, listing
from opscale.severity.distributions.base import Distribution
from opscale.severity.families import family_named
from opscale.severity.family import Family, invert


class Parametric(Distribution):
    """A mixture within one family, each component left-truncated at ``threshold``.

    ``shares`` are the components' shares of the losses above the threshold.
    """

    def __init__(
        self, family: Family, eta: Sequence[Any], threshold: float = 0.0, shares: Any = None
    ) -> None:
        rows = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, eta))).astype(float)
        distinct, groups = np.unique(rows, axis=0, return_inverse=True)
        totals = np.bincount(groups.ravel(), shares)
        self._family, self._threshold = family, float(threshold)
        self._eta = distinct[totals > 0].T
        self._shares = totals[totals > 0] / totals.sum()
        self._t = np.log(threshold) if threshold else -np.inf
        with np.errstate(all="ignore"):
            self._above = family.above(np.full(len(self._shares), self._t), *self._eta)

    def __repr__(self) -> str:
        mix = f", mixed over {len(self._shares)} cells" if len(self._shares) > 1 else ""
        above = f" above {self._threshold:,g}" if self._threshold else ""
        return f"<{self._family.name} distribution{above}{mix}>"

    def _mixed(self, hook: Callable[..., Array], y: Array) -> Array:
        if len(self._shares) == 1:
            return hook(y, *self._eta) - self._above
        offset = np.log(self._shares) - self._above
        parts = np.array_split(y.ravel(), 1 + y.size * len(offset) // 1_000_000)
        sums = [special.logsumexp(hook(p[:, None], *self._eta) + offset, axis=1) for p in parts]
        return np.concatenate(sums).reshape(y.shape)

    def _logpdf(self, x: Array) -> Array:
        y = np.log(x)
        return np.where(x >= self._threshold, self._mixed(self._family.logpdf, y) - y, -np.inf)

    def _logsf(self, x: Array) -> Array:
        return self._logsf_of_log(np.log(x))

    def _logsf_of_log(self, y: Array) -> Array:
        return np.where(y > self._t, self._mixed(self._family.logsf, y), 0.0)

    def _isf(self, logq: Array) -> Array:
        top = np.argmax(self._shares)
        y = self._family.quantile(logq + self._above[top], *self._eta[:, top])
        if len(self._shares) > 1:
            y = invert(self._logsf_of_log, logq, np.where(np.isfinite(y), y, 0.0))
        amounts = np.maximum(np.exp(y), self._threshold)
        return np.where(logq < 0, amounts, self._threshold) if self._threshold else amounts

    def _rvs(self, count: int, rng: np.random.Generator) -> Array:
        part: Any = (
            0 if len(self._shares) == 1 else rng.choice(len(self._shares), count, p=self._shares)
        )
        logq = self._above[part] - rng.standard_exponential(count)
        return np.maximum(np.exp(self._family.quantile(logq, *self._eta[:, part])), self._threshold)

    def mean(self) -> float:
        """The mean, which may be infinite."""
        if not np.all(self._family.finite_mean(*self._eta)):
            return np.inf
        with np.errstate(all="ignore"):
            closed = self._family.log_tail_mean(np.full(len(self._shares), self._t), *self._eta)
            if closed is not None and np.isfinite(closed).all():
                return float(self._shares @ np.exp(closed - self._above))
            return self._integrated_mean()

    def _integrated_mean(self) -> float:
        from scipy.integrate import tanhsinh

        # The survival function is integrated in logs, in pieces between its own quantiles.
        knots = np.log(self._isf(-np.geomspace(1e-6, 600, 24)))
        knots = np.unique(np.r_[self._t, knots[np.isfinite(knots)], np.inf])

        def integrand(y: Array) -> Array:
            return np.fmax(y + self._logsf_of_log(y), -1e300)

        pieces = tanhsinh(integrand, knots[:-1], knots[1:], log=True, rtol=np.log(1e-11))
        return self._threshold + float(np.nansum(np.exp(pieces.integral.real)))


class Shifted(Distribution):
    """The distribution of a fixed amount plus an excess."""

    def __init__(self, excess: Distribution, start: float) -> None:
        self._excess, self._start = excess, start

    def __repr__(self) -> str:
        return f"<{self._start:,g} plus a {repr(self._excess)[1:]}"

    def _logpdf(self, x: Array) -> Array:
        excess = np.where(x == self._start, 1e-300, x - self._start)
        return self._excess.logpdf(excess)

    def _logsf(self, x: Array) -> Array:
        return self._excess.logsf(x - self._start)

    def _isf(self, logq: Array) -> Array:
        # Near 1 a survival probability has lost the digits that its complement still has.
        near = self._excess.ppf(-np.expm1(logq))
        return self._start + np.where(logq > -0.5, near, self._excess.isf(np.exp(logq)))

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self._start + self._excess.mean()


def from_params(family: str, threshold: float = 0.0, **params: float) -> Distribution:
    """A family's distribution with given parameters.

    Parameters
    ----------
    family : str
        Any family that `fit` takes.
    threshold : float, default 0
        The distribution is left-truncated at this amount.
    **params : float
        The parameters, named as in a fit's ``params``.

    Returns
    -------
    Distribution

    Examples
    --------
    >>> import opscale as ops
    >>> lognormal = ops.severity.from_params("lognormal", meanlog=1.32515, sdlog=3.14546)
    >>> round(float(lognormal.cdf(5000)), 5)
    0.98889
    """
    chosen = family_named(family)
    threshold = check_number("threshold", threshold, 0, closed=True)
    eta = eta_of(chosen, params)
    with np.errstate(all="ignore"):
        above = chosen.above(np.log([threshold]), *eta[:, None])
    if not np.isfinite(above).all():
        raise InputError(f"This {family} ends below the threshold {threshold:,g}. Lower it.")
    return Parametric(chosen, list(eta), threshold)


def eta_of(family: Family, params: Any) -> Array:
    """A family's unbounded parameters, from a mapping of those that users see."""
    given = dict(params)
    if set(given) != set(family.parameters):
        raise InputError(
            f"The {family.name} family takes {listing(family.parameters)}, "
            f"not {listing(given) or 'nothing'}."
        )
    values = [check_number(name, given[name]) for name in family.parameters]
    with np.errstate(all="ignore"):
        eta = np.array(family.unbounded(*np.array(values)), dtype=float)
    if not np.isfinite(eta).all():
        raise InputError(
            f"{given} is outside the range of the {family.name} family. Scales, rates, spreads "
            "and shapes are positive, except the GPD's shape, and alpha is from 0.1 to 2."
        )
    return eta
