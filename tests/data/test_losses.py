import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.data import check_losses
from opscale.errors import DataWarning, DroppedRowsWarning


@pytest.fixture
def losses():
    columns = {"bank": ["A", "B", "A"], "year": [2019, 2019, 2020], "amount": [5.0, 6.0, 7.0]}
    return pd.DataFrame(columns, index=[10, 20, 30])


@pytest.fixture
def banks():
    return pd.DataFrame({"bank": ["B", "A", "A"], "year": [2019, 2020, 2019], "assets": [3, 2, 1]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amount": [5, 0, -1]}, r"not positive in 2 rows: index 20 \(0\), 30 \(-1\).*--drop-non"),
        ({"amount": [5, None, 7]}, r"index 20 \(empty\)"),
        ({"amount": [5, np.inf, 7]}, "not a finite number in 1 row: index 20"),
        ({"amount": [5, "six", 7]}, r"index 20 \('six'\). Write plain numbers"),
        ({"threshold": 5.5}, r"below its threshold \(5.5\) in 1 row: index 10.*--drop-below"),
        ({"threshold": [1, None, -1]}, "empty or negative in 2 rows.*0 for none"),
        ({"weight": [1, 0, 1]}, "'weight' is not positive in 1 row: index 20"),
        ({"year": [2019, 2019.5, 2020]}, "not a whole number in 1 row: index 20"),
        ({"date": ["2019-01-01", "never", None]}, "not a date in 1 row: index 20"),
        ({"currency": ["USD", "eur", "EUR"]}, "several currencies: 'EUR', 'USD'.*--rates"),
    ],
)
def test_a_fault_names_its_rows_and_remedy(losses, change, message):
    with pytest.raises(ops.InputError, match=message):
        check_losses(losses.assign(**change))


def test_a_missing_column(losses, banks):
    with pytest.raises(ops.InputError, match="no column 'amount'.*Did you mean 'amont'.*columns="):
        check_losses(losses.rename(columns={"amount": "amont"}))
    with pytest.raises(ops.InputError, match="no column 'year' in the loss table.*'date'"):
        ops.join_banks(losses.drop(columns="year"), banks)
    with pytest.raises(ops.InputError, match="no column 'bank' in the bank table"):
        ops.join_banks(losses, banks.drop(columns="bank"))


def test_rows_are_dropped_only_on_request_and_are_then_listed(losses):
    table = losses.assign(amount=[0, 6, 7], threshold=7)
    with pytest.warns(DroppedRowsWarning) as caught:
        kept = check_losses(table, drop=["non_positive", "below_threshold"])
    assert kept.index.tolist() == [30]
    assert [w.message.rows.index.tolist() for w in caught] == [[10], [20]]
    with pytest.raises(ops.InputError, match="no losses .* after dropping"):
        check_losses(losses.assign(threshold=8), drop="below_threshold")


def test_the_year_follows_from_the_date_and_the_input_is_untouched(losses):
    table = losses.assign(year=[2001, None, None], date=["2019-05-06", "2020-01-01", "2021"])
    before = table.copy()
    assert check_losses(table)["year"].tolist() == [2001, 2020, 2021]
    pd.testing.assert_frame_equal(table, before)


def test_the_join_keeps_the_order_and_the_index(losses, banks):
    assert ops.join_banks(losses, banks)["assets"].to_dict() == {10: 1, 20: 3, 30: 2}


def test_the_join_equals_a_merge(market):
    losses = market.external.drop(columns="assets").sample(frac=1, random_state=0)
    expected = losses.merge(market.banks, on=["bank", "year"], how="left")
    joined = ops.join_banks(losses, market.banks).reset_index(drop=True)
    pd.testing.assert_frame_equal(joined, expected)


def test_numbers_and_text_name_the_same_bank(losses, banks):
    joined = ops.join_banks(losses.assign(bank=[1.0, 2.0, 1.0]), banks.assign(bank=list("211")))
    assert joined["assets"].tolist() == [1, 3, 2]


def test_a_quarterly_join():
    banks = pd.DataFrame({"bank": "A", "year": 2019, "quarter": [1, 2], "assets": [1, 2]})
    losses = pd.DataFrame({"bank": "A", "date": ["2019-04-01", "2019-03-31"], "amount": 1})
    assert ops.join_banks(losses, banks)["assets"].tolist() == [2, 1]
    with pytest.raises(ops.InputError, match="no bank-year-quarter .*'A 2019 3'"):
        ops.join_banks(losses.assign(date="2019-07-01"), banks)


def test_a_loss_with_no_bank_year(losses, banks):
    losses = losses.assign(year=[2019, 2020, 2020])
    with pytest.raises(ops.InputError, match=r"index 20 \('B 2020'\).*--drop-unmatched"):
        ops.join_banks(losses, banks)
    with pytest.warns(DroppedRowsWarning, match="no bank-year.*index 20"):
        assert ops.join_banks(losses, banks, drop_unmatched=True).index.tolist() == [10, 30]
    with pytest.raises(ops.InputError, match="for any loss"):
        ops.join_banks(losses.assign(year=1999), banks, drop_unmatched=True)


def test_a_duplicated_bank_year(losses, banks, saved):
    with pytest.raises(ops.InputError, match=r"repeats .* index 1 \('A 2019'\), 2 .*Keep one"):
        ops.join_banks(losses, banks.assign(year=2019))
    with pytest.raises(ops.InputError, match=r"banks.csv: row 2 \('A 2019'\), 4 "):
        ops.read_banks(saved("bank,year\nA,2019\nB,2019\nA,2019\n", "banks.csv"))


def test_a_column_in_both_tables_keeps_the_losses_values(losses, banks):
    with pytest.warns(DataWarning, match="'assets' is in both"):
        assert ops.join_banks(losses.assign(assets=9), banks)["assets"].tolist() == [9] * 3


def test_a_checked_table_does_not_meet_the_file_parser_again(tiny, monkeypatch):
    losses = check_losses(tiny.external.assign(date=tiny.external["date"].dt.strftime("%Y-%m-%d")))
    monkeypatch.delattr("opscale.data.parsing.raw.Column.of")
    monkeypatch.delattr("opscale.data.parsing.raw.Column.coded")
    fit = ops.PowerLaw("log(assets)").fit(losses.drop(columns="assets"), tiny.banks)
    assert fit.scale(losses, tiny.target)["date"].equals(losses["date"])
