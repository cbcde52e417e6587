"""The `meshes` input: the density on three scales, at a particle and at the peak uphill of it.

The scales, from 0.6 to 2 spacings, are those of haloes with hundreds of members or more. An
offset estimates the host's position less the particle's, and a flow does that for the velocity.
"""

import torch
from torch import Tensor

from torchfof._classifier.candidates import (
    DISTANCE_FLOOR,
    MASS_FLOOR,
    VELOCITY_UNIT,
    dot,
    log_square,
)
from torchfof._classifier.interface import InputContext
from torchfof._ops.clouds import Clouds

# A halo on each mesh is roughly a Gaussian of this variance, in squared spacings. A step of the
# variance times the gradient of ln(density) leads to a Gaussian's center.
VARIANCES = {"fine": 0.6, "medium": 1.1, "coarse": 3.5}
# Steps towards a peak are this much longer, since the matter around a halo shortens them.
OVERSHOOT = 1.3
DETAIL_NAMES = (
    "gate",
    "log_local_density",
    "log_matter_fraction",
    "scale_factor",
    *(f"{scale}_{name}" for scale in VARIANCES for name in ("density", "step", "peak_density")),
    "fine_along_medium",
    "medium_along_coarse",
    "last_step",
    "peak_distance",
    "peak_speed",
    "peak_approach",
)
OFFSETS = (*(f"{scale}_offset" for scale in VARIANCES), "peak_offset")
FLOWS = ("peak_flow",)


def _smoothed(mesh: Tensor, dilation: int = 1) -> Tensor:
    """Applies the filter (1, 2, 1) / 4 along the last three axes, with taps `dilation` apart."""
    for axis in (-3, -2, -1):
        mesh = (mesh.roll(dilation, axis) + mesh.roll(-dilation, axis)).add(mesh, alpha=2) / 4
    return mesh


def mesh_channels(context: InputContext) -> dict[str, Tensor]:
    particles = context.candidates
    x, v, gate = particles.positions, particles.velocities, particles.gate
    shape = (context.lattice.side,) * 3
    clouds, gradients = Clouds(shape), Clouds(shape, gradient=True)
    # Adding the mean density, 1, keeps logarithms and steps finite in voids.
    fine = clouds.paint(particles.all_positions, torch.ones_like(particles.all_positions[:1])) + 1
    medium = _smoothed(fine)
    meshes = {"fine": fine, "medium": medium, "coarse": _smoothed(_smoothed(medium), 2)}
    channels = {
        "gate": gate,
        "log_local_density": particles.density.log(),
        "log_matter_fraction": particles.matter_fraction.log().expand_as(gate),
        "scale_factor": particles.scale_factor.expand_as(gate),
    }

    def density_and_step(points: Tensor, scale: str) -> tuple[Tensor, Tensor]:
        density = clouds.read(points, meshes[scale])[0]
        return density, gradients.read(points, meshes[scale]) * (VARIANCES[scale] / density)

    for scale in meshes:
        density, step = density_and_step(x, scale)
        channels[f"{scale}_density"] = density.log()
        channels[f"{scale}_step"] = log_square(step)
        channels[f"{scale}_offset"] = step
    channels["fine_along_medium"] = dot(channels["fine_offset"], channels["medium_offset"])
    channels["medium_along_coarse"] = dot(channels["medium_offset"], channels["coarse_offset"])

    # Climb to the peak in three steps: one on the medium mesh, and two on the fine one.
    offset = OVERSHOOT * channels["medium_offset"]
    offset = offset + OVERSHOOT * density_and_step(x + offset, "fine")[1]
    last_step = density_and_step(x + offset, "fine")[1]
    offset = offset + last_step
    peak = x + offset
    for scale, mesh in meshes.items():
        channels[f"{scale}_peak_density"] = clouds.read(peak, mesh)[0].log()

    mass, *momentum = (
        clouds.read(peak, _smoothed(clouds.paint(x, weights[None])))
        for weights in (gate, *(gate * v))
    )
    flow = torch.cat(momentum) / (mass + MASS_FLOOR) - v
    with_hubble_flow = flow + offset / (VELOCITY_UNIT * particles.matter_fraction.sqrt())
    return channels | {
        "last_step": log_square(last_step),
        "peak_distance": log_square(offset, DISTANCE_FLOOR),
        "peak_speed": log_square(with_hubble_flow),
        "peak_approach": dot(with_hubble_flow, offset).asinh(),
        "peak_offset": offset,
        "peak_flow": flow,
    }
