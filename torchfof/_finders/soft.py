"""Overdensity haloes with edges so soft that their gradients follow finite differences."""

import dataclasses
import math

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import Particles, as_count
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.measure import catalog_from_moments
from torchfof._finders.seeds import CORE_MEMBERS, SHRINK, fof_groups, friends, scaled_b
from torchfof._finders.spheres import threshold_of
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.moments import Moments, moments, safe_sqrt
from torchfof._ops.ragged import RaggedLists, gather, relabel_by_smallest_member, scatter_min
from torchfof._ops.soft import SoftSpheres, points_within, soft_spheres
from torchfof._ops.sums import segment_sum
from torchfof._progress import stage

# A particle at r has the share (1 - (r / reach)^2)^2 in a halo. The reach is REACH times the radius
# of a halo with SPARE more particles. With these, N-body haloes get the mass of a sharp edge.
REACH = 2.02
SPARE = 9.0
# Groups at this b seed spheres of 200 times the mean density, and so do their denser parts.
B_AT_200 = 0.2
# A larger neighbor hides a halo wholly within the first distance, and not at all beyond the second.
# Each is a sum of the larger reach and the smaller, with these factors. A sphere that falls into
# another jumps at about the first.
HIDDEN, CLEAR = (0.48, 0.32), (0.8, 0.75)
# Two haloes within this much of each other in ln reach hide each other in part, so that nothing
# jumps when they swap rank. csrc/soft/settle.h's kMuchLarger must be beyond it.
RANK_WIDTH = 1 / 3


def _ramp(t: Tensor) -> Tensor:
    t = t.clamp(0, 1)
    return t * t * (3 - 2 * t)


def _seeds(particles: Particles, length: float, least: int, due: float, spare: float) -> Tensor:
    """[S, 4]: around the center of each group, the window of a sphere of its mass."""
    positions, box = particles.positions, particles.box

    def windows(groups: RaggedLists) -> Tensor:
        found = moments(positions, particles.masses, groups, box, "positions")
        return torch.cat([found.mean, ((found.mass[:, None] + spare) / due) ** (1 / 3)], 1)

    groups = fof_groups(positions, length, box, least)
    parts, parent = friends(positions, groups, SHRINK * length, box, least)
    outer, inner = windows(groups), windows(parts)
    # The core of a group would settle where the group does.
    apart = minimum_image(inner[:, :3] - outer[parent, :3], box).norm(dim=1)
    return torch.cat([outer, inner[apart > 0.15 * outer[parent, 3]]])


def _weights(spheres: SoftSpheres, least: int, box: Box, spacing: float) -> Tensor:
    present = _ramp(spheres.count * (2 / least) - 1)
    center, reach = spheres.center, spheres.reach
    near = points_within(center, center, sum(CLEAR) * reach, box, 4 * spacing)
    place = reach.argsort(descending=True, stable=True).argsort()
    near = near.where(place[near.segment_ids()] < place[near.members])
    large, small = near.segment_ids(), near.members

    # The gradient of indexing adds up in one order on a GPU, and that of `gather` does not.
    distance = safe_sqrt(minimum_image(center[large] - center[small], box).square().sum(1))
    inner, outer = (a * reach[large] + b * reach[small] for a, b in (HIDDEN, CLEAR))
    overlap = _ramp((outer - distance) / (outer - inner))
    leads = _ramp(0.5 + (reach[large] / reach[small]).log() / (2 * RANK_WIDTH))
    hidden = torch.cat([leads * present[large], (1 - leads) * present[small]]) * overlap.repeat(2)
    left = (1 - hidden).clamp(min=1e-300).log()
    return present * segment_sum(left, torch.cat([small, large]), len(reach)).exp()


def _owners(near: RaggedLists, depth: Tensor, rows: Tensor, particles: int) -> Tensor:
    """For each particle, the place in `rows` of the first sphere that holds it, or -1.

    `depth` is each distance over the radius. A sphere that is left empty takes its innermost.
    """
    count = len(rows)
    number = rows.new_full((len(near),), count).index_copy(0, rows, torch.arange(count).to(rows))
    number = gather(number, near.segment_ids())
    owner = rows.new_full((particles,), count)
    owner.scatter_reduce_(0, near.members, torch.where(depth <= 1, number, count), "amin")
    taken = torch.zeros_like(owner, dtype=torch.bool)
    while (empty := owner.bincount(minlength=count + 1)[:count] == 0).any():
        places = (
            RaggedLists(torch.arange(len(depth)).to(rows), near.offsets).take(rows[empty]).members
        )
        places = places[~taken[near.members[places]]]
        if not len(places):
            break
        claims, depths = number[places], depth[places]
        places = places[depths == scatter_min(claims, depths, count)[claims]]
        owner.scatter_reduce_(0, near.members[places], number[places], "amin", include_self=False)
        taken[near.members[places]] = True
    return torch.where(owner < count, owner, -1)


def find_halos_soft(
    snapshot: Snapshot, *, definition: str = "m200b", min_members: int = 10
) -> HaloCatalog:
    """Overdensity haloes that change smoothly with the particles, on the snapshot's device.

    Use them to differentiate counts and clustering through a simulation. A halo's edge is about as
    wide as the halo, and its `weight` fades from 1 to 0 as it falls into a larger one. **Count
    every row with its `weight`**, as the statistics do. All columns but `size` differentiate by
    the particles and the cosmology, once, in forward and in reverse mode.

    `mass` fills `radius` [Mpc/h, comoving] at the definition's density, bound or not. The members
    are the particles inside `radius` that no larger halo holds, and at least one.

    Args:
        snapshot: with masses, a cosmology, a scale factor and a spacing.
        definition: "m200b", "mvir" (Bryan & Norman), "m200c" or "m500c".
        min_members: haloes of fewer particles fade, and are gone at half this number.

    Raises:
        ValueError: the snapshot lacks something, or holds a value that is not finite.
    """
    particles, definition = particles_of(snapshot), as_definition(definition)
    threshold, least = threshold_of(snapshot, definition), as_count(min_members, "min_members")
    positions, masses, box = particles.positions, particles.masses, particles.box
    assert masses is not None
    particles.refuse_batch("soft haloes")

    plain, fixed = particles.detach(), threshold.detach()
    spacing, b = float(fixed.spacing), scaled_b(B_AT_200, fixed.overdensity)
    density = torch.as_tensor(threshold.density, dtype=torch.float64, device="cpu")
    due = 4 / 3 * math.pi * density / REACH**3
    spare = SPARE * density / threshold.overdensity * threshold.spacing**3
    law = float(due.detach()), float(spare.detach())
    stage("Linking friends into seeds")
    seeds = _seeds(plain, b * spacing, min(max(2 * least // 5, 2), CORE_MEMBERS), *law)
    stage(f"Settling {len(seeds)} spheres")
    settled, near_members, near_offsets, depth = native._soft_spheres(
        plain.positions, plain.masses, seeds, box, *law, least / 2, sum(HIDDEN) / 2, spacing
    )
    if any(side and (2 * settled[:, 3] > side).any() for side in box):
        raise ValueError(
            f"a soft halo reaches around the box {snapshot.box_size}; check the snapshot's "
            "spacing, or leave a thin axis open with None"
        )
    stage("Weighing the spheres")
    near = RaggedLists(near_members, near_offsets)
    spheres = soft_spheres(positions, masses, particles.velocities, due, spare, settled, near, box)
    weight, radius = _weights(spheres, least, box, spacing), threshold.radius(spheres.mass)
    depth = depth * gather((spheres.reach / radius).detach(), near.segment_ids())

    rows = (weight > 1e-200).nonzero()[:, 0]
    rows = rows[settled[rows, 3].argsort(descending=True, stable=True)]
    owner = _owners(near, depth, rows, len(positions))
    labels, members, offsets = native._group(relabel_by_smallest_member(owner), 1)
    rows = rows[owner[members[offsets[:-1]]]]
    mass = spheres.mass[rows]
    in_space = Moments(mass, spheres.center[rows], spheres.variance[rows])
    in_velocity = Moments(mass, spheres.velocity[rows], spheres.velocity_variance[rows])
    settings: dict[str, Setting] = {"method": "soft", "definition": definition, "b": b}
    settings["min_members"] = least
    catalog = dataclasses.replace(
        catalog_from_moments(particles, offsets.diff(), in_space, in_velocity, settings),
        radius=radius[rows].to(positions.dtype),
        weight=weight[rows].to(positions.dtype),
        labels=labels,
        member_index=members,
        member_offset=offsets,
    )
    return with_snapshot(catalog, snapshot)
