"""The votes that the members of one catalog's haloes cast for the haloes of another."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import RaggedLists, gather, scatter_min


def highest_scoring(groups: Tensor, candidates: Tensor, scores: Tensor, count: int) -> Tensor:
    """For each of `count` groups, the least of its candidates with the highest score, or -1."""
    best = scores.new_zeros(count).scatter_reduce_(0, groups, scores, "amax", include_self=False)
    is_best = scores == gather(best, groups)
    return scatter_min(groups[is_best], candidates[is_best], count)


@dataclass(frozen=True)
class Votes:
    """`rows`, `targets` and `scores` have an entry for each pair of haloes that share a voter."""

    rows: Tensor
    targets: Tensor
    scores: Tensor
    row_sizes: Tensor
    """The number of voters in each halo of the first catalog."""
    target_sizes: Tensor

    @staticmethod
    def count(voters: RaggedLists, others: RaggedLists, weights: Tensor) -> "Votes":
        """Each ID of `voters` gives its integer weight to the first of `others` that holds it."""
        places = lookup(voters.members, others.members)
        found = (places >= 0).nonzero()[:, 0]
        rows, targets = (
            gather(voters.segment_ids(), found),
            gather(others.segment_ids(), gather(places, found)),
        )
        # The first voter for each pair of haloes collects its votes.
        pairs = rows * len(others) + targets
        collectors = lookup(pairs, pairs)
        scores = torch.zeros_like(pairs).index_add_(0, collectors, gather(weights, found))
        return Votes(rows, targets, scores, voters.sizes, others.sizes).where(scores > 0)

    def where(self, keep: Tensor) -> "Votes":
        kept = {name: getattr(self, name)[keep] for name in ("rows", "targets", "scores")}
        return dataclasses.replace(self, **kept)

    def transposed(self) -> "Votes":
        return Votes(self.targets, self.rows, self.scores, self.target_sizes, self.row_sizes)

    def winners(self) -> Tensor:
        """For each row, the first target with the highest score, or -1."""
        return highest_scoring(self.rows, self.targets, self.scores, len(self.row_sizes))
