"""Amounts, units, dates, headers and categories."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.data import BUSINESS_LINES, EVENT_TYPES
from opscale.data.loading import load_banks, load_losses, require_shared_used
from opscale.data.parsing import numbers
from opscale.errors import DataWarning


def file(columns, separator=";"):
    stream = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(stream, delimiter=separator).writerows(rows)
    return io.StringIO(stream.getvalue())


def read(name, *cells, separator=";", **options):
    columns = {"id": ["x"] * len(cells), "amount": [1] * len(cells), name: cells}
    return ops.read_losses(file(columns, separator), **options)


SPELLINGS = {
    "1,234,567.89": 1234567.89,
    "1.234.567,89": 1234567.89,
    "1 234 567,89": 1234567.89,
    "1\xa0234\u202f567.89": 1234567.89,
    "1'234'567.89": 1234567.89,
    "1\u2019234\u2019567": 1234567,
    "12,34,567.89": 1234567.89,
    "0,125": 0.125,
    "1234.567": 1234.567,
    ".5": 0.5,
    "1,5E+06": 1.5e6,
    "$1,200.50": 1200.5,
    "US$ 12": 12,
    "1.200,50 €": 1200.5,
    "Rs. 1,00,000": 1e5,
    "Rs.500": 500,
    "CHF 1'000.-": 1000,
    "R 250": 250,
    "12k": 12e3,
    "$1.1M": 1.1e6,
    "2.5MM": 2.5e6,
    "£4.35bn": 4.35e9,
    "1,5 Mio. EUR": 1.5e6,
    "3 million": 3e6,
    "5 kEUR": 5e3,
    "2 crore": 2e7,
    "(1,200.50)": -1200.5,
    "$(12)": -12,
    "($1.5M)": -1.5e6,
    "-$12": -12,
    "12-": -12,
    "\u221212": -12,
    "\uff11\uff12": 12,
    '="12"': 12,
}
NOT_NUMBERS = [
    *("about 5", "5 to 10", "5-10", "1,23.4", "1.2.3", "12 34", "<5", "5+", "--5", "(5", "(-5)"),
    *("5%", "100 CR", "100¹", "#DIV/0!", "inf", "1e999", "1_000", "5 km", "$5€", "2019-01-01"),
]


@pytest.mark.parametrize(("cell", "value"), SPELLINGS.items())
def test_spellings_of_a_number(cell, value):
    assert read("assets", cell)["assets"][0] == value


@pytest.mark.parametrize("cell", NOT_NUMBERS)
def test_what_is_not_one_number_is_refused(cell):
    with pytest.raises(ops.InputError, match="'amount' is not a (finite )?number .*row 3"):
        read("amount", "7", cell)


def test_long_columns_are_read_exactly_as_short_ones():
    rng = np.random.default_rng(0)
    shapes = [*SPELLINGS, *NOT_NUMBERS, "1.234", "0", "0.00", "n/a", "12345678901234567.5"]
    cells = [
        "".join(str(rng.integers(10)) if c in "123456789" else c for c in shape)
        for shape in shapes * 30
    ]
    quick, slow = numbers._read_by_shape(cells), numbers._read_each(cells)
    np.testing.assert_array_equal(quick[0], slow[0])
    assert quick[1] == slow[1]


@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_unclear_mark_is_a_question(separator, cell, point, comma):
    with pytest.raises(ops.InputError, match=r"row 3\) is .*--decimal"):
        read("amount", "12", cell, separator=separator)
    for mark, value in ((".", point), (",", comma)):
        assert read("amount", "12", cell, separator=separator, decimal=mark)["amount"][1] == value


def test_the_column_or_the_file_settles_the_mark():
    assert read("amount", "1.234", "2,5")["amount"].tolist() == [1234, 2.5]
    assert read("amount", "1.234", "2.5")["amount"].tolist() == [1.234, 2.5]
    assert read("amount", "1,234", separator=",")["amount"][0] == 1234
    assert read("amount", "1.234", separator=",")["amount"][0] == 1.234
    assert read("amount", "1.234", separator=",", decimal=",")["amount"][0] == 1234
    assert ops.read_losses(file({"amount": ["1.234"], "ratio": ["0,5"]}))["amount"][0] == 1234
    assert ops.read_losses(io.StringIO("amount\n12,5\n7\n"))["amount"].tolist() == [12.5, 7]


def test_section_numbers_do_not_settle_the_mark():
    with pytest.raises(ops.InputError, match="--decimal"):
        ops.read_losses(file({"amount": ["1.234"], "level": ["4.1"]}))


def test_both_marks_in_one_column_are_refused():
    with pytest.raises(ops.InputError, match=r"row 4 \('3,5'\)"):
        read("amount", "1.5", "2.5", "3,5")


def test_other_columns_pass_through():
    columns = {"amount": [1, 2], "Id": ["007", "12"], "Region": ["NA", "EU"], "n": [3, 4]}
    columns |= {"share": ["12,5%", "n/a"], "Closed": ["TRUE", "false"], "Cost ($M)": [1, 2]}
    table = ops.read_losses(file(columns))
    assert table.iloc[0].to_dict() == {
        **{"amount": 1, "Id": "007", "Region": "NA", "n": 3},
        **{"share": 0.125, "Closed": True, "Cost ($M)": 1},
    }


def test_a_word_in_another_numeric_column_is_named():
    with pytest.warns(DataWarning, match="'staff' is not a number .*row 6"):
        assert read("staff", 1, 2, 3, 4, "many")["staff"][0] == "1"


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Loss Amount ($M)", 1e6),
        ("Loss Amount\n($ millions)", 1e6),
        ("LOSS (USD mn)", 1e6),
        ("Loss USDm", 1e6),
        ("loss_musd", 1e6),
        ("amount_m", 1e6),
        ("valuemillions", 1e6),
        ("Loss [Mio. €]", 1e6),
        ("Loss \uff08$M\uff09", 1e6),
        ("Gross Loss ($000)", 1e3),
        ("Gross Loss (£'000s)", 1e3),
        ("Loss (x 1,000)", 1e3),
        ("Loss in thousands of dollars", 1e3),
        ("Loss kEUR", 1e3),
        ("Loss (TEUR)", 1e3),
        ("Loss (€bn)", 1e9),
        ("Loss (Rs crore)", 1e7),
        ("Loss Amount (USD)", 1),
        ("GrossLoss", 1),
        ("Amount of loss, EUR", 1),
    ],
)
def test_a_unit_in_the_header(header, unit):
    assert ops.read_losses(file({"bank": ["A"], header: [2.5]}))["amount"][0] == 2.5 * unit


@pytest.mark.parametrize("header", ["Losses over $1M", "Loss (> $1,000)", "Plan B", "M Bank loss"])
def test_what_only_looks_like_a_unit(header):
    assert (
        ops.read_losses(file({header: [2], "id": [1]}), columns={"amount": header})["amount"][0]
        == 2
    )


def test_a_unit_is_applied_once():
    def amount(cell, **options):
        return ops.read_losses(file({"Loss ($M)": [cell], "id": [1]}), **options)["amount"][0]

    assert amount("2") == amount("2", unit=1e6) == amount("2M") == amount("2000k") == 2e6
    with pytest.warns(DataWarning, match="in thousands, as unit="):
        assert amount("2", unit=1e3) == 2e3


def test_a_loss_at_the_threshold_survives_its_unit():
    cells = [f"{i / 1e4:.4f}" for i in range(157, 3000)]
    table = read("amount", *cells, unit=1e6, threshold=15700)
    assert table["amount"].tolist() == list(range(15700, 300000, 100))


def test_each_column_has_its_own_unit():
    columns = {"Loss ($M)": [2], "Threshold": [1], "Assets ($bn)": [3], "Revenue ($000)": [4]}
    row = ops.read_losses(file(columns)).iloc[0].to_dict()
    assert row == {"amount": 2e6, "threshold": 1e6, "assets": 3e9, "revenue": 4e3}
    banks = {"bank": ["A"], "year": [2019], "assets": [3], "Loans ($M)": [2], "staff": [5]}
    table = ops.read_banks(
        file(banks), unit={"assets": 1e3, "staff": 10}, columns={"loans": "Loans ($M)"}
    )
    assert table.iloc[0].tolist() == ["A", 2019, 3e3, 2e6, 50]


@pytest.mark.parametrize(
    ("content", "unit", "row"),
    [
        ("Amounts in USD millions\nid,amount\n1,2\n", 1e6, [1, 2e6]),
        ("id,amount\n1,2\n1,2\nAll amounts in thousands\n", 1e3, [1, 2e3]),
        ("Losses in thousands and assets in millions\nid,amount\n1,2\n", 1e3, [1, 2e3]),
        ("Unit,amount\n$M,2\n", 1e6, ["$M", 2e6]),
        ("id,Loss (mil)\n1,2\n", 1e3, [1, 2e3]),
        ("Loss ($M),Threshold\n2,1000000\n", {"threshold": 1}, [2e6, 1e6]),
    ],
)
def test_an_unclear_unit_is_a_question(content, unit, row):
    with pytest.raises(ops.InputError, match="--unit"):
        ops.read_losses(io.StringIO(content))
    assert ops.read_losses(io.StringIO(content), unit=unit).iloc[0].tolist() == row


def test_a_row_of_units_counts_as_the_header():
    assert ops.read_losses(io.StringIO("bank,Loss\n,$000\nA,2\n"))["amount"].tolist() == [2e3]
    banks = ops.read_banks(io.StringIO("bank,year,salary\n,,USD\nA,2019,5\n"))
    assert banks.iloc[0].to_dict() == {"bank": "A", "year": 2019, "salary": 5}
    named = ops.read_losses(io.StringIO("bank,Brutto\n,TEUR\nA,2\n"), columns={"amount": "Brutto"})
    assert named["amount"].tolist() == [2e3]


def test_the_larger_threshold_holds():
    table = ops.read_losses(file({"amount": [9, 9, 9], "threshold": [2, 7, ""]}), 5)
    assert table["threshold"].tolist() == [5, 7, 5]


@pytest.mark.parametrize(
    "cell",
    [
        *("2019-03-31", "2019/3/31", "20190331", "31/03/2019", "3/31/2019", "31.03.2019"),
        *("31.3.19", "31-Mar-19", "31 March 2019", "March 31st, 2019", "Sun, 31 Mar 2019"),
        *("31. März 2019", "31MAR2019", "31MAR2019:10:15:00", "2019年3月31日", "43555", "43555,75"),
        *("2019-03-31T23:30:00-05:00", "2019-03-31T00:00:00.000Z", "31/03/2019 08:55:21 PM"),
        *("2019-03-31 00:30:00 UTC", "3/31/19 9:05 a.m."),
    ],
)
def test_spellings_of_a_date(cell):
    table = read("date", cell)
    assert (table["date"][0], table["year"][0]) == (pd.Timestamp("2019-03-31"), 2019)


def test_the_whole_column_settles_the_order():
    assert read("date", "01/02/2019", "13/02/2019")["date"][0].month == 2
    assert read("date", "01/02/2019", "02/13/2019")["date"][0].month == 1
    assert read("Date (mm/dd/yyyy)", "01/02/2019")["date"][0].month == 1
    with pytest.raises(ops.InputError, match="row 2 .*--dayfirst or --monthfirst"):
        read("date", "01/02/2019", "03/03/2019")
    assert read("date", "01/02/2019", dayfirst=True)["date"][0].month == 2
    assert read("date", "01/02/2019", dayfirst=False)["date"][0].month == 1
    with pytest.raises(ops.InputError, match="day first in .*row 2 .*month first in .*row 3"):
        read("date", "13/02/2019", "02/13/2019")
    with pytest.raises(ops.InputError, match="not a date.*--dayfirst"):
        read("date", "13/02/2019", dayfirst=False)


@pytest.mark.parametrize("cell", ["2019-02-30", "soon", "12", "2019 Q5", "31/12/9999", "19-03-68"])
def test_what_is_not_a_date_is_refused(cell):
    with pytest.raises(ops.InputError, match="not a date .*row 3"):
        read("date", "2019-01-01", cell)


@pytest.mark.parametrize("name", ["date", "year", "quarter"])
@pytest.mark.parametrize("cell", ["2019Q3", "2019-q3", "Q3 2019", "Q3/19", "3Q19", "3Q2019"])
def test_quarters(name, cell):
    assert read(name, cell)[["year", "quarter"]].iloc[0].tolist() == [2019, 3]


def test_a_bare_year_is_not_given_a_day():
    table = read("date", "2019", "FY2020")
    assert table["year"].tolist() == [2019, 2020]
    assert "date" not in table
    mixed = read("date", "2019", "2020-05-06", "Mar 2021")
    assert mixed["year"].tolist() == [2019, 2020, 2021]
    assert mixed["date"].isna().tolist() == [True, False, False]


def test_many_time_stamps():
    stamps = pd.date_range("2019-01-01", periods=25_000, freq="37min")
    assert (read("date", *stamps.astype(str))["date"] == stamps.normalize()).all()


@pytest.mark.parametrize(
    ("dates", "quarters"),
    [(["2019-03-31", "2019-06-30"], [1, 2]), (["2019-12-31", "2020-12-31"], [])],
)
def test_a_bank_table_with_several_dates_a_year_is_quarterly(dates, quarters):
    table = ops.read_banks(file({"bank": ["A", "A"], "date": dates}))
    assert list(table.get("quarter", [])) == quarters


def test_a_vendors_headers():
    headers = {
        "Firm Name": ("bank", "A"),
        "Parent Name": ("Parent Name", "B"),
        "DATE OF OCCURRENCE": ("date", "2019-03-31"),
        "Basel Business Line - Level 1": ("business_line", "RBr"),
        "Basel Business Line - Level 2": ("Basel Business Line - Level 2", "Cards"),
        "Event Risk Category": ("event_type", "CPBP"),
        "Loss Amount (USD)": ("amount", 5),
        "Current Value of Loss ($M)": ("Current Value of Loss ($M)", 6),
        "Total Assets": ("assets", 7),
    }
    table = ops.read_losses(file({header: [cell] for header, (_, cell) in headers.items()}))
    assert list(table) == [name for name, _ in headers.values()] + ["year"]


def test_two_candidates_are_a_question():
    columns = {"Gross Loss": [5], "Net Loss": [4]}
    with pytest.raises(ops.InputError, match="'Gross Loss', 'Net Loss'.*--column"):
        ops.read_losses(file(columns))
    table = ops.read_losses(file(columns), columns={"amount": "net loss"})
    assert table.iloc[0].to_dict() == {"Gross Loss": 5, "amount": 4}


def test_our_own_name_wins_but_not_silently():
    with pytest.warns(DataWarning, match="not 'Net Loss'"):
        assert ops.read_losses(file({"amount": [5], "Net Loss": [4]}))["amount"][0] == 5
    table = ops.read_losses(file({"amount": [5], "Net": [4]}), columns={"amount": "Net"})
    assert table.iloc[0].to_dict() == {"amount_in_file": 5, "amount": 4}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (None, "no column 'amount' .*'Betrag'.*--column amount="),
        ({"amount": "Betrg"}, "Did you mean 'Betrag'"),
        ({"Betrag": "amount"}, "our name and then the file's"),
        ({"amount": "Betrag", "assets": "Betrag"}, "both 'amount' and 'assets'"),
    ],
)
def test_wrong_columns(columns, message):
    with pytest.raises(ops.InputError, match=message):
        ops.read_losses(file({"Art": ["x", "y"], "Betrag": [5, 6]}), columns=columns)


def test_a_shared_column_applies_to_the_files_that_have_it():
    shared = {"amount": ["Brutto", "Schaden"], "bank": "Wer"}
    readings = [
        load_losses(file({"Wer": ["A"], "Brutto": [5]}), shared_columns=shared),
        load_losses(file({"bank": ["A"], "Schaden": [6]}), shared_columns=shared),
        load_banks(file({"Wer": ["A"], "year": [7 + 2000]}), shared_columns=shared),
    ]
    assert [r.table.loc[2].tolist() for r in readings] == [["A", 5], ["A", 6], ["A", 2007]]
    require_shared_used(shared, readings)
    with pytest.raises(ops.InputError, match="Did you mean 'Brutto'"):
        require_shared_used({"amount": "Bruto"}, readings)


@pytest.mark.parametrize(
    ("name", "basel", "short", "codes"),
    [
        ("business_line", BUSINESS_LINES, "CF T&S RB CB P&S AS AM RBr", ["BL{}", "bl 0{}"]),
        ("event_type", EVENT_TYPES, "IF EF EPWS CPBP DPA BDSF EDPM", ["ET{}", "EL{}", "el-0{}"]),
    ],
)
def test_basel_categories(name, basel, short, codes):
    short = short.split()
    forms = [short, [s.lower() for s in short], [b.upper().replace("AND", "&") for b in basel]]
    forms += [[code.format(i + 1) for i in range(len(basel))] for code in codes]
    forms += [[f"{b} ({s})" for b, s in zip(basel, short, strict=True)]]
    forms += [[f"{codes[0].format(i + 1)} - {b}" for i, b in enumerate(basel)]]
    for cells in forms:
        assert tuple(read(name, *cells)[name]) == basel


def test_other_categories_are_kept_and_listed():
    cells = ["Insurance", "BL9", "3", "BL3 - Cards", "Retail"]
    with pytest.warns(DataWarning, match="'3', 'BL3 - Cards', 'BL9', 'Insurance', 'Retail'"):
        assert read("business_line", *cells)["business_line"].tolist() == cells


def test_the_users_mapping_comes_first_and_the_spelling_is_kept(saved):
    lines = {"Business Line": ["cards", "cards", "BL1", "RB"], "amount": [1, 2, 3, 4]}
    as_file = saved("column,from,to\nBusiness Line,Cards,RB\nbusiness_line,BL1,Treasury\n")
    for mapping in ({"business_line": {"Cards": "RB", "BL1": "Treasury"}}, as_file):
        reading = load_losses(file(lines), categories=mapping)
        assert reading.table["business_line"].tolist()[1:3] == ["Retail Banking", "Treasury"]
        assert reading.spellings["business_line"] == {"Retail Banking": "cards", "Treasury": "BL1"}
        assert not reading.warnings
    for mapping in ({"Cards": "RB"}, {"line": {"Cards": "RB"}}):
        with pytest.raises(ops.InputError, match="categories"):
            ops.read_losses(file(lines), categories=mapping)


def test_a_mapping_for_a_column_that_is_not_there_is_pointed_out():
    with pytest.warns(DataWarning, match="no column 'event_type'"):
        read("bank", "A", categories={"event_type": {"Theft": "EF"}})


def test_years_with_no_century_are_kept_and_pointed_out():
    with pytest.warns(DataWarning, match="no century"):
        assert read("year", 18, 19)["year"].tolist() == [18, 19]


def test_one_bank_in_two_cases_is_pointed_out():
    with pytest.warns(DataWarning, match="'BANK A', 'Bank A'"):
        read("bank", "Bank A", "BANK A")
    with pytest.warns(DataWarning, match="'Asia', 'asia.'"):
        read("region", "Asia", "Asia", "Asia", "asia.")
