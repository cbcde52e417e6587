"""The time, cosmology and settings in the HDF5 files that torchfof writes."""

import dataclasses
from typing import Any

from torchfof._data.cosmology import Cosmology, with_floats
from torchfof._ops.derivatives import detached

COSMOLOGY_NAMES = {
    "omega_matter": "Omega0",
    "omega_lambda": "OmegaLambda",
    "omega_baryon": "OmegaBaryon",
    "h": "HubbleParam",
    "w0": "w0",
    "wa": "wa",
    "omega_neutrino": "OmegaNeutrino",
}


def cosmology_header(scale_factor: float | None, cosmology: Cosmology | None) -> dict[str, Any]:
    """Returns header entries under GADGET's names, omitting unknown and LCDM default values."""
    header = {}
    if cosmology is not None:
        values = with_floats(cosmology)
        for field in dataclasses.fields(values):
            if (value := getattr(values, field.name)) != field.default:
                header[COSMOLOGY_NAMES[field.name]] = value
    if scale_factor is not None:
        time = float(detached(scale_factor))
        header |= {"Time": time, "Redshift": 1 / time - 1}
    return header


def read_cosmology(header: dict[str, Any]) -> Cosmology | None:
    if "Omega0" not in header:
        return None
    known = {field: header[name] for field, name in COSMOLOGY_NAMES.items() if name in header}
    return Cosmology(**{field: float(value) for field, value in known.items()})


def write_settings(file: Any, settings: dict[str, Any]) -> None:
    parameters = file.create_group("Parameters", track_order=True).attrs
    for name, value in settings.items():
        # A path need not be valid Unicode.
        parameters[name] = (
            value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
        )
