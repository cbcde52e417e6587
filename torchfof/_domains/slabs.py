"""Slabs across one axis, each with a layer of ghosts beyond its upper face."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.geometry import Box
from torchfof._ops.ragged import gather

STEPS, CHUNK = 1 << 16, 1 << 19


@dataclass(frozen=True)
class Routes:
    owner: Tensor
    """int32 [N], each particle's slab."""
    ghost: Tensor
    """The particles that other slabs need too, once for each such slab, ascending."""
    host: Tensor
    """Those slabs."""


@dataclass(frozen=True)
class Slabs:
    axis: int
    period: float
    edges: Tensor
    """float64, between each two slabs."""
    length: float

    @staticmethod
    def balanced(sample: Tensor, count: int, box: Box, length: float) -> "Slabs":
        """`count` slabs with equal shares of a sample of the positions, across the longest axis."""
        sample = (
            sample.double().nan_to_num(0, 0, 0)
            if len(sample)
            else sample.new_zeros(1, len(box)).double()
        )
        spans = (sample.amax(0) - sample.amin(0)).tolist()
        extents = [min(period or span, span) for period, span in zip(box, spans, strict=True)]
        # Files tend to be ordered along the first axis, so it is kept if it nearly ties.
        axis = next(k for k, extent in enumerate(extents) if extent >= 0.9 * max(extents))
        along = (sample[:, axis] % box[axis] if box[axis] else sample[:, axis]).sort().values
        places = torch.arange(1, count, device=along.device) * len(along) // count
        return Slabs(axis, box[axis], along[places], length)

    def _along(self, positions: Tensor) -> Tensor:
        """A float64 copy, inside the box."""
        along = positions[:, self.axis].to(
            torch.float64, copy=True, memory_format=torch.contiguous_format
        )
        low, high = (value.item() for value in along.aminmax()) if len(along) else (0, 0)
        if not math.isfinite(low + high):
            raise ValueError("positions contain NaN or infinity; remove those particles")
        # The margin in `reach` covers float64's rounding up to here.
        if max(-low, high) + self.period > 1e12 * self.length:
            raise ValueError(
                "slabs cannot resolve a linking_length 10^12 times below the positions"
            )
        if self.period and not 0 <= low <= high < self.period:
            along.remainder_(self.period)
        return along

    def _plain_owners(self, positions: Tensor, lower: Tensor, reach: float) -> Tensor:
        """From a table of equal steps; -1 for the few near the `lower` face of a slab."""
        faces = self.edges.tolist() or [0.0]
        low, high = (0, self.period) if self.period else (faces[0] - reach, faces[-1] + 2 * reach)
        step = (high - low) / STEPS or reach
        # A step to either side allows for rounding. The table's ends take in all beyond them.
        bounds = low + step * torch.arange(-1, STEPS + 2, device=lower.device).double()
        bounds[0], bounds[-1] = -math.inf, math.inf
        slab = torch.bucketize(bounds[3:], lower[1:], right=True, out_int32=True)
        table = torch.where(bounds[:-3] >= gather(lower + reach, slab), slab, -1)
        owner = table.new_empty(len(positions))
        for part, out in zip(positions.split(CHUNK), owner.split(CHUNK), strict=True):
            steps = self._along(part).sub_(low).div_(step).clamp_(0, STEPS - 1)
            torch.index_select(table, 0, steps.int(), out=out)
        return owner

    def routes(self, positions: Tensor) -> Routes:
        """Of two friends, the upper one is always in the lower one's slab, or a ghost there."""
        count, reach = len(self.edges) + 1, 1.01 * self.length
        edges = self.edges.to(positions.device)
        lower = torch.cat([edges.new_tensor([0 if self.period else -math.inf]), edges])
        owner = self._plain_owners(positions, lower, reach)
        near = (owner < 0).nonzero()[:, 0]
        along = self._along(gather(positions, near))
        owner[near] = torch.bucketize(along, edges, right=True, out_int32=True)
        back = along - reach
        wraps = (back < 0) & (self.period > 0)
        first = (
            torch.bucketize(back + wraps * back.new_tensor(self.period), edges, right=True)
            - count * wraps
        )
        copies = (owner[near] - first).clamp(0, count - 1)
        ghost = near.repeat_interleave(copies)
        steps = torch.arange(len(ghost), device=near.device) - (
            copies.cumsum(0) - copies
        ).repeat_interleave(copies)
        return Routes(owner, ghost, (owner[ghost] - 1 - steps) % count)
