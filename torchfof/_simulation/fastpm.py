"""FastPM's kicks and drifts (Feng et al. 2016), whose factors keep linear growth exact."""

from typing import Any

import torch
from torch import Tensor

from torchfof._simulation.gravity import Gravity
from torchfof._simulation.growth import expansion_rate, growth_factor, growth_rate


def step_factors(times: Tensor, omega_matter: Tensor) -> tuple[Tensor, Tensor]:
    """A kick at each of the scale factors `times`, and the drift after it; the last drift is 0.

    The momentum is a^2 dx/dt / H0.
    """

    def linear_momentum(a: Tensor) -> Tensor:
        rate = a**2 * expansion_rate(a, omega_matter) * growth_rate(a, omega_matter)
        return rate * growth_factor(a, omega_matter=omega_matter)

    middles = (times[1:] + times[:-1]) / 2
    growth = growth_factor(times, omega_matter=omega_matter)
    kicks = linear_momentum(torch.cat([times[:1], middles, times[-1:]])).diff() / growth
    return kicks, torch.cat([growth.diff() / linear_momentum(middles), times.new_zeros(1)])


def _leapfrog(
    x: Tensor, p: Tensor, kicks: Tensor, drifts: Tensor, gravity: Gravity
) -> tuple[Tensor, Tensor]:
    for kick, drift in zip(kicks, drifts, strict=True):
        p = p + kick * gravity(x)
        x = x + drift * p
    return x, p


class _Reversible(torch.autograd.Function):
    """Keeps the last state only, and runs the steps backward to recover the others."""

    forward = staticmethod(_leapfrog)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.gravity = inputs[4]
        ctx.save_for_backward(*output, *inputs[2:4])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_x: Tensor, by_p: Tensor) -> tuple[Tensor | None, ...]:
        x, p, kicks, drifts = ctx.saved_tensors
        by_kicks, by_drifts = [], []
        for kick, drift in zip(kicks.flip(0), drifts.flip(0), strict=True):
            by_drifts.append((by_x * p).sum())
            x, by_p = x - drift * p, by_p + drift * by_x
            force, pull_back = torch.func.vjp(ctx.gravity, x)[:2]
            by_kicks.append((by_p * force).sum())
            p, by_x = p - kick * force, by_x + pull_back(kick * by_p)[0]
            del pull_back
        return by_x, by_p, torch.stack(by_kicks[::-1]), torch.stack(by_drifts[::-1]), None


def integrate(
    x: Tensor, p: Tensor, kicks: Tensor, drifts: Tensor, gravity: Gravity
) -> tuple[Tensor, Tensor]:
    """Positions and momenta are [3, N], in cells. Without a backward pass, forward mode works."""
    state = x, p, kicks.to(x), drifts.to(x)
    backward = torch.is_grad_enabled() and any(part.requires_grad for part in state)
    x, p = (_Reversible.apply if backward else _leapfrog)(*state, gravity)
    return x, p
