"""The scaling methods that a study can name. A new method is one line of ``METHODS``."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from opscale import scaling
from opscale.data.basel import CATEGORIES
from opscale.errors import InputError, check_choice, did_you_mean, listing
from opscale.estimation.formula import quote
from opscale.regimes.periods import REGIME
from opscale.scaling.line_sizes import line_columns
from opscale.study.config import Method


def whole_bank(target: pd.DataFrame) -> pd.DataFrame:
    """A target whose sizes by business line are summed."""
    sums = {name: [sum(sizes.values()) for sizes in target[name]] for name in line_columns(target)}
    return target.assign(**sums)


@dataclass(frozen=True)
class Defaults:
    """What a method assumes where the study is silent."""

    formula: str
    size_formula: str
    size: str | None
    without_regime: str
    salary: str | None = None

    @classmethod
    def of(cls, target: pd.DataFrame, losses: pd.DataFrame) -> Defaults:
        """The logs of the target's sizes, its other columns, and the data's Basel categories."""
        target = whole_bank(target)
        named = [c for c in target if c not in ("year", "quarter")]
        numeric = [c for c in named if target[c].dtype.kind == "f" and c != REGIME]
        # The size whose elasticity is quoted is the assets, or else the largest figure.
        numeric.sort(key=lambda name: (name != "assets", -target[name].max(), name))
        sizes = [f"log({quote(name)})" for name in numeric]
        others = [name for name in named if name not in numeric]
        others += [c for c in CATEGORIES if c in losses and losses[c].nunique() > 1]
        terms = sizes + [quote(name) for name in dict.fromkeys(others)]
        plain = [term for term in terms if term != REGIME]
        formula, size_formula, without_regime = (
            " + ".join(t) or "1" for t in (terms, sizes, plain)
        )
        return cls(formula, size_formula, next(iter(numeric), None), without_regime)


@dataclass(frozen=True)
class Entry:
    """A method's model, the options that make it that method, and what a study does with it.

    ``sensitivity`` is the default of that stage. With ``profile``, the fit's ``profile(size)`` is
    reported. ``model_tail`` says that capital may rely on the fit's own distribution far into the
    tail, which a GAMLSS's, often without a mean, does not allow. A fit that can forecast has
    no need of it.
    """

    model: type[scaling.ScalingModel[Any]]
    options: Callable[[Defaults], dict[str, Any]] = lambda _: {}
    sensitivity: bool = False
    profile: bool = False
    model_tail: bool = False


def _simitzis(defaults: Defaults) -> dict[str, Any]:
    """Table 6 of Simitzis (2012), whose probit has the winsorised mean salary."""
    salary = defaults.salary
    probit = {"selection": quote(salary), "winsorize": {salary: 0.01}} if salary else {}
    return {"effects": "random", "regimes": True, "selection": defaults.size_formula} | probit


METHODS: dict[str, Entry] = {
    "hierarchical": Entry(scaling.HierarchicalModel, sensitivity=True),
    "truncated": Entry(
        scaling.TruncatedRegression, sensitivity=True, profile=True, model_tail=True
    ),
    "power-law": Entry(scaling.PowerLaw),
    "shih": Entry(scaling.PowerLaw, lambda d: {"shih": d.size or "assets"}),
    "random-effects": Entry(scaling.PowerLaw, lambda d: {"effects": "random"}),
    "heckman": Entry(scaling.PowerLaw, lambda d: {"selection": d.size_formula}),
    "regimes": Entry(scaling.PowerLaw, lambda d: {"regimes": True}),
    "simitzis": Entry(scaling.PowerLaw, _simitzis),
    "gamlss": Entry(scaling.GAMLSS),
    "quantile": Entry(scaling.QuantileScaling),
    "location-scale": Entry(scaling.LocationScale),
}
FREQUENCY_MODEL = scaling.FrequencyScaling


def standard_name(name: str) -> str:
    """A method's name in ``METHODS``, from that name or its class's, in any spelling."""
    keys = {entry.model.__name__.lower(): key for key, entry in reversed(METHODS.items())}
    keys |= {key.replace("-", ""): key for key in METHODS} | {"pooled": "power-law"}
    name = keys.get(name.lower().replace("-", "").replace("_", ""), name)
    check_choice("The method", name, METHODS)
    return name


def entry_of(method: Method) -> Entry:
    """The line of ``METHODS`` for a study's method."""
    return METHODS[standard_name(method.name)]


def build(method: Method, defaults: Defaults, losses: pd.DataFrame, banks: Any) -> Any:
    """The model that a study's method describes."""
    name = standard_name(method.name)
    kind: Any = METHODS[name].model
    known = [f.name for f in dataclasses.fields(kind) if not f.kw_only]
    known += [f.name for f in dataclasses.fields(kind) if f.kw_only]
    if banks is not None and "selection" not in (method.model_extra or {}):
        salaries = (c for c in banks.select_dtypes("number") if "salar" in str(c).lower())
        defaults = dataclasses.replace(defaults, salary=next(salaries, None))
    options = METHODS[name].options(defaults) | (method.model_extra or {})
    if known[0] in ("formula", "scale"):
        # A method with regimes adds their term and interactions, unless the formula names them.
        default = defaults.without_regime if options.get("regimes") else defaults.formula
        options = {known[0]: method.formula or default} | options
    elif method.formula:
        raise InputError(f"{name} has no covariates. Leave out its formula.")
    options |= {
        key: "1"
        for key in ("spread", "shape", "selection")
        if options.get(key) is not True and options.get(key) == 1
    }
    if options.get("by") is False:  # a study file cannot say None
        options["by"] = None
    stepwise = options.pop("stepwise", False) if hasattr(kind, "stepwise") else False
    for key in (key for key in options if key not in known):
        raise InputError(
            f"The method {name!r} has no option {key!r}.{did_you_mean(key, known)} "
            f"It takes {listing(known, 20)}."
        )
    model = kind(**options)
    if stepwise:
        model = model.stepwise(losses, banks, by="factor" if stepwise is True else stepwise).model
    return model


def labels(methods: list[Method]) -> list[str]:
    """What the output calls each method."""
    names = [method.label or standard_name(method.name) for method in methods]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"Two methods are called {name!r}. Give one a label, or leave it out.")
    return names
