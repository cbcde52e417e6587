"""ROCKSTAR's binary output, halos_S.C.bin."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAGIC = 0xFADEDACEC0C0D0D0
HEADER = np.dtype(
    {
        "names": ["magic", "scale_factor", "bounds", "halos", "ids", "box_size"],
        "formats": ["u8", "f4", "6f4", "i8", "i8", "f4"],
        "offsets": [0, 24, 40, 64, 72, 80],
        "itemsize": 256,
    }
)
# Where `num_p` lies in a halo's record of each known size.
COUNT_OFFSETS = {176: 112, 232: 168, 264: 200, 288: 200, 312: 200, 336: 200}


@dataclass(frozen=True)
class RockstarHalos:
    """With the particles assigned to each, bound or not, and without those of its subhaloes."""

    position: NDArray[Any]
    mass: NDArray[Any]
    radius: NDArray[Any]
    counts: NDArray[Any]
    ids: NDArray[Any]


def _read_chunk(path: Path, box_size: float, scale_factor: float) -> list[NDArray[Any]]:
    headers = np.fromfile(path, HEADER, 1)
    if not len(headers) or headers[0]["magic"] != MAGIC:
        raise ValueError(f"{path} is not ROCKSTAR's binary output; give its halos_*.bin files")
    header = headers[0]
    halos, ids = int(header["halos"]), int(header["ids"])
    room = path.stat().st_size - HEADER.itemsize - 8 * ids
    size = room // halos if halos > 0 else 264
    if min(halos, ids) < 0 or size not in COUNT_OFFSETS or room != size * halos:
        raise ValueError(
            f"{path} is truncated, or from an unknown ROCKSTAR: its counts miss its size"
        )
    if not np.allclose(
        [header["box_size"], header["scale_factor"]], [box_size, scale_factor], 1e-3
    ):
        raise ValueError(f"{path} is of another box or time than the snapshot; give its own files")
    record = {
        "names": ["position", "mass", "radius", "count"],
        "formats": ["3f4", "f4", "f4", "i8"],
        "offsets": [8, 56, 60, COUNT_OFFSETS[size]],
        "itemsize": size,
    }
    rows: Any = np.fromfile(path, np.dtype(record), halos, offset=HEADER.itemsize)  # type: ignore[call-overload]
    counts = rows["count"]
    finite = all(np.isfinite(rows[name]).all() for name in ("position", "mass", "radius"))
    if not finite or ((counts < 0) | (counts > ids)).any() or counts.sum() != ids:
        raise ValueError(
            f"{path} is damaged or lacks its particle IDs; write it with OUTPUT_FORMAT = BOTH"
        )
    members = np.fromfile(path, np.int64, ids, offset=HEADER.itemsize + room)
    return [rows["position"], rows["mass"], rows["radius"] / 1000, counts, members]


def _check_coverage(files: list[Path]) -> None:
    """No header counts the chunks, but those of a parallel run fill the box between them."""
    headers = np.concatenate([np.fromfile(file, HEADER, 1) for file in files])
    low, high = np.hsplit(headers["bounds"].astype(float) / headers["box_size"][0], 2)
    # A serial run writes one file, with the bounds of its haloes, not a corner of the box.
    if len(files) == 1 and not ((low == 0) | (high == 1)).all():
        return
    if 0 < (covered := (high - low).prod(1).sum()) < 1 - 1e-5:
        raise FileNotFoundError(
            f"{files[0]} and its fellows cover {covered:.1%} of the box, so the chunks from number "
            f"{len(files)} on are missing; copy all of ROCKSTAR's chunks"
        )


def read_rockstar(path: Path, box_size: float, scale_factor: float) -> RockstarHalos:
    """`path` is any chunk of one output, or a folder that holds one output."""
    pattern = "halos_*.bin" if path.is_dir() else f"{path.name.rsplit('.', 2)[0]}.*.bin"
    files = sorted((path if path.is_dir() else path.parent).glob(pattern))
    stems = {file.name.rsplit(".", 2)[0] for file in files}
    if len(stems) != 1:
        raise ValueError(f"{path} holds {len(stems)} outputs of ROCKSTAR; name one halos_S.0.bin")
    for chunk in range(len(files)):
        if not (expected := files[0].with_name(f"{min(stems)}.{chunk}.bin")).is_file():
            raise FileNotFoundError(f"{expected} is missing; copy all of ROCKSTAR's chunks")
    chunks = [_read_chunk(file, box_size, scale_factor) for file in files]
    _check_coverage(files)
    return RockstarHalos(*(np.concatenate(column) for column in zip(*chunks, strict=True)))
