"""Soft spheres and their sums, as functions of the particles; csrc/soft has the mathematics."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import first_order, refuse_nested_forward
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.lists import Lists

Window = tuple[float, float, float]
"""In radii: where a particle's share of the mass starts to fall, where it ends, and how far the
particles pull the center."""
WHAT = "soft haloes"
SUMS = [3, 1, 1, 6, 3, 3, 1, 1, 3, 1, 1]
"""The columns that each of csrc/soft/sums.h's SoftSum takes."""


@dataclass(frozen=True)
class SoftSpheres:
    """A float64 row per sphere. Means count each particle with its mass and its share."""

    center: Tensor
    radius: Tensor
    mass: Tensor
    count: Tensor
    """The sum of the particles' shares."""
    variance: Tensor
    """The mean squared distance from the center."""
    velocity: Tensor
    velocity_variance: Tensor
    stability: Tensor
    """1 for a lone point mass, and 0 where the sphere is about to jump."""


def add_up(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """Sums float64 values by row. Unlike `index_add`, this keeps one order on a GPU too."""
    return values.new_zeros(count, *values.shape[1:]).index_put((rows,), values, accumulate=True)


def _gradients(positions: Tensor, masses: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    by_member, by_log_density = native._soft_backward(positions, masses, *rest)
    return *add_up(by_member, rest[2], len(positions)).split([3, 1, 3], 1), by_log_density


class _Spheres(torch.autograd.Function):
    """Takes spheres that solve their equations, and gives them the derivatives that follow."""

    @staticmethod
    def forward(log_density: Tensor, *at: Any) -> tuple[Tensor, Tensor]:
        return at[3].clone(), native._soft_sums(*at)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _, positions, masses, velocities, _, members, offsets, *ctx.geometry = inputs
        saved = output[1], positions, masses, velocities, output[0], members, offsets
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        sums, *at = ctx.saved_tensors
        by_position, by_mass, by_velocity, by_log_density = first_order(
            WHAT, _gradients, *at, *ctx.geometry, sums, *incoming
        )
        gradients = zip((by_position, by_mass[:, 0], by_velocity), at, strict=False)
        by_particles = (None if of is None else by.to(of.dtype) for by, of in gradients)
        return by_log_density, *by_particles, *(None,) * 5

    @staticmethod
    def jvp(ctx: Any, d_log_density: Tensor, *tangents: Tensor | None) -> Any:
        sums, *at = ctx.saved_tensors
        return first_order(
            WHAT, native._soft_tangent, *at, *ctx.geometry, sums, *tangents[:3], d_log_density
        )

    @staticmethod
    def vmap(*_: Any) -> Any:
        """`jacfwd` asks for this rule, and never calls it: only its tangents are batched."""
        raise AssertionError("a finder refuses batches of particles before it gets here")


def _stability(norm: Tensor, bend: Tensor, lean: Tensor, tilt: Tensor, rim: Tensor) -> Tensor:
    """The determinant of csrc/soft/sums.h's Stiffness; `tilt` and `rim` come over 1.5 masses."""
    diagonal, across = 1 + 2 * bend[:, :3] / norm, 2 * bend[:, 3:] / norm
    # The cofactors of the center's symmetric block, in the order of `bend`.
    minors = diagonal.roll(1, 1) * diagonal.roll(2, 1) - across.roll(2, 1).square()
    mixed = across.roll(1, 1) * across.roll(2, 1) - across * diagonal.roll(1, 1)
    block = (diagonal * minors + 2 * across * mixed).sum(1) / 3
    coupling = minors * tilt * lean + mixed * (tilt * lean.roll(2, 1) + tilt.roll(2, 1) * lean)
    return (1 + rim[:, 0]) * block - 2 * coupling.sum(1) / norm[:, 0]


def soft_spheres(
    positions: Tensor,
    masses: Tensor,
    velocities: Tensor | None,
    density: Tensor,
    settled: Tensor,
    near: Lists,
    box: Box,
    window: Window,
) -> SoftSpheres:
    """`settled` [H, 4] and `near` are what `_soft_spheres` found for these particles."""
    refuse_nested_forward(WHAT, positions, masses, velocities, density)
    at = positions, masses, velocities, settled, near.members, near.offsets, box, window
    spheres, sums = _Spheres.apply(density.log().to(settled).repeat(len(settled)), *at)
    _, mass, norm, bend, lean, tilt, rim, spread, momentum, energy, count = sums.split(SUMS, 1)
    radius, velocity = spheres[:, 3], momentum / mass
    return SoftSpheres(
        center=spheres[:, :3],
        radius=radius,
        mass=mass[:, 0],
        count=count[:, 0],
        variance=(spread / mass)[:, 0] * radius.square(),
        velocity=velocity,
        velocity_variance=(energy / mass)[:, 0] - velocity.square().sum(1),
        stability=_stability(norm, bend, lean, tilt / (1.5 * mass), rim / (1.5 * mass)),
    )


def _rows(like: Tensor, *shape: Any) -> Tensor:
    return like.new_empty(shape, dtype=torch.float64)


def _some_lists(like: Tensor, count: Any) -> tuple[Tensor, ...]:
    sizes = torch.library.get_ctx().new_dynamic_size(), count + 1
    return tuple(like.new_empty(size, dtype=torch.int64) for size in sizes)


def _spheres_shape(positions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    count = torch.library.get_ctx().new_dynamic_size()
    return _rows(positions, count, 4), *_some_lists(positions, count)


for _name, _shape in {
    "_within": lambda points, balls, *_: _some_lists(points, balls.shape[0]),
    "_soft_spheres": _spheres_shape,
    "_soft_sums": lambda *at: _rows(at[0], at[3].shape[0], sum(SUMS)),
    "_soft_tangent": lambda *at: tuple(_rows(at[0], at[3].shape[0], n) for n in (4, sum(SUMS))),
    "_soft_backward": lambda *at: (_rows(at[0], at[4].shape[0], 7), _rows(at[0], at[3].shape[0])),
}.items():
    torch.library.register_fake(f"torchfof::{_name}", _shape)
