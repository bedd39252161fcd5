import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.capital import Copula, Correlation, calculate, compound, count_correlation
from opscale.errors import DataWarning, ModelWarning
from opscale.severity import Empirical

LEVEL, YEARS = 0.99, 60_000
LINES = ["Retail Banking", "Asset Management"]


def linked(copula, frequency, severity, level=LEVEL):
    rates = dict.fromkeys(LINES, frequency)
    return calculate(None, frequency=rates, severity=severity, dependence=copula, level=level)


def covers(result, value):
    lower, upper = result.total.interval(result.level, confidence=0.999)
    return lower <= value <= upper < 1.15 * lower


@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_a_correlation_of_one_on_losses_is_the_sum_of_the_cells(family):
    result = linked(Copula(family, on="loss", correlation=1, years=YEARS), 2, stats.lognorm(1))
    assert covers(result, 2 * compound(2, stats.lognorm(1)).value_at_risk(LEVEL))
    assert result.cells["allocated"].sum() == pytest.approx(result.capital)


@pytest.mark.parametrize("on", ["frequency", "loss"])
def test_a_gaussian_copula_without_correlation_is_independence(on):
    result = linked(Copula(on=on, correlation=0, years=YEARS), 2, stats.lognorm(1))
    assert covers(result, compound(4, stats.lognorm(1)).value_at_risk(LEVEL))


def test_equal_counts_keep_their_losses_independent():
    # Two cells with the same count are one cell whose loss is the sum of two.
    result = linked(Copula(correlation=1, years=YEARS), 3, stats.expon())
    assert covers(result, compound(3, stats.gamma(2)).value_at_risk(LEVEL))
    assert result.capital < 0.95 * result.totals.loc["perfect", "value_at_risk"]


@pytest.mark.parametrize("df", [None, 3])
def test_joint_exceedances_are_the_copulas(df):
    # Each cell loses 1 in 5% of years, so the total is 2 when both do.
    copula = Copula("t" if df else "gaussian", df=df, correlation=0.5, years=200_000)
    result = linked(copula, stats.binom(1, 0.05), Empirical([1.0]), level=0.95)
    shape = [[1, 0.5], [0.5, 1]]
    if df:
        joint = stats.multivariate_t(shape=shape, df=df, seed=0).cdf([stats.t.ppf(0.05, df)] * 2)
    else:
        joint = stats.multivariate_normal(cov=shape).cdf([stats.norm.ppf(0.05)] * 2)
    assert (result.total.expected_shortfall(0.95) - 1) * 0.05 == pytest.approx(joint, rel=0.06)


def test_cells_within_a_business_line_stay_independent():
    cells = [(line, event) for line in LINES for event in ("Internal Fraud", "External Fraud")]
    matrix = pd.DataFrame(1.0, LINES, LINES)
    copula = Copula(on="loss", correlation=matrix, between="business_line", years=YEARS)
    options = {"severity": stats.expon(), "dependence": copula, "level": LEVEL}
    result = calculate(None, frequency=dict.fromkeys(cells, 1), **options)
    assert covers(result, 2 * compound(2, stats.expon()).value_at_risk(LEVEL))


def test_count_correlations(market):
    losses, window = market.internal, (2017, 2024)
    quarters = pd.period_range("2017Q1", "2024Q4", freq="Q")
    counts = pd.crosstab(losses["date"].dt.to_period("Q"), losses["business_line"])
    counts = counts.reindex(quarters, fill_value=0)
    for method in ("kendall", "pearson"):
        found = count_correlation(losses, window, method=method)
        expected = counts[found.observed.columns].corr(method).to_numpy()
        assert found.observed.to_numpy() == pytest.approx(expected)
    found = count_correlation(losses, window)
    assert found.matrix.to_numpy() == pytest.approx(np.sin(np.pi / 2 * found.observed.to_numpy()))
    copula = Copula(between="business_line", years=1000)
    used = calculate(losses, window=window, dependence=copula).correlation
    pd.testing.assert_frame_equal(used.matrix, found.matrix)
    given = calculate(losses, window=window, dependence=Copula(correlation=found, years=1000))
    pd.testing.assert_frame_equal(given.correlation.matrix, found.matrix)


def test_a_constant_series_is_flagged():
    losses = pd.DataFrame(
        {"amount": 1.0, "year": 2020, "quarter": [1, 2, 3, 4, 1], "business_line": list("aaaab")}
    )
    with pytest.warns(DataWarning, match="'a' never change"):
        assert count_correlation(losses, (2020, 2020)).matrix.loc["a", "b"] == 0


def test_the_nearest_correlation_matrix_is_highams():
    with pytest.warns(ModelWarning) as caught:
        found = Correlation.from_kendall(pd.DataFrame([[1, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert len(caught) == 1
    nearest = found.matrix.to_numpy()
    assert nearest[0] == pytest.approx([1, 0.7607, 0.1573], abs=1e-4)
    assert np.linalg.eigvalsh(nearest).min() > -1e-12


def test_a_repair_is_reported():
    with pytest.warns(ModelWarning, match="at most 0.239"):
        found = Correlation.from_kendall(pd.DataFrame([[1, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert found.change == pytest.approx(1 - 0.7607, abs=1e-4)
    assert "nearest valid" in found.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no internal losses"),
        ({"df": 4}, "Only the t copula"),
        ({"correlation": 1.5}, "at most 1"),
        ({"correlation": np.eye(2)}, "labelled DataFrame"),
        ({"correlation": pd.DataFrame([[1, 0.2], [0.3, 1]], LINES, LINES)}, "symmetric"),
        ({"correlation": pd.DataFrame(1.0, LINES[:1], LINES[:1])}, "no row for 'Asset"),
        ({"correlation": 0, "between": "event_type"}, "between cannot be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ops.InputError, match=message):
        linked(Copula(**options), 1, stats.expon())
