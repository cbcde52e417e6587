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
MOMENT_WIDTHS = (1, 1, 3, 1, 1)


@dataclass(frozen=True)
class SoftSpheres:
    """A float64 row per sphere. Means count each particle with its mass and its share."""

    center: Tensor
    reach: Tensor
    """Where a particle's share falls to zero."""
    mass: Tensor
    count: Tensor
    """The sum of the particles' shares."""
    variance: Tensor
    """The mean squared distance from the center."""
    velocity: Tensor
    velocity_variance: Tensor


class _Spheres(torch.autograd.Function):
    """Takes spheres that solve their equations, and gives them the derivatives that follow."""

    @staticmethod
    def forward(log_due: Tensor, spare: float, *at: Any) -> tuple[Tensor, ...]:
        return at[3].clone(), *native._soft_sums(*at)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _, ctx.spare, positions, masses, velocities, _, members, offsets, ctx.box = inputs
        spheres, _, balance = output
        ctx.mark_non_differentiable(balance)
        # The spheres as an output, through which a second derivative by the due comes to raise.
        saved = balance, positions, masses, velocities, spheres, members, offsets
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        balance, *at = ctx.saved_tensors
        by_position, by_mass, by_velocity, by_log_due = first_order_only(
            WHAT, native._soft_backward, *at, ctx.box, balance, ctx.spare, *incoming[:2]
        )
        by_velocity = None if at[2] is None else by_velocity
        return by_log_due, None, by_position, by_mass, by_velocity, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, d_log_due: Tensor, *tangents: Tensor | None) -> Any:
        balance, *at = ctx.saved_tensors
        arguments = *at, ctx.box, balance, ctx.spare, *tangents[1:4], d_log_due
        return *first_order_only(WHAT, native._soft_tangent, *arguments), None

    @staticmethod
    def vmap(*_: Any) -> Any:
        """`jacfwd` asks for this rule, and never calls it: only its tangents are batched."""
        raise AssertionError("a finder refuses batches of particles before it gets here")


def soft_spheres(
    positions: Tensor,
    masses: Tensor,
    velocities: Tensor | None,
    due: Tensor,
    spare: Tensor,
    settled: Tensor,
    near: RaggedLists,
    box: Box,
) -> SoftSpheres:
    """`settled` and `near` are what `_soft_spheres` found with this `due` and `spare` mass."""
    refuse_nested_forward(WHAT, positions, masses, velocities, due, spare)
    at = positions, masses, velocities, settled, near.members, near.offsets, box
    # To first order, more spare mass is the same to a sphere as a smaller due.
    log_due = due.log().to(settled) - (spare / due.detach()).to(settled) / settled[:, 3] ** 3
    spheres, contents, _ = _Spheres.apply(log_due, float(spare.detach()), *at)
    mass, spread, momentum, energy, count = contents.split(MOMENT_WIDTHS, 1)
    reach, velocity = spheres[:, 3], momentum / mass
    return SoftSpheres(
        center=spheres[:, :3],
        reach=reach,
        mass=mass[:, 0],
        count=count[:, 0],
        variance=(spread / mass)[:, 0] * reach.square(),
        velocity=velocity,
        velocity_variance=(energy / mass)[:, 0] - velocity.square().sum(1),
    )


def points_within(
    points: Tensor, centers: Tensor, radii: Tensor, box: Box, cell: float
) -> RaggedLists:
    """For each center, the points within its radius. `cell` is about their spacing."""
    balls = torch.cat([centers.double(), radii[:, None]], 1).detach()
    return RaggedLists(*native._within(points.detach(), balls, box, cell)[:2])
