"""The folder of `torchfof track`: a catalog for each output, and a state to resume from."""

import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfof._data.catalog import COLUMNS
from torchfof._io.atomic import atomic_path
from torchfof._io.hdf5 import attributes, check_version, create_hdf5, open_hdf5
from torchfof._tracks.series import Series
from torchfof._tracks.state import Tracks
from torchfof._tracks.tracker import descendants_of
from torchfof._version import __version__

STATE, STATE_VERSION = "state.h5", 1


def catalog_path(folder: Path, number: int) -> Path:
    return folder / f"halos_{number:03}.hdf5"


def numbered_files(folder: Path, pattern: str = r"halos_(\d{3,})\.hdf5") -> dict[int, Path]:
    matches = (re.fullmatch(pattern, path.name) for path in folder.glob("*"))
    return {int(match[1]): folder / match[0] for match in matches if match}


def write_descendants(path: Path, links: Tensor) -> None:
    """Fills in a catalog's `descendant_track`, in a copy that then replaces it."""
    import h5py

    tracks, descendants = (f"Group/{COLUMNS[n].dataset}" for n in ("track", "descendant_track"))
    with open_hdf5(path) as file:
        found = descendants_of(torch.from_numpy(file[tracks][()]), links)
    with atomic_path(path) as temporary:
        shutil.copyfile(path, temporary)
        with h5py.File(temporary, "r+", locking=False) as file:
            file[descendants][:] = found.numpy()


def write_state(
    folder: Path, series: Series, record: dict[str, Any], parts: Iterable[Tracks]
) -> None:
    """Writes the tracks, in a part for each rank, with the command's own `record`."""
    header = {"Format": "torchfof tracks", "FormatVersion": STATE_VERSION}
    with create_hdf5(folder / STATE) as file:
        file.create_group("Header").attrs.update(header, TorchfofVersion=__version__)
        known = {"born": series.born, "times": series.times, "run": series.run}
        file["Record"] = json.dumps(known | record)
        for number, part in enumerate(parts):
            for name, values in part.table().items():
                file[f"Parts/{number}/{name}"] = values.cpu().numpy()


def read_state(folder: Path, series: Series, rank: int, ranks: int) -> dict[str, Any]:
    """Restores the series, with this rank's share of the parts, and returns the record."""
    with open_hdf5(folder / STATE) as file:
        check_version(folder / STATE, attributes(file, "Header"), "tracks", STATE_VERSION)
        record: dict[str, Any] = json.loads(file["Record"][()])
        parts = list(file["Parts"].values())[rank::ranks]
        tables = [{name: torch.from_numpy(x[()]) for name, x in part.items()} for part in parts]
    tracks = Tracks.from_tables(Tracks.new(0).table(), *tables)
    series.tracks = tracks.take(tracks.number.argsort())
    series.born, series.times, series.run = map(record.pop, ("born", "times", "run"))
    return record
