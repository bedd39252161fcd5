import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import ConvergenceWarning, InferenceWarning, TailWarning
from opscale.scaling.gamlss.family_selection import choose_family

LAWS = {
    "gamma": lambda r: stats.gamma(r["shape"], scale=r["scale"]),
    "lognormal": lambda r: stats.lognorm(r["shape"], scale=r["scale"]),
    "inverse_gaussian": lambda r: stats.invgauss(1 / r["shape"], scale=r["scale"] * r["shape"]),
    "burr": lambda r: stats.burr12(r["shape2"], r["shape"], scale=r["scale"]),
    "log_gpd": lambda r: stats.genpareto(r["shape"], scale=r["scale"]),
    "pareto": lambda r: stats.lomax(r["shape"], scale=r["scale"]),
}


def planted(name, **parameters):
    z = LAWS[name](parameters).rvs(3000, np.random.default_rng(0))
    return pd.DataFrame({"amount": 1e6 * np.exp(z), "threshold": 1e6})


def kinds(result):
    return {type(warning) for warning in result.warnings}


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("gamma", {"scale": 0.4, "shape": 2.5}),
        ("lognormal", {"scale": 0.5, "shape": 0.9}),
        ("inverse_gaussian", {"scale": 0.6, "shape": 0.7}),
        ("burr", {"scale": 1, "shape": 2, "shape2": 2.5}),
        ("log_gpd", {"scale": 0.3, "shape": 0.25}),
    ],
)
def test_the_planted_family_ranks_first(name, parameters):
    choice = choose_family(planted(name, **parameters))
    assert (choice.best, set(choice.table.index)) == (name, set(LAWS))
    assert choice.table.loc[name, list(parameters)].tolist() == pytest.approx(
        list(parameters.values()), rel=0.2
    )
    assert (choice.family == name) == (name != "burr")
    assert (TailWarning in kinds(choice)) == (name != "gamma")


def test_the_criteria_are_scipys_on_the_money_scale():
    losses = planted("log_gpd", scale=0.3, shape=0.25)
    y = np.log(losses["amount"])
    choice = choose_family(losses, criterion="aic")
    for name, row in choice.table.iterrows():
        llf, k = LAWS[name](row).logpdf(y - np.log(1e6)).sum() - y.sum(), 2 + (name == "burr")
        expected = [llf, 2 * k - 2 * llf, np.log(3000) * k - 2 * llf]
        assert row[["llf", "aic", "bic"]].tolist() == pytest.approx(expected, abs=1e-5)
    assert choice.table["aic"].round(4).is_monotonic_increasing
    assert choose_family(losses, criterion="llf").best == "burr"
    assert len(choice.plot().axes[0].lines) == 7


def test_a_family_at_its_limit_has_the_limits_likelihood():
    losses = planted("gamma", scale=0.5, shape=1.06).assign(weight=np.resize([1, 9], 3000))
    choice = choose_family(losses, ["gamma", "pareto", "weibull"])
    weights, y = losses["weight"] / 5, np.log(losses["amount"])
    exponential = -3000 * (1 + np.log(np.average(y - np.log(1e6), weights=weights))) - weights @ y
    assert choice.table.loc["pareto", "llf"] == pytest.approx(exponential, abs=1e-4)
    assert {ConvergenceWarning, InferenceWarning} <= kinds(choice)


def test_it_runs_on_the_penalties(penalties):
    choice = choose_family(penalties[0])
    assert (choice.best, choice.family) == ("burr", "gamma")
    assert "infinite under the gamma family" in " ".join(map(str, choice.warnings))


@pytest.mark.parametrize(("families", "message"), [([], "at least one"), (["bur"], "mean 'burr'")])
def test_bad_families_are_refused(families, message):
    with pytest.raises(ops.InputError, match=message):
        choose_family(planted("gamma", scale=1, shape=1), families)
