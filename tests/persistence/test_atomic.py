from pathlib import Path

import pytest

import opscale as ops
from opscale.persistence.atomic import publish


@pytest.mark.parametrize("failing", range(5))
def test_a_failure_at_any_step_leaves_the_earlier_files(tmp_path, monkeypatch, failing):
    earlier = {"a": b"old a", "b": b"old b", "stale": b"old"}
    publish(tmp_path, earlier)
    replace, calls = Path.replace, []

    def flaky(self, target):
        calls.append(self)
        if len(calls) == failing + 1:
            raise PermissionError(13, "open in another program")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(ops.InputError, match="Close any program"):
        publish(tmp_path, {"a": b"new a", "b": b"new b"}, ["stale"])
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == earlier


def test_files_are_staged_with_the_permissions_of_an_ordinary_folder(tmp_path, monkeypatch):
    (tmp_path / "ordinary").mkdir()
    replace, modes = Path.replace, []

    def watched(self, target):
        modes.append(self.parent.stat().st_mode)
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", watched)
    publish(tmp_path, {"a": b"new"})
    assert modes == [(tmp_path / "ordinary").stat().st_mode]
