"""`track_halos` against HBT-HERONS, on thinned outputs, on a mock, and on the clock."""

import dataclasses
import functools
import itertools
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from numpy.typing import NDArray

import torchfof
from benchmarks.inputs import in_id_order, tiled
from benchmarks.measure import Job, best_times, median_and_range, print_table
from benchmarks.mocks import mock_snapshot, nested
from torchfof._tracks.series import Series
from torchfof._tracks.tracker import next_catalog

RESOLVED = 50
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Halos:
    """One output of any finder."""

    size: Integers
    satellite: NDArray[np.bool_]
    ids: Integers
    """The members of one row after another."""
    track: Integers
    """Empty, if the finder has none."""

    @staticmethod
    def of(catalog: torchfof.HaloCatalog) -> "Halos":
        catalog = catalog.cpu()
        track = np.empty(0, int) if catalog.track is None else catalog.track.numpy()
        ids = np.asarray(catalog.member_ids)
        return Halos(catalog.size.numpy(), catalog["host"].numpy() >= 0, ids, track)

    def resolved_satellites(self) -> Integers:
        return np.flatnonzero(self.satellite & (self.size >= RESOLVED))


def hbt_herons(path: Path) -> list[Halos]:
    with h5py.File(path) as file:
        return [
            Halos(out["Nbound"][()], out["Rank"][()] > 0, out["member_ids"][()], out["TrackId"][()])
            for _, out in sorted(file.items())
        ]


def tracked(snapshots: Sequence[torchfof.Snapshot]) -> list[torchfof.HaloCatalog]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the outputs at|the first output")
        return list(torchfof.track_halos(snapshots))


def partners(halos: Halos, others: Halos) -> Integers:
    """The satellite with over half of each halo's members, and more of no other's; or -1."""
    _, own, other = np.intersect1d(halos.ids, others.ids, return_indices=True)
    rows = [np.repeat(np.arange(len(each.size)), each.size) for each in (halos, others)]
    shared = np.zeros((len(halos.size), len(others.size)), int)
    np.add.at(shared, (rows[0][own], rows[1][other]), 1)
    best = shared.argmax(1)
    mutual = shared.argmax(0)[best] == np.arange(len(best))
    return np.where(mutual & (2 * shared.max(1) > halos.size) & others.satellite[best], best, -1)


def agreement(found: Sequence[Halos], reference: Sequence[Halos]) -> dict[str, NDArray[Any]]:
    """Our mass over that of each reference satellite, or NaN; and which of ours it lacks."""
    ratios, lacking = [], []
    for ours, theirs in zip(found, reference, strict=True):
        rows = theirs.resolved_satellites()
        match = partners(theirs, ours)[rows]
        ratios.append(np.where(match >= 0, ours.size[match] / theirs.size[rows], np.nan))
        lacking.append(partners(ours, theirs)[ours.resolved_satellites()] < 0)
    return {"ratio": np.concatenate(ratios), "lacking": np.concatenate(lacking)}


def _cells(found: Sequence[Halos], reference: Sequence[Halos]) -> list[object]:
    ratio, lacking = agreement(found, reference).values()
    matched = ratio[np.isfinite(ratio)].tolist()
    counts = f"{len(matched)} of {len(ratio)}", f"{lacking.sum()} of {len(lacking)}"
    return [counts[0], median_and_range(matched), counts[1]]


def linked(catalogs: Sequence[torchfof.HaloCatalog]) -> list[Halos]:
    """Gives each halo the track of its largest progenitor by `match_halos`."""
    series = [dataclasses.replace(Halos.of(catalogs[0]), track=np.arange(len(catalogs[0])))]
    for early, late in itertools.pairwise(catalogs):
        track = sum(len(halos.size) for halos in series) + np.arange(len(late))
        descendants = torchfof.match_halos(early, late, main_branches=True).tolist()
        for row, descendant in reversed(list(enumerate(descendants))):
            if descendant >= 0:
                track[descendant] = series[-1].track[row]
        series.append(dataclasses.replace(Halos.of(late), track=track))
    return series


def doubling(series: Sequence[Halos], start: int, final: int) -> str:
    """Counts the steps from `start` members or more, of tracks that end with `final` or more."""
    ratios, ending = [], series[-1].track[series[-1].size >= final]
    for early, late in itertools.pairwise(series):
        tracks, before, after = np.intersect1d(early.track, late.track, return_indices=True)
        counted = (early.size[before] >= start) & (late.size[after] > 0)
        counted &= np.isin(tracks, ending) | (final == 0)
        ratios.append(late.size[after][counted] / early.size[before][counted])
    doubles = np.concatenate(ratios) > 2
    return f"{100 * doubles.mean():.2f} % ({doubles.sum()} of {len(doubles)})"


def crossing(counts: Sequence[int], distances: Sequence[float]) -> list[torchfof.Snapshot]:
    """A subhalo at these distances from its host's center, in the host's radii."""
    return [
        dataclasses.replace(mock_snapshot(nested(distance, counts)), scale_factor=0.98 + step / 1e3)
        for step, distance in enumerate(distances)
    ]


def accuracy(folder: Path, device: torch.device) -> None:
    paths = sorted(folder.glob("snapshot_*.hdf5"))
    snapshots = [torchfof.read_snapshot(path, device=device) for path in paths]
    ours = [Halos.of(halos) for halos in tracked(snapshots)]
    bound = linked([torchfof.find_halos_bound(snapshot) for snapshot in snapshots])
    series = {"track": ours, "bound": bound}
    header = ["", "Matched", "Mass ratio", "Not in the reference"]
    if (answer := folder / "hbt_herons.hdf5").exists():
        series["HBT-HERONS"] = theirs = hbt_herons(answer)
        rows = (
            [f"{name}, {outputs}", *_cells(found[first:], theirs[first:])]
            for outputs, first in (("last output", -1), ("all outputs", 0))
            for name, found in (("track", ours), ("bound", bound))
        )
        print_table(f"HBT-HERONS's satellites of {RESOLVED} members or more", header, rows)

    thinned = [["bound", *_cells(bound[-1:], ours[-1:])]]
    for stride in (2, 4):
        last = Halos.of(tracked(snapshots[stride - 1 :: stride])[-1])
        thinned.append([f"One output in {stride}", *_cells([last], ours[-1:])])
    print_table("The satellites that all outputs give, at the last", header, thinned)

    cuts = (1, 0), (1, 100), (32, 0), (32, 100)
    print_table(
        "Steps of a main branch in which the members double",
        ["From at least", "Finally at least", *series],
        ([*cut, *(doubling(each, *cut) for each in series.values())] for cut in cuts),
    )


def run(options: Namespace) -> None:
    if options.data is not None:
        accuracy(options.data / "history", options.device)
    counts = (10_000, 300) if options.quick else (100_000, 3000)
    distances = (2.0, 1.0, 0.5, 0.25, 0.1, 0.0, -0.1, -0.25, -0.5, -1.0)
    snapshots = [snapshot.to(options.device) for snapshot in crossing(counts, distances)]

    def share(halos: torchfof.HaloCatalog) -> float:
        """Of the subhalo's particles, those in the largest row that is mostly theirs."""
        labels = np.asarray(halos.cpu().labels)[counts[0] :]
        own = np.bincount(labels[labels >= 0], minlength=len(halos))
        return float(own[2 * own > halos.size.cpu().numpy()].max(initial=0) / counts[1])

    found = zip(distances, tracked(snapshots), snapshots, strict=True)
    print_table(
        "The share of its mass with which a mock subhalo is found, on its way through its host",
        ["Distance", "track", "bound"],
        ([d, share(halos), share(torchfof.find_halos_bound(s))] for d, halos, s in found),
    )


def _trial_step(series: Series, snapshot: torchfof.Snapshot) -> None:
    next_catalog(dataclasses.replace(series, times=[*series.times]), snapshot)


def run_speed(options: Namespace) -> None:
    if options.data is None:
        print("\nThe tracks-speed suite needs --data, so it is left out")
        return
    paths = sorted((options.data / "history").glob("snapshot_*.hdf5"))

    def row(copies: int) -> list[object]:
        series, turns = Series(0.2, 20, None, False, False), []
        for path in paths:
            snapshot = torchfof.read_snapshot(path)
            if copies > 1:
                snapshot = tiled(in_id_order(snapshot), copies)
                snapshot = dataclasses.replace(snapshot, ids=torch.arange(len(snapshot)))
            snapshot = snapshot.to(options.device)
            jobs: dict[str, Job] = {
                "track": functools.partial(_trial_step, series, snapshot),
                "bound": functools.partial(torchfof.find_halos_bound, snapshot),
            }
            turns.append(best_times(jobs, 3 if copies == 1 else 1))
            next_catalog(series, snapshot)
        ratios = [turn["track"] / turn["bound"] for turn in turns]
        seconds = (sum(turn[name] for turn in turns) for name in ("track", "bound"))
        return [len(snapshot), *seconds, median_and_range(ratios)]

    print_table(
        "The outputs of `history`, in memory",
        ["Particles", "track, seconds in all", "bound", "Ratio for an output"],
        map(row, (1,) if options.quick else (1, 2)),
    )
