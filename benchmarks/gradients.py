"""The estimators' cost in plain `fof` calls, and their noise."""

import functools
import math
from argparse import Namespace
from collections.abc import Callable

import torch
from torch import Tensor

import torchfof
from benchmarks.inputs import box, spacing_of
from benchmarks.measure import Job, best_times, print_table


def members_in_halos(catalog: torchfof.HaloCatalog) -> Tensor:
    return (catalog.weight * catalog.mass).sum()


def inertia_of_halos(catalog: torchfof.HaloCatalog) -> Tensor:
    """Unlike a mass, it also has a gradient at fixed membership."""
    return (catalog.weight * catalog.mass * catalog.rms_radius**2).sum()


def estimate(
    name: str,
    snapshot: torchfof.Snapshot,
    stretch: float = 0,
    pairs: str = "auto",
    loss: Callable[[torchfof.HaloCatalog], Tensor] = members_in_halos,
) -> tuple[Tensor, ...]:
    """The value, and its gradients by the positions and by ln(linking length)."""
    positions = snapshot.positions.detach().requires_grad_()
    log_length = torch.tensor(math.log(0.2 * spacing_of(snapshot)) + stretch, requires_grad=True)
    search = positions, log_length.exp()
    if name == "reinforce":
        value = torchfof.reinforce(loss, *search, box_size=snapshot.box_size, pairs=pairs)
    else:
        value = loss(torchfof.sample_halos(*search, box_size=snapshot.box_size, pairs=pairs))
    return value.detach(), *torch.autograd.grad(value, (positions, log_length))


def mean_and_error(values: list[Tensor]) -> str:
    spread, mean = torch.std_mean(torch.stack(values))
    return f"{mean:.0f} ± {spread / len(values) ** 0.5:.0f}"


def run(options: Namespace) -> None:
    torch.manual_seed(0)
    small = torchfof.sample_snapshot(device=options.device)
    snapshot = small if options.quick else box(options.data, "coarse").to(options.device)
    search = snapshot.positions, 0.2 * spacing_of(snapshot)
    jobs: dict[str, Job] = {
        "`fof`": functools.partial(torchfof.fof, *search, box_size=snapshot.box_size)
    }
    for name in ("sample_halos", "reinforce"):
        for pairs in ("store", "stream"):
            jobs[f"`{name}`, {pairs}"] = functools.partial(estimate, name, snapshot, pairs=pairs)
    jobs["`sample_halos`, store, for a loss of radii too"] = functools.partial(
        estimate, "sample_halos", snapshot, pairs="store", loss=inertia_of_halos
    )
    seconds = best_times(jobs, 2 if options.quick else 4)
    title = f"Forward and backward for {len(snapshot)} particles, alpha = 5, 16 samples"
    rows = ([name, time, time / seconds["`fof`"]] for name, time in seconds.items())
    print_table(title, ["", "Seconds", "In `fof` calls"], rows)

    calls = range(2 if options.quick else 12)
    ends = [[estimate("sample_halos", small, step)[0] for step in (0.05, -0.05)] for _ in calls]
    noise: list[list[object]] = [
        ["finite difference", mean_and_error([(a - b) / 0.1 for a, b in ends]), ""]
    ]
    for name in ("sample_halos", "reinforce"):
        _, by_positions, by_length = zip(*(estimate(name, small) for _ in calls), strict=True)
        variance = torch.stack(by_positions).var(0).sum().item()
        noise.append([f"`{name}`", mean_and_error(list(by_length)), variance])
    title = f"F, the particles in haloes of the sample snapshot; {len(calls)} calls"
    print_table(title, ["", "dE[F] / d ln(length)", "Variance of the position gradient"], noise)
