"""Every name, parameter, default and flag of the first release is still there."""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
import typer

from opscale.study.cli.app import app

RELEASED = json.loads(Path(__file__).with_name("released-api.json").read_text(encoding="utf-8"))


def found(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def check_parameters(function, released):
    """``released`` lists parameters as ``name=default``; ``kw:`` marks a keyword-only one."""
    now = {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}
    known = set()
    for place, text in enumerate(filter(None, released.split(", "))):
        name, _, default = text.removeprefix("kw:").lstrip("*").partition("=")
        known.add(name)
        assert name in now, text
        if not text.startswith(("kw:", "**")):
            assert list(now)[place] == name, text
            assert now[name].kind != inspect.Parameter.KEYWORD_ONLY, text
        if default:
            assert now[name].default is not inspect.Parameter.empty, text
            assert default in ("...", repr(now[name].default).replace(", ", ",")), text
    for name, parameter in now.items():
        optional = parameter.default is not parameter.empty or "VAR" in parameter.kind.name
        assert name in known or optional or name.startswith("_"), f"{name} is new and required"


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_released_name_takes_its_parameters(path):
    value = found(path)
    if RELEASED["names"][path] is not None:
        check_parameters(value, RELEASED["names"][path])


@pytest.mark.parametrize("path", RELEASED["members"])
def test_a_released_class_has_its_members(path):
    kind = found(path)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name, parameters in RELEASED["members"][path].items():
        assert name in fields or hasattr(kind, name), name
        if parameters is not None:
            check_parameters(getattr(kind, name), parameters)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_has_its_flags(command):
    now = typer.main.get_command(app).commands[command].params
    assert set(RELEASED["flags"][command]) <= {flag for p in now for flag in p.opts}
