"""Friends-of-friends groups and haloes."""

from collections.abc import Sized

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import (
    Array,
    BoxSize,
    Particles,
    as_box,
    as_count,
    as_flags,
    as_particles,
    as_positions,
    as_positive,
)
from torchfof._data.snapshot import filling_spacing
from torchfof._finders.measure import measure
from torchfof._ops.library import native
from torchfof._ops.lists import by_smallest_member, pick


def fof(
    positions: Array,
    linking_length: float,
    *,
    box_size: BoxSize = None,
    algorithm: str = "auto",
) -> Tensor:
    """Exact friends-of-friends groups, on the device of `positions`.

    Args:
        positions: [N, D], float32 or float64. They may lie outside a periodic box.
        linking_length: particles at most this far apart are friends; in the positions' unit.
        box_size: None for open space, a period, or one per axis with None for an open axis.
        algorithm: "cells" or "hash" (D <= 3), "tree" (D <= 6), or "auto". All give equal labels.

    Returns:
        int64 [N]: the smallest index in each particle's group.

    Raises:
        TypeError: an argument has the wrong type or dtype.
        ValueError: a shape is wrong, a value is not finite, or a length is not positive.
    """
    where = as_positions(positions).detach()
    length = as_positive(linking_length, "linking_length")
    if not isinstance(algorithm, str):
        raise TypeError(f"algorithm must be a name such as 'auto', not {algorithm!r}")
    labels: Tensor = native.fof(where, length, as_box(box_size, where.shape[1]), algorithm)
    return labels


def _attached_groups(particles: Particles, primary: Tensor, length: float) -> Tensor:
    positions, groups = (
        particles.positions.detach(),
        torch.full_like(primary, -1, dtype=torch.int64),
    )
    linked, others = primary.nonzero()[:, 0], (~primary).nonzero()[:, 0]
    if len(linked):
        targets = pick(positions, linked)
        groups[linked] = found = native.fof(targets, length, particles.box, "auto")
        groups[others] = pick(
            found, native._nearest(targets, pick(positions, others), particles.box)
        )
    return by_smallest_member(groups)


def find_halos(
    positions: Array,
    linking_length: float,
    *,
    box_size: BoxSize = None,
    velocities: Array | None = None,
    masses: Array | float | None = None,
    mask: Array | None = None,
    min_members: int = 20,
    primary: Array | None = None,
) -> HaloCatalog:
    """The friends-of-friends groups of `min_members` or more, with their properties.

    Gradients reach positions, velocities and masses with the membership held fixed.

    Args:
        positions, linking_length, box_size: as in `fof`, which also lists the errors.
        velocities: [N, D].
        masses: [N] and not negative, or one number for all.
        mask: bool [N]; particles where it is False are left out, and may hold any value.
        primary: bool [N]; particles where it is False link to nothing, and join the group of the
            nearest one where it is True, as gas and stars do in GADGET. They count as members.
    """
    particles = as_particles(positions, box_size, velocities, masses, mask)
    length = as_positive(linking_length, "linking_length")
    least = as_count(min_members, "min_members")
    if primary is None:
        groups = native.fof(particles.positions.detach(), length, particles.box, "auto")
    else:
        flags = as_flags(primary, "primary", as_positions(positions))
        groups = _attached_groups(
            particles, flags if particles.kept is None else flags[particles.kept], length
        )
    return measure(particles, groups, least, {"method": "fof", "linking_length": length})


def linking_length_from_b(
    b: float, count: int, box_size: BoxSize, *, dims: int | None = None
) -> float:
    """`b` times the mean spacing of `count` particles that fill a box.

    `dims` is 3 unless `box_size` has an entry per axis. For a snapshot, use `b * snapshot.spacing`,
    which is also right for a zoom.
    """
    if dims is None:
        per_axis = isinstance(box_size, Sized) and getattr(box_size, "ndim", 1) > 0
        dims = len(box_size) if per_axis else 3  # type: ignore[arg-type]
    box = as_box(box_size, as_count(dims, "dims"))
    if not all(box):
        raise ValueError("a mean spacing needs a volume: give box_size a length on every axis")
    return as_positive(b, "b") * filling_spacing(as_count(count, "count"), box)
