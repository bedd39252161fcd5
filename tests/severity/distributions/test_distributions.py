"""What every distribution promises."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import tanhsinh

from opscale import InputError, severity
from opscale.severity import Empirical, Mixture, SmoothedEmpirical, Splice, from_params
from opscale.severity.distributions.parametric import Parametric, Shifted
from opscale.severity.families import FAMILIES

PARAMS = {
    "exponential": {"rate": 1e-4},
    "lognormal": {"meanlog": 8, "sdlog": 2},
    "gamma": {"shape": 0.6, "rate": 1e-4},
    "weibull": {"shape": 0.4, "scale": 5e3},
    "loglogistic": {"shape": 1.6, "scale": 4e3},
    "burr": {"shape1": 0.8, "shape2": 2.5, "scale": 6e3},
    "pareto": {"shape": 1.8, "scale": 4e3},
    "gpd": {"scale": 4e3, "shape": 0.4},
    "inverse_gaussian": {"mean": 1e4, "shape": 4e3},
    "logweibull": {"beta": 0.00198, "tau": 3.16},
    "logt": {"location": 8, "spread": 0.8, "df": 9},
    "gengamma": {"location": 8, "spread": 1.2, "shape": -0.4},
    "stable": {"alpha": 1.6, "scale": 3e3},
    # Its tail is so heavy that only a small spread keeps the 1e-12 quantile a finite number.
    "logstable": {"alpha": 1.95, "location": 8, "spread": 1e-3},
}
H = 2000.0
SAMPLE = from_params("lognormal", H, **PARAMS["lognormal"]).rvs(40, seed=0)
TAIL = stats.genpareto(0.4, 2e4, 1e4)
LAWS = {
    f"{name} from {h:g}": (from_params(name, h, **params), h)
    for name, params in PARAMS.items()
    for h in (0.0, H)
} | {
    "far lognormal": (from_params("lognormal", 1e6, meanlog=1.682, sdlog=0.323), 1e6),
    "far gamma": (from_params("gamma", 1e4, shape=2, rate=1), 1e4),
    "far inverse gaussian": (from_params("inverse_gaussian", 1e4, mean=1, shape=1), 1e4),
    "far logt": (from_params("logt", 1e6, location=0, spread=0.1, df=1e4), 1e6),
    "bounded gpd": (from_params("gpd", H, scale=4e3, shape=-0.2), H),
    "cauchy-like": (from_params("stable", H, alpha=0.99234, scale=3067.49), H),
    "cells": (Parametric(FAMILIES["lognormal"], [[7, 9], [0.3, 0.6]], H, [1, 3]), H),
    "shifted": (Shifted(from_params("gpd", scale=4e3, shape=0.3), H), H),
    "splice": (Splice(from_params("lognormal", H, meanlog=8, sdlog=2), TAIL, 2e4, 0.1), H),
    "smoothed": (SmoothedEmpirical(SAMPLE, threshold=H), H),
    "smoothed splice": (Splice(SmoothedEmpirical(SAMPLE, threshold=H), TAIL, 2e4, 0.1), H),
    "mixture": (Mixture([from_params("gamma", H, shape=2, rate=1e-3), TAIL], [3, 1]), H),
}


def pieces(law):
    """Log amounts that split the law at its quantiles and at every jump of any density here."""
    with np.errstate(divide="ignore"):
        ends = np.r_[law.ppf(np.geomspace(1e-11, 0.5, 12)), law.isf(np.geomspace(1e-11, 0.4, 24))]
        ends = np.clip(np.r_[ends, SAMPLE, 2e4, law.support()[0]], 1e-300, 1e300)
    return np.unique(np.log(ends).round(13))


def integral(function, knots):
    return tanhsinh(
        lambda y: function(np.exp(y)) * np.exp(y), knots[:-1], knots[1:], maxlevel=6
    ).integral


def test_every_family_is_covered():
    assert set(PARAMS) == set(FAMILIES)


@pytest.mark.parametrize("name", LAWS)
def test_it_integrates_to_one_is_zero_below_its_threshold_and_inverts(name):
    law, threshold = LAWS[name]
    knots = pieces(law)
    masses = integral(law.pdf, knots)
    assert masses.sum() == pytest.approx(1, abs=1e-7)
    assert np.cumsum(masses) == pytest.approx(law.cdf(np.exp(knots[1:])), abs=1e-7)

    below = np.array([-1, 0, threshold / 2, threshold * (1 - 1e-9)])
    assert not law.pdf(below).any()
    assert not law.cdf(below).any()
    assert law.rvs(200, seed=1).min() >= threshold

    chances = np.r_[np.geomspace(1e-12, 0.5, 25), 0.9, 0.999]
    # A straight line to a finite end resolves 1e-12 only as finely as floats resolve amounts.
    slack = 1e-16 if name == "smoothed" else 0
    assert law.sf(law.isf(chances)) == pytest.approx(chances, rel=1e-8, abs=slack)
    assert law.cdf(law.ppf(1 - chances[-3:])) == pytest.approx(1 - chances[-3:], rel=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_the_mean_and_the_random_amounts_follow_the_survival_function(name):
    law, _ = LAWS[name]
    assert stats.kstest(law.rvs(1000, seed=2), law.cdf).pvalue > 0.001
    if name.split()[0] in ("logt", "logstable", "cauchy-like") or name == "far logt":
        assert law.mean() == np.inf
    else:
        knots = np.r_[-700, pieces(law)[1:], np.log(law.isf(1e-11)) + np.array([5, 20, 60])]
        knots = np.unique(np.r_[knots, pieces(law)[0]])
        assert law.mean() == pytest.approx(integral(law.sf, knots).sum(), rel=1e-6)


@pytest.mark.parametrize("name", ["smoothed", "splice", "smoothed splice", "mixture"])
def test_the_limited_mean_is_the_integral_of_the_survival_function(name):
    law, knots = LAWS[name][0], np.r_[0, pieces(LAWS[name][0])]
    expected = 1 + np.cumsum(integral(law.sf, knots))
    assert law.limited_mean(np.exp(knots[1:])) == pytest.approx(expected, rel=1e-6)


def test_shapes_edges_and_seeds_follow_scipy():
    law = LAWS["lognormal from 2000"][0]
    assert law.sf([[H, 1e4], [np.inf, -5]]).shape == (2, 2)
    assert np.ndim(law.pdf(3e3)) == np.ndim(law.rvs(seed=0)) == 0
    assert law.support() == (H, np.inf)
    assert np.isnan([law.sf(np.nan), law.isf(1.5), law.ppf(-0.1)]).all()
    assert np.array_equal(law.rvs((2, 3), random_state=4), law.rvs((2, 3), seed=4))
    assert pickle.loads(pickle.dumps(law)).median() == law.median()


def test_the_empirical_law_is_exact_and_weights_are_repeats():
    law, repeated = Empirical([5, 1, 2], weights=[1, 2, 1]), Empirical([1, 1, 2, 5])
    for one in (law, repeated):
        assert one.cdf([0.5, 1, 3, 5]) == pytest.approx([0, 0.5, 0.75, 1])
        assert one.pdf([1, 1.5, 5]) == pytest.approx([0.5, 0, 0.25])
        assert one.ppf([0, 0.5, 0.51, 0.75, 1]).tolist() == [1, 1, 2, 2, 5]
        assert one.limited_mean(np.array([0.5, 3, np.inf])) == pytest.approx([0.5, 1.75, 2.25])
        assert one.mean() == pytest.approx(2.25)


def test_differing_thresholds_give_the_product_limit_estimate():
    # At risk: two rows at 1, two at 3, two at 4, one at 6.
    law = Empirical([1, 3, 4, 6], threshold=[0, 2, 0, 3.5])
    assert law.pdf([1, 3, 4, 6]) == pytest.approx([1 / 2, 1 / 4, 1 / 8, 1 / 8])
    with pytest.raises(InputError, match="nothing links"):
        Empirical([1, 3, 4], threshold=[0, 2, 2])
    assert Empirical([1, 3, 4], threshold=[0, 2, 2], floor=2).mean() == 3.5


def test_smoothing_joins_the_middles_of_the_steps_and_extends_the_ends():
    law = SmoothedEmpirical([10, 20, 40, 80])
    assert law.cdf([10, 15, 20, 80]) == pytest.approx([1 / 8, 1 / 4, 3 / 8, 7 / 8])
    assert law.support() == (5, 100)
    assert SmoothedEmpirical([10, 10, 20, 40], threshold=10).cdf([10, 20]) == pytest.approx(
        [0, 5 / 8]
    )


def test_steps_stay_exact_in_mixtures_and_splices():
    mixture = Mixture([Empirical([1, 3]), Empirical([2, 4])], [1, 1])
    assert mixture.ppf([0, 0.25, 0.3, 0.5, 0.75, 1]).tolist() == [1, 1, 2, 2, 3, 4]
    splice = Splice(Empirical([1, 2, 9]), stats.expon(3, 2), 3, 0.2)
    assert splice.cdf([1, 2, 3]) == pytest.approx([0.4, 0.8, 0.8])
    assert splice.ppf([0.3, 0.8]).tolist() == [1, 2]
    assert splice.mean() == pytest.approx(0.8 * 1.5 + 0.2 * 5)


def test_the_internal_and_external_mixture_starts_at_the_higher_threshold(market):
    law = severity.mix_empirical(market.internal, market.external, 0.3)
    parts = [SmoothedEmpirical(t, floor=1e6) for t in (market.internal, market.external)]
    x = np.array([1e6, 2e6, 5e7])
    assert law.cdf(x) == pytest.approx(0.3 * parts[0].cdf(x) + 0.7 * parts[1].cdf(x))
    assert law.cdf(1e6) == pytest.approx(0, abs=1e-15)
    with pytest.raises(InputError, match="external losses say nothing below"):
        severity.mix_empirical(market.internal, market.external, 0.3, floor=2e5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_params("lognorm", meanlog=0, sdlog=1), "Did you mean 'lognormal'"),
        (lambda: from_params("lognormal", mu=0, sigma=1), "takes 'meanlog', 'sdlog'"),
        (lambda: from_params("lognormal", meanlog=0, sdlog=-1), "outside the range"),
        (lambda: from_params("stable", alpha=2.1, scale=1), "outside the range"),
        (lambda: from_params("gpd", 10, scale=1, shape=-0.5), "ends below"),
        (lambda: Mixture([TAIL], [1, 2]), "one weight for each"),
        (lambda: Mixture([TAIL, stats.norm()], [1, 2]), "positive amounts"),
        (lambda: Mixture([TAIL, 3], [1, 2]), "not int"),
        (lambda: Splice(TAIL, TAIL, 100, 0.1), "must have mass"),
        (lambda: Splice(TAIL, TAIL, 3e4, 1), "tail_share"),
        (lambda: SmoothedEmpirical([3, 3]), "two different"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
