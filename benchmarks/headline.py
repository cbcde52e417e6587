"""`fof` and `find_halos` on 256^3 particles, beside every peer."""

import functools
from argparse import Namespace
from typing import Any

import torch

import torchfof
from benchmarks.inputs import BOXES, box, side_of, spacing_of, tiled
from benchmarks.measure import Job, best_times, peak_bytes, print_table, threads
from benchmarks.peers import installed_peers, same_groups
from torchfof import _C, Snapshot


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


def compare(name: str, snapshot: Snapshot, device: torch.device) -> None:
    ours = our_jobs(snapshot.to(device))
    search = snapshot.positions.double().numpy(), 0.2 * spacing_of(snapshot), side_of(snapshot)
    peers = {peer: functools.partial(find, *search) for peer, find in installed_peers().items()}
    labels = ours["`fof`"]().cpu().numpy()

    def check(job: str, result: Any) -> None:
        if isinstance(result, torchfof.HaloCatalog):
            return
        if not same_groups(labels, torch.as_tensor(result).cpu().numpy()):
            raise SystemExit(f"{job} found other groups than fof")

    seconds = best_times({**ours, **peers}, 7, check)
    rows = [
        [
            job,
            round(1e9 * time / len(snapshot), 1),
            time / seconds["`fof`"],
            *(seconds[peer] / time for peer in peers),
            round(peak_bytes(ours[job], device) / len(snapshot)) if job in ours else "",
        ]
        for job, time in seconds.items()
    ]
    header = ["", "ns a particle", "Cost in `fof` calls", *(f"Times {peer}" for peer in peers)]
    title = f"{name}: {len(snapshot)} particles, b = 0.2; all found the same groups"
    print_table(title, [*header, "Peak bytes a particle"], rows)


def run(options: Namespace) -> None:
    for name in BOXES:
        compare(name, tiled(box(options.data, name), 1 if options.quick else 4), options.device)
