"""What a study found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from opscale.errors import OpscaleWarning
from opscale.study import registry
from opscale.study.cautions import Caution, ranked, section_of
from opscale.study.config import Study
from opscale.study.inputs import Inputs
from opscale.study.remedies import Reader, reworded

CONFIDENCE = 0.9  # of the capital's interval


@dataclass(frozen=True)
class Headline:
    """The study's capital, under the keys that ``results.json`` gives it."""

    level: float
    value_at_risk: float
    confidence: float
    lower: float
    upper: float
    expected_loss: float
    threshold: float
    frequency: float
    source: Literal["forecast", "calculate"]


@dataclass
class Outcome:
    """Everything that a study found. The first fit is the one that scales.

    ``missing`` says why a stage has no result. ``warnings`` pairs every warning with its stage,
    and `cautions` are those to show. ``notes`` are facts that call for no action. ``frames`` are
    the inputs that were data frames, by the name of the file that is to hold each, and ``as_files``
    keeps those files' content once it is made.

    ``results`` has, by name, those of these that were computed: ``quantiles``, ``profile``,
    ``bootstrap``, ``sensitivity``; ``validation``, ``conclusion``, ``cells``, ``leaderboard``,
    ``backtest``; the ``forecast`` with its ``forecast_target``, ``interval``, ``projection``,
    ``challenge``, ``unassessed`` capital and ``peers``; ``targets`` and ``scaled_targets``;
    ``basel``; and from `calculate`, ``capital``, ``severities`` and ``frequency``. ``beside`` names
    the table of each stage that only stands for comparison.
    """

    study: Study
    frames: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    as_files: dict[str, bytes] = field(default_factory=dict)
    inputs: Inputs = field(init=False)
    scaled: pd.DataFrame = field(init=False)
    fits: dict[str, Any] = field(default_factory=dict)
    elasticities: dict[str, Any] = field(default_factory=dict)
    sizes: dict[str, str] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    warnings: list[tuple[str, OpscaleWarning]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    beside: dict[str, str] = field(default_factory=lambda: {"leaderboard": "leaderboard"})

    @property
    def headline(self) -> Headline | None:
        """The capital: the forecast's, unless that is missing or only stands for comparison."""
        ahead, sources = self.results.get("forecast"), self.results.get("capital")
        if ahead is not None and "capital" in self.beside:
            interval = self.results.get("interval")
            low, high = (np.nan,) * 2 if interval is None else interval.iloc[0][["lower", "upper"]]
            figures = ahead.annual.expected_loss, ahead.threshold, ahead.frequency
            return Headline(ahead.level, ahead.capital, CONFIDENCE, low, high, *figures, "forecast")
        if sources is None:
            return None
        row, result = sources.table.loc["scaled"], sources.results["scaled"]
        return Headline(
            sources.level,
            row["capital"],
            sources.confidence,
            row["lower"],
            row["upper"],
            row["expected_loss"],
            result.threshold,
            result.cells["frequency"].sum(),
            "calculate",
        )

    @property
    def capital_target(self) -> dict[str, Any]:
        """The covariates of the bank that the headline is for."""
        headline = self.headline
        ahead = headline is not None and headline.source == "forecast"
        return self.results["forecast_target"] if ahead else self.inputs.latest

    @property
    def cautions(self) -> list[Caution]:
        """The warnings about the answer, one for each cause, from the greatest impact."""
        return [caution for caution in self._ranked() if caution.table is None]

    def comparison_warnings(self, table: str | None = None) -> list[Caution]:
        """The warnings that go with one table of comparisons, or with any."""
        return [c for c in self._ranked() if c.table is not None and table in (None, c.table)]

    def why_missing(self, reader: Reader = "file") -> dict[str, str]:
        """``missing``, in a reader's terms."""
        return {k: reworded(text, reader, section_of(k)) for k, text in self.missing.items()}

    def _ranked(self) -> list[Caution]:
        tables = dict.fromkeys(registry.labels(self.study.methods)[1:], "methods")
        tables |= self.beside
        readings = self.inputs.readings if hasattr(self, "inputs") else {}
        return ranked(self.warnings, tables, {k: r.source for k, r in readings.items()})

    @property
    def label(self) -> str:
        """The method that scales."""
        return next(iter(self.fits))

    @property
    def fit(self) -> Any:
        """Its fit."""
        return self.fits[self.label]
