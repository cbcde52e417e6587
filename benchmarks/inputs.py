"""The particles that the benchmarks run on."""

from pathlib import Path

import torch

import torchfof
from torchfof import Snapshot

BOXES = {"fine": "train/fine_101", "coarse": "train/coarse_301"}


def box(data: Path | None, name: str) -> Snapshot:
    """64^3 particles at z = 0, in ID order."""
    if data is None:
        return tiled(in_id_order(torchfof.sample_snapshot()), 2)
    return in_id_order(torchfof.read_snapshot(data / BOXES[name] / "snapshot_001.hdf5"))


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


def tiled(snapshot: Snapshot, copies: int) -> Snapshot:
    """`copies` along each axis, one whole copy after another."""
    assert snapshot.velocities is not None
    assert snapshot.masses is not None
    side = side_of(snapshot)
    corners = side * torch.cartesian_prod(*[torch.arange(copies)] * 3)
    positions = (corners[:, None] + snapshot.positions).flatten(0, 1).remainder_(copies * side)
    velocities, masses = snapshot.velocities.repeat(copies**3, 1), snapshot.masses.repeat(copies**3)
    return Snapshot(
        positions,
        velocities,
        masses,
        None,
        copies * side,
        snapshot.scale_factor,
        snapshot.cosmology,
    )
