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
INHERITED_SETTINGS = ("spacing", "spacing_from", "snapshot", "types", "type_counts")


def _scaled(offsets: Tensor, halo_moments: Moments, halo_ids: Tensor) -> Tensor:
    """Divides offsets by the dispersion of their halo."""
    variance = halo_moments.variance
    return offsets / torch.where(variance > 0, variance, 1).sqrt()[halo_ids, None]


def _phase_space_groups(particles: Particles, halos: RaggedLists, lengths: Tensor) -> Tensor:
    """Returns the index in `halos.members` of the first particle of each member's group."""
    spatial, kinematic = group_moments(particles, halos)
    assert kinematic is not None
    assert particles.velocities is not None
    halo_ids = halos.segment_ids()
    x = minimum_image(particles.positions[halos.members] - spatial.mean[halo_ids], particles.box)
    v = particles.velocities[halos.members] - kinematic.mean[halo_ids]
    points = torch.cat([_scaled(x, spatial, halo_ids), _scaled(v, kinematic, halo_ids)], 1)
    points /= lengths[halo_ids, None]
    # The haloes are laid side by side along the first axis, too far apart to link, for one search.
    extent = lengths.new_zeros(len(halos)).scatter_reduce(0, halo_ids, points[:, 0].abs(), "amax")
    widths = 2 * extent.ceil() + 2
    points[:, 0] += (widths.cumsum(0) - widths / 2)[halo_ids]
    groups: Tensor = native.fof(points, 1.0, (0.0,) * points.shape[1], "tree")
    return groups


def _inherit_from_hosts(found: HaloCatalog, hosts: HaloCatalog) -> HaloCatalog:
    """Gives the subhaloes their `parent`, and the IDs, units and cosmology of their hosts."""
    assert hosts.labels is not None
    lists, units, count = found._member_lists(), hosts.units, len(hosts.labels)
    parent = gather(hosts.labels, lists.first_members())

    def inherit(values: Tensor | None) -> Tensor | None:
        if values is None:
            return None
        scattered = values.new_empty(count).index_copy_(0, hosts._member_lists().members, values)
        return gather(scattered, lists.members)

    if units is not None and (found._counted or units.mass == COUNTED):
        units = dataclasses.replace(units, mass=COUNTED if found._counted else AS_GIVEN)
    inherited = {key: hosts.settings[key] for key in INHERITED_SETTINGS if key in hosts.settings}
    return dataclasses.replace(
        found,
        parent=parent,
        batch=None if hosts.batch is None else gather(hosts.batch, parent),
        member_ids=inherit(hosts.member_ids),
        member_primary=inherit(hosts.member_primary),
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
        length = as_positive(detached(linking_length), "linking_length")
        settings["linking_length"] = length
        lengths = torch.full_like(halos.sizes, length, dtype=torch.float64)
    first = halos.members[_phase_space_groups(particles.detach(), halos, lengths)]
    groups = first.new_full((count,), -1).index_copy(0, halos.members, first)
    min_members = as_count(min_members, "min_members")
    return _inherit_from_hosts(catalog_from_groups(particles, groups, min_members, settings), hosts)
