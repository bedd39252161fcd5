"""Design matrices: reference levels, unseen levels and collinear columns."""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.checks import numbers, refuse_rows, require_columns
from opscale.errors import IdentificationWarning, InputError, did_you_mean, listing, warn
from opscale.estimation.formula import Parsed, parse
from opscale.estimation.transforms import Evaluator

_COLLINEAR = 1e-9  # of a column's length, left after projecting it on the earlier ones


@dataclass(frozen=True)
class Layout:
    """What evaluating a formula showed: each term's columns, the levels, and what was learnt."""

    term_indices: dict[Any, list[int]]
    levels: dict[str, list[Any]]
    state: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Design:
    """A formula as it was fitted, which turns any table into the same columns.

    Attributes
    ----------
    formula : str
    levels : dict
        The levels of each categorical factor, the reference first.
    state : dict
        What transforms learnt from the data, such as a spline's knots.
    terms : tuple of str
        The columns that are estimated.
    aliased : dict
        Each column that was dropped as collinear, as a combination of ``terms``.
    """

    formula: str
    levels: dict[str, list[Any]]
    state: dict[str, Any] = field(default_factory=dict)
    terms: tuple[str, ...] = ()
    aliased: dict[str, list[float]] = field(default_factory=dict)

    @property
    def parsed(self) -> Parsed:
        """The checked formula."""
        return parse(self.formula)

    @property
    def columns(self) -> list[str]:
        """The table's columns that the formula uses."""
        return list(self.parsed.columns)

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The levels of each categorical column."""
        by_factor = self.parsed.plain | self.parsed.forced
        return {by_factor[f]: levels for f, levels in self.levels.items() if f in by_factor}

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The estimated columns for any table."""
        full, names = self.fast_matrix(frame) or self.evaluate(frame)[:2]
        same = tuple(names) == self.terms
        matrix = full if same else full[:, [names.index(term) for term in self.terms]]
        for term, combination in self.aliased.items():
            column, implied = full[:, names.index(term)], matrix @ combination
            size = np.abs(matrix) @ np.abs(combination) + np.abs(column)
            if (np.abs(column - implied) > 1e-6 * np.maximum(size, size.max(initial=0))).any():
                warn(
                    IdentificationWarning(
                        f"These rows need the effect of {term!r}, which the fitted data could "
                        "not determine; it is taken as zero. Simplify the formula or add data."
                    )
                )
        return matrix

    def fast_matrix(self, frame: pd.DataFrame) -> tuple[Array, list[str]] | None:
        """Every column and its name without formulaic, or None unless the formula is additive."""
        plain = type(self) is Design  # a subclass has its own way to evaluate
        return additive_matrix(self.parsed, self.levels, frame) if plain else None

    def evaluate(self, frame: pd.DataFrame) -> tuple[Array, list[str], Any]:
        """Every column of the formula, their names, and their `Layout`."""
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.errors import DataMismatchWarning
        from formulaic.parser.types import Factor, Term

        data, parsed, state = self._checked(frame), self.parsed, copy.deepcopy(self.state)
        value_of = Evaluator(data, parsed.aliases, state, fitted=bool(self.terms))
        kind = Factor.Kind.CATEGORICAL
        # Formulaic looks each expression up by its text, among values that are computed here.
        lookups = {name: Factor(name, eval_method="lookup") for name in parsed.expressions}
        terms = [Term(lookups.get(f.expr, f) for f in term.factors) for term in parsed.formula]
        spec = ModelSpec(
            formula=SimpleFormula(terms),
            na_action="ignore",
            output="numpy",
            encoder_state={f: (kind, {"categories": list(v)}) for f, v in self.levels.items()},
        )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                values = {name: value_of(tree) for name, tree in parsed.expressions.items()}
                built = spec.get_model_matrix(data[list(parsed.plain)], context=values)
                full = np.asarray(built, dtype=float)
        except Exception as error:  # a transform raises whatever its arguments lead to
            self._refuse_non_positive(frame, self.parsed.logged)
            reason = str(error)
            if self.state and "bs(" in self.formula and "bound" in reason:
                reason = (
                    "a bs() spline is not defined outside the fitted data. Use cr(), or a target "
                    "inside the data."
                )
            raise InputError(
                f"Cannot evaluate the formula {self.formula!r} on this data: {reason}"
            ) from error
        names = list(built.model_spec.column_names)
        broken = ~np.isfinite(full)
        if broken.any():
            first = int(np.argmax(broken.any(axis=0)))
            self._refuse_non_positive(frame, [c for c in self.parsed.logged if c in names[first]])
            refuse_rows(
                frame,
                broken[:, first],
                f"The term {names[first]!r} is not finite",
                "Correct those rows or change the formula.",
            )
        levels = {
            factor: pd.Series(encoding["categories"]).tolist()
            for factor, (_, encoding) in built.model_spec.encoder_state.items()
            if "categories" in encoding
        }
        positions = {term: built.model_spec.term_indices[term] for term in parsed.formula}
        return full, names, Layout(positions, levels, state)

    def _refuse_non_positive(self, frame: pd.DataFrame, columns: Iterable[str]) -> None:
        for column in sorted(columns):
            if frame[column].dtype.kind in "fiu":
                refuse_rows(
                    frame,
                    frame[column] <= 0,
                    f"The formula takes the log of {column!r}, which is not positive",
                    "Correct or remove those rows.",
                    frame[column],
                )

    def _checked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The formula's columns, complete, with numbers as numbers and no unseen level."""
        require_columns(frame, self.columns, "the table", "Add it, or change the formula.")
        categories, parsed = self.categories, self.parsed
        data = {}
        for column in self.columns:
            values = frame[column]
            refuse_rows(
                frame, values.isna(), f"Column {column!r} is empty", "Fill in or remove those rows."
            )
            if column in categories:
                unseen = ~values.isin(categories[column])
                if unseen.any():
                    refuse_rows(
                        frame,
                        unseen,
                        f"Column {column!r} has a level that the model has not seen",
                        f"It knows {listing(categories[column], 30)}."
                        f"{did_you_mean(values[unseen].iloc[0], categories[column])} "
                        "Use one of those, or refit with data that has the level.",
                        values,
                    )
            text = _is_text(values) and not _looks_numeric(values)
            if text or (column in categories and _is_text(values)):
                if column not in categories and (column in parsed.plain or column in parsed.logged):
                    numbers(frame, column)
                data[column] = values.to_numpy(object)
            elif column in categories and column not in parsed.computed:
                data[column] = values.to_numpy()
            else:
                data[column] = (
                    values.to_numpy(float) if values.dtype.kind == "b" else numbers(frame, column)
                )
        return pd.DataFrame(data, index=pd.RangeIndex(len(frame)))


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind not in "fiub"


def _looks_numeric(values: pd.Series) -> bool:
    """Whether most of a text column is numbers, so that the rest are more likely slips."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "Mm":
        return False
    distinct = pd.Series(values.dropna().unique(), dtype=object)
    return bool(pd.to_numeric(distinct, errors="coerce").notna().mean() > 0.5)


def _levels(values: pd.Series, column: str, reference: Mapping[str, Any]) -> list[Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.remove_unused_categories().cat.categories.tolist()
    else:
        present = pd.Series(values.dropna().unique()).tolist()
        levels = sorted(present, key=lambda level: (isinstance(level, str), level))
    if column not in reference:
        return levels
    first = [level for level in levels if str(level) == str(reference[column])]
    if not first:
        raise InputError(
            f"The reference level {reference[column]!r} does not occur in {column!r}, which has "
            f"{listing(levels, 30)}.{did_you_mean(reference[column], levels)}"
        )
    return first + [level for level in levels if level not in first]


def build_design(
    formula: str,
    frame: pd.DataFrame,
    reference: Mapping[str, Any],
    omit: Collection[str] = (),
    *,
    keep_collinear: bool = False,
) -> tuple[Design, Array]:
    """Fit a formula to a table: fix its levels and knots, and drop collinear columns by name."""
    parsed = parse(formula)
    require_columns(frame, parsed.columns, "the table", "Add it, or change the formula.")
    factors = parsed.forced | {
        name: name
        for name in parsed.plain
        if _is_text(frame[name]) and not _looks_numeric(frame[name])
    }
    draft = Design(formula, {f: _levels(frame[c], c, reference) for f, c in factors.items()})
    if quick := draft.fast_matrix(frame):
        full, names = quick
    else:
        full, names, layout = draft.evaluate(frame)
        draft = Design(formula, layout.levels | draft.levels, layout.state, tuple(names))
        if layout.state:
            _check_replay(draft, frame, full)
    wanted = [i for i, name in enumerate(names) if name not in omit]
    if not keep_collinear and len(frame) <= len(wanted):
        raise InputError(
            f"There are too few rows: {len(frame)}, for a formula with {len(wanted)} "
            "coefficients. Add data or use fewer terms."
        )
    kept, aliased = (wanted, {}) if keep_collinear else independent_columns(full, wanted)
    if not kept:
        raise InputError(f"The formula {formula!r} has no term left to estimate.")
    if aliased:
        empty = [names[i] for i in aliased if not full[:, i].any()]
        rest = [names[i] for i in aliased if names[i] not in empty]
        parts = [f"no row has {listing(empty, 99)}"] if empty else []
        parts += [f"earlier terms already determine {listing(rest, 99)}"] if rest else []
        warn(
            IdentificationWarning(
                f"Terms were dropped from {formula!r}: {'; '.join(parts)}. Simplify the formula "
                "or merge rare levels."
            )
        )
    design = replace(
        draft,
        terms=tuple(names[i] for i in kept),
        aliased={names[i]: combination.tolist() for i, combination in aliased.items()},
    )
    return design, full if len(kept) == len(names) else full[:, kept]


def _check_replay(design: Design, frame: pd.DataFrame, full: Array) -> None:
    """Refuse a design that gives a few of its own rows other values than it did among all."""
    rows = np.unique([0, len(frame) // 3, len(frame) - 1])
    again, names, _ = design.evaluate(frame.iloc[rows])
    sizes = np.abs(full).max(axis=0)
    if tuple(names) != design.terms or (np.abs(again - full[rows]) > 1e-8 * sizes).any():
        raise InputError(
            f"The formula {design.formula!r} gives a row different values in different tables, so "
            "it cannot be applied to a target. Compute its transforms as columns first."
        )


def triangular_factor(matrix: Array) -> Array:
    """R of a QR decomposition, taken in pieces that fit in the cache."""
    if len(matrix) > 4096:
        # A Cholesky factor is much quicker, and as good where the columns are far from collinear.
        with np.errstate(all="ignore"):
            gram = matrix.T @ matrix
            sizes = np.sqrt(np.diag(gram))
            gram = gram / sizes / sizes[:, None]
        if gram.size and np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > 1e-4:
            return np.asarray(np.linalg.cholesky(gram).T * sizes)
    parts = [np.linalg.qr(matrix[i : i + 4096], mode="r") for i in range(0, len(matrix), 4096)]
    return np.asarray(parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), mode="r"))


def independent_columns(matrix: Array, order: list[int]) -> tuple[list[int], dict[int, Array]]:
    """Keep each column that the earlier ones do not span, as R does, and express the rest."""
    factor = triangular_factor(matrix)
    basis = np.empty((len(factor), 0))
    kept = []
    for i in order:
        left = factor[:, i]
        for _ in range(2):  # a second pass removes the rounding error of the first
            left = left - basis @ (basis.T @ left)
        if np.linalg.norm(left) > _COLLINEAR * np.linalg.norm(factor[:, i]):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
            kept.append(i)
    reduced = basis.T @ factor
    return kept, {
        i: np.linalg.solve(reduced[:, kept], reduced[:, i]) for i in order if i not in kept
    }


def check_references(designs: Iterable[Design], reference: Mapping[str, Any]) -> None:
    """Refuse a reference level for a column that no formula treats as categorical."""
    known = [column for design in designs for column in design.categories]
    for column in reference:
        if column not in known:
            raise InputError(
                f"reference= names {column!r}, which is not a categorical column of the formula."
                f"{did_you_mean(column, known)} Write a numeric column as C({column})."
            )


def additive_matrix(
    parsed: Parsed, levels: Mapping[str, list[Any]], frame: pd.DataFrame
) -> tuple[Array, list[str]] | None:
    """The columns and names that formulaic would give, or None for anything unusual.

    That includes every fault in the data, which the general path then describes.
    """
    terms = [[factor.expr for factor in term.factors] for term in parsed.formula]
    if terms[0] != ["1"] or any(len(term) != 1 for term in terms):
        return None
    names, parts = ["Intercept"], [np.ones(len(frame))]
    for (factor,) in terms[1:]:
        logged = None if factor in parsed.plain else re.fullmatch(r"log\((\w+)\)", factor)
        column = logged[1] if logged else (parsed.plain | parsed.forced).get(factor)
        if column not in frame:
            return None
        values = frame[column]
        if factor in levels:
            codes, distinct = pd.factorize(values)
            place = {level: i for i, level in enumerate(levels[factor])}
            found = np.array([*(place.get(value, -1) for value in distinct.tolist()), -1])[codes]
            if (found < 0).any():
                return None
            names += [f"{factor}[T.{level}]" for level in levels[factor][1:]]
            parts += [found == i for i in range(1, len(place))]
        elif factor not in parsed.forced and values.dtype.kind in "fiu":
            numbers = values.to_numpy(float, na_value=np.nan)
            if not np.isfinite(numbers).all() or (logged and (numbers <= 0).any()):
                return None
            names.append(factor)
            parts.append(np.log(numbers) if logged else numbers)
        else:
            return None
    return np.array(parts, dtype=float).T, names
