"""The scikit-learn estimator."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from ..._checks import require
from ..._core import Floats
from ..._count_regressor import CountRegressor, as_counts, as_weights
from ..._frames import as_frame, as_vector
from ...dist._cmp_mu import cmp_mu
from ._calibration import fit_curve
from ._constraints import interaction_groups, monotone_signs
from ._dispersion import fit_dispersion
from ._features import Columns, encode, find_levels, find_scarce_levels, without_levels
from ._folds import Splitter, read_folds, spare_folds
from ._forest import Forest, Training, engine_module
from ._objectives import (
    LOG_MU_BOUNDS,
    DispersionObjective,
    MeanObjective,
    bounded_exp,
    widened_nu,
)

_MATRIX_CHECKS = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": "allow-nan"}
_UNFINISHED = (
    "the smallest means are more than twice too high before calibration: raise n_estimators or "
    "learning_rate, or loosen the limits in mean_params, such as the least size of a leaf"
)


def _is_table(X: Any) -> bool:
    return hasattr(X, "columns")


def _read_exposure(exposure: Any, X: Any, rows: int) -> Floats:
    index = X.index if isinstance(X, pd.DataFrame) else None
    values = as_vector(1.0 if exposure is None else exposure, "exposure", index, rows)
    require((values > 0) & (values < np.inf), values, "exposure", "finite and above 0")
    return values


def _read_groups(groups: ArrayLike | None, rows: int) -> np.ndarray | None:
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"groups has shape {labels.shape}, but X has {rows} rows")
    if pd.isna(labels).any():
        raise ValueError(f"groups is missing in row {np.argmax(pd.isna(labels))}")
    return labels.reshape(rows)


class CMPMuBoostingRegressor(CountRegressor):
    """A scikit-learn regressor with boosted trees for the log mean, and then for log nu.

    Each of the two parts grows one model on each fold of a cross-validation, stops them all when
    the held-out likelihood stops rising, and predicts with their average. The means are then
    calibrated to the counts. The dispersion is fitted around out-of-fold means, so it includes the
    error of the mean's trees.

    Parameters
    ----------
    engine : {"lightgbm", "xgboost"}, default "lightgbm"
        The library that grows the trees.
    nu : "boosted", "constant" or float, default "boosted"
        A dispersion that follows the columns and the mean, one estimated value, or a fixed one.
    n_estimators : int, default 1000
        The most rounds for each part.
    learning_rate : float, optional
        For both parts. By default each has its own, from 0.15 to 0.3.
    early_stopping_rounds : int or None, default 10
        The rounds without a gain after which a part stops. None keeps all `n_estimators`.
    cv : int, splitter or list of (train, test) indices, default 3
        A number means shuffled folds that share out each level, or whole `groups`. If some rows are
        held out more often than others, as by `TimeSeriesSplit`, the folds choose the rounds for
        one model on all rows.
    mean_params, nu_params : dict, optional
        The engine's own parameters, for each part. With either engine, `monotone_constraints` may
        be a dict by column name, and `interaction_constraints` may hold names.
    n_jobs : int, optional
        The engine's threads. None leaves them to it.
    random_state : int, RandomState or None, default 0
        The seed of the folds and of the engine.
    progress : bool, default True
        Whether to show a bar, once a part has taken two seconds.

    Attributes
    ----------
    nu_ : float
        The best constant dispersion, or the fixed one. It is 1 if events are too rare to tell.
    feature_importances_, nu_feature_importances_ : ndarray
        Each feature's share of the gain. They are all 0 for a part without trees.
    n_estimators_, nu_n_estimators_ : int
        The rounds that were kept.
    log_likelihood_scorer : callable
        Pass it as `scoring` to a search, to judge the whole distribution and not only the mean.

    Examples
    --------
    >>> import numpy as np
    >>> from cmpmu import cmp_mu
    >>> from cmpmu.integrations.boosting import CMPMuBoostingRegressor
    >>> X = np.random.default_rng(0).integers(2, size=(2000, 2))
    >>> y = cmp_mu.rvs(4 + 5 * X[:, 0], 0.5 + 7 * X[:, 1], random_state=0)
    >>> model = CMPMuBoostingRegressor().fit(X, y)
    >>> model.predict([[0, 1], [1, 1]]).round()
    array([4., 9.])
    >>> model.nu_feature_importances_.round()
    array([0., 1.])
    """

    # Pickles of format 3 lack these.
    _widening = 0.0
    _scarce: Mapping[int, Floats] = MappingProxyType({})

    def __init__(
        self,
        engine: str = "lightgbm",
        *,
        nu: str | float = "boosted",
        n_estimators: int = 1000,
        learning_rate: float | None = None,
        early_stopping_rounds: int | None = 10,
        cv: Splitter = 3,
        mean_params: Mapping[str, Any] | None = None,
        nu_params: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.engine = engine
        self.nu = nu
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.early_stopping_rounds = early_stopping_rounds
        self.cv = cv
        self.mean_params = mean_params
        self.nu_params = nu_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _threads(self) -> int:
        return 0 if self.n_jobs is None else effective_n_jobs(self.n_jobs)

    def _check_options(self) -> None:
        is_fixed = isinstance(self.nu, Real) and 0 <= self.nu < np.inf
        if not is_fixed and self.nu not in ("boosted", "constant"):
            raise ValueError(
                f"nu must be 'boosted', 'constant' or a finite number from 0, not {self.nu!r}"
            )
        rate = self.learning_rate
        if not (rate is None or (isinstance(rate, Real) and 0 < rate < np.inf)):
            raise ValueError(f"learning_rate must be above 0, not {rate!r}")
        rounds = {"n_estimators": self.n_estimators}
        if self.early_stopping_rounds is not None:
            rounds["early_stopping_rounds"] = self.early_stopping_rounds
        for name, value in rounds.items():
            if not (isinstance(value, Integral) and value >= 1):
                raise ValueError(f"{name} must be a whole number from 1, not {value!r}")

    def _given_params(self, argument: str, columns: Columns) -> dict[str, Any]:
        """Return `mean_params` or `nu_params`, checked and under the engine's main names."""
        engine = engine_module(self.engine)
        given: dict[str, object] = {}
        spellings: dict[str, str] = {}
        for spelling, value in (getattr(self, argument) or {}).items():
            name, source = engine.main_name(spelling), f"{argument}[{spelling!r}]"
            if name == "monotone_constraints" and value is not None:
                value = tuple(
                    monotone_signs(value, columns, source, engine.PADS_MONOTONE_CONSTRAINTS)
                )
            elif name == "interaction_constraints" and value is not None:
                value = interaction_groups(value, columns, source) or None
            if name in given and repr(given[name]) != repr(value):
                raise ValueError(f"{source} contradicts its other name, {spellings[name]!r}")
            if value is not None:
                given[name], spellings[name] = value, spelling
        if reserved := sorted(given.keys() & engine.RESERVED):
            raise ValueError(f"{argument} cannot hold {reserved}: the estimator itself sets them")
        return given

    def _engine_params(self, argument: str, columns: Columns, seed: int) -> dict[str, Any]:
        engine = engine_module(self.engine)
        shared: dict[str, Any] = {"seed": seed, engine.THREADS: self._threads}
        if self.learning_rate is not None:
            shared["learning_rate"] = self.learning_rate
        defaults = engine.MEAN_DEFAULTS if argument == "mean_params" else engine.NU_DEFAULTS
        return engine.DEFAULTS | defaults | shared | self._given_params(argument, columns)

    def _in_fitted_form(self, features: Any) -> Any:
        """XGBoost reads what a sparse matrix leaves out as missing, not as 0."""
        if not self._is_sparse:
            return features.toarray() if sparse.issparse(features) else features
        features = sparse.csr_matrix(features, copy=True)
        features.sum_duplicates()
        features.eliminate_zeros()
        return features

    def _fit_mean(
        self, training: Training, objective: MeanObjective, params: dict[str, Any]
    ) -> tuple[Forest, Floats]:
        """Return the calibrated trees, and their log rates for the rows that were held out."""
        forest, log_rates, _ = training.grow(objective, params, "mean")
        fitted = forest.predict(training.features, self._categorical, self._threads)
        judge = objective.on(np.flatnonzero(training.folds.times_held_out))
        if forest.rounds:
            guide, rates = judge.tuned_to(log_rates - judge.start), log_rates
            if not training.folds.is_balanced or training.patience is None:
                # The held-out errors are another model's, or were asked for: mend only the total.
                own_means = objective.mu(fitted - objective.start)
                guide, rates = replace(objective.like(guide), y=own_means), fitted
            is_straight = "interaction_constraints" in params  # a bend would make columns interact
            forest.curve = fit_curve(guide, rates, objective, fitted, is_straight)
        # Held-out means may be off for a whole group or period: so check both.
        if judge.overstates_small_means(log_rates) and objective.overstates_small_means(fitted):
            warnings.warn(_UNFINISHED, ConvergenceWarning, stacklevel=3)
        return forest, forest.corrected(log_rates)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None, groups: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, sparse matrix, or pandas or polars frame
            The features. Text and `category` columns are categories, and NaN is a missing value.
        y : array_like
            The counts. A fractional one counts partly as each neighbour, with a warning.
        sample_weight : array_like, optional
            Only the ratios of the weights matter. Rows of weight 0 are left out.
        exposure : array_like or float, optional
            It multiplies the mean, and must be above 0.
        groups : array_like, optional
            A label for each row. It goes to `cv`, where a number keeps each group in one fold.

        Returns
        -------
        CMPMuBoostingRegressor
            This estimator, fitted.
        """
        self._check_options()
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        self._levels, self._categorical = find_levels(X) if _is_table(X) else ({}, [])
        numbers = encode(X, self._levels) if _is_table(X) else X
        features, y = check_X_y(numbers, y, y_numeric=True, estimator=self, **_MATRIX_CHECKS)
        validate_data(self, as_frame(X) if _is_table(X) else features, skip_check_array=True)
        self._is_sparse, self._has_exposure = sparse.issparse(features), exposure is not None
        labels = list(as_frame(X).columns if _is_table(X) else range(features.shape[1]))
        columns = Columns(labels, self._categorical)
        mean_params = self._engine_params("mean_params", columns, seed)
        nu_params = self._engine_params("nu_params", columns, seed)
        y, weights = y.astype(np.float64), as_weights(sample_weight, y)
        rows, counts, count_weights = as_counts(y, weights)
        log_exposure = np.log(_read_exposure(exposure, X, len(y)))
        groups = _read_groups(groups, len(y))
        if not weights @ y:
            raise ValueError("all counts are zero, so the mean is 0 and there is nothing to fit")

        kept = np.flatnonzero(weights)  # the others would still count towards a leaf's size
        training = Training(
            self.engine,
            self._in_fitted_form(features if weights.all() else features[kept]),
            columns,
            read_folds(self.cv, features, self._categorical, y, groups, kept, seed),
            self.n_estimators,
            self.early_stopping_rounds,
            self.progress,
        )
        for_mean = MeanObjective(y, weights, log_exposure).on(kept).restarted()
        self._mean, log_rates = self._fit_mean(training, for_mean, mean_params)

        self._scarce = find_scarce_levels(training.features, self._categorical)
        if isinstance(self.nu, str):
            training = replace(training, features=without_levels(training.features, self._scarce))
            # Only a row that was held out has a mean that never saw it.
            judged = np.flatnonzero(training.folds.times_held_out)
            training, kept, mu = training.within(judged), kept[judged], np.full(len(y), np.nan)
            if not training.folds.splits:  # no row of those was also trained on
                own_groups = None if groups is None else groups[kept]
                training = replace(training, folds=spare_folds(len(kept), own_groups, seed))
            mu[kept] = bounded_exp(log_rates + log_exposure[kept], LOG_MU_BOUNDS)
            for_nu = DispersionObjective(rows, counts, count_weights, mu[rows]).on(kept)
            self.nu_, self._dispersion, self._widening = fit_dispersion(
                training, for_nu, nu_params if self.nu == "boosted" else None
            )
        else:
            self.nu_, self._dispersion = float(self.nu), training.constant(np.nan)
            self._widening = 0.0
        self.n_estimators_, self.nu_n_estimators_ = self._mean.rounds, self._dispersion.rounds
        self.feature_importances_ = self._mean.importances
        self.nu_feature_importances_ = self._dispersion.importances
        return self

    def _read_new(self, X: Any) -> Any:
        check_is_fitted(self, "nu_")
        if _is_table(X):
            validate_data(self, as_frame(X), reset=False, skip_check_array=True)
            return self._in_fitted_form(check_array(encode(X, self._levels), **_MATRIX_CHECKS))
        if self._levels:
            raise ValueError("the model was fitted with categories, so X must be a frame")
        return self._in_fitted_form(validate_data(self, X, reset=False, **_MATRIX_CHECKS))

    def _log_exposure(self, X: Any, features: Any, exposure: Any) -> Floats:
        if exposure is None and self._has_exposure:
            raise ValueError(
                "the model has an exposure, so new rows need exposure= too: pass 1 for a rate"
            )
        return np.log(_read_exposure(exposure, X, features.shape[0]))

    def _mu(self, X: Any, features: Any, exposure: Any) -> Floats:
        log_exposure = self._log_exposure(X, features, exposure)
        return np.exp(self._mean.predict(features, self._categorical, self._threads) + log_exposure)

    def predict(self, X: Any, exposure: Any = None) -> Floats:
        """Predict the mean count.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.
        exposure : array_like or float, optional
            It multiplies the mean, and is needed if the fit had one.

        Returns
        -------
        ndarray
            A mean for each row.
        """
        return self._mu(X, self._read_new(X), exposure)

    def predict_contributions(self, X: Any, exposure: Any = None) -> Floats:
        """Return each feature's contribution to the log of the predicted mean: its SHAP value.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.
        exposure : array_like or float, optional
            It multiplies the mean, and is needed if the fit had one.

        Returns
        -------
        ndarray of shape (rows, features + 1)
            The last column is the base value, which includes the log of any exposure. A row sums to
            the log of its prediction.
        """
        features = self._read_new(X)
        log_exposure = self._log_exposure(X, features, exposure)
        parts = self._mean.contributions(features, self._categorical, self._threads)
        parts[:, -1] += log_exposure
        return parts

    def predict_distribution(self, X: Any, exposure: Any = None) -> Any:
        """Predict the whole distribution of each count.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.
        exposure : array_like or float, optional
            It multiplies the mean, and is needed if the fit had one.

        Returns
        -------
        frozen scipy distribution
            A `cmp_mu` with a mean and a dispersion for each row.
        """
        features = self._read_new(X)
        mu = self._mu(X, features, exposure)
        if not (self._dispersion.rounds or self._widening):
            return cmp_mu(mu, np.full_like(mu, self.nu_))
        features = without_levels(features, self._scarce)
        log_nu = self._dispersion.predict(features, self._categorical, self._threads)
        return cmp_mu(mu, widened_nu(log_nu, mu, self._widening))

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """Return the share of the Poisson deviance that the means explain.

        Parameters
        ----------
        X : array_like, sparse matrix or frame
            The features, with a row for each count.
        y : array_like
            The counts.
        sample_weight : array_like, optional
            A weight for each row. Only their ratios matter.
        exposure : array_like or float, optional
            It multiplies the mean, and is needed if the fit had one.

        Returns
        -------
        float
            D2, which is 1 for perfect means, and 0 for means no better than a constant.
        """
        mu = self.predict(X, exposure)
        return float(d2_tweedie_score(y, mu, sample_weight=sample_weight, power=1))
