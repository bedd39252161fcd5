"""Time opscale beside its peers, check that the answers agree, and print the tables of ratios.

The peers are not dependencies: pip install gamlss gemact aggregate, and for the rows that need R,
Debian's r-cran-plm, r-cran-actuar and r-cran-glmmtmb. lifelines needs an older pandas, so it has
an environment of its own. A row whose peer is absent says so.
"""

import argparse
import logging
import os
import platform
import warnings
from importlib.metadata import version

import speed_defaults
import speed_growth
import speed_peers
from threadpoolctl import threadpool_limits

PEERS = speed_defaults.PEERS | speed_peers.RACES


def row(race, fast):
    """A race's cells. Its goal is a least speed if ``fast``, and else a greatest time."""
    if not race.difference <= race.tolerance:
        raise SystemExit(f"{race.task}: {race.peer} differs by {race.difference:.1e} {race.unit}")
    ratio, goal = race.theirs / race.ours if fast else race.ours / race.theirs, ""
    if race.goal:
        goal = f"{race.goal:g}, {'met' if (ratio >= race.goal) == fast else 'missed'}"
    same = f"{race.difference:.1g} {race.unit}".strip() if race.tolerance else "no answer"
    times = f"{race.ours:.3g}", f"{race.theirs:.3g}", f"{float(f'{ratio:.2g}'):,g}"
    return f"| {' | '.join([race.task, race.peer, *times, goal, same])} |"


def table(races, wanted, fast):
    if not (names := [name for name in races if name in wanted]):
        return
    other, ratio = ("Peer", "Times as fast") if fast else ("Yardstick", "Times as long")
    print(f"\n| Task | {other} | Ours, s | {other}, s | {ratio} | Goal | Answers differ by |")
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for name in names:
        try:
            for race in races[name]():
                print(row(race, fast), flush=True)
        except (ModuleNotFoundError, FileNotFoundError) as missing:
            print(f"| {name} | not run: {missing} | | | | | |", flush=True)


if __name__ == "__main__":
    everything = [*speed_defaults.YARDSTICKS, *PEERS, *speed_growth.STEPS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[*everything, "growth"])
    parser.add_argument("--lifelines", metavar="PYTHON", help="a Python that has lifelines")
    parser.add_argument("--released", metavar="FOLDER", help="a checkout of an earlier release")
    options = parser.parse_args()
    wanted = options.only or everything
    speed_defaults.OTHERS.update(vars(options))
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print(f"{machine}, {libraries}")
    with threadpool_limits(1):
        table(speed_defaults.YARDSTICKS, wanted, fast=False)
        table(PEERS, wanted, fast=True)
    if steps := [step for step in speed_growth.STEPS if step in wanted or "growth" in wanted]:
        speed_growth.table(steps)
