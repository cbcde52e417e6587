"""Bound spherical-overdensity haloes, peeled off friends-of-friends groups.

A round takes the leading haloes of every group and links what is left anew. Each round settles the
top factor of two in clump size, so the number of rounds grows as log N.
"""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import Particles, as_count
from torchfof._data.snapshot import Snapshot, particles_of, warn_of_particle_mesh
from torchfof._finders.measure import measure
from torchfof._finders.seeds import Seeds, friends, leading_seeds
from torchfof._finders.spheres import Threshold, bound_spheres, threshold_of
from torchfof._ops.derivatives import refuse_batch
from torchfof._ops.geometry import wrap
from torchfof._ops.library import native
from torchfof._ops.lists import Lists, by_smallest_member, lists_by_label, offsets_of, pick
from torchfof._ops.moments import moments
from torchfof._stages import stage

# Groups at this b hold nearly all of a sphere of 200 times the mean density.
B_AT_200 = 0.28


def _territories(particles: Particles, groups: Lists, seeds: Seeds, centers: Tensor) -> Lists:
    """Per seed, the members of its group that are nearer to it than to the group's other seeds."""
    rows = groups.rows()
    numbers = torch.arange(len(centers), device=rows.device)
    first = rows.new_empty(len(groups))
    seed = pick(first.scatter_reduce(0, seeds.group, numbers, "amin", include_self=False), rows)
    contested = seeds.group.bincount() > 1
    if contested.any():
        rivals = contested[seeds.group].nonzero()[:, 0]
        places = pick(contested, rows).nonzero()[:, 0]
        positions = pick(particles.positions, pick(groups.members, places)).double()
        # A fourth coordinate puts the groups further apart than any two particles are.
        apart = 8 * (positions.abs().max() + max(particles.box) + 1)
        targets = torch.cat([centers[rivals], apart * seeds.group[rivals, None]], 1)
        queries = torch.cat([positions, apart * pick(rows, places)[:, None]], 1)
        seed[places] = rivals[native._nearest(targets, queries, (*particles.box, 0.0))]
    owner = rows.new_empty(len(particles.positions)).index_copy_(0, groups.members, seed)
    seed = pick(owner.index_copy_(0, seeds.core.members, seeds.core.rows()), groups.members)
    return Lists(pick(groups.members, seed.argsort(stable=True)), offsets_of(seed.bincount()))


def _peel(particles: Particles, threshold: Threshold, b: float, least: int) -> tuple[Tensor, Lists]:
    """Each particle's halo or -1, and each halo's core."""
    positions, box = particles.positions, particles.box
    length = b * float(threshold.spacing)
    halo = torch.full((len(positions),), -1, device=positions.device)
    stage("Linking friends")
    groups = lists_by_label(native.fof(positions, length, box, "auto"), least)
    cores = [groups.take(halo[:0])]
    while len(groups):
        stage(f"Growing spheres in {len(groups)} groups")
        seeds = leading_seeds(positions, groups, length, box)
        centers = moments(positions, None, seeds.core, box, "positions").mean
        around = _territories(particles, groups, seeds, centers)
        spheres = bound_spheres(particles, around, centers, threshold)

        members = spheres.lists.where(spheres.member)
        found = members.sizes >= least
        number = torch.where(found, sum(map(len, cores)) + found.cumsum(0) - 1, -1)
        halo.index_copy_(0, members.members, pick(number, members.rows()))
        cores.append(seeds.core.take(found.nonzero()[:, 0]))

        # A clump whose best peak makes no halo is given up whole, or it would go core by core.
        spent = torch.zeros_like(halo, dtype=torch.bool)
        spent.index_copy_(0, spheres.lists.members, spheres.inside)
        spent.index_fill_(0, seeds.core.members, True)
        spent.index_fill_(0, seeds.clump.take((~found).nonzero()[:, 0]).members, True)
        rest = groups.where(~pick(spent, groups.members))
        rest = rest.take((rest.sizes >= least).nonzero()[:, 0])
        groups, _ = friends(positions, rest, length, box, least)
    return halo, Lists.cat(cores)


def find_halos_so(
    snapshot: Snapshot, *, definition: str = "m200b", min_members: int = 25, unbind: bool = True
) -> HaloCatalog:
    """Host haloes: spheres of bound particles around density peaks, on the snapshot's device.

    In the catalog, `position` is the peak, `mass` that of the members, and `radius` [Mpc/h,
    comoving] that of a sphere which this mass fills at the definition's density. A particle
    belongs to one halo at most. Derivatives hold the membership fixed; those of `radius` reach the
    cosmology too.

    Args:
        snapshot: with masses, a cosmology, a scale factor and a spacing.
        definition: "m200b", "mvir" (Bryan & Norman), "m200c" or "m500c", or another usual spelling
            such as "M200m". The critical density and the Hubble flow count w0, wa and neutrinos.
        unbind: False counts every particle inside the radius, and needs no velocities.

    Raises:
        ValueError: the snapshot lacks something, or holds a value that is not finite; or "mvir"
            meets w0, wa or neutrinos, for which its fit was not made.

    Warns:
        ParticleMeshWarning: the snapshot is from `simulate` or `evolve`.
    """
    particles = particles_of(snapshot)
    definition = as_definition(definition)
    threshold = threshold_of(snapshot, definition)
    least = as_count(min_members, "min_members")
    if unbind and particles.velocities is None:
        raise ValueError("unbinding needs velocities; pass unbind=False (--no-unbind) to skip it")
    for name in ("positions", "velocities"):
        refuse_batch(getattr(particles, name), f"the {name} of overdensity haloes")
    warn_of_particle_mesh(snapshot, "find_halos_so")
    searched = particles if unbind else dataclasses.replace(particles, velocities=None)
    fixed = threshold.detach()
    b = float(B_AT_200 * (200 / fixed.overdensity) ** (1 / 3))
    halo, cores = _peel(searched.detach(), fixed, b, least)
    settings: dict[str, Setting] = {"method": "so", "definition": definition, "unbind": unbind}
    settings |= {"b": b, "linking_length": b * float(fixed.spacing)}
    catalog = measure(particles, by_smallest_member(halo), least, settings)
    cores = cores.take(halo[catalog._lists().first_members()])
    peaks = moments(particles.positions, None, cores, particles.box, "positions").mean
    catalog = dataclasses.replace(
        catalog,
        position=wrap(peaks, particles.box, catalog.position.dtype),
        radius=threshold.radius(catalog.mass).to(catalog.position.dtype),
    )
    return with_snapshot(catalog, snapshot)
