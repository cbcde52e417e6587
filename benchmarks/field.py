"""The halo field: its derivatives, how well Hamiltonian Monte Carlo can follow it, and its cost."""

import functools
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import torch
from torch import Tensor

import torchfof
from benchmarks.measure import Job, best_times, peak_bytes, print_table
from benchmarks.soft import K_EDGES, PARAMETERS, both_derivatives, with_errors

SPACING = 2.0
MASSES = (2e13, 4e13, 8e13)
HEADER = [*(f"N > {mass:.0e}" for mass in MASSES), *(f"P, k < {k}" for k in K_EDGES[1:])]
# The N-body runs in twins/shifted lie on both sides of this universe, in a box of this size.
FIDUCIAL = {"sigma8": 0.8, "omega_matter": 0.3, "omega_baryon": 0.049, "h": 0.7, "n_s": 0.96}
SHIFTS, SHIFTED_BOX = {"sigma8": 0.1, "omega_matter": 0.08}, 56.0
SHIFTED_MASSES = (1.5e13, 3e13, 6e13)


@functools.cache
def weights() -> torchfof.Classifier:
    return torchfof.load_classifier("pm-m200b").requires_grad_(False)


def noise_of(side: int, seed: int, options: Namespace) -> Tensor:
    noise = torch.randn(side, side, side, generator=torch.Generator().manual_seed(seed))
    return noise.to(options.device)


def counts_above(field: torchfof.HaloField, masses: tuple[float, ...]) -> Tensor:
    return field.number([*masses, math.inf]).sum(1).flip(0).cumsum(0).flip(0).double()


def statistics(noise: Tensor, values: Tensor) -> Tensor:
    """Counts above each of MASSES, and the power of the haloes above the first."""
    given: dict[str, Any] = dict(zip(PARAMETERS, values, strict=True))
    field = torchfof.halo_field(torchfof.simulate(noise, SPACING * len(noise), **given), weights())
    mesh = torchfof.paint(field, len(noise) // 2, weights=field.number([MASSES[0], math.inf])[0])
    power = torchfof.power_spectrum(mesh / mesh.mean(), box_size=field.box_size, edges=K_EDGES)
    return torch.cat([counts_above(field, MASSES), power.value]).cpu()


def compare_with_differences(options: Namespace) -> None:
    side, seeds = (24, 2) if options.quick else (32, 24)
    models = (functools.partial(statistics, noise_of(side, seed, options)) for seed in range(seeds))
    runs = torch.stack([both_derivatives(model) for model in models])
    for name, (gradient, finite) in zip(PARAMETERS, runs.permute(2, 1, 0, 3), strict=True):
        rows = [
            ["Finite difference", *with_errors(finite)],
            ["Gradient", *with_errors(gradient)],
            ["Gradient less difference, seed by seed", *with_errors(gradient - finite)],
        ]
        print_table(f"d/d {name}: {side}^3 particles, {seeds} seeds", ["", *HEADER], rows)


def n_body_counts(run: Path) -> Tensor:
    """[output, mass]: ROCKSTAR's hosts above each of SHIFTED_MASSES."""
    counts = []
    for path in sorted(run.glob("labels_*.hdf5")):
        with h5py.File(path) as file:
            masses = file["m200b/mass"][()][file["m200b/is_host"][()]]
        counts.append([(masses >= limit).sum() for limit in SHIFTED_MASSES])
    return torch.tensor(counts, dtype=torch.float64)


def field_counts(noise: Tensor, name: str, value: Tensor) -> Tensor:
    """[output, mass], as `n_body_counts`."""
    universe: dict[str, Any] = FIDUCIAL | {name: value}
    runs = (
        torchfof.simulate(noise, SHIFTED_BOX, scale_factor=a, **universe) for a in (0.5, 2 / 3, 1)
    )
    fields = (torchfof.halo_field(run, weights()) for run in runs)
    return torch.stack([counts_above(field, SHIFTED_MASSES) for field in fields]).cpu()


def compare_with_n_body(options: Namespace) -> None:
    folder = Path(options.data or "", "twins/shifted")
    seeds = sorted({int(path.name.split("_")[-1]) for path in folder.glob("*_high_*")})
    for name, step in SHIFTS.items() if seeds else ():
        samples = []
        for seed in seeds:
            counts = functools.partial(field_counts, noise_of(32, seed, options), name)
            value, runs = torch.tensor(FIDUCIAL[name]), f"{name.split('_')[0]}_{{}}_{seed}"
            low, high = (n_body_counts(folder / runs.format(side)) for side in ("low", "high"))
            gradient = torch.func.jvp(counts, (value,), (torch.ones(()),))[1]
            samples.append(torch.stack([(high - low) / (2 * step), gradient]))
        rows = []
        by_output = torch.stack(samples).permute(2, 1, 0, 3)
        for redshift, (true, ours) in zip((1, 0.5, 0), by_output, strict=True):
            labeled = {"N-body": true, "Gradient": ours, "Gradient less N-body": ours - true}
            rows += [[redshift, label, *with_errors(values)] for label, values in labeled.items()]
        header = ["z", "", *(f"N > {mass:.1e}" for mass in SHIFTED_MASSES)]
        print_table(f"dN/d {name} against N-body runs: 32^3, {len(seeds)} seeds", header, rows)


def galaxies(noise: Tensor) -> Tensor:
    """The mean galaxies of an occupation, in redshift space and smoothed on 3 Mpc/h."""
    box = SPACING * len(noise)
    field = torchfof.halo_field(torchfof.simulate(noise, box), weights())
    number = field.expect(lambda m: ((m.log10() - 13.3) / 0.1).sigmoid() * (1 + m / 1e14))
    mesh = torchfof.paint(torchfof.redshift_space(field), 16, weights=number, scheme="tsc")
    return torchfof.smooth(mesh, 3.0, box_size=box)


def energy_error(
    potential: Callable[[Tensor], Tensor], start: Tensor, momentum: Tensor, steps: int
) -> float:
    """Of a leapfrog trajectory of length 0.1."""

    def energy_and_force(position: Tensor) -> tuple[float, Tensor]:
        value = potential(position := position.detach().requires_grad_())
        return value.item(), -torch.autograd.grad(value, position)[0]

    position, step = start, 0.1 / steps
    energy, force = energy_and_force(position)
    before = energy + momentum.double().square().sum().item() / 2
    for _ in range(steps):
        momentum = momentum + step / 2 * force
        position = position + step * momentum
        energy, force = energy_and_force(position)
        momentum = momentum + step / 2 * force
    return energy + momentum.double().square().sum().item() / 2 - before


def leapfrog(options: Namespace) -> None:
    side, trajectories = (16, 1) if options.quick else (32, 4)
    truth = noise_of(side, 1, options)
    clean = galaxies(truth)
    sigma = clean.std() / 2
    data = clean + sigma * noise_of(16, 3, options)

    def potential(noise: Tensor) -> Tensor:
        misfit = (galaxies(noise) - data) / sigma
        return (misfit.double().square().sum() + noise.double().square().sum()) / 2

    def rows() -> Iterator[list[object]]:
        for steps in (2,) if options.quick else (5, 20):
            momenta = (noise_of(side, 10 + seed, options) for seed in range(trajectories))
            errors = torch.tensor([energy_error(potential, truth, p, steps) for p in momenta])
            yield [0.1 / steps, errors.square().mean().sqrt().item(), errors.abs().max().item()]

    title = f"Energy errors of {trajectories} leapfrog trajectories at {side}^3"
    print_table(title, ["Step", "RMS", "Worst"], rows())


def cost_row(side: int, options: Namespace) -> list[object]:
    noise, box = noise_of(side, 0, options), SPACING * side
    snapshot = torchfof.simulate(noise, box)

    def simulation_with_gradient() -> None:
        torchfof.simulate(noise.clone().requires_grad_(), box).positions.square().sum().backward()

    def field_with_gradient() -> None:
        leaves = {name: getattr(snapshot, name).clone() for name in ("positions", "velocities")}
        moving = snapshot._with({name: leaf.requires_grad_() for name, leaf in leaves.items()})
        field = torchfof.halo_field(moving, weights())
        (field.expect() @ (field.position + field.velocity)).sum().backward()

    jobs: dict[str, Job] = {
        "simulation": functools.partial(torchfof.simulate, noise, box),
        "field": functools.partial(torchfof.halo_field, snapshot, weights()),
        "simulation with gradient": simulation_with_gradient,
        "field with gradient": field_with_gradient,
    }
    seconds = best_times(jobs, 3)
    memory = (peak_bytes(jobs[job], options.device) for job in ("field", "field with gradient"))
    ratios = (
        seconds[f"field{end}"] / seconds[f"simulation{end}"] for end in ("", " with gradient")
    )
    return [f"{side}^3", seconds["field"], *ratios, *(peak // side**3 for peak in memory)]


def run(options: Namespace) -> None:
    compare_with_differences(options)
    compare_with_n_body(options)
    leapfrog(options)


def run_cost(options: Namespace) -> None:
    print_table(
        "`halo_field` beside `simulate`",
        ["Particles", "Seconds", "Over simulate", "With both gradients", "Bytes", "With gradient"],
        (cost_row(side, options) for side in ((16,) if options.quick else (32, 64, 128))),
    )
