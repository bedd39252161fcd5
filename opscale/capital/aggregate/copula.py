"""Gaussian and t copulas between cells, and correlations from quarterly counts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.capital.cells import Cells, key_of, name_of
from opscale.capital.exposure import Record, WindowLike
from opscale.data.checks import check_count, check_number
from opscale.errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    InputError,
    ModelWarning,
    check_choice,
    collect,
    listing,
    warn,
)
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise


@dataclass(frozen=True, eq=False)
class Copula:
    """A Gaussian or t copula between the cells of a capital calculation.

    Parameters
    ----------
    family : {"gaussian", "t"}
    on : {"frequency", "loss"}
        Whether it links the annual numbers of losses or the annual losses.
    df : float, default 4
        The degrees of freedom of the t copula.
    correlation : float, pandas.DataFrame or Correlation, optional
        One correlation for every pair, or a labelled matrix. By default it is estimated from
        the internal losses by `count_correlation`.
    between : str, optional
        Link the levels of one column, such as ``"business_line"``, and leave the cells within
        a level independent. By default every cell is linked with every other.
    years : int, default 200,000
        The number of years to simulate.

    Examples
    --------
    >>> import opscale as ops
    >>> print(ops.capital.Copula("t", on="loss", correlation=0.2))
    t(4) copula on annual losses
    """

    family: Literal["gaussian", "t"] = "gaussian"
    _: KW_ONLY
    on: Literal["frequency", "loss"] = "frequency"
    df: float | None = None
    correlation: float | pd.DataFrame | Correlation | None = None
    between: str | None = None
    years: int = 200_000

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("gaussian", "t"))
        check_choice("on", self.on, ("frequency", "loss"))
        check_count("years", self.years, 1000)
        if self.family == "t":
            df = check_number("df", 4 if self.df is None else self.df, 1, closed=True)
            object.__setattr__(self, "df", df)
        elif self.df is not None:
            raise InputError('Only the t copula has degrees of freedom. Use Copula("t", df=...).')
        if isinstance(self.correlation, Correlation):
            object.__setattr__(self, "correlation", self.correlation.matrix)
        if isinstance(self.correlation, pd.DataFrame):
            object.__setattr__(self, "correlation", self.correlation.copy())
        elif self.correlation is not None:
            what = "correlation, unless it is a labelled DataFrame,"
            check_number(what, self.correlation, -1, 1, closed=True)

    def __str__(self) -> str:
        family = "Gaussian" if self.df is None else f"t({self.df:g})"
        return f"{family} copula on {'frequencies' if self.on == 'frequency' else 'annual losses'}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Correlation(Result):
    """The correlation matrix of a copula.

    Attributes
    ----------
    observed : pandas.DataFrame
        The coefficients as they were estimated or given.
    matrix : pandas.DataFrame
        The copula's correlations: Kendall's tau turned into ``sin(pi tau / 2)``, and the
        nearest valid matrix taken where that is none.
    change : float
        The largest change that this repair made to an entry.
    method : str
        ``"kendall"``, ``"pearson"`` or ``"given"``.
    """

    observed: pd.DataFrame
    matrix: pd.DataFrame
    change: float
    method: str

    @classmethod
    def from_kendall(cls, tau: pd.DataFrame) -> Correlation:
        """The correlations that go with a given matrix of Kendall's tau.

        Parameters
        ----------
        tau : pandas.DataFrame
            A symmetric matrix with the same labels on its rows and columns.
        """
        with collect() as caught:
            found = _repaired(_checked(tau), "kendall")
        return replace(found, warnings=tuple(caught))

    def summary(self) -> Summary:
        """The matrix as text, which a notebook shows as a table."""
        facts = {"Coefficients": self.method, "Largest repair": self.change}
        table = self.matrix.set_axis(range(1, len(self.matrix) + 1), axis=1)
        return summarise("Copula correlations", facts, {"Matrix": table}, (), self.warnings)


def count_correlation(
    losses: pd.DataFrame,
    window: WindowLike,
    *,
    by: str | Iterable[str] = "business_line",
    method: Literal["kendall", "pearson"] = "kendall",
    threshold: float | None = None,
) -> Correlation:
    """Correlations between the quarterly numbers of losses, as a copula needs them.

    Parameters
    ----------
    losses, window, by, threshold
        As in `fit_frequency`. The losses need a ``date``, or a ``year`` and ``quarter``.
    method : {"kendall", "pearson"}
        Kendall's tau-b, which allows for ties, or Pearson's coefficient.

    Returns
    -------
    Correlation

    Examples
    --------
    >>> import opscale as ops
    >>> import pandas as pd
    >>> losses = pd.DataFrame(
    ...     {"amount": 1e5, "year": 2024, "quarter": [1, 1, 2, 1, 1, 3], "unit": list("aaabbb")}
    ... )
    >>> found = ops.capital.count_correlation(losses, (2024, 2024), by="unit")
    >>> round(float(found.observed.loc["a", "b"]), 2)
    0.4
    """
    check_choice("method", method, ("kendall", "pearson"))
    with collect() as caught:
        found = _estimated(Record.of(losses, window, by, threshold).counts("quarter"), method)
    return replace(found, warnings=tuple(caught))


def _estimated(counts: pd.DataFrame, method: str) -> Correlation:
    quarters, size = counts.shape
    if quarters < 4:
        raise InputError(f"Correlations need four whole quarters or more, not {quarters}.")
    values = counts.to_numpy(float)
    if method == "kendall":
        # Tau-b is the cosine between the signs of the changes over all pairs of quarters.
        first, second = np.triu_indices(quarters, 1)
        values = np.sign(values[first] - values[second])
    else:
        values = values - values.mean(axis=0)
    lengths = np.linalg.norm(values, axis=0)
    if not lengths.all():
        warn(
            DataWarning(
                f"The quarterly counts of {listing(counts.columns[lengths == 0])} never change, so "
                "their correlations are set to 0. Give a correlation if you have a view."
            )
        )
    if size >= quarters:
        warn(
            InferenceWarning(
                f"Correlations among {size} series of only {quarters} quarters are mostly noise, "
                f"with standard errors near {quarters**-0.5:.2f}. Link the business lines "
                '(between="business_line"), or try one common correlation.'
            )
        )
    values = values / np.where(lengths, lengths, 1)
    observed = np.clip(values.T @ values, -1, 1)
    np.fill_diagonal(observed, 1)
    return _repaired(pd.DataFrame(observed, counts.columns, counts.columns), method)


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    labelled = isinstance(table, pd.DataFrame) and table.index.is_unique and len(table)
    if labelled and table.columns.is_unique and set(table.index) == set(table.columns):
        table = table.loc[:, table.index].apply(pd.to_numeric, errors="coerce").astype(float)
        values = table.to_numpy()
        symmetric = np.allclose(values, values.T) and np.allclose(np.diag(values), 1)
        if symmetric and np.abs(values).max() <= 1 + 1e-9:
            return table
    raise InputError(
        "A correlation matrix must be a symmetric DataFrame with the same labels on its rows and "
        "columns, ones on its diagonal, and every entry between -1 and 1."
    )


def _repaired(observed: pd.DataFrame, method: str) -> Correlation:
    wanted = observed.to_numpy(float)
    wanted = np.sin(np.pi / 2 * wanted) if method == "kendall" else wanted
    matrix = _nearest_valid(wanted)
    change = float(np.abs(matrix - wanted).max())
    if change > 1e-8:
        warn(
            ModelWarning(
                "The correlations contradict each other, so the nearest valid matrix is used. It "
                f"changes an entry by at most {change:.3f}. Compare .observed with .matrix."
            )
        )
    table = pd.DataFrame(matrix, observed.index, observed.columns)
    return Correlation(observed=observed, matrix=table, change=change, method=method)


def _nearest_valid(matrix: Array) -> Array:
    """The nearest positive semi-definite correlation matrix in the Frobenius norm."""
    if np.linalg.eigvalsh(matrix).min() > -1e-10:
        return matrix
    from statsmodels.stats.correlation_tools import corr_clipped, corr_nearest
    from statsmodels.tools.sm_exceptions import IterationLimitWarning

    # statsmodels reaches its iteration limit even after converging, so the result is checked.
    for iterations in (100, 1000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IterationLimitWarning)
            nearest = corr_nearest(matrix, n_fact=max(iterations / len(matrix), 1))
        if np.linalg.eigvalsh(nearest).min() > -1e-9:
            break
    else:
        warn(
            ConvergenceWarning(
                "The search for the nearest correlation matrix did not converge. The matrix that "
                "is used is valid, but may not be the nearest. Compare .observed with .matrix."
            )
        )
    return np.clip(corr_clipped(nearest), -1, 1)


def _square_root(matrix: Array) -> Array:
    # The symmetric root is unique, and exists for a singular matrix too.
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T


@dataclass(frozen=True, eq=False)
class Link:
    """A copula applied to one set of cells: the cells of each group, and their correlations."""

    copula: Copula
    groups: list[Array]
    correlation: Correlation

    @classmethod
    def of(cls, copula: Copula, cells: Cells, active: Array, record: Record | None) -> Link:
        """Group the ``active`` cells, which have losses, and find the groups' correlations."""
        given, between = copula.correlation, copula.between
        if between is None and isinstance(given, pd.DataFrame) and given.index.name in cells.by:
            between = str(given.index.name)
        if between is not None:
            check_choice("between", between, cells.by)
        by = cells.by if between is None else (between,)

        def group_of(key: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(key[cells.by.index(name)] for name in by)

        keys = [group_of(cells.keys[cell]) for cell in active]
        groups = Cells.of(by, keys)
        if len(groups) < 2:
            raise InputError(
                "A copula links two cells or more, and there is only one with losses. Use "
                'dependence="independent", or split the losses with by.'
            )
        if given is None:
            if record is None:
                raise InputError(
                    "There are no internal losses to estimate correlations from. Give them, "
                    "as in Copula(correlation=0.2)."
                )
            member = [
                [group_of(key) == group for group in groups.keys] for key in record.cells.keys
            ]
            counts = record.counts("quarter").to_numpy() @ np.array(member)
            correlation = _estimated(pd.DataFrame(counts, columns=groups.index), "kendall")
        else:
            correlation = _repaired(_aligned(given, groups), "given")
        codes = groups.codes(keys)
        return cls(copula, [active[codes == code] for code in range(len(groups))], correlation)

    def years(
        self, draw: Callable[..., tuple[Array, Array]], years: int, rng: np.random.Generator
    ) -> Array:
        """Simulated totals. ``draw(cells, years, rng)`` gives a group's counts and totals.

        Each group's years are simulated alone and then put in the rank order of a draw from
        the copula (Iman and Conover). That keeps every margin exact, and needs no quantile of it.
        """
        root = _square_root(self.correlation.matrix.to_numpy())
        normal = rng.standard_normal((years, len(root)))
        df = self.copula.df
        mixing = np.ones(years) if df is None else rng.chisquare(df, years) ** -0.5
        totals = np.zeros(years)
        for loadings, group in zip(root, self.groups, strict=True):
            counts, losses = draw(group, years, rng)
            busy = np.flatnonzero(counts)
            ranked = (counts if self.copula.on == "frequency" else losses)[busy]
            places = np.argsort(normal @ loadings * mixing)[years - len(busy) :]
            totals[places] += losses[busy[np.argsort(ranked, kind="stable")]]
        return totals


def _aligned(given: Any, groups: Cells) -> pd.DataFrame:
    """A given correlation as a matrix in the order of the groups."""
    if isinstance(given, pd.DataFrame):
        table = _checked(given)
        what = "The correlation matrix (set between= if it is by business line)"
        keys = [key_of(label, groups.by, what) for label in table.index]
        missing = [name_of(key) for key in groups.keys if key not in keys]
        if missing:
            raise InputError(f"The correlation matrix has no row for {listing(missing)}. Add it.")
        places = [keys.index(key) for key in groups.keys]
        values = table.to_numpy()[np.ix_(places, places)]
    else:
        values = np.where(np.eye(len(groups)), 1.0, float(given))
    return pd.DataFrame(values, groups.index, groups.index)
