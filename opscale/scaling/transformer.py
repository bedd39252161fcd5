"""Any scaling model as a scikit-learn transformer."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from opscale._typing import Array
from opscale.data.losses import weights_of
from opscale.errors import InputError, check_choice, collect
from opscale.estimation.results import Result
from opscale.scaling.distributional import DistributionalFit
from opscale.scaling.model import ScalingModel
from opscale.scaling.target import TargetLike

_LEVELS = np.arange(0.05, 1, 0.1)


# Scikit-learn's own wrapping renames columns by position, which would mislabel another table's.
class ScalingTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step of a scikit-learn pipeline that takes a loss table and gives it back scaled.

    The model's options are nested parameters, such as ``model__formula``. To choose among them,
    split by bank with ``GroupKFold``.

    Parameters
    ----------
    model : ScalingModel
        Such as ``TruncatedRegression("log(assets)")``.
    target : mapping or pandas.DataFrame, optional
        The target's covariates, as in ``scale``.
    banks : pandas.DataFrame, optional
        The bank table.
    internal : pandas.DataFrame, optional
        The internal losses, which `LocationScale` takes in place of a target.

    Attributes
    ----------
    fit_ : ScalingFit
        The fitted model.
    feature_names_in_ : numpy.ndarray
        The columns of the fitted table.
    n_features_in_ : int
        Their number.

    Examples
    --------
    >>> import opscale as ops
    >>> from sklearn.model_selection import GridSearchCV, GroupKFold
    >>> losses = ops.simulate_market(0, n_losses=600).external
    >>> step = ops.ScalingTransformer(ops.PowerLaw("log(assets)"), {"assets": 1e10})
    >>> grid = {"model__formula": ["log(assets)", "log(assets) + event_type"]}
    >>> search = GridSearchCV(step, grid, cv=GroupKFold(2)).fit(losses, groups=losses["bank"])
    >>> search.transform(losses)["assets"].unique().tolist()
    [10000000000.0]
    """

    def __init__(
        self,
        model: ScalingModel[Any],
        target: TargetLike | None = None,
        banks: pd.DataFrame | None = None,
        internal: pd.DataFrame | None = None,
    ) -> None:
        self.model, self.target, self.banks, self.internal = model, target, banks, internal

    def fit(self, X: pd.DataFrame, y: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : pandas.DataFrame
            A loss table.
        y : array-like, optional
            Not used. It is there for the pipeline's other steps.
        """
        if (self.target is None) == (self.internal is None):
            raise InputError("Give either target=, or internal= for LocationScale.")
        self.fit_ = self.model.fit(X, self.banks)
        self.feature_names_in_, self.n_features_in_ = X.columns.to_numpy(object), X.shape[1]
        self._first_row = X.iloc[:1].copy()
        return self

    def transform(self, X: pd.DataFrame) -> pd.DataFrame:
        """Scale losses to the target.

        Parameters
        ----------
        X : pandas.DataFrame
            A loss table, which need not be the fitted one.
        """
        check_is_fitted(self)
        if self.internal is not None:
            return self.fit_.scale(X, internal=self.internal)
        return self.fit_.scale(X, self.target)

    def score(self, X: pd.DataFrame, y: ArrayLike | None = None) -> float:
        """Minus the continuous ranked probability score (CRPS) of the log amounts.

        Each loss is forecast at its own covariates, so the target plays no part. A fit with a
        family forecasts its distribution above the row's threshold, and any other its median with
        the fitted residuals. The score is twice the mean quantile loss at ten levels. It is
        comparable between models, and higher is better.

        Parameters
        ----------
        X : pandas.DataFrame
            A loss table, usually of banks that were held out.
        y : array-like, optional
            Not used.
        """
        check_is_fitted(self)
        fit, table = self.fit_, self.fit_.prepare(X)
        if isinstance(fit, DistributionalFit):
            held_out = replace(fit, data=table)
            logq = np.outer(np.log1p(-_LEVELS), np.ones(len(table)))
            quantiles = np.log([held_out.amounts_at(row) for row in logq]).T
        else:
            fitted = fit.require_data()
            residuals = np.log(fitted["amount"] / fit.fittedvalues).to_numpy()
            spread = np.quantile(
                residuals, _LEVELS, weights=weights_of(fitted), method="inverted_cdf"
            )
            quantiles = np.add.outer(np.log(fit.predict(table).to_numpy()), spread)
        errors = np.log(table[["amount"]].to_numpy()) - quantiles
        losses = 2 * (errors * (_LEVELS - (errors < 0))).mean(axis=1)
        return -float(np.average(losses, weights=weights_of(table)))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """The columns that `transform` gives for a table like the fitted one.

        Parameters
        ----------
        input_features : array-like, optional
            If given, they must be the fitted table's columns.
        """
        check_is_fitted(self)
        if input_features is not None and not np.array_equal(
            input_features, self.feature_names_in_
        ):
            raise InputError("input_features is not equal to feature_names_in_. Leave it out.")
        with collect(quiet=True):
            return self.transform(self._first_row).columns.to_numpy(object)

    def set_output(self, *, transform: Literal["default", "pandas"] | None = None) -> Self:
        """Accept scikit-learn's choice of container. The result is always a pandas table.

        Parameters
        ----------
        transform : {"default", "pandas"}, optional
            Both mean the same here.
        """
        check_choice("transform", transform, (None, "default", "pandas"))
        return self

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by name.

        Parameters
        ----------
        deep : bool, default True
            Include the model's options, as ``model__formula`` and so on.
        """
        return super().get_params(deep=False) | (_options(self.model, "model") if deep else {})

    def set_params(self, **params: object) -> Self:
        """Change parameters. A model is immutable, so one with new options replaces it.

        Parameters
        ----------
        **params
            Named as in `get_params`.
        """
        nested = {name: params.pop(name) for name in list(params) if name.startswith("model__")}
        super().set_params(**params)
        self.model = _with_options(self.model, "model", nested)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False  # a loss table has named columns
        return tags


def _own_options(model: Any) -> dict[str, Any]:
    if not is_dataclass(model) or isinstance(model, Result):
        return {}
    return {field.name: getattr(model, field.name) for field in fields(model) if field.init}


def _options(model: Any, prefix: str) -> dict[str, Any]:
    """A specification's options, and those of any inside it, under scikit-learn's names."""
    found: dict[str, Any] = {}
    for name, value in _own_options(model).items():
        found |= {f"{prefix}__{name}": value} | _options(value, f"{prefix}__{name}")
    return found


def _with_options(model: Any, prefix: str, given: dict[str, Any]) -> Any:
    """A copy with every change made at once, since options may be valid only together."""
    own, changes = _own_options(model), {}
    for name in dict.fromkeys(key.removeprefix(f"{prefix}__").split("__")[0] for key in given):
        path = f"{prefix}__{name}"
        check_choice("A parameter", path, [f"{prefix}__{option}" for option in own])
        inner = {key: value for key, value in given.items() if key.startswith(f"{path}__")}
        changes[name] = _with_options(given.get(path, own[name]), path, inner)
    return replace(model, **changes) if changes else model
