"""The `lattice` input: where the six particles that started beside each one are now.

A particle-mesh run blurs a halo, but keeps this record of how far a patch has collapsed.
"""

import torch
from torch import Tensor

from torchfof._classifier.candidates import dot, log_square
from torchfof._classifier.interface import InputContext

# In spacings, about the radius of a halo of 50 particles.
NEAR = 0.4
DETAIL_NAMES = tuple(
    f"neighbors_{name}"
    for name in ("near", "around", "spread", "speeds", "parting", "distance", "speed", "approach")
)
OFFSETS, FLOWS = ("neighbors_offset",), ("neighbors_flow",)


def lattice_channels(context: InputContext) -> dict[str, Tensor]:
    particles, side = context.candidates, context.lattice.side
    totals: Tensor | int = 0
    for stride in (side * side, side, 1):
        coordinate = particles.sites // stride % side
        for step in (-1, 1):
            sites = particles.sites + ((coordinate + step) % side - coordinate) * stride
            dx = particles.all_positions.index_select(1, sites) - particles.positions
            dx = dx - side * (dx.detach() / side).round()
            dv = particles.all_velocities.index_select(1, sites) - particles.velocities
            squared = dot(dx, dx)
            # A neighbor fades out before its nearest image changes, half a box away.
            presence = (1 - squared / (side / 2) ** 2).clamp(min=0).square()
            terms = [
                (1 + squared / NEAR**2) ** -2,
                (1 + squared) ** -2,
                (squared + 0.02).log(),
                dot(dv, dv),
                dot(dx, dv),
            ]
            totals = totals + presence * torch.cat([dx, dv, torch.stack(terms)])
    assert isinstance(totals, Tensor)
    offset, flow, scalars = (totals / 6).split([3, 3, 5])
    near, around, spread, speeds, parting = scalars
    return {
        "neighbors_near": (near + 0.01).log(),
        "neighbors_around": (around + 0.01).log(),
        "neighbors_spread": spread,
        "neighbors_speeds": (speeds + 0.003).log(),
        "neighbors_parting": (10 * parting).asinh(),
        "neighbors_distance": log_square(offset, 0.01),
        "neighbors_speed": log_square(flow),
        "neighbors_approach": (10 * dot(offset, flow)).asinh(),
        "neighbors_offset": offset,
        "neighbors_flow": flow,
    }
