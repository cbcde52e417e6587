"""Unbinds nested tracks, and merges those whose cores have come to rest in an ancestor's."""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.inputs import Particles
from torchfof._finders.bound import BoundScales
from torchfof._ops.geometry import minimum_image
from torchfof._ops.potential import Binding, bodies_of, unbind
from torchfof._ops.ragged import RaggedLists, gather, lists_by_label, pick
from torchfof._tracks.hosts import nearest_ancestor

# Two cores of this many particles merge when they are this close, in the ancestor's dispersions.
CORE_MEMBERS, MERGING_DISTANCE = 20, 2.0


def bind(
    particles: Particles, owner: Tensor, parent: Tensor, scales: BoundScales, min_members: int
) -> Binding:
    """Offers each particle to its `owner`, and then to that track's ancestors.

    The result's `owners` has the track of each particle, and not of each body.
    """
    positions, velocities, masses = particles.positions, particles.velocities, particles.masses
    assert velocities is not None
    track = gather(owner, offered := (owner >= 0).nonzero()[:, 0])
    active = track.bincount(minlength=len(parent)) > 0
    rows, candidate = active.nonzero()[:, 0], active.cumsum(0) - 1
    above = pick(candidate, nearest_ancestor(parent, active)[rows])
    top, level = candidate[rows], torch.zeros_like(rows)
    while (nested := above[top] >= 0).any():
        top, level = torch.where(nested, above[top], top), level + nested

    # A central and its satellites share a list, so that a body can pass from one to another.
    lists = lists_by_label(gather(pick(top, candidate), track), 1)
    lists = RaggedLists(gather(offered, lists.members), lists.offsets)
    bodies = bodies_of(positions, masses, lists, particles.box, scales.softening)
    members = gather(lists.members, bodies.indices)
    table = members.new_full((3, len(members)), -1, dtype=torch.int32)
    table[0] = gather(candidate, gather(owner, members))
    table[1, : len(rows)], table[2, : len(rows)] = above, len(level.unique()) - 1 - level
    found = unbind(
        bodies, members, table, velocities, scales.gravity, scales.expansion, min_members
    )
    holder = torch.full_like(owner, -1).index_copy_(0, members, pick(rows, found.owners))
    return dataclasses.replace(found, owners=holder)


def _mean_and_dispersion(values: Tensor, exists: Tensor) -> tuple[Tensor, Tensor]:
    weights = (exists.double() / exists.sum(1, True))[:, :, None]
    mean = (weights * values).sum(1)
    return mean, (weights * (values - mean[:, None]).square()).sum((1, 2)).sqrt()


def find_mergers(particles: Particles, cores: RaggedLists, parent: Tensor, alive: Tensor) -> Tensor:
    """Returns the row that a track merges into, or its own. `cores` list the most bound first."""
    assert particles.velocities is not None
    members, exists = cores.heads(CORE_MEMBERS)
    positions = particles.positions[members].double()
    offsets = minimum_image(positions - positions[:, :1], particles.box)
    center, size = _mean_and_dispersion(positions[:, :1] + offsets, exists)
    velocity, spread = _mean_and_dispersion(particles.velocities[members].double(), exists)
    sink, rows = torch.arange(len(parent), device=parent.device), (parent >= 0).nonzero()[:, 0]
    above = parent[rows]
    while len(rows):
        apart = minimum_image(center[rows] - center[above], particles.box).norm(dim=1) / size[above]
        apart += (velocity[rows] - velocity[above]).norm(dim=1) / spread[above]
        merges = (apart <= MERGING_DISTANCE) & alive[above]
        sink[rows[merges]] = above[merges]
        onward = ~merges & (parent[above] >= 0)
        rows, above = rows[onward], parent[above[onward]]
    while not torch.equal(sink[sink], sink):
        sink = sink[sink]
    return sink
