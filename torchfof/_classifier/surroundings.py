"""The `surroundings` input: kernel estimates of the matter around each particle."""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfof._classifier.interface import InputContext
from torchfof._ops.library import native
from torchfof._ops.ragged import gather

if TYPE_CHECKING:
    from torchfof._classifier.architecture import Architecture

# Below these densities a particle is surely in the field, and above them surely in a halo's core.
MIN_DENSITY, MAX_DENSITY = 22.0, 900.0
KERNEL_VOLUME = 64 * math.pi / 315  # the integral of (1 - r^2)^3 over the unit sphere
UPHILL_STEP = 1.3  # kernel 0 lies this many times the first radius's offset from the particle


class _KernelEstimate(NamedTuple):
    density: Tensor
    """[M], scaled so that the mass definition's threshold is 200."""
    centrality: Tensor
    """[M], near 1 where the matter is close to the point."""
    offset: Tensor
    """[3, M], from the point to the matter's weighted center, in kernel radii."""


def detail_names(architecture: "Architecture") -> tuple[str, ...]:
    """Kernel 0 lies up the density gradient, and the others are centered on the particle."""
    kernels = range(len(architecture.radii) + 1)
    names = [f"{name}_{k}" for name in ("offset", "log_density", "centrality") for k in kernels]
    return *names, *(f"alignment_{k}" for k in kernels[1:])


def surroundings_channels(context: InputContext) -> dict[str, Tensor]:
    """Selects the particles of intermediate density, unless another input has selected some."""
    positions = gather(context.snapshot.positions, context.lattice.order).float()
    box_size, unit, selected = context.lattice.box_size, context.length_unit, context.selected

    def estimate(points: Tensor, radius: float) -> _KernelEstimate:
        blocks = max(round(box_size / (radius * unit)), 1)
        sums = native._density_sums(positions, points, box_size, blocks).T
        weight = sums[1].clamp(min=1e-6)
        volume = KERNEL_VOLUME * (box_size / blocks / unit) ** 3
        offset = torch.stack([component / weight for component in sums[2:]])
        return _KernelEstimate(sums[0] / volume, sums[0] / weight, offset)

    first_radius, *wider_radii = context.architecture.radii
    density, centrality, offset = estimate(positions, first_radius)
    if selected is None:
        selected = ((density > MIN_DENSITY) & (density < MAX_DENSITY)).nonzero()[:, 0]
    offset = torch.stack([gather(component, selected) for component in offset])
    points = gather(positions, selected)
    uphill = points + UPHILL_STEP * first_radius * unit * offset.T
    kernels = [
        estimate(uphill, context.architecture.uphill_radius),
        _KernelEstimate(gather(density, selected), gather(centrality, selected), offset),
        *(estimate(points, radius) for radius in wider_radii),
    ]
    channels = {"selected": selected, "log_density": density.log1p()}
    for k, kernel in enumerate(kernels):
        channels[f"offset_{k}"] = kernel.offset.square().sum(0).sqrt()
        channels[f"log_density_{k}"] = kernel.density.log1p()
        channels[f"centrality_{k}"] = kernel.centrality
    for k, (inner, outer) in enumerate(itertools.pairwise(kernels), 1):
        lengths = channels[f"offset_{k - 1}"] * channels[f"offset_{k}"]
        channels[f"alignment_{k}"] = (inner.offset * outer.offset).sum(0) / (lengths + 1e-6)
    return channels
