import numpy as np
import pytest
from scipy import special, stats

from opscale.estimation.likelihood import Block
from opscale.estimation.random_intercept import RandomIntercept


def test_a_normal_model_has_its_closed_form():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(4), [1, 2, 5, 30])
    x = np.c_[np.ones(38), rng.standard_normal(38)]
    y = x @ [1, 2] + rng.standard_normal(4)[groups] + rng.standard_normal(38)

    def rows(at, mean):
        return -np.square(y[at] - mean) / 2 - np.log(2 * np.pi) / 2

    likelihood = RandomIntercept(rows, [Block.of(x)], np.ones(38), groups)
    point = likelihood.point(np.array([0.8, 2.1, np.log(0.7)]))
    covariance = np.eye(38) + 0.49 * (groups[:, None] == groups)
    exact = stats.multivariate_normal(x @ [0.8, 2.1], covariance).logpdf(y)
    assert likelihood(point)[0] == pytest.approx(exact, abs=1e-9)
    sizes, sums = np.bincount(groups), np.bincount(groups, y - x @ [0.8, 2.1])
    mean, sd, _ = likelihood.effects(point)
    assert mean == pytest.approx(sums / (sizes + 1 / 0.49))
    assert sd == pytest.approx((sizes + 1 / 0.49) ** -0.5)


def test_copies_count_as_repeated_groups():
    y, groups = np.array([0.0, 1, 1, 0, 1]), np.array([0, 0, 1, 1, 1])

    def likelihood(y, groups, copies=None):
        def rows(at, eta):
            return y[at] * eta + special.log_expit(-eta)

        return RandomIntercept(rows, [Block.constant(len(y))], np.ones(len(y)), groups, copies)

    point = np.array([0.3, -0.2])
    counted = likelihood(y, groups, np.array([1, 2]))(point)
    repeated = likelihood(np.r_[y, y[2:]], np.r_[groups, 2, 2, 2])(point)
    for ours, theirs in zip(counted, repeated, strict=True):
        assert ours == pytest.approx(theirs)
