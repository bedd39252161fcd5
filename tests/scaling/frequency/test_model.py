import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import opscale as ops
from opscale.errors import ConvergenceWarning, DataWarning
from opscale.scaling.frequency.likelihood import FAMILIES


def flat(nested):
    return np.hstack([list(v.values()) if isinstance(v, dict) else v for v in nested.values()])


@pytest.mark.parametrize("family", FAMILIES)
def test_equals_r(reference, family):
    data, expected = reference("counts_truncated" if family.startswith("zt") else "counts")
    formula, expected = "female + married + kid5 + phd + ment", expected["results"][family]
    zeros = formula if family in ("zip", "zinb") else None
    fit = ops.FrequencyScaling(formula, family, zeros=zeros, count="art").fit(data)
    assert fit.params.to_numpy() == pytest.approx(flat(expected["coef"]), rel=1e-6)
    assert fit.bse.to_numpy() == pytest.approx(flat(expected["se"]), rel=1e-5)
    assert fit.llf == pytest.approx(expected["loglik"], abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_planted_counts_are_recovered(family):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"assets": rng.lognormal(24, 1, 1500)})
    mean = 3 * (table["assets"] / np.exp(24)) ** 0.5
    mixed = mean * (rng.gamma(2, 0.5, 1500) if "nb" in family or "negbin" in family else 1)
    zero = 0.3 * (family in ("zip", "zinb"))
    table["n"] = rng.poisson(mixed) * (rng.random(1500) >= zero)
    fit = ops.FrequencyScaling("log(assets)", family, count="n").fit(table)
    rate = fit.estimate({"assets": np.exp(24)}, 0.99)
    assert rate.lower < 3 * (1 - zero) < rate.upper < 1.4 * rate.lower
    assert fit.params["count", "log(assets)"] == pytest.approx(0.5, abs=0.07)
    matrices = {name: design.matrix(fit._periods) for name, design in fit._designs.items()}
    masses = fit._pmf(matrices, fit._counts)
    assert fit.llf == pytest.approx(np.log(masses).sum())
    assert len(fit.plot().axes) == 2


def test_empty_periods_count_and_weights_do_not(market):
    losses = market.external.assign(weight=1 + market.external["year"] % 3)
    fit = ops.FrequencyScaling("1").fit(losses, market.banks)
    assert fit.frequency({}) == pytest.approx(len(losses) / len(market.banks))
    quarters = market.banks.merge(pd.DataFrame({"quarter": [1, 2, 3, 4]}), how="cross")
    assert ops.FrequencyScaling("1").fit(losses, quarters).frequency({}) == pytest.approx(
        fit.frequency({})
    )


def test_cells_add_up_to_the_total(market):
    fit = ops.FrequencyScaling("log(assets)").fit(market.external, market.banks)
    severity = ops.TruncatedRegression("log(assets)", "1", "lognormal", False).fit(market.external)
    for model in (None, severity):
        cells = fit.frequency(market.target, by=["business_line", "event_type"], severity=model)
        assert cells.sum() == pytest.approx(fit.frequency(market.target))


def test_a_cell_in_the_target_is_not_given_the_whole_banks_frequency(market):
    fit = ops.FrequencyScaling("log(assets)").fit(market.external, market.banks)
    severity = ops.GAMLSS("log(assets) + business_line").fit(market.external)
    with pytest.raises(ops.InputError, match="whole bank's"):
        fit.frequency(market.target | {"business_line": "Retail Banking"}, severity=severity)


def test_a_severity_moves_the_threshold_and_adds_the_unreported(market):
    fit = ops.FrequencyScaling("log(assets)").fit(market.external, market.banks)
    severity = ops.TruncatedRegression("log(assets)", "1", "lognormal", (2e6, 0.7)).fit(
        market.external
    )
    intercept, slope, spread = severity.params
    law = stats.norm(intercept + slope * np.log(market.target["assets"]), np.exp(spread))
    seen = law.expect(lambda y: special.expit((y - np.log(2e6)) / 0.7), lb=np.log(1e6))
    expected = fit.frequency(market.target) * law.sf(np.log(5e6)) / seen
    assert fit.frequency(market.target, 5e6, severity=severity) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ops.InputError, match="Give severity="):
        fit.frequency(market.target, 5e6)


def test_doubts_are_raised(market):
    even = pd.DataFrame({"n": [0, 1, 1, 1, 2] * 20})
    with pytest.warns(ConvergenceWarning, match="overdispersed"):
        ops.FrequencyScaling("1", "negbin", count="n").fit(even)
    with pytest.warns(DataWarning, match="Every period has a loss"):
        ops.FrequencyScaling("1", count="n").fit(even + 1)
    with pytest.warns(DataWarning, match="years before the first loss"):
        ops.FrequencyScaling("1").fit(market.external.query("year > 2018"), market.banks)
    with pytest.raises(ops.InputError, match="needs the bank table"):
        ops.FrequencyScaling("1").fit(market.external)
