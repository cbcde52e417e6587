"""Reconstructs the initial field from a noisy, mass-weighted halo field (jFoF Figs 10 and 11)."""

import functools

import torch
from common import estimate, panels, paper_search, parse_options, print_table
from torch import Tensor
from tqdm import trange

import torchfof

options = parse_options(__doc__, "reconstruct")
side, iterations, steps = (16, 2, 2) if options.quick else (32, 250, 5)
search = paper_search(side)
box_size = search["box_size"]
truth, guess = torch.randn(2, side, side, side).to(options.device)


def positions_of(noise: Tensor) -> Tensor:
    return torchfof.simulate(noise, box_size, steps=steps).positions


def halo_field(catalog: torchfof.HaloCatalog) -> Tensor:
    return torchfof.paint(catalog, side, weights=catalog.mass)


def exact_field(noise: Tensor) -> Tensor:
    return halo_field(torchfof.find_halos(positions_of(noise), **search))


target = exact_field(truth)
data = torch.poisson(target)


def loss(smoothing: float, catalog: torchfof.HaloCatalog) -> Tensor:
    """Of logarithms, or the few largest haloes would be all that counts."""
    model, observed = (
        (torchfof.smooth(field, smoothing, box_size=box_size).clamp(min=0) + 0.1).log()
        for field in (halo_field(catalog), data)
    )
    return (model - observed).square().mean()


def reconstruct(estimator: str) -> Tensor:
    noise: Tensor = guess.clone().requires_grad_()
    momentum = torch.zeros_like(guess)
    for iteration in trange(iterations, desc=estimator):
        smoothing = 4 * (1 - 10 * iteration // iterations / 10)  # in Mpc/h, in ten stages
        at_this_scale = functools.partial(loss, smoothing)
        value = estimate(estimator, at_this_scale, positions_of(noise), options.alpha, **search)
        # The raw gradient is mostly small-scale noise, on which Adam only wanders.
        step = torchfof.smooth(
            torch.autograd.grad(value, noise)[0], 2 + smoothing, box_size=box_size
        )
        momentum.lerp_(step / step.std().clamp(min=1e-30), 0.2)
        noise.data -= 0.015 * momentum
    return noise.detach()


results = {"start": guess} | {name: reconstruct(name) for name in options.estimators}
fields = {name: exact_field(noise) for name, noise in results.items()}
figure, axes = panels(4, 3.8)
best = max(fields, key=lambda name: -(fields[name] - target).square().sum().item())
for panel, (title, field) in zip(
    axes, {"target": target, best: fields[best]}.items(), strict=False
):
    panel.imshow(field.sum(2).log1p().cpu().numpy(), cmap="magma")
    panel.set(title=f"Halo field: {title}", xticks=[], yticks=[])
comparisons = [("halo field", fields, target), ("initial field", results, truth)]
for panel, (title, found, reference) in zip(axes[2:], comparisons, strict=True):
    rows = []
    for name, field in found.items():
        r = torchfof.cross_correlation(field, reference, box_size=box_size)
        panel.plot(r.k.cpu(), r.value.cpu(), label=name)
        rows.append([name, *r.value[[0, 2, 4, 7]].tolist()])
    print_table([f"r(k) of the {title}", *(f"k = {k:.2f}" for k in r.k[[0, 2, 4, 7]])], rows)
    panel.set(title=f"r(k) of the {title}", xlabel="k [h/Mpc]", ylim=(-0.3, 1))
axes[3].legend()
figure.savefig(options.output)
