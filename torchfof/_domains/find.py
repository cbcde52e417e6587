"""From a snapshot file to a catalog file, on ranks or from disk, by the route that fits."""

import dataclasses
from pathlib import Path

import torch

from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._domains.budget import within_budget
from torchfof._domains.catalog_on_ranks import scattered_catalog
from torchfof._domains.communicator import Communicator
from torchfof._domains.merging import Merger
from torchfof._domains.slabs_on_disk import find_in_slabs_on_disk
from torchfof._domains.stores import DiskStore, RankStore
from torchfof._domains.whole_groups import HaloSearch, find_in_regions
from torchfof._domains.writer import Summary
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._progress import progress_bar


def read_share(comm: Communicator, source: SnapshotFile) -> tuple[Snapshot, int]:
    start, stop = (source.count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    with progress_bar("Reading", stop - start, shown=comm.rank == 0) as bar:
        return source.read(start, stop, progress=bar.update), start


def _in_slabs(comm: Communicator, source: SnapshotFile, search: HaloSearch) -> Merger:
    own, start = read_share(comm, source)
    own = own.to(search.device)
    index = torch.arange(start, start + len(own), device=search.device)
    particles = particles_of(own)
    piece, to_members = scattered_catalog(comm, particles, index, search.length, search.min_members)
    ids = None if own.ids is None else to_members(own.ids)
    merger = Merger(comm, search.empty_catalog, source.count, None)
    merger.add(dataclasses.replace(piece, member_index=piece.member_ids, member_ids=ids))
    return merger


def find_on_ranks(
    comm: Communicator, source: SnapshotFile, output: Path, search: HaloSearch
) -> Summary:
    if search.fits_slabs:
        return _in_slabs(comm, source, search).write(output)
    store = RankStore(comm, source, *read_share(comm, source), search.length)
    merger = find_in_regions(store, search, None)
    del store  # frees the particles before the catalog is written
    return merger.write(output)


def find_from_disk(source: SnapshotFile, output: Path, search: HaloSearch, limit: int) -> Summary:
    with within_budget(source, limit, output) as budget:
        if search.fits_slabs:
            return find_in_slabs_on_disk(budget, output, search)
        return find_in_regions(DiskStore(budget, search.length), search, budget).write(output)
