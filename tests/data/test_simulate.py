import numpy as np
import pytest
from scipy import stats

import opscale as ops


def test_the_seed_fixes_the_market():
    first, again, other = (ops.simulate_market(seed, n_losses=200).external for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("noise", ["lognormal", "loglogistic", "loglaplace"])
def test_the_internal_losses_follow_the_stated_truth(noise):
    market = ops.simulate_market(0, noise=noise, n_losses=100, n_internal=5000)
    chances = market.true_sf(market.internal["amount"].to_numpy(), 1e5)
    assert stats.kstest(chances, "uniform").pvalue > 0.01
    assert market.true_sf(market.true_quantile(0.99, 1e5), 1e5) == pytest.approx(0.01)


def test_without_a_threshold_least_squares_finds_the_planted_effects():
    market = ops.simulate_market(0, threshold=0, bank_effects=0, regime_shift=0.8, n_losses=20_000)
    losses = market.external
    x = np.column_stack([np.log(losses["assets"]), losses["year"].map(market.regimes) == "high"])
    beta = np.linalg.lstsq(np.c_[x, np.ones(len(x))], np.log(losses["amount"]))[0]
    assert beta[:2] == pytest.approx([0.25, 0.8], abs=0.06)


def test_reporting_bias_hides_small_losses():
    plain, biased = (ops.simulate_market(0, reporting=r).external for r in (None, (4e6, 0.8)))
    assert biased["amount"].median() > 1.5 * plain["amount"].median()
    assert len(biased) == pytest.approx(4000, rel=0.06)


def test_a_mix_can_depend_on_line_and_size():
    market = ops.simulate_market(0, n_losses=30_000, threshold=0, mix_by_line=1, mix_by_size=0.5)
    losses = market.external
    finance = losses["business_line"] == "Corporate Finance"
    large = losses["assets"] > losses["assets"].median()
    assert finance[large].mean() > 2 * finance[~large].mean()
    fraud = (losses["event_type"] == "External Fraud").groupby(losses["business_line"]).mean()
    assert fraud.max() > 2 * fraud.min()
    own = ops.simulate_market(0, n_internal=30_000, internal_threshold=0, mix_by_size=0.5)
    shares = own.internal["business_line"].value_counts(normalize=True).sort_index()
    truth = own.cells.groupby("business_line")["share"].sum()
    assert shares.to_numpy() == pytest.approx(truth.to_numpy(), abs=0.01)


def test_drift_moves_the_log_losses_and_the_truth_is_the_last_years():
    market = ops.simulate_market(0, drift=0.1, n_internal=40_000, internal_threshold=0)
    own = market.internal
    assert np.polyfit(own["year"], np.log(own["amount"]), 1)[0] == pytest.approx(0.1, abs=0.01)
    last = own["amount"][own["year"] == 2024]
    assert last.median() == pytest.approx(market.true_quantile(0.5), rel=0.12)


def test_a_dominant_firm_has_its_share():
    losses = ops.simulate_market(0, dominant=0.4).external
    assert losses["bank"].value_counts(normalize=True).max() == pytest.approx(0.4, abs=0.03)
