"""The published power law: least squares of log losses on covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opscale.data.banks import bank_codes
from opscale.data.checks import require_columns
from opscale.data.losses import thresholds_of, weights_of
from opscale.errors import (
    InputError,
    ModelWarning,
    listing,
    warn,
)
from opscale.estimation.autodiff import inverse_mills
from opscale.estimation.covariance import choose_covariance
from opscale.estimation.design import check_references
from opscale.estimation.results import Coefficients
from opscale.regimes.model import MarkovRegimes
from opscale.regimes.periods import REGIME
from opscale.scaling.from_coefficients import (
    given_design,
    given_errors,
    location_terms,
)
from opscale.scaling.power_law import least_squares
from opscale.scaling.power_law.first_stage import (
    StagedSample,
    find_regimes,
    first_stage,
    read_regimes,
)
from opscale.scaling.power_law.fit import PowerLawFit
from opscale.scaling.power_law.specification import (
    PowerLawSpecification,
    RegimesLike,
    shih_divisor,
)
from opscale.scaling.protocol import Sample
from opscale.selection.heckman.diagnostics import (
    MILLS,
    check_rho,
    sigma_and_rho,
    with_mills,
)


@dataclass(frozen=True)
class PowerLaw(PowerLawSpecification[PowerLawFit]):
    """Log-linear regression of losses on size: the power law of Shih and others (2000).

    It regresses log losses on the formula, and scales a loss and its threshold by
    ``exp((x_target - x_source)' beta)``. It ignores thresholds, which flattens the size
    effect: use it to replicate, and `HierarchicalModel` to scale.

    Parameters
    ----------
    formula : str
        The covariates, such as ``"log(assets) + business_line"``.
    effects : {"pooled", "random"}
        Least squares, or GLS with a random effect for each bank.
    selection : str, optional
        The covariates of a probit of whether a row of the bank table has any loss, such as
        ``"salary + capital_ratio"``. Its inverse Mills ratio joins the regression.
    regimes : MarkovRegimes, RegimeFit or labels by period, optional
        A specification is fitted to the losses, and again in each bootstrap draw; True stands
        for ``MarkovRegimes()``. A fit, or labels such as ``{2002: "low", 2003: "high"}``, stay
        fixed. Each formula gains the term ``regime``, and ``formula`` its interactions with
        the categorical columns, unless it names ``regime`` itself.
    winsorize, trim : mapping, optional
        Hold a covariate within its percentiles, or drop the rows beyond them:
        ``{"salary": 0.01}`` for each tail, or ``{"salary": (0, 0.99)}``.
    omit : sequence of str, optional
        Single terms to leave out of ``formula``, named as in ``params``.
    shih : str, optional
        A size column. Shih's weighted fit divides the equation by its log.
    size_unit : float, default 1
        The unit in which that size is counted before the log is taken.
    remove_selection : bool, default False
        Whether `scale` takes each loss's selection term out. By default a scaled loss keeps its
        source bank's, as in Simitzis (2012).
    cov : {"clustered", "sandwich", "classical"}, optional
        By default clustered if there is a ``bank`` column, else sandwich if there are
        weights, else classical.
    reference : mapping, optional
        The reference level of a categorical column. By default, the first in sorted order.

    Notes
    -----
    Loss ``i`` of bank ``b`` follows ``log(y_i) = x_i' beta + u_b + e_i``, where ``u_b`` is 0 unless
    ``effects="random"``. Selection adds ``theta * phi(z' gamma) / Phi(z' gamma)`` to the mean,
    with ``gamma`` from the probit. By default that term does not enter the scaling factor. With
    ``remove_selection`` the factor is divided by its exponential, so that the scaled losses have
    the mean log ``x_target' beta`` of all bank-years, selected or not.

    References
    ----------
    Shih, J., Samad-Khan, A. and Medapa, P. (2000). Is the size of an operational loss related to
    firm size? Operational Risk 2(1).

    Dahen, H. and Dionne, G. (2010). Scaling models for the severity and frequency of external
    operational loss data. Journal of Banking and Finance 34(7).

    Examples
    --------
    >>> import opscale as ops
    >>> market = ops.simulate_market(0, n_losses=500)
    >>> fit = ops.PowerLaw("log(assets)").fit(market.external)
    >>> scaled = fit.scale(market.external, market.target)
    >>> len(scaled) == len(market.external)
    True
    """

    @staticmethod
    def from_coefficients(
        coefficients: Mapping[str, Any] | pd.Series,
        *,
        errors: Mapping[str, Any] | pd.Series | None = None,
        reference: Mapping[str, Any] | None = None,
        regimes: RegimesLike = None,
    ) -> PowerLawFit:
        """A fit from a published table, which scales without the data behind it.

        Parameters
        ----------
        coefficients : mapping or pandas.Series
            Terms named as in ``params``, or a categorical column with a coefficient for each
            level: ``{"log(assets)": 0.17, "regime[high]:event_type": {"Internal Fraud": -1.5}}``.
            Only terms with a covariate that the target moves affect a scaled loss.
        errors : mapping or pandas.Series, optional
            Standard errors, named in the same way.
        reference : mapping, optional
            For a column, the level or levels that have no coefficient. A coefficient of 0 says
            the same. Any other level is refused when scaling.
        regimes : RegimeFit or labels by period, optional
            Without them, the losses need a ``regime`` column if a term uses it.

        Returns
        -------
        PowerLawFit
            Given standard errors are taken as independent, since tables print no covariances.
        """
        fixed = read_regimes(regimes)
        if isinstance(fixed, MarkovRegimes):
            raise InputError(
                "There are no losses to find regimes in. Give a fit, or labels by period."
            )
        if not isinstance(reference, Mapping | None):
            raise InputError(
                'reference must be a mapping, such as {"event_type": "External Fraud"}.'
            )
        fitted, labels = find_regimes(fixed, pd.DataFrame(), None)
        levels = {REGIME: ["low"] if labels is None else list(labels.names), **(reference or {})}
        design, values = given_design(location_terms(coefficients), levels)
        check_references([design], reference or {})
        if labels is not None and set(design.categories.get(REGIME, [None])) - set(labels.names):
            raise InputError(
                f"regimes= has the regimes {listing(labels.names)}, so the coefficients must name "
                f'those, as in "regime[{labels.names[-1]}]".'
            )
        se = given_errors(location_terms(errors), design.terms)
        return PowerLawFit(
            model=PowerLaw(design.formula, regimes=fixed),
            llf=np.nan,
            nobs=0,
            converged=True,
            cov_type="none given" if np.isnan(se).all() else "as given, taken as independent",
            rsquared=np.nan,
            sigma=np.nan,
            sigma_bank=np.nan,
            regimes=fitted,
            _standardised=np.empty(0),
            _coefficients=Coefficients.of({"location": design.terms}, values, np.diag(se**2)),
            designs={"location": design},
            data=None,
            banks=None,
            _labels=labels,
        )

    def estimate(self, sample: Sample) -> PowerLawFit:
        staged = sample if isinstance(sample, StagedSample) else StagedSample(**vars(sample))
        table, x = sample.table, sample.matrices["location"]
        y, weights = np.log(table["amount"].to_numpy()), weights_of(table)
        terms, divisor, first = (
            list(sample.designs["location"].terms),
            shih_divisor(self, table),
            None,
        )
        if staged.panel is not None and staged.selection is not None:
            first = first_stage(table, staged.panel, *staged.selection, self.cov)
            x, terms = with_mills(x, inverse_mills(first.index))[0], [*terms, MILLS]
        errors = choose_covariance(table, self.cov)
        if self.effects == "random":
            require_columns(table, ["bank"], "the loss table")
            solution = least_squares.random_effects(y, x, weights, bank_codes(table), errors)
        else:
            solution = least_squares.pooled(y, x, weights, divisor, errors)
        if thresholds_of(table).any():
            warn(
                ModelWarning(
                    "Least squares ignores the threshold, which usually flattens the size effect "
                    "and overstates a small bank's losses. Prefer HierarchicalModel."
                )
            )
        residuals = y - x @ solution.beta
        spread = np.hypot(solution.sigma * divisor, solution.sigma_bank)
        df = errors.df(len(y) - x.shape[1])
        coefficients = Coefficients.of({"location": terms}, solution.beta, solution.covariance, df)
        scaled = {"location": x / np.reshape(divisor, (-1, 1))}
        coefficients = errors.with_leverage(coefficients, scaled, weights)
        of_selection: dict[str, Any] = {}
        if first is not None and staged.selection is not None:
            coefficients = coefficients.beside(first.coefficients)
            rho = sigma_and_rho(solution.beta[-1], residuals, first.index, x[:, -1], weights)[1]
            check_rho(rho)
            of_selection = {
                "rho": rho,
                "pseudo_rsquared": first.probit.pseudo_rsquared,
                "_selection": staged.selection[0],
                "_probit_rows": first.rows,
            }
        return PowerLawFit(
            model=self,
            llf=solution.llf - float(weights @ y),
            nobs=len(y),
            converged=(first is None or first.probit.maximum.converged)
            and (staged.regimes is None or staged.regimes.converged),
            cov_type=errors.label,
            rsquared=least_squares.rsquared(
                y, residuals, weights, overall=self.effects == "random"
            ),
            sigma=solution.sigma,
            sigma_bank=solution.sigma_bank,
            regimes=staged.regimes,
            _standardised=residuals / np.where(spread > 0, spread, 1),
            _coefficients=coefficients,
            designs=sample.designs,
            data=table,
            banks=sample.banks,
            _labels=staged.labels,
            _limits=staged.limits,
            **of_selection,
        )
