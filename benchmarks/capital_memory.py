"""Peak memory for 56 cells and a million simulated years, each case in a process of its own."""

import argparse
import itertools
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import stats

from opscale.capital import Copula, calculate
from opscale.data.basel import BUSINESS_LINES, EVENT_TYPES

CELLS = list(itertools.product(BUSINESS_LINES, EVENT_TYPES))
RATES = np.geomspace(0.1, 20, len(CELLS))
LIMIT = 1e9


def run(family, on, years, workers):
    start = time.process_time()
    result = calculate(
        None,
        frequency=dict(zip(CELLS, RATES, strict=True)),
        severity={cell: stats.lognorm(2, scale=1e4 * (1 + i % 7)) for i, cell in enumerate(CELLS)},
        dependence=Copula(family, on=on, correlation=0.2, years=years),
        workers=workers,
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return result.dependence, peak, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000_000, help="simulated years")
    parser.add_argument("--workers", type=int, default=1, help="their memory is not counted")
    options = parser.parse_args()
    print(f"{len(CELLS)} cells, {options.runs:,} years, {RATES.sum() * options.runs:,.0f} losses\n")
    print("| Dependence | Peak memory of the process | CPU seconds |\n| --- | --- | --- |")
    peaks = []
    for family, on in (("gaussian", "frequency"), ("t", "loss")):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            name, peak, seconds = pool.submit(
                run, family, on, options.runs, options.workers
            ).result()
        print(f"| {name} | {peak / 1e6:,.0f} MB | {seconds:.0f} |")
        peaks.append(peak)
    if max(peaks) >= LIMIT:
        sys.exit("The limit of 1 GB was exceeded.")


if __name__ == "__main__":
    main()
