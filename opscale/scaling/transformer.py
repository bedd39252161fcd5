"""Any scaling model as a scikit-learn transformer."""

from __future__ import annotations

from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from opscale.errors import InputError


class ScalingTransformer(TransformerMixin, BaseEstimator):
    """A step of a pipeline that takes a loss table and gives it back scaled.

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
    """

    def __init__(
        self,
        model: Any,
        target: Any = None,
        banks: pd.DataFrame | None = None,
        internal: pd.DataFrame | None = None,
    ) -> None:
        self.model, self.target, self.banks, self.internal = model, target, banks, internal

    def fit(self, X: pd.DataFrame, y: Any = None) -> ScalingTransformer:
        """Fit the model to a loss table. ``y`` is there for the pipeline's other steps."""
        if (self.target is None) == (self.internal is None):
            raise InputError("Give either target=, or internal= for LocationScale.")
        self.fit_ = self.model.fit(X, self.banks)
        return self

    def transform(self, X: pd.DataFrame) -> pd.DataFrame:
        """Scale a loss table to the target."""
        check_is_fitted(self)
        if self.internal is not None:
            return self.fit_.scale(X, internal=self.internal)
        return self.fit_.scale(X, self.target)
