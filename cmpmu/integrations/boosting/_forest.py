"""Trees for one parameter: grown on all folds in step, stopped together, and averaged."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..._core import Floats
from ..._extras import needs_extra
from ...glm._progress import Progress
from ...glm._stored import FORMAT, require_format
from ._objectives import Objective

ENGINES = "lightgbm", "xgboost"
Folds = list[tuple[np.ndarray, np.ndarray]]


def engine_module(name: str) -> ModuleType:
    if name not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, not {name!r}")
    with needs_extra(name, f"engine={name!r}"):
        return importlib.import_module(f"._{name}", __package__)


@dataclass
class Forest:
    """The log of a parameter: `start`, plus the mean over the folds of their trees' sums.

    The engines get no start, since their saved models would leave it out.
    """

    engine: str
    start: float
    rounds: int
    saved: list[bytes]  # in the engine's own format, which outlives its pickles
    gains: Floats

    @cached_property
    def boosters(self) -> list[Any]:
        return [engine_module(self.engine).load(saved) for saved in self.saved]

    @property
    def importances(self) -> Floats:
        return self.gains / (self.gains.sum() or 1.0)

    def predict(self, features: Any, categorical: list[int], threads: int) -> Floats:
        predict, total = engine_module(self.engine).predict, np.zeros(features.shape[0])
        for booster in self.boosters:
            total += predict(booster, features, categorical, threads)
        return self.start + total / max(len(self.saved), 1)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT} | {name: getattr(self, name) for name in self.__annotations__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        self.__dict__.update({name: state[name] for name in self.__annotations__})


class Grown(NamedTuple):
    forest: Forest
    out_of_fold: Floats  # each row's prediction from the trees that never saw it
    log_likelihood: float  # of those predictions


@dataclass
class Training:
    """What the mean's trees and the dispersion's have in common."""

    engine: str
    features: Any
    categorical: list[int]
    folds: Folds
    most_rounds: int
    patience: int | None
    shows_progress: bool

    def constant(self, value: float) -> Forest:
        return Forest(self.engine, value, 0, [], np.zeros(self.features.shape[1]))

    def _growers(self, params: dict[str, Any]) -> list[Any]:
        engine = engine_module(self.engine)
        data = engine.prepare(self.features, self.categorical, params)
        return [engine.Grower(data, training, held, params) for training, held in self.folds]

    def grow(self, objective: Objective, params: dict[str, Any], title: str) -> Grown:
        growers = self._growers(params)
        steps: list[Callable[[], Floats]] = [
            partial(grower.grow, objective.on(training).slopes)
            for grower, (training, _) in zip(growers, self.folds, strict=True)
        ]
        best_sums, best_round = np.zeros(self.features.shape[0]), 0
        best_value = objective.log_likelihood(best_sums)
        with Progress(title, self.shows_progress) as tick:
            for number in range(1, self.most_rounds + 1):
                sums = np.empty_like(best_sums)
                for step, (_, held_out) in zip(steps, self.folds, strict=True):
                    sums[held_out] = step()
                value = objective.log_likelihood(sums)
                tick(value)
                if self.patience is None or value > best_value:
                    best_sums, best_round, best_value = sums, number, value
                elif number - best_round >= self.patience:
                    break
        forest = self.constant(objective.start)
        if best_round:
            forest.rounds = best_round
            forest.saved = [grower.save(best_round) for grower in growers]
            forest.gains = sum(grower.gains(best_round) for grower in growers)
        return Grown(forest, objective.start + best_sums, best_value)
