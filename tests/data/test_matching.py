import pandas as pd
import pytest

import opscale as ops
from opscale.data import match_banks, undo_mergers
from opscale.errors import DataWarning


def table(*names):
    return pd.DataFrame({"bank": names, "year": 2019, "amount": 1.0})


def matched(name, *known, **options):
    return match_banks(table(name), table(*known), **options).names.iloc[0]


@pytest.mark.parametrize(
    ("name", "bank"),
    [
        ("JPMORGAN CHASE & CO.", "J.P. Morgan Chase"),
        ("The Goldman Sachs Group, Inc.", "Goldman Sachs"),
        ("Bank of America, N.A.", "Bank of America Corporation"),
        ("Societe Generale SA", "Société Générale"),
        ("Intesa Sanpaolo S.p.A.", "INTESA SANPAOLO"),
        ("M and T Bank", "M&T Bank Corp"),
        ("Ocean Bank (Miami)", "Ocean Bank"),
        ("Bank 001 Ltd", "Bank 001"),
    ],
)
def test_suffixes_and_punctuation_are_removed(name, bank):
    assert matched(name, "Other", bank)[["bank", "match"]].tolist() == [bank, "reduced"]


@pytest.mark.parametrize(
    ("name", "bank"),
    [
        ("Citizens Bank", "Citizens Financial Group"),
        ("Ocean Bank (Miami)", "Ocean Bank (Ohio)"),
        ("Bank AB", "Bank AG"),
        ("Bank 012", "Bank 013"),
        ("Bank 1-2", "Bank 12"),
        ("Barclys", "Barclays"),
        ("中国银行", "交通银行"),
    ],
)
def test_a_near_name_is_never_applied(name, bank):
    assert matched(name, bank)["match"] == "none"


def test_a_near_name_is_offered_and_an_alias_accepts_it(saved):
    known = ("U.S. Bancorp", "UBS", "Barclays")
    assert matched("US Bank", *known)["suggestion"] == "U.S. Bancorp"
    assert pd.isna(matched("HSBC", *known)["suggestion"])
    with pytest.raises(ops.InputError, match="Did you mean 'Barclays' for 'Barclys'.*--aliases"):
        ops.join_banks(table("Barclys"), table(*known))
    for aliases in ({"US Bank": "U.S. Bancorp"}, saved("name,bank\nUS Bank,U.S. Bancorp\n")):
        result = match_banks(table("US Bank", "HSBC"), table(*known), aliases=aliases)
        assert result.losses["bank"].tolist() == ["U.S. Bancorp", "HSBC"]
        assert result.losses["original_bank"].tolist() == ["US Bank", "HSBC"]
        assert result.unmatched["name"].tolist() == ["HSBC"]
    with pytest.raises(ops.InputError, match="not in the bank table. Did you mean 'U.S. Bancorp'"):
        matched("US Bank", *known, aliases={"US Bank": "U.S. Bankcorp"})


def test_collisions_are_refused():
    known = ("First Bancorp Inc", "First Bancorp Ltd")
    with pytest.raises(ops.InputError, match="any of 'First Bancorp Inc', 'First Bancorp Ltd'"):
        matched("First Bancorp", *known)
    assert matched("FIRST BANCORP, INC.", *known)["bank"] == known[0]
    assert matched("First Bancorp", *known, aliases={"First Bancorp": known[1]})["bank"] == known[1]
    with pytest.raises(ops.InputError, match="may be different banks"):
        match_banks(table("First Bank (Ohio)", "First Bank (Texas)"), table("First Bank"))


def test_a_fit_counts_two_spellings_as_one_bank(market):
    losses = market.external.drop(columns="assets")
    respelled = losses.assign(
        bank=losses["bank"].where(losses.index % 2 == 0, losses["bank"] + ", Inc.")
    )
    model = ops.PowerLaw("log(assets)")
    with pytest.warns(DataWarning, match="matched without their case"):
        fit = model.fit(respelled, market.banks)
    pd.testing.assert_series_equal(fit.bse, model.fit(losses, market.banks).bse)


CHAIN = [
    {"acquirer": "Big", "acquired": "Middle", "date": "2008-09-15"},
    {"acquirer": "Middle", "acquired": "Small", "year": 2004},
]


def booked(*rows):
    return pd.DataFrame(rows, columns=["firm", "date"]).assign(bank="Big Corp.", amount=1.0)


def test_losses_go_back_along_a_chain_of_mergers():
    losses = booked(
        ("Small Inc", "2003-12-31"),
        ("Small", "2005-01-01"),
        ("Small", "2009-01-01"),
        ("Middle", "2001-01-01"),
        ("Middle", "2008-09-14"),
        ("Middle", "2008-09-15"),
        ("Big", "2001-01-01"),
        (None, "2001-01-01"),
    )
    expected = ["Small", "Middle", "Big Corp.", "Middle", "Middle", *["Big Corp."] * 3]
    for mergers in (CHAIN, CHAIN[::-1], pd.DataFrame(CHAIN)):
        result = undo_mergers(losses, mergers, firm="firm")
        assert result["bank"].tolist() == expected
        assert set(result["original_bank"]) == {"Big Corp."}


def test_what_a_merger_table_cannot_settle_is_said():
    with pytest.warns(DataWarning) as caught:
        result = undo_mergers(booked(("Small", "2004-06-01")).assign(assets=9), CHAIN, firm="firm")
    assert result["bank"].tolist() == ["Middle"]
    said = " ".join(str(warning.message) for warning in caught)
    for phrase in ("do not tell whether", "No loss went back to 'Small'", "still carry 'assets'"):
        assert phrase in said


def test_without_the_firm_only_a_whole_history_can_move(saved):
    losses = booked(("", "2001-01-01"), ("", "2010-01-01"))
    with pytest.raises(ops.InputError, match="--firm"):
        undo_mergers(losses, CHAIN)
    renamed = saved("Acquirer,Target,Year,All\nBig,Old,2005,TRUE\n")
    assert undo_mergers(losses, renamed)["bank"].tolist() == ["Old", "Big Corp."]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"acquirer": "Small", "acquired": "Big", "year": 2010}, "acquiring itself"),
        ({"acquirer": "Other", "acquired": "Small", "year": 2010}, "more than once"),
        ({"acquirer": "Big", "acquired": "Other"}, "no date"),
    ],
)
def test_a_faulty_merger_table(extra, message):
    with pytest.raises(ops.InputError, match=message):
        undo_mergers(booked(("Small", "2001-01-01")), [*CHAIN, extra], firm="firm")
