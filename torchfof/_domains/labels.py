"""Joins groups across slabs, and tells which of them are haloes. A label is a member's ID."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.ragged import gather


@dataclass(frozen=True)
class Mapping:
    keys: Tensor
    """Ascending."""
    values: Tensor

    def get(self, labels: Tensor, default: Tensor | int) -> Tensor:
        if not len(self.keys):
            return torch.zeros_like(labels) + default
        places = torch.searchsorted(self.keys, labels).clamp_(max=len(self.keys) - 1)
        return torch.where(
            gather(self.keys, places) == labels, gather(self.values, places), default
        )


def smallest_linked(pairs: Tensor) -> Mapping:
    """From each label in `pairs` [P, 2] to the smallest that a chain of them leads to."""
    labels, ends = pairs.unique(return_inverse=True)
    parent = torch.arange(len(labels), device=labels.device)
    while len(ends):
        parent.scatter_reduce_(0, ends.amax(1), ends.amin(1), "amin")
        while not torch.equal(above := gather(parent, parent), parent):
            parent = above
        ends = parent[ends]
        ends = ends[ends[:, 0] != ends[:, 1]]
    return Mapping(labels, gather(labels, parent))


def large_groups(counted: Tensor, least: int) -> Tensor:
    """Adds up rows of (label, members), and keeps those that reach `least`."""
    labels, places = counted[:, 0].unique(return_inverse=True)
    sizes = torch.zeros_like(labels).index_add_(0, places, counted[:, 1])
    return torch.stack([labels, sizes], 1)[sizes >= least]


def halo_rows(groups: Tensor) -> tuple[Mapping, Tensor]:
    """From rows of (label, members): each label's row in the catalog, and each row's size."""
    labels, sizes = groups[groups[:, 0].argsort()].T.contiguous()
    order = sizes.argsort(descending=True, stable=True)
    return Mapping(labels, order.argsort()), sizes[order]
