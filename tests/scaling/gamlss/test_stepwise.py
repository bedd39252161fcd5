import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import ConvergenceWarning
from opscale.scaling.gamlss.model import GAMLSS

FULL = "log(assets) + line + region"


def table(rng, scale, shape, **columns):
    z = rng.gamma(np.exp(0.4 + shape), np.exp(-0.8 + scale))
    return pd.DataFrame({"amount": 1e6 * np.exp(z), "threshold": 1e6, **columns})


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(0)
    x, line, region = rng.normal(size=4000), *(rng.choice(list(s), 4000) for s in ("abcd", "xyz"))
    scale, shape = 0.15 * x + 0.4 * (line == "c"), -0.4 * (region == "y")
    return table(rng, scale, shape, assets=np.exp(x), line=line, region=region)


def test_the_planted_terms_are_found_among_twenty():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(10_000, 20))
    columns = {f"x{i}": x[:, i] for i in range(20)}
    scale, shape = x[:, [1, 5, 9, 14]] @ [0.15, -0.1, 0.08, 0.12], x[:, [5, 17]] @ [0.1, -0.12]
    losses, formula = table(rng, scale, shape, **columns), " + ".join(columns)
    found = GAMLSS(formula, formula).stepwise(losses)
    assert set(found.selected["scale"]) == {"x1", "x5", "x9", "x14"}
    assert set(found.selected["shape"]) == {"x5", "x17"}
    assert found.trace["bic"].is_monotonic_decreasing
    # x5 leaves the mean alone, so one round cannot see it in the scale; x17 only seems to be there.
    first = GAMLSS(formula, formula).stepwise(losses, repeat=False).trace
    pd.testing.assert_frame_equal(first, found.trace.query("round == 1"))
    assert not ((first["equation"] == "scale") & (first["term"] == "x5")).any()
    assert list(dict.fromkeys(first["action"] + " " + first["equation"]))[:2] == [
        "add scale",
        "add shape",
    ]
    assert found.trace.query("action == 'drop'")["term"].tolist() == ["x17"]


def test_a_term_that_shows_in_neither_equation_alone_enters_both():
    rng = np.random.default_rng(4)
    x = rng.normal(size=3000)
    losses, model = table(rng, 0.12 * x, -0.1 * x, x=x), GAMLSS("x", "x")
    assert model.stepwise(losses, repeat=False).selected == {"scale": (), "shape": ()}
    found = model.stepwise(losses)
    assert found.trace[["equation", "df"]].to_numpy().tolist() == [["both", 2]]
    assert found.trace["llf"].item() == pytest.approx(model.fit(losses).llf)


def test_by_factor_the_trials_are_the_fits_of_those_models(losses):
    found = GAMLSS(FULL, FULL).stepwise(losses)
    assert (found.model.scale, found.model.shape) == ("log(assets) + line", "region")
    assert found.trace["bic"].iloc[-1] == pytest.approx(found.fit.bic, abs=1e-6)
    base = GAMLSS("1").fit(losses)
    for row in found.trials.query("step == 1").itertuples():
        fit = GAMLSS(row.term).fit(losses)
        assert (row.llf, row.aic) == pytest.approx((fit.llf, fit.aic), abs=1e-6)
        assert row.pvalue == pytest.approx(stats.chi2.sf(2 * (fit.llf - base.llf), row.df))


def test_by_level_the_other_levels_join_the_reference(losses):
    reference = {"line": "b", "region": "z"}
    found = GAMLSS(FULL, FULL, reference=reference).stepwise(losses, by="level")
    assert set(found.selected["scale"]) == {"log(assets)", "line[T.c]"}
    assert found.selected["shape"] == ("region[T.y]",)
    flags = losses.assign(c=losses["line"] == "c", y=losses["region"] == "y")
    by_hand = GAMLSS("log(assets) + c", "y").fit(flags)
    assert found.model.fit(losses).params.to_numpy() == pytest.approx(by_hand.params.to_numpy())
    with pytest.raises(ops.InputError, match="has not seen"):
        found.fit.scale(losses, {"line": "e"})
    assert "line[T.c]" in str(found)


def test_kept_terms_stay_and_a_looser_rule_takes_more(losses):
    model = GAMLSS(FULL, reference={"region": "y"})
    assert "line" in GAMLSS("1", "line").stepwise(losses[:300], keep={"shape": "line"}).model.shape
    spaced = GAMLSS("I(assets/1e3)").stepwise(losses[:30], keep={"scale": "I(assets/1e3)"})
    assert len(spaced.fit.params) == 3
    strict = model.stepwise(losses[:60], criterion="test", significance=1e-12)
    assert (strict.model.scale, len(strict.trace), "constant" in str(strict)) == ("1", 0, True)
    assert model.stepwise(losses[:60], criterion="test", significance=0.9999).model.scale == FULL


def test_an_interaction_waits_for_its_main_effects_and_a_spline_enters_whole():
    rng = np.random.default_rng(2)
    x, w, line = rng.normal(size=3000), rng.random(3000), rng.choice(list("ab"), 3000)
    scale = 0.4 * x * (line == "b") + 0.2 * (line == "b") + 0.4 * np.sin(6 * w)
    losses = table(rng, scale, 0, **{"my x": x, "w": w, "line": line})
    found = GAMLSS("`my x` * line + bs(w, df=4) + {w * w + 1}").stepwise(losses, by="level")
    order = found.trace["term"].tolist()
    assert order.index("my x:line[T.b]") > max(order.index("`my x`"), order.index("line[T.b]"))
    assert found.trace.set_index("term").loc["bs(w, df=4)", "df"] == 4
    assert found.fit.llf == pytest.approx(found.trace["llf"].iloc[-1], abs=1e-6)


def test_bank_effects_are_seldom_mistaken_for_the_effects_of_bank_traits():
    rng = np.random.default_rng(3)
    bank, traits = rng.integers(60, size=5000), rng.normal(size=(6, 60))
    columns = {f"x{i}": trait[bank] for i, trait in enumerate(traits)}
    losses = table(rng, rng.normal(0, 0.3, 60)[bank], 0, bank=bank, **columns)
    formula = " + ".join(columns)
    assert len(GAMLSS(formula, cov="classical").stepwise(losses).selected["scale"]) >= 3
    clustered = GAMLSS(formula).stepwise(losses)
    assert len(clustered.selected["scale"]) <= 1
    assert clustered.trials["design_effect"].min() > 3


def test_a_model_without_a_maximum_is_passed_over(losses):
    rare = losses[:300].assign(kind=["rare"] + ["usual"] * 299)
    found = GAMLSS("kind", "kind").stepwise(rare, keep={"scale": ["kind"]}, criterion="aic")
    assert found.selected["shape"] == ()
    assert any(isinstance(warning, ConvergenceWarning) for warning in found.warnings)


def test_it_runs_on_the_penalties(penalties):
    model = GAMLSS("log(assets) + year", "log(assets) + year")
    found = model.stepwise(*penalties[:2], criterion="test")
    assert found.fit.converged
    assert "log(assets)" in found.selected["scale"] + found.selected["shape"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FULL, {"by": "levels"}, "Did you mean 'level'"),
        (FULL, {"significance": 0.1}, "criterion="),
        (FULL, {"keep": {"scale": ["assets"]}}, "not a term"),
        ("0 + line", {}, "intercept"),
    ],
)
def test_bad_input_is_refused(losses, formula, options, message):
    with pytest.raises(ops.InputError, match=message):
        GAMLSS(formula).stepwise(losses, **options)
