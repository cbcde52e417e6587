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
    """The float64 moments of each list. On a periodic axis a mean may lie outside the box."""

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
    """Does what `_moments_backward` does, in PyTorch, for second derivatives and vmap."""
    list_ids = RaggedLists(members, offsets).segment_ids()
    mass, anchor, shift, variance, grad_mass, grad_shift, grad_variance = (
        column[list_ids] for column in per_list
    )
    offset = minimum_image(values[members].double() - anchor, box) - shift
    fraction = (1 if masses is None else masses[members].double()) / mass
    grad_values = fraction[:, None] * (grad_shift + 2 * grad_variance[:, None] * offset)
    leverage = (grad_shift * offset).sum(1) + grad_variance * (offset.square().sum(1) - variance)
    return grad_values.to(values.dtype), grad_mass + leverage / mass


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
        grads = grad_mass, grad_shift, grad_variance
        needs_graph = torch.is_grad_enabled() or active_transforms(*grads)
        backward = _differentiable_backward if needs_graph else native._moments_backward
        per_member = backward(values, masses, members, offsets, ctx.box, *results, *grads)
        grad_values = grad_masses = None
        if ctx.needs_input_grad[0]:
            grad_values = segment_sum(per_member[0], members, values.shape[0])
        if ctx.needs_input_grad[1]:
            grad_masses = segment_sum(per_member[1].to(masses.dtype), members, masses.shape[0])
        return grad_values, grad_masses, None, None, None, None

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(_Moments.apply, info, dims, *arguments)


def _moments_in_torch(
    values: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, anchor: Tensor
) -> tuple[Tensor, ...]:
    """Does what `_moments` does, in PyTorch, for forward mode. Unlike a `jvp`, it can be nested."""
    list_ids = lists.segment_ids()
    offset = minimum_image(values[lists.members].double() - anchor[list_ids], box)
    weight = offset.new_ones(len(list_ids)) if masses is None else masses[lists.members].double()
    terms = torch.cat([torch.ones_like(offset[:, :1]), offset, offset.square().sum(1, True)], 1)
    sums = segment_sum(weight[:, None] * terms, list_ids, len(lists))
    mass, shift = sums[:, 0], sums[:, 1:-1] / sums[:, :1]
    return mass, shift, sums[:, -1] / mass - shift.square().sum(1)


def moments(
    values: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, name: str
) -> Moments:
    """Measures `values` [N, D] over each list. No list may be empty. Errors call them `name`."""
    forward_mode = "forward" in active_transforms(values, masses)
    inputs = detached((values, masses)) if forward_mode else (values, masses)
    mass, anchor, shift, variance = _Moments.apply(*inputs, lists.members, lists.offsets, box, name)
    if forward_mode:
        differentiable = _moments_in_torch(values, masses, lists, box, anchor)
        mass, shift, variance = (
            exact + (traced - traced.detach())
            for exact, traced in zip((mass, shift, variance), differentiable, strict=True)
        )
    return Moments(mass, anchor + shift, variance)


def safe_sqrt(variance: Tensor) -> Tensor:
    """Returns the square root, with a gradient of zero, not infinity, at zero."""
    positive = variance > 0
    return torch.where(positive, torch.where(positive, variance, 1).sqrt(), 0)
