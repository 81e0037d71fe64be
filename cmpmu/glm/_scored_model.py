"""A regression's log-likelihood and its derivatives, under statsmodels' names."""

from typing import TYPE_CHECKING, Any

from .._checks import as_floats, listed
from .._core import Floats
from ._base_model import BaseModel
from ._fitting.likelihood import Point, evaluate, row_scores
from ._fitting.problem import Problem
from ._linalg.matrices import as_dense, scale_rows

if TYPE_CHECKING:
    from ._dask.data import DaskData


class ScoredModel(BaseModel):
    _dask: "DaskData | None" = None  # never pickled

    def _params(self, params: Any) -> Floats:
        params = as_floats(params, "params")
        if params.shape != (len(self.exog_names),):
            raise ValueError(f"params must hold one value for each of {listed(self.exog_names)}")
        return params

    @property
    def _with_rows(self) -> Problem:
        self._inputs.require_rows()
        return self._problem

    @property
    def _whole_problem(self) -> Problem:
        """The problem on all rows, wherever they are: for what needs only sums over them."""
        if self._dask is not None:
            from ._dask.problem import PartitionedProblem

            return PartitionedProblem.of(self._dask, self._problem)
        if self._inputs.is_from_dask:
            raise ValueError("this needs the Dask data, which stored results do not keep")
        return self._with_rows

    def _evaluate(self, params: Any) -> Point:
        return evaluate(self._whole_problem, self._params(params))

    def loglike(self, params: Any) -> float:
        return self._evaluate(params).value

    def score(self, params: Any) -> Floats:
        return self._evaluate(params).score

    def hessian(self, params: Any) -> Floats:
        return -as_dense(self._evaluate(params).observed)

    def information(self, params: Any) -> Floats:
        """Return the expected information; the observed one for the models of zeros."""
        point = self._evaluate(params)
        return as_dense(point.observed if point.expected is None else point.expected)

    def loglikeobs(self, params: Any) -> Floats:
        return row_scores(self._with_rows, self._params(params))[0] * self._problem.row_weights

    def score_obs(self, params: Any) -> Floats:
        scores = row_scores(self._with_rows, self._params(params))[1]
        scores = scale_rows(scores, self._problem.row_weights)
        return self._inputs.as_given(scores, self._inputs.blocks, "score_obs")
