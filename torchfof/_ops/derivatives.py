"""The means by which a derivative is right or raises, on every route that PyTorch has.

`requires_grad` sees neither forward mode nor the outer levels of torch.func. An autograd.Function
is called at every level, so the questions here are put to one.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def unsupported(what: str, cure: str) -> NotImplementedError:
    return NotImplementedError(f"torchfof cannot {what}; {cure}")


class TrackedFloat(float):
    """A float to the user, which hands its derivative on to the functions of this package."""

    tensor: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class _Probe(torch.autograd.Function):
    @staticmethod
    def forward(note: Callable[[str], None], *tensors: Tensor) -> Tensor:
        return torch.zeros((), dtype=torch.float32, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.note = inputs[0]
        if any(ctx.needs_input_grad):
            ctx.note("reverse")

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        ctx.note("forward")
        return _Probe.forward(ctx.note)

    @staticmethod
    def vmap(info: Any, dims: Any, note: Callable[[str], None], *tensors: Tensor) -> Any:
        note("batch")
        return _Probe.apply(note, *tensors), None


def _may_be_followed(tensor: Tensor) -> bool:
    """Spares a plain call the cost of a probe."""
    return (
        tensor.requires_grad
        or torch._C._are_functorch_transforms_active()
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def _levels(*values: object) -> list[str]:
    tensors = [value for value in map(tracked_tensor, values) if isinstance(value, Tensor)]
    if torch.compiler.is_compiling():
        return ["reverse" for tensor in tensors if tensor.requires_grad]
    seen: list[str] = []
    if any(map(_may_be_followed, tensors)):
        _Probe.apply(seen.append, *tensors)
    return seen


def active_transforms(*values: object) -> set[str]:
    """Which of "reverse", "forward" and "batch" (vmap) follow any of these values now."""
    return {route for route in _levels(*values) if route != "reverse" or torch.is_grad_enabled()}


def carries_derivative(*values: object) -> bool:
    return bool(active_transforms(*values) - {"batch"})


def refuse_nested_forward(what: str, *inputs: object) -> None:
    """Call this before a Function with a `jvp`, which PyTorch hides from an outer forward mode."""
    if _levels(*inputs).count("forward") > 1:
        raise unsupported(f"nest forward mode through {what}", "take differences of its derivative")


def refuse_batch(value: object, name: str) -> None:
    if "batch" in active_transforms(value):
        raise unsupported(f"vmap over {name}", "call it in a loop")


def refuse_derivative(value: object, name: str) -> None:
    """Call this before a value leaves the graph. A batch of vmap cannot leave it either."""
    if carries_derivative(value):
        raise unsupported(f"differentiate by {name} here", "pass a plain number, or detach it")
    refuse_batch(value, name)


def as_tracked_float(value: float | Tensor) -> Any:
    """A tensor of one element as a float that keeps its derivative. Under vmap, the tensor."""
    if not isinstance(value, Tensor) or "batch" in (seen := active_transforms(value)):
        return value
    if not seen:
        return value.item()
    number = TrackedFloat(value.item())
    number.tensor = value.reshape(())
    return number


def tracked_tensor(value: Any) -> Any:
    """Undoes `as_tracked_float`. Arithmetic on the float itself would lose the derivative."""
    return value.tensor if isinstance(value, TrackedFloat) else value


def detached(value: Any) -> Any:
    """For an argument in which the result is constant between jumps, such as a linking length."""
    if isinstance(value, list | tuple):
        return tuple(detached(entry) for entry in value)
    if isinstance(value, TrackedFloat):
        return float(value)
    return value.detach() if isinstance(value, Tensor) else value


class _All(torch.autograd.Function):
    @staticmethod
    def forward(condition: Tensor) -> Tensor:
        return condition.all()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, condition: Tensor) -> tuple[Any, ...]:
        return _All.apply(condition), None


def all_true(condition: bool | Tensor) -> bool:
    """Whether all entries are true, in all of a batch too: a check that works under vmap."""
    if not isinstance(condition, Tensor):
        return bool(condition)
    try:
        return bool(condition.all())
    except RuntimeError:  # vmap has no single answer; any other error comes again
        return bool(_All.apply(condition))


def vmap_in_loop(
    call: Callable[..., Any], info: Any, dims: Any, *arguments: Any
) -> tuple[Any, int]:
    """A rule for vmap that calls once for each entry. `call` gives a tensor or a tuple of them."""
    results = [
        call(
            *(
                value.select(dim, entry) if isinstance(dim, int) else value
                for value, dim in zip(arguments, dims, strict=True)
            )
        )
        for entry in range(info.batch_size)
    ]
    if isinstance(results[0], Tensor):
        return torch.stack(results), 0
    return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(error: Exception, compute: Callable[..., Any], *arguments: Any) -> Any:
        return compute(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.error = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise ctx.error

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise ctx.error

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(_Final.apply, info, dims, *arguments)


def raise_on_derivative(error: Exception, compute: Callable[..., Any], *arguments: Any) -> Any:
    """`compute(*arguments)`, which raises `error` if a derivative is ever taken through it."""
    return _Final.apply(error, compute, *arguments)


def first_order_only(what: str, compute: Callable[..., Any], *arguments: Any) -> Any:
    """`compute(*arguments)` as the body of a `backward` or `jvp` that has no derivative itself.

    PyTorch's `once_differentiable` cuts the graph, which autograd.functional takes for a zero. This
    keeps the graph, and raises when a derivative reaches it. So every tensor that the result
    depends on must be an argument. `compute` sees plain tensors, one entry of a batch at a time,
    and returns a tensor or a tuple of them.
    """
    error = unsupported(
        f"differentiate the derivative of {what}",
        "take finite differences of it (autograd.functional.jvp differentiates twice, too)",
    )
    return raise_on_derivative(error, compute, *arguments)
