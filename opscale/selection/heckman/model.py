"""Heckman's (1979) selection model, for any data."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.data.checks import (
    check_number,
    numbers,
    refuse_rows,
    require_columns,
    require_table,
)
from opscale.data.losses import weights_of
from opscale.errors import InputError, check_choice, collect
from opscale.estimation.autodiff import inverse_mills
from opscale.estimation.coefficients import Coefficients
from opscale.estimation.covariance import choose_covariance, warn_of_thin_support
from opscale.estimation.design import Design, build_design, check_references
from opscale.estimation.formula import parse, sides
from opscale.estimation.model import Model
from opscale.estimation.results import RegressionFit, required
from opscale.selection.heckman.diagnostics import MILLS, check_exclusion, check_rho, verdict
from opscale.selection.heckman.estimators import Rows, fit_probit, maximum_likelihood, two_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeckmanFit(RegressionFit):
    """A fitted `Heckman` model, with the equations ``outcome`` and ``selection``.

    The outcome's term ``inverse_mills`` is ``rho * sigma`` under either method. ``nobs``
    counts every row. The two-step ``llf`` is the likelihood at those estimates, not its maximum.

    Attributes
    ----------
    model : Heckman
    sigma, rho : float
        The standard deviation of the outcome's error, and its correlation with selection's.
    sigma_se, rho_se : float
        Their standard errors under maximum likelihood, and otherwise NaN.
    n_selected : int
        The number of rows with an outcome.
    pseudo_rsquared : float
        McFadden's, for the probit on its own.
    rsquared : float
        The share of the selected outcomes' variance that the fit explains.
    """

    model: Heckman
    sigma: float
    rho: float
    sigma_se: float
    rho_se: float
    n_selected: int
    pseudo_rsquared: float
    rsquared: float
    _references: dict[str, str]
    _residuals: Array | None
    _index: Array
    _weights: Array
    _design: Design | None = None
    _observed: pd.Series | None = None

    @property
    def resid(self) -> pd.Series:
        """The selected rows' outcomes less their `fittedvalues`."""
        index = None if self._observed is None else self._observed.index
        return pd.Series(required(self._residuals), index, name="residual", copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The selected rows' mean outcomes, given that they were selected."""
        return (required(self._observed) - required(self._residuals)).rename("fitted")

    def predict(self, table: pd.DataFrame) -> pd.Series:
        """Each row's mean outcome in the whole population, without the selection term.

        Parameters
        ----------
        table : pandas.DataFrame
            Rows with the outcome's covariates.
        """
        if self._design is None:
            raise InputError("This fit was saved without its design. Fit the model again.")
        matrix = self._design.matrix(require_table(table, "the table"))
        values = matrix @ self._coefficients.values[: matrix.shape[1]]
        return pd.Series(values, table.index, name="predicted")

    @property
    def verdict(self) -> str:
        """What the fit says of selection bias, in plain words."""
        return verdict(self._coefficients, "outcome")

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """The selected rows' residuals against their selection probability, and a QQ plot.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, one for each panel. A single Axes gets the first panel.
        """
        from opscale.estimation.plotting import draw, residual_plot

        residuals, probability = required(self._residuals), special.ndtr(self._index)
        scaled = residuals / np.sqrt(np.average(residuals**2, weights=self._weights))
        label = "Probability of selection"
        return draw(residual_plot, scaled, self._weights, probability, label, False, ax=ax)

    @property
    def title(self) -> str:
        """The method's name, which heads its summary."""
        two = self.model.method == "two-step"
        return f"Heckman selection, {'two-step' if two else 'maximum likelihood'}"

    def without_data(self) -> Self:
        """A copy without the residuals, or anything else that has a value for each row."""
        empty, kept = np.empty(0), self._summary_parts()
        return replace(
            self,
            _design=None,
            _observed=None,
            _residuals=None,
            _index=empty,
            _weights=empty,
            _kept=kept,
        )

    def _n_parameters(self) -> int:
        return len(self._coefficients.names) + 1  # the Mills term stands for rho; sigma is extra

    def _facts(self) -> dict[str, Any]:
        def shown(value: float, se: float) -> Any:
            return value if np.isnan(se) else f"{value:.4f} (se {se:.4f})"

        facts = {
            "Formula, outcome": self.model.outcome,
            "Formula, selection": self.model.selection,
        }
        facts |= {f"Reference {name}": level for name, level in self._references.items()}
        if np.ptp(self._weights):
            facts["Sampling weights"] = "the column 'weight'"
        return (facts | super()._facts()) | {
            "Selected rows": self.n_selected,
            "Pseudo R-squared, selection": self.pseudo_rsquared,
            "R-squared, outcome": self.rsquared,
            "Sigma": shown(self.sigma, self.sigma_se),
            "Rho": shown(self.rho, self.rho_se),
        }

    def _notes(self) -> list[str]:
        return [self.verdict]


@dataclass(frozen=True)
class Heckman(Model):
    """Heckman's sample-selection model (Tobit type II), by two steps or maximum likelihood.

    Parameters
    ----------
    outcome : str
        Such as ``"log(wage) ~ education"``. Its columns may be empty on rows not selected.
    selection : str
        Such as ``"works ~ education + children"``, with 0 or 1 on the left.
    method : {"two-step", "ml"}
        Two steps with Heckman's corrected covariance, or full maximum likelihood. The latter
        gives the maximum reached from the two-step estimates, and warns of a higher one.
    start_rho : float, optional
        Start the likelihood's search from this correlation instead.
    cov : {"clustered", "sandwich", "classical"}, optional
        By default clustered if there is a ``bank`` column, else sandwich if there are
        weights, else classical. Each allows for the error of the first step.
    reference : mapping, optional
        The reference level of a categorical column.

    Notes
    -----
    The outcome ``y = x b + e`` is observed where ``w g + u > 0``. The errors are bivariate normal
    with standard deviations ``sigma`` and 1 and correlation ``rho``, so that::

        E[y | observed] = x b + rho * sigma * phi(w g) / Phi(w g)

    The last ratio is the inverse Mills ratio, which the two-step method takes from a probit.

    References
    ----------
    Heckman (1979). Sample selection bias as a specification error. Econometrica 47(1).

    Greene (1981). Sample selection bias as a specification error: comment. Econometrica 49(3).

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import opscale as ops
    >>> x, z, u, e = np.random.default_rng(0).normal(size=(4, 2000))
    >>> data = pd.DataFrame({"x": x, "z": z, "seen": x + z + u > 0, "y": 2 * x + u + e})
    >>> fit = ops.selection.Heckman("y ~ x", "seen ~ x + z").fit(data)
    >>> round(fit.params["outcome", "x"]), round(fit.params["outcome", "inverse_mills"])
    (2, 1)
    """

    outcome: str
    selection: str
    method: Literal["two-step", "ml"] = "two-step"
    _: KW_ONLY
    start_rho: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("two-step", "ml"))
        _sides(self.outcome)
        _sides(self.selection)
        if self.start_rho is not None:
            check_number("start_rho", self.start_rho, -1, 1)
            if self.method != "ml":
                raise InputError('start_rho starts the likelihood\'s search. Add method="ml".')

    def fit(self, data: pd.DataFrame) -> HeckmanFit:
        """Fit the model.

        Parameters
        ----------
        data : pandas.DataFrame
            Every row, selected or not. A column ``weight`` holds sampling weights, unless a
            formula uses it.

        Returns
        -------
        HeckmanFit
        """
        with collect() as caught:
            fit = self._fit(require_table(data, "the data"))
        return replace(fit, warnings=tuple(caught))

    def _fit(self, data: pd.DataFrame) -> HeckmanFit:
        (y_name, x_formula), (seen_name, w_formula) = _sides(self.outcome), _sides(self.selection)
        of_outcome = parse(f"{y_name} + {x_formula}").columns
        used = [*of_outcome, *parse(f"{seen_name} + {w_formula}").columns]
        require_columns(data, used, "the data", "Add it, or change the formula.")
        seen = _selected(data, seen_name)
        selected = data.loc[seen, of_outcome]
        outcome, x = build_design(x_formula, selected, self.reference)
        selection, w = build_design(w_formula, data, self.reference)
        check_references([outcome, selection], self.reference)
        check_exclusion(selection.columns, outcome.columns)
        if MILLS in outcome.terms:
            raise InputError(f"The model adds the term {MILLS!r} itself. Remove or rename it.")

        sampling = _sampling(data, used)
        errors = choose_covariance(sampling, self.cov)
        rows = Rows(seen, weights_of(sampling), _values(selected, y_name), x)
        probit = fit_probit(seen, w, rows.weights, selection.terms)
        solution = two_step(rows, probit, errors)
        if self.method == "ml":
            solution = maximum_likelihood(rows, probit, solution, errors, self.start_rho)
        check_rho(solution.rho)

        index, weights = (w @ solution.gamma)[seen], rows.weights[seen]
        residuals = rows.y - x @ solution.beta[:-1] - solution.beta[-1] * inverse_mills(index)
        total = weights @ (rows.y - np.average(rows.y, weights=weights)) ** 2
        terms = {"outcome": [*outcome.terms, MILLS], "selection": list(selection.terms)}
        levels = selection.categories | outcome.categories
        values = [solution.beta, solution.gamma]
        coefficients = Coefficients.of(terms, values, solution.covariance, errors.df())
        # A row that was not selected says nothing of the outcome.
        second = np.zeros((len(data), x.shape[1] + 1))
        second[seen] = np.column_stack([x, inverse_mills(index)])
        matrices = {"outcome": second, "selection": w}
        coefficients = errors.with_leverage(coefficients, matrices, rows.weights)
        warn_of_thin_support(coefficients, sampling)
        return HeckmanFit(
            model=self,
            llf=solution.llf,
            nobs=len(data),
            converged=solution.converged,
            cov_type=errors.label,
            sigma=solution.sigma,
            rho=solution.rho,
            sigma_se=solution.sigma_se,
            rho_se=solution.rho_se,
            n_selected=len(index),
            pseudo_rsquared=probit.pseudo_rsquared,
            rsquared=float(1 - weights @ residuals**2 / total),
            _coefficients=coefficients,
            _design=outcome,
            _observed=pd.Series(rows.y, selected.index),
            _references={name: str(found[0]) for name, found in levels.items()},
            _residuals=residuals,
            _index=index,
            _weights=weights,
        )


def _sides(formula: str) -> tuple[str, str]:
    """The checked left and right of a formula."""
    left, right = sides(formula) if isinstance(formula, str) else ("", "")
    if not (left and right) or len(parse(f"0 + {left}").formula) != 1:
        raise InputError(
            f'A formula here has one column, "~" and the covariates, as in "y ~ x + z", not '
            f"{formula!r}."
        )
    if repeated := set(parse(left).columns) & set(parse(right).columns):
        raise InputError(
            f"The formula {formula!r} has {min(repeated)!r} on both sides. Remove one."
        )
    return left, right


def _values(data: pd.DataFrame, left: str) -> Array:
    values = Design(f"0 + {left}", {}).evaluate(data)[0]
    if values.shape[1] != 1:
        raise InputError(f"{left!r} must give one number for each row. Compute it as a column.")
    return values[:, 0]


def _selected(data: pd.DataFrame, left: str) -> Array:
    values = _values(data, left)
    refuse_rows(
        data, ~np.isin(values, (0, 1)), f"{left!r} is not 0 or 1", "Mark selection by 1.", values
    )
    if values.all() or not values.any():
        raise InputError(
            f"{left!r} must be 1 on some rows and 0 on others. Give the rows that were not "
            "selected as well as those that were."
        )
    return values == 1


def _sampling(data: pd.DataFrame, used: list[str]) -> pd.DataFrame:
    """The columns that say how the rows were sampled."""
    table = data[["bank"] if "bank" in data else []]
    if "weight" not in data or "weight" in used:
        return table
    weights = numbers(data, "weight")
    refuse_rows(
        data,
        ~(weights > 0),
        "Column 'weight' is not positive",
        "Give every row a positive sampling weight, or rename the column if it is not one.",
        weights,
    )
    return table.assign(weight=weights)
