"""ROCKSTAR's text catalogs, out_N.list and halos_S.C.ascii."""

import math
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._data.definitions import DEFINITIONS
from torchfof._io.catalogs.foreign import Columns
from torchfof._io.catalogs.rockstar import LISTED, catalog_from_fields, check_chunks, chunks_of
from torchfof._io.pieces import leading_bytes
from torchfof._io.snapshots.formats.text import encoding_of
from torchfof._io.snapshots.units import warn

FIRST_LINE = re.compile(r"\s*#\s*id\s+(descid|num_p)\s", re.IGNORECASE)
# Maps each required header entry to the text that precedes it in the comments.
REQUIRED = {
    "a": r"#\s*a\s*=",
    "Omega0": r"#\s*Om\s*=",
    "OmegaLambda": r";\s*Ol\s*=",
    "HubbleParam": r";\s*h\s*=",
    "box": r"#\s*Box size\s*:",
}
# A header may leave out these entries. Only torchfof writes the last four.
OPTIONAL = {
    "b": r"#\s*FOF linking length\s*:",
    "unbound_threshold": r"#\s*Unbound Threshold\s*:",
    "refinement_threshold": r"FOF Refinement Threshold\s*:",
    "particle_mass": r"#\s*Particle mass\s*:",
    "force_resolution": r"#\s*Force resolution assumed\s*:",
    "OmegaBaryon": r"#\s*Baryon density\s*:",
    "Omega_nu_0": r"#\s*Neutrino density\s*:",
    "w_0": r"#\s*Dark energy w0\s*:",
    "w_a": r"#\s*Dark energy wa\s*:",
}
# find_parents copies this many columns and adds PID, but it keeps every name of the first line.
COPIED_BY_FIND_PARENTS = 41


def _encoding(start: bytes) -> str:
    found = encoding_of(start) or "utf-8"
    return "utf-8-sig" if found == "utf-8" else found


def is_rockstar_text(start: bytes) -> bool:
    return FIRST_LINE.match(start.decode(_encoding(start), "replace")) is not None


def _comments(file: TextIO) -> tuple[list[str], int]:
    """Returns the lines above the first row, and the number of cells in that row."""
    lines = []
    while (line := file.readline()) and line.lstrip()[:1] in "#":
        if line.strip():
            lines.append(line.strip())
    file.seek(0)
    return lines, len(line.split())


def _bad_row_error(path: Path, lines: Iterable[str], width: int) -> ValueError:
    for number, line in enumerate(lines, 1):
        cells = line.partition("#")[0].split()
        try:
            problem = len([float(cell) for cell in cells]) not in (0, width)
        except ValueError:
            problem = True
        if problem:
            return ValueError(
                f"{path}: line {number} is not {width} numbers, one for each name in the first "
                "line; the file is truncated or was edited, so copy it again"
            )
    return ValueError(f"{path} has numbers that ROCKSTAR does not write; copy it again")


def _read_file(path: Path) -> tuple[list[str], str, NDArray[Any]]:
    """Returns the column names, the comments and the rows of one file."""
    start = leading_bytes(path)
    with path.open("rb") as raw:
        raw.seek(max(path.stat().st_size - 4, 0))
        end = raw.read().rstrip(b"\0")
    if not is_rockstar_text(start):
        raise ValueError(f"{path} does not begin with ROCKSTAR's column names; copy it again")
    with path.open(encoding=_encoding(start), errors="replace") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns of a file without rows.
        (first, *comments), width = _comments(file)
        names = first[1:].lower().split()
        if names[-1] == "pid" and width == COPIED_BY_FIND_PARENTS + 1:
            del names[COPIED_BY_FIND_PARENTS:-1]
        try:
            rows = np.loadtxt(file, ndmin=2)
            rows = rows.reshape(len(rows), len(names))
        except ValueError:
            file.seek(0)
            raise _bad_row_error(path, file, len(names)) from None
    if not end[-1:].isspace():
        warn(f"{path} ends within a line, which ROCKSTAR's files do not; it may be truncated")
    return names, "\n".join(comments), rows


def _header(path: Path, comments: str) -> dict[str, Any]:
    header: dict[str, Any] = {}
    for name, lead in (REQUIRED | OPTIONAL).items():
        found = re.search(rf"{lead}[ \t]*([^\s;]*)", comments, re.IGNORECASE)
        if found is None and name in OPTIONAL:
            continue
        try:
            header[name] = float(found[1] if found else "")
        except ValueError:
            header[name] = math.nan
        if not math.isfinite(header[name]):
            where = "as a number" if found else "in the lines `#a =`, `#Om =` and `#Box size:`"
            raise ValueError(
                f"{path} does not state its {name} {where}; keep the header that ROCKSTAR wrote"
            )
    if version := re.search(r"#\s*Rockstar\S* Version\s*:[ \t]*(\S+)", comments, re.IGNORECASE):
        header["rockstar_version"] = version[1]
    if "strict spherical overdensity" in comments.lower():
        header["strict_so_masses"] = True
    return header


def _only_measured(table: Columns, comments: str) -> Columns:
    """Zeroes the values that torchfof wrote into a list only as stand-ins for virial ones."""
    table = {"pid": np.full(len(table["id"]), -1.0)} | table
    if "mvir_all" not in table and {"mvir", "m_members"} <= table.keys():
        # In the first format, only the other spheres show whether Mvir is the members' mass.
        stand_in = (table["mvir"] == table["m_members"]) & (table.get("m200b", 0) == 0)
        table["mvir_all"] = np.where(stand_in, 0, table["mvir"])
    if {"rvir", "mvir_all"} <= table.keys() and "otherwise m_members" in comments.lower():
        table["rvir"] = np.where(table["mvir_all"] > 0, table["rvir"], 0)
    return table


def _bounds(comments: str) -> list[float]:
    line = re.search(r"#Bounds:(.*)", comments)
    numbers = re.findall(r"-?\d+\.\d+", line[1] if line else "")
    return [float(number) for number in numbers] if len(numbers) == 6 else [0.0] * 6


def read_catalog(path: Path) -> HaloCatalog:
    files = chunks_of(path)
    names_per_chunk, comments, parts = zip(*map(_read_file, files), strict=True)
    headers = [_header(*pair) for pair in zip(files, comments, strict=True)]
    check_chunks(files, headers, np.array([_bounds(text) for text in comments]))
    names = names_per_chunk[0]
    if any(other != names for other in names_per_chunk):
        raise ValueError(f"the chunks of {path} differ in their columns; keep those of one run")
    # A name may come twice, if two of the mass definitions are the same.
    table = dict(zip(reversed(names), np.concatenate(parts).T[::-1], strict=True))

    is_own_export = "written by torchfof" in comments[0].lower()
    table = _only_measured(table, comments[0]) if is_own_export else table
    spheres = {n: f"{n}_all" if f"{n}_all" in table else n for n in DEFINITIONS}
    for line in re.findall(r"#\s*not measured\s*:(.*)", comments[0].lower()):
        table = {name: values for name, values in table.items() if name not in line.split()}

    mass, is_list = "".join(names[2:3]), names[1] == "descid"
    varying = {"num_p": "np", "mgrav": mass} if is_list else {"num_p": "num_p"}
    varying = {"mgrav": f"mbound_{mass[1:]}", "r": f"r{mass[1:]}"} | varying
    varying["pid"] = "upid" if "upid" in table else "pid"
    if missing := [n for n in (varying["num_p"], varying["mgrav"], *"xyz") if n not in table]:
        raise ValueError(f"{path} has no column {missing[0]}; keep those that ROCKSTAR wrote")
    fields: Columns = {}
    for field, text in (LISTED | varying).items():
        if all(name in table for name in text.lower().split()):
            found = [table[name] for name in text.lower().split()]
            fields[field] = found[0] if len(found) == 1 else np.stack(found, 1)
    masses = {name: table[column] for name, column in spheres.items() if column in table}
    return catalog_from_fields(path, fields, headers[0] | {"definition": mass}, **masses)
