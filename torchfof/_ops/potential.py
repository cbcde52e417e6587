"""Self-gravity within many member lists at once; csrc/bound has the method.

All of it is a search, without derivatives. Every device gives the same bits for the same bodies.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.lists import Lists, pick
from torchfof._ops.moments import moments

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
    positions: Tensor, masses: Tensor | None, lists: Lists, box: Box, softening: float
) -> Bodies:
    """No list is empty. Each particle counts at its image nearest to the center of its list."""
    positions, masses = positions.detach(), None if masses is None else masses.detach()
    centers = moments(positions, None, lists, box, "positions").mean
    heaviest = 1.0 if masses is None or not len(lists) else masses.max().item()
    units = SPLINE_REACH * softening, heaviest or 1.0
    rows, places = native._bodies(
        positions, masses, lists.members, lists.offsets, centers, box, *units
    )
    return Bodies(rows, places, lists.offsets, *units)


def potential(
    positions: Tensor, masses: Tensor | None, lists: Lists, box: Box, softening: float
) -> Tensor:
    """float64, for each entry of `lists.members`: minus the sum of m / r over the rest of its list.

    `softening` is the Plummer-equivalent length of a cubic spline. The tree's error is about 0.1 %.
    """
    bodies = bodies_of(positions, masses, lists, box, softening)
    depths = native._depths(bodies.rows, bodies.offsets).double()
    depths *= -bodies.mass_unit / bodies.length_unit
    return torch.empty_like(depths).index_copy_(0, bodies.places, depths)


@dataclass(frozen=True)
class Binding:
    """For each body."""

    members: Tensor
    """int64, its particle."""
    halo: Tensor
    """int32, a number below that of the bodies which those of one halo share, or -1."""
    energy: Tensor
    """float32, in no particular unit; negative in a halo."""
    depth: Tensor
    """Minus the potential of its halo, likewise."""


def bound_parts(
    bodies: Bodies, lists: Lists, velocities: Tensor, gravity: float, expansion: float, least: int
) -> Binding:
    """Splits each list at the saddles of its density, and keeps each part's self-bound bodies.

    `gravity` turns a mass over a distance into a squared velocity, and `expansion` a distance into
    a velocity. A part of fewer than `least` bodies is given up.
    """
    order, links = native._ascents(bodies.rows, bodies.offsets)
    # Regions grow one body after another, which is no work for a GPU's thread.
    candidates = native._candidates(order.cpu(), links.cpu(), bodies.offsets.cpu(), least)
    members = pick(lists.members, bodies.places)
    scale = (gravity * bodies.mass_unit / bodies.length_unit) ** -0.5
    halo, energy, depth = native._unbind(
        bodies.rows,
        velocities.detach(),
        members,
        candidates.to(members.device),
        scale,
        scale * expansion * bodies.length_unit,
        least,
    )
    return Binding(members, halo, energy, depth)


def _per_row(like: Tensor, dtype: torch.dtype, *columns: int) -> Tensor:
    return like.new_empty((like.shape[0], *columns), dtype=dtype)


for _name, _shape in {
    "_bodies": lambda *at: (_per_row(at[2], torch.float32, 4), _per_row(at[2], torch.int64)),
    "_depths": lambda rows, _: _per_row(rows, torch.float32),
    "_ascents": lambda rows, _: (_per_row(rows, torch.int32), _per_row(rows, torch.int32, 2)),
    "_candidates": lambda order, *_: order.new_empty((3, order.shape[0])),
    "_unbind": lambda rows, *_: (
        _per_row(rows, torch.int32),
        *(_per_row(rows, torch.float32) for _ in range(2)),
    ),
}.items():
    torch.library.register_fake(f"torchfof::{_name}", _shape)
