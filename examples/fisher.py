"""A Fisher forecast for sigma8 and Omega_m, from halo counts and galaxies in redshift space.

The derivatives come from one forward-mode pass a seed, and again from finite differences.
"""

import argparse
import dataclasses
from pathlib import Path

import torch
from common import panels, print_table
from torch import Tensor
from tqdm import trange

import torchfof

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument("-o", "--output", type=Path, default=Path("fisher.png"))
options = parser.parse_args()
# The covariance needs more seeds than there are bins; the derivatives need fewer.
side, steps, seeds, differentiated = (16, 2, 12, 2) if options.quick else (64, 10, 40, 20)
box_size = 2.0 * side
FIDUCIAL, STEPS = torch.tensor([0.8, 0.3]), torch.tensor([0.04, 0.03])
MASS_EDGES, K_EDGES = [1.5e13, 4e13, 1e14, 1e16], [0.04, 0.25, 0.45]  # Msun/h, h/Mpc
PARTS = {"Counts": slice(0, 3), "Multipoles": slice(3, 7), "Both": slice(0, 7)}


def occupation(mass: Tensor) -> Tensor:
    """The mean number of galaxies in a halo, in the form of Zheng et al. (2007)."""
    central = (1 + torch.erf((mass / 1.5e13).log10() / 0.3)) / 2
    return central * (1 + mass / 2e14)


def observables(parameters: Tensor, noise: Tensor) -> Tensor:
    """Counts by mass, then the monopole and the quadrupole of galaxies at the haloes' centers."""
    sigma8, omega = parameters
    snapshot = torchfof.simulate(noise, box_size, sigma8=sigma8, omega_matter=omega, steps=steps)
    halos = torchfof.find_halos_soft(snapshot)
    counts = torchfof.mass_function(halos, MASS_EDGES, softness=0.1).count
    galaxies = dataclasses.replace(halos, weight=halos.weight * occupation(halos.mass))
    # The field of mean numbers has the power of a Poisson draw from it, less its shot noise.
    power = torchfof.power_multipoles(
        torchfof.redshift_space(galaxies),
        side // 2,
        edges=K_EDGES,
        orders=(0, 2),
        subtract_shot_noise=False,
    )
    return torch.cat([counts.double(), power.value.flatten()]).cpu()


values, gradients, differences = [], [], []
for seed in trange(seeds, desc="seeds"):
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(side, side, side, generator=generator).to(options.device)
    values.append(observables(FIDUCIAL, noise))
    if seed < differentiated:
        gradients.append(torch.func.jacfwd(observables)(FIDUCIAL, noise))
        ends = [[observables(FIDUCIAL + s * d, noise) for d in STEPS.diag()] for s in (1, -1)]
        differences.append((torch.stack(ends[0], 1) - torch.stack(ends[1], 1)) / (2 * STEPS))
covariance = torch.stack(values).T.cov()
derivatives = {"gradient": torch.stack(gradients), "finite difference": torch.stack(differences)}


def forecast(by_seed: Tensor, part: slice) -> Tensor:
    """The covariance of the parameters, from derivatives [seed, bin, parameter]."""
    mean = by_seed[:, part].mean(0)
    precision = covariance[part, part].inverse() * (seeds - len(mean) - 2) / (seeds - 1)  # Hartlap
    result: Tensor = (mean.T @ precision @ mean).inverse()
    return result


figure, axes = panels(3, 4)
rows: list[list[object]] = []
turn = torch.linspace(0, 2 * torch.pi, 200, dtype=torch.float64)
for panel, (title, part) in zip(axes, PARTS.items(), strict=True):
    rows.append([title])
    for (name, by_seed), style in zip(derivatives.items(), ("-", "--"), strict=True):
        found = forecast(by_seed, part)
        errors = found.diag().sqrt()
        rows[-1] += [*errors.tolist(), (found[0, 1] / errors.prod()).item()]
        # In two dimensions, 68 % lie within 1.52 standard deviations.
        outline = 1.52 * torch.linalg.cholesky(found) @ torch.stack([turn.cos(), turn.sin()])
        panel.plot(*(FIDUCIAL[:, None] + outline).flip(0), style, label=name)
    panel.set(title=title, xlabel=r"$\Omega_m$", ylabel=r"$\sigma_8$")
axes[-1].legend()
columns = ("error of sigma8", "of Omega_m", "correlation")
print_table(["", *(f"{name}: {what}" for name in derivatives for what in columns)], rows)
figure.savefig(options.output)
