import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import DataWarning, DroppedRowsWarning, collect
from opscale.study import registry
from opscale.study.capital_stage import capital
from opscale.study.config import Method, checked
from opscale.study.inputs import prepare

YEARS = list(range(2019, 2025))
BANKS = pd.DataFrame(
    [(f"Peer {i}", year, 1e10 * i) for i in range(1, 9) for year in YEARS],
    columns=["bank", "year", "assets"],
)
OURS = pd.DataFrame({"bank": "Example Bank", "year": YEARS, "assets": [2.5e10] * 5 + [4.4596e10]})


def losses(banks, each):
    rows = banks.loc[banks.index.repeat(each)]
    amounts = np.random.default_rng(0).lognormal(12, 1, len(rows)) * (rows["assets"] / 1e10) ** 0.3
    return rows.assign(amount=amounts).drop(columns="assets")


@pytest.fixture
def study(tmp_path):
    def of(settings=None, **tables):
        document = {"version": 1, "target": {"assets": 4.46e10}} | (settings or {})
        for role, table in tables.items():
            table.to_csv(tmp_path / f"{role}.csv", index=False)
            document[role] = {"file": str(tmp_path / f"{role}.csv")}
        return checked(document, "a test")

    return of


@pytest.mark.parametrize("name", ["Example Bank", "EXAMPLE BANK plc"])
def test_the_target_is_found_in_both_tables_under_any_spelling(study, name):
    banks = pd.concat([BANKS, OURS], ignore_index=True)
    tables = {"external": losses(banks, 2), "internal": losses(OURS, 3).assign(bank=name)}
    with collect(quiet=True) as caught:
        inputs = prepare(study(banks=banks, **tables))
    (dropped,) = (w for w in caught if isinstance(w, DroppedRowsWarning))
    assert dropped.rows["bank"].tolist() == ["Example Bank"] * 12
    assert (inputs.name, len(inputs.external)) == ("Example Bank", 96)
    assert inputs.history["assets"].tolist() == OURS["assets"].tolist()
    assert set(inputs.peers()["bank"]) == set(BANKS["bank"])
    assert len(prepare(study(**tables)).external) == 96


def test_a_bank_that_the_table_tells_apart_is_kept(study):
    banks = pd.concat([BANKS, OURS.assign(bank="Example AG"), OURS.assign(bank="Example plc")])
    banks = banks.reset_index(drop=True)
    internal = losses(OURS, 1).assign(bank="Example plc")
    inputs = prepare(study(external=losses(banks, 1), banks=banks, internal=internal))
    assert set(banks["bank"]) - set(inputs.external["bank"]) == {"Example plc"}


def test_without_a_name_the_target_is_known_by_its_size_and_its_lack_of_losses(study):
    tables = {"external": losses(BANKS, 2), "banks": pd.concat([BANKS, OURS])}
    with pytest.warns(DataWarning, match="'Example Bank' were left out"):
        assert set(prepare(study(**tables)).peers()["bank"]) == set(BANKS["bank"])
    assert prepare(study({"target": {"assets": 4.6e10}}, **tables)).name is None
    assert prepare(study(**tables | {"external": losses(BANKS[::6], 1)})).name is None
    with pytest.warns(DataWarning, match="No loss of 'Example Bank' is counted"):
        ops.FrequencyScaling("log(assets)").fit(tables["external"], tables["banks"])


def test_external_losses_that_are_all_the_targets_are_refused(study):
    with pytest.raises(ops.InputError, match="Every external loss belongs to 'Example Bank'"):
        prepare(study(external=losses(OURS, 2), internal=losses(OURS, 2)))


def test_the_bank_table_gives_the_growth_and_a_study_can_gross_up(study):
    tables = {"external": losses(BANKS, 4), "banks": pd.concat([BANKS, OURS])}
    tables["internal"] = losses(OURS, [40] * 5 + [60])
    rates = []
    for more in ({}, {"gross_up": True, "threshold": 2e5}):
        given = study({"capital": {"replicates": 0, **more}}, **tables)
        inputs = prepare(given)
        fit = ops.PowerLaw("log(assets)").fit(inputs.external, inputs.banks)
        scaled = fit.scale(inputs.external, inputs.where)
        defaults = registry.Defaults.of(inputs.target, inputs.external)
        result = capital(given, inputs, fit, scaled, defaults)["capital"].results["scaled"]
        rates.append(result.cells["frequency"].item())
        assert result.threshold == 0
    assert rates == [pytest.approx(60, rel=0.02), pytest.approx(60, rel=0.25)]


@pytest.mark.parametrize("regime", ["high", 1.0])
def test_a_regime_in_the_target_leaves_the_interactions_to_the_method(regime):
    table = pd.DataFrame({"business_line": ["Retail Banking", "Trading and Sales"]})
    defaults = registry.Defaults.of(pd.DataFrame({"assets": [1e11], "regime": regime}), table)
    formulas = [
        registry.build(Method(name=name), defaults, table, None).formula
        for name in ("regimes", "truncated")
    ]
    assert formulas == ["log(assets) + business_line", "log(assets) + regime + business_line"]
