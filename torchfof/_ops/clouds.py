"""Painting on a periodic mesh and reading from it, with derivatives of any order in both modes.

The two are transposes, and their derivatives with respect to position are the same two operations
with the derivative of the assignment kernel.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchfof._ops.derivatives import vmap_in_loop
from torchfof._ops.library import native


@dataclass(frozen=True)
class Clouds:
    """A mass assignment scheme on a mesh. `cells` are positions [D, N] in cells; node i is at i.

    Attributes:
        width: the nodes that a particle touches per axis: 2 for CIC, and 3 for TSC.
        order: how often the kernel is differentiated. Weights and values have D^order rows.
        gradient: reads the field's gradient instead of the field, which triples the rows.
    """

    shape: tuple[int, ...]
    width: int = 2
    order: int = 0
    gradient: bool = False

    def paint(self, cells: Tensor, weights: Tensor) -> Tensor:
        """Assigns `weights` [rows, N] to the mesh, and returns the field."""
        field: Tensor = _Paint.apply(cells, weights, self)
        return field

    def read(self, cells: Tensor, field: Tensor) -> Tensor:
        """Interpolates `field` to the particles, and returns values [rows, N]."""
        values: Tensor = _Read.apply(cells, field, self)
        return values

    def next_order(self) -> "Clouds":
        return dataclasses.replace(self, order=self.order + 1)

    def jacobian(self, cells: Tensor, field: Tensor) -> Tensor:
        """Returns the derivative of `read` with respect to each position, as [D, rows, N]."""
        values = self.next_order().read(cells, field)
        return values.view(len(cells), len(values) // len(cells), cells.shape[1])


@contextmanager
def _primals(ctx: Any) -> Iterator[list[Tensor]]:
    """Yields the saved inputs, with forward mode on so that a `jvp` can be differentiated again.

    PyTorch turns forward mode off in a `jvp`, at every level, so that jacfwd(jacfwd) would be 0.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]


def _add(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second


class _Transfer(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.clouds = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @classmethod
    def vmap(cls, info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(cls.apply, info, dims, *arguments)


class _Paint(_Transfer):
    @staticmethod
    def forward(cells: Tensor, weights: Tensor, clouds: Clouds) -> Any:
        return native._paint(cells, weights, *dataclasses.astuple(clouds))

    @staticmethod
    def backward(ctx: Any, grad_field: Tensor | None) -> tuple[Tensor | None, ...]:
        cells, weights = ctx.saved_tensors
        grad_cells = grad_weights = None
        if grad_field is not None and ctx.needs_input_grad[0]:
            grad_cells = (ctx.clouds.jacobian(cells, grad_field) * weights).sum(1)
        if grad_field is not None and ctx.needs_input_grad[1]:
            grad_weights = ctx.clouds.read(cells, grad_field)
        return grad_cells, grad_weights, None

    @staticmethod
    def jvp(ctx: Any, d_cells: Tensor | None, d_weights: Tensor | None, _: None) -> Tensor | None:
        with _primals(ctx) as (cells, weights):
            tangent = None
            if d_cells is not None:
                weighted = (d_cells[:, None] * weights).flatten(0, 1)
                tangent = ctx.clouds.next_order().paint(cells, weighted)
            return _add(tangent, None if d_weights is None else ctx.clouds.paint(cells, d_weights))


class _Read(_Transfer):
    @staticmethod
    def forward(cells: Tensor, field: Tensor, clouds: Clouds) -> Any:
        return native._read(cells, field, *dataclasses.astuple(clouds))

    @staticmethod
    def backward(ctx: Any, grad_values: Tensor | None) -> tuple[Tensor | None, ...]:
        cells, field = ctx.saved_tensors
        grad_cells = grad_field = None
        if grad_values is not None and ctx.needs_input_grad[0]:
            grad_cells = (ctx.clouds.jacobian(cells, field) * grad_values).sum(1)
        if grad_values is not None and ctx.needs_input_grad[1]:
            grad_field = ctx.clouds.paint(cells, grad_values)
        return grad_cells, grad_field, None

    @staticmethod
    def jvp(ctx: Any, d_cells: Tensor | None, d_field: Tensor | None, _: None) -> Tensor | None:
        with _primals(ctx) as (cells, field):
            tangent = None
            if d_cells is not None:
                tangent = (ctx.clouds.jacobian(cells, field) * d_cells[:, None]).sum(0)
            return _add(tangent, None if d_field is None else ctx.clouds.read(cells, d_field))
