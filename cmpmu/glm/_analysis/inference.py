"""Likelihood-ratio tests, and the profile interval for nu."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import linalg, optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning
from ..._core import Floats
from .._blocks import DISPERSION, MEAN, PART_NAMES, Block
from .._data.inputs import PREFIXES
from .._fitting.fit import fit_problem
from .._fitting.problem import Problem


class LRTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the number of constraints."""

    statistic: float
    pvalue: float
    df: int


def _best_llf(problem: Problem) -> float:
    fit = fit_problem(problem)
    if not fit.converged:
        cause = fit.failure or fit.boundaries[-1].message
        warnings.warn(f"in the restricted model, {cause}", ConvergenceWarning, stacklevel=4)
    return fit.point.value


def read_constraints(constraints: Any, problem: Problem) -> tuple[Floats, Floats]:
    """Return (M, delta) for what statsmodels' Wald tests accept, or an M for the mean alone."""
    names, mean_names = problem.names, problem.blocks[MEAN].names
    first = np.asarray(constraints[0] if isinstance(constraints, tuple) else constraints)
    is_short = first.dtype.kind in "biuf" and first.shape[-1:] == (len(mean_names),)
    try:
        parsed = DesignInfo(mean_names if is_short else names).linear_constraint(constraints)
    except PatsyError as error:
        error.add_note(f"the parameters are {names}")
        raise
    matrix = np.asarray(parsed.coefs, float)
    matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
    return matrix, np.asarray(parsed.constants, float).ravel()


def _spans(matrix: Floats, others: Floats) -> bool:
    basis = np.linalg.qr(matrix)[0]
    rest = others - basis @ (basis.T @ others)
    return bool((np.linalg.norm(rest, axis=0) <= 1e-7 * np.linalg.norm(others, axis=0)).all())


def _total_offset(problem: Problem) -> Floats:
    offset = np.zeros_like(problem.y) if problem.offset is None else problem.offset
    return offset if problem.exposure is None else offset + np.log(problem.exposure)


def _require_nested(large: Problem, small: Problem) -> None:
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
    shift = _total_offset(small) - _total_offset(large)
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


class InferenceMixin:
    model: Any
    params: Floats
    llf: float
    bse: Floats
    df_resid: float
    at_boundary: tuple[str, ...]

    def _lr_test(self, restricted_llf: float, df: int, use_f: bool) -> LRTest:
        statistic = 2 * (self.llf - restricted_llf)
        if statistic < -1e-5 - 1e-10 * abs(self.llf):
            warnings.warn(
                "the restricted model fits better, so the full one is not at its maximum",
                ConvergenceWarning,
                stacklevel=3,
            )
        statistic = max(statistic, 0.0)
        if use_f:
            require_residual_df(self.model)
        pvalue = (
            stats.f.sf(statistic / df, df, self.df_resid) if use_f else stats.chi2.sf(statistic, df)
        )
        return LRTest(statistic, float(pvalue), df)

    def compare_lr_test(self, smaller: Any, use_f: bool = False) -> LRTest:
        """Test a nested model, fitted to the same rows, against this one.

        The statistic is compared with chi-square(df), or with `use_f` to df * F(df, df_resid).
        """
        if not hasattr(getattr(smaller, "model", None), "_problem"):
            raise TypeError(
                f"smaller must be the results of a cmpmu model, not {type(smaller).__name__}. For "
                "a Poisson model, fit one with nu=1, or use test_poisson()"
            )
        large, small = self.model._problem, smaller.model._problem
        inputs = self.model._inputs, smaller.model._inputs
        is_comparable = len(inputs[0].is_kept) == len(inputs[1].is_kept) and all(
            i.index is not None for i in inputs
        )
        if not (
            np.array_equal(large.y, small.y)
            and np.array_equal(large.row_weights, small.row_weights)
        ) or (is_comparable and not inputs[0].labels.equals(inputs[1].labels)):
            raise ValueError(
                f"the models were fitted to different rows ({len(large.y)} and {len(small.y)}), "
                "counts or weights: drop the incomplete rows first, and fit both to the same data"
            )
        df = len(self.params) - len(smaller.params)
        if df <= 0:
            raise ValueError("smaller must have fewer parameters than this model: swap the two")
        _require_nested(large, small)
        return self._lr_test(smaller.llf, df, use_f)

    def lr_test(self, constraints: Any, use_f: bool = False) -> LRTest:
        """Test M beta = delta on the mean's coefficients, by refitting under the constraint.

        `constraints` is a string such as "x1 = x2, x3 = 0", a matrix M, or a pair (M, delta).
        """
        problem = self.model._problem
        block = problem.blocks[MEAN]
        matrix, delta = read_constraints(constraints, problem)
        if matrix[:, len(block.names) :].any():
            raise ValueError(
                "constraints may involve the mean's coefficients alone: for the others, use "
                "compare_lr_test"
            )
        # In units of each column's length, so that the rank does not depend on its scale.
        lengths = np.linalg.norm(block.matrix, axis=0)
        matrix = matrix[:, : len(block.names)] / lengths
        sizes = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
        free = linalg.null_space(matrix / sizes[:, None])
        if free.shape[1] != len(block.names) - len(matrix):
            raise ValueError("constraints must be linearly independent")
        known = np.linalg.lstsq(matrix / sizes[:, None], delta / sizes, rcond=None)[0] / lengths
        offset = block.matrix @ known + (0.0 if problem.offset is None else problem.offset)
        reduced = Block(
            block.matrix @ (free / lengths[:, None]), [f"free {j}" for j in range(free.shape[1])]
        )
        return self._lr_test(
            _best_llf(problem.with_block(MEAN, reduced, offset=offset)), len(matrix), use_f
        )

    def test_poisson(self, use_f: bool = False) -> LRTest:
        """Test nu = 1 in every row, keeping the rest of the model."""
        problem = self.model._problem
        if DISPERSION not in problem.blocks:
            raise ValueError("nu is fixed in this model, so there is nothing to test")
        return self._lr_test(
            _best_llf(problem.with_fixed_nu(1.0)), len(problem.blocks[DISPERSION].names), use_f
        )

    def _terms(self) -> list[tuple[str, int, slice, bool]]:
        """Return each term's name, block and columns, and whether it can be dropped alone."""
        inputs, found = self.model._inputs, []
        for kind, block in inputs.blocks.items():
            if inputs.formulas is None:
                is_constant = np.ptp(block.matrix, axis=0) == 0
                found += [
                    (name, kind, slice(j, j + 1), not is_constant[j])
                    for j, name in enumerate(block.names)
                ]
                continue
            terms = inputs.formulas.terms(kind)
            for name, factors, at in terms:
                is_outermost = name != "1" and not any(factors < others for _, others, _ in terms)
                found.append(
                    (
                        PREFIXES[kind] + ("Intercept" if name == "1" else name),
                        kind,
                        at,
                        is_outermost,
                    )
                )
        return [term for term in found if term[2].stop > term[2].start]

    def drop1(self, use_f: bool = False) -> pd.DataFrame:
        """Refit without each term in turn, and return its df, llf, aic, statistic and pvalue.

        Intercepts stay, and so does a term that is part of an interaction.
        """
        problem, rows = self.model._problem, {}
        for name, kind, at, can_go in self._terms():
            if can_go:
                matrix, names = problem.blocks[kind]
                rest = Block(np.delete(matrix, at, axis=1), names[: at.start] + names[at.stop :])
                llf = _best_llf(problem.with_block(kind, rest))
                test = self._lr_test(llf, at.stop - at.start, use_f)
                rows[name] = (
                    test.df,
                    llf,
                    2 * (len(self.params) - test.df - llf),
                    test.statistic,
                    test.pvalue,
                )
        return pd.DataFrame(
            list(rows.values()), list(rows), ["df", "llf", "aic", "statistic", "pvalue"]
        )

    def conf_int_nu(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the profile-likelihood interval for a constant nu. It may end at 0 or inf."""
        problem = self.model._problem
        if not problem.has_constant_nu:
            raise ValueError(
                "the profile interval needs one estimated nu: use conf_int with formula_nu"
            )
        require_alpha(alpha)
        place, level = problem.slices[DISPERSION].start, self.llf - stats.chi2.isf(alpha, 1) / 2
        estimate = float(self.params[place])

        def margin(nu: float) -> float:
            return _best_llf(problem.with_fixed_nu(nu)) - level

        def root(low: float, high: float) -> float:
            return float(optimize.brentq(margin, low, high, xtol=1e-300, rtol=1e-9))

        lower = 0.0 if estimate == 0 or margin(0.0) >= 0 else root(0.0, estimate)
        if estimate > 0 and "nu" in self.at_boundary:
            return lower, np.inf
        for stride in self.bse[place] * 4.0 ** np.arange(1, 12):
            if margin(estimate + stride) < 0:
                return lower, root(estimate, estimate + stride)
        return lower, np.inf


def require_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")


def require_residual_df(model: Any) -> None:
    width = model.exog.shape[1]
    if model.wnobs <= width < model.nobs:
        raise ValueError(
            f"freq_weights sum to {model.wnobs:.6g}, which leaves no degrees of freedom for a t or "
            f"F test beside {width} coefficients: they must count observations"
        )
