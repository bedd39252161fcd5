import numpy as np
import pandas as pd
import pytest
from scipy import stats

from opscale import InputError, severity
from opscale.errors import IdentificationWarning, ModelWarning, TailWarning
from opscale.severity import fit, from_params
from opscale.severity.families import FAMILIES
from tests.severity.distributions.test_distributions import PARAMS

TRUTHS = PARAMS | {"logstable": {"alpha": 1.8, "location": 8, "spread": 0.5}}
LAW = from_params("lognormal", 2000, meanlog=8, sdlog=1.5)
X = LAW.rvs(400, seed=0)


@pytest.fixture(scope="module")
def danish(reference):
    data, results = reference("severity")
    return data["loss"], results["results"]


@pytest.mark.parametrize("name", ["lognormal", "weibull", "loglogistic", "burr", "lomax"])
def test_the_danish_fits_are_rs(danish, name):
    found, theirs = fit(danish[0], name.replace("lomax", "pareto"), 1), danish[1][name]
    assert found.llf == pytest.approx(theirs["loglik"], abs=1e-6)
    assert found.params.to_dict() == pytest.approx(theirs["params"], rel=1e-6)
    assert found.bse.to_dict() == pytest.approx(theirs["se"], rel=1e-5)
    assert found.mass_below == pytest.approx(theirs["prob_below_threshold"], abs=1e-8)
    assert not found.at_boundary
    assert bool(found.warnings) == (name == "weibull")


def test_the_danish_gamma_is_flagged_at_its_supremum(danish):
    with pytest.warns(IdentificationWarning, match="no interior optimum"):
        found = fit(danish[0], "gamma", 1)
    assert found.at_boundary
    assert found.bse.isna().all()
    assert found.llf == pytest.approx(danish[1]["gamma"]["loglik"], abs=1e-4)


def test_em_reaches_the_danish_lognormal_with_98_percent_unrecorded(danish):
    found = fit(danish[0], "lognormal", 1, method="em")
    assert found.converged
    assert found.llf == pytest.approx(danish[1]["lognormal"]["loglik"], abs=1e-5)


def simulate(name, n, seed):
    """Losses of which half have a threshold of 1,000 and half one of 3,000."""
    amounts = [
        from_params(name, h, **TRUTHS[name]).rvs(n // 2, seed=seed + h) for h in (1000, 3000)
    ]
    return np.concatenate(amounts), np.repeat([1000.0, 3000.0], n // 2)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_truth_is_recovered_in_any_unit_and_order(name):
    amounts, thresholds = simulate(name, 1500, 1)
    found = fit(amounts, name, thresholds)
    truth = from_params(name, **TRUTHS[name])
    gain = found.llf - (truth.logpdf(amounts) - truth.logsf(thresholds)).sum()
    assert 0 < 2 * gain < stats.chi2.isf(0.001, len(found.params))
    assert found.converged
    law = found.untruncated
    assert found.llf == pytest.approx((law.logpdf(amounts) - law.logsf(thresholds)).sum())
    assert found.gross_up(10) == pytest.approx(10 * np.mean(1 / law.sf(thresholds)))
    if FAMILIES[name].scalable:
        other = fit(amounts[::-1] / 1e6, name, thresholds[::-1] / 1e6)
        assert other.distribution.isf(1e-3) * 1e6 == pytest.approx(found.distribution.isf(1e-3))
    else:
        assert "currency unit" in found.summary()


def test_the_exponential_has_a_closed_form():
    found, rate = fit(X, "exponential", 2000), 1 / (X - 2000).mean()
    assert found.params["rate"] == pytest.approx(rate)
    assert found.bse["rate"] == pytest.approx(rate / 20)
    assert found.mass_below == pytest.approx(-np.expm1(-2000 * rate))
    assert found.mass_below_se == pytest.approx(2000 * np.exp(-2000 * rate) * rate / 20)
    ends = rate * np.exp(np.array([-1, 1]) * stats.norm.isf(0.05) / 20)
    assert found.conf_int(0.9).loc["rate"].tolist() == pytest.approx(ends)


@pytest.mark.parametrize("method", ["ml", "naive", "em"])
def test_weights_are_repeats_with_sandwich_errors(method):
    times = np.random.default_rng(1).integers(1, 4, len(X))
    weighted = fit(X, "lognormal", 2000, 7 * times, method=method)
    repeated = fit(np.repeat(X, times), "lognormal", 2000, method=method)
    assert weighted.params.to_numpy() == pytest.approx(repeated.params.to_numpy(), rel=1e-4)
    assert weighted.cov_type == "sandwich"
    assert (weighted.bse > repeated.bse).all()


def test_em_agrees_with_newton_when_thresholds_differ():
    amounts, thresholds = simulate("lognormal", 300, 2)
    thresholds[:20] = 0
    em, newton = (fit(amounts, "lognormal", thresholds, method=m) for m in ("em", "ml"))
    assert em.params.to_numpy() == pytest.approx(newton.params.to_numpy(), rel=1e-4)
    assert em.bse.to_numpy() == pytest.approx(newton.bse.to_numpy(), rel=1e-3)


def test_the_naive_fit_is_the_moments_of_the_logs_and_hides_losses():
    with pytest.warns(ModelWarning, match="naive"):
        naive = fit(X, "lognormal", 2000, method="naive")
    assert naive.params.tolist() == pytest.approx([np.log(X).mean(), np.log(X).std()])
    assert naive.mass_below < fit(X, "lognormal", 2000).mass_below / 3


def test_least_squares_on_quantiles_is_the_line_of_the_qq_plot():
    slope, level = np.polyfit(stats.norm.ppf(np.arange(1, 401) / 401), np.sort(np.log(X)), 1)
    assert fit(X, "lognormal", method="quantiles").params.tolist() == pytest.approx([level, slope])


def test_its_standard_errors_match_the_spread_of_its_estimates():
    fits = []
    for seed in range(80):
        amounts, thresholds = simulate("weibull", 600, seed)
        fits.append(fit(amounts, "weibull", thresholds, method="quantiles"))
    shapes, errors = np.array([(f.params["shape"], f.bse["shape"]) for f in fits]).T
    assert shapes.mean() == pytest.approx(0.4, abs=0.02)
    assert errors.mean() / shapes.std() == pytest.approx(1, abs=0.25)


def test_trimming_drops_the_largest_and_lightens_the_tail():
    with pytest.warns(ModelWarning, match="20 largest"):
        trimmed = fit(X, "lognormal", 2000, trim=0.05)
    assert trimmed.llf == pytest.approx(fit(np.sort(X)[:380], "lognormal", 2000).llf)
    assert trimmed.distribution.isf(1e-3) < fit(X, "lognormal", 2000).distribution.isf(1e-3) / 2


@pytest.mark.parametrize("name", ["lognormal", "weibull", "loglogistic", "gpd"])
def test_the_pareto_limit_is_named_and_grossing_up_refused(name):
    excess = np.random.default_rng(0).weibull(0.8, 300)
    with pytest.warns(IdentificationWarning, match="Pareto limit"):
        found = fit(1e6 * np.exp(excess), name, 1e6)
    assert found.at_boundary
    assert any(isinstance(doubt, TailWarning) for doubt in found.warnings)
    assert found.distribution.sf(1e8) == pytest.approx(100 ** (-1 / excess.mean()), rel=1e-3)
    with pytest.raises(InputError, match="force=True"):
        found.gross_up(10)
    assert found.gross_up(10, force=True) > 1e3


def test_a_loss_table_brings_its_threshold_and_banks(market):
    found = fit(market.external, "lognormal")
    assert found.params.equals(fit(market.external["amount"], "lognormal", 1e6).params)
    assert found.cov_type.startswith("clustered")
    assert "Mass below the threshold" in found._repr_html_()
    assert len(found.plot().axes) == 2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2, -3, 4], "gamma"), {}, "not positive in 1 row: index 2"),
        (([1, 2, np.nan, 4], "gamma"), {}, "not positive"),
        (([1, 2, 3, 4], "gamma", 2), {}, "below its threshold"),
        (([1, 2, 3, 4], "gamma", [0, 1]), {}, "4 amounts but 2 thresholds"),
        (([5, 5, 5, 6], "gamma"), {}, "at least 3 different"),
        (([1, 2, 3, 4], "gamma", [1, 2, 3, 4]), {}, "equals its threshold"),
        (([1, 2, 3, 4], "logweibull"), {}, "starts at 1"),
        ((X, "weibul"), {}, "Did you mean 'weibull'"),
        ((X, "gamma"), {"method": "em"}, "for the lognormal"),
        ((X, "gamma"), {"trim": 1e-4}, "less than one loss"),
        ((pd.DataFrame({"amount": X, "threshold": 1}), "gamma", 5), {}, "given twice"),
        ((pd.Series(X), "gamma", 0, pd.Series(X)[::-1]), {}, "different indexes"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        fit(*arguments, **options)


def test_the_ranking_puts_the_true_family_first():
    amounts = from_params("loglogistic", 2000, shape=2, scale=5000).rvs(600, seed=3)
    families = ["exponential", "gamma", "weibull", "loglogistic"]
    ranking = severity.rank(amounts, families, 2000, replicates=19)
    assert ranking.best.family == "loglogistic"
    assert ranking.table.loc["exponential", "rejections"] >= 6
    assert ranking.table["converged"].is_monotonic_decreasing
    assert "P-values" in ranking.summary()
    assert len(ranking.plot(top=2).axes[0].lines) == 3


def test_an_unbelievable_mass_below_the_threshold_costs_a_family_its_place():
    def first(most):
        return severity.rank(X, ["weibull", "gpd"], 2000, max_mass_below=most, replicates=0)

    masses = first(1).table["mass_below"]
    assert masses["gpd"] < masses["weibull"]
    assert first(1).table["tail_error"].is_monotonic_increasing
    assert first(masses.mean()).table["acceptable"].to_dict() == {"gpd": True, "weibull": False}
    assert first(masses.mean()).best.family == "gpd"
    with pytest.warns(ModelWarning, match="No family meets"):
        first(0.01)
