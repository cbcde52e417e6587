"""`fof` beside hfof across linking lengths, sizes, orders and precisions."""

import dataclasses
import functools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch

import torchfof
from benchmarks.inputs import box, cuspy_halo, in_id_order, spacing_of, tiled
from benchmarks.measure import best_times, print_table
from benchmarks.peers import installed_peers, same_groups
from torchfof import Snapshot
from torchfof._io.picture import new_figure, save_figure


def cases(options: Namespace) -> Iterator[tuple[str, Snapshot, float]]:
    fine = box(options.data, "fine")
    base = tiled(fine, 1 if options.quick else 2)
    for b in (0.01, 0.03, 0.1, 0.2, 0.5, 1.0):
        yield f"b = {b:g}", base, b
    shuffled = torch.randperm(len(base), generator=torch.Generator().manual_seed(0))
    grouped = torchfof.fof(base.positions, 0.2 * spacing_of(base), box_size=base.box_size).argsort()
    for name, positions in {
        "random order": base.positions[shuffled],
        "group order": base.positions[grouped],
        "float64": base.positions.double(),
    }.items():
        yield name, dataclasses.replace(base, positions=positions), 0.2
    yield "32³", in_id_order(torchfof.sample_snapshot()), 0.2
    for copies in (1,) if options.quick else (1, 4, 8):
        yield f"{64 * copies}³", tiled(fine, copies, bare=True), 0.2
    count = 10**5 if options.quick else 10**7
    yield f"one halo of {count:,}", cuspy_halo(count), 0.2


def time_case(snapshot: Snapshot, b: float, options: Namespace) -> dict[str, float]:
    positions, length = snapshot.positions.to(options.device), b * spacing_of(snapshot)
    jobs = {
        "fof": lambda: torchfof.fof(positions, length, box_size=snapshot.box_size).cpu().numpy()
    }
    for peer in installed_peers(["hfof"]).values():
        search: Any = snapshot.positions.double().numpy(), length, snapshot.box_size
        jobs["hfof"] = functools.partial(peer, *search)
    first: dict[str, Any] = {}
    seconds = best_times(jobs, 3 if len(snapshot) > 10**6 else 9, first.setdefault)
    if "hfof" in first and not same_groups(first["fof"], first["hfof"]):
        raise SystemExit("hfof found other groups than fof")
    return {name: 1e9 * time / len(snapshot) for name, time in seconds.items()}


def run(options: Namespace) -> None:
    results: dict[str, dict[str, float]] = {}

    def rows() -> Iterator[list[object]]:
        for name, snapshot, b in cases(options):
            cost = results[name] = time_case(snapshot, b, options)
            yield [
                name,
                cost["fof"],
                cost.get("hfof", ""),
                cost["hfof"] / cost["fof"] if "hfof" in cost else "",
            ]

    title = "The fine box at 128³ and b = 0.2, in float32 and ID order, but for what a row names"
    print_table(title, ["", "`fof`, ns a particle", "hfof", "Times hfof"], rows())
    figure = new_figure(7, 5)
    axes = figure.subplots()
    for name, marker in (("fof", "o"), ("hfof", "s")):
        if costs := [cost[name] for cost in results.values() if name in cost]:
            axes.semilogx(costs, list(results), marker, label="torchfof" if name == "fof" else name)
    axes.invert_yaxis()
    axes.set(xlabel="ns a particle, one thread")
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, options.plot)
