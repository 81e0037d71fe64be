"""Results that also test and profile, by fitting restricted models."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core import Floats
from ._analysis import profile
from ._analysis.likelihood_ratio import LRTest, Refits
from ._analysis.summary import poisson_note
from ._analysis.terms import read_constraints, terms_of
from ._blocks import DISPERSION, MEAN
from ._checked_results import CheckedResults
from ._fitting.constraints import constrain
from ._fitting.problem import Problem


class RefittingResults(CheckedResults):
    """Subclasses give `_refits`."""

    at_boundary: tuple[str, ...]
    _constraints: tuple[Floats, Floats] | None = None

    @property
    def _refits(self) -> Refits:
        raise NotImplementedError

    @property
    def _unrestricted(self) -> Problem:
        return self._refits.problem if self._constraints is None else self._whole_problem

    def _unconstrained_refits(self, method: str) -> Refits:
        if self._constraints is not None:
            raise ValueError(f"{method} needs a fit without constraints: use lr_test")
        return self._refits

    def lr_test(self, constraints: Any, use_f: bool = False) -> LRTest:
        """Test M beta = delta on the mean's coefficients, by refitting under the constraint.

        `constraints` is a string such as "x1 = x2, x3 = 0", a matrix M, or a pair (M, delta).
        """
        problem = self._unrestricted
        every = [
            read_constraints(constraints, problem),
            *filter(None, [self._constraints]),
        ]
        matrix, delta = map(np.concatenate, zip(*every, strict=True))
        return self._refits.against(constrain(problem, matrix, delta).problem, use_f)

    def test_poisson(self, use_f: bool = False) -> LRTest:
        """Test nu = 1 in every row, keeping the rest of the model."""
        return self._refits.against_poisson(use_f)

    def drop1(self, use_f: bool = False) -> pd.DataFrame:
        """Refit without each term in turn, and return its df, llf, aic, statistic and pvalue.

        Intercepts stay, and so does a term that is part of an interaction. The fits are by
        maximum likelihood.
        """
        refits = self._unconstrained_refits("drop1")
        return refits.drop1(terms_of(self._fitted.inputs), self.aic, use_f)

    def conf_int_nu(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the profile-likelihood interval for a constant nu. It may end at 0 or inf."""
        return profile.nu_interval(self._fitted, self._refits, alpha, self.at_boundary)

    def conf_int(self, alpha: float = 0.05, cols: Any = None, *, method: str = "wald") -> Floats:
        """Return each parameter's limits, by "wald" or by the "profile" likelihood."""
        places = np.arange(len(self.params))[slice(None) if cols is None else cols]
        if method == "wald":
            margins = self._fitted.critical_value(alpha) * self.bse
            return np.column_stack([self.params - margins, self.params + margins])[places]
        if method != "profile":
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}")
        refits = self._unconstrained_refits("a profile")
        fitted = replace(self._fitted, df=self.df_resid if self.use_t else np.inf)
        return profile.profile_intervals(fitted, refits, alpha, self.at_boundary, places)

    def _mean_limits(self, alpha: float, method: str) -> Floats:
        return self.conf_int(alpha, self._fitted.problem.slices[MEAN], method=method)

    @cached_property
    def _poisson_note(self) -> str:
        problem = self._fitted.problem
        if not (DISPERSION in problem.blocks and problem.blocks[DISPERSION].names):
            return ""
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                note = poisson_note(self.test_poisson(), problem.has_constant_nu)
            except ValueError as error:
                return f"There is no test against Poisson: {error}"
        return note + ". That test is in doubt: call it to see why" * bool(doubts)
