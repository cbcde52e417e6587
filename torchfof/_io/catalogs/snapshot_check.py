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

ADVICE = "give the snapshot that was written with it as `snapshot`, or load it with members=False"
SAMPLED_HALOS = 24
# A member beyond this many Lagrangian radii (12 R200b) is a stray. No FoF member comes near it.
STRAY_RADIUS = 2.0
# This is in mean spacings. Quijote's lossy compression moves a particle by up to 0.004.
CENTER_TOLERANCE = 0.02


def open_snapshot(
    path: Path, types: list[int], length_unit: str | None, box_size: BoxSize = None
) -> SnapshotFile:
    """Opens a snapshot for the particle `types` in the haloes, or for dark matter if none."""
    try:
        return SnapshotFile(path, types or None, length_unit, box_size)
    except ValueError:
        contents = read_contents(path)
        present = {segment.type for segment in contents.segments} | set(contents.unreadable)
        if absent := sorted(set(types) - present):
            raise ValueError(
                f"{path} has no particles of type {absent}, which the catalog's haloes hold; "
                f"{ADVICE}"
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
    """Returns the range of particle indices that each selected type occupies."""
    ends = np.cumsum([0, *(source.type_counts[ptype] for ptype in source.all_types)])
    return {ptype: range(ends[n], ends[n + 1]) for n, ptype in enumerate(source.all_types)}


def _spacing(source: SnapshotFile) -> float | None:
    """Returns a mean spacing. For a zoom it is too large, which only makes the checks milder."""
    if not all(source.box):
        source.spacing_matters = False
        return source.spacing
    counts = dict(enumerate(source.type_counts))
    return float((math.prod(source.box) / (counts.get(DARK_MATTER) or source.count)) ** (1 / 3))


def _separations(source: SnapshotFile, index: Tensor, centers: Tensor) -> Tensor:
    """Returns a few particles' offsets from their `centers`, reading no other particle."""
    parts: list[Any] = [source._read_field("positions", n, n + 1, int) for n in index.tolist()]
    positions = np.concatenate(parts)
    return minimum_image(torch.from_numpy(positions).double() - centers, source.box)


def stray_fraction(source: SnapshotFile, catalog: HaloCatalog, index: Tensor) -> float:
    """Returns the fraction of sampled members far from their halo, in the worst particle type.

    `index` holds the members' indices, halo by halo. The sample takes the first and last member of
    a type in haloes from all over the catalog, so that a shift by a single row shows.
    """
    if not len(index):
        return 0.0
    if (spacing := _spacing(source)) is None:
        warn(f"{source.path} has no box or mean spacing, so its positions cannot vouch for members")
        return 0.0
    offsets, worst = offsets_of(catalog.size), 0.0
    for span in type_ranges(source).values():
        members = ((index >= span.start) & (index < span.stop)).nonzero()[:, 0]
        bounds = torch.searchsorted(members, offsets)
        if len(halos := bounds.diff().nonzero()[:, 0]):
            evenly = np.linspace(0, len(halos) - 1, min(len(halos), SAMPLED_HALOS))
            halos = halos[evenly.round().astype(np.int64)]
            sample = members[torch.cat([bounds[halos], bounds[halos + 1] - 1])]
            halos = halos.tile(2)
            distance = _separations(source, index[sample], catalog.position[halos]).norm(dim=1)
            radius = spacing * (catalog.size[halos] * 3 / (4 * math.pi)) ** (1 / 3)
            worst = max(worst, 1 - (distance <= STRAY_RADIUS * radius).double().mean().item())
    return worst


def check_centers_of_mass(source: SnapshotFile, catalog: HaloCatalog) -> None:
    """Raises unless the three smallest haloes lie at their members' centers of mass.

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
                f"of halo {halo} have their center of mass {shift:.3g} from its position; {ADVICE}"
            )
