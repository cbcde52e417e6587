"""Many lists of particle indices, stored one after another."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.library import native


def gather(values: Tensor, rows: Tensor) -> Tensor:
    """values[rows], several times faster on the CPU."""
    return values.index_select(0, rows)


def scatter_min(places: Tensor, values: Tensor, count: int) -> Tensor:
    """For each of `count` places, the least of the values that go there, or -1."""
    empty = values.new_full((count,), -1)
    return empty.scatter_reduce_(0, places, values, "amin", include_self=False)


def first_occurrence(places: Tensor, count: int) -> Tensor:
    """For each of `count` places, the first entry that names it, or -1."""
    return scatter_min(places, torch.arange(len(places), device=places.device), count)


def offsets_of(sizes: Tensor) -> Tensor:
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


@dataclass(frozen=True)
class RaggedLists:
    """List h is members[offsets[h] : offsets[h + 1]]."""

    members: Tensor
    offsets: Tensor

    def __len__(self) -> int:
        return self.offsets.shape[0] - 1

    @property
    def sizes(self) -> Tensor:
        return self.offsets.diff()

    def segment_ids(self) -> Tensor:
        """The list that each entry of `members` belongs to."""
        return torch.repeat_interleave(self.sizes, output_size=self.members.shape[0])

    def first_members(self) -> Tensor:
        return self.members[self.offsets[:-1]]

    def where(self, keep: Tensor) -> "RaggedLists":
        """Without the entries of `members` at which `keep` is False. Lists may become empty."""
        places = keep.nonzero()[:, 0]
        return RaggedLists(gather(self.members, places), torch.searchsorted(places, self.offsets))

    def labels(self, count: int) -> Tensor:
        """For each of `count` particles, the first list that holds it, or -1."""
        return scatter_min(self.members, self.segment_ids(), count)

    def take(self, chosen: Tensor) -> "RaggedLists":
        """The lists with these numbers, in this order."""
        sizes = self.sizes[chosen]
        offsets = offsets_of(sizes)
        shifts = (self.offsets[chosen] - offsets[:-1]).repeat_interleave(sizes)
        places = torch.arange(len(shifts), device=shifts.device) + shifts
        return RaggedLists(gather(self.members, places), offsets)

    @staticmethod
    def cat(parts: Sequence["RaggedLists"]) -> "RaggedLists":
        sizes = torch.cat([part.sizes for part in parts])
        return RaggedLists(torch.cat([part.members for part in parts]), offsets_of(sizes))


def lists_by_label(labels: Tensor, least: int) -> RaggedLists:
    """Of the labels in [0, N) that occur `least` times: the longest first, ties by label."""
    return RaggedLists(*native._group(labels, least)[1:])


def relabel_by_smallest_member(labels: Tensor) -> Tensor:
    """Renames labels in [0, N) to the smallest index that has each. -1 stays."""
    index = torch.arange(len(labels), device=labels.device)
    smallest = labels.new_full((len(labels) + 1,), len(labels))
    smallest.scatter_reduce_(0, labels + 1, index, "amin")[0] = -1
    return gather(smallest, labels + 1)
