"""A study's forecast: its arguments from the study, and what stands beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opscale.capital import BaselIII, Forecast, basel_iii, forecast, group_total
from opscale.capital.exposure import Window
from opscale.capital.frequency.growth import last_period
from opscale.data.banks import period_of
from opscale.errors import InputError, collect, listing, warn
from opscale.study.capital_stage import dependence
from opscale.study.config import Capital, Study
from opscale.study.inputs import Inputs

# The keys of [capital] that a forecast has a meaning for. Any other belongs to `calculate`.
_SHARED = {"enabled", "window", "threshold", "level", "replicates"}
_SHARED |= {"dependence", "correlation", "between", "df"}


def calculation_keys(capital: Capital) -> list[str]:
    """The settings that only the loss distribution approach of `calculate` can honour."""
    keys = [key for key in capital.model_dump(exclude_none=True) if key not in _SHARED]
    keys = [key for key in keys if (key, capital.copula_on) != ("copula_on", "loss")]
    return keys + ["dependence"] * (capital.dependence == "independent")


def forecast_tables(study: Study) -> list[str]:
    """The tables of the study that only a forecast can honour."""
    return [name for name in ("forecast", "stress", "assessments") if getattr(study, name)]


@dataclass(frozen=True)
class Forecaster:
    """Forecasts of a study's target from its first fit."""

    study: Study
    inputs: Inputs
    fit: Any

    def next_year(self) -> Forecast:
        """The annual loss in the first year ahead."""
        return self._forecast(1)

    def unassessed(self) -> float:
        """That year's capital without the experts' assessments."""
        with collect(quiet=True):
            return replace(self, inputs=replace(self.inputs, assessments=())).next_year().capital

    def first_target(self) -> dict[str, Any]:
        """The target's covariates in the first year ahead."""
        target = self._target(1)
        if isinstance(target, pd.DataFrame):
            return last_period(target)
        return {k: v[0] if isinstance(v, list) else v for k, v in target.items()}

    def window(self) -> Any:
        """The years of the bank's own record, if it has one."""
        return self._window(self._history())

    @property
    def projects(self) -> bool:
        """Whether the study asks for more than one year, or for a stress."""
        return self._years() > 1 or bool(self.study.stress)

    def projection(self, first: Forecast) -> pd.DataFrame:
        """Each year's figures in the baseline and under each stress."""
        study, years = self.study, self._years()
        if "baseline" in (study.stress or {}):
            raise InputError("A stress cannot be called 'baseline'. Give it another name.")
        ahead = first if years == 1 else self._forecast(years)
        tables: dict[str, pd.DataFrame] = {}
        for name, path in (study.stress or {}).items():
            self._require_used(path, f"The stress {name!r}")
            both = ahead.stress(path)
            tables |= {"baseline": both["baseline"], name: both["stress"]}
        return pd.concat(tables or {"baseline": ahead.by_year()}, names=["scenario"])

    def entities(self) -> pd.DataFrame:
        """Each of several targets as a bank with no record, and the bounds of their total."""
        capital, found = self.study.capital, {}
        for name, target in self.inputs.targets.items():
            with collect(quiet=True) as caught:
                found[name] = forecast(
                    self.fit, target, threshold=capital.threshold, level=capital.level
                )
            for warning in caught:
                warn(type(warning)(f"Scaling to {name}: {warning}"))
        return group_total(found)

    def _forecast(self, years: int) -> Forecast:
        study, inputs, own = self.study, self.inputs, self.inputs.internal is not None
        history = self._history() if own else None
        return forecast(
            self.fit,
            self._target(years),
            internal=inputs.internal,
            history=history,
            window=self._window(history),
            threshold=study.capital.threshold,
            scenarios=inputs.assessments,
            years=years,
            level=study.capital.level,
            dependence=dependence(study.capital, "loss") or "model",
            seed=study.run.seed,
        )

    @property
    def _path(self) -> dict[str, Any]:
        return self.study.forecast.path if self.study.forecast else {}

    def _years_ahead(self) -> Any:
        """The years of a target by period that follow the data's last."""
        tables = [t for t in (self.inputs.external, self.inputs.internal) if t is not None]
        ends = [table["year"].max() for table in tables if "year" in table]
        ends += [getattr(end, "year", end) for end in (self.study.capital.window or ())[1:]]
        years = np.unique(self.inputs.target.get("year", []))
        return years[years > max(ends, default=0)]

    def _years(self) -> int:
        """The horizon: as stated, or else that of the longest path."""
        study = self.study
        if study.forecast and study.forecast.years:
            return study.forecast.years
        paths = [v for path in (self._path, *(study.stress or {}).values()) for v in path.values()]
        ahead = self._years_ahead()
        span = int(np.ptp(ahead)) + 1 if len(ahead) else 1
        return max([span, *(len(path) for path in paths if isinstance(path, list))])

    def _target(self, years: int) -> Any:
        where, shorter = self.inputs.where, years < self._years()
        if isinstance(where, Mapping):
            self._require_used(self._path, "The forecast's path")
            cut = {k: v[:years] for k, v in self._path.items() if shorter and isinstance(v, list)}
            return {**where, **self._path, **cut}
        if self._path:
            raise InputError("The target is by year already. Put the forecast's path in its lists.")
        ahead = self._years_ahead()
        return where[where["year"] < ahead[0] + years] if shorter and len(ahead) else where

    def _require_used(self, path: Mapping[str, object], what: str) -> None:
        terms = " ".join(term for _, term in self.fit.params.index)
        if unused := [name for name in path if name not in terms]:
            remedy = "Set regimes=True." if "regime" in unused else "Add it to the formula."
            raise InputError(f"{what} moves {listing(unused)}, which the model lacks. {remedy}")

    def _history(self) -> pd.DataFrame | None:
        """The target's rows of the bank table. A size of 0 there is one that is not known."""
        if (history := self.inputs.history) is None:
            return None
        sizes = [name for name in self.fit.size_columns if name in history]
        return history.assign(**{name: history[name].where(history[name] > 0) for name in sizes})

    def _window(self, history: pd.DataFrame | None) -> Any:
        """A bank table's years are the record's only if the losses span them all."""
        stated, internal = self.study.capital.window, self.inputs.internal
        if stated is not None or internal is None or history is None:
            return stated and tuple(stated)
        if "year" in internal and "date" not in internal:
            ours, theirs = (period_of(table, "year") for table in (internal, history))
            if (ours.min(), ours.max()) == (theirs.min(), theirs.max()):
                return int(ours.min()), int(ours.max())
        return _around(internal)


def _around(internal: pd.DataFrame) -> tuple[int, int]:
    window = Window.around(internal)
    return window.start.year, window.end.year - 1


def basel(study: Study, inputs: Inputs) -> BaselIII:
    """Basel III's standardised approach, with the internal losses unless the study says not."""
    wanted, stated = study.basel, study.capital.window
    assert wanted is not None
    losses: Any = inputs.internal if wanted.losses is None else wanted.losses
    window: Any = None
    if losses is True:
        raise InputError("basel.losses is a mean annual loss, or false. Leave it out for your own.")
    if isinstance(losses, pd.DataFrame):
        window = tuple(stated) if stated else _around(losses)
    losses = None if losses is False else losses
    return basel_iii(wanted.business_indicator, losses, window, euro=wanted.euro)
