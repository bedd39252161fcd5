"""Public names have NumPy-style docstrings and real types, and their examples run."""

import dataclasses
import doctest
import inspect
import re
from importlib import import_module

import pytest

from opscale.estimation.results import Result
from opscale.scaling.protocol import Fit

PACKAGES = ["data", "estimation", "severity", "severity.stable", "selection", "regimes"]
PACKAGES += ["scaling", "validation", "capital", ""]
ESTIMATORS = ["fit", "fit_splice", "peaks_over_threshold", "fit_frequency", "fit_intensity"]
ESTIMATORS += ["compound", "calculate", "forecast"]


def exported():
    found = {}
    for package in PACKAGES:
        module = import_module(f"opscale.{package}".rstrip("."))
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            if inspect.isfunction(value) or inspect.isclass(value):
                found.setdefault(value, f"{value.__module__.split('.')[1]}.{name}")
    return {name: value for value, name in found.items() if not name.startswith("errors.")}


def methods(kind):
    """The public methods that opscale defines for a class."""
    for name in dir(kind):
        member = getattr(kind, name)
        ours = str(getattr(member, "__module__", "")).startswith("opscale.")
        if not name.startswith("_") and inspect.isroutine(member) and ours:
            yield member


def is_model(value):
    specification = inspect.isclass(value) and not issubclass(value, Result)
    return specification and hasattr(value, "fit") and not inspect.isabstract(value)


def has_section(value, title):
    return re.search(rf"^{title}\n-+$", inspect.getdoc(value) or "", re.M) is not None


def parameter_faults(function):
    signature = inspect.signature(function)
    names = [n for n in signature.parameters if n != "self" and not n.startswith("_")]
    section = re.search(
        r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", inspect.getdoc(function) or "", re.M | re.S
    )
    heads = re.findall(r"^\S[^:\n]*", section[1], re.M) if section else []
    faults = [f"{n} is undocumented" for n in names if n not in re.findall(r"\w+", " ".join(heads))]
    types = {n: signature.parameters[n].annotation for n in names}
    types["the result"] = signature.return_annotation
    faults += [f"{n} is Any" for n, kind in types.items() if str(kind) in ("Any", "typing.Any")]
    return [f"{function.__qualname__}: {fault}" for fault in faults]


PUBLIC = exported()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    value = PUBLIC[name]
    called = inspect.isfunction(value) or is_model(value)
    faults = parameter_faults(value) if called else []
    if inspect.isclass(value):
        faults += [fault for method in methods(value) for fault in parameter_faults(method)]
    if dataclasses.is_dataclass(value):
        fields = [f for f in dataclasses.fields(value) if not f.name.startswith("_")]
        faults += [f"{f.name} is Any" for f in fields if f.type == "Any"]
    sections = ["Examples"] if called else []
    if (is_model(value) and "Transformer" not in name) or value.__name__ in ESTIMATORS:
        sections += ["Notes", "References"]
    faults += [f"no {title}" for title in sections if not has_section(value, title)]
    assert faults == []


@pytest.mark.parametrize("name", [n for n, v in PUBLIC.items() if ">>>" in inspect.getsource(v)])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", [n for n in PUBLIC if n.startswith(("scaling.", "validation."))])
def test_what_a_public_call_returns_is_exported(name):
    value = PUBLIC[name]
    returned = set()
    for call in methods(value) if inspect.isclass(value) else [value]:
        words = re.findall(r"\w+", str(inspect.signature(call).return_annotation))
        returned |= {getattr(inspect.getmodule(call), word, None) for word in words}
    ours = {kind for kind in returned if inspect.isclass(kind) and "opscale" in kind.__module__}
    assert ours - {Fit} <= set(PUBLIC.values())  # that protocol stands for a ScalingFit
