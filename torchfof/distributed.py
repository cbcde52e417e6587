"""Friends-of-friends across the ranks of `torch.distributed`: Gloo for CPUs, NCCL for GPUs.

Every rank calls a function at the same time with its own share of the particles, in any
arrangement and possibly empty. If one rank's input is bad, all raise. Each rank works on the device
of its own positions.
"""

from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import (
    Array,
    BoxSize,
    as_count,
    as_particles,
    as_positive,
    as_tensor,
    check_per_particle,
)
from torchfof._domains.catalog_on_ranks import replicated_catalog, scattered_catalog
from torchfof._domains.communicator import CPU, Communicator
from torchfof._domains.slabs_on_ranks import link_slabs
from torchfof._ops.derivatives import detached, refuse_batch

__all__ = ["find_halos", "fof"]


def _communicator(group: Any, positions: object) -> Communicator:
    return Communicator(group, device=positions.device if isinstance(positions, Tensor) else CPU)


def _as_ids(ids: Array, positions: Tensor) -> Tensor:
    values = check_per_particle(positions, as_tensor(ids, "ids"), "ids", positions.shape[:1])
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"ids must be integers, not {values.dtype}")
    return values.long()


def fof(
    positions: Array,
    ids: Array,
    linking_length: float,
    *,
    box_size: BoxSize = None,
    group: Any = None,
) -> Tensor:
    """int64 [N]: for each of this rank's particles, the smallest ID in its group.

    Args:
        positions, linking_length, box_size: as in `torchfof.fof`.
        ids: integers [N], no two of which are equal on any ranks.
        group: a process group; all ranks by default.
    """
    comm = _communicator(group, positions)
    with comm.failing_together():
        refuse_batch(positions, "positions")
        particles = as_particles(positions, detached(box_size))
        points = particles.positions.detach()
        length = as_positive(detached(linking_length), "linking_length")
        particle_ids = _as_ids(ids, points)
        comm.require_equal(linking_length=length, box_size=particles.box, dtype=str(points.dtype))
        groups = link_slabs(comm, points, particle_ids, length, particles.box)
        return groups.to_source_ranks(groups.label)


def find_halos(
    positions: Array,
    ids: Array,
    linking_length: float,
    *,
    box_size: BoxSize = None,
    velocities: Array | None = None,
    masses: Array | float | None = None,
    min_members: int = 20,
    group: Any = None,
    gather: bool = True,
) -> HaloCatalog:
    """The whole catalog on every rank, with ties in size ordered by smallest ID.

    `labels` are those of this rank's particles, and there are no member lists. When every rank
    back-propagates the same loss, each gets the frozen-assignment gradient of its own particles.
    Across several ranks, forward mode and second derivatives raise NotImplementedError.
    The arguments are those of `fof` and of `torchfof.find_halos`.

    With `gather=False`, each halo is a row on one rank only. That rank has its members in
    `member_ids` and `member_offset`, and no `labels`. Every rank must then back-propagate a loss of
    its own rows, and gets its own particles' gradient of the sum of those losses.
    """
    comm = _communicator(group, positions)
    with comm.failing_together():
        particles = as_particles(positions, box_size, velocities, masses)
        length = as_positive(detached(linking_length), "linking_length")
        particle_ids = _as_ids(ids, particles.positions)
        min_members = as_count(min_members, "min_members")
        comm.require_equal(gather=bool(gather))
        if not gather:
            return scattered_catalog(comm, particles, particle_ids, length, min_members)[0]
        return replicated_catalog(comm, particles, particle_ids, length, min_members)
