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
    """A float64 row per list: the sums of m, m r, m x, m v, and m x cross v."""

    mass: Tensor
    distance: Tensor
    place: Tensor
    momentum: Tensor
    turning: Tensor


def _named(sums: Tensor) -> OrbitSums:
    return OrbitSums(sums[:, 0], sums[:, 1], *sums[:, 2:].split(3, 1))


def _by_tensor_operations(
    points: Tensor, masses: Tensor, velocities: Tensor | None, lists: RaggedLists, last: Tensor
) -> Tensor:
    """The twin of `_orbit_sums`, for derivatives."""
    rows, x = lists.segment_ids(), points
    v = torch.zeros_like(x) if velocities is None else gather(velocities, lists.members).double()
    distance = safe_sqrt(x.square().sum(1, keepdim=True))
    terms = torch.cat([torch.ones_like(distance), distance, x, v, torch.linalg.cross(x, v)], 1)
    part = 2 * rows + (torch.arange(len(rows), device=rows.device) > gather(last, rows))
    return segment_sum(masses[:, None] * terms, part, 2 * len(lists)).view(-1, 2, terms.shape[1])


def orbit_sums(
    points: Tensor, masses: Tensor, velocities: Tensor | None, lists: RaggedLists, last: Tensor
) -> tuple[OrbitSums, OrbitSums]:
    """Over each list as far as its place in `last`, and over all of it.

    `points` and `masses` are float64 and go with `lists.members`, which are rows of `velocities`.
    """
    given = points, masses, velocities
    sums = native._orbit_sums(*detached(given), lists.members, lists.offsets, last)
    if carries_derivative(*given):
        twin = _by_tensor_operations(*given, lists, last)
        sums = sums + (twin - twin.detach())
    return _named(sums[:, 0]), _named(sums.sum(1))
