import threading

import joblib
import numpy as np
import pytest

import opscale as ops
from opscale.estimation.resampling import resampled_pvalue, run_all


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


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_gives_what_one_worker_does(fit):
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        there = fit.bootstrap(12, seed=3).params
        assert run_all(lambda x: x + 1, [1, 2]) == [2, 3]
    assert there.equals(fit.bootstrap(12, seed=3).params)


def test_a_single_dask_worker_gets_the_work_and_none_is_an_error():
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    cluster = distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.05):
            with pytest.raises(ops.InputError, match="has no worker"):
                run_all(abs, [1, 2])
            cluster.scale(1)
            client.wait_for_workers(1, timeout=30)
            names = run_all(lambda _: threading.current_thread().name, [1, 2])
        assert ["Dask" in name for name in names] == [True, True]
