"""Reads the background cosmology from a header, and checks that it is consistent."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfof._data.cosmology import Cosmology
from torchfof._io.snapshots.contents import Contents
from torchfof._io.snapshots.units import warn

# Each field of Cosmology, as GADGET, GIZMO and SWIFT spell it.
NAMES = {
    "omega_matter": ("Omega0", "Omega_Matter", "Omega_m"),
    "omega_lambda": ("OmegaLambda", "Omega_Lambda", "Omega_lambda"),
    "omega_baryon": ("OmegaBaryon", "Omega_Baryon", "Omega_b"),
    "h": ("HubbleParam", "h"),
    "w0": ("w_0",),
    "wa": ("w_a",),
    "omega_neutrino": ("Omega_nu_0",),
}


def cosmology_entries(header: Mapping[str, Any]) -> dict[str, float]:
    """Returns the header's cosmological parameters, under the names of Cosmology's fields."""
    return {
        field: float(header[name])
        for field, names in NAMES.items()
        for name in reversed(names)
        if name in header
    }


def cosmology_of(path: Path, header: Mapping[str, Any]) -> Cosmology | None:
    parameters = cosmology_entries(header)
    if "omega_matter" not in parameters:
        return None
    if not parameters.get("h"):
        parameters.pop("h", None)
    elif parameters["h"] > 10:
        warn(f"{path} states h = {parameters['h']:g}; reading that as H0 in km/s/Mpc")
        parameters["h"] /= 100
    if "omega_baryon" in parameters and parameters["omega_baryon"] > parameters["omega_matter"]:
        warn(f"{path} states more baryons than matter; ignoring its Omega_b")
        del parameters["omega_baryon"]
    try:
        return Cosmology(**parameters)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: in its header, {error}") from error


def dark_energy_entries(
    path: Path, constant: float, fluid: float, w0: float, wa: float = 0.0
) -> dict[str, float]:
    """Returns header entries that merge a cosmological constant and a dark energy fluid."""
    if not fluid:
        return {}
    if constant:
        warn(
            f"{path} has both a cosmological constant and a dark fluid; H(z) is approximated by "
            "one fluid with their mean equation of state"
        )
    total = constant + fluid
    return {"OmegaLambda": total, "w_0": (fluid * w0 - constant) / total, "w_a": fluid * wa / total}


def check_expansion(contents: Contents, rate: float) -> None:
    """Warns if `rate`, the H / H0 that the header states, contradicts its cosmology."""
    if contents.cosmology is None or contents.scale_factor is None:
        return
    implied = contents.cosmology.expansion_rate(contents.scale_factor)
    # The second term allows for radiation, which Cosmology leaves out.
    if abs(rate / implied - 1) > 0.005 + 3e-4 / contents.scale_factor:
        warn(
            f"{contents.inputs[0]} states H/H0 = {rate:.4g}, but its cosmological parameters give "
            f"{implied:.4g}; using those, which bears on overdensity masses and unbinding"
        )
