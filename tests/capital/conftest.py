import numpy as np
import pandas as pd
import pytest
from scipy import stats

from opscale.capital import compound
from opscale.severity import Mixture, from_params

YEARS = np.arange(2015, 2025)


class World:
    """A simulated market of known truth. ``lines`` gives each line's share and effect by size."""

    def __init__(self, lines, rate=20.0, sigma=1.5, family="lognormal"):
        self.lines, self.rate, self.sigma, self.family = lines, rate, sigma, family
        self.noise = {"lognormal": stats.norm, "loglogistic": stats.logistic}[family]

    def banks(self, count=40):
        sizes = np.geomspace(5e9, 1e12, count)
        rows = [(f"Bank {i}", year, size) for i, size in enumerate(sizes) for year in YEARS]
        return pd.DataFrame(rows, columns=["bank", "year", "assets"])

    def cells(self, assets):
        for line, (share, effect) in self.lines(assets).items():
            mean = share * self.rate * (assets / 1e11) ** 0.7
            yield line, mean, 12 + 0.25 * np.log(assets / 1e11) + effect

    def losses(self, banks, threshold, seed):
        rng, rows = np.random.default_rng(seed), []
        for bank, year, assets in banks.itertuples(index=False):
            for line, mean, location in self.cells(assets):
                draw = rng.normal if self.family == "lognormal" else rng.logistic
                amounts = np.exp(draw(location, self.sigma, rng.poisson(mean)))
                rows += [(bank, year, assets, line, x) for x in amounts[amounts >= threshold]]
        columns = ["bank", "year", "assets", "business_line", "amount"]
        return pd.DataFrame(rows, columns=columns).assign(threshold=threshold)

    def own(self, assets, threshold, seed):
        banks = pd.DataFrame({"bank": "Us", "year": YEARS, "assets": assets})
        return self.losses(banks, threshold, seed).drop(columns="assets")

    def truth(self, assets, threshold):
        """The true frequency and 99.9% annual loss."""
        rates, parts = [], []
        for _, mean, location in self.cells(assets):
            rates.append(mean * self.noise.sf(np.log(threshold), location, self.sigma))
            values = {"meanlog": location, "sdlog": self.sigma}
            if self.family == "loglogistic":
                values = {"shape": 1 / self.sigma, "scale": np.exp(location)}
            parts.append(from_params(self.family, threshold, **values))
        return sum(rates), compound(sum(rates), Mixture(parts, rates)).value_at_risk()


@pytest.fixture(scope="session")
def world():
    return World
