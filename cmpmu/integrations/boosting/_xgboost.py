"""XGBoost as a grower of trees."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xgboost

from ..._core import Floats
from ._constraints import CONSTRAINTS
from ._features import Columns

DEFAULTS = {"base_score": 0.0, "disable_default_eval_metric": True, "tree_method": "hist"}
MEAN_DEFAULTS = {
    "learning_rate": 0.3,
    "max_delta_step": 1.0,
    "max_depth": 4,
    "min_child_weight": 0.5,  # a dispersed count has a Hessian below 1, however large it is
}
NU_DEFAULTS = {
    "learning_rate": 0.3,
    "max_delta_step": 1.0,
    "max_depth": 2,
    "min_child_weight": 0.5,  # XGBoost does not rank the levels that have less
    "lambda": 10.0,
}
THREADS = "nthread"
LEAST_GAIN = "gamma"
PADS_MONOTONE_CONSTRAINTS = True
RESERVED = {
    *("objective", "eval_metric", "n_estimators", "num_boost_round", "early_stopping_rounds"),
    *("base_score", "booster", "num_class"),
}
_MAIN_NAMES = {
    "eta": "learning_rate",
    "reg_lambda": "lambda",
    "reg_alpha": "alpha",
    "min_split_loss": "gamma",
    "random_state": "seed",
    "n_jobs": "nthread",
}


def main_name(name: str) -> str:
    return _MAIN_NAMES.get(name, name)


def _matrix(features: Any, categorical: list[int], threads: int) -> Any:
    kinds = ["c" if j in categorical else "q" for j in range(features.shape[1])]
    return xgboost.DMatrix(features, feature_types=kinds, enable_categorical=True, nthread=threads)


def prepare(features: Any, columns: Columns, params: dict[str, Any]) -> xgboost.DMatrix:
    data = _matrix(features, columns.categorical, params[THREADS])
    data.feature_names = columns.engine_names
    return data


class Grower:
    """One fold's trees."""

    def __init__(
        self, data: Any, training: np.ndarray, held_out: np.ndarray, params: dict[str, Any]
    ) -> None:
        # As text, constraints are read by position and not by name.
        params = params | {name: str(params[name]) for name in CONSTRAINTS if name in params}
        self.data, self.training, self.held_out = data, training, held_out
        self.own_data, self.sums = data.slice(training), np.zeros(data.num_row())
        self.booster, self.rounds = xgboost.Booster(params, [self.own_data, data]), 0

    def require_gain(self, gain: float) -> None:
        self.booster.set_param({LEAST_GAIN: gain})

    def grow(self, slopes: Callable[[Floats], tuple[Floats, Floats]]) -> Floats:
        """Add a tree, and return the trees' sum on the rows that are held out."""
        gradient, hessian = slopes(self.sums[self.training])
        self.booster.boost(self.own_data, self.rounds, grad=gradient, hess=hessian)
        self.rounds += 1
        # The booster keeps these sums, so only the new tree is run.
        self.sums = self.booster.predict(self.data, output_margin=True, validate_features=False)
        return self.sums[self.held_out]

    def gains(self, rounds: int) -> Floats:
        gains = self.booster[:rounds].get_score(importance_type="total_gain")
        return np.array([gains.get(name, 0.0) for name in self.data.feature_names])

    def save(self, rounds: int) -> bytes:
        return bytes(self.booster[:rounds].save_raw("ubj"))


def load(saved: bytes) -> Any:
    return xgboost.Booster(model_file=bytearray(saved))


def _output(
    booster: Any, features: Any, categorical: list[int], threads: int, **kind: bool
) -> Floats:
    booster.set_param(THREADS, threads)
    rows = _matrix(features, categorical, threads)
    # XGBoost 2 would read the base score of a model from XGBoost 3 as 0.5.
    rows.set_base_margin(np.zeros(rows.num_row()))
    return booster.predict(rows, validate_features=False, **kind)


predict = partial(_output, output_margin=True)
contributions = partial(_output, pred_contribs=True)
