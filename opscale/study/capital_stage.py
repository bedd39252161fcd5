"""A study's capital: its frequency, the three sources side by side, and other severities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from opscale.capital import Copula, calculate, compare_sources
from opscale.data.basel import CATEGORIES
from opscale.errors import InputError, collect, listing
from opscale.estimation.formula import parse
from opscale.scaling.distributional import DistributionalFit
from opscale.study.config import Capital, Study
from opscale.study.inputs import Inputs
from opscale.study.registry import FREQUENCY_MODEL, Defaults, entry_of

_OURS = {"enabled", "frequency_formula", "frequency_family"}
_OF_COPULA = ("copula_on", "correlation", "between", "df")
_OF_SEVERITY = ("severity", "tail", "tail_threshold", "sparse", "replicates")


def dependence(wanted: Capital, on: Any) -> Any:
    """The dependence between cells, if one is stated. ``on`` is what a copula links by default."""
    if wanted.dependence not in ("gaussian", "t"):
        if given := [key for key in _OF_COPULA if getattr(wanted, key) is not None]:
            raise InputError(f'{listing(given)} belongs to a copula. Set dependence="gaussian".')
        return wanted.dependence
    matrix = wanted.correlation
    return Copula(
        wanted.dependence,
        on=wanted.copula_on or on,
        df=wanted.df,
        correlation=pd.DataFrame(matrix) if isinstance(matrix, dict) else matrix,
        between=wanted.between,
    )


def capital(
    study: Study,
    inputs: Inputs,
    fit: Any,
    scaled: pd.DataFrame,
    defaults: Defaults,
    *,
    beside: bool = False,
) -> dict[str, Any]:
    """The comparison of sources, that of severities, and the frequency model if one was needed.

    If it only stands ``beside`` a forecast, it has no intervals.
    """
    wanted, counts, model_tail = study.capital, None, entry_of(study.methods[0]).model_tail
    options = wanted.model_dump(exclude_none=True, exclude={*_OURS, *_OF_COPULA})
    options |= {"replicates": 0} if beside else {}
    if wanted.dependence is not None:
        options["dependence"] = dependence(wanted, "loss" if beside else "frequency")
    options["seed"] = study.run.seed
    if "window" in options:
        options["window"] = tuple(options["window"])
    if wanted.frequency == "scaled" or (wanted.frequency is None and inputs.internal is None):
        counts = _count_model(study, inputs, defaults)
        options |= _scaled_frequency(counts, inputs, fit, options)
        if model_tail:
            options.setdefault("severity", "model")
    elif wanted.frequency_formula or wanted.frequency_family:
        raise InputError('frequency_formula and frequency_family need frequency = "scaled".')
    target: Any = None if fit.model.needs_internal else inputs.latest
    banks = None if fit.model.needs_internal else inputs.banks
    if target and len(inputs.target) > 1:
        scaled, target = fit.scale(inputs.external, target), inputs.target
    elif target and (history := _history(inputs, fit)) is not None:
        options["history"] = history
    sources = compare_sources(inputs.internal, inputs.external, fit, target, banks=banks, **options)
    note = "" if beside else "the headline"
    rows = {options.get("severity", "pooled"): (sources.results["scaled"].capital, note)}
    shared = {key: value for key, value in options.items() if key not in _OF_SEVERITY}
    shared |= {"fit": fit, "target": target}
    for name in ("pooled", "splice", *["model"] * model_tail):
        if name not in rows:
            rows[name] = _other(inputs.internal, scaled, shared | {"severity": name})
    severities = pd.DataFrame.from_dict(rows, orient="index", columns=["capital", "note"])
    return {
        "capital": sources,
        "severities": severities.rename_axis("severity"),
        "frequency": counts,
    }


def _history(inputs: Inputs, fit: Any) -> pd.DataFrame | None:
    """The target's past sizes from the bank table, where the fit can restate its losses by them."""
    if (history := inputs.history) is None:
        return None
    sizes = [name for name in fit.size_columns if name in history and name in inputs.latest]
    history = history[["year", *sizes]]
    history = history[(history[sizes] > 0).all(axis=1)]
    return history if sizes and len(history) else None


def _other(internal: Any, scaled: pd.DataFrame, options: dict[str, Any]) -> tuple[float, str]:
    try:
        with collect(quiet=True):
            result = calculate(internal, scaled, **options)
    except InputError as error:
        return np.nan, str(error)
    return result.capital, "no finite mean" if np.isinf(result.cells["expected_loss"]).any() else ""


def _count_model(study: Study, inputs: Inputs, defaults: Defaults) -> Any:
    if inputs.banks is None:
        raise InputError(
            "A frequency needs the internal losses (--internal), a bank table to scale it from "
            "(--banks), or a number of losses a year (frequency=)."
        )
    formula = study.capital.frequency_formula or defaults.size_formula
    family: Any = study.capital.frequency_family or "poisson"  # the model checks it
    model = FREQUENCY_MODEL(formula, family)
    return model.fit(inputs.external, inputs.peers())


def _scaled_frequency(
    counts: Any, inputs: Inputs, fit: Any, given: dict[str, Any]
) -> dict[str, Any]:
    severity = fit if isinstance(fit, DistributionalFit) else None
    used = {*parse(counts.model.formula).columns, *(severity.covariates if severity else ())}
    target = {name: value for name, value in inputs.latest.items() if name in used}
    by = given.get("by", [name for name in CATEGORIES if name in inputs.external])
    threshold = given.get("threshold", counts.threshold)
    rates = counts.frequency(target, threshold, by=by, severity=severity)
    options = {"frequency": rates, "threshold": threshold}
    options |= {} if isinstance(rates, pd.Series) else {"by": []}
    return options
