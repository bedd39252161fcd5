"""The figures by which a loaded fit is compared with the one that was saved."""

import numpy as np
import pandas as pd

import opscale as ops

TARGET = {"assets": 3e10}
LEVELS = [0.1, 0.5, 0.99]
PLAIN = [
    "llf",
    "nobs",
    "pvalue",
    "statistic",
    "value",
    "lower",
    "upper",
    "sigma",
    "rho",
    "tail",
    "midpoint",
    "failed",
]
CALLS = {
    "params": lambda fit, losses: fit.params,
    "bse": lambda fit, losses: fit.bse,
    "conf_int": lambda fit, losses: fit.conf_int(),
    "table": lambda fit, losses: fit.table,
    "scaled": lambda fit, losses: fit.scale(losses, TARGET)[["amount", "threshold", "weight"]],
    "pooled": lambda fit, losses: fit.scale(losses, internal=losses[::2])["amount"],
    "factors": lambda fit, losses: fit.factors(losses[:3], TARGET),
    "elasticity": lambda fit, losses: list(vars(fit.elasticity()).values()),
    "quantiles": lambda fit, losses: fit.quantiles(TARGET, LEVELS, threshold=1e6),
    "ppf": lambda fit, losses: fit.distribution.ppf(LEVELS),
    "frequency": lambda fit, losses: fit.frequency(TARGET),
    "smoothed": lambda fit, losses: fit.smoothed,
    "weights": lambda fit, losses: fit.weights(losses),
    "selected": lambda fit, losses: fit.fit.params,
    "losses": lambda fit, losses: fit.losses["amount"],
} | {name: lambda fit, losses, name=name: getattr(fit, name) for name in PLAIN}


def figure(name, fit, losses):
    """One figure as a flat list of numbers."""
    found = CALLS[name](fit, losses)
    if isinstance(found, pd.DataFrame):
        found = found.select_dtypes("number")
    return np.ravel(np.asarray(found, dtype=float)).tolist()


def figures(fit, losses):
    """Every figure that this kind of fit has."""
    found = {}
    for name in CALLS:
        try:
            found[name] = figure(name, fit, losses)
        except (AttributeError, TypeError, ValueError, ops.InputError):
            continue
    return found
