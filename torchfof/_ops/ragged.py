"""Many lists of particle indices, stored one after another."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.library import native


def gather(values: Tensor, indices: Tensor) -> Tensor:
    """Returns `values[indices]`, several times faster on the CPU than indexing is."""
    return values.index_select(0, indices)


def pick(values: Tensor, indices: Tensor, missing: float = -1) -> Tensor:
    """Returns `values[indices]`, with `missing` where an index is -1."""
    padded = torch.cat([values.new_full((1, *values.shape[1:]), missing), values])
    return gather(padded, indices + 1)


def scatter_min(indices: Tensor, values: Tensor, count: int) -> Tensor:
    """Returns the smallest of the values sent to each of `count` bins, or -1 for an empty bin."""
    empty = values.new_full((count,), -1)
    return empty.scatter_reduce_(0, indices, values, "amin", include_self=False)


def first_occurrence(indices: Tensor, count: int) -> Tensor:
    """Returns where each number below `count` first occurs in `indices`, or -1."""
    return scatter_min(indices, torch.arange(len(indices), device=indices.device), count)


def offsets_of(sizes: Tensor) -> Tensor:
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


@dataclass(frozen=True)
class RaggedLists:
    """Lists of unequal length, in which list h is members[offsets[h] : offsets[h + 1]]."""

    members: Tensor
    offsets: Tensor

    def __len__(self) -> int:
        return self.offsets.shape[0] - 1

    @property
    def sizes(self) -> Tensor:
        return self.offsets.diff()

    def segment_ids(self) -> Tensor:
        """Returns the list that each entry of `members` belongs to."""
        return torch.repeat_interleave(self.sizes, output_size=self.members.shape[0])

    def first_members(self) -> Tensor:
        return self.members[self.offsets[:-1]]

    def heads(self, count: int) -> tuple[Tensor, Tensor]:
        """Returns the first `count` members of each list as a row, and flags those that exist."""
        entries = self.offsets[:-1, None] + torch.arange(count, device=self.offsets.device)
        exists = entries < self.offsets[1:, None]
        members = self.members if len(self.members) else self.members.new_zeros(1)
        return members[entries * exists], exists

    def where(self, keep: Tensor) -> "RaggedLists":
        """Keeps the entries of `members` at which `keep` is True. Lists may become empty."""
        indices = keep.nonzero()[:, 0]
        return RaggedLists(gather(self.members, indices), torch.searchsorted(indices, self.offsets))

    def labels(self, count: int) -> Tensor:
        """Returns the first list that holds each of `count` particles, or -1."""
        return scatter_min(self.members, self.segment_ids(), count)

    def take(self, selected: Tensor) -> "RaggedLists":
        """Selects the lists with these numbers, in this order."""
        sizes = self.sizes[selected]
        offsets = offsets_of(sizes)
        shifts = (self.offsets[selected] - offsets[:-1]).repeat_interleave(sizes)
        indices = torch.arange(len(shifts), device=shifts.device) + shifts
        return RaggedLists(gather(self.members, indices), offsets)

    @staticmethod
    def cat(parts: Sequence["RaggedLists"]) -> "RaggedLists":
        sizes = torch.cat([part.sizes for part in parts])
        return RaggedLists(torch.cat([part.members for part in parts]), offsets_of(sizes))


def lists_by_label(labels: Tensor, min_members: int) -> RaggedLists:
    """Lists the particles of each label in [0, N) with `min_members`, by size and then label."""
    return RaggedLists(*native._group(labels, min_members)[1:])


def relabel_by_smallest_member(labels: Tensor) -> Tensor:
    """Renames labels in [0, N) to the smallest index that has each. -1 stays."""
    index = torch.arange(len(labels), device=labels.device)
    smallest = labels.new_full((len(labels) + 1,), len(labels))
    smallest.scatter_reduce_(0, labels + 1, index, "amin")[0] = -1
    return gather(smallest, labels + 1)
