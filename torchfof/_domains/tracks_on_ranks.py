"""One output of `torchfof track` on several ranks, each of which holds a share of the tracks."""

import dataclasses
import functools
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.snapshot import Snapshot
from torchfof._domains.communicator import Communicator, ExchangePlan
from torchfof._domains.find import read_share
from torchfof._domains.merging import Merger
from torchfof._domains.stores import RankStore
from torchfof._domains.whole_groups import HaloSearch, find_in_regions
from torchfof._domains.writer import Summary
from torchfof._finders.friends import find_halos
from torchfof._finders.matching import find_particles
from torchfof._finders.registry import FINDERS
from torchfof._finders.spheres import cosmic_threshold
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._ops.ragged import RaggedLists, gather, offsets_of, pick
from torchfof._properties.edges import MAX_MASS_RATIO
from torchfof._properties.measure import measure_halos
from torchfof._tracks.series import Series
from torchfof._tracks.state import Tracks
from torchfof._tracks.step import advance


def send_tracks(comm: Communicator, tracks: Tracks, ranks: Tensor) -> Tracks:
    rows = ExchangePlan.to_ranks(comm, ranks)
    entries = ExchangePlan.to_ranks(comm, gather(ranks, tracks.sources.segment_ids()))
    table = {n: (entries if n == "sources" else rows).send(x) for n, x in tracks.table().items()}
    return Tracks.from_tables(table)


def _look_up(
    store: RankStore, own: Snapshot, start: int, groups: RaggedLists, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the file index, cell and group of each wanted ID, or -1; and the groups' cells.

    A group is named by its row times the number of ranks, plus its rank.
    """
    comm, ids, index = store.comm, cast(Tensor, own.ids), torch.arange(len(own))
    starts, cell = torch.tensor(comm.all_gather_values(start)), store.grid.cells(own.positions)
    plan = ExchangePlan.to_ranks(comm, torch.searchsorted(starts, groups.members, right=True) - 1)
    entries = torch.stack([index + start, cell, torch.full_like(index, -1)], 1)
    members = plan.send(groups.members) - start
    entries[members, 2] = plan.send(groups.segment_ids() * comm.size + comm.rank)
    linked = index if own.primary is None else index[own.primary]
    filing = ExchangePlan.to_ranks(comm, comm.rank_for(ids[linked]), linked)
    asking = ExchangePlan.to_ranks(comm, comm.rank_for(wanted))
    rows = find_particles(asking.send(wanted), filing.send(ids))
    answers = asking.send_back(pick(filing.send(entries), rows))
    return answers[asking.rows.argsort()], plan.send_back(cell[members])


def _measured(
    store: RankStore, catalog: HaloCatalog, cells: Tensor, device: torch.device
) -> HaloCatalog:
    """Fetches all that the haloes' spheres can reach. The catalog's members index the file."""
    widest, members = cosmic_threshold(store.empty_snapshot, "m200b"), catalog.member_index
    reach = 1.01 * widest.radius(MAX_MASS_RATIO * catalog.mass.double())
    while store.grid.touches(~cells, catalog["center"], reach).any():
        cells = store.grid.widened(cells, 1)
    snapshot, index, _ = store.fetch(cells)
    lists = RaggedLists(torch.searchsorted(index, cast(Tensor, members)), offsets_of(catalog.size))
    local = catalog._with({"member_index": lists.members, "labels": lists.labels(len(index))})
    return measure_halos(local, snapshot.to(device)).cpu()._with({"member_index": members})


def step_on_ranks(
    comm: Communicator, series: Series, source: SnapshotFile, device: torch.device, path: Path
) -> Summary:
    # 1. Find the FoF groups region by region, which leaves each group whole on one rank.
    scales, (own, start) = series.begin(source.read(0, 0)), read_share(comm, source)
    store = RankStore(comm, source, own, start, scales.linking_length)
    find = functools.partial(find_halos, b=series.b, min_members=series.min_members)
    search = HaloSearch(FINDERS["fof"], find, source.read(0, 0), False, device)
    found = find_in_regions(store, search, None)
    found.add(found.empty_catalog)  # so that there is a piece
    sizes, members = (
        torch.cat([stream.piece(number)[name] for number in range(len(found.sort_keys))])
        for stream, name in ((found.rows, "size"), (found.members, "member_index"))
    )

    # 2. Look up the sources in a directory that is spread by ID, and send each track to its group.
    series.tracks = Tracks.from_tables(series.tracks.table(), device=sizes.device)
    groups = RaggedLists(members, offsets_of(sizes))
    entries, cells = _look_up(store, own, start, groups, series.tracks.sources.members)
    del own, found
    present = torch.arange(len(entries)).where(entries[:, 0] >= 0, -1)
    tracks, group = series.place(present, entries[:, 2], sizes)
    ranks = torch.where(group >= 0, group % comm.size, comm.rank)
    tracks = send_tracks(comm, tracks.with_sources(entries[tracks.sources.members, :2]), ranks)
    order, group = tracks.number.argsort(), ExchangePlan.to_ranks(comm, ranks).send(group)
    tracks, group = tracks.take(order), (group[order] // comm.size).to(device)

    # 3. Fetch the cells of this rank's groups and sources, and go on as one process does.
    in_file, cell = tracks.sources.members.T.contiguous()
    snapshot, index, _ = store.fetch(cells := store.grid.mask(torch.cat([cells, cell])))
    tracks = tracks.with_sources(torch.searchsorted(index, in_file))
    tracks = Tracks.from_tables(tracks.table(), device=device)
    groups = RaggedLists(torch.searchsorted(index, members).to(device), groups.offsets.to(device))
    catalog = advance(series, snapshot.to(device), scales, groups, tracks, group, index.to(device))
    del snapshot
    catalog = dataclasses.replace(
        catalog.cpu(), member_index=index[catalog._member_lists().members.cpu()]
    )
    catalog = _measured(store, catalog, cells, device) if series.properties else catalog
    merger = Merger(comm, catalog[:0], source.count, None)
    merger.add(catalog)
    return merger.write(path)
