"""The bigfile folders of FastPM and MP-Gadget."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._extras import require
from torchfof._io.contents import Column, Contents, Segment
from torchfof._io.formats.gadget_header import check_totals, gadget_contents
from torchfof._io.hdf5 import plain
from torchfof._io.units import tell

BLOCKS = {"positions": "Position", "velocities": "Velocity", "masses": "Mass", "ids": "ID"}


def header_block(folder: Path) -> str | None:
    return next(
        (name for name in ("Header", "header") if (folder / name / "header").is_file()), None
    )


def _column(file: Any, folder: Path, name: str) -> tuple[int, Column]:
    """The library finds out only on reading that a file is short, so the sizes are checked here."""
    with file[name] as block:
        size, dtype = block.size, block.dtype
    text = (folder / name / "header").read_text(errors="replace")
    for piece, rows in re.findall(r"^([0-9A-F]{6}): (\d+)", text, re.MULTILINE):
        if not (path := folder / name / piece).is_file() and int(rows):
            raise FileNotFoundError(f"{path} is missing; copy the whole folder")
        if int(rows) and path.stat().st_size < int(rows) * dtype.itemsize:
            raise ValueError(f"{path} is truncated: its header claims {rows} rows; copy it again")
    if dtype.shape != ((3,) if name.endswith(("Position", "Velocity")) else ()):
        raise ValueError(f"{folder / name} has rows of shape {dtype.shape}; it is damaged")

    def read(start: int, stop: int) -> NDArray[Any]:
        with file[name] as block:
            return np.asarray(block[start:stop])

    return size, Column(dtype.base.newbyteorder("="), read)


def _segments(file: Any, folder: Path, table: Any) -> list[Segment]:
    # Old FastPM keeps its only type at the top.
    prefixes = (
        {1: ""} if (folder / "Position").is_dir() else {kind: f"{kind}/" for kind in range(6)}
    )
    segments = []
    for kind, prefix in prefixes.items():
        present = {
            field: prefix + name
            for field, name in BLOCKS.items()
            if (folder / prefix / name).is_dir()
        }
        found = {field: _column(file, folder, name) for field, name in present.items()}
        sizes = {size for size, _ in found.values()}
        if len(sizes) > 1 or (found and "positions" not in found):
            raise ValueError(f"{folder / prefix} lacks positions or has columns of unequal length")
        if sizes - {0}:
            columns = {field: column for field, (_, column) in found.items()}
            segments.append(
                Segment(folder, kind, sizes.pop(), columns, table[kind] if kind < len(table) else 0)
            )
    return segments


def _to_peculiar(folder: Path, header: dict[str, Any], contents: Contents) -> float:
    a = header["Time"]
    if header.get("UsePeculiarVelocity", "ScalingFactor" in header):
        return 1.0
    if "UsePeculiarVelocity" in header:
        return float(a**0.5 if "Seed" in header else 1 / a)  # only initial conditions have a seed
    # RSDFactor is 1 / (a H) for peculiar velocities, with H in either length unit.
    rate = 100 * a * contents.cosmology.expansion_rate(a) if contents.cosmology else math.nan
    peculiar = any(abs(header.get("RSDFactor", 0) * rate * unit - 1) < 0.02 for unit in (1, 1e-3))
    tell(f"{folder} does not state its velocity convention; reading {'v' if peculiar else 'a v'}")
    return float(1 if peculiar else 1 / a)


def read_contents(folder: Path) -> Contents:
    bigfile = require("bigfile", "formats", f"{folder} is a bigfile, and reading it")
    try:
        file = bigfile.File(str(folder))
        with file[header_block(folder)] as block:
            header = {name: plain(block.attrs[name]) for name in block.attrs}
        segments = _segments(file, folder, np.atleast_1d(header.get("MassTable", 0)).tolist())
    except bigfile.BigFileError as error:
        raise ValueError(f"{folder} is damaged; copy it again ({error})") from error
    check_totals(folder, np.atleast_1d(header.get("TotNumPart", 0)).tolist(), segments)
    if "ScalingFactor" in header:  # FastPM, whose Omega0 leaves some matter out
        header = {"Time": header["ScalingFactor"], "UnitLength_in_cm": 3.085678e24, **header}
        header |= {"Omega0": header["OmegaM"]} if "OmegaM" in header else {}
    header["ComovingIntegrationOn"] = "Time" in header
    contents = gadget_contents(header, segments, [folder])
    if contents.scales is None:
        return contents
    velocity = (
        contents.scales.velocity / header["Time"] ** 0.5 * _to_peculiar(folder, header, contents)
    )
    return dataclasses.replace(
        contents, scales=dataclasses.replace(contents.scales, velocity=velocity)
    )
