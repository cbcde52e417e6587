"""The particles that the benchmarks run on."""

import functools
import math
from pathlib import Path

import numpy as np
import torch

import torchfof
from torchfof import Cosmology, Snapshot

BOXES = {"fine": ("fine_101", 31.40625), "coarse": ("coarse_301", 134.0)}
EVERY_BOX = {**BOXES, "medium": ("medium_201", 67.0)}


@functools.cache
def box(data: Path | None, name: str) -> Snapshot:
    """64^3 particles at z = 0, in ID order. Without the reference runs, they are simulated."""
    folder, box_size = EVERY_BOX[name]
    if data is None:
        noise = torch.randn(64, 64, 64, generator=torch.Generator().manual_seed(0))
        return torchfof.simulate(noise, box_size, steps=20, mesh_factor=3)
    return in_id_order(torchfof.read_snapshot(data / "train" / folder / "snapshot_001.hdf5"))


def cuspy_halo(count: int) -> Snapshot:
    """An NFW halo of concentration 8 in open space, with the spacing at which it is M200b."""
    generator = torch.Generator().manual_seed(0)
    r = torch.logspace(-4, 0, 4000, dtype=torch.float64)
    enclosed = torch.log1p(8 * r) - 8 * r / (1 + 8 * r)
    shares = torch.rand(count, generator=generator).numpy() * enclosed[-1].item()
    direction, velocities = torch.randn(2, count, 3, generator=generator)
    distance = torch.from_numpy(np.interp(shares, enclosed, r)).float()
    positions = direction * (distance / direction.norm(dim=1))[:, None]
    spacing = (4 / 3 * math.pi * 200 / count) ** (1 / 3)
    masses = torch.full((count,), 0.3 * 2.775e11 * spacing**3)
    return Snapshot(
        positions, 200 * velocities, masses, None, None, 1.0, Cosmology(0.3), spacing=spacing
    )


def in_id_order(snapshot: Snapshot) -> Snapshot:
    assert snapshot.ids is not None
    order = snapshot.ids.argsort()
    columns = snapshot.positions, snapshot.velocities, snapshot.masses, snapshot.ids
    x, v, m, ids = (None if column is None else column[order] for column in columns)
    assert x is not None
    return Snapshot(x, v, m, ids, snapshot.box_size, snapshot.scale_factor, snapshot.cosmology)


def side_of(snapshot: Snapshot) -> float:
    assert isinstance(snapshot.box_size, float)
    return snapshot.box_size


def spacing_of(snapshot: Snapshot) -> float:
    assert snapshot.spacing is not None
    return snapshot.spacing


def tiled(snapshot: Snapshot, copies: int, bare: bool = False) -> Snapshot:
    """`copies` along each axis, one whole copy after another; if `bare`, positions only."""
    side = side_of(snapshot)
    # Each particle goes to the image nearest its lattice site, so that the copies form one lattice.
    count = round(len(snapshot) ** (1 / 3))
    sites = torch.cartesian_prod(*[torch.arange(count)] * 3) * (side / count)
    unwrapped = snapshot.positions - side * ((snapshot.positions - sites) / side).round()
    corners = side * torch.cartesian_prod(*[torch.arange(copies)] * 3)
    positions = (corners[:, None] + unwrapped).flatten(0, 1).remainder_(copies * side)
    v, m = (
        None if bare or column is None else torch.cat([column] * copies**3)
        for column in (snapshot.velocities, snapshot.masses)
    )
    return Snapshot(positions, v, m, None, copies * side, snapshot.scale_factor, snapshot.cosmology)
