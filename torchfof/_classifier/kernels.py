"""The `kernels` input: sums over the neighbors of a point that climbs towards a halo's center.

The first kernel lies on the particle. Each further one lies where the matter under the one before
is centered, as in a mean shift. They resolve the small haloes, which the meshes blur.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfof._classifier.candidates import Candidates, dot, log_square, smooth_step, support
from torchfof._classifier.interface import InputContext
from torchfof._ops.kernel_sums import kernel_sums
from torchfof._ops.ragged import gather

if TYPE_CHECKING:
    from torchfof._classifier.architecture import Architecture

# Above these densities, one particle in 4 and then one in 16 stands for the rest. That bounds the
# cost of a kernel, and the sums stay continuous and right on average.
THINNING_DENSITIES = {2: 150.0, 4: 900.0}
# Between these densities the channels fade out, for a particle there is deep in a large halo.
CORE_DENSITIES = (500.0, 900.0)
# A mean shift covers about two thirds of the way to a small halo's center.
OVERSHOOT = 1.5
# Added to a kernel's mass, so that means and logarithms are smooth where it is empty.
MASS_FLOOR = 0.3
QUANTITIES = ("mass", "inner", "core", "shift", "distance", "speed", "dispersion", "approach")


def _named(architecture: "Architecture", *quantities: str) -> tuple[str, ...]:
    kernels = range(len(architecture.radii))
    return tuple(f"kernel{number}_{name}" for number in kernels for name in quantities)


def detail_names(architecture: "Architecture") -> tuple[str, ...]:
    return ("outside_core", *_named(architecture, *QUANTITIES))


def offset_names(architecture: "Architecture") -> tuple[str, ...]:
    return _named(architecture, "offset")


def flow_names(architecture: "Architecture") -> tuple[str, ...]:
    return _named(architecture, "flow")


def _thinned_weights(particles: Candidates, side: int) -> Tensor:
    """The weight of each candidate as a source. Which ones stand for the rest is fixed by site."""
    i, j, k = particles.sites // side**2, particles.sites // side % side, particles.sites % side
    weights = torch.ones_like(particles.gate)
    for period, density in THINNING_DENSITIES.items():
        chosen = ((i - j) % period == 0) & ((j - k) % period == 0)
        blend = smooth_step(particles.density, density, 2 * density)
        weights = weights + blend * (period**2 * chosen - weights)
    return particles.gate * weights


def kernel_channels(context: InputContext) -> dict[str, Tensor]:
    particles, side = context.candidates, context.lattice.side
    phase_space = torch.cat([particles.positions, particles.velocities])
    weights = _thinned_weights(particles, side)
    chosen = support(weights)
    sources, weights = phase_space.index_select(1, chosen), gather(weights, chosen)

    outside_core = 1 - smooth_step(particles.density, *CORE_DENSITIES)
    outer = support(outside_core)
    x, v = phase_space.index_select(1, outer).split(3)
    channels: dict[str, Tensor] = {}
    offset = torch.zeros_like(x)
    for number, radius in enumerate(context.architecture.radii):
        sums = kernel_sums(torch.cat([x + offset, v]), sources, weights, radius, side)
        mass = sums.mass + MASS_FLOOR
        shift, flow = sums.offset * (radius / mass), sums.flow / mass
        offset = offset + OVERSHOOT * shift
        squared_flow = dot(flow, flow)
        found = {
            "mass": mass.log(),
            "inner": sums.inner_mass / mass,
            "core": (sums.core_mass + MASS_FLOOR).log(),
            "shift": log_square(shift, 0.001),
            "distance": log_square(offset),
            "speed": (squared_flow + 0.003).log(),
            "dispersion": (sums.squared_speed / mass - squared_flow + 0.003).log(),
            "approach": (10 * dot(flow, offset)).asinh(),
            "offset": offset,
            "flow": flow,
        }
        channels |= {f"kernel{number}_{name}": values for name, values in found.items()}

    fade = gather(outside_core, outer)
    for name, values in channels.items():
        zeros = values.new_zeros(*values.shape[:-1], len(outside_core))
        channels[name] = zeros.index_copy(-1, outer, fade * values)
    return channels | {"outside_core": outside_core}
