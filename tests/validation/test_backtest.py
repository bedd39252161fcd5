"""The backtest's scores by hand, and its verdicts on markets that hold or change."""

import joblib
import numpy as np
import pandas as pd
import pytest

import opscale as ops
from opscale.errors import DataWarning, ModelWarning
from opscale.validation import backtest

MODEL = ops.HierarchicalModel("log(assets)", "1", "lognormal", False)
LEVELS = {"50%": 0.5, "75%": 0.75, "90%": 0.9, "99%": 0.99}
QUICK = {"years": 1, "largest": 6, "workers": 1}


@pytest.fixture(scope="module")
def tested(tiny):
    return backtest({"ours": MODEL}, tiny.external, tiny.banks, years=2, largest=12, workers=1)


def test_the_scores_follow_from_the_forecasts(tested, tiny):
    rows = tested.forecasts
    totals = tiny.external.groupby(["bank", "year"])["amount"].sum()
    places = pd.MultiIndex.from_frame(rows[["bank", "year"]])
    assert rows["total"].tolist() == pytest.approx(totals.reindex(places).fillna(0).tolist())
    scores = 0
    for column, level in LEVELS.items():
        gap = np.log((1e6 + rows["total"]) / (1e6 + rows[column]))
        scores += np.maximum(level * gap, (level - 1) * gap).groupby(rows["model"]).mean() / 4
    assert tested.table["pinball"].to_dict() == pytest.approx(scores.to_dict())
    assert tested.table.loc["ours", "vs_own"] == pytest.approx(
        scores["ours"] / scores["own history"]
    )
    ours = rows[rows["model"] == "ours"]
    assert tested.exceedances.loc[("ours", 0.5), "observed"] == (ours["total"] > ours["50%"]).sum()
    assert (tested.nobs, tested.warnings) == (24, ())
    assert "No level was exceeded clearly" in tested.conclusion


def test_the_benchmarks_are_as_documented(tested, tiny):
    last = tested.forecasts.query("year == year.max()").set_index(["model", "bank"])
    year, (bank, *others) = last["year"].iloc[0], last.loc["ours"].index
    past, sizes = (
        tiny.external.query("year < @year"),
        tiny.banks.set_index(["bank", "year"])["assets"],
    )
    ratios = (past.groupby(["bank", "year"])["amount"].sum() / sizes).fillna(0)
    ratios = ratios.loc[others].drop(year, level="year")
    wanted = ratios.quantile(0.9) * sizes[bank, year]
    assert last.loc[("asset ratio", bank), "90%"] == pytest.approx(wanted)
    own, rng = past.query("bank == @bank")["amount"], np.random.default_rng(0)
    years = np.repeat(np.arange(100_000), rng.poisson(len(own) / 5, 100_000))
    totals = np.bincount(years, rng.choice(own, len(years)))
    assert last.loc[("own history", bank), "75%"] == pytest.approx(
        np.quantile(totals, 0.75), rel=0.03
    )


def test_a_forecast_sees_nothing_of_its_year_and_a_change_is_found(tested, tiny):
    losses = tiny.external
    last = losses["year"] == losses["year"].max()
    changed = losses.assign(amount=losses["amount"] * np.where(last, 50, 1))
    with pytest.warns(ModelWarning, match="contradicts 'ours'.*too low"):
        found = backtest({"ours": MODEL}, changed, tiny.banks, years=1, largest=12, workers=1)
    before = tested.forecasts.query("year == year.max()")
    assert found.forecasts[list(LEVELS)].to_numpy() == pytest.approx(
        before[list(LEVELS)].to_numpy()
    )


def test_neither_the_currency_nor_the_order_of_rows_matters(tiny):
    def moved(table):
        money = [name for name in ("amount", "threshold", "assets") if name in table]
        return table.assign(**table[money] / 1e6).sample(frac=1, random_state=0)

    one = backtest(MODEL, tiny.external, tiny.banks, **QUICK)
    other = backtest(MODEL, moved(tiny.external), moved(tiny.banks), **QUICK)
    pd.testing.assert_frame_equal(one.table, other.table, rtol=1e-3)


def test_any_scaling_method_can_be_tested(tiny):
    models = [ops.PowerLaw("log(assets)"), ops.LocationScale("lognormal", by=None)]
    found = backtest(models, tiny.external, tiny.banks, **QUICK)
    assert found.table.index.tolist() == ["PowerLaw", "LocationScale", "own history", "asset ratio"]
    assert found.table["vs_own"].between(0.4, 2.5).all()
    assert len(found.plot().axes[0].get_legend().get_texts()) == 4


def test_an_incomplete_last_year_is_left_out_with_a_warning(tiny):
    year = tiny.external["year"].max()
    with pytest.warns(DataWarning, match=f"{year} is incomplete"):
        found = backtest(MODEL, tiny.external.query(f"date < '{year}-05-01'"), tiny.banks, **QUICK)
    assert set(found.forecasts["year"]) == {year - 1}


def test_a_blank_date_does_not_hide_an_incomplete_year(tiny):
    year = tiny.external["year"].max()
    losses = tiny.external.query(f"date < '{year}-05-01'")
    with pytest.warns(DataWarning, match=f"{year} is incomplete"):
        backtest(MODEL, losses.assign(date=losses["date"].iloc[1:]), tiny.banks, **QUICK)


def test_bad_input_is_refused(tiny):
    with pytest.raises(ops.InputError, match="needs a bank table"):
        backtest(MODEL, tiny.external, None)
    with pytest.raises(ops.InputError, match="cannot be named 'own history'"):
        backtest({"own history": MODEL}, tiny.external, tiny.banks)
    with pytest.raises(ops.InputError, match="two whole years"):
        backtest(MODEL, tiny.external.query("year == year.max()"), tiny.banks)


def test_dask_gives_the_same_backtest_and_intervals(tiny):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    ahead = ops.forecast(MODEL.fit(tiny.external, tiny.banks), tiny.target)

    def figures(workers):
        found = backtest(MODEL, tiny.external, tiny.banks, **QUICK | {"workers": workers})
        return found.table, ahead.interval(replicates=19, workers=workers)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, **options
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with distributed.get_task_stream(client) as stream:
            there = figures(None)
        assert stream.data
    for one, other in zip(there, figures(1), strict=True):
        pd.testing.assert_frame_equal(one, other)
