"""Calls a PyTorch function from JAX, with PyTorch's gradient, through JAX's host callbacks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfof._extras import import_extra

jax = import_extra("jax", "jax", "torchfof.jax")

Arrays = dict[str, Any]


@dataclass(frozen=True)
class _Call:
    """All of a call but its arrays. JAX compiles once for calls that compare equal."""

    function: Callable[..., dict[str, Tensor]]
    constants: tuple[tuple[str, Any], ...]
    results: tuple[tuple[str, Any], ...]

    def values(self, arrays: Arrays) -> Arrays:
        with torch.no_grad():
            found = self.function(**_tensors(arrays), **dict(self.constants))
        return {name: np.asarray(found[name].numpy(), like.dtype) for name, like in self.results}

    def gradients(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        """Runs the function again, since a callback can keep no graph between two calls."""
        leaves = {name: tensor.requires_grad_() for name, tensor in _tensors(arrays).items()}
        with torch.enable_grad():
            found = self.function(**leaves, **dict(self.constants))
            total = sum((found[name] * value).sum() for name, value in _tensors(cotangents).items())
        assert isinstance(total, Tensor)
        grads = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        return {name: grad.numpy() for name, grad in zip(leaves, grads, strict=True)}


def _tensors(arrays: Arrays) -> dict[str, Tensor]:
    """Copies the arrays, since JAX lends its memory read-only and only during the callback."""
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}


def _values(call: _Call, arrays: Arrays) -> Any:
    return jax.pure_callback(call.values, dict(call.results), arrays, vmap_method="sequential")


def _gradients(call: _Call, arrays: Arrays, cotangents: Arrays) -> tuple[Arrays]:
    real = {name: value for name, value in cotangents.items() if value.dtype != jax.dtypes.float0}
    if not real:
        return ({name: jax.numpy.zeros_like(array) for name, array in arrays.items()},)
    like = {name: jax.ShapeDtypeStruct(array.shape, array.dtype) for name, array in arrays.items()}
    return (jax.pure_callback(call.gradients, like, arrays, real, vmap_method="sequential"),)


_differentiable = jax.custom_vjp(_values, nondiff_argnums=(0,))
_differentiable.defvjp(lambda call, arrays: (_values(call, arrays), arrays), _gradients)
_compiled = jax.jit(_differentiable, static_argnums=0)


def _as_floats(value: Any) -> Any:
    array = jax.numpy.asarray(value)
    return array if jax.numpy.issubdtype(array.dtype, np.floating) else array.astype(float)


def call_torch(
    function: Callable[..., dict[str, Tensor]], results: Arrays, inputs: Arrays, **settings: Any
) -> Arrays:
    """Returns `function(**inputs, **settings)`, as JAX arrays that differentiate by `inputs`.

    Args:
        results: the shape and the dtype of each tensor that `function` returns.
        inputs: arrays, which `function` gets as CPU tensors. None and Python's numbers pass as
            they are, so that JAX does not round them to float32.
        settings: hashable values, which JAX must not be tracing.
    """
    for name, value in settings.items():
        if isinstance(value, jax.Array):
            raise TypeError(f"{name} must be a plain Python value; under jit, make it static")
    plain = {name: x for name, x in inputs.items() if isinstance(x, int | float | None)}
    arrays = {name: _as_floats(x) for name, x in inputs.items() if name not in plain}
    shapes = tuple(
        (name, jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)))
        for name, (shape, dtype) in results.items()
    )
    found: Arrays = _compiled(_Call(function, tuple((plain | settings).items()), shapes), arrays)
    return found
