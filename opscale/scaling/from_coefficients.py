"""Designs from a printed table of coefficients, for fits that have no data."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.basel import CATEGORIES, standard_names
from opscale.data.checks import check_number
from opscale.errors import InputError, check_choice, did_you_mean, listing
from opscale.estimation.design import Design
from opscale.estimation.formula import parse
from opscale.estimation.results import Coefficients

# A factor of a term, with its level if it is categorical.
Factor = tuple[str, Any]
_CONSTANTS = ("intercept", "(intercept)", "constant", "const", "1")
_FACTOR = re.compile(r"((?:`[^`]*`|[^:\[`])+)(?:\[(?:T\.)?(.*?)\](?=\s*(?::|$)))?\s*(?::|$)")
_LEARNT = re.compile(r"\b(center|scale|poly|bs|cr)\s*\(")


@dataclass(frozen=True, eq=False)
class GivenDesign(Design):
    """A design whose columns are just the given terms, each a product of its factors.

    A printed table need not be of full rank, or have the main effects of its interactions.
    """

    factors: dict[str, list[Factor]] = field(default_factory=dict)

    @property
    def references(self) -> dict[str, list[Any]]:
        """The levels of each categorical column that no term names."""
        named = {(_column(f), level) for factors in self.factors.values() for f, level in factors}
        return {
            column: [level for level in levels if (column, level) not in named]
            for column, levels in self.categories.items()
        }

    def size_gradient(self, column: str) -> Array | None:
        """The terms' slopes in a log size, if they are the same for every loss."""
        terms, factors = self.terms, self.factors
        gradient, sizes = np.zeros(len(terms)), pd.DataFrame({column: np.exp([1.0, 9, 25])})
        for i, term in enumerate(terms):
            columns = [name for factor, _ in factors[term] for name in parse(factor).columns]
            if column in columns:
                if set(columns) != {column} or column not in self.parsed.logged:
                    return None
                slopes = np.diff(Design(f"0 + {term}", {}).evaluate(sizes)[0][:, 0]) / [8, 16]
                if not np.isclose(*slopes):
                    return None
                gradient[i] = slopes[1]
        return gradient if gradient.any() else None

    def evaluate(self, frame: pd.DataFrame) -> tuple[Array, list[str], Any]:
        """The terms on any table, and their names."""
        data = self._checked(frame)
        values: dict[Factor, Array] = {}
        matrix = np.ones((len(frame), len(self.terms)))
        for j, term in enumerate(self.terms):
            for name, level in self.factors[term]:
                if (name, level) not in values:
                    values[name, level] = (
                        Design(f"0 + {name}", {}).evaluate(frame)[0][:, 0]
                        if level is None
                        else (data[_column(name)] == level).to_numpy()
                    )
                matrix[:, j] *= values[name, level]
        return matrix, list(self.terms), None


def given_design(
    coefficients: Mapping[str, Any] | pd.Series, levels: Mapping[str, Any] | None = None
) -> tuple[GivenDesign, Array]:
    """The design that named coefficients imply, and their values in the order of its terms.

    Parameters
    ----------
    coefficients : mapping
        A term is named as in a fit's ``params``, with or without ``T.``. A categorical factor
        may instead map its levels to coefficients, or to further mappings for an interaction:
        ``{"log(assets)": 0.17, "event_type": {"Internal Fraud": 0, "External Fraud": 0.6}}``.
        A level with a coefficient of 0 is known, but gets no term.
    levels : mapping, optional
        For a column, one or several further levels that have no coefficient, such as the
        reference. Columns that these coefficients do not use are passed over.
    """
    entries = list(_entries(coefficients))
    if not entries:
        raise InputError('Give at least one coefficient, such as {"log(assets)": 0.17}.')
    numeric = {name for factors, _ in entries for name, level in factors if level is None}
    known: dict[str, list[Any]] = {}
    for name, level in (factor for factors, _ in entries for factor in factors):
        if level is not None:
            if name in numeric:
                raise InputError(f"{name!r} is given both with and without a level. Name it.")
            known.setdefault(name, []).append(level)
    entries = [(f, v) for f, v in entries if v or all(level is None for _, level in f)]
    used = {factor for factors, _ in entries for factor in factors}
    for name, found in known.items():
        extra = (levels or {}).get(_column(name), [])
        extra = [_level(name, level) for level in (extra if np.ndim(extra) else [extra])]
        # Levels without a coefficient come first, as a fitted design has its reference.
        known[name] = sorted(dict.fromkeys(extra + found), key=lambda x: (name, x) in used)
    factors = {_name(factors): factors for factors, _ in entries}
    if len({frozenset(f) for f, _ in entries}) < len(entries):
        sets = [frozenset(f) for f, _ in entries]
        twice = dict.fromkeys(_name(f) for f, _ in entries if sets.count(frozenset(f)) > 1)
        raise InputError(f"The coefficient of {listing(twice)} is given twice. Keep one.")
    parts = [":".join(name for name, _ in f) or "1" for f, _ in entries]
    parts += [name for name in known if all(name != other for other, _ in used)]
    formula = " + ".join(dict.fromkeys(parts))
    # A design names a bare column without its backticks.
    known = {parse(f"0 + {name}").formula[0].factors[0].expr: v for name, v in known.items()}
    design = GivenDesign(formula, known, terms=tuple(factors), factors=factors)
    return design, np.array([value for _, value in entries])


def given_errors(errors: Mapping[str, Any] | pd.Series | None, terms: Sequence[str]) -> Array:
    """Standard errors, named as the coefficients are, in the order of the terms or else NaN."""
    found = {} if errors is None else {_name(f): value for f, value in _entries(errors) if value}
    for name, value in found.items():
        if name not in terms:
            raise InputError(
                f"There is a standard error for {name!r}, but no coefficient."
                f"{did_you_mean(name, terms)}"
            )
        check_number(f"The standard error of {name!r}", value, 0)
    return np.array([found.get(term, np.nan) for term in terms])


def given_equations(
    coefficients: Mapping[str, Mapping[str, Any]],
    errors: Mapping[str, Mapping[str, Any]] | None,
    reference: Mapping[str, Any] | None,
) -> tuple[dict[str, Design], Coefficients]:
    """The designs and coefficients of several equations that were estimated together."""
    if not all(isinstance(option, Mapping | None) for option in (errors, reference)):
        raise InputError('errors and reference are mappings, as in errors={"scale": {...}}.')
    for equation in errors or {}:
        check_choice("An equation in errors", equation, coefficients)
    # A level that has a coefficient in one equation is known to the other, with none.
    levels: dict[str, list[Any]] = {}
    for table in coefficients.values():
        for column, known in given_design(table, reference)[0].categories.items():
            levels.setdefault(column, []).extend(known)
    for column in (column for column in reference or {} if column not in levels):
        raise InputError(
            f"reference names {column!r}, which has no level among the coefficients."
            f"{did_you_mean(column, levels)}"
        )
    built = {name: given_design(table, levels) for name, table in coefficients.items()}
    designs: dict[str, Design] = {name: design for name, (design, _) in built.items()}
    terms = {name: design.terms for name, design in designs.items()}
    se = np.hstack([given_errors((errors or {}).get(name), terms[name]) for name in terms])
    # Printed errors say nothing of the covariances, which are far from zero.
    covariance = np.where(np.eye(len(se), dtype=bool), se**2, np.nan)
    return designs, Coefficients.of(terms, [values for _, values in built.values()], covariance)


def location_terms(table: Any) -> Any:
    """The terms of a table that enter the scaling factor."""
    if isinstance(table, pd.Series) and table.index.nlevels == 2 and "location" in table:
        table = table["location"]
    if not isinstance(table, Mapping | pd.Series):
        return table
    mills = re.compile(r"inverse[ _]mills([ _]ratio)?", re.IGNORECASE)
    return {term: value for term, value in table.items() if not mills.fullmatch(str(term))}


def _entries(table: Mapping[str, Any] | pd.Series) -> Iterator[tuple[list[Factor], float]]:
    if not isinstance(table, Mapping | pd.Series):
        raise InputError('Coefficients are a mapping from terms, such as {"log(assets)": 0.17}.')
    for term, value in table.items():
        yield from _nested(_factors(term), value)


def _nested(factors: list[Factor], value: Any) -> Iterator[tuple[list[Factor], float]]:
    if not isinstance(value, Mapping | pd.Series):
        yield factors, check_number(f"The value for {_name(factors)!r}", value)
        return
    bare = [i for i, (name, level) in enumerate(factors) if level is None and _column(name)]
    if not bare:
        raise InputError(f"{_name(factors)!r} has no column left to take levels. Give one number.")
    name = factors[bare[0]][0]
    for level, inner in value.items():
        named = [*factors[: bare[0]], (name, _level(name, level)), *factors[bare[0] + 1 :]]
        yield from _nested(named, inner)


def _factors(term: Any) -> list[Factor]:
    if isinstance(term, str) and term.strip().casefold() in _CONSTANTS:
        return []
    matches = list(_FACTOR.finditer(term)) if isinstance(term, str) else []
    if not matches or "".join(match[0] for match in matches) != term:
        raise InputError(
            f'Cannot read the term {term!r}. Write it as "log(assets)" or '
            '"regime[high]:event_type[Internal Fraud]".'
        )
    factors: list[Factor] = []
    for match in matches:
        name, level = match[1].strip(), match[2]
        parts = [part for part in parse(f"0 + {name}").formula if part.degree]
        if len(parts) != 1 or _LEARNT.search(name) or (level is not None and not _column(name)):
            raise InputError(
                f"Cannot use the term {term!r} without the data that it was fitted to. Each "
                "factor must be a column, a column[level], or one function such as log(assets)."
            )
        factors.append((name, None if level is None else _level(name, level)))
    return factors


def _column(factor: str) -> str:
    """The column that a bare or ``C(...)`` factor names, or nothing."""
    parsed = parse(f"0 + {factor}")
    return next(iter((parsed.plain | parsed.forced).values()), "")


def _level(factor: str, level: Any) -> Any:
    """A level as loss tables spell it: years as numbers, and Basel's names in one way."""
    if not isinstance(level, str):
        return level.item() if isinstance(level, np.generic) else level
    if _column(factor) in CATEGORIES:
        return standard_names(pd.Series([level]), _column(factor)).iloc[0]
    return int(level) if re.fullmatch(r"-?[1-9]\d*|0", level) else level


def _name(factors: list[Factor]) -> str:
    parts = [name if level is None else f"{name}[T.{level}]" for name, level in factors]
    return ":".join(parts) or "Intercept"
