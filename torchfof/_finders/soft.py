"""Overdensity haloes with edges so soft that their gradients follow finite differences."""

import dataclasses
import math

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import Particles, as_count
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.measure import catalog_of
from torchfof._finders.seeds import SHRINK, friends
from torchfof._finders.spheres import threshold_of
from torchfof._ops.derivatives import refuse_batch
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.lists import Lists, by_smallest_member, lists_by_label, pick
from torchfof._ops.moments import Moments, moments, root
from torchfof._ops.soft import SoftSpheres, add_up, soft_spheres

WINDOW = (0.6, 1.4, 1.4)
# Groups at this b seed spheres of 200 times the mean density, and so do their denser parts.
B_AT_200 = 0.2
SEED_LEVELS = 2
# A neighbor hides a halo wholly within the first distance, and not at all beyond the second; both
# in units of the sum of their radii.
OVERLAP = (0.7, 1.5)
RANK_WIDTH = 1.0
STABILITY_RANK = 1.0


def _ramp(t: Tensor) -> Tensor:
    t = t.clamp(0, 1)
    return t * t * (3 - 2 * t)


def _seeds(particles: Particles, length: float, least: int, due: float) -> Tensor:
    """[S, 4]: for each group, the sphere that its mass would fill, around its center."""
    positions, box = particles.positions, particles.box
    levels = [lists_by_label(native.fof(positions, length, box, "auto"), least)]
    for level in range(1, SEED_LEVELS):
        levels.append(friends(positions, levels[-1], length * SHRINK**level, box, least)[0])
    groups = moments(positions, particles.masses, Lists.cat(levels), box, "positions")
    return torch.cat([groups.mean, (groups.mass[:, None] / due) ** (1 / 3)], 1)


def _weights(spheres: SoftSpheres, least: int, box: Box, spacing: float) -> Tensor:
    present = _ramp(spheres.count * (2 / least) - 1)
    center, radius = spheres.center, spheres.radius
    reach = torch.cat([center, 2 * OVERLAP[1] * radius[:, None]], 1).detach()
    near = Lists(*native._within(reach[:, :3], reach, box, spacing))
    first, second = near.rows(), near.members
    larger = radius[first] > radius[second]
    once = (larger | ((radius[first] == radius[second]) & (first < second))).nonzero()[:, 0]
    first, second = first[once], second[once]

    distance = root(minimum_image(center[first] - center[second], box).square().sum(1))
    apart = distance / (radius[first] + radius[second])
    overlap = _ramp((OVERLAP[1] - apart) / (OVERLAP[1] - OVERLAP[0]))
    rank = spheres.mass.log() + STABILITY_RANK * spheres.stability.clamp(min=1e-30).log()
    leads = _ramp(0.5 + (rank[first] - rank[second]) / (2 * RANK_WIDTH))
    hidden = torch.cat([leads * present[first], (1 - leads) * present[second]]) * overlap.repeat(2)
    free = add_up((1 - hidden).clamp(min=1e-300).log(), torch.cat([second, first]), len(radius))
    return present * free.exp()


def _owners(particles: Particles, settled: Tensor, near: Lists) -> Tensor:
    """Each particle's sphere or -1: the first that holds it, but none is left without a member."""
    count, rows = len(settled), near.rows()
    spheres = pick(settled, rows)
    offset = pick(particles.positions, near.members) - spheres[:, :3]
    depth = minimum_image(offset, particles.box).square().sum(1) / spheres[:, 3].square()
    owner = rows.new_full((len(particles.positions),), count)
    owner.scatter_reduce_(0, near.members, torch.where(depth <= 1, rows, count), "amin")
    pinned = torch.zeros_like(owner, dtype=torch.bool)
    while True:
        empty = owner.bincount(minlength=count + 1) == 0
        places = (pick(empty, rows) & ~pick(pinned, near.members)).nonzero()[:, 0]
        if not len(places):
            return torch.where(owner < count, owner, -1)
        claims, depths = rows[places], depth[places]
        least = depth.new_zeros(count).scatter_reduce(0, claims, depths, "amin", include_self=False)
        places = places[depths == least[claims]]
        owner.scatter_reduce_(0, near.members[places], rows[places], "amin", include_self=False)
        pinned[near.members[places]] = True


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
    density = torch.as_tensor(threshold.density, dtype=torch.float64)
    threshold = threshold.detach()
    for name in ("positions", "velocities", "masses"):
        refuse_batch(getattr(particles, name), "the particles of find_halos_soft")

    plain, due = particles.detach(), 4 / 3 * math.pi * threshold.density
    b = B_AT_200 * (200 / threshold.overdensity) ** (1 / 3)
    seeds = _seeds(plain, b * threshold.spacing, max(least // 3, 4), due)
    settled, *lists = native._soft_spheres(
        plain.positions, plain.masses, seeds, due, box, WINDOW, threshold.spacing
    )
    near = Lists(*lists)
    spheres = soft_spheres(
        positions, masses, particles.velocities, density, settled, near, box, WINDOW
    )
    weight = _weights(spheres, least, box, threshold.spacing)

    rows = (weight > 1e-200).nonzero()[:, 0]
    rows = rows[settled[rows, 3].argsort(descending=True, stable=True)]
    owner = _owners(plain, settled[rows], near.take(rows))
    labels, members, offsets = native._group(by_smallest_member(owner), 1)
    rows = rows[owner[members[offsets[:-1]]]]
    mass = spheres.mass[rows]
    in_space = Moments(mass, spheres.center[rows], spheres.variance[rows])
    in_velocity = Moments(mass, spheres.velocity[rows], spheres.velocity_variance[rows])
    settings: dict[str, Setting] = {"method": "soft", "definition": definition, "b": b}
    catalog = dataclasses.replace(
        catalog_of(
            particles, offsets.diff(), in_space, in_velocity, settings | {"min_members": least}
        ),
        radius=spheres.radius[rows].to(positions.dtype),
        weight=weight[rows].to(positions.dtype),
        labels=labels,
        member_index=members,
        member_offset=offsets,
    )
    return with_snapshot(catalog, snapshot)
