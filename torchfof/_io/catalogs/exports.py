"""A catalog in the forms that other tools open."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchfof._data.catalog import COLUMNS, HaloCatalog, flat_columns
from torchfof._data.columns import astropy_spelling
from torchfof._data.snapshot import Snapshot, Units
from torchfof._extras import import_extra
from torchfof._io.atomic import PathLike, atomic_path
from torchfof._io.catalogs.catalog_file import prepare_to_write, write_column
from torchfof._io.catalogs.rockstar_writer import write_binary, write_list
from torchfof._io.hdf5 import create_hdf5
from torchfof._io.header import cosmology_header, write_settings

FITS_CARD = 80  # characters in a line of a FITS header


def _write_yt(catalog: HaloCatalog, path: Path) -> None:
    """Writes AREPO's layout, in the units that yt assumes: Mpc/h, 10^10 Msun/h and v / sqrt(a).

    The columns that AREPO lacks keep their own units, which each states.
    """
    header = cosmology_header(catalog.scale_factor, catalog.cosmology)
    missing = {"Redshift", "Omega0", "OmegaLambda", "HubbleParam"} - set(header)
    if missing or catalog.units != Units() or not isinstance(catalog.box_size, float):
        raise ValueError(
            "yt needs haloes in a periodic cube, with masses, cosmological units, a time, "
            "Omega_m, Omega_Lambda and h; find them in a snapshot that states those, and pass it "
            "as `snapshot` in Python, or export as CSV or FITS"
        )
    members = catalog.member_index if catalog.member_ids is None else catalog.member_ids
    ids = np.zeros(0, np.int64) if members is None else members.cpu().numpy()
    scales = {"size": 1, "mass": 1e-10, "position": 1, "velocity": header["Time"] ** -0.5}
    with create_hdf5(path) as file:
        for part in ("Total", "ThisFile"):
            counts = {"Ngroups": len(catalog), "Nsubgroups": 0, "Nids": len(ids)}
            header |= {f"{name}_{part}": count for name, count in counts.items()}
        file.create_group("Header").attrs.update(header, BoxSize=catalog.box_size, NumFiles=1)
        file.create_group("Subhalo")
        write_settings(file, catalog.settings)
        file["IDs/ID"] = ids
        for name in catalog.columns:
            if name in scales:
                values = catalog[name].detach().cpu().numpy()
                file[f"Group/{COLUMNS[name].dataset}"] = values * scales[name]
            else:
                write_column(file, catalog, name)


def _write_grp(catalog: HaloCatalog, path: Path) -> None:
    """Writes a group number for every particle in the snapshot's file, with 0 for no group."""
    if catalog.labels is None:
        raise ValueError(
            "a .grp file needs the catalog's labels; use one from a finder, with its members"
        )
    group_numbers = catalog.labels.cpu().numpy() + 1
    counts = [int(n) for n in str(catalog.settings.get("type_counts", len(group_numbers))).split()]
    types_read = [int(ptype) for ptype in str(catalog.settings.get("types", 0)).split()]
    with path.open("w") as file:
        file.write(f"{sum(counts)}\n")
        for ptype, count in enumerate(counts):
            if ptype in types_read:
                part, group_numbers = group_numbers[:count], group_numbers[count:]
            else:
                part = np.zeros(count, int)
            for block in np.array_split(part, count // 2**20 + 1):
                file.write("".join(f"{number}\n" for number in block.tolist()))


def _write_csv(catalog: HaloCatalog, path: Path) -> None:
    table = import_extra("astropy.table", "formats", "Writing a table").Table
    named = {
        f"{column.name} [{column.unit}]" if column.unit else column.name: column.values
        for column in flat_columns(catalog)
    }
    table(named).write(path, format="ascii.csv")


def _fits_cards(entries: dict[str, Any]) -> dict[str, Any]:
    """Returns header cards. A long text needs a keyword of up to eight letters to span cards."""
    cards = {}
    for number, (name, value) in enumerate(entries.items()):
        key = f"HIERARCH {name}"
        if isinstance(value, str):
            value = ascii(value)[1:-1]
            if len(f"{key} = ''") + len(value) + value.count("'") > FITS_CARD:
                short = name.upper() if re.fullmatch("[a-z_]{1,8}", name) else f"TEXT{number}"
                if short != name.upper():
                    cards[key] = f"see {short}"
                key = short
        cards[key] = value
    return cards


def _write_fits(catalog: HaloCatalog, path: Path) -> None:
    fits = import_extra("astropy.io.fits", "formats", "Writing a table")
    columns = [
        fits.Column(
            column.name,
            {"i8": "K", "f4": "E"}.get(column.values.dtype.str[1:], "D"),
            astropy_spelling(ascii(column.unit)[1:-1]),
            array=column.values,
        )
        for column in flat_columns(catalog)
    ]
    table = fits.BinTableHDU.from_columns(columns, name="HALOS")
    entries = cosmology_header(catalog.scale_factor, catalog.cosmology) | catalog.settings
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of long names and values, which the standard can hold
        table.header.update(_fits_cards(entries | {"box_size": str(catalog.box_size)}))
        table.writeto(path)


@dataclass(frozen=True)
class ExportFormat:
    tool: str
    name: str
    """What to call the file, as a message says it."""
    write: Callable[..., None]
    """Takes the catalog, a temporary path, and any integers that `pattern` captures."""
    pattern: str = "(?s).*"
    """Matches the file names that the tool opens."""
    needs_members: bool = False


# The ending of the file's name, in lower case, chooses the format.
EXPORTS = {
    ".hdf5": ExportFormat(
        "yt", "NAME.0.hdf5, with no other dot", _write_yt, r"[^.]+\.0\.hdf5", needs_members=True
    ),
    ".grp": ExportFormat("pynbody", "SNAPSHOT.grp", _write_grp, needs_members=True),
    ".csv": ExportFormat("a spreadsheet", "NAME.csv", _write_csv),
    ".fits": ExportFormat("Astropy", "NAME.fits", _write_fits),
    ".list": ExportFormat("ytree", "out_N.list", write_list, r"out.*_\d+\.list"),
    ".bin": ExportFormat(
        "pynbody", "halos_N.0.bin", write_binary, r"halos.*_(\d{1,18})\.0\.bin", needs_members=True
    ),
}
WITH_MEMBERS = tuple(ending for ending, export in EXPORTS.items() if export.needs_members)


def export_catalog(
    catalog: HaloCatalog, path: PathLike, *, snapshot: Snapshot | None = None
) -> None:
    """Writes the format that the name ends in, or leaves an old file as it was if that fails.

    NAME.0.hdf5 opens in yt, SNAPSHOT.grp gives pynbody the groups, and .csv and .fits are tables
    with units. out_N.list and halos_N.0.bin are ROCKSTAR's, and need `measure_halos` first.
    `save_catalog` writes the one format that loads back whole. A catalog that was found in bare
    positions gets its units, cosmology and IDs from the `snapshot` that they came from.

    Raises:
        ValueError: the name fits no format, or the catalog lacks what that format needs.
        ImportError: a table needs torchfof[formats].
    """
    # If the arguments were swapped, `path` is no path, and `prepare_to_write` says so.
    target = Path(path if isinstance(catalog, HaloCatalog) else "")
    ending = target.suffix.lower()
    catalog = prepare_to_write(catalog, path, snapshot, members=ending in WITH_MEMBERS)
    if (export := EXPORTS.get(ending)) is None:
        names = "; ".join(f"{known.name} (for {known.tool})" for known in EXPORTS.values())
        raise ValueError(f"{path} names no export; name it like one of these: {names}")
    if (match := re.fullmatch(export.pattern, target.name)) is None:
        raise ValueError(f"{export.tool} opens only names like {export.name}; {path} is not one")
    with atomic_path(path) as temporary:
        export.write(catalog, temporary, *map(int, match.groups()))
