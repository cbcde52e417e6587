"""Painting on a periodic mesh and reading from it, with derivatives of any order in both modes.

Each is the other's transpose, and a derivative by the positions is the same pair one order higher.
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
    """How particles reach a mesh. Their `cells` are [D, N] positions, with node i at i.

    Attributes:
        width: nodes along an axis; 2 for cloud in cell, 3 for triangular shaped cloud.
        order: of the derivative by the position. Weights and readings have D^order rows.
        slopes: the field's slope along each axis stands in for the field, which triples the rows.
    """

    shape: tuple[int, ...]
    width: int = 2
    order: int = 0
    slopes: bool = False

    def paint(self, cells: Tensor, weights: Tensor) -> Tensor:
        """From weights [rows, N] to a field."""
        field: Tensor = _Paint.apply(cells, weights, self)
        return field

    def read(self, cells: Tensor, field: Tensor) -> Tensor:
        """From a field to values [rows, N]."""
        values: Tensor = _Read.apply(cells, field, self)
        return values

    def higher(self) -> "Clouds":
        return dataclasses.replace(self, order=self.order + 1)

    def jacobian(self, cells: Tensor, field: Tensor) -> Tensor:
        """Of `read` by each particle's position: [D, rows, N]."""
        values = self.higher().read(cells, field)
        return values.view(len(cells), len(values) // len(cells), cells.shape[1])


@contextmanager
def _primals(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved inputs, for a `jvp` that an outer forward mode can differentiate.

    PyTorch turns forward mode off in a `jvp`, at every level, so that jacfwd(jacfwd) would be 0.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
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
    def backward(ctx: Any, by_field: Tensor | None) -> tuple[Tensor | None, ...]:
        cells, weights = ctx.saved_tensors
        by_cells = by_weights = None
        if by_field is not None and ctx.needs_input_grad[0]:
            by_cells = (ctx.clouds.jacobian(cells, by_field) * weights).sum(1)
        if by_field is not None and ctx.needs_input_grad[1]:
            by_weights = ctx.clouds.read(cells, by_field)
        return by_cells, by_weights, None

    @staticmethod
    def jvp(ctx: Any, motion: Tensor | None, change: Tensor | None, _: None) -> Tensor | None:
        with _primals(ctx) as (cells, weights):
            moved = None
            if motion is not None:
                rows = (motion[:, None] * weights).reshape(
                    len(cells) * len(weights), cells.shape[1]
                )
                moved = ctx.clouds.higher().paint(cells, rows)
            return _sum(moved, None if change is None else ctx.clouds.paint(cells, change))


class _Read(_Transfer):
    @staticmethod
    def forward(cells: Tensor, field: Tensor, clouds: Clouds) -> Any:
        return native._read(cells, field, *dataclasses.astuple(clouds))

    @staticmethod
    def backward(ctx: Any, by_values: Tensor | None) -> tuple[Tensor | None, ...]:
        cells, field = ctx.saved_tensors
        by_cells = by_field = None
        if by_values is not None and ctx.needs_input_grad[0]:
            by_cells = (ctx.clouds.jacobian(cells, field) * by_values).sum(1)
        if by_values is not None and ctx.needs_input_grad[1]:
            by_field = ctx.clouds.paint(cells, by_values)
        return by_cells, by_field, None

    @staticmethod
    def jvp(ctx: Any, motion: Tensor | None, change: Tensor | None, _: None) -> Tensor | None:
        with _primals(ctx) as (cells, field):
            moved = None
            if motion is not None:
                moved = (ctx.clouds.jacobian(cells, field) * motion[:, None]).sum(0)
            return _sum(moved, None if change is None else ctx.clouds.read(cells, change))
