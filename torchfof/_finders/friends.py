"""Friends-of-friends groups and haloes."""

import dataclasses
from collections.abc import Sized
from typing import Any, cast

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import (
    Array,
    BoxSize,
    as_box,
    as_count,
    as_parameter,
    as_positions,
    as_positive,
)
from torchfof._data.snapshot import Snapshot, mean_spacing
from torchfof._finders.arguments import fof_arguments
from torchfof._finders.batches import as_batch, in_each_cloud
from torchfof._finders.measure import catalog_from_groups
from torchfof._ops.derivatives import as_tracked_float, detached
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import gather, relabel_by_smallest_member
from torchfof._progress import stage


def fof(
    positions: Array,
    linking_length: float,
    *,
    box_size: BoxSize = None,
    algorithm: str = "auto",
    batch: Array | None = None,
) -> Tensor:
    """Exact friends-of-friends groups, on the device of `positions`.

    Args:
        positions: [N, D], float32 or float64. They may lie outside a periodic box.
        linking_length: particles at most this far apart are friends; in the positions' unit.
        box_size: None for open space, a period, or one per axis with None for an open axis.
        algorithm: "cells" or "hash" (D <= 3), "tree" (D <= 6), or "auto". All give equal labels.
        batch: integers [N], each particle's cloud, as in PyTorch Geometric but in any order.
            Particles of different clouds are never friends.

    Returns:
        int64 [N]: the smallest index in each particle's group.

    Raises:
        TypeError: an argument has the wrong type or dtype.
        ValueError: a shape is wrong, a value is not finite, or a length is not positive.
    """
    points = as_positions(positions).detach()
    length = as_positive(detached(linking_length), "linking_length")
    if not isinstance(algorithm, str):
        raise TypeError(f"algorithm must be a name such as 'auto', not {algorithm!r}")
    box = as_box(detached(box_size), points.shape[1])
    clouds = None if batch is None else as_batch(batch, points)
    return _fof_labels(points, length, box, algorithm, clouds)


def _fof_labels(
    positions: Tensor, length: float, box: Box, algorithm: str, batch: Tensor | None
) -> Tensor:
    """Does what `fof` does, for arguments that have been validated."""
    if batch is None:
        labels: Tensor = native.fof(positions, length, box, algorithm)
        return labels

    def search(points: Tensor, search_box: Box, _: Tensor) -> Any:
        return native.fof(points, length, search_box, algorithm)

    return in_each_cloud(search, positions, box, batch, length, share=algorithm in ("auto", "tree"))


def attached_groups(positions: Tensor, box: Box, primary: Tensor, length: float) -> Tensor:
    """Returns the first primary particle of the group that each particle joins, or -1."""
    groups = torch.full_like(primary, -1, dtype=torch.int64)
    linked, others = primary.nonzero()[:, 0], (~primary).nonzero()[:, 0]
    if len(linked):
        targets = gather(positions, linked)
        groups[linked] = found = gather(linked, native.fof(targets, length, box, "auto"))
        groups[others] = gather(found, native._nearest(targets, gather(positions, others), box))
    return groups


def group_labels(
    positions: Tensor, box: Box, length: float, primary: Tensor | None, batch: Tensor | None
) -> Tensor:
    """Returns the smallest index in each particle's group, attaching those not `primary`."""
    stage("Linking friends")
    if primary is None:
        return _fof_labels(positions, length, box, "auto", batch)
    if batch is None:
        return relabel_by_smallest_member(attached_groups(positions, box, primary, length))

    def search(points: Tensor, search_box: Box, indices: Tensor) -> Tensor:
        return attached_groups(points, search_box, gather(primary, indices), length)

    return relabel_by_smallest_member(in_each_cloud(search, positions, box, batch, length))


def find_halos(
    positions: Array | Snapshot,
    linking_length: float | None = None,
    *,
    b: float | None = None,
    box_size: BoxSize = None,
    velocities: Array | None = None,
    masses: Array | float | None = None,
    mask: Array | None = None,
    min_members: int = 20,
    primary: Array | None = None,
    batch: Array | None = None,
) -> HaloCatalog:
    """The friends-of-friends groups of `min_members` or more, with their properties.

    Gradients reach positions, velocities and masses with the membership held fixed.

    Args:
        positions: as in `fof`, which also lists the errors. Or a `Snapshot`, which brings its box,
            velocities, masses and `primary`, and gives the catalog its IDs, units and cosmology.
        linking_length, box_size: as in `fof`.
        b: for a snapshot, the linking length as a fraction of its `spacing`; 0.2 by default.
        velocities: [N, D].
        masses: [N] and not negative, or one number for all.
        mask: bool [N]; particles where it is False are left out, and may hold any value.
        primary: bool [N]; particles where it is False link to nothing, and join the group of the
            nearest one where it is True, as gas and stars do in GADGET. They count as members.
        batch: as in `fof`. The haloes of all clouds make one catalog, with the column `batch`.
    """
    if isinstance(positions, Snapshot) and batch is not None:
        raise TypeError("a snapshot is one cloud; pass its `.positions` along with batch")
    given = fof_arguments(positions, linking_length, b, box_size, velocities, masses, mask, primary)
    particles, is_primary = given.particles, given.primary
    length = as_positive(detached(given.linking_length), "linking_length")
    min_members = as_count(min_members, "min_members")
    clouds = None if batch is None else as_batch(batch, as_positions(positions))
    kept = slice(None) if particles.kept is None else particles.kept
    kept_primary = None if is_primary is None else is_primary[kept]
    kept_clouds = None if clouds is None else clouds[kept]
    points = particles.positions.detach()
    groups = group_labels(points, particles.box, length, kept_primary, kept_clouds)
    settings: dict[str, Setting] = {"method": "fof", "linking_length": length}
    catalog = catalog_from_groups(particles, groups, min_members, settings)
    lists = catalog._member_lists()
    catalog = dataclasses.replace(
        catalog,
        member_primary=None if is_primary is None else gather(is_primary, lists.members),
        batch=None if clouds is None else gather(clouds, lists.first_members()),
    )
    return given.describe(catalog)


def linking_length_from_b(
    b: float, count: int, box_size: BoxSize, *, dims: int | None = None
) -> float:
    """`b` times the mean spacing of `count` particles that fill a box.

    `dims` is 3 unless `box_size` has an entry per axis. For a snapshot, give `b` to
    `find_halos`, which is also right for a zoom.
    """
    if dims is None:
        per_axis = isinstance(box_size, Sized) and getattr(box_size, "ndim", 1) > 0
        dims = len(box_size) if per_axis else 3  # type: ignore[arg-type]
    box = as_box(box_size, as_count(dims, "dims"))
    if not all(box):
        raise ValueError("a mean spacing needs a volume: give box_size a length on every axis")
    length = as_parameter(b, "b") * mean_spacing(as_count(count, "count"), box)
    return cast(float, as_tracked_float(length))
