"""Periodic boxes on tensors. A box is a length per axis, with 0 for an open one."""

import torch
from torch import Tensor

Box = tuple[float, ...]


def minimum_image(difference: Tensor, box: Box) -> Tensor:
    """Returns the shortest periodic image of each difference of positions [N, D]."""
    if not any(box):
        return difference
    if len(set(box)) == 1:  # far faster than broadcasting over a short last axis
        return torch.sub(difference, (difference.detach() / box[0]).round_(), alpha=box[0])
    period = difference.new_tensor(box)
    image = torch.round(difference.detach() / torch.where(period > 0, period, 1))
    return difference - period * image


def wrap(positions: Tensor, box: Box, dtype: torch.dtype) -> Tensor:
    """Moves positions into [0, L) on the periodic axes, also after rounding them to `dtype`."""
    if not any(box):
        return positions.to(dtype)
    period = positions.new_tensor(box)
    image = torch.floor(positions.detach() / torch.where(period > 0, period, 1))
    wrapped = (positions - period * image).to(dtype)
    on_face = (period > 0) & ((wrapped >= period.to(dtype)) | (wrapped < 0))
    return torch.where(on_face, wrapped - wrapped.detach(), wrapped)
