"""What the network sees. Lengths are in particle spacings, so one model serves many resolutions."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.lattice import Lattice
from torchfof._data.snapshot import Snapshot, Units
from torchfof._finders.spheres import overdensity_of
from torchfof._ops.geometry import minimum_image
from torchfof._ops.library import native
from torchfof._ops.lists import pick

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
    positions: Tensor, box_size: float, unit: float, architecture: Architecture
) -> tuple[Tensor, Tensor, Tensor]:
    """The log density at every particle, the particles in doubt, and their details."""
    first, *wider = architecture.radii
    near = _look(positions, positions, box_size, first, unit)
    density = near.density
    doubtful = ((density > IN_DOUBT[0]) & (density < IN_DOUBT[1])).nonzero()[:, 0]
    offset = torch.stack([pick(row, doubtful) for row in near.offset])
    near = _Look(pick(density, doubtful), pick(near.centrality, doubtful), offset)
    points = pick(positions, doubtful)
    uphill = points + 1.3 * first * unit * near.offset.T
    looks = [_look(positions, uphill, box_size, architecture.uphill_radius, unit), near]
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


@torch.no_grad()
def channels_of(
    snapshot: Snapshot, lattice: Lattice, architecture: Architecture, definition: str
) -> Channels:
    side, spacing, order = lattice.side, lattice.spacing, lattice.order
    positions = pick(snapshot.positions, order).float()
    slots = torch.full_like(order, -1, dtype=torch.int32)
    details, density = positions.new_zeros(0, 0), None
    if "surroundings" in architecture.inputs:
        # In this unit, a halo of a given number of particles has one size under every definition.
        unit = spacing * (200 / float(overdensity_of(snapshot, definition))) ** (1 / 3)
        density, doubtful, details = _surroundings(positions, lattice.box_size, unit, architecture)
        slots.index_copy_(0, doubtful, torch.arange(len(doubtful), out=slots.new_empty(0)))
        details = details.contiguous()

    sites = positions.new_empty(side, side, side, architecture.site_channels)
    if density is not None:
        sites[..., -1] = density.view(side, side, side)
    for place, name in enumerate(architecture.vectors):
        if name == "velocity":
            if snapshot.velocities is None or snapshot.units != Units():
                raise ValueError(f"this classifier needs a snapshot with velocities, in {Units()}")
            values = pick(snapshot.velocities, order).view(side, side, side, 3).div_(100 * spacing)
            if not values.sum().isfinite():
                raise ValueError("velocities contain NaN or infinity; the snapshot is damaged")
        else:
            values = positions.view(side, side, side, 3)
            line = spacing * torch.arange(side, device=order.device)
            for axis, shape in enumerate([(-1, 1, 1), (-1, 1), (-1,)]):
                values[..., axis] -= (line + lattice.shift[axis]).view(shape)
            values = minimum_image(values, (lattice.box_size,) * 3).div_(spacing)
        sites[..., 3 * place : 3 * place + 3] = values
    return Channels(sites, slots.view(side, side, side), details)
