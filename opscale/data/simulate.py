"""A simulated market of banks and losses, with known truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from opscale._typing import Array, Seed
from opscale.data.basel import BUSINESS_LINES, EVENT_TYPES
from opscale.data.checks import check_count, check_number
from opscale.errors import InputError, check_choice

_REGIONS = ("Asia", "Europe", "North America")
_MEDIAN_ASSETS = 5e10
_MEDIAN_LOSS = 2.5e5  # at the median bank, before cell effects
_LAST_YEAR = 2024
# Shares of all losses, and effects on the log loss, in the order of Basel's lists.
_LINE_SHARES = (0.06, 0.12, 0.34, 0.18, 0.06, 0.05, 0.08, 0.11)
_LINE_EFFECTS = (0.6, 0.5, -0.2, 0.1, 0.0, 0.1, 0.2, -0.4)
_EVENT_SHARES = (0.14, 0.24, 0.08, 0.28, 0.04, 0.05, 0.17)
_EVENT_EFFECTS = (0.0, -0.3, -0.2, 0.4, -0.1, 0.1, -0.1)
# Each has variance 1, so that sigma means the same under all of them.
_NOISES = {
    "lognormal": stats.norm(),
    "loglogistic": stats.logistic(scale=np.sqrt(3) / np.pi),
    "loglaplace": stats.laplace(scale=np.sqrt(0.5)),
}


@dataclass(frozen=True, eq=False)
class Market:
    """A simulated market, and the truth behind it.

    Attributes
    ----------
    external : pandas.DataFrame
        The other banks' recorded losses, with each bank's ``assets`` on the row.
    banks : pandas.DataFrame
        Every bank-year but the target's, with or without losses: ``assets``, ``salary``
        (thousands a year), ``capital_ratio`` and ``region``.
    internal : pandas.DataFrame
        The target's own losses, all of which are reported.
    target : dict
        The target's ``assets``, ready for ``scale``.
    elasticity, sigma : float
        The true size elasticity, and the standard deviation of a log loss.
    frequency : float
        The target's true annual number of losses above its threshold.
    cells : pandas.DataFrame
        For each business line and event type, its ``share`` of all losses, and the
        ``location`` (mean log loss) at the target in the low regime.
    bank_effects : pandas.Series
        Each bank's own effect on its log losses. The target's is 0.
    regimes : pandas.Series
        ``"low"`` or ``"high"`` for each year.
    regime_shift : float
        What the high regime adds to a log loss.
    noise : str
        The distribution of a loss about its location.
    drift : float
        What a year adds to a log loss. The truth is that of the last year.
    """

    external: pd.DataFrame
    banks: pd.DataFrame
    internal: pd.DataFrame
    target: dict[str, float]
    elasticity: float
    sigma: float
    frequency: float
    cells: pd.DataFrame
    bank_effects: pd.Series
    regimes: pd.Series
    regime_shift: float
    noise: str
    drift: float = 0.0

    def true_sf(self, amounts: ArrayLike, threshold: float = 0.0) -> Array:
        """The true survival function of the target's losses.

        Cells and regimes are mixed as they are in the market.

        Parameters
        ----------
        amounts : array_like
            Where to evaluate it.
        threshold : float, default 0
            It is conditional on a loss of at least this amount.
        """
        high = float((self.regimes == "high").mean())
        shares = np.outer([1 - high, high], self.cells["share"]).ravel()
        locations = np.add.outer([0, self.regime_shift], self.cells["location"].to_numpy()).ravel()

        def survival(x: Any) -> Array:
            with np.errstate(divide="ignore"):
                z = np.subtract.outer(np.log(x), locations) / self.sigma
            return _NOISES[self.noise].sf(z) @ shares

        return survival(np.maximum(amounts, threshold)) / survival(threshold)

    def true_quantile(self, level: float, threshold: float = 0.0) -> float:
        """A true quantile of the target's losses.

        Parameters
        ----------
        level : float
            The quantile's level, such as 0.99.
        threshold : float, default 0
            It is conditional on a loss of at least this amount.
        """
        tail = 1 - check_number("level", level, 0, 1)
        root = optimize.brentq(lambda y: self.true_sf(np.exp(y), threshold) - tail, -200, 200)
        return float(np.exp(root))

    def __repr__(self) -> str:
        return (
            f"<Simulated market: {len(self.external):,} external and {len(self.internal):,} "
            f"internal losses, {len(self.bank_effects)} banks, true elasticity {self.elasticity:g}>"
        )


def simulate_market(
    seed: Seed = 0,
    *,
    n_banks: int = 200,
    n_years: int = 12,
    n_losses: int = 4000,
    elasticity: float = 0.25,
    sigma: float = 2.0,
    noise: Literal["lognormal", "loglogistic", "loglaplace"] = "lognormal",
    threshold: float = 1e6,
    bank_effects: float = 0.2,
    reporting: tuple[float, float] | None = None,
    regime_shift: float = 0.0,
    selection: float = 0.0,
    target_size: float = 0.2,
    n_internal: int = 300,
    internal_threshold: float = 1e5,
    mix_by_line: float = 0.0,
    mix_by_size: float = 0.0,
    drift: float = 0.0,
    dominant: float = 0.0,
) -> Market:
    """Simulate banks, their recorded losses, and a target bank with losses of its own.

    A log loss is the sum of ``elasticity`` times log assets, effects of the business line,
    event type, bank and regime, and noise. Larger banks, and banks with higher salaries,
    have more losses. Salary does not affect their size.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same market.
    n_banks, n_years : int
        The size of the bank table.
    n_losses, n_internal : int
        The expected numbers of recorded external and internal losses.
    elasticity : float
        The true size elasticity.
    sigma : float
        The standard deviation of the noise.
    noise : {"lognormal", "loglogistic", "loglaplace"}
        The distribution of a loss about its location.
    threshold, internal_threshold : float
        The smallest loss that is recorded, or 0.
    bank_effects : float
        The standard deviation of the banks' own effects.
    reporting : (float, float), optional
        Reporting bias: the amount that has an even probability of being reported, and the
        spread of the logistic curve in logs, such as ``(4e6, 0.8)``.
    regime_shift : float
        What a high regime adds to a log loss. It covers one run of about half the years.
    selection : float
        Heckman's selection: a probit in salary decides which bank-years are seen at all,
        and its shock, times this number, is added to their log losses.
    target_size : float
        The target's assets as a multiple of the median bank's.
    mix_by_line : float
        How far each business line's mix of event types departs from the market's: the standard
        deviation of a cell's log share about the product of its line's and its type's.
    mix_by_size : float
        How fast the lines with larger losses grow with a bank: the elasticity of the share of
        corporate finance, against 0 for a line with typical losses.
    drift : float
        What a year adds to a log loss, such as 0.05.
    dominant : float
        The expected share of the external losses that one bank has. It is the bank at the 80th
        percentile of size. 0 singles out none.

    Returns
    -------
    Market

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=20, n_losses=300)
    >>> market.elasticity, market.banks["bank"].nunique()
    (0.25, 20)
    """
    check_count("n_banks", n_banks)
    check_count("n_years", n_years)
    check_count("n_losses", n_losses)
    check_count("n_internal", n_internal)
    check_choice("noise", noise, _NOISES)
    check_number("sigma", sigma, 0)
    check_number("target_size", target_size, 0)
    check_number("threshold", threshold, 0, closed=True)
    check_number("internal_threshold", internal_threshold, 0, closed=True)
    check_number("bank_effects", bank_effects, 0, closed=True)
    check_number("elasticity", elasticity)
    check_number("regime_shift", regime_shift)
    check_number("selection", selection)
    check_number("mix_by_line", mix_by_line, 0, closed=True)
    check_number("mix_by_size", mix_by_size)
    check_number("drift", drift)
    check_number("dominant", dominant, 0, 0.99, closed=True)
    if reporting is not None and (np.shape(reporting) != (2,) or min(reporting) <= 0):
        raise InputError("reporting must be a positive (amount, spread) pair, such as (4e6, 0.8).")

    rng = np.random.default_rng(seed)
    years = np.arange(_LAST_YEAR - n_years + 1, _LAST_YEAR + 1)
    banks = _bank_table(rng, n_banks, years)
    effects = pd.Series(bank_effects * rng.standard_normal(n_banks), banks["bank"].unique())
    start = rng.integers(n_years // 4, n_years // 2 + 1)
    high = (np.arange(n_years) >= start) & (np.arange(n_years) < start + n_years // 2)
    high &= regime_shift != 0
    cells = pd.MultiIndex.from_product(
        [BUSINESS_LINES, EVENT_TYPES], names=["business_line", "event_type"]
    ).to_frame(index=False)
    cells["share"] = np.outer(_LINE_SHARES, _EVENT_SHARES).ravel()
    cells["location"] = np.log(_MEDIAN_LOSS) + np.add.outer(_LINE_EFFECTS, _EVENT_EFFECTS).ravel()
    if mix_by_line:
        cells["share"] *= np.exp(mix_by_line * rng.standard_normal(len(cells)))
        cells["share"] /= cells["share"].sum()
    source = _Source(rng, cells, _NOISES[noise], sigma, mix_by_size)

    size = np.log(banks["assets"].to_numpy() / _MEDIAN_ASSETS)
    pay = (banks["salary"].to_numpy() - 80) / 20
    shift = elasticity * size + np.repeat(effects, n_years) + regime_shift * np.tile(high, n_banks)
    ages = drift * (years - _LAST_YEAR)
    shift = shift + np.tile(ages, n_banks)
    exposure = np.exp(0.4 * size + 0.3 * pay)
    if selection:
        # Whether a bank-year is seen follows the probit, so those seen get many losses alike.
        shock = rng.standard_normal(len(banks))
        exposure = 1.0 * (-0.5 + 0.8 * pay + shock > 0)
        shift = shift + selection * shock
    shift = np.asarray(shift)
    if dominant and n_banks > 1:
        rates = source.rates(banks, shift, exposure, threshold)[0].reshape(n_banks, -1).sum(axis=1)
        one = np.argsort(size.reshape(n_banks, -1).mean(axis=1))[int(0.8 * (n_banks - 1))]
        odds = dominant / (1 - dominant) * (rates.sum() - rates[one]) / (rates[one] or 1)
        exposure[one * n_years : (one + 1) * n_years] *= odds
    external = source.draw(banks, shift, exposure, threshold, n_losses, reporting)

    target = {"assets": target_size * _MEDIAN_ASSETS}
    own_shift = elasticity * np.log(target_size)
    own = pd.DataFrame({"bank": "Target Bank", "year": years, **target})
    shift = own_shift + regime_shift * high + ages
    internal = source.draw(own, shift, np.ones(n_years), internal_threshold, n_internal, None)
    counts = source.rates(own, shift - regime_shift * high, np.ones(n_years), internal_threshold)[0]
    by_year = counts.reshape(n_years, -1).sum(axis=1)
    return Market(
        external=external,
        banks=banks,
        internal=internal,
        target=target,
        elasticity=elasticity,
        sigma=sigma,
        frequency=n_internal / n_years * (by_year[-1] / by_year.mean() if drift else 1),
        cells=cells.assign(share=source.shares(own)[0], location=cells["location"] + own_shift),
        bank_effects=effects,
        regimes=pd.Series(np.where(high, "high", "low"), pd.Index(years, name="year")),
        regime_shift=regime_shift,
        noise=noise,
        drift=drift,
    )


def _bank_table(rng: np.random.Generator, n_banks: int, years: Array) -> pd.DataFrame:
    shape = (n_banks, len(years))
    growth = rng.normal(0.03, 0.06, shape).cumsum(axis=1)
    size = rng.normal(0, 1.5, (n_banks, 1)) + growth - growth.mean(axis=1, keepdims=True)
    salary = 80 * np.exp(rng.normal(0, 0.22, (n_banks, 1)) + rng.normal(0, 0.08, shape))
    capital = special.expit(rng.normal(-2.3, 0.2, (n_banks, 1)) + rng.normal(0, 0.06, shape))
    return pd.DataFrame(
        {
            "bank": np.repeat([f"Bank {i + 1:03d}" for i in range(n_banks)], len(years)),
            "year": np.tile(years, n_banks),
            "assets": (_MEDIAN_ASSETS * np.exp(size)).round().ravel(),
            "salary": salary.round(1).ravel(),
            "capital_ratio": capital.round(4).ravel(),
            "region": np.repeat(rng.choice(_REGIONS, n_banks, p=[0.2, 0.3, 0.5]), len(years)),
        }
    )


@dataclass(frozen=True)
class _Source:
    """Draws the losses that clear a threshold, without drawing the many that do not."""

    rng: np.random.Generator
    cells: pd.DataFrame
    noise: Any
    sigma: float
    mix_by_size: float

    def shares(self, banks: pd.DataFrame) -> Array:
        """Each bank-year's shares of all its losses by cell."""
        shares = np.tile(self.cells["share"].to_numpy(), (len(banks), 1))
        if not self.mix_by_size:
            return shares
        slopes = self.mix_by_size * np.repeat(_LINE_EFFECTS, len(EVENT_TYPES)) / _LINE_EFFECTS[0]
        shares *= np.power.outer(banks["assets"].to_numpy() / _MEDIAN_ASSETS, slopes)
        return shares / shares.sum(axis=1, keepdims=True)

    def rates(
        self, banks: pd.DataFrame, shift: Array, exposure: Array, threshold: float
    ) -> tuple[Array, Array, Array]:
        """By bank-year and cell: the rate above the threshold, the location, and the survival."""
        locations = np.add.outer(shift, self.cells["location"].to_numpy()).ravel()
        floor = np.log(threshold) if threshold else -np.inf
        above = self.noise.sf((floor - locations) / self.sigma)
        return (exposure[:, None] * self.shares(banks)).ravel() * above, locations, above

    def draw(
        self,
        banks: pd.DataFrame,
        shift: Array,
        exposure: Array,
        threshold: float,
        expected: int,
        reporting: tuple[float, float] | None,
    ) -> pd.DataFrame:
        rates, locations, above = self.rates(banks, shift, exposure, threshold)
        if not rates.sum() > 0:
            raise InputError("No simulated loss can reach this threshold. Lower it.")

        def sample(count: int) -> tuple[Array, Array, Array]:
            slots = np.sort(self.rng.choice(len(rates), count, p=rates / rates.sum()))
            z = self.noise.isf(above[slots] * (1 - self.rng.random(count)))
            y = locations[slots] + self.sigma * z
            if reporting is None:
                return slots, y, np.ones(count)
            return slots, y, special.expit((y - np.log(reporting[0])) / reporting[1])

        reported = 1.0 if reporting is None else sample(20_000)[2].mean()
        if reported < 1e-3:
            raise InputError("Almost no loss is reported under this curve. Lower its amount.")
        slots, y, probability = sample(self.rng.poisson(expected / reported))
        seen = self.rng.random(len(y)) < probability
        row, cell = np.divmod(slots[seen], len(self.cells))
        year = banks["year"].to_numpy()[row]
        first_day = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]")
        return pd.DataFrame(
            {
                "bank": banks["bank"].to_numpy()[row],
                "date": first_day + self.rng.integers(365, size=len(row)).astype("timedelta64[D]"),
                "year": year,
                "business_line": self.cells["business_line"].to_numpy()[cell],
                "event_type": self.cells["event_type"].to_numpy()[cell],
                "assets": banks["assets"].to_numpy()[row],
                "amount": np.maximum(np.exp(y[seen]), threshold),
                "threshold": float(threshold),
            }
        )
