"""Draws of the links, and of the particles kept, that both stochastic estimators start from."""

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
    """Particle i of sample s is node i * samples + s, counting only those that were drawn for."""

    groups: Tensor
    """int32: the smallest node in each node's group, or -1 for a particle that was not kept."""
    sizes: Tensor
    """int32: of the group that each node names, or 0."""
    samples: int
    among: Tensor | None
    """The particles that were drawn for, ascending; None for all."""
    length: Tensor
    keep_logits: Tensor | None
    model: tuple[Any, ...]
    """The leading arguments of the native operators."""
    settings: dict[str, Setting]

    def particles(self, drawn: Tensor) -> Tensor:
        """From numbers among those that were drawn for to numbers among all."""
        return drawn if self.among is None else gather(self.among, drawn)


def _some(values: Tensor, rows: Tensor | None) -> Tensor:
    return values if rows is None else gather(values, rows)


def _able_to_join(positions: Tensor, box: Box, cut: float, least: int) -> Tensor:
    """The particles that would be in a group of `least` or more if every pair linked that can."""
    rows = native._group(native.fof(positions, cut, box, "auto"), least)[0]
    able: Tensor = (rows >= 0).nonzero()[:, 0]
    return able


def draw_links(
    given: FofArguments,
    alpha: float,
    samples: int,
    keep_logits: object,
    generator: torch.Generator | None,
    tail: float,
    pairs: str,
    least: int = 1,
) -> Draws:
    """Leaves out the particles that cannot be in a group of `least`; no other draw changes."""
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
    limits = {"auto": AUTO_PARTNERS * len(positions), "store": 2**62, "stream": None}
    if pairs not in limits:
        raise ValueError(f"pairs must be 'auto', 'store' or 'stream', not {pairs!r}")
    logits = None
    if keep_logits is not None:
        logits = as_floats(keep_logits, "keep_logits")
        logits = check_per_particle(positions, logits, "keep_logits", [particles.input_count])
        logits = _some(logits, particles.kept).double()
        if logits.isnan().any():
            raise ValueError("keep_logits contain NaN; use -inf to leave a particle out")

    cut = length * math.sqrt(1 + math.log((1 - tail) / tail) / alpha)
    among = _able_to_join(positions, particles.box, cut, least) if least > 1 else None
    positions = _some(positions, among)
    listed = positions.new_empty(0, dtype=torch.int64), positions.new_empty(0, dtype=torch.int32)
    if limits[pairs] is not None:
        listed = native._pairs(positions, particles.box, cut, limits[pairs])
    source = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=source))
    model = (positions, *listed, particles.box, (length, alpha, cut), seed, samples, among)
    groups, sizes = native._sample_links(
        *model, None if logits is None else _some(logits.detach(), among)
    )
    tracked = (
        value
        if isinstance(value := tracked_tensor(linking_length), Tensor)
        else torch.tensor(length)
    )
    settings: dict[str, Setting] = {"linking_length": length, "alpha": alpha, "tail": tail}
    return Draws(
        groups, sizes, samples, among, tracked, logits, model, {**settings, "samples": samples}
    )


class _ThroughLinks(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(positions: Tensor, length: Tensor, count: int, *_: object) -> Tensor:
        return positions.new_zeros(count, dtype=torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.pull_back = inputs[3]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        positions, length = ctx.saved_tensors
        result = first_order_only(WHAT, *ctx.pull_back(), incoming)
        # A running sum, unlike `sum`, does not depend on the number of threads.
        by_length = result[:, 3].cumsum(0)[-1:].sum().to(length).reshape(length.shape)
        return result[:, : positions.shape[1]].to(positions.dtype), by_length, None, None


def through_links(
    particles: Particles, draws: Draws, count: int, pull_back: Callable[..., Tensor], extra: Tensor
) -> Tensor:
    """`count` zeros, whose gradient reaches the positions and the linking length.

    It is `pull_back(*draws.model, draws.groups, extra, incoming)`.
    """
    call = pull_back, *draws.model, draws.groups, extra
    zeros: Tensor = _ThroughLinks.apply(
        _some(particles.positions, draws.among), draws.length, count, lambda: call
    )
    return zeros


class _Once(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *_: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Tensor:
        one: Tensor = first_order_only(
            WHAT, lambda value, *_: value.new_ones(()), *ctx.saved_tensors
        )
        return change * one

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        return _Once.jvp(ctx, incoming), *[None] * (len(ctx.saved_tensors) - 1)


def estimated(value: Tensor, particles: Particles, draws: Draws) -> Tensor:
    """Makes the value's second derivative raise, since only its first is unbiased."""
    sources = [x for x in (particles.positions, draws.length, draws.keep_logits) if x is not None]
    if not carries_derivative(*sources):
        return value
    refuse_nested_forward(WHAT, value, *sources)
    marked: Tensor = _Once.apply(value, *sources)
    return marked
