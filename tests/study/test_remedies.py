"""Remedies in each reader's terms, and a scan of the source for those that cannot be reworded."""

import ast
import re
from pathlib import Path

import pytest
import typer

import opscale
from opscale.study.cautions import CAUSES
from opscale.study.cli.app import app
from opscale.study.remedies import reworded

ROOT = Path(opscale.__file__).parent
SECTIONS = {"data": "external", "capital": "capital", "validation": "validation"}
# Their warnings come only from calls that no study makes.
PYTHON_ONLY = (
    "capital/aggregate/copula",
    "capital/frequency/nhpp",
    "scaling/frequency/annual_rate",
    "selection/heckman/estimators",
    "scaling/tables",
    "scaling/uncertain_severity",
    "selection/reporting/stability",
    "severity/family_selection",
    "study/cli/",
    "study/remedies",
    "study/report/html",
)
PYTHON_ONLY_MESSAGES = re.compile(
    "The worst case for|The scenario for|The range of a total|The naive fit|EM had not|fit.pool"
)
PYTHON = re.compile(
    r"(?<![\w.-])[a-z_]+=|\b(?!log\()\w{3,}\(|\b(ops|opscale|fit)\.\w| \.[a-z]"
    r"|\b[A-Z][a-z]+[A-Z][a-z]|\b(True|False|None)\b(?! of)"
)


def messages():
    """Each module, each sentence-like string in it, and whether that is part of an error."""
    for path in sorted(ROOT.rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        skipped, raised = set(), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr):
                skipped.add(node.value)
            elif isinstance(node, ast.JoinedStr):
                skipped.update(node.values)
            elif isinstance(node, ast.FunctionDef | ast.Raise):
                text = ast.dump(node)
                if "Error'" in text and "Warning'" not in text:
                    raised.update(ast.walk(node))
            if isinstance(node, ast.Raise):
                raised.update(ast.walk(node))
        for node in (node for node in ast.walk(tree) if node not in skipped):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            if isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", 0), str):
                text = "".join(p.value if isinstance(p, ast.Constant) else "x" for p in parts)
                if re.search(r"[a-z]+ [a-z]+ ", text) and not re.search(r"\(\?|\||<\w+[ >]", text):
                    yield path.relative_to(ROOT).as_posix(), text, node in raised


MESSAGES = list(messages())


def section(module):
    return SECTIONS.get(module.split("/")[0], "methods")


@pytest.mark.parametrize("reader", ["flags", "file"])
def test_no_warning_in_the_source_keeps_a_name_of_pythons(reader):
    """A failure needs the remedy written as ``option=value``, or a line in ``remedies._NAMES``."""
    left = []
    for module, text, raised in MESSAGES:
        if module.startswith(PYTHON_ONLY) or PYTHON_ONLY_MESSAGES.search(text):
            continue
        if not raised or "(--" in text:
            words = reworded(re.sub(r"\bx=|\(--x\)", "", text), reader, section(module))
            if PYTHON.search(re.sub(r"--[a-z-]+ \"?[\w.]+=", "", words)):
                left.append(f"{module}: {words}")
    assert len(MESSAGES) > 500
    assert not left, "\n".join(left)


def test_every_flag_exists_and_only_the_command_line_is_told_of_it():
    command = typer.main.get_command(app).commands["scale"]
    known = {flag for option in command.params for flag in option.opts}
    left = []
    for module, text, raised in MESSAGES:
        if not module.startswith(PYTHON_ONLY) and (not raised or "--" in text):
            text = re.sub(r"drop=.x. .--drop-x|--x\b|opscale check --banks", "", text)
            for reader, allowed in (("flags", known), ("file", {"--out"}), ("python", set())):
                words = reworded(text, reader, section(module))
                if set(re.findall(r"--[a-z][a-z-]*", words)) - allowed:
                    left.append(f"{module}, {reader}: {words}")
    assert not left, "\n".join(left)


def test_every_listed_cause_is_still_in_the_source():
    texts = "\n".join(text for module, text, _ in MESSAGES if module != "study/cautions.py")
    assert [p for _, found in CAUSES.values() for p in found if not re.search(p, texts)] == []


@pytest.mark.parametrize(
    ("message", "table", "expected"),
    [
        (
            "Set reporting=False.",
            "methods",
            (
                "Set --option reporting=false.",
                "Set methods.reporting = false.",
                'Set the method\'s option "reporting" as False.',
            ),
        ),
        (
            'Try severity="splice".',
            "capital",
            (
                "Try --set capital.severity=splice.",
                'Try capital.severity = "splice".',
                'Try capital={"severity": "splice"}.',
            ),
        ),
        (
            "Give window=(2015, 2024) with yours (--window 2015-2024).",
            "capital",
            (
                "Give --window 2015-2024 with yours.",
                "Give capital.window = [2015, 2024] with yours.",
                "Give window=(2015, 2024) with yours.",
            ),
        ),
        (
            'Drop them with exclude={"Type": "Near miss"} (--exclude).',
            "internal",
            (
                'Drop them with --exclude "Type=Near miss".',
                'Drop them with internal.exclude = {"Type" = "Near miss"}.',
                'Drop them with internal={"exclude": {"Type": "Near miss"}}.',
            ),
        ),
        ("The bank's name 'by=PowerLaw --net' stays.", "capital", None),
    ],
)
def test_a_remedy_in_three_readers_terms(message, table, expected):
    found = tuple(reworded(message, reader, table) for reader in ("flags", "file", "python"))
    assert found == (expected or (message,) * 3)
