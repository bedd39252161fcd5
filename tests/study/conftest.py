import shlex
from types import SimpleNamespace

import pytest

from opscale.study.cli import main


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
def opscale(capsys):
    """Run the command line. Any exception but its own exit fails the test."""

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*shlex.split(line), *map(str, more)])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run
