"""What a `FieldNetwork` learns of each member's host: its mass, position and velocity."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import huber_loss

from torchfof._classifier.field_network import OUTPUT_SIZES
from torchfof._classifier.interface import InputContext
from torchfof._data import mass_basis
from torchfof._ops.geometry import minimum_image

from ._labels import Labels

# Hosts are counted from these numbers of members up, in the loss and in the scores.
COUNT_LIMITS = (25, 50, 100)
# Errors count quadratically up to here, in spacings and in the candidates' unit of velocity. Larger
# ones come from particles between two hosts.
POSITION_TOLERANCE, VELOCITY_TOLERANCE = 0.2, 0.1
# Keeps the logarithm of a vanishing probability finite.
LOG_FLOOR = 1e-9


def host_targets(labels: Labels, context: InputContext) -> NDArray[Any]:
    """[N, 7] by site: the host's size or 0, and its position and velocity less the particle's."""
    lattice, candidates = context.lattice, context.candidates
    if len(labels.size) and labels.size.max() >= mass_basis.max_members():
        raise ValueError(
            f"a halo has {labels.size.max()} members, and a halo field describes up to "
            f"{mass_basis.max_members():.0f}; train on a run of lower resolution"
        )
    host = labels.halo[lattice.order.numpy()]
    member, targets = host >= 0, np.zeros((len(host), 7), np.float32)
    position, velocity = (
        values.T[member] for values in (candidates.all_positions, candidates.all_velocities)
    )
    offset = torch.from_numpy(labels.position[host[member]]) / lattice.spacing - position
    targets[member, 0] = labels.size[host[member]]
    targets[member, 1:4] = minimum_image(offset, (lattice.side,) * 3).numpy()
    targets[member, 4:] = labels.velocity[host[member]] / candidates.velocity_unit.item()
    targets[member, 4:] -= velocity.numpy()
    return targets


def host_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """The loss summed over M candidates, from their outputs [M, C] and targets [M, 7].

    The terms for counts and masses are least at the true distribution, so that sums over the field
    are unbiased. Positions and velocities have a Huber loss, in the units of `Candidates`.
    """
    logit, mass_logits, offset, flow = outputs.split(OUTPUT_SIZES, 1)
    mixture, members = mass_logits.softmax(1), targets[:, 0]

    # A Poisson loss on the haloes that each particle stands for. It stresses the small ones, which
    # hold few of the particles and make up most of any count.
    limits = outputs.new_tensor(COUNT_LIMITS)
    expected = logit.sigmoid() * (mixture @ mass_basis.halos_above(limits - 0.5).T) * limits
    true = (members[:, None] >= limits) * limits / members[:, None].clamp(min=1)
    count_loss = (expected - true * (expected + LOG_FLOOR).log()).sum()

    rows = (members > 0).nonzero()[:, 0]
    members = members[rows].clamp(min=mass_basis.MIN_MEMBERS)
    likelihood = (mixture[rows] * mass_basis.densities(members)).sum(1)
    # The constant is the logarithm of the highest triangle's peak, and keeps the loss positive.
    mass_loss = (math.log(2 / mass_basis.FIRST_WIDTH) - (likelihood + LOG_FLOOR).log()).sum()

    errors = sum(
        huber_loss(predicted[rows] / unit, target[rows] / unit, reduction="none").sum(1)
        for predicted, target, unit in (
            (offset, targets[:, 1:4], POSITION_TOLERANCE),
            (flow, targets[:, 4:], VELOCITY_TOLERANCE),
        )
    )
    # A host's total weight grows only as the square root of its members, to favor the small ones.
    phase_space_loss = (errors * (mass_basis.MIN_MEMBERS / members).sqrt()).sum()
    total: Tensor = count_loss + mass_loss / 2 + phase_space_loss / 2
    return total
