"""`torchfof track`: follows haloes through a run's snapshots, from where it last stopped."""

import itertools
import zlib
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch

from torchfof._cli.common import check_outputs, device_named, open_snapshot
from torchfof._cli.find import rank_count
from torchfof._cli.find_in_parts import joining_ranks
from torchfof._domains.communicator import Communicator
from torchfof._domains.find import read_share
from torchfof._domains.tracks_on_ranks import send_tracks, step_on_ranks
from torchfof._domains.writer import Summary
from torchfof._io.catalogs.catalog_file import write_catalog
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._io.snapshots.units import warn
from torchfof._tracks import folder
from torchfof._tracks.series import Series
from torchfof._tracks.tracker import next_catalog

# A run is resumed only with the same values of these. The first five are those of a `Series`.
FLAGS = ("b", "min_members", "softening", "orphans", "properties", "types", "attach")


def _open(path: Path, series: Series, options: Namespace) -> tuple[float, int, SnapshotFile]:
    """Returns the time, a checksum that tells the output from another run's, and the open file."""
    contents = (source := open_snapshot(path, options)).contents
    # Stars form on the way, so an output may lack a type.
    there = {segment.type for segment in contents.segments} | {*contents.unreadable}
    if attach := sorted(there.intersection(options.attach or ())):
        source = open_snapshot(path, options, attach)
    first = source.read(0, min(source.count, 100))
    try:
        series.check(first)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return float(first.scale_factor or 0), zlib.crc32(first.positions.numpy().tobytes()), source


def _resume(comm: Communicator, series: Series, options: Namespace) -> dict[str, Any]:
    """Restores the series from the folder, and returns the flags and the outputs' checksums."""
    flags, output = {name: getattr(options, name) for name in FLAGS}, options.output
    flags |= {name: flags[name] and sorted(set(flags[name])) for name in ("types", "attach")}
    record: dict[str, Any] = flags | {"checksums": []}
    if (output / folder.STATE).exists():
        record = folder.read_state(output, series, comm.rank, comm.size)
    if changed := [f"{name} = {record[name]}" for name in FLAGS if record[name] != flags[name]]:
        raise ValueError(f"{output} was begun with {changed[0]}; keep that, or use another folder")
    # A run that was killed may have written one catalog more than its state knows of.
    files, done = folder.numbered_files(output), len(series.times)
    if max(files, default=0) > done or (done and done - 1 not in files) or output.is_file():
        raise ValueError(f"{output} is not as `torchfof track` leaves it; use another folder")
    return record


def _track(comm: Communicator, device: torch.device, options: Namespace) -> None:
    series = Series(*(getattr(options, name) for name in FLAGS[:5]))
    series.from_all_ranks = lambda values: torch.cat(comm.all_gather(values))
    record, output = _resume(comm, series, options), options.output
    given = sorted((_open(path, series, options) for path in options.snapshots), key=lambda x: x[0])
    for (time, _, source), (later, _, other) in itertools.pairwise(given):
        if time == later:
            raise ValueError(f"{source.path} and {other.path} are of one time; give only one")
    done, last = set(zip(series.times, record["checksums"], strict=True)), max([0, *series.times])
    if late := [source for time, key, source in given if time <= last and (time, key) not in done]:
        raise ValueError(
            f"{output} has reached a = {last:g} without {late[0].path}; only later outputs of the "
            "same run can be added, so use another folder"
        )
    if absent := set(options.attach or ()).difference(*(each[2].all_types for each in given)):
        warn(f"none of these snapshots has particles of type {min(absent)} to attach")
    comm.require_equal(done=len(done), snapshots=[each[:2] for each in given])
    output.mkdir(parents=True, exist_ok=True)

    for number, (time, key, source) in enumerate((x for x in given if x[0] > last), len(done)):
        check_outputs([path := folder.catalog_path(output, number)], source.contents.inputs)
        if comm.size > 1:
            summary = step_on_ranks(comm, series, source, device, path)
        else:
            write_catalog(
                halos := next_catalog(series, read_share(comm, source)[0].to(device)), path
            )
            summary = Summary(halos, len(halos), int((halos["host"] >= 0).sum()))
        record["checksums"].append(key)
        # The first rank gets the tracks of one rank at a time.
        own, none = series.tracks, series.tracks.take(series.tracks.number[:0])
        shares = (own if rank == comm.rank else none for rank in range(comm.size))
        parts = (send_tracks(comm, share, torch.zeros_like(share.number)) for share in shares)
        if comm.rank > 0:
            list(parts)
            continue
        if number:
            folder.write_descendants(folder.catalog_path(output, number - 1), series.links)
        # The state comes last, so that a killed run repeats an output that is not whole.
        folder.write_state(output, series, record, parts)
        counts = f"{summary.halos} haloes, of which {summary.satellites} are satellites"
        print(f"a = {time:.4f}: {counts}, in {path}", flush=True)
    series.end()
    if comm.rank == 0:
        print(f"{output} holds {len(series.times)} outputs; torchfof.load_trees opens it")


def run(options: Namespace) -> None:
    device = device_named(options.device)
    alone = nullcontext((Communicator(alone=True), device))
    with joining_ranks(device) if rank_count() > 1 else alone as (comm, own_device):
        _track(comm, own_device, options)
