"""Assembles the inputs' tensors into channels on the lattice, and details of selected sites."""

import dataclasses

import torch
from torch import Tensor

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import Lattice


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


def channels_of(context: InputContext, with_vectors: bool = True) -> Channels:
    """Without `with_vectors`, the details end before the offsets and flows."""
    if not context.architecture.is_continuous:
        return _discrete_channels(context)
    architecture, cube = context.architecture, (context.lattice.side,) * 3
    columns: dict[str, Tensor] = {}
    for entry in architecture.entries:
        columns |= entry.compute(context)
    rows = [columns[name][None] for name in architecture.scalar_detail_names]
    if with_vectors:
        rows += [columns[name] for name in architecture.offset_names + architecture.flow_names]
    details = torch.cat(rows).T.contiguous()
    index = _detail_index(context.lattice, context.candidates.sites)
    return Channels(torch.empty(*cube, 0, device=index.device), index, details)


def _detail_index(lattice: Lattice, selected: Tensor) -> Tensor:
    index = torch.full_like(lattice.order, -1, dtype=torch.int32)
    rows = torch.arange(len(selected), dtype=torch.int32, device=index.device)
    return index.index_copy_(0, selected, rows).view((lattice.side,) * 3)


@torch.no_grad()
def _discrete_channels(context: InputContext) -> Channels:
    snapshot, lattice, architecture = context.snapshot, context.lattice, context.architecture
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

    selected, details = lattice.order[:0], sites[:0, :0]
    if context.selected is not None:
        selected = context.selected
        details = torch.stack([columns.pop(name) for name in architecture.detail_names]).T
    return Channels(sites.view(*cube, -1), _detail_index(lattice, selected), details.contiguous())
