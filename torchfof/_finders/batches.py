"""Many clouds of points in one call, as PyTorch Geometric batches them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfof._data.inputs import as_tensor, check_per_particle
from torchfof._ops.derivatives import refuse_batch
from torchfof._ops.geometry import Box
from torchfof._ops.ragged import gather

MAX_DIMS = 6  # the most dimensions that the tree supports
# Clouds of up to this many points share one tree search; larger ones are faster on their own.
SMALL_CLOUD = 128

Finder = Callable[[Tensor, Box, Tensor], Tensor]
"""Takes points, their box and their input indices; returns an index into the points, or -1."""


def as_batch(values: object, positions: Tensor) -> Tensor:
    batch = as_tensor(values, "batch")
    if batch.is_floating_point() or batch.is_complex() or batch.dtype == torch.bool:
        raise TypeError(f"batch must hold each particle's cloud as an integer, not {batch.dtype}")
    return check_per_particle(positions, batch, "batch", positions.shape[:1]).long()


def _gap(positions: Tensor, length: float) -> float | None:
    """Returns a power of two above `length` and any distance, or None at extreme scales."""
    low, high = positions.aminmax()
    extent = 4 * (high.item() - low.item() + length)
    return 2.0 ** math.ceil(math.log2(extent)) if 1e-20 < extent < 1e20 else None


def _side_by_side(positions: Tensor, sizes: Tensor, gap: float) -> Tensor:
    """Adds a coordinate that separates the clouds, and changes no distance within a cloud."""
    dtype = positions.dtype if len(sizes) <= 2**24 else torch.float64
    coordinate = torch.repeat_interleave(sizes, output_size=len(positions)).to(dtype) * gap
    return torch.cat([positions.to(dtype), coordinate[:, None]], 1)


def in_each_cloud(
    search: Finder, positions: Tensor, box: Box, batch: Tensor, length: float, *, share: bool = True
) -> Tensor:
    """Runs `search` in each cloud, and returns the input index it finds per particle, or -1.

    With `share`, small clouds are searched together, in one more dimension.
    """
    refuse_batch(positions, "positions that have a batch vector")
    refuse_batch(batch, "a batch vector")
    if not len(positions):
        return search(positions, box, batch)
    sorted_batch, order = batch.sort(stable=True)
    sizes = sorted_batch.unique_consecutive(return_counts=True)[1]
    gap = _gap(positions, length) if share and len(box) < MAX_DIMS else None
    small = sizes <= (0 if gap is None else SMALL_CLOUD)
    in_small = small.repeat_interleave(sizes, output_size=len(order))
    found = torch.empty_like(batch)

    def search_among(indices: Tensor, points: Tensor, search_box: Box) -> None:
        local = search(points, search_box, indices)
        in_input = gather(indices, local.clamp(min=0))
        found.index_copy_(0, indices, torch.where(local < 0, -1, in_input))

    if gap is not None and len(indices := order[in_small]):
        points = _side_by_side(gather(positions, indices), sizes[small], gap)
        search_among(indices, points, (*box, 0.0))
    for indices in order[~in_small].split(sizes[~small].tolist()) if not small.all() else ():
        search_among(indices, gather(positions, indices), box)
    # A nearest-neighbor search finds a point of another cloud only if its own has no candidate.
    return found.masked_fill_(gather(batch, found.clamp(min=0)) != batch, -1)
