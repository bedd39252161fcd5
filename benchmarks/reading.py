"""Time and memory of read_losses beside pandas.read_csv, on simulated files."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import opscale as ops
from opscale.errors import collect


def simulated(rows):
    pool = ops.simulate_market(0, n_losses=100_000).external
    rng = np.random.default_rng(0)
    table = pool.iloc[rng.integers(len(pool), size=rows)].reset_index(drop=True)
    table["amount"] = (table["amount"] * rng.uniform(1, 2, rows)).round(2)
    return table


def clean(table, path):
    table.to_csv(path, index=False)


def narrow(table, path):
    table[["bank", "year", "amount"]].to_csv(path, index=False)


def identified(table, path):
    table.assign(reference=[f"EV{i:08d}" for i in table.index]).to_csv(path, index=False)


def european(table, path):
    table.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    return {"sep": ";", "decimal": ","}


def formatted(table, path):
    table = table.assign(amount=table["amount"].map("${:,.2f}".format))
    table.to_csv(path, index=False)


def seconds(read):
    """Elapsed time, and processor time on all threads."""
    start = np.array([time.perf_counter(), time.process_time()])
    read()
    return np.array([time.perf_counter(), time.process_time()]) - start


def peak(read):
    """Memory that Python and NumPy allocate, which leaves out Arrow's text buffers."""
    tracemalloc.start()
    read()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def measure(table, write, folder, runs):
    path = Path(folder, "losses.csv")
    options = write(table, path) or {}

    def ours():
        with collect(quiet=True):
            return ops.read_losses(path)

    def peer():
        return pd.read_csv(path, **options)

    np.testing.assert_allclose(ours()["amount"], table["amount"], rtol=1e-15)
    # Alternating the two spreads any other load on the machine over both.
    pairs = [(seconds(ours), seconds(peer)) for _ in range(runs)]
    (mine, my_cpu), (theirs, their_cpu) = np.min(pairs, axis=0)
    memory = f"{peak(ours) / 1e6:,.0f}" if write is clean else ""
    print(
        f"| {write.__name__} | {len(table):,} | {path.stat().st_size / 1e6:,.0f} | {mine:.2f} "
        f"| {theirs:.2f} | {mine / theirs:.1f} | {my_cpu:.2f} "
        f"| {my_cpu / their_cpu:.1f} | {memory} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--workers", type=int, help="pandas' threads, where it has several")
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000, 5_000_000])
    arguments = parser.parse_args()
    if arguments.workers and hasattr(pd.options.mode, "max_threads"):
        pd.options.mode.max_threads = arguments.workers
    print(f"pandas {pd.__version__}, best of {arguments.runs} runs\n")
    print("| File | Rows | MB | opscale, s | pandas, s | Ratio | CPU s | CPU ratio | Peak MB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        for rows in arguments.rows:
            table = simulated(rows)
            others = (narrow, identified, european, formatted) if rows == 1_000_000 else ()
            for write in (clean, *others):
                measure(table, write, folder, arguments.runs)


if __name__ == "__main__":
    main()
