"""What the scikit-learn estimators share. This module needs scikit-learn."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import column_or_1d

from .._checks import as_floats, require, require_counts, require_weights
from .._core import MAX_MU, Floats


def as_weights(sample_weight: Any, y: np.ndarray) -> Floats:
    given = np.asarray(1 if sample_weight is None else sample_weight)
    if given.shape not in ((), y.shape):
        raise ValueError(f"sample_weight has shape {given.shape}, but y has {y.shape}")
    weights = np.broadcast_to(as_floats(given, "sample_weight"), y.shape)
    require_weights(weights, "sample_weight")
    return weights


def as_counts(y: Floats, weights: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Split each fractional target between its two neighbours, which keeps its mean."""
    require((y >= 0) & (y <= MAX_MU), y, "y", f"between 0 and {MAX_MU:g}")
    low = np.floor(y)
    split = np.flatnonzero(y > low)
    if split.size:
        message = (
            f"y is not a whole number in {split.size} rows, first in row {split[0]}: each is "
            "shared between the two nearest counts"
        )
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    upper = weights * (y - low)
    return np.r_[: len(y), split], np.r_[low, low[split] + 1], np.r_[weights - upper, upper[split]]


class CountRegressor(RegressorMixin, BaseEstimator):
    """Subclasses give `predict` and `predict_distribution`."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = tags.input_tags.sparse = True
        return tags

    @staticmethod
    def log_likelihood_scorer(
        estimator: Any, X: Any, y: Any, sample_weight: Any = None, **by_row: Any
    ) -> float:
        """Return the mean log-likelihood under a fitted regressor, or a Pipeline ending in one.

        Pass it as `scoring` to judge the whole distribution, where `score` judges the mean.
        Further keywords go to `predict_distribution`.
        """
        estimator = getattr(estimator, "best_estimator_", estimator)
        while isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        counts = column_or_1d(y, dtype=np.float64)
        require_counts(counts, "y")
        log_pmf = estimator.predict_distribution(X, **by_row).logpmf(counts)
        return float(np.average(log_pmf, weights=sample_weight))
