"""`simulate` against pmwd, from the same noise, in float32 on one core of the CPU."""

import importlib.util
import math
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchfof
from benchmarks.measure import Job, print_table, threads

STEPS = 10
SIGMA8 = 0.8
OMEGA_MATTER = 0.3


@contextmanager
def one_core() -> Iterator[None]:
    """JAX has no switch for its threads, so all of them are pinned. Linux only."""

    def pin(cores: set[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)

    before = os.sched_getaffinity(0)
    pin({max(before)})
    try:
        with threads(1):
            yield
    finally:
        pin(before)


def torchfof_jobs(noise: Tensor, box_size: float) -> tuple[Job, Job]:
    """The final positions, and a loss's gradient by the noise, the amplitude and omega_matter."""

    def positions(white: Tensor, sigma8: Tensor, omega: Tensor) -> Tensor:
        found = torchfof.simulate(white, box_size, sigma8=sigma8, omega_matter=omega, steps=STEPS)
        return found.positions

    inputs = noise, torch.tensor(SIGMA8), torch.tensor(OMEGA_MATTER)

    def gradient() -> Any:
        leaves = [value.detach().requires_grad_() for value in inputs]
        loss = (positions(*leaves) * (2 * math.pi / box_size)).sin().sum()
        return torch.autograd.grad(loss, leaves)

    return lambda: positions(*inputs), gradient


def pmwd_jobs(noise: Tensor, box_size: float) -> tuple[Job, Job]:
    """The same two, each compiled as a whole, which is pmwd at its fastest."""
    import jax
    import pmwd

    jax.config.update("jax_platforms", "cpu")
    setup = pmwd.Configuration(
        box_size / len(noise),
        tuple(noise.shape),
        mesh_shape=2,
        a_start=0.1,
        a_nbody_maxstep=0.9001 / STEPS,
    )
    fixed = {"n_s": 0.96, "Omega_b": 0.05, "h": 0.7}
    normalized = pmwd.Cosmology.from_sigma8(setup, SIGMA8, Omega_m=OMEGA_MATTER, **fixed)

    def positions(white: Any, amplitude: Any, omega: Any) -> Any:
        universe = pmwd.boltzmann(pmwd.Cosmology(setup, amplitude, Omega_m=omega, **fixed), setup)
        start = pmwd.lpt(pmwd.linear_modes(white, universe, setup), universe, setup)
        return pmwd.nbody(*start, universe, setup)[0].pos(np.float32)

    def loss(*values: Any) -> Any:
        return jax.numpy.sin(positions(*values) * (2 * math.pi / box_size)).sum()

    inputs = jax.numpy.asarray(noise.numpy()), normalized.A_s_1e9, OMEGA_MATTER

    def job(function: Any) -> Job:
        compiled = jax.jit(function)
        return lambda: jax.block_until_ready(compiled(*inputs))

    return job(positions), job(jax.grad(loss, argnums=(0, 1, 2)))


def median_distance(first: Any, second: Any, box_size: float) -> float:
    offsets = (np.asarray(first) - np.asarray(second) + box_size / 2) % box_size - box_size / 2
    return float(np.median(np.linalg.norm(offsets, axis=1)))


def cpu_seconds(job: Job) -> float:
    """The process's own CPU time, which leaves out other programs that share the core."""
    start = time.process_time()
    job()
    return time.process_time() - start


def run(options: Namespace) -> None:
    side, turns = (16, 1) if options.quick else (64, 3)
    noise = torch.randn(side, side, side, generator=torch.Generator().manual_seed(0))
    box_size = 2.0 * side
    rows, results = [], {}
    with one_core():
        codes = {"torchfof": torchfof_jobs(noise, box_size)}
        if importlib.util.find_spec("pmwd") is None:
            print("Not installed, and left out: pmwd", file=sys.stderr)
        else:
            codes["pmwd"] = pmwd_jobs(noise, box_size)
        for task, *jobs in zip(("Forward", "With the gradient"), *codes.values(), strict=True):
            results[task] = [job() for job in jobs]  # untimed, since JAX compiles here
            rounds = [[cpu_seconds(job) for job in jobs] for _ in range(turns)]
            ours, *theirs = map(min, zip(*rounds, strict=True))
            rows.append([task, ours, *theirs, *(seconds / ours for seconds in theirs)])
    title = f"CPU seconds for {side}^3 particles, {2 * side}^3 cells, {STEPS} steps"
    print_table(title, ["", *codes, *(["Ratio"] if theirs else [])], rows)
    if theirs:
        distance = median_distance(results["Forward"][0], results["Forward"][1], box_size)
        print(f"\nThe median particle ends {distance:.2g} Mpc/h from pmwd's; a cell is 1 Mpc/h")
