import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.validation import compare_cells


@pytest.fixture(scope="module")
def tables():
    """Four lines: one right, one threefold too large, one tiny, one with no internal losses."""
    rng = np.random.default_rng(0)

    def table(counts):
        lines = np.repeat(list(counts), list(counts.values()))
        return pd.DataFrame({"amount": rng.lognormal(size=len(lines)), "business_line": lines})

    scaled = table({"right": 150, "wrong $^$": 150, "tiny": 20, "absent": 20})
    scaled.loc[scaled.business_line == "wrong $^$", "amount"] *= 3
    return scaled, table({"right": 60, "wrong $^$": 60, "tiny": 1})


def test_each_cell_gets_its_own_test_and_verdict(tables):
    result = compare_cells(*tables)
    assert result.table["verdict"].to_dict() == {
        "absent": "too little data to tell",
        "right": "consistent",
        "tiny": "too little data to tell",
        "wrong $^$": "inconsistent",
    }
    assert result.verdict == "inconsistent"
    assert np.isnan(result.table.loc["absent", "pvalue"])
    own = [table.amount[table.business_line == "right"] for table in tables]
    assert result.cells["right"].statistic == pytest.approx(stats.ks_2samp(*own).statistic)
    assert "3 of 4" in result.summary()
    result.plot().savefig(io.BytesIO(), dpi=30)


def test_corrections(tables):
    holm = compare_cells(*tables).table.dropna().sort_values("pvalue")
    expected = np.minimum(np.maximum.accumulate(holm["pvalue"] * [3, 2, 1]), 1)
    np.testing.assert_allclose(holm["adjusted_pvalue"], expected)
    fdr = compare_cells(*tables, correction="fdr_bh").table.dropna()
    np.testing.assert_allclose(fdr["adjusted_pvalue"], stats.false_discovery_control(fdr["pvalue"]))


def test_cells_of_two_columns_with_a_fit(market):
    fit = ops.PowerLaw("log(assets)").fit(market.external)
    scaled, internal = (
        table.assign(late=table["year"] > 2020, fraud=table["event_type"].str.contains("Fraud"))
        for table in (fit.scale(market.external, market.target), market.internal)
    )
    result = compare_cells(scaled, internal, ["late", "fraud"], fit=fit, replicates=199)
    assert result.table.index.names == ["late", "fraud"]
    alone = ops.compare(*(t[t.late & ~t.fraud] for t in (scaled, internal)), replicates=19)
    assert result.table.loc[("True", "False"), "statistic"] == pytest.approx(alone.statistic)
    assert len(result.plot().axes[0].get_yticks()) == 4


def test_bad_input(tables):
    scaled, internal = tables
    with pytest.raises(ops.InputError, match="could never reject"):
        compare_cells(scaled, internal, replicates=39)
    with pytest.raises(ops.InputError, match="Name the columns"):
        compare_cells(scaled, internal[["amount"]])
    with pytest.raises(ops.InputError, match="No cell has"):
        compare_cells(scaled, internal.assign(business_line="other"))
    with pytest.raises(ops.InputError, match="at most 200"):
        compare_cells(scaled, internal, "amount")
