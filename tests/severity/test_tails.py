import numpy as np
import pytest
from scipy import optimize, stats

from opscale import InputError, severity
from opscale.errors import TailWarning
from opscale.severity import Splice, fit_splice, from_params, peaks_over_threshold, tail_diagnostics

TRUTH = Splice(
    from_params("lognormal", 1, meanlog=1, sdlog=0.6), stats.genpareto(0.5, 6, 9), 6, 0.2
)
X = TRUTH.rvs(2000, seed=0)


def with_thresholds(n, seed):
    rng = np.random.default_rng(seed)
    thresholds = rng.choice([1.0, 2, 4, 10], n)
    return TRUTH.isf(rng.random(n) * TRUTH.sf(thresholds)), thresholds


@pytest.mark.parametrize("case", ["u10", "u20"])
def test_the_danish_tails_are_rs(reference, case):
    data, results = reference("gpd_pot")
    theirs = results["results"][case]
    tail = peaks_over_threshold(data["loss"], theirs["threshold"], threshold=1)
    assert tail.nobs == theirs["n_exceed"]
    assert tail.llf == pytest.approx(theirs["loglik"], abs=1e-7)
    assert tail.params.to_dict() == pytest.approx(theirs["params"], rel=1e-7)
    assert tail.bse.to_dict() == pytest.approx(theirs["se"], rel=1e-6)


def test_the_tail_is_scipys_and_its_quantile_johnemarks():
    tail = peaks_over_threshold(X, 6, threshold=1)
    shape, _, scale = stats.genpareto.fit(X[X > 6] - 6, floc=0)
    assert tail.params.tolist() == pytest.approx([scale, shape], rel=1e-3)
    scale, shape = tail.params
    expected = 6 + scale / shape * ((2000 / tail.nobs * 0.001) ** -shape - 1)
    assert tail.quantile(0.999) == pytest.approx(expected)
    assert tail.distribution.support()[0] == 6
    with pytest.raises(InputError, match="fit_splice"):
        tail.quantile(0.5)


def test_a_thin_tail_is_doubted():
    with pytest.warns(TailWarning, match="equivalent of 12 losses"):
        peaks_over_threshold(X, np.sort(X)[-13])


def test_hill_and_the_mean_excess_are_the_textbook_ones():
    found = tail_diagnostics(X, threshold=1)
    row = found.table.iloc[10]
    above = X[row["cutoff"] < X]
    assert row["exceedances"] == len(above)
    assert row["hill"] == pytest.approx(np.log(above / row["cutoff"]).mean())
    assert row["mean_excess"] == pytest.approx((above - row["cutoff"]).mean())
    assert row["shape"] == pytest.approx(peaks_over_threshold(X, row["cutoff"]).params["shape"])
    assert len(found.plot().axes) == 3


def test_the_suggested_cutoff_finds_the_join_in_any_unit():
    found = tail_diagnostics(X)
    others = [tail_diagnostics(TRUTH.rvs(2000, seed=seed)) for seed in range(1, 6)]
    assert 5 < np.median([one.suggested for one in (found, *others)]) < 9
    assert sum(one.stable for one in others) >= 4
    assert tail_diagnostics(X[::-1] * 1e6).suggested == pytest.approx(found.suggested * 1e6)
    assert peaks_over_threshold(X).cutoff == found.suggested


def test_too_little_data_gives_a_warning_or_no_suggestion():
    with pytest.warns(TailWarning, match="does not settle"):
        assert not tail_diagnostics(X[:70]).stable
    with pytest.raises(InputError, match="Give the cutoff"):
        tail_diagnostics(X[:30])


def test_the_splice_maximises_the_likelihood_and_its_weight_is_the_share():
    found, body = fit_splice(X, "lognormal", 6, threshold=1), X[X <= 6]

    def cost(p):
        law = stats.lognorm(p[1], scale=np.exp(p[0]))
        return len(body) * np.log(law.cdf(6) - law.cdf(1)) - law.logpdf(body).sum()

    peer = optimize.minimize(cost, [1, 0.6], method="Nelder-Mead", options={"xatol": 1e-6})
    share = np.mean(X > 6)
    assert found.params["body"].to_numpy() == pytest.approx(peer.x, rel=1e-4)
    assert found.tail_share == pytest.approx(share)
    assert found.bse["weight", "tail_share"] == pytest.approx(np.sqrt(share * (1 - share) / 2000))
    sides = len(body) * np.log1p(-share) + found.tail.nobs * np.log(share)
    assert found.llf == pytest.approx(found.tail.llf - peer.fun + sides)
    assert "tail_share" in found.summary()


@pytest.mark.parametrize("body", ["lognormal", "empirical", TRUTH])
def test_each_rows_threshold_is_allowed_for(body):
    amounts, thresholds = with_thresholds(4000, 1)
    found = fit_splice(amounts, body, 6, threshold=thresholds)
    assert np.mean(amounts > 6) > 0.4
    assert found.tail_share == pytest.approx(0.2, abs=0.02)
    assert found.tail.tail_share == pytest.approx(0.2, abs=0.02)
    levels = [0.2, 0.5, 0.99]
    assert found.distribution.ppf(levels) == pytest.approx(TRUTH.ppf(levels), rel=0.1)


def test_the_plot_mixes_the_law_over_the_thresholds():
    amounts, thresholds = with_thresholds(3000, 2)
    qq = fit_splice(amounts, TRUTH, 6, threshold=thresholds).plot().axes[1]
    observed, fitted = qq.lines[1].get_data()
    assert np.nanmedian(np.abs(np.log(fitted / observed))) < 0.05


@pytest.mark.parametrize("family", ["gamma", "weibull", "burr", "stable", "gpd"])
def test_any_family_can_be_the_body(family):
    found = fit_splice(X[:400], family, 6, threshold=1)
    assert found.distribution.sf(6) == pytest.approx(np.mean(X[:400] > 6), rel=1e-4)
    assert found.distribution.mean() == pytest.approx(X[:400].mean(), rel=0.15)


def test_johnemarks_second_method_takes_the_mixture_as_its_body(market):
    body = severity.mix_empirical(market.internal, market.external, 0.5)
    found = fit_splice(market.internal, body, 4e6, floor=1e6)
    ours = market.internal["amount"]
    assert found.tail_share == pytest.approx((ours > 4e6).sum() / (ours >= 1e6).sum())
    expected = (1 - found.tail_share) * body.cdf(2e6) / body.cdf(4e6)
    assert found.distribution.cdf(2e6) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("body", "cutoff", "message"),
    [
        ("lognormal", 0.5, "below the threshold"),
        ("lognormal", 1, "no body"),
        ("lognormal", 1e9, "at least 3"),
        ("emprical", 6, "Did you mean 'empirical'"),
        (stats.lognorm(1), 6, "mass below the threshold"),
        (severity.fit(X, "exponential", 1), 6, "its .distribution"),
    ],
)
def test_bad_input_is_refused(body, cutoff, message):
    with pytest.raises(InputError, match=message):
        fit_splice(X, body, cutoff, threshold=1)
