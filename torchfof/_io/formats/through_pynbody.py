"""Tipsy, and whatever else pynbody reads. It loads a whole column at a time."""

import functools
import glob
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.cosmology import Cosmology
from torchfof._extras import require
from torchfof._io.contents import Column, Contents, Scales, Segment
from torchfof._io.units import tell

TYPES = {"gas": 0, "dm": 1, "star": 4, "bh": 5, "neutrino": 6}
ARRAYS = {"positions": "pos", "velocities": "vel", "masses": "mass", "ids": "iord"}


def tipsy_counts(start: bytes) -> tuple[int, ...] | None:
    """Of gas, dark matter and stars, in a file that begins as Tipsy does."""
    for order in "<>" if len(start) >= 28 else "":
        total, dims, *counts = struct.unpack_from(order + "5I", start, 8)
        if dims == 3 and total == sum(counts) % 2**32:
            return tuple(counts)
    return None


def check_tipsy(path: Path, counts: tuple[int, ...]) -> None:
    size, least = path.stat().st_size - 32, 4 * int(np.dot(counts, [12, 9, 11]))
    # Positions, velocities or both may be float64.
    if size < 2**37 and size not in [least + 12 * sum(counts) * wide for wide in range(3)]:
        raise ValueError(
            f"{path} is truncated or damaged: its header claims {sum(counts)} particles, which "
            f"take {least} bytes, not {size}; copy it again"
        )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern defaults that are not used here
            yield
    except MemoryError:
        raise
    except Exception as error:  # its many readers raise whatever they run into
        raise ValueError(
            f"{path} is damaged, or in no format that torchfof or pynbody reads; docs/files.md "
            f"lists those (pynbody: {error})"
        ) from error


def _column(path: Path, particles: Any, name: str, dtype: Any) -> Column:
    def read(start: int, stop: int) -> NDArray[Any]:
        with _reading(path):
            return np.asarray(particles[name][start:stop])

    return Column(np.dtype(dtype), read)


def read_contents(path: Path, is_tipsy: bool) -> Contents:
    pynbody = require(
        "pynbody", "formats", f"{path} is in none of the built-in formats; reading it"
    )
    with _reading(path):
        snapshot = (
            pynbody.load(str(path), priority=["TipsySnap"]) if is_tipsy else pynbody.load(str(path))
        )
        if (
            isinstance(snapshot, pynbody.snapshot.tipsy.TipsySnap)
            and path.suffix != ".gz"
            and not is_tipsy
        ):
            raise ValueError("no reader knows it")
        segments = []
        for family in snapshot.families():
            part = snapshot[family]
            held = {*part.loadable_keys(), *part.keys()}
            names = {field: name for field, name in ARRAYS.items() if name in held}
            columns = {f: _column(path, part, name, part[name].dtype) for f, name in names.items()}
            segments.append(Segment(path, TYPES.get(family.name, 7), len(part), columns))
        inputs = [path, *path.parent.glob(f"{glob.escape(path.name)}.iord")]
        contents = Contents(segments, inputs, (0.0,) * 3, in_memory=True)
        known, settings = snapshot.properties, getattr(snapshot, "_paramfile", {})
        if "filename" in settings:
            inputs.append(Path(settings["filename"]))
        stated = not is_tipsy or {"dKpcUnit", "dMsolUnit", "dHubble0", "dOmega0"} <= set(settings)
        if stated and "omegaM0" in known and int(settings.get("bComove", 1)):
            ratio = functools.partial(_ratio, snapshot)
            scales = Scales(
                ratio("pos", "Mpc a h^-1"), ratio("vel", "km s^-1"), ratio("mass", "Msol h^-1")
            )
            side = (
                known["boxsize"].ratio(snapshot["pos"].units, **snapshot.conversion_context())
                if "boxsize" in known
                else 0
            )
            box = tuple(float(settings.get(f"d{axis}Period", side)) for axis in "xyz")
            cosmology = Cosmology(
                known["omegaM0"], known.get("omegaL0"), known.get("omegaB0"), known["h"]
            )
            contents = Contents(
                segments,
                inputs,
                box,
                scales,
                scale_factor=float(known["a"]),
                cosmology=cosmology,
                in_memory=True,
            )
    if contents.scales is None:
        tell(
            f"{path} comes with no cosmology, units or box (for Tipsy, a .param file), so it keeps "
            "its own units; give a periodic box with box_size (--box-size)"
        )
    elif "filename" in settings:
        tell(f"reading the units and cosmology of {path} from {settings['filename']}")
    return contents


def _ratio(snapshot: Any, array: str, unit: str) -> float:
    return float(snapshot[array].units.ratio(unit, **snapshot.conversion_context()))
