"""What the readers of other finders' catalogs share."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.inputs import box_size_of
from torchfof._io.catalogs.snapshot_check import CURE, check_box_and_time, stray_share, type_ranges
from torchfof._io.snapshots.reader import DARK_MATTER, SnapshotFile
from torchfof._ops.geometry import wrap
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

Columns = dict[str, NDArray[Any]]
IN_PYTHON = "The commands read the copy that save_catalog then writes"
# ROCKSTAR gives a small subhalo some particles from far off in its host.
TOLERATED_STRAYS = 0.25


def or_nan(values: NDArray[Any]) -> NDArray[Any]:
    """GADGET and ROCKSTAR write 0 for what they could not measure."""
    return np.where(values > 0, values, np.nan).astype(values.dtype)


def catalog_from(
    path: Path, settings: dict[str, Setting], columns: Columns, box: tuple[float, ...], **rest: Any
) -> HaloCatalog:
    """`columns` are in the catalog's units, and `rest` are its other fields."""
    size, mass, position = columns["size"], columns["mass"], columns["position"]
    sound = np.isfinite(position).all(1) & np.isfinite(mass) & (mass >= 0) & (size >= 0)
    if not (sound := sound & (size < 2**53) & (size == size.round())).all():
        raise ValueError(
            f"{path} is damaged: halo {sound.argmin()} has no valid size, mass or position; "
            "copy it again"
        )
    fields = {name: torch.from_numpy(values.copy()) for name, values in columns.items()}
    fields["size"] = fields["size"].long()
    for name in {"position", "center"} & set(fields):
        fields[name] = wrap(fields[name].double(), box, fields[name].dtype)
    return HaloCatalog(
        **fields,  # type: ignore[arg-type]
        rms_radius=torch.full_like(fields["mass"], math.nan),
        weight=torch.ones_like(fields["mass"]),
        box_size=box_size_of(box),
        settings={"method": settings["method"], "catalog": str(path.absolute())} | settings,
        **rest,
    )


def with_member_ids(catalog: HaloCatalog, ids: NDArray[Any]) -> HaloCatalog:
    offsets = offsets_of(catalog.size)
    return dataclasses.replace(catalog, member_ids=torch.from_numpy(ids), member_offset=offsets)


def starts_of(sizes: NDArray[Any], axis: int = 0) -> NDArray[Any]:
    """Returns the index at which each of several consecutive lists begins."""
    return np.asarray(sizes.cumsum(axis) - sizes)


def ids_in(source: SnapshotFile, catalog: HaloCatalog) -> Tensor:
    """Those of all particles, once the snapshot is seen to be of the catalog's box and time."""
    check_box_and_time(source, catalog)
    if (ids := source.ids()) is None:
        raise ValueError(f"{source.path} has no particle IDs; load the catalog without members")
    return torch.from_numpy(ids)


def primary_flags(types: Tensor) -> Tensor | None:
    """`member_primary`, given each member's particle type."""
    primary = types == DARK_MATTER
    return primary if primary.any() and not primary.all() else None


def with_index(catalog: HaloCatalog, index: Tensor, source: SnapshotFile) -> HaloCatalog:
    """`index` holds the members' rows in the snapshot, ascending in each halo."""
    offsets, primary = offsets_of(catalog.size), None
    if len(ranges := type_ranges(source)) > 1 and DARK_MATTER in ranges:
        primary = (index >= ranges[DARK_MATTER].start) & (index < ranges[DARK_MATTER].stop)
    origin = {
        "snapshot": str(source.contents.inputs[0].absolute()),
        "types": " ".join(map(str, source.all_types)),
        "type_counts": " ".join(map(str, source.type_counts)),
    }
    return dataclasses.replace(
        catalog,
        member_primary=primary,
        member_index=index,
        member_offset=offsets,
        labels=RaggedLists(index, offsets).labels(source.count),
        settings=catalog.settings | origin,
    )


def _rows_of(ids: Tensor, known: Tensor, what: str, path: Path, catalog: HaloCatalog) -> Tensor:
    """Where each of `ids` is in `known`, which has to hold it once."""
    first, listing = lookup(ids, known), f"which {catalog.settings['catalog']} lists"
    if len(absent := ids[first < 0]):
        raise ValueError(
            f"{path} has no particle of {what} with the ID {absent[0].item()}, {listing}; {CURE}"
        )
    if len(repeated := ids[first != len(known) - 1 - lookup(ids, known.flip(0))]):
        raise ValueError(
            f"{path} has several particles of {what} with the ID {repeated[0].item()}, {listing}, "
            "so the member is not known; load the catalog with members=False"
        )
    return first


def looked_up(
    catalog: HaloCatalog, source: SnapshotFile, types: Tensor | None = None
) -> HaloCatalog:
    """Adds the rows in a snapshot, and so the labels, to a catalog that lists IDs.

    With the members' particle `types`, each is sought within its own, for IDs may repeat between
    types. Without them, an ID must be that of one particle among all that `source` reads.
    """
    ids, rank, known = catalog.member_ids, catalog.member_rank, ids_in(source, catalog)
    assert ids is not None
    if types is None:
        index = _rows_of(ids, known, f"type {source.all_types}", source.path, catalog)
    else:
        index = torch.empty_like(ids)
        for kind, rows in type_ranges(source).items():
            of_type, candidates = types == kind, known[rows.start : rows.stop]
            found = _rows_of(ids[of_type], candidates, f"type {kind}", source.path, catalog)
            index[of_type] = rows.start + found
    if (share := stray_share(source, catalog, index)) > TOLERATED_STRAYS:
        raise ValueError(
            f"{source.path} is of another run than {catalog.settings['catalog']}, or was given new "
            f"IDs: {share:.0%} of the members that were tried lie far from their halo; {CURE}"
        )
    halo_of_member = RaggedLists(ids, offsets_of(catalog.size)).segment_ids()
    order = (halo_of_member * source.count + index).argsort()  # by halo, and then by index
    rank = None if rank is None else gather(rank, order)
    catalog = dataclasses.replace(catalog, member_ids=gather(ids, order), member_rank=rank)
    return with_index(catalog, gather(index, order), source)
