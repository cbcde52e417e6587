"""Soft spheres and their sums, as functions of the particles; csrc/soft has the mathematics."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import first_order_only, refuse_nested_forward
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import RaggedLists

WHAT = "soft haloes"
# The columns of each field of csrc/soft's WindowMoments.
MOMENT_WIDTHS = (1, 1, 3, 1, 1, 3, 6)
# This norm of the four eigenvalues stands for the largest, and is at most 4^(1 / order) times it.
NORM_ORDER = 32


@dataclass(frozen=True)
class SoftSpheres:
    """The float64 properties of each sphere, in the snapshot's units.

    Masses and means count each particle with its mass times the window.
    """

    center: Tensor
    window_radius: Tensor
    """The distance from the center at which the window falls to zero."""
    mass: Tensor
    count: Tensor
    """The sum of the window over the particles."""
    variance: Tensor
    """The mean squared distance from the center."""
    velocity: Tensor
    velocity_variance: Tensor
    """The mean squared speed relative to `velocity`."""
    margin: Tensor
    """How stable the sphere is: 1 for a point mass, and at most 0 where its equations fold."""


class _Spheres(torch.autograd.Function):
    """Attaches implicit derivatives to spheres that already solve their equations."""

    @staticmethod
    def forward(log_unit_mass: Tensor, regularizing_mass: float, *inputs: Any) -> Any:
        spheres = inputs[3]
        return spheres.clone(), *native._soft_sums(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _, ctx.regularizing_mass, *particles, _, members, offsets, ctx.box = inputs
        spheres, _, residuals = output
        ctx.mark_non_differentiable(residuals)
        # Saving the output spheres, not the input, makes a second derivative in unit_mass raise.
        saved = residuals, *particles, spheres, members, offsets
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        residuals, *inputs = ctx.saved_tensors
        arguments = *inputs, ctx.box, residuals, ctx.regularizing_mass, *grads[:2]
        *grad_fields, grad_log_unit_mass = first_order_only(WHAT, native._soft_backward, *arguments)
        if inputs[2] is None:  # there are no velocities
            grad_fields[2] = None
        return grad_log_unit_mass, None, *grad_fields, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, d_log_unit_mass: Tensor, *tangents: Tensor | None) -> Any:
        residuals, *inputs = ctx.saved_tensors
        arguments = *inputs, ctx.box, residuals, ctx.regularizing_mass
        arguments += (*tangents[1:4], d_log_unit_mass)
        return *first_order_only(WHAT, native._soft_tangent, *arguments), None

    @staticmethod
    def vmap(*_: Any) -> Any:
        """`jacfwd` asks for this rule, and never calls it: only its tangents are batched."""
        raise AssertionError("a finder refuses batches of particles before it gets here")


def _margin(mass: Tensor, regularized_mass: Tensor, moment1: Tensor, moment2: Tensor) -> Tensor:
    """Returns 1 less a smooth upper bound on the largest eigenvalue of the fixed-point map.

    That map's Jacobian is the identity less the `Jacobian` of csrc/soft, here in symmetric form.
    """
    xx, yy, zz, xy, yz, zx = (4 * moment2 / mass).unbind(1)
    x, y, z = (4 * moment1 / (3 * mass * regularized_mass).sqrt()).unbind(1)
    radial = (xx + yy + zz) * (mass / (3 * regularized_mass))[:, 0]
    entries = xx, xy, zx, x, xy, yy, yz, y, zx, yz, zz, z, x, y, z, radial
    power = torch.linalg.matrix_power(torch.stack(entries, 1).view(-1, 4, 4), NORM_ORDER // 2)
    # The tiny term keeps the root's derivative finite for a point mass.
    norm: Tensor = (power.square().sum((1, 2)) + 1e-100) ** (1 / NORM_ORDER)
    return 1 - norm


def soft_spheres(
    positions: Tensor,
    masses: Tensor,
    velocities: Tensor | None,
    unit_mass: Tensor,
    regularizing_mass: Tensor,
    solved: Tensor,
    neighbors: RaggedLists,
    box: Box,
) -> SoftSpheres:
    """Measures the spheres `solved`, which `_soft_spheres` found with these `neighbors`.

    In a sphere of radius R, the windowed mass plus `regularizing_mass` equals `unit_mass` * R^3.
    """
    refuse_nested_forward(WHAT, positions, masses, velocities, unit_mass, regularizing_mass)
    inputs = positions, masses, velocities, solved, neighbors.members, neighbors.offsets, box
    # To first order, adding dm to the regularizing mass is taking dm / R^3 from the unit mass.
    reduction = (regularizing_mass / unit_mass.detach()).to(solved) / solved[:, 3] ** 3
    log_unit_mass = unit_mass.log().to(solved) - reduction
    spheres, moments, _ = _Spheres.apply(log_unit_mass, float(regularizing_mass.detach()), *inputs)
    mass, u_squared, momentum, v_squared, count, *second = moments.split(MOMENT_WIDTHS, 1)
    window_radius, velocity = spheres[:, 3], momentum / mass
    return SoftSpheres(
        center=spheres[:, :3],
        window_radius=window_radius,
        mass=mass[:, 0],
        count=count[:, 0],
        variance=(u_squared / mass)[:, 0] * window_radius.square(),
        velocity=velocity,
        velocity_variance=(v_squared / mass)[:, 0] - velocity.square().sum(1),
        margin=_margin(mass, mass + regularizing_mass.to(mass), *second),
    )


def points_within(
    points: Tensor, centers: Tensor, radii: Tensor, box: Box, cell_size: float
) -> RaggedLists:
    """Lists the points within each center's radius. `cell_size` is about the points' spacing."""
    spheres = torch.cat([centers.double(), radii[:, None]], 1).detach()
    return RaggedLists(*native._within(points.detach(), spheres, box, cell_size)[:2])
