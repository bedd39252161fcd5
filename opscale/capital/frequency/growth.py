"""The internal record of a bank whose size has changed, restated at its present size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.capital.exposure import Record
from opscale.data.banks import period_of
from opscale.data.checks import check_number, numbers, require_columns, require_table
from opscale.data.losses import with_periods
from opscale.errors import ExtrapolationWarning, InputError, listing, warn
from opscale.estimation.summary import money
from opscale.scaling.line_sizes import LINE, in_line, line_columns, lines_in, lines_of, nested

# The prior of the count's size elasticity, which decides only where the bank's counts cannot.
_PRIOR_MEAN, _PRIOR_SD = 0.7, 0.3


def last_period(target: Any) -> Any:
    """A target by period as it is in the last one. Any other target is returned as it is."""
    target = nested(target)
    if not isinstance(target, pd.DataFrame) or len(target) < 2 or "year" not in target:
        return target
    keys = [key for key in ("year", "quarter") if key in target]
    return target.sort_values(keys).drop(columns=keys).to_dict("records")[-1]


@dataclass(frozen=True)
class Exposure:
    """The factor that takes the window's rate to today's size, with its relative variance."""

    factor: float
    variance: float
    elasticity: float


@dataclass(frozen=True, eq=False)
class Growth:
    """The log of each of today's sizes over the bank's in each year, and their elasticities.

    With sizes by business line, ``lines`` has the growth of each, and ``logs`` that of their sum.
    """

    logs: pd.DataFrame
    elasticities: Mapping[str, float]
    lines: Mapping[str, Growth] = field(default_factory=dict)

    @classmethod
    def of(
        cls, fit: Any, target: Any, history: pd.DataFrame | None, internal: pd.DataFrame
    ) -> Growth | None:
        """Find the past sizes in ``history``, a target by period, or the losses' own rows."""
        target = in_line(target)
        today = last_period(target)
        sizes = [] if target is None else [name for name in fit.size_columns if name in today]
        if by_line := [name for name in sizes if name in line_columns(target)]:
            return cls._by_line(fit, target, history, internal, by_line)
        if history is not None:
            history = with_periods(require_table(history, "the history").copy())
            require_columns(history, ["year"], "the history")
            if history.empty or not any(name in history for name in sizes):
                raise InputError(
                    "history needs rows with a size that fit= uses and target= names"
                    + (f", such as {listing(sizes)}." if sizes else ". Give both.")
                )
        sources = [
            history,
            target if isinstance(target, pd.DataFrame) and len(target) > 1 else None,
            internal,
        ]
        logs = {}
        for name in sizes:
            for table in (t for t in sources if t is not None and "year" in t and name in t):
                known = table.dropna(subset=["year", name])
                if len(known) and (past := numbers(known, name)).min() > 0:
                    now = check_number(f"The target's {name}", np.ravel(today[name])[0].item(), 0)
                    ratios = pd.Series(np.log(now / past))
                    logs[name] = ratios.groupby(period_of(known, "year")).mean()
                    break
                if table is history:
                    raise InputError(f"The history's {name!r} must be positive. Correct it.")
        logs = {name: values for name, values in logs.items() if values.abs().max() > 1e-9}
        if not logs:
            return None
        for name, values in logs.items():
            if (gap := max(values.min(), -values.max())) > np.log(2):
                warn(
                    ExtrapolationWarning(
                        f"The target's {name} differs by a factor of {money(np.exp(gap))} or more "
                        "from the bank's in every year of its record, and its losses and their "
                        "frequency are restated at the target's. Check the unit."
                    )
                )
        elasticities = {name: fit.elasticity(name).value for name in logs}
        return cls(pd.DataFrame(logs).sort_index(), elasticities)

    @classmethod
    def _by_line(
        cls,
        fit: Any,
        target: Any,
        history: pd.DataFrame | None,
        internal: pd.DataFrame,
        names: list[str],
    ) -> Growth | None:
        lines, sizes, today = {}, {}, last_period(target)
        if history is not None and not set(names) & set(require_table(history, "the history")):
            past = dict.fromkeys(lines_of(today), history)
        elif history is not None:
            remedy = "The target has a size for each line, so give a row for each year and line."
            require_columns(history, [LINE], "the history", remedy)
            past = dict(list(history.groupby(lines_in(history))))
        for line in dict.fromkeys([*lines_of(today), *lines_in(internal)]):
            own = internal[lines_in(internal) == line]
            rows = None if history is None else past.get(line, history.iloc[:0])
            sizes[line] = np.ravel(in_line(today, line)[names[0]])[0]
            if (growth := cls.of(fit, in_line(target, line), rows, own)) is not None:
                lines[line] = growth
        if not lines:
            return None
        years = np.unique(np.concatenate([growth.logs.index for growth in lines.values()]))
        then = sum(
            size * np.exp(-lines[line].at(years.astype(float))) if line in lines else size
            for line, size in sizes.items()
        )
        return cls(pd.DataFrame({names[0]: np.log(sum(sizes.values()) / then)}, years), {}, lines)

    def at(self, years: Array, name: str | None = None) -> Array:
        """One size's log ratio in any years, interpolated. By default the first size's."""
        known = self.logs[name or self.logs.columns[0]].dropna()
        values = np.interp(years, known.index.to_numpy(float), known.to_numpy())
        return np.where(np.isnan(years), known.mean(), values)

    def amount_factors(self, losses: pd.DataFrame) -> Array:
        """The factor that takes each loss to today's size."""
        if self.lines:
            factors, lines = np.ones(len(losses)), lines_in(losses)
            for line, growth in self.lines.items():
                factors[lines == line] = growth.amount_factors(losses[lines == line])
            return factors
        years = np.full(len(losses), np.nan)
        if "year" in losses:
            years = losses["year"].to_numpy(float, na_value=np.nan)
        return np.exp(sum(b * self.at(years, name) for name, b in self.elasticities.items()))

    def exposure(self, record: Record) -> Exposure:
        """Poisson regression of the bank's annual counts on its log size, with a normal prior."""
        window = record.window
        years = np.arange(window.start.year, (window.end - pd.Timedelta(days=1)).year + 1)
        edges = [window.start, *(pd.Timestamp(int(y), 1, 1) for y in years[1:]), window.end]
        spans = list(pairwise(edges))
        lengths = np.array([(b - a).days / (365 + a.is_leap_year) for a, b in spans])
        smaller = -self.at(years.astype(float))
        slopes = _PRIOR_MEAN + _PRIOR_SD * np.linspace(-6, 6, 241)
        log_factors = -special.logsumexp(
            np.outer(slopes, smaller), b=lengths / lengths.sum(), axis=1
        )
        log_posterior = -0.5 * ((slopes - _PRIOR_MEAN) / _PRIOR_SD) ** 2
        if record.dated:
            counts = np.array([record.totals(a, b).sum() for a, b in spans])
            log_posterior += slopes * (counts @ smaller) + counts.sum() * log_factors
        weights = special.softmax(log_posterior)
        mean = weights @ log_factors
        return Exposure(
            float(np.exp(mean)), float(weights @ (log_factors - mean) ** 2), float(weights @ slopes)
        )
