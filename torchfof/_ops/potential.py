"""Self-gravity within many member lists at once; csrc/bound has the method.

These functions only select particles, so they have no derivatives.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.moments import moments
from torchfof._ops.ragged import RaggedLists, gather

# As in GADGET, gravity is Newton's beyond this many Plummer-equivalent softening lengths.
SPLINE_SUPPORT = 2.8


@dataclass(frozen=True)
class Bodies:
    """A copy of the members of many lists, each list sorted for its gravity tree."""

    data: Tensor
    """float32 [M, 4]: the offset from the list's center, and the mass, in the units below."""
    indices: Tensor
    """int64 [M], the index of each body in the lists' `members`."""
    offsets: Tensor
    length_unit: float
    """This and `mass_unit` are in the units of the particles."""
    mass_unit: float


def bodies_of(
    positions: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, softening: float
) -> Bodies:
    """Copies each member at its image nearest to its list's center. No list may be empty."""
    positions, masses = positions.detach(), None if masses is None else masses.detach()
    centers = moments(positions, None, lists, box, "positions").mean
    max_mass = 1.0 if masses is None or not len(lists) else masses.max().item()
    # A power of four changes no rounding, so a list's result does not depend on the other lists.
    units = SPLINE_SUPPORT * softening, 4.0 ** (math.frexp(max_mass)[1] // 2)
    data, indices = native._bodies(
        positions, masses, lists.members, lists.offsets, centers, box, *units
    )
    return Bodies(data, indices, lists.offsets, *units)


def potential(
    positions: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, softening: float
) -> Tensor:
    """Returns minus the sum of m / r over the rest of each member's list, in float64.

    `softening` is the Plummer-equivalent length of a cubic spline. The tree's error is about 0.2 %.
    """
    bodies = bodies_of(positions, masses, lists, box, softening)
    potentials = native._potentials(bodies.data, bodies.offsets).double()
    potentials *= -bodies.mass_unit / bodies.length_unit
    return torch.empty_like(potentials).index_copy_(0, bodies.indices, potentials)


@dataclass(frozen=True)
class Binding:
    """The result of unbinding, with an entry per particle, which is -1 if it is in no halo."""

    labels: Tensor
    """int64, the smallest index in its halo."""
    ranks: Tensor
    """int32, 0 for the most bound of its halo."""
    deepest: Tensor
    """int32, indexed by label: the particle at that halo's potential minimum."""
    owners: Tensor
    """int32, for each body and not each particle: the candidate that it is bound to."""


def unbind(
    bodies: Bodies, members: Tensor, candidates: Tensor, velocities: Tensor,
    gravity: float, expansion: float, min_members: int,
) -> Binding:  # fmt: skip
    """Unbinds nested candidates, the innermost first. What one loses is offered to its parent.

    `members` has each body's particle. `candidates`, int32 [3, M], has each body's candidate, each
    candidate's parent, and its height, which is below its parent's. -1 stands for none. `gravity`
    and `expansion` are those of a `Threshold`.
    """
    scale = (gravity * bodies.mass_unit / bodies.length_unit) ** -0.5
    hubble_rate = scale * expansion * bodies.length_unit
    binding = native._unbind(
        bodies.data, velocities.detach(), members, candidates, scale, hubble_rate, min_members
    )
    return Binding(*binding)


def bound_parts(
    bodies: Bodies,
    lists: RaggedLists,
    velocities: Tensor,
    gravity: float,
    expansion: float,
    min_members: int,
) -> Binding:
    """Splits each list at the saddles of its density, and keeps each part's self-bound bodies."""
    order, denser = native._denser_neighbors(bodies.data, bodies.offsets)
    # Regions grow one body at a time. That is serial work, so it runs on the CPU.
    candidates = native._candidates(order.cpu(), denser.cpu(), bodies.offsets.cpu(), min_members)
    members, candidates = gather(lists.members, bodies.indices), candidates.to(order.device)
    return unbind(bodies, members, candidates, velocities, gravity, expansion, min_members)
