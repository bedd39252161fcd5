"""Totals, error cells, consortium codes, vendors' columns and wide bank tables."""

import datetime as dt
import io
import struct

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import DataWarning, collect


def read(content, *arguments, **options):
    return ops.read_losses(io.StringIO(content), *arguments, **options)


@pytest.mark.parametrize(
    "label", ["Total {}", "{} Total", "Total", "Subtotal", "Sum of retail", "TOTAL FY{}", ""]
)
def test_a_total_that_carries_a_date_is_left_out(label):
    years = {2021: [31, 49], 2022: [72, 48, 5], 2023: [17]}
    lines = ["Event ID,Event Date,Amount"]
    for year, losses in years.items():
        lines += [f"OR-{loss},{year}-03-14,{loss}" for loss in losses]
        lines.append(f"{label.format(year)},{year}-12-31,{sum(losses)}")
    with pytest.warns(DataWarning, match="Left out as a total: 3 rows"):
        assert read("\n".join(lines))["amount"].sum() == 222


@pytest.mark.parametrize("label", ["FY2022", "All events", "Jahreswert"])
def test_totals_are_known_by_their_sums_under_any_label(label):
    rows = [("A", 31), ("B", 49.5), (label, 80.5), ("C", 72), ("D", 48), (label + "+", 120)]
    content = "Ref,Date,Amount\n" + "".join(f"{ref},2022-12-31,{x}\n" for ref, x in rows)
    with pytest.warns(DataWarning, match="Left out as a total: 2 rows .*row 4 .* 7"):
        assert read(content)["amount"].sum() == 200.5


@pytest.mark.parametrize("losses", [[10, 10, 20, 10, 10, 20], [1, 2, 3, 4, 5, 9, 7], [1, 2, 3, 8]])
def test_losses_that_add_up_by_coincidence_are_kept(losses):
    content = "Year,Amount\n" + "".join(f"2022,{loss}\n" for loss in losses)
    assert read(content)["amount"].tolist() == losses


def test_totals_in_the_middle_of_a_long_file_are_found():
    losses = np.random.default_rng(0).integers(1, 100, (2, 3000))
    lines = ["Reference,Year,Amount"]
    for year, amounts in zip((2022, 2023), losses, strict=True):
        lines += [f"E{year}{i},{year},{amount}" for i, amount in enumerate(amounts)]
        lines += [f"Total {year},{year},{amounts.sum()}"] * (year == 2022)
    assert read("\n".join(lines))["amount"].sum() == losses.sum()


def test_a_dated_total_that_does_not_add_up_is_kept_and_pointed_out():
    with pytest.warns(DataWarning, match="looks like a total.*row 4"):
        read("Ref,Date,Amount\nA,2022-01-31,5\nB,2022-02-28,6\nTotal,2022-12-31,20\n")


def with_error(kind, error, places):
    """A workbook whose second sheet has three losses, and an error in some cells."""
    rows = [["Bank", "Loss", "Threshold"], ["A", 20, 10], ["B", 30, 10], ["C", 70, 10]]
    content = io.BytesIO()
    if kind == "xls":
        book = pytest.importorskip("xlwt").Workbook()
        book.add_sheet("Notes").write(0, 0, "Read me")
        sheet = book.add_sheet("Data")
    else:
        book = pytest.importorskip("xlsxwriter").Workbook(content, {"in_memory": True})
        book.add_worksheet("Notes").write(0, 0, "Read me")
        sheet = book.add_worksheet("Data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if (i, j) not in places:
                sheet.write(i, j, cell)
            elif kind == "xls":
                sheet.row(i).set_cell_error(j, error.replace("#N/A", "#N/A!"))
            else:
                sheet.write_formula(i, j, "=A9/B9", None, error)
    book.save(content) if kind == "xls" else book.close()
    return io.BytesIO(content.getvalue())


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#N/A"])
@pytest.mark.parametrize("places", [[(2, 2)], [(2, 0)], [(3, 0), (3, 1), (3, 2)]])
def test_an_error_cell_is_refused_by_its_row(kind, error, places):
    with pytest.raises(ops.InputError, match=rf"row {places[0][0] + 1} \('{error}'\)"):
        ops.read_losses(with_error(kind, error, places), 5)


def test_errors_are_no_banks_events_or_levels_in_any_language():
    with pytest.raises(ops.InputError, match=r"'Bank' holds a spreadsheet error .*'#BEZUG!'"):
        read("Bank;Loss\nA;5\n#BEZUG!;6\n")
    with pytest.raises(ops.InputError, match=r"'Ref' holds a spreadsheet error in 2 rows"):
        read("Ref,Loss\nA,5\n#REF!,6\n#N/A,7\n", event="Ref")
    with pytest.warns(DataWarning, match="'Region' holds a spreadsheet error .*row 5"):
        read("Region,Loss\nEU,5\nEU,7\nEU,6\n#REF!,9\n")


def test_a_formula_with_no_saved_value_is_not_an_empty_cell():
    with pytest.raises(ops.InputError, match=r"row 3 \('=A9/B9'\)"):
        ops.read_losses(with_error("xlsx", "", [(2, 2)]), 5)


def test_an_old_workbooks_formula_errors_and_epoch():
    xlwt = pytest.importorskip("xlwt")

    def save(threshold):
        book, content = xlwt.Workbook(), io.BytesIO()
        book.dates_1904 = True
        sheet = book.add_sheet("Data")
        for j, (header, cell) in enumerate(
            {"Date": 42093, "Loss": 9, "Threshold": threshold}.items()
        ):
            sheet.write(0, j, header)
            sheet.write(1, j, cell)
        book.save(content)
        return content.getvalue()

    assert ops.read_losses(io.BytesIO(save(1)))["date"][0] == pd.Timestamp("2019-03-31")
    empty, error = (
        struct.pack("<4B2xH", kind, 0, code, 0, 0xFFFF) for kind, code in ((3, 0), (2, 23))
    )
    with pytest.raises(ops.InputError, match="#REF!"):
        ops.read_losses(io.BytesIO(save(xlwt.Formula("1/0")).replace(empty, error)), 1)


def test_day_numbers_of_another_epoch_are_pointed_out():
    with pytest.warns(DataWarning, match="1940-01-10.* 2010-01-11"):
        read("date,loss\n14620,5000\n14700,7000\n")


def test_consortium_codes_and_names():
    lines = [
        "BL0301",
        "bl 0302 - Card Services",
        "BL0502",
        "Clearing",
        "BL0901",
        "BL0902",
        "BL1001",
    ]
    types = ["EL0401", "EL05 - Disasters & Public Safety", "Technology & Infrastructure Failure"]
    frame = pd.DataFrame({"Business Line Code": lines, "Event Type Code": (types * 3)[:7]})
    with pytest.warns(DataWarning, match="kept: 'BL09', 'BL10'"):
        table = ops.read_losses(frame.assign(Loss=1))
    expected = [ops.data.BUSINESS_LINES[i] for i in (2, 2, 4, 4)] + ["BL09", "BL09", "BL10"]
    assert table["business_line"].tolist() == expected
    assert tuple(table["event_type"][:3]) == ops.data.EVENT_TYPES[3:6]
    mapped = ops.read_losses(frame.assign(Loss=1), categories={"business_line": {"BL09": "RB"}})
    assert mapped["business_line"][5] == "Retail Banking"


def test_consortium_codes_are_known_under_any_header():
    table = read("Line Level 2,EL Code,Loss\nBL0301,EL0401,5\n")
    assert table.loc[0, ["Line Level 2", "business_line", "event_type"]].tolist() == [
        "BL0301",
        "Retail Banking",
        "Clients, Products and Business Practices",
    ]


def test_of_three_dates_the_occurrence_is_taken_and_named():
    content = "Date of Discovery,Date of Occurrence,Date of Recognition,Loss\n"
    content += "2021-01-05,2020-12-30,2022-01-01,5\n"
    with pytest.warns(DataWarning, match="'Date of Occurrence', and not .*Discovery.*Recognition"):
        assert read(content)["year"][0] == 2020
    with collect(quiet=True) as warned:
        assert read(content, columns={"date": "Date of Recognition"})["year"][0] == 2022
    assert warned == []


@pytest.mark.parametrize(
    "header", ["Shareholder Equity ($M)", "Total Stockholders' Equity ($M)", "Equity ($M)"]
)
def test_equity_is_brought_to_plain_units(header):
    assert read(f"Loss,{header}\n1,6400\n")["equity"][0] == 6.4e9


def test_a_guessed_amount_is_named_wherever_it_matters():
    content = "year,cost,volume,net_loss\n2020,120000,40,30\n2021,70000,15,0\n"
    with pytest.raises(ops.InputError, match="'net_loss' is not positive.*amount.: .cost"):
        read(content)
    with pytest.raises(ops.InputError, match="'net_loss'. is below its threshold"):
        read(content, 1000, drop="non_positive")
    with pytest.warns(DataWarning) as caught:
        read(content, drop="non_positive")
    assert ["'net_loss'" in str(w.message) for w in caught] == [True, True]
    assert "'cost' could be it too" in str(caught[0].message)
    with collect(quiet=True) as warned:
        assert read(content, columns={"amount": "cost"})["amount"].sum() == 190_000
    assert warned == []


def test_small_refusals_and_messages():
    assert (
        ops.read_banks(io.StringIO("Bank,Year,Assets ($bil)\nA,2020,80.5"))["assets"][0] == 8.05e10
    )
    for spelled in ("1m", "1,000,000", "1e6", "1 000 000", "1000k"):
        assert read("amount\n2000000\n", spelled)["threshold"][0] == 1e6
    with pytest.raises(ops.InputError) as refusal:
        read("Country,Price\nNarnia,100\n")
    assert "Did you mean" not in str(refusal.value)
    with pytest.warns(DataWarning, match="--column bank=name"):
        read("name,year,penalty\nAlpha,2020,9000\n")


def test_an_odd_column_is_pointed_out_only_when_it_is_used():
    content = "loss,ticket\n" + "".join(f"{50 + i},{i % 2}\n" for i in range(9)) + "60,UNKNOWN\n"
    with collect(quiet=True) as warned:
        table = read(content)
    assert warned == []
    with pytest.raises(ops.InputError, match="'ticket' is not a finite number .*UNKNOWN"):
        ops.PowerLaw("ticket").fit(table)


LONG = [["A", 2021, 8e3], ["A", 2022, 9e3], ["B", 2021, 41e3], ["B", 2022, 42e3]]


@pytest.mark.parametrize(
    "content",
    [
        "Bank,2021,2022\nA,8000,9000\nB,41000,42000\n",
        "Total assets\n\nBank;FY2021;FY2022\nA;8.000,0;9.000,0\nB;41.000,0;42.000,0\n",
        "Bank,FY21,FY22\nA,8000,9000\nB,41000,42000\nTotal,49000,51000\n",
        "Bank,Assets 2021 ($000),Assets 2022 ($000)\nA,8,9\nB,41,42\n",
        "Bank,2021 ($000),2022 ($000)\nA,8,9\nB,41,42\n",
        "Bank,assets_2021,assets_2022\nA,8000,9000\nB,41000,42000\n",
        "Bank,31/12/2021,31/12/2022\nA,8k,9k\nB,41k,42k\n",
        "Bank,2021A,2022A\nA,8000,9000\nB,41000,42000\n",
        "Bank,Dec-21,Dec-22\nA,8000,9000\nB,41000,42000\n",
        "Bank,Item,2021,2022\nA,Total assets ($000),8,9\nB,Total assets ($000),41,42\n",
        ",2021,2022\nA,8000,9000\nB,41000,42000\n",
        "Bank,2020,2021,2022\nA,,8000,9000\nB,n/a,41000,42000\n",
    ],
)
def test_a_bank_table_with_a_column_for_each_year(content):
    table = ops.read_banks(io.StringIO(content))
    assert list(table) == ["bank", "year", "assets"]
    assert table.to_numpy().tolist() == LONG


def test_a_wide_sheet_with_numbers_or_dates_as_headers(workbook):
    for periods in ([2021, 2022], [dt.date(2021, 12, 31), dt.date(2022, 12, 31)]):
        rows = [["Peers"], ["Bank", *periods], ["A", 8e3, 9e3], ["B", 41e3, 42e3]]
        assert ops.read_banks(workbook(Data=rows)).to_numpy().tolist() == LONG


def test_a_wide_table_may_hold_other_sizes():
    def banks(content, **options):
        return ops.read_banks(io.StringIO(content), **options).to_dict("records")

    assert banks("Bank,2021\nA,8\n", wide="revenue", unit=1e3) == [
        {"bank": "A", "year": 2021, "revenue": 8e3}
    ]
    assert banks("Bank,Region,Assets 2021Q4,Staff 2021Q4\nA,EU,8,3\n") == [
        {"bank": "A", "year": 2021, "quarter": 4, "Region": "EU", "assets": 8, "Staff": 3}
    ]
    assert banks("Bank,Item,2021\nA,Staff,3\nB,Assets,9\nA,Assets,8\nB,Staff,4\n") == [
        {"bank": "A", "year": 2021, "assets": 8, "Staff": 3},
        {"bank": "B", "year": 2021, "assets": 9, "Staff": 4},
    ]
    with pytest.raises(ops.InputError, match="'2020/21' .*spans two years"):
        banks("Bank,2020/21,2021/22\nA,8,9\n")
    with pytest.warns(DataWarning, match='wide="revenue"'):
        banks("Revenue by year\nBank,2021,2022\nA,8,9\n")
    with pytest.raises(ops.InputError, match=r"row 2 under 2022 \('x'\)"):
        banks("Bank,2021,2022\nA,8,x\n")
    with pytest.raises(ops.InputError, match="more than one column for 2021"):
        banks("Bank,2021,2021\nA,8,9\n")
    with pytest.raises(ops.InputError, match="no column for each year"):
        banks("Bank,Year,Assets\nA,2021,8\n", wide="revenue")
