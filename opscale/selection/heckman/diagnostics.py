"""Diagnostics of a selection model: exclusion, collinearity, rho and the test of bias."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from opscale._typing import Array
from opscale.errors import IdentificationWarning, InputError, ModelWarning, warn
from opscale.estimation.coefficients import Coefficients
from opscale.estimation.likelihood import Block
from opscale.estimation.summary import p_value

MILLS = "inverse_mills"
_INFLATION = 10  # the usual limit for a variance inflation factor


def check_exclusion(selection: Collection[str], outcome: Collection[str]) -> None:
    """Warn unless some column explains selection alone."""
    if set(selection) <= set(outcome):
        warn(
            IdentificationWarning(
                "There is no exclusion restriction: every covariate of the selection equation "
                "also explains the outcome, so the correction rests on normality alone. Add "
                "a covariate that affects selection but not the outcome."
            )
        )


def with_mills(matrix: Array, mills: Array) -> tuple[Array, Block]:
    """The covariates with the Mills term last, and their orthonormal form."""
    both = np.column_stack([matrix, mills])
    if len(both) <= both.shape[1]:
        raise InputError(
            f"There are too few selected rows: {len(both)}, for {both.shape[1]} coefficients. "
            "Add data or use fewer terms."
        )
    try:
        block = Block.of(both)
        # The last pivot is the spread of the Mills term that the covariates leave unexplained.
        left = 1 / abs(block.to_coefficients[-1, -1])
    except np.linalg.LinAlgError:
        left = 0.0
    if not left > 1e-7 * mills.max():
        raise InputError(
            "The inverse Mills term is a combination of the other terms, so selection cannot be "
            "told apart from them. Add a covariate that affects selection but not the outcome."
        )
    inflation = mills.var() / left**2
    if inflation > _INFLATION:
        warn(
            IdentificationWarning(
                "The inverse Mills term is nearly collinear with the other terms (variance "
                f"inflation {inflation:,.0f}), so the correction is unstable and its test is weak. "
                "Add a strong covariate that affects selection but not the outcome."
            )
        )
    return both, block


def sigma_and_rho(
    slope: float, residuals: Array, index: Array, mills: Array, weights: Array
) -> tuple[float, float]:
    """The outcome's standard deviation and correlation with selection, from a second step."""
    variance = np.average(residuals**2 + slope**2 * mills * (mills + index), weights=weights)
    return float(np.sqrt(variance)), float(slope / np.sqrt(variance))


def check_rho(rho: float) -> None:
    """Warn of a two-step estimate of the correlation outside [-1, 1]."""
    if abs(rho) > 1:
        warn(
            ModelWarning(
                f"The two-step estimate of rho is {rho:.3f}, outside [-1, 1]. The selection model "
                "is weakly identified or wrong: do not rely on the correction before you have "
                "strengthened the selection equation."
            )
        )


def verdict(coefficients: Coefficients, equation: str) -> str:
    """Say in plain words what the coefficient of the Mills term shows."""
    (at,) = coefficients.positions(equation, [MILLS])
    slope = coefficients.linear(np.eye(len(coefficients.names))[at], 0.95)
    evidence = f"the inverse Mills term is {slope}, p-value {p_value(slope.pvalue)}"
    if np.isnan(slope.pvalue):
        return f"Selection bias could not be tested: {evidence}."
    if slope.pvalue < 0.05:
        return (
            f"There is evidence of selection bias: {evidence}. What is observed is "
            f"{'larger' if slope.value > 0 else 'smaller'} than its covariates alone imply, and "
            "the coefficients are corrected for that."
        )
    return (
        f"There is no evidence of selection bias at the 5% level: {evidence}. That does not "
        "prove its absence: any value in the interval is compatible with the data."
    )
