"""Implicit differentiation: derivatives come from cumulants, never from the solver's steps.

Three layers are needed, as each alone gives silent zeros under some transform: operators for
the compilers, Functions for forward mode and torch.func, and `_graph` to keep Dynamo from
replacing the Functions with the operators.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import _ops
from ._modes import is_dispatch_watched


def _refuse(ctx: Any, *_: Any) -> NoReturn:
    raise NotImplementedError(ctx.refusal)


def _refuse_value(name: str) -> NoReturn:
    raise NotImplementedError(f"{name} is not differentiable in the count: detach the target")


def _for_inputs(ctx: Any, to_first: Tensor | None, to_second: Tensor | None) -> Any:
    """Return the gradients of all the inputs, of which `upper` may be left out."""
    if ctx.needs_input_grad[2] or any(ctx.needs_input_grad[5:]):
        _refuse_value(ctx.name)
    return (None, None, None, to_first, to_second, None)[: len(ctx.needs_input_grad)]


def _dot(a: Tensor | None, x: Tensor, b: Tensor | None, y: Tensor) -> Tensor | None:
    """Return a * x + b * y, where None stands for zero."""
    if a is None:
        return None if b is None else b * y
    return a * x if b is None else a * x + b * y


class _SecondOrder(torch.autograd.Function):
    generate_vmap_rule = True
    backward: Any = staticmethod(_refuse)
    jvp: Any = staticmethod(_refuse)

    @staticmethod
    def forward(
        name: str,
        logs: bool,
        value: Tensor | None,
        first: Tensor,
        second: Tensor,
        upper: Tensor | None,
    ) -> Any:
        return _ops.second_order(name, logs, value, first, second, upper)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.refusal = f"{inputs[0]} has no derivatives beyond the second"


class _Speculative(_SecondOrder):
    """Forward mode asks for third derivatives that a Hessian never uses: give NaN, not an error."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _SecondOrder.setup_context(ctx, inputs, output)
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        return tuple(torch.full_like(output, torch.nan) for output in ctx.saved_tensors)


class _Query(_SecondOrder):
    @staticmethod
    def forward(name: str, logs: bool, value: Tensor | None, first: Tensor, second: Tensor) -> Any:  # type: ignore[override]
        if name == "variance" and _ops.should_inline(value, first, second):
            return _ops.compute(0, name, logs, value, first, second)
        return _ops.query(name, logs, value, first, second)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.refusal = f"{inputs[0]} is not differentiable: detach it, or use torch.no_grad()"

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if not is_dispatch_watched():
            _refuse(ctx)
        # A compiler traces this even if it never runs, so there the refusal is an operator.
        zeros = _ops.refuse(grad.detach(), ctx.refusal)
        return tuple(zeros if is_needed else None for is_needed in ctx.needs_input_grad)


class _FirstOrder(torch.autograd.Function):
    """A value and its two partials, which are outputs so that they can be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        name: str,
        logs: bool,
        value: Tensor | None,
        first: Tensor,
        second: Tensor,
        upper: Tensor | None,
    ) -> Any:
        if value is not None and upper is None and _ops.should_inline(value, first, second):
            return _ops.compute(1, name, logs, value, first, second)
        return _ops.first_order(name, logs, value, first, second, upper)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.name, ctx.logs = inputs[:2]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:], *output[1:])
        ctx.save_for_forward(*inputs[2:], *output[1:])

    @staticmethod
    def backward(ctx: Any, grad: Any, grad_by_first: Any, grad_by_second: Any) -> Any:
        *inputs, by_first, by_second = ctx.saved_tensors
        if grad_by_first is None and grad_by_second is None:
            grads = (None, None) if grad is None else (grad * by_first, grad * by_second)
            return _for_inputs(ctx, *grads)
        aa, ab, bb = _SecondOrder.apply(ctx.name, ctx.logs, *inputs)
        to_first = _dot(grad_by_first, aa, grad_by_second, ab)
        to_second = _dot(grad_by_first, ab, grad_by_second, bb)
        if grad is not None:
            to_first, to_second = to_first + grad * by_first, to_second + grad * by_second
        return _for_inputs(ctx, to_first, to_second)

    @staticmethod
    def jvp(
        ctx: Any, _name: None, _logs: None, d_value: Any, d_first: Any, d_second: Any, d_upper: Any
    ) -> Any:
        if d_value is not None or d_upper is not None:
            _refuse_value(ctx.name)
        # torch turns forward mode off in here, which would make an outer jvp see zeros.
        with forward_ad._set_fwd_grad_enabled(True):
            saved: Any = (
                t if t is None else forward_ad.unpack_dual(t, level=0)[0] for t in ctx.saved_tensors
            )
            *inputs, by_first, by_second = saved
            aa, ab, bb = _Speculative.apply(ctx.name, ctx.logs, *inputs)
            rows = (by_first, by_second), (aa, ab), (ab, bb)
            return tuple(_dot(d_first, x, d_second, y) for x, y in rows)


class _Eager(torch.autograd.Function):
    """Reverse mode with no dispatcher and one output: the others cost a small batch dearly."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Any:
        result, *partials = _ops.compute(1, *inputs)
        ctx.name, ctx.logs = inputs[:2]
        ctx.save_for_backward(*inputs[2:], *partials)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        *inputs, by_first, by_second = ctx.saved_tensors
        if torch.is_grad_enabled():  # the partials may be differentiated in their turn
            _, by_first, by_second = _FirstOrder.apply(ctx.name, ctx.logs, *inputs)
        return _for_inputs(ctx, grad * by_first, grad * by_second)


def slopes_by_recomputing(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], grad: Tensor
) -> list[Tensor | None]:
    """Return the gradients of a quick Function, from a slower `function` that autograd follows."""
    is_second_order = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep the partial derivatives apart, where one input was made from another.
        views = [tensor.view_as(tensor) for tensor in inputs]
        result = function(*views)
    wanted = [view for view in views if view.requires_grad]
    slopes = iter(
        torch.autograd.grad(result, wanted, grad, create_graph=is_second_order, allow_unused=True)
    )
    return [next(slopes) if view.requires_grad else None for view in views]


class OneNode(torch.autograd.Function):
    """A mixture's log pmf as one node. Its many small operations would cost more than the core.

    `quick` gives the value and the derivative in each parameter. `general` gives the value by
    operations that autograd can follow, for second derivatives. Both take (value, *parameters).
    """

    @staticmethod
    def forward(ctx: Any, quick: Any, general: Any, value: Tensor, *parameters: Tensor) -> Tensor:
        log_p, *slopes = quick(value, *parameters)
        ctx.general = general
        ctx.save_for_backward(value, *parameters, *slopes)
        return log_p

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if ctx.needs_input_grad[2]:
            _refuse_value("log_prob")
        value, *saved = ctx.saved_tensors
        parameters, slopes = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        if torch.is_grad_enabled():
            general = partial(ctx.general, value)
            return None, None, None, *slopes_by_recomputing(general, parameters, grad)
        by_component = grad.unsqueeze(-1)
        grads = [slope * (by_component if slope.dim() > grad.dim() else grad) for slope in slopes]
        return None, None, None, *grads


# Exported programs call the operators directly.
for _operator, _function in (
    (_ops.first_order, _FirstOrder),
    (_ops.second_order, _SecondOrder),
    (_ops.query, _Query),
):
    torch.library.register_autograd(
        _operator, _function.backward, setup_context=_function.setup_context, lib=_ops.LIBRARY
    )


def apply_eagerly(*arguments: Any) -> Tensor:
    return _Eager.apply(*arguments)


def apply_first_order(*arguments: Any) -> Tensor:
    return _FirstOrder.apply(*arguments)[0]


def apply_query(*arguments: Any) -> Tensor:
    return _Query.apply(*arguments)
