"""Works through a snapshot block by block, with margins that grow where they prove too narrow."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfof._domains.grid import SLACK
from torchfof._domains.stores import Store
from torchfof._ops.ragged import gather
from torchfof._progress import progress_bar


class Region:
    """The particles of a block of cells and of the margin around it, on the CPU.

    Attributes:
        index, cell: of each particle, in the file and in the grid.
        block: a mask of the cells that are settled here; `put_off` shrinks it.
    """

    def __init__(self, store: Store, block: Tensor, margin: int) -> None:
        self.grid, self.block = store.grid, block
        held = self.grid.widened(block, margin)
        self.snapshot, self.index, self.cell = store.fetch(held)
        self._missing = ~held & (store.counts > 0)

    def lacks(self, centers: Tensor, radii: Tensor) -> Tensor:
        """bool [K]: whether each ball may hold a particle that the region does not."""
        return self.grid.touches(self._missing, centers, radii)

    def exposed(self, rows: Tensor, radii: Tensor) -> Tensor:
        """Those of the particles around which the region `lacks` some."""
        at_edge = gather(self.grid.widened(self._missing, 1), gather(self.cell, rows))
        doubtful = (at_edge | (SLACK * radii > self.grid.narrowest)).nonzero()[:, 0]
        rows = gather(rows, doubtful)
        return rows[self.lacks(gather(self.snapshot.positions, rows), gather(radii, doubtful))]

    def put_off(self, cells: Tensor) -> None:
        """Leaves these cells to a later round, which has a wider margin."""
        self.block = self.block & ~self.grid.mask(cells)


def settle(store: Store, description: str, step: Callable[[Region], None]) -> None:
    """Calls `step` until each cell has been in the block of one region that did not put it off."""
    team, pending, margin = store.team, store.counts > 0, 1
    with progress_bar(description, store.count, shown=team.rank == 0) as bar:
        while pending.any():
            later = torch.zeros_like(pending)
            for block in store.blocks(pending, margin):
                region = Region(store, block, margin)
                if block.any():
                    step(region)
                later |= block & ~region.block
                bar.update(int(team.reduce((store.counts * region.block).sum())))
                del region
            pending, margin = team.reduce(later.byte(), "MAX").bool(), math.ceil(1.5 * margin)
