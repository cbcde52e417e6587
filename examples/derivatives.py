"""Halo power and mass function by sigma8, beside finite differences (jFoF Figs 5, 7)."""

import functools
from collections import defaultdict

import torch
from common import catalog_for, panels, paper_search, parse_options, print_table
from torch import Tensor
from tqdm import trange

import torchfof

options = parse_options(__doc__, "derivatives")
side, seeds, steps = (16, 2, 2) if options.quick else (64, 20, 5)
search = paper_search(side)
box_size = search["box_size"]
K_EDGES, MASS_EDGES, STEP = [0.04, 0.2, 0.35, 0.5, 0.7], [4.5, 9.5, 19.5, 49.5, 199.5], 0.04
BINS = len(K_EDGES) - 1


def statistics(catalog: torchfof.HaloCatalog) -> Tensor:
    """P(k) of the haloes' number density, then their counts by members."""
    painted = torchfof.paint(catalog, side)
    spectrum = torchfof.power_spectrum(painted / painted.mean(), box_size=box_size, edges=K_EDGES)
    counts = torchfof.mass_function(catalog, MASS_EDGES, softness=0.03).count
    return torch.cat([spectrum.value.to(counts), counts])


def one_statistic(entry: int, catalog: torchfof.HaloCatalog) -> Tensor:
    return statistics(catalog)[entry]


def positions_at(noise: Tensor, sigma8: Tensor | float) -> Tensor:
    return torchfof.simulate(noise, box_size, sigma8=sigma8, steps=steps).positions


def derivatives_of(noise: Tensor) -> dict[str, Tensor]:
    # One forward-mode pass through the simulation serves every bin and every estimator.
    run = functools.partial(positions_at, noise)
    positions, tangent = torch.func.jvp(run, (torch.tensor(0.8),), (torch.tensor(1.0),))[:2]
    positions.requires_grad_()
    found, ends = {}, [run(0.8 + STEP), run(0.8 - STEP)]
    for kind, suffix in {"frozen": "", "pivotal": ", sampled", "soft": ", soft"}.items():
        if suffix and kind not in options.estimators:
            continue
        above, below = (statistics(catalog_for(kind, end, options.alpha, **search)) for end in ends)
        found[f"finite difference{suffix}"] = (above - below) / (2 * STEP)
    for name in options.estimators:
        if name == "reinforce":
            losses = (functools.partial(one_statistic, entry) for entry in range(2 * BINS))
            values = (
                torchfof.reinforce(loss, positions, alpha=options.alpha, **search)
                for loss in losses
            )
        else:
            values = (
                value for value in statistics(catalog_for(name, positions, options.alpha, **search))
            )
        gradients = (
            torch.autograd.grad(value, positions, retain_graph=True)[0] for value in values
        )
        found[name] = torch.stack([(gradient * tangent).sum() for gradient in gradients])
    return found


runs = defaultdict(list)
for _ in trange(seeds, desc="seeds"):
    for name, values in derivatives_of(torch.randn(side, side, side).to(options.device)).items():
        runs[name].append(values.cpu())

figure, axes = panels(2, 5.5)
parts = [("dP/dsigma8 [(Mpc/h)^3]", "k [h/Mpc]", K_EDGES), ("dN/dsigma8", "members", MASS_EDGES)]
for part, (title, unit, edges) in enumerate(parts):
    rows = []
    for number, (name, history) in enumerate(runs.items()):
        error, mean = torch.std_mean(torch.stack(history).view(seeds, 2, BINS)[:, part], 0)
        error /= seeds**0.5
        rows.append([name, *(f"{m:.0f} ± {e:.0f}" for m, e in zip(mean, error, strict=True))])
        axes[part].errorbar(
            torch.arange(BINS) + 0.07 * (number - (len(runs) - 1) / 2),
            mean,
            error,
            fmt="o",
            label=name,
        )
    labels = [f"{edges[k]:g} to {edges[k + 1]:g}" for k in range(BINS)]
    print_table([f"{title}, by {unit}", *labels], rows)
    if "reinforce" in runs:  # whose scatter would flatten all the others
        axes[part].set_yscale("symlog", linthresh=(15_000, 1000)[part], linscale=6)
    axes[part].set(title=title, xlabel=unit, xticks=range(BINS), xticklabels=labels)
axes[0].legend()
figure.savefig(options.output)
