"""Likelihood-ratio tests."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning
from ..._core import Floats
from .._blocks import DISPERSION, MEAN, PART_NAMES, ZERO, ones_block
from .._data.inputs import Inputs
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


def _spans(matrix: Floats, others: Floats) -> bool:
    basis = np.linalg.qr(matrix)[0]
    rest = others - basis @ (basis.T @ others)
    return bool((np.linalg.norm(rest, axis=0) <= 1e-7 * np.linalg.norm(others, axis=0)).all())


def require_nested(large: Problem, small: Problem) -> None:
    pair = small.family.zeros, large.family.zeros
    if pair == (None, "inflated"):
        warnings.warn(
            "no inflation is a boundary of the larger model: the p-value is only a guide",
            BoundaryWarning,
            stacklevel=3,
        )
    elif pair[0] != pair[1] or (type(small.link), vars(small.link)) != (
        type(large.link),
        vars(large.link),
    ):
        raise ValueError(
            "the models differ in their kind or link, so they are not nested: compare their aic"
        )
    shift = small.log_offset - large.log_offset
    inner = {kind: block.matrix for kind, block in small.blocks.items()}
    inner[MEAN] = np.column_stack([inner[MEAN], shift * (abs(shift).max() > 1e-12)])
    if small.fixed_nu is not None and small.fixed_nu != large.fixed_nu:
        inner[DISPERSION] = np.full((len(small.y), 1), float(small.fixed_nu != 1))
    for kind, matrix in inner.items():
        if kind not in large.blocks or not _spans(large.blocks[kind].matrix, matrix):
            raise ValueError(
                f"the smaller model's {PART_NAMES[kind]} is not nested in this one's: compare "
                "their aic"
            )


def has_same_mean(large: Problem, small: Problem) -> bool:
    """Whether two nested models differ in their dispersion alone."""
    widths = [{kind: len(b.names) for kind, b in p.blocks.items()} for p in (large, small)]
    return all(widths[0].get(kind) == widths[1].get(kind) for kind in (MEAN, ZERO))


def require_same_rows(large: Inputs, small: Inputs) -> None:
    have_labels = large.index is not None and small.index is not None
    is_comparable = have_labels and len(large.is_kept) == len(small.is_kept)
    weights = [i.vectors.get("freq_weights", np.ones_like(i.y)) for i in (large, small)]
    have_same_counts = np.array_equal(large.y, small.y) and np.array_equal(weights[0], weights[1])
    if not have_same_counts or (is_comparable and not large.labels.equals(small.labels)):
        raise ValueError(
            f"the models were fitted to different rows ({len(large.y)} and {len(small.y)}), "
            "counts or weights: drop the incomplete rows first, and fit both to the same data"
        )


def require_residual_df(problem: Problem, purpose: str = "a t or F test") -> None:
    width, count = len(problem.blocks[MEAN].names), problem.row_weights.sum()
    if count <= width < len(problem.y):
        raise ValueError(
            f"freq_weights sum to {count:.6g}, which leaves no degrees of freedom for {purpose} "
            f"beside {width} coefficients: they must count observations"
        )


def null_problem(problem: Problem) -> Problem:
    """Return the model with a constant in each part. Offset and exposure stay."""
    blocks = {kind: ones_block(len(problem.y), PART_NAMES[kind]) for kind in problem.blocks}
    return replace(problem, blocks=blocks, has_constant_nu=DISPERSION in blocks)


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
        df_resid = self.problem.row_weights.sum() - len(self.problem.blocks[MEAN].names)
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
                llf = self.best(without_columns(self.problem, term.kind, term.at), False)
                df, gain = term.at.stop - term.at.start, self.ml_llf() - llf
                test = self.test(gain, df, use_f)
                rows[term.name] = df, llf, aic + 2 * (gain - df), test.statistic, test.pvalue
        columns = ["df", "llf", "aic", "statistic", "pvalue"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)
