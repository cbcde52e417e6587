"""Bound spheres, peeled off friends-of-friends groups.

A round takes the leading haloes of every group and links what is left anew. Each round settles the
top factor of two in clump size, so the number of rounds grows as log N.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.inputs import Particles
from torchfof._finders.seeds import Seeds, friends, leading_seeds
from torchfof._finders.spheres import Spheres, Threshold, bound_spheres
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, first_occurrence, gather, offsets_of


@dataclass(frozen=True)
class PeelingRound:
    """One round's seeds, with a sphere for each. The spheres list every particle still in play."""

    seeds: Seeds
    spheres: Spheres
    members: RaggedLists
    found: Tensor
    """Per seed, whether it has enough members for a halo."""


def _nearest_in_group(
    centers: Tensor, of_center: Tensor, points: Tensor, of_point: Tensor, box: Box
) -> Tensor:
    nearest: Tensor = native._nearest(centers.to(points.dtype), points, box)
    astray = (gather(of_center, nearest) != of_point).nonzero()[:, 0]
    if len(astray):
        # A fourth coordinate puts the groups further apart than any two particles are.
        apart = 8 * (points.abs().max().double() + max(box) + 1)
        targets = torch.cat([centers, apart * of_center[:, None]], 1)
        queries = torch.cat([points[astray].double(), apart * of_point[astray, None]], 1)
        nearest[astray] = native._nearest(targets, queries, (*box, 0.0))
    return nearest


def _territories(
    particles: Particles, groups: RaggedLists, seeds: Seeds, centers: Tensor
) -> RaggedLists:
    """Per seed, the members of its group that are nearer to it than to the group's other seeds."""
    rows = groups.segment_ids()
    seed = gather(first_occurrence(seeds.group, len(groups)), rows)
    contested = seeds.group.bincount() > 1
    if contested.any():
        rivals = contested[seeds.group].nonzero()[:, 0]
        places = gather(contested, rows).nonzero()[:, 0]
        points, group = (
            gather(particles.positions, gather(groups.members, places)),
            gather(rows, places),
        )
        nearest = _nearest_in_group(
            centers[rivals], seeds.group[rivals], points, group, particles.box
        )
        seed.index_copy_(0, places, gather(rivals, nearest))
    owner = rows.new_empty(len(particles.positions)).index_copy_(0, groups.members, seed)
    seed = gather(
        owner.index_copy_(0, seeds.core.members, seeds.core.segment_ids()), groups.members
    )
    return RaggedLists(
        gather(groups.members, seed.int().argsort(stable=True)), offsets_of(seed.bincount())
    )


def peel(
    particles: Particles, threshold: Threshold, groups: RaggedLists, length: float, least: int
) -> Iterator[PeelingRound]:
    """The groups were linked at `length`, and a halo has `least` members."""
    positions, box = particles.positions, particles.box
    while len(groups):
        seeds = leading_seeds(positions, groups, length, box)
        centers = moments(positions, None, seeds.core, box, "positions").mean
        around = _territories(particles, groups, seeds, centers)
        spheres = bound_spheres(particles, around, centers, threshold)
        members = spheres.lists.where(spheres.member)
        found = members.sizes >= least
        yield PeelingRound(seeds, spheres, members, found)

        # A clump whose best peak makes no halo is given up whole, or it would go core by core.
        spent = torch.zeros(len(positions), dtype=torch.bool, device=positions.device)
        spent.index_copy_(0, spheres.lists.members, spheres.inside)
        spent.index_fill_(0, seeds.core.members, True)
        spent.index_fill_(0, seeds.clump.take((~found).nonzero()[:, 0]).members, True)
        rest = groups.where(~gather(spent, groups.members))
        rest = rest.take((rest.sizes >= least).nonzero()[:, 0])
        groups, _ = friends(positions, rest, length, box, least)
