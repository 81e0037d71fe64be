"""The results of a fit."""

from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from .._core import Floats
from ._analysis.effects import average_effects
from ._analysis.inference import InferenceMixin, read_constraints, require_alpha
from ._analysis.plots import PlotsMixin
from ._analysis.prediction import Prediction, checked_parameters, labelled, predict, problem_for
from ._analysis.summary import summarise
from ._blocks import DISPERSION, MEAN, ZERO


class Estimates(NamedTuple):
    """All that a fit finds. With the model's inputs, this is what a pickle holds."""

    params: Floats
    cov_root: Floats
    llf: float
    converged: bool
    iterations: int
    at_boundary: tuple[str, ...]
    notes: tuple[str, ...]
    has_intercept: bool
    cov_type: str
    clusters: int | None
    use_t: bool


def require_format(state: dict[str, Any]) -> None:
    if state["format"] != 1:
        raise ValueError(f"this pickle has format {state['format']}: open it with a newer cmpmu")


class GLMResults(InferenceMixin, PlotsMixin, LikelihoodModelResults):
    """A fitted regression. Wald tests, intervals and p-values are statsmodels' own.

    Attributes
    ----------
    params, bse
        The mean's coefficients; then `nu`, or `nu_<term>` on the log scale; then `zi_<term>`.
    nu
        A float, or one value for each row if it has its own formula.
    llf, aic, bic, deviance
        AIC and BIC count every parameter; `df_model` and `df_resid` only the mean's.
    converged : bool
        Whether the likelihood reached its highest value.
    at_boundary : tuple of str
        The parameters that ended on a boundary or ran off, whose Wald tests do not hold.

    Examples
    --------
    >>> from cmpmu import GLM
    >>> results = GLM.from_formula("y ~ 1", {"y": [2, 3, 3, 3, 3, 4]}).fit()
    >>> results.params.index.tolist(), results.test_poisson().pvalue < 0.05
    (['Intercept', 'nu'], True)
    """

    def __init__(self, model: Any, estimates: Estimates) -> None:
        root = estimates.cov_root
        LikelihoodModelResults.__init__(
            self, model, estimates.params, root @ root.T, use_t=estimates.use_t
        )
        self._estimates = estimates
        self.converged, self.at_boundary, self.cov_type = (
            estimates.converged,
            estimates.at_boundary,
            estimates.cov_type,
        )
        self.mle_retvals = {"converged": estimates.converged, "iterations": estimates.iterations}
        self.nobs, self.n_dropped, self.k_constant = (
            model.nobs,
            model.n_dropped,
            int(estimates.has_intercept),
        )
        width = model.exog.shape[1]
        self.df_model, self.df_resid = width - self.k_constant, max(model.wnobs - width, 0.0)
        if estimates.clusters:
            self.df_resid_inference = estimates.clusters - 1

    @property
    def llf(self) -> float:  # type: ignore[override]
        return self._estimates.llf

    @property
    def bse(self) -> Floats:  # type: ignore[override]
        return np.hypot.reduce(self._estimates.cov_root, axis=1)

    @property
    def aic(self) -> float:
        return 2 * (len(self.params) - self.llf)

    @property
    def bic(self) -> float:
        return float(np.log(self.model.wnobs)) * len(self.params) - 2 * self.llf

    @property
    def nu(self) -> Any:
        if self.model.exog_nu is not None:
            return labelled(
                self._problem.row_parameters(self.params)[DISPERSION], self.model.data.row_labels
            )
        return (
            self.params[self._problem.slices[DISPERSION]].item()
            if self.model.nu is None
            else self.model.nu
        )

    @property
    def _reference(self) -> Any:
        return (
            stats.t(getattr(self, "df_resid_inference", self.df_resid))
            if self.use_t
            else stats.norm
        )

    def _critical_value(self, alpha: float) -> float:
        require_alpha(alpha)
        return float(self._reference.isf(alpha / 2))

    def predict(
        self, exog: Any = None, which: str = "mean", *, y_values: Any = None, **new: Any
    ) -> Any:
        """Predict for new rows, in their order, with NaN for incomplete ones.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a formula, or else a design matrix. By default, the fitted rows.
        which : str
            "mean" or "variance" of the count; "linear", the mean's linear predictor; the
            parameters "mu", "nu" or "pi"; or "prob", the probabilities of `y_values`
            (by default from 0 to the largest fitted count).
        **new
            `offset` and `exposure`, unless they are named columns of `exog`; and `exog_nu` and
            `exog_zi` for a model built from arrays. Other methods take the same.
        """
        return predict(self.model, self.params, exog, which, y_values, **new)

    def get_prediction(self, exog: Any = None, **new: Any) -> Prediction:
        """Return means with confidence intervals, and prediction intervals for counts."""
        return Prediction(self, *problem_for(self.model, exog, **new))

    def _distribution(self, exog: Any, new: dict[str, Any]) -> tuple[Any, pd.Index | None]:
        problem, index = problem_for(self.model, exog, **new)
        parameters = checked_parameters(problem, self.params, index)
        return problem.family.distribution(*parameters), index

    def get_distribution(self, exog: Any = None, **new: Any) -> Any:
        """Return the frozen scipy distribution of each row's count."""
        return self._distribution(exog, new)[0]

    def simulate(
        self, exog: Any = None, size: int | None = None, random_state: Any = None, **new: Any
    ) -> Any:
        """Draw a count for each row, or `size` columns of them, at the estimates."""
        frozen, index = self._distribution(exog, new)
        shapes = np.broadcast_arrays(*frozen.args)
        is_complete = ~np.isnan(shapes[MEAN])
        draws = frozen.dist.rvs(
            *(shape[is_complete] for shape in shapes),
            size=(1 if size is None else size, is_complete.sum()),
            random_state=random_state,
        ).T
        if not is_complete.all():
            drawn, draws = draws, np.full((len(is_complete), draws.shape[1]), np.nan)
            draws[is_complete] = drawn
        return labelled(draws[:, 0] if size is None else draws, index)

    def design_matrix(self, exog: Any = None, **new: Any) -> Any:
        """Return the columns of the mean, of log nu and of the zero part, side by side."""
        problem, index = problem_for(self.model, exog, **{"offset": 0.0, "exposure": 1.0} | new)
        blocks = [problem.blocks[kind] for kind in self.model._inputs.blocks]
        return labelled(
            np.hstack([block.matrix for block in blocks]),
            index,
            [name for block in blocks for name in block.names],
        )

    def _head_coefficients(self) -> tuple[Floats, Any, Floats | None]:
        """Return each part's weights on `design_matrix`; a constant nu stands as it is."""
        problem, kinds = self._problem, list(self.model._inputs.blocks)
        if not problem.has_log_link:
            raise ValueError("only a fit with the log link converts to a head")
        weights = {
            kind: np.concatenate(
                [self.params[problem.slices[other]] * (other == kind) for other in kinds]
            )
            for kind in kinds
        }
        return weights[MEAN], weights.get(DISPERSION, self.nu), weights.get(ZERO)

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each variable's effect on the mean count, averaged over the fitted rows.

        A number's effect is a derivative through every term that uses it; a factor's is the
        difference from its first level. Standard errors are by the delta method.
        """
        table = average_effects(self.model, self.params, self._estimates.cov_root)
        margin = self._critical_value(alpha) * table["se"]
        pvalue = 2 * self._reference.sf(abs(table["effect"] / table["se"]))
        return table.assign(
            pvalue=pvalue, lower=table["effect"] - margin, upper=table["effect"] + margin
        )

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test each row of M params = delta; the arguments are those of statsmodels' `t_test`."""
        return super().t_test(read_constraints(r_matrix, self._problem), *args, **kwargs)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Test M params = delta; the arguments are those of statsmodels' `wald_test`."""
        r_matrix = matrix, delta = read_constraints(r_matrix, self._problem)
        if cov_p is None and invcov is None:
            # statsmodels would take constraints of very different scales for dependent ones.
            scale = np.linalg.norm(matrix @ self._estimates.cov_root, axis=1)
            scale[scale == 0] = 1
            r_matrix = matrix / scale[:, None], delta / scale
        if len(args) < 3:
            kwargs.setdefault("scalar", True)  # as from statsmodels 0.15 on
        return super().wald_test(r_matrix, cov_p, invcov, *args, **kwargs)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term's columns together, as statsmodels' `wald_test_terms` does."""
        rows = np.eye(len(self.params))
        terms = [
            (name, rows[self._problem.slices[kind]][at]) for name, kind, at, _ in self._terms()
        ]
        tests = [(name, matrix) for name, matrix in terms if len(matrix) > skip_single]
        return super().wald_test_terms(
            True, tests + list(extra_constraints or []), combine_terms, scalar
        )

    def summary(self, alpha: float = 0.05) -> Any:
        """Return the tables of the fit and its coefficients."""
        return summarise(self, alpha)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError("pass the differences to t_test, such as 'g[T.b] = g[T.c]'")

    def remove_data(self) -> None:
        raise NotImplementedError("these results need their data, to rebuild formulas when loaded")

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": 1,
            "model": self.model,
            "estimates": self._estimates._replace(use_t=self.use_t)._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        GLMResults.__init__(self, state["model"], Estimates(**state["estimates"]))


class GLMResultsWrapper(LikelihoodResultsWrapper):
    """Labels the results' arrays where the inputs had labels."""

    _ROWS = "resid_response", "resid_pearson", "resid_deviance", "leverage", "cooks_distance"
    _wrap_attrs: ClassVar[dict[str, str]] = LikelihoodResultsWrapper._wrap_attrs | dict.fromkeys(
        _ROWS, "rows"
    )


populate_wrapper(GLMResultsWrapper, GLMResults)
