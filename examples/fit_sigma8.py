"""Takes sigma8 from 0.6 back to 0.8 at fixed phases, through simulated haloes (jFoF Fig. 4)."""

import functools

import torch
from common import catalog_for, estimate, panels, paper_search, parse_options, print_table
from torch import Tensor
from tqdm import trange

import torchfof

options = parse_options(__doc__, "fit_sigma8")
side, iterations, steps = (16, 2, 2) if options.quick else (64, 12, 5)
search = paper_search(side)
box_size = search["box_size"]
noise = torch.randn(side, side, side).to(options.device)


def positions_at(sigma8: float | Tensor) -> Tensor:
    return torchfof.simulate(noise, box_size, sigma8=sigma8, steps=steps).positions


def halo_field(catalog: torchfof.HaloCatalog) -> Tensor:
    painted = torchfof.paint(catalog, side, weights=catalog.mass)
    return torchfof.smooth(painted, 2.0, box_size=box_size)


# Soft haloes have masses of their own, so they are compared with their like.
truth = positions_at(0.8)
target, soft_target = (
    halo_field(catalog_for(kind, truth, options.alpha, **search)) for kind in ("frozen", "soft")
)


def squared_error(wanted: Tensor, catalog: torchfof.HaloCatalog) -> Tensor:
    return (halo_field(catalog) - wanted).square().mean()


def fit(estimator: str) -> list[float]:
    loss = functools.partial(squared_error, soft_target if estimator == "soft" else target)
    sigma8 = torch.tensor(0.6, requires_grad=True)
    # Rprop follows the gradient's sign alone, so that all estimators get the same steps.
    optimizer = torch.optim.Rprop([sigma8], lr=0.04)
    path = [sigma8.item()]
    for _ in trange(iterations, desc=estimator):
        optimizer.zero_grad()
        estimate(estimator, loss, positions_at(sigma8), options.alpha, **search).backward()
        optimizer.step()
        path.append(sigma8.item())
    return path


paths = {estimator: fit(estimator) for estimator in options.estimators}
print_table(["Estimator", "Final sigma8"], [(name, path[-1]) for name, path in paths.items()])
figure, (left, right) = panels(2, 4.5)
left.imshow(target.sum(2).log1p().cpu().numpy(), extent=(0, box_size, 0, box_size), cmap="magma")
left.set(title="Target halo field", xlabel="Mpc/h")
for name, path in paths.items():
    right.plot(path, ".-", label=name)
right.axhline(0.8, color="gray", linestyle=":")
right.set(xlabel="iteration", ylabel=r"$\sigma_8$")
right.legend()
figure.savefig(options.output)
