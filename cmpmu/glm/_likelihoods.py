"""Maximised likelihoods that know their method, so that two are compared by the same one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

from ._engine import best_llf, refit_mixed
from ._fitting.problem import Problem
from ._mixed.check import Accuracy
from ._mixed.fit import Method, reported_llf

_HARMLESS_GAIN = 0.1, 0.02  # Laplace's error in a gain: so much, and this share of the gain
_HARMLESS_CRITERION = 0.25


@dataclass(frozen=True)
class Likelihood:
    """`shortfall` is what the check found a value by Laplace's approximation to lack."""

    value: float
    is_automatic: bool = False  # or else it is exact, or by the nodes that a user chose
    is_by_quadrature: bool = False
    shortfall: float | None = 0.0  # None if it was not checked
    refit_by_quadrature: Callable[[], float] | None = None

    @classmethod
    def of_mixed(
        cls,
        value: float,
        nodes: int,
        accuracy: Accuracy | None,
        problem: Callable[[], Problem],
        reml: bool,
    ) -> Self:
        is_automatic = accuracy is not None and accuracy.is_automatic
        if is_automatic and nodes > 1:
            return cls(value, is_automatic, is_by_quadrature=True)
        method = Method(reml, nodes=None, may_keep_laplace=False)
        refit = cache(lambda: reported_llf(refit_mixed(problem(), method)[0]))
        return cls(value, is_automatic, nodes > 1, accuracy and accuracy.llf_shortfall, refit)

    @classmethod
    def of_refit(cls, problem: Problem, method: Method) -> Self:
        if not problem.groupings:
            return cls(best_llf(problem, method.reml))
        fit, accuracy = refit_mixed(problem, method)
        value, nodes = reported_llf(fit), fit.objective.nodes
        return cls.of_mixed(value, nodes, accuracy, lambda: problem, method.reml)

    @property
    def for_criteria(self) -> float:
        """A value that compares with any other fit's. Laplace's stays where it is near enough."""
        shortfall = self.shortfall or 0.0
        return self.value + shortfall if abs(shortfall) > _HARMLESS_CRITERION else self.value

    @property
    def exact(self) -> float:
        return self.value if self.refit_by_quadrature is None else self.refit_by_quadrature()

    def gain_over(self, other: "Likelihood") -> float:
        gain, (least, share) = self.value - other.value, _HARMLESS_GAIN
        if not (self.is_automatic or other.is_automatic):
            return gain
        if not (self.is_by_quadrature or other.is_by_quadrature):
            if self.shortfall is None or other.shortfall is None:
                return gain
            if abs(self.shortfall - other.shortfall) < least + share * abs(gain):
                return gain
        return self.exact - other.exact
