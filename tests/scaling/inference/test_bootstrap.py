import numpy as np
import pytest

import opscale as ops
from opscale.errors import InferenceWarning
from opscale.scaling.inference.refit import Refitter

MODEL = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)


@pytest.fixture(scope="module")
def fit(market):
    return MODEL.fit(market.external)


def test_it_agrees_with_the_clustered_errors(fit, market):
    boot = fit.bootstrap(300, seed=0)
    assert boot.bse.to_numpy() == pytest.approx(fit.bse.to_numpy(), rel=0.3)
    ends = boot.conf_int().loc["location", "log(assets)"]
    assert [boot.elasticity().lower, boot.elasticity().upper] == pytest.approx(ends.tolist())
    drawn, delta = (x.quantiles(market.target, [0.99], threshold=1e6) for x in (boot, fit))
    assert drawn.to_numpy() == pytest.approx(delta.to_numpy(), rel=0.15)
    drawn, delta = (x.factors(market.external[:5], market.target) for x in (boot, fit))
    assert drawn.to_numpy() == pytest.approx(delta.to_numpy(), rel=0.15)
    assert "Simulation error" in boot.summary()


def test_a_warm_refit_equals_a_fit_from_scratch(fit):
    warm = fit.refitter()
    counts = warm.units.draw(np.random.default_rng(0))
    assert warm.refit(counts) == pytest.approx(
        Refitter(fit, fit._settled()).refit(counts), rel=1e-7
    )


@pytest.mark.parametrize("dropped", [[], ["bank"]])
def test_the_order_of_rows_does_not_matter(market, dropped):
    losses = market.external.drop(columns=dropped)
    first, second = (MODEL.fit(t).bootstrap(5).params for t in (losses, losses[::-1]))
    assert first.to_numpy() == pytest.approx(second.to_numpy())


def test_an_absent_level_is_missing_and_not_zero(market):
    bank = market.external["bank"].mode()[0]
    losses = market.external.assign(kind=np.where(market.external["bank"] == bank, "rare", "most"))
    params = ops.PowerLaw("log(assets) + kind").fit(losses).bootstrap(60).params["location"]
    assert 0.2 < params["kind[T.rare]"].isna().mean() < 0.55
    assert params["log(assets)"].notna().all()


def test_few_banks_are_warned_of(market):
    few = market.external[market.external["bank"] < "Bank 012"]
    with pytest.warns(InferenceWarning, match="draws from only"):
        ops.PowerLaw("log(assets)").fit(few).bootstrap(10)


@pytest.mark.parametrize("kind", [ops.PowerLaw, ops.GAMLSS, ops.QuantileScaling, type(MODEL)])
def test_a_draw_without_the_reference_level_keeps_its_own_predictions(market, kind):
    bank = market.external["bank"].mode()[0]
    losses = market.external.assign(kind=np.where(market.external["bank"] == bank, "a", "b"))
    with pytest.warns(ops.OpscaleWarning) as caught:
        fit = kind("log(assets) + kind").fit(losses)
    assert any("fewer than three banks have 'a'" in str(w.message) for w in caught)
    refitter, rest = fit.refitter(), losses[losses["bank"] != bank]
    drawn = refitter.as_fit(refitter.attempt((refitter.units.names != bank).astype(int)))
    direct = fit._settled().fit(rest)
    ours, theirs = (f._log_typical(f.design_matrices(rest)) for f in (drawn, direct))
    assert ours == pytest.approx(theirs, abs=1e-5)
