import io

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import opscale as ops
from opscale.errors import DataWarning, InferenceWarning
from opscale.validation.samples import Losses

MODEL = ops.TruncatedRegression("log(assets) + event_type", family="lognormal", reporting=False)


def lognormal(rng, n, threshold=0.0, mu=0.0, sigma=1.0):
    law = stats.lognorm(sigma, scale=np.exp(mu))
    amounts = law.isf(law.sf(threshold) * (1 - rng.random(n)))
    return pd.DataFrame({"amount": np.maximum(amounts, threshold), "threshold": threshold})


def times(losses, factor):
    return losses.assign(amount=losses["amount"] * factor, threshold=losses["threshold"] * factor)


@pytest.fixture(scope="module")
def fit(market):
    return MODEL.fit(market.external)


@pytest.fixture(scope="module")
def scaled(market, fit):
    return fit.scale(market.external, market.target)


@pytest.fixture(scope="module")
def check(market, fit, scaled):
    return ops.compare(scaled, market.internal, fit=fit, replicates=399)


@pytest.mark.parametrize(("n", "digits"), [(80, 12), (80, 1), (3000, 12)])
def test_ks_equals_scipys(n, digits):
    rng = np.random.default_rng(n)
    a, b = (lognormal(rng, size, 1.0).round(digits) for size in (n, 40))
    result = ops.compare(a, b, replicates=19)
    assert result.statistic == pytest.approx(
        stats.ks_2samp(a.amount, b.amount).statistic, abs=1e-12
    )
    assert (result.floor, result.n_scaled, result.n_internal) == (1.0, n, 40)


def test_integral_statistics_against_scipy_and_their_definitions():
    rng = np.random.default_rng(0)
    a, b = lognormal(rng, 70), lognormal(rng, 30, mu=0.4)
    tests = ops.compare(a, b, replicates=3999).tests
    cramer = stats.cramervonmises_2samp(a.amount, b.amount)
    assert tests.loc["W2", "statistic"] == pytest.approx(cramer.statistic)
    assert tests.loc["W2", "pvalue"] == pytest.approx(cramer.pvalue, abs=0.02)
    # Pettitt's (1976) rank formula, and its upper half.
    j, below = np.arange(1, 100), np.cumsum(np.argsort(np.r_[a.amount, b.amount]) < 70)[:-1]
    squares = (100 * below - 70 * j) ** 2 / (70 * 30)
    assert tests.loc["AD2", "statistic"] == pytest.approx((squares / (j * (100 - j))).sum())
    assert tests.loc["AU2", "statistic"] == pytest.approx((squares / (100 * (100 - j))).sum())
    assert tests.loc["AD2up", "statistic"] == pytest.approx((squares / (100 - j) ** 2).sum())


@pytest.mark.parametrize(("n", "m"), [(8, 6), (200, 19), (2500, 19), (1500, 1200)])
def test_pvalue_agrees_with_the_exact_one(n, m):
    rng = np.random.default_rng(n + m)
    a, b = lognormal(rng, n), lognormal(rng, m, mu=1.5 / np.sqrt(m))
    result = ops.compare(a, b, replicates=1999)
    exact = stats.ks_2samp(a.amount, b.amount, method="exact").pvalue
    assert result.pvalue == pytest.approx(exact, abs=0.04)
    assert result.pvalue_se == pytest.approx(np.sqrt(exact * (1 - exact) / 1999), abs=0.004)


def test_weights_count_as_repeated_rows_in_the_statistic_but_not_in_the_size():
    rng = np.random.default_rng(1)
    a, b = (lognormal(rng, n).assign(weight=rng.integers(1, 5, n)) for n in (60, 40))
    repeated = [np.repeat(table.amount, table.weight) for table in (a, b)]
    result = ops.compare(a, b, replicates=99)
    assert result.statistic == pytest.approx(stats.ks_2samp(*repeated).statistic)
    assert result.effective_internal == pytest.approx(b.weight.sum() ** 2 / (b.weight**2).sum())
    assert ops.compare(a.assign(weight=1e6 * a.weight), b, replicates=99).pvalue == result.pvalue


def test_each_rows_threshold_counts_on_both_sides():
    a = pd.DataFrame({"amount": [4, 5, 9, 12, 30], "threshold": [1, 5, 6, 2, 20]})
    b = pd.DataFrame({"amount": [3, 6, 7, 50], "threshold": [0, 0, 5, 10]})
    result = ops.compare(a, b, floor=5)
    assert (result.floor, result.n_scaled, result.n_internal) == (5, 2, 2)
    assert result.statistic == stats.ks_2samp([5, 12], [6, 7]).statistic


def test_the_floor_leaves_most_data(market, scaled):
    def size(floor=None):
        result = ops.compare(scaled, market.internal, floor=floor, match=False, replicates=19)
        return 1 / (1 / result.n_scaled + 1 / result.n_internal)

    assert size() > 0.97 * max(map(size, scaled["threshold"].quantile([0.03, 0.1, 0.3, 0.5, 1])))


def test_running_sums_give_the_effective_size_above_any_floor(scaled):
    table = scaled.assign(weight=np.random.default_rng(0).lognormal(size=len(scaled)))
    losses = Losses.of(table, np.zeros(len(table), dtype=int))
    kept = [losses.above(floor).weights for floor in losses.candidates]
    expected = [w.sum() ** 2 / (w**2).sum() for w in kept]
    np.testing.assert_allclose(losses.effective_above(losses.candidates), expected, rtol=1e-8)


def own_thresholds(rng):
    return lognormal(rng, 300, rng.lognormal(0, 0.5, 300)), lognormal(rng, 60, 0.1)


def reporting_weights(rng):
    losses = lognormal(rng, 700)
    chance = 0.15 + 0.85 * special.expit(2 * np.log(losses.amount))
    return losses.assign(weight=1 / chance)[rng.random(700) < chance], lognormal(rng, 100)


def another_mix(rng):
    kinds = rng.choice(3, 200, p=[0.6, 0.3, 0.1]), rng.choice(3, 60, p=[0.1, 0.3, 0.6])
    return [lognormal(rng, len(k), mu=2.0 * k).assign(event_type=k) for k in kinds]


def bank_effects(rng):
    banks = rng.integers(30, size=400)
    mu = 0.6 * rng.standard_normal(30)[banks]
    return lognormal(rng, 400, mu=mu, sigma=0.8).assign(bank=banks), lognormal(rng, 300)


@pytest.mark.parametrize("draw", [own_thresholds, reporting_weights, another_mix, bank_effects])
def test_pvalues_of_a_perfect_scaling_are_uniform(draw):
    rng = np.random.default_rng(2)
    pvalues = np.array([ops.compare(*draw(rng), replicates=199, seed=i).pvalue for i in range(60)])
    assert 0.38 < pvalues.mean() < 0.62
    assert (pvalues <= 0.05).sum() <= 8


def test_matching_reweights_to_the_internal_mix():
    a, b = another_mix(np.random.default_rng(3))
    weights = b.event_type.value_counts() / a.event_type.value_counts()
    by_hand = ops.compare(a.assign(weight=a.event_type.map(weights)), b, match=False)
    result = ops.compare(a, b)
    assert result.statistic == pytest.approx(by_hand.statistic)
    assert (result.matched, by_hand.matched) == (("event_type",), ())
    assert ops.compare(a, b, match=False).verdict == "inconsistent"


def test_internal_losses_without_a_match_are_counted():
    a, b = another_mix(np.random.default_rng(3))
    with pytest.warns(DataWarning, match="were left out"):
        result = ops.compare(a[a.event_type < 2], b)
    assert result.n_unmatched == (b.event_type == 2).sum() == len(b) - result.n_internal


def test_the_upper_tail_statistic_sees_what_ks_misses():
    grid = (np.arange(400) + 0.5) / 400
    body = stats.lognorm(1).ppf(grid)
    heavy = pd.DataFrame({"amount": np.where(grid > 0.94, 50 * body, body)})
    light = pd.DataFrame({"amount": body})
    assert ops.compare(light, heavy).pvalue > 0.2
    upper = ops.compare(light, heavy, statistic="AD2up")
    assert upper.pvalue == upper.tests.loc["AD2up", "pvalue"] < 0.05


def test_coefficient_noise_matches_rescaling_with_other_coefficients():
    market = ops.simulate_market(2, n_losses=12000, target_size=0.01, internal_threshold=1e6)
    model = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)
    fit = model.fit(market.external.iloc[::8])
    scaled = fit.scale(market.external, market.target)
    options = {"match": False, "floor": 1e6, "replicates": 399}
    scaled = scaled.drop(columns="bank")
    result = ops.compare(scaled, market.internal, fit=fit, unscaled=market.external, **options)
    null, median = result._experiment.null, result.quantile_ratios([0.5])["scaled"].item()

    def share_below(sign):
        step = sign * fit.cov_params().iloc[:, 1].to_numpy() / fit.bse.iloc[1]
        moved = fit.with_params(fit.params.to_numpy() + step).scale(market.external, market.target)
        return (moved.query("threshold <= 1e6 <= amount")["amount"] <= median).mean()

    expected = abs(share_below(1) - share_below(-1)) / 2
    assert null.systematic[:, np.searchsorted(null.levels, 0.5)].std() == pytest.approx(
        expected, rel=0.3
    )
    exact = ops.compare(scaled, market.internal, **options)
    assert exact.statistic == result.statistic
    assert exact.detectable_error < result.detectable_error
    with pytest.raises(ops.InputError, match="unscaled="):
        ops.compare(scaled, market.internal, fit=fit)


def test_a_fit_without_standard_errors_is_taken_as_exact(market):
    fit = ops.PowerLaw.from_coefficients({"Intercept": 0.0, "log(assets)": 0.25})
    scaled = fit.scale(market.external, market.target)
    with pytest.warns(InferenceWarning, match="as exact"):
        result = ops.compare(scaled, market.internal, fit=fit, replicates=99)
    assert result.pvalue == ops.compare(scaled, market.internal, replicates=99).pvalue


@pytest.mark.parametrize("threshold", [0.0, 1.5])
def test_the_detectable_error_is_caught_about_four_times_in_five(threshold):
    rng = np.random.default_rng(4)
    result = ops.compare(lognormal(rng, 3000, threshold), lognormal(rng, 250, threshold))
    for factor in (1 / result.detectable_understatement, result.detectable_overstatement):
        floor, caught = threshold * max(factor, 1), []
        for _ in range(150):
            a = factor * lognormal(rng, 3000, threshold).amount.to_numpy()
            b = lognormal(rng, 250, threshold).amount.to_numpy()
            caught.append(
                stats.ks_2samp(a[a >= floor], b[b >= floor], method="asymp").pvalue <= 0.05
            )
        assert 0.65 < np.mean(caught) < 0.93


def test_verdicts():
    rng = np.random.default_rng(5)
    a, b = lognormal(rng, 600), lognormal(rng, 300)
    assert ops.compare(a, b).verdict == "consistent"
    assert ops.compare(a, b, tolerance=1.05).verdict == "too little data to tell"
    assert ops.compare(a, b.head(1)).verdict == "too little data to tell"
    for factor, word in ((3, "larger"), (1 / 3, "smaller")):
        result = ops.compare(times(a, factor), b)
        assert result.verdict == "inconsistent"
        assert f"they are {word}" in result.conclusion


def test_a_pareto_tail_hides_any_error():
    a, b = (
        pd.DataFrame({"amount": (np.arange(0.5, n) / n) ** -1, "threshold": 1}) for n in (900, 200)
    )
    result = ops.compare(a, b)
    assert result.detectable_error == np.inf
    assert result.verdict == "too little data to tell"


def test_quantile_ratios_cover_a_known_factor():
    rng = np.random.default_rng(6)
    tables = [
        ops.compare(times(lognormal(rng, 200), 2), lognormal(rng, 80), replicates=19)
        .quantile_ratios([0.5, 0.999], level=0.8)
        for _ in range(40)
    ]  # fmt: skip
    medians = pd.concat(tables).loc[0.5]
    assert 0.7 <= ((medians.lower <= 2) & (medians.upper >= 2)).mean() < 1
    assert medians.ratio.median() == pytest.approx(2, rel=0.1)
    assert tables[0].loc[0.999, ["lower", "upper"]].tolist() == [0, np.inf]


def test_neither_row_order_nor_unit_nor_workers_matter(market, check):
    def restated(table):
        return (
            times(table, 1e-3 / 7).assign(assets=table["assets"] / 7).sample(frac=1, random_state=1)
        )

    external, internal = restated(market.external), restated(market.internal)
    fit = MODEL.fit(external)
    scaled = fit.scale(external, {"assets": market.target["assets"] / 7}).iloc[::-1]
    with joblib.parallel_config("threading"):
        other = ops.compare(scaled, internal, fit=fit, replicates=399, workers=2)
    pd.testing.assert_frame_equal(other.tests, check.tests, rtol=1e-6)
    assert other.floor == pytest.approx(check.floor * 1e-3 / 7)
    assert other.detectable_understatement == pytest.approx(check.detectable_understatement)


def test_the_targets_own_losses_are_noticed(market, fit, scaled, check):
    assert check.warnings == ()
    leaky = MODEL.fit(pd.concat([market.external, market.internal], ignore_index=True))
    with pytest.warns(InferenceWarning, match="'Target Bank'.* in the fit, which"):
        ops.compare(
            leaky.scale(market.external, market.target), market.internal, fit=leaky, replicates=19
        )
    renamed = pd.concat([market.external, market.internal.assign(bank="T. Bank plc")])
    with pytest.warns(InferenceWarning, match="same amount and year.*among the scaled"):
        ops.compare(fit.scale(renamed, market.target), market.internal, replicates=19)


def test_a_method_tuned_on_the_internal_losses_is_no_evidence(market):
    fit = ops.LocationScale("lognormal", by=None).fit(market.external)
    scaled = fit.scale(market.external, internal=market.internal)
    with pytest.warns(InferenceWarning, match="no evidence"):
        result = ops.compare(scaled, market.internal, fit=fit, replicates=19)
    assert "no evidence" in result.summary().html
    with pytest.warns(InferenceWarning, match="LocationScale was tuned"):
        ops.compare(scaled, market.internal, replicates=19)


def test_a_small_sample_with_reporting_weights_is_flagged():
    rng = np.random.default_rng(7)
    few = lognormal(rng, 30)
    with pytest.warns(InferenceWarning, match="three times as often"):
        ops.compare(few.assign(weight=1 / few.amount), lognormal(rng, 200), replicates=19)


@pytest.mark.parametrize(
    ("kind", "titles"),
    [("all", ["Before", "After", "Tails", "QQ"]), ("cdf", ["Before", "After"]), ("qq", ["QQ"])],
)
def test_plots(check, kind, titles):
    figure = check.plot(kind)
    assert [ax.get_title().split()[0] for ax in figure.axes] == titles
    if kind == "all":
        figure.savefig(io.BytesIO(), dpi=30)


def test_identical_amounts_do_not_break_it():
    same = pd.DataFrame({"amount": [5.0] * 12, "threshold": 5.0})
    result = ops.compare(same, same.head(4))
    assert (result.statistic, result.pvalue) == (pytest.approx(0), 1)
    assert "too little data to tell" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "ks"}, "Did you mean 'KS'"),
        ({"floor": -1}, "floor must be"),
        ({"floor": 1.0}, "nothing to compare"),
        ({"match": "region"}, "no column 'region'"),
        ({"match": 3}, "must name a column"),
        ({"match": "bank"}, "no category in common"),
        ({"alpha": 0.0001}, "could never reject"),
        ({"tolerance": 0.5}, "tolerance must be"),
        ({"fit": MODEL}, "fitted scaling model"),
        ({"unscaled": pd.DataFrame()}, "only with fit="),
    ],
)
def test_bad_options(market, scaled, options, message):
    with pytest.raises(ops.InputError, match=message):
        ops.compare(scaled, market.internal, **options)


def test_bad_tables(market, scaled):
    with pytest.raises(ops.InputError, match="Internal losses: .*not positive"):
        ops.compare(scaled, times(market.internal, -1))
    with pytest.raises(ops.InputError, match="one currency and unit"):
        ops.compare(scaled, times(market.internal, 1e-6))


def test_the_real_penalties_are_too_few_to_tell(penalties):
    external, banks, internal = penalties
    fit = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False).fit(
        external, banks
    )
    result = ops.compare(fit.scale(external, {"assets": 4.46e11}), internal, fit=fit)
    assert result.verdict == "too little data to tell"
    assert result.warnings == ()
