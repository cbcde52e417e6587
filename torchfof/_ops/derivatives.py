"""Tools that make a derivative either correct or an error, under every transform of PyTorch.

`requires_grad` sees neither forward mode nor the outer levels of torch.func. An autograd.Function
is called at every level, so this module uses one to find out which transforms are active.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def unsupported(what: str, cure: str) -> NotImplementedError:
    return NotImplementedError(f"torchfof cannot {what}; {cure}")


class TrackedFloat(float):
    """A float that remembers its tensor, so that this package can still differentiate it."""

    tensor: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class _Probe(torch.autograd.Function):
    @staticmethod
    def forward(record: Callable[[str], None], *tensors: Tensor) -> Tensor:
        return torch.zeros((), dtype=torch.float32, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.record = inputs[0]
        if any(ctx.needs_input_grad):
            ctx.record("reverse")

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        ctx.record("forward")
        return _Probe.forward(ctx.record)

    @staticmethod
    def vmap(info: Any, dims: Any, record: Callable[[str], None], *tensors: Tensor) -> Any:
        record("batch")
        return _Probe.apply(record, *tensors), None


def under_function_transform() -> bool:
    """Whether this runs inside torch.func or torch.vmap."""
    return torch._C._are_functorch_transforms_active()


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """Suspends torch.func, whose wrappers would stay on a module made or moved inside it."""
    with torch._C._DisableFuncTorch():
        yield


def _may_be_transformed(tensor: Tensor) -> bool:
    """Tests cheaply whether a transform might apply, so that plain calls skip `_Probe`."""
    return (
        tensor.requires_grad
        or under_function_transform()
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def _transform_levels(*values: object) -> list[str]:
    tensors = [value for value in map(tracked_tensor, values) if isinstance(value, Tensor)]
    if torch.compiler.is_compiling():
        return ["reverse" for tensor in tensors if tensor.requires_grad]
    transforms: list[str] = []
    if any(map(_may_be_transformed, tensors)):
        _Probe.apply(transforms.append, *tensors)
    return transforms


def active_transforms(*values: object) -> set[str]:
    """Returns which of "reverse", "forward" and "batch" (vmap) apply to any of the values."""
    return {
        mode for mode in _transform_levels(*values) if mode != "reverse" or torch.is_grad_enabled()
    }


def carries_derivative(*values: object) -> bool:
    return bool(active_transforms(*values) - {"batch"})


def refuse_nested_forward(what: str, *inputs: object) -> None:
    """Raises under nested forward mode, in which PyTorch does not differentiate a custom `jvp`."""
    if _transform_levels(*inputs).count("forward") > 1:
        raise unsupported(f"nest forward mode through {what}", "take differences of its derivative")


def refuse_batch(value: object, name: str) -> None:
    if "batch" in active_transforms(value):
        raise unsupported(f"vmap over {name}", "call it in a loop")


def refuse_derivative(value: object, name: str) -> None:
    """Raises if a value that is about to leave the graph has a derivative or a vmap batch."""
    if carries_derivative(value):
        raise unsupported(f"differentiate by {name} here", "pass a plain number, or detach it")
    refuse_batch(value, name)


def as_tracked_float(value: float | Tensor) -> Any:
    """Turns a tensor of one element into a `TrackedFloat`. Under vmap it stays a tensor."""
    if not isinstance(value, Tensor) or "batch" in (transforms := active_transforms(value)):
        return value
    if not transforms:
        return value.item()
    number = TrackedFloat(value.item())
    number.tensor = value.reshape(())
    return number


def tracked_tensor(value: Any) -> Any:
    """Undoes `as_tracked_float`. Arithmetic on the float itself would lose the derivative."""
    return value.tensor if isinstance(value, TrackedFloat) else value


def detached(value: Any) -> Any:
    """Detaches an argument in which the result is piecewise constant, such as a linking length."""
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
    """Tests whether all entries are true. Under vmap, it tests the whole batch at once."""
    if not isinstance(condition, Tensor):
        return bool(condition)
    try:
        return bool(condition.all())
    except RuntimeError:  # vmap refuses bool(); any other error is raised again below
        return bool(_All.apply(condition))


class _FirstOfBatch(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, values: Tensor) -> tuple[Any, ...]:
        return _FirstOfBatch.apply(values.select(dims[0], 0)), None


def first_of_batch(values: Tensor) -> Tensor:
    """Detaches a tensor, and under vmap takes its first entry, for a choice that all must share."""
    values = values.detach()
    return _FirstOfBatch.apply(values) if "batch" in active_transforms(values) else values


def vmap_in_loop(
    call: Callable[..., Any], info: Any, dims: Any, *arguments: Any
) -> tuple[Any, int]:
    """Implements a vmap rule as a loop. `call` returns a tensor or a tuple of tensors."""
    results = []
    for entry in range(info.batch_size):
        pairs = zip(arguments, dims, strict=True)
        sliced = [x.select(dim, entry) if isinstance(dim, int) else x for x, dim in pairs]
        results.append(call(*sliced))
    if isinstance(results[0], Tensor):
        return torch.stack(results), 0
    return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0


class _NotDifferentiable(torch.autograd.Function):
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
        return vmap_in_loop(_NotDifferentiable.apply, info, dims, *arguments)


def raise_on_derivative(error: Exception, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Returns `compute(*arguments)`, and raises `error` if that is ever differentiated."""
    return _NotDifferentiable.apply(error, compute, *arguments)


def first_order_only(what: str, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Runs `compute(*arguments)` as the body of a `backward` or `jvp` that has no derivative.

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


class _OnceDifferentiable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(what: str, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.what = inputs[0]
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return None, _OnceDifferentiable.jvp(ctx, None, grad)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Any:
        return first_order_only(ctx.what, lambda t, _: t.clone(), tangent, *ctx.saved_tensors)


def once_differentiable(what: str, value: Tensor) -> Tensor:
    """Returns `value`, for a formula that is right to first order in it. A second order raises."""
    refuse_nested_forward(what, value)
    result: Tensor = _OnceDifferentiable.apply(what, value)
    return result
