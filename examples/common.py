"""What the experiments share: the six estimators behind one signature, and their options."""

import argparse
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchfof
from torchfof import HaloCatalog

Loss = Callable[[HaloCatalog], Tensor]
ESTIMATORS = ["frozen", "decorated", "reinforce", "pivotal", "straight-through", "soft"]


def soft_halos(
    positions: Tensor, linking_length: float, box_size: float, min_members: int
) -> HaloCatalog:
    """Of particles that weigh 1, at the density of groups with b = 0.2. A plane becomes a sheet."""
    count, dims = positions.shape
    snapshot = torchfof.Snapshot(
        torch.nn.functional.pad(positions, (0, 3 - dims)),
        masses=positions.new_ones(count),
        box_size=(box_size,) * dims + (None,) * (3 - dims),
        scale_factor=1.0,
        cosmology=torchfof.Cosmology(0.3),
        spacing=linking_length / 0.2,
    )
    halos = torchfof.find_halos_soft(snapshot, min_members=min_members)
    return dataclasses.replace(halos, position=halos.position[:, :dims], box_size=box_size)


def catalog_for(estimator: str, positions: Tensor, alpha: float, **search: Any) -> HaloCatalog:
    """For every estimator but REINFORCE, which takes the loss itself."""
    if estimator == "soft":
        return soft_halos(positions, **search)
    if estimator in ("pivotal", "straight-through"):
        through = estimator == "straight-through"
        return torchfof.sample_halos(positions, alpha=alpha, straight_through=through, **search)
    catalog = torchfof.find_halos(positions, **search)
    if estimator == "decorated" and len(catalog) > 1:
        return torchfof.decorate_masses(catalog)
    return catalog


def estimate(estimator: str, loss: Loss, positions: Tensor, alpha: float, **search: Any) -> Tensor:
    if estimator == "reinforce":
        return torchfof.reinforce(loss, positions, alpha=alpha, **search)
    return loss(catalog_for(estimator, positions, alpha, **search))


def paper_search(side: int) -> dict[str, Any]:
    """jFoF's resolution of 2 Mpc/h a particle, b = 0.2, and haloes of 5 members or more."""
    return {"linking_length": 0.4, "box_size": 2.0 * side, "min_members": 5}


def parse_options(description: str | None, name: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--alpha", type=float, default=5.0, help="sharpness of the random links")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("-o", "--output", type=Path, default=Path(f"{name}.png"))
    torch.manual_seed(0)
    return parser.parse_args()


def panels(count: int, size: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size * count, size), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(f'{x:.3f}' if isinstance(x, float) else str(x) for x in row)} |")
