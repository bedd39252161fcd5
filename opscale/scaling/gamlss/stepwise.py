"""Stepwise selection of a GAMLSS's terms, with the designs built once."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    collect,
    did_you_mean,
    listing,
    warn,
)
from opscale.estimation.covariance import CovarianceSpec, choose_covariance
from opscale.estimation.design import Design, build_design, triangular_factor
from opscale.estimation.formula import parse, quote
from opscale.estimation.likelihood import Block, Maximum
from opscale.estimation.results import Result
from opscale.estimation.summary import Summary, summarise
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.gamlss.families import EXCESSES
from opscale.scaling.gamlss.likelihood import Response
from opscale.scaling.model import ScalingModel
from opscale.scaling.protocol import Sample

_STAGES = (("add", "scale"), ("add", "shape"), ("drop", "scale"), ("drop", "shape"))
# A term that raises the shape as much as it lowers the scale hardly shows in either alone.
_JOINT = ("add", "both")
_TEST = ("action", "equation", "term", "df", "statistic", "design_effect")
_TRIAL = ("step", "round", *_TEST, "pvalue", "llf", "aic", "bic", "converged", "taken")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stepwise(Result):
    """The outcome of `GAMLSS.stepwise`.

    Attributes
    ----------
    fit : GAMLSSFit
        The chosen model, fitted.
    selected : dict
        The names of the chosen terms of ``"scale"`` and of ``"shape"``.
    trials : pandas.DataFrame
        A row for every model that was tried: the ``step``, ``round``, ``action``, ``equation`` and
        ``term``; the likelihood-ratio ``statistic``, divided by its ``design_effect``, with its
        ``df`` and ``pvalue``; the model's ``llf``, ``aic`` and ``bic``; whether it ``converged``;
        and whether it was ``taken``. A term that fails without a design effect is given none.
    """

    fit: DistributionalFit
    selected: dict[str, tuple[str, ...]]
    trials: pd.DataFrame
    _rule: str

    @property
    def model(self) -> ScalingModel[Any]:
        """The chosen model, which can be fitted to other data."""
        return self.fit.model

    @property
    def trace(self) -> pd.DataFrame:
        """The rows of `trials` that were taken, in order."""
        taken = self.trials[self.trials["taken"]]
        return taken.drop(columns=["converged", "taken"]).set_index("step")

    def summary(self) -> Summary:
        """The chosen terms and the trace."""
        facts: dict[str, Any] = {"Rule": self._rule, "Models tried": len(self.trials)}
        facts |= {
            name.capitalize(): ", ".join(v) or "constant" for name, v in self.selected.items()
        }
        trace = self.trace.drop(columns=["llf", "aic", "df"])
        note = (
            "The fit's standard errors take its terms as given. Those of a term that only just "
            "entered overstate the evidence for it."
        )
        tables = {"Trace": trace} if len(trace) else {}
        return summarise("Stepwise selection", facts, tables, [note], self.warnings)


@dataclass(frozen=True)
class _Candidate:
    """Columns of a design that enter together, and the formula's term that they belong to."""

    name: str
    term: str
    factors: frozenset[str]
    columns: tuple[int, ...]


Terms = dict[str, list[_Candidate]]


def _spelled(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return quote(factor.expr)
    call = re.fullmatch(r"[\w.]+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)", factor.expr)
    return factor.expr if call else f"{{{factor.expr}}}"


def _candidates(design: Design, table: pd.DataFrame, by: str) -> list[_Candidate]:
    if design.terms[0] != "Intercept":
        raise InputError(
            f"Stepwise selection starts from an intercept, and {design.formula!r} has none. Add it."
        )
    _, names, spec = design.evaluate(table.iloc[:1])
    found = []
    for term, positions in spec.term_indices.items():
        columns = [design.terms.index(names[i]) for i in positions if names[i] in design.terms]
        if not term.degree or not columns:
            continue
        text, factors = ":".join(map(_spelled, term.factors)), frozenset(map(str, term.factors))
        if by == "level" and any(factor.expr in design.levels for factor in term.factors):
            found += [_Candidate(design.terms[i], text, factors, (i,)) for i in columns]
        else:
            found.append(_Candidate(text, text, factors, tuple(columns)))
    return found


class _Search:
    """The current model of a search, and the record of every model tried."""

    def __init__(
        self,
        sample: Sample,
        response: Response,
        errors: CovarianceSpec,
        chosen: Terms,
        critical: Callable[[int], float],
    ) -> None:
        self.matrices, self.response, self.errors = sample.matrices, response, errors
        self.chosen, self.critical = chosen, critical
        # Any set of columns is orthonormalised from the small triangular factor of them all.
        self.triangles = {
            name: triangular_factor(matrix) / np.sqrt(len(matrix))
            for name, matrix in self.matrices.items()
        }
        self.current = response.maximise([self._block(name, chosen[name]) for name in chosen])
        self.trials: list[dict[str, Any]] = []
        self.steps = 0

    def run(self, free: Terms, repeat: bool) -> None:
        """Go through the stages once, or until a round ends where an earlier one did."""
        ends: list[Any] = []
        settled = set()
        while True:
            for stage in (_JOINT, *_STAGES) if ends else _STAGES:
                while (stage, self._state()) not in settled:
                    if not self._step(*stage, self._moves(*stage, free), len(ends) + 1):
                        settled.add((stage, self._state()))
            if not repeat or self._state() in ends:
                return
            ends.append(self._state())

    def _state(self) -> tuple[frozenset[_Candidate], ...]:
        return tuple(map(frozenset, self.chosen.values()))

    def _moves(self, action: str, equation: str, free: Terms) -> list[dict[str, _Candidate]]:
        """Each way to change the model by one term, with the equations that it changes."""
        if equation != "both":
            return [{equation: c} for c in _movable(action, self.chosen[equation], free[equation])]
        scale, shape = (_movable(action, self.chosen[name], free[name]) for name in self.chosen)
        return [{"scale": a, "shape": b} for a in scale for b in shape if a.name == b.name]

    def _step(
        self, action: str, equation: str, moves: list[dict[str, _Candidate]], cycle: int
    ) -> bool:
        """Try every move, and take the best if it improves the criterion."""
        self.steps += bool(moves)
        adding, near = action == "add", self.current.predictors
        covariances = self._covariances(self.current) if moves and not adding else None
        best, margin, sign = None, 0.0, 1 if adding else -1
        for move in moves:
            terms, blocks = dict(self.chosen), list(self.current.likelihood.blocks)
            for name, candidate in move.items():
                terms[name] = [c for c in terms[name] if c != candidate] + [candidate] * adding
                blocks[list(terms).index(name)] = self._block(name, terms[name])
            trial = self.response.maximise(blocks, near)
            at = _positions(move, terms if adding else self.chosen)
            statistic, effect = max(0.0, 2 * sign * (trial.llf - self.current.llf)), np.nan
            if statistic > self.critical(len(at)):
                effect = _design_effect(self._covariances(trial) if adding else covariances, at)
                statistic /= effect
            test = (action, equation, candidate.name, len(at), statistic, effect)
            row, excess = (
                self._record(cycle, trial, test),
                sign * (statistic - self.critical(len(at))),
            )
            if excess > margin and (trial.converged or not self.current.converged):
                best, margin = (row, terms, trial), excess
        if best is not None:
            row, self.chosen, self.current = best
            row["taken"] = True
        return best is not None

    def _block(self, equation: str, terms: list[_Candidate]) -> Block:
        matrix, columns = self.matrices[equation], _columns(terms)
        if not terms:
            return Block.constant(len(matrix))
        inverse = np.linalg.inv(np.linalg.qr(self.triangles[equation][:, columns], mode="r"))
        return Block(matrix[:, columns] @ inverse, inverse)

    def _covariances(self, maximum: Maximum) -> tuple[Array, Array] | None:
        if self.errors.kind == "classical" or not maximum.converged:
            return None
        return CovarianceSpec("classical").of(maximum), self.errors.of(maximum)

    def _record(
        self, cycle: int, trial: Maximum, test: tuple[str, str, str, int, float, float]
    ) -> dict[str, Any]:
        llf, size = trial.llf + self.response.offset, trial.likelihood.size
        criteria = [size * penalty - 2 * llf for penalty in (2, np.log(len(self.response.v)))]
        pvalue = special.chdtrc(test[3], test[4])
        values = (self.steps, cycle, *test, pvalue, llf, *criteria, trial.converged, False)
        self.trials.append(dict(zip(_TRIAL, values, strict=True)))
        return self.trials[-1]


def _columns(terms: list[_Candidate]) -> list[int]:
    return [0, *(i for candidate in terms for i in candidate.columns)]


def _positions(move: Mapping[str, _Candidate], terms: Terms) -> list[int]:
    """Where a move's columns are among the coefficients of a model that has them."""
    columns = [(name, i) for name in terms for i in _columns(terms[name])]
    return [columns.index((name, i)) for name in move for i in move[name].columns]


def _movable(action: str, inside: list[_Candidate], free: list[_Candidate]) -> list[_Candidate]:
    """The candidates that can move while every interaction keeps its main effects."""
    if action == "add":
        waiting = {c.factors for c in free} - {c.factors for c in inside}
        return [c for c in free if c not in inside and not any(f < c.factors for f in waiting)]
    return [
        c
        for c in inside
        if c in free
        and (
            any(other != c and other.factors == c.factors for other in inside)
            or not any(c.factors < other.factors for other in inside)
        )
    ]


def _design_effect(covariances: tuple[Array, Array] | None, at: list[int]) -> float:
    """Rao and Scott's first-order correction, for weights and for losses that share a bank."""
    if covariances is None:
        return 1.0
    classical, robust = (covariance[np.ix_(at, at)] for covariance in covariances)
    # It is noisy with few banks, so it may only make a term harder to add.
    return max(1.0, float(np.trace(np.linalg.solve(classical, robust))) / len(at))


def _respelled(term: str) -> str:
    """A term as the parser writes it, which changes the spacing and the notation of numbers."""
    try:
        terms = [part for part in parse(term).formula if part.degree]
    except InputError:
        return term
    return ":".join(map(_spelled, terms[0].factors)) if len(terms) == 1 else term


def _kept(names: Sequence[str], candidates: list[_Candidate]) -> list[_Candidate]:
    known = list(dict.fromkeys(text for c in candidates for text in (c.term, c.name)))
    names = [name if name in known else _respelled(name) for name in names]
    for name in (name for name in names if name not in known):
        raise InputError(
            f"keep names {name!r}, which is not a term of that formula.{did_you_mean(name, known)} "
            f"It has {listing(known, 20) or 'none'}."
        )
    return [c for c in candidates if c.name in names or c.term in names]


def _chosen_model(model: Any, sample: Sample, chosen: Terms) -> ScalingModel[Any]:
    """The model with just the chosen terms in its formulas, and their other columns omitted."""
    formulas, omit, categorical = {}, {}, set()
    for name, design in sample.designs.items():
        wanted = {design.terms[i] for i in _columns(chosen[name])}
        terms = dict.fromkeys(c.term for c in sorted(chosen[name], key=lambda c: c.columns))
        # Leaving a term out can recode an interaction; the whole formula then has to stay.
        for formula in (" + ".join(terms) or "1", design.formula):
            reduced, _ = build_design(formula, sample.table, model.reference, keep_collinear=True)
            if wanted <= set(reduced.terms):
                break
        formulas[name], omit[name] = formula, [t for t in reduced.terms if t not in wanted]
        categorical |= set(reduced.categories)
    reference = {column: v for column, v in model.reference.items() if column in categorical}
    return replace(
        model, scale=formulas["scale"], shape=formulas["shape"], omit=omit, reference=reference
    )


def select(
    model: Any,
    weighted_sample: Callable[[], Sample],
    losses: pd.DataFrame,
    banks: pd.DataFrame | None,
    by: str,
    criterion: str,
    significance: float | None,
    keep: Mapping[str, Sequence[str]],
    repeat: bool,
) -> Stepwise:
    """Run the search that `GAMLSS.stepwise` describes."""
    check_choice("by", by, ("factor", "level"))
    check_choice("criterion", criterion, ("bic", "aic", "test"))
    check_choice("repeat", repeat, (True, False))
    if significance is not None and criterion != "test":
        raise InputError('significance is the level of criterion="test". Set that, or remove it.')
    alpha = check_number("significance", 0.05 if significance is None else significance, 0, 1)
    with collect() as caught:
        sample = weighted_sample()
        table = sample.table
        candidates = {name: _candidates(d, table, by) for name, d in sample.designs.items()}
        kept = {name: _kept(keep.get(name, ()), found) for name, found in candidates.items()}
        penalty = {"aic": 2.0, "bic": np.log(len(table))}.get(criterion)
        search = _Search(
            sample,
            Response.of(table, EXCESSES[model.family]),
            choose_covariance(table, model.cov),
            dict(kept),
            lambda df: df * penalty if penalty else special.chdtri(df, alpha),
        )
        free = {name: [c for c in candidates[name] if c not in kept[name]] for name in kept}
        search.run(free, repeat)
        trials = pd.DataFrame(search.trials, columns=_TRIAL)
        trials = trials.astype({"converged": bool, "taken": bool})
        failed = trials.loc[~trials["converged"] & ~trials["taken"], "term"].unique()
        if len(failed):
            warn(
                ConvergenceWarning(
                    f"Some models with {listing(failed)} had no maximum and were passed over. A "
                    "level may have too few losses: use merge_rare_levels."
                )
            )
        fit = _chosen_model(model, sample, search.chosen).fit(losses, banks)
    rule = f"likelihood-ratio test at {alpha:g}" if penalty is None else criterion.upper()
    return Stepwise(
        fit=fit,
        selected={name: tuple(c.name for c in terms) for name, terms in search.chosen.items()},
        trials=trials,
        warnings=tuple(caught),
        _rule=f"{rule}, by {by}",
    )
