"""FastPM's kicks and drifts (Feng et al. 2016), whose factors keep linear growth exact."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import active_transforms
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
    gravity: Gravity, x: Tensor, p: Tensor, kicks: Tensor, drifts: Tensor
) -> tuple[Tensor, Tensor]:
    for kick, drift in zip(kicks, drifts, strict=True):
        p = p.addcmul(kick, gravity(x))
        x = x.addcmul(drift, p)
    return x, p


def _retrace(gravity: Gravity, *state: Tensor) -> tuple[Tensor, ...]:
    """Runs the steps backward from their result and its gradient, to the inputs' gradient."""
    x, p, kicks, drifts, by_x, by_p = state
    by_kicks, by_drifts = [], []
    for kick, drift in zip(kicks.flip(0), drifts.flip(0), strict=True):
        by_drifts.append((by_x * p).sum())
        x, by_p = x.addcmul(-drift, p), by_p.addcmul(drift, by_x)
        force, pull_back = torch.func.vjp(gravity, x)[:2]
        by_kicks.append((by_p * force).sum())
        p, by_x = p.addcmul(-kick, force), by_x + pull_back(kick * by_p)[0]
        del pull_back
    return by_x, by_p, torch.stack(by_kicks[::-1]), torch.stack(by_drifts[::-1])


class _Reversible(torch.autograd.Function):
    """`_leapfrog`, keeping the last state only."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gravity: Gravity, *state: Tensor) -> tuple[Tensor, Tensor]:
        return _leapfrog(gravity, *state)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.gravity = inputs[0]
        ctx.save_for_backward(*output, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, by_x: Tensor, by_p: Tensor) -> tuple[Tensor | None, ...]:
        state = *ctx.saved_tensors, by_x, by_p
        return None, *(_Retraced.apply if _only_reverse(state) else _retrace)(ctx.gravity, *state)


class _Retraced(torch.autograd.Function):
    """`_retrace`, whose graph is built only if it is used: torch.func.grad always asks for one."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gravity: Gravity, *state: Tensor) -> tuple[Tensor, ...]:
        return _retrace(gravity, *state)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.gravity = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        pull_back = torch.func.vjp(partial(_retrace, ctx.gravity), *ctx.saved_tensors)[1]
        return None, *pull_back(incoming)


def _only_reverse(state: tuple[Tensor, ...]) -> bool:
    """Forward mode has to go through the steps themselves."""
    return active_transforms(*state) - {"batch"} == {"reverse"}


def integrate(
    x: Tensor, p: Tensor, kicks: Tensor, drifts: Tensor, gravity: Gravity
) -> tuple[Tensor, Tensor]:
    """Positions and momenta are [3, N], in cells."""
    state = x, p, kicks.to(x), drifts.to(x)
    x, p = (_Reversible.apply if _only_reverse(state) else _leapfrog)(gravity, *state)
    return x, p
