"""The regression with random effects."""

from typing import Any, Never, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import RefusalError
from ._data.syntax import split_bars
from ._engine import Request, estimate
from ._glmm_results import GLMMResults
from ._mixed.filter import LEAST_NODES
from ._mixed.nodes import most_nodes, splits
from ._model import Model
from ._options import Column, DataLike, Missing, with_advice
from ._predictors import MEAN, Zeros


class GLMM(Model):
    """Regression for counts that come in groups, with normal random effects on the log mean.

    Build it with `GLMM.from_formula`.

    Parameters
    ----------
    *args, **kwargs
        There is no constructor from arrays, so any call raises TypeError.

    Attributes
    ----------
    nobs, wnobs : int or float
        The number of rows, and the sum of their weights.
    n_dropped, n_censored : int
        How many rows were dropped for a missing value, and how many are censored.
    k_extra : int
        The number of parameters for nu and for the zeros.

    Examples
    --------
    >>> from cmpmu import GLMM
    >>> data = {"y": [1, 2, 4, 2, 9, 7, 12, 10, 4, 6, 3, 5], "site": list("aaaabbbbcccc")}
    >>> results = GLMM.from_formula("y ~ 1 + (1 | site)", data).fit()
    >>> results.variance_components["sd"].round(1).to_dict()
    {('site', 'Intercept'): 0.6}
    """

    def __init__(self, *args: Never, **kwargs: Never) -> None:
        raise TypeError('build a GLMM from a formula: GLMM.from_formula("y ~ x + (1 | g)", data)')

    @classmethod
    @with_advice
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        formula_nu: str | None = None,
        *,
        formula_zi: str | None = None,
        zeros: Zeros | None = None,
        offset: Column = None,
        exposure: Column = None,
        freq_weights: Column = None,
        upper: Column = None,
        nu: float | None = None,
        missing: Missing | None = None,
        subset: Any = None,
        eval_env: Any = None,
    ) -> Self:
        """Build a model from a formula with random effects, and a table of data.

        The link is the log. A formula is Python code: never take one from a stranger.

        Parameters
        ----------
        formula : str
            In the syntax of R's lme4, such as "y ~ x + (1 + x | g)". An effect that changes in time
            is "ar1(t | g)" for whole steps, or "ou(t | g)" for uneven times.
        data : frame or dict
            A pandas or polars frame, or a dict of columns.
        formula_nu : str, optional
            A formula for log nu, such as "~ z". By default nu is one constant.
        formula_zi : str, optional
            A formula for the logit of the zero part, which needs `zeros`. By default, a constant.
        zeros : {"inflated", "hurdle", "truncated"}, optional
            For counts with extra zeros, with a separate model for whether a count is zero, or
            without any zeros.
        offset : array_like or str, optional
            It is added to the mean's linear predictor. Here and below, a text names a column.
        exposure : array_like or str, optional
            It multiplies the mean, as the time at risk does. It must be above 0, and not logged.
        freq_weights : array_like or str, optional
            How many observations each row stands for.
        upper : array_like or str, optional
            For censored counts: each lies between the response and `upper`, both included. It is
            inf for "or more", and equals the response where the count is exact.
        nu : float, optional
            Holds nu at this value: 1 is Poisson, and 0 geometric. By default it is estimated.
        missing : {"drop", "raise"}, optional
            What to do with a row that has a missing value. By default it is dropped with a warning;
            "drop" leaves the warning out.
        subset : array_like, optional
            The rows to fit, as a mask of booleans or as labels.
        eval_env : dict, optional
            Where the formulas find names that are not columns. By default, in the caller.

        Returns
        -------
        GLMM
            The model. Call its `fit`.
        """
        beside = {
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "upper": upper,
        }
        model, (fixed, bars) = cls.__new__(cls), split_bars(formula)
        model._read_formulas(
            (fixed, formula_nu, formula_zi),
            bars,
            data,
            beside,
            (zeros, "log", nu),
            subset,
            missing,
            eval_env,
        )
        if any(own.smooths for kind, own in model._problem.predictors.items() if kind != MEAN):
            raise RefusalError(
                "in a GLMM, smooths can only be in the mean: not in formula_nu or formula_zi"
            )
        model.formula = formula
        return model

    def _check_nodes(self, nodes: int, reml: bool) -> None:
        if not isinstance(nodes, (int, np.integer)) or nodes < 1:
            raise RefusalError(f"nodes must be a whole number from 1, or None, not {nodes!r}")
        if nodes == 1:
            return
        if reml or self._problem.has_smooths:
            raise RefusalError(f"{'reml' if reml else 'a smooth'} needs nodes=1, or the default")
        if not splits(groupings := self._whole_problem.groupings):
            raise RefusalError(
                "nodes above 1 need one grouping with up to three effects, nested scalar groupings "
                "or a lone serial effect. Leave nodes out, and the fit corrects what it can"
            )
        least, most = LEAST_NODES if groupings[0].timeline else 2, most_nodes(groupings)
        if not least <= nodes <= most:
            raise RefusalError(
                f"nodes must be 1, or a whole number from {least} to {most} for these effects, not "
                f"{nodes}"
            )

    @with_advice
    def fit(
        self,
        *,
        reml: bool = False,
        nodes: int | None = None,
        use_t: bool = False,
        maxiter: int = 200,
        progress: bool = True,
        method: str | None = None,
        tol: float | None = None,
        disp: bool | int | None = None,
        full_output: bool | int | None = None,
    ) -> GLMMResults:
        """Fit the model by maximising the likelihood, with the random effects integrated out.

        It warns if an estimate is on a boundary, or if the integral is in doubt.

        Parameters
        ----------
        reml : bool, default False
            Integrates the mean's coefficients out as well, which suits few groups. A model with
            smooths always does.
        nodes : int, optional
            By default, Laplace's approximation is checked. If it is off by over a quarter of a
            standard error, the fit is made again by quadrature, with as many nodes as it takes. 1
            is Laplace's approximation with no check. A larger number is that of the nodes for each
            effect, and the fit warns if they are too few.
        use_t : bool, default False
            Makes Wald tests and intervals by t and F, with Satterthwaite's degrees of freedom.
        maxiter : int, default 200
            The most steps that the optimiser takes.
        progress : bool, default True
            Whether to show a bar, once the fit has taken two seconds.
        method, tol, disp, full_output : optional
            These options of statsmodels' solvers are accepted, and change nothing.

        Returns
        -------
        GLMMResults
            The estimates, with methods for tests, predictions and plots.
        """
        if nodes is not None:
            self._check_nodes(nodes, reml)
        request = Request(maxiter, reml, progress, bool(use_t), nodes and int(nodes))
        return GLMMResults(self, estimate(self._whole_problem, self._schema.formulas, request))

    def loglike(self, params: ArrayLike, *args: object, **kwargs: object) -> NoReturn:
        """Raise an error, since this depends on the variances, which are not among `params`.

        Fit the model, and use the results' `llf`, `cov_params` or `predict`.

        Parameters
        ----------
        params : array_like
            Not used.
        *args, **kwargs
            Not used.
        """
        raise RefusalError(
            "a GLMM's likelihood, scores and predictions depend on its variances, which are not "
            "among params: fit the model, and use the results' llf, cov_params or predict"
        )

    loglikeobs = score = score_obs = hessian = information = predict = loglike

    def fit_constrained(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise an error, since a mixed model takes no constraints.

        Test a constraint by the results' `lr_test`, or fix a coefficient by an offset.

        Parameters
        ----------
        *args, **kwargs
            Not used.
        """
        raise RefusalError(
            "a GLMM takes no constraints: test them by the results' lr_test, or fix a coefficient "
            "by an offset"
        )
