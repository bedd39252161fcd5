import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import IdentificationWarning, InferenceWarning, TailWarning
from opscale.scaling.gamlss.model import GAMLSS
from opscale.scaling.return_levels import proportional_frequency, scenario_points

CLIENTS = "Clients, Products and Business Practices"
EXECUTION = "Execution, Delivery and Process Management"
EMPLOYMENT = "Employment Practices and Workplace Safety"
# Tables 5 to 8 of Gericke and Raubenheimer (2020).
TABLE_5 = {
    0.95: [0.696338, 0.848169, 0.969634, 0.996963],
    0.96: [0.620423, 0.810211, 0.962042, 0.996204],
    0.97: [0.493897, 0.746948, 0.949390, 0.994939],
    0.98: [0.240845, 0.620423, 0.924085, 0.992408],
}
RETAIL_MIX = {CLIENTS: 26, EMPLOYMENT: 2, EXECUTION: 1, "External Fraud": 21, "Internal Fraud": 7}
TABLE_7 = {
    "scale": {
        "Intercept": -0.41268,
        "log(assets / 1e6)": 0.027787,
        "business_line": {"Retail Banking": -0.09341, "Commercial Banking": 0.250548},
        "event_type": {CLIENTS: 0.082871, "External Fraud": -0.33385, "Internal Fraud": -0.20375},
    },
    "shape": {
        "Intercept": 0.402985,
        "log(assets / 1e6)": -0.02033,
        "region": {"Asia": -0.08989},
        "business_line": {"Retail Brokerage": -0.21234},
        "event_type": {EXECUTION: -0.28332},
    },
}
BANK = {"assets": 2e12, "region": "North America", "business_line": "Retail Banking"}
TARGET = {"size": 2.0, "line": "b"}


def kinds(result):
    return [type(warning) for warning in result.warnings]


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    x, line = rng.normal(size=n), rng.choice(["a", "b"], n)
    z = rng.gamma(1.3, np.exp(-0.9 + 0.1 * x + 0.2 * (line == "b")))
    return pd.DataFrame(
        {"amount": 1e6 * np.exp(z), "threshold": 1e6, "size": np.exp(x), "line": line}
    )


@pytest.fixture(scope="module")
def published():
    return GAMLSS.from_coefficients(
        **TABLE_7,
        threshold=1e6,
        errors={"scale": {"Intercept": 0.085442}},
        reference={"region": "North America", "event_type": EMPLOYMENT},
    )


@pytest.fixture(scope="module")
def fit():
    return GAMLSS("log(size) + line").fit(simulate(3000, 0))


def in_the_paper(fit, frequency, below):
    return scenario_points(fit, BANK, frequency, share_below=below, mix={"event_type": RETAIL_MIX})


@pytest.mark.parametrize("below", TABLE_5)
def test_table_5(published, below):
    table = in_the_paper(published, 6.58627, below).table
    assert table["adjusted"].tolist() == pytest.approx(TABLE_5[below], abs=2e-6)


def test_table_8_for_retail_banking(published):
    points = in_the_paper(published, proportional_frequency(2e12, 0.4), 0.98)
    assert points.frequency == pytest.approx(6.586, abs=0.003)
    logs = np.log(in_the_paper(published, 6.58627, 0.98).table["loss"] / 1e6).tolist()
    assert logs == pytest.approx([0.265663, 0.877871, 2.296219, 4.404938], rel=0.02)
    assert logs == pytest.approx([0.2696, 0.8840, 2.3122, 4.4443], abs=1e-4)
    assert points.table["lower"].isna().all()
    assert kinds(points) == [InferenceWarning]


def test_a_point_below_the_threshold_has_no_value(published):
    points = in_the_paper(published, 1.485, 0.98)
    assert points.table["loss"].isna().tolist() == [True, True, False, False]
    assert IdentificationWarning in kinds(points)
    assert "no value for 1 in 10, 1 in 20 years" in str(points)


def test_given_coefficients_scale_but_have_no_diagnostics(published):
    loss = pd.DataFrame([BANK | {"amount": 5e6, "event_type": "Internal Fraud"}])
    scaled = published.scale(loss, {"business_line": "Commercial Banking"})
    assert np.log(scaled["amount"].item() / 1e6) == pytest.approx(np.log(5) * np.exp(0.343958))
    assert published.bse["scale", "Intercept"] == 0.085442
    assert "given coefficients" in str(published)
    for call in ("plot", "plot_worm", "plot_simulated", "residuals", "bootstrap", "elasticity"):
        with pytest.raises(ops.InputError, match="given coefficients"):
            getattr(published, call)()
    with pytest.raises(ops.InputError, match="give mix="):
        published.distribution(BANK)
    with pytest.raises(ops.InputError, match="has not seen"):
        published.scale(loss, {"region": "Mars"})


def test_the_interval_is_that_of_coefficient_draws_and_of_the_bootstrap(fit):
    table = scenario_points(fit, TARGET, 2).table
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params(), 20_000)
    laws = stats.gamma(np.exp(draws[:, 3:]), scale=np.exp(draws[:, :3] @ [[1], [np.log(2)], [1]]))
    ends = np.quantile(laws.isf(1 / (2 * table.index.to_numpy())), [0.05, 0.95], axis=0)
    ours = np.log(table[["lower", "upper"]].to_numpy().T / 1e6)
    assert ours == pytest.approx(ends, rel=4e-3)
    drawn = scenario_points(fit, TARGET, 2, bootstrap=fit.bootstrap(100, seed=0)).table
    assert np.log(drawn[["lower", "upper"]].to_numpy().T / 1e6) == pytest.approx(ours, rel=0.025)


def test_the_internal_gamma_uses_the_targets_cell_above_the_threshold(fit):
    internal = simulate(120, 1).assign(amount=lambda t: t["amount"] * 0.8, threshold=1e5)
    points = scenario_points(fit, TARGET, 2, internal=internal)
    z = np.log(internal.query("line == 'b' and amount >= 1e6")["amount"] / 1e6)
    law = stats.gamma(*stats.gamma.fit(z, floc=0))
    expected = 1e6 * np.exp(law.isf(1 / (2 * points.table.index)))
    assert points.table["internal"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert points.n_internal == len(z)
    few = scenario_points(fit, TARGET, 2, internal=internal[:4])
    assert few.table["internal"].isna().all()
    assert "too few" in " ".join(map(str, few.warnings))


def test_the_challenge_gives_each_figure_its_return_period(fit):
    points = scenario_points(fit, TARGET, 40, share_below=0.95, internal=simulate(50, 2))
    loss, upper = points.table["loss"], points.table["upper"]
    experts = pd.DataFrame({"A": {10: loss[100], 20: loss[20]}, "$B$": {10: 5e5, 100: upper[100]}})
    table = points.challenge(experts)
    assert table.equals(points.challenge(experts.reset_index(names="years")))
    assert table["implied_years"].tolist()[:3] == pytest.approx([100, 20, np.nan], nan_ok=True)
    assert table["verdict"].str.split().str[0].tolist()[:3] == ["above", "within", "below"]
    assert table.loc[("$B$", 100), "implied_lower"] == pytest.approx(100, rel=0.15)
    assert (table["implied_lower"] < table["implied_upper"]).sum() == 3
    assert points.challenge({0.1: 5e5})["verdict"].item() == "both are below the threshold"
    assert points.plot(experts)._repr_png_().startswith(b"\x89PNG")


def test_any_fit_with_a_distribution_gives_points(market):
    fit = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)
    fit = fit.fit(market.external)
    table = scenario_points(fit, market.target, 5, years=[20], level=0.95).table
    same = fit.quantiles(market.target, [0.99], threshold=1e6).to_numpy()
    assert table[["loss", "lower", "upper"]].to_numpy() == pytest.approx(same, rel=0.05)
    plain = ops.severity.fit(market.external.drop(columns="bank"), "lognormal")
    constant = ops.TruncatedRegression("1", family="lognormal", reporting=False, cov="classical")
    tables = [scenario_points(f, None, 5).table for f in (plain, constant.fit(market.external))]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def test_on_the_penalties_every_infinite_mean_is_warned_of(penalties):
    external, banks, internal = penalties
    fit = GAMLSS("log(assets)").fit(external, banks)
    points = scenario_points(fit, {"assets": 4e11}, 26 / 17, internal=internal)
    assert np.isfinite(points.table).all(axis=None)
    assert kinds(points) == [TailWarning] * 3
    assert "internal losses alone: The fitted mean is infinite" in str(points.warnings[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency": 0}, "frequency must be"),
        ({"share_below": 1}, "below 1"),
        ({"years": [10, -1]}, "return period"),
        ({"threshold": 1e5}, "says nothing"),
        ({"bootstrap": 200}, r"bootstrap\(\)"),
        ({"fit": GAMLSS("1")}, "a fit with a distribution"),
        ({"internal": pd.DataFrame({"amount": [3e6], "threshold": 2e6})}, "internal threshold"),
    ],
)
def test_bad_input_is_refused(fit, options, message):
    with pytest.raises(ops.InputError, match=message):
        scenario_points(**{"fit": fit, "target": TARGET, "frequency": 2} | options)
