"""Fits of simulated data in each format. They are never written again."""

import json
import lzma
from pathlib import Path

import pandas as pd
import pytest

import opscale as ops
from tests.persistence.figures import figure

FOLDER = Path(__file__).with_name("stored")
STORED = {
    version: json.loads(lzma.decompress((FOLDER / name).read_bytes()))
    for version, name in ((1, "every-kind-v1.json.xz"), (2, "fits-v2.json.xz"))
}


@pytest.mark.parametrize(("version", "kind"), [(v, k) for v in STORED for k in STORED[v]["fits"]])
def test_a_stored_fit_loads_and_gives_its_figures(version, kind, tmp_path):
    entry, path = STORED[version]["fits"][kind], tmp_path / "fit.json"
    losses = pd.DataFrame(STORED[version]["losses"])
    assert entry["file"]["version"] == version
    path.write_text(json.dumps(entry["file"]))
    fit = ops.load_fit(path)
    ops.save_fit(fit, path)
    for loaded in (fit, ops.load_fit(path)):
        assert loaded.summary()
        for name, expected in entry["figures"].items():
            found = figure(name, loaded, losses)
            assert found == pytest.approx(expected, rel=1e-6, nan_ok=True), name
