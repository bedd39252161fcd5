"""The forecast against a simulation of its model, and with every kind of own record."""

import re

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.capital.predictive import credibility, diagnostics
from opscale.errors import DataWarning, InferenceWarning, ModelWarning, TailWarning, collect

TARGET = {"assets": 1e11}
WINDOW = (2015, 2024)


def test_a_new_bank_equals_a_simulation_of_the_model(plain, brute_force):
    ahead, model = ops.forecast(plain, TARGET), brute_force(plain)
    totals = model.year()
    model.check(ahead.annual, totals)
    assert ahead.annual.expected_loss == pytest.approx(totals.mean(), rel=0.01)
    mean = np.exp(model.linear("frequency") + model.spreads[1] ** 2 / 2)
    assert ahead.frequency == pytest.approx(mean, rel=1e-3)
    assert ahead.credibility.eq(0).all()
    assert (ahead.years, ahead.threshold, ahead.warnings) == ((2025,), 1e6, ())


def test_a_bank_with_a_record_equals_a_simulation_of_its_posterior(plain, own, brute_force):
    losses = own(times=1.3, shift=0.2)
    ahead = ops.forecast(plain, TARGET, internal=losses, window=WINDOW)
    model = brute_force(plain)
    model.dispersion = ahead._rates.dispersion  # which has a test of its own
    model.update(losses)
    assert np.log(ahead.relative["severity"]) == pytest.approx(model.u.mean(), abs=0.01)
    assert np.log(ahead.relative["frequency"]) == pytest.approx(model.v.mean(), abs=0.01)
    weight = 1 - model.u.var() / model.spreads[0] ** 2
    assert ahead.credibility["severity"] == pytest.approx(weight, abs=0.02)
    model.check(ahead.annual, model.year())


def test_a_bank_in_the_fit_equals_the_same_losses_given_as_internal(by_line, panel):
    losses, banks = (table[table["bank"] == "Bank 15"] for table in panel)
    named = ops.forecast(by_line, bank="BANK 15")
    given = ops.forecast(
        by_line, internal=losses.drop(columns="bank"), history=banks.drop(columns="bank")
    )
    assert named.capital == pytest.approx(given.capital, rel=1e-9)
    assert named.cells["internal"].sum() == len(losses)
    both = ops.forecast(by_line, bank="Bank 15", internal=losses)
    assert both.capital == pytest.approx(named.capital, rel=1e-9)


def test_neither_the_currency_nor_the_order_of_rows_matters(by_line, panel, own, history):
    def moved(table):
        money = [name for name in ("amount", "threshold", "assets") if name in table]
        return table.assign(**table[money] / 1e6).sample(frac=1, random_state=0)

    ahead = ops.forecast(by_line, internal=own(1e5), history=history)
    fit = by_line.model.fit(*map(moved, panel))
    other = ops.forecast(fit, internal=moved(own(1e5)), history=moved(history))
    assert other.capital * 1e6 == pytest.approx(ahead.capital, rel=1e-4)
    assert other.frequency == pytest.approx(ahead.frequency, rel=1e-5)


def test_losses_below_the_peers_threshold_recur_as_in_the_record(plain, own, history):
    losses = own(1e5)
    ahead = ops.forecast(plain, internal=losses, history=history)
    tail = ops.forecast(plain, internal=losses, history=history, threshold=1e6)
    small = losses[losses["amount"] < 1e6]
    weights = 0.8 ** (2024 - small["year"]) / (0.8 ** np.arange(10)).sum()
    assert ahead.threshold == 1e5
    assert ahead.frequency - tail.frequency == pytest.approx(weights.sum(), rel=1e-3)
    added = ahead.annual.expected_loss - tail.annual.expected_loss
    assert added == pytest.approx(weights.sum() * small["amount"].mean(), rel=0.01)


def test_a_record_from_a_higher_threshold_gives_a_forecast_from_either(plain, own, history):
    given = {"internal": own(4e6), "history": history}
    high, low = ops.forecast(plain, **given), ops.forecast(plain, **given, threshold=1e6)
    assert (high.threshold, low.threshold) == (4e6, 1e6)
    assert low.return_levels(1 / high.frequency).iloc[0] == pytest.approx(4e6, rel=1e-3)
    with pytest.raises(ops.InputError, match="No losses were recorded below 1m"):
        ops.forecast(plain, **given, threshold=1e5)


def test_a_record_without_a_loss_lowers_the_frequency_and_empties_no_cell(by_line):
    small = {"assets": 1e10}
    new = ops.forecast(by_line, small)
    quiet = ops.forecast(by_line, small, internal=pd.DataFrame({"amount": []}), window=(2023, 2024))
    assert 0.5 * new.frequency < quiet.frequency < 0.95 * new.frequency
    assert (quiet.cells["frequency"] > 0.1 * quiet.frequency).all()
    with pytest.raises(ops.InputError, match="needs the years that it covers"):
        ops.forecast(by_line, small, internal=pd.DataFrame({"amount": []}))


def test_undated_losses_count_over_the_stated_window(plain, own):
    losses = own(times=1.5)
    ahead = ops.forecast(plain, TARGET, internal=losses.drop(columns="year"), window=WINDOW)
    peers, weight = ops.forecast(plain, TARGET).frequency, ahead.credibility["frequency"]
    assert 0.3 < weight < 0.9
    blend = peers ** (1 - weight) * (len(losses) / 10) ** weight
    assert ahead.frequency == pytest.approx(blend, rel=0.04)


def test_a_banks_own_dispersion_is_learnt_from_its_years():
    rng, means = np.random.default_rng(0), np.full(400, 20.0)
    counts = rng.poisson(means * rng.gamma(1, 1, len(means)))
    assert credibility.dispersion(counts, means, 0.05) == pytest.approx(1, rel=0.15)
    assert credibility.dispersion(counts[:2], means[:2], 0.05) == 0.05


def test_steady_counts_seldom_draw_the_warning_of_a_change():
    rng, years = np.random.default_rng(0), pd.Index(range(2015, 2025))
    with collect(quiet=True) as caught:
        for mean in (2, 20, 200) * 100:
            counts = rng.poisson(mean * rng.gamma(5, 0.2, 10))
            diagnostics._check_change(counts, np.ones(10), years)
    assert len(caught) <= 15


def test_a_bank_that_grew_is_forecast_at_todays_size(plain, own, history):
    sizes = np.r_[[1e10] * 8, 2e11, 2e11]
    losses = own(1e5, sizes=sizes, times=2).drop(columns="assets")
    ahead = ops.forecast(plain, internal=losses, history=history.assign(assets=sizes))
    assert ahead.frequency == pytest.approx((losses["year"] > 2022).sum() / 2, rel=0.3)
    assert ahead.frequency > 2 * len(losses) / 10
    by_period = history.drop(columns="bank").assign(assets=sizes)
    same = ops.forecast(plain, by_period, internal=losses, window=WINDOW)
    assert same.capital == pytest.approx(ahead.capital)
    with pytest.warns(DataWarning, match="number of losses rose sharply in 2023"):
        ops.forecast(plain, {"assets": 2e11}, internal=losses, window=WINDOW)


@pytest.mark.parametrize(
    ("change", "effect", "words"),
    [({"times": 12}, "frequency", "own count"), ({"shift": np.log(12)}, "severity", "own amounts")],
)
def test_a_record_unlike_any_peers_is_followed_with_a_warning(
    plain, own, history, change, effect, words
):
    with pytest.warns(ModelWarning, match=words):
        ahead = ops.forecast(plain, internal=own(**change), history=history)
    assert ahead.relative[effect] == pytest.approx(12, rel=0.35)


def test_one_more_loss_moves_the_forecast_little(by_line, own, history):
    losses = own().sort_values("year")
    capital = [
        ops.forecast(by_line, internal=losses[drop:], history=history).capital for drop in range(4)
    ]
    assert np.abs(np.diff(np.log(capital))).max() < 0.05


def test_an_own_year_that_reaches_the_capital_draws_a_warning(plain, own, history):
    losses = own()
    losses.loc[0, "amount"] = 2e9
    with pytest.warns(TailWarning, match="2bn"):
        ops.forecast(plain, internal=losses, history=history)


def test_the_cells_add_up_to_the_total(by_line, own, history):
    ahead = ops.forecast(by_line, internal=own(1e5), history=history)
    totals = ahead.cells[["frequency", "expected_loss", "allocated"]].sum()
    whole = [ahead.frequency, ahead.annual.expected_loss, ahead.capital]
    assert totals.tolist() == pytest.approx(whole, rel=1e-4)


def test_other_dependence_keeps_the_cells(by_line):
    model, perfect = (ops.forecast(by_line, TARGET, dependence=d) for d in ("model", "perfect"))
    assert perfect.capital == pytest.approx(model.cells["value_at_risk"].sum(), rel=1e-6)
    copula = ops.capital.Copula("gaussian", correlation=0.999, on="loss", years=100_000)
    linked = ops.forecast(by_line, TARGET, dependence=copula, workers=1)
    assert linked.annual.value_at_risk(0.99) == pytest.approx(
        perfect.annual.value_at_risk(0.99), rel=0.04
    )
    assert perfect.annual.value_at_risk(0.99) > 1.1 * model.annual.value_at_risk(0.99)


def test_a_size_for_each_line_scales_that_line(by_line):
    def typical(trading):
        sizes = {"Retail Banking": 1e11 - trading, "Trading and Sales": trading}
        with pytest.warns(DataWarning, match="but not its share of the count"):
            cells = ops.forecast(by_line, {"assets": sizes}).cells
        return (cells["expected_loss"] / cells["frequency"]).to_numpy()

    trading, retail = typical(8e10) / typical(2e10)
    assert retail < 0.95 < 1.05 < trading


def test_peers_with_sizes_by_line_let_the_targets_divide_the_count(panel, by_line):
    losses, banks = panel
    parts = losses["business_line"].map({"Retail Banking": 0.7, "Trading and Sales": 0.3})
    fit = by_line.model.fit(losses.assign(assets=losses["assets"] * parts), banks)

    def odds(trading):
        sizes = {"Retail Banking": 1e11 - trading, "Trading and Sales": trading}
        return np.divide(*ops.forecast(fit, {"assets": sizes}).cells["frequency"])

    usual = np.divide(*losses["business_line"].value_counts().sort_index(ascending=False))
    assert odds(3e10) == pytest.approx(usual, rel=0.1)
    elasticity = fit.params["frequency", "log(assets)"]
    assert odds(7e10) / odds(3e10) == pytest.approx((7 / 3) ** (2 * elasticity))


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"assets": {"Retail Banking": 1e11}}, "Trading and Sales.*no losses"),
        ({"assets": {"Retail Banking": 1e11, "Asset Management": 1e10}}, "No peer has a loss in"),
        (TARGET | {"business_line": "Retail Banking"}, "taken to be of 'Retail Banking'"),
    ],
)
def test_a_target_of_one_line_is_told_where_the_count_goes(by_line, own, target, words):
    ahead = ops.forecast(by_line, target, internal=own(), window=WINDOW)
    said = " ".join(map(str, ahead.warnings))
    assert re.search(words, said)
    assert "('Trading and Sales') is missing or not among the forecast's" in said
    assert len(ahead.cells) == 1


def test_years_after_every_loss_are_not_taken_for_quiet_ones(plain, own, history):
    planned = pd.concat([history, history[-1:].assign(year=2025, assets=2e11)])
    with pytest.warns(DataWarning, match="from 2025 .* planned sizes"):
        ahead = ops.forecast(plain, internal=own(), history=planned)
    same = ops.forecast(plain, {"assets": 2e11}, internal=own(), history=history)
    assert (ahead.years, ahead.capital) == ((2025,), pytest.approx(same.capital))
    with pytest.warns(DataWarning, match="rest of the window is left out"):
        longer = ops.forecast(plain, bank="Bank 20", window=(2015, 2026))
    assert longer.capital == pytest.approx(ops.forecast(plain, bank="Bank 20").capital)


def test_an_empty_record_is_empty_from_the_stated_threshold(plain):
    given = {"target": TARGET, "threshold": 1e8}
    quiet = ops.forecast(plain, **given, internal=pd.DataFrame({"amount": []}), window=WINDOW)
    assert quiet.frequency == pytest.approx(ops.forecast(plain, **given).frequency, rel=0.05)


def test_a_part_year_is_prorated(panel, plain):
    losses, banks = panel
    days = pd.to_timedelta(np.random.default_rng(0).integers(365, size=len(losses)), "D")
    dated = losses.assign(date=pd.to_datetime(losses["year"].astype(str)) + days)
    assert plain.model.fit(dated, banks).warnings == plain.warnings == ()
    assert plain.model.fit(dated.assign(date=dated["date"] - days), banks).warnings == ()
    with pytest.warns(DataWarning, match="2024 counts as 2.% of a year"):
        fit = plain.model.fit(dated.query("date < '2024-04-01'"), banks)
    for who in ({"target": TARGET}, {"bank": "Bank 28"}):
        whole = ops.forecast(plain, **who).frequency
        assert ops.forecast(fit, **who).frequency == pytest.approx(whole, rel=0.1)
    part = dated.query("date < '2024-04-01'")
    blank = plain.model.fit(part.assign(date=part["date"].iloc[1:]), banks)
    assert blank.params.tolist() == pytest.approx(fit.params.tolist(), abs=0.01)


@pytest.mark.parametrize("years", [range(2015, 2020), range(2021, 2025)], ids=["join", "leave"])
def test_banks_that_join_or_leave_the_database_draw_a_warning(panel, plain, years):
    def kept(table):
        return table[~(table["bank"].str.endswith(("1", "4", "7")) & table["year"].isin(years))]

    with pytest.warns(DataWarning, match="joined or left the database"):
        plain.model.fit(kept(panel[0]), panel[1])
    assert plain.model.fit(*map(kept, panel)).warnings == ()


def test_without_the_peers_counts_the_rate_is_the_banks_own(panel, plain, own, history):
    fit, losses = plain.model.fit(panel[0]), own()
    ahead = ops.forecast(fit, internal=losses, history=history)
    rate = (0.8 ** (2024 - losses["year"])).sum() / (0.8 ** np.arange(10)).sum()
    assert ahead.frequency == pytest.approx(rate, rel=0.08)
    with pytest.warns(InferenceWarning, match="rests on the bank's own 3"):
        ops.forecast(fit, internal=losses[:3], history=history)
    with pytest.raises(ops.InputError, match="no frequency, and the target has no record"):
        ops.forecast(fit, TARGET)


def test_a_fit_saved_without_data_forecasts_the_same(by_line, own, history, tmp_path):
    ops.save_fit(by_line, tmp_path / "fit.json", data=False)
    fit, given = ops.load_fit(tmp_path / "fit.json"), {"internal": own(), "history": history}
    assert ops.forecast(fit, **given).capital == pytest.approx(
        ops.forecast(by_line, **given).capital, rel=1e-4
    )
    with pytest.raises(ops.InputError, match="data"):
        ops.forecast(fit, bank="Bank 3")


def test_losses_that_a_reporting_curve_misses_are_added_back(panel, plain):
    losses, banks = panel
    seen = np.random.default_rng(0).logistic(np.log(2e6), 0.5, len(losses))
    model = ops.HierarchicalModel("log(assets)", "1", "lognormal", (2e6, 0.5), trend=False)
    ahead = ops.forecast(model.fit(losses[np.log(losses["amount"]) > seen], banks), TARGET)
    complete = ops.forecast(plain, TARGET)
    assert ahead.frequency == pytest.approx(complete.frequency, rel=0.1)
    assert ahead.reported.expected_loss < 0.9 * ahead.annual.expected_loss


def test_the_interval_follows_the_coefficients_covariance(plain):
    ahead = ops.forecast(plain, TARGET)
    table = ahead.interval(confidence=0.8, replicates=150, workers=1)
    assert (table["lower"] < table["estimate"]).all()
    assert (table["estimate"] < table["upper"]).all()
    variance = np.exp(2 * plain.params["counts", "log_bank_sd"])
    slopes = pd.Series(0.0, plain.params.index)
    slopes["frequency"], slopes["counts", "log_bank_sd"] = [1, np.log(1e11)], variance
    width = 2 * 1.3 * np.sqrt(slopes @ plain.cov_params() @ slopes)
    found = np.log(table.loc["frequency", "upper"] / table.loc["frequency", "lower"])
    assert found == pytest.approx(width, rel=0.3)


def test_a_groups_total_lies_between_its_bounds(plain, brute_force):
    sizes = {"London": 1e11, "Paris": 2e10}
    parts = {
        name: ops.forecast(plain, {"assets": size}, level=0.99) for name, size in sizes.items()
    }
    total = ops.capital.group_total(parts)["value_at_risk"]
    london, paris = (brute_force(plain, size).year() for size in sizes.values())
    independent = np.quantile(london + np.roll(paris, 1), 0.99)
    assert total["Group, independent"] == pytest.approx(independent, rel=0.02)
    assert total["Group, perfectly dependent"] == sum(one.capital for one in parts.values())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"target": TARGET, "bank": "Bnak 3"}, "no bank 'Bnak 3'.*Bank 3"),
        ({}, "needs the target's 'assets'"),
        ({"target": TARGET, "years": 0}, "years"),
        ({"target": {"assets": [1e11, 2e11]}}, "2 values of 'assets' for a forecast of 1 year"),
        ({"target": TARGET, "dependence": "clayton"}, "dependence cannot be"),
        ({"target": TARGET, "scenarios": [{20: 5e7}]}, "list of opscale.capital.Assessment"),
    ],
)
def test_bad_arguments_are_refused(plain, arguments, words):
    with pytest.raises(ops.InputError, match=words):
        ops.forecast(plain, **arguments)


def test_another_methods_fit_is_sent_to_calculate(panel):
    with pytest.raises(ops.InputError, match=r"capital\.calculate"):
        ops.forecast(ops.PowerLaw("log(assets)").fit(panel[0]), TARGET)
