import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from opscale.errors import InferenceWarning, InputError
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.likelihood import Block, Likelihood
from opscale.estimation.optimiser import maximise


def test_it_climbs_a_curved_valley():
    def objective(x):
        return -optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x)

    optimum = maximise(objective, np.array([-1.2, 1.0, -0.5]))
    assert optimum.converged
    assert optimum.x == pytest.approx(1, abs=1e-9)


def test_an_endless_ridge_and_a_saddle_are_not_maxima():
    ridge = maximise(lambda x: (-np.exp(-x[0]), np.exp(-x), -np.exp(-x)[None]), np.zeros(1))
    saddle = maximise(lambda x: (x[0] ** 2 - x[1] ** 2, 2 * x * [1, -1], np.diag([2, -2])), [0, 0])
    assert not ridge.converged
    assert not saddle.converged


@pytest.fixture(scope="module")
def logit():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(9000), rng.normal(size=9000), rng.normal(5e4, 1e4, 9000)])
    y = rng.random(9000) < special.expit(x[:, 1] - 1)
    rows = lambda at, eta: special.log_expit(np.where(y[at], 1.0, -1.0) * eta)  # noqa: E731
    return x, y, Likelihood(rows, [Block.of(x)], np.ones(9000)).maximise(np.zeros(3))


@pytest.mark.parametrize("kind", ["classical", "sandwich", "clustered"])
def test_covariances_equal_statsmodels(logit, kind):
    x, y, maximum = logit
    banks = np.arange(len(y)) % 40
    options = {
        "classical": {},
        "sandwich": {"cov_type": "HC0"},
        "clustered": {
            "cov_type": "cluster",
            "cov_kwds": {"groups": banks, "use_correction": False},
        },
    }[kind]
    theirs = sm.Logit(y, x).fit(disp=0, **options)
    ours = choose_covariance(pd.DataFrame({"bank": banks}), kind).of(maximum)
    assert maximum.coefficients[0] == pytest.approx(theirs.params, rel=1e-8)
    factor = 40 / 39 if kind == "clustered" else 1
    assert ours == pytest.approx(factor * theirs.cov_params(), rel=1e-6)


def test_the_default_covariance_follows_the_columns():
    table = pd.DataFrame({"amount": np.ones(60), "weight": np.arange(1, 61), "bank": range(60)})
    assert choose_covariance(table, None).kind == "clustered"
    assert choose_covariance(table[["weight"]], None).kind == "sandwich"
    assert choose_covariance(table[["amount"]], None).kind == "classical"
    with pytest.warns(InferenceWarning, match="only 10 banks"):
        choose_covariance(table[:10], None)
    with pytest.raises(InputError, match="at least two banks"):
        choose_covariance(table[["amount"]], "clustered")
