"""Simulated markets that each break one convenient assumption."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import opscale as ops
from opscale.capital import Scenario, calculate, compare_sources, compound, fit_frequency
from opscale.errors import DataWarning, DroppedRowsWarning, ModelWarning, TailWarning

WINDOW, TARGET = (2015, 2024), {"assets": 1e11}
RETAIL, TRADING = "Retail Banking", "Trading and Sales"
FORMULA = "log(assets) + business_line"
LOGNORMAL = {"family": "lognormal", "reporting": False}


def one_line(assets):
    return {RETAIL: (1, 0)}


def lognormal(count, seed, line=RETAIL, location=10.5, threshold=1e4):
    amounts = ops.severity.from_params("lognormal", threshold, meanlog=location, sdlog=1.2)
    columns = {"threshold": threshold, "business_line": line, "year": 2015 + np.arange(count) % 10}
    return pd.DataFrame({"amount": amounts.rvs(count, seed=seed), **columns})


def test_a_heavy_tail_is_not_refitted_as_lognormal(world):
    market = world(one_line, rate=10, sigma=0.7, family="loglogistic")
    external, internal = market.losses(market.banks(), 5e4, 0), market.own(1e11, 2e4, 1)
    fit = ops.TruncatedRegression("log(assets)", reporting=False).fit(external)
    scaled, truth = fit.scale(external, TARGET), market.truth(1e11, 2e4)[1]
    result = calculate(internal, scaled, window=WINDOW)
    assert result.cells["reason"].item().startswith("loglogistic")
    assert result.capital == pytest.approx(truth, rel=0.25)
    with pytest.warns(ModelWarning, match="loglogistic fits better"):
        assert calculate(internal, scaled, window=WINDOW, family="lognormal").capital < truth / 2
    # Too few losses to tell the families apart keep the one that the scaling chose.
    few = calculate(internal[:30], window=WINDOW, fit=fit)
    assert few.cells["reason"].item().startswith("loglogistic")


def test_a_heavy_cell_without_an_internal_loss_gets_its_capital(world):
    market = world(lambda assets: {RETAIL: (0.985, 0), TRADING: (0.015, 3.2)})
    external = market.losses(market.banks(), 5e5, 0)
    scaled = ops.TruncatedRegression(FORMULA, **LOGNORMAL).fit(external)
    scaled = scaled.scale(external, {"assets": 2e10})
    internal = market.own(2e10, 2e4, 1).query("business_line == @RETAIL")
    result, truth = calculate(internal, scaled, window=WINDOW), market.truth(2e10, 2e4)[1]
    assert result.capital == pytest.approx(truth, rel=0.3)
    assert result.cells["frequency"].sum() == pytest.approx(len(internal) / 10)
    first = pd.concat([internal, internal[:1].assign(business_line=TRADING, amount=3e6)])
    after = calculate(first, scaled, window=WINDOW).capital
    counts = fit_frequency(internal, WINDOW, by="business_line", family="poisson")
    for options in ({"cell_shares": "internal"}, {"frequency": counts}):
        with pytest.warns(DataWarning, match="'Trading and Sales', so those cells get no capital"):
            thesis = calculate(internal, scaled, window=WINDOW, **options)
        assert thesis.capital < truth / 2
        # A cell's first loss is evidence, but switches it on only under Jöhnemark's rule.
        assert after / result.capital < 1.5 < 3 < after / thesis.capital
        assert "left out" in thesis.summary()


def test_a_long_record_without_a_line_outweighs_the_market():
    other = pd.concat([lognormal(300, 1), lognormal(300, 2, TRADING)])
    cells = calculate(lognormal(500, 0), other, window=WINDOW).cells
    assert 0 < cells.loc[TRADING, "frequency"] < 0.15


def test_a_small_bank_does_not_get_the_large_banks_mix(world):
    def lines(assets):
        return {RETAIL: (1, 0)} if assets < 1e11 else {RETAIL: (0.7, 0), TRADING: (0.3, 2)}

    market, small = world(lines), {"assets": 1e10}
    external = market.losses(market.banks(), 2e5, 0)
    fit = ops.TruncatedRegression(FORMULA, **LOGNORMAL).fit(external)
    counts = ops.FrequencyScaling("log(assets)").fit(external, market.banks())
    for severity in (None, fit):
        rates = counts.frequency(small, by="business_line", severity=severity)
        assert rates[TRADING] < 0.005 * rates.sum()
        assert rates.sum() == pytest.approx(counts.frequency(small, severity=severity))
    large = counts.frequency({"assets": 5e11}, by="business_line", severity=fit)
    expected = (external.query("assets > 2e11")["business_line"] == TRADING).mean()
    assert large[TRADING] / large.sum() == pytest.approx(expected, abs=0.04)
    model = {"severity": "model", "fit": fit, "target": small}
    capital = calculate(None, frequency=rates, **model).capital
    assert capital == pytest.approx(market.truth(1e10, 2e5)[1], rel=0.25)
    cells = calculate(market.own(1e10, 2e5, 1)[:3], window=WINDOW, **model).cells
    assert 0 < cells.loc[TRADING, "frequency"] < 0.01 * cells["frequency"].sum()
    with pytest.warns(ModelWarning, match="whole market's mix of 'business_line'"):
        calculate(None, frequency=counts.frequency(small, severity=fit), **model)
    with pytest.warns(ModelWarning, match="give mix="):
        ops.scaling.scenario_points(fit, small, 2)
    # The hierarchical model has the mix of the target's size by itself.
    model["fit"] = ops.HierarchicalModel(FORMULA).fit(external)
    whole = calculate(None, frequency=rates.sum(), threshold=2e5, **model)
    assert whole.capital == pytest.approx(market.truth(1e10, 2e5)[1], rel=0.3)
    assert not any("market's mix" in str(warning) for warning in whole.warnings)


@pytest.mark.parametrize("source", ["target", "history", "rows"])
def test_a_bank_that_grew_is_taken_at_todays_size(world, source):
    market = world(one_line, rate=60)
    sizes = pd.DataFrame({"year": range(2015, 2025), "assets": [2e10] * 8 + [1e11] * 2})
    external = market.losses(market.banks(12), 5e5, 0)
    internal = market.own(sizes["assets"], 2e4, 1)
    fit = ops.TruncatedRegression("log(assets)", **LOGNORMAL).fit(external)
    target, more = (sizes, {}) if source == "target" else (TARGET, {})
    if source == "history":
        more["history"] = sizes
    elif source == "rows":
        internal = internal.merge(sizes)
    three = compare_sources(internal, external, fit, target, window=WINDOW, replicates=0, **more)
    (frequency, capital), result = market.truth(1e11, 2e4), three.results["scaled"]
    assert result.cells["frequency"].item() == pytest.approx(frequency, rel=0.15)
    assert result.capital == pytest.approx(capital, rel=0.2)
    assert "today's size" in result.cells["frequency_rule"].item()


@pytest.mark.parametrize("family", ["negbin", "zip"])
def test_a_count_regressions_dispersion_reaches_the_capital(family):
    rng = np.random.default_rng(0)

    def years(count):
        return rng.gamma(1, 1, count) if family == "negbin" else 2.0 * rng.integers(0, 2, count)

    banks = pd.DataFrame({"bank": np.repeat(range(40), 10), "year": np.tile(range(2015, 2025), 40)})
    losses = banks.loc[banks.index.repeat(rng.poisson(20 * years(400)))].assign(amount=1.0)
    losses["business_line"] = rng.choice([RETAIL, TRADING], len(losses))
    counts = ops.FrequencyScaling("1", family).fit(losses, banks)
    truth = np.quantile(rng.gamma(rng.poisson(20 * years(200_000))), 0.999)
    whole = compound(counts.frequency({}), stats.expon()).value_at_risk()
    assert whole == pytest.approx(truth, rel=0.12)
    split = calculate(
        None, frequency=counts.frequency({}, by="business_line"), severity=stats.expon()
    )
    assert split.capital == pytest.approx(whole, rel=1e-4)


def test_years_that_vary_more_than_the_frequency_allows_are_flagged():
    years = np.repeat(range(2015, 2025), [5, 90, 20, 3, 150, 12, 40, 8, 60, 12])
    internal = lognormal(400, 0).assign(year=years)
    with pytest.warns(ModelWarning, match="between 3 and 150 losses a year"):
        calculate(internal, window=WINDOW)
    for losses, frequency in ((internal, "negbin"), (lognormal(400, 0), "poisson")):
        found = calculate(losses, window=WINDOW, frequency=frequency).warnings
        assert not any(isinstance(warning, ModelWarning) for warning in found)


def test_a_gamlss_reporting_curve_adds_the_missed_losses():
    rng = np.random.default_rng(0)
    banks = pd.DataFrame(
        {"bank": np.repeat(range(100), 10), "year": np.tile(range(10), 100) + 2015}
    )
    losses = banks.loc[banks.index.repeat(rng.poisson(10, 1000))].assign(threshold=1e6)
    excess = rng.exponential(0.75, len(losses))
    reported = rng.random(len(losses)) < special.expit((excess - np.log(3)) / 0.4)
    losses = losses.assign(amount=1e6 * np.exp(excess))[reported]
    fit, counts = ops.GAMLSS("1", reporting=True).fit(losses), ops.FrequencyScaling("1")
    counts = counts.fit(losses, banks)
    assert counts.frequency({}) < 4
    assert counts.frequency({}, severity=fit) == pytest.approx(10, rel=0.15)
    with pytest.warns(ModelWarning, match="counts only the reported losses"):
        calculate(None, frequency=counts.frequency({}), severity="model", fit=fit, target={})
    weighted = ops.GAMLSS("1").fit(fit.reporting.weighted(losses))
    with pytest.warns(ModelWarning, match="reporting=True"):
        counts.frequency({}, severity=weighted)


def test_the_frequency_and_the_severity_start_from_one_threshold(world):
    market = world(one_line)
    banks = market.banks(20)
    low, high = banks[banks["assets"] < 5e10], banks[banks["assets"] >= 5e10]
    external = pd.concat([market.losses(low, 2e4, 0), market.losses(high, 5e5, 1)])
    fit = ops.TruncatedRegression("log(assets)", **LOGNORMAL).fit(external)
    counts = ops.FrequencyScaling("log(assets)").fit(external, banks)
    truth = np.exp(stats.norm.isf(1 / (20 * 100), 12, 1.5))
    for frequency in (counts.frequency(TARGET), counts.frequency(TARGET, 1e5, severity=fit)):
        points = ops.scaling.scenario_points(fit, TARGET, frequency)
        assert points.table.loc[100, "loss"] == pytest.approx(truth, rel=0.2)
    with pytest.warns(DataWarning, match="refer to the highest"):
        assert ops.scaling.scenario_points(fit, TARGET, 4.0).threshold == 5e5
    internal, frequency = market.own(1e11, 2e4, 2), counts.frequency(TARGET)
    assert calculate(internal, frequency=frequency).threshold == 5e5
    with pytest.warns(DataWarning, match="counts the losses from 500,000"):
        calculate(internal, frequency=frequency, threshold=2e4)


def test_a_thirtieth_loss_in_a_category_is_like_the_twenty_ninth():
    heavy, rates = lognormal(30, 1, TRADING, 13), {RETAIL: 10, TRADING: 1}
    before, after = (
        calculate(pd.concat([lognormal(300, 0), heavy[:n]]), frequency=rates).capital
        for n in (29, 30)
    )
    assert after == pytest.approx(before, rel=0.08)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (49, {"severity": "splice", "tail": "own"}),
        (0, {"severity": "lognormal", "internal_weight": 0.5, "scaled": lognormal(60, 2, TRADING)}),
    ],
)
def test_a_rule_under_which_one_loss_moves_the_capital_says_so(count, options):
    heavy, rates = lognormal(50, 1, TRADING, 13), {RETAIL: 1, TRADING: 10}
    capitals = []
    for n in (count, count + 1):
        internal = pd.concat([lognormal(300, 0), heavy[:n]])
        with pytest.warns(ModelWarning, match="'Trading and Sales'.* One more loss"):
            capitals.append(calculate(internal, frequency=rates, **options).capital)
    assert abs(np.log(capitals[1] / capitals[0])) > np.log(1.3)


@pytest.mark.parametrize("frequency", ["poisson", "negbin", "auto"])
def test_the_cells_frequencies_add_up_to_the_observed_rate(frequency):
    internal = pd.concat([lognormal(97, 0), lognormal(3, 1, "Agency Services")])
    other = pd.concat([lognormal(50, 2), lognormal(50, 3, TRADING, threshold=1e5)])
    weighted = internal.assign(weight=np.arange(1.0, 101))
    cells = calculate(weighted, other, window=(2017, 2024), frequency=frequency).cells
    assert cells["frequency"].sum() == pytest.approx((internal["year"] >= 2017).sum() / 8)


def test_the_targets_own_losses_count_once_under_another_spelling():
    internal, other = lognormal(40, 0).assign(bank="Example Bank plc"), lognormal(60, 1)
    both = pd.concat([other.assign(bank="Peer"), internal.assign(bank="EXAMPLE BANK")])
    with pytest.warns(DroppedRowsWarning, match="40 external losses of 'EXAMPLE BANK'"):
        result = calculate(internal, both, window=WINDOW)
    assert result.capital == calculate(internal, other, window=WINDOW).capital
    with pytest.warns(ops.OpscaleWarning, match="own losses .bank 'Example Bank plc'"):
        ops.compare(both.assign(amount=both["amount"] + 1), internal, replicates=19)


def test_an_observed_loss_above_the_capital_is_flagged():
    internal = lognormal(350, 0)
    internal.loc[0, "amount"] = 5e7
    with pytest.warns(TailWarning, match="own losses in 2015 total .* reaches the 99.9%"):
        assert calculate(internal, window=WINDOW).capital < 5e7


def test_a_scenario_that_lowers_its_cell_or_is_often_exceeded_is_flagged():
    internal = lognormal(300, 0)

    def warnings(scenario):
        result = calculate(internal, window=WINDOW, scenarios={RETAIL: scenario})
        return " ".join(map(str, result.warnings))

    lowered = warnings(Scenario(1e6, 1e7, frequency=0.04))
    assert "lowers it" in lowered
    assert 'Assessment(..., combine="add") with ops.forecast' in lowered
    assert "exceeded once in 3.3 years" in warnings(Scenario(1e5, 1e7))
    assert not warnings(Scenario(1e5, 1e6, frequency=40))


@pytest.mark.parametrize("severity", ["pooled", "lognormal"])
def test_grossing_up_is_the_frequency_over_the_share_recorded(severity):
    internal = lognormal(400, 0, threshold=4e4)
    fit = ops.severity.fit(internal, "lognormal")
    complete = stats.lognorm(fit.params["sdlog"], scale=np.exp(fit.params["meanlog"]))
    rate = 40 / complete.sf(4e4)
    for given in (severity, complete):
        result = calculate(internal, window=WINDOW, severity=given, gross_up=True)
        assert (result.threshold, result.cells["frequency"].item()) == (0, pytest.approx(rate))
        assert result.capital == pytest.approx(compound(rate, complete).value_at_risk(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gross_up": True, "severity": "splice"}, "parametric severity"),
        ({"gross_up": True, "severity": stats.lognorm(1, scale=300)}, "artefact of the family"),
        ({"gross_up": True, "severity": stats.pareto(2, scale=1e4)}, "cannot be grossed up"),
        ({"history": pd.DataFrame({"year": [2020], "assets": 1e9})}, "belong to a fit"),
        ({"cell_shares": "own"}, "cell_shares cannot be"),
        ({"family": "weibull"}, "family cannot be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ops.InputError, match=message):
        calculate(lognormal(50, 0), window=WINDOW, **options)
