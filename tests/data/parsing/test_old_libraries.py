"""Files that early releases of pandas or python-calamine misread. CI runs the lowest too."""

import datetime as dt
import io

import pandas as pd
import xlsxwriter

import opscale as ops
from opscale.data import check_losses

PADDED = "00000000000000001234567.89"


def read_workbook(*rows):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            sheet.write_row(i, 0, row)
    return ops.read_losses(io.BytesIO(content.getvalue()))


def test_an_open_ended_date_is_kept():
    table = read_workbook(["Loss", "Closed"], [1e6, dt.date(9999, 12, 31)], [2e6, None])
    assert table["Closed"].iloc[0].year == 9999
    assert table["Closed"].isna().tolist() == [False, True]


def test_a_header_may_span_two_lines():
    assert read_workbook(["Bank", "Loss\r\nAmount"], ["A", 1e6])["amount"].tolist() == [1e6]


def test_leading_zeros_cost_no_digit():
    text = "bank,amount\n" + "".join(f"A,{1000 + i}.5\n" for i in range(400)) + f"B,{PADDED}\n"
    assert ops.read_losses(io.BytesIO(text.encode()))["amount"].iloc[-1] == 1234567.89
    assert check_losses(pd.DataFrame({"amount": [PADDED]}))["amount"].item() == 1234567.89
