import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import opscale as ops
from opscale.errors import DataWarning
from opscale.scaling.gamlss.model import GAMLSS
from opscale.severity import edf_tests, fit, from_params, peaks_over_threshold
from opscale.validation.gof import goodness_of_fit

X = from_params("lognormal", 2000, meanlog=8, sdlog=1.5).rvs(200, seed=0)


@pytest.mark.parametrize("case", ["gof", "gof_with_ties"])
def test_the_statistics_are_rs(reference, case):
    data, results = reference(case)
    table = goodness_of_fit(fit(data["loss"], "lognormal", 1), 1)
    assert np.isfinite(table["statistic"]).all()
    for name, value in results["results"]["statistics"].items():
        if value is not None:
            assert table.loc[name.removesuffix("_sup"), "statistic"] == pytest.approx(
                value, rel=1e-7
            )


def test_the_statistics_are_scipys_and_the_integrals_that_define_them():
    u = np.sort(np.random.default_rng(0).random(30))
    found = dict(
        zip(edf_tests.STATISTICS, edf_tests.statistics(np.log1p(-u), np.ones(30)), strict=True)
    )
    assert found["KS"] == pytest.approx(np.sqrt(30) * stats.kstest(u, "uniform").statistic)
    assert found["W2"] == pytest.approx(stats.cramervonmises(u, "uniform").statistic)
    weights, grid = np.linspace(1, 3, 30), (np.arange(200_000) + 0.5) / 200_000
    gaps = np.r_[0, np.cumsum(weights) / weights.sum()][np.searchsorted(u, grid)] - grid
    n = weights.sum() ** 2 / (weights**2).sum()
    expected = [n * np.mean(gaps**2 / w) for w in (grid * (1 - grid), (1 - grid) ** 2, 1)]
    assert edf_tests.statistics(np.log1p(-u), weights)[4:] == pytest.approx(expected, rel=1e-3)


def test_adup_keeps_its_floor_and_its_ties_are_broken():
    u = (np.arange(25) + 0.5) / 25 * 0.99
    samples = [np.log1p(-u * shrink) for shrink in (1, 0.9)]
    assert [edf_tests.statistics(logq, np.ones(25))[3] for logq in samples] == [5, 5]
    assert (
        edf_tests._tie_broken(samples[0], np.ones(25))[3]
        < edf_tests._tie_broken(samples[1], np.ones(25))[3]
        < 5
    )


def test_ties_at_the_threshold_are_placed_at_half_their_share():
    amounts = np.r_[X[:96], [2000] * 4]
    found = fit(amounts, "lognormal", 2000)
    with pytest.warns(DataWarning, match="4 of 100"):
        table = goodness_of_fit(found, 3)
    u, j = np.sort(np.r_[found.distribution.cdf(X[:96]), [0.02] * 4]), np.arange(1, 101)
    expected = -100 - np.mean((2 * j - 1) * np.log(u * (1 - u[::-1])))
    assert table.loc["AD2", "statistic"] == pytest.approx(expected)
    assert "4 of 100" in table.attrs["warnings"][0]


def test_refitting_gives_the_known_null_of_the_normal_with_estimated_parameters():
    # The 10% point of AD2 is 0.631 when both parameters are estimated, and 1.93 when neither is.
    found = fit(X[:100], "lognormal")
    refit = lambda logq, weights, rng: edf_tests._refit(  # noqa: E731
        found._family, "ml", found._eta, np.zeros(100), logq, weights, rng
    )
    rng = np.random.default_rng(0)
    draws = np.array([edf_tests._null_statistics(refit, np.ones(100), rng)[4] for _ in range(400)])
    assert np.mean(draws > 0.631) == pytest.approx(0.10, abs=0.04)


def test_simulated_weights_follow_the_amounts_and_leave_the_law_uniform():
    weights, seen = 1 / special.expit(np.linspace(-2, 3, 20_000)), []
    edf_tests._null_statistics(lambda *args: seen.extend(args), weights, np.random.default_rng(0))
    u, drawn = -np.expm1(seen[0]), seen[1]
    assert u.mean() > 0.6
    assert np.average(u, weights=drawn) == pytest.approx(0.5, abs=0.01)


def test_a_wrong_family_is_rejected_and_the_right_one_is_not():
    right, wrong = (
        goodness_of_fit(fit(X, name, 2000), 39) for name in ("lognormal", "exponential")
    )
    assert right.index.tolist() == ["KS", "V", "AD", "ADup", "AD2", "AD2up", "W2"]
    assert (right["pvalue"] > 0.05).all()
    assert (wrong["pvalue"] == 1 / 40).all()
    assert wrong["pvalue_se"].to_numpy() == pytest.approx(1 / 40)


@pytest.mark.parametrize("method", ["ml", "quantiles", "naive"])
def test_neither_the_unit_nor_the_order_matters(method):
    thresholds, weights = np.where(np.arange(200) % 2, 2000, 1500), 1 + np.arange(200) % 3
    one = fit(X, "weibull", thresholds, weights, method=method)
    other = fit(X[::-1] / 1e6, "weibull", thresholds[::-1] / 1e6, weights[::-1], method=method)
    pd.testing.assert_frame_equal(goodness_of_fit(one, 9, 5), goodness_of_fit(other, 9, 5))


def test_workers_do_not_matter_and_seeds_do():
    import joblib

    tail = peaks_over_threshold(X, 5000, threshold=2000)
    with joblib.parallel_config("threading"):
        parallel = goodness_of_fit(tail, 19, 1, workers=2)
    assert parallel.equals(goodness_of_fit(tail, 19, 1))
    assert not parallel.equals(goodness_of_fit(tail, 19, 2))


def regression_losses(kind):
    rng = np.random.default_rng(4)
    size, bank = rng.normal(0, 1, 300), np.arange(300) % 30
    table = pd.DataFrame({"assets": np.exp(25 + size), "bank": bank, "threshold": 1e4})
    mean = 9.5 + 0.4 * size
    if kind == "truncated":
        y = stats.truncnorm.rvs((np.log(1e4) - mean) / 2, np.inf, mean, 2, random_state=rng)
    elif kind == "gamma":
        y = np.log(1e4) + rng.gamma(3, 0.4 * np.exp(0.2 * size))
    else:
        y, table["threshold"] = mean + rng.normal(0, 1, 300), 0.0
        y += rng.normal(0, 0.5, 30)[bank] if kind == "banks" else 0
    return table.assign(amount=np.exp(y))


@pytest.mark.parametrize(
    ("model", "right", "wrong"),
    [
        (ops.TruncatedRegression("log(assets)", reporting=False), "truncated", None),
        (ops.TruncatedRegression("log(assets)", reporting=(1e3, 1.0)), "truncated", None),
        (GAMLSS("log(assets)"), "gamma", None),
        (ops.PowerLaw("log(assets)"), "normal", "truncated"),
        (ops.PowerLaw("log(assets)", shih="assets"), "normal", "truncated"),
        (ops.PowerLaw("log(assets)", effects="random"), "banks", "truncated"),
    ],
)
def test_regressions_are_simulated_and_refitted(model, right, wrong):
    losses = regression_losses(right)
    # Rounding each loss up to a power of ten spoils any continuous law.
    spoilt = losses.assign(amount=10 ** np.ceil(np.log10(losses["amount"])))
    found = goodness_of_fit(model.fit(losses), 9)
    assert found["pvalue"].median() > 0.2
    bad = goodness_of_fit(model.fit(regression_losses(wrong) if wrong else spoilt), 9)
    assert bad.loc["AD2", "pvalue"] == 0.1


@pytest.mark.parametrize("model", [ops.PowerLaw("log(assets)"), GAMLSS("log(assets)")])
def test_a_regressions_pvalues_ignore_the_unit_and_the_order(model):
    losses = regression_losses("gamma").assign(weight=1 + np.arange(300) % 2)
    other = losses.sample(frac=1, random_state=0)
    other[["amount", "threshold", "assets"]] /= 1e3
    pd.testing.assert_frame_equal(*(goodness_of_fit(model.fit(t), 9) for t in (losses, other)))


def test_what_cannot_be_tested_is_refused(market):
    for thing, message in [
        (fit(X, "lognormal", 2000, trim=0.05), "trimmed"),
        (from_params("exponential", rate=1), "cannot test a Parametric"),
        (ops.PowerLaw.from_coefficients({"log(assets)": 0.2}), "given coefficients"),
    ]:
        with pytest.raises(ops.InputError, match=message):
            goodness_of_fit(thing)
    with pytest.raises(ops.InputError, match="replicates"):
        goodness_of_fit(fit(X, "lognormal", 2000), 0)
