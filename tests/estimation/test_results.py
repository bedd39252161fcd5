import dataclasses

import numpy as np
import pytest
from scipy import stats

import opscale as ops
from opscale.estimation.results import Coefficients
from opscale.estimation.summary import money


def test_intervals_use_students_t_on_the_banks(market):
    fit = ops.PowerLaw("log(assets)").fit(market.external)
    half = stats.t.ppf(0.95, market.external["bank"].nunique() - 1) * fit.bse
    assert fit.conf_int(0.9)["upper"].to_numpy() == pytest.approx((fit.params + half).to_numpy())
    assert fit.params.index.names == ["equation", "term"]


def test_models_and_fits_are_immutable(market):
    fit = ops.PowerLaw("log(assets)").fit(market.external)
    for thing, name in ((fit, "llf"), (fit.model, "formula")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(thing, name, 0)
    params = fit.params
    params.iloc[0] = 0
    assert fit.params.iloc[0] != 0


def test_a_summary_prints_warnings_and_keeps_labels_as_text(market):
    labels = np.where(market.external["year"] % 2, "<script>", "&")
    fit = ops.PowerLaw("kind").fit(market.external.assign(kind=labels))
    assert "Warning: Least squares ignores the threshold" in fit.summary()
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()


def test_the_root_gives_the_covariance_even_when_it_is_singular():
    factor = np.array([[1.0, 0], [2, 1], [0, 3]])
    coefficients = Coefficients.of({"a": "xyz"}, np.zeros(3), factor @ factor.T)
    root = coefficients.root()
    assert root @ root.T == pytest.approx(factor @ factor.T)


def test_money_is_readable():
    assert [money(x) for x in (5000.0, 999_999.0, 1.25e7, 4.46e11)] == [
        "5,000",
        "1m",
        "12.5m",
        "446bn",
    ]
