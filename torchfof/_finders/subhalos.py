"""Subhaloes: friends-of-friends in each halo's phase space (jFoF 2.1.1)."""

import dataclasses

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.columns import AS_GIVEN, COUNTED
from torchfof._data.inputs import Array, Particles, as_count, as_particles, as_positive
from torchfof._finders.measure import catalog_from_groups, group_moments
from torchfof._ops.derivatives import detached
from torchfof._ops.geometry import minimum_image
from torchfof._ops.library import native
from torchfof._ops.moments import Moments
from torchfof._ops.ragged import RaggedLists, gather

DEFAULT_B = 1.2
OF_THE_SNAPSHOT = ("spacing", "spacing_from", "snapshot", "types", "type_counts")


def _scaled(offsets: Tensor, of_halos: Moments, rows: Tensor) -> Tensor:
    """In units of each halo's dispersion."""
    return offsets / torch.where(of_halos.variance > 0, of_halos.variance, 1).sqrt()[rows, None]


def _phase_space_groups(particles: Particles, halos: RaggedLists, lengths: Tensor) -> Tensor:
    """For each member, the place in `halos.members` of the first in its group."""
    in_space, in_velocity = group_moments(particles, halos)
    assert in_velocity is not None
    assert particles.velocities is not None
    rows = halos.segment_ids()
    x = minimum_image(particles.positions[halos.members] - in_space.mean[rows], particles.box)
    v = particles.velocities[halos.members] - in_velocity.mean[rows]
    points = torch.cat([_scaled(x, in_space, rows), _scaled(v, in_velocity, rows)], 1)
    points /= lengths[rows, None]
    # Side by side along the first axis, out of each other's reach, all haloes make one search.
    reach = lengths.new_zeros(len(halos)).scatter_reduce(0, rows, points[:, 0].abs(), "amax")
    widths = 2 * reach.ceil() + 2
    points[:, 0] += (widths.cumsum(0) - widths / 2)[rows]
    groups: Tensor = native.fof(points, 1.0, (0.0,) * points.shape[1], "tree")
    return groups


def _inside(found: HaloCatalog, hosts: HaloCatalog) -> HaloCatalog:
    """Adds what the subhaloes share with the haloes around them."""
    assert hosts.labels is not None
    lists, units, count = found._member_lists(), hosts.units, len(hosts.labels)
    parent = gather(hosts.labels, lists.first_members())

    def of_members(values: Tensor | None) -> Tensor | None:
        if values is None:
            return None
        by_particle = values.new_empty(count).index_copy_(0, hosts._member_lists().members, values)
        return gather(by_particle, lists.members)

    if units is not None and (found._counted or units.mass == COUNTED):
        units = dataclasses.replace(units, mass=COUNTED if found._counted else AS_GIVEN)
    inherited = {name: hosts.settings[name] for name in OF_THE_SNAPSHOT if name in hosts.settings}
    return dataclasses.replace(
        found,
        parent=parent,
        batch=None if hosts.batch is None else gather(hosts.batch, parent),
        member_ids=of_members(hosts.member_ids),
        member_primary=of_members(hosts.member_primary),
        scale_factor=hosts.scale_factor,
        cosmology=hosts.cosmology,
        units=units,
        settings=found.settings | inherited,
    )


def find_subhalos(
    catalog: HaloCatalog,
    positions: Array,
    velocities: Array,
    *,
    masses: Array | float | None = None,
    b: float | None = None,
    linking_length: float | None = None,
    min_members: int = 20,
) -> HaloCatalog:
    """The groups in each halo's phase space, with the row of that halo in `parent`.

    Two members are friends when dx^2 / rms_radius^2 + dv^2 / velocity_dispersion^2, by their halo's
    own values, is at most the linking length squared. A halo's first row is usually its own
    core, and no satellite. That core holds only a part of the main body, so its mass is not the
    central's. Gradients hold the membership fixed.

    Args:
        catalog: haloes with member lists, found among these particles.
        positions, velocities: [N, D], with D at most 3.
        masses: as in `find_halos`. Without them, a subhalo's `mass` counts particles.
        b: sets the linking length of a halo of n members to b / n^(1 / 2D); 1.2 by default.
        linking_length: instead, one for all haloes, in their dispersions.

    Raises:
        ValueError: the particles are not the catalog's, or both `b` and `linking_length` are given.
    """
    particles = as_particles(positions, catalog.box_size, velocities, masses)
    count, dims = particles.positions.shape
    if particles.velocities is None or dims > 3:
        raise ValueError("subhaloes need velocities, and at most three axes of space")
    if b is not None and linking_length is not None:
        raise ValueError("b and linking_length set the same thing; give one of them")
    hosts = catalog.to(particles.positions.device)
    halos = hosts._member_lists(count)
    if hosts.labels is not None and (hosts.labels >= 0).sum() != len(halos.members):
        raise ValueError(
            "these haloes share particles; select each row once, as with rows.unique()"
        )
    settings: dict[str, Setting] = {"method": "fof6d"}
    if linking_length is None:
        settings["b"] = b = as_positive(DEFAULT_B if b is None else detached(b), "b")
        lengths = b * halos.sizes.double() ** (-0.5 / dims)
    else:
        settings["linking_length"] = length = as_positive(
            detached(linking_length), "linking_length"
        )
        lengths = torch.full_like(halos.sizes, length, dtype=torch.float64)
    first = halos.members[_phase_space_groups(particles.detach(), halos, lengths)]
    groups = first.new_full((count,), -1).index_copy(0, halos.members, first)
    return _inside(
        catalog_from_groups(particles, groups, as_count(min_members, "min_members"), settings),
        hosts,
    )
