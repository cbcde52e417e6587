"""Merger trees in the `history` run: GADGET-4's descendants, and each finder's worst step."""

import contextlib
import dataclasses
import functools
import io
import itertools
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from numpy.typing import NDArray

import torchfof
from benchmarks.measure import print_table
from torchfof._cli.main import main

RESOLVED = 200
LATTICE = 48
FINDERS: dict[str, Callable[[torchfof.Snapshot], torchfof.HaloCatalog]] = {
    "fof": torchfof.find_halos,
    "so": torchfof.find_halos_so,
    "bound": torchfof.find_halos_bound,
    "soft": torchfof.find_halos_soft,
    "cnn": functools.partial(torchfof.find_halos_cnn, classifier="m200b"),
}
Series = list[torchfof.HaloCatalog]


def gadgets_descendants(path: Path) -> NDArray[Any]:
    with h5py.File(path) as file:
        return np.array(file["Subhalo/DescSubhaloNr"])


def worst_steps(series: Series) -> list[object]:
    """Runs `torchfof trees`, and follows every resolved halo one step each way with ytree."""
    import ytree  # type: ignore[import-untyped]

    backward, forward, on_final_branches = [], [], []
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        paths = [f"{folder}/{number}.hdf5" for number in range(len(series))]
        for halos, path in zip(series, paths, strict=True):
            torchfof.save_catalog(halos, path)
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["trees", *paths, "-o", folder]):
                raise RuntimeError("`torchfof trees` refused the catalogs")
        arbor = ytree.load(f"{folder}/out_0.list")
        first, last = (halos.scale_factor or 0.0 for halos in (series[0], series[-1]))
        for root in arbor:
            sizes = root["tree", "Np"]
            if sizes.max() <= RESOLVED:
                continue
            main_branch = {node.uid for node in root["prog"]}
            for node in itertools.compress(root["tree"], sizes > RESOLVED):
                size, time = float(node["Np"]), float(node["scale_factor"])
                if not np.isclose(time, last):
                    forward.append(size / node.descendent["Np"] if node.descendent else np.inf)
                if not np.isclose(time, first):
                    ancestors = list(node.ancestors)
                    backward.append(size / arbor.selector(ancestors)["Np"] if ancestors else np.inf)
                    if node.uid in main_branch:
                        on_final_branches.append(backward[-1])
    cells: list[object] = [len(backward), f"{max(on_final_branches):.1f}"]
    for ratios in map(np.array, (backward, forward)):
        cells += [f"{ratios[np.isfinite(ratios)].max():.1f}", np.isinf(ratios).sum()]
    return cells


def as_of_another_seed(halos: torchfof.HaloCatalog) -> torchfof.HaloCatalog:
    """Turns and shifts the IDs' lattice, so that haloes come from unrelated initial regions."""
    assert halos.member_ids is not None
    lattice = torch.arange(1, LATTICE**3 + 1).view(LATTICE, LATTICE, LATTICE)
    moved = lattice.permute(1, 2, 0).roll((17, 24, 31), (0, 1, 2)).flatten()
    return dataclasses.replace(halos, member_ids=moved.to(halos.size.device)[halos.member_ids - 1])


def verdicts(pairs: Iterable[tuple[torchfof.HaloCatalog, torchfof.HaloCatalog]]) -> list[object]:
    """How many pairs are linked, linked with a warning, and refused."""
    found = []
    for early, late in pairs:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                torchfof.match_halos(early, late, main_branches=True)
                found.append("warned" if said else "linked")
            except ValueError:
                found.append("refused")
    return [found.count(verdict) for verdict in ("linked", "warned", "refused")]


def run(options: Namespace) -> None:
    if options.data is None:
        print("\nThe trees suite needs --data, so it is left out")
        return
    folder, device = options.data / "history", options.device
    paths = sorted(folder.glob("fof_subhalo_tab_*.hdf5"))[-3 if options.quick else 0 :]
    numbers = [path.stem.rpartition("_")[2] for path in paths]
    subfind = [torchfof.load_catalog(path, device=device) for path in paths]
    matched = torch.cat([torchfof.match_halos(*pair) for pair in itertools.pairwise(subfind)])
    own = [gadgets_descendants(folder / f"subhalo_desc_{n}.hdf5") for n in numbers[:-1]]
    print_table(
        "`match_halos` on SUBFIND's catalogues",
        ["Subhaloes", "With GADGET-4's descendant"],
        [[len(matched), (np.concatenate(own) == matched.cpu().numpy()).sum()]],
    )

    snapshots = [
        torchfof.read_snapshot(folder / f"snapshot_{n}.hdf5", device=device) for n in numbers
    ]
    found = {name: list(map(find, snapshots)) for name, find in FINDERS.items()}
    steps = []
    for name, series in found.items():
        measured = list(map(torchfof.measure_halos, series, snapshots))
        steps += [[name, *worst_steps(series)], [f"{name} --properties", *worst_steps(measured)]]
    print_table(
        f"The worst ratio of members in a step, for haloes above {RESOLVED} members",
        ["", "Steps", "Back from a root", "Back", "No progenitor", "Forward", "No descendant"],
        [*steps, ["SUBFIND", *worst_steps(subfind)]],
    )

    pairs = [pair for series in found.values() for pair in itertools.combinations(series, 2)]
    cases = {
        "One run": pairs,
        "One run, the 3 largest haloes of each": ((a[:3], b[:3]) for a, b in pairs),
        "Unrelated": ((a, as_of_another_seed(b)) for a, b in pairs),
    }
    print_table(
        "Every pair of outputs, for each finder",
        ["", "Linked", "With a warning", "Refused"],
        ([name, *verdicts(case)] for name, case in cases.items()),
    )
