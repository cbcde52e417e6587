"""Density peaks inside friends-of-friends groups, from FoF at ever shorter linking lengths."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists, first_occurrence, gather, lists_by_label

# The ratio of each level's linking length to that of the level above.
LENGTH_RATIO = 0.55
# A core of fewer particles would give a noisier center than its parent does.
CORE_MEMBERS = 15
# This ends the descent into coincident particles; the linking length falls by 10^8 on the way.
MAX_LEVELS = 32


@dataclass(frozen=True)
class Seeds:
    group: Tensor
    """[S], the group that each seed lies in."""
    subgroup: RaggedLists
    """For each seed, the subgroup in which it was found."""
    core: RaggedLists
    """For each seed, the particles at its density peak."""


def scaled_b(b_at_200: float, overdensity: float | Tensor) -> float:
    """Scales a b that suits 200 times the mean density to another overdensity."""
    return float(b_at_200 * (200 / overdensity) ** (1 / 3))


def fof_groups(positions: Tensor, length: float, box: Box, min_members: int) -> RaggedLists:
    """Lists the FoF groups of `min_members` or more, the largest first."""
    return lists_by_label(native.fof(positions, length, box, "auto"), min_members)


def subgroups(
    positions: Tensor, lists: RaggedLists, length: float, box: Box, min_members: int
) -> tuple[RaggedLists, Tensor]:
    """Returns the FoF groups within the lists, the largest first, and the list that holds each.

    Particles of different lists must be further apart than the linking length.
    """
    found = fof_groups(gather(positions, lists.members), length, box, min_members)
    parent = torch.searchsorted(lists.offsets, found.first_members(), right=True) - 1
    return RaggedLists(gather(lists.members, found.members), found.offsets), parent


def largest_sibling(parent: Tensor, parents: int) -> Tensor:
    """Returns the first row with the same parent as each row. Rows must descend by size."""
    return first_occurrence(parent, parents)[parent]


def _cores(positions: Tensor, lists: RaggedLists, length: float, box: Box) -> RaggedLists:
    """Returns the core of each list, by following its largest subgroup down level by level."""
    cores, parents, seed = [], lists, torch.arange(len(lists), device=positions.device)
    for level in range(1, MAX_LEVELS + 1):
        shorter = length * LENGTH_RATIO**level
        parts, parent = subgroups(positions, parents, shorter, box, CORE_MEMBERS)
        largest = largest_sibling(parent, len(parents))
        continuing = largest.unique() if level < MAX_LEVELS else largest[:0]
        ends = torch.ones_like(seed, dtype=torch.bool).index_fill(0, parent[continuing], False)
        cores.append((seed[ends], parents.take(ends.nonzero()[:, 0])))
        if not len(continuing):
            break
        parents, seed = parts.take(continuing), seed[parent[continuing]]
    seeds, members = zip(*cores, strict=True)
    return RaggedLists.cat(members).take(torch.cat(seeds).argsort())


def leading_seeds(positions: Tensor, groups: RaggedLists, length: float, box: Box) -> Seeds:
    """Finds a seed in each subgroup that is more than half the size of its group's largest.

    A subgroup is a group at the next linking length, or the whole group if it has none. Smaller
    ones are left for a later round, since they may lie inside the halo of a larger one.
    """
    parts, group = subgroups(positions, groups, LENGTH_RATIO * length, box, CORE_MEMBERS)
    largest = largest_sibling(group, len(groups))
    leading = (2 * parts.sizes > parts.sizes[largest]).nonzero()[:, 0]
    parts = parts.take(leading)
    unsplit = (group.bincount(minlength=len(groups)) == 0).nonzero()[:, 0]
    whole = groups.take(unsplit)
    return Seeds(
        torch.cat([group[leading], unsplit]),
        RaggedLists.cat([parts, whole]),
        RaggedLists.cat([_cores(positions, parts, LENGTH_RATIO * length, box), whole]),
    )
