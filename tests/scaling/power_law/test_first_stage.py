"""The power law with selection and regimes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import opscale as ops
from opscale.errors import DataWarning, DroppedRowsWarning, IdentificationWarning
from opscale.regimes import MarkovRegimes
from opscale.scaling.inference.refit import repeated

HIGH = "regime[T.high]"
REGIMES = MarkovRegimes(starts=5)


@pytest.fixture(scope="module")
def planted():
    return ops.simulate_market(
        3, n_banks=120, n_losses=3000, sigma=1, threshold=0, selection=0.8, regime_shift=1
    )


@pytest.fixture(scope="module")
def fit(planted):
    model = ops.PowerLaw("log(assets) + regime", "pooled", "salary", REGIMES)
    return model.fit(planted.external, planted.banks)


def by_hand(losses, panel, keys, covariates):
    seen = panel.set_index(keys).index.isin(losses.set_index(keys).index)
    probit = sm.Probit(1.0 * seen, sm.add_constant(panel[covariates])).fit(disp=0)
    mills = stats.norm.pdf(probit.fittedvalues) / probit.predict()
    joined = losses.merge(panel[keys].assign(mills=mills))
    x = sm.add_constant(np.column_stack([np.log(joined["assets"]), joined["mills"]]))
    return probit, sm.OLS(np.log(joined["amount"]), x).fit(), joined


@pytest.mark.parametrize("effects", ["pooled", "random"])
def test_planted_selection_and_regimes_are_recovered(planted, effects):
    model = ops.PowerLaw("log(assets) + regime", effects, "salary", MarkovRegimes())
    fit = model.fit(planted.external, planted.banks)
    assert fit.regimes.labels.tolist() == (planted.regimes == "high").astype(int).tolist()
    truth = {
        ("location", "log(assets)"): 0.25,
        ("location", HIGH): 1,
        ("location", "inverse_mills"): 0.8,
        ("selection", "salary"): 0.04,
        ("selection", HIGH): 0,
    }
    for name, value in truth.items():
        assert fit.params[name] == pytest.approx(value, abs=3 * fit.bse[name])
    assert fit.verdict.startswith("There is evidence")
    for part in ("Pseudo R-squared", "R-squared", "selection\n---", "location\n---", "evidence"):
        assert part in fit.summary()


def test_no_selection_is_found_where_none_is_planted():
    market = ops.simulate_market(0, n_losses=1000, threshold=0)
    fit = ops.PowerLaw("log(assets)", selection="salary + log(assets)").fit(
        market.external, market.banks
    )
    assert fit.verdict.startswith("There is no evidence")
    assert ops.PowerLaw("log(assets)").fit(market.external).verdict is None


@pytest.mark.parametrize("keys", [["bank", "year"], ["bank", "year", "quarter"]])
def test_the_probit_is_on_every_bank_period_and_its_index_gives_the_mills_term(planted, keys):
    losses = planted.external.assign(quarter=planted.external["date"].dt.quarter)
    panel = planted.banks
    if "quarter" in keys:
        panel = panel.merge(pd.DataFrame({"quarter": [1, 2, 3, 4]}), how="cross")
    fit = ops.PowerLaw("log(assets)", selection="salary", cov="classical").fit(
        planted.external, panel
    )
    probit, second, joined = by_hand(losses, panel, keys, ["salary"])
    np.testing.assert_allclose(fit.params, np.r_[second.params, probit.params], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, np.r_[second.bse, probit.bse], rtol=1e-6)
    assert (fit.pseudo_rsquared, fit.rsquared) == pytest.approx((probit.prsquared, second.rsquared))
    gls = ops.PowerLaw("log(assets)", "random", "salary").fit(planted.external, panel)
    plain = ops.PowerLaw("log(assets) + mills", "random").fit(joined)
    np.testing.assert_allclose(gls.params["location"], plain.params, rtol=1e-6)
    staged = ops.PowerLaw("log(assets)", "pooled", "salary", REGIMES).fit(planted.external, panel)
    assert len(staged.regimes.labels) == (48 if "quarter" in keys else 12)


def test_the_mills_term_never_enters_the_factor(planted):
    model = ops.PowerLaw("log(assets)", selection="salary + log(assets)")
    fit, losses = model.fit(planted.external, planted.banks), planted.external
    factor = (planted.target["assets"] / losses["assets"]) ** fit.params["location", "log(assets)"]
    np.testing.assert_allclose(
        fit.scale(losses, planted.target)["amount"], losses["amount"] * factor
    )


def test_the_regime_interacts_with_categories_but_not_with_size_or_years(planted):
    losses = planted.external
    empty = (losses["event_type"] == "Internal Fraud") & (
        planted.regimes[losses["year"]] == "high"
    ).to_numpy()
    model = ops.PowerLaw(
        "log(assets) + business_line + event_type", "pooled", "salary", planted.regimes
    )
    with pytest.warns(
        IdentificationWarning, match=r"no row has 'regime\[T.high\]:event_type\[T.Internal"
    ):
        fit = model.fit(losses[~empty], planted.banks)
    terms = [term for term in fit.params["location"].index if "regime" in term]
    assert len(terms) == 1 + 7 + 5
    assert not any("assets" in term for term in terms)
    assert list(fit.params["selection"].index) == ["Intercept", "salary", HIGH]
    with pytest.warns(IdentificationWarning, match=r"already determine 'regime\[T.high\]'\."):
        ops.PowerLaw("C(year)", regimes=planted.regimes).fit(losses)
    own = ops.PowerLaw("log(assets)", "pooled", "salary - regime", planted.regimes)
    assert HIGH not in own.fit(losses, planted.banks).params["selection"]


def test_regimes_may_be_a_specification_a_fit_or_labels(planted, fit):
    for regimes in (
        True,
        2,
        fit.regimes,
        fit.regimes.labels,
        planted.regimes,
        dict(planted.regimes),
    ):
        model = ops.PowerLaw("log(assets) + regime", "pooled", "salary", regimes)
        assert model in {model}
        np.testing.assert_allclose(model.fit(planted.external, planted.banks).params, fit.params)
    with pytest.warns(IdentificationWarning, match="Every period is in the regime 'low'"):
        ops.PowerLaw("log(assets)", regimes=planted.regimes.map(lambda _: 0)).fit(planted.external)
    with pytest.raises(ops.InputError, match="'regime' differs"):
        fit.model.fit(planted.external.assign(regime="low"), planted.banks)


def test_the_target_may_name_a_regime(planted, fit):
    losses = planted.external
    own, high = (fit.scale(losses, planted.target | more) for more in ({}, {"regime": "high"}))
    low = (planted.regimes[losses["year"]] == "low").to_numpy()
    shift = fit.params["location", HIGH] * low
    np.testing.assert_allclose(np.log(high["amount"] / own["amount"]), shift, atol=1e-9)
    assert fit.scale(losses, planted.target | {"regime": 1}).equals(high)
    both = fit.scale(
        pd.concat([high, losses.assign(weight=1.0)]), planted.target | {"regime": "low"}
    )
    np.testing.assert_allclose(*both["amount"].to_numpy().reshape(2, -1))
    with pytest.raises(ops.InputError, match="It knows 'low', 'high'"):
        fit.scale(losses, {"regime": "crisis"})


def test_a_year_without_losses_has_a_regime_and_an_uncovered_one_warns(planted, fit):
    losses = planted.external[~planted.external["year"].isin([2013, 2019])]
    with pytest.warns(DataWarning, match="covers '2013', before the first loss"):
        other = fit.model.fit(losses, planted.banks)
    assert other.regimes.labels.equals(fit.regimes.labels)


def test_winsorising_and_trimming_use_the_percentiles_of_the_bank_table(planted):
    losses, banks = planted.external, planted.banks
    ends = banks["salary"].quantile([0.01, 0.99])
    plain = ops.PowerLaw("log(assets)", selection="salary")
    held = ops.PowerLaw("log(assets)", selection="salary", winsorize="salary").fit(losses, banks)
    wanted = plain.fit(losses, banks.assign(salary=banks["salary"].clip(*ends)))
    np.testing.assert_allclose(held.params, wanted.params)
    assert "Winsorised salary" in held.summary()
    with pytest.warns(DroppedRowsWarning, match="trimmed by salary"):
        cut = ops.PowerLaw("log(assets)", selection="salary", trim={"salary": 0.01}).fit(
            losses, banks
        )
    kept = banks[banks["salary"].between(*ends)]
    wanted = plain.fit(losses.merge(kept[["bank", "year"]]), kept)
    assert cut.nobs == wanted.nobs < len(losses)
    np.testing.assert_allclose(cut.params, wanted.params)
    for staged in (held, cut):
        refitter = staged.refitter()
        np.testing.assert_allclose(
            refitter.refit(np.ones(len(refitter.units.names), int)), staged.params
        )
        np.testing.assert_allclose(staged.refit_significant().params, staged.params)


def test_a_bootstrap_draw_refits_the_regimes_and_the_probit_on_every_bank():
    market = ops.simulate_market(1, n_banks=80, n_losses=400, threshold=0, regime_shift=0.5)
    model = ops.PowerLaw("log(assets)", "pooled", "salary", REGIMES)
    fit = model.fit(market.external, market.banks)
    refitter, rng, changed = fit.refitter(), np.random.default_rng(0), 0
    assert len(refitter.units.names) == 80 > market.external["bank"].nunique()
    for _ in range(4):
        counts = refitter.units.draw(rng)
        losses = repeated(market.external, refitter.units.of_losses, counts)[0]
        fresh = model.fit(losses, repeated(market.banks, refitter.units.of_banks, counts)[0])
        # A draw that has a single regime leaves the regime's terms without an estimate.
        wanted = fresh.params.reindex(fit.params.index)
        np.testing.assert_allclose(refitter.refit(counts), wanted, rtol=1e-6)
        changed += not fresh.regimes.labels.equals(fit.regimes.labels)
    assert changed


def test_the_bootstrap_matches_clustered_errors_and_ignores_units_and_order(planted, fit):
    draws = fit.bootstrap(40, seed=1)
    assert draws.failed == 0
    assert (draws.bse / fit.bse).between(0.6, 1.6).all()
    losses = planted.external.assign(amount=planted.external["amount"] / 1e6).iloc[::-1]
    other = fit.model.fit(losses, planted.banks.iloc[::-1]).bootstrap(3, seed=1)
    np.testing.assert_allclose(other.params.iloc[:, 1:], draws.params.iloc[:3, 1:], rtol=1e-6)


def test_separation_leaves_the_scaling_usable(planted):
    never = ~planted.banks["bank"].isin(planted.external["bank"])
    banks = planted.banks.assign(closed=1.0 * never)
    with pytest.warns(IdentificationWarning, match="separation.*'closed'"):
        fit = ops.PowerLaw("log(assets)", selection="salary + closed").fit(planted.external, banks)
    assert np.isfinite(fit.factors(planted.external, planted.target)).all(axis=None)
    draws = fit.bootstrap(4).params
    assert draws["selection", "closed"].isna().all()
    assert draws["location"].notna().all(axis=None)


def test_a_bank_table_that_cannot_carry_a_probit_is_refused(planted):
    model, losses = ops.PowerLaw("log(assets)", selection="salary"), planted.external
    with pytest.raises(ops.InputError, match="Every bank-year in the bank table has a loss"):
        model.fit(losses, planted.banks.merge(losses[["bank", "year"]].drop_duplicates()))
    with pytest.raises(ops.InputError, match="no column 'salary' in the bank table"):
        model.fit(losses.assign(salary=1.0), planted.banks.drop(columns="salary"))
    with pytest.raises(ops.InputError, match="There is no bank-year"):
        model.fit(losses, planted.banks[planted.banks["year"] > 2013])


def test_the_whole_pipeline_runs_on_the_us_penalties(penalties):
    external, banks, internal = penalties
    ours = banks["bank"].isin(internal["bank"])
    fit = ops.PowerLaw("log(assets)", "random", "log(assets)", True).fit(external, banks[~ours])
    assert fit.converged
    assert any("no exclusion restriction" in str(warning) for warning in fit.warnings)
    assert fit.regimes.labels.idxmax() == 2011
    scaled = fit.refit_significant().scale(external, banks.loc[ours, ["year", "assets"]])
    assert scaled["amount"].median() < external["amount"].median()
    assert fit.bootstrap(4).failed == 0


def test_the_whole_pipeline_runs_on_the_wisconsin_fund(wisconsin):
    claims, entities = wisconsin
    model = ops.PowerLaw("log(BCcov) + EntityType", "random", "log(BCcov) + NoClaimCredit", True)
    fit = model.fit(claims, entities)
    assert fit.converged
    assert "5,639 bank-years, 1,679 with a loss" in fit.summary()
    assert any("only 5 periods" in str(warning) for warning in fit.warnings)
    assert len(fit.scale(claims, {"BCcov": 2e7, "regime": "high"})) == 6257
    assert fit.bootstrap(2).failed == 0


@pytest.fixture(scope="module")
def removing(planted):
    model = ops.PowerLaw("log(assets)", selection="log(assets) + salary", remove_selection=True)
    return model.fit(planted.external, planted.banks)


def test_the_selection_term_is_kept_unless_it_is_asked_out(planted, removing):
    losses, target = planted.external, {"assets": 1e10}
    panel = planted.banks.assign(size=np.log(planted.banks["assets"]))
    _, ols, joined = by_hand(losses, panel, ["bank", "year"], ["size", "salary"])
    intercept, slope, theta = ols.params
    keeping = ops.PowerLaw("log(assets)", selection="log(assets) + salary")
    keeping = keeping.fit(losses, planted.banks)
    kept, removed = (fit.scale(losses, target) for fit in (keeping, removing))
    np.testing.assert_allclose(
        np.log(kept["amount"] / removed["amount"]), theta * joined["mills"], rtol=1e-5
    )
    assert np.log(removed["amount"]).mean() == pytest.approx(intercept + slope * np.log(1e10))
    factors = removing.factors(losses, target)
    np.testing.assert_allclose(factors["factor"] * losses["amount"], removed["amount"])
    assert (factors["lower"] < factors["factor"]).all()
    assert "remove_selection=True" in keeping.verdict
    assert "taken out" in removing.verdict


def test_the_selection_term_is_taken_out_once(planted, removing, tmp_path):
    losses, banks, target = planted.external, planted.banks, {"assets": 1e10}
    once = removing.scale(losses, target)
    twice = removing.scale(removing.scale(losses, {"assets": 5e10}), target)
    np.testing.assert_allclose(twice["amount"], once["amount"])
    ops.save_fit(removing, tmp_path / "fit.json", data=False)
    saved = ops.load_fit(tmp_path / "fit.json").scale(losses, target, banks)
    np.testing.assert_allclose(saved["amount"], once["amount"])
    with pytest.raises(ops.InputError, match="scaled already"):
        removing.scale(pd.concat([once, losses.assign(weight=1.0, threshold=0.0)]), target)
    with pytest.raises(ops.InputError, match="needs a probit"):
        ops.PowerLaw("log(assets)", remove_selection=True)


def test_without_the_term_scaled_losses_have_the_true_level_of_all_bank_years():
    rng, n = np.random.default_rng(0), 20_000
    size, salary, u, e = rng.standard_normal((4, n))
    banks = pd.DataFrame({"bank": np.arange(n) // 10, "year": 2010 + np.arange(n) % 10})
    banks = banks.assign(assets=1e11 * np.exp(size), salary=salary)
    losses = banks[["bank", "year"]].assign(amount=np.exp(14 + 0.25 * size + 1.2 * u + 0.9 * e))
    losses = losses[-0.7 + 0.5 * size + 0.6 * salary + u > 0]
    model = ops.PowerLaw("log(assets)", selection="log(assets) + salary", remove_selection=True)
    scaled = model.fit(losses, banks).scale(losses, {"assets": 2e10})
    assert np.log(scaled["amount"]).mean() == pytest.approx(14 + 0.25 * np.log(0.2), abs=0.2)
