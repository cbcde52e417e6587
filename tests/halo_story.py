"""Six mock haloes that are moved through seven outputs, so that every event is known.

The subhalo captures the subsubhalo, crosses the host's center, is stripped, and leaves again. The
victim falls in and is disrupted. The sinker falls in and comes to rest. The flicker dissolves once.
"""

import dataclasses
import functools

import h5py
import torch
from direct_potential import mocks

import torchfof

COUNTS = {"host": 1500, "sub": 300, "sinker": 150, "victim": 90, "subsub": 60, "flicker": 40}
TIMES = [0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 1.0]
FIRST_ID = 2**40
STRIPPED = 100  # of the subhalo's particles, in output 4 alone
# The offset [Mpc/h] and velocity [km/s] of each, in each output.
REST = (0, 0, 0)
SUB = [((x, 0, 0), (-400, 0, 0)) for x in (1.5, 1.0, 0.1, 0.0, -0.1, -0.12, -1.5)]
PATHS = {
    "host": [(REST, REST)] * 7,
    "sub": SUB,
    "sinker": [((0, 0, 2), REST)] * 2 + [((0, 0, 0.1), (0, 0, -300))] * 2 + [(REST, REST)] * 3,
    "victim": [((0, -2, 0), REST)] * 2 + [((0, -0.1, 0), (0, 100, 0))] * 5,
    "subsub": [((1.5, 1, 0), REST)] + [((x, 0.05, 0), (-400, 0, 150)) for (x, _, _), _ in SUB[1:]],
    "flicker": [((5, 5, 5), REST)] * 7,
}


def origin(ids):
    """The number in `COUNTS` of the halo that each particle was drawn for."""
    ends = torch.tensor([*COUNTS.values()]).cumsum(0)
    return torch.searchsorted(ends, ids.cpu() - FIRST_ID, right=True)


@functools.cache
def story():
    """The host lies on the box's corner, and each output has its particles in another order."""
    snapshots, random = [], torch.Generator().manual_seed(0)
    for step, time in enumerate(TIMES):
        halos = [mocks.MockHalo(count, 10, *PATHS[name][step]) for name, count in COUNTS.items()]
        whole = mocks.mock_snapshot(halos)
        x, v = (
            dict(zip(COUNTS, values.split([*COUNTS.values()]), strict=True))
            for values in (whole.positions, whole.velocities)
        )
        if step >= 3:
            kicks = torch.randn(COUNTS["victim"], 3, generator=random)
            v["victim"] += 200 * kicks / kicks.norm(dim=1, keepdim=True)
        if step == 4:
            outermost = (x["sub"] - x["sub"].mean(0)).norm(dim=1).argsort()[-STRIPPED:]
            v["sub"][outermost, 0] += 400  # to rest in the host
        if step == 2:
            x["flicker"] += 30 * (x["flicker"] - x["flicker"].mean(0))
        order = torch.randperm(len(whole), generator=random)
        positions = (whole.positions[order] - mocks.BOX_SIZE / 2) % mocks.BOX_SIZE
        changes = {"velocities": whole.velocities[order], "ids": order + FIRST_ID}
        changes["cosmology"] = torchfof.Cosmology(0.3, 0.7, h=0.7)
        snapshots.append(
            dataclasses.replace(whole, positions=positions, scale_factor=time, **changes)
        )
    return tuple(snapshots)


def with_gas(snapshot, seed):
    """Adds a light particle beside some of the others. They all have the ID of one of those."""
    random = torch.Generator().manual_seed(seed)
    rows = torch.randperm(len(snapshot), generator=random)[: 400 + 50 * seed]
    added = {
        "positions": snapshot.positions[rows] + 1e-5 * torch.randn(len(rows), 3, generator=random),
        "velocities": snapshot.velocities[rows],
        "masses": snapshot.masses[rows] / 1000,
        "ids": torch.full_like(rows, FIRST_ID + COUNTS["host"]),
    }
    both = {name: torch.cat([gas, getattr(snapshot, name)]) for name, gas in added.items()}
    primary = torch.arange(len(rows) + len(snapshot)) >= len(rows)
    return dataclasses.replace(snapshot, **both, primary=primary)


def saved(snapshots, folder):
    """Particles that are not primary are saved as stars."""
    paths = [folder / f"snapshot_{snapshot.scale_factor:.2f}.hdf5" for snapshot in snapshots]
    for snapshot, path in zip(snapshots, paths, strict=True):
        torchfof.save_snapshot(snapshot, path)
        if snapshot.primary is None:
            continue
        with h5py.File(path, "r+") as file:
            del file["Header"].attrs["Format"]
            primary = file["PartType1"].pop("Primary")[()].astype(bool)
            for name in list(file["PartType1"]):
                values = file["PartType1"].pop(name)[()]
                file[f"PartType1/{name}"], file[f"PartType4/{name}"] = (
                    values[primary],
                    values[~primary],
                )
            counts = [0, primary.sum(), 0, 0, (~primary).sum(), 0]
            file["Header"].attrs.update(
                NumPart_ThisFile=counts, NumPart_Total=counts, MassTable=[0.0] * 6
            )
    return paths
