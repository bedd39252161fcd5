"""The methods that a study can name."""

import pandas as pd
import pytest

import opscale as ops
from opscale.study import registry
from opscale.study.config import Method

FORMULA = "log(assets) + business_line + event_type"


@pytest.mark.parametrize(
    ("salary", "options", "selection", "winsorize"),
    [
        ("mean_salary", {}, "mean_salary", {"mean_salary": 0.01}),
        ("other", {}, "log(assets)", None),
        ("mean_salary", {"selection": "capital_ratio"}, "capital_ratio", None),
    ],
)
def test_simitzis_is_his_full_specification(salary, options, selection, winsorize):
    market = ops.simulate_market(0, n_losses=200)
    defaults = registry.Defaults.of(pd.DataFrame([market.target]), market.external)
    banks = market.banks.rename(columns={"salary": salary})
    model = registry.build(Method(name="simitzis", **options), defaults, market.external, banks)
    assert model == ops.PowerLaw(FORMULA, "random", selection, True, winsorize=winsorize)
