"""The members of GADGET-4's and AREPO's haloes.

Particles lie group by group and subhalo by subhalo, the most bound first, and those of no subhalo
end their group. A snapshot has such a sequence for each type. AREPO's list of IDs has one for all,
in which each subhalo, and the rest of each group, goes type by type.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._io.catalogs import foreign
from torchfof._io.catalogs.foreign import snapshot_ids, starts_of
from torchfof._io.catalogs.snapshot_check import (
    ADVICE,
    check_centers_of_mass,
    open_snapshot,
    stray_fraction,
)
from torchfof._io.catalogs.subfind_tables import SubfindTables
from torchfof._io.snapshots.reader import DARK_MATTER
from torchfof._ops.ragged import gather, offsets_of


def _ranges(starts: NDArray[Any], sizes: NDArray[Any]) -> torch.Tensor:
    """Concatenates the ranges [start, start + size) of all entries."""
    sizes = sizes.ravel()
    shifts = (starts.ravel() - starts_of(sizes)).repeat(sizes)
    return torch.from_numpy(shifts + np.arange(len(shifts)))


def _subhalo_ranges(
    tables: SubfindTables, group_sizes: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Returns each subhalo's first index and particle count, both as [subhaloes, types]."""
    sizes, (group, central) = tables.read("Subhalo", "LenType"), tables.groups_of_subhalos()
    within = starts_of(sizes) - starts_of(sizes)[central]
    if (sizes < 0).any() or (within + sizes > group_sizes[group]).any():
        raise ValueError(
            f"{tables.path} is damaged: its subhaloes' counts by type exceed a group's"
        )
    return starts_of(group_sizes)[group] + within, sizes


def _listed_types(tables: SubfindTables, group_sizes: NDArray[Any]) -> torch.Tensor:
    """Returns the particle type of each entry in AREPO's list of IDs."""
    runs = group_sizes
    if tables.has_subhalos:
        sizes, group = _subhalo_ranges(tables, group_sizes)[1], tables.groups_of_subhalos()[0]
        rest = group_sizes.copy()
        np.subtract.at(rest, group, sizes)
        order = np.concatenate([group, np.arange(len(rest))]).argsort(kind="stable")
        runs = np.concatenate([sizes, rest])[order]
    types = np.tile(np.arange(runs.shape[1], dtype=np.int8), len(runs))
    return torch.from_numpy(types.repeat(runs.ravel()))


def _most_bound_come_first(
    tables: SubfindTables, group_sizes: NDArray[Any], ids: torch.Tensor, type_starts: NDArray[Any]
) -> bool:
    """Whether subhaloes begin, in some type, with the particle that the catalog names.

    Most have to, not all: equal energies, as rounded, may be ordered either way.
    """
    if "SubhaloIDMostbound" not in tables.names:
        return True
    starts, sizes = _subhalo_ranges(tables, group_sizes)
    leading = ids.numpy()[np.where(sizes > 0, starts + type_starts, 0)]
    named = (leading == tables.read("Subhalo", "IDMostbound")[:, None]) & (sizes > 0)
    return bool(named.any(1).sum() >= 0.9 * sizes.any(1).sum())


def with_members(
    catalog: HaloCatalog,
    tables: SubfindTables,
    subhalos: bool,
    snapshot: Path | None,
    length_unit: str | None,
) -> HaloCatalog:
    """Adds members from the catalog's list of IDs, or else from the order of the snapshot."""
    group_sizes = tables.read("Group", "LenType")
    starts, sizes = starts_of(group_sizes), group_sizes
    if subhalos:
        starts, sizes = _subhalo_ranges(tables, group_sizes)
    if (group_sizes < 0).any() or not np.array_equal(sizes.sum(1), catalog.size.numpy()):
        raise ValueError(f"{tables.path} is damaged: its counts by type miss its haloes' sizes")
    rank = None
    if subhalos:
        # No file orders one type against another, so dark matter goes first.
        before = starts_of(sizes, 1)
        before[:, 0], before[:, DARK_MATTER] = sizes[:, DARK_MATTER], 0
        rank = _ranges(before, sizes)
    catalog = dataclasses.replace(catalog, member_offset=offsets_of(catalog.size), member_rank=rank)
    in_groups = group_sizes.sum(0) > 0
    ptypes = np.flatnonzero(in_groups).tolist()
    source = None if snapshot is None else open_snapshot(snapshot, ptypes, length_unit)

    if sum(tables.counts["IDs"]) or source is None:
        ids = torch.from_numpy(tables.read("IDs", "ID")).long()
        if len(catalog) and len(ids) != group_sizes.sum():
            raise ValueError(f"{tables.path} is damaged: it has not one ID for each member")
        id_index = _ranges(starts.sum(1), sizes.sum(1))
        types = gather(_listed_types(tables, group_sizes), id_index)
        is_dark = types == DARK_MATTER
        primary = is_dark if is_dark.any() and not is_dark.all() else None
        catalog = catalog._with({"member_ids": gather(ids, id_index), "member_primary": primary})
        if source is not None:
            catalog = foreign.locate_members(catalog, source, types)
            if subhalos or "GroupCM" in tables.names:
                check_centers_of_mass(source, catalog)
        return catalog

    counts = np.array([*source.type_counts, *[0] * len(in_groups)])[: len(in_groups)]
    ids, type_starts = snapshot_ids(source, catalog), starts_of(counts * in_groups)
    index = _ranges(starts + type_starts, sizes)
    if (group_sizes.sum(0) > counts).any():
        cause = "it has fewer particles than they hold"
    elif not _most_bound_come_first(tables, group_sizes, ids, type_starts):
        cause = "their subhaloes do not begin with their most bound particles"
    elif stray_fraction(source, catalog, index):
        cause = "members would lie far from their halo"
    else:
        catalog = dataclasses.replace(catalog, member_ids=gather(ids, index))
        return foreign.with_member_index(catalog, index, source)
    raise ValueError(
        f"{snapshot} is not ordered by the groups of {tables.path.name}: {cause}. It was sorted "
        f"anew or cut, or is of another run; {ADVICE}"
    )
