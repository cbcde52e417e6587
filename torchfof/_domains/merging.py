"""Merges the catalogs of many ranks or passes into one file. No process holds all rows."""

import math
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from torchfof._data.catalog import COLUMNS, MEMBER_COLUMNS, HaloCatalog
from torchfof._domains.bins import DiskBins, MemoryBins
from torchfof._domains.budget import Budget
from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.packing import Layout, Table
from torchfof._domains.sorting import radix_argsort
from torchfof._domains.writer import Summary, in_order, writing
from torchfof._ops.ragged import gather, offsets_of
from torchfof._progress import progress_bar

WINDOW_BYTES = 1 << 25  # the most that the first rank writes at a time
HALO_BYTES = 130  # an upper bound on the memory that sorting takes for each halo


def _rows_and_offsets(
    comm: Communicator, size: Tensor, first_member: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Returns each halo's row and member offset: the largest first, ties by first member."""
    # After this exchange, the haloes of each size are sorted across the ranks by first member.
    plan = ExchangePlan.to_ranks(comm, first_member // math.ceil(max(count, 1) / comm.size))
    size, first_member = plan.send(size), plan.send(first_member)
    sizes = torch.cat(comm.all_gather(size.unique())).unique()
    size_class, sizes = len(sizes) - 1 - torch.searchsorted(sizes, size), sizes.flip(0)
    own_counts = size_class.bincount(minlength=len(sizes))
    order = first_member.argsort(stable=True)
    order = gather(order, radix_argsort(gather(size_class, order), len(sizes)))
    shift = comm.exclusive_scan(own_counts) - offsets_of(own_counts)[:-1]
    among_equals = order.argsort() + gather(shift, size_class)
    total_counts = comm.all_reduce(own_counts)
    row = gather(offsets_of(total_counts), size_class) + among_equals
    offset = gather(offsets_of(total_counts * sizes), size_class) + among_equals * size
    unsort = plan.rows.argsort()
    return gather(plan.send_back(row), unsort), gather(plan.send_back(offset), unsort)


def _bins(name: str, layout: Layout, budget: Budget | None) -> MemoryBins:
    empty = layout.empty()
    return MemoryBins(empty) if budget is None else DiskBins(budget.folder, name, empty)


class _Stream:
    """A table of haloes or members, held by piece and then by window of the output file."""

    def __init__(self, name: str, like: Table, budget: Budget | None) -> None:
        self.names, self.layout = list(like), Layout(like)
        self.slotted = Layout(like | {"slot": torch.empty(0, dtype=torch.int64)})
        self.pieces = _bins(name, self.layout, budget)
        self.windows = _bins(f"{name}-slotted", self.slotted, budget)
        free_bytes = WINDOW_BYTES if budget is None else min(WINDOW_BYTES, budget.free_bytes // 8)
        self.window = max(free_bytes // self.slotted.dtype.itemsize, 1)

    def piece(self, number: int) -> Table:
        return self.layout.unpack(self.pieces.read(number))

    def file_by_slot(self, table: Table, slots: Tensor) -> None:
        """Files each row under the window that holds its slot in the file. `slots` ascend."""
        records = self.slotted.pack(table | {"slot": slots})
        self.windows.scatter(records, (slots // self.window).bincount())

    def on_first_rank(self, comm: Communicator, begin: int) -> Table:
        records = self.windows.read(begin // self.window)
        send_counts = [len(records)] + [0] * (comm.size - 1)
        records = comm.exchange(records, send_counts, comm.exchange_counts(send_counts))
        records = in_order(self.slotted.column(records, "slot"), begin, records)
        return {name: self.slotted.column(records, name) for name in self.names}


class Merger:
    """Collects catalogs like `empty_catalog`, whose members index a file of `count` particles.

    They wait in scratch files if there is a `budget`, and otherwise in memory.
    """

    def __init__(
        self, comm: Communicator, empty_catalog: HaloCatalog, count: int, budget: Budget | None
    ) -> None:
        self.comm, self.empty_catalog, self.count, self.budget = comm, empty_catalog, count, budget
        rows, members = self._tables(empty_catalog)
        self.rows = _Stream("rows", rows, budget)
        self.members = _Stream("members", members, budget)
        self.sort_keys: list[Tensor] = []

    @staticmethod
    def _tables(piece: HaloCatalog) -> tuple[Table, Table]:
        rows = {name: piece[name] for name in piece.columns}
        lists = {name: getattr(piece, name) for name in MEMBER_COLUMNS}
        offsets = cast(Tensor, piece.member_offset)[:-1]
        return rows | {"offset": offsets}, {n: x for n, x in lists.items() if x is not None}

    def add(self, piece: HaloCatalog) -> None:
        rows, members = self._tables(piece)
        for stream, table in ((self.rows, rows), (self.members, members)):
            stream.pieces.append(len(self.sort_keys), stream.layout.pack(table))
        first = gather(members["member_index"], rows["offset"])
        self.sort_keys.append(torch.stack([piece.size, first], 1).cpu())

    def _sort_pieces(self) -> list[int]:
        """Files all rows by window. Returns the numbers of haloes, members and satellites."""
        lengths = [len(sort_keys) for sort_keys in self.sort_keys]
        if self.budget is not None:
            self.budget.require(sum(lengths) * HALO_BYTES, f"{sum(lengths)} haloes")
        no_keys = torch.empty(0, 2, dtype=torch.int64)
        size, first = torch.cat([no_keys, *self.sort_keys]).T.contiguous()
        row, offset = _rows_and_offsets(self.comm, size, first, self.count)
        satellites = 0
        pieces = zip(row.split(lengths), offset.split(lengths), strict=True) if lengths else ()
        for number, (rows, offsets) in enumerate(pieces):
            table = self.rows.piece(number)
            shift = (offsets - table["offset"]).repeat_interleave(table["size"])
            self.members.file_by_slot(self.members.piece(number), shift + torch.arange(len(shift)))
            for name in (name for name in self.empty_catalog.columns if COLUMNS[name].own_rows):
                table[name] = torch.where(table[name] >= 0, rows[table[name]], -1)
            satellites += int((table["host"] >= 0).sum()) if "host" in table else 0
            self.rows.file_by_slot(table | {"offset": offsets}, rows)
        return self.comm.all_reduce(torch.tensor([len(size), int(size.sum()), satellites])).tolist()

    def write(self, path: Path) -> Summary:
        """Writes the catalog file. Only on the first rank does the summary hold rows."""
        comm, head = self.comm, self.empty_catalog
        halos, members, satellites = self._sort_pieces()
        with (
            writing(comm, path, self.empty_catalog, self.count, halos, members) as writer,
            progress_bar("Writing", halos + members, "rows", comm.rank == 0) as bar,
        ):
            for stream, total in ((self.rows, halos), (self.members, members)):
                for begin in range(0, total, stream.window):
                    table = stream.on_first_rank(comm, begin)
                    if writer is not None:
                        writer.write(begin, table)
                    if stream is self.rows and begin == 0:
                        head = head._with({name: table[name] for name in head.columns})
                    bar.update(min(stream.window, total - begin))
        return Summary(head, halos, satellites)
