"""GADGET-3's binary FoF catalogs, group_tab_NNN.K and group_ids_NNN.K, as Quijote has them."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology
from torchfof._data.inputs import BoxSize, as_box, as_positive
from torchfof._data.snapshot import Units
from torchfof._io.catalogs import foreign
from torchfof._io.catalogs.foreign import Columns
from torchfof._io.catalogs.snapshot_check import (
    check_box_and_time,
    check_centers_of_mass,
    open_snapshot,
)
from torchfof._io.pieces import all_pieces, sibling_pieces
from torchfof._io.snapshots.contents import FILE_UNITS, Scales
from torchfof._io.snapshots.reader import DARK_MATTER, SnapshotFile
from torchfof._io.snapshots.units import named_length, warn

NAME = re.compile(r"group_(?:tab|ids)_\d+\.\d+")
HEADER = np.dtype(
    [("groups", "u4"), ("all_groups", "u4"), ("ids", "u4"), ("all_ids", "u8"), ("pieces", "u4")]
)
SAME_IN_ALL_PIECES = ("all_groups", "all_ids", "pieces")
# A table holds these blocks in order, each with a row for every group of the piece.
BLOCKS = {
    "size": ("i4", ()),
    "offset": ("u4", ()),
    "mass": ("f4", ()),
    "position": ("f4", (3,)),
    "velocity": ("f4", (3,)),
    "type_sizes": ("i4", (6,)),
    "type_masses": ("f4", (6,)),
}
# A build may add the star formation rate, the black holes' mass and accretion rate, and a type.
ROW_BYTES = range(84, 101, 4)


@dataclasses.dataclass(frozen=True)
class _Piece:
    path: Path
    order: str
    header: dict[str, int]
    start: int
    """The byte at which the header ends."""
    width: int
    """The bytes that each group or ID takes; 0 if there is none."""


def _piece(path: Path, counted: str) -> _Piece:
    """Reads the header of a group table, if `counted` is "groups", or of a list of "ids"."""
    start = HEADER.itemsize + 4 * (counted == "ids")  # A list's header is a word longer.
    if (data_bytes := path.stat().st_size - start) < 0:
        raise ValueError(f"{path} is damaged: it ends within its header; copy it again")
    little = np.fromfile(path, HEADER.newbyteorder("<"), 1)
    headers = {"<": little[0], ">": little.byteswap()[0]}
    # Any count below 65536 is larger with its bytes reversed.
    order = min(headers, key=lambda order: headers[order]["pieces"])
    header = {name: int(headers[order][name]) for name in HEADER.names or ()}
    count, widths = header[counted], (4, 8) if counted == "ids" else ROW_BYTES
    if not 0 < header["pieces"] < 2**16 or data_bytes not in [count * width for width in widths]:
        raise ValueError(
            f"{path} is damaged, or not laid out as Quijote's files are: its header counts {count} "
            f"{counted} in one of {header['pieces']} pieces, and {data_bytes} bytes follow; "
            "copy it again"
        )
    return _Piece(path, order, header, start, data_bytes // max(count, 1))


def _pieces(path: Path, counted: str) -> list[_Piece]:
    first = _piece(path, counted)
    pieces = [_piece(file, counted) for file in all_pieces(path, first.header["pieces"])]
    width = max(piece.width for piece in pieces)
    for piece in pieces:
        if any(piece.header[key] != first.header[key] for key in SAME_IN_ALL_PIECES):
            raise ValueError(
                f"{piece.path} belongs to another catalog than {path.name}; replace it"
            )
        if piece.width not in (0, width):
            raise ValueError(f"{piece.path} is damaged: it is cut short; copy it again")
    found, total = sum(piece.header[counted] for piece in pieces), first.header[f"all_{counted}"]
    if found != total:
        raise ValueError(
            f"{path}: the header claims {total} {counted}, but its files hold {found}; copy them "
            "again"
        )
    return pieces


def _read_table(piece: _Piece) -> Columns:
    count, columns = piece.header["groups"], {}
    with piece.path.open("rb") as file:
        file.seek(piece.start)
        for name, (dtype, row_shape) in BLOCKS.items():
            values = np.fromfile(file, piece.order + dtype, count * math.prod(row_shape))
            columns[name] = values.astype(dtype).reshape(count, *row_shape)
    valid = columns["size"].all() and np.isfinite(columns["velocity"]).all()
    # GADGET writes these counts as integers, but Pylians declares them as floats.
    with np.errstate(all="ignore"):
        for counts in (columns["type_sizes"], columns["type_sizes"].view("f4")):
            if valid and (counts >= 0).all() and np.array_equal(counts.sum(1), columns["size"]):
                return columns | {"type_sizes": counts.astype(np.int64)}
    raise ValueError(
        f"{piece.path} is damaged: its groups' sizes, counts by type or velocities are not valid; "
        "copy it again"
    )


def _read_ids(path: Path, table: Columns) -> NDArray[Any] | None:
    """Reads the members' IDs, or returns None if there are none, as in Quijote's folder FoF."""
    if not (present := sibling_pieces(path.with_name(path.name.replace("_tab_", "_ids_")))):
        return None if len(table["size"]) else np.empty(0, np.int64)
    pieces, sizes = _pieces(min(present), "ids"), table["size"].astype(np.int64)
    if (pieces[0].header["all_groups"], pieces[0].header["all_ids"]) != (len(sizes), sizes.sum()):
        raise ValueError(
            f"{pieces[0].path} belongs to another catalog than {path.name}; replace it, or load "
            "the catalog with members=False"
        )
    if (foreign.starts_of(sizes) % 2**32 != table["offset"]).any():
        raise ValueError(
            f"{path}: its groups' offsets do not follow from their sizes, so its pieces are mixed "
            "up; copy them again, or load the catalog with members=False"
        )
    parts = [
        np.fromfile(piece.path, f"{piece.order}u{piece.width or 4}", offset=piece.start)
        for piece in pieces
    ]
    return np.concatenate(parts, dtype=np.int64, casting="unsafe")


def _check_box(path: Path, table: Columns, box: tuple[float, ...]) -> None:
    """Raises if the positions do not fit `box`, which is in the file's length unit."""
    for side, values in zip(box, table["position"].T, strict=True):
        # Groups of a whole box come nearer to its faces than this.
        too_large = len(values) >= 100 and values.max() < 0.01 * side
        if side and len(values) and (values.max() > 1.001 * side or too_large):
            raise ValueError(
                f"{path} has positions of up to {values.max():.6g}, which do not fit a box of "
                f"{side:g}; give its own `snapshot`, or `box_size` in the file's length unit, "
                "which is 1e6 for Quijote's 1 Gpc/h"
            )


def _check_snapshot(path: Path, catalog: HaloCatalog, table: Columns, source: SnapshotFile) -> None:
    """Checks the snapshot's box, time, output number and particle mass against the catalog."""
    check_box_and_time(source, catalog)
    numbers = [re.search(r"_(\d+)(\.|$)", file.name) for file in (path, source.contents.inputs[0])]
    if len({int(number[1]) for number in numbers if number}) > 1:
        warn(
            f"{path} and {source.path} are numbered as different outputs; if their times differ, "
            "the catalog's scale factor and velocities are wrong"
        )
    counts = table["type_sizes"][:, DARK_MATTER]
    stated = [part.mass for part in source.segments if part.type == DARK_MATTER and part.mass]
    if stated and counts.any():
        last = np.flatnonzero(counts)[-1]  # the smallest group has the least rounding error
        particle_mass = table["type_masses"][last, DARK_MATTER] / counts[last]
        if not math.isclose(particle_mass, stated[0], rel_tol=1e-3):
            raise ValueError(
                f"{source.path} has particles of another mass than {path}; give the catalog's own "
                "as `snapshot`"
            )


def _with_members(
    path: Path, catalog: HaloCatalog, table: Columns, source: SnapshotFile | None
) -> HaloCatalog:
    if (ids := _read_ids(path, table)) is None:
        warn(
            f"there are no group_ids files beside {path}, so it has no members; Quijote has them "
            "in its folder FoF_id, and members=False does without"
        )
        return catalog
    catalog = foreign.with_member_ids(catalog, ids)
    if source is not None:
        catalog = foreign.locate_members(catalog, source)
        check_centers_of_mass(source, catalog)
    elif table["type_sizes"].any(0).sum() > 1:
        warn(
            f"{path} does not say which of its members are dark matter, so all will count in "
            "matching; give its snapshot as `snapshot`"
        )
    return catalog


def read_quijote(
    path: Path,
    members: bool,
    groups: bool,
    snapshot: Path | None,
    length_unit: str | None,
    box_size: BoxSize,
    scale_factor: float | None,
    cosmology: Cosmology | None,
) -> HaloCatalog:
    """Reads the FoF groups, whatever `groups` says. The box, time and cosmology must be given."""
    path = path.with_name(path.name.replace("_ids_", "_tab_"))
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; copy it beside its group_ids file")
    parts = [_read_table(piece) for piece in _pieces(path, "groups")]
    table = {name: np.concatenate([part[name] for part in parts]) for name in BLOCKS}
    if not isinstance(cosmology, Cosmology | None):
        raise TypeError(f"cosmology must be a Cosmology, not a {type(cosmology).__name__}")
    a = None if scale_factor is None else as_positive(scale_factor, "scale_factor")
    source, scales, units = None, Scales(length=1e-3, mass=1e10), Units()
    if snapshot is not None:
        types = np.flatnonzero(table["type_sizes"].any(0)).tolist() if members else []
        source = open_snapshot(snapshot, types, length_unit, box_size)
        box, units = source.contents.box, source.units
        a, cosmology = a or source.contents.scale_factor, cosmology or source.contents.cosmology
        # A particle's velocity is stored as v / sqrt(a), and a group's as a v.
        boost = (source.contents.scale_factor or 1) ** 1.5 if source.contents.scales else 1.0
        scales = Scales(source.length, source.scales.velocity / boost, source.scales.mass)
    elif box_size is None or a is None:
        raise ValueError(
            f"{path} states no box, time or cosmology; give load_catalog its `snapshot`, or its "
            "`box_size` (1e6 for Quijote, in kpc/h), `scale_factor` and, if you need it, "
            f"`cosmology`. {foreign.IN_PYTHON}"
        )
    elif length_unit == "as-is":
        box, scales, units, cosmology = as_box(box_size, 3), Scales(), FILE_UNITS, None
    else:
        unit = named_length(path, length_unit or "kpc/h", cosmology)
        box, scales = as_box(box_size, 3), Scales(unit, scales.velocity / a, scales.mass)
    assert scales.length is not None
    _check_box(path, table, box)
    box = tuple(side * scales.length for side in box)
    # A file in Mpc/h that is read in kpc/h comes out 10^9 times too dense.
    mass, critical = table["mass"].sum() * scales.mass, CRITICAL_DENSITY * math.prod(box)
    if source is None and length_unit is None and 0 < 100 * critical < mass:
        raise ValueError(
            f"{path} has far too much mass for its box in kpc/h, which is Quijote's unit; name its "
            "own as `length_unit`"
        )
    factors = {"mass": scales.mass, "position": scales.length, "velocity": scales.velocity}
    columns = {name: table[name] * factors.get(name, 1) for name in ("size", *factors)}
    catalog = foreign.build_catalog(
        path, {"method": "fof"}, columns, box, scale_factor=a, cosmology=cosmology, units=units
    )
    if source is not None:
        _check_snapshot(path, catalog, table, source)
    return _with_members(path, catalog, table, source) if members else catalog
