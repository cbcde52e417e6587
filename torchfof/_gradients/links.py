"""Random links and random subsets of particles, from which both stochastic estimators start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import Setting
from torchfof._data.inputs import Particles, as_count, as_floats, as_positive, check_per_particle
from torchfof._finders.arguments import FofArguments
from torchfof._ops.derivatives import (
    active_transforms,
    carries_derivative,
    detached,
    first_order_only,
    refuse_batch,
    refuse_nested_forward,
    tracked_tensor,
    unsupported,
)
from torchfof._ops.geometry import Box
from torchfof._ops.library import native
from torchfof._ops.ragged import gather

# With pairs="auto", a list is kept up to this many partners a particle, at 4 bytes each.
AUTO_PARTNERS = 256
WHAT = "random links"


@dataclass(frozen=True)
class Draws:
    """The groups of all samples. Particle i of `subset` in sample s is node i * samples + s."""

    groups: Tensor
    """int32: the smallest node in each node's group, or -1 for a particle that was not kept."""
    sizes: Tensor
    """int32: the size of the group whose smallest node this is, or 0."""
    samples: int
    subset: Tensor | None
    """The indices of the particles that take part, ascending; None for all."""
    length: Tensor
    keep_logits: Tensor | None
    link_args: tuple[Any, ...]
    """The leading arguments of the native operators."""
    settings: dict[str, Setting]

    def particles(self, drawn: Tensor) -> Tensor:
        """Converts indices into `subset` to indices into all particles."""
        return drawn if self.subset is None else gather(self.subset, drawn)


def _select(values: Tensor, indices: Tensor | None) -> Tensor:
    return values if indices is None else gather(values, indices)


def _possible_members(positions: Tensor, box: Box, cutoff: float, min_members: int) -> Tensor:
    """Returns the particles that would be in a large enough group if every possible link formed."""
    labels: Tensor = native._group(native.fof(positions, cutoff, box, "auto"), min_members)[0]
    return (labels >= 0).nonzero()[:, 0]


def draw_links(
    given: FofArguments,
    alpha: float,
    samples: int,
    keep_logits: object,
    generator: torch.Generator | None,
    tail: float,
    pairs: str,
    min_members: int = 1,
) -> Draws:
    """Draws the samples. It skips particles that cannot be in a halo, which changes no draw."""
    particles, linking_length = given.particles, given.linking_length
    if given.primary is not None and not given.primary.all():
        raise ValueError(
            "random links cannot attach particles; read the snapshot without `attach`, or pass the "
            "positions that are to be linked"
        )
    positions = particles.positions.detach()
    for value in (*vars(particles).values(), keep_logits):
        refuse_batch(value, WHAT)
    if "forward" in active_transforms(particles.positions, linking_length):
        raise unsupported(f"take forward mode through {WHAT}", "use backward, or find_halos_soft")
    length = as_positive(detached(linking_length), "linking_length")
    alpha = as_positive(alpha, "alpha")
    samples = as_count(samples, "samples")
    if as_positive(tail, "tail") >= 0.5:
        raise ValueError(
            f"tail is the least chance of a link that is drawn; {tail} is not below 0.5"
        )
    max_pairs = {"auto": AUTO_PARTNERS * len(positions), "store": 2**62, "stream": None}
    if pairs not in max_pairs:
        raise ValueError(f"pairs must be 'auto', 'store' or 'stream', not {pairs!r}")
    logits = None
    if keep_logits is not None:
        logits = as_floats(keep_logits, "keep_logits")
        logits = check_per_particle(positions, logits, "keep_logits", [particles.input_count])
        logits = _select(logits, particles.kept).double()
        if logits.isnan().any():
            raise ValueError("keep_logits contain NaN; use -inf to leave a particle out")

    # At this distance, the probability of a link has fallen to `tail`.
    cutoff = length * math.sqrt(1 + math.log((1 - tail) / tail) / alpha)
    box = particles.box
    subset = _possible_members(positions, box, cutoff, min_members) if min_members > 1 else None
    positions = _select(positions, subset)
    pair_list = positions.new_empty(0, dtype=torch.int64), positions.new_empty(0, dtype=torch.int32)
    if max_pairs[pairs] is not None:
        pair_list = native._pairs(positions, box, cutoff, max_pairs[pairs])
    device = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    link_args = (positions, *pair_list, box, (length, alpha, cutoff), seed, samples, subset)
    subset_logits = None if logits is None else _select(logits.detach(), subset)
    groups, sizes = native._sample_links(*link_args, subset_logits)
    if not isinstance(tracked := tracked_tensor(linking_length), Tensor):
        tracked = torch.tensor(length)
    settings: dict[str, Setting] = {"linking_length": length, "alpha": alpha, "tail": tail}
    settings["samples"] = samples
    return Draws(groups, sizes, samples, subset, tracked, logits, link_args, settings)


class _ThroughLinks(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(positions: Tensor, length: Tensor, count: int, *_: object) -> Tensor:
        return positions.new_zeros(count, dtype=torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.vjp = inputs[3]

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        positions, length = ctx.saved_tensors
        result = first_order_only(WHAT, *ctx.vjp(), grad_output)
        # A running sum, unlike `sum`, does not depend on the number of threads.
        grad_length = result[:, 3].cumsum(0)[-1:].sum().to(length).reshape(length.shape)
        return result[:, : positions.shape[1]].to(positions.dtype), grad_length, None, None


def through_links(
    particles: Particles, draws: Draws, count: int, vjp: Callable[..., Tensor], extra: Tensor
) -> Tensor:
    """Returns `count` zeros, whose gradient reaches the positions and the linking length.

    That gradient is `vjp(*draws.link_args, draws.groups, extra, grad_output)`.
    """
    call = vjp, *draws.link_args, draws.groups, extra
    positions = _select(particles.positions, draws.subset)
    zeros: Tensor = _ThroughLinks.apply(positions, draws.length, count, lambda: call)
    return zeros


class _FirstOrderOnly(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *_: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        inputs = ctx.saved_tensors
        one: Tensor = first_order_only(WHAT, lambda value, *_: value.new_ones(()), *inputs)
        return tangent * one

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        return _FirstOrderOnly.jvp(ctx, grad_output), *[None] * (len(ctx.saved_tensors) - 1)


def first_order_estimate(value: Tensor, particles: Particles, draws: Draws) -> Tensor:
    """Makes the value's second derivative raise, since only its first is unbiased."""
    sources = [x for x in (particles.positions, draws.length, draws.keep_logits) if x is not None]
    if not carries_derivative(*sources):
        return value
    refuse_nested_forward(WHAT, value, *sources)
    marked: Tensor = _FirstOrderOnly.apply(value, *sources)
    return marked
