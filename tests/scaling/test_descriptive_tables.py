import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.scaling import breakdown, describe


@pytest.mark.parametrize("by", ["business_line", "event_type", "year", "bank"])
def test_groups_equal_pandas(market, by):
    table = describe(market.external.sample(frac=1, random_state=0), by, unit=1e6)
    groups = (market.external["amount"] / 1e6).groupby(market.external[by])
    wanted = groups.describe().rename(columns={"50%": "median"})
    wanted = wanted.assign(
        total=groups.sum(), skewness=groups.skew(), kurtosis=groups.apply(pd.Series.kurt)
    )
    assert table.index.equals(wanted.index)
    np.testing.assert_allclose(table[wanted.columns], wanted, atol=1e-9)
    assert table["share"].sum() == pytest.approx(1)


def test_a_bank_table_is_described_by_its_own_rows(market):
    row = describe(market.banks, column="assets").loc["assets"]
    assert (row["count"], row["median"]) == pytest.approx((480, market.banks["assets"].median()))


def test_weights_move_the_moments_but_not_the_count(market):
    losses = market.external
    times = 1 + 3 * (losses["amount"] < 3e6)
    weighted = describe(losses.assign(weight=times)).iloc[0]
    repeated = describe(losses.loc[losses.index.repeat(times)]).iloc[0]
    assert weighted["count"] == len(losses)
    moments = ["mean", "std", "skewness", "kurtosis", "25%", "median", "75%"]
    np.testing.assert_allclose(weighted[moments], repeated[moments], rtol=0.01)


def test_a_breakdown_equals_a_cross_table(market):
    losses = market.external.head(80)
    keys = losses["year"], losses["event_type"]
    np.testing.assert_array_equal(breakdown(losses, "year", "event_type"), pd.crosstab(*keys))
    means = pd.crosstab(*keys, losses["amount"], aggfunc="mean")
    assert means.isna().any(axis=None)
    np.testing.assert_allclose(breakdown(losses, "year", "event_type", "mean"), means)
    assert breakdown(losses, "year", "quarter", "share").sum().sum() == pytest.approx(1)


def test_no_row_goes_missing(market):
    losses = market.external.copy()
    losses.loc[3, "event_type"] = None
    with pytest.raises(ops.InputError, match="'event_type' is empty in 1 row: index 3"):
        describe(losses, "event_type")
    with pytest.raises(ops.InputError, match="Did you mean 'business_line'"):
        describe(losses, "business line")
