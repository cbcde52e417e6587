"""Assembles the inputs' tensors into channels on the lattice, and details of selected sites."""

import dataclasses

import torch
from torch import Tensor

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import Lattice
from torchfof._data.snapshot import Snapshot


@dataclasses.dataclass(frozen=True)
class Channels:
    sites: Tensor
    """[X, Y, Z, C] or a batch of such, in the order of `Architecture.site_names`."""
    detail_index: Tensor
    """[X, Y, Z] or a batch of such: each site's row in `details`, or -1 if it is not selected."""
    details: Tensor
    """[M, D], in the order of `Architecture.detail_names`."""

    @classmethod
    def from_dense(cls, dense: Tensor, selected: Tensor, architecture: Architecture) -> "Channels":
        """Splits a training set's array, in which every site has room for details."""
        split = len(architecture.site_names)
        index = torch.arange(selected.numel(), device=dense.device).view_as(selected)
        return cls(dense[..., :split], index.where(selected, -1), dense.flatten(0, -2)[:, split:])


@torch.no_grad()
def channels_of(
    snapshot: Snapshot, lattice: Lattice, architecture: Architecture, definition: str
) -> Channels:
    context = InputContext(snapshot, lattice, architecture, definition)
    site_names, cube = architecture.site_names, (lattice.side,) * 3
    sites = lattice.order.new_empty(len(snapshot), len(site_names), dtype=torch.float32)
    columns: dict[str, Tensor] = {}
    for entry in sorted(architecture.entries, key=lambda entry: -entry.selection_priority):
        columns |= entry.compute(context)
        context = dataclasses.replace(context, selected=columns.get("selected"))
        for name in entry.vectors:
            first = site_names.index(f"{name}_x")
            sites[:, first : first + 3] = columns.pop(name)
        for name in entry.scalars:
            sites[:, site_names.index(name)] = columns.pop(name)

    index, details = torch.full_like(lattice.order, -1, dtype=torch.int32), sites[:0, :0]
    if context.selected is not None:
        details = torch.stack([columns.pop(name) for name in architecture.detail_names]).T
        index.index_copy_(0, context.selected, torch.arange(len(details), out=index.new_empty(0)))
    return Channels(sites.view(*cube, -1), index.view(cube), details.contiguous())
