"""What is doubtful in the data reaches a fit, once, and clean data draws nothing."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.data import quality
from opscale.data.inflation import drifting_minima
from opscale.data.sizes import size_jumps
from opscale.errors import DataWarning, collect

MODEL = ops.PowerLaw("log(assets)")


def said(result, phrase):
    return [str(warning) for warning in result.warnings if phrase in str(warning)]


def share_flagged(draw, size, runs):
    rng = np.random.default_rng(size)
    tables = (pd.DataFrame({"amount": draw(rng, size)}) for _ in range(runs))
    return np.mean([bool(quality.unstated_threshold(table)) for table in tables])


NO_THRESHOLD = {
    "lognormal": lambda rng, n: rng.lognormal(rng.uniform(8, 13), 2, n),
    "log-logistic": lambda rng, n: np.exp(rng.logistic(rng.uniform(8, 13), 1, n)),
    "generalised Pareto": lambda rng, n: rng.uniform(1e3, 1e5) * rng.pareto(1.2, n),
    "rounded": lambda rng, n: np.ceil(rng.lognormal(9, 1.2, n) / 100) * 100,
}


@pytest.mark.parametrize("size", [30, 500])
@pytest.mark.parametrize("kind", NO_THRESHOLD)
def test_a_sample_with_no_threshold_is_rarely_said_to_have_one(kind, size):
    assert share_flagged(NO_THRESHOLD[kind], size, 300) <= 0.05


@pytest.mark.parametrize(("size", "power"), [(36, 0.85), (150, 0.99)])
def test_a_forgotten_threshold_is_noticed(size, power):
    def above(rng, n):
        return 1e5 * np.exp(2 * (stats.norm.isf(rng.random(n) * stats.norm.sf(0.5)) - 0.5))

    assert share_flagged(above, size, 150) >= power


def test_a_forgotten_threshold_reaches_the_fit_the_test_and_the_capital(tiny):
    external, internal = (t.drop(columns="threshold") for t in (tiny.external, tiny.internal))
    fit = MODEL.fit(external)
    (warning,) = said(fit, "starts abruptly")
    assert "about 1,000,000" in warning
    assert "--threshold" in warning
    scaled = fit.scale(external, tiny.target)
    check = ops.compare(scaled, internal, replicates=19)
    capital = ops.capital.calculate(internal, by=[], window=(2019, 2024))
    assert said(ops.FrequencyScaling("log(assets)").fit(external, tiny.banks), "starts abruptly")
    for result in (check, capital, ops.severity.fit(internal["amount"], "lognormal")):
        (warning,) = said(result, "starts abruptly")
        assert "about 100,000" in warning
    assert said(MODEL.fit(external.assign(threshold=1e4)), "but the threshold is 10,000")
    assert not said(MODEL.fit(tiny.external), "starts abruptly")


@pytest.mark.parametrize("seed", range(4))
def test_a_clean_market_draws_no_warning(seed):
    market = ops.simulate_market(seed, n_banks=40, n_losses=600, n_internal=100)
    assert quality.quality_warnings(market.external) == []
    assert quality.quality_warnings(market.internal) == []
    assert quality.bank_warnings(market.banks) == []


def test_a_placeholder_date_is_named_and_does_not_stretch_the_window():
    rng = np.random.default_rng(1)
    days = pd.Timestamp("2019-01-05") + pd.to_timedelta(rng.integers(0, 1800, 61), "D")
    losses = pd.DataFrame({"date": days, "amount": 1e4 + rng.lognormal(10, 1.5, 61)})
    losses.loc[30, "date"] = pd.Timestamp("1970-01-01")
    with pytest.warns(DataWarning, match=r"row 32 \('1970-01-01'\), and leaves 48 empty years"):
        table = ops.read_losses(io.StringIO(losses.to_csv(index=False)), 1e4)
    capital = ops.capital.calculate(table, by=[])
    assert capital.cells["frequency"].sum() == pytest.approx(12)
    assert len(said(capital, "48 empty years")) == 1


@pytest.mark.parametrize(
    ("counts", "stray"),
    [
        ({1900: 40, 2020: 20, 2021: 20}, 40),
        ({2002: 1, 2020: 20, 2021: 20, 2099: 2}, 3),
        ({2005: 1, 2012: 2, 2013: 1, 2020: 1}, 0),  # too sparse to tell
        ({2010: 30, 2011: 30, 2020: 30, 2021: 30}, 0),
    ],
)
def test_which_years_are_stray(counts, stray):
    table = pd.DataFrame({"year": np.repeat(list(counts), list(counts.values()))})
    assert quality.stray_dates(table).sum() == stray


def test_sizes_that_jump_are_named_by_every_kind_of_fit(tiny):
    slip = tiny.banks["year"].between(2021, 2022)
    banks = tiny.banks.assign(assets=tiny.banks["assets"].mask(slip, lambda a: a / 100))
    losses = tiny.external.drop(columns="assets")
    for fit in (MODEL.fit(losses, banks), ops.FrequencyScaling("log(assets)").fit(losses, banks)):
        (warning,) = said(fit, "jumps")
        assert re.search(r"about (9\d|10\d)-fold", warning)
        assert "30 of 30 banks, and returns for 30" in warning
    assert said(MODEL.fit(ops.join_banks(losses, banks)), "jumps")
    assert not said(ops.PowerLaw("log(salary)").fit(losses, banks), "jumps")
    merger = pd.DataFrame({"bank": "A", "year": [2020, 2021, 2022], "assets": [1, 12, 13]})
    assert size_jumps(merger, ["assets"]) == []


def test_sizes_that_disagree_between_the_tables(tiny):
    def warnings(factor):
        losses = tiny.external.assign(assets=tiny.external["assets"] * factor)
        return said(MODEL.fit(losses, tiny.banks), "different values")

    assert len(warnings(1e-3)) == 1
    assert warnings(1.001) == []


def test_empty_sizes(tiny, saved):
    gaps = tiny.external.assign(assets=tiny.external["assets"].mask(tiny.external.index < 9))
    fit = MODEL.fit(gaps, tiny.banks)
    pd.testing.assert_series_equal(fit.params, MODEL.fit(tiny.external).params)
    assert said(fit, "filled from the bank table")
    with pytest.raises(ops.InputError, match="9 rows.* of the loss table.*--missing-sizes"):
        MODEL.fit(gaps)
    banks = ops.read_banks(saved("Bank,2021,2022,2023\nA,100,,400\nB,5,6,7\n", "peers.csv"))
    losses = pd.DataFrame({"bank": list("AABB"), "year": [2021, 2022] * 2, "amount": [3, 4, 1, 2]})
    with pytest.raises(ops.InputError, match="'A 2022'.* of peers.csv.*interpolate_sizes"):
        MODEL.fit(losses, banks)
    with pytest.warns(DataWarning, match="interpolated on request in 1 row"):
        assert ops.data.interpolate_sizes(banks)["assets"][1] == pytest.approx(200)


def test_a_size_that_is_money_is_converted_or_pointed_out(tiny):
    in_yen = tiny.banks["bank"].str[-1].isin(list("012"))
    size = tiny.banks["assets"] * np.where(in_yen, 150, 1)
    banks = tiny.banks.assign(currency=np.where(in_yen, "JPY", "USD"), assets=size, volume=size)
    banks = banks.assign(business_indicator=size, employees=tiny.banks["assets"])
    losses = tiny.external.drop(columns="assets")

    def fit(column, **options):
        converted = ops.data.convert_currency(banks, {"JPY": 1 / 150}, "USD", **options)
        return ops.PowerLaw(f"log({column})").fit(losses, converted)

    truth = MODEL.fit(tiny.external).elasticity().value
    for right in (fit("business_indicator"), fit("volume", sizes=["volume"]), fit("employees")):
        assert right.elasticity().value == pytest.approx(truth)
        assert not said(right, "left as it is")
    assert len(said(fit("volume"), 'sizes=["volume"]')) == 1
    with pytest.raises(ops.InputError, match="several currencies"):
        MODEL.fit(losses, banks)
    restated = ops.data.restate(banks, {y: 1.02**y for y in range(2019, 2025)}, 2024)
    assert said(
        ops.PowerLaw("log(volume)").fit(losses, restated.drop(columns="currency")), "prices"
    )


@pytest.fixture(scope="module")
def vendor():
    losses = ops.simulate_market(3, n_banks=30, n_losses=500).external
    index = 1.03 ** (2024 - losses["year"])
    amounts = {"Loss Amount ($M)": losses["amount"] / 1e6}
    amounts["Current Value of Loss ($M)"] = amounts["Loss Amount ($M)"] * index
    return losses[["year"]].assign(**amounts), index


@pytest.mark.parametrize("header", ["Current Value of Loss ($M)", "Wert ($M)"])
def test_a_nominal_threshold_follows_adjusted_amounts(vendor, header):
    table, index = vendor
    table = table.rename(columns={"Current Value of Loss ($M)": header})
    with pytest.warns(DataWarning, match="adjusted for inflation"):
        losses = ops.read_losses(table, 1e6, columns={"amount": header})
    np.testing.assert_allclose(losses["threshold"], 1e6 * index)
    with pytest.warns(DataWarning, match="minima .* drift above the threshold"):
        ops.read_losses(table[["year", header]], 1e6, columns={"amount": header})
    nominal = ops.read_losses(table, 1e6)
    assert (nominal["threshold"] == 1e6).all()
    assert drifting_minima(nominal) == []


def test_a_trend_in_severity_is_not_taken_for_a_drifting_threshold():
    rng, years = np.random.default_rng(0), np.repeat(np.arange(2001, 2017), 90)
    for _ in range(20):
        amounts = np.exp(rng.normal(12 + 0.25 * (years - 2001), 3))
        table = pd.DataFrame({"year": years, "amount": amounts, "threshold": 5e3})
        assert drifting_minima(table[amounts >= 5e3]) == []


def test_the_nominal_us_penalties_have_no_drifting_threshold(penalties):
    assert drifting_minima(penalties[0]) == []


def test_a_file_cut_on_its_adjusted_amounts_keeps_its_threshold(vendor):
    table = vendor[0][vendor[0]["Current Value of Loss ($M)"] >= 2]
    losses = ops.read_losses(table, 2e6, columns={"amount": "Current Value of Loss"})
    assert (losses["threshold"] == 2e6).all()


def test_firms_that_share_a_parent(tiny):
    losses = tiny.external.assign(**{"Parent Name": tiny.external["bank"].str[:-1]})
    assert len(said(MODEL.fit(losses), "too narrow")) == 1
    with collect(quiet=True) as warned:
        ops.read_losses(losses, columns={"bank": "Parent Name"})
    assert warned == []


def test_two_tables_with_no_category_in_common(tiny):
    internal = tiny.internal.assign(business_line="Desk 1")
    with pytest.raises(ops.InputError, match="no category in common .*'Desk 1'.*categories="):
        ops.compare(tiny.external, internal, match=["business_line"])


def test_every_ambiguous_name_is_in_one_message():
    losses = pd.DataFrame({"bank": ["Alpha Bank", "Beta Bank"]})
    banks = pd.DataFrame({"bank": ["alpha bank", "alpha, bank", "beta bank", "beta! bank"]})
    with pytest.raises(ops.InputError, match="'Alpha Bank'.*share no year.*'Beta Bank'[^w]*Spell"):
        ops.data.match_banks(losses, banks.assign(year=[2019, 2020, 2020, 2020]))


def test_an_extract_with_a_size_band_and_no_bank_is_told_to_use_the_band():
    losses = pd.DataFrame({"Size Band": ["Large", "Small"] * 3, "amount": np.arange(1.0, 7)})
    with pytest.raises(ops.InputError, match="scale by 'Size Band', which has 'Large', 'Small'"):
        MODEL.fit(losses)
