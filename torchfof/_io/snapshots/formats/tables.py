"""Tables with a row per particle: NumPy's .npy, FITS, and text."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.snapshot import Units
from torchfof._extras import import_extra
from torchfof._io.snapshots.contents import FILE_UNITS, ColumnReader, Contents, Scales, Segment
from torchfof._io.snapshots.formats.column_names import (
    NAMES,
    UNIT,
    axis_of,
    bare_name,
    is_row_index,
    particle_role,
)
from torchfof._io.snapshots.formats.other_kinds import refuse_halo_list
from torchfof._io.snapshots.formats.raw import array_column, raw_column
from torchfof._io.snapshots.formats.text import NUMBER, read_text_table
from torchfof._io.snapshots.units import LENGTH_UNITS, warn

VECTORS = {"positions": "pos|positions?|coordinates", "velocities": "vel|velocity|velocities"}
SPELLINGS = {unit.lower(): unit for unit in (*LENGTH_UNITS, Units.velocity, Units.mass)}


def _contents(
    path: Path, count: int, dims: int, columns: dict[str, ColumnReader], **known: Any
) -> Contents:
    return Contents([Segment(path, 1, count, columns)], [path], (0.0,) * dims, **known)


def finite_values(path: Path, name: str, column: Any, lines: list[int] | None) -> NDArray[Any]:
    """Returns a column's values, or raises at the first that is missing or no finite number."""
    values, bad = np.asarray(column), np.ma.getmaskarray(column).copy()
    if values.dtype.kind in "iuf":
        bad |= ~np.isfinite(values)
    else:
        bad |= [NUMBER.fullmatch(str(value).strip()) is None for value in values]
    if bad.any() or values.dtype.kind not in "iuf":
        row = int(np.argmax(bad.reshape(len(bad), -1).any(1)))
        shown = "missing" if np.ma.is_masked(column[row]) else repr(values[row].tolist())
        where = f"row {row + 1}" if lines is None else f"line {lines[row]}"
        raise ValueError(
            f"{path}, {where}: {name} is {shown}, not a finite number; mend or remove it"
        )
    return values


def _from_named(
    path: Path, named: list[tuple[str, Any]], lines: list[int] | None = None
) -> Contents:
    """Builds a snapshot's contents from (name, column) pairs, recognizing fields by name."""
    refuse_halo_list(path, (bare_name(name) for name, _ in named))
    components: dict[str, dict[str, NDArray[Any]]] = {field: {} for field in NAMES}
    units: dict[str, set[str]] = {field: set() for field in NAMES}
    for name, column in named:
        bare, bracket = bare_name(name), UNIT.search(name)
        for field, pattern in NAMES.items():
            pattern = pattern if column.ndim == 1 else VECTORS.get(field, "")
            if pattern and (match := re.fullmatch(pattern, bare)):
                values = finite_values(path, name, column, lines)
                if column.ndim > 1:
                    found = dict(zip("xyz", values.T, strict=False))
                else:
                    found = {match[1]: values}
                if found.keys() & components[field].keys() or values[0:1].size > 3:
                    raise ValueError(f"{path}: {name} repeats or oversteps the {field}; rename it")
                components[field] |= found
                unit = bracket[1] if bracket else getattr(column, "unit", None) or ""
                spelled = str(unit).replace(" / ", "/").replace("littleh", "h").strip()
                units[field].add(SPELLINGS.get(spelled.lower(), spelled))
    axes = "".join(sorted(components["positions"]))
    if axes not in ("xy", "xyz") or "".join(sorted(components["velocities"])) not in ("", axes):
        raise ValueError(
            f"{path} has the columns {', '.join(name for name, _ in named):.200}; name them x, y, "
            "z, and if you have them vx, vy, vz, mass and id, in a line above the numbers"
        )
    if axes == "xy" and len(named) > 2:
        warn(f"{path} has no column named z, so it is read as two-dimensional")
    columns = {}
    for field, found in components.items():
        if len(units[field] - {""}) > 1:
            raise ValueError(
                f"{path} has {field} in {' and '.join(sorted(units[field]))}; use one unit"
            )
        if found:
            values = found[""] if "" in found else np.stack([found[axis] for axis in axes], 1)
            if field == "ids" and (values != values.round()).any():
                raise ValueError(f"{path} has IDs that are no whole numbers; rename that column")
            columns[field] = array_column(values)
    length, velocity, mass = (max(units[field], default=None) for field in list(NAMES)[:3])
    standard, unknown = Units(), FILE_UNITS.length
    other_units = [
        default if unit is None else unit or unknown
        for unit, default in ((velocity, standard.velocity), (mass, standard.mass))
    ]
    known: dict[str, Any] = {"units": Units(length or unknown, *other_units), "in_memory": True}
    if length in ("Mpc/h", "kpc/h") and other_units == [standard.velocity, standard.mass]:
        known["scales"] = Scales(LENGTH_UNITS[length])
    return _contents(path, len(components["positions"]["x"]), len(axes), columns, **known)


def read_npy(path: Path) -> Contents:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # its header is parsed as Python, which fails in many ways
        raise ValueError(f"{path} is truncated, or no plain array of numbers ({error})") from error
    if array.dtype.names and array.ndim == 1:
        return _from_named(path, [(name, array[name]) for name in array.dtype.names])
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array.dtype.kind not in "iuf":
        raise ValueError(
            f"{path} holds {array.dtype} of shape {list(array.shape)}; save positions as [N, 3] or "
            "[N, 2], or a structured array with fields x, y, z, vx, vy, vz, mass and id"
        )
    column = array_column(array)
    if by_rows := array.flags.c_contiguous:
        column = raw_column(path, array.offset, array.dtype, array.shape[1:])
    (count, dims), units = array.shape, Units(FILE_UNITS.length)
    return _contents(path, count, dims, {"positions": column}, units=units, in_memory=not by_rows)


def read_fits(path: Path) -> Contents:
    fits = import_extra("astropy.io.fits", "formats", f"{path} is a FITS file, and reading it")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*truncated")
            with fits.open(path, memmap=False) as file:
                table = next(part for part in file if hasattr(part, "columns"))
                named = [
                    (f"{c.name} [{c.unit}]" if c.unit else c.name, table.data[c.name])
                    for c in table.columns
                ]
    except (OSError, Warning, StopIteration, TypeError, ValueError) as error:
        raise ValueError(f"{path} is truncated or has no table; copy it again ({error})") from error
    return _from_named(path, named)


def read_text(path: Path) -> Contents:
    table, lines = read_text_table(path, particle_role, {"x", "y"})
    names = table.meta.get("names", table.colnames)
    if not any(map(axis_of, names)) and len(names) in (2, 3):
        first, second = (np.asarray(table.columns[index]) for index in range(2))
        if is_row_index(first) and second.dtype.kind == "f" and np.ptp(first) == len(first) - 1 > 0:
            raise ValueError(
                f"{path}: the first column could number the rows; name the columns, such as id x y "
                "or x y z, in a line above the numbers"
            )
        if "names" in table.meta:
            warn(f"{path} names no column x; reading {', '.join(names)} as the coordinates")
        names = list("xyz")[: len(names)]
    return _from_named(path, list(zip(names, table.itercols(), strict=True)), lines)
