import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import opscale as ops
from opscale.errors import DataWarning, IdentificationWarning, ModelWarning, TailFitWarning

FORMULA = "log(assets) + business_line"
TARGET = {"assets": 2e10}
FLAT = dict.fromkeys(ops.scaling.Priors().table().index)


def model(formula=FORMULA, **options):
    return ops.HierarchicalModel(formula, **{"family": "lognormal", "reporting": False} | options)


@pytest.fixture(scope="module")
def varied():
    options = {"bank_effects": 0.6, "drift": 0.08, "threshold": 1e5, "sigma": 1.5}
    return ops.simulate_market(0, n_banks=60, n_years=8, n_losses=3000, **options)


@pytest.fixture(scope="module")
def fit(varied):
    return model().fit(varied.external, varied.banks)


def test_it_finds_the_simulated_truth(varied, fit):
    intervals = fit.conf_int()
    truth = {
        ("location", "log(assets)"): 0.25,
        ("location", "trend(decade)"): 0.8,
        ("bank", "log_sd"): np.log(0.6),
    }
    for name, value in truth.items():
        assert intervals["lower"][name] < value < intervals["upper"][name], name
    effects, true = fit.bank_effects(), varied.bank_effects
    assert effects["severity"].corr(true) > 0.7
    assert true.between(effects["severity_lower"], effects["severity_upper"]).mean() > 0.88
    assert effects["losses"].sum() == fit.nobs


def test_scaling_moves_size_and_year_and_takes_the_banks_effect_out(varied, fit):
    losses, slopes = varied.external, fit.params["location"]
    scaled = fit.scale(losses, TARGET)
    effects = fit.bank_effects()["severity"][losses["bank"]].to_numpy()
    expected = slopes["log(assets)"] * np.log(2e10 / losses["assets"]) - effects
    expected += slopes["trend(decade)"] * (2024 - losses["year"]) / 10
    for name in ("amount", "threshold"):
        assert np.log(scaled[name] / losses[name]).to_numpy() == pytest.approx(expected.to_numpy())
    twice = fit.scale(fit.scale(losses, {"assets": 1e11, "year": 2019}), TARGET)
    pd.testing.assert_frame_equal(twice, scaled)
    assert fit.scale(losses[:5], TARGET)["amount"].tolist() == scaled["amount"][:5].tolist()


def test_the_trend_is_never_extrapolated(fit):
    medians = [fit.distribution(TARGET | {"year": y}).median() for y in (2020, 2024, 2040)]
    assert medians[0] < medians[1] == medians[2] == fit.distribution(TARGET).median()


def test_the_distribution_is_a_new_banks(fit):
    p, cell = fit.params, TARGET | {"business_line": "Agency Services"}
    mean = p["location", "Intercept"] + p["location", "log(assets)"] * np.log(2e10)
    sigma, tau = np.exp([p["spread", "Intercept"], p["bank", "log_sd"]])

    def conditional(u):
        tail = stats.norm.sf(np.log([3e7, 1e6]), mean + u, sigma)
        return tail[0] / tail[1] * stats.norm.pdf(u, scale=tau)

    exact = integrate.quad(conditional, -6, 6)[0]
    assert fit.distribution(cell, threshold=1e6).sf(3e7) == pytest.approx(exact, rel=1e-5)


def test_no_result_depends_on_the_unit_the_order_or_the_reference(tiny):
    formula = "log(assets) * business_line"
    losses, banks = tiny.external, tiny.banks
    first = model(formula).fit(losses, banks)
    money = dict.fromkeys(["amount", "threshold", "assets"], 150.0)
    other = losses.assign(**{name: losses[name] * money[name] for name in money})
    second = model(formula, reference={"business_line": "Retail Banking"}).fit(
        other.sample(frac=1, random_state=0), banks.assign(assets=150 * banks["assets"])
    )
    ours, theirs = first.scale(losses, TARGET), second.scale(other, {"assets": 3e12})
    assert theirs["amount"].to_numpy() == pytest.approx(150 * ours["amount"], rel=1e-6)
    assert second.bank_effects().to_numpy() == pytest.approx(first.bank_effects(), abs=1e-6)


def test_a_rare_level_is_pooled_without_a_jump(varied):
    losses = varied.external[:800].assign(kind=np.tile(["a", "b", "c", "d"], 200))
    effects = []
    for count in (2, 29, 30):
        extra = losses[:count].assign(kind="rare", amount=4e6)
        fit = model("log(assets) + kind").fit(pd.concat([losses, extra]))
        effects.append(fit.params["location", "kind[T.rare]"])
    assert effects[0] < effects[1] / 2
    assert effects[1] == pytest.approx(effects[2], abs=0.05)


@pytest.mark.parametrize(
    ("drop", "left_out", "equations"),
    [
        (["bank"], "Bank effects are left out", ["location", "spread"]),
        (["year", "date"], "The trend is left out", ["location", "spread", "bank"]),
        ([], "The frequency is left out", ["location", "spread", "bank"]),
    ],
)
def test_it_does_what_it_can_with_less(tiny, drop, left_out, equations):
    losses = tiny.external.drop(columns=drop)
    fit = model().fit(losses)
    assert left_out in " ".join(fit.summary().split())
    assert list(fit.params.index.unique("equation")) == equations
    assert np.isfinite(fit.factors(losses[:3], TARGET)).all(axis=None)


def test_one_bank_and_two_banks_have_finite_intervals(tiny):
    for count in (1, 2):
        names = tiny.external["bank"].value_counts().index[:count]
        losses, banks = (t[t["bank"].isin(names)] for t in (tiny.external, tiny.banks))
        estimate = model("log(assets)").fit(losses, banks).elasticity()
        assert 0.15 < estimate.se < 1


def test_a_fit_saved_without_data_estimates_the_effects_again(varied, fit, tmp_path):
    ops.save_fit(fit, tmp_path / "fit.json", data=False)
    text = (tmp_path / "fit.json").read_text()
    assert "Bank 0" not in text
    assert len(json.dumps(json.loads(text))) < 200_000
    bare = ops.load_fit(tmp_path / "fit.json")
    ours, theirs = (f.scale(varied.external, TARGET)["amount"] for f in (fit, bare))
    assert theirs.to_numpy() == pytest.approx(ours.to_numpy(), rel=1e-3)
    assert bare.quantiles(TARGET).to_numpy() == pytest.approx(fit.quantiles(TARGET), rel=1e-2)
    ops.save_fit(fit, tmp_path / "fit.json")
    assert ops.load_fit(tmp_path / "fit.json").bank_effects().equals(fit.bank_effects())


def test_the_bootstrap_agrees_with_the_standard_errors(tiny):
    fit = model("log(assets)").fit(tiny.external, tiny.banks)
    ratios = fit.bootstrap(40).bse / fit.bse
    assert (
        ratios[[("location", "log(assets)"), ("frequency", "log(assets)")]].between(0.5, 1.4).all()
    )


def test_leaving_a_bank_out_by_one_step_is_as_good_as_a_refit(varied, fit):
    table = fit.sensitivity(thresholds=[1e6], largest=[1]).table["elasticity"]["without bank"]
    for bank in table.index[:2]:
        rest = (t[t["bank"] != bank] for t in (varied.external, varied.banks))
        assert table[bank] == pytest.approx(model().fit(*rest).elasticity().value, abs=2e-3)


def test_a_reporting_curve_is_found_and_said():
    market = ops.simulate_market(1, n_losses=8000, bank_effects=0, reporting=(4e6, 0.8))
    fit = ops.HierarchicalModel("log(assets)").fit(market.external)
    assert fit.reporting == pytest.approx((4e6, 0.8), rel=0.4)
    assert [w for w in fit.warnings if isinstance(w, ModelWarning) and "moves the answer" in str(w)]
    found = fit.quantiles(market.target, [0.99], threshold=1e6).iloc[0]
    assert found["lower"] < market.true_quantile(0.99, 1e6) < found["upper"]


def test_under_a_pareto_tail_the_prior_sets_the_elasticity_and_says_so():
    rng = np.random.default_rng(0)
    amounts, assets = 1e6 * np.exp(rng.exponential(1.2, 300)), np.exp(rng.normal(24, 0.3, 300))
    losses = pd.DataFrame({"amount": amounts, "threshold": 1e6, "assets": assets})
    fit = ops.HierarchicalModel("log(assets)", priors={"elasticity": (0.3, 0.2)}).fit(losses)
    assert fit.elasticity().value == pytest.approx(0.3, abs=0.15)
    assert [w for w in fit.warnings if isinstance(w, IdentificationWarning) and "prior" in str(w)]


def test_weights_equal_repeated_rows_and_a_spread_may_have_a_formula(tiny):
    losses = tiny.external.assign(weight=np.resize([1, 3], len(tiny.external)))
    plain = model("log(assets)", spread="log(assets)", priors=FLAT, bank_effects=False)
    repeated = losses.loc[losses.index.repeat(losses["weight"])].drop(columns="weight")
    assert plain.fit(losses).params.to_numpy() == pytest.approx(
        plain.fit(repeated).params, abs=1e-3
    )


def test_regimes_move_both_the_severity_and_the_frequency():
    market = ops.simulate_market(0, n_banks=50, n_losses=2000, regime_shift=1.0, threshold=3e5)
    fit = model("log(assets)", regimes=market.regimes.to_dict()).fit(market.external, market.banks)
    assert fit.params["location", "regime[T.high]"] == pytest.approx(1, abs=0.35)
    assert fit.pvalues["frequency"].filter(like="regime").item() < 0.01
    low, high = (fit.scale(market.external, TARGET | {"regime": r}) for r in ("low", "high"))
    assert (high["amount"] > 1.9 * low["amount"]).all()


def test_estimated_regimes_give_the_last_years_state():
    market = ops.simulate_market(0, n_banks=30, n_losses=800, regime_shift=1.5, threshold=1e4)
    fit = model("log(assets)", regimes=True).fit(market.external, market.banks)
    assert fit.params["location", "regime[T.high]"] == pytest.approx(1.5, abs=0.4)
    assert fit.structure.state[market.regimes.iloc[-1]] > 0.9


def test_a_curve_that_competes_with_a_heavy_tail_widens_the_slopes_interval():
    market = ops.simulate_market(1024, bank_effects=0, reporting=(4e6, 0.8))
    formula = "log(assets) + business_line + event_type"
    fit, plain = (
        ops.HierarchicalModel(formula, reporting=r).fit(market.external) for r in ("auto", False)
    )
    assert any("cannot tell the fitted heavy tail" in str(w) for w in fit.warnings)
    np.testing.assert_allclose(fit.params, plain.params)
    assert plain.elasticity().upper < market.elasticity < fit.elasticity().upper
    mean = np.hstack([fit.design_matrices(fit.data)[k] for k in ("location", "trend")]).mean(axis=0)
    blocks = (f.coefficients.covariance[: len(mean), : len(mean)] for f in (fit, plain))
    np.testing.assert_allclose(*(mean @ block @ mean for block in blocks), rtol=1e-6)


def test_heavy_ties_and_extreme_weights_are_warned_of(varied, fit):
    losses = varied.external.iloc[::10]
    rounded = losses.assign(amount=np.ceil(losses["amount"] / 1e6) * 1e6)
    weighted = losses.assign(weight=np.r_[300, np.ones(len(losses) - 1)])
    for table, text in ((rounded, "share one amount"), (weighted, "effective sample size of 4,")):
        with pytest.warns(DataWarning, match=text):
            model("log(assets)", bank_effects=False).fit(table)
    assert not fit.warnings


def test_bank_effects_that_absorb_the_tail_are_warned_of():
    rng = np.random.default_rng(0)
    bank = np.repeat(np.arange(300), 2)
    y = 10 + rng.normal(0, 2, 300)[bank] + rng.normal(0, 1, 600)
    losses = pd.DataFrame({"bank": bank, "assets": rng.lognormal(20, 1, 600), "amount": np.exp(y)})
    with pytest.warns(TailFitWarning, match="scaled losses understate the tail"):
        fit = model("log(assets)").fit(losses)
    assert np.log(fit.scale(losses, {"assets": 5e8})["amount"]).std() < 0.85


def test_the_mix_follows_the_targets_size():
    market = ops.simulate_market(0, n_banks=80, mix_by_size=0.6, threshold=1e3, target_size=0.05)
    cells, weights = model().fit(market.external).default_mix(market.target, 0)
    found = pd.Series(weights, cells["business_line"]) / weights.sum()
    truth = market.cells.groupby("business_line")["share"].sum()
    overall = market.external["business_line"].value_counts(normalize=True)
    assert (found - truth).abs().sum() < (overall - truth).abs().sum() / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"elasticty": (0, 1)}}, "Did you mean 'elasticity'"),
        ({"priors": {"elasticity": (0, -1)}}, "standard deviation"),
        ({"family": "gamma"}, "gengamma"),
        ({"discount": 2}, "discount"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ops.InputError, match=message):
        model(**options)


def test_the_financial_penalties_no_longer_run_away(shared):
    folder = shared / "data" / "financial-penalties"
    losses, banks = (
        ops.read_losses(folder / "losses.csv", 5e3),
        ops.read_banks(folder / "banks.csv"),
    )
    fit = ops.HierarchicalModel("log(assets)").fit(losses, banks)
    assert 0 < fit.elasticity().value < 1.3
    assert fit.warnings


def test_a_negative_elasticity_from_a_pareto_tail_is_called_noise():
    market = ops.simulate_market(9, noise="loglaplace", bank_effects=0.0)
    formula = "log(assets) + business_line + event_type"
    model = ops.HierarchicalModel(formula, family="loglogistic", reporting=False)
    with pytest.warns(ops.errors.IdentificationWarning, match="negative .* poorly determined"):
        model.fit(market.external)


@pytest.mark.parametrize("seed", [0, 9], ids=["still rising", "favoured by the prior of tau"])
def test_a_curve_that_only_shifts_a_lognormal_is_not_used(seed):
    rng = np.random.default_rng(seed)
    banks, amounts = rng.integers(40, size=8000), np.exp(rng.normal(14.7, 0.8, 8000))
    losses = pd.DataFrame({"bank": banks, "amount": amounts, "threshold": 1e6})
    model = ops.HierarchicalModel("1")
    fit = model.fit(losses[amounts >= 1e6])
    assert fit.evidence["reported"].min() < 0.4
    assert fit.reporting is None
