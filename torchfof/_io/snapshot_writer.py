"""Writes a snapshot as GADGET-4's HDF5, which most tools read."""

import numpy as np

from torchfof._data.snapshot import Snapshot
from torchfof._io.atomic import PathLike, replacing
from torchfof._io.catalog_file import cosmology_header
from torchfof._io.units import MEGAPARSEC_CM, SOLAR_MASS_G

FORMAT_VERSION = 1


def write_snapshot(snapshot: Snapshot, path: PathLike, settings: dict[str, float | str]) -> None:
    """Of a simulation: particles of one mass, with velocities and IDs, in a periodic cube."""
    import h5py

    x, v, m, ids = (
        column.detach().cpu().numpy()
        for column in (snapshot.positions, snapshot.velocities, snapshot.masses, snapshot.ids)
        if column is not None
    )
    assert snapshot.scale_factor is not None
    counts = np.array([0, len(x), 0, 0, 0, 0], np.uint64)
    shared = cosmology_header(snapshot.scale_factor, snapshot.cosmology) | {
        "BoxSize": snapshot.box_size,
        "ComovingIntegrationOn": 1,
        "UnitLength_in_cm": MEGAPARSEC_CM,
        "UnitMass_in_g": 1e10 * SOLAR_MASS_G,
        "UnitVelocity_in_cm_per_s": 1e5,
    }
    header = {
        "Format": "torchfof snapshot",
        "FormatVersion": FORMAT_VERSION,
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "MassTable": [0, float(m[0]) / 1e10, 0, 0, 0, 0],
        "NumFilesPerSnapshot": 1,
    }
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.create_group("Header").attrs.update(header | shared)
        file.create_group("Parameters").attrs.update(shared | settings)
        file["PartType1/Coordinates"] = x
        file["PartType1/Velocities"] = v / snapshot.scale_factor**0.5
        file["PartType1/ParticleIDs"] = ids.astype(np.uint64)
