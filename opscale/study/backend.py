"""The workers that a study's resampling runs on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from joblib import parallel_config

from opscale.errors import InputError
from opscale.study.schema import Run


@contextmanager
def workers(run: Run) -> Iterator[None]:
    """Send everything that goes through joblib to local processes or to a Dask cluster."""
    if run.backend == "joblib":
        if run.scheduler is not None:
            raise InputError('run.scheduler needs run.backend = "dask".')
        with parallel_config(n_jobs=run.workers or 1):
            yield
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError('The Dask backend needs the dask extra: pip install ".[dask]".') from error
    with ExitStack() as stack:
        cluster = run.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=run.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
        )
        try:
            stack.enter_context(Client(cluster))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler at {cluster}: {error}") from error
        with parallel_config(backend="dask"):
            yield
