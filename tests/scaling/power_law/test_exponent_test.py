import numpy as np
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import DataWarning, ModelWarning
from opscale.scaling import na_test


@pytest.fixture(scope="module")
def losses():
    return ops.simulate_market(0, n_banks=60, n_losses=3000, sigma=1, threshold=0).external


def test_the_exponents_are_regressions_across_groups(losses):
    result = na_test(losses)
    groups = losses.assign(size=np.log(losses["assets"])).groupby("bank")
    size, mean, std = groups["size"].mean(), groups["amount"].mean(), groups["amount"].std()
    for found, values in [
        (result.mean_exponent, mean),
        (result.std_exponent, std),
        (result.difference, std / mean),
    ]:
        line = stats.linregress(size, np.log(values))
        assert (found.value, found.se, found.pvalue) == pytest.approx(
            (line.slope, line.stderr, line.pvalue)
        )
    assert result.mean_exponent.value == pytest.approx(0.25, abs=3 * result.mean_exponent.se)
    assert "as a power law requires" in result.summary()
    assert len(result.plot().axes) == 2


def test_a_spread_that_grows_with_size_is_rejected(losses):
    noise = np.random.default_rng(0).standard_normal(len(losses))
    amounts = np.exp(noise * (losses["assets"] / 5e10) ** 0.2)
    result = na_test(losses.assign(amount=amounts), replicates=99)
    assert result.pvalue == 0.01
    assert "exponents differ" in result.verdict


def test_small_groups_mislead_the_t_test_but_not_the_permutations():
    markets = [ops.simulate_market(seed, threshold=0).external for seed in range(6)]
    results = [na_test(market, replicates=99) for market in markets]
    assert sum(result.difference.pvalue < 0.05 for result in results) >= 5
    assert sum(result.pvalue < 0.05 for result in results) <= 1


def test_the_unit_and_the_order_of_rows_do_not_matter(losses):
    other = losses.assign(amount=losses["amount"] / 1e6).sample(frac=1, random_state=0)
    first, second = (na_test(table, replicates=99) for table in (losses, other))
    assert first.pvalue == second.pvalue
    assert first.expected_difference == pytest.approx(second.expected_difference)


def test_thresholds_and_small_groups_are_named(market):
    losses = market.external.drop(columns="assets")
    with pytest.warns(ModelWarning, match="threshold"), pytest.warns(DataWarning, match="left out"):
        result = na_test(losses, "assets", market.banks, min_losses=20, replicates=9)
    assert len(result.groups) == (losses["bank"].value_counts() >= 20).sum()
    with pytest.raises(ops.InputError, match="three groups"):
        na_test(market.external, min_losses=999)
    with pytest.raises(ops.InputError, match="same assets"):
        na_test(losses.assign(assets=5.0))
