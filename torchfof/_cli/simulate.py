"""`torchfof simulate`: runs a particle-mesh simulation and writes its snapshot."""

import os
from argparse import Namespace
from typing import Any

import torch

from torchfof._cli.common import check_outputs, device_named
from torchfof._io.snapshots.noise import read_noise
from torchfof._io.snapshots.power_table import read_power_table
from torchfof._io.snapshots.writer import write_snapshot
from torchfof._progress import progress_bar
from torchfof._simulation.simulate import simulate

COSMOLOGY = ("sigma8", "omega_matter", "omega_baryon", "h", "n_s")
SETTINGS = (*COSMOLOGY, "scale_factor", "steps", "mesh_factor")
# Lower bounds on a run's memory, so that no run is refused which would fit.
PARTICLE_BYTES, MESH_CELL_BYTES = 60, 8


def _check_size(side: int, options: Namespace, device: torch.device) -> None:
    """Refuses a run that cannot fit, which the system might otherwise kill minutes later."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cells = options.mesh_factor**3 if options.steps else 0
    if (needed := side**3 * (PARTICLE_BYTES + MESH_CELL_BYTES * cells)) > memory:
        raise ValueError(
            f"-n {side} means {side}^3 particles, which with their mesh "
            f"take more than {needed / 2**30:.3g} GiB, and {device} has {memory / 2**30:.3g}; "
            "lower -n or --mesh-factor"
        )


def _noise(options: Namespace, device: torch.device) -> tuple[torch.Tensor, dict[str, Any]]:
    """Returns the white noise, and what the snapshot's file records about it."""
    if options.noise is None:
        side, seed = options.particles or 64, options.seed or 0
        _check_size(side, options, device)
        generator = torch.Generator().manual_seed(seed)
        return torch.randn((side,) * 3, generator=generator), {"seed": seed}
    if options.particles is not None or options.seed is not None:
        raise ValueError("--noise sets the particles and the phases; drop -n and --seed")
    noise = read_noise(options.noise)
    _check_size(len(noise), options, device)
    return noise, {}


def run(options: Namespace) -> None:
    check_outputs([options.output], [path for path in (options.power, options.noise) if path])
    device = device_named(options.device)
    noise, provenance = _noise(options, device)
    power = read_power_table(options.power) if options.power else None
    given = {name: value for name in SETTINGS if (value := getattr(options, name)) is not None}
    with progress_bar("Simulating", options.steps + 1, "forces") as bar:
        snapshot = simulate(
            noise.to(device), options.box_size, power=power, on_step=bar.update, **given
        )
    if power is not None:
        provenance["power"] = "table"
    write_snapshot(snapshot, options.output, given | provenance)
    print(f"Wrote {len(snapshot)} particles at a = {snapshot.scale_factor:g} to {options.output}")
