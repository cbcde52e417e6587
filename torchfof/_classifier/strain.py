"""The `strain` input: how a particle has moved against its neighbors on the lattice."""

import torch
from torch import Tensor

from torchfof._classifier.interface import InputContext
from torchfof._classifier.motion import displacement_channels, velocity_channels
from torchfof._ops.ragged import gather

VECTORS = ("relative_displacement", "relative_velocity")
DETAIL_NAMES = (
    *("mean_distance", "min_distance", "max_distance", "mean_speed", "min_speed", "recession"),
    *(f"{flow}_{name}" for flow in ("near", "wide") for name in ("distance", "speed", "cosine")),
)


def _smoothed(field: Tensor, passes: int) -> Tensor:
    for axis in (0, 1, 2) * passes:
        field = (field.roll(1, axis) + field.roll(-1, axis)).add_(field, alpha=2).div_(4)
    return field


def _log_length(vectors: Tensor, softening: float = 0.05) -> Tensor:
    return torch.log(vectors.norm(dim=-1) + softening)


def strain_of(motion: Tensor, selected: Tensor) -> dict[str, Tensor]:
    """Compares each site's displacement and velocity, [n, n, n, 6], with those around it."""
    side, flat = len(motion), motion.flatten(0, 2)
    near_flow = _smoothed(motion, 1)
    own, relative = gather(flat, selected), (motion - _smoothed(near_flow, 3)).flatten(0, 2)
    neighbors = []
    for axis, stride in enumerate((side * side, side, 1)):
        coordinate = selected // stride % side
        for step in (-1, 1):
            neighbor = selected + ((coordinate + step) % side - coordinate) * stride
            x, v = (gather(flat, neighbor) - own).split(3, 1)
            x[:, axis] += step
            recession = ((x * v).sum(1) / (x.norm(dim=1) + 0.05)).asinh()
            neighbors.append(torch.stack([_log_length(x), _log_length(v, 0.1), recession]))
    distance, speed, recession = torch.stack(neighbors, 1)
    channels = dict(zip(VECTORS, relative.split(3, 1), strict=True))
    channels["min_distance"], channels["max_distance"] = distance.aminmax(dim=0)
    channels |= {"mean_distance": distance.mean(0), "recession": recession.mean(0)}
    channels |= {"mean_speed": speed.mean(0), "min_speed": speed.amin(0)}
    near = own - gather(near_flow.flatten(0, 2), selected)
    for flow, difference in (("near", near), ("wide", gather(relative, selected))):
        x, v = difference.split(3, 1)
        channels[f"{flow}_distance"], channels[f"{flow}_speed"] = _log_length(x), _log_length(v)
        channels[f"{flow}_cosine"] = torch.cosine_similarity(x, v)
    return channels


def strain_channels(context: InputContext) -> dict[str, Tensor]:
    assert context.selected is not None
    motion = torch.cat([*(displacement_channels(context) | velocity_channels(context)).values()], 1)
    return strain_of(motion.view(*(context.lattice.side,) * 3, 6), context.selected)
