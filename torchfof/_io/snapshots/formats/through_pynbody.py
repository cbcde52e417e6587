"""Tipsy, and whatever else pynbody reads. It loads a whole column at a time."""

import dataclasses
import glob
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._extras import import_extra
from torchfof._io.snapshots.contents import FILE_UNITS, ColumnReader, Contents, Scales, Segment
from torchfof._io.snapshots.formats.background import cosmology_of, dark_energy_entries
from torchfof._io.snapshots.units import (
    MEGAPARSEC_CM,
    SOLAR_MASS_G,
    named_units,
    scales_from_cgs,
    warn,
)

TYPES = {"gas": 0, "dm": 1, "star": 4, "bh": 5, "neutrino": 6}
ARRAYS = {"positions": "pos", "velocities": "vel", "masses": "mass", "ids": "iord"}
TIPSY_HEADER_BYTES = 32
TIPSY_FLOATS = (12, 9, 11)  # in the record of a gas, a dark matter and a star particle
# G times the Sun's mass in cgs, as ChaNGa rounds them.
SOLAR_GRAVITY = 6.67e-8 * 1.99e33


def tipsy_counts(start: bytes) -> tuple[int, ...] | None:
    """Returns the numbers of gas, dark matter and star particles, or None if not Tipsy."""
    for order in "<>" if len(start) >= 28 else "":
        total, dims, *counts = struct.unpack_from(order + "5I", start, 8)
        if dims == 3 and total == sum(counts) % 2**32:
            return tuple(counts)
    return None


def _tipsy_sizes(counts: tuple[int, ...]) -> list[int]:
    """Returns the possible bytes after the header, with 0, 1 or 2 vectors in float64."""
    return [4 * int(np.dot(counts, TIPSY_FLOATS)) + 12 * sum(counts) * wide for wide in range(3)]


def has_tipsy_size(path: Path, counts: tuple[int, ...]) -> bool:
    return path.stat().st_size - TIPSY_HEADER_BYTES in _tipsy_sizes(counts)


def check_tipsy(path: Path, counts: tuple[int, ...]) -> None:
    size = path.stat().st_size - TIPSY_HEADER_BYTES
    if size < 2**37 and not has_tipsy_size(path, counts):  # Beyond that, the counts can overflow.
        raise ValueError(
            f"{path} is truncated or damaged: its header claims {sum(counts)} particles, which "
            f"take {_tipsy_sizes(counts)[0]} bytes, not {size}; copy it again"
        )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern defaults that are not used here.
            yield
    except MemoryError:
        raise
    except Exception as error:  # pynbody's readers raise errors of many types.
        raise ValueError(
            f"{path} is damaged, or in no format that torchfof or pynbody reads; docs/files.md "
            f"lists those (pynbody: {error})"
        ) from error


def _column(path: Path, particles: Any, name: str, dtype: Any) -> ColumnReader:
    def read(start: int, stop: int) -> NDArray[Any]:
        with _reading(path):
            return np.asarray(particles[name][start:stop])

    return ColumnReader(np.dtype(dtype), read)


def _with_settings(contents: Contents, settings: dict[str, Any], time: float) -> Contents:
    """Applies the .param file of ChaNGa, Gasoline or pkdgrav, whose units have G = 1."""
    path = contents.inputs[0]

    def get(name: str, default: float = 0.0) -> float:
        try:
            return float(settings.get(name, default))
        except ValueError:
            raise ValueError(
                f"{settings['filename']}: {name} is {settings[name]!r}, not a number; mend it"
            ) from None

    if get("bPeriodic", any(name.endswith("Period") for name in settings)):
        sides = (get(f"d{axis}Period", get("dPeriod", 1)) for axis in "xyz")
        contents = dataclasses.replace(contents, box=tuple(n if n < 1e30 else 0.0 for n in sides))
    length, mass = get("dKpcUnit") * MEGAPARSEC_CM / 1e3, get("dMsolUnit") * SOLAR_MASS_G
    speed = (SOLAR_GRAVITY * get("dMsolUnit") / length) ** 0.5 if length and mass else 0.0
    if not get("bComove", get("dHubble0")):
        units = named_units(length, speed, mass) if speed else contents.units
        return dataclasses.replace(contents, units=units)
    if not 0 < time < np.inf:
        raise ValueError(f"{path} has a scale factor of {time}; is {settings['filename']} its own?")
    h = get("dHubble0") * speed / 1e7 * MEGAPARSEC_CM / length if speed else 0.0
    header = {"Omega0": get("dOmega0", 1), "OmegaLambda": get("dLambda"), "h": h}
    header |= {"OmegaBaryon": get("dOmegab")} if get("dOmegab") else {}
    header |= dark_energy_entries(path, get("dLambda"), get("dQuintess"), w0=-0.5)
    return dataclasses.replace(
        contents,
        scales=scales_from_cgs(length, speed, mass, boost=time, h=h) if h else None,
        scale_factor=time,
        cosmology=cosmology_of(path, header),
    )


def _with_properties(contents: Contents, snapshot: Any) -> Contents:
    """Applies the box, units and cosmology that pynbody found in a format other than Tipsy."""
    properties = snapshot.properties
    if "omegaM0" not in properties:
        return contents
    side, context = properties.get("boxsize"), snapshot.conversion_context()
    names = {"Omega0": "omegaM0", "OmegaLambda": "omegaL0", "OmegaBaryon": "omegaB0", "h": "h"}
    header = {name: properties[theirs] for name, theirs in names.items() if theirs in properties}
    units = {"pos": "Mpc a h^-1", "vel": "km s^-1", "mass": "Msol h^-1"}
    ratios = (float(snapshot[name].units.ratio(unit, **context)) for name, unit in units.items())
    return dataclasses.replace(
        contents,
        box=(0.0 if side is None else float(side.ratio(snapshot["pos"].units, **context)),) * 3,
        scales=Scales(*ratios),
        scale_factor=float(properties["a"]),
        cosmology=cosmology_of(contents.inputs[0], header),
    )


def read_contents(path: Path, is_tipsy: bool) -> Contents:
    pynbody = import_extra(
        "pynbody", "formats", f"{path} is in none of the built-in formats; reading it"
    )
    with _reading(path):
        options = {"priority": ["TipsySnap"]} if is_tipsy else {}
        snapshot = pynbody.load(str(path), **options)
        read_as_tipsy = isinstance(snapshot, pynbody.snapshot.tipsy.TipsySnap)
        if read_as_tipsy and path.suffix != ".gz" and not is_tipsy:
            raise ValueError("no reader knows it")
        segments = []
        for family in snapshot.families():
            part = snapshot[family]
            available = {*part.loadable_keys(), *part.keys()}
            names = {field: name for field, name in ARRAYS.items() if name in available}
            columns = {f: _column(path, part, name, part[name].dtype) for f, name in names.items()}
            segments.append(Segment(path, TYPES.get(family.name, 7), len(part), columns))
        inputs = [path, *path.parent.glob(f"{glob.escape(path.name)}.iord")]
        contents = Contents(segments, inputs, (0.0,) * 3, in_memory=True)
        settings = getattr(snapshot, "_paramfile", {})
        if "filename" not in settings:
            contents = _with_properties(contents, snapshot)
    if "filename" in settings:
        inputs.append(Path(settings["filename"]))
        time = getattr(snapshot, "_header_t", snapshot.properties.get("a", 0))
        contents = _with_settings(contents, settings, float(time))
        stated = "" if contents.units != FILE_UNITS or contents.scales else ", which has no units"
        warn(f"reading the units and cosmology of {path} from {settings['filename']}{stated}")
    elif contents.scales is None:
        warn(
            f"{path} comes with no cosmology, units or box (for Tipsy, a .param file), so it keeps "
            "its own units; give a periodic box with box_size (--box-size)"
        )
    return contents
