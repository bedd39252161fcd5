import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import opscale as ops

YEARS = np.arange(2015, 2025)
HIGH = (2017, 2018, 2019, 2023, 2024)
LINES = {"Retail Banking": (0.7, 0.0), "Trading and Sales": (0.3, 0.8)}


def simulate(banks, threshold, seed, times=1.0, shift=0.0):
    """Lognormal losses, which are larger and more frequent in the high years."""
    rng, high = np.random.default_rng(seed), banks["year"].isin(HIGH).to_numpy()
    size = np.log(banks["assets"].to_numpy() / 1e11)
    parts = []
    for line, (share, effect) in LINES.items():
        mean = 12 * share * times * np.exp(0.6 * size + 0.3 * high)
        rows = np.repeat(np.arange(len(banks)), rng.poisson(mean))
        location = 13 + 0.25 * size + 0.5 * high + effect + shift
        amounts = np.exp(rng.normal(location[rows], 1.3))
        parts.append(banks.iloc[rows].assign(business_line=line, amount=amounts))
    table = pd.concat(parts).assign(threshold=threshold)
    return table[table["amount"] >= threshold].reset_index(drop=True)


@pytest.fixture(scope="session")
def panel():
    rng, sizes = np.random.default_rng(0), np.geomspace(1e10, 1e12, 30)
    rows = [(f"Bank {i}", year, size) for i, size in enumerate(sizes) for year in YEARS]
    banks = pd.DataFrame(rows, columns=["bank", "year", "assets"])
    v, u = np.repeat(rng.normal(0, 0.3, (2, len(sizes))), len(YEARS), axis=1)
    times = np.exp(v) * rng.gamma(10, 0.1, len(banks))
    return simulate(banks, 1e6, 1, times, u), banks


@pytest.fixture(scope="session")
def history():
    return pd.DataFrame({"bank": "Us", "year": YEARS, "assets": 1e11})


@pytest.fixture(scope="session")
def own(history):
    """The losses of a bank outside the panel."""

    def losses(threshold=1e6, seed=2, sizes=1e11, **changes):
        return simulate(history.assign(assets=sizes), threshold, seed, **changes)

    return losses


def fitted(panel, formula, **options):
    model = ops.HierarchicalModel(formula, "1", "lognormal", False, trend=False, **options)
    return model.fit(*panel)


@pytest.fixture(scope="session")
def plain(panel):
    return fitted(panel, "log(assets)")


@pytest.fixture(scope="session")
def by_line(panel):
    return fitted(panel, "log(assets) + business_line")


@pytest.fixture(scope="session")
def cyclical(panel):
    return fitted(panel, "log(assets)", regimes=True)


class BruteForce:
    """The documented model of a lognormal fit without cells, simulated from its coefficients."""

    draws = 300_000

    def __init__(self, fit, assets=1e11):
        self.params, self.size, self.rng = fit.params, np.log(assets), np.random.default_rng(5)
        self.sigma = np.exp(self.params["spread", "Intercept"])
        self.dispersion = np.exp(self.params["counts", "log_dispersion"])
        self.spreads = np.exp([self.params["bank", "log_sd"], self.params["counts", "log_bank_sd"]])
        self.u, self.v = self.rng.normal(0, self.spreads, (self.draws, 2)).T

    def linear(self, equation, high=0):
        terms = self.params[equation]
        shift = terms.get("regime[T.high]", 0.0) * high
        return terms["Intercept"] + terms["log(assets)"] * self.size + shift

    def update(self, losses):
        """Draw the effects from their posterior, with each year 0.8 of the next."""
        grid = np.linspace(-3, 3, 1201)[:, None]
        noise = stats.norm(self.linear("location") + grid, self.sigma)
        amounts = noise.logpdf(np.log(losses["amount"].to_numpy())) - noise.logsf(np.log(1e6))
        counts = losses["year"].value_counts().reindex(YEARS, fill_value=0).to_numpy()
        odds = self.dispersion * np.exp(self.linear("frequency") + grid)
        years = stats.nbinom.logpmf(counts, 1 / self.dispersion, 1 / (1 + odds))
        logs = amounts.sum(axis=1), years @ 0.8 ** (YEARS[-1] - YEARS)
        self.u, self.v = (
            self.rng.choice(
                grid[:, 0], self.draws, p=special.softmax(x - (grid[:, 0] / sd) ** 2 / 2)
            )
            for x, sd in zip(logs, self.spreads, strict=True)
        )
        return self

    def year(self, high=0):
        rng = self.rng
        busy = rng.gamma(1 / self.dispersion, self.dispersion, self.draws)
        counts = rng.poisson(busy * np.exp(self.linear("frequency", high) + self.v))
        year = np.repeat(np.arange(self.draws), counts)
        location = (self.linear("location", high) + self.u)[year]
        beyond = special.ndtr((location - np.log(1e6)) / self.sigma) * rng.random(len(year))
        amounts = np.exp(location - self.sigma * special.ndtri(beyond))
        return np.bincount(year, amounts, self.draws)

    def check(self, annual, totals):
        """Each quantile is exceeded as often as it should be, within four standard errors."""
        for level in (0.5, 0.9, 0.99, 0.999):
            error = np.sqrt(level * (1 - level) / self.draws)
            found = np.mean(totals <= annual.value_at_risk(level))
            assert found == pytest.approx(level, abs=4 * error)


@pytest.fixture(scope="session")
def brute_force():
    return BruteForce
