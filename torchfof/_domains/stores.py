"""A snapshot filed by cells, from which any region is fetched: from other ranks, or from disk."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot, WholeBox
from torchfof._domains.bins import Spill
from torchfof._domains.budget import Budget
from torchfof._domains.communicator import Communicator
from torchfof._domains.grid import MOST_TILES, Grid
from torchfof._domains.packing import Layout, Table
from torchfof._domains.slabs_on_ranks import sample_over_ranks
from torchfof._domains.sorting import order_of
from torchfof._io.snapshots.reader import FIELDS, SnapshotFile
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

REGION_PARTICLE = 300
"""A bound on the bytes that a search takes for each, beyond two copies of its record."""
LARGEST_REGION = 1 << 30
MOST_TURNS, SMALLEST_TURN = 4, 1 << 18
"""A rank searches its part in turns, which takes less memory, of so many particles or more."""


def _table(part: Snapshot, start: int, grid: Grid) -> Table:
    given = {name: getattr(part, name) for name in (*FIELDS, "primary")}
    table = {name: values for name, values in given.items() if values is not None}
    index = torch.arange(start, start + len(part))
    return table | {"index": index, "cell": grid.cells(part.positions)}


class Store(ABC):
    """All is on the CPU.

    Attributes:
        counts: of the particles in each cell.
        mass: of all particles.
        linked: the number of those that are not attached.
    """

    def __init__(
        self, team: Communicator, source: SnapshotFile, sample: Tensor, length: float
    ) -> None:
        self.team, self.count, self._nothing = team, source.count, source.read(0, 0)
        self.grid = Grid(sample, source.count, source.box, length)
        self.layout = Layout(_table(self._nothing, 0, self.grid))
        self.counts = torch.zeros(self.grid.size, dtype=torch.int64)
        self.mass, self.linked = 0.0, 0

    def _admit(self, part: Snapshot, start: int) -> tuple[Tensor, Tensor]:
        """Its records and their cells."""
        table = _table(part, start, self.grid)
        self.counts += table["cell"].bincount(minlength=self.grid.size)
        self.linked += len(part) if part.primary is None else int(part.primary.sum())
        if part.masses is not None:
            self.mass += part.masses.sum(dtype=torch.float64).item()
        return self.layout.pack(table), table["cell"]

    @abstractmethod
    def blocks(self, cells: Tensor, margin: int) -> Iterator[Tensor]:
        """This process's share of a mask, in parts that it can search with a margin of cells."""

    @abstractmethod
    def _records(self, cells: Tensor) -> Tensor:
        """Of the particles in a mask, in any order."""

    def fetch(self, cells: Tensor) -> tuple[Snapshot, Tensor, Tensor]:
        """The particles in a mask in the order of the file; their places in it, and their cells."""
        records = self._records(cells)
        # NumPy's stable sort merges the runs that are in order already.
        order = self.layout.column(records, "index").numpy().argsort(kind="stable")
        records = gather(records, torch.from_numpy(order))
        table = self.layout.unpack(records)
        index, cell = table.pop("index"), table.pop("cell")
        return self.nothing._with(table), index, cell

    @property
    def nothing(self) -> Snapshot:
        """The snapshot without its particles, with the totals of the whole box."""
        whole_box = WholeBox(self.mass, self.count, self.linked)
        return dataclasses.replace(self._nothing, _whole_box=whole_box)


class OnRanks(Store):
    """Each rank keeps the particles from `start` on that it has read, and serves the others."""

    def __init__(
        self, team: Communicator, source: SnapshotFile, own: Snapshot, start: int, length: float
    ) -> None:
        super().__init__(team, source, sample_over_ranks(team, own.positions), length)
        self.records, cell = self._admit(own, start)
        self.in_cells = RaggedLists(order_of(cell, self.grid.size).int(), offsets_of(self.counts))
        self.counts = team.reduce(self.counts)
        self.mass = sum(team.gather_values(self.mass))
        self.linked = sum(team.gather_values(self.linked))

    def blocks(self, cells: Tensor, margin: int) -> Iterator[Tensor]:
        """As many on every rank, so some may be empty."""
        share = int((self.counts * cells).sum()) // self.team.size
        turns = min(max(share // SMALLEST_TURN, 1), MOST_TURNS)
        own = range(self.team.rank * turns, (self.team.rank + 1) * turns)

        def among(cells: Tensor, numbers: range) -> Iterator[Tensor]:
            if len(numbers) == 1:
                yield cells
                return
            cut = len(numbers) // 2
            halves = self.grid.halves(cells, self.counts, cut / len(numbers))
            for half, part in zip(halves, (numbers[:cut], numbers[cut:]), strict=True):
                if part.start < own.stop and own.start < part.stop:
                    yield from among(half, part)

        return among(cells, range(self.team.size * turns))

    def _records(self, cells: Tensor) -> Tensor:
        wanted = self.team.gather(cells.nonzero()[:, 0].int())
        rows = [self.in_cells.take(of_rank.long()).members for of_rank in wanted]
        to_each = [len(of_rank) for of_rank in rows]
        outgoing = gather(self.records, torch.cat(rows))
        return self.team.exchange(outgoing, to_each, self.team.counts_from(to_each))


class OnDisk(Store):
    """A scratch file for each tile of cells."""

    def __init__(self, budget: Budget, length: float) -> None:
        super().__init__(Communicator(alone=True), budget.source, budget.sample(), length)
        self.budget, self.tiles = budget, self.grid.tiles()
        self.files = Spill(budget.folder, "tile", self.layout.empty())
        for start, part in budget.read("Sorting into cells"):
            records, cell = self._admit(part, start)
            tile = gather(self.tiles, cell)
            self.files.scatter(gather(records, order_of(tile, MOST_TILES**3)), tile.bincount())

    def blocks(self, cells: Tensor, margin: int) -> Iterator[Tensor]:
        load = int((self.counts * self.grid.widened(cells, margin)).sum())
        cost = REGION_PARTICLE + 2 * self.layout.dtype.itemsize
        parts = math.ceil(load / min(self.budget.room / cost, LARGEST_REGION))
        if parts <= 1 or cells.sum() == 1:
            self.budget.require(load * cost, f"a group with its surroundings, {load} particles")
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
