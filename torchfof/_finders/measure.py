"""From groups of particles to a catalog's columns."""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import Particles, box_size_of
from torchfof._ops.geometry import wrap
from torchfof._ops.library import native
from torchfof._ops.moments import Moments, moments, safe_sqrt
from torchfof._ops.ragged import RaggedLists
from torchfof._progress import stage


def group_moments(particles: Particles, lists: RaggedLists) -> tuple[Moments, Moments | None]:
    """Returns each group's moments of position, and of velocity if there are velocities."""
    spatial = moments(particles.positions, particles.masses, lists, particles.box, "positions")
    if particles.velocities is None:
        return spatial, None
    no_box = (0.0,) * len(particles.box)
    return spatial, moments(particles.velocities, particles.masses, lists, no_box, "velocities")


def catalog_from_moments(
    particles: Particles,
    size: Tensor,
    spatial: Moments,
    kinematic: Moments | None,
    settings: dict[str, Setting],
) -> HaloCatalog:
    """Builds a catalog without members. Each column has the dtype of the input it comes from."""
    dtype = particles.positions.dtype
    velocity = dispersion = None
    if kinematic is not None and particles.velocities is not None:
        velocity = kinematic.mean.to(particles.velocities.dtype)
        dispersion = safe_sqrt(kinematic.variance).to(particles.velocities.dtype)
    return HaloCatalog(
        position=wrap(spatial.mean, particles.box, dtype),
        velocity=velocity,
        mass=spatial.mass.to(dtype if particles.masses is None else particles.masses.dtype),
        size=size,
        rms_radius=safe_sqrt(spatial.variance).to(dtype),
        velocity_dispersion=dispersion,
        weight=torch.ones_like(size, dtype=dtype),
        box_size=box_size_of(particles.box),
        settings=settings,
        _counted=particles.masses is None,
    )


def catalog_from_groups(
    particles: Particles, groups: Tensor, min_members: int, settings: dict[str, Setting]
) -> HaloCatalog:
    """Builds a catalog from `groups`: the smallest index in each particle's group, or -1."""
    stage("Listing members, and finding their centres of mass")
    labels, members, offsets = native._group(groups, min_members)
    settings = {**settings, "min_members": min_members}
    measured = group_moments(particles, RaggedLists(members, offsets))
    catalog = catalog_from_moments(particles, offsets.diff(), *measured, settings)
    if particles.kept is not None:
        labels = labels.new_full((particles.input_count,), -1).index_copy(0, particles.kept, labels)
        members = particles.kept[members]
    return dataclasses.replace(catalog, labels=labels, member_index=members, member_offset=offsets)
