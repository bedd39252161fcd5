"""A study from Python."""

import json
import re
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
from tqdm import tqdm

import opscale as ops
from opscale.errors import ConvergenceWarning, DataWarning, InferenceWarning, TailWarning
from opscale.estimation.resampling import run_all
from opscale.study import progress
from opscale.study.cautions import ranked

PLAIN = {"methods": "power-law", "quick": True, "capital": {"enabled": False}, "progress": False}
FIGURES = ("method", "rows", "elasticity", "validation", "capital")


def run(*study, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ops.OpscaleWarning)
        return ops.run_study(*study, **options)


@pytest.fixture
def tables(tiny):
    return {"external": tiny.external, "banks": tiny.banks, "target": {"assets": 1e10}}


@pytest.mark.usefixtures("undrawn")
def test_the_folder_of_a_study_from_frames_repeats_it(tiny, tables, tmp_path, capsys):
    external = tiny.external.set_axis(tiny.external.index + 1000)
    priors = ops.scaling.Priors(elasticity=(0.3, 0.2), trend=None)
    model = ops.HierarchicalModel("log(assets)", family="lognormal", priors=priors)
    given = tables | {"external": external, "internal": tiny.internal, "window": (2019, 2024)}
    given["validation"] = {"replicates": 19}
    with pytest.warns(ops.OpscaleWarning) as raised:
        study = ops.run_study(**given, methods=[model, "power-law"], quick=True, title="<i>")
    assert "Fitting hierarchical..." in capsys.readouterr().err
    assert [str(w.message) for w in raised] == [str(w) for w in study.warnings]
    assert study.fit.model == model
    assert study.scaled.index.equals(external.index)
    assert "&lt;i&gt;" in study._repr_html_()
    assert "On power-law: Least squares ignores the threshold" in study._repr_html_()
    assert "Least squares" not in str(study.results["warnings"])

    study.write(tmp_path)
    again = run(tmp_path / "study.toml", progress=False)
    written = json.loads((tmp_path / "results.json").read_bytes())
    assert written | {"files": []} == study.results
    assert again.scaled["amount"].tolist() == study.scaled["amount"].tolist()
    for key in (*FIGURES, "inputs", "answer"):
        assert again.results[key] == written[key]


@pytest.mark.usefixtures("opscale")
def test_a_users_file_is_not_replaced_by_a_frame(tables, tmp_path):
    run(**tables, **PLAIN).write(tmp_path)
    study = run(**tables | {"external": tables["external"][5:]}, **PLAIN)
    study.write(tmp_path)
    (tmp_path / "input-external.csv").write_text("mine")
    with pytest.raises(ops.InputError, match=r"input-external\.csv.*the argument folder"):
        study.write(tmp_path)


@pytest.mark.usefixtures("opscale")
def test_a_frame_that_csv_would_change_is_warned_of(tables, tmp_path):
    external = tables["external"].assign(band=pd.Categorical(tables["external"].index % 3))
    study = run(**tables | {"external": external}, formula="log(assets) + band", **PLAIN)
    with pytest.warns(DataWarning, match="may not repeat this run.*'band'"):
        study.write(tmp_path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"treshold": 1e6}, "no key 'treshold'"),
        ({"capital": {"levl": 0.99}}, "Did you mean 'level'"),
        ({"threshold": 2e6}, 'external={"drop": "below_threshold"}'),
        ({"target": None}, 'as in target={"assets": 2e11}.'),
        ({"internal_threshold": 5}, "needs the internal losses"),
        ({"seed": 1, "run": {"seed": 2}}, "given twice"),
        ({"study": "mine.toml"}, "holds every option"),
        ({"title": object()}, "cannot hold"),
    ],
)
def test_wrong_arguments_are_refused_in_pythons_terms(tables, change, words):
    with pytest.raises(ops.InputError, match=re.escape(words)):
        run(**tables | PLAIN | change)


def test_one_cause_gives_one_warning_and_no_fact_is_lost():
    few = "Standard errors are clustered on only {} banks. Beware."
    found = [
        ("data", DataWarning("In a.csv 5 rows are odd. Check them.")),
        ("data", DataWarning("In b.csv 7 rows are odd. Check them.")),
        ("other", TailWarning("The tail of 2.5bn is heavy.")),
        ("other", ConvergenceWarning("Only this method failed.")),
        ("first", InferenceWarning(few.format(22))),
        ("bootstrap", InferenceWarning("The bootstrap draws from only 22 banks.")),
        ("capital", TailWarning("With scaled external losses: The tail of 96bn is heavy.")),
        (
            "capital",
            DataWarning("With unscaled external losses: In a.csv 5 rows are odd. Check them."),
        ),
    ]
    cautions = ranked(found, {"other": "methods"}, {"external": "a.csv", "internal": "b.csv"})
    assert [(c.table, c.text()) for c in cautions] == [
        (None, "With scaled external losses: The tail of 96bn is heavy."),
        (None, "In a.csv 5 rows are odd. In b.csv 7 rows are odd. Check them."),
        (None, few.format(22)),
        ("methods", "Only this method failed."),
    ]


@pytest.mark.parametrize(
    ("terminal", "wanted", "shown"),
    [(True, True, True), (False, True, False), (True, False, False)],
)
def test_a_bar_shows_only_on_a_terminal_that_wants_it(capsys, monkeypatch, terminal, wanted, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("tqdm.tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    with progress.bars(wanted):
        run_all(abs, range(3), progress="Refitting")
        print("A message", file=sys.stderr)
    printed = capsys.readouterr().err
    assert "Refitting" in printed if shown else printed == "A message\n"


@pytest.mark.xdist_group("penalties")
def test_the_penalties_from_frames_equal_the_command_lines(shared, penalties):
    folder, printed = penalties
    names = ("external", "banks", "internal")
    frames = {n: pd.read_csv(shared / "data" / "us-bank-penalties" / f"{n}.csv") for n in names}
    given = {"target": {"assets": 4.46e11}, "threshold": 5000, "internal_threshold": 5000}
    # These two stages take half the time, and see only the tables that the rest are fitted to.
    study = run(**frames, **given, validation={"leaderboard": False, "backtest": False})
    record = json.loads(Path(folder, "results.json").read_bytes())
    assert [study.results[key] for key in FIGURES] == [record[key] for key in FIGURES]
    tables = {k: t for k, t in study.results["tables"].items() if k != "comparison_warnings"}
    assert tables == {name: record["tables"][name] for name in tables}
    assert "\r" not in printed
    scaled = pd.read_csv(folder / "scaled.csv", converters={"amount": float})
    assert study.scaled["amount"].tolist() == scaled["amount"].tolist()
    messages = [warning["message"] for warning in record["warnings"]]
    assert len(messages) == len(study.warnings) == printed.count("Warning (") <= 7
    assert sum("only 22" in message for message in messages) == 1
    assert not re.search(r"\w=|\w\(|\bops\.| \.\w|[A-Z][a-z]+[A-Z]", " ".join(messages))
