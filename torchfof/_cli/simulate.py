"""`torchfof simulate`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torchfof._cli.common import check_outputs, device_named
from torchfof._io.formats.tables import numbers_in
from torchfof._io.formats.text import read_text_table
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


def _read_power(path: Path) -> tuple[Any, Any]:
    table, lines = read_text_table(path)
    if len(table.columns) != 2:
        raise ValueError(f"{path} has {len(table.columns)} columns; give two, k [h/Mpc] and P(k)")
    k, power = (
        numbers_in(path, *named, lines) for named in zip("kP", table.itercols(), strict=True)
    )
    return k, power


def run(options: Namespace) -> None:
    check_outputs([options.output], [options.power] if options.power else [])
    device = device_named(options.device)
    power = _read_power(options.power) if options.power else None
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
