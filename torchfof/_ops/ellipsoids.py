"""The shapes of many lists of points; csrc/properties/shapes.h has the method.

Mapped on the unit ball, the points that count have directions u with 3 <u u> = 1, weighted by mass.
If a change of the points adds G to that mean, the ellipsoid's matrix there grows by the traceless E
with E = G + 3 <u u (u.E u)>, and first-order perturbation theory gives its new axes.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import first_order_only, refuse_nested_forward
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists
from torchfof._ops.sums import segment_sum

WHAT = "haloes' shapes"


@dataclass(frozen=True)
class _Linear:
    """The solutions, to first order. All but `response` have a row for each point that counts."""

    chosen: RaggedLists
    rows: Tensor
    direction: Tensor
    turning: Tensor
    """[K, 3, 3], the derivative of the direction by the point."""
    response: Tensor
    """[H, 5, 9], that of the result by the sum of m (u u - 1/3)."""


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return first[:, :, None] * second[:, None, :]


def _linearized(
    found: Tensor, points: Tensor, masses: Tensor, members: Tensor, offsets: Tensor
) -> _Linear:
    lists, solved, one = (
        RaggedLists(members, offsets),
        ~found[:, 0, 0].isnan(),
        torch.eye(3).to(found),
    )
    ratios, axes = found[:, 0].nan_to_num(0.5), found[:, 1:4]
    depth = (found[lists.segment_ids(), 4:] * points[members, None]).sum(2).square().sum(1)
    chosen = lists.where((depth > 1e-12) & (depth < 1) & solved[lists.segment_ids()])
    rows, mass = chosen.segment_ids(), masses[chosen.members, None]
    to_ball = (axes / ratios[:, :, None])[rows]
    image = (to_ball * points[chosen.members, None]).sum(2)
    length = image.norm(dim=1, keepdim=True)
    u = image / length
    turning = (to_ball - _outer(u, (u[:, :, None] * to_ball).sum(1))) / length[:, :, None]

    count, pairs = len(lists), _outer(u, u).flatten(1)
    third = torch.where(solved[:, None], segment_sum(mass, rows, count) / 3, 1)[:, :, None]
    fourth = [segment_sum(mass * pair[:, None] * pairs, rows, count) for pair in pairs.unbind(1)]
    # The last term fixes the ellipsoid's size, which the equation leaves open.
    stiffness = torch.eye(9).to(found) - torch.stack(fourth, 1) / third
    stiffness += one.flatten().outer(one.flatten())
    readout = found.new_zeros(count, 5, 3, 3)
    for minor in (1, 2):
        ratio = ratios[:, minor]
        readout[:, minor - 1, minor, minor], readout[:, minor - 1, 0, 0] = ratio / 2, -ratio / 2
        lean = axes[:, minor] * (ratio / (1 - ratio.square()) / 2)[:, None]
        readout[:, 2:, 0, minor] = readout[:, 2:, minor, 0] = lean
    response = readout.flatten(2) @ torch.linalg.inv(stiffness) / third
    return _Linear(chosen, rows, u, turning, response)


def _tangent(d_points: Tensor, d_masses: Tensor, *at: Tensor) -> Tensor:
    linear, masses = _linearized(*at), at[2]
    members, u = linear.chosen.members, linear.direction
    turn = (linear.turning * d_points[members, None]).sum(2) * masses[members, None]
    spread = (_outer(u, u) - torch.eye(3).to(u) / 3) * d_masses[members, None, None]
    change = segment_sum((2 * _outer(u, turn) + spread).flatten(1), linear.rows, len(linear.chosen))
    return (linear.response * change[:, None]).sum(2)


def _gradients(incoming: Tensor, *at: Tensor) -> tuple[Tensor, Tensor]:
    linear, masses = _linearized(*at), at[2]
    members, u = linear.chosen.members, linear.direction
    by_sum = (incoming[:, :, None] * linear.response).sum(1).unflatten(1, (3, 3))[linear.rows]
    pull = (by_sum * u[:, None]).sum(2)
    by_point = 2 * masses[members, None] * (pull[:, :, None] * linear.turning).sum(1)
    by_mass = (pull * u).sum(1) - by_sum.diagonal(dim1=1, dim2=2).sum(1) / 3
    return segment_sum(by_point, members, len(masses)), segment_sum(by_mass, members, len(masses))


class _Ellipsoids(torch.autograd.Function):
    """Takes what `_ellipsoids` found, and gives it the derivatives that follow."""

    @staticmethod
    def forward(found: Tensor, *_: Tensor) -> Tensor:
        shapes = torch.cat([found[:, 0, 1:], found[:, 1]], 1)
        return torch.where(shapes[:, :1].isnan(), math.nan, shapes)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        return None, *first_order_only(WHAT, _gradients, incoming, *ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return first_order_only(WHAT, _tangent, *tangents[1:3], *ctx.saved_tensors)

    @staticmethod
    def vmap(*_: Any) -> Any:
        """`jacfwd` asks for this rule, and never calls it: only its tangents are batched."""
        raise AssertionError("measure_halos refuses batches of particles before they get here")


def ellipsoids(
    points: Tensor, masses: Tensor, lists: RaggedLists, radii: Tensor, fewest: int
) -> Tensor:
    """[H, 5]: b / a, c / a and the direction of a, whose length is in `radii`. All are float64.

    `points` are offsets from the center of their list. A row is NaN if its ellipsoid goes flat, or
    holds fewer than `fewest` points besides the center. The radii only choose points.
    """
    refuse_nested_forward(WHAT, points, masses)
    where = lists.members, lists.offsets
    found = native._ellipsoids(points.detach(), masses.detach(), *where, radii.detach(), fewest)
    shapes: Tensor = _Ellipsoids.apply(found, points, masses, *where)
    return shapes
