"""`halotools_columns`."""

from typing import Any

import numpy as np

from torchfof._data.catalog import HaloCatalog
from torchfof._io.units import tell
from torchfof._io.virial import particle_mass, virial_columns

NEEDED = ("velocity", "mvir", "rvir", "concentration")
OPTIONAL = {"vmax": "vmax", "rs": "scale_radius", "spin": "spin"}


def halotools_columns(catalog: HaloCatalog) -> dict[str, Any]:
    """The arguments of halotools' `UserSuppliedHaloCatalog`: NumPy copies, without gradients.

    `halo_id` is the row in `catalog`. A satellite's `halo_mvir` is its members' mass. Hosts without
    a virial mass or a concentration are left out with their satellites, as is a satellite whose
    central a selection dropped. A warning counts them.

    Raises:
        ValueError: the catalog lacks the columns of `measure_halos`, or cosmological units.
    """
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(f"give a catalog, not a {type(catalog).__name__}; load_catalog reads one")
    columns = virial_columns(catalog, "halotools", NEEDED)
    plain, rows = catalog.detach().cpu(), np.arange(len(catalog))
    if "parent" in columns:
        raise ValueError("halotools needs each satellite's `host`; use find_halos_bound")
    above = columns.get("host", np.full(len(rows), -1))
    host = np.where(above < 0, rows, above)
    kept = (plain["mvir"].isfinite() & plain["concentration"].isfinite()).numpy()[host]
    kept &= above[host] < 0  # a selection may have dropped the central
    if not kept.all():
        tell(
            f"leaving out {(~kept).sum()} of {len(rows)} haloes: hosts of up to "
            f"{columns['size'][~kept].max()} members whose mvir or concentration is NaN, and their "
            "satellites, or satellites without their host"
        )
    table = {"id": rows, "upid": above, "hostid": host, "nfw_conc": columns["concentration"]}
    table |= {"mvir": columns["mvir"], "rvir": columns["rvir"]}
    table["mvir_host_halo"] = columns["mvir"][host]
    table |= {theirs: columns[ours] for theirs, ours in OPTIONAL.items() if ours in columns}
    for axis, name in enumerate("xyz"):
        table |= {name: columns["center"][:, axis], f"v{name}": columns["velocity"][:, axis]}
    return {
        "Lbox": plain.box_size,
        "redshift": plain.redshift,
        "particle_mass": particle_mass(columns),
        **{f"halo_{name}": values[kept] for name, values in table.items()},
    }
