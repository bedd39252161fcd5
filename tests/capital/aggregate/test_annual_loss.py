import tracemalloc

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import opscale as ops
from opscale.capital import compound
from opscale.capital.aggregate import monte_carlo
from opscale.errors import TailWarning
from opscale.severity import Empirical, from_params

LOGNORMAL, GPD = stats.lognorm(2), stats.genpareto(1)
# Independently computed 99.9% quantiles. The last is from R's actuar, refined by an FFT.
QUANTILES = [
    (0.1, stats.lognorm, 2, 105.363),
    (10, stats.lognorm, 2, 1779.16),
    (100, stats.lognorm, 2, 5853.06),
    (1000, stats.lognorm, 2, 21149.4),
    (0.1, stats.genpareto, 1, 99.352),
    (10, stats.genpareto, 1, 10081.06),
    (100, stats.genpareto, 1, 101050),
    (1000, stats.genpareto, 1, 1.0128e6),
    (stats.nbinom(10, 1 / 11), stats.lognorm, 2, 5954.4158),
]


def exact_measures(count, level):
    """Value at risk and shortfall for standard exponential losses, whose sums are gamma."""
    n = np.arange(1, 400)
    masses = count.pmf(n)
    value = optimize.brentq(lambda x: masses @ stats.gamma.sf(x, n) - (1 - level), 1e-9, 500)
    return value, masses @ (n * stats.gamma.sf(value, n + 1)) / (1 - level)


@pytest.mark.parametrize("unit", [1e-9, 1, 7.3e11])
@pytest.mark.parametrize(("frequency", "family", "shape", "expected"), QUANTILES)
def test_quantiles_in_any_unit(frequency, family, shape, expected, unit):
    annual = compound(frequency, family(shape, scale=unit))
    assert annual.value_at_risk(0.999) / unit == pytest.approx(expected, rel=1e-4)
    assert annual.error() < 1e-4


def test_quantiles_equal_r(shared, reference):
    for case in reference("compound")[1]["results"].values():
        count, law = case["frequency"], case["severity"]
        frequency = count.get("lambda") or stats.nbinom(count["size"], count["prob"])
        if law["family"] == "gpd":
            severity = from_params("gpd", scale=law["beta"], shape=law["xi"])
        else:
            severity = from_params("lognormal", meanlog=law["meanlog"], sdlog=law["sdlog"])
        value = compound(frequency, severity).value_at_risk(case["level"])
        assert value == pytest.approx(case["var_fft_2e21"], rel=1e-4)


@pytest.mark.parametrize("level", [0.7, 0.99, 0.99999])
@pytest.mark.parametrize(
    "count", [stats.poisson(0.5), stats.poisson(40), stats.nbinom(2, 0.2), stats.binom(9, 0.4)]
)
def test_fft_equals_the_gamma_series_within_its_reported_error(count, level):
    annual, (value, shortfall) = compound(count, stats.expon()), exact_measures(count, level)
    assert abs(annual.value_at_risk(level) / value - 1) < 2 * annual.error(level) + 1e-6 < 1e-4
    assert annual.expected_shortfall(level) == pytest.approx(shortfall, rel=1e-4)
    assert annual.unexpected_loss(level) == pytest.approx(value - count.mean(), abs=1e-4 * value)


def test_atoms():
    annual = compound(0.01, Empirical([1, 5, 9]))
    assert annual.value_at_risk(0.999) == pytest.approx(9, rel=1e-4)
    assert annual.value_at_risk(0.9) == 0
    assert annual.expected_shortfall(0.9) == pytest.approx(0.05 / 0.1)
    constant = compound(20, Empirical([3.0]))
    assert constant.value_at_risk() == pytest.approx(3 * stats.poisson.ppf(0.999, 20), rel=1e-4)


def test_no_losses():
    for method in ("fft", "monte-carlo", "single-loss-corrected"):
        row = compound(0, GPD, method).table([0.999]).iloc[0]
        assert (row == 0).all()


def test_a_threshold_is_resolved():
    # With one loss a year, the annual loss is the severity itself.
    law = from_params("lognormal", 5e3, meanlog=1.3, sdlog=3.1)
    annual = compound(stats.binom(1, 1), law)
    value = float(law.isf(0.01))
    beyond = integrate.quad(lambda y: np.exp(y) * law.sf(np.exp(y)), np.log(value), 60)[0]
    assert annual.value_at_risk(0.99) == pytest.approx(value, rel=1e-4)
    assert annual.expected_shortfall(0.99) == pytest.approx(value + beyond / 0.01, rel=1e-4)


@pytest.mark.parametrize("method", ["fft", "monte-carlo", "single-loss", "single-loss-corrected"])
@pytest.mark.parametrize("severity", [GPD, stats.fisk(0.8), stats.pareto(0.9)])
def test_an_infinite_mean_is_reported(method, severity):
    with pytest.warns(TailWarning, match="no finite mean.*Use the value at risk"):
        annual = compound(0.5, severity, method, years=60_000 if method == "monte-carlo" else None)
    assert annual.expected_loss == annual.expected_shortfall() == np.inf
    assert np.isnan(annual.unexpected_loss())
    assert 0 < annual.value_at_risk() < np.inf
    assert "infinite" in annual.summary()


def test_single_loss():
    plain = compound(100, LOGNORMAL, "single-loss")
    corrected = compound(100, LOGNORMAL, "single-loss-corrected")
    value = np.exp(2 * stats.norm.isf(1e-5))
    assert plain.value_at_risk() == pytest.approx(value)
    assert plain.error() == pytest.approx(1 - value / 5853.06, rel=1e-3)
    assert plain.interval() == pytest.approx((value, 5853.06), rel=1e-4)
    assert corrected.value_at_risk() == pytest.approx(value + 100 * np.exp(2))
    assert corrected.error() < 0.01
    tail_mean = np.exp(2) * stats.norm.sf(np.log(value) / 2 - 2) / 1e-5
    assert plain.expected_shortfall() == pytest.approx(tail_mean, rel=1e-5)
    assert compound(stats.nbinom(10, 1 / 11), LOGNORMAL, "single-loss-corrected").error() < 0.02
    assert compound(100, GPD, "single-loss-corrected").error() < 0.002


def test_monte_carlo_intervals_cover_at_their_rate():
    count = stats.nbinom(2, 0.5)
    value, shortfall = exact_measures(count, 0.95)
    runs = [compound(count, stats.expon(), "monte-carlo", years=2000, seed=s) for s in range(200)]
    lower, upper = np.transpose([run.interval(0.95, confidence=0.8) for run in runs])
    assert 0.73 < np.mean((lower <= value) & (value <= upper)) < 0.9
    spread = np.std([run.value_at_risk(0.95) for run in runs]) / value
    assert np.mean([run.error(0.95) for run in runs]) == pytest.approx(spread, rel=0.2)
    shortfalls = [run.expected_shortfall(0.95) for run in runs]
    assert np.mean(shortfalls) == pytest.approx(shortfall, rel=0.01)


def test_monte_carlo_ignores_the_unit_and_the_workers():
    from joblib import parallel_config

    def value(unit, workers):
        law = stats.lognorm(2, scale=unit)
        annual = compound(1, law, "monte-carlo", years=150_000, seed=3, workers=workers)
        return annual.value_at_risk() / unit

    with parallel_config(backend="threading"):
        assert value(1, 1) == value(1, 2) == pytest.approx(value(1e6, 1), rel=1e-12)


def test_years_that_span_blocks_are_summed_whole(monkeypatch):
    monkeypatch.setattr(monte_carlo, "_BLOCK_LOSSES", 7)
    annual = compound(stats.binom(10, 1), Empirical([2.0]), "monte-carlo", years=100)
    assert annual.value_at_risk(0.001) == annual.value_at_risk(0.999) == 20


def test_memory_does_not_grow_with_the_losses():
    tracemalloc.start()
    compound(10_000, stats.expon(), "monte-carlo", years=1000)  # 80 MB of losses
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6


def test_few_simulated_years_are_flagged():
    annual = compound(10, LOGNORMAL, "monte-carlo", years=10_000)
    with pytest.warns(TailWarning, match="Only 10 of the 10,000"):
        annual.value_at_risk()
    assert "Only 10" in str(annual.warnings[0])
    assert compound(10, LOGNORMAL, "monte-carlo", years=1000).interval()[1] == np.inf


def test_plot_shows_the_value_at_risk():
    (ax,) = compound(100, LOGNORMAL).plot().axes
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([5853.06, 0.001], rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compound(LOGNORMAL, 10), "come first"),
        (lambda: compound(-1, LOGNORMAL), "at least 0"),
        (lambda: compound(1, [1, 2]), "must be a distribution"),
        (lambda: compound(1, stats.norm()), "positive amounts"),
        (lambda: compound(1, stats.lognorm(-1)), "valid parameters"),
        (lambda: compound(1, stats.lognorm), "its parameters"),
        (lambda: compound(stats.poisson, LOGNORMAL), "its parameters"),
        (lambda: compound(1, LOGNORMAL, "montecarlo"), "Did you mean 'monte-carlo'"),
        (lambda: compound(1, LOGNORMAL, years=1000), "simulates no years"),
        (lambda: compound(1, LOGNORMAL).value_at_risk(99.9), "below 1"),
        (lambda: compound(1, LOGNORMAL).value_at_risk(1 - 1e-12), "too close to 1"),
        (lambda: compound(1, stats.pareto(0.001)).value_at_risk(), "range of numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ops.InputError, match=message):
        call()
