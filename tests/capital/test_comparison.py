import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import opscale as ops
from opscale.capital import calculate, compare_sources
from opscale.errors import DataWarning, InferenceWarning

WINDOW = (2017, 2024)
QUICK = {"window": WINDOW, "by": [], "replicates": 9, "confidence": 0.8}
MODEL = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)


@pytest.fixture(scope="module")
def fit(market):
    return MODEL.fit(market.external)


@pytest.fixture(scope="module")
def three(market, fit):
    return compare_sources(market.internal, market.external, fit, market.target, **QUICK)


def test_each_row_is_the_calculation_on_its_own_data(market, fit, three):
    others = [None, market.external, fit.scale(market.external, market.target)]
    expected = [calculate(market.internal, t, window=WINDOW, by=[]).capital for t in others]
    table = three.table
    assert table["capital"].tolist() == expected
    assert ((table["lower"] < table["capital"]) & (table["capital"] < table["upper"])).all()
    assert table["lower"].tolist() == pytest.approx(three.draws.min().tolist())
    assert table.loc["scaled", "capital"] < table.loc["unscaled", "lower"]
    assert "drawn anew" in " ".join(three.summary().split())
    assert three.plot().axes[0].lines[1].get_xdata() == [expected[0]]


def test_draws_ignore_the_unit_the_order_and_the_workers(market, three):
    internal, external = (
        t.assign(amount=t["amount"] / 1370, threshold=t["threshold"] / 1370).iloc[::-1]
        for t in (market.internal, market.external)
    )
    with parallel_config(backend="threading"):
        again = compare_sources(
            internal, external, MODEL.fit(external), market.target, workers=2, **QUICK
        )
    assert 1370 * again.draws.to_numpy() == pytest.approx(three.draws.to_numpy(), rel=1e-5)


@pytest.mark.parametrize("severity", ["pooled", "model"])
def test_the_interval_includes_the_scaling(market, fit, severity):
    # Far from the fitted banks, the error of the elasticity outweighs all others.
    def spread(assets):
        options = {"frequency": 10, "threshold": 0, "severity": severity, "confidence": 0.8}
        found = compare_sources(
            None, market.external, fit, {"assets": assets}, replicates=9, **options
        )
        assert found.table.loc["internal", "note"] == "There are no internal losses."
        return np.log(found.draws["scaled"]).std()

    assert spread(1e30) > 3 * spread(1e11)


def test_cells_that_only_the_external_losses_have(market):
    internal = market.internal[market.internal["business_line"] != "Corporate Finance"]
    fit = ops.PowerLaw("log(assets)").fit(market.external)
    options = QUICK | {"by": "business_line"}
    found = compare_sources(internal, market.external, fit, market.target, **options)
    assert [len(result.cells) for result in found.results.values()] == [7, 8, 8]
    ratios = found.draws.median() / found.table["capital"]
    assert ratios.between(0.5, 2).all()


def test_too_few_internal_losses_leave_a_note(market, fit):
    with pytest.warns(DataWarning, match="Internal losses alone: There is no figure"):
        found = compare_sources(
            market.internal.iloc[:4], market.external, fit, market.target, **QUICK
        )
    assert found.table["capital"].isna().tolist() == [True, False, False]
    assert "Only 4 losses" in found.table.loc["internal", "note"]
    assert "no figure" in [text.get_text() for text in found.plot().axes[0].texts]


def test_given_coefficients_are_flagged(market):
    fit = ops.PowerLaw.from_coefficients({"Intercept": 0, "log(assets)": 0.25})
    with pytest.warns(InferenceWarning, match="cannot be refitted"):
        found = compare_sources(market.internal, market.external, fit, market.target, **QUICK)
    assert found.draws.notna().all(axis=None)


@pytest.mark.parametrize(
    "name", ["PowerLaw", "TruncatedRegression", "GAMLSS", "QuantileScaling", "LocationScale"]
)
def test_every_method_on_the_bank_penalties(penalties, name):
    external, banks, internal = penalties
    tuned = name == "LocationScale"
    fit = getattr(ops, name)("lognormal" if tuned else "log(assets)").fit(external, banks)
    options = QUICK | {"window": (2000, 2016), "by": None}
    found = compare_sources(internal, external, fit, None if tuned else {"assets": 4e11}, **options)
    assert found.results["scaled"].cells["frequency"].item() == 26 / 17
    assert (found.table["replicates"] >= 8).all()
    assert np.isfinite(found.table[["capital", "lower", "upper"]]).all(axis=None)


def test_bad_input(market, fit):
    given = (market.internal, market.external, fit, market.target)
    cases = [
        (given, {"severty": "splice"}, "Did you mean 'severity'"),
        (given, {"replicates": 5}, "at least 19"),
        (given[:3], {}, "Give the target"),
        ((*given[:2], MODEL, market.target), {}, "fitted scaling model"),
        ((given[0], fit.scale(given[1], market.target), *given[2:]), {}, "already scaled"),
        ((pd.DataFrame(), *given[1:]), {}, "no column 'amount'"),
    ]
    for arguments, options, message in cases:
        with pytest.raises(ops.InputError, match=message):
            compare_sources(*arguments, **options)
