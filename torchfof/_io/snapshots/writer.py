"""Writes a snapshot as GADGET-4's HDF5, which most tools read. `formats/saved.py` reads it back."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.cosmology import Cosmology, with_floats
from torchfof._data.inputs import as_box, as_positive
from torchfof._data.snapshot import Snapshot, Units, particles_of
from torchfof._io.atomic import PathLike, check_output_path
from torchfof._io.hdf5 import create_hdf5
from torchfof._io.header import cosmology_header, write_settings
from torchfof._io.pieces import sibling_pieces
from torchfof._io.snapshots.contents import Scales
from torchfof._io.snapshots.units import MEGAPARSEC_CM, SOLAR_MASS_G

# Version 2 holds any snapshot, and states its units, spacing and primary particles.
# In both versions, /Parameters holds the settings of a particle-mesh run.
FORMAT_VERSION = 2

DATASETS = {
    "positions": "Coordinates",
    "velocities": "Velocities",
    "masses": "Masses",
    "ids": "ParticleIDs",
    "primary": "Primary",
}
UNIT_ATTRIBUTES = {"length": "LengthUnit", "velocity": "VelocityUnit", "mass": "MassUnit"}
CGS_UNITS = {
    "UnitLength_in_cm": MEGAPARSEC_CM,
    "UnitMass_in_g": 1e10 * SOLAR_MASS_G,
    "UnitVelocity_in_cm_per_s": 1e5,
}
GIGAYEAR_S = 3.15576e16
# The powers of a and h by which a stored value becomes physical, which GADGET-4 states.
POWERS = {"positions": (1.0, -1.0), "velocities": (0.5, 0.0), "masses": (0.0, -1.0)}


def stored_scales(units: Units, scale_factor: float | None) -> Scales | None:
    """Returns GADGET's scales for cosmological units, or None for values stored as they are."""
    return Scales(1.0, (scale_factor or 1.0) ** 0.5, 1e10) if units == Units() else None


def _stored_columns(snapshot: Snapshot, scales: Scales) -> tuple[dict[str, NDArray[Any]], float]:
    """Returns the datasets to write, and the MassTable entry, which is 0 if masses differ."""
    columns = {
        field: values.cpu().numpy()
        for field in DATASETS
        if (values := getattr(snapshot, field)) is not None
    }
    if (ids := columns.get("ids")) is not None:
        if ids.dtype.kind not in "iu" or int(ids.max()) >= 2**63:
            raise TypeError(f"ids must be integers below 2^63, not these of {ids.dtype}")
        columns["ids"] = ids.astype(np.int64 if ids.min() < 0 else np.uint64)
    if (primary := columns.get("primary")) is not None:
        if primary.dtype != bool:
            raise TypeError(f"primary must be boolean, not {primary.dtype}")
        columns["primary"] = primary.astype(np.uint8)
    if "velocities" in columns:
        columns["velocities"] = columns["velocities"] / scales.velocity
    if (masses := columns.pop("masses", None)) is None:
        return columns, 0.0
    # A MassTable entry is read back in the dtype of the positions, so the two must match.
    if masses.dtype == columns["positions"].dtype and 0 < masses.min() == masses.max():
        return columns, float(masses[0]) / scales.mass
    return columns | {"masses": masses / scales.mass}, 0.0


def _header(snapshot: Snapshot, mass: float) -> dict[str, Any]:
    counts = np.array([0, len(snapshot), 0, 0, 0, 0], np.uint64)
    header = {
        "Format": "torchfof snapshot",
        "FormatVersion": FORMAT_VERSION,
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "MassTable": [0, mass, 0, 0, 0, 0],
        "NumFilesPerSnapshot": 1,
        "Dimension": snapshot.positions.shape[1],
        **{name: getattr(snapshot.units, kind) for kind, name in UNIT_ATTRIBUTES.items()},
    }
    if snapshot.spacing is not None:
        header["Spacing"] = as_positive(snapshot.spacing, "spacing")
    if snapshot._origin is not None and snapshot._origin.fine_mass_ratio != 1:
        header["FineMassRatio"] = snapshot._origin.fine_mass_ratio
    return header


def _parameters(snapshot: Snapshot) -> dict[str, Any]:
    """Returns the entries that GADGET's readers look for in /Header or in /Parameters."""
    box = as_box(snapshot.box_size, snapshot.positions.shape[1])
    cosmological = snapshot.units == Units()
    known = cosmology_header(snapshot.scale_factor, snapshot.cosmology) | {
        "BoxSize": box[0] if len(set(box)) == 1 else box,
        "ComovingIntegrationOn": int(cosmological and snapshot.scale_factor is not None),
    }
    return known | CGS_UNITS if cosmological else known


def _age_in_gyr(scale_factor: float, cosmology: Cosmology, h: float) -> float:
    # The integral of da / (a H) is smooth in u, where a = scale_factor u^2.
    nodes, weights = np.polynomial.legendre.leggauss(32)
    u = (nodes + 1) / 2
    rates = np.asarray(with_floats(cosmology).expansion_rate(torch.from_numpy(scale_factor * u**2)))
    return float(np.sum(weights / (u * rates)) * MEGAPARSEC_CM / (1e7 * h) / GIGAYEAR_S)


def _write_unit_groups(file: Any, scale_factor: float, cosmology: Cosmology) -> None:
    """Writes the /Units, /Constants and age that GADGET-3 wrote for the OWLS project.

    yt takes the lengths of any other GADGET file for kpc/h, whatever its header states.
    """
    if not cosmology.h or cosmology.omega_lambda is None:  # yt could not open such a file
        return
    length, mass, velocity = CGS_UNITS.values()
    derived = {"UnitTime_in_s": length / velocity, "UnitEnergy_in_cgs": mass * velocity**2}
    file.create_group("Units").attrs.update(CGS_UNITS | derived)
    file.create_group("Constants").attrs.update(CM_PER_MPC=MEGAPARSEC_CM, SOLAR_MASS=SOLAR_MASS_G)
    age = _age_in_gyr(float(scale_factor), cosmology, float(cosmology.h))
    file["Header"].attrs["Time_GYR"] = age


def write_snapshot(snapshot: Snapshot, path: PathLike, settings: dict[str, float | str]) -> None:
    """Writes a snapshot with the `settings` of the simulation that made it."""
    snapshot = snapshot.detach()
    time = snapshot.scale_factor
    a = None if time is None else as_positive(time, "scale_factor")
    scales = stored_scales(snapshot.units, a)
    columns, mass = _stored_columns(snapshot, scales or Scales())
    shared = _parameters(snapshot)
    run = dataclasses.asdict(snapshot.particle_mesh) if snapshot.particle_mesh else {}
    if snapshot.sigma8 is not None:
        run["sigma8"] = float(snapshot.sigma8)
    with create_hdf5(path) as file:
        file.create_group("Header").attrs.update(_header(snapshot, mass) | shared)
        write_settings(file, shared | settings | run)
        if shared["ComovingIntegrationOn"] and time and (cosmology := snapshot.cosmology):
            _write_unit_groups(file, time, cosmology)
        for field, values in columns.items():
            dataset = file.create_dataset(f"PartType1/{DATASETS[field]}", data=values)
            if shared["ComovingIntegrationOn"] and field in POWERS:
                dataset.attrs["a_scaling"], dataset.attrs["h_scaling"] = POWERS[field]


def save_snapshot(snapshot: Snapshot, path: PathLike) -> None:
    """Writes an HDF5 file for `read_snapshot`, or leaves an old one as it was if that fails.

    The layout is GADGET-4's, with all particles as type 1 and in their order. In cosmological
    units, velocities and masses are stored as GADGET scales them, so they come back to rounding.
    Everything else comes back exactly.

    Raises:
        ValueError: there is no particle, or `path` is a file that the snapshot was read from.
        TypeError: a column has a type that no finder takes.
    """
    particles_of(snapshot)
    if not len(snapshot):
        raise ValueError("this snapshot holds no particles, so there is nothing to save")
    origin = snapshot._origin
    check_output_path(path, [] if origin is None else sibling_pieces(Path(origin.path)))
    write_snapshot(snapshot, path, {})
