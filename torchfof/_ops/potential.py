"""Self-gravity within many member lists at once; csrc/bound has the method.

All of it is a search, without derivatives.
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
SPLINE_REACH = 2.8


@dataclass(frozen=True)
class Bodies:
    """A copy of the members of lists, each list in the order that its tree needs."""

    rows: Tensor
    """float32 [M, 4]: the offset from the list's center, and the mass, in the units below."""
    places: Tensor
    """int64 [M], where each row is in the lists' `members`."""
    offsets: Tensor
    length_unit: float
    mass_unit: float


def bodies_of(
    positions: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, softening: float
) -> Bodies:
    """No list is empty. Each particle counts at its image nearest to the center of its list."""
    positions, masses = positions.detach(), None if masses is None else masses.detach()
    centers = moments(positions, None, lists, box, "positions").mean
    heaviest = 1.0 if masses is None or not len(lists) else masses.max().item()
    # A power of four changes no rounding, so a list's result does not depend on the other lists.
    units = SPLINE_REACH * softening, 4.0 ** (math.frexp(heaviest)[1] // 2)
    rows, places = native._bodies(
        positions, masses, lists.members, lists.offsets, centers, box, *units
    )
    return Bodies(rows, places, lists.offsets, *units)


def potential(
    positions: Tensor, masses: Tensor | None, lists: RaggedLists, box: Box, softening: float
) -> Tensor:
    """float64, for each entry of `lists.members`: minus the sum of m / r over the rest of its list.

    `softening` is the Plummer-equivalent length of a cubic spline. The tree's error is about 0.2 %.
    """
    bodies = bodies_of(positions, masses, lists, box, softening)
    depths = native._depths(bodies.rows, bodies.offsets).double()
    depths *= -bodies.mass_unit / bodies.length_unit
    return torch.empty_like(depths).index_copy_(0, bodies.places, depths)


@dataclass(frozen=True)
class Binding:
    """For each particle, or -1."""

    labels: Tensor
    """int64, the smallest index in its halo."""
    ranks: Tensor
    """int32, 0 for the most bound of its halo."""
    deepest: Tensor
    """int32, at a label: the particle at that halo's potential minimum."""


def bound_parts(
    bodies: Bodies,
    lists: RaggedLists,
    velocities: Tensor,
    gravity: float,
    expansion: float,
    least: int,
) -> Binding:
    """Splits each list at the saddles of its density, and keeps each part's self-bound bodies.

    `gravity` turns a mass over a distance into a squared velocity, and `expansion` a distance into
    a velocity. A part of fewer than `least` bodies is given up.
    """
    order, links = native._ascents(bodies.rows, bodies.offsets)
    # Regions grow one body after another, which is no work for a GPU's thread.
    candidates = native._candidates(order.cpu(), links.cpu(), bodies.offsets.cpu(), least)
    members = gather(lists.members, bodies.places)
    scale = (gravity * bodies.mass_unit / bodies.length_unit) ** -0.5
    found = native._unbind(
        bodies.rows,
        velocities.detach(),
        members,
        candidates.to(members.device),
        scale,
        scale * expansion * bodies.length_unit,
        least,
    )
    return Binding(*found)
