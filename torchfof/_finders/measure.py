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
    """Of the positions, and of the velocities if there are any."""
    in_space = moments(particles.positions, particles.masses, lists, particles.box, "positions")
    if particles.velocities is None:
        return in_space, None
    no_box = (0.0,) * len(particles.box)
    return in_space, moments(particles.velocities, particles.masses, lists, no_box, "velocities")


def catalog_from_moments(
    particles: Particles,
    size: Tensor,
    in_space: Moments,
    in_velocity: Moments | None,
    settings: dict[str, Setting],
) -> HaloCatalog:
    """A catalog without members, each column in the dtype of the input that it comes from."""
    dtype = particles.positions.dtype
    velocity = dispersion = None
    if in_velocity is not None and particles.velocities is not None:
        velocity = in_velocity.mean.to(particles.velocities.dtype)
        dispersion = safe_sqrt(in_velocity.variance).to(particles.velocities.dtype)
    return HaloCatalog(
        position=wrap(in_space.mean, particles.box, dtype),
        velocity=velocity,
        mass=in_space.mass.to(dtype if particles.masses is None else particles.masses.dtype),
        size=size,
        rms_radius=safe_sqrt(in_space.variance).to(dtype),
        velocity_dispersion=dispersion,
        weight=torch.ones_like(size, dtype=dtype),
        box_size=box_size_of(particles.box),
        settings=settings,
        _counted=particles.masses is None,
    )


def catalog_from_groups(
    particles: Particles, groups: Tensor, min_members: int, settings: dict[str, Setting]
) -> HaloCatalog:
    """`groups` holds the smallest index in each particle's group, or -1 for no group."""
    stage("Listing members, and finding their centres of mass")
    labels, members, offsets = native._group(groups, min_members)
    settings = {**settings, "min_members": min_members}
    catalog = catalog_from_moments(
        particles,
        offsets.diff(),
        *group_moments(particles, RaggedLists(members, offsets)),
        settings,
    )
    if particles.kept is not None:
        labels = labels.new_full((particles.input_count,), -1).index_copy(0, particles.kept, labels)
        members = particles.kept[members]
    return dataclasses.replace(catalog, labels=labels, member_index=members, member_offset=offsets)
