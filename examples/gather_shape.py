"""Moves particles in 2D until haloes fill a ring and leave the rest empty (jFoF Fig. 9)."""

from typing import Any

import torch
from common import estimate, panels, parse_options, print_table
from torch import Tensor
from tqdm import trange

import torchfof

options = parse_options(__doc__, "gather_shape")
side, iterations = (24, 3) if options.quick else (96, 300)
search: dict[str, Any] = {"linking_length": 0.6, "box_size": float(side), "min_members": 5}
start = side * torch.rand(side**2, 2).to(options.device)


def inside(points: Tensor) -> Tensor:
    """1 in the ring and 0 outside it, with an edge half a particle spacing wide."""
    radius = (points % side - side / 2).norm(dim=1)
    return torch.sigmoid((0.1 * side - (radius - 0.3 * side).abs()) / 0.5)


def loss(catalog: torchfof.HaloCatalog) -> Tensor:
    """The mass of the haloes outside the ring, less that of those inside."""
    return (catalog.weight * catalog.mass * (1 - 2 * inside(catalog.position))).sum()


def gather(estimator: str) -> Tensor:
    positions = start.clone().requires_grad_()
    optimizer = torch.optim.Adam([positions], lr=0.03)
    for _ in trange(iterations, desc=estimator):
        optimizer.zero_grad()
        estimate(estimator, loss, positions, options.alpha, **search).backward()
        optimizer.step()
    return positions.detach()


results = {"start": start} | {name: gather(name) for name in options.estimators}
figure, axes = panels(len(results), 2.4)
rows = []
for panel, (name, positions) in zip(axes, results.items(), strict=True):
    catalog = torchfof.find_halos(positions, **search)
    mass_inside = round(catalog.mass[inside(catalog.position) > 0.5].sum().item())
    rows.append([name, mass_inside, round(catalog.mass.sum().item()) - mass_inside])
    in_halo = positions[catalog.member_index] % side
    panel.plot(*in_halo.cpu().T, ".", markersize=1)
    panel.set(title=name, xlim=(0, side), ylim=(0, side), xticks=[], yticks=[], aspect=1)
print_table(["", "Halo particles in the ring", "Outside it"], rows)
figure.savefig(options.output)
