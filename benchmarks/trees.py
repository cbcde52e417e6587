"""Merger trees in the `history` run: GADGET-4's descendants, and how smooth main branches are."""

import itertools
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import torchfof
from benchmarks.measure import print_table

RESOLVED = 50
JUMP = 2.0
LEAST_GROUP = 32
"""That of GADGET-4's run."""


@dataclass(frozen=True)
class History:
    """For each output, and for each but the last."""

    sizes: list[NDArray[Any]]
    descendants: list[NDArray[Any]]


def linked(catalogs: Iterable[torchfof.HaloCatalog]) -> History:
    series = list(catalogs)
    matches = itertools.starmap(torchfof.match_halos, itertools.pairwise(series))
    return History(
        [halos.size.cpu().numpy() for halos in series], [rows.cpu().numpy() for rows in matches]
    )


def gadgets_descendants(path: Path) -> NDArray[Any]:
    with h5py.File(path) as file:
        return np.array(file["Subhalo/DescSubhaloNr"])


def branches(history: History) -> list[object]:
    """Follows each final halo back through its largest progenitors, while they are resolved."""
    rows = np.flatnonzero(history.sizes[-1] >= RESOLVED)
    count, steps, breaks, gains, losses, lost = len(rows), 0, 0, 0, 0, 0
    for time, descendants in reversed(list(enumerate(history.descendants))):
        early, late = history.sizes[time], history.sizes[time + 1]
        lost += ((descendants < 0) & (early >= RESOLVED)).sum()
        largest = {descendants[row]: row for row in early.argsort(kind="stable")}
        progenitors = np.array([largest.get(row, -1) for row in rows], int)
        found = progenitors >= 0
        growth = late[rows[found]] / early[progenitors[found]]
        steps, breaks = steps + len(rows), breaks + (~found).sum()
        gains, losses = gains + (growth > JUMP).sum(), losses + (growth < 1 / JUMP).sum()
        rows = progenitors[found][early[progenitors[found]] >= RESOLVED]
    return [count, steps, *(f"{n} ({n / steps:.2%})" for n in (breaks, gains, losses)), lost]


def run(options: Namespace) -> None:
    if options.data is None:
        print("\nThe trees suite needs --data, so it is left out")
        return
    folder, device = options.data / "history", options.device
    paths = sorted(folder.glob("fof_subhalo_tab_*.hdf5"))[-3 if options.quick else 0 :]
    numbers = [path.stem.rpartition("_")[2] for path in paths]
    matched = linked(torchfof.load_catalog(path, device=device) for path in paths)
    own = [gadgets_descendants(folder / f"subhalo_desc_{n}.hdf5") for n in numbers[:-1]]
    agree = np.concatenate(own) == np.concatenate(matched.descendants)
    sizes = np.concatenate(matched.sizes[:-1])
    print_table(
        "`match_halos` on SUBFIND's catalogues",
        ["Members", "Subhaloes", "With GADGET-4's descendant"],
        [[f"{n} or more", (sizes >= n).sum(), agree[sizes >= n].sum()] for n in (RESOLVED, 20)],
    )

    histories = {"SUBFIND, by GADGET-4": History(matched.sizes, own)}
    snapshots = [
        torchfof.read_snapshot(folder / f"snapshot_{n}.hdf5", device=device) for n in numbers
    ]
    bound = [torchfof.find_halos_bound(snapshot) for snapshot in snapshots]
    histories["`find_halos_bound`"] = linked(bound)
    histories[f"The same, without centrals under {LEAST_GROUP}"] = linked(
        halos[(halos.size >= LEAST_GROUP) | (halos["host"] >= 0)] for halos in bound
    )
    histories["`find_halos`"] = linked(map(torchfof.find_halos, snapshots))
    print_table(
        f"Main branches, while they have {RESOLVED} members or more",
        ["", "Branches", "Steps", "Break", "Mass doubles", "Mass halves", "No descendant"],
        ([name, *branches(history)] for name, history in histories.items()),
    )
