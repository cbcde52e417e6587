"""Labels for a cheap run, from a full run that began with the same phases."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import torch

from torchfof._classifier.lattice import displacements, find_lattice
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._ops.geometry import minimum_image

from ._labels import Labels, read_labels

# Twins' median separation is below this fraction of the particles' median displacement.
MAX_SEPARATION = 0.4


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
