import hashlib
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import opscale as ops
from opscale.study.registry import METHODS

SCALE = (
    "scale external.csv --banks banks.csv --threshold 1e6 --target assets=1e10 --quick --out out"
)
INTERNAL = " --internal internal.csv --internal-threshold 1e5 --set validation.replicates=49"
NO_CAPITAL = " --set capital.enabled=false"
PLAIN = f"{SCALE} --method power-law{NO_CAPITAL}"


def results(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(folder, "results.json").read_bytes(), parse_constant=refuse)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def edit(name, change):
    change(pd.read_csv(name)).to_csv(name, index=False)


@pytest.mark.usefixtures("report")
def test_it_writes_what_the_library_computes_and_the_study_repeats_it(folder, opscale):
    assert opscale(SCALE + INTERNAL).code == 0
    external, banks = ops.read_losses("external.csv", 1e6), ops.read_banks("banks.csv")
    fit = ops.HierarchicalModel("log(assets) + business_line").fit(external, banks)
    scaled = fit.scale(external, {"assets": 1e10})
    assert ops.read_losses("out/scaled.csv")["amount"].tolist() == pytest.approx(
        scaled["amount"].tolist(), rel=1e-14
    )
    record = results("out")
    assert record["elasticity"]["value"] == pytest.approx(fit.elasticity().value)
    check = ops.compare(
        scaled, ops.read_losses("internal.csv", 1e5), fit=fit, replicates=49, seed=0
    )
    assert record["validation"]["pvalue"] == check.pvalue
    ahead = ops.forecast(fit, {"assets": 1e10}, internal=ops.read_losses("internal.csv", 1e5))
    assert record["capital"]["value_at_risk"] == pytest.approx(ahead.capital)
    assert record["capital"]["frequency"] == pytest.approx(ahead.frequency)
    digest = hashlib.sha256(Path("banks.csv").read_bytes()).hexdigest()
    assert record["inputs"]["banks"]["sha256"] == digest
    assert ops.load_fit("out/fit.json").params.equals(fit.params)

    first = contents("out")
    assert opscale("run out/study.toml --out again").code == 0
    assert contents("again") == first


def test_a_second_run_replaces_the_first(folder, opscale):
    assert opscale(PLAIN.replace("1e6", "2e6"), "--drop-below-threshold").code == 0
    dropped, external = pd.read_csv("out/dropped.csv"), pd.read_csv("external.csv")
    assert (
        dropped["dropped_row"].tolist() == (external.index[external["amount"] < 2e6] + 2).tolist()
    )
    Path("out/notes.txt").write_text("mine")
    assert opscale(PLAIN).code == 0
    assert sorted(contents("out")) == sorted([*results("out")["files"], "notes.txt"])
    assert len(pd.read_csv("out/scaled.csv")) == len(external)


def first_row(**values):
    return lambda table: pd.concat([table[:1].assign(**values), table[1:]])


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("external.csv", lambda t: t.rename(columns={"amount": "x"}), ["'amount'", "--column"]),
        ("external.csv", first_row(amount=5.0), ["row 2", "--drop-below-threshold"]),
        ("external.csv", first_row(amount=-5.0), ["row 2", "--drop-non-positive"]),
        ("external.csv", first_row(year=1990), ["row 2", "1990", "--drop-unmatched"]),
        ("external.csv", lambda t: t[:2], ["too few rows"]),
        ("banks.csv", lambda t: t.assign(assets=0), ["'assets'", "not positive"]),
        ("banks.csv", lambda t: pd.concat([t[:1], t]), ["repeats a bank-year", "row 2"]),
    ],
)
def test_bad_data_exits_with_2_and_leaves_earlier_output(folder, opscale, name, change, words):
    Path("out").mkdir()
    Path("out/scaled.csv").write_text("earlier")
    edit(name, change)
    run = opscale(SCALE)
    assert run.code == 2
    assert [word for word in words if word not in run.err] == []
    assert contents("out") == {"scaled.csv": b"earlier"}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--target asets=1e10", "Did you mean 'assets'"),
        ("--target assets", "name=value"),
        ("--method trunkated", "Did you mean 'truncated'"),
        ("--option famly=lognormal", "Did you mean 'family'"),
        ("--column amount=Nowhere", "Nowhere"),
        ("--internal missing.csv", "missing.csv"),
        ("--internal-threshold 5", "--internal"),
        ("--out banks.csv", "is a file"),
        ("--formula \"I(open('marker','w'))\"", "cannot call 'open'"),
    ],
)
def test_a_bad_flag_exits_with_2(folder, opscale, flags, words):
    run = opscale(f"{SCALE} {flags}")
    assert (run.code, words in run.err) == (2, True)
    assert sorted(contents(folder)) == ["banks.csv", "external.csv", "internal.csv"]


def test_no_input_or_study_of_the_users_is_replaced(folder, opscale):
    Path("external.csv").rename("scaled.csv")
    line = SCALE.replace("external.csv", "scaled.csv")
    assert "would replace the input" in opscale(line, "--out", ".").err
    Path("out").mkdir()
    Path("out/study.toml").write_text("# mine")
    assert "did not write" in opscale(line).err


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_reachable(folder, opscale, method):
    run = opscale(SCALE + INTERNAL, "--method", method)
    assert run.code == 0, run.err
    record = results("out")
    assert (record["method"], record["rows"]) == (method, len(pd.read_csv("external.csv")))
    assert record["capital"]["value_at_risk"] > 0
    assert "report" not in [warning["stage"] for warning in record["warnings"]]


def test_the_targets_own_years_do_not_count_as_years_without_a_loss(folder, opscale):
    edit("banks.csv", lambda table: pd.concat([table, table[:6].assign(bank="Target Bank")]))
    assert (
        "'Target Bank' were left out"
        in opscale(SCALE + INTERNAL + NO_CAPITAL, "--method", "heckman").err
    )
    assert "Target Bank" not in set(ops.load_fit("out/fit.json").banks["bank"])


def test_a_sizes_unit_applies_to_every_file_that_has_it(folder, opscale, tiny):
    line = PLAIN
    assert opscale(line).code == 0
    expected = pd.read_csv("out/scaled.csv")["amount"].tolist()
    edit("external.csv", lambda table: table.assign(assets=tiny.external["assets"] / 1e9))
    edit("banks.csv", lambda table: table.assign(assets=table["assets"] / 1e9))
    assert opscale(line, "--unit", "assets=1e9").code == 0
    assert pd.read_csv("out/scaled.csv")["amount"].tolist() == pytest.approx(expected)


def test_a_sizes_unit_answers_the_question_about_its_own_column_alone(folder, opscale):
    line = f"{PLAIN} --unit assets=1"
    edit("banks.csv", lambda table: table.rename(columns={"assets": "Assets (mil)"}))
    assert opscale(line).code == 0
    assert "'staff', which no file has" in opscale(line, "--unit", "staff=1").err
    path = Path("external.csv")
    edit(path, lambda table: table.assign(assets=1e10))
    path.write_text("Amounts in millions\n" + path.read_text())
    run = opscale(line)
    assert (run.code, "column 'amount' states no unit. Say" in run.err) == (2, True)


def test_the_quoted_elasticity_is_the_sizes_whatever_the_order(folder, opscale):
    run = opscale(
        (SCALE + NO_CAPITAL).replace("--target", "--target capital_ratio=0.1 --target"),
        "--option",
        "spread=1",
    )
    assert results("out")["elasticity"]["value"] == pytest.approx(
        ops.load_fit("out/fit.json").params["location", "log(assets)"]
    )
    assert "twice the assets" in " ".join(run.out.split())


def test_an_edited_study_is_not_replaced(folder, opscale):
    assert opscale(PLAIN).code == 0
    with Path("out/study.toml").open("a") as file:
        file.write("# my note\n")
    assert "has been edited" in opscale(SCALE).err


def test_capital_needs_no_internal_losses(folder, opscale):
    assert opscale(SCALE, "--method", "truncated").code == 0
    counts = ops.FrequencyScaling("log(assets)").fit(
        ops.read_losses("external.csv", 1e6), ops.read_banks("banks.csv")
    )
    record = results("out")
    assert record["validation"] is None
    assert record["capital"]["frequency"] == pytest.approx(counts.frequency({"assets": 1e10}))


@pytest.mark.usefixtures("undrawn")
def test_users_text_stays_text_and_keeps_its_spelling(folder, opscale):
    hostile = {"Bank 001": "=1+1", "Bank 002": "<script>alert(1)</script>", "Retail Banking": "RB"}
    hostile["Agency Services"] = "@SUM(1)<img src=x>"
    for name in ("external.csv", "banks.csv", "internal.csv"):
        edit(name, lambda table: table.replace(hostile))
    assert opscale(SCALE + INTERNAL).code == 0
    scaled = pd.read_csv("out/scaled.csv")
    assert {"'=1+1", "'@SUM(1)<img src=x>", "Retail Banking"} <= {
        *scaled["bank"],
        *scaled["business_line"],
    }
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<img src=x" not in page
    assert "business_line[T.RB]" in page
    assert page.count("Retail Banking") == 1  # in the table that explains the names
    cells = CalamineWorkbook.from_path("out/tables.xlsx").get_sheet_by_name("Capital by cell")
    assert "@SUM(1)<img src=x>" in [row[0] for row in cells.to_python()]


def test_check_exits_by_whether_the_file_is_usable(folder, opscale):
    good, bad = (opscale("check external.csv --threshold", t) for t in (1e6, 2e6))
    assert (good.code, bad.code) == (0, 2)
    assert "below" in bad.out


def test_help_loads_no_heavy_library():
    code = (
        "import sys, opscale.study.cli; print({'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("flags", ["--method power-law", "--threshold 5000 --drop-below-threshold"])
def test_the_wisconsin_claims(shared, opscale, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(shared / "data" / "wisconsin-fund")
    line = (
        "scale claims.csv --banks entities.csv --column bank=PolicyNum --column amount=Claim "
        f"--target BCcov=3e7 --quick --drop-unmatched {flags} --out"
    )
    assert opscale(line, tmp_path).code == 0
    dropped = pd.read_csv(tmp_path / "dropped.csv")
    assert len(dropped) + results(tmp_path)["rows"] == 6258
    claims = pd.read_csv("claims.csv")
    entities = pd.read_csv("entities.csv").rename(columns=str.lower)
    known = set(zip(entities["policynum"], entities["year"], strict=True))
    unmatched = [key not in known for key in zip(claims["PolicyNum"], claims["Year"], strict=True)]
    below = claims["Claim"] < (5000 if "5000" in flags else 0)
    assert (sum(unmatched), len(dropped)) == (1, (below | pd.Series(unmatched)).sum())


@pytest.mark.parametrize(
    ("option", "title"),
    [("family=lognormal", "lognormal"), ("name=shih", "")],
)
def test_an_option_needs_no_method(folder, opscale, option, title):
    assert opscale(SCALE + NO_CAPITAL, "--option", option).code == 0
    key, value = option.split("=")
    assert str(results("out")["study"]["methods"][0][key]).lower() == value
    assert title in results("out")["tables"]["methods"][0]["model"]


def test_the_second_default_scales_where_the_first_cannot(folder, opscale, monkeypatch):
    def refuse(model, sample):
        raise ops.InputError("These data do not suit it.")

    monkeypatch.setattr(ops.HierarchicalModel, "estimate", refuse)
    run = opscale(SCALE + NO_CAPITAL, "--option", "family=loglogistic")
    assert (run.code, "do not suit it" in " ".join(run.err.split())) == (0, True)
    assert results("out")["study"]["methods"][0]["name"] == "truncated"
    assert ops.load_fit("out/fit.json").family == "loglogistic"
    assert opscale(SCALE, "--method", "hierarchical").code == 2
