"""What the commands share: devices, inputs, outputs and the summary of a catalog."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from torchfof._data.catalog import HaloCatalog
from torchfof._data.cosmology import Cosmology
from torchfof._io.atomic import check_output_path
from torchfof._io.snapshots.reader import SnapshotFile, Types
from torchfof._io.snapshots.units import warn
from torchfof._pictures import new_figure

if TYPE_CHECKING:
    from torchfof._classifier.classifier import Classifier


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


def open_snapshot(path: Path, options: Namespace, attach: Types = None) -> SnapshotFile:
    source = SnapshotFile(path, options.types, options.length_unit, options.box_size, attach)
    source.spacing_matters = getattr(options, "linking_length", None) is None
    contents = source.contents
    if options.scale_factor is not None:
        if contents.scale_factor is not None:
            raise ValueError(f"{path} states its own scale_factor; drop --scale-factor")
        contents = dataclasses.replace(contents, scale_factor=options.scale_factor)
    if omega := options.omega_matter:
        cosmology = Cosmology(omega)
        if (stated := contents.cosmology) is not None:
            warn(f"{path} states Omega_m = {stated.omega_matter:g}; using {omega:g} instead")
            # Dark energy takes up the difference, so the curvature stays.
            omega_lambda = stated.omega_lambda and stated.omega_lambda + stated.omega_matter - omega
            cosmology = dataclasses.replace(stated, omega_matter=omega, omega_lambda=omega_lambda)
        contents = dataclasses.replace(contents, cosmology=cosmology)
    source.contents = contents
    return source


def classifier_for(weights: str | None, definition: str | None) -> "Classifier":
    """Loads the classifier that --weights and --definition name."""
    from torchfof._classifier.classifier import SHIPPED, load_classifier

    if weights is None and definition not in (None, *SHIPPED):
        raise ValueError(f"no classifier ships for {definition}; give --weights, or --method so")
    classifier = load_classifier(weights or definition or "m200b")
    if definition not in (None, classifier.definition):
        raise ValueError(f"{weights} was trained for {classifier.definition}; drop --definition")
    return classifier


def classifier_arguments(
    weights: str | None = None, definition: str | None = None, **others: object
) -> dict[str, object]:
    return others | {"classifier": classifier_for(weights, definition)}


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Checks the outputs' paths before the work starts, so that a mistake costs nothing."""
    sources = list(inputs)
    targets = [check_output_path(path, sources) for path in outputs if path is not None]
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
