"""`fof` and `find_halos` on 256^3 particles of each box, in turns with every peer."""

import functools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torchfof
from benchmarks.inputs import EVERY_BOX, box, side_of, spacing_of, tiled
from benchmarks.measure import (
    Job,
    Turns,
    best_times,
    in_turns,
    median_and_range,
    peak_bytes,
    print_table,
    seconds_of,
    speedups,
    threads,
)
from benchmarks.peers import Peer, installed_peers, same_groups
from torchfof import _C, Snapshot

FOF = "`fof`"
# PyTorch sorts a long vector of integers by radix on the CPU. This leaves out making the keys.
RADIX = "a radix sort of 32-bit keys with indices"


def with_instructions(name: str, job: Job) -> Any:
    before = _C.instruction_set()
    _C.use_instruction_set(name)
    try:
        return job()
    finally:
        _C.use_instruction_set(before)


def our_jobs(snapshot: Snapshot) -> dict[str, Job]:
    search = snapshot.positions, 0.2 * spacing_of(snapshot)
    fof = functools.partial(torchfof.fof, *search, box_size=snapshot.box_size)
    halos = functools.partial(torchfof.find_halos, *search, box_size=snapshot.box_size)
    jobs: dict[str, Job] = {FOF: fof}
    if snapshot.positions.is_cpu:
        jobs["`fof`, two threads"] = threads(2)(fof)
        for name in _C.instruction_sets()[1:]:
            jobs[f"`fof`, {name} kernels"] = functools.partial(with_instructions, name, fof)
    jobs["`find_halos`"] = halos
    jobs["`find_halos`, velocities and masses"] = functools.partial(
        halos, velocities=snapshot.velocities, masses=snapshot.masses
    )
    for name in ("hash", "tree"):
        jobs[f"`fof`, `{name}`"] = functools.partial(fof, algorithm=name)
    return jobs


def take_turns(snapshot: Snapshot, peers: dict[str, Peer], options: Namespace) -> Turns:
    """`fof` alternates with hfof. Every other job has one turn, near the last of hfof."""
    ours = our_jobs(snapshot.to(options.device))
    search = snapshot.positions.double().numpy(), 0.2 * spacing_of(snapshot), side_of(snapshot)
    keys = (snapshot.positions / search[1]).int() @ torch.tensor([2**20, 2**10, 1]).int()
    once: dict[str, Job] = {RADIX: lambda: keys.sort(stable=True), **ours}
    jobs = once | {peer: functools.partial(find, *search) for peer, find in peers.items()}
    labels = ours[FOF]().cpu().numpy()

    def check(job: str, result: Any) -> None:
        if isinstance(result, torchfof.HaloCatalog) or job in (FOF, RADIX):
            return
        if not same_groups(labels, torch.as_tensor(result).cpu().numpy()):
            raise SystemExit(f"{job} found other groups than fof")

    order = [FOF, "hfof"] * (options.turns - 1) + [
        FOF,
        *(job for job in once if job != FOF),
        "hfof",
        FOF,
    ]
    return in_turns(jobs, [*order, *(peer for peer in peers if peer != "hfof")], check)


def compare(options: Namespace) -> None:
    copies = 1 if options.quick else 4
    count = (64 * copies) ** 3
    peers = installed_peers([peer for peer in options.peers if peer != "jFoF"])
    boxes: list[Turns] = []

    def cells(job: str, among: list[Turns]) -> list[str]:
        columns = [
            [1e9 * seconds / count for turns in among for seconds in seconds_of(turns, job)],
            *([x for turns in among for x in speedups(turns, job, peer)] for peer in peers),
        ]
        return [median_and_range(column) for column in columns]

    def by_box() -> Iterator[list[object]]:
        for name in EVERY_BOX:
            boxes.append(take_turns(tiled(box(options.data, name), copies), peers, options))
            for job in (FOF, f"{FOF}, `tree`"):
                yield [name, job, *cells(job, boxes[-1:])]

    header = ["", "ns a particle", *(f"Times {peer}" for peer in peers)]
    title = f"{64 * copies}³ particles at b = 0.2: the median over turns, and its range"
    print_table(title, ["Box", *header], by_box())

    def by_job() -> Iterator[list[object]]:
        ours = our_jobs(tiled(box(options.data, "fine"), copies).to(options.device))
        for job in dict(boxes[0]):
            cost = [1 / ratio for turns in boxes for ratio in speedups(turns, job, FOF)]
            peak = round(peak_bytes(ours[job], options.device) / count) if job in ours else ""
            yield [job, *cells(job, boxes), median_and_range(cost), peak]

    title = "Over all boxes, in each of which all found the same groups; memory is of the fine box"
    print_table(title, [*header, "Cost in `fof` calls", "Peak bytes a particle"], by_job())


def compare_with_jfof(name: str, snapshot: Snapshot, peer: Peer) -> list[object]:
    """On a small box, since 64^3 takes it minutes. Its lists of fixed length can split a group."""
    x, length, side = snapshot.positions, 0.2 * spacing_of(snapshot), side_of(snapshot)
    jobs: dict[str, Job] = {
        "fof": lambda: torchfof.fof(x, length, box_size=side).numpy(),
        "jFoF": lambda: peer(x.numpy(), length, side),
    }
    groups = [len(np.unique(job())) for job in jobs.values()]  # and JAX compiles
    seconds = best_times(jobs, 3)
    return [name, seconds["jFoF"] / seconds["fof"], *groups]


def run(options: Namespace) -> None:
    compare(options)
    for peer in installed_peers([p for p in options.peers if p == "jFoF"]).values():
        rows = [compare_with_jfof("32³", torchfof.sample_snapshot(), peer)]
        header = ["", "Times jFoF", "Groups", "jFoF's groups"]
        print_table("Beside jFoF's linked cells on JAX's own threads", header, rows)
