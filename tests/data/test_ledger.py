"""Postings are summed into events."""

import io
import re

import pandas as pd
import pytest

import opscale as ops
from opscale.errors import DataWarning, DroppedRowsWarning, collect

HEADER = "Event ID,Event Date,Posting Type,Amount\n"
ROWS = [
    "A,2023-02-01,Loss,40000",
    "A,2022-12-15,Provision,60000",
    "A,2023-08-01,Recovery,-20000",
    "B,2023-03-20,Loss,50000",
    "B,2023-03-20,Loss,9000000",
    "B,2023-03-21,Reversal,-9000000",
    "C,2023-05-25,Loss,6000",
    "C,2023-05-26,Loss,6000",
    "D,2023-06-14,Near miss,0",
]
LEDGER = HEADER + "\n".join(ROWS)
GROSS, NET = [100_000, 50_000, 12_000], [80_000, 50_000, 12_000]


def read(content, *arguments, event="Event ID", **options):
    return ops.read_losses(io.StringIO(content), *arguments, event=event, **options)


def amounts(*arguments, **options):
    return read(*arguments, **options)["amount"].tolist()


def test_postings_are_summed_before_the_threshold_and_dated_by_the_first():
    with pytest.warns(DroppedRowsWarning, match=r"row 10 \('D'\)") as caught:
        events = read(LEDGER, 1e4)
    assert len(caught) == 1
    assert events["amount"].tolist() == GROSS
    assert events["recovery"].tolist() == [20_000, 0, 0]
    assert events["year"].tolist() == [2022, 2023, 2023]
    assert events["date"][0] == pd.Timestamp("2022-12-15")
    assert amounts(LEDGER, 1e4, net=True) == NET


def test_the_order_of_the_postings_does_not_matter():
    backward = read(HEADER + "\n".join(ROWS[::-1]), 1e4)[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(backward, read(LEDGER, 1e4))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (LEDGER.replace("Recovery,-", "Recovery,"), {}),
        (LEDGER.replace(",-", ","), {}),
        (LEDGER.replace("-20000", "(20000)"), {}),
        (LEDGER.replace("Recovery", "INSURANCE RECOVERY"), {}),
        (LEDGER.replace("Posting Type", "Art"), {}),
        (LEDGER.replace("Event Date", "Posting Date"), {}),
        (LEDGER.replace("A,2023-02", "a ,2023-02"), {}),
        (LEDGER.replace("Recovery", "Erstattung"), {"recoveries": {"Posting Type": "erstattung"}}),
        (LEDGER + "\nB,2023-09-01,Recovery,-500\nB,2023-09-02,Reversal,500", {}),
        (LEDGER + "\nB,2023-09-01,Recovery,-500\nB,2023-09-02,Recovery reversal,500", {}),
        (LEDGER + "\nE,2023-09-01,Loss,70000\nE,2023-09-02,Reversal,-70000", {}),
        (LEDGER + "\nF,2023-09-01,Recovery,-500", {}),
        (LEDGER.replace("Recovery,-", "REC,"), {}),
        (LEDGER.replace("Recovery,-", "Insurance refund,"), {}),
        (LEDGER.replace("Provision", "Recovery costs").replace("Loss", "Unrecoverable"), {}),
        (re.sub(r",(-?)(\d+)$", r",-\1\2", LEDGER, flags=re.M).replace("--", ""), {}),
        (
            re.sub(r",(\d+)$", r",\1,", LEDGER, flags=re.M)
            .replace(",-", ",,")
            .replace("Amount", "Debit,Credit"),
            {},
        ),
        (
            re.sub("Loss|Provision|Reversal|Near miss", "N", LEDGER)
            .replace("Recovery,-", "Y,")
            .replace("Posting Type", "Is Recovery"),
            {},
        ),
    ],
)
def test_every_convention_gives_the_same_events(content, options):
    assert amounts(content, 1e4, **options) == GROSS
    assert amounts(content, 1e4, net=True, **options) == NET


def test_credits_are_subtracted():
    assert amounts("Event ID,Dr/Cr,Amount\nA,D,900\nA,C,200\n") == [700]


def test_a_negative_posting_of_an_unknown_kind_is_pointed_out():
    with pytest.warns(DataWarning, match="taken as reversals.*'Erstattung'.*--recovery"):
        assert amounts(LEDGER.replace("Recovery", "Erstattung")) == NET


def test_without_event_a_repeated_identifier_is_named_and_dropping_is_not_advised():
    with pytest.raises(ops.InputError, match='event="Event ID"') as refusal:
        read(LEDGER, 1e4, event=None)
    assert "--drop" not in str(refusal.value)
    with pytest.warns(DataWarning, match="'Event ID' repeats .*'A'.*--event"):
        read(LEDGER, event=None, drop="non_positive")


def test_identifiers_belong_to_their_bank_and_stay_text():
    content = "Event ID,Bank,Amount\n1.1,X,5\n1.10,X,6\n1.1,Y,7\n1.1,X,1\n"
    assert amounts(content) == [6, 6, 7]
    with collect(quiet=True) as warned:
        read("Event ID,Bank,Amount\n1,X,5\n1,Y,7\n", event=None)
    assert warned == []
    with pytest.raises(ops.InputError, match="'Event ID' is empty .*row 3"):
        read("Event ID,Amount\nA,5\n,6\n")
    with pytest.raises(ops.InputError, match="Did you mean 'Event ID'"):
        read(LEDGER, event="Evnt ID")


def test_cents_that_reach_the_threshold_exactly_do():
    assert 0.7 + 0.1 < 0.8
    assert amounts("Event ID,Amount\nA,0.7\nA,0.1\n", 0.8) == [0.8]


def test_postings_are_converted_before_they_are_summed():
    content = "Event ID,Currency,Amount\nA,EUR,100\nA,USD,50\n"
    with pytest.raises(ops.InputError, match="several currencies"):
        read(content)
    assert amounts(content, to_currency="USD", rates={"EUR": 1.5}) == [200]
    content = "Event ID,Currency,Amount,Recovery\nA,EUR,100,10\nA,USD,50,10\n"
    assert read(content, to_currency="USD", rates={"EUR": 1.5})["Recovery"].tolist() == [25]


def test_near_misses_and_credit_losses_are_left_out_on_request_and_listed():
    content = "Event ID,Type,Credit Related,Amount\nA,Loss,N,5\nB,Near miss,N,900\n"
    content += "C,Loss,Yes,7\nC,Loss,,1\n"
    with pytest.warns(DataWarning, match='Near misses .*row 3.*--exclude "Type=Near miss"'):
        assert amounts(content) == [5, 900, 8]
    with pytest.warns(DroppedRowsWarning) as caught:
        assert amounts(content, exclude={"type": "near-miss", "Credit Related": "Y"}) == [5]
    assert [w.message.rows.index.tolist() for w in caught] == [[3], [4, 5]]
    with pytest.warns(DataWarning, match="Did you mean 'Near miss'"):
        read(content, exclude={"Type": "Near mis"})


def test_columns_of_recoveries_are_subtracted_in_their_own_units():
    content = "Gross Loss ($M),Direct Recovery ($000),Indirect Recovery\n2,500,0.25\n3,,0\n"
    assert amounts(content, event=None) == [2e6, 3e6]
    assert amounts(content, event=None, net=True) == [1.25e6, 3e6]
    assert amounts("Net Loss,Recovery\n5,2\n", event=None, net=True) == [5]
    with pytest.warns(DataWarning, match="no recoveries were found"):
        read("Loss,Year\n5,2020\n", event=None, net=True)


def test_an_event_that_spans_business_lines_is_pointed_out():
    with pytest.warns(DataWarning, match="differ in 'business_line'"):
        events = read("Event ID,Year,Business Line,Amount\nA,2021,RB,5\nA,2020,CB,1\n")
    assert events["business_line"].tolist() == ["Commercial Banking"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Event ID,Buchungsart,Amount\nA,Verlust,9\nA,Regress,2\nB,Verlust,5",
            "labelled 'Regress' ",
        ),
        ("Event ID,Type,Amount\nA,Loss,9\nB,Gain,2", "Gains .*row 3.*Type=Gain"),
        ("Event ID,Status,Amount\nA,Open,9\nA,Cancelled,2", "Withdrawn .*Status=Cancelled"),
        ("Event ID,Amount\nA,9\nA,9\nB,2\nB,2\nC,5", "same amount in 4 rows"),
        ("Event ID,Amount\nA,-9\nB,-2", "every sign was changed"),
    ],
)
def test_postings_that_may_be_misread_draw_one_warning(content, message):
    with pytest.warns(DataWarning, match=message) as caught:
        read(content)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_recoveries_in_a_column_of_their_own_postings():
    content = "Event ID,Gross Loss,Recovery\nA,100,0\nA,30,\nA,,20\n"
    assert amounts(content) == [130]
    assert amounts(content, net=True) == [110]


@pytest.mark.parametrize("header", ["Incident No.", "evt_id", "OpRisk ID", "Event Code", "Ticket"])
def test_a_repeated_identifier_is_noticed_under_other_headers(header):
    with pytest.warns(DataWarning, match=f'event="{header}"'):
        read(f"{header},Amount\nA,6\nA,4\nB,3\nC,2\n", event=None)


def test_dropping_a_reversal_names_the_loss_that_it_reversed():
    with pytest.warns(DataWarning, match=r"may reverse, the losses .*row 2 \(900\)"):
        read("Year,Amount\n2020,900\n2020,-900\n2021,5\n", event=None, drop="non_positive")
