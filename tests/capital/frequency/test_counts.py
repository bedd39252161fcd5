import numpy as np
import pytest
from scipy import stats

from opscale.capital.aggregate.portfolio import Portfolio
from opscale.capital.aggregate.risk import Risk
from opscale.capital.frequency.counts import Count, no_loss


@pytest.mark.parametrize(("dispersion", "zero"), [(1.0, 0.0), (0.0, 0.4), (0.5, 0.3)])
def test_a_shared_count_equals_a_simulation_of_common_years(dispersion, zero):
    rng, years, means, scales = np.random.default_rng(0), 200_000, (2.0, 5.0), (3.0, 1.0)
    busy = rng.gamma(1 / dispersion, dispersion, years) if dispersion else 1.0
    busy = busy * (rng.random(years) >= zero) / (1 - zero)
    totals = sum(rng.gamma(rng.poisson(m * busy), s) for m, s in zip(means, scales, strict=True))
    counts = [Count(mean, dispersion, zero=zero, shared=True) for mean in means]
    risks = {i: Risk(counts[i], stats.expon(scale=scales[i])) for i in range(2)}
    found = Portfolio(risks).total("independent", 0, 1).value_at_risk(0.99)
    assert found == pytest.approx(np.quantile(totals, 0.99), rel=0.015)
    assert no_loss(counts) == pytest.approx(np.mean(totals == 0), abs=0.004)
    drawn = counts[0].draw(rng, years)
    assert (drawn.mean(), np.mean(drawn == 0)) == pytest.approx((2, counts[0].none), rel=0.02)
