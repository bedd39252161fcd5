"""Time and peak memory from 100,000 to a million losses. Each step runs in a fresh process."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import opscale as ops

SIZES = (100_000, 1_000_000)
FORMULA = "log(assets) + business_line + event_type"
TARGET = {"assets": 1e10}
STAGED = "random effects, selection, regimes"
MODELS = {
    "default fit": lambda: ops.HierarchicalModel(FORMULA),
    "truncated regression": lambda: ops.TruncatedRegression(FORMULA),
    "truncated lognormal": lambda: ops.TruncatedRegression(FORMULA, "1", "lognormal", False),
    "power law": lambda: ops.PowerLaw(FORMULA),
    STAGED: lambda: ops.PowerLaw(FORMULA, "random", "salary", True),
    "GAMLSS": lambda: ops.GAMLSS(FORMULA, "log(assets)"),
    "quantile": lambda: ops.QuantileScaling(FORMULA),
    "location-scale": lambda: ops.LocationScale("lognormal"),
    "frequency": lambda: ops.FrequencyScaling("log(assets)"),
}
STEPS = ("reading", *MODELS, "forecast", "scaling", "comparing")


def peak():
    import resource

    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path("/proc/self/status")
    if status.exists():  # Linux's other figure starts from the parent's
        kilobytes = int(status.read_text().split("VmHWM:")[1].split()[0])
    return kilobytes * (1 if sys.platform == "darwin" else 1024)


def task(step, folder):
    """Load what a step needs, and give the step itself."""
    if step == "reading":
        return lambda: ops.read_losses(folder / "losses.csv")
    if step == "forecast":
        fit, internal = pd.read_pickle(folder / "fit")
        return lambda: ops.forecast(fit, TARGET, internal=internal)
    losses, banks, internal = pd.read_pickle(folder / ("regimes" if step == STAGED else "plain"))
    if step in MODELS:
        return lambda: MODELS[step]().fit(losses, banks)
    fit = MODELS["truncated lognormal"]().fit(losses[:: max(1, len(losses) // 5000)])
    if step == "scaling":
        return lambda: fit.scale(losses, TARGET)
    scaled = fit.scale(losses, TARGET)
    return lambda: ops.compare(scaled, internal, fit=fit, unscaled=losses).verdict


def measure(step, folder):
    warnings.simplefilter("ignore")
    task(step, folder.with_name("2000"))()  # so that imports count as neither time nor memory
    before, run = peak(), task(step, folder)
    times = []
    while len(times) < 3 and sum(times) < 10:
        start = time.process_time()
        terms = len(getattr(run(), "params", ()))
        times.append(time.process_time() - start)
    print(json.dumps([min(times), peak() - before, peak(), terms]))


def write_markets(size, folder, steps):
    folder.mkdir()
    # Without true regimes, chance would decide at each size whether the fit gets their terms.
    for name, shift in (("regimes", 1.0), ("plain", 0.0)):
        market = ops.simulate_market(0, n_losses=size, regime_shift=shift)
        # With so many losses every bank-year has one, and a probit needs some that do not.
        idle = market.banks.assign(bank="Idle " + market.banks["bank"])
        banks = pd.concat([market.banks, idle.assign(salary=0.8 * idle["salary"])])
        banks = banks if shift else market.banks
        pd.to_pickle((market.external, banks, market.internal), folder / name)
    if "reading" in steps:
        market.external.to_csv(folder / "losses.csv", index=False)
    if "forecast" in steps:
        fit = MODELS["default fit"]().fit(market.external, banks)
        pd.to_pickle((fit, market.internal), folder / "fit")


def table(steps):
    print("\n| Step | Seconds at 100,000 | At a million | Time grows | Memory grows | Peak, GB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:
        for size in (2000, *SIZES):
            write_markets(size, Path(scratch, str(size)), steps)
        for step in steps:
            commands = ([sys.executable, __file__, step, Path(scratch, str(n))] for n in SIZES)
            small, large = (
                json.loads(subprocess.check_output(c, env=one_thread)) for c in commands
            )
            if small[3] != large[3]:
                raise SystemExit(f"{step}: {small[3]} terms at one size, {large[3]} at the other")
            print(
                f"| {step} | {small[0]:.3g} | {large[0]:.3g} | {large[0] / small[0]:.1f} "
                f"| {large[1] / small[1]:.1f} | {large[2] / 1e9:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2]))
