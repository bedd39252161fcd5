"""Whole runs, and their reports in a real browser."""

import json
import re

import pytest
from sklearn.model_selection import GroupKFold

from opscale import validation
from opscale.estimation.summary import money
from opscale.study.cautions import IMPACTS
from opscale.study.cli import main


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo, with fewer refits in its two slowest stages. The penalties have them all."""
    folder = tmp_path_factory.mktemp("demo")
    fewer = {"backtest": {"years": 1, "largest": 10}, "leaderboard": {"splitter": GroupKFold(2)}}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        for name, options in fewer.items():
            patch.setattr(validation, name, with_options(getattr(validation, name), options))
        main(["demo", "--out", str(folder)])
    assert not stop.value.code
    return folder


def with_options(function, options):
    return lambda *args, **given: function(*args, **given | options)


def check(seen):
    assert len(seen.widths) >= 9
    assert min(seen.widths) > 400
    assert not seen.overflows
    assert seen.requests == []
    assert seen.headings == ["Pictures", "Evidence", "Methods"]
    assert 0.5 < seen.sheets < 1


@pytest.mark.xdist_group("demo")
def test_the_demo_shows_the_truth_beside_each_method(demo):
    record = json.loads((demo / "results.json").read_bytes())
    methods = {row["method"]: row for row in record["tables"]["methods"]}
    assert {row["true_elasticity"] for row in methods.values()} == {0.25}
    assert methods["power-law"]["upper"] < methods["truncated"]["lower"] < 0.25
    assert methods["truncated"]["upper"] > 0.25
    assert (record["not_computed"], record["warnings"]) == ({}, [])
    assert record["tables"]["peer_frequency"][0]["verdict"] == "like peers"
    assert (demo / record["study"]["external"]["file"]).is_file()


@pytest.mark.xdist_group("demo")
def test_the_report_shows_its_figures_and_makes_no_request(demo, browse, read_report):
    assert "All the data is simulated" in read_report(demo)
    check(browse(demo))


@pytest.mark.xdist_group("penalties")
def test_the_us_bank_penalties(penalties, browse):
    folder = penalties[0]
    record = json.loads((folder / "results.json").read_bytes())
    elasticities = [round(row["elasticity"], 4) for row in record["tables"]["methods"]]
    assert elasticities[1:] == [0.9885, 0.7211]
    assert len((folder / "scaled.csv").read_bytes().splitlines()) == 1 + 1062
    assert record["not_computed"] == {}
    seen = browse(folder)
    check(seen)
    ranks = [IMPACTS.index(caution.split(".")[0].lower()) for caution in seen.cautions]
    assert (len(ranks), ranks) == (5, sorted(ranks))
    assert "the figure depends on the choice" in seen.cautions[0]


@pytest.mark.xdist_group("penalties")
def test_the_first_page_has_the_figures_of_the_results(penalties, read_report):
    folder = penalties[0]
    record, page = json.loads((folder / "results.json").read_bytes()), read_report(folder)
    capital, facts = record["capital"], record["capital_facts"]
    figure, low, high = (money(capital[key]) for key in ("value_at_risk", "lower", "upper"))
    expected = [
        f"99.9% annual loss for 2017 of a bank with assets 446bn {figure}",
        f"90% interval: {low} to {high}",
        f"share of assets {money(100 * capital['value_at_risk'] / 4.46e11)}%",
        f"own worst year {money(facts['own_worst_year'])}",
        f"at this size {money(facts['peer_worst_year'])}",
        f"Range over methods {money(facts['lowest'])} to {money(facts['highest'])}",
        f"size elasticity of {record['elasticity']['value']:.2f}",
        "Own losses Cannot tell",
        "Backtest Passed",
        "Reporting curve Not used",
    ]
    assert [words for words in expected if words not in page] == []
    whole = read_report(folder, end="nowhere")
    warnings = [*record["warnings"], *record["tables"]["comparison_warnings"]]
    assert [w for w in warnings if w["message"] not in whole] == []
    assert not re.search(r"\w=\w|\bops\.|\bfit\.\w", whole)
