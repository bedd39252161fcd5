import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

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
