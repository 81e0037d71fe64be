"""Likelihood-ratio tests, and whether one model is a special case of another on the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning, RefusalError, warn
from ..._core import Floats
from .._data.inputs import Arrays
from .._fitting.constraints import without_columns
from .._fitting.problem import Problem
from .._linalg.matrices import are_equal, side_by_side
from .._linalg.roots import spans
from .._predictors import DISPERSION, MEAN, PART_NAMES, ZERO
from .terms import Term

# How far below its maximum a finished fit's log-likelihood may be. A mixed fit stops short of an
# infinite nu and of a correlation of 1, and two of them may have different numbers of nodes.
_PLAIN_PRECISION = 5e-6
_MIXED_PRECISION = 0.05


def _marks(rows: Problem) -> tuple[Floats, ...]:
    """Return sums that tell columns apart: of the counts, ones and offset, and of each block."""
    weights = rows.row_weights * np.sqrt(rows.y + np.pi)
    shared = np.array([weights.sum(), weights @ rows.rough_counts, weights @ rows.log_offset])
    return shared, *(weights @ block.matrix for block in rows.predictors.values())


def _require_shared_columns(large: Problem, small: Problem) -> None:
    """Where rows cannot be laid side by side, the smaller model's columns must be the other's."""
    (shared, *outer), (own, *inner) = large.total(_marks), small.total(_marks)
    if not np.allclose(shared[:2], own[:2], rtol=1e-11, atol=0):
        raise RefusalError("the models were fitted to different rows, counts or weights")
    held, needed = (
        dict(zip(p.predictors, m, strict=True)) for p, m in ((large, outer), (small, inner))
    )
    if small.fixed_nu is not None and small.fixed_nu != large.fixed_nu:
        needed[DISPERSION] = shared[: int(small.fixed_nu != 1)]

    def is_held(kind: int) -> bool:
        matches = (np.isclose(held[kind], mark, rtol=1e-9, atol=0).any() for mark in needed[kind])
        return kind in held and all(matches)

    if not (np.isclose(shared[2], own[2], rtol=1e-9, atol=0) and all(map(is_held, needed))):
        raise RefusalError(
            "for Dask data, the smaller model must have this one's offset and exposure, and only "
            "columns that this one has: use lr_test, or compare their aic"
        )


def require_nested(large: Problem, small: Problem) -> None:
    pair = small.family.zeros, large.family.zeros
    if pair == (None, "inflated"):
        warn(
            "no inflation is a boundary of the larger model: the p-value is only a guide",
            BoundaryWarning,
        )
    elif pair[0] != pair[1] or (type(small.link), vars(small.link)) != (
        type(large.link),
        vars(large.link),
    ):
        raise RefusalError(
            "the models differ in their kind or link, so they are not nested: compare their aic"
        )
    if not (large.is_in_memory and small.is_in_memory):
        _require_shared_columns(large, small)
        return
    shift = small.log_offset - large.log_offset
    inner = {kind: block.matrix for kind, block in small.predictors.items()}
    inner[MEAN] = side_by_side([inner[MEAN], shift[:, None] * (abs(shift).max() > 1e-12)])
    if small.fixed_nu is not None and small.fixed_nu != large.fixed_nu:
        inner[DISPERSION] = np.full((len(small.y), 1), float(small.fixed_nu != 1))
    for kind, matrix in inner.items():
        if kind not in large.predictors or not spans(large.predictors[kind].matrix, matrix):
            raise RefusalError(
                f"the smaller model's {PART_NAMES[kind]} is not nested in this one's: compare "
                "their aic"
            )


def require_same_smooths(large: Problem, small: Problem) -> None:
    """Restricted likelihoods compare only between models with one mean and one zero part."""

    def is_shared(kind: int) -> bool:
        first, second = (own.predictors.get(kind) for own in (large, small))
        if first is None or second is None:
            return first is second
        return first.names == second.names and are_equal(first.matrix, second.matrix)

    in_nu = any(p.predictors[DISPERSION].smooths for p in (large, small) if p.has_nu_formula)
    if (
        in_nu
        or not (is_shared(MEAN) and is_shared(ZERO))
        or bool(large.groupings) != bool(small.groupings)
    ):
        raise RefusalError(
            "with smooths, a likelihood-ratio test holds only between two GLMs or two GLMMs that "
            "differ in plain terms of nu or in random effects. Compare others by aic, or use "
            "wald_test and the table `smooths`"
        )


def require_same_rows(large: Arrays, small: Arrays) -> None:
    have_labels = large.index is not None and small.index is not None
    is_comparable = have_labels and len(large.is_kept) == len(small.is_kept)
    weights = [i.vectors.get("freq_weights", np.ones_like(i.y)) for i in (large, small)]
    have_same_counts = np.array_equal(large.y, small.y) and np.array_equal(weights[0], weights[1])
    limits = [i.vectors.get("upper", i.y) for i in (large, small)]
    if have_same_counts and not np.array_equal(limits[0], limits[1]):
        raise RefusalError("the models differ in upper, so their likelihoods are of different data")
    if not have_same_counts or (is_comparable and not large.labels.equals(small.labels)):
        raise RefusalError(
            f"the models were fitted to different rows ({len(large.y)} and {len(small.y)}), "
            "counts or weights: drop the incomplete rows first, and fit both to the same data"
        )


class LRTest(NamedTuple):
    """The result of a likelihood-ratio test, as a named tuple.

    Parameters
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        The chance of so large a gain if the smaller model is right.
    df : int
        The number of parameters that the larger model adds.

    Examples
    --------
    >>> from cmpmu import GLM
    >>> GLM.from_formula("y ~ 1", {"y": [2, 3, 3, 3, 3, 4]}).fit().test_poisson().df
    1
    """

    statistic: float
    pvalue: float
    df: int


def require_residual_df(problem: Problem, purpose: str = "a t or F test") -> None:
    width, count = problem.predictors[MEAN].free_columns, problem.total_weight
    if count <= width < problem.size:
        raise RefusalError(
            f"freq_weights sum to {count:.6g}, which leaves no degrees of freedom for {purpose} "
            f"beside {width} coefficients: they must count observations"
        )


def boundary_pvalue(statistic: float, df: int, variances: int) -> float:
    """Under the null, each added variance is estimated as 0 half the time, and loses its df.

    That is asymptotically right for one variance, and for several whose estimates are independent.
    """
    if statistic < 1e-6:
        return 1.0
    lost = np.arange(variances + 1)
    tails = np.where(df > lost, stats.chi2.sf(statistic, np.maximum(df - lost, 1)), 0.0)
    return float(stats.binom.pmf(lost, variances, 0.5) @ tails)


def null_problem(problem: Problem) -> Problem:
    """Return the model with a constant in each part. Offset, exposure and random effects stay."""
    for kind in problem.predictors:
        problem = problem.with_constant(kind)
    return problem


@dataclass(frozen=True)
class Refits:
    """A fitted problem, and the way to fit restricted forms of it.

    Only the dispersion is tested on an adjusted likelihood, which depends on the mean's design.
    """

    problem: Problem
    llf: float
    ml_llf: Callable[[], float]  # called only when needed, since it may take a fit
    reml: bool
    best: Callable[[Problem, bool], float]  # by the fit's own approximation, as profiles need
    comparable: Callable[[Problem, bool], float]  # on the scale of llf or ml_llf, for tests
    df_resid: float
    # For a mixed model: the limits of nu at a given loss of likelihood, if `best` cannot find them.
    nu_limits: Callable[[float], tuple[float, float]] | None = None

    def has_same_mean(self, small: Problem) -> bool:
        """Whether a nested model has the same adjustment, which a GLM's zero part enters too."""
        widths = [
            {k: len(own.names) for k, own in p.predictors.items()} for p in (self.problem, small)
        ]
        kinds = (MEAN,) if self.problem.groupings else (MEAN, ZERO)
        return all(widths[0].get(kind) == widths[1].get(kind) for kind in kinds)

    def restricted_llf(self, small: Problem) -> float:
        """Other columns for the same mean would shift a restricted likelihood by a constant."""
        matrix, names, *_ = self.problem.predictors[MEAN]
        return self.comparable(small.with_predictor(MEAN, matrix=matrix, names=names), True)

    def test(self, gain: float, df: int, use_f: bool) -> LRTest:
        precision = _MIXED_PRECISION if self.problem.groupings else _PLAIN_PRECISION
        if gain < -precision - 1e-10 * abs(self.llf):
            warn(
                "the restricted model fits better, so the full one is not at its maximum",
                ConvergenceWarning,
            )
        statistic = 2 * max(float(gain), 0.0)
        if not use_f:
            return LRTest(statistic, float(stats.chi2.sf(statistic, df)), df)
        require_residual_df(self.problem)
        return LRTest(statistic, float(stats.f.sf(statistic / df, df, self.df_resid)), df)

    def against(self, smaller: Problem, use_f: bool) -> LRTest:
        df = len(self.problem.names) - len(smaller.names)
        if self.reml and self.has_same_mean(smaller):
            return self.test(self.llf - self.restricted_llf(smaller), df, use_f)
        return self.test(self.ml_llf() - self.comparable(smaller, False), df, use_f)

    def against_poisson(self, use_f: bool) -> LRTest:
        if DISPERSION not in self.problem.predictors:
            raise RefusalError("nu is fixed in this model, so there is nothing to test")
        if self.problem.predictors[DISPERSION].smooths:
            raise RefusalError(
                "nu has a smooth, which has no fixed df: compare the aic of a fit with nu=1"
            )
        return self.against(self.problem.with_fixed_nu(1.0), use_f)

    def drop1(self, terms: list[Term], aic: float, use_f: bool) -> pd.DataFrame:
        rows = {}
        for term in terms:
            if term.can_go:
                smaller = without_columns(self.problem, term.kind, term.at, term.shared)
                llf = self.comparable(smaller, False)
                df, gain = term.df, self.ml_llf() - llf
                test = self.test(gain, df, use_f)
                rows[term.name] = df, llf, aic + 2 * (gain - df), test.statistic, test.pvalue
        columns = ["df", "llf", "aic", "statistic", "pvalue"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)
