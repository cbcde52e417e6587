"""The `kernels` input: sums over the neighbors of a point that climbs towards a halo's center.

The first kernel lies on the particle. Each further one moves towards the center of mass under the
one before, as in a mean shift. They resolve the small haloes, which the meshes blur.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfof._classifier.candidates import (
    APPROACH_SCALE,
    MASS_FLOOR,
    SQUARE_FLOOR,
    Candidates,
    dot,
    log_square,
    smooth_step,
    support,
)
from torchfof._classifier.interface import InputContext
from torchfof._ops.kernel_sums import kernel_sums
from torchfof._ops.ragged import gather

if TYPE_CHECKING:
    from torchfof._classifier.architecture import Architecture

# For each period p, the density above which the sources are subsampled to one in p^2, with p^2
# times the weight. That cuts the cost of a kernel, and the sums stay continuous and unbiased.
THINNING_DENSITIES = {2: 150.0, 4: 900.0}
# Between these densities the channels fade out, for a particle there is deep in a large halo.
CORE_DENSITIES = (500.0, 900.0)
# A mean shift covers about two thirds of the way to a small halo's center.
OVERSHOOT = 1.5
# Replaces `SQUARE_FLOOR` for a single mean shift, which is shorter than the whole offset.
SHIFT_FLOOR = 0.001
QUANTITIES = ("mass", "inner", "core", "shift", "distance", "speed", "dispersion", "approach")


def _channel_names(architecture: "Architecture", *quantities: str) -> tuple[str, ...]:
    kernels = range(len(architecture.radii))
    return tuple(f"kernel{number}_{name}" for number in kernels for name in quantities)


def detail_names(architecture: "Architecture") -> tuple[str, ...]:
    return ("outside_core", *_channel_names(architecture, *QUANTITIES))


def offset_names(architecture: "Architecture") -> tuple[str, ...]:
    return _channel_names(architecture, "offset")


def flow_names(architecture: "Architecture") -> tuple[str, ...]:
    return _channel_names(architecture, "flow")


def _thinned_weights(particles: Candidates, side: int) -> Tensor:
    """The weight of each candidate as a source. The subsample is a fixed set of lattice sites."""
    i, j, k = particles.sites // side**2, particles.sites // side % side, particles.sites % side
    weights = torch.ones_like(particles.gate)
    for period, density in THINNING_DENSITIES.items():
        kept = ((i - j) % period == 0) & ((j - k) % period == 0)
        blend = smooth_step(particles.density, density, 2 * density)
        weights = weights + blend * (period**2 * kept - weights)
    return particles.gate * weights


def kernel_channels(context: InputContext) -> dict[str, Tensor]:
    particles, side = context.candidates, context.lattice.side
    phase_space = torch.cat([particles.positions, particles.velocities])
    weights = _thinned_weights(particles, side)
    source_rows = support(weights)
    sources, weights = phase_space.index_select(1, source_rows), gather(weights, source_rows)

    outside_core = 1 - smooth_step(particles.density, *CORE_DENSITIES)
    query_rows = support(outside_core)
    x, v = phase_space.index_select(1, query_rows).split(3)
    channels: dict[str, Tensor] = {}
    offset = torch.zeros_like(x)
    for number, radius in enumerate(context.architecture.radii):
        sums = kernel_sums(torch.cat([x + offset, v]), sources, weights, radius, side)
        mass = sums.mass + MASS_FLOOR
        shift, flow = sums.offset * (radius / mass), sums.flow / mass
        offset = offset + OVERSHOOT * shift
        squared_flow = dot(flow, flow)
        by_quantity = {
            "mass": mass.log(),
            "inner": sums.inner_mass / mass,
            "core": (sums.core_mass + MASS_FLOOR).log(),
            "shift": log_square(shift, SHIFT_FLOOR),
            "distance": log_square(offset),
            "speed": (squared_flow + SQUARE_FLOOR).log(),
            "dispersion": (sums.squared_speed / mass - squared_flow + SQUARE_FLOOR).log(),
            "approach": (APPROACH_SCALE * dot(flow, offset)).asinh(),
            "offset": offset,
            "flow": flow,
        }
        channels |= {f"kernel{number}_{name}": values for name, values in by_quantity.items()}

    fade = gather(outside_core, query_rows)
    for name, values in channels.items():
        zeros = values.new_zeros(*values.shape[:-1], len(outside_core))
        channels[name] = zeros.index_copy(-1, query_rows, fade * values)
    return channels | {"outside_core": outside_core}
