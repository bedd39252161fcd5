"""Running a study, stage by stage."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count, parallel_config

from opscale import validation
from opscale.capital.predictive.model import can_forecast
from opscale.data.losses import thresholds_of
from opscale.errors import (
    DataWarning,
    InputError,
    ModelWarning,
    collect,
    listing,
    warn,
)
from opscale.estimation.resampling import dask_client
from opscale.scaling.distributional import DistributionalFit
from opscale.study import registry
from opscale.study.capital_stage import capital, dependence
from opscale.study.cautions import section_of
from opscale.study.config import Capital, Run, Study, Validation
from opscale.study.forecast_stage import Forecaster, basel, calculation_keys, forecast_tables
from opscale.study.inputs import prepare
from opscale.study.outcome import CONFIDENCE, Outcome
from opscale.study.progress import announce, bars
from opscale.study.remedies import Reader, reworded

_WORTH_WORKERS, _MOST_WORKERS = 2000, 4  # a process takes seconds to start, and holds the data
_LEAST_YEARS = 3  # two to fit on, and one to forecast


@contextmanager
def workers(run: Run) -> Iterator[None]:
    """Send everything that goes through joblib to local processes or to a Dask cluster."""
    if run.backend == "joblib":
        if run.scheduler is not None:
            raise InputError('run.scheduler needs run.backend = "dask".')
        with parallel_config(n_jobs=run.workers or 1):
            yield
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError('The Dask backend needs the dask extra: pip install ".[dask]".') from error
    with ExitStack() as stack:
        cluster = run.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=run.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
        )
        try:
            stack.enter_context(Client(cluster))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the Dask scheduler at {cluster}: {error}") from error
        with parallel_config(backend="dask"):
            dask_client()  # a scheduler without workers stops the study before it starts
            yield


def run(
    study: Study,
    *,
    reader: Reader = "file",
    frames: Mapping[str, pd.DataFrame] | None = None,
    fallback: bool = False,
    progress: bool = False,
) -> Outcome:
    """Run a study, and show its ``progress`` if asked. An error is in the ``reader``'s terms.

    With ``fallback``, the second method takes the place and the options of a first that refuses
    them or the data. It is for a study whose methods the user did not choose.
    """
    registry.labels(study.methods)
    runner = _Runner(Outcome(study, frames or {}), progress, fallback)
    try:
        with workers(study.run):
            return runner.run()
    except InputError as error:
        outcome = runner.outcome
        outcome.warnings += [(runner.current, warning) for warning in error.warnings]
        error.warnings = tuple(caution.worded(reader) for caution in outcome.cautions)
        error.warnings += tuple(c.worded(reader) for c in outcome.comparison_warnings("methods"))
        section = section_of(runner.current, str(error), _internal_name(outcome))
        error.args = (reworded(str(error), reader, section),)
        raise


def _internal_name(outcome: Outcome) -> str | None:
    """What messages call the internal losses, even before they have been read."""
    file = outcome.study.internal and outcome.study.internal.file
    if not isinstance(file, str):
        return None
    return outcome.frames[file].attrs.get("source") if file in outcome.frames else Path(file).name


@dataclass
class _Runner:
    outcome: Outcome
    progress: bool
    fallback: bool
    current: str = "data"

    @contextmanager
    def stage(self, name: str, doing: str, *, optional: bool = False) -> Iterator[None]:
        """Keep a stage's warnings. An optional stage that the data cannot support says so."""
        if self.progress:
            announce(doing)
        self.current = name
        with collect(quiet=True) as found, bars(self.progress):
            try:
                yield
            except InputError as error:
                found += error.warnings
                if not optional:
                    error.warnings = tuple(found)
                    raise
                self.outcome.missing[name] = str(error)
                found.append(DataWarning(f"The {name} could not be computed. {error}"))
        self.outcome.warnings += [(name, warning) for warning in found]

    def run(self) -> Outcome:
        outcome, study = self.outcome, self.outcome.study
        with self.stage("data", "Reading the data"):
            inputs = outcome.inputs = prepare(study, outcome.frames)
            defaults = registry.Defaults.of(inputs.target, inputs.external)
        chosen = study.run.workers is not None or study.run.backend != "joblib"
        if chosen or len(inputs.external) < _WORTH_WORKERS:
            return self.analyse(defaults)
        with parallel_config(n_jobs=min(cpu_count(), _MOST_WORKERS)):
            return self.analyse(defaults)

    def analyse(self, defaults: registry.Defaults) -> Outcome:
        outcome, study, inputs = self.outcome, self.outcome.study, self.outcome.inputs
        try:
            self.fit(0, defaults)
        except InputError as error:
            if not self.fallback:
                raise
            self.fall_back(error, defaults)
            study = outcome.study
        self.check_settings()
        for place in range(1, len(study.methods)):
            self.fit(place, defaults)
        if inputs.named and any(fit.model.needs_panel for fit in outcome.fits.values()):
            outcome.notes.append(
                f"The bank table's rows for {listing(inputs.names)} were left out of the peers' "
                "count of losses, because that bank's losses are the internal ones."
            )
        if not outcome.fit.model.needs_internal:
            self.uncertainty(outcome.sizes.get(outcome.label))
        self.validate(defaults)
        self.backtest()
        self.capital(defaults)
        if inputs.targets:
            with self.stage("targets", "Scaling to each target"):
                self.targets()
        if study.basel is not None:
            with self.stage("basel", "Applying Basel III's standardised approach"):
                outcome.results["basel"] = basel(study, inputs)
            outcome.beside["basel"] = "basel"
        return outcome

    def check_settings(self) -> None:
        """Refuse, before the slow stages, settings that could not be honoured."""
        study, fit = self.outcome.study, self.outcome.fit
        if (wanted := forecast_tables(study)) and not (study.capital.enabled and can_forecast(fit)):
            raise InputError(
                f"The study's {listing(wanted)} can be used only by a forecast. Make "
                "HierarchicalModel the first method, and leave the capital switched on."
            )
        if study.assessments and (keys := calculation_keys(study.capital)):
            raise InputError(
                f"Assessments enter the forecast, which has no meaning for the capital's setting "
                f"{listing(keys)}. Leave out one or the other."
            )
        if study.targets and fit.model.needs_internal:
            raise InputError("This method takes no target, so it cannot scale to several.")
        dependence(study.capital, "loss")

    def capital(self, defaults: registry.Defaults) -> None:
        """The forecast is the headline if the fit and the settings allow, or else `calculate`."""
        outcome, study = self.outcome, self.outcome.study
        keys, wanted = calculation_keys(study.capital), forecast_tables(study)
        if not study.capital.enabled:
            outcome.missing["capital"] = "It is switched off."
            return
        if can_forecast(outcome.fit) and (wanted or not keys):
            self.forecast(optional=not wanted)
        if "forecast" in outcome.results and not keys:
            outcome.beside["capital"] = "capital"
        elif keys and can_forecast(outcome.fit):
            outcome.notes.append(
                "The capital comes from the loss distribution approach and not from the forecast, "
                f"which has no meaning for the setting {listing(keys)}."
            )
        beside = "capital" in outcome.beside
        # Settings of the user's own must work or stop the run.
        untouched = dict(study.capital) == dict(Capital(replicates=study.capital.replicates))
        doing = "Calculating capital" + " for comparison" * beside
        with self.stage("capital", doing, optional=beside or untouched):
            # The forecast may have found the record's years in the bank table.
            if beside and (window := Forecaster(study, outcome.inputs, outcome.fit).window()):
                settings = study.capital.model_copy(update={"window": list(window)})
                study = study.model_copy(update={"capital": settings})
            outcome.results |= capital(
                study, outcome.inputs, outcome.fit, outcome.scaled, defaults, beside=beside
            )
        if outcome.headline is None and "forecast" in outcome.missing:
            outcome.beside["forecast"] = "capital"  # one warning says that there is no capital

    def forecast(self, optional: bool) -> None:
        outcome, study, results = self.outcome, self.outcome.study, self.outcome.results
        forecaster, replicates = (
            Forecaster(study, outcome.inputs, outcome.fit),
            study.capital.replicates,
        )
        draws: dict[str, Any] = {"replicates": replicates, "seed": study.run.seed}
        draws["confidence"] = CONFIDENCE
        with self.stage("forecast", "Forecasting the annual loss", optional=optional):
            ahead = forecaster.next_year()
            results |= {"forecast_cells": ahead.cells, "forecast": ahead}
            results["forecast_target"] = forecaster.first_target()
        if "forecast" not in results:
            return
        if replicates:
            with self.stage("interval", "Finding its interval", optional=replicates >= 19):
                results["interval"] = ahead.interval(**draws)
        if outcome.inputs.internal is not None:
            with self.stage("peers", "Comparing with peers", optional=True):
                results["peers"] = ahead.peers(
                    names=bool(study.forecast and study.forecast.name_peers)
                )
        if ahead.assessments:
            with self.stage("assessments", "Challenging the assessments"):
                results["challenge"] = ahead.challenge(**draws)
                results["unassessed"] = forecaster.unassessed()
        if forecaster.projects:
            with self.stage("stress", "Projecting the years ahead"):
                results["projection"] = forecaster.projection(ahead)

    def targets(self) -> None:
        outcome, inputs = self.outcome, self.outcome.inputs
        scaled = outcome.fit.scale_each(inputs.external, inputs.targets)
        factors = scaled["amount"] / scaled["original_amount"]
        table = factors.groupby(scaled["target"].to_numpy(), sort=False).median()
        table = table.rename("median_factor").to_frame()
        if outcome.headline is not None and "forecast" in outcome.results:
            if "frequency" in outcome.fit.params:
                table = Forecaster(outcome.study, inputs, outcome.fit).entities().join(table)
            else:
                outcome.missing["targets"] = (
                    "A forecast for each target needs a bank table (--banks)."
                )
        outcome.results |= {"scaled_targets": scaled, "targets": table.rename_axis("target")}

    def fit(self, place: int, defaults: registry.Defaults) -> None:
        outcome, inputs, methods = self.outcome, self.outcome.inputs, self.outcome.study.methods
        label = registry.labels(methods)[place]
        with self.stage(label, f"Fitting {label}"):
            model = registry.build(methods[place], defaults, inputs.external, inputs.banks)
            fit = model.fit(inputs.external, inputs.peers() if model.needs_panel else inputs.banks)
            if not place:
                outcome.scaled = self.scale(fit)
            if sizes := fit.size_columns:
                size = next((name for name in sizes if name == defaults.size), sizes[0])
                outcome.elasticities[label], outcome.sizes[label] = fit.elasticity(size), size
            outcome.fits[label] = fit

    def fall_back(self, error: InputError, defaults: registry.Defaults) -> None:
        study = self.outcome.study
        first, second, *rest = study.methods
        methods = [first.model_copy(update={"name": second.name}), *rest]
        self.outcome.study = study.model_copy(update={"methods": methods})
        try:
            self.fit(0, defaults)
        except InputError:
            self.outcome.study, self.current = study, registry.labels(study.methods)[0]
            raise error from None
        text = f"The method {second.name!r} scales, because {first.name!r} could not. {error}"
        self.outcome.warnings.append((self.outcome.label, ModelWarning(text)))

    def scale(self, fit: Any) -> pd.DataFrame:
        inputs = self.outcome.inputs
        name = registry.standard_name(self.outcome.study.methods[0].name)
        if fit.model.needs_internal:
            if inputs.internal is None:
                raise InputError(f"{name} scales to the internal losses. Give --internal.")
            if not inputs.target.empty:
                warn(
                    DataWarning(
                        f"{name} takes the internal losses in place of a target, so the "
                        "target did not affect the scaled losses. Leave it out."
                    )
                )
            return fit.scale(inputs.external, internal=inputs.internal)
        if inputs.target.empty:
            raise InputError(
                'Name the target, as in target={"assets": 2e11} (--target assets=2e11).'
            )
        return fit.scale(inputs.external, inputs.where)

    def uncertainty(self, size: str | None) -> None:
        outcome, wanted = self.outcome, self.outcome.study.uncertainty
        fit, results, where = outcome.fit, outcome.results, outcome.inputs.where
        entry = registry.entry_of(outcome.study.methods[0])
        sized = outcome.label in outcome.elasticities
        floor = float(thresholds_of(outcome.inputs.external).min())
        distributional = isinstance(fit, DistributionalFit)
        if distributional:
            with self.stage("quantiles", "Finding the target's quantiles", optional=True):
                results["quantiles"] = fit.quantiles(where, threshold=floor)
        if entry.profile and sized:
            with self.stage("profile", "Profiling the likelihood", optional=True):
                results["profile"] = fit.profile(size)
        if wanted.bootstrap and sized:
            with self.stage("bootstrap", "Resampling the banks", optional=True):
                bootstrap = fit.bootstrap(wanted.bootstrap, seed=outcome.study.run.seed)
                results["bootstrap"] = bootstrap.elasticity(size)
        if sized and (entry.sensitivity if wanted.sensitivity is None else wanted.sensitivity):
            with self.stage("sensitivity", "Leaving out banks and losses", optional=True):
                results["sensitivity"] = fit.sensitivity(
                    where if distributional else None, column=size
                )

    def validate(self, defaults: registry.Defaults) -> None:
        outcome, wanted, inputs = self.outcome, self.outcome.study.validation, self.outcome.inputs
        seed, results = outcome.study.run.seed, outcome.results
        options: dict[str, Any] = wanted.model_dump(exclude={"by", "leaderboard", "backtest"}) | {
            "fit": outcome.fit,
            "seed": seed,
        }
        if inputs.internal is None:
            if dict(wanted) != dict(
                Validation(leaderboard=wanted.leaderboard, backtest=wanted.backtest)
            ):
                raise InputError("The validation's settings need the internal losses (--internal).")
            outcome.missing["validation"] = "No internal losses were given (--internal)."
        else:
            optional = (wanted.floor, wanted.match) == (Validation().floor, Validation().match)
            with self.stage("validation", "Testing against the internal losses", optional=optional):
                check = validation.compare(outcome.scaled, inputs.internal, **options)
                results["validation"] = check
                results["conclusion"] = check.conclusion  # this is where the power is simulated
            if wanted.by:
                with self.stage("cells", "Testing each cell"):
                    results["cells"] = validation.compare_cells(
                        outcome.scaled, inputs.internal, by=wanted.by, **options
                    )
        models = {k: f.model for k, f in outcome.fits.items() if not f.model.needs_internal}
        if not wanted.leaderboard:
            outcome.missing["leaderboard"] = "It is switched off, or the run is a quick one."
        elif "bank" not in inputs.external or defaults.size is None or not models:
            outcome.missing["leaderboard"] = (
                "It needs a bank column, and a method that uses a size."
            )
        else:
            with self.stage("leaderboard", "Holding out banks", optional=True):
                counted = any(model.needs_panel for model in models.values())
                results["leaderboard"] = validation.leaderboard(
                    models,
                    inputs.external,
                    inputs.peers() if counted else inputs.banks,
                    size=defaults.size,
                )

    def backtest(self) -> None:
        """Backtest the first method on the peers. A version-1 study must ask for that."""
        outcome, inputs = self.outcome, self.outcome.inputs
        wanted, external = outcome.study.validation.backtest, inputs.external
        size = outcome.sizes.get(outcome.label)
        able = inputs.banks is not None and size in inputs.banks and "bank" in external
        able = able and "year" in external and external["year"].nunique() >= _LEAST_YEARS
        if wanted is None and outcome.study.version == 1:
            return
        if wanted is False:
            outcome.missing["backtest"] = "It is switched off, or the run is a quick one."
        elif not (wanted or able):
            outcome.missing["backtest"] = (
                "It needs three years of losses with their banks, and the banks' sizes (--banks)."
            )
        else:
            with self.stage("backtest", "Backtesting", optional=not wanted):
                outcome.results["backtest"] = validation.backtest(
                    {outcome.label: outcome.fit.model},
                    external,
                    inputs.peers(),
                    size=size,
                    years=min(4, max(external.get("year", pd.Series()).nunique() - 2, 1)),
                    seed=outcome.study.run.seed,
                )
