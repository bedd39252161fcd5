import io

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.data.quality import quality_warnings
from opscale.study.cli.check import check_file

pytestmark = pytest.mark.filterwarnings("error")
FAULTY = """Loss events

Firm;Event Date;Business Line;Loss (€M)
Alpha;31.01.2019;RB;1,5
Alpha;31.01.2019;RB;1,5
Beta;01.02.2019;Insurance;0
Beta;02.02.2019;RB;(2,5)
Beta;03.02.2019;RB;
Gamma Inc;04.02.2019;RB;0,5
"""


def check(content, *arguments, **options):
    return check_file(io.StringIO(content), *arguments, **options)


def test_every_fault_is_listed_at_once_with_its_rows():
    result = check(FAULTY, 1e6)
    assert not result.usable
    expected = [("missing", 8), ("zero", 6), ("negative", 7), ("below its threshold", 9)]
    for fault, (kind, row) in zip(result.faults, expected, strict=True):
        assert f"is {kind} in 1 row of the file: row {row}" in fault
    assert any("'Insurance'" in warning for warning in result.warnings)
    assert any("repeated in 1 row of the file: row 5" in warning for warning in result.warnings)


def test_it_says_how_each_column_was_read():
    text = " ".join(check(FAULTY).text.split())
    assert "separated by semicolons. The header is on row 3, below 'Loss events'." in text
    assert "Event Date date dates, day first 2019-01-31 to 2019-02-04" in text
    assert "Loss (€M) amount numbers with a decimal comma, in millions, in EUR" in text
    assert "business_line RB Retail Banking 5" in text


def test_dropped_rows_are_listed():
    result = check(FAULTY, 1e6, drop=["non_positive", "below_threshold"])
    assert result.usable
    assert "3 (no positive amount): row 6-8." in result.text
    assert "1 (below the threshold): row 9." in result.text
    assert not check(FAULTY, 1e9, drop=["non_positive", "below_threshold"]).usable


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("amount,currency\n1,EUR\n2,USD\n", "several currencies"),
        ("amount,threshold\n1,0\n2,\n", "'threshold' is empty"),
        ("amount,weight\n1,0\n", "'weight' is not positive"),
        ("bank,amount\n", "no losses"),
    ],
)
def test_whatever_stops_a_fit_is_a_fault(content, fault):
    (found,) = check(content).faults
    assert fault in found


def test_names_are_matched_to_a_bank_table():
    banks = pd.DataFrame({"bank": ["Alpha Bancorp", "Gamma"], "year": 2019})
    result = check(FAULTY, banks=banks, drop="non_positive")
    assert "Gamma Inc Gamma reduced 1 Alpha none 2 Alpha Bancorp" in " ".join(result.text.split())
    assert "no bank-year" in result.faults[0]
    assert check(
        FAULTY, banks=banks, drop="non_positive", aliases={"Alpha": "Alpha Bancorp"}
    ).usable
    assert check(FAULTY, banks=banks, drop="non_positive", drop_unmatched=True).usable


def test_a_bank_table_is_recognised():
    result = check("Bank,Year,Assets ($M)\nA,2019,0\nA,2020,5\n")
    assert "a bank table" in result.text
    assert "not positive in 1 row of the file: row 2" in result.warnings[0]
    with pytest.raises(ops.InputError, match="no column 'amount'"):
        check("bank,year,Betrag\nA,2019,1\nA,2019,2\n")


def test_a_simulated_market_raises_no_warning(market):
    result = check(market.external.to_csv(index=False))
    assert (result.faults, result.warnings) == ((), ())


def test_heaps_are_found_where_they_were_put(market):
    losses = market.external
    some = np.arange(len(losses)) % 10 == 0

    def warning(**changes):
        (found,) = quality_warnings(
            losses.assign(**{n: losses[n].mask(some, v) for n, v in changes.items()})
        )
        return found

    assert "1 January or 31 December" in warning(date=losses["date"] + pd.offsets.YearEnd(0))
    assert "last day of a month" in warning(
        date=losses["date"].map(lambda d: d.replace(month=5, day=1))
    )
    assert "are 2015-06-17" in warning(date=pd.Timestamp("2015-06-17"))
    assert "commonest are 2,345,678" in warning(amount=2_345_678)
    rounded = losses.assign(amount=losses["amount"].round(-6))
    assert any("round numbers" in found for found in quality_warnings(rounded))


def test_other_warnings(market):
    losses = market.external
    assert "no threshold" in quality_warnings(losses.drop(columns="threshold"))[0]
    slip = losses["amount"].mask(losses.index == 3, lambda amount: amount * 1e7)
    assert (
        "far from all the others in 1 row: index 3"
        in quality_warnings(losses.assign(amount=slip))[0]
    )
    assert "future" in quality_warnings(losses.assign(year=2099))[0]


def test_control_characters_do_not_reach_the_terminal():
    assert "\x1b" not in check("amount,business_line\n1,\x1b[31mred\n").text
