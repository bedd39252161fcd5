"""A sheet or a file for each year."""

import pytest

import opscale as ops
from opscale.errors import DataWarning, collect

HEADER = ["Event ID", "Date", "Loss"]
YEARS = {
    "2022": [HEADER, ["A", "13/02/2022", 10], ["B", "01/03/2022", 20]],
    "2023": [["Losses of 2023"], ["EVENT ID", "Loss ($000)", "Date"], ["C", 3, "01/02/2023"]],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sheet", [["2022", "2023"], (2022, 2023), [0, 1], "*", "all"])
def test_sheets_are_stacked_each_in_its_own_layout_and_unit(workbook, sheet):
    table = ops.read_losses(workbook(**YEARS, Notes=[["Read me"]]), sheet=sheet)
    assert table["amount"].tolist() == [10, 20, 3000]
    assert table["Event ID"].tolist() == ["A", "B", "C"]
    assert table["date"].dt.month.tolist() == [2, 3, 2]  # the first sheet settles the order


def test_files_are_stacked_and_errors_name_their_file(saved):
    files = [saved("Bank,Loss\nA,5\n", "losses-2022.csv"), saved("Bank;Loss\nB;6,5\n", "2023.csv")]
    assert ops.read_losses(files).to_numpy().tolist() == [["A", 5, 2022], ["B", 6.5, 2023]]
    with pytest.raises(ops.InputError, match=r"row 2 of losses-2022.csv \(5\)"):
        ops.read_losses(files, 6)
    with pytest.raises(ops.InputError, match="in the list twice"):
        ops.read_losses([*files, files[0]])
    with pytest.raises(ops.InputError, match="list of files is empty"):
        ops.read_losses([])


def test_an_event_may_have_postings_in_several_files(saved):
    files = [saved(f"Event ID,Year,Loss\n7,{y},{y}\n", f"{y}.csv") for y in (2023, 2022)]
    events = ops.read_losses(files, event="Event ID")
    assert events[["year", "amount"]].to_numpy().tolist() == [[2022, 4045]]


def test_bank_tables_are_stacked(workbook):
    sheets = {str(y): [["Bank", "Assets"], ["A", y]] for y in (2022, 2023)}
    table = ops.read_banks(workbook(**sheets), sheet="*")
    assert table[["year", "assets"]].to_numpy().tolist() == [[2022, 2022], [2023, 2023]]


def test_currencies_are_not_mixed(saved):
    files = [saved(f"Bank,Loss ({c})\nA,10\n", f"{c}.csv") for c in ("EUR", "USD")]
    with pytest.raises(ops.InputError, match="EUR in EUR.csv and USD in USD.csv"):
        ops.read_losses(files)
    table = ops.read_losses(files, 5, to_currency="USD", rates={"EUR": 2})
    assert table[["amount", "threshold"]].to_numpy().tolist() == [[20, 10], [10, 5]]


def test_parts_that_overlap_or_differ_are_pointed_out(saved):
    first = saved("Year,Loss,Threshold\n2022,5,1\n2023,6,1\n", "a.csv")
    with pytest.warns(DataWarning) as caught:
        ops.read_losses([first, saved("Year,Loss\n2023,6\n2024,7\n", "b.csv")], 1)
    assert "1 rows of 'b.csv' are also in an earlier" in str(caught[-1].message)
    with pytest.warns(DataWarning, match="'business_line' is not in a.csv"):
        ops.read_losses([first, saved("Year,Loss,BL,Threshold\n2024,7,RB,1\n", "c.csv")])
    with pytest.warns(DataWarning, match="gross and net losses.*'Net Loss' in d.csv"):
        ops.read_losses([first, saved("Year,Net Loss,Threshold\n2024,7,1\n", "d.csv")])


def test_a_warning_that_every_sheet_draws_is_given_once(workbook):
    sheets = {str(y): [["Business Line", "Loss"], ["Cards", y]] for y in range(2020, 2024)}
    with collect(quiet=True) as warned:
        ops.read_losses(workbook(**sheets), sheet="*")
    assert ["not Basel's" in str(warning) for warning in warned] == [True]


@pytest.mark.parametrize(
    ("other", "options", "hidden"),
    [
        ([HEADER, ["C", "2023-01-01", 5]], {"sheet": "Data"}, []),
        ([HEADER, ["C", "2023-01-01", 5]], {}, ["Other"]),
        ([["Event ID", "Date", "Betrag"], ["C", "2023-01-01", 5]], {}, []),
        ([[name, "2023-01-01", 5] for name in "CDEFG"], {"sheet": "*"}, []),
        ([["Year", "Total Loss"], [2022, 30]], {"sheet": "*"}, []),
    ],
)
def test_a_skipped_sheet_that_looks_like_data_is_named(workbook, other, options, hidden):
    path = workbook(Data=YEARS["2022"], Other=other, hidden=hidden)
    with pytest.warns(DataWarning, match=r"skipped: 'Other' \(\d rows?"):
        assert ops.read_losses(path, **options)["amount"].sum() == 30


@pytest.mark.filterwarnings("error")
def test_a_list_of_fields_and_a_bank_table_are_not_taken_for_losses(workbook):
    path = workbook(
        fields=[["firm", "who paid"], ["year", "year of payment"], ["loss", "in dollars"]],
        events=[["firm", "year", "loss"], ["A", 2020, 10], ["B", 2021, 20]],
        banks=[["firm", "year", "assets"], ["A", 2020, 7], ["B", 2021, 8], ["C", 2021, 9]],
    )
    assert ops.read_losses(path)["amount"].sum() == 30
    assert ops.read_banks(path)["assets"].sum() == 24
