"""The hierarchical model's priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from opscale.data.checks import check_number
from opscale.errors import InputError, check_choice

Normal = tuple[float, float] | None


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Weakly informative normal priors for `HierarchicalModel`.

    Each is a mean and a standard deviation, or None for no prior. They are judgements. They keep
    a Pareto-like sample from running away, and matter little once the data can speak.

    Parameters
    ----------
    elasticity : (float, float), default (0.4, 0.4)
        The size elasticity of a loss. Several sizes share the mean equally.
    shape : (float, float), default (0, 0.7)
        The generalised gamma's Q: 0 is the lognormal, and below 0 the tail is Pareto.
    log_bank_sd : (float, float), default (-0.7, 0.7)
        The log standard deviation of the banks' effects on a log loss.
    trend : (float, float), default (0, 1)
        The change of a log loss, and of a log count, in a decade.
    midpoint : (float, float), default (1.5, 2)
        The reporting curve's midpoint, in logs above the threshold.
    log_curve_spread : (float, float), default (-0.3, 1)
        The log of that curve's spread.
    location : (float, float), default (0, 5)
        The mean location less the mean of the recorded log losses.
    log_spread : (float, float), default (0.5, 1.5)
        The mean log standard deviation of a log loss.
    covariate : (float, float), default (0, 2)
        The effect of one standard deviation of any other numeric covariate.
    category : (float, float), default (0, 0.5)
        The effects of a category's levels about their mean. The standard deviation is estimated,
        and this one counts as two more levels.
    frequency_elasticity : (float, float), default (0.6, 0.5)
        The size elasticity of the number of losses.
    log_frequency_sd : (float, float), default (-0.7, 1)
        The log standard deviation of the banks' effects on a log count.
    log_dispersion : (float, float), default (-2, 1.5)
        The log of the negative binomial's dispersion.

    Examples
    --------
    >>> import opscale as ops
    >>> ops.scaling.Priors(elasticity=(0.25, 0.1), trend=None).elasticity
    (0.25, 0.1)
    """

    elasticity: Normal = (0.4, 0.4)
    shape: Normal = (0.0, 0.7)
    log_bank_sd: Normal = (-0.7, 0.7)
    trend: Normal = (0.0, 1.0)
    midpoint: Normal = (1.5, 2.0)
    log_curve_spread: Normal = (-0.3, 1.0)
    location: Normal = (0.0, 5.0)
    log_spread: Normal = (0.5, 1.5)
    covariate: Normal = (0.0, 2.0)
    category: Normal = (0.0, 0.5)
    frequency_elasticity: Normal = (0.6, 0.5)
    log_frequency_sd: Normal = (-0.7, 1.0)
    log_dispersion: Normal = (-2.0, 1.5)

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if (prior := getattr(self, name)) is None:
                continue
            if not isinstance(prior, tuple | list) or len(prior) != 2:
                raise InputError(
                    f"The prior {name} must be a mean and a standard deviation, such as "
                    f"(0.4, 0.4), or None, not {prior!r}."
                )
            mean = check_number(f"The mean of the prior {name}", prior[0])
            sd = check_number(f"The standard deviation of the prior {name}", prior[1], 0)
            if name == "category" and mean:
                raise InputError("The levels of a category vary about their own mean. Give 0.")
            object.__setattr__(self, name, (mean, sd))

    @classmethod
    def of(cls, priors: Priors | Mapping[str, Normal]) -> Priors:
        """Priors as they are, or the defaults with some replaced.

        Parameters
        ----------
        priors : Priors or mapping
            By name. False, which a study file can write, stands for None.
        """
        if isinstance(priors, Priors):
            return priors
        if not isinstance(priors, Mapping):
            raise InputError(
                'priors must be Priors(), or a mapping such as {"elasticity": (0.3, 0.2)}.'
            )
        for name in priors:
            check_choice("A prior", name, [field.name for field in fields(cls)])
        return cls(**{k: None if v is False else v for k, v in priors.items()})  # type: ignore[comparison-overlap]

    def table(self) -> pd.DataFrame:
        """The mean and the standard deviation of each prior, with NaN where there is none."""
        rows = {f.name: getattr(self, f.name) or (np.nan, np.nan) for f in fields(self)}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd"])
