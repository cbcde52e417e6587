"""The `lattice` input: where the six particles that started beside each one are now.

A particle-mesh run blurs a halo, but keeps this record of how far a patch has collapsed.
"""

import torch
from torch import Tensor

from torchfof._classifier.candidates import (
    APPROACH_SCALE,
    DISTANCE_FLOOR,
    SQUARE_FLOOR,
    dot,
    log_square,
)
from torchfof._classifier.interface import InputContext

# In spacings, about the radius of a halo of 50 particles.
NEAR_RADIUS = 0.4
# These keep logarithms smooth at zero: of a neighbor's squared distance in spacings, and of the
# share of the neighbors that lie within `NEAR_RADIUS` or within a spacing.
SPREAD_FLOOR, SHARE_FLOOR = 0.02, 0.01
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
            squared_distance = dot(dx, dx)
            # A neighbor fades out before its nearest image changes, half a box away.
            taper = (1 - squared_distance / (side / 2) ** 2).clamp(min=0).square()
            terms = [
                (1 + squared_distance / NEAR_RADIUS**2) ** -2,
                (1 + squared_distance) ** -2,
                (squared_distance + SPREAD_FLOOR).log(),
                dot(dv, dv),
                dot(dx, dv),
            ]
            totals = totals + taper * torch.cat([dx, dv, torch.stack(terms)])
    assert isinstance(totals, Tensor)
    offset, flow, scalars = (totals / 6).split([3, 3, 5])
    near, around, spread, squared_speed, recession = scalars
    return {
        "neighbors_near": (near + SHARE_FLOOR).log(),
        "neighbors_around": (around + SHARE_FLOOR).log(),
        "neighbors_spread": spread,
        "neighbors_speeds": (squared_speed + SQUARE_FLOOR).log(),
        "neighbors_parting": (APPROACH_SCALE * recession).asinh(),
        "neighbors_distance": log_square(offset, DISTANCE_FLOOR),
        "neighbors_speed": log_square(flow),
        "neighbors_approach": (APPROACH_SCALE * dot(offset, flow)).asinh(),
        "neighbors_offset": offset,
        "neighbors_flow": flow,
    }
