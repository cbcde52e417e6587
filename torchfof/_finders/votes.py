"""The votes that the members of one catalog's haloes cast for the haloes of another."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import RaggedLists, gather, scatter_min


def highest_scoring(groups: Tensor, candidates: Tensor, scores: Tensor, count: int) -> Tensor:
    """Returns the best candidate in each of `count` groups, or -1. A tie goes to the smallest."""
    best = scores.new_zeros(count).scatter_reduce_(0, groups, scores, "amax", include_self=False)
    is_best = scores == gather(best, groups)
    return scatter_min(groups[is_best], candidates[is_best], count)


@dataclass(frozen=True)
class Votes:
    """A sparse matrix of scores, with an entry for each pair of haloes that share a voter."""

    sources: Tensor
    targets: Tensor
    scores: Tensor
    source_sizes: Tensor
    """The number of voters in each halo of the first catalog."""
    target_sizes: Tensor

    @staticmethod
    def count(voters: RaggedLists, others: RaggedLists, weights: Tensor) -> "Votes":
        """Each ID of `voters` gives its integer weight to the first of `others` that holds it."""
        indices = lookup(voters.members, others.members)
        found = (indices >= 0).nonzero()[:, 0]
        sources = gather(voters.segment_ids(), found)
        targets = gather(others.segment_ids(), gather(indices, found))
        # The first voter for each pair of haloes collects its votes.
        pairs = sources * len(others) + targets
        first_voter = lookup(pairs, pairs)
        scores = torch.zeros_like(pairs).index_add_(0, first_voter, gather(weights, found))
        return Votes(sources, targets, scores, voters.sizes, others.sizes).where(scores > 0)

    def where(self, keep: Tensor) -> "Votes":
        kept = {name: getattr(self, name)[keep] for name in ("sources", "targets", "scores")}
        return dataclasses.replace(self, **kept)

    def transposed(self) -> "Votes":
        return Votes(self.targets, self.sources, self.scores, self.target_sizes, self.source_sizes)

    def winners(self) -> Tensor:
        """Returns the first target with the highest score for each source halo, or -1."""
        return highest_scoring(self.sources, self.targets, self.scores, len(self.source_sizes))
