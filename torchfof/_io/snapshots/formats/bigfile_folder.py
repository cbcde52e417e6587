"""The bigfile folders of FastPM and MP-Gadget."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.cosmology import CRITICAL_DENSITY
from torchfof._extras import import_extra
from torchfof._io.hdf5 import to_python
from torchfof._io.snapshots.contents import ColumnReader, Contents, Segment
from torchfof._io.snapshots.formats.background import check_expansion, dark_energy_entries
from torchfof._io.snapshots.formats.gadget_header import count_errors, gadget_contents
from torchfof._io.snapshots.units import MEGAPARSEC_CM, SOLAR_MASS_G, warn

BLOCKS = {"positions": "Position", "velocities": "Velocity", "masses": "Mass", "ids": "ID"}
DARK_ENERGY = re.compile(r"\bw([0a])\W*=\s*(-?\.?\d[\d.e+-]*)")  # as in "w0 = -0.9"


def header_block(folder: Path) -> str | None:
    present = (name for name in ("Header", "header") if (folder / name / "header").is_file())
    return next(present, None)


def _column(file: Any, folder: Path, name: str) -> tuple[int, ColumnReader]:
    """Returns a block's length and reader. The library would notice a short file only later."""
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

    return size, ColumnReader(dtype.base.newbyteorder("="), read)


def _segment(file: Any, folder: Path, prefix: str, ptype: int, mass: float) -> list[Segment]:
    """Returns the segment of one particle type in a list, which is empty if there is none."""
    found = {
        field: _column(file, folder, prefix + name)
        for field, name in BLOCKS.items()
        if (folder / prefix / name).is_dir()
    }
    sizes = {size for size, _ in found.values()}
    if len(sizes) > 1 or (found and "positions" not in found):
        raise ValueError(f"{folder / prefix} lacks positions or has columns of unequal length")
    columns = {field: column for field, (_, column) in found.items()}
    return [Segment(folder, ptype, size, columns, mass) for size in sizes if size]


def _attribute(value: Any) -> Any:
    """Converts an attribute, whose text the library may give as a list or array of letters."""
    if (letters := np.asarray(value)).dtype.kind in "SU":
        return "".join(map(to_python, letters.flat))
    return to_python(value)


def _from_fastpm(header: dict[str, Any]) -> dict[str, Any]:
    """Translates FastPM's header to GADGET's names. Dark energy is only in its ParamFile."""
    found = {"Time": header["ScalingFactor"], "UnitLength_in_cm": MEGAPARSEC_CM, **header}
    for name, value in DARK_ENERGY.findall(header.get("ParamFile", "")):
        found[f"w_{name}"] = float(value)
    if "OmegaM" in header:
        found["Omega0"] = cold = header.get("Omega_cdm", header["OmegaM"])
        found["Omega_nu_0"] = max(header["OmegaM"] - cold, 0)
        if "MassTable" not in header and header.get("NC"):
            mass = cold * CRITICAL_DENSITY * (header["BoxSize"] / header["NC"]) ** 3
            found["MassTable"] = [0, mass / 1e10]
    return found


def _from_mp_gadget(folder: Path, header: dict[str, Any]) -> dict[str, Any]:
    """Translates MP-Gadget's header to GADGET's names, taking neutrinos out of Omega0."""
    fluid = header.get("OmegaFld", 0), header.get("W0_Fld", -1), header.get("WA_Fld", 0)
    found = header | dark_energy_entries(folder, header.get("OmegaLambda", 0), *fluid)
    needed = "TotNumPartInit", "MassTable", "Omega0", "BoxSize", "UnitLength_in_cm", "UnitMass_in_g"
    if all(header.get(name) for name in needed):
        counts, table, omega, side, length, mass = (header[name] for name in needed)
        critical = CRITICAL_DENSITY * SOLAR_MASS_G * (side * length / MEGAPARSEC_CM) ** 3
        cold = float(np.dot(counts[:2], table[:2])) * mass / critical
        # A deficit below 0.2% comes from rounded constants, not from neutrinos.
        if 0.002 < 1 - cold / omega < 0.1:
            found |= {"Omega0": cold, "Omega_nu_0": omega - cold}
    return found


def _to_peculiar(folder: Path, header: dict[str, Any], contents: Contents) -> float:
    """Returns the factor from the stored velocity convention to peculiar velocities."""
    a = header["Time"]
    if header.get("UsePeculiarVelocity", "ScalingFactor" in header):
        return 1.0
    if "UsePeculiarVelocity" in header:
        return float(a**0.5 if "Seed" in header else 1 / a)  # only initial conditions have a seed
    # RSDFactor is 1 / (a H) for peculiar velocities, with H in either length unit.
    rate = 100 * a * contents.cosmology.expansion_rate(a) if contents.cosmology else math.nan
    peculiar = any(abs(header.get("RSDFactor", 0) * rate * unit - 1) < 0.02 for unit in (1, 1e-3))
    warn(f"{folder} does not state its velocity convention; reading {'v' if peculiar else 'a v'}")
    return float(1 if peculiar else 1 / a)


def read_contents(folder: Path) -> Contents:
    bigfile = import_extra("bigfile", "formats", f"{folder} is a bigfile, and reading it")
    try:
        file = bigfile.File(str(folder))
        with file[header_block(folder)] as block:
            header = {name: _attribute(block.attrs[name]) for name in block.attrs}
    except bigfile.BigFileError as error:
        raise ValueError(f"{folder} is damaged; copy it again ({error})") from error
    is_fastpm = "ScalingFactor" in header
    header = _from_fastpm(header) if is_fastpm else _from_mp_gadget(folder, header)
    header["ComovingIntegrationOn"] = "Time" in header
    table = dict(enumerate(np.atleast_1d(header.get("MassTable", 0)).tolist()))
    # Old FastPM keeps its only type at the top.
    prefixes = {1: ""} if (folder / "Position").is_dir() else {k: f"{k}/" for k in range(6)}
    segments: list[Segment] = []
    unreadable: dict[int, Exception] = {}
    for ptype, prefix in prefixes.items():
        try:
            segments += _segment(file, folder, prefix, ptype, table.get(ptype, 0))
        except bigfile.BigFileError as error:
            unreadable[ptype] = ValueError(f"{folder / prefix} is damaged; copy it again ({error})")
        except (ValueError, FileNotFoundError) as error:
            unreadable[ptype] = error
    groups = [*folder.glob("LL-*"), *folder.glob("FOFGroups")]
    if (groups and not segments and not unreadable) or (folder / "Length").is_dir():
        raise ValueError(f"{folder} is a halo catalog without particles; give the snapshot")
    totals = np.atleast_1d(header.get("TotNumPart", 0)).tolist()
    contents = gadget_contents(header, segments, [folder])
    contents = contents.with_unreadable(count_errors(folder, totals, segments) | unreadable)
    if contents.scales is None:
        return contents
    a, (length, speed) = header["Time"], (contents.scales.length, contents.scales.velocity)
    to_peculiar, speed = _to_peculiar(folder, header, contents), speed / a**0.5
    if header.get("RSDFactor") and length and "UsePeculiarVelocity" in header:
        # The factor turns a stored velocity into the displacement v / (a H).
        check_expansion(contents, speed * to_peculiar / (100 * a * length * header["RSDFactor"]))
    scales = dataclasses.replace(contents.scales, velocity=speed * to_peculiar)
    return dataclasses.replace(contents, scales=scales)
