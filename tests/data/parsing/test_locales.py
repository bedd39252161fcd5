"""Random tables, written in random locales and read back."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.data import BUSINESS_LINES, EVENT_TYPES

BANKS = ["Crédit Agricole", "Müller, Söhne & Co.", 'The "First" Bank', "A;B|C", "NA", "007"]
MARKS = [(".", g) for g in ("", ",", " ", "'", "Indian")] + [(",", g) for g in ("", ".", "\xa0")]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", None]
HEADERS = {
    "bank": ["bank", "Firm Name", "INSTITUTION"],
    "date": ["date", "Event\nDate", "Date of Loss"],
    "business_line": ["business_line", "Basel Business Line - Level 1"],
    "event_type": ["Event Type", "Event Risk Category"],
    "amount": ["amount", "Gross Loss", "LOSS\nAMOUNT"],
}
UNITS = [("", 0), (" (EUR)", 0), (" (€000)", 3), (" (€M)", 6)]


def spell(cents, places, mark, group):
    whole, fraction = divmod(int(cents), 10**places)
    if group == "Indian":
        digits = re.sub(r"(?<=\d)(?=(\d\d)*\d{3}$)", ",", str(whole))
    else:
        digits = f"{whole:,}".replace(",", group)
    return digits + (f"{mark}{fraction:0{places}}" if places else "")


def random_file(rng):
    def pick(options):
        return options[rng.integers(len(options))]

    size, places = pick([1, 2, 3, 10, 40, 350]), pick([0, 2, 3])
    (mark, group), (unit, power), style = pick(MARKS), pick(UNITS), pick(DATES)
    digits = np.ceil(10 ** rng.uniform(0, pick([4, 6, 10]), size))
    truth = pd.DataFrame(
        {
            "bank": rng.choice(BANKS, size),
            "date": np.datetime64("1995-01-01", "s") + 86400 * rng.integers(10_000, size=size),
            "business_line": rng.choice(BUSINESS_LINES, size),
            "event_type": rng.choice(EVENT_TYPES, size),
            "amount": [float(f"{d:.0f}e{power - places}") for d in digits],
        }
    )
    dress = pick(["{}", "{}", "€{}", "{} €", "EUR {}"])
    serials = (truth["date"] - pd.Timestamp("1899-12-30")).dt.days
    cells = truth.assign(
        date=truth["date"].dt.strftime(style) if style else serials,
        business_line=truth["business_line"].map(pick([str, str.upper])),
        event_type=truth["event_type"].map(pick([str, lambda e: f"ET{EVENT_TYPES.index(e) + 1}"])),
        amount=[dress.format(spell(d, places, mark, group)) for d in digits],
    )[rng.permutation(list(truth))]
    rows = [[pick(HEADERS[n]) + unit * (n == "amount") for n in cells], *cells.to_numpy().tolist()]
    if rng.random() < 0.3:
        total = {"bank": "Total", "amount": spell(digits.sum(), places, mark, group)}
        rows.append([total.get(name, "") for name in cells])
    if rng.random() < 0.3:
        rows.insert(rng.integers(1, len(rows)), pick([[], [""] * 5]))
    rows = pick([[], [["Loss events, all banks"], []]]) + rows
    # Nothing tells a decimal comma from a thousands separator in a file split by commas.
    separator = pick(",;\t|" if mark == "." else ";\t|")
    stream = io.StringIO()
    stream.write(pick(["", "", f"sep={separator}\n"]))
    quoting, ending = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(["\n", "\r\n"])
    csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    content = stream.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return content, truth, {"decimal": mark, "dayfirst": style != "%m/%d/%Y"}


@pytest.mark.parametrize("seed", range(3))
def test_a_table_is_read_back_exactly_or_the_right_option_is_asked_for(seed):
    rng, asked = np.random.default_rng(seed), 0
    for _ in range(50):
        content, truth, answers = random_file(rng)
        options = {}
        while True:
            try:
                table = ops.read_losses(io.BytesIO(content), **options)
                break
            except ops.InputError as error:
                option = next((o for o in answers if f"--{o}" in str(error)), None)
                assert option and option not in options, f"{error}\n{content[:400]}"
                options[option] = answers[option]
        asked += bool(options)
        pd.testing.assert_frame_equal(table[list(truth)], truth, check_exact=True)
    assert asked < 15
