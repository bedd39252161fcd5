import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import SizeEffectWarning
from opscale.scaling.from_coefficients import given_design

LOSSES = pd.DataFrame(
    {
        "amount": [2e6, 5e6, 9e6],
        "threshold": 1e6,
        "assets": [1e10, 1e11, 1e12],
        "year": [2000, 2005, 2005],
        "business_line": ["Retail Banking", "Retail Banking", "Trading and Sales"],
    }
)
# From Model 3 of Simitzis (2012), which has no main effect of the regime.
MODEL_3 = {
    "Constant": -1.2587,
    "log(assets / 1e6)": 0.1696,
    "business_line": {"Trading & sales": 0, "Retail banking": -2.0737},
    "regime[high]:business_line": {"Retail banking": 2.1387},
    "Inverse Mills": 0.0813,
}
YEARS = {2000: "low", 2005: "high"}


def test_a_typed_table_scales_as_the_thesis_does():
    fit = ops.PowerLaw.from_coefficients(MODEL_3, regimes=YEARS)
    size = (2e11 / LOSSES["assets"]) ** 0.1696
    np.testing.assert_allclose(fit.scale(LOSSES, {"assets": 2e11})["threshold"], 1e6 * size)
    scaled = fit.scale(
        LOSSES, {"assets": 2e11, "regime": "high", "business_line": "Retail Banking"}
    )
    wanted = LOSSES["amount"] * size * np.exp([2.1387, 0, 2.1387 - 2.0737])
    np.testing.assert_allclose(scaled["amount"], wanted)
    assert fit.elasticity().value == pytest.approx(0.1696)
    assert "Trading and Sales" in fit.summary()
    assert len(fit.plot().axes[0].get_yticklabels()) == 4
    unlabelled = ops.PowerLaw.from_coefficients(MODEL_3)
    own = LOSSES.assign(regime=["low", "high", "high"])
    assert unlabelled.scale(own, {"regime": "low"})["amount"][1] == pytest.approx(
        5e6 / np.exp(2.1387)
    )


def test_the_params_of_a_fit_scale_as_the_fit_does(market):
    regimes = {year: int(year > 2020) for year in range(2017, 2025)}
    model = ops.PowerLaw("log(assets) * event_type", "pooled", "salary", regimes)
    fit = model.fit(market.external, market.banks)
    reference = {"event_type": "Business Disruption and System Failures"}
    given = ops.PowerLaw.from_coefficients(fit.params, reference=reference, regimes=regimes)
    target = market.target | {"regime": "high", "event_type": "Internal Fraud"}
    first, second = (each.scale(market.external, target) for each in (fit, given))
    pd.testing.assert_frame_equal(first, second)
    with pytest.raises(ops.InputError, match="no interaction"):
        given.elasticity()


def test_standard_errors_give_intervals_and_warnings():
    fit = ops.PowerLaw.from_coefficients({"log(assets)": 0.1}, errors={"log(assets)": 0.08})
    with pytest.warns(SizeEffectWarning):
        fit.scale(LOSSES, {"assets": 1e11})
    ends = fit.factors(LOSSES, {"assets": 1e11}).loc[0, ["lower", "upper"]]
    np.testing.assert_allclose(ends, 10 ** (0.1 + 1.959964 * np.array([-0.08, 0.08])), rtol=1e-6)
    for attempt in (fit.bootstrap, fit.refit_significant, fit.sensitivity):
        with pytest.raises(ops.InputError, match="no data to refit"):
            attempt()


def test_a_level_that_the_table_does_not_name_is_never_taken_for_the_reference():
    fit = ops.PowerLaw.from_coefficients({"log(assets)": 0.2, "business_line[Retail Banking]": 1})
    with pytest.raises(ops.InputError, match="not seen.*'Trading and Sales'"):
        fit.scale(LOSSES, {"assets": 1e11})


def test_terms_may_hold_years_awkward_levels_and_nested_levels():
    table = {"C(year)[T.2005]": 1, "`a:b`[x: y [1]]:year2": 2, "u:v": {"p": {"q": 3}}}
    design, values = given_design(table, {"year": 2000, "a:b": ["z"], "v": "r", "other": 1})
    rows = pd.DataFrame({"year": [2000, 2005], "a:b": ["x: y [1]", "z"], "year2": [5, 7]})
    assert (design.matrix(rows.assign(u="p", v=["r", "q"])) @ values).tolist() == [10, 4]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({}, {}, "at least one"),
        ([0.2], {}, "are a mapping"),
        ({"log(assets)": "0.17***"}, {}, "finite number"),
        ({"Log assets": 0.2}, {}, "Cannot read"),
        ({"a + b": 0.2}, {}, "Each factor"),
        ({"center(assets)": 0.2}, {}, "without the data"),
        ({"eval(assets)": 0.2}, {}, "cannot call"),
        ({"a[x]": 1, "a": {"x": 2}}, {}, "given twice"),
        ({"a[x]": 1, "a:b": 2}, {}, "with and without a level"),
        ({"a": 1}, {"errors": {"b": 1}}, "no coefficient"),
        ({"a": 1}, {"reference": {"b": "x"}}, "not a categorical"),
        ({"a": 1}, {"regimes": YEARS}, "must name those"),
        ({"regime[high]": 1}, {"regimes": True}, "no losses"),
    ],
)
def test_bad_tables_are_refused(table, options, message):
    with pytest.raises(ops.InputError, match=message):
        ops.PowerLaw.from_coefficients(table, **options)
