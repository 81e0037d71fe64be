"""The regression with random effects."""

from typing import Any, Self

import numpy as np

from .._checks import warn
from .._frames import as_frame
from .._progress import Progress
from ._analysis.rank_advice import explain_rank
from ._base_model import BaseModel
from ._blocks import DISPERSION, MEAN, ZERO
from ._data.groups import Groups
from ._data.inputs import from_formulas
from ._data.scope import Subset, namespace_of
from ._data.syntax import split_bars
from ._fitting.boundaries import runaway_of
from ._fitting.families import Hurdle, Inflated, Plain, Truncated
from ._fitting.problem import Problem
from ._fitting.whitening import spans_a_constant
from ._linalg.bases import RankError
from ._mixed.doubts import warnings_for
from ._mixed.fit import MixedFit, fit_mixed, read_fit
from ._mixed_results import GLMMResults, GLMMResultsWrapper, MixedEstimates
from ._options import check_solver_options, refuse_unknown

_FAMILIES = {family.zeros: family for family in (Plain(), Inflated(), Hurdle(), Truncated())}
_MAX_NODES = 100


class GLMM(BaseModel):
    """Regression for counts that come in groups, with normal random effects on the log mean.

    Build it with `from_formula`.

    Examples
    --------
    >>> from cmpmu import GLMM
    >>> data = {"y": [1, 2, 4, 2, 9, 7, 12, 10, 4, 6, 3, 5], "site": list("aaaabbbbcccc")}
    >>> results = GLMM.from_formula("y ~ 1 + (1 | site)", data).fit()
    >>> results.variance_components["sd"].round(1).to_dict()
    {('site', 'Intercept'): 0.6}
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError('build a GLMM from a formula: GLMM.from_formula("y ~ x + (1 | g)", data)')

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        formula_nu: str | None = None,
        *,
        formula_zi: str | None = None,
        zeros: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        nu: float | None = None,
        missing: str | None = None,
        subset: Any = None,
        eval_env: Any = None,
        **unknown: Any,
    ) -> Self:
        """Build a model from a formula in lme4's syntax, such as "y ~ x + (1 + x | g)".

        `zeros` is None, "inflated", "hurdle" or "truncated". The other arguments are those of
        `GLM.from_formula`; the link is the log.
        """
        refuse_unknown(unknown, "GLMM.from_formula", is_mixed=True)
        if zeros not in _FAMILIES:
            raise ValueError(f"zeros must be one of {list(_FAMILIES)}, not {zeros!r}")
        if _FAMILIES[zeros].has_zero_part:
            formula_zi = "~ 1" if formula_zi is None else formula_zi
        elif formula_zi is not None:
            raise ValueError("formula_zi needs zeros='inflated' or zeros='hurdle'")
        fixed, bars = split_bars(formula)
        given = {MEAN: fixed, DISPERSION: formula_nu, ZERO: formula_zi}
        texts = {kind: text for kind, text in given.items() if text is not None}
        beside = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        rows = Subset(data, subset)
        data, vectors = rows.data, rows.of_each(beside)
        namespace = rows.names(namespace_of(eval_env, depth=1))
        groups = Groups(bars, fixed.partition("~")[0], as_frame(data), namespace)
        inputs = from_formulas(texts, data, vectors, namespace, missing, None, groups.missing())
        groups.fit(inputs.is_kept, inputs.labels)
        model = cls.__new__(cls)
        model._family = _FAMILIES[zeros]
        model._set_up(inputs, "log", nu, data)
        model._set_groups(groups, formula)
        return model

    def _set_groups(self, groups: Groups, formula: str) -> None:
        self._groups, self._groupings = groups, groups.groupings()
        self.formula, self.zeros = formula, self._family.zeros

    def _maximise(
        self, problem: Problem, reml: bool, nodes: int, maxiter: int = 200, progress: bool = True
    ) -> MixedFit:
        with Progress("GLMM", progress) as tick:
            return fit_mixed(problem, self._groupings, reml, nodes, maxiter, tick)

    def _check_nodes(self, nodes: int, reml: bool) -> None:
        if not isinstance(nodes, (int, np.integer)) or not 1 <= nodes <= _MAX_NODES:
            raise ValueError(f"nodes must be a whole number from 1 to {_MAX_NODES}, not {nodes!r}")
        effects = sum(len(grouping.columns.names) for grouping in self._groupings)
        if nodes > 1 and effects > 1:
            raise ValueError("nodes above 1 need one scalar random effect, such as (1 | g)")
        if nodes > 1 and reml:
            raise ValueError("reml uses Laplace's approximation, so it needs nodes=1")

    def fit(
        self,
        *,
        reml: bool = False,
        nodes: int = 1,
        maxiter: int = 200,
        progress: bool = True,
        **options: Any,
    ) -> GLMMResults:
        """Maximise the marginal likelihood, and warn of a boundary or a doubtful approximation.

        Parameters
        ----------
        reml : bool
            Integrates the mean's coefficients out as well, which suits few groups.
        nodes : int
            1 is Laplace's approximation. More give adaptive Gauss-Hermite quadrature, for a model
            with one scalar random effect.
        progress : bool
            Whether to show a bar once the fit has taken two seconds.
        """
        check_solver_options(maxiter, options, is_mixed=True)
        self._check_nodes(nodes, reml)
        try:
            fit = self._maximise(self._problem, reml, nodes, maxiter, progress)
        except RankError as error:
            formulas = self._inputs.formulas
            if formulas is None or "random effects" in error.finding:
                raise ValueError(str(error)) from None
            message = explain_rank(error, self._problem, formulas)
            raise ValueError(message) from None
        reading = read_fit(fit)
        converged = fit.optimum.converged and (reading.is_maximum or bool(reading.boundaries))
        warned = warnings_for(fit, reading.boundaries, converged)
        for warning in warned:
            warn(warning)
        estimates = MixedEstimates(
            params=reading.params,
            cov_root=reading.cov_root,
            llf=fit.value,
            components=[tuple(component) for component in reading.components],
            converged=converged,
            iterations=fit.optimum.iterations,
            at_boundary=tuple(name for found in reading.boundaries for name in found.names),
            notes=tuple(map(str, warned)),
            has_intercept=spans_a_constant(fit.white.problem, MEAN),
            reml=bool(reml),
            nodes=int(nodes),
            runaway=fit.white.to_raw @ runaway_of(reading.boundaries, len(reading.params)),
        )
        return GLMMResultsWrapper(GLMMResults(self, estimates))

    def __getstate__(self) -> dict[str, Any]:
        own = {"zeros": self.zeros, "groups": self._groups, "formula": self.formula}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._family = _FAMILIES[state["zeros"]]
        super().__setstate__(state)
        self._set_groups(state["groups"], state["formula"])
