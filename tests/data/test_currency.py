import io

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.data import convert_currency, restate
from opscale.data.currency import refuse_different_currencies
from opscale.errors import DataWarning

MIXED = "year,amount,threshold,assets,currency\n2019,100,100,1000,EUR\n2020,200,50,2000,usd\n"
TO_USD = {"to_currency": "USD", "rates": {"EUR": 1.5, "GBP": 2}}


def read(content, *arguments, **options):
    return ops.read_losses(io.StringIO(content), *arguments, **options)


@pytest.mark.parametrize(
    "content",
    [
        MIXED,
        "id,amount\n1,€100\n2,$200\n",
        "id,Loss (USD)\n1,€100\n2,200\n",
        "Loss (USD),Threshold (EUR)\n100,5\n",
    ],
)
def test_mixed_currencies_without_rates_are_refused(content):
    with pytest.raises(ops.InputError, match="EUR.*--rates"):
        read(content)


def test_conversion_moves_thresholds_and_sizes():
    table = read(MIXED, **TO_USD)
    moved = table[["amount", "threshold", "assets"]].to_numpy().tolist()
    assert moved == [[150, 150, 1500], [200, 50, 2000]]
    assert table["currency"].tolist() == ["USD", "USD"]
    assert table["original_currency"].tolist() == ["EUR", "USD"]
    pd.testing.assert_frame_equal(convert_currency(table, {"EUR": 1.5}, "USD"), table)


def test_signs_and_headers_name_the_currency():
    assert read("id,amount\n1,€100\n2,$200\n3,£1k\n", **TO_USD)["amount"].tolist() == [
        150,
        200,
        2e3,
    ]
    assert read("Loss (€M),Assets (£M)\n1,1\n", **TO_USD).iloc[0].tolist() == [1.5e6, 2e6]
    assert convert_currency(read("id,Loss (EUR)\n1,2\n"), {"EUR": 1.5}, "USD")["amount"][0] == 3
    canadian = read("id,amount\n1,$100\n", currency="CAD", to_currency="USD", rates={"CAD": 0.75})
    assert canadian["amount"][0] == 75


def test_a_converted_amount_beside_its_original_currency_is_not_converted_again():
    content = "Loss Amount (USD),Currency\n100,EUR\n200,GBP\n"
    for table in (read(content), read(content, **TO_USD)):
        assert table["amount"].tolist() == [100, 200]
        assert table["original_currency"].tolist() == ["EUR", "GBP"]


def test_a_lone_sign_among_plain_amounts_is_pointed_out():
    with pytest.warns(DataWarning, match="currency only in .*row 4"):
        read("id,amount\n1,5\n2,6\n3,€7\n")


def test_the_threshold_is_in_the_files_currency():
    assert read("id,Loss (EUR)\n1,100\n", 100, **TO_USD)["threshold"][0] == 150
    assert read("id,amount\n1,100\n", 100, currency="EUR", **TO_USD)["threshold"][0] == 150
    mixed = "amount,currency\n100,EUR\n200,GBP\n"
    with pytest.raises(ops.InputError, match="--threshold-currency"):
        read(mixed, 10, **TO_USD)
    for named, expected in {"own": [15, 20], "USD": [10, 10], "EUR": [15, 15]}.items():
        assert read(mixed, 10, threshold_currency=named, **TO_USD)["threshold"].tolist() == expected


def test_rates_by_year_in_every_form(saved):
    table = pd.DataFrame(
        {"year": [2020, 2019, 2019], "amount": 10, "currency": ["EUR", "EUR", "GBP"]}
    )
    for rates in (
        {"EUR": {2019: 1.5, 2020: 3}, "GBP": 2},
        {"eur": {"2019": 1.5, "2020": 3}, "GBP": {"2019": 2}},
        saved("Currency;Year;Rate\nEUR;2019;1,5\nEUR;2020;3\nGBP;2019;2\n"),
    ):
        assert convert_currency(table, rates, "USD")["amount"].tolist() == [30, 15, 20]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (MIXED, {"rates": {"GBP": 2}}, "no rate for EUR in .*row 2"),
        (MIXED, {"rates": {"EUR": {2020: 1}}}, r"no rate for EUR in the year .*\(2019\)"),
        (MIXED, {"rates": {"EUR": 0}}, "not positive"),
        (MIXED, {"rates": {"EUR": 1, "USD": 0.9}}, "USD itself is not 1"),
        (MIXED, {"rates": pd.DataFrame({"currency": "EUR", "rate": [1, 2]})}, "repeats"),
        (MIXED, {"rates": pd.DataFrame({"EUR": [1]})}, "needs the columns"),
        (MIXED, {"to_currency": None}, "both rates= and to_currency="),
        ("id,amount\n1,5\n", {}, "currency is not stated.*--currency"),
        ("id,Loss (EUR)\n1,5\n", {"currency": "GBP"}, "is in EUR, but"),
        ("amount,currency\n$5,EUR\n", {}, "not in the row's currency"),
    ],
)
def test_unusable_rates_and_currencies(content, options, message):
    with pytest.raises(ops.InputError, match=message):
        read(content, **TO_USD | options)


def test_a_bank_table_is_converted_and_ratios_stay():
    content = (
        "bank,year,assets,Revenue,loans,ratio,ccy\nA,2019,10,4,2,0.1,EUR\nB,2019,10,4,2,0.1,GBP"
    )
    with pytest.raises(ops.InputError, match="several currencies"):
        ops.read_banks(io.StringIO(content))
    table = ops.read_banks(io.StringIO(content), sizes=["loans"], **TO_USD)
    assert table.iloc[0, 2:6].tolist() == [15, 6, 3, 0.1]


def test_joined_sizes_keep_the_bank_tables_currency():
    banks = ops.read_banks(io.StringIO("bank,year,Assets (GBP)\nA,2019,10\n"))
    joined = ops.join_banks(read("bank,year,Loss (EUR)\nA,2019,2\n"), banks)
    assert convert_currency(joined, **TO_USD).iloc[0].tolist() == ["A", 2019, 3, 20]


def test_two_loss_tables_in_different_currencies():
    euros, silent = read("id,Loss (EUR)\n1,2\n"), read("id,amount\n1,2\n")
    refuse_different_currencies(euros, silent, read("amount,currency\n1,eur\n"))
    with pytest.raises(ops.InputError, match="EUR .* and USD .*--rates"):
        refuse_different_currencies(euros, silent, read("id,amount\n1,$2\n"))


def test_restating_moves_thresholds_and_sizes(saved):
    table = pd.DataFrame({"year": [2019, 2021], "amount": 100, "threshold": 100, "assets": 1000})
    prices = {2019: 80, 2020: 100, 2021: 125}
    for form in (prices, pd.Series(prices), saved("Year,CPI\n2019,80\n2020,100\n2021,125\n")):
        result = restate(table, form, 2020)
        assert result.iloc[:, 1:].to_numpy().tolist() == [[125, 125, 1250], [80, 80, 800]]
    with pytest.raises(ops.InputError, match="prices of 2020 already"):
        restate(result, prices, 2021)
    with pytest.raises(ops.InputError, match=r"no value for the year .*index 1 \(2021\)"):
        restate(table, {2019: 80}, 2019)
    with pytest.raises(ops.InputError, match="whole of 2024"):
        restate(table, prices, 2024)


def test_a_quarterly_index():
    prices = {f"2019Q{q}": level for q, level in enumerate([90, 100, 100, 110], start=1)}
    table = pd.DataFrame({"date": ["2019-02-01", "2019-12-31"], "amount": [90, 110]})
    np.testing.assert_allclose(restate(table, prices, 2019)["amount"], 100)
