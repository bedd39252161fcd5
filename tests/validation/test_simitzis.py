import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import DataWarning, InferenceWarning
from opscale.validation import thesis_comparison


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    return [pd.DataFrame({"amount": rng.lognormal(2, 1.4, n)}) for n in (300, 19)]


def test_the_window_and_the_tables(tables):
    scaled, internal = (table["amount"] for table in tables)
    with pytest.warns(InferenceWarning, match="only to replicate"):
        result = thesis_comparison(*tables)
    inside = scaled[scaled.between(internal.min(), internal.max())]
    assert result.window == (internal.min(), internal.max())
    distance, size = stats.ks_2samp(inside, internal).statistic, 1 / (1 / 19 + 1 / len(inside))
    assert result.statistic == pytest.approx(distance)
    assert result.pvalue == pytest.approx(stats.kstwobign.sf(distance * np.sqrt(size)))
    expected = inside.agg(["mean", "median", "std", "kurt", "skew", "min", "max", "count"])
    np.testing.assert_allclose(result.moments["scaled"], expected)

    y = np.log(internal)
    fitted = stats.norm(y.mean(), y.std())
    one_sample = result.lognormal.loc["internal"]
    assert one_sample["statistic"] == pytest.approx(stats.kstest(y, fitted.cdf).statistic)
    quantiles = result.quantiles
    np.testing.assert_allclose(
        np.log(quantiles["internal, lognormal"]), fitted.ppf(quantiles.index)
    )
    # As in the thesis's Table 11, 19 losses give the extremes as their 5%, 95% and 99% points.
    assert quantiles["internal"][[0.05, 0.95, 0.99]].tolist() == [*result.window, internal.max()]
    assert "Simitzis" in result.summary()


def test_it_rejects_a_perfect_scaling_that_compare_accepts(market):
    external = market.external
    factor = (market.target["assets"] / external["assets"]) ** market.elasticity
    perfect = external.assign(
        amount=external.amount * factor, threshold=external.threshold * factor
    )
    assert thesis_comparison(perfect, market.internal).pvalue < 1e-6
    assert ops.compare(perfect, market.internal).pvalue > 0.05


def test_weights_and_too_few_losses(tables):
    scaled, internal = tables
    with pytest.warns(InferenceWarning), pytest.warns(DataWarning, match="no weights"):
        thesis_comparison(scaled.assign(weight=scaled["amount"]), internal)
    with pytest.raises(ops.InputError, match="at least 4 scaled losses"):
        thesis_comparison(scaled * 1e9, internal)
