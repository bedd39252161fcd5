import pandas as pd
import pytest

import opscale as ops
from opscale.data import match_banks
from opscale.errors import DataWarning


def test_the_fines_are_read_and_joined_with_no_wrong_match(shared, penalties):
    path = shared / "data" / "as-saved" / "ft-bank-fines.csv"
    fines = ops.read_losses(path)
    assert (len(fines), fines["bank"].nunique()) == (203, 57)
    assert fines["amount"].sum() == 111_320_940_000
    explicit = ops.read_losses(path, columns={"amount": "valuemillions"}, unit=1e6)
    pd.testing.assert_frame_equal(explicit, fines)
    names = match_banks(fines, penalties[1]).names.set_index("name")
    changed = names["bank"][names["bank"].notna() & (names["bank"] != names.index)]
    assert changed.to_dict() == {"State Street": "State Street Corp."}
    assert names.loc["PNC", "suggestion"] == "PNC Financial Services"
    assert names.loc["Citizens Republic Bancorp", "match"] == "none"


def test_the_trading_losses(shared):
    path = shared / "data" / "as-saved" / "trading-losses.csv"
    with pytest.raises(ops.InputError, match="1,959 rows"):
        ops.read_losses(path)
    with pytest.warns(DataWarning, match="Dropped|not Basel's"):
        losses = ops.read_losses(path, columns={"date": "UpdateTime"}, drop="non_positive")
    assert (len(losses), losses["amount"].sum()) == (371, 61_841_453)
    assert losses["date"].between("2013-01-01", "2013-03-31").all()
    assert {"Trading and Sales", "Retail Banking"} <= set(losses["business_line"])
    assert losses["exposure"].dtype == float


def test_the_penalties_and_the_claims(penalties, wisconsin):
    assert [len(table) for table in (*penalties, *wisconsin)] == [1062, 326, 26, 6257, 5639]
