"""Bound spheres, peeled off friends-of-friends groups.

A round removes the largest haloes of every group and links what is left again. Each round covers a
factor of two in subgroup size, so the number of rounds grows as log N.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.inputs import Particles
from torchfof._finders.seeds import Seeds, leading_seeds, subgroups
from torchfof._finders.spheres import Spheres, Threshold, bound_spheres
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, first_occurrence, gather, offsets_of


@dataclass(frozen=True)
class PeelingRound:
    """The seeds of one round, with a sphere for each. The spheres list every remaining particle."""

    seeds: Seeds
    spheres: Spheres
    members: RaggedLists
    found: Tensor
    """bool, whether each seed has enough members for a halo."""


def _nearest_in_group(
    centers: Tensor, center_group: Tensor, points: Tensor, point_group: Tensor, box: Box
) -> Tensor:
    """Returns the nearest center to each point among the centers of the point's own group."""
    nearest: Tensor = native._nearest(centers.to(points.dtype), points, box)
    strays = (gather(center_group, nearest) != point_group).nonzero()[:, 0]
    if len(strays):
        # A fourth coordinate puts the groups further apart than any two particles are.
        gap = 8 * (points.abs().max().double() + max(box) + 1)
        targets = torch.cat([centers, gap * center_group[:, None]], 1)
        queries = torch.cat([points[strays].double(), gap * point_group[strays, None]], 1)
        nearest[strays] = native._nearest(targets, queries, (*box, 0.0))
    return nearest


def _voronoi_cells(
    particles: Particles, groups: RaggedLists, seeds: Seeds, centers: Tensor
) -> RaggedLists:
    """Lists, for each seed, the members of its group that are nearer to it than to other seeds."""
    group_ids = groups.segment_ids()
    seed = gather(first_occurrence(seeds.group, len(groups)), group_ids)
    contested = seeds.group.bincount() > 1
    if contested.any():
        rivals = contested[seeds.group].nonzero()[:, 0]
        entries = gather(contested, group_ids).nonzero()[:, 0]
        points = gather(particles.positions, gather(groups.members, entries))
        group, box = gather(group_ids, entries), particles.box
        nearest = _nearest_in_group(centers[rivals], seeds.group[rivals], points, group, box)
        seed.index_copy_(0, entries, gather(rivals, nearest))
    owner = group_ids.new_empty(len(particles.positions)).index_copy_(0, groups.members, seed)
    owner.index_copy_(0, seeds.core.members, seeds.core.segment_ids())  # a seed keeps its core
    seed = gather(owner, groups.members)
    order = seed.int().argsort(stable=True)
    return RaggedLists(gather(groups.members, order), offsets_of(seed.bincount()))


def peel(
    particles: Particles, threshold: Threshold, groups: RaggedLists, length: float, min_members: int
) -> Iterator[PeelingRound]:
    """Yields rounds of spheres until no group of `min_members` is left at this linking length."""
    positions, box = particles.positions, particles.box
    while len(groups):
        seeds = leading_seeds(positions, groups, length, box)
        centers = moments(positions, None, seeds.core, box, "positions").mean
        cells = _voronoi_cells(particles, groups, seeds, centers)
        spheres = bound_spheres(particles, cells, centers, threshold)
        members = spheres.lists.where(spheres.member)
        found = members.sizes >= min_members
        yield PeelingRound(seeds, spheres, members, found)

        # A subgroup whose peak makes no halo is removed whole, or each core would take a round.
        removed = torch.zeros(len(positions), dtype=torch.bool, device=positions.device)
        removed.index_copy_(0, spheres.lists.members, spheres.inside)
        removed.index_fill_(0, seeds.core.members, True)
        removed.index_fill_(0, seeds.subgroup.take((~found).nonzero()[:, 0]).members, True)
        rest = groups.where(~gather(removed, groups.members))
        rest = rest.take((rest.sizes >= min_members).nonzero()[:, 0])
        groups, _ = subgroups(positions, rest, length, box, min_members)
