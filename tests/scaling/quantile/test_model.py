import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.linear_model import QuantileRegressor

import opscale as ops


def simulated(stretch, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    size = rng.uniform(-2, 2, n)
    y = 12 + 0.3 * size + (1 + stretch * size) * rng.standard_normal(n)
    return pd.DataFrame({"amount": np.exp(y), "assets": np.exp(24 + size)})


def test_weighted_coefficients_equal_a_linear_programme():
    losses = simulated(0.2, 400).assign(weight=1 + np.arange(400) % 4)
    fit = ops.QuantileScaling("log(assets)", levels=[0.25, 0.5, 0.9]).fit(losses)
    for name, level in {"q25": 0.25, "location": 0.5, "q90": 0.9}.items():
        exact = QuantileRegressor(quantile=level, alpha=0).fit(
            np.log(losses[["assets"]]), np.log(losses["amount"]), losses["weight"]
        )
        assert fit.params[name, "log(assets)"] == pytest.approx(exact.coef_[0], abs=1e-7)


@pytest.mark.parametrize("cov", ["classical", "sandwich"])
def test_standard_errors_have_their_closed_form(cov):
    losses = simulated(0, 20_000)
    table = ops.QuantileScaling("log(assets)", cov=cov).fit(losses).elasticities()
    levels = table.index.to_numpy()
    sparsity = np.sqrt(levels * (1 - levels)) / stats.norm.pdf(special.ndtri(levels))
    exact = sparsity / np.log(losses["assets"]).std() / np.sqrt(len(losses))
    assert table["se"].to_numpy() == pytest.approx(exact, rel=0.12)


def test_the_test_tells_a_shift_from_a_stretch():
    shift, stretch = (
        ops.QuantileScaling("log(assets)").fit(simulated(s)).shift_test()["pvalue"]
        for s in (0, 0.2)
    )
    assert (shift > 0.05).all()
    assert stretch["shift against shift-and-scale"] < 1e-6
    assert stretch["shift-and-scale against free"] > 0.05


def test_scaled_losses_have_the_targets_law():
    losses = simulated(0.25, 6000)
    scaled = ops.QuantileScaling("log(assets)").fit(losses).scale(losses, {"assets": np.exp(23)})
    levels = np.array([0.1, 0.5, 0.9])
    truth = 11.7 + 0.75 * special.ndtri(levels)
    assert np.log(scaled["amount"]).quantile(levels).to_numpy() == pytest.approx(truth, abs=0.06)


def test_order_is_kept_where_the_fitted_lines_cross():
    fit = ops.QuantileScaling("log(assets)").fit(simulated(0.4))
    ladder = pd.DataFrame({"amount": np.geomspace(1e3, 1e8, 300), "assets": np.exp(24)})
    assert (np.diff(fit.scale(ladder, {"assets": np.exp(18)})["amount"]) > 0).all()


def test_the_threshold_stays(market):
    fit = ops.QuantileScaling("log(assets)").fit(market.external)
    assert (fit.scale(market.external, market.target)["threshold"] == 1e6).all()


def test_heaped_amounts_are_warned_of():
    losses = simulated(0, 500)
    with pytest.warns(ops.errors.InferenceWarning, match="share one amount"):
        ops.QuantileScaling("log(assets)").fit(
            losses.assign(amount=10 ** np.log10(losses["amount"]).round())
        )
