"""Prepares a catalog's columns for the formats that are built on virial haloes."""

import dataclasses
import math
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog, check_rows
from torchfof._data.cosmology import CRITICAL_DENSITY, beyond_lcdm
from torchfof._data.definitions import DEFINITIONS
from torchfof._data.snapshot import Units
from torchfof._finders.spheres import overdensity_of
from torchfof._io.catalogs.foreign import Columns

MEASURE_ADVICE = "add them with measure_halos or `torchfof find --properties`"
ADVICE = {
    "velocity": "find the haloes in a snapshot with velocities",
    "member_ids": "find the haloes in a snapshot with IDs, and load them with their members",
    "rvir": "its fit needs a cosmological constant and no neutrinos; export as CSV or FITS",
}
# A radius may be off by this fraction. ROCKSTAR's critical density differs from ours by 6e-5.
DEFINITION_TOLERANCE = 2e-4


def check_cosmological(catalog: HaloCatalog, tool: str) -> None:
    check_rows(catalog)
    known = {
        "periodic cube": isinstance(catalog.box_size, float) and catalog.position.shape[1] == 3,
        "masses in cosmological units": catalog.units == Units(),
        "scale factor": catalog.scale_factor is not None,
        "cosmology with h": catalog.cosmology is not None and catalog.cosmology.h is not None,
    }
    if missing := [name for name, there in known.items() if not there]:
        raise ValueError(
            f"{tool} needs what the catalog lacks: its {', '.join(missing)}; find the haloes in a "
            "snapshot that states those, or add them with dataclasses.replace"
        )
    if catalog.sample is not None or catalog.batch is not None:
        raise ValueError(f"{tool} needs the haloes of one box, not a batch or several draws")


def sphere_radius(catalog: HaloCatalog, definition: str, mass: NDArray[Any]) -> NDArray[Any]:
    """Returns the comoving radius [Mpc/h] in which `mass` has the density of `definition`."""
    assert catalog.cosmology is not None
    overdensity = float(overdensity_of(cast(Any, catalog), definition))
    density = overdensity * catalog.cosmology.omega_matter * CRITICAL_DENSITY
    radius: NDArray[Any] = np.cbrt(mass / (4 / 3 * math.pi * density))
    return radius


def with_definition(catalog: HaloCatalog) -> HaloCatalog:
    """Adds the mass definition that every `mass` and `radius` fit, which a binary file omits."""
    if not (catalog.cosmology and catalog.cosmology.omega_matter > 0):
        return catalog
    mass, radius = catalog.mass.numpy().astype(float), catalog["radius"].numpy()
    if not (known := radius > 0).any():
        return catalog
    try:
        with np.errstate(all="ignore"):
            misfit = {
                name: np.abs(sphere_radius(catalog, name, mass)[known] / radius[known] - 1).max()
                for name in DEFINITIONS
            }
    except (ValueError, TypeError, ArithmeticError):  # the header gives no expansion rate
        return catalog
    best = min(misfit, key=misfit.__getitem__)
    if not misfit[best] < DEFINITION_TOLERANCE:
        return catalog
    return dataclasses.replace(catalog, settings=catalog.settings | {"definition": best})


def rockstar_definition(catalog: HaloCatalog) -> str | None:
    """Returns the definition of ROCKSTAR's `mass` and `radius`, unless they were remeasured."""
    if catalog.settings.get("method") != "rockstar" or "rvir" in catalog or "radius" not in catalog:
        return None
    # An empty binary file shows no definition, and any will do for it.
    return str(catalog.settings.get("definition", "" if len(catalog) else "mvir")) or None


def virial_columns(catalog: HaloCatalog, tool: str, needed: tuple[str, ...] = ()) -> Columns:
    """Returns all columns as arrays, with `center`, `mvir` and `rvir` on every row.

    Where no sphere was measured, as for a satellite, `mvir` is the members' mass. `rvir` is always
    the radius within which `mvir` has the virial density, as in ROCKSTAR. If ROCKSTAR's own `mass`
    and `radius` are virial, they are the ones.
    """
    check_cosmological(catalog, tool)
    catalog = catalog.detach().cpu()
    assert catalog.cosmology is not None
    columns = {name: catalog[name].numpy() for name in catalog.columns}
    columns.setdefault("center", columns["position"])
    is_virial = rockstar_definition(catalog) == "mvir"
    measured = columns["mass"] if is_virial else columns.get("mvir", np.array(math.nan))
    columns["mvir"] = np.where(np.isnan(measured), columns["mass"], measured)
    columns.pop("rvir", None)
    if not beyond_lcdm(catalog.cosmology):
        columns["rvir"] = sphere_radius(catalog, "mvir", columns["mvir"])
        if is_virial:
            columns["rvir"] = np.where(columns["radius"] > 0, columns["radius"], columns["rvir"])
    if catalog.settings.get("method") == "rockstar" and "host" not in columns:
        raise ValueError(
            f"{tool} must tell subhaloes from hosts; load a list that has PID or the haloes' radii"
        )
    has = {"rvir": "rvir" in columns, "mvir": is_virial or "mvir" in catalog}
    if missing := [n for n in needed if not has.get(n, getattr(catalog, n) is not None)]:
        advice = ADVICE.get(missing[0], MEASURE_ADVICE)
        if missing[0] not in ADVICE and catalog.member_index is None:
            advice += ", on a catalog that was loaded with its members and their snapshot"
        raise ValueError(f"{tool} needs the catalog's {', '.join(missing)}; {advice}")
    if (columns["weight"] != 1).any():
        raise ValueError(
            f"{tool} counts every row once, but these have a `weight`; select rows, and set it to "
            "1 with dataclasses.replace"
        )
    return columns


def particle_mass(catalog: HaloCatalog) -> float:
    """Returns the particle mass [Msun/h]: as stated, from the members or the spacing, or 0."""
    if "particle_mass" in catalog.settings:
        return float(catalog.settings["particle_mass"])
    catalog = catalog.detach().cpu()
    if len(masses := (catalog.mass / catalog.size)[catalog.size > 0]):
        return float(np.median(masses.numpy()))
    assert catalog.cosmology is not None
    volume = float(catalog.settings.get("spacing", 0)) ** 3
    return volume * catalog.cosmology.omega_matter * CRITICAL_DENSITY
