"""GADGET's binary formats 1 and 2, with either header layout and in either byte order."""

import math
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchfof._io.pieces import all_pieces
from torchfof._io.snapshots.contents import ColumnReader, Contents, Segment
from torchfof._io.snapshots.formats.gadget_header import (
    check_same_snapshot,
    count_errors,
    gadget_contents,
)
from torchfof._io.snapshots.formats.raw import raw_column
from torchfof._io.snapshots.units import MEGAPARSEC_CM

# GADGET-4's header has 48 bytes, and 24 for each particle type.
HEADER_SIZES = {256, *(48 + 24 * types for types in range(1, 9))}
BLOCKS = {b"POS ": "positions", b"VEL ": "velocities", b"ID  ": "ids", b"MASS": "masses"}


def byte_order(start: bytes) -> str | None:
    """Returns "<" or ">" if `start` begins a GADGET snapshot, and None otherwise."""
    for order in "<>" if len(start) >= 8 else "":
        (first,) = struct.unpack_from(order + "I", start)
        if first in HEADER_SIZES or (first == 8 and start[4:8] == b"HEAD"):
            return order
    return None


class _Records:
    """Walks over Fortran records, each of which lies between two copies of its length."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self.file, self.size, self.position = path, file, path.stat().st_size, 0
        order = byte_order(file.read(8))
        if order is None:
            raise self.damaged("it does not begin with a GADGET header")
        self.order = order
        self.labeled = self.uint32_at(0) == 8

    def damaged(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} is truncated or damaged: {cause}; copy it again")

    def bytes_at(self, position: int, count: int) -> bytes:
        self.file.seek(min(position, self.size))
        return self.file.read(count)

    def uint32_at(self, position: int) -> int | None:
        found = self.bytes_at(position, 4)
        return struct.unpack(self.order + "I", found)[0] if len(found) == 4 else None

    def next_record(self, what: str, sizes: list[int] | None = None) -> tuple[int, int]:
        """Steps over the next record, which has one of `sizes`. Returns its start and size."""
        start, stated = self.position + 4, self.uint32_at(self.position)
        if stated is None:
            raise self.damaged(f"it ends before {what}")
        # The length of a huge block has overflowed, or was capped.
        fitting = [n for n in sizes or [stated] if stated in (n % 2**32, min(n, 2**31 - 1))]
        if not fitting:
            raise self.damaged(
                f"its header claims {min(sizes or [0])} bytes of {what}, not {stated}"
            )
        for size in fitting:
            if self.uint32_at(start + size) == stated:
                self.position = start + size + 4
                return start, size
        raise self.damaged(f"{what} should end at byte {start + fitting[0]} of {self.size}")

    def label(self) -> bytes:
        return self.bytes_at(self.next_record("a block's label", [8])[0], 4)


def _parse_header(records: _Records) -> dict[str, Any]:
    if records.labeled:
        records.label()
    start, size = records.next_record("the header")
    if size not in HEADER_SIZES:
        raise records.damaged(f"no GADGET header has {size} bytes")
    data = records.bytes_at(start, size)

    def unpack(offset: int, layout: str) -> Any:
        return struct.unpack_from(records.order + layout, data, offset)

    if size == 256:
        header: dict[str, Any] = {
            "counts": unpack(0, "6I"),
            "MassTable": unpack(24, "6d"),
            "totals": unpack(96, "6I"),
        }
        names = "Time Redshift NumFilesPerSnapshot BoxSize Omega0 OmegaLambda HubbleParam"
        scalars = unpack(72, "2d") + unpack(124, "i") + unpack(128, "4d")
        # GADGET-4 has H0 where GADGET-2 has two flags. In units without h it tells the length unit.
        h, hubble = unpack(152, "2d")
        for unit in (1, 1e-3):
            if h == 1 and 20 < hubble / unit <= 100:
                header |= {"Hubble": hubble, "UnitLength_in_cm": unit * MEGAPARSEC_CM}
    else:
        type_count = (size - 48) // 24
        header = {
            "counts": unpack(0, f"{type_count}Q"),
            "totals": unpack(8 * type_count, f"{type_count}Q"),
            "MassTable": unpack(16 * type_count, f"{type_count}d"),
        }
        names, scalars = "Time Redshift BoxSize NumFilesPerSnapshot", unpack(24 * type_count, "3di")
    if not all(map(math.isfinite, scalars)) or not all(0 <= m < 1e30 for m in header["MassTable"]):
        raise records.damaged("its header holds numbers that make no sense")
    return header | dict(zip(names.split(), scalars, strict=True))


def _read_piece(path: Path) -> tuple[dict[str, Any], list[Segment]]:
    with path.open("rb") as file:
        records = _Records(path, file)
        header = _parse_header(records)
        counts, table = header["counts"], header["MassTable"]
        mass_counts = [0 if mass else count for count, mass in zip(counts, table, strict=True)]
        pending = [label for label in BLOCKS if any(mass_counts if label == b"MASS" else counts)]
        columns: list[dict[str, ColumnReader]] = [{} for _ in counts]
        while records.position < records.size or (pending and not records.labeled):
            label = records.label() if records.labeled else (pending or [b""])[0]
            if label not in pending:
                if records.size >= 2**31 and not pending:
                    break  # In so large a file, an unknown block's length may have overflowed.
                records.next_record("a later block")
                continue
            pending.remove(label)
            field, rows = BLOCKS[label], mass_counts if label == b"MASS" else counts
            shape = (3,) if field in ("positions", "velocities") else ()
            values = sum(rows) * math.prod(shape)
            offset, size = records.next_record(f"the {field}", [4 * values, 8 * values])
            dtype = np.dtype(f"{records.order}{'u' if field == 'ids' else 'f'}{size // values}")
            for ptype, count in enumerate(rows):
                if count:
                    columns[ptype][field] = raw_column(path, offset, dtype, shape)
                offset += count * math.prod(shape) * dtype.itemsize
    if missing := [BLOCKS[label] for label in pending if label in (b"POS ", b"MASS")]:
        raise records.damaged(f"it has no {missing[0]}")
    parts = enumerate(zip(counts, columns, table, strict=True))
    return header, [Segment(path, ptype, n, found, mass) for ptype, (n, found, mass) in parts if n]


def read_contents(path: Path) -> Contents:
    first = _read_piece(path)[0]
    pieces, segments = all_pieces(path, first["NumFilesPerSnapshot"]), []
    for piece in pieces:
        header, found = _read_piece(piece)
        check_same_snapshot(piece, header, first)
        segments += found
    unreadable = count_errors(path, first["totals"], segments)
    return gadget_contents(first, segments, pieces).with_unreadable(unreadable)
