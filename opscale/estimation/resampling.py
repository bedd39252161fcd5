"""The one resampler: seeded, parallel, and the same for any number of workers."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from opscale._typing import Array, Seed
from opscale.data.checks import check_count
from opscale.errors import InputError, collect

T = TypeVar("T")
_bars = ContextVar("bars", default=True)


@contextmanager
def showing_bars(shown: bool) -> Iterator[None]:
    """Switch the progress bars of `run_all` on or off in a block."""
    token = _bars.set(shown)
    try:
        yield
    finally:
        _bars.reset(token)


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """A fresh sequence, so that passing one seed twice gives one result twice."""
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    return np.random.SeedSequence(None if seed is None else check_count("seed", seed, 0))


def run_all(
    task: Callable[[Any], T],
    items: Sequence[Any],
    *,
    workers: int | None = None,
    progress: str | None = None,
) -> list[T]:
    """Apply a task to each item through joblib, in order, with the task's warnings silenced.

    ``workers=None`` follows the active ``joblib.parallel_config``. ``progress`` labels a
    bar, which appears once the work has taken two seconds.
    """
    from tqdm import tqdm

    if workers is not None and workers != -1:
        check_count("workers", workers)
    size = max(1, len(items) // 100)
    batches = [items[i : i + size] for i in range(0, len(items), size)]
    results: list[T] = []
    # A log file gets a line now and then; a terminal redraws in place.
    pause = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    options = {"delay": 2, "leave": False, "mininterval": pause}
    hidden = not (progress and _bars.get())
    with tqdm(total=len(items), desc=progress, disable=hidden, **options) as bar:
        for done in _dispatch(task, batches, workers):
            results += done
            bar.update(len(done))
    return results


def dask_client() -> Any:
    """The client of joblib's Dask backend if that is active, which must then have a worker."""
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    # Work that a worker starts stays with joblib, which keeps the worker from waiting on itself.
    if not hasattr(backend, "client") or backend.nesting_level:
        return None
    try:
        threads = backend.effective_n_jobs(-1)  # this waits for a cluster that is starting
    except TimeoutError:
        threads = 0
    if not threads:
        raise InputError(
            f"The Dask scheduler at {backend.client.scheduler.address} has no worker. Start one "
            "with 'dask worker ADDRESS', or run without Dask."
        )
    return backend.client


def _dispatch(
    task: Callable[[Any], T], batches: list[Sequence[Any]], workers: int | None
) -> Iterable[list[T]]:
    """Each batch's results, in order, from whichever backend is active."""
    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import get_active_backend

    client = dask_client()
    if client is not None and sum(client.nthreads().values()) == 1:
        # Joblib would keep the work in this process.
        futures = client.map(partial(_run_batch, task), batches, pure=False)
        return (future.result() for future in futures)
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    if not streams:  # such as multiprocessing, which cannot send a closure either
        task = wrap_non_picklable_objects(task, keep_wrapper=False)
    parallel = Parallel(n_jobs=workers, return_as="generator" if streams else "list")
    return parallel(delayed(_run_batch)(task, batch) for batch in batches)


@cache
def _threads() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run_batch(task: Callable[[Any], T], batch: Sequence[Any]) -> list[T]:
    # One thread rounds the same in every worker, and is faster on matrices this small.
    with collect(quiet=True), _threads().limit(limits=1, user_api="blas"):
        return [task(item) for item in batch]


def replicate(
    task: Callable[[np.random.Generator], T],
    count: int,
    seed: Seed,
    *,
    workers: int | None = None,
    progress: str | None = None,
) -> list[T]:
    """Run a random task ``count`` times, each on a stream of its own."""
    streams = seed_sequence(seed).spawn(check_count("replicates", count))
    return run_all(partial(_seeded, task), streams, workers=workers, progress=progress)


def _seeded(task: Callable[[np.random.Generator], T], stream: np.random.SeedSequence) -> T:
    return task(np.random.default_rng(stream))


def resampled_pvalue(observed: float, draws: Any) -> tuple[float, float]:
    """The Monte Carlo p-value of a statistic, and its standard error."""
    draws = np.asarray(draws, dtype=float)
    if not len(draws):
        raise InputError("No resample could be fitted. Use a simpler model or more data.")
    slack = 1e-9 * abs(observed) if np.isfinite(observed) else 0.0  # ties survive rounding
    pvalue = (1 + int((draws >= observed - slack).sum())) / (1 + len(draws))
    return pvalue, float(np.sqrt(pvalue * (1 - pvalue) / len(draws)))


def draw_counts(rng: np.random.Generator, n: int) -> Array:
    """How often each of ``n`` units appears in a bootstrap sample."""
    return np.bincount(rng.integers(n, size=n), minlength=n)
