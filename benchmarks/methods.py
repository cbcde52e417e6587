"""Each method from a file to a catalog file, beside ROCKSTAR reading the same file."""

import compileall
import functools
import io
import math
import os
import subprocess
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import torchfof
from benchmarks.inputs import BOXES, box, cuspy_halo, spacing_of, tiled
from benchmarks.measure import (
    Job,
    best_times,
    in_turns,
    median_and_range,
    print_table,
    seconds_of,
    speedups,
)
from benchmarks.rockstar import rockstar_job, write_gadget2
from torchfof._cli.main import main

METHODS = ("fof", "so", "soft", "bound", "cnn")
# What the installed `torchfof` script runs. `python -m torchfof` would import the whole package.
COMMAND = "import sys; from _torchfof_command import main; sys.exit(main())"
# The command, with a clock that starts once PyTorch is imported, as the command imports it.
AFTER_PYTORCH = """
import gc, sys, time
gc.disable()
import torch
start = time.perf_counter()
from _torchfof_command import main
status = main()
print(time.perf_counter() - start)
sys.exit(status)
"""


@contextmanager
def on_disk(snapshot: torchfof.Snapshot) -> Iterator[Path]:
    # As pip does, or a new process that may not write to a checkout would compile it each time.
    compileall.compile_dir(Path(torchfof.__file__).parent, quiet=2)
    with tempfile.TemporaryDirectory() as name:
        write_gadget2(snapshot, path := Path(name) / "snapshot")
        yield path


def arguments(path: Path, method: str, options: Namespace) -> list[str]:
    flags = ["--method", method, "--device", str(options.device), "-o", f"{path}.hdf5"]
    return ["find", str(path), *flags, *(["--weights", "vnet-m200b"] if method == "cnn" else [])]


def in_this_process(words: list[str]) -> None:
    with redirect_stdout(printed := io.StringIO()), redirect_stderr(printed):
        if main(words) != 0:
            raise SystemExit(printed.getvalue())


def new_python(*words: str) -> str:
    """What it printed, on one thread."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, *words], env=one_thread, capture_output=True, text=True)
    if done.returncode != 0:
        raise SystemExit(done.stderr)
    return done.stdout


def method_rows(name: str, options: Namespace) -> Iterator[list[object]]:
    snapshot = box(options.data, name)
    with on_disk(snapshot) as path:
        jobs: dict[str, Job] = {"new import": functools.partial(new_python, "-c", "import torch")}
        for method in METHODS:
            words = arguments(path, method, options)
            jobs[method] = functools.partial(in_this_process, words)
            jobs[f"new {method}"] = functools.partial(new_python, "-c", COMMAND, *words)
            jobs[method]()  # whose first call pays part of the start-up
        if (rockstar := rockstar_job(snapshot, path)) is not None:
            jobs["ROCKSTAR"] = rockstar
        new = [job for job in jobs if job.startswith("new")]
        order = ["ROCKSTAR", *METHODS] * (1 if options.quick else 5)
        order += ["ROCKSTAR", *new[:3], "ROCKSTAR", *new[3:]] * (1 if options.quick else 3)
        turns = in_turns(jobs, [*order, "ROCKSTAR"], lambda *_: None)

    def cells(job: str) -> list[str]:
        figures = seconds_of(turns, job), speedups(turns, job, "ROCKSTAR")
        return [median_and_range(values) for values in figures]

    for method in METHODS:
        yield [name, f"`{method}`", *cells(method), *cells(f"new {method}")]
    yield [name, "ROCKSTAR", "", "", cells("ROCKSTAR")[0], ""]
    yield [name, "`import torch` alone", "", "", cells("new import")[0], ""]


def overhead_row(name: str, options: Namespace) -> list[object]:
    snapshot = tiled(box(options.data, name), 1 if options.quick else 4)
    positions = snapshot.positions.to(options.device)
    with on_disk(snapshot) as path, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the format states no units
        jobs: dict[str, Job] = {
            "read": functools.partial(torchfof.read_snapshot, path),
            "fof": functools.partial(
                torchfof.fof, positions, 0.2 * spacing_of(snapshot), box_size=snapshot.box_size
            ),
        }
        figures = []
        for _ in range(1 if options.quick else 3):
            before = best_times(jobs, 1)
            printed = new_python("-c", AFTER_PYTORCH, *arguments(path, "fof", options))
            after = best_times(jobs, 1)
            read, fof = ((before[job] + after[job]) / 2 for job in jobs)
            command = float(printed.split()[-1])
            figures.append((command, read, fof, (command - read) / fof))
    return [name, len(snapshot), *map(median_and_range, zip(*figures, strict=True))]


def run_overhead(options: Namespace) -> None:
    print_table(
        "`torchfof find` in a new process, after PyTorch is imported; median and range",
        ["Box", "Particles", "Seconds", "Reading", "`fof`", "`fof` calls beyond reading"],
        (overhead_row(name, options) for name in BOXES),
    )


def run(options: Namespace) -> None:
    names = list(BOXES)[: 1 if options.quick else None]
    print_table(
        "64³ particles from file to catalog, without and with start-up; median and range",
        ["Box", "Method", "Seconds", "Times ROCKSTAR", "With start-up", "Times ROCKSTAR"],
        (row for name in names for row in method_rows(name, options)),
    )

    def scaling() -> Iterator[list[object]]:
        for count in (10**4, 10**5) if options.quick else (10**4, 10**5, 10**6, 10**7):
            job = functools.partial(torchfof.find_halos_so, cuspy_halo(count).to(options.device))
            cost = 1e9 * best_times({"": job}, 2)[""] / count
            yield [f"{count:,}", round(cost), cost / math.log2(count)]

    print_table(
        "`find_halos_so` on one halo", ["Members", "ns a particle", "Over log2 N"], scaling()
    )
