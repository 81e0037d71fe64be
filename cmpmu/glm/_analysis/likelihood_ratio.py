"""Likelihood-ratio tests."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._blocks import DISPERSION, MEAN, PART_NAMES, ZERO
from .._fitting.constraints import without_columns
from .._fitting.fit import fit_problem
from .._fitting.problem import Problem
from .terms import Term


class LRTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the number of constraints."""

    statistic: float
    pvalue: float
    df: int


def best_llf(problem: Problem, reml: bool = False) -> float:
    fit = fit_problem(problem, reml=reml)
    if not fit.converged:
        cause = fit.failure or fit.boundaries[-1].message
        warnings.warn(f"in the restricted model, {cause}", ConvergenceWarning, stacklevel=4)
    return fit.point.value


def has_same_mean(large: Problem, small: Problem) -> bool:
    """Whether two nested models differ in their dispersion alone."""
    widths = [{kind: len(b.names) for kind, b in p.blocks.items()} for p in (large, small)]
    return all(widths[0].get(kind) == widths[1].get(kind) for kind in (MEAN, ZERO))


def require_residual_df(problem: Problem, purpose: str = "a t or F test") -> None:
    width, count = len(problem.blocks[MEAN].names), problem.total_weight
    if count <= width < problem.size:
        raise ValueError(
            f"freq_weights sum to {count:.6g}, which leaves no degrees of freedom for {purpose} "
            f"beside {width} coefficients: they must count observations"
        )


def null_problem(problem: Problem) -> Problem:
    """Return the model with a constant in each part. Offset and exposure stay."""
    for kind in problem.blocks:
        problem = problem.with_ones(
            kind, PART_NAMES[kind], has_constant_nu=DISPERSION in problem.blocks
        )
    return problem


@dataclass(frozen=True)
class Refits:
    """A fitted problem, and the way to fit restricted forms of it.

    Only the dispersion is tested on an adjusted likelihood, which depends on the mean's design.
    """

    problem: Problem
    llf: float
    ml_llf: Callable[[], float]  # it may take a fit
    reml: bool
    best: Callable[[Problem, bool], float] = best_llf

    def test(self, gain: float, df: int, use_f: bool) -> LRTest:
        if 2 * gain < -1e-5 - 1e-10 * abs(self.llf):
            warnings.warn(
                "the restricted model fits better, so the full one is not at its maximum",
                ConvergenceWarning,
                stacklevel=4,
            )
        statistic = 2 * max(float(gain), 0.0)
        if not use_f:
            return LRTest(statistic, float(stats.chi2.sf(statistic, df)), df)
        require_residual_df(self.problem)
        df_resid = self.problem.total_weight - len(self.problem.blocks[MEAN].names)
        return LRTest(statistic, float(stats.f.sf(statistic / df, df, df_resid)), df)

    def against(self, smaller: Problem, use_f: bool) -> LRTest:
        df = len(self.problem.names) - len(smaller.names)
        if self.reml and has_same_mean(self.problem, smaller):
            # Other columns for the same mean would shift the adjustment by a constant.
            alike = smaller.with_block(MEAN, self.problem.blocks[MEAN])
            return self.test(self.llf - self.best(alike, True), df, use_f)
        return self.test(self.ml_llf() - self.best(smaller, False), df, use_f)

    def against_poisson(self, use_f: bool) -> LRTest:
        if DISPERSION not in self.problem.blocks:
            raise ValueError("nu is fixed in this model, so there is nothing to test")
        return self.against(self.problem.with_fixed_nu(1.0), use_f)

    def drop1(self, terms: list[Term], aic: float, use_f: bool) -> pd.DataFrame:
        rows = {}
        for term in terms:
            if term.can_go:
                smaller = without_columns(self.problem, term.kind, term.at, term.shared)
                llf = self.best(smaller, False)
                df, gain = term.df, self.ml_llf() - llf
                test = self.test(gain, df, use_f)
                rows[term.name] = df, llf, aic + 2 * (gain - df), test.statistic, test.pvalue
        columns = ["df", "llf", "aic", "statistic", "pvalue"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)
