"""A whole study from Python, and its result."""

from __future__ import annotations

import json
import os
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from opscale.errors import InputError, OpscaleWarning, warn
from opscale.estimation.summary import formatted
from opscale.study import arguments, runner
from opscale.study.config import read_study
from opscale.study.outcome import Outcome
from opscale.study.remedies import Reader, reworded
from opscale.study.report import results_json
from opscale.study.report.conclusions import answer
from opscale.study.report.tables import methods_table, tables
from opscale.study.report.write import write

if TYPE_CHECKING:
    from opscale.capital import Forecast
    from opscale.scaling import ScalingFit, ScalingModel

PathLike = str | os.PathLike[str]
Options = Mapping[str, object]
Data: TypeAlias = pd.DataFrame | PathLike | Sequence[pd.DataFrame | PathLike] | Options


class StudyResult:
    """What `run_study` found. A notebook shows its answer and its warnings.

    Attributes
    ----------
    scaled : pandas.DataFrame
        The external losses, scaled by the first method.
    fit : ScalingFit
        That method's fit. ``fits`` has every method's, by its label.
    forecast : Forecast or None
        The target's annual loss from that fit, if the method has a forecast.
    answer : dict of str
        The conclusions in words, by topic.
    tables : dict of pandas.DataFrame
        The tables of the workbook.
    results : dict
        The content of ``results.json``.
    warnings : tuple of OpscaleWarning
        One for each cause, from the one that could move the answer most. Those of the
        comparisons are in ``tables["comparison_warnings"]``.
    """

    def __init__(
        self, outcome: Outcome, source: Path | None = None, reader: Reader = "python"
    ) -> None:
        self._outcome, self._source, self._reader = outcome, source, reader
        self.scaled: pd.DataFrame = outcome.scaled.copy()
        self.fit: ScalingFit = outcome.fit
        self.fits: dict[str, ScalingFit] = dict(outcome.fits)
        self.forecast: Forecast | None = outcome.results.get("forecast")
        self.answer: dict[str, str] = answer(outcome, reader)

    @property
    def warnings(self) -> tuple[OpscaleWarning, ...]:
        """The warnings about the answer, ranked."""
        return tuple(caution.worded(self._reader) for caution in self._outcome.cautions)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the workbook, by name."""
        return tables(self._outcome, self._reader)

    @property
    def results(self) -> dict[str, Any]:
        """The content of ``results.json``. Its list of files is empty."""
        outcome = self._outcome
        return dict(json.loads(results_json.as_json(outcome, tables(outcome), None, ())))

    def write(self, folder: PathLike) -> list[Path]:
        """Write what the command line does: the report, the tables, and the study that repeats it.

        Parameters
        ----------
        folder : path
            It is made if need be. Inputs that were data frames are written there too, as CSV.

        Returns
        -------
        list of pathlib.Path
            The files. They are replaced together or not at all.
        """
        known = len(self._outcome.warnings)
        try:
            names = write(self._outcome, Path(folder), self._source)
        except InputError as error:
            error.args = (reworded(str(error), self._reader, "run"),)
            raise
        if self._reader == "python":
            for _, warning in self._outcome.warnings[known:]:
                warn(warning)
        return [Path(folder, name) for name in names]

    def _elasticities(self) -> tuple[pd.DataFrame, list[str]]:
        """The methods side by side, and the warnings that go with them."""
        table = methods_table(self._outcome)
        table = table.filter(["elasticity", "lower", "upper", "true_elasticity"]).rename_axis(None)
        notes = [
            f"On {caution.stage}: {caution.text(self._reader)}"
            for caution in self._outcome.comparison_warnings("methods")
        ]
        return formatted(table.rename(columns=lambda name: name.replace("_", " "))), notes

    def __str__(self) -> str:
        table, notes = self._elasticities()
        parts = [paragraph(f"{topic.capitalize()}: {text}") for topic, text in self.answer.items()]
        if self._outcome.elasticities:
            lines = ["Size elasticity, with 95% intervals", str(table), *map(paragraph, notes)]
            parts.insert(0, "\n".join(lines))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return "\n\n".join([str(self), *(paragraph(f"Warning: {w}") for w in self.warnings)])

    def _repr_html_(self) -> str:
        table, notes = self._elasticities()
        parts = [f"<h3>{escape(self._outcome.study.title)}</h3>"]
        parts += [f"<p><b>{k.capitalize()}.</b> {escape(v)}</p>" for k, v in self.answer.items()]
        if items := "".join(f"<li>{escape(str(warning))}</li>" for warning in self.warnings):
            parts.append(f"<h4>Warnings, from the most serious</h4><ol>{items}</ol>")
        if self._outcome.elasticities:
            parts += ["<h4>Size elasticity, with 95% intervals</h4>", table.to_html()]
            parts += [f"<p><small>{escape(note)}</small></p>" for note in notes]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def paragraph(text: str) -> str:
    """Text wrapped for a terminal."""
    return textwrap.fill(
        text, 96, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )


def run_study(
    study: PathLike | None = None,
    *,
    external: Data | None = None,
    target: Options | pd.DataFrame | None = None,
    banks: Data | None = None,
    internal: Data | None = None,
    threshold: float | str | None = None,
    internal_threshold: float | str | None = None,
    formula: str | None = None,
    methods: str | Sequence[str | Options | ScalingModel[Any]] | None = None,
    window: tuple[int, int] | None = None,
    quick: bool = False,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool = True,
    **settings: object,
) -> StudyResult:
    """Run a whole study: scale the external losses, test them, and forecast the annual loss.

    Parameters
    ----------
    study : path, optional
        A study file. It holds every option, so only ``progress`` may come with it.
    external, banks, internal : pandas.DataFrame, path, list of those, or mapping
        The other banks' losses, the bank table and the target's own losses. A mapping has the
        keys of that table of a study file, with the data as its ``"file"``.
    target : mapping or pandas.DataFrame
        The target's covariates, such as ``{"assets": 2e11}``, or a row for each period.
    threshold, internal_threshold : float, optional
        The amounts from which the losses were recorded, if the tables do not say.
    formula : str, optional
        For each method that has none. By default, the logs of the target's sizes and the Basel
        categories that the data has.
    methods : list of str, mapping or model, optional
        The first scales, and the rest stand for comparison. By default ``"hierarchical"``,
        ``"truncated"`` and ``"power-law"``.
    window : (int, int), optional
        The first and last year in which the internal losses were collected.
    quick : bool, default False
        Skip the bootstraps, the sensitivity analysis, the leaderboard and the backtest.
    seed, workers : int, optional
        The seed of everything random, by default 0, and the number of processes: by default up to
        four, from 2,000 external losses.
    progress : bool, default True
        Whether to name each stage as it starts, with a bar for a long one on a screen.
    **settings
        Any other key or table of a study file, such as ``title="Example Bank"`` or
        ``capital={"level": 0.99}``. ``assessments`` may be a list of
        `opscale.capital.Assessment`, a data frame or a path.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=60, n_losses=1000)
    >>> study = ops.run_study(
    ...     external=market.external,
    ...     banks=market.banks,
    ...     target=market.target,
    ...     formula="log(assets)",
    ...     quick=True,
    ...     progress=False,
    ... )
    >>> study.results["method"], len(study.scaled) == len(market.external)
    ('hierarchical', True)
    """
    given = {
        "external": external,
        "target": target,
        "banks": banks,
        "internal": internal,
        "threshold": threshold,
        "internal_threshold": internal_threshold,
        "formula": formula,
        "methods": methods,
        "window": window,
        "quick": quick or None,
        "seed": seed,
        "workers": workers,
    } | settings
    frames: dict[str, pd.DataFrame] = {}
    if study is None:
        source, (wanted, frames) = None, arguments.study_of(given)
    elif not isinstance(study, str | os.PathLike):
        raise InputError("The first argument is a study file. Give data frames as external=.")
    elif others := [name for name, value in given.items() if value is not None]:
        raise InputError(f"A study file holds every option. Put {others[0]} there instead.")
    else:
        source = Path(study).absolute()
        wanted = read_study(source)
    outcome = runner.run(
        wanted,
        reader="python" if source is None else "file",
        frames=frames,
        fallback=source is None and methods is None,
        progress=progress,
    )
    result = StudyResult(outcome, source, "python" if source is None else "file")
    for warning in result.warnings:
        warn(warning)
    return result
