import numpy as np
import pytest

import opscale as ops
from opscale.errors import InferenceWarning

MODEL = ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False)


def test_each_row_is_the_fit_that_it_names(market):
    losses = market.external
    view = MODEL.fit(losses).sensitivity(market.target, thresholds=[2e6], largest=[5])
    bank = losses["bank"].mode()[0]
    parts = {
        ("none", ""): losses,
        ("threshold", 2e6): losses[losses["amount"] >= 2e6].assign(threshold=2e6),
        ("without largest", 5): losses.nsmallest(len(losses) - 5, "amount"),
        ("without bank", bank): losses[losses["bank"] != bank],
    }
    for label, part in parts.items():
        fit = MODEL.fit(part)
        expected = [
            len(part),
            fit.elasticity().value,
            fit.distribution(market.target, 1e6).ppf(0.99),
        ]
        assert view.table.loc[label].tolist() == pytest.approx(expected, rel=1e-6)
    assert len(view.table.loc["without bank"]) == losses["bank"].nunique()
    assert len(view.plot().axes) == 2
    assert "most influential" in view.summary()


def test_an_estimated_curve_is_held_at_a_higher_threshold():
    losses = ops.simulate_market(2, reporting=(4e6, 0.5), n_banks=30).external
    fit = ops.TruncatedRegression("log(assets)", reporting=True).fit(losses)
    held = ops.TruncatedRegression("log(assets)", "1", "lognormal", fit.reporting)
    expected = held.fit(losses[losses["amount"] >= 5e6].assign(threshold=5e6)).elasticity().value
    table = fit.sensitivity(thresholds=[5e6], largest=[]).table
    assert table["elasticity"]["threshold", 5e6] == pytest.approx(expected, rel=1e-5)


def test_a_bank_that_carries_the_result_is_named():
    losses = ops.simulate_market(0, threshold=0, n_banks=40).external
    largest = losses["bank"][losses["assets"].idxmax()]
    losses["amount"] *= np.where(losses["bank"] == largest, 100, 1)
    with pytest.warns(InferenceWarning, match=largest):
        ops.PowerLaw("log(assets)", cov="classical").fit(losses).sensitivity(thresholds=[])


def test_a_fit_without_a_distribution_has_no_quantiles(market):
    with pytest.raises(ops.InputError, match="no distribution"):
        ops.PowerLaw("log(assets)").fit(market.external).sensitivity(market.target)
