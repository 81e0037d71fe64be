"""The regression as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np

from .._checks import BoundaryWarning, RefusalError, warn
from .._core import Floats
from .._extras import needs_extra
from ..dist._cmp_mu import cmp_mu
from ._data.inputs import as_matrix
from ._fitting.fit import fit_problem
from ._fitting.problem import Problem
from ._linalg.matrices import side_by_side
from ._predictors import MEAN

with needs_extra("sklearn", "CMPMuRegressor"):
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import d2_tweedie_score
    from sklearn.utils.validation import check_is_fitted, validate_data

    from .._count_regressor import CountRegressor, as_counts, as_weights


class CMPMuRegressor(CountRegressor):
    """A scikit-learn regressor for counts, with a log link, one dispersion and an L2 penalty.

    It minimises the mean negative log-likelihood plus `alpha / 2 * sum(coef_**2)`.

    Parameters
    ----------
    alpha : float, default 1.0
        The penalty, on the scale of that of `PoissonRegressor`. With 0 the fit is that of `GLM`.
    fit_intercept : bool, default True
        Whether to add an intercept, which has no penalty.
    nu : float, optional
        Holds the dispersion at this value. By default it is estimated.
    max_iter : int, default 200
        The most steps that the solver takes.

    Attributes
    ----------
    coef_ : ndarray
        The features' coefficients in the log mean.
    intercept_, nu_ : float
        The intercept and the dispersion.
    n_iter_ : int
        The steps that the solver took.
    log_likelihood_scorer : callable
        Pass it as `scoring` to a search, to judge the whole distribution and not only the mean.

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.
        y : array_like
            The counts. A fractional one counts partly as each neighbour, with a warning.
        sample_weight : array_like, optional
            A weight for each row. Only their ratios matter.

        Returns
        -------
        CMPMuRegressor
            This estimator, fitted.
        """
        for name, value in (
            ("alpha", self.alpha),
            ("nu", self.nu or 0),
            ("max_iter", self.max_iter),
        ):
            if not 0 <= value < np.inf:
                raise RefusalError(f"{name} must be finite and at least 0, not {value!r}")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        X = as_matrix(X, "X", None, len(y))[0]
        rows, counts, weights = as_counts(y.astype(np.float64), as_weights(sample_weight, y))

        extra = int(self.fit_intercept)
        names = ["intercept"] * extra + list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        )
        matrix = side_by_side([np.ones((len(rows), extra)), X[rows]])
        problem = Problem.without_rows({MEAN: names}, nu=self.nu)
        problem = problem.on_rows(counts, {MEAN: matrix}, {"freq_weights": weights})
        if self.alpha:
            penalty = self.alpha * weights.sum() * (np.arange(len(names)) >= extra)
            problem = problem.with_predictor(MEAN, penalty=penalty)
        fit = fit_problem(problem, maxiter=self.max_iter)
        for boundary in fit.boundaries:
            warn(boundary.message, BoundaryWarning)
        if fit.failure:
            warn(fit.failure.replace("maxiter", "max_iter"), ConvergenceWarning)
        self.intercept_ = float(fit.params[:extra].sum())
        self.coef_ = fit.params[extra : len(names)]
        self.nu_ = float(fit.params[-1] if self.nu is None else self.nu)
        self.n_iter_ = max(fit.iterations, 1)
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean count.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.

        Returns
        -------
        ndarray
            A mean for each row.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.exp(X @ self.coef_ + self.intercept_)

    def predict_distribution(self, X: Any) -> Any:
        """Predict the whole distribution of each count.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.

        Returns
        -------
        frozen scipy distribution
            A `cmp_mu` with a mean for each row.
        """
        return cmp_mu(self.predict(X), self.nu_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the Poisson deviance that the means explain.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.
        y : array_like
            The counts.
        sample_weight : array_like, optional
            A weight for each row. Only their ratios matter.

        Returns
        -------
        float
            D2, which is 1 for perfect means, and 0 for means no better than a constant.
        """
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))


CMPMuRegressor.__module__ = "cmpmu"  # pickles name it by its public place
__test__ = {"CMPMuRegressor": CMPMuRegressor.__doc__}
