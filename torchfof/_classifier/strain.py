"""The `strain` input: how a particle has moved against its neighbors on the lattice."""

import torch
from torch import Tensor

from torchfof._ops.ragged import gather

DETAILS = 12


def _smoothed(field: Tensor, passes: int) -> Tensor:
    for axis in (0, 1, 2) * passes:
        field = (field.roll(1, axis) + field.roll(-1, axis)).add_(field, alpha=2).div_(4)
    return field


def _log_length(vectors: Tensor, least: float = 0.05) -> Tensor:
    return torch.log(vectors.norm(dim=-1) + least)


def strain_channels(motion: Tensor, doubtful: Tensor) -> tuple[Tensor, Tensor]:
    """Every site's motion less that of the flow around it, and details for the sites in doubt.

    `motion` is [n, n, n, 6]: displacement and velocity, in spacings and spacings per Hubble time.
    """
    side, rows = len(motion), motion.flatten(0, 2)
    near = _smoothed(motion, 1)
    own, against_flow = gather(rows, doubtful), (motion - _smoothed(near, 3)).flatten(0, 2)
    pairs = []
    for axis, stride in enumerate((side * side, side, 1)):
        at = doubtful // stride % side
        for step in (-1, 1):
            x, v = (gather(rows, doubtful + ((at + step) % side - at) * stride) - own).split(3, 1)
            x[:, axis] += step
            parting = ((x * v).sum(1) / (x.norm(dim=1) + 0.05)).asinh()
            pairs.append(torch.stack([_log_length(x), _log_length(v, 0.1), parting]))
    distance, speed, parting = torch.stack(pairs, 1)
    details = [distance.mean(0), *distance.aminmax(dim=0), speed.mean(0), speed.amin(0)]
    details.append(parting.mean(0))
    for relative in (own - gather(near.flatten(0, 2), doubtful), gather(against_flow, doubtful)):
        x, v = relative.split(3, 1)
        details += [_log_length(x), _log_length(v), torch.cosine_similarity(x, v)]
    return against_flow, torch.stack(details, 1)
