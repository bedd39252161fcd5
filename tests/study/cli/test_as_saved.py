"""Ledgers, stacked sheets, consortium extracts and wide bank tables, from the command line."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from opscale.data import simulate_market
from opscale.errors import collect
from opscale.study.cli import console, demo
from opscale.study.cli.check import check_file
from opscale.study.config import read_study
from opscale.study.inputs import prepare
from opscale.study.remedies import reworded

PAGE = (Path(__file__).parents[3] / "docs" / "as-saved.md").read_text(encoding="utf-8")
SCALE = "scale --threshold 1,000,000 --target assets=1e10 --method power-law --quick --out out"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.M | re.S)


def results(folder):
    return json.loads(Path(folder, "results.json").read_bytes())


def warned(folder="out"):
    return [warning["message"] for warning in results(folder)["warnings"]]


def tables(study):
    with collect(quiet=True):
        inputs = prepare(read_study(Path(study)))
    losses = ["date", "business_line", "event_type", "amount", "threshold"]
    return [
        inputs.external[["bank", *losses]].to_numpy().tolist(),
        inputs.internal[losses].to_numpy().tolist(),
        inputs.banks[["bank", "year", "assets"]].to_numpy().tolist(),
    ]


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """Drawing takes most of a run's time, and the report's own tests cover it."""
    monkeypatch.setattr("opscale.study.report.html.embedded", lambda figure: "")


@pytest.fixture
def prepared(opscale, monkeypatch):
    """The tables that a command line would fit, without the time of a run."""

    def run(line):
        found = []
        with monkeypatch.context() as patch, collect(quiet=True):
            patch.setattr(console, "execute", lambda study, *_, **__: found.append(prepare(study)))
            assert opscale(line).code == 0
        return found[0]

    return run


def test_the_documented_files_give_the_result_of_the_clean_tables(tmp_path, monkeypatch, opscale):
    monkeypatch.chdir(tmp_path)
    small = simulate_market(0, n_banks=20, n_losses=300, n_internal=40)
    monkeypatch.setattr(demo, "simulate_market", lambda *_, **__: small)
    for line in "".join(blocks("sh")).replace("\\\n", "").splitlines():
        quickest = " --method power-law" * line.startswith("opscale scale")
        assert opscale(line.removeprefix("opscale") + quickest).code == 0, line
    saved, clean = results("as-saved"), results("clean")
    for part in ("elasticity", "validation", "capital"):
        assert clean[part]
        assert saved[part] == clean[part]
    amounts = [pd.read_csv(f"{name}/scaled.csv")["amount"] for name in ("as-saved", "clean")]
    assert amounts[0].equals(amounts[1])
    assert Path("as-saved/report.html").exists()
    Path("study.toml").write_text(blocks("toml")[0])
    assert tables("study.toml") == tables("as-saved/study.toml") == tables("clean/study.toml")


def test_internal_sheets_are_stacked_and_a_skipped_one_is_reported(folder, opscale, prepared):
    internal = pd.read_csv("internal.csv")
    with pd.ExcelWriter("ours.xlsx", engine="xlsxwriter") as book:
        for year, rows in internal.groupby("year"):
            rows.to_excel(book, sheet_name=str(year), index=False)
    run = f"{SCALE} external.csv --banks banks.csv --internal ours.xlsx --internal-threshold 100k"
    assert "--internal-sheet" in opscale(run).err
    assert len(prepared(f"{run} --internal-sheet all").internal) == len(internal)
    (skipped,) = (
        prepared(f"{run} --internal-sheet 2023 --internal-sheet 2024").readings["internal"].warnings
    )
    assert "skipped: '2019'" in str(skipped)


def test_the_threshold_currency_applies_to_the_internal_file(folder, opscale, prepared):
    internal = pd.read_csv("internal.csv")
    euros = internal.index % 2 == 0
    internal.assign(
        currency=np.where(euros, "EUR", "USD"), amount=internal["amount"] / np.where(euros, 2, 1)
    ).to_csv("internal.csv", index=False)
    Path("rates.csv").write_text("currency,rate\nEUR,2\n")
    run = f"{SCALE} external.csv --banks banks.csv --internal internal.csv"
    run += " --internal-threshold 100k --currency USD --to-currency USD --rates rates.csv"
    assert "--threshold-currency" in opscale(run).err
    converted = prepared(f"{run} --threshold-currency USD").internal
    np.testing.assert_allclose(converted["amount"], internal["amount"])
    assert (converted["threshold"] == 1e5).all()


def test_empty_sizes_are_refused_interpolated_or_dropped(folder, opscale, prepared):
    losses = pd.read_csv("external.csv")
    wide = pd.read_csv("banks.csv").pivot(index="bank", columns="year", values="assets")
    bank = losses.query("year == 2021")["bank"].iloc[0]
    wide.loc[bank, 2021] = np.nan
    wide.to_csv("peers.csv")
    run = f"{SCALE} external.csv --banks peers.csv"
    assert re.search("peers.csv: row .* under 2021.*--missing-sizes", opscale(run).err)
    lacking = ((losses["bank"] == bank) & (losses["year"] == 2021)).sum()
    assert len(prepared(f"{run} --missing-sizes drop").external) == len(losses) - lacking
    banks = prepared(f"{run} --missing-sizes interpolate").banks.set_index(["bank", "year"])
    between = np.sqrt(wide.loc[bank, 2020] * wide.loc[bank, 2022])
    assert banks.loc[(bank, 2021), "assets"] == pytest.approx(between)


def test_every_warning_of_a_check_reaches_the_run(folder, opscale, tiny):
    losses = tiny.external[["bank", "date", "business_line", "assets", "amount"]].copy()
    losses["Parent Name"] = losses["bank"].str[:-1]
    losses.loc[:99, "amount"] = 5e6
    losses.loc[100:199, "date"] = losses["date"] + pd.offsets.YearEnd(0)
    losses.loc[200, "amount"] = 1e14
    losses.loc[:19, "assets"] *= 1.5
    losses.loc[201, "business_line"] = "Cards"
    pd.concat([losses, losses.tail(2)]).to_csv("external.csv", index=False)
    banks = pd.read_csv("banks.csv")
    quiet = banks[banks["bank"] == banks["bank"][0]].assign(bank="Quiet")
    quiet["assets"] = quiet["assets"].mask(quiet["year"] == 2021, lambda size: size / 100)
    pd.concat([banks, quiet]).to_csv("banks.csv", index=False)
    found = check_file("external.csv", 1e6, banks="banks.csv").warnings
    assert len(found) >= 8
    assert opscale(f"{SCALE} external.csv --banks banks.csv").code == 0
    assert {reworded(text, "file", "external") for text in found} - set(warned()) == set()
    report = html.unescape(Path("out/report.html").read_text(encoding="utf-8"))
    assert [text for text in found if text.split(". ")[0] not in report] == []
