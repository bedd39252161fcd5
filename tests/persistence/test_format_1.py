"""Fits of simulated data that the first release saved. They are never written again."""

import json
import lzma
from pathlib import Path

import pandas as pd
import pytest

import opscale as ops
from tests.persistence.figures import figure

STORED = json.loads(
    lzma.decompress((Path(__file__).with_name("stored") / "every-kind-v1.json.xz").read_bytes())
)
LOSSES = pd.DataFrame(STORED["losses"])


@pytest.mark.parametrize("kind", STORED["fits"])
def test_a_released_fit_loads_and_gives_its_figures(kind, tmp_path):
    entry, path = STORED["fits"][kind], tmp_path / "fit.json"
    path.write_text(json.dumps(entry["file"]))
    fit = ops.load_fit(path)
    ops.save_fit(fit, path)
    for loaded in (fit, ops.load_fit(path)):
        assert loaded.summary()
        for name, expected in entry["figures"].items():
            found = figure(name, loaded, LOSSES)
            assert found == pytest.approx(expected, rel=1e-6, nan_ok=True), name
