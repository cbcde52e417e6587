"""`fof` in turns with hfof, across linking lengths, sizes, orders and precisions."""

import dataclasses
import functools
import statistics
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import Any

import torch

import torchfof
from benchmarks.inputs import EVERY_BOX, box, cuspy_halo, in_id_order, spacing_of, tiled
from benchmarks.measure import Turns, in_turns, median_and_range, print_table, seconds_of, speedups
from benchmarks.peers import installed_peers, same_groups
from torchfof import Snapshot
from torchfof._pictures import new_figure, save_figure

Case = tuple[str, list[Snapshot], float]  # a name, its inputs, and b
Costs = dict[str, dict[str, list[float]]]  # by case and job, each turn's ns a particle


def shuffled(snapshot: Snapshot) -> torch.Tensor:
    order = torch.randperm(len(snapshot), generator=torch.Generator().manual_seed(0))
    return snapshot.positions[order]


def grouped(snapshot: Snapshot) -> torch.Tensor:
    positions, length = snapshot.positions, 0.2 * spacing_of(snapshot)
    return positions[torchfof.fof(positions, length, box_size=snapshot.box_size).argsort()]


def in_float64(snapshot: Snapshot) -> torch.Tensor:
    return snapshot.positions.double()


def cases(options: Namespace) -> Iterator[Case]:
    small = [box(options.data, name) for name in EVERY_BOX]
    boxes = [tiled(one, 1 if options.quick else 2, bare=True) for one in small]
    for b in (0.01, 0.03, 0.1, 0.2, 0.5, 1.0):
        yield f"b = {b:g}", boxes, b
    changes = {"random order": shuffled, "group order": grouped, "float64": in_float64}
    for name, change in changes.items():
        yield name, [dataclasses.replace(one, positions=change(one)) for one in boxes], 0.2
    yield "32³", [in_id_order(torchfof.sample_snapshot())], 0.2
    yield "64³", small, 0.2
    count = 10**5 if options.quick else 10**7
    yield f"one halo of {count:,}", [cuspy_halo(count)], 0.2


def take_turns(snapshot: Snapshot, b: float, options: Namespace) -> Turns:
    positions, length = snapshot.positions.to(options.device), b * spacing_of(snapshot)
    jobs = {
        "fof": lambda: torchfof.fof(positions, length, box_size=snapshot.box_size).cpu().numpy()
    }
    for peer in installed_peers(["hfof"]).values():
        search: Any = snapshot.positions.double().numpy(), length, snapshot.box_size
        jobs["hfof"] = functools.partial(peer, *search)
    count = len(snapshot)
    rounds = 1 if count > 10**8 or options.quick else options.turns * (1 if count > 10**6 else 4)
    first: dict[str, Any] = {}
    turns = in_turns(jobs, ["fof", "hfof"] * rounds + ["fof"], first.setdefault)
    if "hfof" in first and not same_groups(first["fof"], first["hfof"]):
        raise SystemExit("hfof found other groups than fof")
    return [(name, 1e9 * seconds / count) for name, seconds in turns]


def tabulate(title: str, chosen: Iterable[Case], options: Namespace) -> Costs:
    costs: Costs = {}

    def rows() -> Iterator[list[object]]:
        for name, snapshots, b in chosen:
            boxes = [take_turns(snapshot, b, options) for snapshot in snapshots]
            costs[name] = {
                job: [cost for turns in boxes for cost in seconds_of(turns, job)]
                for job in ("fof", "hfof")
            }
            ratios = [speedups(turns, "fof", "hfof") for turns in boxes]
            columns = [*costs[name].values(), [ratio for one in ratios for ratio in one]]
            worst = min((statistics.median(one) for one in ratios if one), default="")
            yield [name, *map(median_and_range, columns), worst]

    header = ["", "`fof`, ns a particle", "hfof", "Times hfof", "In the worst box"]
    print_table(f"{title}: the median over turns and boxes, and its range", header, rows())
    return costs


def run(options: Namespace) -> None:
    title = f"{64 if options.quick else 128}³ at b = 0.2, in float32 and ID order, or as a row says"
    costs = tabulate(title, cases(options), options)
    figure = new_figure(7, 5)
    axes = figure.subplots()
    for job, label, style in (("fof", "torchfof", "C0o"), ("hfof", "hfof", "C1s")):
        turns = [cost[job] for cost in costs.values()]
        if all(turns):
            axes.semilogx(list(map(statistics.median, turns)), list(costs), style, label=label)
            axes.hlines(list(costs), list(map(min, turns)), list(map(max, turns)), style[:2])
    axes.invert_yaxis()
    axes.set(xlabel="ns a particle, one thread: median and range")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    save_figure(figure, options.plot)


def run_large(options: Namespace) -> None:
    """Apart from the sweep, since one turn takes hfof minutes."""
    copies = 2 if options.quick else 8
    case = f"{64 * copies}³", [tiled(box(options.data, "fine"), copies, bare=True)], 0.2
    tabulate("The fine box at b = 0.2", [case], options)
