"""Soft haloes: gradients beside finite differences, the likeness to hard haloes, and the cost."""

import dataclasses
import functools
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchfof
from benchmarks.inputs import BOXES, box, side_of, spacing_of, tiled
from benchmarks.measure import Job, best_times, peak_bytes, print_table

SPACING = 2.0
MEMBERS = (20, 50, 150)
K_EDGES = (0.04, 0.2, 0.35, 0.5, 0.7)
HEADER = [*(f"N > {n}" for n in MEMBERS), *(f"P, k < {k}" for k in K_EDGES[1:])]
# The value of each parameter, and the step of its central difference.
PARAMETERS = {"sigma8": (0.8, 0.04), "omega_matter": (0.3, 0.03)}


def statistics(snapshot: torchfof.Snapshot) -> Tensor:
    """Counts above each of MEMBERS, and the power of the haloes above 10 members."""
    assert snapshot.masses is not None
    halos = torchfof.find_halos_soft(snapshot)
    members = halos.mass[:, None] / snapshot.masses[0]
    chosen = torch.sigmoid((members / members.new_tensor([10, *MEMBERS])).log() / 0.2)
    field = torchfof.paint(halos, round(side_of(snapshot) / 4), weights=chosen[:, 0])
    power = torchfof.power_spectrum(field / field.mean(), box_size=halos.box_size, edges=K_EDGES)
    return torch.cat([(halos.weight @ chosen[:, 1:]).double(), power.value]).cpu()


def model(options: Namespace, side: int, seed: int) -> Callable[[Tensor], Tensor]:
    """The statistics of one universe, as a function of the first of PARAMETERS, or of both."""
    noise = torch.randn(side, side, side, generator=torch.Generator().manual_seed(seed))
    steps = 3 if options.quick else 10

    def of(values: Tensor) -> Tensor:
        given: dict[str, Any] = dict(zip(PARAMETERS, values, strict=False))
        white = noise.to(options.device)
        return statistics(torchfof.simulate(white, SPACING * side, steps=steps, **given))

    return of


@functools.cache
def _folder() -> Path:
    """Named after what the finder makes of the sample, so that a changed finder starts anew."""
    halos = torchfof.find_halos_soft(torchfof.sample_snapshot().to(torch.float64))
    assert halos.radius is not None
    folder = Path("build/soft-benchmark", f"{halos.weight @ halos.radius:.6f}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def resumed(name: str, measure: Callable[[], Tensor]) -> Tensor:
    """Measures once, and keeps the result for a later run."""
    path = _folder() / f"{name}.json"
    if not path.exists():
        path.with_suffix(".part").write_text(json.dumps(measure().tolist()))
        path.with_suffix(".part").replace(path)
    return torch.tensor(json.loads(path.read_text()), dtype=torch.float64)


def both_derivatives(of: Callable[[Tensor], Tensor], parameters: int = len(PARAMETERS)) -> Tensor:
    """[gradient or difference, parameter, statistic], for the first few of PARAMETERS."""
    values, steps = torch.tensor(list(PARAMETERS.values())[:parameters]).T
    differences = [(of(values + d) - of(values - d)) / (2 * d.sum()) for d in steps.diag()]
    return torch.stack([torch.func.jacfwd(of)(values).T, torch.stack(differences)])


def with_errors(samples: Tensor) -> list[str]:
    spread, mean = torch.std_mean(samples, 0)
    pairs = zip(mean, spread / len(samples) ** 0.5, strict=True)
    return [f"{value:.0f} ± {error:.0f}" for value, error in pairs]


def compare_derivatives(options: Namespace) -> None:
    # The power changes little with sigma8, so that derivative takes more seeds.
    side, counts = (24, (2, 2)) if options.quick else (64, (120, 40))
    runs = [
        resumed(
            f"derivatives-{side}-{seed}-{options.device.type}",
            functools.partial(both_derivatives, model(options, side, seed), 1 + (seed < counts[1])),
        )
        for seed in range(counts[0])
    ]
    for index, (name, seeds) in enumerate(zip(PARAMETERS, counts, strict=True)):
        gradient, finite = torch.stack([run[:, index] for run in runs[:seeds]], 1)
        rows: list[list[object]] = [
            ["Finite difference", *with_errors(finite)],
            ["Gradient", *with_errors(gradient)],
            ["Gradient less difference, seed by seed", *with_errors(gradient - finite)],
            ["Ratio of their scatters", *(gradient.std(0) / finite.std(0)).tolist()],
        ]
        print_table(f"d/d {name}: {side}^3 particles, {seeds} seeds", ["", *HEADER], rows)


def along_path(of: Callable[[Tensor], Tensor], nodes: Tensor) -> Tensor:
    """[value or slope, node, statistic]."""
    pairs = (torch.func.jvp(of, (node,), (torch.ones(1),))[:2] for node in nodes[:, None])
    return torch.stack([torch.stack(pair) for pair in pairs], 1)


def integrate_path(options: Namespace) -> None:
    """What the integral of the gradient misses of the change is jumps, and the rule's own error."""
    side, seeds, intervals = (24, 2, 2) if options.quick else (32, 2, 64)
    nodes = torch.linspace(0.72, 0.88, intervals + 1)
    value, slope = torch.stack(
        [
            resumed(
                f"path-{side}-{seed}-{options.device.type}",
                functools.partial(along_path, model(options, side, seed), nodes),
            )
            for seed in range(seeds)
        ]
    ).unbind(1)
    change = value[:, -1] - value[:, 0]
    rows: list[list[object]] = [["Change", *change.mean(0).tolist()]]
    for every in (1, 2):
        integral = torch.trapezoid(slope[:, ::every], nodes[::every].double(), dim=1)
        missed = (integral - change).square().mean(0).sqrt()
        rows.append([f"Integral in {intervals // every} steps", *integral.mean(0).tolist()])
        rows.append(["RMS of their difference", *missed.tolist()])
    title = f"From sigma8 = {nodes[0]:.2f} to {nodes[-1]:.2f}: {side}^3 particles, {seeds} seeds"
    print_table(title, ["", *HEADER], rows)


def beside_hard_halos(snapshot: torchfof.Snapshot) -> list[float]:
    """The median mass ratio of the nearest soft halo above 100 members, and ratios of counts."""
    assert snapshot.masses is not None
    hard = torchfof.find_halos_so(snapshot, unbind=False, min_members=min(MEMBERS))
    soft, side = torchfof.find_halos_soft(snapshot), side_of(snapshot)
    large = hard[hard.size > 100]
    apart = (large.position[:, None] - soft.position + side / 2) % side - side / 2
    ratio = soft.mass[apart.norm(dim=2).argmin(1)] / large.mass
    members = (soft.mass / snapshot.masses[0]).round()
    counts = (soft.weight[members > n].sum() / (hard.size > n).sum() for n in MEMBERS)
    return [value.item() for value in (ratio.median(), *counts)]


def compare_catalogs(options: Namespace) -> None:
    paths = sorted(options.data.glob("test/*/snapshot_001.hdf5")) if options.data else []
    boxes = {path.parent.name: torchfof.read_snapshot(path) for path in paths if not options.quick}
    rows = (
        [name, *beside_hard_halos(snapshot.to(options.device))]
        for name, snapshot in (boxes or {"sample": torchfof.sample_snapshot()}).items()
    )
    header = ["", "Median mass above 100 members", *HEADER[: len(MEMBERS)]]
    print_table("Soft haloes over those of find_halos_so(unbind=False)", header, rows)


def run(options: Namespace) -> None:
    compare_catalogs(options)
    compare_derivatives(options)
    integrate_path(options)


def forward_and_backward(snapshot: torchfof.Snapshot) -> None:
    positions = snapshot.positions.detach().requires_grad_()
    halos = torchfof.find_halos_soft(dataclasses.replace(snapshot, positions=positions))
    (halos.weight * halos.mass).sum().backward()


def cost(snapshot: torchfof.Snapshot, options: Namespace) -> list[float]:
    search = snapshot.positions, 0.2 * spacing_of(snapshot)
    jobs: dict[str, Job] = {
        "fof": functools.partial(torchfof.fof, *search, box_size=snapshot.box_size),
        "forward": functools.partial(torchfof.find_halos_soft, snapshot),
        "both": functools.partial(forward_and_backward, snapshot),
    }
    fof, *seconds = best_times(jobs, 2 if options.quick else 5).values()
    memory = peak_bytes(jobs["both"], options.device) / len(snapshot)
    return [*(time / fof for time in seconds), memory]


def run_cost(options: Namespace) -> None:
    inputs = {"sample": torchfof.sample_snapshot()}
    if not options.quick:
        sizes = [(name, copies) for name in BOXES for copies in (1, 2)]
        inputs = {f"{name}, {64 * n}^3": tiled(box(options.data, name), n) for name, n in sizes}
    rows = ([name, *cost(one.to(options.device), options)] for name, one in inputs.items())
    header = ["", "Forward", "Forward and backward", "Peak bytes a particle"]
    print_table("find_halos_soft, in `fof` calls", header, rows)
