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

# The median particle lies less far from its twin than this share of the way that it has come.
APART = 0.4


def _rows_in(twin: Snapshot, snapshot: Snapshot) -> torch.Tensor:
    """The twin's row of each particle of the snapshot. IDs may start anywhere in each."""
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
    """Those of the twin if there is one, with the particles in the snapshot's order."""
    if twin is None:
        if source is not None and snapshot.particle_mesh is not None:
            warnings.warn(
                f"the snapshot is from `simulate`; if {source} labels a full run, name that run "
                "as its twin (--twin), or haloes are matched by place and scored too low",
                stacklevel=2,
            )
        return read_labels(snapshot, source, definition)
    rows, box = _rows_in(twin, snapshot), particles_of(snapshot).box
    for name, ours, theirs in (
        ("box", box, particles_of(twin).box),
        ("scale factor", snapshot.scale_factor, twin.scale_factor),
        (
            "omega_matter",
            *(getattr(run.cosmology, "omega_matter", None) for run in (snapshot, twin)),
        ),
    ):
        if ours is not None and theirs is not None and not np.allclose(ours, theirs, 0.01):
            raise ValueError(
                f"the twin's {name} is {theirs}, and the snapshot's {ours}; give runs that agree"
            )
    offset = minimum_image(snapshot.positions - twin.positions[rows], box)
    apart = offset.norm(dim=1).median().item() / (lattice := find_lattice(snapshot)).spacing
    if not apart < APART * displacements(snapshot, lattice).norm(dim=1).median():
        raise ValueError(
            f"particles lie {apart:.2g} spacings from those of the same ID in the twin, so these "
            "are no twins; give runs with the same phases, cosmology and numbering"
        )
    labels = read_labels(twin, source, definition)
    return dataclasses.replace(
        labels, halo=labels.halo[rows.numpy()], twin_positions=twin.positions[rows].numpy()
    )
