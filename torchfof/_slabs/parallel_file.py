"""From a snapshot to a catalog file, with each rank reading its own share."""

import contextlib
import dataclasses
import secrets
from pathlib import Path

import torch

from torchfof._data.catalog import HaloCatalog, Setting, described_by
from torchfof._data.snapshot import particles_of
from torchfof._io.atomic import temporary_name
from torchfof._io.progress import progress_bar
from torchfof._io.snapshot_file import SnapshotFile
from torchfof._ops.lists import offsets_of
from torchfof._slabs.halos import halos_on_ranks
from torchfof._slabs.member_lists import entries_of, member_writer
from torchfof._slabs.team import Team

WINDOW = 1 << 22
"""Members that the first rank writes at a time, at most."""


def find_in_parallel(
    team: Team,
    source: SnapshotFile,
    output: Path,
    length: float,
    least: int,
    settings: dict[str, Setting],
    device: torch.device,
) -> HaloCatalog:
    """Only the first rank needs to see the folder of `output`."""
    start, stop = (source.count * rank // team.size for rank in (team.rank, team.rank + 1))
    with team.together(), progress_bar("Reading", stop - start, shown=team.rank == 0) as bar:
        own = source.read(start, stop, progress=bar.update).to(device)
    index = torch.arange(start, stop, device=device)
    catalog = halos_on_ranks(team, particles_of(own), index, length, least)
    catalog = described_by(dataclasses.replace(catalog, settings=catalog.settings | settings), own)
    assert catalog.labels is not None

    counts = (catalog.labels + 1).bincount(minlength=len(catalog) + 1)[1:]
    offsets = offsets_of(catalog.size)
    entries = entries_of(catalog.labels, start, own.ids, offsets[:-1] + team.sum_before(counts))
    places, total = entries[:, 0].contiguous(), int(offsets[-1])
    window = min(WINDOW, total // team.size + 1)
    token = team.gather_values(secrets.token_hex(4))[0]
    try:
        with contextlib.ExitStack() as stack:
            with team.together():
                if team.rank == 0:
                    writer = stack.enter_context(
                        member_writer(output, catalog, source.count, own.ids is not None, token)
                    )
            for begin in range(0, total, window):
                first, last = torch.searchsorted(
                    places, places.new_tensor([begin, begin + window])
                ).tolist()
                to_each = [last - first] + [0] * (team.size - 1)
                received = team.exchange(entries[first:last], to_each, team.counts_from(to_each))
                with team.together():
                    if team.rank == 0:
                        writer.write(begin, received)
            with team.together():
                stack.close()
    finally:
        # The first rank may have been killed, and could not do this itself.
        with contextlib.suppress(OSError):
            temporary_name(output, token).unlink()
    return catalog
