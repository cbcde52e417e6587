"""Runs a network over a periodic lattice of any size, a tile at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfof._classifier.channels import Channels
from torchfof._classifier.field_network import FieldNetwork
from torchfof._classifier.network import Network
from torchfof._ops.derivatives import under_function_transform
from torchfof._progress import in_stages

# Voxels times width in one pass, which takes some 60 bytes for each, or half that if pruned.
TILE_BUDGET = 15_000_000

Range = tuple[int, int, int]
"""Along one axis: where a tile's own sites begin and end, and the margin that it needs."""


@contextmanager
def _in_full_precision() -> Iterator[None]:
    """Turns off TF32, which a GPU uses for some shapes only, so that tiles would disagree."""
    backends: Any = torch.backends
    switches = (
        backends.cudnn.conv,
        backends.cuda.matmul,
        backends.mkldnn.conv,
        backends.mkldnn.matmul,
    )
    reduced = [(s, s.fp32_precision) for s in switches if s.fp32_precision not in ("ieee", "none")]
    for switch, _ in reduced:
        switch.fp32_precision = "ieee"
    try:
        yield
    finally:
        for switch, before in reduced:
            switch.fp32_precision = before


def _tile_ranges(side: int, stride: int, margin: int, tile: int) -> list[Range]:
    if side % stride == 0 and side <= tile + 2 * margin:
        return [(0, side, 0)]
    step = stride * math.ceil(side / math.ceil(side / tile) / stride)
    return [(begin, min(begin + step, side), margin) for begin in range(0, side, step)]


def _tile_of(channels: Channels, corner: tuple[Range, ...], stride: int) -> Channels:
    """Cuts out a tile with its margins, as a batch of one."""
    sites, detail_index = channels.sites, channels.detail_index
    if any(margin for _, _, margin in corner):
        side = len(detail_index)
        i, j, k = (
            torch.arange(begin - margin, stride * math.ceil(end / stride) + margin) % side
            for begin, end, margin in corner
        )
        indices = ((i[:, None, None] * side + j[:, None]) * side + k).flatten().to(sites.device)
        sites, detail_index = (
            whole.flatten(0, 2).index_select(0, indices).unflatten(0, (len(i), len(j), len(k)))
            for whole in (sites, detail_index)
        )
    return Channels(sites[None], detail_index[None], channels.details)


def run_in_tiles(
    network: Network | FieldNetwork,
    forward: Callable[[Channels], Tensor],
    channels: Channels,
    tile: int | None = None,
) -> Tensor:
    """Returns the outputs of each site, [n, n, n, ...], which do not depend on `tile`.

    `forward` runs the network. The margins cover its reach, and tiles begin on its coarsest grid.
    Where that grid does not divide the lattice, the result is that of the endless periodic lattice.
    """
    side, stride = len(channels.detail_index), network.stride
    margin = stride * math.ceil(network.reach / stride)
    if tile is None:
        tile = max(int((TILE_BUDGET / network.cost_per_site) ** (1 / 3)) - 2 * margin, margin)
    ranges = _tile_ranges(side, stride, margin, tile)

    @_in_full_precision()
    def interior_of(corner: tuple[Range, ...]) -> Tensor:
        interior = tuple(slice(margin, margin + end - begin) for begin, end, margin in corner)
        return forward(_tile_of(channels, corner, stride))[0][interior].contiguous()

    # A backward pass runs each tile again, so that it holds the layers of one tile at a time.
    # torch.func does not allow that.
    recompute = len(ranges) > 1 and torch.is_grad_enabled() and not under_function_transform()
    parts = [
        checkpoint(interior_of, corner, use_reentrant=False) if recompute else interior_of(corner)
        for corner in in_stages("Running the network", list(itertools.product(ranges, repeat=3)))
    ]
    for axis in (2, 1, 0) if len(ranges) > 1 else ():
        starts = range(0, len(parts), len(ranges))
        parts = [torch.cat(parts[start : start + len(ranges)], axis) for start in starts]
    return parts[0]
