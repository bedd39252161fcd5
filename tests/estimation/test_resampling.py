import joblib
import numpy as np
import pytest

import opscale as ops
from opscale.estimation.resampling import resampled_pvalue


@pytest.fixture(scope="module")
def fit(market):
    return ops.TruncatedRegression("log(assets)", family="lognormal", reporting=False).fit(
        market.external
    )


def test_two_workers_give_what_one_does(fit):
    assert fit.bootstrap(12, seed=3, workers=2).params.equals(fit.bootstrap(12, seed=3).params)


def test_a_dask_cluster_gives_what_one_worker_does(fit):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with distributed.get_task_stream(client) as stream:
            there = fit.bootstrap(12, seed=3).params
        assert stream.data
    assert there.equals(fit.bootstrap(12, seed=3).params)


def test_a_resampled_pvalue_counts_ties_and_is_never_zero():
    assert resampled_pvalue(5.0, np.arange(1.0, 10))[0] == 0.6
    assert resampled_pvalue(50.0, np.arange(1.0, 10)) == pytest.approx((0.1, 0.1))
