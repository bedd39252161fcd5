"""Pooling by standardising and rescaling, after Giacometti and others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_count, refuse_rows, require_columns
from opscale.data.losses import check_losses, logs, thresholds_of, weights_of
from opscale.data.quality import review_losses
from opscale.errors import DataWarning, InputError, collect, listing, warn
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.results import Coefficients
from opscale.scaling.base import ScalingFit, with_new_amounts
from opscale.scaling.digest import rounded
from opscale.scaling.location_scale.pooling import (
    ALL,
    CIRCULAR,
    Pair,
    Pooling,
    fit_all,
    fit_lines,
    lines_of,
    pool,
    warn_of_fit,
    warn_of_pairs,
)
from opscale.scaling.misspecification import check_scaled
from opscale.scaling.model import ScalingModel
from opscale.scaling.protocol import Matrices, Sample
from opscale.scaling.target import TargetLike
from opscale.severity.distributions.parametric import eta_of
from opscale.severity.families import family_named
from opscale.severity.results import SeverityFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_COVARIATES = (
    "LocationScale has no covariates, so it has no size effect and takes no target. "
    "fit.pool(losses, internal=internal).table gives each line's factor and its interval."
)


def _fit_names(table: pd.DataFrame, by: str | None, fits: Mapping[str, SeverityFit]) -> Array:
    """The fit that describes each row: that of its line, or that of all lines."""
    lines = lines_of(table, by, "the losses")
    return np.where(pd.Series(lines).isin(fits), lines, ALL)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocationScaleFit(ScalingFit):
    """A family fitted to the external losses. ``params`` is indexed by line and parameter.

    Attributes
    ----------
    fits : dict of SeverityFit
        The fit to ``"all"`` the losses, and that of each line with enough for one of its own.
    by : str or None
        The column of the lines.
    """

    model: LocationScale
    fits: dict[str, SeverityFit]
    by: str | None
    # Without data: the lines that were seen, and the rounded median of each fit.
    _lines: tuple[str, ...] = ()
    _medians: dict[str, float] | None = None

    def scale(
        self,
        losses: pd.DataFrame,
        target: TargetLike | None = None,
        banks: pd.DataFrame | None = None,
        *,
        internal: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Give each loss the location and scale of the internal losses of its line.

        Parameters
        ----------
        losses : pandas.DataFrame
            A loss table, which need not be the fitted one.
        target, banks : None
            This method has no covariates, and takes neither.
        internal : pandas.DataFrame
            The target's own losses, with their threshold.

        Returns
        -------
        pandas.DataFrame
            The same rows, in order, with ``amount`` and ``threshold`` rescaled and the originals
            beside them. They are made to agree with ``internal``, so no test against it is
            evidence for this method.
        """
        if target is not None or banks is not None or internal is None:
            raise InputError(
                "LocationScale has no covariates, so it takes the target's own losses in place of "
                "a target or a bank table: fit.scale(losses, internal=internal)."
            )
        tables = check_losses(losses), check_losses(internal)
        scaled = self._rescaled(*tables)[0]
        check_scaled(self, pd.concat([table[["amount"]] for table in tables]), scaled)
        return scaled

    def pool(self, losses: pd.DataFrame, *, internal: pd.DataFrame) -> Pooling:
        """Rescale the losses, join the internal ones, and cut both at one threshold a line.

        That threshold is the larger of the internal one and the rescaled external one.

        Parameters
        ----------
        losses, internal : pandas.DataFrame
            As in `scale`.

        Returns
        -------
        Pooling
        """
        internal = check_losses(internal)
        with collect() as caught:
            pooled = pool(
                self.model.family, internal, *self._rescaled(check_losses(losses), internal)
            )
        return replace(pooled, warnings=tuple(caught))

    def _plot(self) -> Figure:
        """The fitted and observed tails of all the losses, and each line's normal QQ plot."""
        from opscale.estimation.plotting import literal, normal_qq, panels
        from opscale.severity.plots import draw_fits

        used, weights = (
            _fit_names(self.require_data(), self.by, self.fits),
            weights_of(self.require_data()),
        )
        names, residuals = (
            sorted(set(used)) if len(self.fits) > 1 else [],
            self.residuals().to_numpy(),
        )
        figure, (tail, qq, *rest) = panels(2 + len(names))
        draw_fits(tail, qq, self.fits[ALL].sample, {self.model.family: self.fits[ALL].distribution})
        for ax, name in zip(rest, names, strict=True):
            normal_qq(ax, residuals[used == name], weights[used == name])
            ax.set_title("Lines without a fit of their own" if name == ALL else literal(name))
        return figure

    def _rescaled(
        self, table: pd.DataFrame, internal: pd.DataFrame
    ) -> tuple[pd.DataFrame, dict[str, Pair], str | None]:
        by = self.by
        review_losses(internal)
        if by and by not in internal and self.model.by == "auto":
            warn(
                DataWarning(
                    f"The internal losses have no {by!r}, so all lines are rescaled together. Add "
                    "that column, or set by=None."
                )
            )
            by = None
        lines_of(internal, by, "the internal losses")
        lines, known = lines_of(table, by, "the losses"), set(self._seen() if by else [ALL])
        refuse_rows(
            table,
            ~pd.Series(lines).isin(known),
            f"Column {by!r} has a level that the model has not seen",
            f"It knows {listing(sorted(known), 30)}. Refit with data that has the level.",
            lines,
        )
        pairs = self._pairs(sorted(set(lines)), internal, by)
        warn_of_pairs(pairs, self.model.min_losses)
        amounts, thresholds = table["amount"].to_numpy().copy(), thresholds_of(table).copy()
        for line, pair in pairs.items():
            rows = lines == line
            amounts[rows], thresholds[rows] = pair.move(amounts[rows]), pair.move(thresholds[rows])
        scaled = with_new_amounts(table, amounts, thresholds)
        scaled.attrs["tuned_on_internal"] = "LocationScale"  # compare warns of this
        return scaled, pairs, by

    def _pairs(self, lines: list[str], internal: pd.DataFrame, by: str | None) -> dict[str, Pair]:
        """Each line's own two fits, or else the two fits to all lines."""
        family, least = self.model.family, self.model.min_losses
        own = fit_lines(family, internal, by, least)
        own = {line: fit for line, fit in own.items() if line in self.fits}
        if not own.keys() >= set(lines):
            own[ALL] = fit_all(family, internal, least, "internal")
        names = {line: line if line in own else ALL for line in lines}
        return {
            line: Pair(name, self.fits[name], own[name], self._median(name))
            for line, name in names.items()
        }

    def without_data(self) -> Self:
        if self.by == "bank":
            raise InputError(
                "This fit has parameters for each bank, so it cannot be saved without their "
                "names. Fit it by another column, or save it with data=True."
            )
        return replace(
            super().without_data(),
            fits={name: fit.without_data() for name, fit in self.fits.items()},
            _lines=self._seen(),
            _medians={name: rounded(self._median(name), 2) for name in self.fits},
        )

    def _seen(self) -> tuple[str, ...]:
        return self._lines or tuple(sorted(set(lines_of(self.require_data(), self.by, ""))))

    def _median(self, name: str) -> float:
        if self._medians:
            return self._medians[name]
        return float(np.median(self.fits[name].sample.amounts))

    @property
    def resid(self) -> pd.Series:
        """The normalised quantile residuals, as `residuals` gives them."""
        return self.residuals()

    def _log_median(self, table: pd.DataFrame, thresholds: Array) -> Array:
        used, medians = _fit_names(table, self.by, self.fits), np.empty(len(table))
        for name in set(used):
            fitted, rows = self.fits[name].untruncated, used == name
            medians[rows] = fitted.isf(fitted.sf(thresholds[rows]) / 2)
        return np.log(medians)

    def log_exceedance(self) -> Array:
        """Each fitted loss's log survival probability, given that it is recorded."""
        losses = self.require_data()
        used, logq = _fit_names(losses, self.by, self.fits), np.empty(len(losses))
        amounts, thresholds = losses["amount"].to_numpy(), thresholds_of(losses)
        for name in set(used):
            fitted, rows = self.fits[name].untruncated, used == name
            logq[rows] = fitted.logsf(amounts[rows]) - fitted.logsf(thresholds[rows])
        return logq

    def residuals(self) -> pd.Series:
        logq = np.minimum(self.log_exceedance(), np.log1p(-0.5 / self.nobs))
        return self._by_loss(-special.ndtri_exp(logq))

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        return amounts  # there are no covariates to move them

    def with_params(self, values: Array) -> Self:
        family, rows = family_named(self.model.family), np.reshape(values, (len(self.fits), -1))
        with np.errstate(all="ignore"):
            fits = {
                name: replace(fit, _eta=np.array(family.unbounded(*row)))
                for (name, fit), row in zip(self.fits.items(), rows, strict=True)
            }
        return replace(super().with_params(values), fits=fits)

    def log_factors_of(
        self, losses: pd.DataFrame, target: TargetLike, banks: pd.DataFrame | None
    ) -> NoReturn:
        raise InputError(_NO_COVARIATES)

    def _size_column(self, column: str | None) -> NoReturn:
        raise InputError(_NO_COVARIATES)

    def _n_parameters(self) -> int:
        used = {line if line in self.fits else ALL for line in self._seen()}
        return len(used) * len(self.fits[ALL].params)

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return f"Location and scale, {self.model.family}"

    def _facts(self) -> dict[str, Any]:
        return {"Fitted by": self.by or "all losses together"} | super()._facts()

    def _tables(self) -> dict[str, pd.DataFrame]:
        rows = {name: (fit.nobs, fit.mass_below) for name, fit in self.fits.items()}
        return {"Fits": pd.DataFrame.from_dict(rows, "index", columns=["losses", "mass_below"])}

    def _notes(self) -> list[str]:
        return [CIRCULAR]


@dataclass(frozen=True)
class LocationScale(ScalingModel[LocationScaleFit]):
    """Location-scale standardisation, which needs internal losses and no covariates.

    One family is fitted to the external and to the internal losses of each business line, by
    truncated likelihood. External losses are standardised by their own location and scale, and
    given the internal ones.

    Parameters
    ----------
    family : str, default "lognormal"
        Any family of `severity.fit`. Those whose names start with ``log`` are standardised on
        logs. The others multiply each amount by the ratio of the scales.
    by : str or None, default "auto"
        The column of the lines. ``"auto"`` takes ``business_line`` where there is one.
    min_losses : int, default 10
        A line with fewer losses on either side, or whose fit is on a boundary, is rescaled by
        the two fits to all lines, with a warning.
    cov : {"clustered", "sandwich", "classical"}, optional
        As in `PowerLaw`.
    reference : None
        There is no formula, so reference levels are refused.

    Notes
    -----
    With the location ``m`` and scale ``s`` of each side, an external value ``v`` becomes
    ``m_int + s_int * (v - m_ext) / s_ext``. For a family on logs ``v`` is the log amount. For any
    other it is the amount, and both locations are 0. Thresholds move in the same way.

    References
    ----------
    Giacometti, R., Rachev, S., Chernobai, A., Bertocchi, M. and Consigli, G. Practical
    operational risk.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.LocationScale(by=None).fit(market.external)
    >>> scaled = fit.scale(market.external, internal=market.internal)
    >>> len(scaled) == len(market.external)
    True
    """

    family: str = "lognormal"
    _: KW_ONLY
    by: str | None = "auto"
    min_losses: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("min_losses", self.min_losses, len(family_named(self.family).parameters) + 1)
        if not isinstance(self.by, str | None):
            raise InputError(f"by must be one column's name, or None, not {self.by!r}.")
        if self.reference:
            raise InputError("LocationScale has no formula, so it takes no reference levels.")

    @property
    def needs_internal(self) -> bool:
        """True: it scales to the internal losses in place of a target."""
        return True

    def rescale(
        self, amounts: ArrayLike, *, external: Mapping[str, float], internal: Mapping[str, float]
    ) -> float | Array:
        """Rescale amounts with given parameters, such as a paper's.

        Parameters
        ----------
        amounts : float or array-like
            External amounts or thresholds.
        external, internal : mapping
            The family's parameters on each side, named as in `severity.from_params`.

        Returns
        -------
        float or numpy.ndarray
        """
        family, values = family_named(self.family), np.asarray(amounts)
        if values.dtype.kind not in "fiu" or not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("The amounts must be finite numbers that are not negative.")
        etas = eta_of(family, external), eta_of(family, internal)
        return np.exp(family.rescale(logs(values.astype(float)), *etas))

    def formulas(self) -> dict[str, str]:
        return {}

    def estimate(self, sample: Sample) -> LocationScaleFit:
        table, by = sample.table, self.by
        if by == "auto":
            by = "business_line" if "business_line" in table else None
        require_columns(table, [by] if by else [], "the loss table", "Add it, or set by=None.")
        errors = choose_covariance(table, self.cov)
        fits = {ALL: fit_all(self.family, table, self.min_losses, "external", errors.kind)}
        fits |= fit_lines(self.family, table, by, self.min_losses, errors.kind)
        parts = [
            Coefficients.of(
                {name: list(f.params.index)},
                [f.params],
                f.cov_params().to_numpy(),
                f.coefficients.df.min(),
            )
            for name, f in fits.items()
        ]
        fit = LocationScaleFit(
            model=self,
            fits=fits,
            by=by,
            llf=np.nan,
            nobs=len(table),
            converged=True,
            cov_type=errors.label,
            _coefficients=reduce(Coefficients.beside, parts),
            designs={},
            data=table,
            banks=sample.banks,
        )
        used, llf = _fit_names(table, by, fits), 0.0
        for name in sorted(set(used)):
            fitted, rows = fits[name].untruncated, used == name
            each = fitted.logpdf(table["amount"][rows]) - fitted.logsf(thresholds_of(table)[rows])
            llf += float(weights_of(table)[rows] @ each)
            warn_of_fit(fits[name], f"External losses, {name}")
        return replace(fit, llf=llf, converged=all(fits[name].converged for name in set(used)))
