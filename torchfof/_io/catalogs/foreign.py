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
from torchfof._io.catalogs import snapshot_check
from torchfof._io.catalogs.snapshot_check import ADVICE, stray_fraction, type_ranges
from torchfof._io.snapshots.reader import DARK_MATTER, SnapshotFile
from torchfof._ops.geometry import wrap
from torchfof._ops.lookup import lookup
from torchfof._ops.ragged import RaggedLists, gather, offsets_of

Columns = dict[str, NDArray[Any]]
IN_PYTHON = "The commands read the copy that save_catalog then writes"
# ROCKSTAR gives a small subhalo some particles from far off in its host.
MAX_STRAY_FRACTION = 0.25


def zero_to_nan(values: NDArray[Any]) -> NDArray[Any]:
    """Replaces with NaN the zeros that GADGET and ROCKSTAR write for unmeasured values."""
    return np.where(values > 0, values, np.nan).astype(values.dtype)


def build_catalog(
    path: Path, settings: dict[str, Setting], columns: Columns, box: tuple[float, ...], **extra: Any
) -> HaloCatalog:
    """Builds a catalog from `columns` in its units. `settings` must name the "method"."""
    size, mass, position = columns["size"], columns["mass"], columns["position"]
    valid = np.isfinite(position).all(1) & np.isfinite(mass) & (mass >= 0) & (size >= 0)
    if not (valid := valid & (size < 2**53) & (size == size.round())).all():
        raise ValueError(
            f"{path} is damaged: halo {valid.argmin()} has no valid size, mass or position; "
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
        **extra,
    )


def with_member_ids(catalog: HaloCatalog, ids: NDArray[Any]) -> HaloCatalog:
    offsets = offsets_of(catalog.size)
    return dataclasses.replace(catalog, member_ids=torch.from_numpy(ids), member_offset=offsets)


def starts_of(sizes: NDArray[Any], axis: int = 0) -> NDArray[Any]:
    """Returns the index at which each of several consecutive lists begins."""
    return np.asarray(sizes.cumsum(axis) - sizes)


def snapshot_ids(source: SnapshotFile, catalog: HaloCatalog) -> Tensor:
    """Returns the IDs of all particles, after checking the snapshot's box and time."""
    snapshot_check.check_box_and_time(source, catalog)
    if (ids := source.ids()) is None:
        raise ValueError(f"{source.path} has no particle IDs; load the catalog without members")
    return torch.from_numpy(ids)


def with_member_index(catalog: HaloCatalog, index: Tensor, source: SnapshotFile) -> HaloCatalog:
    """Adds labels and member lists, given the members' indices, ascending in each halo."""
    offsets, primary = offsets_of(catalog.size), None
    if len(ranges := type_ranges(source)) > 1 and DARK_MATTER in ranges:
        primary = (index >= ranges[DARK_MATTER].start) & (index < ranges[DARK_MATTER].stop)
    origin: dict[str, Setting] = {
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


def _indices_of(ids: Tensor, known: Tensor, what: str, path: Path, catalog: HaloCatalog) -> Tensor:
    """Returns the index of each of `ids` in `known`, which must hold it exactly once."""
    first, listing = lookup(ids, known), f"which {catalog.settings['catalog']} lists"
    if len(absent := ids[first < 0]):
        raise ValueError(
            f"{path} has no particle of {what} with the ID {absent[0].item()}, {listing}; {ADVICE}"
        )
    if len(repeated := ids[first != len(known) - 1 - lookup(ids, known.flip(0))]):
        raise ValueError(
            f"{path} has several particles of {what} with the ID {repeated[0].item()}, {listing}, "
            "so the member is not known; load the catalog with members=False"
        )
    return first


def locate_members(
    catalog: HaloCatalog, source: SnapshotFile, types: Tensor | None = None
) -> HaloCatalog:
    """Adds member indices and labels to a catalog that lists IDs, by finding them in `source`.

    With the members' particle `types`, each is sought within its own, for IDs may repeat between
    types. Without them, an ID must be that of one particle among all that `source` reads.
    """
    ids, rank, all_ids = catalog.member_ids, catalog.member_rank, snapshot_ids(source, catalog)
    assert ids is not None
    if types is None:
        index = _indices_of(ids, all_ids, f"type {source.all_types}", source.path, catalog)
    else:
        index = torch.empty_like(ids)
        for ptype, span in type_ranges(source).items():
            of_type, candidates = types == ptype, all_ids[span.start : span.stop]
            found = _indices_of(ids[of_type], candidates, f"type {ptype}", source.path, catalog)
            index[of_type] = span.start + found
    if (share := stray_fraction(source, catalog, index)) > MAX_STRAY_FRACTION:
        raise ValueError(
            f"{source.path} is of another run than {catalog.settings['catalog']}, or was given new "
            f"IDs: {share:.0%} of the members that were tried lie far from their halo; {ADVICE}"
        )
    halo_of_member = RaggedLists(ids, offsets_of(catalog.size)).segment_ids()
    order = (halo_of_member * source.count + index).argsort()  # by halo, and then by index
    rank = None if rank is None else gather(rank, order)
    catalog = dataclasses.replace(catalog, member_ids=gather(ids, order), member_rank=rank)
    return with_member_index(catalog, gather(index, order), source)
