import re
from xml.etree import ElementTree

import pytest

import opscale as ops
from opscale.scaling import side_by_side

AWKWARD = r"<b>R&D_1 $5 100% {x}\ #~^"


@pytest.fixture(scope="module")
def given():
    values = {"log(assets)": -0.25, "a": 0.2, "b": 0.17, "c": 1e-7, "d": 0.3}
    errors = {"log(assets)": 0.01, "a": 0.1, "b": 0.1, "c": 1}
    return ops.PowerLaw.from_coefficients(values, errors=errors)


def test_stars_and_brackets_follow_the_p_values(given):
    cells = side_by_side([given]).table["Model 1"].tolist()
    assert cells == [
        "-0.2500*** (<0.001)",
        "0.2000** (0.046)",
        "0.1700* (0.089)",
        "1.00e-07 (1.000)",
        "0.3000",
    ]
    table = side_by_side({"x": given}, beside="se", stars=[0.05], digits=2)
    assert table.table["x"].tolist()[:3] == ["-0.25* (0.01)", "0.20* (0.10)", "0.17 (0.10)"]
    assert "Standard errors in brackets. * p < 0.05." in table


def test_any_regression_fits_line_up_by_equation_and_term(market):
    fits = {
        "staged": ops.PowerLaw("log(assets)", selection="salary"),
        "wide": ops.PowerLaw("log(assets) + salary"),
        "truncated": ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False),
    }
    fits = {name: model.fit(market.external, market.banks) for name, model in fits.items()}
    table = side_by_side(fits, beside=None, stars=()).table
    assert list(table.index.unique("equation")) == ["location", "selection", "spread", "fit"]
    assert table.index[3] == ("location", "inverse_mills")
    for name, fit in fits.items():
        cells = table[name].drop("fit", level=0)
        shown = {key: float(cell) for key, cell in cells.items() if cell}
        assert shown == pytest.approx(fit.params.to_dict(), abs=5e-5)
    squares = [f"{fits['staged'].rsquared:.4f}", f"{fits['wide'].rsquared:.4f}", ""]
    assert table.iloc[-4].tolist() == squares


def test_a_users_text_stays_text(given):
    table = side_by_side({AWKWARD: given})
    assert AWKWARD in table
    assert AWKWARD in [cell.text for cell in ElementTree.fromstring(table.html).iter("th")]
    header = table.latex.splitlines()[2].removeprefix(" & ").removesuffix(r" \\")
    assert not set(re.sub(r"\\[a-z]+\{\}|\\[&%$#_{}]", "", header)) & set("\\&%$#_{}~^<>")
    assert r"log(assets) & $-$0.2500$^{***}$ ($<$0.001) \\" in table.latex


def test_only_fits_are_taken():
    for fits in ([], [ops.PowerLaw("log(assets)")], "fit"):
        with pytest.raises(ops.InputError, match="fitted models"):
            side_by_side(fits)
