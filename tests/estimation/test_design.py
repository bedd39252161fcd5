import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import IdentificationWarning
from opscale.estimation.design import build_design
from opscale.estimation.formula import parse

TABLE = pd.DataFrame(
    {"x": np.arange(1.0, 13), "kind": list("abc") * 4, "year": [2020, 2021] * 6, "my size": 2.0}
)


def test_the_reference_level_is_an_option_and_is_printed(market):
    model = ops.PowerLaw("event_type", reference={"event_type": "Internal Fraud"})
    fit = model.fit(market.external)
    assert ("location", "event_type[T.Internal Fraud]") not in fit.params.index
    fraud = market.external.query("event_type == 'Internal Fraud'")
    assert fit.params["location", "Intercept"] == pytest.approx(np.log(fraud["amount"]).mean())
    assert "Reference event_type" in fit.summary()


@pytest.mark.parametrize(
    ("reference", "message"),
    [({"event_type": "Fraud"}, "does not occur"), ({"assets": 1}, "not a categorical column")],
)
def test_a_wrong_reference_is_refused(market, reference, message):
    with pytest.raises(ops.InputError, match=message):
        ops.PowerLaw("log(assets) + event_type", reference=reference).fit(market.external)


@pytest.mark.parametrize(("formula", "value"), [("kind", "d"), ("C(year)", 2030)])
def test_an_unseen_level_is_an_error_that_lists_the_known_ones(formula, value):
    design, _ = build_design(formula, TABLE, {})
    column = design.columns[0]
    with pytest.raises(ops.InputError, match=f"{column}.*{value}.*knows '{TABLE[column][0]}'"):
        design.matrix(TABLE.assign(**{column: value}))


def test_collinear_columns_are_dropped_by_name():
    with pytest.warns(IdentificationWarning, match=r"already determine 'I\(2 \* x\)'"):
        design, matrix = build_design("x + I(2 * x)", TABLE, {})
    assert design.terms == ("Intercept", "x")
    assert matrix.shape == (12, 2)


def test_a_spline_keeps_its_knots_on_new_rows():
    design, matrix = build_design("bs(x, df=4)", TABLE, {})
    assert design.matrix(TABLE[3:6]) == pytest.approx(matrix[3:6])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(x=TABLE["x"] - 2), "not positive in 2 rows"),
        (TABLE.assign(x=TABLE["x"].where(TABLE["x"] != 3)), "empty in 1 row: index 2"),
        (TABLE[:2], "too few rows"),
        (TABLE.drop(columns="x"), "no column 'x'"),
    ],
)
def test_bad_rows_are_named(table, message):
    with pytest.raises(ops.InputError, match=message):
        build_design("log(x)", table, {})


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('marker', 'w'))",
        "I(__import__('os'))",
        "I(x.__class__)",
        "I([y for y in x])",
        "I((lambda: x)())",
        "np.load('marker')",
        "{print(1)}",
        "I(x[0])",
        "I(9**9**9)",
        "amount ~ x",
        "log(",
    ],
)
def test_a_formula_cannot_run_code(formula):
    with pytest.raises(ops.InputError):
        parse(formula)


def test_a_column_may_have_any_name():
    _, matrix = build_design("0 + log(`my size`)", TABLE, {})
    assert matrix == pytest.approx(np.log(2))


@pytest.mark.parametrize("formula", ["1", "log(x) + kind + C(year) + `my size`", "kind + year"])
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_the_quick_path_equals_formulaic(formula, dtype):
    table = TABLE.astype({"kind": dtype})
    design, _ = build_design(formula, table, {"kind": "b"}, keep_collinear=True)
    (quick, names), (general, theirs, _) = design.fast_matrix(table), design.evaluate(table)
    assert names == theirs
    assert np.array_equal(quick, general)


def test_a_b_spline_outside_its_data_says_what_to_do():
    design, _ = build_design("bs(x, df=4)", TABLE, {})
    with pytest.raises(ops.InputError, match="Use cr"):
        design.matrix(TABLE.assign(x=99.0))
