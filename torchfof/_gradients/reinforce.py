"""The score-function estimator (jFoF 3.2)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import Array, BoxSize, as_count, as_positive
from torchfof._data.snapshot import Snapshot
from torchfof._finders.arguments import fof_arguments
from torchfof._finders.measure import catalog_from_groups
from torchfof._gradients.links import draw_links, first_order_estimate, through_links
from torchfof._ops.derivatives import carries_derivative, refuse_batch
from torchfof._ops.library import native


def _score_backward(*arguments: Any) -> Tensor:
    *operands, grad_output = arguments
    scores: Tensor = native._score_backward(*operands) * grad_output
    return scores


def reinforce(
    loss: Callable[[HaloCatalog], Tensor],
    positions: Array | Snapshot,
    linking_length: float | Tensor | None = None,
    *,
    b: float | Tensor | None = None,
    alpha: float = 5.0,
    samples: int = 16,
    keep_logits: Array | None = None,
    generator: torch.Generator | None = None,
    tail: float = 1e-4,
    pairs: str = "auto",
    clip: float | None = None,
    box_size: BoxSize = None,
    velocities: Array | None = None,
    masses: Array | float | None = None,
    mask: Array | None = None,
    min_members: int = 20,
) -> Tensor:
    """The mean of `loss(catalog)` over catalogs with random links.

    Its gradient is unbiased for that of the expected loss, whatever the loss: the frozen-assignment
    gradient, plus REINFORCE's with a leave-one-out baseline. It is noisy; for a sum over haloes,
    `sample_halos` is far better. The other arguments are those of `sample_halos`.

    Args:
        loss: from a catalog to one number.
        samples: 2 or more, since each one's baseline is the mean of the others.
        clip: bounds each sample's loss less its baseline, which biases the gradient.
    """
    if not callable(loss):
        raise TypeError("reinforce takes the loss first: a function from a catalog to a number")
    if as_count(samples, "samples") < 2:
        raise ValueError("samples must be 2 or more, since each one's baseline is the others' mean")
    bound = None if clip is None else as_positive(clip, "clip")
    min_members = as_count(min_members, "min_members")
    given = fof_arguments(positions, linking_length, b, box_size, velocities, masses, mask)
    particles = given.particles
    draws = draw_links(given, alpha, samples, keep_logits, generator, tail, pairs)
    groups = draws.groups.view(-1, samples)
    settings = {"method": "reinforce", **draws.settings}
    values = []
    for sample in range(samples):
        labels = (groups[:, sample] // samples).long()
        catalog = catalog_from_groups(particles, labels, min_members, settings)
        value = loss(given.describe(catalog))
        values.append(torch.as_tensor(value, device=groups.device))
        if values[-1].numel() != 1:
            raise ValueError(f"loss must return one number, not {list(values[-1].shape)}; sum them")
    losses = torch.stack([value.reshape(()) for value in values])
    losses = losses if losses.is_floating_point() else losses.to(particles.positions.dtype)

    refuse_batch(losses, "the loss of reinforce")
    fixed = losses.detach().double()
    advantage = (fixed - fixed.mean()) * samples / (samples - 1)
    weights = (advantage if bound is None else advantage.clamp(-bound, bound)) / samples
    score = weights.new_zeros(())
    if carries_derivative(particles.positions, draws.length):
        score = through_links(particles, draws, 1, _score_backward, weights)[0]
    if (logits := draws.keep_logits) is not None:
        grad_logits = ((groups >= 0).double() - logits.detach().sigmoid()[:, None]) @ weights
        finite = logits.nan_to_num(0, 0, 0)
        score = score + grad_logits @ (finite - finite.detach())
    return first_order_estimate(losses.mean() + score.to(losses.dtype), particles, draws)
