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
    """The particles of a block of cells and of the ghost cells around it, on the CPU.

    Attributes:
        index, cell: each particle's index in the file, and its cell in the grid.
        block: a mask of the cells that are finished in this region. `defer` shrinks it.
    """

    def __init__(self, store: Store, block: Tensor, margin: int) -> None:
        self.grid, self.block = store.grid, block
        fetched = self.grid.widened(block, margin)
        self.snapshot, self.index, self.cell = store.fetch(fetched)
        self._missing = ~fetched & (store.counts > 0)

    def may_miss(self, centers: Tensor, radii: Tensor) -> Tensor:
        """Returns bool [K]: whether each ball may hold a particle that the region lacks."""
        return self.grid.touches(self._missing, centers, radii)

    def near_missing(self, particles: Tensor, radii: Tensor) -> Tensor:
        """Returns those of the particles that may have a missing one within their radius."""
        at_edge = gather(self.grid.widened(self._missing, 1), gather(self.cell, particles))
        doubtful = (at_edge | (SLACK * radii > self.grid.narrowest)).nonzero()[:, 0]
        particles = gather(particles, doubtful)
        centers = gather(self.snapshot.positions, particles)
        return particles[self.may_miss(centers, gather(radii, doubtful))]

    def defer(self, cells: Tensor) -> None:
        """Leaves these cells to a later round, which has a wider margin."""
        self.block = self.block & ~self.grid.mask(cells)


def for_each_region(store: Store, description: str, step: Callable[[Region], None]) -> None:
    """Calls `step` until each cell has been in the block of a region that did not defer it."""
    comm, pending, margin = store.comm, store.counts > 0, 1
    with progress_bar(description, store.count, shown=comm.rank == 0) as bar:
        while pending.any():
            deferred = torch.zeros_like(pending)
            for block in store.blocks(pending, margin):
                region = Region(store, block, margin)
                if block.any():
                    step(region)
                deferred |= block & ~region.block
                bar.update(int(comm.all_reduce((store.counts * region.block).sum())))
                del region
            pending = comm.all_reduce(deferred.byte(), "MAX").bool()
            margin = math.ceil(1.5 * margin)
