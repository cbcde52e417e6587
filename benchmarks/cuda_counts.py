"""What the CUDA operators do on the sample, counted on the tests' emulated GPU.

These are counts of PTX instructions, and not times. They need nvcc and a CPU build of PyTorch.
`PYTHONPATH=tests python -m emulator -m benchmarks.cuda_counts --help` shows how to see each kernel.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

import torchfof
from benchmarks.cuda_resources import pipeline_step
from benchmarks.measure import print_table
from torchfof import Snapshot

ROOT = Path(__file__).parents[1]
COLUMNS = ["Instructions a particle", "In the longest thread", "In float64", "Busy lanes"]


def _length(sample: Snapshot) -> float:
    assert sample.spacing is not None
    return 0.2 * sample.spacing


def _link(sample: Snapshot, algorithm: str) -> None:
    torchfof.fof(sample.positions, _length(sample), box_size=sample.box_size, algorithm=algorithm)


def _catalog(sample: Snapshot) -> None:
    every_other = torch.arange(len(sample), device="cuda") % 2 == 0
    positions = sample.positions.clone().requires_grad_()
    halos = torchfof.find_halos(
        positions, _length(sample), box_size=sample.box_size, primary=every_other
    )
    halos.rms_radius.sum().backward()


def _estimators(sample: Snapshot) -> None:
    arguments = sample.positions.clone().requires_grad_(), _length(sample)
    options: dict[str, Any] = {"box_size": sample.box_size, "samples": 2}
    torchfof.sample_halos(*arguments, **options).weight.sum().backward()
    torchfof.reinforce(lambda halos: halos.mass.sum(), *arguments, **options).backward()


def _soft(sample: Snapshot) -> None:
    moving = replace(sample, positions=sample.positions.clone().requires_grad_())
    torchfof.find_halos_soft(moving).mass.sum().backward()


def _classifier(sample: Snapshot) -> None:
    with torch.no_grad():
        torchfof.load_classifier().logits(sample)


ALGORITHMS = ["cells", "hash", "tree"]
JOBS: dict[str, Callable[[Snapshot], object]] = {
    **{name: partial(_link, algorithm=name) for name in ALGORITHMS},
    "catalog": _catalog,
    "estimators": _estimators,
    "so": torchfof.find_halos_so,
    "soft": _soft,
    "bound": lambda sample: torchfof.measure_halos(torchfof.find_halos_bound(sample), sample),
    "mesh": lambda sample: torchfof.evolve(sample, scale_factor=1.01, steps=1),
    "classifier": _classifier,
}


def _work(counts: Any, particles: int) -> list[str]:
    return [
        f"{counts.instructions / particles:,.0f}",
        f"{counts.longest_thread:,}",
        f"{counts.float64_share:.1%}",
        f"{counts.busy_lanes:.0%}",
    ]


def _count(jobs: list[str], sample: Snapshot) -> dict[str, Any]:
    """Of `fof` as a whole, and of each other operator's largest call."""
    emulator = import_module("emulator")
    found: dict[str, Any] = {}

    @contextmanager
    def counted(operator: str) -> Iterator[None]:
        with emulator.counting() as counts:
            yield
        if operator != "fof":
            rivals = counts, found.get(f"`{operator}`", counts)
            found[f"`{operator}`"] = max(rivals, key=lambda rival: rival.instructions)

    for job in jobs:
        torch.manual_seed(0)
        if job in ALGORITHMS:
            with emulator.counting() as found[f"`fof`, `{job}`"]:
                JOBS[job](sample)
        else:
            with emulator.around_operators(counted):
                JOBS[job](sample)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"of {', '.join(JOBS)}")
    parser.add_argument("--kernels", action="store_true", help="also a row for each launch")
    options = parser.parse_args()
    sample = torchfof.sample_snapshot(device="cuda")
    found = _count(options.jobs, sample)
    rows = [
        [name, len(counts.launches), counts.synchronizations, *_work(counts, len(sample))]
        for name, counts in found.items()
    ]
    print_table("On the sample", ["Operator", "Launches", "Synchronisations", *COLUMNS], rows)
    for name, counts in found.items() if options.kernels else ():
        rows = [
            [pipeline_step(one.symbol), one.threads, *_work(type(counts)([one]), len(sample))]
            for one in counts.launches
        ]
        print_table(name, ["Launched by", "Threads", *COLUMNS], rows)


def run(options: argparse.Namespace) -> None:
    """In a process of its own, since an emulated GPU cannot be taken out again."""
    command = [sys.executable, "-m", "emulator", "-m", "benchmarks.cuda_counts"]
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    jobs = ALGORITHMS if options.quick else []
    subprocess.run([*command, *jobs], env=os.environ | {"PYTHONPATH": path}, check=True)


if __name__ == "__main__":
    main()
