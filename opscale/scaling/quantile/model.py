"""Scaling by quantile regression, after Cope and Labbi (2008)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array
from opscale.data.checks import check_number
from opscale.data.losses import logs, thresholds_of, weights_of
from opscale.errors import InferenceWarning, InputError, ModelWarning, warn
from opscale.estimation.coefficients import confidence_level
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.results import Coefficients
from opscale.scaling.base import ScalingFit
from opscale.scaling.model import ScalingModel
from opscale.scaling.protocol import Matrices, Sample
from opscale.scaling.quantile.solver import regress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GAP = 1e-4  # in logs between neighbouring quantiles, so that the matching can be undone


def _equation(level: float) -> str:
    return "location" if level == 0.5 else f"q{100 * level:g}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileScalingFit(ScalingFit):
    """A fitted `QuantileScaling`.

    The median's equation is ``location``, and the others are ``q10``, ``q90`` and so on. There
    is no likelihood, so ``llf`` is NaN.
    """

    model: QuantileScaling

    def elasticities(
        self, column: str | None = None, level: float = 0.95, *, alpha: float | None = None
    ) -> pd.DataFrame:
        """The elasticity of each quantile.

        Parameters
        ----------
        column, level
            As in `elasticity`.
        alpha : float, optional
            One minus ``level``, as in statsmodels. Give one or the other.

        Returns
        -------
        pandas.DataFrame
            Columns ``value``, ``se``, ``lower``, ``upper`` and ``pvalue``, by quantile.
        """
        level = confidence_level(level, alpha)
        rows = [self._linear(gradient, level) for gradient in self._slopes(column)]
        return pd.DataFrame(rows, pd.Index(self.model.levels, name="level"))

    def shift_test(self, column: str | None = None) -> pd.DataFrame:
        """Whether size only shifts the log losses, or shifts and stretches them.

        Under a shift every quantile has one elasticity. Under a shift and scale the
        elasticities lie on a line in the log quantiles. These are Wald tests of those claims.

        Parameters
        ----------
        column : str, optional
            As in `elasticity`.

        Returns
        -------
        pandas.DataFrame
            ``statistic`` (F), ``df`` and ``pvalue`` for ``"shift against shift-and-scale"``,
            and for each of the two against free elasticities. A small p-value rejects the first.
        """
        slopes = self._slopes(column)
        values = slopes @ self._coefficients.values
        covariance = slopes @ self._coefficients.covariance @ slopes.T
        precision, k = np.linalg.pinv(covariance, hermitian=True), len(values)
        losses = self.require_data()
        typical = weights_of(losses) @ self._raw(self.design_matrices(losses)) / self.nobs
        line = np.column_stack([np.ones(k), typical - typical.mean()])

        def wald_of(shape: Array) -> float:
            best = np.linalg.lstsq(shape.T @ precision @ shape, shape.T @ precision @ values)[0]
            return float((values - shape @ best) @ precision @ (values - shape @ best))

        shift, both = wald_of(line[:, :1]), wald_of(line)
        tests = {
            "shift against shift-and-scale": (max(shift - both, 0.0), 1),
            "shift against free": (shift, k - 1),
            "shift-and-scale against free": (both, k - 2),
        }
        # Hotelling's correction, since few banks estimate the covariance poorly.
        banks = min(self._coefficients.df.min(), 1e9)
        left = banks - (k - 1) + 1
        testable = left > 0 and not any(map(self._coefficients.unsupported_along, slopes))
        rows = {}
        for name, (wald, df) in tests.items():
            statistic = wald / df * left / banks if testable else np.nan
            rows[name] = statistic, df, float(special.fdtrc(df, left, statistic))
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "pvalue"])

    def _plot(self) -> Figure:
        """The elasticity of each quantile with its interval, beside the fitted quantiles."""
        from opscale.estimation import plotting

        losses = self.require_data()
        if not self.size_columns:
            return super()._plot()
        figure, (left, right) = plotting.panels(2)
        table = self.elasticities(self.size_columns[0])
        left.fill_between(
            table.index, table["lower"], table["upper"], color=plotting.BLUE, alpha=0.2
        )
        left.plot(table.index, table["value"], "o-", color=plotting.BLUE)
        left.axhline(0, color=plotting.GREY, linewidth=1)
        left.set(xlabel="Quantile level", ylabel="Size elasticity", title="With 95% intervals")
        size = self.size_columns[0]
        shown = losses.sort_values("amount").iloc[plotting.thinned(self.nobs)]
        grid = np.geomspace(shown[size].min(), shown[size].max(), 12)
        lines = [
            self._raw(self.design_matrices(shown.assign(**{size: v}))).mean(axis=0) for v in grid
        ]
        right.plot(shown[size], shown["amount"], ".", color=plotting.GREY, alpha=0.3, markersize=3)
        right.plot(grid, np.exp(lines), color=plotting.BLUE)
        right.set(xlabel=plotting.literal(size), ylabel="Loss", title="Fitted quantiles")
        plotting.money_axis(right)
        plotting.money_axis(right, "y")
        return figure

    def _positions(self) -> Array:
        terms = self.designs["location"].terms
        return np.array(
            [self._coefficients.positions(_equation(q), terms) for q in self.model.levels]
        )

    def _slopes(self, column: str | None) -> Array:
        median = self._slope(self._size_column(column), in_logs=True)[1]
        positions = self._positions()
        slopes = np.zeros((len(positions), len(median)))
        np.put_along_axis(slopes, positions, median[positions[self.model.levels.index(0.5)]], 1)
        return slopes

    def _raw(self, matrices: Matrices) -> Array:
        return matrices["location"] @ self._coefficients.values[self._positions()].T

    def _knots(self, matrices: Matrices, floors: Array) -> Array:
        """Each row's log threshold and quantiles, rearranged so that none cross."""
        quantiles = np.maximum(np.sort(self._raw(matrices), axis=1), floors[:, None])
        # With no threshold, a knot at a fixed distance makes the lowest part a plain shift.
        knots = np.column_stack(
            [np.where(np.isfinite(floors), floors, quantiles[:, 0] - 1), quantiles]
        )
        gaps = _GAP * np.arange(knots.shape[1])
        return np.maximum.accumulate(knots - gaps, axis=1) + gaps

    def transform(
        self, amounts: Array, source: Matrices, target: Matrices, losses: pd.DataFrame
    ) -> Array:
        floors, y = logs(thresholds_of(losses)), np.log(amounts)
        here = self._knots(source, floors)
        return amounts * np.exp(_between(y, here, self._knots(target, floors) - here))

    def residuals(self) -> pd.Series:
        losses = self.require_data()
        knots = self._knots(self.design_matrices(losses), logs(thresholds_of(losses)))[:, 1:]
        y, z = np.log(losses["amount"].to_numpy()), special.ndtri(self.model.levels)
        beyond = (
            (y - np.clip(y, knots[:, 0], knots[:, -1])) * np.ptp(z) / np.ptp(knots, axis=1).mean()
        )
        return self._by_loss(_between(y, knots, np.broadcast_to(z, knots.shape)) + beyond)

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        return "Quantile scaling"

    def _tables(self) -> dict[str, pd.DataFrame]:
        sizes = self.size_columns
        return {"Shift, or shift and scale": self.shift_test(sizes[0])} if sizes else {}

    def _notes(self) -> list[str]:
        if not thresholds_of(self.require_data()).any():
            return []
        return [
            "These are quantiles of the losses above the threshold, which stays where it is. Their "
            "elasticities are flatter than the size effect on all losses."
        ]


def _between(y: Array, knots: Array, values: Array) -> Array:
    """Linear interpolation with each row's own knots, constant beyond the ends."""
    rows = np.arange(len(y))
    at = np.clip((y[:, None] >= knots).sum(axis=1) - 1, 0, knots.shape[1] - 2)
    share = np.clip((y - knots[rows, at]) / (knots[rows, at + 1] - knots[rows, at]), 0, 1)
    return (1 - share) * values[rows, at] + share * values[rows, at + 1]


@dataclass(frozen=True)
class QuantileScaling(ScalingModel[QuantileScalingFit]):
    r"""Quantile regression of log losses, after Cope and Labbi (2008). It assumes no family.

    A loss goes to the same quantile of the target's recorded losses. Quantiles that cross are
    sorted, the matching is linear in logs between them, and beyond the highest a loss moves as
    that quantile does. The threshold stays.

    Parameters
    ----------
    formula : str
        The covariates, such as ``"log(assets) + business_line"``.
    levels : sequence of float
        The quantiles to fit: at least three, and the median among them.
    cov, reference
        As in `TruncatedRegression`.

    Notes
    -----
    At each level :math:`\tau`, the coefficients minimise the weighted check function

    .. math::

        \sum_i w_i \, \rho_\tau(\log X_i - x_i'\beta_\tau),
        \qquad \rho_\tau(u) = u \, (\tau - 1\{u < 0\}).

    The linear programme is solved exactly, and the covariance is Powell's kernel sandwich.

    References
    ----------
    Cope, E. and Labbi, A. (2008). Operational loss scaling by exposure indicators: evidence from
    the ORX database. Journal of Operational Risk 3.

    Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46.

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_banks=60, n_losses=2000)
    >>> fit = ops.QuantileScaling("log(assets)", levels=(0.25, 0.5, 0.9)).fit(market.external)
    >>> fit.elasticities().index.tolist()
    [0.25, 0.5, 0.9]
    """

    formula: str
    _: KW_ONLY
    levels: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = np.ravel(self.levels).tolist()
        levels = sorted({round(check_number("A level", q, 0, 1), 6) for q in given})
        if len(levels) < 3 or 0.5 not in levels:
            raise InputError("levels needs at least three quantiles, with 0.5 among them.")
        object.__setattr__(self, "levels", tuple(levels))

    def formulas(self) -> dict[str, str]:
        return {"location": self.formula}

    def estimate(self, sample: Sample) -> QuantileScalingFit:
        table, x, levels = sample.table, sample.matrices["location"], np.array(self.levels)
        errors = choose_covariance(table, self.cov)
        found = regress(np.log(table["amount"].to_numpy()), x, weights_of(table), levels, errors)
        if np.ptp(thresholds_of(table)) > 0:
            warn(
                ModelWarning(
                    "The losses have different thresholds, which quantile regression cannot tell "
                    "from a size effect. Keep those above the highest, or use TruncatedRegression."
                )
            )
        if (beyond := len(table) * min(levels[0], 1 - levels[-1])) < 3 * x.shape[1]:
            warn(
                InferenceWarning(
                    f"Only about {beyond:.0f} losses lie beyond the outermost quantile, for "
                    f"{x.shape[1]} coefficients. Use levels nearer the median, or fewer terms."
                )
            )
        if (tied := table["amount"].value_counts().iloc[0] / len(table)) > max(
            0.05, 2 / len(table)
        ):
            warn(
                InferenceWarning(
                    f"{tied:.0%} of the losses share one amount. A quantile that falls on it has "
                    "no slope and far too small an error. Use unrounded amounts, or "
                    "TruncatedRegression."
                )
            )
        terms: dict[str, Any] = {
            _equation(q): sample.designs["location"].terms for q in self.levels
        }
        return QuantileScalingFit(
            model=self,
            llf=np.nan,
            nobs=len(table),
            converged=True,
            cov_type=errors.label,
            _coefficients=Coefficients.of(terms, list(found.beta), found.covariance, errors.df()),
            designs=sample.designs,
            data=table,
            banks=sample.banks,
        )
