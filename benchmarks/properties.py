"""`measure_halos` against SUBFIND and ROCKSTAR, on mocks with known answers, and on the clock."""

import dataclasses
import functools
import itertools
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from numpy.typing import NDArray

import torchfof
from benchmarks.inputs import box, cuspy_halo, side_of
from benchmarks.measure import best_times, print_table
from benchmarks.mocks import BOX_SIZE, MockHalo, mock_snapshot
from benchmarks.rockstar import rockstar_halos
from benchmarks.subhalos import subfind_labels
from torchfof import HaloCatalog, Snapshot
from torchfof._data.snapshot import particles_of
from torchfof._finders.measure import catalog_from_groups
from torchfof._ops.ragged import relabel_by_smallest_member

Columns = dict[str, NDArray[Any]]
LEAST = 200
SPHERES = {"m200b": "Mean200", "mvir": "TopHat200", "m200c": "Crit200", "m500c": "Crit500"}
RUNS = [("train", "000"), ("train", "001"), ("validation", "001"), ("test", "001")]


def catalog_of(snapshot: Snapshot, labels: NDArray[np.int64]) -> HaloCatalog:
    groups = relabel_by_smallest_member(torch.as_tensor(labels, device=snapshot.positions.device))
    return catalog_from_groups(particles_of(snapshot), groups, 1, {})


def measured(catalog: HaloCatalog, snapshot: Snapshot) -> Columns:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*leave matter out")  # a mock's box is nearly empty
        halos = torchfof.measure_halos(catalog, snapshot).cpu()
    return {name: halos[name].double().numpy() for name in halos.columns}


def subfind_errors(path: Path, device: torch.device) -> dict[str, Columns]:
    """For each source of members: the errors at SUBFIND's large haloes. A miss is infinite."""
    snapshot = torchfof.read_snapshot(path).to(device)
    with h5py.File(path.with_name(path.name.replace("snapshot", "fof_subhalo_tab"))) as file:
        labels, group = subfind_labels(file, len(snapshot)), file["Subhalo/SubhaloGroupNr"][()]
        sizes, ranks, vmax = (file[f"Subhalo/Subhalo{n}"][()] for n in ("Len", "RankInGr", "Vmax"))
        known = {name: 1e10 * file[f"Group/Group_M_{n}"][()][group] for name, n in SPHERES.items()}
    large = np.flatnonzero(sizes > LEAST)
    catalogs = {
        "SUBFIND": catalog_of(snapshot, labels),
        "`find_halos_bound`": torchfof.find_halos_bound(snapshot),
        "`find_halos`": torchfof.find_halos(snapshot),
    }
    errors: dict[str, Columns] = {}
    for source, catalog in catalogs.items():
        ours, columns = np.asarray(catalog.cpu().labels) + 1, measured(catalog, snapshot)
        rows = np.array([np.bincount(ours[labels == row]).argmax() - 1 for row in large])
        errors[source] = {}
        for name, values in {"vmax": vmax, **known}.items():
            error = np.where(rows >= 0, abs(columns[name][rows] / values[large] - 1), np.nan)
            counts = (ranks[large] == 0) | (name == "vmax" and source != "`find_halos`")
            errors[source][name] = np.where(np.isnan(error), np.inf, error)[counts]
    return errors


def against_subfind(options: Namespace) -> Iterator[list[object]]:
    for split, output in RUNS[2:3] if options.quick else RUNS:
        paths = sorted((options.data / split).glob(f"*/snapshot_{output}.hdf5"))
        boxes = [subfind_errors(path, options.device) for path in paths]
        for source, names in boxes[0].items():
            errors = [np.concatenate([one[source][name] for one in boxes]) for name in names]
            levels = (np.percentile(100 * one, [50, 90], method="higher") for one in errors)
            cells = (f"{median:.2f} ({most:.1f})" for median, most in levels)
            yield [f"{split}, z = {1 - int(output)}", source, len(errors[0]), *cells]


def rockstar_columns(snapshot: Snapshot, definition: str) -> Columns | None:
    if (found := rockstar_halos(snapshot.cpu(), MASS_DEFINITION=definition)) is None:
        return None
    return {
        "center": np.stack([found[axis] for axis in "xyz"], 1),
        "angular_momentum": np.stack([found[f"J{axis}"] for axis in "xyz"], 1),
        "mass": found[f"mbound_{definition}"],
        "scale_radius": found["Rs"] / 1000,
        "spin": found["spin_bullock"],
        **{name: found[name] for name in ("vmax", "b_to_a", "c_to_a")},
    }


def at_places(found: Columns, places: NDArray[Any], reach: Any, side: float) -> Columns:
    """The most massive halo within reach of each place, or NaN."""
    apart = (places[:, None] - found["center"] + side / 2) % side - side / 2
    near = np.linalg.norm(apart, axis=2) < np.reshape(reach, (-1, 1))
    rows = (near * found["mass"]).argmax(1)
    return {name: np.where(near.any(1), values[rows].T, np.nan).T for name, values in found.items()}


def spread(values: NDArray[Any]) -> str:
    """The median, and half the range of the middle 68 %."""
    low, median, high = np.nanpercentile(values, [16, 50, 84])
    lacking = np.isnan(values).sum()
    return f"{median:.2f} ± {(high - low) / 2:.2f}" + (f", {lacking} NaN" if lacking else "")


def against_rockstar(options: Namespace) -> None:
    snapshot = box(options.data, "fine").to(options.device)
    if (theirs := rockstar_columns(snapshot, "vir")) is None:
        return
    ours = measured(torchfof.find_halos(snapshot), snapshot)
    large = ours["size"] > LEAST
    theirs = at_places(theirs, ours["center"][large], ours["rvir"][large] / 4, side_of(snapshot))
    names = ["vmax", "scale_radius", "spin", "b_to_a", "c_to_a"]
    row = [large.sum(), *(spread(ours[name][large] / theirs[name]) for name in names)]
    print_table("The fine box's FoF haloes over ROCKSTAR's", ["Haloes", *names], [row])


def on_mocks(halo: MockHalo, options: Namespace) -> Iterator[list[object]]:
    """What each finder makes of many such haloes, over the truth."""
    steps = (-5.0, 5.0) if options.quick else (-6.0, 0.0, 6.0)
    places = np.array(list(itertools.product(steps, repeat=3)))
    snapshot = mock_snapshot([dataclasses.replace(halo, offset=tuple(at)) for at in places])
    x, v = (
        np.asarray(values, float).reshape(len(places), -1, 3)
        for values in (snapshot.positions, snapshot.velocities)
    )
    turning = np.cross(x - x.mean(1, keepdims=True), v - v.mean(1, keepdims=True)).sum(1)
    snapshot = snapshot.to(options.device)
    finders = {
        "torchfof": measured(torchfof.find_halos_bound(snapshot), snapshot),
        "ROCKSTAR": rockstar_columns(snapshot, "200c"),
    }
    for name, columns in finders.items():
        if columns is not None:
            found = at_places(columns, places + BOX_SIZE / 2, halo.radius / 2, BOX_SIZE)
            scale = halo.radius / halo.concentration / found["scale_radius"]
            spin = found["angular_momentum"][:, 2] / (halo.particle_mass * turning[:, 2])
            yield [
                name,
                spread(scale) if halo.axes[2] == 1 else "",
                spread(found["b_to_a"] / halo.axes[1]),
                spread(found["c_to_a"] / halo.axes[2]),
                spread(spin) if halo.rotating else "",
            ]


def mock_rows(options: Namespace) -> Iterator[list[object]]:
    for count in (300,) if options.quick else (300, 5000):
        for label, halo in {
            "c = 4": MockHalo(count, 4),
            "c = 15, rotating": MockHalo(count, 15, rotating=0.5),
            "1 : 0.7 : 0.5": MockHalo(count, 8, axes=(1, 0.7, 0.5)),
            "1 : 0.9 : 0.4, rotating": MockHalo(count, 8, axes=(1, 0.9, 0.4), rotating=0.5),
        }.items():
            yield from ([count, label, *row] for row in on_mocks(halo, options))


def scaling(options: Namespace) -> Iterator[list[object]]:
    for count in (10**4, 10**5) if options.quick else (10**4, 10**5, 10**6, 10**7):
        snapshot = cuspy_halo(count).to(options.device)
        halo = catalog_of(snapshot, np.zeros(count, np.int64))
        jobs = {
            centered: functools.partial(torchfof.measure_halos, given, snapshot)
            for centered, given in {
                "no": halo,
                "yes": dataclasses.replace(halo, center=torch.zeros_like(halo.position)),
            }.items()
        }
        costs = [1e9 * seconds / count for seconds in best_times(jobs, 2).values()]
        yield [f"{count:,}", *map(round, costs), costs[0] / math.log2(count)]


def run(options: Namespace) -> None:
    if options.data is not None:
        print_table(
            f"Errors against SUBFIND above {LEAST} members, in %: the median (90th percentile)",
            ["", "Members from", "Haloes", "vmax", *SPHERES],
            against_subfind(options),
        )
    if not options.quick:
        against_rockstar(options)
    header = ["Members", "Mock", "", "1 / r_s", "b / a", "c / a", "J"]
    print_table("Measured over true values", header, mock_rows(options))
    header = ["Members", "ns a member", "Given its centre", "The first over log2 N"]
    print_table("`measure_halos` on one halo", header, scaling(options))
