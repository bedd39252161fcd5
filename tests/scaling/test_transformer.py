import pickle

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import opscale as ops


@pytest.mark.parametrize(
    "model", [ops.PowerLaw("log(assets)", selection="salary"), ops.GAMLSS("log(assets)")]
)
def test_it_survives_clone_and_works_in_a_pipeline(market, model):
    step = ops.ScalingTransformer(model, {"assets": 1e9}, market.banks)
    pipeline = clone(make_pipeline(step, FunctionTransformer(lambda table: table["amount"])))
    pipeline.set_params(scalingtransformer__target=market.target)
    expected = model.fit(market.external, market.banks).scale(market.external, market.target)
    assert pipeline.fit_transform(market.external).equals(expected["amount"])
    with pytest.raises(NotFittedError):
        step.transform(market.external)


def test_pooling_takes_the_internal_losses(market):
    model = ops.LocationScale("lognormal", by=None)
    step = clone(ops.ScalingTransformer(model, internal=market.internal))
    expected = model.fit(market.external).scale(market.external, internal=market.internal)
    assert step.fit_transform(market.external).equals(expected)


def transformer(model=None):
    return ops.ScalingTransformer(model or ops.PowerLaw("log(assets)"), {"assets": 1e10})


# The other checks feed an estimator unnamed arrays, which are not loss tables.
@pytest.mark.parametrize(
    "check",
    [
        *("estimator_cloneable", "estimator_repr", "estimator_tags_renamed", "valid_tag_types"),
        *("no_attributes_set_in_init", "parameters_default_constructible", "mixin_order"),
        *("get_params_invariance", "set_params", "do_not_raise_errors_in_init_or_set_params"),
        *("transformers_unfitted", "get_feature_names_out_error"),
    ],
)
def test_scikit_learns_checks_that_need_no_array(check):
    getattr(estimator_checks, f"check_{check}")("ScalingTransformer", transformer())


def test_the_output_keeps_its_own_names_under_any_setting(tiny):
    losses = tiny.external.drop(columns="assets")
    pipeline = make_pipeline(transformer().set_params(banks=tiny.banks)).set_output(
        transform="pandas"
    )
    scaled = pipeline.fit_transform(losses)
    assert pipeline.get_feature_names_out().tolist() == scaled.columns.tolist()
    with sklearn.config_context(transform_output="pandas"):
        again = pickle.loads(pickle.dumps(pipeline)).transform(losses.iloc[:, ::-1])
        test = ops.validation.size_test(scaled, size=tiny.external["assets"], replicates=19)
    assert again[scaled.columns].equals(scaled)
    assert 0 < test.pvalue <= 1


def test_nested_parameters_replace_the_model():
    model = ops.PowerLaw("log(assets)", regimes=ops.regimes.MarkovRegimes())
    changed = transformer(model).set_params(model__formula="1", model__regimes__prior__nu=0.5)
    assert (changed.model.formula, changed.model.regimes.prior.nu) == ("1", 0.5)
    assert clone(changed).get_params()["model__regimes__prior__nu"] == 0.5
    assert model.formula == "log(assets)"
    both = transformer().set_params(model__family="loglogistic", model=ops.TruncatedRegression("1"))
    assert both.model.family == "loglogistic"
    with pytest.raises(ValueError, match="Did you mean 'model__formula'"):
        transformer().set_params(model__fromula="1")


def test_the_score_is_the_crps_and_finds_the_size_effect(tiny):
    rng = np.random.default_rng(0)
    losses = tiny.external[["bank", "assets"]]
    losses = losses.assign(amount=losses["assets"] ** 0.5 * rng.lognormal(0, 1, len(losses)))
    folds = {"cv": GroupKFold(2)}
    lognormal = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)
    hierarchical = ops.HierarchicalModel("log(assets)", family="lognormal", reporting=False)
    for model in (lognormal, hierarchical, ops.PowerLaw("log(assets)")):
        scores = cross_val_score(transformer(model), losses, groups=losses["bank"], **folds)
        assert scores.mean() == pytest.approx(-1 / np.sqrt(np.pi), abs=0.04)  # a normal's own CRPS
    search = GridSearchCV(transformer(), {"model__formula": ["1", "log(assets)"]}, **folds)
    assert search.fit(losses, groups=losses["bank"]).best_params_["model__formula"] != "1"
