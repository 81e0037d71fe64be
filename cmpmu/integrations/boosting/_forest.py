"""Trees for one parameter: grown on all folds in step, stopped together, and averaged."""

import importlib
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core import Floats
from ..._extras import needs_extra
from ..._formats import FORMAT, require_format
from ..._progress import Progress
from ._features import Columns
from ._folds import Folds
from ._objectives import Objective

ENGINES = "lightgbm", "xgboost"
_NO_GAIN = 1e-4  # in log-likelihood: trees without a split can creep on for ever
_LEAST_DISTANCE = 1e-8  # over which the slope of a curve is taken


def engine_module(name: str) -> ModuleType:
    if name not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, not {name!r}")
    with needs_extra(name, f"engine={name!r}"):
        return importlib.import_module(f"._{name}", __package__)


@dataclass
class Forest:
    """The log of a parameter: `start`, plus the mean over the folds of their trees' sums.

    The mean's `curve` then corrects it.
    The engines get no start, since their saved models would leave it out.
    """

    engine: str
    start: float
    rounds: int
    saved: list[bytes]  # in the engine's own format, which outlives its pickles
    gains: Floats
    curve: Floats | None = None  # knots, and the value that each becomes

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
        return self.corrected(self.start + total / max(len(self.saved), 1))

    def contributions(self, features: Any, categorical: list[int], threads: int) -> Floats:
        """Return each feature's SHAP value, and then the base value. A row sums to `predict`."""
        explain = engine_module(self.engine).contributions
        parts = np.zeros((features.shape[0], features.shape[1] + 1))
        for booster in self.boosters:
            parts += explain(booster, features, categorical, threads) / len(self.saved)
        # The curve stretches a row's distance from the base, and so each feature's part of it.
        base, distance = self.start + parts[:, -1], parts[:, :-1].sum(axis=1)
        distance[abs(distance) < _LEAST_DISTANCE] = _LEAST_DISTANCE
        parts *= ((self.corrected(base + distance) - self.corrected(base)) / distance)[:, None]
        parts[:, -1] = self.corrected(base)
        return parts

    def corrected(self, values: Floats) -> Floats:
        if self.curve is None:
            return values
        knots, targets = self.curve
        return np.interp(values, knots, targets) + (values - np.clip(values, knots[0], knots[-1]))

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT} | {name: getattr(self, name) for name in self.__annotations__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        self.__dict__.update({name: state[name] for name in self.__annotations__ if name in state})


class Grown(NamedTuple):
    forest: Forest
    out_of_fold: Floats  # for each row that is held out, from the trees that never saw it
    log_likelihood: float  # of those predictions


@dataclass
class Training:
    """What the mean's trees and the dispersion's have in common."""

    engine: str
    features: Any
    columns: Columns
    folds: Folds
    most_rounds: int
    patience: int | None
    shows_progress: bool

    def constant(self, value: float) -> Forest:
        return Forest(self.engine, value, 0, [], np.zeros(self.features.shape[1]))

    def within(self, rows: np.ndarray) -> Self:
        if len(rows) == self.folds.rows:
            return self
        return replace(self, features=self.features[rows], folds=self.folds.within(rows))

    def grow(self, objective: Objective, params: dict[str, Any], title: str) -> Grown:
        """Grow trees until the held-out likelihood stops rising.

        Unbalanced folds, such as a time series', only choose the round. Their average would
        slight some rows, so the trees that are kept grow beside them on all rows.
        """
        splits, times = self.folds.splits, self.folds.times_held_out
        judged, is_balanced = np.flatnonzero(times), self.folds.is_balanced
        if not is_balanced:
            splits = [*splits, (np.arange(len(times)), judged[:1])]
        engine = engine_module(self.engine)
        data = engine.prepare(self.features, self.columns, params)
        growers = [engine.Grower(data, training, held, params) for training, held in splits]
        parts = [objective.on(training) for training, _ in splits]
        if not is_balanced:  # a start that has seen the future would beat the trees
            parts = [part.restarted() for part in parts]

        def out_of_fold(by_fold: list[Floats]) -> Floats:
            total = np.zeros(len(times))
            for (_, held), part, sums in zip(self.folds.splits, parts, by_fold, strict=False):
                total[held] += sums + (part.start - objective.start)
            return total[judged] / times[judged]

        best_sums, best_round = out_of_fold([np.zeros(len(held)) for _, held in splits]), 0
        judge = objective.on(judged).tuned_to(best_sums)
        best_value, least_gain = judge.log_likelihood(best_sums), 0.0
        with Progress(title, self.shows_progress) as tick:
            for number in range(1, self.most_rounds + 1):
                if judge.least_gain != least_gain and engine.LEAST_GAIN not in params:
                    least_gain = judge.least_gain
                    for grower in growers:
                        grower.require_gain(least_gain)
                pairs = zip(growers, parts, strict=True)
                sums = out_of_fold([grower.grow(part.like(judge).slopes) for grower, part in pairs])
                value = judge.log_likelihood(sums)
                # Tuning waits for a round without gain: until then small counts are still moving.
                if value <= best_value + _NO_GAIN and (tuned := judge.tuned_to(sums)) is not judge:
                    judge = tuned
                    value, best_value = map(judge.log_likelihood, (sums, best_sums))
                tick()
                if self.patience is None or value > best_value + _NO_GAIN:
                    best_sums, best_round, best_value = sums, number, value
                elif number - best_round >= self.patience:
                    break
        forest = self.constant(objective.start)
        if best_round:
            kept = growers if is_balanced else growers[-1:]
            forest.rounds = best_round
            forest.saved = [grower.save(best_round) for grower in kept]
            forest.gains = sum(grower.gains(best_round) for grower in kept)
        return Grown(forest, objective.start + best_sums, best_value)
