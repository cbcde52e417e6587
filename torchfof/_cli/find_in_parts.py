"""`torchfof find` on several ranks, or under --memory."""

import os
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist

from torchfof._cli.common import device_named
from torchfof._cli.search import finder_for, open_input, report
from torchfof._domains.communicator import Communicator
from torchfof._domains.find import find_from_disk, find_on_ranks
from torchfof._domains.whole_groups import HaloSearch
from torchfof._domains.writer import Summary
from torchfof._finders.registry import FINDERS
from torchfof._io.catalogs.catalog_file import read_catalog
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._pictures import draw_catalog, in_slice

MAX_DRAWN = 1 << 20
"""The most particles in a picture. Of a slice that holds more, it shows a random share."""


def _search(source: SnapshotFile, device: torch.device, options: Namespace) -> HaloSearch:
    find, empty_snapshot = finder_for(source, options), source.read(0, 0)
    return HaloSearch(FINDERS[options.method], find, empty_snapshot, options.properties, device)


def _draw(source: SnapshotFile, output: Path, picture: Path) -> None:
    catalog, fields = read_catalog(output.expanduser(), members=False), ("positions",)
    shown, share = source.read(0, 0, fields).positions, 1.0
    random = torch.Generator().manual_seed(0)
    for start in range(0, source.count, MAX_DRAWN):
        chunk = source.read(start, min(start + MAX_DRAWN, source.count), fields).positions
        chunk = chunk[in_slice(chunk, catalog, source.spacing)]
        shown = torch.cat([shown, chunk[torch.rand(len(chunk), generator=random) < share]])
        if len(shown) > MAX_DRAWN:
            shown, share = shown[torch.rand(len(shown), generator=random) < 0.5], share / 2
    draw_catalog(catalog, shown, source.spacing, picture)


def _finish(summary: Summary, source: SnapshotFile, output: Path, options: Namespace) -> None:
    if options.plot is not None:
        _draw(source, output, options.plot)
    report(summary.head, summary.halos, summary.satellites, source.count, output)


def run_from_disk(device: torch.device, options: Namespace) -> None:
    source, output = open_input(options)
    summary = find_from_disk(source, output, _search(source, device, options), options.memory)
    _finish(summary, source, output, options)


@contextmanager
def joining_ranks(device: torch.device) -> Iterator[tuple[Communicator, torch.device]]:
    """Yields all of torchrun's ranks, which fail together, and this rank's own device."""
    if device.type == "cuda":
        # A scheduler may show each rank its own GPU alone.
        local = os.environ.get("LOCAL_RANK", 0) if torch.cuda.device_count() > 1 else 0
        torch.cuda.set_device(device := device_named(f"cuda:{local}"))
    try:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        comm = Communicator(device=device)
        if comm.rank > 0:
            warnings.simplefilter("ignore")
        with comm.failing_together():
            yield comm, device
    except dist.DistError as error:
        reason = str(error).partition("\n")[0]
        raise OSError(
            f"rank {os.environ['RANK']} lost touch with the others; another may have died: {reason}"
        ) from error
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def run_on_ranks(device: torch.device, options: Namespace) -> None:
    with joining_ranks(device) as (comm, own_device):
        source, output = open_input(options, writes=comm.rank == 0)
        search = _search(source, own_device, options)
        comm.require_equal(particle_count=source.count)
        summary = find_on_ranks(comm, source, output, search)
    if comm.rank == 0:
        _finish(summary, source, output, options)
