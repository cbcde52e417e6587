"""A grid over the first three axes. A region of any shape is a flat mask of its cells."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._domains.sorting import radix_argsort
from torchfof._ops.geometry import Box
from torchfof._ops.ragged import gather

TILE_PARTICLES, TILE_SIDE, MAX_TILES, MAX_STEPS = 1 << 18, 16, 8, 1 << 16
"""A tile is TILE_SIDE cells wide, and an axis has up to MAX_TILES of them."""
SLACK = 1.001
"""A radius is multiplied by this, to allow for rounding."""


@dataclass(frozen=True)
class _Axis:
    """One axis, in equal steps that form cells of equal counts. Open ends reach to infinity."""

    low: float
    step: float
    periodic: bool
    cell_of_step: Tensor

    @staticmethod
    def balanced(sample: Tensor, period: float, length: float, cells: int) -> "_Axis":
        x = (sample % period if period else sample).sort().values
        outliers = len(x) // 1000
        low = 0.0 if period else x[outliers].item()
        span = period or max(x[-1 - outliers].item() - low, length)
        steps = int(min(max(span / (1.01 * length), 1), MAX_STEPS))
        edges = (x[torch.arange(1, cells) * len(x) // cells] - low) * (steps / span)
        cell = torch.bucketize(torch.arange(steps), edges.round().long(), right=True)
        return _Axis(low, span / steps, period > 0, cell.unique(return_inverse=True)[1].int())

    @property
    def cells(self) -> int:
        return int(self.cell_of_step[-1]) + 1

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each coordinate's cell, and how many periods it lies above the box."""
        count, steps = len(self.cell_of_step), (x.double() - self.low).div_(self.step).floor_()
        periods = (steps / count).floor_() if self.periodic else torch.zeros_like(steps)
        steps = steps.sub_(periods, alpha=count).clamp_(0, count - 1)
        return gather(self.cell_of_step, steps.int()), periods


class Grid:
    """A grid on the CPU, with narrow cells where a sample of the `count` positions is dense.

    Attributes:
        narrowest: the smallest width of a cell, which exceeds `length` if the box allows.
    """

    def __init__(self, sample: Tensor, count: int, box: Box, length: float) -> None:
        box = box[:3]
        sample = torch.cat([sample.double().nan_to_num(0, 0, 0), torch.zeros(1, sample.shape[1])])
        tiles = min(max(math.ceil((count / TILE_PARTICLES) ** (1 / len(box))), 1), MAX_TILES)
        self.axes = [
            _Axis.balanced(x, period, length, TILE_SIDE * tiles)
            for x, period in zip(sample.T, box, strict=False)
        ]
        self.shape = tuple(axis.cells for axis in self.axes)
        self.size = math.prod(self.shape)
        self.narrowest = min(
            axis.step * int(axis.cell_of_step.bincount().min()) for axis in self.axes
        )

    def cells(self, positions: Tensor) -> Tensor:
        """Returns int32 [N], the flat index of each position's cell."""
        if not positions.isfinite().all():
            raise ValueError("positions contain NaN or infinity; remove those particles")
        cells = torch.zeros(len(positions), dtype=torch.int32)
        for part, flat in zip(positions.split(1 << 16), cells.split(1 << 16), strict=True):
            for axis, x in zip(self.axes, part.T, strict=False):
                flat.mul_(axis.cells).add_(axis.locate(x)[0])
        return cells

    def tiles(self) -> Tensor:
        """Returns the index of each cell's tile."""
        tile = torch.zeros((), dtype=torch.int32)
        for cells in self.shape:
            tile = tile[..., None] * MAX_TILES + torch.arange(cells).int() // TILE_SIDE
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
        """Splits a mask across its longest side, with `share` of the counts in the first half.

        Neither half is empty if the mask has two cells or more.
        """
        if len(coordinates := mask.view(self.shape).nonzero()) < 2:
            return mask, torch.zeros_like(mask)
        x = coordinates[:, (coordinates.amax(0) - coordinates.amin(0)).argmax()]
        cells = gather(mask.nonzero()[:, 0], radix_argsort(x, max(self.shape)))
        below = gather(counts, cells).cumsum(0)
        cut = min(max(int((below <= share * below[-1].item()).sum()), 1), len(cells) - 1)
        return self.mask(cells[:cut]), self.mask(cells[cut:])

    def touches(self, mask: Tensor, centers: Tensor, radii: Tensor) -> Tensor:
        """Returns bool [K]: whether the cube around each ball meets a cell of the mask."""
        # Each entry counts the mask's cells before it on all axes.
        summed_area = torch.nn.functional.pad(mask.view(self.shape).int(), (1, 0) * len(self.shape))
        for dim in range(summed_area.dim()):
            summed_area = summed_area.cumsum(dim, dtype=torch.int32)
        parts = zip(centers.split(1 << 16), radii.split(1 << 16), strict=True)
        return torch.cat([self._cells_in_cubes(summed_area, *part) > 0 for part in parts])

    def _cells_in_cubes(self, summed_area: Tensor, centers: Tensor, radii: Tensor) -> Tensor:
        terms = []
        for axis, x, stride in zip(self.axes, centers.T, summed_area.stride(), strict=False):
            period = axis.step * len(axis.cell_of_step) if axis.periodic else math.inf
            reach = (SLACK * radii.double()).clamp(max=period)
            (first, before), (last, after) = (axis.locate(x + sign * reach) for sign in (-1, 1))
            end = (last + 1 + axis.cells * (after - before).int()).minimum(first + axis.cells)
            inside, wrapped = end.clamp(max=axis.cells), (end - axis.cells).clamp(min=0)
            terms.append([(1, inside * stride), (-1, first * stride), (1, wrapped * stride)])
        count = torch.zeros(len(centers), dtype=torch.int32)
        for corner in itertools.product(*terms):
            signs, strides = zip(*corner, strict=True)
            corner_count = gather(summed_area.flatten(), sum(strides[1:], strides[0]))
            count.add_(corner_count, alpha=math.prod(signs))
        return count
