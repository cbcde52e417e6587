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
USUAL_SHARE = 0.7
WHOLE_SHARE = 0.8
DOUBTFUL_SHARE = 0.5
# A halo with fewer members may dissolve by chance, so it is that much less of a witness.
SURE_MEMBERS = 50
FEWEST_WITNESSES = 3


def _kept_shares(shared: Votes) -> tuple[Tensor, Tensor]:
    """For the largest haloes, the greatest share of members in any one other halo, and a weight."""
    sizes = shared.row_sizes
    kept = torch.zeros_like(sizes).scatter_reduce_(0, shared.rows, shared.scores, "amax")
    largest = sizes.argsort(descending=True, stable=True)[:TESTED_HALOS]
    sizes = sizes[largest]
    return kept[largest] / sizes.clamp(min=1), (sizes / SURE_MEMBERS).clamp(max=1)


def _mean(values: Tensor, weights: Tensor) -> float:
    return ((values * weights).sum() / weights.sum()).nan_to_num().item()


def check_one_run(shared: Votes) -> None:
    """Refuses catalogs whose haloes share no more members than chance would give."""
    if not (shared.row_sizes.any() and shared.target_sizes.any()):
        return
    shares, weights = _kept_shares(shared)
    share = _mean(shares, weights)
    # The mean of a few haloes scatters widely, so the limit falls to 0 for them.
    limit = USUAL_SHARE * (1 - math.sqrt(FEWEST_WITNESSES / weights.sum().item()))
    if share >= max(limit, DOUBTFUL_SHARE):
        return
    # A later catalog that was cut to a few haloes lacks most descendants, but no progenitors.
    if _mean(*_kept_shares(shared.transposed())) >= USUAL_SHARE:
        return
    finding = (
        f"the largest haloes keep {share:.0%} of their members together, where those of one "
        f"simulation keep over {USUAL_SHARE:.0%}"
    )
    # After such a cut a halo is found whole or not at all, whereas chance finds parts of many.
    whole_or_absent = _mean(shares, weights * shares) >= WHOLE_SHARE
    if share < limit and not whole_or_absent:
        raise ValueError(
            f"the catalogs are not of one run: {finding}; give whole catalogs of one simulation, "
            "whose particles keep their IDs"
        )
    warnings.warn(
        f"the catalogs may not be of one run: {finding}; too few haloes are listed to be sure",
        stacklevel=3,
    )


def descendants_of(shared: Votes, of_cores: Tensor | None) -> Tensor:
    """`of_cores` holds the row that each halo's most bound members vote for, or -1."""
    of_members = shared.winners()
    # The members of a halo that the finder lost are in no halo, but for a few. It has then merged
    # into a neighbor that holds some of them, and has not shrunk into a fragment.
    sizes = gather(shared.row_sizes, shared.rows), gather(shared.target_sizes, shared.targets)
    descendants = shared.where(sizes[0] < FRAGMENT_RATIO * sizes[1]).winners()
    descendants = torch.where(descendants >= 0, descendants, of_members)
    if of_cores is None:
        return descendants

    # A stripped satellite gives most of its members to its host, but the host gets more from its
    # own progenitor. So the satellite follows its core, while the host follows its members.
    sources = shared.transposed().winners()
    linked = (descendants >= 0).nonzero()[:, 0]
    mutual = linked[gather(sources, gather(descendants, linked)) == linked]
    follows_core = (of_cores >= 0).index_fill_(0, mutual, False)
    return torch.where(follows_core, of_cores, descendants)
