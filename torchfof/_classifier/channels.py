"""What the network sees. Lengths are in particle spacings, so one model serves many resolutions."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.lattice import Lattice, displacements
from torchfof._classifier.spheres import sphere_channels
from torchfof._classifier.strain import strain_channels
from torchfof._data.snapshot import Snapshot, Units
from torchfof._finders.seeds import scaled_b
from torchfof._finders.spheres import overdensity_of
from torchfof._ops.library import native
from torchfof._ops.ragged import gather

# Outside these densities a particle is plainly alone, or plainly in a core, and gets no more work.
IN_DOUBT = (22.0, 900.0)
KERNEL_VOLUME = 64 * math.pi / 315


@dataclass(frozen=True)
class Channels:
    sites: Tensor
    """[X, Y, Z, C], or a batch of such."""
    slots: Tensor
    """Of the same lattice: each site's row in `details`, or -1."""
    details: Tensor


@dataclass(frozen=True)
class _Look:
    """One kernel's view from M points."""

    density: Tensor
    """[M]; 200 is the mass definition's."""
    centrality: Tensor
    """[M], near 1 where the matter is close to the point."""
    offset: Tensor
    """[3, M], to the matter's weighted center, in kernel radii."""


def _look(positions: Tensor, points: Tensor, box_size: float, radius: float, unit: float) -> _Look:
    blocks = max(round(box_size / (radius * unit)), 1)
    sums = native._surroundings(positions, points, box_size, blocks).T
    weight = sums[1].clamp(min=1e-6)
    volume = KERNEL_VOLUME * (box_size / blocks / unit) ** 3
    return _Look(
        sums[0] / volume, sums[0] / weight, torch.stack([row / weight for row in sums[2:]])
    )


def _surroundings(
    positions: Tensor, box_size: float, unit: float, shape: Architecture, doubtful: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The log density at every particle, the particles in doubt unless given, and their details."""
    first, *wider = shape.radii
    near = _look(positions, positions, box_size, first, unit)
    density = near.density
    if doubtful is None:
        doubtful = ((density > IN_DOUBT[0]) & (density < IN_DOUBT[1])).nonzero()[:, 0]
    offset = torch.stack([gather(row, doubtful) for row in near.offset])
    near = _Look(gather(density, doubtful), gather(near.centrality, doubtful), offset)
    points = gather(positions, doubtful)
    uphill = points + 1.3 * first * unit * near.offset.T
    looks = [_look(positions, uphill, box_size, shape.uphill_radius, unit), near]
    looks += [_look(positions, points, box_size, radius, unit) for radius in wider]

    lengths = [look.offset.square().sum(0).sqrt() for look in looks]
    rows = [
        *lengths,
        *(look.density.log1p() for look in looks),
        *(look.centrality for look in looks),
    ]
    for (a, length_a), (b, length_b) in itertools.pairwise(zip(looks, lengths, strict=True)):
        rows.append((a.offset * b.offset).sum(0) / (length_a * length_b + 1e-6))
    return density.log1p(), doubtful, torch.stack(rows).T


def _velocities(snapshot: Snapshot) -> Tensor:
    if snapshot.velocities is None or snapshot.units != Units():
        raise ValueError(f"this classifier needs a snapshot with velocities, in {Units()}")
    if not snapshot.velocities.sum().isfinite():
        raise ValueError("velocities contain NaN or infinity; the snapshot is damaged")
    return snapshot.velocities


@torch.no_grad()
def channels_of(
    snapshot: Snapshot, lattice: Lattice, architecture: Architecture, definition: str
) -> Channels:
    inputs, order, cube = architecture.inputs, lattice.order, (lattice.side,) * 3
    sites = order.new_empty(len(order), architecture.site_channels, dtype=torch.float32)
    doubtful, details = order[:0], []
    if architecture.detail_channels:
        # In this unit, a halo of a given number of particles has one size under every definition.
        unit = lattice.spacing * scaled_b(1.0, float(overdensity_of(snapshot, definition)))
    if "spheres" in inputs:
        _velocities(snapshot)
        length = architecture.group_b * unit
        cores, doubtful, found = sphere_channels(
            snapshot, definition, lattice.spacing, length, architecture.pruned
        )
        doubtful, details = gather(lattice.site, doubtful), [found]
        verdict = sites[:, -1].fill_(-1)
        verdict.index_fill_(0, doubtful, 0).index_fill_(0, gather(lattice.site, cores), 1)
    if "surroundings" in inputs:
        positions, given = gather(snapshot.positions, order).float(), doubtful if details else None
        density, doubtful, found = _surroundings(
            positions, lattice.box_size, unit, architecture, given
        )
        sites[:, 3 * architecture.vectors], details = density, [found, *details]

    def vector(name: str) -> Tensor:
        if name == "displacement":
            return displacements(snapshot, lattice)
        return gather(_velocities(snapshot), order).div_(100 * lattice.spacing).float()

    plain = ("displacement", "velocity")
    for place, name in enumerate(name for name in plain if name in inputs):
        sites[:, 3 * place : 3 * place + 3] = vector(name)
    if "strain" in inputs:
        motion, end = torch.cat([vector(name) for name in plain], 1), 3 * architecture.vectors
        sites[:, end - 6 : end], found = strain_channels(motion.view(*cube, 6), doubtful)
        details.append(found)

    slots = torch.full_like(order, -1, dtype=torch.int32)
    slots.index_copy_(0, doubtful, torch.arange(len(doubtful), out=slots.new_empty(0)))
    joined = details[0] if len(details) == 1 else torch.cat(details or [sites[:0, :0]], 1)
    return Channels(sites.view(*cube, -1), slots.view(cube), joined.contiguous())
