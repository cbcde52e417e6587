"""FastPM's kicks and drifts (Feng et al. 2016), whose factors keep linear growth exact."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.derivatives import active_transforms
from torchfof._simulation.gravity import Gravity
from torchfof._simulation.growth import expansion_rate, growth_factor, growth_rate


def step_factors(times: Tensor, omega_matter: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the kick at each of the scale factors `times`, and the drift after it.

    The last drift is 0. The momentum is a^2 dx/dt / H0.
    """

    def linear_momentum(a: Tensor) -> Tensor:
        rate = a**2 * expansion_rate(a, omega_matter) * growth_rate(a, omega_matter)
        return rate * growth_factor(a, omega_matter=omega_matter)

    midpoints = (times[1:] + times[:-1]) / 2
    growth = growth_factor(times, omega_matter=omega_matter)
    kicks = linear_momentum(torch.cat([times[:1], midpoints, times[-1:]])).diff() / growth
    return kicks, torch.cat([growth.diff() / linear_momentum(midpoints), times.new_zeros(1)])


def _leapfrog(
    gravity: Gravity, x: Tensor, p: Tensor, kicks: Tensor, drifts: Tensor
) -> tuple[Tensor, Tensor]:
    for kick, drift in zip(kicks, drifts, strict=True):
        p = p.addcmul(kick, gravity(x))
        x = x.addcmul(drift, p)
    return x, p


def _adjoint(gravity: Gravity, *state: Tensor) -> tuple[Tensor, ...]:
    """Integrates the steps and their adjoint backward in time, to the inputs' gradients."""
    x, p, kicks, drifts, grad_x, grad_p = state
    grad_kicks, grad_drifts = [], []
    for kick, drift in zip(kicks.flip(0), drifts.flip(0), strict=True):
        grad_drifts.append((grad_x * p).sum())
        x, grad_p = x.addcmul(-drift, p), grad_p.addcmul(drift, grad_x)
        force, vjp = torch.func.vjp(gravity, x)[:2]
        grad_kicks.append((grad_p * force).sum())
        p, grad_x = p.addcmul(-kick, force), grad_x + vjp(kick * grad_p)[0]
        del vjp
    return grad_x, grad_p, torch.stack(grad_kicks[::-1]), torch.stack(grad_drifts[::-1])


class _Reversible(torch.autograd.Function):
    """Runs `_leapfrog` and saves only the last state, since the steps can be run in reverse."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gravity: Gravity, *state: Tensor) -> tuple[Tensor, Tensor]:
        return _leapfrog(gravity, *state)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.gravity = inputs[0]
        ctx.save_for_backward(*output, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_p: Tensor) -> tuple[Tensor | None, ...]:
        state = *ctx.saved_tensors, grad_x, grad_p
        return None, *(_Adjoint.apply if _only_reverse(state) else _adjoint)(ctx.gravity, *state)


class _Adjoint(torch.autograd.Function):
    """Runs `_adjoint` without a graph until one is used: torch.func.grad always asks for one."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gravity: Gravity, *state: Tensor) -> tuple[Tensor, ...]:
        return _adjoint(gravity, *state)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.gravity = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        vjp = torch.func.vjp(partial(_adjoint, ctx.gravity), *ctx.saved_tensors)[1]
        return None, *vjp(grads)


def _only_reverse(state: tuple[Tensor, ...]) -> bool:
    """Tests whether the adjoint method applies. Forward mode must trace the steps themselves."""
    return active_transforms(*state) - {"batch"} == {"reverse"}


def integrate(
    x: Tensor, p: Tensor, kicks: Tensor, drifts: Tensor, gravity: Gravity
) -> tuple[Tensor, Tensor]:
    """Advances positions `x` and momenta `p`, both [3, N] and in cells, through all the steps."""
    state = x, p, kicks.to(x), drifts.to(x)
    x, p = (_Reversible.apply if _only_reverse(state) else _leapfrog)(gravity, *state)
    return x, p
