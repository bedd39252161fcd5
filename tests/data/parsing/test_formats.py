"""One clean table, saved in many ways, is always the same table."""

import codecs
import datetime as dt
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.data.parsing import limits
from opscale.errors import DataWarning

ROWS = [
    ["bank", "date", "business_line", "amount"],
    ["Société Générale", dt.date(2019, 3, 31), "Retail Banking", 1200.5],
    ["Bank, B", dt.date(2020, 1, 2), "Trading and Sales", 3400000],
    ["Bank C", dt.date(2021, 12, 15), "Retail Banking", 560.25],
]
TOTAL = 3401760.75
EXPECTED = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"date": "datetime64[s]"})
EXPECTED["year"] = [2019, 2020, 2021]
HEADER, *LINES = EXPECTED[ROWS[0]].to_csv(index=False).splitlines()
BODY = "\n".join(LINES) + "\n"
CLEAN = f"{HEADER}\n{BODY}"


def text(**options):
    return EXPECTED[ROWS[0]].to_csv(index=False, lineterminator="\n", **options)


def same(source, **options):
    pd.testing.assert_frame_equal(ops.read_losses(source, **options), EXPECTED)


FORMS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "mixed ends": CLEAN.replace("\n", "\r\n", 2),
    "no last end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": text(sep=";"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "all quoted": text(quoting=1),
    "space after separator": text(quoting=1).replace('","', '", "'),
    "sep line": "sep=;\n" + text(sep=";"),
    "unusual sep line": "sep=~\r\n" + text(sep="~"),
    "title": "Losses, by bank\n\n" + CLEAN,
    "padded title": "Losses,,,\n,,,\n" + CLEAN,
    "title with commas over semicolons": "One, two, three, four, five\n" + text(sep=";"),
    "details": "Bank,All\nDate,2024-01-31\nRows,3\n\n" + CLEAN,
    "counts in titles": "Top 1000 losses\nThreshold: $1,000\nM&T Bank\n" + CLEAN,
    "comment": "# Losses above $1 million\n" + CLEAN,
    "group names": "Who,,What,\n" + CLEAN,
    "merged header": "bank,date,Details,\n,,business_line,amount\n" + BODY,
    "units row": f"{HEADER}\n,yyyy-mm-dd,,USD\n{BODY}",
    "empty rows": f"{HEADER}\n\n{LINES[0]}\n,,,\n  \n{LINES[1]}\n{LINES[2]}\n\n\n",
    "empty columns": "".join(f",{line},,\n" for line in [HEADER, *LINES]),
    "trailing separator in data": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "line break in header": 'Bank,Date,"Business\nLine","Loss\r\nAmount"\n' + BODY,
    "repeated header": f"{HEADER}\n{LINES[0]}\n{HEADER}\n{LINES[1]}\n{LINES[2]}\n",
    "spaces": CLEAN.replace("\n", " \n").replace("Bank C", " Bank\xa0C"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "padded with NUL": CLEAN.replace("Bank C", "Bank C\0\0"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_text_file_in_any_form_is_the_same_table(saved, form):
    same(saved(FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(saved, encoding):
    same(saved(text(sep="\t"), encoding=encoding))


def test_western_text_is_read_and_the_assumption_stated(saved):
    with pytest.warns(DataWarning, match="cp1252.*'Société'.*--encoding"):
        same(saved(CLEAN, encoding="cp1252"))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Сбербанк", "cp1251"),
        ("みずほ銀行", "cp932"),
        ("中国银行", "gbk"),
        ("Bank Śląski", "cp1250"),
    ],
)
def test_other_code_pages_are_asked_for(saved, name, encoding):
    path = saved(f"bank,amount\nA,1\n{name},2\n", encoding=encoding)
    with pytest.raises(ops.InputError, match="Line 3 .*--encoding"):
        ops.read_losses(path)
    assert ops.read_losses(path, encoding=encoding)["bank"][1] == name


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file(saved):
    with pytest.raises(ops.InputError, match="Line 4 .* not UTF-8"):
        ops.read_losses(saved(CLEAN.encode().replace(b"Bank C", b"Bank \xeb")))


@pytest.mark.parametrize(
    "last",
    [
        f"Total,,,{TOTAL}",
        f"GRAND TOTAL:,,,{TOTAL}",
        f",,Sum,{TOTAL}",
        f",Total,,{TOTAL}",
        f",,,{TOTAL}",
        'Total (3 losses),,,"$3,401,761"',
        "Total,,,999",
        f"All banks,,,{TOTAL}",
        f"Total,,All,{TOTAL}",
        f"\nTotal,,,{TOTAL}\nAverage,,,1133920.25\n\nSource: the vendor",
    ],
)
def test_a_total_row_is_left_out_and_named(saved, last):
    with pytest.warns(DataWarning, match="Left out as a (total|note)"):
        same(saved(CLEAN + last))


def test_subtotals_are_left_out(saved):
    content = "bank,amount\nA,1\nA,2\nA Total,3\nB,4\nB,5\nB Total,9\nGrand Total,12\n"
    assert ops.read_losses(saved(content))["amount"].tolist() == [1, 2, 4, 5]


@pytest.mark.parametrize("bank", ["Total", "Total System Services", "TotalBank"])
def test_a_firm_named_total_is_data(saved, bank):
    table = ops.read_losses(saved(f"bank,year,amount\nA,2019,5\nB,2019,6\n{bank},2020,7\n"))
    assert table["bank"].tolist() == ["A", "B", bank]


def test_a_last_loss_that_happens_to_equal_the_sum_is_data(saved):
    assert len(ops.read_losses(saved("bank,amount\nA,5\nB,6\nC,11\n"))) == 3


def test_a_bare_sum_under_a_lone_column_is_questioned(saved):
    with pytest.warns(DataWarning, match="looks like a total.*row 5"):
        ops.read_losses(saved("amount\n1250\n600\n75\n1925\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bank,amount\nA,5\nB,1,234\n", "more cells than the header's 2 in .*row 3"),
        ("bank,amount\nB,1,234\nA,5\n", "more cells than the header's 2 in .*row 2"),
        ("bank,amount,\nA,5,\nB,1,234\n", "more cells than the header's 2 in .*row 3"),
        ("bank,amount,year\nA,5,2019\nB,2020\n", "fewer cells than the header's 3 in .*row 3"),
        ('bank,amount\nA,5\n"B,6\nC,7\n', "quote in row 3 .* never closed"),
        ('bank,year,amount\n"A,2019,5\nB",2019,6\n', "holds whole rows .*row 2"),
        ("amount,amount\n1,2\n", "more than one column named 'amount'"),
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("bank,amount\n", "no losses"),
        ("A,2019,5\nB,2019,6\n", "which has 'A', '2019', '5'"),
        ("Art;Betrag;Wer\nLoss;5;Bank\nLoss;6;Bank\n", "which has 'Art', 'Betrag'"),
        ("bank,amount\nA,5\nBank of New York Mellon Corp,\n", r"row 3 \(empty"),
        ("bank,amount\nA,5\nB,1e400\n", "not a (finite )?number .*row 3"),
        ("<html><table>", "web page"),
        ("%PDF-1.7", "PDF"),
        # No timestamp: the bytes are in the test's name, which parallel workers must agree on.
        (gzip.compress(b"amount\n1\n", mtime=0), "compressed"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"PK\x03\x04 cut off", "as a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "as a workbook"),
        (codecs.BOM_UTF16_LE + b"a", "not utf-16"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(ops.InputError, match=message):
        ops.read_losses(saved(content))


def test_rows_may_end_before_columns_that_we_do_not_use(saved):
    with pytest.warns(DataWarning, match="fewer cells .*row 3"):
        table = ops.read_losses(saved("bank,amount,remark\nA,5,late\nB,6\n"))
    assert table["amount"].tolist() == [5, 6]


def test_errors_name_the_row_that_a_spreadsheet_shows(saved):
    content = 'Losses\n\nbank,amount,text\nA,5,"two\nlines"\n\nB,-1,\n'
    with pytest.raises(ops.InputError, match=r"losses.csv: row 6 \(-1\)"):
        ops.read_losses(saved(content))


@pytest.mark.parametrize(
    ("separator", "late", "value"),
    [(",", '"1,234"', 1234), (",", "$2M", 2e6), (";", "1.234,5", 1234.5), (";", "0,5", 0.5)],
)
def test_a_spelling_that_first_appears_far_down_is_read(saved, separator, late, value):
    lines = ["bank,amount", *(f"A,{i + 1}" for i in range(400))]
    content = "\n".join(lines).replace(",", separator) + f"\n007{separator}{late}\n"
    assert ops.read_losses(saved(content)).iloc[-1].tolist() == ["007", value]


def test_an_unclear_number_far_down_is_a_question(saved):
    with pytest.raises(ops.InputError, match="row 402.*--decimal"):
        ops.read_losses(saved("bank;amount\n" + "A;5\n" * 400 + "A;1.000\n"))


def test_text_that_never_repeats_is_checked_like_any_other(saved):
    content = "ref,text,amount\n" + "".join(f'EV{i} ,"a, {i}",1\n' for i in range(400))
    with pytest.warns(DataWarning, match="a total: .*row 403"):
        table = ops.read_losses(saved(content + " ,,\nTotal,,400\n"))
    assert (len(table), table.iloc[-1].tolist()) == (400, ["EV399", "a, 399", 1])
    with pytest.raises(ops.InputError, match="fewer cells .*row 402"):
        ops.read_losses(saved(content + "EV400,1\n"))


def test_codes_keep_their_zeros_after_a_long_run_of_names(saved):
    table = ops.read_losses(saved("bank,amount\n" + "A,1\n" * 400 + "007,1\n" * 600_000))
    assert set(table["bank"].unique()) == {"A", "007"}


@pytest.mark.parametrize("name", ["losses.xlsx", "losses.xls"])
def test_a_workbook_with_notes_titles_and_a_total(workbook, name):
    rows = [["Losses"], [], *([None, *row] for row in ROWS), [], [None, "Total", None, None, TOTAL]]
    same(workbook(name, Notes=[["Read me"], ["Amount"]], Empty=[], Data=rows))


def test_a_workbook_is_known_by_its_content(workbook, saved):
    same(saved(workbook(Data=ROWS).read_bytes(), "export.csv"))
    same(saved(text(sep="\t"), "export.xls"))


def test_two_sheets_of_losses_are_a_question(workbook):
    path = workbook(Old=[["amount"], [1]], New=ROWS, Older=[["bank", "loss"], ["A", 1]])
    with pytest.raises(ops.InputError, match="'New', 'Older'.*--sheet"):
        ops.read_losses(path)
    for sheet in ("New", 1, "1"):
        same(path, sheet=sheet)
    with pytest.raises(ops.InputError, match="Did you mean 'New'"):
        ops.read_losses(path, sheet="Neww")
    same(workbook(New=ROWS, Old=ROWS[:2], hidden=["Old"]))


def test_one_workbook_can_hold_the_losses_and_the_banks(workbook):
    path = workbook(Losses=ROWS, Banks=[["Bank", "Year", "Assets ($M)"], ["A", 2019, 1.5]])
    same(path)
    assert ops.read_banks(path).to_numpy().tolist() == [["A", 2019, 1.5e6]]


def test_day_numbers_follow_the_workbooks_epoch(workbook):
    rows = [["date", "amount"], [42093, 1], [dt.date(2019, 3, 31), 2]]
    dates = ops.read_losses(workbook(Data=rows, date_1904=True))["date"]
    assert dates.tolist() == [pd.Timestamp("2019-03-31")] * 2


@pytest.mark.parametrize("cell", [True, dt.date(2019, 5, 1)])
def test_a_cell_of_another_type_is_no_amount(workbook, cell):
    with pytest.raises(ops.InputError, match="not a number .*row 3"):
        ops.read_losses(workbook(Data=[["amount"], [1], [cell]]))


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path = tmp_path / "losses.parquet"
    EXPECTED[ROWS[0]].set_index("bank").to_parquet(path)
    same(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ops.InputError, match=r"opscale\[parquet\]"):
        ops.read_losses(path)


def test_a_data_frame_is_read_like_a_file_and_left_alone():
    frame = pd.DataFrame(ROWS[1:], columns=["Firm", "Date", "BL", "Loss"], index=[7, 7, 9])
    frame["Loss"] = ["1,200.50", "$3.4M", 560.25]
    before = frame.copy()
    same(frame)
    pd.testing.assert_frame_equal(frame, before)
    typed = EXPECTED.astype({"bank": "category", "amount": "Float64", "year": "Int32"})
    same(typed.assign(date=typed["date"].dt.tz_localize("Asia/Tokyo")))


def test_a_data_frames_other_columns_keep_their_types():
    rating = pd.Categorical(["B", "A"], ["B", "A"], ordered=True)
    frame = pd.DataFrame({"amount": 1.0, "rating": rating, "lag": pd.to_timedelta([1, 2], "D")})
    pd.testing.assert_frame_equal(ops.read_losses(frame), frame)


def test_open_files():
    same(io.StringIO(CLEAN))
    same(io.BytesIO(CLEAN.encode("utf-16")))


def test_options_that_cannot_apply_are_refused(saved, workbook):
    for source, option in [
        (saved(CLEAN), {"sheet": "Data"}),
        (saved(CLEAN), {"encoding": "klingon"}),
        (saved(CLEAN), {"decimal": ";"}),
        (saved(CLEAN), {"dayfirst": "yes"}),
        (saved(CLEAN), {"unit": 0}),
        (saved(CLEAN), {"drop": "zeros"}),
        (saved(CLEAN), {"columns": "amount"}),
        (saved(CLEAN), {"sizes": ["loans"]}),
        (workbook(Data=ROWS), {"encoding": "cp1252"}),
    ]:
        with pytest.raises(ops.InputError, match=next(iter(option))):
            ops.read_losses(source, **option)


def test_a_wrong_path_gets_the_nearest_name(saved):
    path = saved(CLEAN)
    with pytest.raises(ops.InputError, match="Did you mean 'losses.csv'"):
        ops.read_losses(path.with_name("loses.csv"))
    with pytest.raises(ops.InputError, match="Cannot read"):
        ops.read_losses(path.parent)
    with pytest.raises(ops.InputError, match="not ndarray"):
        ops.read_losses(np.ones(3))


@pytest.mark.parametrize("limit", ["bytes", "rows", "columns", "cells"])
def test_limits(saved, workbook, monkeypatch, limit):
    monkeypatch.setitem(limits.LIMITS, limit, 2)
    for path in (saved(CLEAN), workbook(Data=ROWS)):
        with pytest.raises(ops.InputError, match=f"{limit}, and the limit is 2"):
            ops.read_losses(path)


def test_a_workbook_is_measured_before_it_is_unpacked(workbook, monkeypatch):
    path = workbook(Data=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/large.bin", bytes(2_000_000))
    monkeypatch.setitem(limits.LIMITS, "bytes unpacked", 1_000_000)
    with pytest.raises(ops.InputError, match="bytes unpacked"):
        ops.read_losses(path)


def test_a_stray_cell_in_the_far_corner_does_not_exhaust_the_memory(tmp_path):
    import xlsxwriter

    def save(cell):
        with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["amount", 5])
            sheet.write(100_000, 1500, cell, book.add_format({"bold": True}))
        return tmp_path / "far.xlsx"

    with pytest.raises(ops.InputError, match="limit"):
        ops.read_losses(save("x"))
    assert ops.read_losses(save(None))["amount"].tolist() == [5]
