"""What every model holds: its checked inputs, and the problem that they pose."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._checks import as_floats
from .._core import Floats
from .._formats import FORMAT, require_format
from ._analysis.fitted import Fitted
from ._blocks import DISPERSION, MEAN, ZERO, Block, ones_block
from ._data.inputs import ARGUMENTS, Inputs, require_positive
from ._fitting.covariance import Covariance
from ._fitting.families import Plain
from ._fitting.problem import Problem, as_link
from ._linalg.matrices import Matrix, is_dense, plain_matrix, restored_matrix

_ROW_ATTRIBUTES = "endog", "exog", "exog_nu", "exog_zi", "offset", "exposure", "freq_weights"


class BaseModel(LikelihoodModel):
    _family: Plain

    def _set_up(self, inputs: Inputs, link: Any, nu: float | None, source: Any = None) -> None:
        blocks, rows = dict(inputs.blocks), len(inputs.y)
        if nu is not None and DISPERSION in blocks:
            raise ValueError("nu is fixed, so it cannot also have a formula_nu or exog_nu")
        if nu is not None and not (np.ndim(nu) == 0 and 0 <= as_floats(nu, "nu") < np.inf):
            raise ValueError(f"nu must be one finite number, at least 0, not {nu!r}")
        if self._family.zeros == "truncated":
            require_positive(inputs.y, inputs.response, inputs.labels)
        has_constant_nu = nu is None and DISPERSION not in blocks
        if has_constant_nu:
            blocks[DISPERSION] = ones_block(rows, "nu")
        self._inputs, self._source, self.link = inputs, source, as_link(link)
        self.nu = None if nu is None else float(nu)
        self.offset, self.exposure = inputs.vectors.get("offset"), inputs.vectors.get("exposure")
        self._problem = Problem(
            inputs.y,
            dict(sorted(blocks.items())),
            self._family,
            self.link,
            self.offset,
            self.exposure,
            inputs.vectors.get("freq_weights"),
            self.nu,
            has_constant_nu,
        )
        self.freq_weights = self._problem.row_weights  # statsmodels' sandwiches need an array
        names = self._problem.names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"two parameters would be named {twice!r}: rename that column")

        endog, exog = inputs.y, blocks[MEAN].matrix
        exog = exog if is_dense(exog) else None
        if inputs.index is not None:
            endog = pd.Series(endog, inputs.labels, name=inputs.response, copy=False)
            if exog is not None:
                exog = pd.DataFrame(exog, inputs.labels, blocks[MEAN].names, copy=False)
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        if exog is None:
            del self.exog  # so that the property builds it, if it is ever wanted
        self.data.xnames, self.data.ynames = names, inputs.response
        self.formula = inputs.formulas and inputs.formulas.texts[MEAN]
        self.nobs, self.wnobs = rows, float(self._problem.row_weights.sum())
        self.n_dropped = len(inputs.is_kept) - rows
        self.k_extra = len(names) - len(blocks[MEAN].names)
        if inputs.removed is not None:
            self.nobs, self.wnobs, self.n_dropped = inputs.removed["counts"]
            for name in _ROW_ATTRIBUTES:
                setattr(self, name, None)
            self.data.endog = self.data.exog = None
        elif inputs.formulas is not None:
            self.data.frame = inputs.as_frame() if source is None else source

    def _columns(self, kind: int) -> Matrix | None:
        if kind not in self._inputs.blocks:
            return None
        return self._inputs.as_given(self._inputs.blocks[kind].matrix, [kind], ARGUMENTS[kind])

    @cached_property
    def exog(self) -> Matrix:
        return self._columns(MEAN)

    @cached_property
    def exog_nu(self) -> Matrix | None:
        return self._columns(DISPERSION)

    @cached_property
    def exog_zi(self) -> Matrix | None:
        return self._columns(ZERO)

    def _at(self, params: Floats, covariance: Covariance, df: float) -> Fitted:
        return Fitted(self._inputs, self._problem, params, covariance, df)

    def __getstate__(self) -> dict[str, Any]:
        inputs = {field.name: getattr(self._inputs, field.name) for field in fields(Inputs)}
        inputs["blocks"] = {
            k: (plain_matrix(m), names) for k, (m, names) in self._inputs.blocks.items()
        }
        return {"format": FORMAT, "inputs": inputs, "link": self.link, "nu": self.nu}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state)
        stored = state["inputs"]["blocks"].items()
        blocks = {kind: Block(restored_matrix(matrix), names) for kind, (matrix, names) in stored}
        self._set_up(Inputs(**state["inputs"] | {"blocks": blocks}), state["link"], state["nu"])
