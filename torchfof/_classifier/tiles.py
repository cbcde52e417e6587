"""Runs a network over a periodic lattice of any size, a tile at a time."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchfof._classifier.channels import Channels
from torchfof._classifier.network import Network
from torchfof._progress import in_stages

# Voxels times width in one pass, which takes some 60 bytes for each, or half that if pruned.
TILE_BUDGET = 15_000_000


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


def _tile_ranges(side: int, stride: int, margin: int, tile: int) -> list[tuple[int, int, int]]:
    """Along one axis: where each tile's own sites begin and end, and the margin that it needs."""
    if side % stride == 0 and side <= tile + 2 * margin:
        return [(0, side, 0)]
    step = stride * math.ceil(side / math.ceil(side / tile) / stride)
    return [(begin, min(begin + step, side), margin) for begin in range(0, side, step)]


@_in_full_precision()
def logits_on_lattice(network: Network, channels: Channels, tile: int | None = None) -> Tensor:
    """Returns the logit of each site, [n, n, n], which does not depend on `tile`.

    The margins cover the network's reach, and tiles begin on its coarsest grid. Where that grid
    does not divide the lattice, the result is that of the endless periodic lattice.
    """
    side, stride = len(channels.detail_index), network.stride
    margin = stride * math.ceil(network.reach / stride)
    if tile is None:
        tile = max(int((TILE_BUDGET / network.cost_per_site) ** (1 / 3)) - 2 * margin, margin)
    logits = network.mean.new_empty(side, side, side)
    corners = list(itertools.product(_tile_ranges(side, stride, margin, tile), repeat=3))
    for corner in in_stages("Running the network", corners):
        part = channels.sites, channels.detail_index
        if any(pad for _, _, pad in corner):
            i, j, k = (
                torch.arange(begin - pad, stride * math.ceil(end / stride) + pad).to(logits.device)
                % side
                for begin, end, pad in corner
            )
            indices = ((i[:, None, None] * side + j[:, None]) * side + k).flatten()
            shape = len(i), len(j), len(k)
            sites, detail_index = (whole.flatten(0, 2).index_select(0, indices) for whole in part)
            part = sites.view(*shape, -1), detail_index.view(shape)
        result = network(Channels(part[0][None], part[1][None], channels.details))[0]
        interior = tuple(slice(pad, pad + end - begin) for begin, end, pad in corner)
        logits[tuple(slice(begin, end) for begin, end, _ in corner)] = result[interior]
    return logits
