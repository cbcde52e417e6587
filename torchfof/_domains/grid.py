"""Cells over the first three axes, in which regions of any shape are drawn as flat masks."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._domains.sorting import order_of
from torchfof._ops.geometry import Box
from torchfof._ops.ragged import gather

TILE_PARTICLES, TILE_SIDE, MOST_TILES, MOST_STEPS = 1 << 18, 16, 8, 1 << 16
"""A tile is TILE_SIDE cells wide, and an axis has up to MOST_TILES of them."""
SLACK = 1.001
"""Of a radius, for rounding."""


@dataclass(frozen=True)
class _Axis:
    """Equal steps, gathered into cells of equal counts. An open axis's end cells are endless."""

    low: float
    step: float
    periodic: bool
    cell_of_step: Tensor

    @staticmethod
    def balanced(sample: Tensor, period: float, length: float, cells: int) -> "_Axis":
        along = (sample % period if period else sample).sort().values
        outliers = len(along) // 1000
        low = 0.0 if period else along[outliers].item()
        span = period or max(along[-1 - outliers].item() - low, length)
        steps = int(min(max(span / (1.01 * length), 1), MOST_STEPS))
        edges = (along[torch.arange(1, cells) * len(along) // cells] - low) * (steps / span)
        cell = torch.bucketize(torch.arange(steps), edges.round().long(), right=True)
        return _Axis(low, span / steps, period > 0, cell.unique(return_inverse=True)[1].int())

    @property
    def cells(self) -> int:
        return int(self.cell_of_step[-1]) + 1

    def locate(self, along: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's cell, and how many periods it lies above the box."""
        count, steps = len(self.cell_of_step), (along.double() - self.low).div_(self.step).floor_()
        turns = (steps / count).floor_() if self.periodic else torch.zeros_like(steps)
        steps = steps.sub_(turns, alpha=count).clamp_(0, count - 1)
        return gather(self.cell_of_step, steps.int()), turns


class Grid:
    """Narrow cells where a sample of the `count` positions is dense. All is on the CPU.

    Attributes:
        narrowest: the least width of a cell; more than `length` if the box allows.
    """

    def __init__(self, sample: Tensor, count: int, box: Box, length: float) -> None:
        box = box[:3]
        sample = torch.cat([sample.double().nan_to_num(0, 0, 0), torch.zeros(1, sample.shape[1])])
        tiles = min(max(math.ceil((count / TILE_PARTICLES) ** (1 / len(box))), 1), MOST_TILES)
        self.axes = [
            _Axis.balanced(along, period, length, TILE_SIDE * tiles)
            for along, period in zip(sample.T, box, strict=False)
        ]
        self.shape = tuple(axis.cells for axis in self.axes)
        self.size = math.prod(self.shape)
        self.narrowest = min(
            axis.step * int(axis.cell_of_step.bincount().min()) for axis in self.axes
        )

    def cells(self, positions: Tensor) -> Tensor:
        """int32 [N]."""
        if not positions.isfinite().all():
            raise ValueError("positions contain NaN or infinity; remove those particles")
        cells = torch.zeros(len(positions), dtype=torch.int32)
        for part, flat in zip(positions.split(1 << 16), cells.split(1 << 16), strict=True):
            for axis, along in zip(self.axes, part.T, strict=False):
                flat.mul_(axis.cells).add_(axis.locate(along)[0])
        return cells

    def tiles(self) -> Tensor:
        """The tile of each cell."""
        tile = torch.zeros((), dtype=torch.int32)
        for cells in self.shape:
            tile = tile[..., None] * MOST_TILES + torch.arange(cells).int() // TILE_SIDE
        return tile.flatten()

    def mask(self, cells: Tensor) -> Tensor:
        return torch.zeros(self.size, dtype=torch.bool).index_fill_(0, cells.long(), True)

    def widened(self, mask: Tensor, layers: int) -> Tensor:
        mask = mask.view(self.shape)
        for axis, cells in enumerate(self.shape):
            for _ in range(min(layers, cells // 2)):
                mask = mask | mask.roll(1, axis) | mask.roll(-1, axis)
        return mask.flatten()

    def halves(self, mask: Tensor, counts: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """Cuts across the longest side, with `share` of the counts below. Two cells do part."""
        if len(places := mask.view(self.shape).nonzero()) < 2:
            return mask, torch.zeros_like(mask)
        along = places[:, (places.amax(0) - places.amin(0)).argmax()]
        cells = gather(mask.nonzero()[:, 0], order_of(along, max(self.shape)))
        below = gather(counts, cells).cumsum(0)
        cut = min(max(int((below <= share * below[-1].item()).sum()), 1), len(cells) - 1)
        return self.mask(cells[:cut]), self.mask(cells[cut:])

    def touches(self, mask: Tensor, centers: Tensor, radii: Tensor) -> Tensor:
        """bool [K]: whether the cube around each ball meets a cell of the mask."""
        # Each entry counts the mask's cells before it on all axes.
        table = torch.nn.functional.pad(mask.view(self.shape).int(), (1, 0) * len(self.shape))
        for dim in range(table.dim()):
            table = table.cumsum(dim, dtype=torch.int32)
        parts = zip(centers.split(1 << 16), radii.split(1 << 16), strict=True)
        return torch.cat([self._count(table, *part) > 0 for part in parts])

    def _count(self, table: Tensor, centers: Tensor, radii: Tensor) -> Tensor:
        terms = []
        for axis, along, stride in zip(self.axes, centers.T, table.stride(), strict=False):
            period = axis.step * len(axis.cell_of_step) if axis.periodic else math.inf
            reach = (SLACK * radii.double()).clamp(max=period)
            (first, before), (last, after) = (axis.locate(along + way * reach) for way in (-1, 1))
            end = (last + 1 + axis.cells * (after - before).int()).minimum(first + axis.cells)
            inside, wrapped = end.clamp(max=axis.cells), (end - axis.cells).clamp(min=0)
            terms.append([(1, inside * stride), (-1, first * stride), (1, wrapped * stride)])
        count = torch.zeros(len(centers), dtype=torch.int32)
        for corner in itertools.product(*terms):
            signs, places = zip(*corner, strict=True)
            count.add_(gather(table.flatten(), sum(places[1:], places[0])), alpha=math.prod(signs))
        return count
