"""Second-order forward-mode automatic differentiation of row likelihoods.

A likelihood written with NumPy's and SciPy's functions gives its value when it is handed
arrays, and its gradient and Hessian too when it is handed `Jet` objects.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from opscale._typing import Array


@dataclass(eq=False)
class Jet(NDArrayOperatorsMixin):
    """A second-order dual number: a Taylor expansion truncated after its quadratic terms.

    It holds values, with derivatives in each predictor ``i`` and pair ``(i, j)``, ``i <= j``.
    A derivative that is absent is zero.
    """

    value: Any
    first: dict[int, Any]
    second: dict[tuple[int, int], Any]

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc not in _RULES:
            return NotImplemented
        return _RULES[ufunc](*args)

    # The commonest operations bypass NumPy's dispatch, which costs more than short arrays do.

    def __add__(self, other: Any) -> Any:
        return _sum(self, other)

    def __sub__(self, other: Any) -> Any:
        return _difference(self, other)

    def __mul__(self, other: Any) -> Any:
        return _product(self, other)

    def __neg__(self) -> Any:
        return _difference(0.0, self)

    __radd__, __rmul__ = __add__, __mul__


def variables(values: Sequence[Any]) -> list[Jet]:
    """Predictors to differentiate by."""
    return [Jet(value, {i: 1.0}, {}) for i, value in enumerate(values)]


def value_of(x: Any) -> Any:
    """The values of a dual number or of a plain array."""
    return x.value if isinstance(x, Jet) else x


def _times(a: Any, b: Any) -> Any:
    if a.__class__ is float and a == 1.0:
        return b
    return a if b.__class__ is float and b == 1.0 else a * b


def _add(into: dict[Any, Any], key: Any, term: Any) -> None:
    into[key] = into[key] + term if key in into else term


def compose(
    args: Sequence[Any], value: Any, first: Sequence[Any], second: dict[tuple[int, int], Any]
) -> Any:
    """The chain rule: a function of ``args``, from its value and its own partial derivatives."""
    duals = {a: arg for a, arg in enumerate(args) if isinstance(arg, Jet)}
    if not duals:
        return value
    result = Jet(value, {}, {})
    for a, dual in duals.items():
        for i, slope in dual.first.items():
            _add(result.first, i, _times(first[a], slope))
        for pair, curve in dual.second.items():
            _add(result.second, pair, _times(first[a], curve))
    for (a, b), curve in second.items():
        if a in duals and b in duals:
            for i, left in duals[a].first.items():
                partial = _times(curve, left)
                for j, right in duals[b].first.items():
                    if a != b or i <= j:
                        term = _times(partial, right)
                        twice = a != b and i == j
                        _add(
                            result.second, (i, j) if i < j else (j, i), 2 * term if twice else term
                        )
    return result


def _sum(x: Any, y: Any) -> Jet:
    if not isinstance(x, Jet):
        x, y = y, x
    if not isinstance(y, Jet):
        return Jet(x.value + y, x.first, x.second)

    def merged(a: dict[Any, Any], b: dict[Any, Any]) -> dict[Any, Any]:
        return a | {key: a[key] + term if key in a else term for key, term in b.items()}

    return Jet(x.value + y.value, merged(x.first, y.first), merged(x.second, y.second))


def _difference(x: Any, y: Any) -> Jet:
    if not isinstance(y, Jet):
        return Jet(x.value - y, x.first, x.second)
    x = x if isinstance(x, Jet) else Jet(x, {}, {})

    def merged(a: dict[Any, Any], b: dict[Any, Any]) -> dict[Any, Any]:
        return a | {key: a[key] - term if key in a else -term for key, term in b.items()}

    return Jet(x.value - y.value, merged(x.first, y.first), merged(x.second, y.second))


def _product(x: Any, y: Any) -> Jet:
    a, b = value_of(x), value_of(y)
    return compose((x, y), a * b, (b, a), {(0, 1): 1.0})


def where(mask: Array, yes: Any, no: Any) -> Any:
    """Choose between two dual numbers row by row. What is not chosen may be infinite or NaN."""
    if not isinstance(yes, Jet) and not isinstance(no, Jet):
        return np.where(mask, yes, no)
    a, b = (x if isinstance(x, Jet) else Jet(x, {}, {}) for x in (yes, no))

    def choose(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
        return {k: np.where(mask, left.get(k, 0.0), right.get(k, 0.0)) for k in left | right}

    return Jet(
        np.where(mask, a.value, b.value), choose(a.first, b.first), choose(a.second, b.second)
    )


def differenced(function: Callable[..., Array], *args: Any, step: float = 1e-3) -> Any:
    """Apply a function that has no closed-form derivatives, such as an incomplete gamma.

    Five-point differences in each dual argument are good to about ten digits.
    """
    values = [value_of(arg) for arg in args]
    centre = function(*values)
    moving = [a for a, arg in enumerate(args) if isinstance(arg, Jet)]

    def along(*axes: int) -> tuple[Array, Array]:
        far_down, down, up, far_up = (
            function(*[v + k * step if a in axes else v for a, v in enumerate(values)])
            for k in (-2, -1, 1, 2)
        )
        return (
            (8 * (up - down) - (far_up - far_down)) / (12 * step),
            (16 * (up + down) - (far_up + far_down) - 30 * centre) / (12 * step**2),
        )

    first: list[Any] = [0.0] * len(args)
    second = {}
    for a in moving:
        first[a], second[a, a] = along(a)
    for a, b in ((a, b) for a in moving for b in moving if a < b):
        second[a, b] = (along(a, b)[1] - second[a, a] - second[b, b]) / 2
    return compose(args, centre, first, second)


def log_sum(terms: Any) -> Any:
    """The log of the sum of ``exp(terms)`` along the last axis, as a quadrature needs."""
    values = value_of(terms)
    top = values.max(axis=-1, keepdims=True)
    shares = np.exp(values - top)
    total = shares.sum(axis=-1, keepdims=True)
    value = (top + np.log(total))[..., 0]
    if not isinstance(terms, Jet):
        return value
    shares /= total

    order, count = sorted(terms.first), shares.shape[-1]
    slopes = np.empty((*shares.shape[:-1], len(order), count))
    for a, i in enumerate(order):
        slopes[..., a, :] = terms.first[i]
    means = slopes @ shares[..., None]
    slopes -= means
    covariance = (slopes * shares[..., None, :]) @ slopes.swapaxes(-1, -2)
    second = {}
    for a, i in enumerate(order):
        for b, j in enumerate(order[a:], a):
            second[i, j] = covariance[..., a, b]
            if (i, j) in terms.second:
                second[i, j] += (shares * terms.second[i, j]).sum(axis=-1)
    return Jet(value, {i: means[..., a, 0] for a, i in enumerate(order)}, second)


def inverse_mills(index: Array) -> Array:
    """The normal density over its distribution function, accurate far into both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


def trigamma(x: Array) -> Array:
    """The trigamma function of positive numbers, many times faster than SciPy's polygamma."""
    total, r = np.zeros(np.shape(x)), 1 / x
    for k in range(1, 9):
        total += r * r
        r = 1 / (x + k)
    s = r * r
    series = 1 / 6 + s * (-1 / 30 + s * (1 / 42 + s * (-1 / 30 + s * (5 / 66 - s * 691 / 2730))))
    return total + r + s * (0.5 + r * series)


def _log_ndtr(x: Any) -> Any:
    z = x.value
    value = special.log_ndtr(z)
    if np.all((z > -5) & (z < 1e100)):
        ratio = np.exp(-0.5 * z * z - np.log(2 * np.pi) / 2 - value)
    else:  # that difference loses its digits in the lower tail
        ratio = inverse_mills(z)
    return compose([x], value, [ratio], {(0, 0): -ratio * (ratio + z)})


def _log_expit(x: Any) -> Any:
    z = x.value
    odds = np.exp(-np.abs(z))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    value = np.minimum(z, 0) - np.log1p(odds)
    return compose([x], value, [np.where(z > 0, smaller, larger)], {(0, 0): -smaller * larger})


def _rule(ufunc: Any, partials: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*args: Any) -> Any:
        values = [value_of(arg) for arg in args]
        value = ufunc(*values)
        return compose(args, value, *partials(value, *values))

    return apply


# Each takes the result and the arguments, and gives the partial derivatives.
_PARTIALS: dict[Any, Callable[..., Any]] = {
    np.true_divide: lambda f, x, y: ([1 / y, -f / y], {(0, 1): -1 / y**2, (1, 1): 2 * f / y**2}),
    np.square: lambda f, x: ([2 * x], {(0, 0): 2.0}),
    np.exp: lambda f, x: ([f], {(0, 0): f}),
    np.expm1: lambda f, x: ([slope := np.exp(x)], {(0, 0): slope}),
    np.log: lambda f, x: ([1 / x], {(0, 0): -1 / x**2}),
    np.log1p: lambda f, x: ([1 / (1 + x)], {(0, 0): -1 / (1 + x) ** 2}),
    np.sinh: lambda f, x: ([np.cosh(x)], {(0, 0): f}),
    np.cosh: lambda f, x: ([np.sinh(x)], {(0, 0): f}),
    special.gammaln: lambda f, x: ([special.digamma(x)], {(0, 0): trigamma(x)}),
}
_RULES: dict[Any, Callable[..., Any]] = {
    np.add: _sum,
    np.subtract: _difference,
    np.negative: Jet.__neg__,
    np.multiply: _product,
    special.log_ndtr: _log_ndtr,
    special.log_expit: _log_expit,
    **{ufunc: _rule(ufunc, partials) for ufunc, partials in _PARTIALS.items()},
}
