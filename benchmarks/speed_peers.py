"""Each race between opscale and a peer. Times are the best of several, in processor seconds."""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import opscale as ops
from opscale.estimation.resampling import seed_sequence
from opscale.scaling.inference.refit import Clusters, repeated
from opscale.severity import stable

TERMS = [f"x{i}" for i in range(20)]
SUM = " + ".join(TERMS)
CELLS = "log(assets) + business_line + event_type"


@dataclass
class Race:
    """Two times, how far the two answers differ in some ``unit``, and the ratio to aim at."""

    task: str
    peer: str
    ours: float
    theirs: float
    difference: float
    tolerance: float
    goal: float | None = None
    unit: str = ""


def best(task, runs=3, clock=time.process_time):
    times = []
    for _ in range(runs):
        start = clock()
        result = task()
        times.append(clock() - start)
    return min(times), result


def in_r(script, table=None):
    """The numbers that an R script prints. Its `best` times an expression as ours does."""
    timer = "best <- function(f) min(replicate(3, sum(system.time(f())[1:2]))); options(digits=15)"
    with tempfile.TemporaryDirectory() as folder:
        if table is not None:
            table.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "race.R").write_text(f"{timer}\n{script}")
        done = subprocess.run(["Rscript", "race.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise ModuleNotFoundError(done.stderr.splitlines()[0])
    return [float(word) for word in done.stdout.split()]


def gamma_losses(rows, planted):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((rows, 20)), columns=TERMS)
    x = table.to_numpy()
    scale = np.exp(-0.5 + 0.08 * x[:, :planted].sum(axis=1))
    table["y"] = rng.gamma(np.exp(0.7 + 0.08 * x[:, -planted:].sum(axis=1)), scale)
    return table.assign(amount=1e6 * np.exp(table["y"]), threshold=1e6)


def their_gamma(table, mean, sigma):
    import gamlss

    formulas = {"formula": f"y ~ {mean}", "sigma_formula": f"~ {sigma}"}
    return gamlss.gamlss(**formulas, family=gamlss.GA(), data=table, trace=False)


def gamlss_fit():
    table = gamma_losses(100_000, 20)
    fitting, other = best(lambda: their_gamma(table, SUM, SUM))
    differencing, errors = best(lambda: other.vcov("se"), 1)
    ours, (fit, se) = best(lambda: (f := ops.GAMLSS(SUM, SUM).fit(table), f.bse))
    # Their sigma is our shape to the power -1/2.
    gaps = np.r_[
        fit.params["shape"].to_numpy() + 2 * np.asarray(other.sigma_coefficients),
        se["shape"].to_numpy() - 2 * np.asarray(errors)[21:],
    ]
    task = "Gamma GAMLSS with errors, 100,000 rows, 20 terms on each parameter"
    yield Race(task, "gamlss", ours, fitting + differencing, np.abs(gaps).max(), 1e-3)
    yield Race("The same", "gamlss, without its errors", ours, fitting, np.abs(gaps).max(), 1e-3, 8)


def stepwise():
    table = gamma_losses(10_000, 3)
    ours, found = best(lambda: ops.GAMLSS(SUM, SUM).stepwise(table))
    chosen, sequence = {"scale": [], "shape": []}, []
    for _, step in found.trials.groupby("step"):
        before = chosen
        for trial in step.itertuples():
            model = dict(before)
            for name in model if trial.equation == "both" else [trial.equation]:
                kept = [term for term in before[name] if term != trial.term]
                model[name] = kept + [trial.term] * (trial.action == "add")
            sequence.append(model)
            chosen = sequence[-1] if trial.taken else chosen

    def peer():
        return [their_gamma(table, *(" + ".join(t) or "1" for t in m.values())) for m in sequence]

    theirs, fits = best(peer, 1)
    # The peer models the mean, so a model is the same in both when the shape's terms are all
    # among the scale's.
    same = [set(m["shape"]) <= set(m["scale"]) for m in sequence]
    llf = np.array([-fit.G_deviance / 2 for fit in fits]) - np.log(table["amount"]).sum()
    gap = np.abs(llf - found.trials["llf"].to_numpy())[same].max()
    task = f"Stepwise among 20 candidates, 10,000 rows ({len(sequence)} fits)"
    yield Race(task, "gamlss", ours, theirs, gap, 1e-2)


def our_quantile():
    return best(lambda: ops.capital.compound(100, stats.lognorm(2)).value_at_risk(0.999), 30)


QUANTILE = "99.9% of Poisson(100)-lognormal(0, 2)"


def compound_gemact():
    import gemact
    import twiggy

    twiggy.emitters.clear()  # its log would fill the screen

    def peer():
        return gemact.LossModel(
            frequency=gemact.Frequency(dist="poisson", par={"mu": 100}),
            severity=gemact.Severity(dist="lognormal", par={"scale": 1, "shape": 2}),
            aggr_loss_dist_method="fft",
            n_aggr_dist_nodes=2**14,
            n_sev_discr_nodes=2**14,
            sev_discr_step=0.5,
            tilt=True,
        ).ppf(0.999)

    (theirs, other), (ours, value) = best(peer, 30), our_quantile()
    yield Race(QUANTILE, "gemact, tuned grid", ours, theirs, abs(value / float(other) - 1), 1e-4)


def compound_aggregate():
    import aggregate

    def peer():
        law = aggregate.Aggregate(
            "a", exp_en=100, sev_name="lognorm", sev_a=2, sev_scale=1, freq_name="poisson"
        )
        law.update(log2=17, bs=1 / 8, normalize=False)
        return law.q(0.999)

    (theirs, other), (ours, value) = best(peer), our_quantile()
    yield Race(QUANTILE, "aggregate, tuned grid", ours, theirs, abs(value / other - 1), 1e-4)


def compound_actuar():
    theirs, other = in_r("""
        suppressMessages(library(actuar))
        run <- function() {
          f <- discretize(plnorm(x, 0, 2), 0, 8192, 0.5, method="unbiased", lev=levlnorm(x, 0, 2))
          law <- suppressWarnings(aggregateDist("recursive", model.freq="poisson", model.sev=f,
                                                lambda=100, x.scale=0.5, maxit=12000))
          quantile(law, 0.999)
        }
        cat(best(run), run())""")
    ours, value = our_quantile()
    yield Race(QUANTILE, "R actuar, Panjer", ours, theirs, abs(value / other - 1), 1e-4)


def stable_density():
    x, alphas = np.random.default_rng(0).standard_cauchy(10_000), iter([1.31, 1.33, 1.37])
    ours, values = best(lambda: stable.logpdf(x, next(alphas)))
    theirs, other = best(lambda: stats.levy_stable.logpdf(x, 1.37, 0), 1)
    task = "Stable log density, 10,000 points, a new alpha"
    yield Race(task, "SciPy", ours, theirs, np.abs(values - other).max(), 1e-3)


def heckman():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((100_000, 20)), columns=TERMS)
    shock = rng.standard_normal(len(table))
    table["seen"] = (0.2 * table[TERMS].sum(axis=1) + shock > 0).astype(int)
    table["y"] = (table["x0"] + 0.5 * shock + rng.standard_normal(len(table))).where(
        table["seen"] > 0
    )
    model = ops.selection.Heckman(f"y ~ {' + '.join(TERMS[:-1])}", f"seen ~ {SUM}")
    ours, fit = best(lambda: model.fit(table), 5)
    x, seen = sm.add_constant(table[TERMS].to_numpy()), table["seen"].to_numpy()
    theirs, other = best(lambda: sm.Probit(seen, x).fit(disp=0), 5)
    gap = np.abs(fit.params["selection"].to_numpy() - other.params).max()
    task = "Heckman two-step, 100,000 rows, 20 terms"
    yield Race(task, "statsmodels, the probit alone", ours, theirs, gap, 1e-6)


def panel():
    for rows in (4000, 100_000):
        losses = ops.simulate_market(0, n_losses=rows, threshold=0, bank_effects=0.5).external
        ours, fit = best(lambda losses=losses: ops.PowerLaw(CELLS, "random").fit(losses))
        script = f"""
            suppressMessages(library(plm)); d <- read.csv("data.csv")
            run <- function() {{
              m <- plm(log(amount) ~ {CELLS}, d, index="bank", model="random")
              c(coef(m)[2], sqrt(vcovHC(m, type="sss", cluster="group")[2, 2]))
            }}
            cat(best(run), run())"""
        theirs, *other = in_r(script, losses)
        gap = np.abs(np.array([fit.params.iloc[1], fit.bse.iloc[1]]) / other - 1).max()
        yield Race(f"Panel GLS, clustered errors, {rows:,} rows", "R plm", ours, theirs, gap, 1e-6)


def regimes():
    rng = np.random.default_rng(0)
    high = np.cumsum(rng.random(200) < 0.06) % 2
    series = pd.Series(2 * high + (0.6 + 0.4 * high) * rng.standard_normal(200))
    model = ops.regimes.MarkovRegimes(
        prior=ops.regimes.Prior(0, 0, 0), standardize=False, starts=20
    )
    ours, fit = best(lambda: model.fit(series))
    peer = sm.tsa.MarkovRegression(series.to_numpy(), 2, switching_variance=True)
    theirs, other = best(lambda: peer.fit(search_reps=20))
    task = "Two regimes, 200 periods, 20 starts"
    yield Race(task, "statsmodels", ours, theirs, abs(fit.llf - other.llf), 1e-3)


def bootstrap():
    losses = ops.simulate_market(0, n_losses=10_000).external
    model = ops.TruncatedRegression(CELLS, family="lognormal", reporting=False)
    ours, drawn = best(lambda: model.fit(losses).bootstrap(200, seed=0))
    units = Clusters.of(losses)
    streams = map(np.random.default_rng, seed_sequence(0).spawn(200))
    draws = [repeated(losses, units.of_losses, units.draw(rng))[0] for rng in streams]
    formula = f"log(amount) ~ {CELLS}".replace("log", "np.log")
    theirs, _ = best(lambda: [smf.ols(formula, draw).fit().params for draw in draws], 1)
    # The models differ, so the check is a cold fit of ours on the peer's first draw.
    gap = np.abs(model.fit(draws[0]).params - drawn.params.iloc[0]).max()
    task = "200 bank resamples of the truncated lognormal, 10,000 losses"
    yield Race(task, "statsmodels, 200 least squares", ours, theirs, gap, 1e-6)


def start():
    def run(*arguments):
        command = [sys.executable, *arguments]
        return best(lambda: subprocess.check_output(command), 7, time.perf_counter)[0]

    ours, theirs = run("-m", "opscale", "--help"), run("-c", "import pandas")
    yield Race("`opscale --help`, wall time", "importing pandas", ours, theirs, 0, 0)


RACES = {
    race.__name__: race
    for race in (
        gamlss_fit,
        stepwise,
        compound_gemact,
        compound_aggregate,
        compound_actuar,
        stable_density,
        heckman,
        panel,
        regimes,
        bootstrap,
        start,
    )
}
