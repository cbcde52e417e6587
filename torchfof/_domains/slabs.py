"""Slabs across one axis, each with a layer of ghost particles beyond its upper face."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._ops.geometry import Box
from torchfof._ops.ragged import gather

STEPS = 1 << 16  # entries of the lookup table from coordinates to slabs
CHUNK = 1 << 19  # particles that are looked up at a time


@dataclass(frozen=True)
class SlabAssignment:
    owner: Tensor
    """int32 [N], each particle's slab."""
    ghost: Tensor
    """The indices of the particles that other slabs need, once for each such slab, ascending."""
    ghost_slab: Tensor
    """The slab that needs each entry of `ghost`."""


@dataclass(frozen=True)
class Slabs:
    axis: int
    period: float
    edges: Tensor
    """float64, the coordinates of the faces between slabs."""
    linking_length: float

    @staticmethod
    def balanced(sample: Tensor, count: int, box: Box, linking_length: float) -> "Slabs":
        """Cuts the longest axis into `count` slabs with equal shares of the sampled positions."""
        sample = sample if len(sample) else sample.new_zeros(1, len(box))
        sample = sample.double().nan_to_num(0, 0, 0)
        spans = (sample.amax(0) - sample.amin(0)).tolist()
        extents = [min(period or span, span) for period, span in zip(box, spans, strict=True)]
        # Files tend to be ordered along the first axis, so it is kept if it nearly ties.
        axis = next(k for k, extent in enumerate(extents) if extent >= 0.9 * max(extents))
        x = (sample[:, axis] % box[axis] if box[axis] else sample[:, axis]).sort().values
        quantiles = torch.arange(1, count, device=x.device) * len(x) // count
        return Slabs(axis, box[axis], x[quantiles], linking_length)

    def _coordinates(self, positions: Tensor) -> Tensor:
        """Returns the coordinates across the slabs, as a float64 copy wrapped into the box."""
        x = positions[:, self.axis].to(
            torch.float64, copy=True, memory_format=torch.contiguous_format
        )
        low, high = (value.item() for value in x.aminmax()) if len(x) else (0, 0)
        if not math.isfinite(low + high):
            raise ValueError("positions contain NaN or infinity; remove those particles")
        # Up to this ratio, the ghost layer's margin of 1 % covers float64's rounding.
        if max(-low, high) + self.period > 1e12 * self.linking_length:
            raise ValueError(
                "slabs cannot resolve a linking_length 10^12 times below the positions"
            )
        if self.period and not 0 <= low <= high < self.period:
            x.remainder_(self.period)
        return x

    def _interior_owners(self, positions: Tensor, faces_below: Tensor, width: float) -> Tensor:
        """Looks up each particle's slab in a table; -1 for the few near a slab's lower face."""
        faces = self.edges.tolist() or [0.0]
        low, high = (0, self.period) if self.period else (faces[0] - width, faces[-1] + 2 * width)
        step = (high - low) / STEPS or width
        # A step to either side allows for rounding. The table's ends take in all beyond them.
        bounds = low + step * torch.arange(-1, STEPS + 2, device=faces_below.device).double()
        bounds[0], bounds[-1] = -math.inf, math.inf
        slab = torch.bucketize(bounds[3:], faces_below[1:], right=True, out_int32=True)
        table = torch.where(bounds[:-3] >= gather(faces_below + width, slab), slab, -1)
        owner = table.new_empty(len(positions))
        for part, out in zip(positions.split(CHUNK), owner.split(CHUNK), strict=True):
            steps = self._coordinates(part).sub_(low).div_(step).clamp_(0, STEPS - 1)
            torch.index_select(table, 0, steps.int(), out=out)
        return owner

    def assign(self, positions: Tensor) -> SlabAssignment:
        """Assigns slabs and ghosts. The upper of two friends is always in the lower one's slab."""
        count, width = len(self.edges) + 1, 1.01 * self.linking_length
        edges = self.edges.to(positions.device)
        faces_below = torch.cat([edges.new_tensor([0 if self.period else -math.inf]), edges])
        owner = self._interior_owners(positions, faces_below, width)
        near = (owner < 0).nonzero()[:, 0]
        x = self._coordinates(gather(positions, near))
        owner[near] = torch.bucketize(x, edges, right=True, out_int32=True)
        # A particle is a ghost in every other slab that lies within the ghost layer's width below.
        below = x - width
        wraps = (below < 0) & (self.period > 0)
        below = below + wraps * below.new_tensor(self.period)
        lowest_slab = torch.bucketize(below, edges, right=True) - count * wraps
        copies = (owner[near] - lowest_slab).clamp(0, count - 1)
        ghost = near.repeat_interleave(copies)
        first_copy = (copies.cumsum(0) - copies).repeat_interleave(copies)
        slabs_down = 1 + torch.arange(len(ghost), device=near.device) - first_copy
        return SlabAssignment(owner, ghost, (owner[ghost] - slabs_down) % count)
