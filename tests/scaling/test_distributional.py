"""A category's distribution has that category's own mix of the other categories."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opscale as ops
from opscale.errors import DataWarning

RETAIL, TRADING = "Retail Banking", "Trading and Sales"
FRAUD, CONDUCT = "External Fraud", "Clients, Products and Business Practices"
SHARE_OF_CONDUCT = {RETAIL: 0.05, TRADING: 0.7}
FORMULA, THRESHOLD, TARGET = "log(assets) + business_line + event_type", 2e5, {"assets": 1e10}
MODELS = {
    "truncated": ops.TruncatedRegression(FORMULA, "1", "lognormal", False),
    "no line": ops.TruncatedRegression("log(assets) + event_type", "1", "lognormal", False),
    "gamlss": ops.GAMLSS(FORMULA, "event_type"),
}


@pytest.fixture(scope="module")
def losses():
    rng, count = np.random.default_rng(0), 8000
    banks, line = rng.integers(40, size=count), rng.choice([RETAIL, TRADING], count)
    conduct = rng.random(count) < pd.Series(line).map(SHARE_OF_CONDUCT).to_numpy()
    assets = np.geomspace(1e9, 1e11, 40)[banks]
    amounts = rng.lognormal(12.5 + 0.25 * np.log(assets / 1e10) + 2 * conduct, 1)
    table = pd.DataFrame(
        {"bank": banks, "assets": assets, "business_line": line, "amount": amounts}
    )
    table["event_type"] = np.where(conduct, CONDUCT, FRAUD)
    return table[amounts >= THRESHOLD].assign(threshold=THRESHOLD)


def true_survival(amount, line):
    shares = np.array([1 - SHARE_OF_CONDUCT[line], SHARE_OF_CONDUCT[line]])
    above = stats.norm.sf(np.log([[amount], [THRESHOLD]]), [12.5, 14.5]) @ shares
    return above[0] / above[1]


@pytest.mark.parametrize("name", MODELS)
def test_a_line_has_its_own_mix_of_event_types(name, losses):
    fit = MODELS[name].fit(losses)
    for line in SHARE_OF_CONDUCT:
        full, bare = (
            f.distribution(TARGET | {"business_line": line}, THRESHOLD).sf(2e6)
            for f in (fit, fit.without_data())
        )
        if name == "gamlss":  # its gamma is not the true family, but its shares are the rows' own
            own = losses.loc[losses["business_line"] == line, ["event_type"]]
            given = fit.distribution(TARGET | {"business_line": line}, THRESHOLD, own)
            assert full == pytest.approx(given.sf(2e6))
        else:
            assert full == pytest.approx(true_survival(2e6, line), rel=0.15)
        assert bare == pytest.approx(full, rel=1e-5)


def test_a_category_of_banks_keeps_the_whole_mix(losses):
    losses = losses.assign(region=np.where(losses["bank"] % 2, "north", "south"))
    fit = ops.TruncatedRegression("region + event_type", "1", "lognormal", False).fit(losses)
    assert set(fit.loss_categories) == {"business_line", "event_type"}
    assert len(fit.default_mix({"region": "north"}, THRESHOLD)[0]) == len(losses)


def test_a_line_without_losses_has_the_whole_mix_and_a_warning(losses):
    fit = MODELS["no line"].fit(losses)
    with pytest.warns(DataWarning, match="No fitted loss"):
        found = fit.distribution(TARGET | {"business_line": "Agency Services"}, THRESHOLD)
    assert found.sf(2e6) == pytest.approx(fit.distribution(TARGET, THRESHOLD).sf(2e6))


def test_capital_by_line_has_each_lines_mix(losses):
    rates = pd.Series(10.0, pd.Index(list(SHARE_OF_CONDUCT), name="business_line"))
    fit = MODELS["no line"].fit(losses)
    result = ops.capital.calculate(
        None, frequency=rates, threshold=THRESHOLD, severity="model", fit=fit, target=TARGET
    )
    for line, expected in result.cells["expected_loss"].items():
        own = fit.distribution(TARGET | {"business_line": line}, THRESHOLD)
        assert expected == pytest.approx(10 * own.mean(), rel=1e-3)
