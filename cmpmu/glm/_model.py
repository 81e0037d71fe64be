"""What every model is: a schema, its rows, and the problem that they pose."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.genmod.families import links

from .._checks import RefusalError, as_floats
from .._core import Floats
from ._analysis.prediction import NewRows, new_rows
from ._data.copies import read_only
from ._data.inputs import ARGUMENTS
from ._data.new_rows import NewData
from ._data.schema import Schema
from ._data.scope import namespace_of
from ._data.syntax import Bar
from ._fitting.families import FAMILIES
from ._fitting.problem import Problem, as_link
from ._linalg.matrices import Matrix, if_dense
from ._migration import current_model
from ._options import DataLike, LinkLike, Missing
from ._predictors import DISPERSION, MEAN, ZERO, Zeros
from ._rows import Rows, for_the_user, read_formulas, without_rows
from ._stored import form_of, model_state, restored_model

if TYPE_CHECKING:  # statsmodels has no types, so a subclass of it would seem to have every member
    LikelihoodModel = object
else:
    from statsmodels.base.model import LikelihoodModel


def read_zeros(zeros: Zeros | None, zero_part: dict[str, Any]) -> bool:
    """Check the kind of zeros against the arguments for a zero part. Return whether it has one."""
    if zeros not in FAMILIES:
        raise RefusalError(f"zeros must be one of {list(FAMILIES)}, not {zeros!r}")
    given = [name for name, part in zero_part.items() if part is not None]
    if given and not FAMILIES[zeros].has_zero_part:
        raise RefusalError(
            f"{given[0]} needs zeros='inflated' or zeros='hurdle', which ZeroInflatedGLM and "
            "HurdleGLM have"
        )
    return FAMILIES[zeros].has_zero_part


class Model(LikelihoodModel):
    """The members that `GLM` and `GLMM` share."""

    _class_zeros: Zeros | None = None
    k_constant = 0
    _init_keys = _data_attr = ()  # statsmodels' own constructor would set these

    def _read_formulas(
        self,
        formulas: tuple[str, str | None, str | None],
        bars: list[Bar],
        data: DataLike,
        beside: dict[str, Any],
        form: tuple[Zeros | None, LinkLike, float | None],
        subset: Any,
        missing: Missing | None,
        eval_env: Any,
    ) -> None:
        texts = {kind: text for kind, text in enumerate(formulas) if text is not None}
        zero_part = {"formula_zi": texts.get(ZERO), "exog_infl": beside.setdefault("exog_infl")}
        if read_zeros(form[0], zero_part) and beside["exog_infl"] is None:
            texts.setdefault(ZERO, "~ 1")
        elif ZERO in texts:
            raise RefusalError("give either formula_zi or exog_infl, and not both")
        namespace, is_truncated = namespace_of(eval_env, depth=3), form[0] == "truncated"
        schema, rows = read_formulas(
            texts, bars, data, beside, subset, namespace, missing, is_truncated
        )
        self._build(schema, rows, *form)

    def _build(
        self, schema: Schema, rows: Rows, zeros: Zeros | None, link: LinkLike, nu: Any
    ) -> None:
        if nu is not None and DISPERSION in schema.names:
            raise RefusalError("nu is fixed, so it cannot also have a formula_nu or exog_nu")
        if nu is not None and not (np.ndim(nu) == 0 and 0 <= as_floats(nu, "nu") < np.inf):
            raise RefusalError(f"nu must be one finite number, at least 0, not {nu!r}")
        form = form_of(schema, zeros, as_link(link), None if nu is None else float(nu))
        if len(set(names := form.names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise RefusalError(f"two parameters would be named {twice!r}: rename that column")
        self._set_up(schema, rows, form)

    def _set_up(self, schema: Schema, rows: Rows, form: Problem) -> None:
        self._schema, self._rows, self._problem = schema, rows, rows.held_problem(form)
        self.zeros: Zeros | None = form.family.zeros
        self.link: links.Link = form.link
        self.nu: float | None = form.fixed_nu
        self.formula: str | None = schema.formulas.texts[MEAN] if schema.formulas else None
        self.nobs, self.wnobs, self.n_dropped, self.n_censored = rows.counts
        self.k_extra = len(form.names) - len(schema.names[MEAN])
        self._names = list(form.names)

    def _handed_out(self, values: Matrix | None) -> Any:
        """Return a copy, which the user may edit; or None for a model without rows."""
        return values.copy() if self._problem.size and values is not None else None

    @cached_property
    def endog(self) -> Floats | Any:
        """The counts."""
        return self._handed_out(self._problem.y)

    @cached_property
    def freq_weights(self) -> Floats | Any:
        """Each row's weight. It is 1 by default, since statsmodels' sandwiches need an array."""
        return self._handed_out(self._problem.row_weights)

    @cached_property
    def offset(self) -> Floats | Any:
        """Each row's offset, if there is one."""
        return self._handed_out(self._problem.offset)

    @cached_property
    def exposure(self) -> Floats | Any:
        """Each row's exposure, if there is one."""
        return self._handed_out(self._problem.exposure)

    @cached_property
    def upper(self) -> Floats | Any:
        """The most that each count can be, if some are censored."""
        return self._handed_out(self._problem.upper)

    @cached_property
    def data(self) -> Any:
        """The inputs, in the record that statsmodels keeps of them."""
        schema, problem = self._schema, self._problem
        endog, exog, frame = problem.y, None, None
        if problem.size:
            rows = self._rows.in_memory()
            # Every summary asks for this record, so it must not cost a copy of the design.
            endog = read_only(problem.y)
            exog = read_only(if_dense(problem.predictors[MEAN].matrix))
            if schema.is_labelled:
                endog = pd.Series(endog, rows.labels, name=schema.response, copy=False)
            if schema.is_labelled and exog is not None:
                exog = pd.DataFrame(exog, rows.labels, schema.names[MEAN], copy=False)
            if rows.source is not None:
                frame = rows.source.data
            elif schema.formulas is not None:
                frame = schema.formulas.frame.assign(**{schema.response: problem.y}).set_axis(
                    rows.labels
                )
        data = handle_data(endog, exog, missing="none", hasconst=False)
        data.xnames = self._names
        data.ynames = schema.response
        data.endog = read_only(problem.y) if problem.size else None
        if frame is not None:
            data.frame = frame
        return data

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self.data.ynames if "data" in vars(self) else self._schema.response

    @property
    def exog_names(self) -> list[str]:
        """The names of all the parameters."""
        return self.data.xnames if "data" in vars(self) else self._names

    @property
    def _param_labels(self) -> list[str]:
        """The labels of the estimates, which a user may replace by `data.param_names`."""
        return self.data.param_names if "data" in vars(self) else self._names

    @property
    def _cov_labels(self) -> list[str]:
        """The labels of their covariance, which a user may replace by `data.cov_names`."""
        return self.data.cov_names if "data" in vars(self) else self._names

    def _columns(self, kind: int) -> Matrix | None:
        if kind not in self._schema.names or not self._problem.size:
            return None
        matrix = self._problem.predictors[kind].matrix
        columns = for_the_user(matrix, self._schema, self._rows, [kind], ARGUMENTS[kind])
        return self._handed_out(matrix) if columns is matrix else columns

    @cached_property
    def exog(self) -> Matrix:
        """The mean's columns."""
        return self._columns(MEAN)

    @cached_property
    def exog_nu(self) -> Matrix | None:
        """The columns of log nu, if it has any."""
        return self._columns(DISPERSION)

    @cached_property
    def exog_zi(self) -> Matrix | None:
        """The zero part's columns, if there is one."""
        return self._columns(ZERO)

    @property
    def _whole_problem(self) -> Problem:
        return self._rows.whole_problem(self._problem)

    def _new_rows(self, new: NewData) -> NewRows:
        return new_rows(self._schema, self._rows, self._problem, new)

    def _without_rows(self) -> Self:
        schema, rows = without_rows(self._schema, self._rows)
        model = type(self).__new__(type(self))
        model._set_up(schema, rows, form_of(schema, self.zeros, self.link, self.nu))
        model.formula = self.formula
        return model

    def __getstate__(self) -> dict[str, Any]:
        return model_state(self._schema, self._rows, self._problem) | {"formula": self.formula}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_model(state, self._class_zeros)
        self._set_up(*restored_model(state))
        self.formula = state["formula"] or self.formula
