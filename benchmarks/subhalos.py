"""`find_subhalos` against SUBFIND's satellites of 50 particles or more, in the fine boxes."""

from argparse import Namespace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

import torchfof
from benchmarks.inputs import spacing_of
from benchmarks.measure import print_table


def subfind_labels(file: h5py.File, count: int) -> NDArray[np.int64]:
    """Each particle's row among the subhaloes, or -1."""
    labels = np.full(count, -1)
    starts, sizes = file["Subhalo/SubhaloOffsetType"][:, 1], file["Subhalo/SubhaloLen"][()]
    for row, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        labels[start : start + size] = row
    return labels


def compare(folder: Path) -> list[int]:
    """Our satellite is the counterpart of one of SUBFIND's that holds over half its members."""
    snapshot = torchfof.read_snapshot(folder / "snapshot_001.hdf5")
    with h5py.File(folder / "fof_subhalo_tab_001.hdf5") as file:
        sizes, ranks = (file[f"Subhalo/Subhalo{name}"][()] for name in ("Len", "RankInGr"))
        theirs = subfind_labels(file, len(snapshot))
    theirs[ranks[theirs] == 0] = -1

    assert snapshot.velocities is not None
    halos = torchfof.find_halos(
        snapshot.positions, 0.2 * spacing_of(snapshot), box_size=snapshot.box_size
    )
    found = torchfof.find_subhalos(halos, snapshot.positions, snapshot.velocities)
    ours, size = np.asarray(found.labels), found.size.numpy()
    is_satellite = np.ones(len(found), bool)
    is_satellite[np.unique(np.asarray(found.parent), return_index=True)[1]] = False
    both = (ours >= 0) & (theirs >= 0)
    (own, other), shared = np.unique([ours[both], theirs[both]], axis=1, return_counts=True)
    matched = is_satellite[own] & (2 * shared > size[own])
    wanted, large = (ranks > 0) & (sizes >= 50), is_satellite & (size >= 50)
    recovered = wanted[np.unique(other[matched])].sum()
    return [wanted.sum(), recovered, large.sum(), large.sum() - large[own[matched]].sum()]


def run(options: Namespace) -> None:
    if options.data is None:
        print("\nThe subhalos suite needs --data, so it is left out")
        return
    rows = (
        [split, *np.sum([compare(folder) for folder in (options.data / split).glob("fine_*")], 0)]
        for split in ("train", "validation", "test")
    )
    header = ["", "SUBFIND's satellites", "Recovered", "Our satellites", "Without a counterpart"]
    print_table("Satellites of 50 particles or more", header, rows)
