"""Labels for a cheap run, from a full run that began with the same phases."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import torch

from torchfof._classifier.lattice import displacements, find_lattice
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._io.hdf5 import attributes, open_hdf5
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._ops.geometry import minimum_image
from torchfof._simulation.simulate import simulate

from ._labels import Labels, read_labels

# Twins' median separation is below this fraction of the particles' median displacement.
MAX_SEPARATION = 0.4
COSMOLOGY_KEYS = ("sigma8", "omega_matter", "omega_baryon", "h", "n_s")


def with_initial_sigma8(snapshot: Snapshot, path: Path) -> Snapshot:
    """GADGET-4 does not know the sigma8 of initial conditions that it read; their file does."""
    start = path.with_name("initial_conditions.hdf5")
    if snapshot.sigma8 is not None or not start.exists():
        return snapshot
    return dataclasses.replace(snapshot, sigma8=SnapshotFile(start).contents.sigma8)


def cheap_run(initial_conditions: Path, twin: Path, steps: int, mesh_factor: int) -> Snapshot:
    """Runs `simulate` to the twin's time, with the seed and cosmology of the twin's start."""
    with open_hdf5(initial_conditions) as file:
        stated = attributes(file, "Parameters")
    if "seed" not in stated or "power" in stated:
        raise ValueError(
            f"{initial_conditions} is not from `torchfof simulate --seed` with its own spectrum; "
            "make the cheap run yourself, and give it as `snapshot`"
        )
    side = round(SnapshotFile(initial_conditions).count ** (1 / 3))
    noise = torch.randn((side,) * 3, generator=torch.Generator().manual_seed(stated["seed"]))
    return simulate(
        noise,
        stated["BoxSize"],
        scale_factor=SnapshotFile(twin).contents.scale_factor or 1.0,
        steps=steps,
        mesh_factor=mesh_factor,
        **{name: stated[name] for name in COSMOLOGY_KEYS if name in stated},
    )


def _indices_in(twin: Snapshot, snapshot: Snapshot) -> torch.Tensor:
    """The index in the twin of each of the snapshot's particles. IDs may start anywhere."""
    if snapshot.ids is None or twin.ids is None:
        raise ValueError("twins are matched by particle IDs; give two snapshots that have them")
    (ours, order), (theirs, their_order) = snapshot.ids.long().sort(), twin.ids.long().sort()
    if len(ours) != len(theirs) or not torch.equal(ours - ours[0], theirs - theirs[0]):
        raise ValueError(
            f"the twin's {len(theirs)} particles are not the snapshot's {len(ours)}; "
            "give two runs of the same initial conditions"
        )
    return torch.empty_like(order).index_copy_(0, order, their_order)


def labels_for(
    snapshot: Snapshot, twin: Snapshot | None, source: Path | None, definition: str
) -> Labels:
    """Reads the labels, of the twin if there is one, in the snapshot's particle order."""
    if twin is None:
        if source is not None and snapshot.particle_mesh is not None:
            warnings.warn(
                f"the snapshot is from `simulate`; if {source} labels a full run, name that run "
                "as its twin (--twin), or haloes are matched by place and scored too low",
                stacklevel=2,
            )
        return read_labels(snapshot, source, definition)
    indices, box = _indices_in(twin, snapshot), particles_of(snapshot).box
    omegas = (getattr(run.cosmology, "omega_matter", None) for run in (snapshot, twin))
    for name, ours, theirs in (
        ("box", box, particles_of(twin).box),
        ("scale factor", snapshot.scale_factor, twin.scale_factor),
        ("omega_matter", *omegas),
        ("sigma8", snapshot.sigma8, twin.sigma8),
    ):
        if ours is not None and theirs is not None and not np.allclose(ours, theirs, 0.01):
            raise ValueError(
                f"the twin's {name} is {theirs}, and the snapshot's {ours}; give runs that agree"
            )
    offset = minimum_image(snapshot.positions - twin.positions[indices], box)
    separation = offset.norm(dim=1).median().item() / (lattice := find_lattice(snapshot)).spacing
    if not separation < MAX_SEPARATION * displacements(snapshot, lattice).norm(dim=1).median():
        raise ValueError(
            f"particles lie {separation:.2g} spacings from those of the same ID in the twin, so "
            "these are no twins; give runs with the same phases, cosmology and numbering"
        )
    labels = read_labels(twin, source, definition)
    return dataclasses.replace(
        labels, halo=labels.halo[indices.numpy()], twin_positions=twin.positions[indices].numpy()
    )
