import numpy as np
import pytest
from scipy import stats

from opscale.severity.sample import Sample
from opscale.validation.crps import ranked_probability_score


def sample(amounts, thresholds=0.0, weights=1.0):
    order = np.argsort(amounts)
    return Sample(
        *(part[order] for part in np.broadcast_arrays(amounts, thresholds, weights)), None
    )


def exponential_score(y):
    """The CRPS of a standard exponential forecast."""
    return y + 2 * np.exp(-y) - 1.5


def test_one_threshold_gives_the_fair_ensemble_score():
    x, y = np.random.default_rng(0).normal(size=400), np.array([-9, -0.3, 1.2, 9])
    spread = np.abs(x[:, None] - x).sum() / (2 * 400 * 399)
    scores, extended = ranked_probability_score(sample(np.exp(x)), 0.0, np.exp(y))
    np.testing.assert_allclose(scores, np.abs(y[:, None] - x).mean(axis=1) - spread, atol=1e-5)
    assert not extended.any()


@pytest.mark.parametrize(("lowest", "is_extended"), [(-1.0, False), (0.5, True)])
def test_own_thresholds_and_the_extension_recover_a_pareto_law(lowest, is_extended):
    rng, y = np.random.default_rng(1), np.array([0.1, 1.0, 3.0])
    t = lowest + 2 * rng.random(40_000) * (rng.random(40_000) < 0.5)
    forecast = sample(np.exp(t + rng.exponential(size=len(t))), np.exp(t))
    scores, extended = ranked_probability_score(forecast, 1.0, np.exp(y))
    np.testing.assert_allclose(scores, exponential_score(y), atol=0.03)
    assert extended.tolist() == [is_extended, False, False]


def test_a_small_weighted_sample_is_not_penalised():
    rng = np.random.default_rng(2)
    amounts = np.exp(stats.expon.ppf(np.arange(0.5, 500) / 500))
    forecasts = (
        sample(np.exp(rng.exponential(size=25)), 1.0, rng.uniform(0.3, 1, 25)) for _ in range(400)
    )
    mean = np.mean([ranked_probability_score(f, 1.0, amounts)[0].mean() for f in forecasts])
    # Without the correction it would be about 0.522.
    assert mean == pytest.approx(0.5, abs=0.006)


def test_the_true_law_scores_best():
    law = stats.truncnorm(0, np.inf)
    grid = np.exp(stats.norm.ppf(np.arange(0.5, 4000) / 4000))
    amounts = np.exp(law.ppf(np.arange(0.5, 500) / 500))
    means = [
        ranked_probability_score(sample(grid * k), 1.0, amounts)[0].mean() for k in (0.7, 1, 1.4)
    ]
    assert np.argmin(means) == 1


def test_a_forecast_wholly_below_the_threshold_stands_at_it():
    scores, _ = ranked_probability_score(
        sample(np.array([1.0, 2.0])), 10.0, np.array([10.0, 100.0])
    )
    np.testing.assert_allclose(scores, [0, np.log(10)])
