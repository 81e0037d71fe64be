"""What the scikit-learn estimators share. This module needs scikit-learn."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import UNCHANGED, MetadataRequest
from sklearn.utils.validation import column_or_1d

from ._checks import RefusalError, as_floats, require, require_counts, require_weights
from ._core import MAX_MU, Floats


def as_weights(sample_weight: Any, y: np.ndarray) -> Floats:
    """Return weights whose mean, among those above 0, is 1.

    Only their ratios should matter, but solvers' tolerances and trees' penalties are absolute.
    """
    given = np.asarray(1 if sample_weight is None else sample_weight)
    if given.shape not in ((), y.shape):
        raise RefusalError(f"sample_weight has shape {given.shape}, but y has {y.shape}")
    weights = np.broadcast_to(as_floats(given, "sample_weight"), y.shape)
    require_weights(weights, "sample_weight")
    weights = weights / weights.max()  # their sum could overflow
    return weights / weights[weights > 0].mean()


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


class LogLikelihoodScorer:
    """The mean log-likelihood under a fitted regressor, or a Pipeline or search that ends in one.

    Pass it as `scoring` to judge the whole distribution, where `score` judges the mean. Under
    metadata routing it receives `sample_weight` and `exposure`; see `set_score_request`.
    """

    def __init__(self) -> None:
        self._requests: dict[str, bool | str | None] = {}

    def __get__(self, instance: object, owner: type | None = None) -> Self:
        """Give each use its own scorer, so that one search's requests never reach another."""
        return type(self)()

    def __repr__(self) -> str:
        return "log_likelihood_scorer"

    def __call__(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **by_row: ArrayLike | None,
    ) -> float:
        """Return the score. Further keywords, such as `exposure`, go to `predict_distribution`."""
        while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            else:
                estimator = estimator.best_estimator_
        if sample_weight is None:
            self._warn_of_missed_alias(estimator)
        counts = column_or_1d(y, dtype=np.float64)
        require_counts(counts, "y")
        weights = as_weights(sample_weight, counts)
        log_pmf = estimator.predict_distribution(X, **by_row).logpmf(counts)
        kept = weights > 0  # an impossible count would give 0 * -inf
        return float(np.average(log_pmf[kept], weights=weights[kept]))

    def _warn_of_missed_alias(self, estimator: BaseEstimator) -> None:
        """Routing asks the scorer before it meets the estimator, so it cannot copy its alias."""
        is_routed = get_config()["enable_metadata_routing"] and isinstance(
            estimator, CountRegressor
        )
        if is_routed and "sample_weight" not in self._requests:
            alias = estimator.get_metadata_routing().score.requests.get("sample_weight")
            if isinstance(alias, str):
                warnings.warn(
                    f"the score is not weighted by {alias!r}: use "
                    f"log_likelihood_scorer.set_score_request(sample_weight={alias!r})",
                    stacklevel=3,
                )

    def set_score_request(
        self,
        *,
        sample_weight: bool | str | None = UNCHANGED,
        exposure: bool | str | None = UNCHANGED,
    ) -> Self:
        """Choose what metadata routing sends to this scorer, and return the scorer.

        Parameters
        ----------
        sample_weight, exposure : bool, str or None
            True, the default, takes the metadata of that name, and a string that of another name.
            False goes without it. None makes it an error to pass it.
        """
        given = {"sample_weight": sample_weight, "exposure": exposure}
        self._requests |= {name: alias for name, alias in given.items() if alias != UNCHANGED}
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the requests, for scikit-learn's routers."""
        request = MetadataRequest(owner=repr(self))
        for name in ("sample_weight", "exposure"):
            request.score.add_request(param=name, alias=self._requests.get(name, True))
        return request

    def _accept_sample_weight(self) -> bool:
        """Without routing, a search with several scorers asks each of them this."""
        return True


class CountRegressor(RegressorMixin, BaseEstimator):
    """Subclasses give `predict` and `predict_distribution`."""

    log_likelihood_scorer = LogLikelihoodScorer()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = tags.input_tags.sparse = True
        return tags
