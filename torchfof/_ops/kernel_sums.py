"""Smooth sums over the sources around query points, with first derivatives in both modes.

csrc/neighbors/kernel_terms.h defines the sums. They run over every pair, so they are continuous in
the positions, and so are their derivatives.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import first_order_only, refuse_nested_forward, vmap_in_loop
from torchfof._ops.library import native

WHAT = "kernel sums"


@dataclass(frozen=True)
class KernelSums:
    """Sums of w u^2 times each quantity, where u = 1 - r^2 / radius^2, for Q queries.

    Attributes:
        mass: [Q], of 1.
        offset: [3, Q], of the way from the query to the source, in kernel radii.
        flow: [3, Q], of the source's velocity less the query's.
        squared_speed: [Q], of the square of that difference.
        inner_mass, core_mass: [Q], of u and of u^6, which make narrower kernels.
    """

    mass: Tensor
    offset: Tensor
    flow: Tensor
    squared_speed: Tensor
    inner_mass: Tensor
    core_mass: Tensor


def _gradients(queries: Tensor, sources: Tensor, period: float, grad_sums: Tensor) -> Any:
    queries = torch.cat([queries, grad_sums])
    return (
        native._kernel_sums(queries, sources, period, "grad_queries"),
        native._kernel_sums(sources, queries, period, "grad_sources"),
    )


def _tangents(queries: Tensor, sources: Tensor, period: float, *tangents: Tensor) -> Any:
    moving = (torch.cat(pair) for pair in zip((queries, sources), tangents, strict=True))
    return native._kernel_sums(*moving, period, "tangents")


class _KernelSums(torch.autograd.Function):
    @staticmethod
    def forward(queries: Tensor, sources: Tensor, period: float) -> Any:
        return native._kernel_sums(queries, sources, period, "sums")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *points, ctx.period = inputs
        ctx.save_for_backward(*points)
        ctx.save_for_forward(*points)

    @staticmethod
    def backward(ctx: Any, grad_sums: Tensor) -> Any:
        return *first_order_only(WHAT, _gradients, *ctx.saved_tensors, ctx.period, grad_sums), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return first_order_only(WHAT, _tangents, *ctx.saved_tensors, ctx.period, *tangents[:2])

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(_KernelSums.apply, info, dims, *arguments)


def kernel_sums(
    queries: Tensor, sources: Tensor, weights: Tensor, radius: float, box_size: float
) -> KernelSums:
    """Sums over the `sources` within `radius` of each of the `queries`, in a periodic cube.

    Args:
        queries, sources: [6, Q] and [6, S], three rows of positions and three of velocities.
        weights: [S], of the sources.
    """

    def channels(points: Tensor, weight: Tensor) -> Tensor:
        return torch.cat([points[:3] / radius, points[3:], weight[None]])

    inputs = channels(queries, torch.ones_like(queries[0])), channels(sources, weights)
    refuse_nested_forward(WHAT, *inputs)
    mass, offset, flow, *rest = _KernelSums.apply(*inputs, box_size / radius).split(
        [1, 3, 3, 1, 1, 1]
    )
    return KernelSums(mass[0], offset, flow, *(row[0] for row in rest))
