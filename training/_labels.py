"""The haloes that a classifier learns from and is scored against."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from torchfof._data import mass_basis
from torchfof._data.catalog import HaloCatalog
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.friends import find_halos
from torchfof._finders.measure import group_moments
from torchfof._finders.overdensity import find_halos_so
from torchfof._finders.spheres import bound_spheres, threshold_of
from torchfof._io.catalogs.rockstar import KPC
from torchfof._io.catalogs.rockstar_binary import read_rockstar
from torchfof._io.hdf5 import open_hdf5
from torchfof._ops.ragged import RaggedLists, offsets_of

MIN_MEMBERS = mass_basis.MIN_MEMBERS


@dataclass(frozen=True)
class Labels:
    """A row per halo, subhaloes included, in the snapshot's units."""

    halo: NDArray[Any]
    """[N] in the snapshot's order: the row of the largest halo that has each particle, or -1."""
    position: NDArray[Any]
    velocity: NDArray[Any]
    radius: NDArray[Any]
    mass: NDArray[Any]
    size: NDArray[Any]
    is_host: NDArray[Any]
    twin_positions: NDArray[Any] | None = None
    """[N, 3], if the haloes are another run's: where each particle lies in that."""

    @property
    def member(self) -> NDArray[Any]:
        return self.halo >= 0


def periodic_tree(points: NDArray[Any], box_size: Any) -> Any:
    # The first remainder of a tiny negative number is the period itself.
    return cKDTree(points.astype(np.float64) % box_size % box_size, boxsize=box_size)


def _smaller_inside(position: Any, radius: Any, mass: Any, box_size: Any) -> list[list[int]]:
    """For each halo, the less massive ones whose center lies inside its radius."""
    near = periodic_tree(position, box_size).query_ball_point(position, radius)
    return [[k for k in found if mass[k] < mass[row]] for row, found in enumerate(near)]


def fof_halos(snapshot: Snapshot) -> HaloCatalog:
    """Plain friends-of-friends at b = 0.2, which a classifier has to beat."""
    assert snapshot.spacing is not None
    given: dict[str, Any] = {"box_size": snapshot.box_size, "velocities": snapshot.velocities}
    return find_halos(snapshot.positions, 0.2 * snapshot.spacing, min_members=MIN_MEMBERS, **given)


def overdensity_halos(snapshot: Snapshot, definition: str) -> HaloCatalog:
    """Finds overdensity haloes, without the warning about particle-mesh snapshots."""
    unmarked = dataclasses.replace(snapshot, particle_mesh=None)
    return find_halos_so(unmarked, definition=definition, min_members=MIN_MEMBERS)


def _from_overdensity(snapshot: Snapshot, definition: str) -> Labels:
    found = overdensity_halos(snapshot, definition)
    columns = found.labels, found.position, found.velocity, found.radius, found.mass, found.size
    arrays: list[Any] = [column.numpy() for column in columns if column is not None]
    arrays.append(np.ones(len(found), bool))
    return Labels(*arrays)


def _from_file(snapshot: Snapshot, path: Path, definition: str, id_order: NDArray[Any]) -> Labels:
    names = ("position", "bulk_velocity", "radius", "mass", "members", "is_host")
    with open_hdf5(path) as file:
        if not all(f"{definition}/{name}" in file for name in ("particle_halo", *names)):
            raise ValueError(
                f"{path} has no {definition} labels; docs/classifier.md gives the layout"
            )
        halo = file[definition]["particle_halo"]
        if halo.shape != (len(snapshot),):
            raise ValueError(
                f"{path} labels {len(halo)} particles, not the snapshot's {len(snapshot)}"
            )
        in_order = np.empty(len(snapshot), np.int64)
        in_order[id_order] = halo[()]
        *rows, is_host = (file[definition][name][()] for name in names)
    return Labels(in_order, *rows, is_host=is_host.astype(bool))  # type: ignore[misc]


def _from_rockstar(
    snapshot: Snapshot, path: Path, definition: str, id_order: NDArray[Any]
) -> Labels:
    """Reads ROCKSTAR's haloes and unbinds them, as its files do not flag bound particles."""
    particles, threshold = particles_of(snapshot), threshold_of(snapshot, definition)
    assert snapshot.ids is not None
    assert snapshot.scale_factor is not None
    halos = read_rockstar(path)
    stated = halos.header["box"], halos.header["a"]
    if not np.allclose(stated, [particles.box[0], snapshot.scale_factor], 1e-3):
        raise ValueError(f"{path} is of another box or time than the snapshot; give its own files")
    centers, masses, radii, counts = (halos.fields[name] for name in ("pos", "m", "r", "num_p"))
    ids = snapshot.ids.numpy()
    rows = id_order[np.searchsorted(ids, halos.ids, sorter=id_order).clip(max=len(ids) - 1)]
    if (ids[rows] != halos.ids).any() or not len(rows) or not counts.all():
        raise ValueError(
            f"{path} lists no particles, or some that the snapshot lacks; give its own"
        )
    members = RaggedLists(torch.from_numpy(rows), offsets_of(torch.from_numpy(counts)))
    subhalos = _smaller_inside(centers, radii / KPC, masses, particles.box)
    families = [[row, *found] for row, found in enumerate(subhalos)]
    together = members.take(torch.tensor(np.concatenate(families)))
    ends = offsets_of(torch.tensor([len(family) for family in families]))
    candidates = RaggedLists(together.members, together.offsets[ends])
    spheres = bound_spheres(particles, candidates, torch.from_numpy(centers), threshold)

    bound = spheres.lists.where(spheres.member)
    kept = (bound.sizes >= MIN_MEMBERS).nonzero()[:, 0]
    bound, position = bound.take(kept), centers[kept.numpy()]
    position_moments, velocity_moments = group_moments(particles, bound)
    assert velocity_moments is not None
    mass, radius = position_moments.mass.numpy(), threshold.radius(position_moments.mass).numpy()
    inside = {k for found in _smaller_inside(position, radius, mass, particles.box) for k in found}
    is_host = np.array([row not in inside for row in range(len(bound))], bool)
    order = torch.from_numpy(np.argsort(-mass, kind="stable"))
    halo = np.append(order.numpy(), -1)[bound.take(order).labels(len(snapshot)).numpy()]
    velocity, sizes = velocity_moments.mean.numpy(), bound.sizes.numpy()
    return Labels(halo, position, velocity, radius, mass, sizes, is_host)


def labels_beside(snapshot: Path) -> Path:
    """Finds labels_NNN.hdf5 in the folder of snapshot_NNN.hdf5 or snapdir_NNN."""
    number = re.search(r"_(\d+)(\.|$)", snapshot.name)
    in_snapdir = snapshot.parent.name.startswith("snapdir_")
    folder = snapshot.parent.parent if in_snapdir else snapshot.parent
    if number is None or not (path := folder / f"labels_{number[1]}.hdf5").is_file():
        raise FileNotFoundError(
            f"there is no labels file beside {snapshot}; give `labels` (--labels) as a file, "
            "ROCKSTAR's halos_*.bin, or `so` to use find_halos_so"
        )
    return path


def read_labels(snapshot: Snapshot, source: Path | None, definition: str) -> Labels:
    """Reads a labels file or ROCKSTAR's output, or runs `find_halos_so` if `source` is None."""
    if source is None:
        return _from_overdensity(snapshot, definition)
    if not source.exists():
        raise FileNotFoundError(f"the labels {source} do not exist; check the name")
    if snapshot.ids is None:
        raise ValueError(
            f"{source} goes by particle IDs, which the snapshot lacks; use `so` as labels"
        )
    read = _from_rockstar if source.is_dir() or source.suffix == ".bin" else _from_file
    return read(snapshot, source, definition, snapshot.ids.argsort().numpy())
