"""The test of scaled losses against internal ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from opscale._typing import Seed
from opscale.data.checks import check_count, check_number, numbers
from opscale.data.losses import check_losses
from opscale.data.quality import no_common_category, review_losses
from opscale.errors import DataWarning, InputError, check_choice, collect, warn
from opscale.estimation.resampling import resampled_pvalue
from opscale.scaling.base import ScalingFit
from opscale.validation.samples import Losses, cell_codes, choose_floor, matched_columns
from opscale.validation.two_sample.delta_method import (
    Source,
    coefficient_noise,
    find_source,
    has_covariance,
)
from opscale.validation.two_sample.leakage import tuned_method, warn_of_leakage
from opscale.validation.two_sample.matching import NoOverlapError, pair_up
from opscale.validation.two_sample.null_distribution import simulate
from opscale.validation.two_sample.power import Experiment, SmoothModel
from opscale.validation.two_sample.results import Comparison
from opscale.validation.two_sample.statistics import TITLES, Statistic, distances

_TOLERATED_UNMATCHED = 0.1


def compare(
    scaled: pd.DataFrame,
    internal: pd.DataFrame,
    *,
    fit: ScalingFit | None = None,
    unscaled: pd.DataFrame | None = None,
    statistic: Statistic = "KS",
    floor: float | None = None,
    match: bool | str | Sequence[str] = "auto",
    alpha: float = 0.05,
    tolerance: float = 5.0,
    replicates: int = 999,
    seed: Seed = 0,
    workers: int | None = None,
) -> Comparison:
    """Test whether scaled losses and the target's own follow one distribution.

    Both samples are compared from a common floor upward. A loss counts if the floor lies between
    its own threshold and its amount, so that both sides are complete there.

    Parameters
    ----------
    scaled, internal : pandas.DataFrame
        Loss tables. Weights and each row's threshold are honoured on both sides.
    fit : ScalingFit, optional
        The fit that scaled the losses. The test then allows for the uncertainty of its
        coefficients, and checks that the target's losses were not in it.
    unscaled : pandas.DataFrame, optional
        The table that was given to ``fit.scale``, if it has rows that were not fitted.
    statistic : {"KS", "AD2", "AU2", "W2", "AD2up"}
        The one that decides the verdict: Kolmogorov-Smirnov, Anderson-Darling, its upper half,
        Cramér-von Mises, or the variant that stresses the far tail. All are reported.
    floor : float, optional
        By default, the threshold that leaves the test most data.
    match : "auto", bool, str or sequence of str
        The columns on which the scaled losses are reweighted to the internal mix. By default
        ``business_line`` and ``event_type``, where both tables have them. False for none.
    alpha : float, default 0.05
        The level of the test.
    tolerance : float, default 5
        The verdict is "consistent" only if a scaling error of this factor, either way, would
        have been caught 80% of the time.
    replicates : int, default 999
        The number of resamples.
    seed : int, default 0
    workers : int, optional
        The number of processes, which does not change the result.

    Returns
    -------
    Comparison
        With ``statistic``, ``pvalue``, ``floor``, ``verdict`` and ``detectable_error``.

    Raises
    ------
    InputError
        If no floor leaves a loss on both sides.

    Warns
    -----
    InferenceWarning
        If the target's own losses were in the fit, or the method was tuned on internal losses.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.TruncatedRegression("log(assets)", reporting=False).fit(market.external)
    >>> scaled = fit.scale(market.external, market.target)
    >>> result = ops.compare(scaled, market.internal, fit=fit, replicates=199)
    >>> result.matched
    ('business_line', 'event_type')
    """
    settings = Settings(statistic, floor, alpha, tolerance, replicates)
    with collect() as caught:
        data = Data.of(scaled, internal, fit, unscaled, match)
        result = run_test(data, data.smooth, settings, seed, workers)
        warn_of_unmatched(result.n_unmatched, result.n_internal)
    return replace(result, warnings=tuple(caught))


@dataclass(frozen=True)
class Settings:
    """The checked options of a test."""

    statistic: str
    floor: float | None
    alpha: float
    tolerance: float
    replicates: int

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, TITLES)
        check_number("tolerance", self.tolerance, 1)
        check_number("alpha", self.alpha, 0, 0.5)
        if self.floor is not None:
            check_number("floor", self.floor, 0, closed=True)
        if (check_count("replicates", self.replicates) + 1) * self.alpha < 1 - 1e-9:
            raise InputError(
                f"With {self.replicates:,} replicates no p-value can reach {self.alpha:.3g}, so "
                f"the test could never reject. Use at least {int(np.ceil(1 / self.alpha)):,}."
            )


@dataclass(frozen=True, eq=False)
class Data:
    """The checked inputs of a test. ``source`` is None if the coefficients are taken as exact."""

    table: pd.DataFrame
    scaled: Losses
    internal: Losses
    cells: pd.DataFrame
    matched: list[str]
    source: Source | None
    leaked: bool

    @classmethod
    def of(
        cls,
        scaled: pd.DataFrame,
        internal: pd.DataFrame,
        fit: ScalingFit | None,
        unscaled: pd.DataFrame | None,
        match: bool | str | Sequence[str],
        by: Sequence[str] = (),
    ) -> Data:
        """Check the tables, number their cells, and warn if the test is not independent."""
        scaled, internal = checked_tables(scaled, internal)
        if fit is not None and not isinstance(fit, ScalingFit):
            raise InputError(
                f"fit must be a fitted scaling model, not {type(fit).__name__}. Pass what "
                "model.fit(losses) returned."
            )
        if fit is None and unscaled is not None:
            raise InputError("unscaled= is used only with fit=. Pass the fit too, or neither.")
        matched = [name for name in matched_columns(match, scaled, internal) if name not in by]
        for problem in no_common_category(scaled, internal, matched):
            raise NoOverlapError(f"{problem} Or compare without them: match=False.")
        review_losses(scaled)
        review_losses(internal)
        codes, cells = cell_codes([*by, *matched], scaled, internal)
        source = None
        # A tuned method's errors are those of the internal losses themselves, and add nothing.
        if fit is not None and not tuned_method(scaled, fit) and has_covariance(fit):
            source = find_source(fit, scaled, unscaled)
        sides = Losses.of(scaled, codes[0]), Losses.of(internal, codes[1])
        leaked = warn_of_leakage(scaled, internal, fit)
        return cls(scaled, *sides, cells, matched, source, leaked)

    @property
    def smooth(self) -> SmoothModel:
        """A parametric model for these losses, not yet fitted."""
        return SmoothModel(self.scaled, self.internal, self.cells)

    def before_scaling(self) -> Losses | None:
        """The scaled losses as they were, if the table says."""
        if "original_amount" not in self.table:
            return None
        originals = {
            f"{name}s": numbers(self.table, f"original_{name}")[self.scaled.rows]
            for name in ("amount", "threshold", "weight")
            if f"original_{name}" in self.table
        }
        complete = all(np.isfinite(values).all() for values in originals.values())
        return replace(self.scaled, **originals) if complete else None


def checked_tables(scaled: pd.DataFrame, internal: pd.DataFrame) -> list[pd.DataFrame]:
    """Check both loss tables, and say in an error which one is at fault."""
    tables = []
    for name, table in (("Scaled", scaled), ("Internal", internal)):
        try:
            tables.append(check_losses(table))
        except InputError as error:
            raise InputError(f"{name} losses: {error}") from None
    return tables


def run_test(
    data: Data, smooth: SmoothModel, settings: Settings, seed: Seed, workers: int | None
) -> Comparison:
    """Compare two checked samples."""
    given = settings.floor
    floor = choose_floor(data.scaled, data.internal) if given is None else float(given)
    pair = pair_up(data.scaled, data.internal, floor)
    extra = coefficient_noise(data.source, data.table, pair, smooth) if data.source else []
    null = simulate(pair, extra, settings.replicates, seed, workers)
    # The p-value compares like with like, on the grid; the statistic is reported exactly.
    on_grid = distances(pair.gap[pair.grid], pair.levels, pair.size)
    tests = pd.DataFrame(
        map(resampled_pvalue, on_grid.round(14), null.statistics.T.round(14)),
        index=pd.Index(list(TITLES), name="test"),
        columns=["pvalue", "pvalue_se"],
    )
    tests.insert(0, "statistic", distances(pair.gap, pair.pooled, pair.size))
    position = list(TITLES).index(settings.statistic)
    statistic, pvalue, pvalue_se = tests.to_numpy()[position].tolist()
    return Comparison(
        name=settings.statistic,
        statistic=statistic,
        pvalue=pvalue,
        pvalue_se=pvalue_se,
        floor=floor,
        n_scaled=len(pair.scaled.losses),
        n_internal=len(pair.internal.losses),
        effective_scaled=pair.scaled.size,
        effective_internal=pair.internal.size,
        matched=tuple(data.matched),
        n_unmatched=pair.unmatched,
        alpha=settings.alpha,
        tolerance=settings.tolerance,
        _tests=tests,
        _experiment=Experiment(
            data.scaled, data.internal, given, pair, null, smooth, position, settings.alpha
        ),
        _unscaled=data.before_scaling(),
        _with_coefficients=bool(extra),
        _leaked=data.leaked,
    )


def warn_of_unmatched(unmatched: int, compared: int) -> None:
    """Warn if matching the mix cost more than a few of the internal losses."""
    if unmatched > _TOLERATED_UNMATCHED * (unmatched + compared):
        warn(
            DataWarning(
                f"{unmatched:,} of the {unmatched + compared:,} internal losses above the floor "
                "were left out, because no scaled loss there is of their category. Check that "
                "both tables spell the categories alike, or match on fewer columns with match=."
            )
        )
