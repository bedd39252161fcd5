import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import opscale as ops
from opscale.study.config import as_toml, read_study

STUDY = """\
version = 1  # a comment of the user's
[target]
assets = 1e10
[external]
file = "external.csv"
threshold = 1_000_000
[banks]
file = "banks.csv"
"""
FAST = """
[[methods]]
name = "power-law"
[validation]
leaderboard = false
[capital]
enabled = false
"""


def record(folder):
    return json.loads(Path(folder, "results.json").read_bytes())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STUDY.replace("threshold", "treshold"), "'external.treshold'. Did you mean 'threshold'"),
        (STUDY + "[capitol]", "'capitol'. Did you mean 'capital'"),
        (STUDY + "[[methods]]\nname='gamlss'\nshap='1'", "Did you mean 'shape'"),
        (STUDY + "[capital]\nlevel=99.9", "capital.level is 99.9, but it should be less than 1"),
        (STUDY + "[capital]\nseverity='splise'", "Did you mean 'splice'"),
        (STUDY + "[[methods]]\nname='shih'\n[[methods]]\nname='shih'", "Two methods"),
        (STUDY + "[internal]\nfile='internal.csv'\n[validation]\nby=['line']", "'line'"),
        (STUDY.replace("version = 1", "version = 3"), "Upgrade opscale"),
        (STUDY.replace("version = 1", ""), "'version' is missing"),
        (STUDY + "oops", "not valid TOML"),
    ],
)
def test_a_wrong_study_is_refused_by_name(folder, opscale, text, words):
    fast = "\n[uncertainty]\nbootstrap=0\nsensitivity=false"
    fast += "" if "[validation]" in text else "\n[validation]\nleaderboard=false"
    Path("mine.toml").write_text(text + fast)
    run = opscale("run mine.toml")
    assert (run.code, words in run.err) == (2, True), run.err


def test_paths_start_at_the_study_and_the_users_file_is_left_alone(folder, opscale, monkeypatch):
    text = ("out = '.'\n" + STUDY + FAST).encode("utf-8-sig")
    Path("study.toml").write_bytes(text)
    monkeypatch.chdir(folder.parent)
    assert opscale("run", folder / "study.toml").code == 0
    assert (folder / "study.toml").read_bytes() == text
    assert record(folder)["method"] == "power-law"


def test_preparation_and_a_target_by_year(folder, opscale):
    years = list(range(2019, 2025))
    target = f"year = {years}\nassets = {[1e9 * (y - 2010) for y in years]}"
    prices = ", ".join(f"{y} = {100 + 10 * (y - 2019)}" for y in years)
    steps = f"[preparation]\nprice_year = 2024\nprices = {{{prices}}}\n"
    Path("mine.toml").write_text(STUDY.replace("assets = 1e10", target) + steps + FAST)
    assert opscale("run mine.toml").code == 0
    scaled, external = pd.read_csv("results/scaled.csv"), pd.read_csv("external.csv")
    restated = external["amount"] * 150 / (100 + 10 * (external["year"] - 2019))
    assert scaled["original_amount"].tolist() == pytest.approx(restated.tolist())
    assert scaled["assets"].tolist() == (1e9 * (external["year"] - 2010)).tolist()


def test_capital_is_for_the_targets_last_period(folder, opscale):
    figures = []
    for target in (
        "assets = 9e10",
        f"year = {list(range(2019, 2025))}\nassets = {[1e10] * 5 + [9e10]}",
    ):
        text = STUDY.replace("assets = 1e10", target) + FAST.replace(
            "enabled = false", "replicates = 0"
        )
        Path("mine.toml").write_text(text + "[uncertainty]\nbootstrap = 0")
        assert opscale("run mine.toml").code == 0
        figures.append(record("results")["capital"])
    assert figures[0] == figures[1]


def test_workers_and_dask_give_the_same_results(folder, opscale):
    pytest.importorskip("distributed", reason="needs the dask extra")
    tables = []
    for run in ("workers = 1", "workers = 2", "workers = 2\nbackend = 'dask'"):
        Path("mine.toml").write_text(f"{STUDY}{FAST}[uncertainty]\nbootstrap = 20\n[run]\n{run}")
        assert opscale("run mine.toml").code == 0
        tables.append(record("results")["tables"])
    assert tables[0]["intervals"][-1]["interval"] == "bootstrap"
    assert tables[0] == tables[1] == tables[2]


def test_a_study_file_of_version_1_still_runs(folder, opscale):
    shutil.copy(Path(__file__).with_name("stored") / "study-v1.toml", "old.toml")
    assert opscale("run old.toml --out out").code == 0
    external, banks = ops.read_losses("external.csv", 1e6), ops.read_banks("banks.csv")
    model = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)
    expected = model.fit(external, banks).elasticity().value
    assert record("out")["elasticity"]["value"] == pytest.approx(expected)
    assert {"leaderboard", "cells", "sensitivity", "capital"} <= set(record("out")["tables"])


@pytest.mark.parametrize(
    ("version", "methods"),
    [(1, ["truncated", "power-law"]), (2, ["hierarchical", "truncated", "power-law"])],
)
def test_each_version_keeps_its_default_methods(folder, version, methods):
    Path("mine.toml").write_text(STUDY.replace("version = 1", f"version = {version}"))
    Path("again.toml").write_bytes(as_toml(read_study(Path("mine.toml")), folder))
    study = read_study(Path("again.toml"))
    assert (study.version, [method.name for method in study.methods]) == (version, methods)
