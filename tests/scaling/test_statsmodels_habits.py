"""What users of statsmodels and Matplotlib expect of a fit."""

import inspect
import pickle
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats

import opscale as ops
from opscale.errors import InferenceWarning

TARGET = {"assets": 1e10}
MODELS = {
    "pooled": ops.PowerLaw("log(assets)"),
    "truncated": ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False),
    "hierarchical": ops.HierarchicalModel("log(amount) ~ log(assets)", reporting=False),
    "gamlss": ops.GAMLSS("log(assets)"),
    "quantile": ops.QuantileScaling("log(assets)"),
    "location-scale": ops.LocationScale("lognormal", by=None),
}


@pytest.fixture(scope="module")
def fits(tiny):
    return {name: model.fit(tiny.external) for name, model in MODELS.items()}


def public_callables():
    for package in ("scaling", "validation", "severity", "selection", "regimes", "capital"):
        module = import_module(f"opscale.{package}")
        for name in module.__all__:
            value = getattr(module, name)
            members = (
                inspect.getmembers(value, inspect.isfunction)
                if inspect.isclass(value)
                else [(name, value)]
            )
            yield from (f for n, f in members if inspect.isfunction(f) and not n.startswith("_"))


def test_every_interval_takes_alpha_and_every_plot_takes_ax():
    lacking = set()
    for function in public_callables():
        taken = inspect.signature(function).parameters
        # Capital's own level is that of a quantile, such as 0.999.
        interval = "confidence" in taken or getattr(taken.get("level"), "default", 0) in (0.9, 0.95)
        if (interval and "alpha" not in taken) or (
            function.__name__.startswith("plot") and "ax" not in taken
        ):
            lacking.add(function.__qualname__)
    assert lacking == set()


@pytest.mark.parametrize("name", ["truncated", "hierarchical"])
def test_alpha_is_one_minus_the_level(fits, tiny, name):
    fit = fits[name]
    severity, bootstrap = fits["location-scale"].fits["all"], fit.bootstrap(5)
    for call in (
        *(fit.conf_int, fit.coef_table, severity.conf_int, bootstrap.conf_int),
        fits["quantile"].elasticities,
        lambda **level: fit.factors(tiny.external[:3], TARGET, **level),
        lambda **level: fit.quantiles(TARGET, **level),
        lambda **level: ops.scaling.scenario_points(fit, TARGET, 10, **level).table,
    ):
        assert call(alpha=0.25).equals(call(level=0.75))
        assert not call(alpha=0.25).equals(call())
    assert fit.elasticity(alpha=0.25) == fit.elasticity(level=0.75)
    with pytest.raises(ops.InputError, match="contradict"):
        fit.conf_int(0.9, alpha=0.05)


def test_a_level_that_was_meant_as_alpha_brings_a_warning(fits):
    with pytest.warns(InferenceWarning, match="a 5% interval.*95% interval pass alpha=0.05"):
        fits["pooled"].conf_int(0.05)


def test_least_squares_has_statsmodels_figures(tiny):
    fit = ops.PowerLaw('log(amount) ~ log(Q("assets"))', cov="classical").fit(tiny.external)
    theirs = smf.ols("np.log(amount) ~ np.log(assets)", tiny.external).fit()
    assert np.allclose(fit.tvalues, theirs.tvalues)
    assert np.allclose(fit.conf_int(alpha=0.1), theirs.conf_int(0.1))
    assert np.allclose(fit.resid, theirs.resid)
    assert np.allclose(np.log(fit.fittedvalues), theirs.fittedvalues)
    new = pd.DataFrame({"assets": [1e9, 1e11]}, ["a", "b"])
    assert np.log(fit.predict(new)).to_dict() == pytest.approx(theirs.predict(new).to_dict())
    with pytest.raises(ops.InputError, match="has no distribution"):
        fit.predict(new, threshold=1e6)


@pytest.mark.parametrize("name", ["truncated", "hierarchical", "gamlss"])
@pytest.mark.parametrize("threshold", [0, 5e6])
def test_the_prediction_is_the_median_of_the_distribution(fits, name, threshold):
    median = fits[name].distribution(TARGET, threshold).median()
    assert fits[name].predict(TARGET, threshold=threshold).item() == pytest.approx(median)


@pytest.mark.parametrize("name", MODELS)
def test_a_residual_is_positive_where_a_loss_exceeds_its_median(fits, tiny, name):
    fit, losses = fits[name], tiny.external
    threshold = 0 if name in ("pooled", "quantile") else losses["threshold"]
    excess = np.log(losses["amount"] / fit.predict(losses, threshold=threshold))
    assert (fit.resid * excess > -1e-12).all()
    assert fit.fittedvalues.index.equals(losses.index)


@pytest.mark.parametrize("name", ["truncated", "hierarchical", "gamlss"])
def test_a_loss_is_the_quantile_at_its_own_exceedance_probability(fits, tiny, name):
    fit = fits[name]
    assert np.allclose(fit.amounts_at(fit.log_exceedance()), tiny.external["amount"])
    assert np.allclose(fit.tvalues, fit.params / fit.bse)


def test_residuals_under_a_family_are_quantile_residuals(fits, tiny):
    fit, losses = fits["truncated"], tiny.external
    lognormal = stats.lognorm(np.exp(fit.params["spread", "Intercept"]), scale=fit.fittedvalues)
    expected = stats.norm.isf(lognormal.sf(losses["amount"]) / lognormal.sf(losses["threshold"]))
    assert np.allclose(fit.resid[expected > -3], expected[expected > -3])


def test_a_prediction_finds_its_covariates_in_the_bank_table_and_the_regimes(tiny):
    years = tiny.banks["year"].unique()
    model = ops.PowerLaw("log(assets)", regimes={year: year % 2 for year in years})
    fit = model.fit(tiny.external.drop(columns="assets"), tiny.banks)
    assert fit.predict(tiny.external[["bank", "year"]]).equals(fit.fittedvalues)


def test_counts_have_statsmodels_means(tiny):
    counts = tiny.banks.assign(n=np.random.default_rng(0).poisson(30, len(tiny.banks)))
    fit = ops.FrequencyScaling("log(assets)", count="n").fit(counts)
    means = smf.poisson("n ~ np.log(assets)", counts).fit(disp=False).predict()
    assert np.allclose(fit.fittedvalues, means)
    assert np.allclose(fit.predict(counts[:2]), means[:2])
    middle = stats.poisson.cdf(counts["n"], means) - stats.poisson.pmf(counts["n"], means) / 2
    assert np.allclose(fit.resid, stats.norm.ppf(middle), atol=1e-5)


def test_a_term_without_its_equation_is_explained(fits):
    fit = fits["truncated"]
    for lookup in (fit.params, fit.bse, fit.pvalues, fit.tvalues, fit.params.loc):
        with pytest.raises(KeyError, match=r"Write \['location', 'log\(assets\)'\]"):
            lookup["log(assets)"]
    assert fit.params.get("log(assets)") is None
    assert type(fit.params["location"]) is pd.Series
    assert fit.params.xs("Intercept", level="term").index.tolist() == ["location", "spread"]
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit.params.copy())), fit.params)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ops.PowerLaw("amount ~ log(assets)"),
        lambda: ops.TruncatedRegression("1", spread="log(amount) ~ log(assets)"),
        lambda: ops.FrequencyScaling("log(amount) ~ log(assets)"),
    ],
)
def test_any_other_left_hand_side_is_explained(build):
    assert ops.GAMLSS("log(amount) ~ log(assets)") == ops.GAMLSS("log(assets)")
    with pytest.raises(ops.InputError, match="right-hand side alone"):
        build()


@pytest.mark.parametrize("name", ["truncated", "hierarchical", "quantile"])
def test_a_plot_goes_on_the_given_axes(fits, name):
    figure = Figure()
    one, *pair = figure.subplots(1, 3)
    assert fits[name].plot(ax=one) is figure
    assert one.lines and not any(ax.lines for ax in pair)
    fits[name].plot(ax=pair)
    assert all(ax.lines for ax in pair)
    assert len(figure.axes) == 3
