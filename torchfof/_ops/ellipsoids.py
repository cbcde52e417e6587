"""The ellipsoidal shapes of many lists of points; csrc/properties/shapes.h has the method.

Map an ellipsoid on the unit ball. The directions u of the points inside then obey 3 <u u> = 1,
weighted by mass. If a change of the points adds G to that mean, the ellipsoid's matrix grows by the
traceless E with E = G + 3 <u u (u.E u)>, and first-order perturbation theory gives its new axes.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import detached, first_order_only, refuse_nested_forward
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists
from torchfof._ops.sums import segment_sum

WHAT = "haloes' shapes"


@dataclass(frozen=True)
class _Linearization:
    """The fits to first order, for the K points that lie inside the H ellipsoids."""

    inside: RaggedLists
    ids: Tensor
    direction: Tensor
    du_dx: Tensor
    """[K, 3, 3], the derivative of each direction u with respect to its point."""
    response: Tensor
    """[H, 5, 9], the derivative of each shape with respect to the sum of m (u u - 1/3)."""


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return first[:, :, None] * second[:, None, :]


def _linearized(
    fit: Tensor, points: Tensor, masses: Tensor, members: Tensor, offsets: Tensor
) -> _Linearization:
    """`fit` [H, 7, 3] holds the axis ratios, the three axes and the map to the unit ball."""
    lists = RaggedLists(members, offsets)
    solved = ~fit[:, 0, 0].isnan()
    identity = torch.eye(3).to(fit).flatten()
    ratios, axes = fit[:, 0].nan_to_num(0.5), fit[:, 1:4]
    radius_squared = (fit[lists.segment_ids(), 4:] * points[members, None]).sum(2).square().sum(1)
    off_center = radius_squared > 1e-12  # a point at the center has no direction
    inside = lists.where(off_center & (radius_squared < 1) & solved[lists.segment_ids()])
    ids, mass = inside.segment_ids(), masses[inside.members, None]
    to_ball = (axes / ratios[:, :, None])[ids]
    image = (to_ball * points[inside.members, None]).sum(2)
    length = image.norm(dim=1, keepdim=True)
    u = image / length
    du_dx = (to_ball - _outer(u, (u[:, :, None] * to_ball).sum(1))) / length[:, :, None]

    count, pairs = len(lists), _outer(u, u).flatten(1)
    third_of_mass = torch.where(solved[:, None], segment_sum(mass, ids, count) / 3, 1)[:, :, None]
    fourth_moments = [segment_sum(mass * uu[:, None] * pairs, ids, count) for uu in pairs.unbind(1)]
    # The last term fixes the ellipsoid's size, which the equation leaves open.
    jacobian = torch.eye(9).to(fit) - torch.stack(fourth_moments, 1) / third_of_mass
    jacobian += identity.outer(identity)
    readout = fit.new_zeros(count, 5, 3, 3)
    for minor in (1, 2):
        ratio = ratios[:, minor]
        readout[:, minor - 1, minor, minor], readout[:, minor - 1, 0, 0] = ratio / 2, -ratio / 2
        tilt = axes[:, minor] * (ratio / (1 - ratio.square()) / 2)[:, None]
        readout[:, 2:, 0, minor] = readout[:, 2:, minor, 0] = tilt
    response = readout.flatten(2) @ torch.linalg.inv(jacobian) / third_of_mass
    return _Linearization(inside, ids, u, du_dx, response)


def _jvp(d_points: Tensor, d_masses: Tensor, *saved: Tensor) -> Tensor:
    linear, masses = _linearized(*saved), saved[2]
    members, u = linear.inside.members, linear.direction
    m_du = (linear.du_dx * d_points[members, None]).sum(2) * masses[members, None]
    from_masses = (_outer(u, u) - torch.eye(3).to(u) / 3) * d_masses[members, None, None]
    d_terms = (2 * _outer(u, m_du) + from_masses).flatten(1)
    d_sum = segment_sum(d_terms, linear.ids, len(linear.inside))
    return (linear.response * d_sum[:, None]).sum(2)


def _vjp(grad: Tensor, *saved: Tensor) -> tuple[Tensor, Tensor]:
    linear, masses = _linearized(*saved), saved[2]
    members, u = linear.inside.members, linear.direction
    grad_sum = (grad[:, :, None] * linear.response).sum(1).unflatten(1, (3, 3))[linear.ids]
    grad_u = (grad_sum * u[:, None]).sum(2)
    grad_points = 2 * masses[members, None] * (grad_u[:, :, None] * linear.du_dx).sum(1)
    grad_masses = (grad_u * u).sum(1) - grad_sum.diagonal(dim1=1, dim2=2).sum(1) / 3
    count = len(masses)
    return segment_sum(grad_points, members, count), segment_sum(grad_masses, members, count)


class _Ellipsoids(torch.autograd.Function):
    """Attaches implicit derivatives to the fits that the operator `_ellipsoids` has found."""

    @staticmethod
    def forward(fit: Tensor, *_: Tensor) -> Tensor:
        shapes = torch.cat([fit[:, 0, 1:], fit[:, 1]], 1)
        return torch.where(shapes[:, :1].isnan(), math.nan, shapes)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *first_order_only(WHAT, _vjp, grad, *ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return first_order_only(WHAT, _jvp, *tangents[1:3], *ctx.saved_tensors)

    @staticmethod
    def vmap(*_: Any) -> Any:
        """`jacfwd` asks for this rule, and never calls it: only its tangents are batched."""
        raise AssertionError("measure_halos refuses batches of particles before they get here")


def ellipsoids(
    points: Tensor, masses: Tensor, lists: RaggedLists, radii: Tensor, min_members: int
) -> Tensor:
    """Returns float64 [H, 5]: b / a, c / a and the direction of the major axis a = `radii`.

    `points` are offsets from the center of their list. A row is NaN if its ellipsoid goes flat, or
    holds fewer than `min_members` points besides the center. The radii get no gradient.
    """
    refuse_nested_forward(WHAT, points, masses)
    indices = lists.members, lists.offsets
    fit = native._ellipsoids(*detached((points, masses, *indices, radii)), min_members)
    shapes: Tensor = _Ellipsoids.apply(fit, points, masses, *indices)
    return shapes
