import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import IdentificationWarning
from opscale.estimation.design import Design, build_design
from opscale.estimation.formula import parse, quote, without_response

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


SIZES = TABLE.assign(**{"Total assets": TABLE["x"] ** 2, "Total_assets": 1.0, "z": 13 - TABLE["x"]})
LOG_X = np.log(TABLE["x"])
SHARE = np.log(SIZES["Total assets"] / (SIZES["Total assets"] + 50))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(center(log(x)) * center(log(x)))", (LOG_X - LOG_X.mean()) ** 2),
        ("center(log(`Total assets` / (`Total assets` + 50)))", SHARE - SHARE.mean()),
        ('center(log(Q("Total assets") / (Q("Total assets") + 50)))', SHARE - SHARE.mean()),
        ("maximum(x, z, 9)", [12, 11, 10, 9, 9, 9, 9, 9, 9, 10, 11, 12]),
        ("np.minimum(x, 5, z)", [1, 2, 3, 4, 5, 5, 5, 5, 4, 3, 2, 1]),
        ("exp(`x`)", np.exp(TABLE["x"])),
        ("I(2 < x <= 4)", [0, 0, 1, 1] + [0] * 8),
        ("I((kind == 'a') & ~(x > 6))", [1, 0, 0, 1] + [0] * 8),
    ],
)
def test_a_term_has_its_value_on_the_fitted_rows_and_on_any_of_them_alone(term, expected):
    design, matrix = build_design(f"0 + {term}", SIZES, {})
    assert matrix[:, 0] == pytest.approx(np.asarray(expected))
    assert design.matrix(SIZES[3:4]) == pytest.approx(matrix[3:4])


def test_headers_that_differ_only_in_punctuation_keep_their_own_state():
    table = pd.DataFrame({"Tier 1 (%)": TABLE["x"], "Tier 1 ($)": 1e9 * TABLE["x"] ** 2})
    design, _ = build_design("0 + scale(`Tier 1 (%)`) + scale(`Tier 1 ($)`)", table, {})
    assert design.matrix(table).std(axis=0, ddof=1) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "name", ["yield", "class", "in", "Nº", "Office m²", "log", "np", "Owner's (~)", "1st", "a:b"]
)
def test_any_header_can_be_used(name):
    table = pd.DataFrame({name: TABLE["x"], "No": 5.0})
    for text in (quote(name), f"Q({name!r})"):
        design, matrix = build_design(f"0 + {text} + center(log({text}))", table, {})
        assert matrix == pytest.approx(np.c_[TABLE["x"], LOG_X - LOG_X.mean()])
        assert (design.terms[0], design.columns) == (name, [name])


def test_quotes_around_a_plain_name_do_not_make_another_term():
    assert build_design("x * z - Q('x') + `z`", SIZES, {})[0].terms == ("Intercept", "z", "x:z")
    assert parse("log(yield) + Nº").columns == ["yield", "Nº"]


@pytest.mark.parametrize("second", ["Total_assets", "Total_assets_abcefghikl"])
def test_a_design_of_the_first_file_format_finds_its_state(second):
    term = "center(`Total assets` + `Total assets`)"
    state = {f"center(Total_assets + {second})": {"ddof": 1, "center": 10.0, "scale": None}}
    assert Design(f"0 + {term}", {}, state, (term,)).matrix(SIZES[2:3]) == 18 - 10


def test_a_fitted_design_never_learns_again():
    with pytest.raises(ops.InputError, match="is missing"):
        Design("0 + center(x)", {}, {}, ("center(x)",)).matrix(TABLE)


def test_a_design_that_does_not_replay_is_refused(monkeypatch):
    from formulaic.transforms import TRANSFORMS

    monkeypatch.setitem(TRANSFORMS, "center", lambda x, _state: x - x.mean())
    with pytest.raises(ops.InputError, match="different values in different tables"):
        build_design("center(x)", TABLE, {})


@pytest.mark.parametrize(
    "term",
    [
        *("log(x, z)", "log(x, 10)", "exp(x, out=z)", "sqrt()", "abs(x, where=z)", "I(x, z)"),
        *("maximum(x)", "minimum(x, 1, out=z)", "center(x, z)", "scale(x, z)", "poly(x, z)"),
        *("poly(x, 2, degree=3)", "poly(x, 2, False, 0)", "bs(x, _state=1)", "cr(df=3)", "Q(x)"),
    ],
)
def test_a_function_refuses_arguments_that_it_does_not_take(term):
    with pytest.raises(ops.InputError, match=term.split("(")[0] + " takes"):
        parse(term)


def test_only_the_log_amount_is_an_implied_left_hand_side():
    assert without_response("np.log( amount ) ~ log(x) + kind") == "log(x) + kind"
    with pytest.raises(ops.InputError, match="left-hand side 'log.loss.'.* alone: .x."):
        parse(without_response("log(loss) ~ x"))
