import io
import shlex
from contextlib import redirect_stderr
from types import SimpleNamespace

import pytest

from opscale.study.cli import main
from opscale.study.report import html


@pytest.fixture
def folder(tmp_path, monkeypatch, tiny):
    """A working folder with a small simulated market's three files."""
    columns = ["bank", "year", "business_line", "amount"]
    tiny.external[columns].to_csv(tmp_path / "external.csv", index=False)
    tiny.internal[columns].to_csv(tmp_path / "internal.csv", index=False)
    tiny.banks.to_csv(tmp_path / "banks.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def report():
    """Ask for this to have the report drawn, which takes most of a small study's time."""


@pytest.fixture
def undrawn(report, monkeypatch):
    """The whole report, with its figures built but not rasterised."""
    monkeypatch.setattr(html, "embedded", lambda figure: "")


@pytest.fixture
def opscale(capsys, monkeypatch, request):
    """Run the command line. Any exception but its own exit fails the test."""
    if "report" not in request.fixturenames:
        monkeypatch.setattr(html, "as_html", lambda outcome, *_: html.placeholder(outcome))

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*shlex.split(line), *map(str, more)])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run


@pytest.fixture(scope="session")
def penalties(shared, tmp_path_factory):
    """The folder of the default study of the US bank penalties, and what it printed as warnings."""
    data, out = shared / "data" / "us-bank-penalties", tmp_path_factory.mktemp("penalties")
    line = ["scale", data / "external.csv", "--out", out, "--target", "assets=4.46e11"]
    line += ["--banks", data / "banks.csv", "--internal", data / "internal.csv"]
    line += ["--threshold", "5000", "--internal-threshold", "5000"]
    with pytest.raises(SystemExit) as stop, redirect_stderr(io.StringIO()) as printed:
        main([str(word) for word in line])
    assert not stop.value.code
    return out, printed.getvalue()
