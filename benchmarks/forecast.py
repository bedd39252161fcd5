"""The forecast against the truth in simulated markets that each break one convenient assumption.

It also measures how often the comparison with peers finds a bank of three times their frequency,
and how often it flags an ordinary one. The argument is the number of markets of each kind.
"""

import sys
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import optimize, stats

import opscale as ops
from opscale.estimation.resampling import run_all

YEARS = np.arange(2015, 2025)
EXTERNAL, INTERNAL = 1e6, 2e4
RETAIL, TRADING = "Retail Banking", "Trading and Sales"
FRAUD, ERRORS, CONDUCT = (ops.data.EVENT_TYPES[i] for i in (1, 6, 3))


@dataclass(frozen=True)
class World:
    """Each cell has a share of all losses and a shift of the log loss."""

    cells: dict = field(
        default_factory=lambda: {
            (RETAIL, FRAUD): (0.5, 0.0),
            (RETAIL, ERRORS): (0.25, 0.3),
            (RETAIL, CONDUCT): (0.1, 1.0),
            (TRADING, ERRORS): (0.1, 0.9),
            (TRADING, CONDUCT): (0.05, 1.6),
        }
    )
    noise: object = field(default_factory=lambda: stats.norm(0, 1.6))
    location: float = 12.0
    rate: float = 30.0
    dispersion: float = 0.0
    trades_from: float = 0.0
    sizes: tuple = (3e10,) * len(YEARS)
    bank_sd: tuple = (0.0, 0.0)

    def rates(self, assets):
        """Losses a year and their location, by bank and cell."""
        shares, shifts = np.array(list(self.cells.values())).T
        trading = np.array([line == TRADING for line, _ in self.cells])
        shares = shares * ~(trading & (assets[:, None] < self.trades_from))
        size = np.log(assets / 1e11)[:, None]
        rates = self.rate * np.exp(0.7 * size) * shares / shares.sum(axis=1, keepdims=True)
        return rates, self.location + 0.25 * size + shifts

    def losses(self, rng, banks, threshold, times=1.0, effects=0.0):
        """The recorded losses of some bank-years."""
        rates, locations = self.rates(banks["assets"].to_numpy())
        if self.dispersion:
            times = times * rng.gamma(1 / self.dispersion, self.dispersion, (len(banks), 1))
        row, cell = (
            np.indices(rates.shape).reshape(2, -1).repeat(rng.poisson(rates * times).ravel(), 1)
        )
        logs = (locations + effects)[row, cell] + self.noise.rvs(len(row), random_state=rng)
        labels = pd.DataFrame(list(self.cells), columns=["business_line", "event_type"]).iloc[cell]
        table = banks[["bank", "year"]].iloc[row].reset_index(drop=True)
        table = table.join(labels.reset_index(drop=True))
        return table.assign(amount=np.exp(logs), threshold=threshold).query("amount >= threshold")

    def market(self, rng, count=80):
        """The external losses and the bank table."""
        assets = np.exp(rng.uniform(np.log(5e9), np.log(2e12), count))
        names = np.repeat([f"Bank {i}" for i in range(count)], len(YEARS))
        banks = pd.DataFrame({"bank": names, "year": np.tile(YEARS, count)})
        banks["assets"] = np.repeat(assets, len(YEARS))
        v, u = (np.repeat(rng.normal(0, sd, count), len(YEARS))[:, None] for sd in self.bank_sd)
        return self.losses(rng, banks, EXTERNAL, np.exp(v), u), banks

    @property
    def history(self):
        """The target's rows of a bank table."""
        return pd.DataFrame({"bank": "Us", "year": YEARS, "assets": self.sizes})

    def value_at_risk(self, threshold, nodes=2**18):
        """The true 99.9% loss, by a plain FFT of rounded amounts."""
        rates, locations = (x[0] for x in self.rates(np.array(self.sizes[-1:])))

        def above(amounts):
            return self.noise.sf(np.subtract.outer(np.log(amounts), locations)) @ rates

        top = 40 * np.exp(optimize.brentq(lambda y: above(np.exp(y)) - 1e-3, 5, 60))
        tail = above(np.maximum((np.arange(nodes + 1) - 0.5) * top / nodes, threshold))
        damping = np.exp(-20 * np.arange(nodes) / nodes)
        exponent = np.fft.rfft(-np.diff(tail) * damping) - tail[0]
        phi = self.dispersion
        spectrum = (1 - phi * exponent) ** (-1 / phi) if phi else np.exp(exponent)
        return top / nodes * np.argmax(np.cumsum(np.fft.irfft(spectrum) / damping) >= 0.999)


PLAIN = World()
KINDS = {
    "Nothing broken": PLAIN,
    "Heavy tail": replace(PLAIN, noise=stats.logistic(0, 0.8)),
    "Unseen heavy cell": replace(
        PLAIN,
        cells={
            (RETAIL, FRAUD): (0.6, 0.0),
            (RETAIL, ERRORS): (0.3, 0.3),
            (TRADING, ERRORS): (0.09, 0.9),
            (RETAIL, CONDUCT): (0.01, 3.2),
        },
    ),
    "Mix by size": replace(
        PLAIN,
        cells={
            (RETAIL, FRAUD): (0.45, 0.0),
            (RETAIL, ERRORS): (0.25, 0.3),
            (TRADING, ERRORS): (0.3, 2.3),
        },
        trades_from=1e11,
        sizes=(1e10,) * len(YEARS),
    ),
    "Overdispersed years": replace(
        PLAIN, noise=stats.norm(0, 0.8), location=14.0, rate=15.0, dispersion=1.0
    ),
    "Growth": replace(PLAIN, sizes=(2e10,) * 8 + (1e11,) * 2),
}


def fitted(world, rng):
    return ops.HierarchicalModel("log(assets) + business_line + event_type").fit(*world.market(rng))


def headline(job):
    kind, seed = job
    world, rng = KINDS[kind], np.random.default_rng([seed, len(kind)])
    fit, target = fitted(world, rng), {"assets": world.sizes[-1]}
    own = world.losses(rng, world.history, INTERNAL)
    while kind == "Unseen heavy cell" and (own["event_type"] == CONDUCT).any():
        own = world.losses(rng, world.history, INTERNAL)
    with_record = ops.forecast(fit, target, internal=own, history=world.history)
    return {
        "kind": kind,
        "with own losses": with_record.capital / world.value_at_risk(INTERNAL),
        "without": ops.forecast(fit, target).capital / world.value_at_risk(EXTERNAL),
    }


def flags(seed, banks=10):
    world = replace(PLAIN, dispersion=0.1, bank_sd=(0.3, 0.2), sizes=(1e11,) * len(YEARS))
    rng = np.random.default_rng([seed, 1])
    fit, rows = fitted(world, rng), []
    for times in (1.0, 3.0) * banks:
        own = world.losses(rng, world.history, INTERNAL, times)
        peers = ops.forecast(fit, internal=own, history=world.history).peers()
        verdicts = {name: getattr(peers, name)["verdict"] for name in ("frequency", "severity")}
        flagged = {name: found.isin(["higher", "lower"]) for name, found in verdicts.items()}
        row = {name: found.iloc[0] for name, found in flagged.items()}
        rows.append(row | {"any cell's frequency": flagged["frequency"][1:].any(), "times": times})
    return pd.DataFrame(rows)


def main(markets=30):
    warnings.simplefilter("ignore", ops.OpscaleWarning)
    jobs = [(kind, seed) for kind in KINDS for seed in range(markets)]
    ratios = pd.DataFrame(run_all(headline, jobs)).groupby("kind", sort=False)
    print("The 99.9% annual loss over the truth: the 10% point, the median and the 90% point")
    print(ratios.quantile([0.1, 0.5, 0.9]).unstack().round(2).to_string())
    print("The share of banks that are flagged, by their multiple of the peers' frequency")
    print(pd.concat(run_all(flags, range(markets))).groupby("times").mean().round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
