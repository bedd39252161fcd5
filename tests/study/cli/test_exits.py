"""How a run ends when something goes wrong, and what it leaves alone."""

import csv
import io
import json
import signal
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
import xlsxwriter

from opscale.study.cli import app
from opscale.study.report import html
from opscale.study.report.tables import as_csv

STUDY = """\
version = 1
external = { file = "external.csv", threshold = 1e6 }
banks = { file = "banks.csv" }
target = { assets = 1e10 }
methods = [{ name = "power-law", formula = "log(assets)" }]
uncertainty = { bootstrap = 0 }
validation = { leaderboard = false }
capital = { enabled = false }
"""
RUN = "run mine.toml --out out"


@pytest.fixture
def study(folder):
    Path("out").mkdir()
    Path("mine.toml").write_text(STUDY)
    return Path("mine.toml")


@pytest.mark.parametrize("line", ["run", "scale external.csv --target assets=1e10"])
def test_a_missing_argument_is_a_usage_error(opscale, line):
    done = opscale(line)
    assert done.code == 2
    assert "Missing" in done.err


@pytest.mark.parametrize(
    "fault", ["reference = { year = 1 }", 'cov = "sandwich" }, { name = "shih", formula = "x"']
)
def test_an_error_comes_after_the_warnings_so_far(study, opscale, fault):
    """The first fault stops the fit that warns, and the second a later stage."""
    study.write_text(STUDY.replace('"log(assets)"', f'"log(assets) + I(2 * log(assets))", {fault}'))
    done = opscale(RUN)
    assert done.code == 2
    assert done.err.index("Warning: Terms were dropped") < done.err.index("Error: ")
    assert done.err.count("Terms were dropped") == 1


def workbook():
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.add_worksheet().write(0, 0, "mine")
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [("report.html", b"<p>Mine"), ("tables.xlsx", workbook()), ("results.json", b'{"a": 1}')],
    ids=["report", "workbook", "json"],
)
def test_a_file_that_opscale_did_not_write_is_never_replaced(study, opscale, name, content):
    Path("out", name).write_bytes(content)
    done = opscale(RUN)
    assert done.code == 2
    assert f"{name}, which opscale did not write" in done.err
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == {name: content}


@pytest.mark.usefixtures("report")
def test_the_results_outlive_a_failed_report_and_a_rerun_ignores_tex(study, opscale, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(html, "embedded", lambda figure: 1 / 0)
        done = opscale(RUN)
    assert done.code == 0
    assert "could not be drawn (ZeroDivisionError" in done.err
    results = json.loads(Path("out/results.json").read_bytes())
    assert results["warnings"][-1]["stage"] == "report"
    assert len(pd.read_csv("out/scaled.csv")) == results["rows"]
    assert "size elasticity" in Path("out/report.html").read_text(encoding="utf-8")

    with matplotlib.rc_context({"text.usetex": True}):
        assert opscale(RUN).code == 0
    assert "data:image/png" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("disguise", [KeyboardInterrupt, ImportError])
def test_ctrl_c_while_a_library_loads_gives_no_traceback(opscale, monkeypatch, disguise):
    class Interrupted:
        def find_spec(self, name, *_):
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise disguise from None

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, app.__name__)
        patch.setattr(sys, "meta_path", [Interrupted()])
        done = opscale("demo")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert (done.code, done.err) == (130, "Interrupted.\n")


def test_a_carriage_return_stays_inside_its_cell():
    texts = ["first\r=1+1", 'a "b"\r\nc', "d\n", "plain"]
    content = as_csv(pd.DataFrame({"note\r=2": texts, "amount": 1.0})).decode()
    rows = list(csv.reader(io.StringIO(content, newline="")))
    assert rows == [["note\r=2", "amount"], *([text, "1.0"] for text in texts)]
    assert content.endswith("\nplain,1.0\n")
