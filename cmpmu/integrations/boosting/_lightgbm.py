"""LightGBM as a grower of trees."""

from collections.abc import Callable
from functools import cache
from typing import Any

import lightgbm
import numpy as np
from scipy import sparse

from ..._core import Floats
from ._features import Columns

DEFAULTS = {
    "objective": "none",
    "metric": "none",
    "verbosity": -1,
    "force_col_wise": True,
    # LightGBM's own values pass over each level with fewer than 10 rows.
    "cat_smooth": 1.0,  # at 0, it would sort empty levels by 0 / 0
    "cat_l2": 1.0,
    "min_data_per_group": 1,
    "min_data_in_bin": 1,
}
MEAN_DEFAULTS = {
    "learning_rate": 0.15,
    "max_delta_step": 1.0,
    "num_leaves": 10,
    # LightGBM infers a leaf's rows from its share of the Hessian, which small counts lack.
    "min_data_in_leaf": 1,
    "min_sum_hessian_in_leaf": 2.0,
}
NU_DEFAULTS = {
    "learning_rate": 0.2,
    "max_delta_step": 1.0,
    "num_leaves": 6,
    "min_data_in_leaf": 50,
    "lambda_l2": 10.0,
}
THREADS = "num_threads"
LEAST_GAIN = "min_gain_to_split"
PADS_MONOTONE_CONSTRAINTS = False
RESERVED = {
    *("objective", "metric", "num_iterations", "early_stopping_round", "categorical_feature"),
    *("boosting", "num_class"),
}


@cache
def _main_names() -> dict[str, str]:
    aliases = lightgbm.basic._ConfigAliases._get_all_param_aliases()
    return {alias: name for name, others in aliases.items() for alias in others}


def main_name(name: str) -> str:
    """LightGBM would drop an unknown name, or an alias beside a default, without a word."""
    if name not in _main_names():
        raise ValueError(f"LightGBM has no parameter {name!r}")
    return _main_names()[name]


def prepare(features: Any, columns: Columns, params: dict[str, Any]) -> lightgbm.Dataset:
    data = lightgbm.Dataset(
        features,
        np.zeros(features.shape[0]),
        feature_name=columns.engine_names,
        categorical_feature=columns.categorical,
        params=params,
    )
    return data.construct()


class Grower:
    """One fold's trees."""

    def __init__(
        self, data: Any, training: np.ndarray, held_out: np.ndarray, params: dict[str, Any]
    ) -> None:
        self.can_split = any(data.feature_num_bin(j) > 1 for j in range(data.num_feature()))
        self.booster = lightgbm.Booster(params, data.subset(training))
        self.booster.add_valid(data.subset(held_out), "held out")
        self.trees: list[int] = []  # after each round, since one without a split adds none

    def require_gain(self, gain: float) -> None:
        if self.can_split:
            self.booster.reset_parameter({LEAST_GAIN: gain})

    def grow(self, slopes: Callable[[Floats], tuple[Floats, Floats]]) -> Floats:
        """Add a tree, and return the trees' sum on the rows that are held out."""
        if self.can_split:  # or else LightGBM refuses a custom objective
            self.booster.update(fobj=lambda sums, _: slopes(sums))
        self.trees.append(self.booster.current_iteration())
        seen = []

        def keep(sums: Floats, _: Any) -> list[Any]:
            seen.append(sums)
            return []

        self.booster.eval_valid(keep)
        return seen[0]

    def gains(self, rounds: int) -> Floats:
        return self.booster.feature_importance("gain", self.trees[rounds - 1])

    def save(self, rounds: int) -> bytes:
        return self.booster.model_to_string(self.trees[rounds - 1]).encode()


def load(saved: bytes) -> Any:
    return lightgbm.Booster(model_str=saved.decode())


def predict(booster: Any, features: Any, categorical: list[int], threads: int) -> Floats:
    return booster.predict(features, raw_score=True, num_threads=threads)


def contributions(booster: Any, features: Any, categorical: list[int], threads: int) -> Floats:
    found = booster.predict(features, pred_contrib=True, num_threads=threads)
    return found.toarray() if sparse.issparse(found) else found
