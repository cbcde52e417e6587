"""Merges group labels across slabs and numbers the haloes. A label is a member's ID."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.ragged import gather


@dataclass(frozen=True)
class LabelMap:
    """A lookup table from labels, its ascending `keys`, to integers."""

    keys: Tensor
    values: Tensor

    def get(self, labels: Tensor, default: Tensor | int) -> Tensor:
        if not len(self.keys):
            return torch.zeros_like(labels) + default
        index = torch.searchsorted(self.keys, labels).clamp_(max=len(self.keys) - 1)
        return torch.where(gather(self.keys, index) == labels, gather(self.values, index), default)


def merge_labels(pairs: Tensor) -> LabelMap:
    """Maps each label in the merge pairs [P, 2] to the smallest label that it is connected to."""
    labels, edges = pairs.unique(return_inverse=True)
    parent = torch.arange(len(labels), device=labels.device)
    while len(edges):
        parent.scatter_reduce_(0, edges.amax(1), edges.amin(1), "amin")
        while not torch.equal(grandparent := gather(parent, parent), parent):
            parent = grandparent
        edges = parent[edges]
        edges = edges[edges[:, 0] != edges[:, 1]]
    return LabelMap(labels, gather(labels, parent))


def large_groups(label_counts: Tensor, min_members: int) -> Tensor:
    """Sums rows of (label, member count) by label, and keeps the groups that are large enough."""
    labels, index = label_counts[:, 0].unique(return_inverse=True)
    sizes = torch.zeros_like(labels).index_add_(0, index, label_counts[:, 1])
    return torch.stack([labels, sizes], 1)[sizes >= min_members]


def halo_rows(groups: Tensor) -> tuple[LabelMap, Tensor]:
    """Sorts rows of (label, size) by size. Returns each label's catalog row, and the sizes."""
    labels, sizes = groups[groups[:, 0].argsort()].T.contiguous()
    order = sizes.argsort(descending=True, stable=True)
    return LabelMap(labels, order.argsort()), sizes[order]
