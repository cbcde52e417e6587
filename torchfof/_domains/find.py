"""From a snapshot to a catalog file on several ranks, each of which reads its own share."""

import dataclasses
from pathlib import Path

import torch

from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._domains.catalog_on_ranks import own_halos
from torchfof._domains.communicator import Communicator
from torchfof._domains.merging import Merger
from torchfof._domains.stores import OnRanks
from torchfof._domains.whole_groups import RegionFinder, Search
from torchfof._domains.writer import Summary
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._progress import progress_bar


def _share(team: Communicator, source: SnapshotFile) -> tuple[Snapshot, int]:
    start, stop = (source.count * rank // team.size for rank in (team.rank, team.rank + 1))
    with progress_bar("Reading", stop - start, shown=team.rank == 0) as bar:
        return source.read(start, stop, progress=bar.update), start


def _in_slabs(team: Communicator, source: SnapshotFile, search: Search) -> Merger:
    own, start = _share(team, source)
    own = own.to(search.device)
    index = torch.arange(start, start + len(own), device=search.device)
    piece, carried = own_halos(team, particles_of(own), index, search.length, search.least)
    ids = None if own.ids is None else carried(own.ids)
    merger = Merger(team, search.blank, source.count, None)
    merger.add(dataclasses.replace(piece, member_index=piece.member_ids, member_ids=ids))
    return merger


def _in_regions(team: Communicator, source: SnapshotFile, search: Search) -> Merger:
    finder = RegionFinder(OnRanks(team, source, *_share(team, source), search.length), search)
    merger = Merger(team, finder.blank, source.count, None)
    finder.run(merger.add)
    return merger


def find_in_parallel(
    team: Communicator, source: SnapshotFile, output: Path, search: Search
) -> Summary:
    return (_in_slabs if search.plain else _in_regions)(team, source, search).write(output)
