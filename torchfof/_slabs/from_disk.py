"""From a snapshot to a catalog file within a memory budget, one slab after another.

The snapshot is read in chunks and sorted into slabs on disk. Each slab is linked and its labels go
back to the chunks, which are read once more to sum the haloes.
"""

import math
import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting, described_by
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._io.atomic import check_target, naming_full_disk
from torchfof._io.progress import progress_bar
from torchfof._io.snapshot_file import FIELDS, SnapshotFile
from torchfof._ops.library import native
from torchfof._ops.lists import offsets_of, pick
from torchfof._slabs.joining import Mapping, halo_rows, large_groups, smallest_linked
from torchfof._slabs.member_lists import entries_of, member_writer
from torchfof._slabs.plan import Slabs
from torchfof._slabs.spill import Spill
from torchfof._slabs.team import Team
from torchfof._slabs.totals import Part, Totals

# Bounds on what each thing takes at its peak, in bytes. A slab's is for float32; float64 adds half.
SLAB_PARTICLE, CHUNK_PARTICLE, BORDER_ROW, HALO, RESERVE = 100, 400, 130, 450, 64 << 20
LARGEST_CHUNK = 1 << 21
# A slab's entry is 4 * index + one of these.
OWNED, SHARED, GHOST = 0, 1, 2


def _resident_bytes() -> int:
    if sys.platform == "linux":
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class _Run:
    def __init__(
        self, source: SnapshotFile, budget: int, folder: Path, device: torch.device
    ) -> None:
        self.source, self.budget, self.folder, self.device = source, budget, folder, device
        self.room = budget - _resident_bytes() - RESERVE
        self.require(16 << 20, "Python and PyTorch themselves")
        self.chunk = min(self.room // CHUNK_PARTICLE, LARGEST_CHUNK)
        self.labels = Spill(folder, "labels", torch.empty(0, 2, dtype=torch.int64))

    def require(self, size: float, what: str) -> None:
        if size > self.room:
            enough = math.ceil((self.budget + size - self.room) * 1.1 / 2**20)
            raise ValueError(f"--memory is too small for {what}; give at least {enough}MiB")

    def read(
        self, description: str, fields: tuple[str, ...] = FIELDS
    ) -> Iterator[tuple[int, Snapshot]]:
        with progress_bar(description, self.source.count) as bar:
            for start in range(0, self.source.count, self.chunk):
                yield (
                    start,
                    self.source.read(start, min(start + self.chunk, self.source.count), fields),
                )
                bar.update(min(self.chunk, self.source.count - start))

    def sort_into_slabs(self, length: float) -> tuple[Spill, Spill, int]:
        only = ("positions",)
        random, share = np.random.default_rng(0), min(1, 200_000 / max(self.source.count, 1))
        like = self.source.read(0, 0, only).positions
        sample = [like] + [
            part.positions[random.integers(len(part), size=math.ceil(share * len(part)))]
            for _, part in self.read("Planning slabs", only)
        ]
        cost = SLAB_PARTICLE * (1 + like.element_size() // 8 / 2)
        count = max(math.ceil(self.source.count * cost / (0.7 * self.room)), 1)
        slabs = Slabs.balanced(torch.cat(sample), count, self.source.box, length)
        positions, entries = (
            Spill(self.folder, "x", like),
            Spill(self.folder, "i", like.new_empty(0).long()),
        )
        sizes = torch.zeros(count, dtype=torch.int64)
        for start, part in self.read("Sorting into slabs", only):
            routes = slabs.routes(part.positions)
            own = 4 * torch.arange(start, start + len(part))
            entry = torch.cat(
                [
                    own.index_copy(0, routes.ghost, own[routes.ghost] + SHARED),
                    own[routes.ghost] + GHOST,
                ]
            )
            slab = torch.cat([routes.owner, routes.host.int()])
            entry, counts = pick(entry, slab.argsort(stable=True)), slab.bincount(minlength=count)
            entries.scatter(entry, counts)
            positions.scatter(pick(part.positions, (entry >> 2) - start), counts)
            sizes += counts
        self.require(int(sizes.max()) * cost, f"a slab of {int(sizes.max())} particles")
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
        possible = (pick(open_or_large, root) & (kind != GHOST)).nonzero()[:, 0]
        for rows in possible.split(self.chunk):
            pairs = torch.stack([pick(index, rows), pick(label, pick(root, rows))], 1)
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
        self.require(
            rows * BORDER_ROW, f"the groups of {least} or more and those at the slabs' faces"
        )
        joined, counted = smallest_linked(results.read(0)), results.read(1)
        local, order = counted[:, 0].sort()
        counted = torch.stack([joined.get(local, local), counted[order, 1]], 1)
        del joined
        row_of, size = halo_rows(large_groups(counted, least))
        self.require(len(size) * HALO + self.chunk * CHUNK_PARTICLE / 2, f"{len(size)} haloes")
        row = row_of.get(counted[:, 0].contiguous(), -1)
        return Mapping(local[row >= 0], row[row >= 0]), row_of, size

    def labeled(self, description: str, rows: Mapping) -> Iterator[tuple[int, Snapshot, Tensor]]:
        for start, part in self.read(description):
            pairs = self.labels.read(start // self.chunk, last_time=False)
            found = rows.get(pairs[:, 1].contiguous(), -1)
            yield (
                start,
                part,
                torch.full((len(part),), -1).index_copy_(0, pairs[:, 0] - start, found),
            )


def find_from_disk(
    source: SnapshotFile,
    output: Path,
    length: float,
    least: int,
    settings: dict[str, Setting],
    device: torch.device,
    budget: int,
) -> HaloCatalog:
    """Scratch files lie beside the output. Only the linking runs on `device`."""
    if source.contents.in_memory:
        raise ValueError(
            f"{source.path} can only be read whole; drop --memory, or convert it to .npy"
        )
    with naming_full_disk(f"scratch files beside {output}"):
        scratch = tempfile.TemporaryDirectory(prefix=".torchfof-", dir=check_target(output).parent)
    with scratch as folder:
        run, nothing = _Run(source, budget, Path(folder), device), source.read(0, 0)
        rows, row_of, size = run.link(length, least)

        def as_part(start: int, part: Snapshot, labels: Tensor) -> Part:
            return Part.of(
                particles_of(part), labels, torch.arange(start, start + len(part)), row_of
            )

        totals, offsets = Totals(Team(alone=True), size, particles_of(nothing)), offsets_of(size)
        has_ids, next_place = nothing.ids is not None, offsets[:-1].clone()
        windows = Spill(run.folder, "members", size.new_empty(0, 2 + has_ids))
        for start, chunk, labels in run.labeled("Summing haloes", rows):
            # In the file's order, a halo's first member comes before the others.
            totals.anchor(part := as_part(start, chunk, labels))
            totals.add(part)
            entries = entries_of(labels, start, chunk.ids, next_place)
            windows.scatter(entries, (entries[:, 0] // run.chunk).bincount())
            next_place += part.rows.bincount(minlength=len(size))
        settings = {"method": "fof", "linking_length": length, "min_members": least, **settings}
        catalog = totals.catalog(
            lambda: (as_part(*x) for x in run.labeled("Wide haloes", rows)), settings
        )
        catalog = described_by(catalog, nothing)
        with member_writer(output, catalog, source.count, has_ids) as writer:
            for number, begin in enumerate(range(0, int(offsets[-1]), run.chunk)):
                writer.write(begin, windows.read(number))
    return catalog
