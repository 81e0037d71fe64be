"""What the results of every model offer: Wald inference, predictions and marginal means."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from .._checks import BoundaryWarning, listed, warn
from .._core import Floats
from .._frames import is_dask
from ._analysis.fitted import Fitted, labelled
from ._analysis.grid import reference_grid
from ._analysis.intervals import DeltaPrediction, Prediction, averaging_weights, delta_prediction
from ._analysis.means import MarginalMeans
from ._analysis.prediction import (
    Rows,
    checked_parameters,
    draw,
    predict,
    read_counts,
    read_which,
    rows_for,
)
from ._analysis.summary import nesting_note, summarise
from ._analysis.terms import level_coding, read_constraints, terms_of
from ._blocks import DISPERSION, MEAN
from ._fitting.problem import Problem
from ._linalg.matrices import require_room, side_by_side


def _as_names(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


class BaseResults(LikelihoodModelResults):
    """Subclasses give `_fitted`, `_ml_llf`, `_parameter_count`, `_notes` and `_mean_limits`."""

    reml: bool
    at_boundary: tuple[str, ...]
    _ml_llf: Any  # the highest plain log-likelihood
    _parameter_count: int
    _means_note = ""
    _predicts_lazily = False

    @property
    def _fitted(self) -> Fitted:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    @property
    def _with_rows(self) -> Fitted:
        self._fitted.inputs.require_rows()
        return self._fitted

    @property
    def _whole_problem(self) -> Problem:
        """For what needs only sums over the rows, which Dask data can give too."""
        return self._with_rows.problem

    def _rows(self, exog: Any, **new: Any) -> Rows:
        return rows_for(self._fitted.inputs, self._fitted.problem, exog, **new)

    @property
    def bse(self) -> Floats:
        return self._fitted.covariance.errors()

    @property
    def tvalues(self) -> Floats:
        errors = self.bse  # 0 for a coefficient that a constraint fixes
        return self.params / np.where(errors > 0, errors, np.nan)

    @property
    def aic(self) -> float:
        return 2 * (self._parameter_count - self._ml_llf)

    @property
    def aicc(self) -> float:
        """AIC with Hurvich and Tsai's correction for small samples."""
        count, spare = self._parameter_count, self.model.wnobs - self._parameter_count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        return float(np.log(self.model.wnobs)) * self._parameter_count - 2 * self._ml_llf

    @property
    def nu(self) -> Any:
        problem = self._fitted.problem
        if DISPERSION in self._fitted.inputs.blocks:
            return self._with_rows.by_row(problem.row_parameters(self.params)[DISPERSION])
        is_fixed = DISPERSION not in problem.blocks
        return problem.fixed_nu if is_fixed else self.params[problem.slices[DISPERSION]].item()

    def predict(
        self, exog: Any = None, which: str = "mean", *, y_values: Any = None, **new: Any
    ) -> Any:
        """Predict for new rows, in their order, with NaN for incomplete ones.

        Parameters
        ----------
        exog : frame, dict or matrix, optional
            New data for a formula, or else a design matrix. By default, the fitted rows. For a
            Dask collection, a `GLM`'s prediction is lazy.
        which : str
            "mean" or "variance" of the count; "linear", the mean's linear predictor; the
            parameters "mu", "nu" or "pi"; or "prob", the probabilities of `y_values`
            (by default from 0 to the largest fitted count).
        **new
            `offset` and `exposure`, unless they are named columns of `exog`; and `exog_nu` and
            `exog_zi` for a model built from arrays. With `transform=False`, `exog` is a design
            matrix even for a formula. Other methods take the same.
        """
        if is_dask(exog) and self._predicts_lazily:
            return self.model.predict(self.params, exog, which, y_values=y_values, **new)
        which = read_which(which, self._fitted.problem)
        return predict(self._fitted.inputs, self._rows(exog, **new), self.params, which, y_values)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        y_values: Any = None,
        row_labels: Any = None,
        **new: Any,
    ) -> DeltaPrediction:
        """Return means with confidence intervals, and prediction intervals for counts.

        With `which`, as in `predict`, return that quantity with its standard errors. With
        `average`, return its mean over the rows, weighted by any `agg_weights`.
        """
        fitted, rows = self._fitted, self._rows(exog, **new)
        quantity = read_which("mean" if which is None else which, fitted.problem)
        if agg_weights is not None and not average:
            raise ValueError("agg_weights needs average=True")
        weights = None
        if average:
            own = fitted.problem.weights if exog is None else None
            weights = averaging_weights(agg_weights, rows, own)
        if row_labels is not None:
            rows = rows._replace(labels=pd.Index(row_labels))
        if quantity == "mean" and not average:
            return Prediction(fitted, rows, has_generic_columns=which is not None)
        counts = read_counts(y_values, fitted.inputs, rows) if quantity == "prob" else None
        return delta_prediction(fitted, rows, quantity, counts, weights)

    def _frozen(self, rows: Rows) -> Any:
        parameters = checked_parameters(rows.problem, self.params, rows.labels)
        return rows.problem.family.distribution(*parameters)

    def get_distribution(self, exog: Any = None, **new: Any) -> Any:
        """Return the frozen scipy distribution of each row's count."""
        return self._frozen(self._rows(exog, **new))

    def simulate(
        self, exog: Any = None, size: int | None = None, random_state: Any = None, **new: Any
    ) -> Any:
        """Draw a count for each row, or `size` columns of them, at the estimates."""
        rows = self._rows(exog, **new)
        return labelled(draw(self._frozen(rows), size, random_state), rows.labels)

    def design_matrix(self, exog: Any = None, **new: Any) -> Any:
        """Return the columns of the mean, of log nu and of the zero part, side by side."""
        inputs, unit = self._fitted.inputs, {"offset": 0.0, "exposure": 1.0}
        problem, index = rows_for(inputs, self._fitted.problem, exog, **unit | new)
        blocks = [problem.blocks[kind] for kind in inputs.blocks]
        names = [name for block in blocks for name in block.names]
        joined = side_by_side([block.matrix for block in blocks])
        matrix = inputs.as_given(joined, inputs.blocks, "design_matrix")
        return labelled(matrix, index, names)

    def marginal_means(
        self,
        variables: Any = None,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        exposure: float | None = None,
        offset: float | None = None,
        which: str = "mean",
        alpha: float = 0.05,
        df: float | None = None,
    ) -> MarginalMeans:
        """Return means on a balanced grid, as R's emmeans does, with `pairwise` and `plot`.

        Other factors are averaged with equal weights on the link's scale, and covariates stand at
        their means. A number with only two values counts as a factor, and so does one that the
        formula computes. Nested factors are averaged over the combinations that exist.

        Parameters
        ----------
        variables, by : str or list of str
            Columns of the data, or factors that the formula computes, such as "C(day.dt.month)".
            Means are compared across `variables`, within each group of `by`.
        at : dict, optional
            A value or a list of values for any column, in place of its levels or its mean.
        exposure, offset : float, optional
            By default, their means in the data. Pass ``exposure=1`` for rates. In a model with
            only one of the two, a value for the other takes its place.
        which : "mean" or "mu"
            For the models of zeros: the counts' mean, or that of the underlying distribution.
        df : float, optional
            Degrees of freedom for t intervals. By default, as for the coefficients.

        Examples
        --------
        >>> from cmpmu import GLM
        >>> data = {"y": [2, 3, 4, 4, 6, 8], "dose": ["low"] * 3 + ["high"] * 3}
        >>> means = GLM.from_formula("y ~ dose", data).fit().marginal_means("dose")
        >>> means.table["mean"].round(6).to_dict(), means.pairwise()["ratio"].round(6).to_dict()
        ({'high': 6.0, 'low': 3.0}, {'high / low': 2.0})
        """
        if df is not None and not df > 0:
            raise ValueError(f"df must be above 0, not {df!r}")
        fitted = self._fitted if df is None else replace(self._fitted, df=df)
        variables, by = _as_names(variables), _as_names(by)
        vectors = {"offset": offset, "exposure": exposure}
        grid = reference_grid(fitted, [*by, *variables], at or {}, vectors)
        if fitted.covariance.runaway is None and set(self.at_boundary) & set(
            self.model.exog_names
        ) - {"nu"}:
            warn(
                f"{listed(list(self.at_boundary))} have no finite estimate, so some of these means "
                "may have none: fit the model again, and they will be marked",
                BoundaryWarning,
            )
        return MarginalMeans(grid, variables, by, which, alpha, self._means_note)

    def _mean_limits(self, alpha: float, method: str) -> Floats:
        raise NotImplementedError

    def rate_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return exp of the mean's coefficients, with limits by `conf_int`, and Wald p-values.

        The intercept's row is the rate at the baseline. For the models of zeros, these are
        ratios of mu.
        """
        problem = self._fitted.problem
        if not problem.has_log_link:
            raise ValueError("rate_ratios needs the log link: compare marginal_means instead")
        at, limits = problem.slices[MEAN], self._mean_limits(alpha, method)
        with np.errstate(over="ignore"):  # a coefficient that has run off has endless limits
            ratio, lower, upper = np.exp([self.params[at], *limits.T])
        columns = {"ratio": ratio, "se": ratio * self.bse[at], "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"pvalue": self.pvalues[at]}, problem.blocks[MEAN].names)

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test each row of M params = delta; the arguments are those of statsmodels' `t_test`."""
        return super().t_test(read_constraints(r_matrix, self._fitted.problem), *args, **kwargs)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Test M params = delta; the arguments are those of statsmodels' `wald_test`."""
        r_matrix = matrix, delta = read_constraints(r_matrix, self._fitted.problem)
        if cov_p is None and invcov is None:
            # statsmodels would take constraints of very different scales for dependent ones.
            scale = self._fitted.covariance.errors(matrix)
            scale[~(scale > 0)] = 1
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
        rows, slices = np.eye(len(self.params)), self._fitted.problem.slices
        terms = [
            (t.name, t.hypothesis @ rows[slices[t.kind]][t.at])
            for t in terms_of(self._fitted.inputs)
        ]
        tests = [(name, matrix) for name, matrix in terms if len(matrix) > skip_single]
        return super().wald_test_terms(
            True, tests + list(extra_constraints or []), combine_terms, scalar
        )

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Test the differences of a factor's coefficients, as statsmodels' method does.

        Beside an interaction they hold at the other factor's baseline: see `marginal_means`.
        """
        levels, coding, at = level_coding(self._fitted.inputs, term_name)
        labels = levels if factor_labels is None else list(factor_labels)
        if len(labels) != len(levels):
            raise ValueError(f"factor_labels must hold one label for each of {levels}")
        require_room(len(levels) * (len(levels) - 1) // 2, len(self.params), "t_test_pairwise")
        first, second = np.triu_indices(len(levels), 1)
        contrasts = np.zeros((len(first), len(self.params)))
        contrasts[:, at] = coding[second] - coding[first]
        names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
        table = t_test_multi(self, contrasts, method, alpha, contrast_names=names)
        parts = {"result_frame": table, "contrasts": contrasts, "contrast_labels": names}
        return MultiCompResult(**parts, term=term_name, term_encoding_matrix=coding)

    @property
    def _title(self) -> str:
        return f"{self._fitted.problem.family.title} Regression Results"

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
    ) -> Any:
        """Return the tables of the fit and its coefficients, under any names and title given."""
        is_by_row = DISPERSION in self._fitted.inputs.blocks
        dispersion = "by formula" if is_by_row else f"{self.nu:.4g}"
        notes = [*self._notes(), *nesting_note(self._fitted.inputs.formulas)]
        return summarise(self, title or self._title, dispersion, notes, alpha, yname, xname)
