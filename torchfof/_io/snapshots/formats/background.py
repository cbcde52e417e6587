"""The cosmology in a header, and whether it agrees with itself."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfof._data.cosmology import Cosmology
from torchfof._io.snapshots.contents import Contents
from torchfof._io.snapshots.units import warn

# As GADGET, GIZMO and SWIFT spell them.
NAMES = {
    "omega_matter": ("Omega0", "Omega_Matter", "Omega_m"),
    "omega_lambda": ("OmegaLambda", "Omega_Lambda", "Omega_lambda"),
    "omega_baryon": ("OmegaBaryon", "Omega_Baryon", "Omega_b"),
    "h": ("HubbleParam", "h"),
    "w0": ("w_0",),
    "wa": ("w_a",),
    "omega_neutrino": ("Omega_nu_0",),
}


def parameters_in(header: Mapping[str, Any]) -> dict[str, float]:
    """Under the names of Cosmology's fields."""
    return {
        field: float(header[name])
        for field, names in NAMES.items()
        for name in reversed(names)
        if name in header
    }


def cosmology_of(path: Path, header: Mapping[str, Any]) -> Cosmology | None:
    known = parameters_in(header)
    if "omega_matter" not in known:
        return None
    if not known.get("h"):
        known.pop("h", None)
    elif known["h"] > 10:
        warn(f"{path} states h = {known['h']:g}; reading that as H0 in km/s/Mpc")
        known["h"] /= 100
    if "omega_baryon" in known and known["omega_baryon"] > known["omega_matter"]:
        warn(f"{path} states more baryons than matter; ignoring its Omega_b")
        del known["omega_baryon"]
    try:
        return Cosmology(**known)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: in its header, {error}") from error


def with_fluid(
    path: Path, constant: float, fluid: float, w0: float, wa: float = 0.0
) -> dict[str, float]:
    """Header entries for a cosmological constant and a dark fluid, of these densities."""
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
    """`rate` is the H / H0 that the header states for its time."""
    if contents.cosmology is None or contents.scale_factor is None:
        return
    implied = contents.cosmology.expansion_rate(contents.scale_factor)
    # The second term allows for radiation, which Cosmology leaves out.
    if abs(rate / implied - 1) > 0.005 + 3e-4 / contents.scale_factor:
        warn(
            f"{contents.inputs[0]} states H/H0 = {rate:.4g}, but its cosmological parameters give "
            f"{implied:.4g}; using those, which bears on overdensity masses and unbinding"
        )
