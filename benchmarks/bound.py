"""`find_halos_bound` against SUBFIND, and beside ROCKSTAR on mocks and on the clock."""

import dataclasses
import functools
import io
import math
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import torchfof
from benchmarks.inputs import box, side_of, tiled
from benchmarks.measure import Job, best_times, print_table, threads
from benchmarks.mocks import BOX_SIZE, MockHalo, mock_snapshot, nested
from benchmarks.rockstar import rockstar_halos, rockstar_job, write_gadget2
from benchmarks.subhalos import subfind_labels
from torchfof._cli.main import main

Columns = dict[str, NDArray[Any]]
SPLITS = ("train", "validation", "test")


def catalog(snapshot: torchfof.Snapshot) -> torchfof.HaloCatalog:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the particles hold")  # a mock's box is mostly empty
        return torchfof.measure_halos(torchfof.find_halos_bound(snapshot), snapshot)


def _seen_by_rockstar(folder: Path, halos: torchfof.HaloCatalog, side: float) -> NDArray[np.bool_]:
    """Whether one of its centers is inside a halo's half-mass radius, and nearer to no other."""
    with h5py.File(folder / "labels_001.hdf5") as file:
        offsets = file["m200b/position"][()][:, None] - halos["center"].numpy()
    apart = np.linalg.norm((offsets + side / 2) % side - side / 2, axis=2)
    inside = (apart < halos["half_mass_radius"].numpy()) & (apart == apart.min(1, keepdims=True))
    return np.asarray(inside.any(0))


def compare(folder: Path, device: str = "cpu") -> Columns:
    """Two haloes are partners if each shares more members with the other than with any third."""
    snapshot = torchfof.read_snapshot(folder / "snapshot_001.hdf5")
    halos = catalog(snapshot.to(device)).to("cpu")
    ours, size = np.asarray(halos.labels), halos.size.numpy()
    with h5py.File(folder / "fof_subhalo_tab_001.hdf5") as file:
        theirs = subfind_labels(file, len(snapshot))
        sizes, ranks, vmax = (file[f"Subhalo/Subhalo{n}"][()] for n in ("Len", "RankInGr", "Vmax"))
    shared = np.zeros((len(size) + 1, len(sizes) + 1), int)
    np.add.at(shared, (ours, theirs), 1)
    shared = shared[:-1, :-1]
    own, other = shared.argmax(0), shared.argmax(1)
    recovered = (other[own] == np.arange(len(sizes))) & (2 * shared.max(0) > sizes)
    confirmed = (own[other] == np.arange(len(size))) & (2 * shared.max(1) > size)
    satellites = (halos["host"].numpy() >= 0) & (size >= 50)
    unknown = ~confirmed & ~_seen_by_rockstar(folder, halos, side_of(snapshot))
    return {
        "recovered": recovered[(ranks > 0) & (sizes >= 50)],
        "unconfirmed": ~confirmed[satellites],
        "unknown": unknown[satellites],
        "mass": abs(size[own] / sizes - 1)[(ranks == 0) & (sizes > 200)],
        "vmax": abs(halos["vmax"].numpy()[own] / vmax - 1)[sizes > 200],
    }


def against_subfind(data: Path, split: str, device: str) -> list[object]:
    boxes = [compare(folder, device) for folder in sorted((data / split).glob("fine_*"))]
    found = {name: np.concatenate([one[name] for one in boxes]) for name in boxes[0]}
    counts = (
        f"{found[name].sum()} of {len(found[name])}"
        for name in ("recovered", "unconfirmed", "unknown")
    )
    errors = (np.percentile(100 * found[name], [50, 90]) for name in ("mass", "vmax"))
    return [split, *counts, *(f"{median:.2f} % ({most:.1f} %)" for median, most in errors)]


def _recovery(truth: MockHalo, found: Columns | None) -> str:
    """Of the largest halo within half its radius, and within its Vmax of its velocity."""
    if found is None:
        return ""
    apart = np.linalg.norm(found["center"] - BOX_SIZE / 2 - truth.offset, axis=1)
    speed = np.linalg.norm(found["velocity"] - truth.velocity, axis=1)
    if not len(near := np.flatnonzero((apart < truth.radius / 2) & (speed < truth.vmax / 2))):
        return "missed"
    row = near[found["mass"][near].argmax()]
    return f"{found['mass'][row] / truth.mass:.2f}, {found['vmax'][row] / truth.vmax:.2f}"


def on_mock(halos: list[MockHalo], device: str) -> list[str]:
    """For each halo, our mass and Vmax over the true ones, and then ROCKSTAR's."""
    snapshot = mock_snapshot(halos)
    found = catalog(snapshot.to(device)).to("cpu")
    ours = {name: found[name].numpy() for name in ("center", "velocity", "mass", "vmax")}
    if (theirs := rockstar_halos(snapshot, MIN_HALO_OUTPUT_SIZE=10)) is not None:
        theirs["center"] = np.stack([theirs[axis] for axis in "xyz"], 1)
        theirs["velocity"] = np.stack([theirs[f"bulk_v{axis}"] for axis in "xyz"], 1)
        theirs["mass"] = theirs["mbound_200b"]
    return [_recovery(halo, finder) for halo in halos for finder in (ours, theirs)]


def with_small_subhalos(host: int, count: int) -> list[MockHalo]:
    """Six of them, at half the host's radius along each axis."""
    main_halo, first = nested(0.5, (host, count))
    return [main_halo] + [
        dataclasses.replace(
            first, offset=tuple(first.offset[0] * way), velocity=tuple(first.velocity[0] * way)
        )
        for way in np.concatenate([np.eye(3), -np.eye(3)])
    ]


def _summary(cells: list[str]) -> list[str]:
    ratios = [list(map(float, cell.split(", "))) for cell in cells if "," in cell]
    medians = ", ".join(f"{value:.2f}" for value in np.median(ratios, 0)) if ratios else ""
    return [f"{len(ratios)} of {len(cells)}" if any(cells) else "", medians]


def run_accuracy(options: Namespace) -> None:
    device = str(options.device)
    if options.data is not None:
        header = [
            "",
            "Satellites recovered",
            "Ours not in SUBFIND",
            "Nor in ROCKSTAR",
            "Centrals' mass",
            "Vmax",
        ]
        rows = (against_subfind(options.data, split, device) for split in SPLITS)
        print_table("Against SUBFIND; errors are medians (and 90th percentiles)", header, rows)
    host = 10_000 if options.quick else 100_000
    distances = (0.5,) if options.quick else (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)
    header = [cell for name in ("Host", "Subhalo", "Sub-subhalo") for cell in (name, "ROCKSTAR")]
    print_table(
        "Nested mocks: mass and Vmax over the true ones",
        ["Distance", *header],
        ([d, *on_mock(nested(d, (host, host * 3 // 100, 100)), device)] for d in distances),
    )

    def small(count: int) -> list[object]:
        cells = on_mock(with_small_subhalos(host, count), device)[2:]
        return [count, *_summary(cells[::2]), *_summary(cells[1::2])]

    print_table(
        "Small subhaloes: how many are found, and their median mass and Vmax over the true ones",
        ["Particles", "Found", "Mass, Vmax", "By ROCKSTAR", "Mass, Vmax"],
        map(small, (100,) if options.quick else (20, 30, 40, 50, 100, 500)),
    )


def time_command(snapshot: torchfof.Snapshot, device: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        write_gadget2(snapshot, path := Path(name) / "snapshot")
        flags = ["--method", "bound", "--properties", "--device", device, "-o", f"{path}.hdf5"]

        def find(count: int) -> None:
            printed = io.StringIO()
            with threads(count), redirect_stdout(printed), redirect_stderr(printed):
                if main(["find", str(path), *flags]) != 0:
                    raise SystemExit(printed.getvalue())

        jobs: dict[str, Job] = {"One thread": lambda: find(1), "Two threads": lambda: find(2)}
        if (rockstar := rockstar_job(snapshot, path)) is not None:
            jobs["ROCKSTAR"] = rockstar
        return best_times(jobs, 5)


def run_speed(options: Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        for copies in (1,) if options.quick else (1, 2):
            seconds = time_command(tiled(box(options.data, "fine"), copies), str(options.device))
            for name, time in seconds.items():
                yield [f"{64 * copies}³", name, time, time / seconds["One thread"]]

    print_table(
        "The fine box from file to a bound catalog with all properties, without Python's start-up",
        ["Particles", "", "Seconds", "Over one thread's"],
        rows(),
    )

    def scaling() -> Iterator[list[object]]:
        for count in (10**4, 10**5) if options.quick else (10**4, 10**5, 10**6, 10**7):
            snapshot = mock_snapshot([MockHalo(count, 8, particle_mass=1e14 / count)])
            job = functools.partial(catalog, snapshot.to(options.device))
            cost = 1e9 * best_times({"": job}, 2)[""] / count
            yield [f"{count:,}", round(cost), cost / math.log2(count)]

    header = ["Members", "ns a particle", "Over log2 N"]
    print_table("`find_halos_bound` and `measure_halos` on one halo", header, scaling())
