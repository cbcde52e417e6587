"""Converts a catalog to the columns that halotools takes."""

import dataclasses
import re
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._io.catalogs.virial import (
    check_cosmological,
    particle_mass,
    rockstar_definition,
    sphere_radius,
    virial_columns,
)
from torchfof._io.snapshots.units import warn

NEEDED = ("velocity", "mvir", "rvir", "scale_radius")
OPTIONAL = {"vmax": "vmax", "rs": "scale_radius", "spin": "spin"}
OPTIONAL |= {"mpeak": "peak_mass", "vpeak": "peak_vmax"}
NFW_ITERATIONS = 50  # Each leaves at most two thirds of the error.


def _nfw_virial_mass(catalog: HaloCatalog) -> NDArray[Any]:
    """Returns Mvir [Msun/h] of the NFW profile with each halo's mass, radius and scale radius."""
    mass, radius, scale = (catalog[n].double().numpy() for n in ("mass", "radius", "scale_radius"))

    def enclosed(r: NDArray[Any]) -> NDArray[Any]:
        profile: NDArray[Any] = np.log1p(r / scale) - r / (r + scale)
        return profile

    virial, amplitude = mass, mass / enclosed(radius)
    for _ in range(NFW_ITERATIONS):
        virial = amplitude * enclosed(sphere_radius(catalog, "mvir", virial))
    return virial


def halotools_columns(catalog: HaloCatalog) -> dict[str, Any]:
    """The arguments of halotools' `UserSuppliedHaloCatalog`: NumPy copies, without gradients.

    `halo_id` is the row in `catalog`. A satellite's `halo_mvir` is its members' mass. Hosts without
    a virial mass or a concentration are left out with their satellites, as is a satellite whose
    central a selection dropped. A warning counts them.

    ROCKSTAR's haloes keep their own masses, and their concentration is `halo_rvir` over Rs. If its
    file has no virial mass, that of each halo's NFW profile is given, with a warning.

    Raises:
        ValueError: the catalog lacks the columns of `measure_halos`, or cosmological units.
    """
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(f"give a catalog, not a {type(catalog).__name__}; load_catalog reads one")
    on_cpu, rows = catalog.detach().cpu(), np.arange(len(catalog))
    definition = rockstar_definition(on_cpu)
    if definition not in (None, "mvir") and "mvir" not in on_cpu and "scale_radius" in on_cpu:
        check_cosmological(on_cpu, "halotools")
        warn(
            f"halotools needs a virial mass, but ROCKSTAR gave only {definition}; halo_mvir, "
            "halo_rvir and halo_nfw_conc are those of the NFW profile with its mass, radius and Rs"
        )
        mvir = torch.from_numpy(_nfw_virial_mass(on_cpu)).float()
        on_cpu = dataclasses.replace(on_cpu, mvir=mvir)
    needed = NEEDED[:-1] if "concentration" in on_cpu else NEEDED
    columns = virial_columns(on_cpu, "halotools", needed)
    if "parent" in columns:
        raise ValueError("halotools needs each satellite's `host`; use find_halos_bound")
    if "concentration" not in columns:
        columns["concentration"] = columns["rvir"] / columns["scale_radius"]
    upid = columns.get("host", np.full(len(rows), -1))
    host = np.where(upid < 0, rows, upid)
    measured = columns["radius"] if definition == "mvir" else on_cpu["mvir"].numpy()
    kept = (np.isfinite(measured) & np.isfinite(columns["concentration"]))[host]
    kept &= upid[host] < 0  # a selection may have dropped the central
    if not kept.all():
        warn(
            f"leaving out {(~kept).sum()} of {len(rows)} haloes: hosts of up to "
            f"{columns['size'][~kept].max()} members whose mvir or concentration is NaN, and their "
            "satellites, or satellites without their host"
        )
    table = {"id": rows, "upid": upid, "hostid": host, "nfw_conc": columns["concentration"]}
    table |= {"mvir": columns["mvir"], "rvir": columns["rvir"]}
    if definition not in (None, "mvir"):
        suffix = re.sub("b$", "m", str(definition)[1:])  # ROCKSTAR's 200b is halotools' 200m
        table |= {f"m{suffix}": columns["mass"], f"r{suffix}": columns["radius"]}
    table["mvir_host_halo"] = columns["mvir"][host]
    table |= {theirs: columns[ours] for theirs, ours in OPTIONAL.items() if ours in columns}
    for axis, name in enumerate("xyz"):
        table |= {name: columns["center"][:, axis], f"v{name}": columns["velocity"][:, axis]}
    return {
        "Lbox": on_cpu.box_size,
        "redshift": on_cpu.redshift,
        "particle_mass": particle_mass(on_cpu),
        **{f"halo_{name}": values[kept] for name, values in table.items()},
    }
