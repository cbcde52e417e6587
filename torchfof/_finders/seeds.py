"""Density peaks inside friends-of-friends groups, from FoF at ever shorter linking lengths."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists, first_occurrence, gather, lists_by_label

# Each level's linking length, in that of the level above.
SHRINK = 0.55
# A core of fewer particles would give a noisier center than its parent does.
CORE_MEMBERS = 15
# Bounds the descent into particles that coincide; the linking length falls by 10^8 on the way.
MOST_LEVELS = 32


@dataclass(frozen=True)
class Seeds:
    group: Tensor
    """[S], the group that each seed lies in."""
    clump: RaggedLists
    """Per seed, the part of its group that it was chosen for."""
    core: RaggedLists
    """Per seed, the particles at its peak."""


def scaled_b(at_200: float, overdensity: float | Tensor) -> float:
    """The b that does for this overdensity what `at_200` does for 200 times the mean density."""
    return float(at_200 * (200 / overdensity) ** (1 / 3))


def fof_groups(positions: Tensor, length: float, box: Box, least: int) -> RaggedLists:
    """The FoF groups of `least` or more, the largest first."""
    return lists_by_label(native.fof(positions, length, box, "auto"), least)


def friends(
    positions: Tensor, among: RaggedLists, length: float, box: Box, least: int
) -> tuple[RaggedLists, Tensor]:
    """The groups of `least` or more within the lists, the largest first, and the list of each.

    No friendship at this length may lead from one list to another.
    """
    found = fof_groups(gather(positions, among.members), length, box, least)
    parent = torch.searchsorted(among.offsets, found.first_members(), right=True) - 1
    return RaggedLists(gather(among.members, found.members), found.offsets), parent


def largest_sibling(parent: Tensor, parents: int) -> Tensor:
    """For rows that descend by size, the first that has the same parent."""
    return first_occurrence(parent, parents)[parent]


def _cores(positions: Tensor, clumps: RaggedLists, length: float, box: Box) -> RaggedLists:
    """Follows each clump's largest part down, level by level."""
    cores, parents, seed = [], clumps, torch.arange(len(clumps), device=positions.device)
    for level in range(1, MOST_LEVELS + 1):
        parts, parent = friends(positions, parents, length * SHRINK**level, box, CORE_MEMBERS)
        largest = largest_sibling(parent, len(parents))
        goes_on = largest.unique() if level < MOST_LEVELS else largest[:0]
        ends = torch.ones_like(seed, dtype=torch.bool).index_fill(0, parent[goes_on], False)
        cores.append((seed[ends], parents.take(ends.nonzero()[:, 0])))
        if not len(goes_on):
            break
        parents, seed = parts.take(goes_on), seed[parent[goes_on]]
    seeds, lists = zip(*cores, strict=True)
    return RaggedLists.cat(lists).take(torch.cat(seeds).argsort())


def leading_seeds(positions: Tensor, groups: RaggedLists, length: float, box: Box) -> Seeds:
    """A seed for each clump that is more than half the size of the largest in its group.

    A clump is a group at the next linking length, or the whole group if it has none. Lesser clumps
    wait: they may well lie inside the halo of a leading one.
    """
    clumps, group = friends(positions, groups, SHRINK * length, box, CORE_MEMBERS)
    largest = largest_sibling(group, len(groups))
    leading = (2 * clumps.sizes > clumps.sizes[largest]).nonzero()[:, 0]
    clumps = clumps.take(leading)
    smooth = (group.bincount(minlength=len(groups)) == 0).nonzero()[:, 0]
    whole = groups.take(smooth)
    return Seeds(
        torch.cat([group[leading], smooth]),
        RaggedLists.cat([clumps, whole]),
        RaggedLists.cat([_cores(positions, clumps, SHRINK * length, box), whole]),
    )
