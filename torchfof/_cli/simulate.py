"""`torchfof simulate`."""

import os
from argparse import Namespace

import torch

from torchfof._cli.common import check_outputs, device_named
from torchfof._io.power_table import read_power_table
from torchfof._io.progress import progress_bar
from torchfof._io.snapshot_writer import write_snapshot
from torchfof._simulation.simulate import simulate

SETTINGS = (
    "sigma8",
    "omega_matter",
    "omega_baryon",
    "h",
    "n_s",
    "scale_factor",
    "steps",
    "mesh_factor",
)


# Less than a run takes, in bytes, so that none is refused which would fit.
PARTICLE, MESH_CELL = 60, 8


def _check_size(options: Namespace, device: torch.device) -> None:
    """The system may grant more memory than it has, and kill the process minutes later."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cells = options.mesh_factor**3 if options.steps else 0
    if (least := options.particles**3 * (PARTICLE + MESH_CELL * cells)) > memory:
        raise ValueError(
            f"-n {options.particles} means {options.particles}^3 particles, which with their mesh "
            f"take more than {least / 2**30:.3g} GiB, and {device} has {memory / 2**30:.3g}; "
            "lower -n or --mesh-factor"
        )


def run(options: Namespace) -> None:
    check_outputs([options.output], [options.power] if options.power else [])
    device = device_named(options.device)
    _check_size(options, device)
    power = read_power_table(options.power) if options.power else None
    given = {name: value for name in SETTINGS if (value := getattr(options, name)) is not None}
    noise = torch.randn(
        (options.particles,) * 3, generator=torch.Generator().manual_seed(options.seed)
    )
    with progress_bar("Simulating", options.steps + 1, "forces") as bar:
        snapshot = simulate(
            noise.to(device), options.box_size, power=power, on_step=bar.update, **given
        )
    write_snapshot(snapshot, options.output, {**given, "seed": options.seed})
    print(f"Wrote {len(snapshot)} particles at a = {snapshot.scale_factor:g} to {options.output}")
