"""ROCKSTAR's binary output, halos_S.C.bin: a header, a record per halo, and their IDs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._io.catalogs.foreign import Columns, locate_members, starts_of, with_member_ids
from torchfof._io.catalogs.rockstar import catalog_from_fields, check_chunks, chunks_of
from torchfof._io.catalogs.virial import with_definition
from torchfof._io.snapshots.reader import SnapshotFile

MAGIC = 0xFADEDACEC0C0D0D0
Layout = dict[str, tuple[str, int]]  # each field's dtype and byte offset
HEADER: Layout = {
    "magic": ("u8", 0),
    "snap": ("i8", 8),
    "a": ("f4", 24),
    "Omega0": ("f4", 28),
    "OmegaLambda": ("f4", 32),
    "HubbleParam": ("f4", 36),
    "bounds": ("6f4", 40),
    "halos": ("i8", 64),
    "ids": ("i8", 72),
    "box": ("f4", 80),
    "particle_mass": ("f4", 84),
    "particle_type": ("i8", 88),
    "revision": ("i4", 96),
    "version": ("S12", 100),
    "add_flag": ("i4", 112),
}
HEADER_SIZE, RECORD_SIZE = 256, 264
IN_EVERY_VERSION: Layout = {
    "id": ("i8", 0),
    "pos": ("3f4", 8),
    "vel": ("3f4", 20),
    "m": ("f4", 56),
    "r": ("f4", 60),
}
# The record has had this layout since 0.99.9-RC3. Later versions and forks only append to it.
RECORD: Layout = IN_EVERY_VERSION | {
    "bulkvel": ("3f4", 44),
    "mgrav": ("f4", 72),
    "vmax": ("f4", 76),
    "rvmax": ("f4", 80),
    "rs": ("f4", 84),
    "vrms": ("f4", 92),
    "J": ("3f4", 96),
    "spin": ("f4", 112),
    "b_to_a": ("f4", 140),
    "c_to_a": ("f4", 144),
    "A": ("3f4", 148),
    "bullock_spin": ("f4", 180),
    "num_p": ("i8", 200),
    "p_start": ("i8", 216),
    "desc": ("i8", 224),
}
# Revision 1 leaves these four bytes as padding. torchfof's own files keep PID + 2 in them, so that
# its satellites load as satellites, and 0 in those of its first releases means that it is unknown.
OWN_PID: Layout = {"shifted_pid": ("i4", 196)}
RECORDS: dict[int, Layout] = {
    176: IN_EVERY_VERSION | {"num_p": ("i8", 112)},
    232: IN_EVERY_VERSION | {"num_p": ("i8", 168)},
    **dict.fromkeys((RECORD_SIZE, 288, 312, 336), RECORD),
}


@dataclass(frozen=True)
class RockstarHalos:
    header: dict[str, Any]
    fields: Columns
    """The halo records, under ROCKSTAR's names and in its units."""
    ids: NDArray[Any]
    """The IDs of each halo's particles, bound or not, excluding those of its subhaloes."""


def _dtype(layout: Layout, size: int) -> np.dtype[Any]:
    formats, offsets = zip(*layout.values(), strict=True)
    return np.dtype(
        {"names": list(layout), "formats": formats, "offsets": offsets, "itemsize": size}
    )


def _read_chunk(path: Path, members: bool) -> tuple[RockstarHalos, NDArray[Any]]:
    """Returns the haloes of one chunk, and the bounds of its region in Mpc/h."""
    headers = np.fromfile(path, _dtype(HEADER, HEADER_SIZE), 1)
    if not len(headers) or headers[0]["magic"] != MAGIC:
        raise ValueError(
            f"{path} is truncated, or not ROCKSTAR's binary output; give its halos_*.bin files"
        )
    header = headers[0]
    halo_count, id_count = int(header["halos"]), int(header["ids"])
    record_bytes = path.stat().st_size - HEADER_SIZE - 8 * id_count
    size = record_bytes // halo_count if halo_count > 0 else RECORD_SIZE
    if min(halo_count, id_count) < 0 or size not in RECORDS or record_bytes != size * halo_count:
        raise ValueError(
            f"{path} is truncated, or from an unknown ROCKSTAR: its counts miss its size"
        )
    layout, is_galaxies = RECORDS[size], size == 288 and header["add_flag"] not in (2, 3)
    if layout is RECORD and header["revision"] == 2 and not is_galaxies:
        layout = layout | {"halfmass_radius": ("f4", 196)}
    elif layout is RECORD and header["version"] == b"torchfof":
        layout = layout | OWN_PID
    records = np.fromfile(path, _dtype(layout, size), halo_count, offset=HEADER_SIZE)
    counts = records["num_p"]
    finite = all(np.isfinite(records[name]).all() for name in ("pos", "m", "r"))
    if not finite or ((counts < 0) | (counts > id_count)).any() or counts.sum() != id_count:
        raise ValueError(
            f"{path} is damaged or lacks its particle IDs; write it with OUTPUT_FORMAT = BOTH"
        )
    # Going through str gives the shortest decimal that rounds to each float32.
    names = "a", "box", "Omega0", "OmegaLambda", "HubbleParam", "particle_mass"
    entries: dict[str, Any] = {name: float(str(header[name])) for name in names}
    if version := header["version"].partition(b"\0")[0].decode(errors="replace"):
        entries["rockstar_version"] = version
    ids = np.fromfile(path, np.int64, id_count if members else 0, offset=HEADER_SIZE + record_bytes)
    return RockstarHalos(entries, {name: records[name] for name in layout}, ids), header["bounds"]


def read_rockstar(path: Path, members: bool = True) -> RockstarHalos:
    """Reads one output, given any of its chunks or a folder that holds no other."""
    files = chunks_of(path)
    chunks, bounds = zip(*(_read_chunk(file, members) for file in files), strict=True)
    check_chunks(files, [chunk.header for chunk in chunks], np.stack(bounds))
    nonempty = [chunk.fields for chunk in chunks if len(chunk.fields["m"])] or [chunks[0].fields]
    shared = [name for name in nonempty[0] if all(name in fields for fields in nonempty)]
    return RockstarHalos(
        chunks[0].header,
        {name: np.concatenate([fields[name] for fields in nonempty]) for name in shared},
        np.concatenate([chunk.ids for chunk in chunks]),
    )


def read_catalog(
    path: Path, members: bool, snapshot: Path | None, length_unit: str | None
) -> HaloCatalog:
    """Reads a binary output as a catalog. `length_unit` is for a snapshot that states none."""
    if length_unit is not None and snapshot is None:
        raise ValueError(f"the format of {path} states its own length_unit; drop that argument")
    halos = read_rockstar(path, members)
    fields = {"mgrav": halos.fields["m"]} | halos.fields
    if "shifted_pid" in fields and fields["shifted_pid"].all():
        fields["pid"] = fields["shifted_pid"] - 2
    catalog = with_definition(catalog_from_fields(path, fields, halos.header))
    if not members:
        return catalog
    catalog = with_member_ids(catalog, halos.ids)
    if snapshot is None:
        return catalog
    return locate_members(catalog, SnapshotFile(snapshot, length_unit=length_unit))


def write_rockstar(path: Path, header: dict[str, Any], fields: Columns, ids: NDArray[Any]) -> None:
    """Writes the whole box as one chunk of revision 1. Fields that are not given are zero."""
    sizes = fields["num_p"]
    header = header | {"magic": MAGIC, "halos": len(sizes), "ids": len(ids), "particle_type": 1}
    header |= {"bounds": [0] * 3 + [header["box"]] * 3, "revision": 1, "version": "torchfof"}
    fields = fields | {"p_start": starts_of(sizes), "shifted_pid": fields["pid"] + 2}
    parts = (HEADER, HEADER_SIZE, 1, header), (RECORD | OWN_PID, RECORD_SIZE, len(sizes), fields)
    with path.open("wb") as file:
        for layout, size, count, values in parts:
            records = np.zeros(count, _dtype(layout, size))
            for name in layout.keys() & values.keys():
                records[name] = values[name]
            records.tofile(file)
        ids.astype(np.int64).tofile(file)
