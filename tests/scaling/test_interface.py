"""What every scaling model with covariates promises."""

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import ExtrapolationWarning, SizeEffectWarning

FORMULA = "log(assets) + business_line"
MODELS = {
    "pooled": ops.PowerLaw(FORMULA),
    "random": ops.PowerLaw(FORMULA, effects="random"),
    "truncated": ops.TruncatedRegression(FORMULA),
    "spread": ops.TruncatedRegression(FORMULA, "log(assets)", "loglogistic", reporting=False),
    "reporting": ops.TruncatedRegression(FORMULA, reporting=(2e6, 0.8)),
    "gamlss": ops.GAMLSS(FORMULA, "log(assets)"),
    "quantile": ops.QuantileScaling(FORMULA),
}
MOVED = ["amount", "threshold", "weight"]


@pytest.fixture(scope="module", params=MODELS)
def fit(request, market):
    return MODELS[request.param].fit(market.external.drop(columns="assets"), market.banks)


@pytest.fixture(scope="module")
def pooled(market):
    return MODELS["pooled"].fit(market.external)


def test_rows_come_back_in_order_and_only_named_covariates_move(fit, market):
    losses = market.external.sample(frac=1, random_state=0)
    before = losses.copy()
    scaled = fit.scale(losses, market.target)
    assert losses.equals(before)
    assert scaled.index.equals(losses.index)
    assert scaled["business_line"].equals(losses["business_line"])
    assert (scaled["assets"] == market.target["assets"]).all()
    assert scaled["original_amount"].equals(losses["amount"])
    assert (scaled["amount"] >= scaled["threshold"]).all()


def test_a_loss_scaled_to_its_own_bank_is_unchanged(fit, market):
    bank = market.external["bank"].mode()[0]
    own = market.external[market.external["bank"] == bank]
    scaled = fit.scale(own, market.banks.loc[market.banks["bank"] == bank, ["year", "assets"]])
    assert scaled[MOVED[:2]].equals(own[MOVED[:2]])


def test_scaling_through_b_equals_scaling_straight_to_c(fit, market):
    through = fit.scale(fit.scale(market.external, {"assets": 3e11}), market.target)
    pd.testing.assert_frame_equal(through, fit.scale(market.external, market.target), rtol=1e-9)


def test_neither_the_unit_nor_the_order_of_rows_matters(fit, market):
    other = market.external.sample(frac=1, random_state=1)
    other[["amount", "threshold", "assets"]] /= 1e6
    model = fit.model
    if isinstance(getattr(model, "reporting", None), tuple):
        model = ops.TruncatedRegression(FORMULA, reporting=(2.0, 0.8))
    refit, target = model.fit(other), {"assets": market.target["assets"] / 1e6}
    ours, theirs = (
        fit.scale(market.external, market.target),
        refit.scale(other, target).sort_index(),
    )
    assert theirs["amount"].to_numpy() * 1e6 == pytest.approx(ours["amount"].to_numpy(), rel=1e-5)
    assert refit.elasticity().se == pytest.approx(fit.elasticity().se, rel=1e-4)


def test_factors_are_what_scale_applies(fit, market):
    factors = fit.factors(market.external, market.target)
    ratio = fit.scale(market.external, market.target)["amount"] / market.external["amount"]
    assert factors["factor"].to_numpy() == pytest.approx(ratio.to_numpy())
    assert (factors["lower"] <= factors["factor"]).all()
    assert (factors["upper"] >= factors["factor"]).all()


def test_plots_have_labelled_axes(fit):
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in fit.plot().axes)


def test_a_factors_interval_follows_from_the_coefficients(pooled, market):
    loss = market.external[:1]
    factors = pooled.factors(loss, {"assets": 2 * loss["assets"].item()}).iloc[0]
    ends = pooled.conf_int().loc["location", "log(assets)"]
    assert factors[["lower", "upper"]].to_numpy() == pytest.approx(2 ** ends.to_numpy())


def test_a_target_outside_the_data_is_warned_of(pooled, market):
    with pytest.warns(ExtrapolationWarning, match="outside the fitted data"):
        pooled.scale(market.external, {"assets": 2e5})


@pytest.mark.parametrize(("elasticity", "words"), [(0, "not distinguishable"), (-0.3, "negative")])
def test_a_doubtful_size_effect_is_warned_of(elasticity, words):
    market = ops.simulate_market(0, elasticity=elasticity, threshold=0, bank_effects=0)
    fit = ops.PowerLaw("log(assets)").fit(market.external)
    with pytest.warns(SizeEffectWarning, match=words):
        fit.scale(market.external, market.target)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"asets": 1e10}, "Did you mean 'assets'"),
        ({"assets": -1}, "positive number"),
        ({"assets": [1e9, 2e9]}, "several values"),
        ({"business_line": "Retail"}, "has not seen"),
        ({}, "empty"),
        (pd.DataFrame({"year": [2024], "assets": [1e10]}), "no row for the period"),
    ],
)
def test_a_bad_target_is_refused(pooled, market, target, message):
    with pytest.raises(ops.InputError, match=message):
        pooled.scale(market.external, target)


def test_the_distribution_of_one_cell_is_a_truncated_lognormal(market):
    from scipy import stats

    fit = ops.TruncatedRegression(FORMULA, family="lognormal", reporting=False).fit(market.external)
    beta = fit.params["location"]
    mu = beta["Intercept"] + beta["log(assets)"] * np.log(1e10)
    laws = [
        stats.lognorm(np.exp(fit.params["spread", "Intercept"]), scale=np.exp(mu + shift))
        for shift in (0, beta["business_line[T.Retail Banking]"])
    ]
    tails = [law.sf(5e6) / law.sf(1e6) for law in laws]
    cell = fit.distribution({"assets": 1e10, "business_line": "Retail Banking"}, 1e6)
    assert cell.sf(5e6) == pytest.approx(tails[1])
    mix = {"business_line": {"Agency Services": 1, "Retail Banking": 3}}
    mixed = fit.distribution({"assets": 1e10}, 1e6, mix)
    assert mixed.sf(5e6) == pytest.approx(0.25 * tails[0] + 0.75 * tails[1])


def test_a_users_own_original_amount_is_not_taken_for_ours(fit, market):
    with pytest.raises(ops.InputError, match="rename it"):
        fit.scale(market.external.assign(original_amount=1.0), market.target)


def test_nothing_is_scaled_by_a_size_that_does_not_vary(market):
    losses = market.external.assign(assets=1e10)
    with pytest.raises(ops.InputError, match="same assets"):
        ops.TruncatedRegression(FORMULA).fit(losses).scale(losses, {"assets": 2e10})
