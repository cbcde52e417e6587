"""Many clouds of points in one call, as PyTorch Geometric batches them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfof._data.inputs import as_tensor, check_per_particle
from torchfof._ops.derivatives import refuse_batch
from torchfof._ops.geometry import Box
from torchfof._ops.ragged import gather

MOST_AXES = 6
# Clouds of up to this many points share one search in the tree; larger ones repay a call each.
SMALL_CLOUD = 128

Search = Callable[[Tensor, Box, Tensor], Tensor]
"""From points, their box and their input rows to one of those points for each, or -1."""


def as_batch(values: object, positions: Tensor) -> Tensor:
    batch = as_tensor(values, "batch")
    if batch.is_floating_point() or batch.is_complex() or batch.dtype == torch.bool:
        raise TypeError(f"batch must hold each particle's cloud as an integer, not {batch.dtype}")
    return check_per_particle(positions, batch, "batch", positions.shape[:1]).long()


def _gap(positions: Tensor, length: float) -> float | None:
    """A power of two beyond `length` and any distance in a cloud; None at absurd scales."""
    low, high = positions.aminmax()
    reach = 4 * (high.item() - low.item() + length)
    return 2.0 ** math.ceil(math.log2(reach)) if 1e-20 < reach < 1e20 else None


def _side_by_side(positions: Tensor, sizes: Tensor, gap: float) -> Tensor:
    """A last coordinate parts the clouds. It is exact, and adds exactly 0 within a cloud."""
    dtype = positions.dtype if len(sizes) <= 2**24 else torch.float64
    place = torch.repeat_interleave(sizes, output_size=len(positions)).to(dtype) * gap
    return torch.cat([positions.to(dtype), place[:, None]], 1)


def in_each_cloud(
    search: Search, positions: Tensor, box: Box, batch: Tensor, length: float, *, share: bool = True
) -> Tensor:
    """For each particle, the input row of what `search` finds for it in its own cloud, or -1.

    With `share`, small clouds are searched together, in one more dimension.
    """
    refuse_batch(positions, "positions that have a batch vector")
    refuse_batch(batch, "a batch vector")
    if not len(positions):
        return search(positions, box, batch)
    numbers, order = batch.sort(stable=True)
    sizes = numbers.unique_consecutive(return_counts=True)[1]
    gap = _gap(positions, length) if share and len(box) < MOST_AXES else None
    small = sizes <= (0 if gap is None else SMALL_CLOUD)
    shared = small.repeat_interleave(sizes, output_size=len(order))
    found = torch.empty_like(batch)

    def settle(rows: Tensor, points: Tensor, space: Box) -> None:
        local = search(points, space, rows)
        found.index_copy_(0, rows, torch.where(local < 0, -1, gather(rows, local.clamp(min=0))))

    if gap is not None and len(rows := order[shared]):
        settle(rows, _side_by_side(gather(positions, rows), sizes[small], gap), (*box, 0.0))
    for rows in order[~shared].split(sizes[~small].tolist()) if not small.all() else ():
        settle(rows, gather(positions, rows), box)
    # The nearest particle of some kind lies in another cloud only if its own has none.
    return found.masked_fill_(gather(batch, found.clamp(min=0)) != batch, -1)
