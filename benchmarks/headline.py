"""`fof` and `find_halos` on 256^3 particles, beside every peer."""

import functools
from argparse import Namespace
from typing import Any

import numpy as np
import torch

import torchfof
from benchmarks.inputs import BOXES, box, side_of, spacing_of, tiled
from benchmarks.measure import Job, best_times, peak_bytes, print_table, threads
from benchmarks.peers import Peer, installed_peers, same_groups
from torchfof import _C, Snapshot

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
    jobs: dict[str, Job] = {"`fof`": fof}
    if snapshot.positions.is_cpu:
        jobs["`fof`, two threads"] = threads(2)(fof)
        for name in _C.instruction_sets()[1:]:
            jobs[f"`fof`, {name} kernels"] = functools.partial(with_instructions, name, fof)
    for name in ("hash", "tree"):
        jobs[f"`fof`, `{name}`"] = functools.partial(fof, algorithm=name)
    jobs["`find_halos`"] = halos
    jobs["`find_halos`, velocities and masses"] = functools.partial(
        halos, velocities=snapshot.velocities, masses=snapshot.masses
    )
    return jobs


def compare(name: str, snapshot: Snapshot, options: Namespace) -> None:
    device = options.device
    ours = our_jobs(snapshot.to(device))
    search = snapshot.positions.double().numpy(), 0.2 * spacing_of(snapshot), side_of(snapshot)
    peers = {
        peer: functools.partial(find, *search)
        for peer, find in installed_peers([p for p in options.peers if p != "jFoF"]).items()
    }
    keys = (snapshot.positions / search[1]).int() @ torch.tensor([2**20, 2**10, 1]).int()
    labels = ours["`fof`"]().cpu().numpy()

    def check(job: str, result: Any) -> None:
        if isinstance(result, torchfof.HaloCatalog) or job == RADIX:
            return
        if not same_groups(labels, torch.as_tensor(result).cpu().numpy()):
            raise SystemExit(f"{job} found other groups than fof")

    seconds = best_times({**ours, RADIX: lambda: keys.sort(stable=True), **peers}, 5, check)
    rows = [
        [
            job,
            round(1e9 * time / len(snapshot)),
            time / seconds["`fof`"],
            *(seconds[peer] / time for peer in peers),
            round(peak_bytes(ours[job], device) / len(snapshot)) if job in ours else "",
        ]
        for job, time in seconds.items()
    ]
    header = ["", "ns a particle", "Cost in `fof` calls", *(f"Times {peer}" for peer in peers)]
    title = f"{name}: {len(snapshot)} particles, b = 0.2; all found the same groups"
    print_table(title, [*header, "Peak bytes a particle"], rows)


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
    for name in BOXES:
        compare(name, tiled(box(options.data, name), 1 if options.quick else 4), options)
    for peer in installed_peers([p for p in options.peers if p == "jFoF"]).values():
        rows = [compare_with_jfof("32³", torchfof.sample_snapshot(), peer)]
        header = ["", "Times jFoF", "Groups", "jFoF's groups"]
        print_table("Beside jFoF's linked cells on JAX's own threads", header, rows)
