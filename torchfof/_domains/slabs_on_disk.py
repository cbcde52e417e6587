"""Friends-of-friends within a memory budget, with one slab in memory at a time.

The steps are those of `slabs_on_ranks`, with scratch files in place of ranks:

1. Cut the box into slabs that each fit in memory.
2. Read the snapshot in chunks, and file each particle and its ghosts by slab.
3. Link each slab on its own, and file the labels by chunk.
4. Merge the labels that share a particle, count their members, and number the haloes.
5. Read the chunks again, to sum the haloes and list their members.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchfof._data.catalog import with_snapshot_header
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._domains.bins import DiskBins
from torchfof._domains.budget import CHUNK_PARTICLE_BYTES, Budget
from torchfof._domains.communicator import Communicator
from torchfof._domains.halo_sums import HaloSums, MemberChunk
from torchfof._domains.labels import LabelMap, halo_rows, large_groups, merge_labels
from torchfof._domains.slabs import Slabs
from torchfof._domains.sorting import radix_argsort
from torchfof._domains.whole_groups import HaloSearch
from torchfof._domains.writer import Summary, in_order, writing
from torchfof._ops.library import native
from torchfof._ops.ragged import gather, offsets_of
from torchfof._progress import progress_bar

# Upper bounds on the peak memory per item. A particle's is for float32, and float64 adds half.
SLAB_PARTICLE_BYTES, BORDER_ROW_BYTES, HALO_BYTES = 100, 130, 450
SLAB_FILL = 0.7  # the share of the free memory that an average slab takes, as slabs are uneven
# A slab lists a particle as 4 * index + one of these. A SHARED one is a ghost in another slab.
OWNED, SHARED, GHOST = 0, 1, 2


def _member_entries(labels: Tensor, start: int, ids: Tensor | None, next_slot: Tensor) -> Tensor:
    """Returns (slot in the member lists, index, ID) for the members in a chunk, by slot.

    The chunk begins at `start`, and `next_slot` is where each halo's list continues.
    """
    members = (labels >= 0).nonzero()[:, 0]
    rows, order = gather(labels, members).sort(stable=True)
    members = gather(members, order)
    shift = next_slot - offsets_of(rows.bincount(minlength=len(next_slot)))[:-1]
    slots = gather(shift, rows) + torch.arange(len(rows), device=rows.device)
    member_ids = [] if ids is None else [gather(ids, members)]
    return torch.stack([slots, members + start, *member_ids], 1)


class _SlabFiles:
    def __init__(self, budget: Budget, device: torch.device) -> None:
        self.budget, self.device = budget, device
        self.source, self.folder, self.chunk = budget.source, budget.folder, budget.chunk
        self.labels = DiskBins(self.folder, "labels", torch.empty(0, 2, dtype=torch.int64))

    def sort_into_slabs(self, length: float) -> tuple[DiskBins, DiskBins, int]:
        sample = self.budget.sample()
        particle_bytes = SLAB_PARTICLE_BYTES * (1 + sample.element_size() // 8 / 2)
        total_bytes = self.source.count * particle_bytes
        count = max(math.ceil(total_bytes / (SLAB_FILL * self.budget.free_bytes)), 1)
        slabs = Slabs.balanced(sample, count, self.source.box, length)
        positions = DiskBins(self.folder, "x", sample)
        entries = DiskBins(self.folder, "i", sample.new_empty(0).long())
        sizes = torch.zeros(count, dtype=torch.int64)
        for start, chunk in self.budget.read("Sorting into slabs", ("positions",)):
            assigned = slabs.assign(chunk.positions)
            own, ghost = 4 * torch.arange(start, start + len(chunk)), assigned.ghost
            entry = torch.cat([own.index_copy(0, ghost, own[ghost] + SHARED), own[ghost] + GHOST])
            slab = torch.cat([assigned.owner, assigned.ghost_slab.int()])
            entry = gather(entry, radix_argsort(slab, count))
            counts = slab.bincount(minlength=count)
            entries.scatter(entry, counts)
            positions.scatter(gather(chunk.positions, (entry >> 2) - start), counts)
            sizes += counts
        largest = int(sizes.max())
        self.budget.require(largest * particle_bytes, f"a slab of {largest} particles")
        return positions, entries, count

    def link_slab(
        self, positions: Tensor, entries: Tensor, length: float, min_members: int
    ) -> tuple[Tensor, Tensor]:
        """Files (index, label) of possible members. Returns merge pairs, and (label, size)."""
        root = native.fof(positions.to(self.device), length, self.source.box, "auto").cpu()
        del positions
        kind, index = (entries & 3).byte(), entries.bitwise_right_shift_(2)
        label = index.scatter_reduce(0, root, index, "amin")
        border = (kind != OWNED).nonzero()[:, 0]
        sizes = root.bincount(minlength=len(root))
        sizes.index_add_(0, root[border], -(kind[border] == GHOST).long())
        may_be_halo = (sizes >= min_members).index_fill_(0, root[border], True)
        roots = (may_be_halo & (sizes > 0)).nonzero()[:, 0]
        label_counts = torch.stack([label[roots], sizes[roots]], 1)
        del sizes
        possible = (gather(may_be_halo, root) & (kind != GHOST)).nonzero()[:, 0]
        for chunk in possible.split(self.chunk):
            pairs = torch.stack([gather(index, chunk), gather(label, gather(root, chunk))], 1)
            self.labels.scatter(pairs, (pairs[:, 0] // self.chunk).bincount())
        merge_pairs = torch.stack([index[border], label[root[border]]], 1)
        return merge_pairs[merge_pairs[:, 0] != merge_pairs[:, 1]], label_counts

    def link(self, length: float, min_members: int) -> tuple[LabelMap, LabelMap, Tensor]:
        """Returns the catalog rows of the slabs' labels and of the merged ones, and the sizes."""
        positions, entries, count = self.sort_into_slabs(length)
        results, rows = DiskBins(self.folder, "results", torch.empty(0, 2).long()), 0
        with progress_bar("Linking", count, "slabs") as bar:
            for slab in range(count):
                linked = self.link_slab(
                    positions.read(slab), entries.read(slab), length, min_members
                )
                for kind, found in enumerate(linked):
                    results.append(kind, found)
                    rows += len(found)
                del linked
                bar.update()
        what = f"the groups of {min_members} or more and those at the slabs' faces"
        self.budget.require(rows * BORDER_ROW_BYTES, what)
        merged, label_counts = merge_labels(results.read(0)), results.read(1)
        local, order = label_counts[:, 0].sort()
        label_counts = torch.stack([merged.get(local, local), label_counts[order, 1]], 1)
        del merged
        row_of_label, size = halo_rows(large_groups(label_counts, min_members))
        self.budget.require(
            len(size) * HALO_BYTES + self.chunk * CHUNK_PARTICLE_BYTES / 2, f"{len(size)} haloes"
        )
        row = row_of_label.get(label_counts[:, 0].contiguous(), -1)
        return LabelMap(local[row >= 0], row[row >= 0]), row_of_label, size

    def labeled(self, description: str, rows: LabelMap) -> Iterator[tuple[int, Snapshot, Tensor]]:
        for start, chunk in self.budget.read(description):
            pairs = self.labels.read(start // self.chunk, remove=False)
            found = rows.get(pairs[:, 1].contiguous(), -1)
            labels = torch.full((len(chunk),), -1).index_copy_(0, pairs[:, 0] - start, found)
            yield start, chunk, labels


def find_in_slabs_on_disk(budget: Budget, output: Path, search: HaloSearch) -> Summary:
    """Writes the catalog to `output`. Only the linking runs on the search's device."""
    files, empty_snapshot = _SlabFiles(budget, search.device), budget.source.read(0, 0)
    comm = Communicator(alone=True)
    rows, row_of_label, size = files.link(search.length, search.min_members)

    def members_of(start: int, part: Snapshot, labels: Tensor) -> MemberChunk:
        index = torch.arange(start, start + len(part))
        return MemberChunk.of(particles_of(part), labels, index, row_of_label)

    sums, offsets = HaloSums(comm, size, particles_of(empty_snapshot)), offsets_of(size)
    names = ["member_index", *([] if empty_snapshot.ids is None else ["member_ids"])]
    windows = DiskBins(files.folder, "members", size.new_empty(0, 1 + len(names)))
    next_slot, members = offsets[:-1].clone(), int(offsets[-1])
    for start, chunk, labels in files.labeled("Summing haloes", rows):
        # In the file's order, a halo's first member comes before the others.
        sums.anchor(part := members_of(start, chunk, labels))
        sums.add(part)
        entries = _member_entries(labels, start, chunk.ids, next_slot)
        windows.scatter(entries, (entries[:, 0] // files.chunk).bincount())
        next_slot += part.halo_rows.bincount(minlength=len(size))

    def all_members() -> Iterator[MemberChunk]:
        return (members_of(*labeled) for labeled in files.labeled("Wide haloes", rows))

    empty_catalog = search.empty_catalog
    catalog = sums.catalog(all_members, empty_catalog.settings)
    with writing(comm, output, empty_catalog, files.source.count, len(size), members) as writer:
        assert writer is not None
        columns = {name: catalog[name] for name in catalog.columns}
        writer.write(0, columns | {"offset": offsets[:-1]})
        for number, begin in enumerate(range(0, members, files.chunk)):
            entries = windows.read(number)
            lists = in_order(entries[:, 0], begin, entries).T[1:]
            writer.write(begin, dict(zip(names, lists, strict=True)))
    return Summary(with_snapshot_header(catalog, empty_snapshot), len(catalog), 0)
