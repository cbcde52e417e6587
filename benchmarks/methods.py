"""Each method from a file to a catalog file, beside ROCKSTAR reading the same file."""

import functools
import io
import math
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import torchfof
from benchmarks.inputs import BOXES, box, cuspy_halo
from benchmarks.measure import Job, best_times, print_table
from benchmarks.rockstar import rockstar_job, write_gadget2
from torchfof._cli.main import main


def time_methods(snapshot: torchfof.Snapshot, device: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "snapshot"
        write_gadget2(snapshot, path)

        def find(method: str) -> None:
            flags = ["--method", method, "--device", device, "-o", f"{path}.hdf5"]
            with redirect_stdout(printed := io.StringIO()), redirect_stderr(printed):
                if main(["find", str(path), *flags]) != 0:
                    raise SystemExit(printed.getvalue())

        jobs: dict[str, Job] = {
            method: functools.partial(find, method) for method in ("fof", "so", "cnn")
        }
        if (rockstar := rockstar_job(snapshot, path)) is not None:
            jobs["ROCKSTAR"] = rockstar
        return best_times(jobs, 5)


def run(options: Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        for name in BOXES:
            seconds = time_methods(box(options.data, name), str(options.device))
            for method, time in seconds.items():
                yield [
                    name,
                    method,
                    time,
                    seconds["ROCKSTAR"] / time if "ROCKSTAR" in seconds else "",
                ]

    title = "64³ particles from file to catalog, without Python's start-up"
    print_table(title, ["Box", "Method", "Seconds", "Times ROCKSTAR"], rows())

    def scaling() -> Iterator[list[object]]:
        for count in (10**4, 10**5) if options.quick else (10**4, 10**5, 10**6, 10**7):
            job = functools.partial(torchfof.find_halos_so, cuspy_halo(count).to(options.device))
            cost = 1e9 * best_times({"": job}, 2)[""] / count
            yield [f"{count:,}", round(cost), cost / math.log2(count)]

    print_table(
        "`find_halos_so` on one halo", ["Members", "ns a particle", "Over log2 N"], scaling()
    )
