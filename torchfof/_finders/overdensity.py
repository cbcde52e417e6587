"""Bound spherical-overdensity haloes."""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import Particles, as_count
from torchfof._data.snapshot import Snapshot, particles_of, warn_of_particle_mesh
from torchfof._finders.measure import catalog_from_groups
from torchfof._finders.peeling import peel
from torchfof._finders.seeds import fof_groups, scaled_b
from torchfof._finders.spheres import Threshold, threshold_of
from torchfof._ops.geometry import wrap
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather, relabel_by_smallest_member
from torchfof._progress import stage

# Groups at this b hold nearly all of a sphere of 200 times the mean density.
B_AT_200 = 0.28


def _assign_particles(
    particles: Particles, threshold: Threshold, length: float, min_members: int
) -> tuple[Tensor, RaggedLists]:
    """Returns each particle's halo or -1, and the particles at each halo's density peak."""
    labels = torch.full((len(particles.positions),), -1, device=particles.positions.device)
    stage("Linking friends")
    groups = fof_groups(particles.positions, length, particles.box, min_members)
    cores = [groups.take(labels[:0])]
    stage(f"Growing spheres in {len(groups)} groups")
    for peeled in peel(particles, threshold, groups, length, min_members):
        halos_so_far = sum(map(len, cores))
        halo_ids = torch.where(peeled.found, halos_so_far + peeled.found.cumsum(0) - 1, -1)
        members = peeled.members
        labels.index_copy_(0, members.members, gather(halo_ids, members.segment_ids()))
        cores.append(peeled.seeds.core.take(peeled.found.nonzero()[:, 0]))
    return labels, RaggedLists.cat(cores)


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
    min_members = as_count(min_members, "min_members")
    if unbind and particles.velocities is None:
        raise ValueError("unbinding needs velocities; pass unbind=False (--no-unbind) to skip it")
    particles.refuse_batch("overdensity haloes")
    warn_of_particle_mesh(snapshot, "find_halos_so")
    searched = particles if unbind else dataclasses.replace(particles, velocities=None)
    fixed = threshold.detach()
    b = scaled_b(B_AT_200, fixed.overdensity)
    length = b * float(fixed.spacing)
    labels, cores = _assign_particles(searched.detach(), fixed, length, min_members)
    settings: dict[str, Setting] = {"method": "so", "definition": definition, "unbind": unbind}
    settings |= {"b": b, "linking_length": length}
    groups = relabel_by_smallest_member(labels)
    catalog = catalog_from_groups(particles, groups, min_members, settings)
    cores = cores.take(labels[catalog._member_lists().first_members()])
    peaks = moments(particles.positions, None, cores, particles.box, "positions").mean
    catalog = dataclasses.replace(
        catalog,
        position=wrap(peaks, particles.box, catalog.position.dtype),
        radius=threshold.radius(catalog.mass).to(catalog.position.dtype),
    )
    return with_snapshot(catalog, snapshot)
