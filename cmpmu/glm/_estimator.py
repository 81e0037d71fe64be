"""The regression as a scikit-learn estimator."""

import warnings
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
except ImportError as error:
    raise ImportError(
        "CMPMuRegressor needs scikit-learn: install it, or cmpmu's 'sklearn' extra"
    ) from error
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.metrics import d2_tweedie_score
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import (
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from .._checks import BoundaryWarning, as_floats, require, require_counts, require_weights
from .._core import MAX_MU, Floats
from ..dist._cmp_mu import cmp_mu
from ._blocks import DISPERSION, MEAN, Block, ones_block
from ._fitting.fit import fit_problem
from ._fitting.problem import Problem


def _as_counts(y: Floats, weights: Floats) -> tuple[np.ndarray, Floats, Floats]:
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


class CMPMuRegressor(RegressorMixin, BaseEstimator):
    """CMP-mu regression with a log link, one dispersion and an L2 penalty.

    It minimises the mean negative log-likelihood plus ``alpha / 2 * sum(coef_**2)``.

    Parameters
    ----------
    alpha : float
        The penalty, on the scale of `PoissonRegressor`'s. With 0 the fit is that of `GLM`.
    fit_intercept : bool
    nu : float, optional
        Holds the dispersion at this value.
    max_iter : int

    Attributes
    ----------
    coef_, intercept_, nu_, n_iter_

    Examples
    --------
    >>> from cmpmu import CMPMuRegressor
    >>> model = CMPMuRegressor(alpha=0).fit([[0], [0], [0], [1], [1], [1]], [1, 2, 3, 4, 6, 8])
    >>> model.predict([[0], [1]]).round(6)
    array([2., 6.])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        nu: float | None = None,
        max_iter: int = 200,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.nu = nu
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A fractional target counts partly as each neighbour, with a warning."""
        for name, value in (
            ("alpha", self.alpha),
            ("nu", self.nu or 0),
            ("max_iter", self.max_iter),
        ):
            if not 0 <= value < np.inf:
                raise ValueError(f"{name} must be finite and at least 0, not {value!r}")
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weights = as_floats(
            np.asarray(1 if sample_weight is None else sample_weight), "sample_weight"
        )
        if weights.shape not in ((), y.shape):
            raise ValueError(f"sample_weight has shape {weights.shape}, but y has {y.shape}")
        weights = np.broadcast_to(weights, y.shape)
        require_weights(weights, "sample_weight")
        rows, counts, weights = _as_counts(y.astype(np.float64), weights)

        extra = int(self.fit_intercept)
        names = ["intercept"] * extra + list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        )
        blocks = {
            MEAN: Block(np.column_stack([np.ones((len(rows), extra)), X[rows]]), names),
            DISPERSION: ones_block(len(rows), "nu"),
        }
        penalty = (
            self.alpha * weights.sum() * (np.arange(len(names)) >= extra) if self.alpha else None
        )
        problem = Problem(counts, blocks, weights=weights, has_constant_nu=True, penalty=penalty)
        fit = fit_problem(
            problem if self.nu is None else problem.with_fixed_nu(self.nu), maxiter=self.max_iter
        )
        for boundary in fit.boundaries:
            warnings.warn(boundary.message, BoundaryWarning, stacklevel=2)
        if fit.failure:
            warnings.warn(
                fit.failure.replace("maxiter", "max_iter"), ConvergenceWarning, stacklevel=2
            )
        self.intercept_ = float(fit.params[:extra].sum())
        self.coef_ = fit.params[extra : len(names)]
        self.nu_ = float(fit.params[-1] if self.nu is None else self.nu)
        self.n_iter_ = max(fit.iterations, 1)
        return self

    def predict(self, X: Any) -> Floats:
        """Return the mean count."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return np.exp(X @ self.coef_ + self.intercept_)

    def predict_distribution(self, X: Any) -> Any:
        """Return a frozen `cmp_mu` with one mean for each row."""
        return cmp_mu(self.predict(X), self.nu_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D2, the share of Poisson deviance explained, as `PoissonRegressor` does."""
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))

    @staticmethod
    def log_likelihood_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean log-likelihood under a fitted regressor, or a Pipeline ending in one.

        Pass it as `scoring` to judge the whole distribution, where `score` judges the mean.
        """
        estimator = getattr(estimator, "best_estimator_", estimator)
        while isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        counts = column_or_1d(y, dtype=np.float64)
        require_counts(counts, "y")
        return float(
            np.average(estimator.predict_distribution(X).logpmf(counts), weights=sample_weight)
        )
