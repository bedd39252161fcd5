import warnings

import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import DataWarning
from opscale.regimes import MarkovRegimes, loss_series
from opscale.regimes.periods import Labels

LOSSES = pd.DataFrame(
    {"amount": [1e6, 4e6, 9e6], "date": ["2001-02-03", "2001-08-03", "2003-05-06"]}
)


def test_both_averages_with_a_gap_a_unit_and_weights():
    np.testing.assert_allclose(loss_series(LOSSES, unit=1e6), np.log([2, np.nan, 9]))
    of_means = loss_series(LOSSES, average="log_mean", unit=1e6)
    np.testing.assert_allclose(of_means, np.log([2.5, np.nan, 9]))
    assert of_means.index.tolist() == [2001, 2002, 2003]
    for average in ("mean_log", "log_mean"):
        weighted = loss_series(LOSSES.assign(weight=[2, 1, 1]), average=average)
        np.testing.assert_allclose(weighted, loss_series(LOSSES.loc[[0, 0, 1, 2]], average=average))


def test_quarters_come_from_dates_or_from_a_column():
    series = loss_series(LOSSES, "quarter")
    assert series.dropna().index.astype(str).tolist() == ["2001Q1", "2001Q3", "2003Q2"]
    assert len(series) == 10
    plain = LOSSES[["amount"]].assign(year=[2001, 2001, 2003], quarter=[1, 3, 2])
    assert loss_series(plain, "quarter").equals(series)
    with pytest.raises(ops.InputError, match="'quarter' or a 'date'"):
        loss_series(plain.drop(columns="quarter"), "quarter")


@pytest.mark.parametrize("day", ["2020-01-01", "2020-12-31"])
def test_heaped_dates_warn_and_even_ones_do_not(market, day):
    losses = market.external.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loss_series(losses, "quarter")
    losses.loc[losses["year"] == 2020, "date"] = pd.Timestamp(day)
    with pytest.warns(DataWarning, match="heap on 1 January or 31 December"):
        loss_series(losses, "quarter")
    assert any("heap" in str(warning) for warning in MarkovRegimes().fit(losses).warnings)


@pytest.mark.parametrize(
    "labels",
    [
        {2001: "low", 2003: "high"},
        {"2003": 1, "2001": 0},
        pd.Series([False, True], pd.to_datetime(["2001-12-31", "2003-12-31"])),
        pd.Series(["low", "high"], pd.PeriodIndex(["2001", "2003"], freq="Y")),
        pd.DataFrame({"year": [2001, 2001, 2003], "regime": ["low", "low", "high"]}),
        {"2001Q1": "low", "2001 q3": "low", "2003-Q2": "high"},
        {(2001, 1): 0, (2001, 3): 0, (2003, 2): 1},
    ],
)
def test_labels_are_read_in_every_usual_form(labels):
    regimes = Labels.read(labels).assign(LOSSES)["regime"]
    assert regimes.tolist() == ["low", "low", "high"]
    assert regimes.cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({2001: "low"}, "No regime is known for the year in 1 row: index 2 .'2003'"),
        (pd.Series(["low", "high"]), "indexed by year"),
        (pd.Series(["low", "high"], [2001, 2001]), "more than one regime for '2001'"),
        ({2001: None, 2003: "high"}, "regime is empty"),
        ("auto", "must be MarkovRegimes"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(ops.InputError, match=message):
        Labels.read(labels).assign(LOSSES)


def test_regimes_are_a_covariate_of_any_scaling_model():
    market = ops.simulate_market(2, n_banks=60, regime_shift=1.5)
    regimes = MarkovRegimes().fit(market.external)
    losses = regimes.assign(market.external)
    assert (losses["regime"] == market.regimes[losses["year"]].to_numpy()).all()
    model = ops.TruncatedRegression("log(assets) + regime", family="lognormal", reporting=False)
    fit = model.fit(market.external, regimes.assign(market.banks))
    shift = fit.params["location", "regime[T.high]"]
    assert shift == pytest.approx(1.5, abs=3 * fit.bse["location", "regime[T.high]"])
    ratio = fit.scale(losses, {"regime": "high"})["amount"] / losses["amount"]
    np.testing.assert_allclose(np.log(ratio), shift * (losses["regime"] == "low"), atol=1e-9)
