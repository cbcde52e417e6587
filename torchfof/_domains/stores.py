"""A snapshot filed by cells, from which any region is fetched: from other ranks, or from disk."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot, WholeBox
from torchfof._domains.bins import DiskBins
from torchfof._domains.budget import Budget
from torchfof._domains.communicator import Communicator
from torchfof._domains.grid import MAX_TILES, Grid
from torchfof._domains.packing import Layout, Table
from torchfof._domains.slabs_on_ranks import sample_over_ranks
from torchfof._domains.sorting import radix_argsort
from torchfof._io.snapshots.reader import FIELDS, SnapshotFile
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

REGION_PARTICLE_BYTES = 300
"""An upper bound on a search's memory for each particle, beyond two copies of its record."""
LARGEST_REGION = 1 << 30  # in particles
MAX_BLOCKS_PER_RANK, MIN_BLOCK_PARTICLES = 4, 1 << 18
"""A rank searches its share in several blocks, which takes less memory than all at once."""


def _table(part: Snapshot, start: int, grid: Grid) -> Table:
    given = {name: getattr(part, name) for name in (*FIELDS, "primary")}
    table = {name: values for name, values in given.items() if values is not None}
    index = torch.arange(start, start + len(part))
    return table | {"index": index, "cell": grid.cells(part.positions)}


class Store(ABC):
    """Holds the particles as packed records, by cell and on the CPU.

    Attributes:
        counts: the number of particles in each cell.
        mass, count, primary_count: the totals of the whole box, as in `WholeBox`.
    """

    def __init__(
        self, comm: Communicator, source: SnapshotFile, sample: Tensor, length: float
    ) -> None:
        self.comm, self.count, self._empty_snapshot = comm, source.count, source.read(0, 0)
        self.grid = Grid(sample, source.count, source.box, length)
        self.layout = Layout(_table(self._empty_snapshot, 0, self.grid))
        self.counts = torch.zeros(self.grid.size, dtype=torch.int64)
        self.mass, self.primary_count = 0.0, 0

    def _count_and_pack(self, part: Snapshot, start: int) -> tuple[Tensor, Tensor]:
        """Adds a chunk to the totals, and returns its records and their cells."""
        table = _table(part, start, self.grid)
        self.counts += table["cell"].bincount(minlength=self.grid.size)
        self.primary_count += len(part) if part.primary is None else int(part.primary.sum())
        if part.masses is not None:
            self.mass += part.masses.sum(dtype=torch.float64).item()
        return self.layout.pack(table), table["cell"]

    @abstractmethod
    def blocks(self, cells: Tensor, margin: int) -> Iterator[Tensor]:
        """Splits this process's share of a mask of cells into blocks that it can search."""

    @abstractmethod
    def _records(self, cells: Tensor) -> Tensor:
        """Returns the records of the particles in a mask of cells, in any order."""

    def fetch(self, cells: Tensor) -> tuple[Snapshot, Tensor, Tensor]:
        """Returns the particles in a mask of cells in file order, their indices and cells."""
        records = self._records(cells)
        # NumPy's stable sort merges the runs that are in order already.
        order = self.layout.column(records, "index").numpy().argsort(kind="stable")
        records = gather(records, torch.from_numpy(order))
        table = self.layout.unpack(records)
        index, cell = table.pop("index"), table.pop("cell")
        return self.empty_snapshot._with(table), index, cell

    @property
    def empty_snapshot(self) -> Snapshot:
        """The snapshot without its particles, with the totals of the whole box."""
        whole_box = WholeBox(self.mass, self.count, self.primary_count)
        return dataclasses.replace(self._empty_snapshot, _whole_box=whole_box)


class RankStore(Store):
    """Each rank keeps the particles from `start` on that it has read, and serves the others."""

    def __init__(
        self, comm: Communicator, source: SnapshotFile, own: Snapshot, start: int, length: float
    ) -> None:
        super().__init__(comm, source, sample_over_ranks(comm, own.positions), length)
        self.records, cell = self._count_and_pack(own, start)
        order = radix_argsort(cell, self.grid.size).int()
        self.by_cell = RaggedLists(order, offsets_of(self.counts))
        self.counts = comm.all_reduce(self.counts)
        self.mass = sum(comm.all_gather_values(self.mass))
        self.primary_count = sum(comm.all_gather_values(self.primary_count))

    def blocks(self, cells: Tensor, margin: int) -> Iterator[Tensor]:
        """Yields as many blocks on every rank, so some may be empty."""
        share = int((self.counts * cells).sum()) // self.comm.size
        per_rank = min(max(share // MIN_BLOCK_PARTICLES, 1), MAX_BLOCKS_PER_RANK)
        own = range(self.comm.rank * per_rank, (self.comm.rank + 1) * per_rank)

        def bisect(cells: Tensor, numbers: range) -> Iterator[Tensor]:
            if len(numbers) == 1:
                yield cells
                return
            cut = len(numbers) // 2
            halves = self.grid.halves(cells, self.counts, cut / len(numbers))
            for half, part in zip(halves, (numbers[:cut], numbers[cut:]), strict=True):
                if part.start < own.stop and own.start < part.stop:
                    yield from bisect(half, part)

        return bisect(cells, range(self.comm.size * per_rank))

    def _records(self, cells: Tensor) -> Tensor:
        wanted = self.comm.all_gather(cells.nonzero()[:, 0].int())
        rows = [self.by_cell.take(of_rank.long()).members for of_rank in wanted]
        send_counts = [len(of_rank) for of_rank in rows]
        outgoing = gather(self.records, torch.cat(rows))
        return self.comm.exchange(outgoing, send_counts, self.comm.exchange_counts(send_counts))


class DiskStore(Store):
    """Keeps the particles in scratch files, one for each tile of cells."""

    def __init__(self, budget: Budget, length: float) -> None:
        super().__init__(Communicator(alone=True), budget.source, budget.sample(), length)
        self.budget, self.tiles = budget, self.grid.tiles()
        self.files = DiskBins(budget.folder, "tile", self.layout.empty())
        for start, part in budget.read("Sorting into cells"):
            records, cell = self._count_and_pack(part, start)
            tile = gather(self.tiles, cell)
            self.files.scatter(gather(records, radix_argsort(tile, MAX_TILES**3)), tile.bincount())

    def blocks(self, cells: Tensor, margin: int) -> Iterator[Tensor]:
        particles = int((self.counts * self.grid.widened(cells, margin)).sum())
        particle_bytes = REGION_PARTICLE_BYTES + 2 * self.layout.dtype.itemsize
        parts = math.ceil(particles / min(self.budget.free_bytes / particle_bytes, LARGEST_REGION))
        if parts <= 1 or cells.sum() == 1:
            what = f"a group with its surroundings, {particles} particles"
            self.budget.require(particles * particle_bytes, what)
            yield cells
            return
        parts += parts // 4  # each part has a margin of its own
        for half in self.grid.halves(cells, self.counts, parts // 2 / parts):
            yield from self.blocks(half, margin)

    def _records(self, cells: Tensor) -> Tensor:
        records = rest = self.layout.empty(int((self.counts * cells).sum()))
        for tile in self.tiles[cells].unique().tolist():
            for part in self.files.stream(tile, self.budget.chunk):
                rows = gather(cells, self.layout.column(part, "cell")).nonzero()[:, 0]
                torch.index_select(part, 0, rows, out=rest[: len(rows)])
                rest = rest[len(rows) :]
        return records
