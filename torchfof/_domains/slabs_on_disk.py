"""From a snapshot to a catalog file within a memory budget.

For plain friends-of-friends, the snapshot is read in chunks and sorted into slabs on disk. Each
slab is linked and its labels go back to the chunks, which are read once more to sum the haloes.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchfof._data.catalog import with_snapshot_header
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._domains.bins import Spill
from torchfof._domains.budget import CHUNK_PARTICLE, Budget, within_budget
from torchfof._domains.communicator import Communicator
from torchfof._domains.halo_sums import Part, Totals
from torchfof._domains.labels import Mapping, halo_rows, large_groups, smallest_linked
from torchfof._domains.merging import Merger
from torchfof._domains.slabs import Slabs
from torchfof._domains.sorting import order_of
from torchfof._domains.stores import OnDisk
from torchfof._domains.whole_groups import RegionFinder, Search
from torchfof._domains.writer import Summary, in_order, writing
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._ops.library import native
from torchfof._ops.ragged import gather, offsets_of
from torchfof._progress import progress_bar

# Bounds on what each thing takes at its peak, in bytes. A slab's is for float32; float64 adds half.
SLAB_PARTICLE, BORDER_ROW, HALO = 100, 130, 450
# A slab's entry is 4 * index + one of these.
OWNED, SHARED, GHOST = 0, 1, 2


def _entries_of(labels: Tensor, start: int, ids: Tensor | None, next_place: Tensor) -> Tensor:
    """For the members in a run of the snapshot from `start` on: place in the lists, index, ID.

    The result is [M, 2 or 3], ascending. `next_place` is where each halo's list goes on.
    """
    members = (labels >= 0).nonzero()[:, 0]
    rows, order = gather(labels, members).sort(stable=True)
    members = gather(members, order)
    shift = next_place - offsets_of(rows.bincount(minlength=len(next_place)))[:-1]
    places = gather(shift, rows) + torch.arange(len(rows), device=rows.device)
    return torch.stack(
        [places, members + start, *([] if ids is None else [gather(ids, members)])], 1
    )


class _Run:
    def __init__(self, budget: Budget, device: torch.device) -> None:
        self.budget, self.device = budget, device
        self.source, self.folder, self.chunk = budget.source, budget.folder, budget.chunk
        self.labels = Spill(self.folder, "labels", torch.empty(0, 2, dtype=torch.int64))

    def sort_into_slabs(self, length: float) -> tuple[Spill, Spill, int]:
        like = self.budget.sample()
        cost = SLAB_PARTICLE * (1 + like.element_size() // 8 / 2)
        count = max(math.ceil(self.source.count * cost / (0.7 * self.budget.room)), 1)
        slabs = Slabs.balanced(like, count, self.source.box, length)
        positions, entries = (
            Spill(self.folder, "x", like),
            Spill(self.folder, "i", like.new_empty(0).long()),
        )
        sizes = torch.zeros(count, dtype=torch.int64)
        for start, part in self.budget.read("Sorting into slabs", ("positions",)):
            routes = slabs.routes(part.positions)
            own = 4 * torch.arange(start, start + len(part))
            entry = torch.cat(
                [
                    own.index_copy(0, routes.ghost, own[routes.ghost] + SHARED),
                    own[routes.ghost] + GHOST,
                ]
            )
            slab = torch.cat([routes.owner, routes.host.int()])
            entry, counts = gather(entry, order_of(slab, count)), slab.bincount(minlength=count)
            entries.scatter(entry, counts)
            positions.scatter(gather(part.positions, (entry >> 2) - start), counts)
            sizes += counts
        self.budget.require(int(sizes.max()) * cost, f"a slab of {int(sizes.max())} particles")
        return positions, entries, count

    def link_slab(
        self, positions: Tensor, entries: Tensor, length: float, least: int
    ) -> tuple[Tensor, Tensor]:
        """Spills (index, label) of possible members. Returns those at faces, and (label, size)."""
        root = native.fof(positions.to(self.device), length, self.source.box, "auto").cpu()
        del positions
        kind, index = (entries & 3).byte(), entries.bitwise_right_shift_(2)
        label = index.scatter_reduce(0, root, index, "amin")
        border = (kind != OWNED).nonzero()[:, 0]
        sizes = root.bincount(minlength=len(root))
        sizes.index_add_(0, root[border], -(kind[border] == GHOST).long())
        open_or_large = (sizes >= least).index_fill_(0, root[border], True)
        roots = (open_or_large & (sizes > 0)).nonzero()[:, 0]
        counted = torch.stack([label[roots], sizes[roots]], 1)
        del sizes
        possible = (gather(open_or_large, root) & (kind != GHOST)).nonzero()[:, 0]
        for rows in possible.split(self.chunk):
            pairs = torch.stack([gather(index, rows), gather(label, gather(root, rows))], 1)
            self.labels.scatter(pairs, (pairs[:, 0] // self.chunk).bincount())
        links = torch.stack([index[border], label[root[border]]], 1)
        return links[links[:, 0] != links[:, 1]], counted

    def link(self, length: float, least: int) -> tuple[Mapping, Mapping, Tensor]:
        """The row of each slab's labels, and of each halo's own label; and each row's size."""
        positions, entries, count = self.sort_into_slabs(length)
        results, rows = Spill(self.folder, "results", torch.empty(0, 2).long()), 0
        with progress_bar("Linking", count, "slabs") as bar:
            for slab in range(count):
                for kind, found in enumerate(
                    self.link_slab(positions.read(slab), entries.read(slab), length, least)
                ):
                    results.append(kind, found)
                    rows += len(found)
                bar.update()
        self.budget.require(
            rows * BORDER_ROW, f"the groups of {least} or more and those at the slabs' faces"
        )
        joined, counted = smallest_linked(results.read(0)), results.read(1)
        local, order = counted[:, 0].sort()
        counted = torch.stack([joined.get(local, local), counted[order, 1]], 1)
        del joined
        row_of, size = halo_rows(large_groups(counted, least))
        self.budget.require(
            len(size) * HALO + self.chunk * CHUNK_PARTICLE / 2, f"{len(size)} haloes"
        )
        row = row_of.get(counted[:, 0].contiguous(), -1)
        return Mapping(local[row >= 0], row[row >= 0]), row_of, size

    def labeled(self, description: str, rows: Mapping) -> Iterator[tuple[int, Snapshot, Tensor]]:
        for start, part in self.budget.read(description):
            pairs = self.labels.read(start // self.chunk, last_time=False)
            found = rows.get(pairs[:, 1].contiguous(), -1)
            yield (
                start,
                part,
                torch.full((len(part),), -1).index_copy_(0, pairs[:, 0] - start, found),
            )


def _in_slabs(budget: Budget, output: Path, search: Search) -> Summary:
    """Only the linking runs on the search's device."""
    run, nothing, team = (
        _Run(budget, search.device),
        budget.source.read(0, 0),
        Communicator(alone=True),
    )
    rows, row_of, size = run.link(search.length, search.least)

    def as_part(start: int, part: Snapshot, labels: Tensor) -> Part:
        return Part.of(particles_of(part), labels, torch.arange(start, start + len(part)), row_of)

    totals, offsets = Totals(team, size, particles_of(nothing)), offsets_of(size)
    names = ["member_index", *([] if nothing.ids is None else ["member_ids"])]
    windows = Spill(run.folder, "members", size.new_empty(0, 1 + len(names)))
    next_place, members = offsets[:-1].clone(), int(offsets[-1])
    for start, chunk, labels in run.labeled("Summing haloes", rows):
        # In the file's order, a halo's first member comes before the others.
        totals.anchor(part := as_part(start, chunk, labels))
        totals.add(part)
        entries = _entries_of(labels, start, chunk.ids, next_place)
        windows.scatter(entries, (entries[:, 0] // run.chunk).bincount())
        next_place += part.rows.bincount(minlength=len(size))
    catalog = totals.catalog(
        lambda: (as_part(*x) for x in run.labeled("Wide haloes", rows)), search.blank.settings
    )
    with writing(team, output, search.blank, run.source.count, len(size), members) as writer:
        assert writer is not None
        writer.write(
            0, {name: catalog[name] for name in catalog.columns} | {"offset": offsets[:-1]}
        )
        for number, begin in enumerate(range(0, members, run.chunk)):
            entries = windows.read(number)
            lists = in_order(entries[:, 0], begin, entries).T[1:]
            writer.write(begin, dict(zip(names, lists, strict=True)))
    return Summary(with_snapshot_header(catalog, nothing), len(catalog), 0)


def _in_regions(budget: Budget, output: Path, search: Search) -> Summary:
    finder = RegionFinder(OnDisk(budget, search.length), search)
    merger = Merger(finder.store.team, finder.blank, budget.source.count, budget)
    finder.run(merger.add)
    return merger.write(output)


def find_from_disk(source: SnapshotFile, output: Path, search: Search, limit: int) -> Summary:
    with within_budget(source, limit, output) as budget:
        return (_in_slabs if search.plain else _in_regions)(budget, output, search)
