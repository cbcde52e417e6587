"""Warnings for a snapshot that is unlike those which a classifier was trained on."""

import dataclasses
import math
import warnings
from typing import Any

from torchfof._data.cosmology import Cosmology
from torchfof._data.snapshot import (
    ParticleMeshWarning,
    Snapshot,
    lpt_scale_factor,
    warn_of_particle_mesh,
)
from torchfof._ops.derivatives import active_transforms, all_true, detached

# Weights that give no range for one of these were trained at this value.
EXTENSIONS = {name: getattr(Cosmology, name) for name in ("w0", "wa", "omega_neutrino")}
# The share by which another value may lie outside its range without a warning.
RANGE_TOLERANCE = 0.05
ASSUMED: dict[str, Any] = {"cosmology": Cosmology(0.31865, 0.68135), "scale_factor": 1.0}
OTHER_CODE = "another code"
ADVICE = "rely on it only if it scores well in `torchfof evaluate`, or train one for this snapshot"


def run_named(steps: int, mesh_factor: int) -> str:
    return f"simulate(steps={steps}, mesh_factor={mesh_factor})"


def run_of(snapshot: Snapshot) -> str:
    """Names the kind of run, with all that sets it apart from one call of `simulate`."""
    if (run := snapshot.particle_mesh) is None:
        return OTHER_CODE
    name = run_named(run.steps, run.mesh_factor)
    usual_start = lpt_scale_factor(run.steps, float(detached(snapshot.scale_factor) or 1))
    if not math.isclose(run.start, usual_start, rel_tol=1e-3):
        name += f" with steps from a = {run.start:.3g}"
    return f"{name} in uneven legs" if run.uneven else name


def runs_in(config: dict[str, Any]) -> list[str]:
    """Names the runs in a config, for weights and training sets that hold no record."""
    runs = (source["simulate"] for source in config["data"]["train"])
    return [run_named(run["steps"], run["mesh_factor"]) if run else OTHER_CODE for run in runs]


def _warn_of_run(info: dict[str, Any], snapshot: Snapshot) -> None:
    known = info.get("runs") or (runs_in(info["config"]) if "config" in info else [])
    if not known or run_of(snapshot) in known:
        return
    if set(known) == {OTHER_CODE}:
        warn_of_particle_mesh(snapshot, "weights trained on N-body runs")
        return
    advice = (
        "run it in that way" if snapshot.particle_mesh else 'for an N-body run, use "vnet-m200b"'
    )
    warnings.warn(
        f"this snapshot is from {run_of(snapshot)}, and the classifier was trained on the output "
        f"of {' and '.join(sorted(set(known)))}; {advice}; otherwise {ADVICE}",
        ParticleMeshWarning,
        stacklevel=5,
    )


def conditions_of(snapshot: Snapshot, spacing: float) -> dict[str, float]:
    """The values whose range in training the weights record, as far as the snapshot has them."""
    cosmology = vars(snapshot.cosmology) if snapshot.cosmology else {}
    values = {"spacing": spacing, "scale_factor": snapshot.scale_factor}
    values |= {name: cosmology.get(name) for name in ("omega_matter", *EXTENSIONS)}
    values["sigma8"] = snapshot.sigma8
    return {name: value for name, value in values.items() if value is not None}


def warn_outside_training(info: dict[str, Any], snapshot: Snapshot, spacing: float) -> None:
    _warn_of_run(info, snapshot)
    ranges = {name: (default, default) for name, default in EXTENSIONS.items()} | info
    for name, value in conditions_of(snapshot, spacing).items():
        low, high = ranges.get(name, (0, math.inf))
        tolerance = 1e-6 if name in EXTENSIONS else RANGE_TOLERANCE
        if all_true(
            (value >= low - tolerance * abs(low)) & (value <= high + tolerance * abs(high))
        ):
            continue
        if "batch" not in active_transforms(value):
            value = float(detached(value))
            redshift = f" (redshift {1 / value - 1:.3g})" if name == "scale_factor" else ""
            name = f"{name} of {value:.3g}{redshift}"
        known = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        warnings.warn(
            f"this snapshot's {name} is outside the {known} that the classifier was trained on; "
            + ADVICE,
            stacklevel=4,
        )


def with_assumed_background(snapshot: Snapshot) -> Snapshot:
    """Fills in a missing cosmology or time with those of the reference runs, and warns of it."""
    missing = {name: value for name, value in ASSUMED.items() if getattr(snapshot, name) is None}
    if not missing:
        return snapshot
    warnings.warn(
        f"the snapshot has no {' and no '.join(missing)}, so the classifier assumes "
        f"{', '.join(map(str, missing.values()))}; add your own with dataclasses.replace",
        stacklevel=4,
    )
    return dataclasses.replace(snapshot, **missing)
