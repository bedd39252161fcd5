"""The forecast in a study, against the same calls made by hand."""

import json
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest
import xlsxwriter

import opscale as ops
from opscale.capital import Assessment
from opscale.estimation.summary import money
from opscale.study.arguments import study_of
from opscale.study.inputs import prepare

pytestmark = [
    pytest.mark.filterwarnings("ignore::opscale.OpscaleWarning"),
    pytest.mark.xdist_group("forecast"),
]
TARGET, WINDOW, RETAIL = {"assets": 1e10}, (2019, 2024), "Retail Banking"
RATES = {2019: 4.0, 2020: 9.0, 2021: 6.0, 2022: 4.5, 2023: 7.0, 2024: 5.0}
METHOD = {"name": "hierarchical", "family": "lognormal", "reporting": False}
STUDY = """\
version = 2
target = { assets = 1e10 }
targets = { London = { assets = 2e10 }, Paris = { assets = 5e10 } }
external = { file = "external.csv", threshold = 1e6 }
internal = { file = "internal.csv", threshold = 1e5 }
banks = { file = "banks.csv" }
uncertainty = { bootstrap = 0, sensitivity = false }
validation = { leaderboard = false, backtest = false, replicates = 19 }
capital = { window = [2019, 2024], replicates = 19 }
forecast = { path = { unemployment = [5, 5.5] } }
stress.recession = { unemployment = [9, 8] }
basel = { business_indicator = 2e9 }

[[methods]]
name = "hierarchical"
formula = "log(assets) + unemployment + business_line"
family = "lognormal"
reporting = false

[[assessments]]
name = "=Rogue trader"
points = { 20 = "300m", 100 = 1e9 }
"""


@pytest.fixture(scope="module")
def frames(tiny):
    lines = tiny.external["business_line"].where(lambda line: line == RETAIL, "Trading and Sales")
    own = tiny.internal["business_line"].where(lambda line: line == RETAIL, "Trading and Sales")
    columns = ["bank", "year", "amount", "threshold"]
    return {
        "external": tiny.external[columns].assign(business_line=lines),
        "internal": tiny.internal[columns].assign(business_line=own),
        "banks": tiny.banks.assign(unemployment=tiny.banks["year"].map(RATES)),
    }


@pytest.fixture(scope="module")
def whole(frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for role, table in frames.items():
        table.to_csv(folder / f"{role}.csv", index=False)
    (folder / "mine.toml").write_text(STUDY)
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("opscale.study.report.html.embedded", lambda figure: "")
        warnings.simplefilter("ignore", ops.OpscaleWarning)
        study = ops.run_study(folder / "mine.toml", progress=False)
        study.write(folder / "out")
    return study, folder / "out"


def run(frames, **options):
    given = {"target": TARGET, "window": WINDOW, "methods": METHOD, "quick": True} | options
    return ops.run_study(**frames | given, validation={"replicates": 19}, progress=False)


def by_hand(fit, frames, target, **options):
    return ops.forecast(fit, target, internal=frames["internal"], window=WINDOW, **options)


def test_the_headline_is_the_forecast_with_its_assessments(whole, frames):
    study, folder = whole
    experts = [Assessment({20: 3e8, 100: 1e9})]
    ahead = by_hand(study.fit, frames, TARGET | {"unemployment": 5}, scenarios=experts)
    record = json.loads((folder / "results.json").read_bytes())
    capital = record["capital"]
    assert capital["value_at_risk"] == pytest.approx(ahead.capital)
    assert capital["frequency"] == pytest.approx(ahead.frequency)
    assert capital["lower"] < ahead.capital < capital["upper"]
    allocated = sum(cell["allocated"] for cell in record["tables"]["capital_by_cell"])
    assert allocated == pytest.approx(ahead.capital, rel=0.01)
    assert [row["source"] for row in record["tables"]["capital"]][::3] == ["forecast", "scaled"]
    worst = frames["internal"].groupby("year")["amount"].sum().max()
    assert record["capital_facts"]["own_worst_year"] == pytest.approx(worst)
    assert record["not_computed"].keys() == {"leaderboard", "backtest"}
    challenge = pd.read_csv(folder / "challenge.csv")
    assert challenge["assessment"].tolist() == ["'=Rogue trader"] * 2
    assert challenge["assessed"].tolist() == [3e8, 1e9]


def test_a_stress_stands_beside_the_baseline_by_year(whole, frames):
    study, table = whole[0], whole[0].tables["projection"].set_index(["scenario", "year"])
    experts = [Assessment({20: 3e8, 100: 1e9})]
    for name, path in (("baseline", [5, 5.5]), ("recession", [9, 8])):
        target = TARGET | {"unemployment": path}
        expected = by_hand(study.fit, frames, target, years=2, scenarios=experts).by_year()
        pd.testing.assert_frame_equal(table.loc[name], expected)
    assert "Over 2 years" in study.answer["projection"]


def test_peers_targets_and_basel_stand_beside_it(whole, frames):
    study, folder = whole
    assert not re.search(r"Bank \d", study.tables["peer_effects"].to_csv() + study.answer["peers"])
    targets = study.tables["targets"].set_index("target")
    paris = ops.forecast(study.fit, {"assets": 5e10}).capital
    assert targets.loc["Paris", "value_at_risk"] == pytest.approx(paris)
    assert len(pd.read_csv(folder / "scaled-targets.csv")) == 2 * len(frames["external"])
    basel = ops.capital.basel_iii(2e9, frames["internal"], WINDOW)
    assert study.tables["basel"]["value"][0] == pytest.approx(basel.capital)
    assert "Basel averages ten years" in study.answer["basel"]


def test_the_report_shows_each_part_and_still_opens_with_one_sheet(
    whole, frames, read_report, browse
):
    study, folder = whole
    alone = by_hand(study.fit, frames, TARGET | {"unemployment": 5}).capital
    assert f"from the data alone it is {money(alone)}" in read_report(folder)
    assert f"approach {money(study.tables['basel']['value'][0])}" in read_report(folder)
    row = study.tables["challenge"].iloc[0]
    model, low, high = (money(row[key]) for key in ("model", "lower", "upper"))
    assert f"=Rogue trader 20 300m {model} {low} to {high}" in read_report(
        folder, "challenge", "projection"
    )
    years = study.tables["projection"].set_index(["year", "scenario"]).loc["2026"]
    figures = " ".join(map(money, years.to_numpy().T.ravel()))
    assert f"2026 {figures}" in read_report(folder, "projection", "peers")
    assert not re.search(r"Bank \d", read_report(folder, end="sources"))
    assert "Paris" in read_report(folder, "targets", "basel")
    seen = browse(folder)
    assert (seen.sheets < 1, len(seen.cautions) <= 5, seen.overflows) == (True, True, False)


def test_a_setting_of_calculates_makes_it_the_headline(frames):
    study = run(frames, capital={"by": []})
    assert (study.results["capital"]["source"], study.forecast) == ("calculate", None)
    assert "no meaning for the setting 'by'" in study.results["notes"][-1]
    assert len(study.tables["capital_by_cell"]) == 1


@pytest.mark.usefixtures("undrawn")
def test_a_copula_links_the_losses_of_lines_with_their_own_sizes(frames, tmp_path, read_report):
    target = {"assets": {RETAIL: 6e9, "Trading and Sales": 4e9}}
    capital = {"dependence": "t", "correlation": 0.5, "df": 3}
    study = run(frames, target=target, capital=capital, forecast={"name_peers": True})
    copula = ops.capital.Copula("t", on="loss", df=3, correlation=0.5)
    assert study.forecast.capital == by_hand(study.fit, frames, target, dependence=copula).capital
    assert study.scaled.groupby("business_line")["assets"].max().to_dict() == target["assets"]
    assert "Bank 001" in study.tables["peer_effects"].to_csv()
    study.write(tmp_path)
    assert "A t copula links" in read_report(tmp_path)
    assert f"share of assets {money(study.forecast.capital / 1e8)}%" in read_report(tmp_path)


def test_the_bank_table_gives_the_past_sizes_and_no_empty_years(frames):
    years = range(2019, 2025)
    ours = pd.DataFrame({"bank": "Target Bank", "year": years, "assets": [4e9] * 4 + [1e10] * 2})
    given = frames | {"banks": pd.concat([frames["banks"], ours], ignore_index=True)}
    study = run(given, window=None, formula="log(assets)")
    assert "Target Bank" not in set(study.fit.banks["bank"])
    expected = by_hand(study.fit, frames, TARGET, history=ours)
    assert study.forecast.capital == pytest.approx(expected.capital)
    assert study.forecast.frequency > 1.05 * by_hand(study.fit, frames, TARGET).frequency


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"methods": "power-law", "stress": {"a": {"assets": 1.0}}}, "only by a forecast"),
        ({"assessments": Assessment({20: 5e7}), "capital": {"tail": "own"}}, "setting 'tail'"),
        ({"stress": {"a": {"regime": ["high"]}}}, "moves 'regime', which the model lacks"),
        ({"capital": {"correlation": 0.2}}, "belongs to a copula"),
        ({"assessments": [{"points": {20: 5e7}, "combin": "add"}]}, "Did you mean 'combine'"),
        ({"target": None, "targets": {"A": TARGET}}, "which bank the internal losses belong to"),
    ],
)
def test_no_setting_is_ignored(frames, settings, words):
    with pytest.raises(ops.InputError, match=words):
        run(frames, formula="log(assets)", **settings)


def read(frames, source):
    return [str(one) for one in prepare(*study_of(frames | {"assessments": source})).assessments]


def test_assessments_are_read_from_a_long_or_a_wide_sheet(frames, tmp_path):
    expected = [
        "Fraud: 50m in 20 years, 200m in 1000 years (splice)",
        "Flood: 1bn in 1000 years (add)",
    ]
    rows = [
        ["Scenario", "Business Line", "Combine", "1 in 20 (m)", "1-in-1000-year loss (m)", "Owner"],
        ["Fraud", "RB", "Splice", 50, 200, "Audit"],
        ["Flood", None, None, None, 1000, "Risk"],
    ]
    with xlsxwriter.Workbook(tmp_path / "workshop.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    assert read(frames, tmp_path / "workshop.xlsx") == expected
    long = "Name;Return period;Loss;Combine\nFraud;20;50;splice\nFraud;1000;200;splice\n"
    long += "Flood;1000;1000;"
    Path(tmp_path, "long.csv").write_text(long)
    assert read(frames, {"file": tmp_path / "long.csv", "unit": 1e6}) == expected
    with pytest.raises(ops.InputError, match="repeats a return period"):
        read(frames, pd.DataFrame({"years": [20, 20], "loss": [5e7, 6e7]}))
    with pytest.raises(ops.InputError, match="no loss or no return period"):
        read(frames, pd.DataFrame({"years": [20, 50], "loss": [5e7, None]}))
