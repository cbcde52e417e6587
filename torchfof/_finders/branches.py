"""The links of a merger tree, from the numbers of members that haloes of two outputs share."""

import math
import warnings

import torch
from torch import Tensor

from torchfof._finders.votes import Votes
from torchfof._ops.ragged import gather

# A halo this many times smaller than another is a fragment of it, unless it has the bound core.
FRAGMENT_RATIO = 5
# The largest haloes tell whether two catalogs are of one run. docs/trees.md gives the margins.
TESTED_HALOS = 30
USUAL_FRACTION = 0.7
WHOLE_FRACTION = 0.8
DOUBTFUL_FRACTION = 0.5
# A halo with fewer members may dissolve by chance, so it has less weight in that test.
FULL_WEIGHT_MEMBERS = 50
MIN_TOTAL_WEIGHT = 3


def _kept_fractions(shared: Votes) -> tuple[Tensor, Tensor]:
    """Returns the largest haloes' fractions of members that stay together, and their weights."""
    sizes = shared.source_sizes
    kept = torch.zeros_like(sizes).scatter_reduce_(0, shared.sources, shared.scores, "amax")
    largest = sizes.argsort(descending=True, stable=True)[:TESTED_HALOS]
    sizes = sizes[largest]
    return kept[largest] / sizes.clamp(min=1), (sizes / FULL_WEIGHT_MEMBERS).clamp(max=1)


def _weighted_mean(values: Tensor, weights: Tensor) -> float:
    return ((values * weights).sum() / weights.sum()).nan_to_num().item()


def check_one_run(shared: Votes) -> None:
    """Refuses catalogs whose haloes share no more members than chance would give."""
    if not (shared.source_sizes.any() and shared.target_sizes.any()):
        return
    fractions, weights = _kept_fractions(shared)
    fraction = _weighted_mean(fractions, weights)
    # The mean of a few haloes scatters widely, so the limit falls to 0 for them.
    limit = USUAL_FRACTION * (1 - math.sqrt(MIN_TOTAL_WEIGHT / weights.sum().item()))
    if fraction >= max(limit, DOUBTFUL_FRACTION):
        return
    # A later catalog that was cut to a few haloes lacks most descendants, but no progenitors.
    if _weighted_mean(*_kept_fractions(shared.transposed())) >= USUAL_FRACTION:
        return
    finding = (
        f"the largest haloes keep {fraction:.0%} of their members together, where those of one "
        f"simulation keep over {USUAL_FRACTION:.0%}"
    )
    # After such a cut a halo is found whole or not at all, whereas chance finds parts of many.
    whole_or_absent = _weighted_mean(fractions, weights * fractions) >= WHOLE_FRACTION
    if fraction < limit and not whole_or_absent:
        raise ValueError(
            f"the catalogs are not of one run: {finding}; give whole catalogs of one simulation, "
            "whose particles keep their IDs"
        )
    warnings.warn(
        f"the catalogs may not be of one run: {finding}; too few haloes are listed to be sure",
        stacklevel=3,
    )


def descendants_of(shared: Votes, core_choice: Tensor | None) -> Tensor:
    """Returns each halo's descendant, given the row that its most bound members chose, or -1."""
    member_choice = shared.winners()
    # The members of a halo that the finder lost are in no halo, but for a few. It has then merged
    # into a neighbor that holds some of them, and has not shrunk into a fragment.
    source_size = gather(shared.source_sizes, shared.sources)
    target_size = gather(shared.target_sizes, shared.targets)
    descendants = shared.where(source_size < FRAGMENT_RATIO * target_size).winners()
    descendants = torch.where(descendants >= 0, descendants, member_choice)
    if core_choice is None:
        return descendants

    # A stripped satellite gives most of its members to its host, but the host gets more from its
    # own progenitor. So the satellite follows its core, while the host follows its members.
    progenitors = shared.transposed().winners()
    linked = (descendants >= 0).nonzero()[:, 0]
    mutual = linked[gather(progenitors, gather(descendants, linked)) == linked]
    follows_core = (core_choice >= 0).index_fill_(0, mutual, False)
    return torch.where(follows_core, core_choice, descendants)
