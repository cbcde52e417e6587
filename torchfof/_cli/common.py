"""What the commands share: devices, outputs and the summary of a catalog."""

from collections.abc import Iterable
from pathlib import Path

import torch

from torchfof._catalog.catalog import HaloCatalog
from torchfof._io.atomic import check_target
from torchfof._io.picture import new_figure


def device_named(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name}: PyTorch sees {torch.cuda.device_count()} GPUs; use --device cpu"
        )
    return device


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Before the work starts, so that a mistake costs nothing."""
    sources = list(inputs)
    targets = [check_target(path, sources) for path in outputs if path is not None]
    if len(set(targets)) < len(targets):
        raise ValueError("two outputs have the same name; give each its own")


def check_picture(path: Path | None) -> None:
    if path is not None:
        kinds = new_figure(1, 1).canvas.get_supported_filetypes()
        if path.suffix[1:].lower() not in kinds:
            raise ValueError(f"{path} is no picture's name; end it in .png, .pdf or .svg")


def print_largest(catalog: HaloCatalog, rows: int = 5) -> None:
    if not len(catalog):
        return
    length, mass = (catalog.units.length, catalog.units.mass) if catalog.units else ("", "")
    print(f"{'halo':>5} {'members':>10} {f'mass [{mass}]':>22}   position [{length}]")
    for row in range(min(rows, len(catalog))):
        position = " ".join(f"{x:9.3f}" for x in catalog.position[row].tolist())
        print(f"{row:5} {catalog.size[row].item():10} {catalog.mass[row].item():22.4e} {position}")
