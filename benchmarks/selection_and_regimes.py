"""How well planted selection and regimes are recovered, and how often the tests reject.

Markets are simulated, with 200 banks, 12 years and about 4,000 losses.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import opscale as ops
from opscale.estimation.resampling import replicate
from opscale.regimes import MarkovRegimes

TRUTH = {"log(assets)": 0.25, "regime[T.high]": 1.0, "inverse_mills": 0.8}


def covers(fit, name, truth):
    lower, upper = fit.conf_int().loc[name]
    return lower <= truth <= upper


def pipeline(rng):
    market = ops.simulate_market(rng, threshold=0, selection=0.8, regime_shift=1)
    fit = ops.PowerLaw("log(assets) + regime", "random", "salary", True).fit(
        market.external, market.banks
    )
    found = {"every year's regime right": all_right(fit.regimes, market)}
    found["verdict finds selection"] = fit.pvalues["location", "inverse_mills"] < 0.05
    for term, truth in TRUTH.items():
        found[f"{term}, true {truth}"] = fit.params["location", term]
        found[f"{term}, 95% interval covers"] = covers(fit, ("location", term), truth)
    plain = ops.simulate_market(rng, threshold=0)
    fit = ops.PowerLaw("log(assets)", "random", "log(assets) + salary").fit(
        plain.external, plain.banks
    )
    found["verdict finds selection, none planted"] = fit.pvalues["location", "inverse_mills"] < 0.05
    return found


def all_right(regimes, market):
    return (regimes.labels == (market.regimes == "high")).all()


def averages(rng):
    market = ops.simulate_market(rng, regime_shift=1)
    return {
        f"every year right, {average}": all_right(
            MarkovRegimes(average=average).fit(market.external), market
        )
        for average in ("mean_log", "log_mean")
    }


def heckman(rng, n=1000, rho=0.7):
    x, z, u, v = rng.standard_normal((4, n))
    data = pd.DataFrame({"x": x, "z": z, "seen": 0.6 * x + z + u > 0})
    data["y"] = 2 * x + rho * u + np.sqrt(1 - rho**2) * v
    found = {}
    for method, cov in [("two-step", None), ("two-step", "sandwich"), ("ml", None)]:
        fit = ops.selection.Heckman("y ~ x", "seen ~ x + z", method, cov=cov).fit(data)
        for term, truth in [("x", 2), ("inverse_mills", rho)]:
            name = f"{method}, {fit.cov_type}: interval covers {term}"
            found[name] = covers(fit, ("outcome", term), truth)
    return found


def single_regime(rng):
    # The default statistic is free of mean and unit, so 19 draws give an exact 5% test.
    model, noise, found = MarkovRegimes(starts=10), rng.standard_normal(17), {}
    for shift in (0, 2, 3):
        fit = model.fit(noise + shift * (np.arange(17) > 8))
        found[f"rejects, shift of {shift} s.d."] = (
            fit.test_single_regime(19, seed=rng).pvalue <= 0.05
        )
    return found


def exponents(rng):
    found = {}
    for sigma in (1, 2):
        losses = ops.simulate_market(rng, threshold=0, sigma=sigma).external
        test = ops.scaling.na_test(losses, replicates=99, seed=rng)
        found[f"t-test rejects, sigma {sigma}"] = test.difference.pvalue <= 0.05
        found[f"permutations reject, sigma {sigma}"] = test.pvalue <= 0.05
    return found


STUDIES = {
    "The power law with selection 0.8 and a regime shift of 1, no threshold": pipeline,
    "Regimes from losses above 1m, with a shift of 1": averages,
    "Heckman on 1,000 rows with rho 0.7": heckman,
    "The test against a single regime, on 17 periods": single_regime,
    "Na's test under a true power law": exponents,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", choices=[study.__name__ for study in STUDIES.values()])
    options = parser.parse_args()
    run = partial(replicate, count=options.runs, workers=options.workers)
    for seed, (title, study) in enumerate(STUDIES.items()):
        if options.only not in (None, study.__name__):
            continue
        runs = pd.DataFrame(run(study, seed=seed)).astype(float)
        print(f"\n{title}\n\n| Measure | Mean | Simulation error |\n| --- | --- | --- |")
        for name, values in runs.items():
            print(f"| {name} | {values.mean():.3f} | {values.sem():.3f} |", flush=True)


if __name__ == "__main__":
    main()
