"""Merges the catalogs of many ranks or passes into one file. No process holds all rows."""

import math
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from torchfof._data.catalog import COLUMNS, MEMBER_COLUMNS, HaloCatalog
from torchfof._domains.bins import Shelf, Spill
from torchfof._domains.budget import Budget
from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.packing import Layout, Table
from torchfof._domains.sorting import order_of
from torchfof._domains.writer import Summary, in_order, writing
from torchfof._ops.ragged import gather, offsets_of
from torchfof._progress import progress_bar

WINDOW_BYTES = 1 << 25
"""What the first rank writes at a time, at most."""
HALO = 130
"""A bound on the bytes that ordering takes for each."""


def _places(team: Communicator, size: Tensor, first: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each halo's row, and where its members begin: the largest first, ties by first member."""
    # Of haloes of one size, a lower rank then has the earlier ones.
    post = ExchangePlan.to(team, first // math.ceil(max(count, 1) / team.size))
    size, first = post.send(size), post.send(first)
    sizes = torch.cat(team.gather(size.unique())).unique()
    kind, sizes = len(sizes) - 1 - torch.searchsorted(sizes, size), sizes.flip(0)
    own = kind.bincount(minlength=len(sizes))
    order = first.argsort()
    order = gather(order, order_of(gather(kind, order), len(sizes)))
    among_equals = order.argsort() + gather(team.sum_before(own) - offsets_of(own)[:-1], kind)
    every = team.reduce(own)
    row = gather(offsets_of(every), kind) + among_equals
    offset = gather(offsets_of(every * sizes), kind) + among_equals * size
    back = post.rows.argsort()
    return gather(post.answer(row), back), gather(post.answer(offset), back)


class _Stream:
    """Rows or members: kept piece by piece, and once their places are known, window by window."""

    def __init__(self, name: str, like: Table, budget: Budget | None) -> None:
        self.names, self.layout = list(like), Layout(like)
        self.placed = Layout(like | {"place": torch.empty(0, dtype=torch.int64)})
        self.pieces, self.windows = (
            Shelf(x.empty()) if budget is None else Spill(budget.folder, name + kind, x.empty())
            for kind, x in (("", self.layout), ("-placed", self.placed))
        )
        room = WINDOW_BYTES if budget is None else min(WINDOW_BYTES, budget.room // 8)
        self.window = max(room // self.placed.dtype.itemsize, 1)

    def piece(self, number: int) -> Table:
        return self.layout.unpack(self.pieces.read(number))

    def place(self, table: Table, places: Tensor) -> None:
        """`places` ascend."""
        records = self.placed.pack(table | {"place": places})
        self.windows.scatter(records, (places // self.window).bincount())

    def on_first_rank(self, team: Communicator, begin: int) -> Table:
        records = self.windows.read(begin // self.window)
        to_each = [len(records)] + [0] * (team.size - 1)
        records = team.exchange(records, to_each, team.counts_from(to_each))
        records = in_order(self.placed.column(records, "place"), begin, records)
        return {name: self.placed.column(records, name) for name in self.names}


class Merger:
    """Takes pieces with the columns of `blank`, whose members index a file of `count` particles.

    They wait in scratch files if there is a `budget`, and else in memory.
    """

    def __init__(
        self, team: Communicator, blank: HaloCatalog, count: int, budget: Budget | None
    ) -> None:
        self.team, self.blank, self.count, self.budget = team, blank, count, budget
        rows, members = self._tables(blank)
        self.rows = _Stream("rows", rows, budget)
        self.members = _Stream("members", members, budget)
        self.keys: list[Tensor] = []

    @staticmethod
    def _tables(piece: HaloCatalog) -> tuple[Table, Table]:
        rows = {name: piece[name] for name in piece.columns}
        lists = {name: getattr(piece, name) for name in MEMBER_COLUMNS}
        offsets = cast(Tensor, piece.member_offset)[:-1]
        return rows | {"offset": offsets}, {n: x for n, x in lists.items() if x is not None}

    def add(self, piece: HaloCatalog) -> None:
        rows, members = self._tables(piece)
        for stream, table in ((self.rows, rows), (self.members, members)):
            stream.pieces.append(len(self.keys), stream.layout.pack(table))
        first = gather(members["member_index"], rows["offset"])
        self.keys.append(torch.stack([piece.size, first], 1).cpu())

    def _arrange(self) -> list[int]:
        """Returns the numbers of haloes, of members and of satellites."""
        lengths = [len(keys) for keys in self.keys]
        if self.budget is not None:
            self.budget.require(sum(lengths) * HALO, f"{sum(lengths)} haloes")
        size, first = torch.cat([torch.empty(0, 2, dtype=torch.int64), *self.keys]).T.contiguous()
        row, offset = _places(self.team, size, first, self.count)
        satellites = 0
        pieces = zip(row.split(lengths), offset.split(lengths), strict=True) if lengths else ()
        for number, (rows, offsets) in enumerate(pieces):
            table = self.rows.piece(number)
            shift = (offsets - table["offset"]).repeat_interleave(table["size"])
            self.members.place(self.members.piece(number), shift + torch.arange(len(shift)))
            for name in (name for name in self.blank.columns if COLUMNS[name].own_rows):
                table[name] = torch.where(table[name] >= 0, rows[table[name]], -1)
            satellites += int((table["host"] >= 0).sum()) if "host" in table else 0
            self.rows.place(table | {"offset": offsets}, rows)
        return self.team.reduce(torch.tensor([len(size), int(size.sum()), satellites])).tolist()

    def write(self, path: Path) -> Summary:
        """Only the first rank's summary has rows."""
        team, head = self.team, self.blank
        halos, members, satellites = self._arrange()
        with (
            writing(team, path, self.blank, self.count, halos, members) as writer,
            progress_bar("Writing", halos + members, "rows", team.rank == 0) as bar,
        ):
            for stream, total in ((self.rows, halos), (self.members, members)):
                for begin in range(0, total, stream.window):
                    table = stream.on_first_rank(team, begin)
                    if writer is not None:
                        writer.write(begin, table)
                    if stream is self.rows and begin == 0:
                        head = head._with({name: table[name] for name in head.columns})
                    bar.update(min(stream.window, total - begin))
        return Summary(head, halos, satellites)
