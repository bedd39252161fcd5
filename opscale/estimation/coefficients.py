"""Named estimates with their covariance, and the intervals that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import InferenceWarning, InputError, did_you_mean, listing, warn

# A figure has no interval if clustering is blind to more than this share of its variance.
# A mixture over many levels may include a little of a rare one; that level's own term may not.
_UNSEEN_IN_A_TERM, _UNSEEN_IN_A_FIGURE = 0.01, 0.1


@dataclass(frozen=True)
class Estimate:
    """A point estimate with its standard error, confidence interval and p-value.

    Attributes
    ----------
    value, se : float
        The estimate and its standard error. ``float(estimate)`` is the former.
    lower, upper : float
        The confidence interval, or NaN where the data supports none.
    pvalue : float
        Of the two-sided test against zero.
    """

    value: float
    se: float
    lower: float
    upper: float
    pvalue: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if np.isnan(self.lower):
            return f"{self.value:.4f} (no interval)"
        return f"{self.value:.4f} ({self.lower:.4f} to {self.upper:.4f})"


def confidence_level(
    level: float, alpha: float | None = None, default: float = 0.95, name: str = "level"
) -> float:
    """The coverage of an interval, which a user gives as such or as statsmodels' ``alpha``."""
    level = check_number(name, level, 0, 1)
    if alpha is not None:
        implied = 1 - check_number("alpha", alpha, 0, 1)
        if level != default and not np.isclose(level, implied):
            raise InputError(
                f"{name}={level:g} and alpha={alpha:g} contradict each other. Give one of them."
            )
        level = implied
    if level < 0.5:
        warn(
            InferenceWarning(
                f"This is a {100 * level:.3g}% interval, which misses the true value more often "
                f"than not. For a {100 * (1 - level):.4g}% interval pass alpha={level:.6g}."
            )
        )
    return level


def critical_value(df: float, level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    return float(special.stdtrit(df, 0.5 + check_number("level", level, 0, 1) / 2))


class TermSeries(pd.Series):
    """A series indexed by ``(equation, term)``, whose KeyError says how to ask for a term."""

    @property
    def _constructor(self) -> Callable[..., pd.Series]:
        def build(*args: Any, **kwargs: Any) -> pd.Series:
            plain = pd.Series(*args, **kwargs)
            return TermSeries(plain) if plain.index.names == ["equation", "term"] else plain

        return build

    def __getitem__(self, key: Any) -> Any:
        self._refuse_unknown(key)
        return super().__getitem__(key)

    def xs(self, key: Any, *args: Any, **kwargs: Any) -> Any:
        """As in pandas, which also calls it for ``loc``."""
        if kwargs.get("level") is None and len(args) < 2:
            self._refuse_unknown(key)
        return super().xs(key, *args, **kwargs)

    def _refuse_unknown(self, key: Any) -> None:
        if not isinstance(key, str) or self.index.nlevels != 2:
            return
        equations = self.index.unique(0)
        if key not in equations:
            pairs = [f"[{equation!r}, {key!r}]" for equation, term in self.index if term == key]
            advice = (
                f"Write {' or '.join(pairs)}."
                if pairs
                else f"The equations are {listing(equations)}."
                + did_you_mean(key, [*equations, *self.index.unique(1)])
            )
            raise KeyError(
                f"{key!r} is not an equation: the estimates are indexed by (equation, term). "
                + advice
            )


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates named by ``(equation, term)``, with their covariance and degrees of freedom.

    ``leverage`` is set where single banks determine some combinations of the coefficients, whose
    variance a clustered covariance then misses. It stacks two matrices: the part of ``inv(X'X)``
    that lies along those combinations, and the whole of it.
    """

    names: tuple[tuple[str, str], ...]
    values: Array
    covariance: Array
    df: Array
    leverage: Array | None = None

    @classmethod
    def of(
        cls,
        terms: Mapping[str, Sequence[str]],
        values: Array | Sequence[ArrayLike],
        covariance: Array,
        df: float = np.inf,
    ) -> Coefficients:
        """Name the values equation by equation.

        Parameters
        ----------
        terms : mapping
            The terms of each equation.
        values : array-like
            The estimates in that order, as one array or one for each equation.
        covariance : numpy.ndarray
            Their covariance.
        df : float, default inf
            The degrees of freedom of Student's t.
        """
        names = tuple((equation, term) for equation in terms for term in terms[equation])
        return cls(
            names, np.hstack(list(values)).astype(float), covariance, np.full(len(names), float(df))
        )

    def beside(self, other: Coefficients) -> Coefficients:
        """Join the estimates of a separate stage, with no covariance between the two.

        Parameters
        ----------
        other : Coefficients
            The later stage's.
        """
        k = len(self.names)
        covariance = np.zeros((k + len(other.names),) * 2)
        covariance[:k, :k], covariance[k:, k:] = self.covariance, other.covariance
        values, df = np.r_[self.values, other.values], np.r_[self.df, other.df]
        leverage = None
        if self.leverage is not None or other.leverage is not None:
            leverage = np.zeros((2, *covariance.shape))
            for part, at in ((self, slice(k)), (other, slice(k, None))):
                leverage[:, at, at] = 0.0 if part.leverage is None else part.leverage
        return Coefficients(self.names + other.names, values, covariance, df, leverage)

    @property
    def index(self) -> pd.MultiIndex:
        """The names, for pandas."""
        # Levels in order of appearance keep pandas from warning about an unsorted index.
        codes, levels = zip(
            *(pd.factorize(pd.Index(part)) for part in zip(*self.names, strict=True)), strict=True
        )
        return pd.MultiIndex(levels=levels, codes=codes, names=["equation", "term"])

    def positions(self, equation: str, terms: Sequence[str]) -> list[int]:
        """Where the terms of an equation are.

        Parameters
        ----------
        equation : str
            Such as ``"location"``.
        terms : sequence of str
            Named as in ``params``.
        """
        return [self.names.index((equation, term)) for term in terms]

    def table(
        self, level: float = 0.95, linear: Callable[[Array, float], Estimate] | None = None
    ) -> pd.DataFrame:
        """Each estimate with its standard error, p-value and interval.

        Parameters
        ----------
        level : float
            The coverage of the interval.
        linear : callable, optional
            What to use in place of `linear`.
        """
        rows = [(linear or self.linear)(unit, level) for unit in np.eye(len(self.values))]
        table = pd.DataFrame(rows, index=self.index).rename(columns={"value": "estimate"})
        return table[["estimate", "se", "pvalue", "lower", "upper"]]

    def linear(self, gradient: Array, level: float) -> Estimate:
        """A linear combination of the coefficients.

        Parameters
        ----------
        gradient : numpy.ndarray
            The derivative in each coefficient.
        level : float
            The coverage of the interval.
        """
        used = np.flatnonzero(gradient)
        return self.estimate(float(gradient[used] @ self.values[used]), gradient, level)

    def unsupported_along(self, gradient: Array) -> bool:
        """Whether a linear combination rests on too few banks to have a clustered error.

        Parameters
        ----------
        gradient : numpy.ndarray
            The derivative in each coefficient.
        """
        if self.leverage is None:
            return False
        most = _UNSEEN_IN_A_TERM if np.count_nonzero(gradient) == 1 else _UNSEEN_IN_A_FIGURE
        parts = (self.leverage @ (gradient * own) @ (gradient * own) for own in self._equations())
        return any(unseen > most * whole for unseen, whole in parts)

    def unsupported_terms(self) -> Array:
        """`unsupported_along` each coefficient."""
        return np.array([self.unsupported_along(unit) for unit in np.eye(len(self.values))])

    def unsupported(self, function: Callable[[Array], Any]) -> Array | bool:
        """The same for each value of a smooth function without a unit, such as a log amount.

        Parameters
        ----------
        function : callable
            Of the coefficients' values.
        """
        if self.leverage is None:
            return False
        found, roots = False, [_root(part) for part in self.leverage]
        for own in self._equations():
            if roots[0][:, own].any():
                unseen, whole = (self._variance(function, root[:, own]) for root in roots)
                found = found | (unseen > _UNSEEN_IN_A_FIGURE * whole + 1e-16)  # not rounding
        return found

    def _equations(self) -> list[Array]:
        """Each equation's positions. They are judged apart, since their units differ."""
        equations = np.array([equation for equation, _ in self.names])
        return [equations == name for name in np.unique(equations)]

    def root(self) -> Array:
        """A matrix whose columns are independent steps of one standard error."""
        if not np.isfinite(self.covariance).all():
            raise InputError(
                "This fit has no finite standard errors, so its uncertainty cannot be carried "
                "further. Read its warnings."
            )
        return _root(self.covariance)

    def half_width(self, function: Callable[[Array], Array], level: float) -> Array | float:
        """Half the interval of each value of a smooth function, by the delta method.

        Parameters
        ----------
        function : callable
            Of the coefficients' values.
        level : float
            The coverage of the interval.
        """
        critical = critical_value(self.df.min(), level)
        if not np.isfinite(self.covariance).all():
            return np.nan if np.isnan(self.covariance).any() else np.inf
        half = critical * np.sqrt(self._variance(function, self.root()))
        return np.where(self.unsupported(function), np.nan, half)[()]

    def _variance(self, function: Callable[[Array], Any], root: Array) -> Any:
        return sum(
            ((function(self.values + step) - function(self.values - step)) / 2e-3) ** 2
            for step in 1e-3 * root.T
            if step.any()
        )

    def estimate(self, value: float, gradient: Array, level: float = 0.95) -> Estimate:
        """A function of the coefficients, by the delta method.

        Parameters
        ----------
        value : float
            The function at the estimates.
        gradient : numpy.ndarray
            The derivative in each coefficient.
        level : float
            The coverage of the interval.
        """
        used = np.flatnonzero(gradient)
        variance = gradient[used] @ self.covariance[np.ix_(used, used)] @ gradient[used]
        df = self.df[used].min(initial=np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.nan if self.unsupported_along(gradient) else np.sqrt(variance)
            pvalue = 2 * special.stdtr(df, -np.abs(value) / np.float64(se))
        half = critical_value(df, level) * se
        return Estimate(*map(float, (value, se, value - half, value + half, pvalue)))


def _root(covariance: Array) -> Array:
    # Cholesky's factor from the last term back: a change of unit then moves only the
    # intercept of a draw, as it does the estimate's. Few clusters make the matrix singular.
    left, root = covariance.copy(), np.zeros_like(covariance)
    for i in reversed(range(len(left))):
        if left[i, i] > 1e-10 * abs(covariance[i, i]):
            root[:, i] = left[:, i] / np.sqrt(left[i, i])
            left -= np.outer(root[:, i], root[:, i])
    return root
