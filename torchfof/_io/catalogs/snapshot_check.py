"""Opens the snapshot of another finder's catalog, and checks that it is the catalog's own."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import BoxSize, as_box
from torchfof._io.snapshots.formats.detect import read_contents
from torchfof._io.snapshots.reader import DARK_MATTER, SnapshotFile
from torchfof._io.snapshots.units import warn
from torchfof._ops.geometry import minimum_image
from torchfof._ops.ragged import offsets_of

CURE = "give the snapshot that was written with it as `snapshot`, or load it with members=False"
SAMPLED_HALOS = 24
# In Lagrangian radii. That is 12 times R200b, which no member of a FoF group comes near.
REACH = 2.0
# In mean spacings. Quijote's lossy compression moves a particle by up to 0.004.
CENTER_TOLERANCE = 0.02


def open_snapshot(
    path: Path, types: list[int], length_unit: str | None, box_size: BoxSize = None
) -> SnapshotFile:
    """With the particle types that the catalog's haloes hold, or else with the dark matter."""
    try:
        return SnapshotFile(path, types or None, length_unit, box_size)
    except ValueError:
        contents = read_contents(path)
        present = {segment.type for segment in contents.segments} | set(contents.unreadable)
        if absent := sorted(set(types) - present):
            raise ValueError(
                f"{path} has no particles of type {absent}, which the catalog's haloes hold; {CURE}"
            ) from None
        raise


def check_box_and_time(source: SnapshotFile, catalog: HaloCatalog) -> None:
    ours = [*as_box(catalog.box_size, 3), catalog.scale_factor or 0]
    theirs = [*source.box, source.contents.scale_factor or 0]
    if len(ours) != len(theirs) or not np.allclose(ours, theirs, 1e-4, 0):
        raise ValueError(
            f"{source.path} is of another box or time than {catalog.settings['catalog']}; give the "
            "catalog's own as `snapshot`"
        )


def type_ranges(source: SnapshotFile) -> dict[int, range]:
    """The rows that each of the types that are read takes up."""
    ends = np.cumsum([0, *(source.type_counts[kind] for kind in source.all_types)])
    return {kind: range(ends[n], ends[n + 1]) for n, kind in enumerate(source.all_types)}


def _spacing(source: SnapshotFile) -> float | None:
    """It is too large for a zoom or a thinned snapshot, which only makes the checks milder."""
    if not all(source.box):
        source.spacing_matters = False
        return source.spacing
    counts = dict(enumerate(source.type_counts))
    return float((math.prod(source.box) / (counts.get(DARK_MATTER) or source.count)) ** (1 / 3))


def _separations(source: SnapshotFile, rows: Tensor, places: Tensor) -> Tensor:
    """Of a few particles from their places. The rest of the snapshot is not read."""
    parts: list[Any] = [source._read_field("positions", n, n + 1, int) for n in rows.tolist()]
    positions = np.concatenate(parts)
    return minimum_image(torch.from_numpy(positions).double() - places, source.box)


def stray_share(source: SnapshotFile, catalog: HaloCatalog, index: Tensor) -> float:
    """The share of sampled members that lie far from their halo, in the type that fits worst.

    `index` holds the members' rows, halo by halo. The sample takes the first and the last member of
    a type in haloes from all over the catalog, so that a shift by a single row shows.
    """
    if not len(index):
        return 0.0
    if (spacing := _spacing(source)) is None:
        warn(f"{source.path} has no box or mean spacing, so its positions cannot vouch for members")
        return 0.0
    offsets, worst = offsets_of(catalog.size), 0.0
    for rows in type_ranges(source).values():
        members = ((index >= rows.start) & (index < rows.stop)).nonzero()[:, 0]
        bounds = torch.searchsorted(members, offsets)
        if len(halos := bounds.diff().nonzero()[:, 0]):
            evenly = np.linspace(0, len(halos) - 1, min(len(halos), SAMPLED_HALOS))
            halos = halos[evenly.round().astype(np.int64)]
            sample, halos = (
                members[torch.cat([bounds[halos], bounds[halos + 1] - 1])],
                halos.tile(2),
            )
            distance = _separations(source, index[sample], catalog.position[halos]).norm(dim=1)
            radius = spacing * (catalog.size[halos] * 3 / (4 * math.pi)) ** (1 / 3)
            worst = max(worst, 1 - (distance <= REACH * radius).double().mean().item())
    return worst


def check_centers_of_mass(source: SnapshotFile, catalog: HaloCatalog) -> None:
    """For a catalog whose positions are centers of mass, on its three smallest haloes.

    A run of the same phases with other parameters has the same IDs in nearly the same places, so
    only this tells it apart. Particles of other types than dark matter may differ in mass.
    """
    if source.all_types != [DARK_MATTER] or (spacing := _spacing(source)) is None:
        return
    small = ((catalog.size > 0) & (catalog.size <= 100)).nonzero()[:, 0]
    for halo in small[catalog.size[small].argsort(stable=True)[:3]].tolist():
        shift = _separations(source, catalog.members(halo), catalog.position[halo]).mean(0).norm()
        if not shift <= CENTER_TOLERANCE * spacing:
            raise ValueError(
                f"{source.path} is of another run than {catalog.settings['catalog']}: the members "
                f"of halo {halo} have their center of mass {shift:.3g} from its position; {CURE}"
            )
