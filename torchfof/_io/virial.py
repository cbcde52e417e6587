"""A catalog's columns as the formats that are built on virial haloes want them."""

import math
from typing import Any, cast

import numpy as np

from torchfof._data.catalog import HaloCatalog, check_rows
from torchfof._data.cosmology import CRITICAL_DENSITY, extensions
from torchfof._data.snapshot import Units
from torchfof._finders.spheres import overdensity_of
from torchfof._io.foreign import Columns

CURES = {
    "velocity": "find the haloes in a snapshot with velocities",
    "member_ids": "find the haloes in a snapshot with IDs, and load them with their members",
    "rvir": "its fit needs a cosmological constant and no neutrinos; export as CSV or FITS",
}


def check_cosmological(catalog: HaloCatalog, what: str) -> None:
    check_rows(catalog)
    known = {
        "periodic cube": isinstance(catalog.box_size, float) and catalog.position.shape[1] == 3,
        "masses in cosmological units": catalog.units == Units(),
        "scale factor": catalog.scale_factor is not None,
        "cosmology with h": catalog.cosmology is not None and catalog.cosmology.h is not None,
    }
    if lacking := [name for name, there in known.items() if not there]:
        raise ValueError(
            f"{what} needs what the catalog lacks: its {', '.join(lacking)}; find the haloes in a "
            "snapshot that states those, or add them with dataclasses.replace"
        )
    if catalog.sample is not None or catalog.batch is not None:
        raise ValueError(f"{what} needs the haloes of one box, not a batch or several draws")


def virial_columns(catalog: HaloCatalog, what: str, needed: tuple[str, ...] = ()) -> Columns:
    """All columns, with `center`, `mvir` and `rvir` on every row.

    Where no sphere was measured, as for a satellite, `mvir` is the members' mass. `rvir` is always
    the radius within which `mvir` has the virial density, as in ROCKSTAR.
    """
    check_cosmological(catalog, what)
    catalog = catalog.detach().cpu()
    assert catalog.cosmology is not None
    columns = {name: catalog[name].numpy() for name in catalog.columns}
    columns.setdefault("center", columns["position"])
    measured = columns.get("mvir", np.array(math.nan))
    columns["mvir"] = np.where(np.isnan(measured), columns["mass"], measured)
    columns.pop("rvir", None)
    if not extensions(catalog.cosmology):
        overdensity = float(overdensity_of(cast(Any, catalog), "mvir"))
        density = overdensity * catalog.cosmology.omega_matter * CRITICAL_DENSITY
        columns["rvir"] = np.cbrt(columns["mvir"] / (4 / 3 * math.pi * density))
    has = {"rvir": "rvir" in columns}
    if lacking := [n for n in needed if not has.get(n, getattr(catalog, n) is not None)]:
        cure = CURES.get(lacking[0], "add them with measure_halos or `torchfof find --properties`")
        raise ValueError(f"{what} needs the catalog's {', '.join(lacking)}; {cure}")
    if (columns["weight"] != 1).any():
        raise ValueError(
            f"{what} counts every row once, but these have a `weight`; select rows, and set it to "
            "1 with dataclasses.replace"
        )
    return columns


def particle_mass(columns: Columns) -> float:
    """The typical one. 0 if there is no halo to tell."""
    filled = columns["size"] > 0
    masses = columns["mass"][filled] / columns["size"][filled]
    return float(np.median(masses)) if len(masses) else 0.0
