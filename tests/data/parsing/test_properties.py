"""What is written reads back, and any text gives a value or an InputError, nothing else."""

import csv
import datetime as dt
import io
from contextlib import suppress

import pandas as pd
import pytest

import opscale as ops
from opscale.data.parsing.dates import read_dates
from opscale.data.parsing.numbers import read_amount, read_numbers
from opscale.data.parsing.raw import Column
from opscale.estimation.design import build_design
from opscale.estimation.formula import parse, quote

hypothesis = pytest.importorskip("hypothesis", reason="needs the test extra")
given, st = hypothesis.given, hypothesis.strategies


def seeded(examples):
    quiet = list(hypothesis.HealthCheck)
    return hypothesis.settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=quiet,
    )


def made_of(*tokens, most=8):
    """Any text, with the pieces that a parser looks for made likely."""
    return st.lists(st.sampled_from(tokens) | st.text(max_size=2), max_size=most).map("".join)


def column(*cells):
    return Column.of("x", pd.DataFrame(index=range(len(cells))), pd.Series(cells, dtype=object))


@seeded(100)
@given(
    cents=st.integers(1, 10**14),
    marks=st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", "."), ("", ",")]),
    form=st.sampled_from(["{}", "${}", "{} €", "USD {}", "-{}", "({})", "{}-", "-£{}"]),
)
def test_an_amount_reads_back(cents, marks, form):
    digits = f"{cents // 100:,}".replace(",", marks[0]) + f"{marks[1]}{cents % 100:02d}"
    numbers = read_numbers(column(form.format(digits)))
    sign = -1 if {"-", "("} & set(form) else 1
    assert numbers.values(numbers.mark(None, None))[0] == sign * cents / 100


@seeded(150)
@given(made_of(*"0159.,-+()$€%' ", "000", "e", "e999", "k", "M", "bn", "EUR", "٣", "²"))
def test_any_text_is_an_amount_or_is_refused(text):
    with suppress(ops.InputError):
        numbers = read_numbers(column(text))
        assert abs(numbers.values(numbers.mark(None, None))[0]) != float("inf")
    with suppress(ops.InputError):
        assert abs(read_amount("threshold", text)) < float("inf")


@seeded(100)
@given(
    day=st.dates(dt.date(1970, 1, 1), dt.date(2100, 12, 31)),
    form=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%B %d, %Y"]
    ),
    time=st.sampled_from(["", " 23:59", " 08:15:00 PM"]),
)
def test_a_date_reads_back(day, form, time):
    dates = read_dates(column(day.strftime(form) + time), dayfirst=not form.startswith("%m"))
    assert dates.date()[0] == pd.Timestamp(day)


@seeded(150)
@given(made_of(*"0139-/.: TQ", "2024", "12", "31", "Mar", "FY", "43555", "9" * 30, "٣", "²"))
def test_any_text_is_a_date_or_is_refused(text):
    with suppress(ops.InputError):
        year = read_dates(column(text)).year()[0]
        assert pd.isna(year) or 1900 <= year <= 2100


@seeded(40)
@given(
    rows=st.lists(
        st.tuples(st.text("ab ,;\t|\"'\né", max_size=6).map("x{}x".format), st.integers(1, 10**9)),
        min_size=1,
        max_size=4,
    ),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_reads_back(rows, separator, ending, encoding):
    # A cell with a separator for each line break is refused as an unclosed quote.
    hypothesis.assume(not any("\n" in text and separator in text for text, _ in rows))
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows(
        [("note", "amount"), *rows]
    )
    table = ops.read_losses(io.BytesIO(text.getvalue().encode(encoding)))
    assert list(table.itertuples(index=False, name=None)) == rows


PIECES = (*',,;\t"\n\n\r 15.', "amount", "bank", "date", "2023", "Total", "Event ID", "#REF!", "\0")


@seeded(120)
@given(
    start=st.sampled_from(["", "amount\n", "Event ID,date,amount\n", "bank,2022,2023\n"]),
    body=made_of(*PIECES, most=14).map(lambda t: t.encode("utf-8", "replace")) | st.binary(),
)
def test_any_bytes_are_a_table_or_are_refused(start, body):
    content = start.encode() + body
    for event in (None, "Event ID")[: 1 + start.startswith("Event")]:
        with suppress(ops.InputError):
            assert (ops.read_losses(io.BytesIO(content), event=event)["amount"] > 0).all()
    with suppress(ops.InputError):
        assert ops.read_banks(io.BytesIO(content))["year"].notna().all()


@seeded(60)
@given(st.text(st.characters(exclude_characters="`", exclude_categories=["C"]), min_size=1))
def test_a_column_named_in_a_formula_reads_back(name):
    assert parse(quote(name)).columns == [name]
    assert parse(f"log({quote(name)})").logged == {name}


@seeded(120)
@given(made_of(*"+-*/:()~|`'\"^,{}[] 01.", "x", "g", "log(", "C(", "I(", "bs(", "poly(x,", "**"))
def test_any_text_is_a_formula_or_is_refused(text):
    table = pd.DataFrame({"x": [1.0, 2, 3, 5, 8, 13], "g": list("ababab")})
    with suppress(ops.InputError):
        assert len(build_design(text, table, {})[1]) == len(table)
