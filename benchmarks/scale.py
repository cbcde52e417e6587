"""Large snapshots: in memory, from disk under a budget, and through a classifier."""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch

import torchfof
from benchmarks.inputs import box, side_of, spacing_of, tiled
from benchmarks.measure import best_times, in_turns, median_and_range, print_table, seconds_of
from benchmarks.methods import COMMAND, arguments, in_this_process
from torchfof._io.snapshots.writer import write_snapshot

# A child counts its parent's peak memory as its own, unless a small process stands between them.
GAUGE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""
COST = ["Seconds", "CPU seconds", "Peak GiB"]
BOUND = ["--method", "bound", "--properties"]


def find(*arguments: object, ranks: int = 1) -> tuple[float, float, float]:
    """The COST of the whole command. The peak is that of its largest process."""
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [sys.executable, "-c", COMMAND, "find", *map(str, arguments)]
    if ranks > 1:
        command = [sys.executable, *torchrun, f"--nproc-per-node={ranks}", "--no-python", *command]
    start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    used = subprocess.check_output([sys.executable, "-c", GAUGE, *command], env=environment)
    seconds, kilobytes = map(float, used.split())
    return time.perf_counter() - start, seconds, kilobytes / 2**20


def write_tiled(snapshot: torchfof.Snapshot, copies: int, path: Path) -> None:
    """With IDs that count through the whole lattice, tile by tile."""
    whole = tiled(snapshot, copies)
    write_snapshot(dataclasses.replace(whole, ids=torch.arange(len(whole))), path, {})


def check_equal(first: Path, second: Path) -> None:
    with h5py.File(first) as a, h5py.File(second) as b:
        for group in ("Group", "IDs"):
            for name, column in a[group].items():
                tolerance = 1e-6 * (column.dtype.kind == "f")
                if not np.allclose(
                    column[()], b[group][name][()], tolerance, tolerance, equal_nan=True
                ):
                    raise SystemExit(f"the catalogs differ in {name}")


def in_memory(snapshot: torchfof.Snapshot, sizes: tuple[int, int]) -> None:
    jobs = {}
    for copies in sizes:
        large = tiled(snapshot, copies, bare=True)
        jobs[f"{64 * copies}³"] = functools.partial(
            torchfof.fof, large.positions, 0.2 * spacing_of(large), box_size=large.box_size
        )
    seconds = best_times(jobs, 2)
    costs = {name: 1e9 * seconds[name] / len(job.args[0]) for name, job in jobs.items()}
    rows = ([name, cost, cost / next(iter(costs.values()))] for name, cost in costs.items())
    print_table("`fof` in memory", ["", "ns a particle", "Relative"], rows)


def commands(
    snapshot: torchfof.Snapshot, sizes: tuple[int, int], folder: Path
) -> Iterator[list[object]]:
    path, whole, slabs = folder / "snapshot.hdf5", folder / "whole.hdf5", folder / "slabs.hdf5"
    write_tiled(snapshot, sizes[0], path)
    yield [f"{64 * sizes[0]}³, `--method cnn`", *find(path, "--method", "cnn", "-o", whole)]
    write_tiled(snapshot, sizes[1], path)
    yield [f"{64 * sizes[1]}³ in memory", *find(path, "-o", whole)]
    measured = find(path, "--memory", "2GiB", "-o", slabs)
    check_equal(whole, slabs)
    yield [f"{64 * sizes[1]}³, `--memory 2GiB`; the same catalog", *measured]


def run(options: Namespace) -> None:
    snapshot, sizes = box(options.data, "fine"), (1, 2) if options.quick else (4, 8)
    in_memory(snapshot, sizes)
    with tempfile.TemporaryDirectory() as folder:
        print_table("`torchfof find`", ["", *COST], commands(snapshot, sizes, Path(folder)))


def run_classifier(options: Namespace) -> None:
    """In this process, since start-up would be most of the small box's time."""
    snapshot, copies = box(options.data, "fine"), 2 if options.quick else 4
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for name, count in (("small", 1), ("large", copies)):
            write_tiled(snapshot, count, path := Path(folder) / f"{name}.hdf5")
            jobs[name] = functools.partial(in_this_process, arguments(path, "cnn", options))
        jobs["small"]()
        turns = in_turns(jobs, [*["small"] * 5, "large", *["small"] * 5], lambda *_: None)
    small, (large,) = seconds_of(turns, "small"), seconds_of(turns, "large")
    relative = median_and_range([large / copies**3 / seconds for seconds in small])
    print_table(
        "`find --method cnn`, without start-up",
        ["Seconds at 64³", f"At {64 * copies}³", "Cost a particle, relative"],
        [[median_and_range(small), large, relative]],
    )


def run_rank_memory(options: Namespace) -> None:
    """The ranks need no core each, since only their memory is reported."""
    copies, counts = (1, (1, 2)) if options.quick else (3, (1, 2, 4))
    searches = {"`--min-members 2`": ["--min-members", "2"], "`bound --properties`": BOUND}

    def rows(folder: Path) -> Iterator[list[object]]:
        write_tiled(box(options.data, "coarse"), copies, path := folder / "snapshot.hdf5")
        for name, flags in searches.items():
            outputs = {count: folder / f"{count}.hdf5" for count in counts}
            peaks = [find(path, *flags, "-o", outputs[n], ranks=n)[2] for n in counts]
            for count in counts[1:]:
                check_equal(outputs[1], outputs[count])
            yield [name, len(torchfof.load_catalog(outputs[1], members=False)), *peaks]

    with tempfile.TemporaryDirectory() as folder:
        title = f"Peak GiB of the largest rank at {64 * copies}³, by the number of ranks"
        print_table(title, ["`torchfof find`", "Haloes", *map(str, counts)], rows(Path(folder)))


def run_bound_from_disk(options: Namespace) -> None:
    """It needs some 15 GB of disk, and 10 GB of memory to make the snapshot."""
    snapshot, copies = box(options.data, "coarse"), 2 if options.quick else 8
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder) / "snapshot.hdf5", Path(folder) / "halos.hdf5"
        write_tiled(snapshot, copies, path)
        measured = find(path, *BOUND, "--memory", "4GiB", "-o", output)
        found = torchfof.load_catalog(output, members=False)
    # Each copy is rounded in its own way, which changes a few haloes.
    one = torchfof.measure_halos(torchfof.find_halos_bound(snapshot), snapshot)
    masses = [halos["m200c"].double().nansum().item() for halos in (found, one)]
    ratios = (f"{a / b / copies**3:.4f}" for a, b in ((len(found), len(one)), masses))
    print_table(
        "`bound --properties` from disk",
        ["", *COST, "Haloes", "Over those of the copies", "Total M200c, likewise"],
        [[f"{64 * copies}³, `--memory 4GiB`", *measured, len(found), *ratios]],
    )


def run_huge(options: Namespace) -> None:
    """1024^3 bare positions from disk. It needs some 50 GB there."""
    snapshot, copies = box(options.data, "coarse"), 2 if options.quick else 16
    side, count = side_of(snapshot), copies**3 * len(snapshot)
    length, expected = 0.2 * spacing_of(snapshot), 0
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder) / "positions.npy", Path(folder) / "halos.hdf5"
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": (count, 3)}
            )
            for corner in np.ndindex(copies, copies, copies):
                shift = (side * np.array(corner)).astype(np.float32)
                (moved := snapshot.positions.numpy() + shift).tofile(file)
                # Each copy is rounded in its own way, which changes a few haloes.
                expected += len(torchfof.find_halos(moved - shift, length, box_size=side))
        measured = find(path, "--box-size", copies * side, "--memory", "8GiB", "-o", output)
        found = len(torchfof.load_catalog(output, members=False))
    header = ["", *COST, "Haloes", "In the copies one by one"]
    print_table(
        "From disk",
        header,
        [[f"{64 * copies}³, `--memory 8GiB`", *measured, found, expected]],
    )
