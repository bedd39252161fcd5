"""Each cell's count for a capital calculation: given, or taken from the internal losses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.capital.cells import Cells, Key, by_cell, name_of
from opscale.capital.exposure import Record
from opscale.capital.frequency.counts import Count, as_count
from opscale.capital.frequency.fit import FrequencyFit, fit_record, fitted_counts
from opscale.capital.frequency.growth import Exposure
from opscale.capital.frequency.nhpp import LEAST_LOSSES, fit_counts
from opscale.errors import InferenceWarning, InputError, listing, warn
from opscale.scaling.frequency.annual_rate import Basis

_NEAR = (0.02, 0.1)  # p-values from which a loss or two can cross 5%


@dataclass(frozen=True)
class Rate:
    """A cell's count, where it came from, and the relative variances of its estimated mean.

    ``common`` is the variance of a factor that all the counted cells share.
    """

    count: Count
    source: str
    variance: float = 0.0
    common: float = 0.0


def resampled(rates: Sequence[Rate], rng: np.random.Generator) -> list[Count]:
    """The counts, with their means drawn from gamma distributions of those variances."""

    def factor(variance: float) -> float:
        return rng.gamma(1 / variance, variance) if variance > 1e-12 else 1.0

    common = factor(max(rate.common for rate in rates))
    return [r.count.times(factor(r.variance) * (common if r.common else 1)) for r in rates]


def given_rates(frequency: Any, by: Sequence[str]) -> dict[Key, Rate]:
    """Frequencies that are taken as known."""
    if isinstance(frequency, Mapping | pd.Series):
        counts = {k: as_count(v) for k, v in by_cell(frequency, by, "frequency").items()}
    elif by:
        raise InputError(
            "One frequency cannot be divided among cells. Give a Series with a rate for each "
            "cell, or leave out by."
        )
    else:
        counts = {(): as_count(frequency)}
    basis, source = Basis.of(frequency), "given"
    if basis and (basis.dispersion or basis.zero):
        spread = {"dispersion": basis.dispersion, "zero": basis.zero, "shared": True}
        counts = {key: replace(count, **spread) for key, count in counts.items()}  # type: ignore[arg-type]
        source = "given, with the count regression's dispersion"
    return {key: Rate(count, source) for key, count in counts.items()}


def counted_rates(
    record: Record,
    frequency: str | FrequencyFit,
    cells: Cells,
    peers: Array | None,
    exposure: Exposure | None,
) -> dict[Key, Rate]:
    """Frequencies from the internal losses, which add up to the observed rate at today's size.

    ``peers`` has the external losses' effective number in each cell. Without it, each cell keeps
    its own rate.
    """
    trend = isinstance(frequency, str) and frequency == "trend"
    if isinstance(frequency, FrequencyFit):
        fit = frequency
    else:
        fit = fit_record(record, "poisson" if trend else frequency, "year")
    at, years = cells.codes(record.cells.keys), record.window.years
    own, older = np.zeros((2, len(cells)))
    own[at], older[at] = record.totals(), record.earlier()
    total, expected, weight = own.sum(), own, 0.0
    if peers is not None and len(cells) > 1 and (peers + older).any():
        expected, weight = _credible(own, peers + older)
    factor, variance = (exposure.factor, exposure.variance) if exposure else (1.0, 0.0)
    remark = f", {weight:.0%} by the mix of the other losses" if weight else ""
    if exposure:
        remark += f", times {factor:.3g} for today's size (elasticity {exposure.elasticity:.2f})"
    dispersions = np.zeros(len(cells))
    dispersions[at] = [count.dispersion for count in fitted_counts(fit.table)]
    rates = {
        key: Rate(
            Count(float(factor * losses / years), float(dispersion)),
            ("negbin" if dispersion else "poisson") + remark,
            (1 - weight) / losses + dispersion / years,
            weight / total + variance,
        )
        for key, losses, dispersion in zip(cells.keys, expected, dispersions, strict=True)
        if losses
    }
    pvalues = fit.table["likelihood_ratio"].to_numpy(copy=True)
    if trend:
        weekly, pvalues = record.counts("week"), np.ones(len(at))
        for cell in np.flatnonzero(own[at] >= LEAST_LOSSES):
            curve = fit_counts(weekly.iloc[:, cell], record)
            pvalues[cell], key = curve.trend_pvalue, record.cells.keys[cell]
            # A curve always has the lesser error, so it is used only where there is a trend.
            if curve.trend_pvalue < 0.05:
                rates[key] = Rate(Count(curve.next_year), curve.best.kind, 1 / own[at[cell]])
    near = np.flatnonzero((pvalues > _NEAR[0]) & (pvalues < _NEAR[1]))
    if len(near) and (trend or (isinstance(frequency, str) and frequency == "auto")):
        warn(
            InferenceWarning(
                f"With frequency={frequency!r} a test at 5% chooses each cell's count, and it is "
                f"close for {listing((name_of(record.cells.keys[c]) for c in near), 3)}: one more "
                'loss can change the capital. Compare with "poisson", or use ops.forecast.'
            )
        )
    return rates


def _credible(own: Array, others: Array) -> tuple[Array, float]:
    """The bank's losses shared among the cells by credibility, and the weight of the others' mix.

    The bank's mix is Dirichlet about the others'. Its concentration has a wide lognormal prior
    about 100 losses, so the others count for much only while the bank's own losses agree with them.
    """
    total, prior = own.sum(), (others + 1 / len(own)) / (others.sum() + 1)
    strength = np.geomspace(1, np.clip(others.sum(), 1, 3000), 41)
    alpha = np.outer(strength, prior)
    llf = (special.gammaln(alpha + own) - special.gammaln(alpha)).sum(axis=1)
    llf += special.gammaln(strength) - special.gammaln(strength + total)
    weight = float(
        special.softmax(llf - np.log(strength / 100) ** 2 / 4) @ (strength / (strength + total))
    )
    return (1 - weight) * own + weight * total * prior, weight
