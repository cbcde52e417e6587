"""`torchfof simulate`."""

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


def run(options: Namespace) -> None:
    check_outputs([options.output], [options.power] if options.power else [])
    device = device_named(options.device)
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
