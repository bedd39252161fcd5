"""docs/results.md lists what studies write: no more and no less."""

import json
import re

import pytest

import opscale as ops
from docs._site.examples import ROOT

pytestmark = pytest.mark.manual


def documented(text):
    rows = re.findall(r"^\| `(\w+)` \|([^|]*)\|", text, re.M)
    return {name: set(re.findall(r"`([^`]+)`", within)) for name, within in rows}


def test_the_documented_keys_are_those_of_two_studies_with_every_stage(tiny, tmp_path):
    data = {"external": tiny.external, "banks": tiny.banks, "target": tiny.target}
    forecast = ops.run_study(
        **data,
        internal=tiny.internal,
        formula="log(assets)",
        targets={"London": {"assets": 1e10}, "Paris": {"assets": 2e10}},
        uncertainty={"bootstrap": 20},
        validation={"by": ["business_line"]},
        capital={"replicates": 19},
        stress={"growth": {"assets": [2e10, 3e10]}},
        assessments=[ops.capital.Assessment({20: 5e7, 100: 2e8})],
        basel={"business_indicator": 8e9},
    )
    forecast.write(tmp_path)
    record = json.loads((tmp_path / "results.json").read_bytes())
    counted = ops.run_study(**data, formula="log(assets)", methods=["truncated"], quick=True)

    top, tables = map(
        documented, (ROOT / "docs/results.md").read_text("utf-8").split("## The tables")
    )
    assert set(top) == set(record) == set(counted.results)
    within = record | {"warnings": record["warnings"][0]}
    assert {key: set(within[key]) for key in top if top[key]} == {k: v for k, v in top.items() if v}

    written = counted.results["tables"] | record["tables"]
    cell = {"cell", "business_line", "event_type"}
    assert {name: set(rows[0]) - cell for name, rows in written.items()} == {
        name: columns - cell for name, columns in tables.items()
    }
