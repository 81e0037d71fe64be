"""PyTensor operators over the compiled core."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ..._core import Floats
from . import _interval, _values


def _is_used(cotangent: Any) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


class _CMPMuOp(Op):
    """A function of some values and then (mu, nu), element by element, with `outputs` results."""

    __props__: tuple[str, ...] = ()
    outputs = 3

    def compute(self, *inputs: Floats) -> list[Floats]:
        raise NotImplementedError

    def parameter_cotangents(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [grad_not_implemented(self, j, inputs[j]) for j in range(len(inputs))[-2:]]

    def make_node(self, *inputs: Any) -> Any:
        inputs = pt.broadcast_arrays(*(pt.cast(pt.as_tensor(x), "float64") for x in inputs))
        return Apply(self, list(inputs), [inputs[0].type() for _ in range(self.outputs)])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        for cell, result in zip(output_storage, self.compute(*inputs), strict=True):
            cell[0] = np.asarray(result, np.float64, order="C")

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]  # what comes before differs between PyTensor 2 and 3
        return [input_shapes[0]] * self.outputs

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        by_values = [pt.zeros_like(value) for value in inputs[:-2]]
        return [*by_values, *self.parameter_cotangents(inputs, outputs, cotangents)]

    if not hasattr(Op, "pullback"):  # PyTensor 2
        L_op = pullback


class CMPMuCurvatures(_CMPMuOp):
    def compute(self, *inputs: Floats) -> list[Floats]:
        return _values.log_prob_curvatures(*inputs)


class CMPMuLogPmf(_CMPMuOp):
    """The value and both scores, so that a gradient costs one evaluation."""

    def compute(self, *inputs: Floats) -> list[Floats]:
        return _values.log_prob_with_slopes(*inputs)

    def parameter_cotangents(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        mu_mu, mu_nu, nu_nu = CMPMuCurvatures()(*inputs)
        jacobian = [outputs[1:], (mu_mu, mu_nu), (mu_nu, nu_nu)]
        used = [(c, row) for c, row in zip(cotangents, jacobian, strict=True) if _is_used(c)]
        return [sum(cotangent * row[j] for cotangent, row in used) for j in (0, 1)]


class CMPMuLogMass(CMPMuLogPmf):
    """The same for log P(first <= Y <= last)."""


class CMPMuQuantile(_CMPMuOp):
    outputs = 1

    def compute(self, *inputs: Floats) -> list[Floats]:
        return _values.quantile(*inputs)


class CMPMuIntervalQuantile(_CMPMuOp):
    outputs = 1

    def compute(self, *inputs: Floats) -> list[Floats]:
        return [_interval.quantile(*inputs)]
