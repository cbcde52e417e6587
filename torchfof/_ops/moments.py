"""Mass, mean and variance over member lists, with frozen-assignment gradients (jFoF 3.1)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import active_transforms, detached, vmap_in_loop
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists
from torchfof._ops.sums import segment_sum


@dataclass(frozen=True)
class Moments:
    """A float64 row per list. On a periodic axis the mean may lie in any image of the box."""

    mass: Tensor
    mean: Tensor
    variance: Tensor


def _differentiable_backward(
    values: Tensor,
    masses: Tensor | None,
    members: Tensor,
    offsets: Tensor,
    box: Box,
    *per_list: Tensor,
) -> tuple[Tensor, Tensor]:
    """The twin of `_moments_backward`, for second derivatives and vmap."""
    rows = RaggedLists(members, offsets).segment_ids()
    mass, anchor, shift, variance, grad_mass, grad_shift, grad_variance = (
        column[rows] for column in per_list
    )
    offset = minimum_image(values[members].double() - anchor, box) - shift
    share = (1 if masses is None else masses[members].double()) / mass
    by_values = share[:, None] * (grad_shift + 2 * grad_variance[:, None] * offset)
    lever = (grad_shift * offset).sum(1) + grad_variance * (offset.square().sum(1) - variance)
    return by_values.to(values.dtype), grad_mass + lever / mass


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(
        values: Tensor, masses: Tensor | None, members: Tensor, offsets: Tensor, box: Box, name: str
    ) -> tuple[Tensor, ...]:
        return tuple(native._moments(values, masses, members, offsets, box, name))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.box = inputs[4]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs[:4], *output)

    @staticmethod
    def backward(
        ctx: Any, grad_mass: Tensor, _: Tensor, grad_shift: Tensor, grad_variance: Tensor
    ) -> tuple[Tensor | None, ...]:
        values, masses, members, offsets, *results = ctx.saved_tensors
        incoming = grad_mass, grad_shift, grad_variance
        followed = torch.is_grad_enabled() or active_transforms(*incoming)
        backward = _differentiable_backward if followed else native._moments_backward
        by_values, by_mass = backward(
            values, masses, members, offsets, ctx.box, *results, *incoming
        )
        by_value_row = by_mass_row = None
        if ctx.needs_input_grad[0]:
            by_value_row = segment_sum(by_values, members, values.shape[0])
        if ctx.needs_input_grad[1]:
            by_mass_row = segment_sum(by_mass.to(masses.dtype), members, masses.shape[0])
        return by_value_row, by_mass_row, None, None, None, None

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(_Moments.apply, info, dims, *arguments)


def _by_tensor_operations(
    values: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, anchor: Tensor
) -> tuple[Tensor, ...]:
    """The twin of `_moments`, for forward mode. Unlike a `jvp` of our own, it can be nested."""
    rows = lists.segment_ids()
    offset = minimum_image(values[lists.members].double() - anchor[rows], box)
    weight = offset.new_ones(len(rows)) if masses is None else masses[lists.members].double()
    terms = torch.cat([torch.ones_like(offset[:, :1]), offset, offset.square().sum(1, True)], 1)
    sums = segment_sum(weight[:, None] * terms, rows, len(lists))
    mass, shift = sums[:, 0], sums[:, 1:-1] / sums[:, :1]
    return mass, shift, sums[:, -1] / mass - shift.square().sum(1)


def moments(
    values: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, name: str
) -> Moments:
    """Of `values` [N, D] over each list, none of which is empty; errors call them `name`."""
    forward_mode = "forward" in active_transforms(values, masses)
    given = detached((values, masses)) if forward_mode else (values, masses)
    mass, anchor, shift, variance = _Moments.apply(*given, lists.members, lists.offsets, box, name)
    if forward_mode:
        twins = _by_tensor_operations(values, masses, lists, box, anchor)
        mass, shift, variance = (
            exact + (twin - twin.detach())
            for exact, twin in zip((mass, shift, variance), twins, strict=True)
        )
    return Moments(mass, anchor + shift, variance)


def safe_sqrt(variance: Tensor) -> Tensor:
    """The square root, with a gradient of zero, not infinity, at zero."""
    positive = variance > 0
    return torch.where(positive, torch.where(positive, variance, 1).sqrt(), 0)
