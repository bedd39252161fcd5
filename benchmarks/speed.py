"""Time opscale beside its peers, check that the answers agree, and print the tables of ratios.

The peers are not dependencies: pip install gamlss gemact aggregate, and for the rows that need R,
Debian's r-cran-plm and r-cran-actuar. A row whose peer is absent says so.
"""

import argparse
import logging
import os
import platform
import warnings
from importlib.metadata import version

import speed_growth
import speed_peers
from threadpoolctl import threadpool_limits


def peer_table(names):
    print("| Task | Peer | Ours, s | Peer, s | Times as fast | Answers differ by |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for name in names:
        try:
            for race in speed_peers.RACES[name]():
                if not race.difference <= race.tolerance:
                    raise SystemExit(f"{race.task}: {race.peer} differs by {race.difference:.1e}")
                same = f"{race.difference:.0e}" if race.tolerance else "no answer"
                ratio = float(f"{race.theirs / race.ours:.2g}")
                times = f"{race.ours:.3g} | {race.theirs:.3g} | {ratio:,g}"
                print(f"| {race.task} | {race.peer} | {times} | {same} |", flush=True)
        except (ModuleNotFoundError, FileNotFoundError) as missing:
            print(f"| {name} | not run: {missing} | | | | |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[*speed_peers.RACES, "growth"])
    wanted = parser.parse_args().only or [*speed_peers.RACES, "growth"]
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print(f"{machine}, {libraries}\n")
    if races := [name for name in wanted if name != "growth"]:
        with threadpool_limits(1):
            peer_table(races)
    if "growth" in wanted:
        speed_growth.table()
