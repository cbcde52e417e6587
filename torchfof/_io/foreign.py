"""What the readers of other finders' catalogs share."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import as_box, box_size_of
from torchfof._io.snapshot_file import SnapshotFile
from torchfof._ops.geometry import wrap
from torchfof._ops.lists import Lists, offsets_of, pick
from torchfof._ops.places import places_of

Columns = dict[str, NDArray[Any]]


def or_nan(values: NDArray[Any]) -> NDArray[Any]:
    """GADGET and ROCKSTAR write 0 for what they could not measure."""
    return np.where(values > 0, values, np.nan).astype(values.dtype)


def catalog_from(
    path: Path, method: str, columns: Columns, box: tuple[float, ...], **rest: Any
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
        settings={"method": method, "catalog": str(path.absolute())},
        **rest,
    )


def ids_in(source: SnapshotFile, catalog: HaloCatalog) -> Tensor:
    """Those of all particles, once the snapshot is seen to be of the catalog's box and time."""
    ours = [*as_box(catalog.box_size, 3), catalog.scale_factor or 0]
    theirs = [*source.box, source.contents.scale_factor or 0]
    if len(ours) != len(theirs) or not np.allclose(ours, theirs, 1e-4, 0):
        raise ValueError(
            f"{source.path} is of another box or time than {catalog.settings['catalog']}; give the "
            "catalog's own as `snapshot`"
        )
    if (ids := source.ids()) is None:
        raise ValueError(f"{source.path} has no particle IDs; load the catalog without members")
    return torch.from_numpy(ids)


def with_index(catalog: HaloCatalog, index: Tensor, source: SnapshotFile) -> HaloCatalog:
    """`index` holds the members' rows in the snapshot, ascending in each halo."""
    offsets = offsets_of(catalog.size)
    return dataclasses.replace(
        catalog,
        member_index=index,
        member_offset=offsets,
        labels=Lists(index, offsets).labels(source.count),
        settings=catalog.settings
        | {
            "snapshot": str(source.contents.inputs[0].absolute()),
            "types": " ".join(map(str, source.all_types)),
            "type_counts": " ".join(map(str, source.type_counts)),
        },
    )


def looked_up(catalog: HaloCatalog, source: SnapshotFile) -> HaloCatalog:
    """Adds the rows in a snapshot, and so the labels, to a catalog that lists IDs."""
    ids, rank = catalog.member_ids, catalog.member_rank
    assert ids is not None
    index = places_of(ids, ids_in(source, catalog))
    if len(absent := ids[index < 0]):
        raise ValueError(
            f"{source.path} has no particle of type {source.all_types} with the ID "
            f"{absent[0].item()}, which {catalog.settings['catalog']} lists; give the catalog's "
            "own as `snapshot`"
        )
    order = (Lists(ids, offsets_of(catalog.size)).rows() * source.count + index).argsort()
    catalog = dataclasses.replace(
        catalog,
        member_ids=pick(ids, order),
        member_rank=None if rank is None else pick(rank, order),
    )
    return with_index(catalog, pick(index, order), source)
