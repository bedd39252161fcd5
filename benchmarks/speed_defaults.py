"""The default models and the default study, beside yardsticks from the same run."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import panels
from speed_peers import CELLS, Race, best, in_r, our_quantile

import opscale as ops
from opscale.estimation.design import build_design
from opscale.scaling.hierarchical.frequency import Counts
from opscale.scaling.hierarchical.panel import COUNT, EXPOSURE

PLAIN = ops.TruncatedRegression(CELLS, family="lognormal", reporting=False)
DEFAULT = ops.HierarchicalModel(CELLS)
OTHERS = {}  # the Python that has lifelines, and the folder of an earlier release


def other(name):
    if not OTHERS.get(name):
        raise ModuleNotFoundError(f"give --{name}")
    return str(Path(OTHERS[name]).absolute())


def in_python(script, table, python=sys.executable, path=""):
    """The numbers that a script prints, in an environment of its own and on one thread."""
    timer = """
import time, warnings
import numpy as np, pandas as pd
warnings.simplefilter("ignore")
table = pd.read_csv("data.csv", float_precision="round_trip")
def timed(task):
    task(table[:: len(table) // 300])  # so that imports do not count
    start = time.process_time()
    result = task(table)
    print(time.process_time() - start)
    return result
"""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "data.csv"), index=False)
        command = [python, "-c", timer + script]
        printed = subprocess.check_output(command, cwd=folder, env=one_thread(path), text=True)
    return np.array(printed.split(), dtype=float)


def one_thread(path):
    return os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path}


def apart(fit, elasticity):
    estimate = fit.elasticity()
    return abs(estimate.value - elasticity) / estimate.se


def defaults():
    for name, reporting in (("no reporting bias", None), ("reporting bias", (4e6, 0.8))):
        market = ops.simulate_market(0, n_losses=100_000, reporting=reporting)
        plain, _ = best(lambda m=market: PLAIN.fit(m.external), 5)
        for model, limit in ((DEFAULT, 25), (ops.TruncatedRegression(CELLS), 12)):
            ours, fit = best(lambda m=market, model=model: model.fit(m.external, m.banks), 2)
            task = f"`{type(model).__name__}`, 100,000 losses, {name}"
            gap = apart(fit, market.elasticity)
            yield Race(task, "the plain fit", ours, plain, gap, 3, limit, "s.e. from the truth")


def lifelines():
    script = f"""
from lifelines import LogNormalAFTFitter
def fit(t):
    t = t.assign(size=np.log(t["assets"]) - 24, amount=t["amount"] / t["threshold"], threshold=1.0)
    formula = {CELLS.replace("log(assets)", "size")!r}
    return LogNormalAFTFitter().fit(t, "amount", entry_col="threshold", formula=formula)
print(timed(fit).params_["mu_", "size"])"""
    for rows in (10_000, 100_000):
        market = ops.simulate_market(0, n_losses=rows)
        theirs, elasticity = in_python(script, market.external, other("lifelines"))
        for model, name, tolerance in (
            (PLAIN, "The plain fit", 0.01),
            (DEFAULT, "`HierarchicalModel`", 1),
        ):
            ours, fit = best(lambda m=market, model=model: model.fit(m.external, m.banks), 2)
            gap, task = apart(fit, elasticity), f"{name}, {rows:,} losses"
            yield Race(task, "lifelines", ours, theirs, gap, tolerance, 1, "s.e.")


def glmmtmb():
    """The hierarchical model's frequency alone, with flat priors as the peer has."""
    flat = replace(ops.scaling.Priors(), **dict.fromkeys(vars(ops.scaling.Priors())))
    for banks in (200, 2000):
        rng = np.random.default_rng(0)
        bank, year = np.divmod(np.arange(12 * banks), 12)
        size = rng.normal(24, 1.5, banks)[bank] + rng.normal(0, 0.1, len(bank))
        mean = np.exp(1.5 + 0.7 * (size - 24) + 0.02 * year + rng.normal(0, 0.5, banks)[bank])
        counts = rng.poisson(mean * rng.gamma(5, 0.2, len(bank)))
        table = pd.DataFrame({"bank": bank, "year": year, "assets": np.exp(size)})
        table = table.assign(**{COUNT: counts, EXPOSURE: 1.0})

        def fit(table=table):
            design = build_design("log(assets)", table, {})[0]
            mode = Counts.of(table, design, table[["year"]].to_numpy(float), flat, True).maximise()
            return mode.values, np.sqrt(np.diag(mode.covariance("classical")))

        ours, (values, se) = best(fit)
        script = """
            suppressMessages(library(glmmTMB)); d <- read.csv("data.csv")
            run <- function() glmmTMB(n ~ log(assets) + year + (1 | bank), d, nbinom2)
            seconds <- best(function() m <<- run())
            cat(seconds, fixef(m)$cond, -log(sigma(m)), getME(m, "theta"))"""
        theirs, *found = in_r(script, table.rename(columns={COUNT: "n"}))
        task = f"Negative binomial with bank effects, {len(table):,} bank-years"
        yield Race(
            task, "R glmmTMB", ours, theirs, np.abs((values - found) / se).max(), 0.25, 10, "s.e."
        )


def one_forecast():
    market = ops.simulate_market(0, n_losses=30_000)
    fit = DEFAULT.fit(market.external, market.banks)
    for name, internal in (("a new bank", None), ("a bank with its own losses", market.internal)):
        ours, _ = best(lambda own=internal: ops.forecast(fit, market.target, internal=own), 10)
        task = f"One forecast of {name}"
        yield Race(task, "one call of `compound`", ours, our_quantile()[0], 0, 0, 10)


def study():
    """Processor time on one thread, which two cores can at best halve, and the clock's on two."""
    market = ops.simulate_market(0, n_losses=30_000)
    fitting, _ = best(lambda: DEFAULT.fit(market.external, market.banks))

    def run(workers):
        tables = {name: getattr(market, name) for name in ("external", "banks", "internal")}
        result = ops.run_study(**tables, target=market.target, workers=workers, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            result.write(folder)
        if absent := {"intervals", "backtest"} - set(result.results["tables"]):
            raise SystemExit(f"The default study has no {absent}")
        return result.forecast.capital

    task = "The default study of 30,000 losses"
    alone, capital = best(lambda: run(1), 1)
    yield Race(f"{task}, one core", "one default fit", alone, fitting, 0, 0)
    fitting, _ = best(lambda: DEFAULT.fit(market.external, market.banks), 3, time.perf_counter)
    ours, again = best(lambda: run(2), 1, time.perf_counter)
    gap = abs(again / capital - 1)
    yield Race(f"{task}, two cores, by the clock", "one default fit", ours, fitting, gap, 1e-9, 40)


def released():
    """The same models in an earlier release, which must give the same estimates and errors."""
    tables = {
        f"30,000 losses, {name}": (
            CELLS,
            ops.simulate_market(0, n_losses=30_000, reporting=curve).external,
        )
        for name, curve in (("no reporting bias", None), ("reporting bias", (4e6, 0.8)))
    }
    groups = {name: [one] for name, one in tables.items()}
    if os.environ.get("OPSCALE_SHARED"):
        groups["the real panels"] = [("log(assets)", panels.load(p)[0]) for p in panels.PANELS]
    for kind in (ops.TruncatedRegression, ops.QuantileScaling):
        for name, group in groups.items():
            ours = theirs = gap = 0
            for formula, table in group:
                script = f"""
import opscale as ops
fit = timed(ops.{kind.__name__}({formula!r}).fit)
print(*fit.params, *fit.bse)"""
                seconds, *found = in_python(script, table, path=other("released"))
                own, fit = best(lambda k=kind, f=formula, t=table: k(f).fit(t), 1)
                figures, units = np.r_[fit.params, fit.bse], np.r_[fit.bse, fit.bse]
                moved = np.abs(figures - found) / units
                ours, theirs = ours + own, theirs + seconds
                gap = max(
                    gap, np.where(figures == found, 0, np.nan_to_num(moved, nan=np.inf)).max()
                )
            yield Race(
                f"`{kind.__name__}`, {name}",
                "the earlier release",
                ours,
                theirs,
                gap,
                0.01,
                None,
                "s.e.",
            )


def demo():
    def run(path):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "opscale", "demo", "--out", "demo"]
            subprocess.run(
                command, cwd=folder, env=one_thread(path), capture_output=True, check=True
            )

    paths = (str(Path(ops.__file__).parents[1]), other("released"))
    ours, theirs = (best(lambda path=path: run(path), 2, time.perf_counter)[0] for path in paths)
    yield Race("`opscale demo`, by the clock", "the earlier release", ours, theirs, 0, 0, 0.5)


PEERS = {race.__name__: race for race in (lifelines, glmmtmb)}
YARDSTICKS = {race.__name__: race for race in (defaults, one_forecast, study, released, demo)}
