"""The sums behind concentrations and spins, with frozen-assignment derivatives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.derivatives import carries_derivative, detached
from torchfof._ops.library import native
from torchfof._ops.moments import safe_sqrt
from torchfof._ops.ragged import RaggedLists, gather
from torchfof._ops.sums import segment_sum


@dataclass(frozen=True)
class OrbitSums:
    """The float64 sums of m, m r, m x, m v and m (x cross v) over each list, in this order."""

    mass: Tensor
    distance: Tensor
    mass_moment: Tensor
    momentum: Tensor
    angular_momentum: Tensor


def _from_columns(sums: Tensor) -> OrbitSums:
    return OrbitSums(sums[:, 0], sums[:, 1], *sums[:, 2:].split(3, 1))


def _orbit_sums_in_torch(
    points: Tensor, masses: Tensor, velocities: Tensor | None, lists: RaggedLists, last: Tensor
) -> Tensor:
    """Does what `_orbit_sums` does, in PyTorch, so that it can be differentiated."""
    list_ids, x = lists.segment_ids(), points
    v = torch.zeros_like(x) if velocities is None else gather(velocities, lists.members).double()
    distance = safe_sqrt(x.square().sum(1, keepdim=True))
    terms = torch.cat([torch.ones_like(distance), distance, x, v, torch.linalg.cross(x, v)], 1)
    is_outer = torch.arange(len(list_ids), device=list_ids.device) > gather(last, list_ids)
    bins = 2 * list_ids + is_outer
    return segment_sum(masses[:, None] * terms, bins, 2 * len(lists)).view(-1, 2, terms.shape[1])


def orbit_sums(
    points: Tensor, masses: Tensor, velocities: Tensor | None, lists: RaggedLists, last: Tensor
) -> tuple[OrbitSums, OrbitSums]:
    """Returns the sums over each list up to its entry `last`, and the sums over the whole list.

    `points` and `masses` are float64, one per entry of `lists.members`, which index `velocities`.
    """
    inputs = points, masses, velocities
    sums = native._orbit_sums(*detached(inputs), lists.members, lists.offsets, last)
    if carries_derivative(*inputs):
        traced = _orbit_sums_in_torch(*inputs, lists, last)
        sums = sums + (traced - traced.detach())
    return _from_columns(sums[:, 0]), _from_columns(sums.sum(1))
