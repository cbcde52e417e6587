"""The picture of a catalog: its haloes over a slice of the particles, and its mass function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import as_box
from torchfof._extras import require
from torchfof._io.atomic import PathLike, replacing
from torchfof._ops.geometry import minimum_image, wrap

# A slice is this many particle spacings thick, or the whole box if that is thinner.
SLICE_SPACINGS = 32


def new_figure(width: float, height: float) -> Any:
    """Needs no display, and leaves the state of pyplot alone."""
    figure = require("matplotlib.figure", "plot", "Drawing")
    return figure.Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: PathLike) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130, format=temporary.suffix[1:])


def in_slice(positions: Tensor, catalog: HaloCatalog, spacing: float | None) -> Tensor:
    """Which positions lie in the slice through the largest halo."""
    box = as_box(catalog.box_size, positions.shape[1])
    if len(box) < 3 or spacing is None:
        return torch.ones_like(positions[:, 0], dtype=torch.bool)
    middle = catalog.position[catalog.size.argmax(), 2].item() if len(catalog) else 0.0
    depth = minimum_image(positions[:, 2:3].detach() - middle, box[2:3])[:, 0]
    return depth.abs() <= SLICE_SPACINGS * spacing / 2


def _draw_slice(axes: Any, catalog: HaloCatalog, positions: Tensor, spacing: float | None) -> None:
    from matplotlib.collections import EllipseCollection

    box = as_box(catalog.box_size, positions.shape[1])
    shown = positions[in_slice(positions, catalog, spacing)].detach()
    x, y = wrap(shown, box, shown.dtype)[:, :2].cpu().numpy().T
    spans = [(0, side) if side else None for side in box[:2]]
    bins = int(np.clip(len(x) ** 0.5, 32, 800))
    counts, across, up = np.histogram2d(x, y, bins, spans)  # type: ignore[arg-type]
    edges = across[0], across[-1], up[0], up[-1]
    axes.imshow(np.log1p(counts.T), origin="lower", extent=edges, cmap="bone")
    rows = in_slice(catalog.position, catalog, spacing)
    width = 4 * catalog.rms_radius[rows].detach().cpu().numpy()
    centers = catalog.position[rows, :2].detach().cpu().numpy()
    style: dict[str, Any] = {"facecolors": "none", "edgecolors": "orange", "linewidths": 0.8}
    axes.add_collection(
        EllipseCollection(
            width, width, 0, units="xy", offsets=centers, offset_transform=axes.transData, **style
        ),
        autolim=False,
    )
    unit = f" [{catalog.units.length}]" if catalog.units else ""
    axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}")
    axes.set_title(f"{len(width)} of {len(catalog)} haloes, circled at twice their RMS radius")


def _draw_mass_function(axes: Any, catalog: HaloCatalog) -> None:
    if len(catalog):
        mass, order = catalog.mass.detach().cpu().sort(descending=True)
        above = catalog.weight.detach().cpu()[order].double().cumsum(0)
        axes.loglog(mass.numpy(), above.numpy(), drawstyle="steps-post", color="darkorange")
    unit = f" [{catalog.units.mass}]" if catalog.units else ""
    axes.set(xlabel=f"M{unit}", ylabel="haloes of mass M or more", title="Mass function")


def draw_catalog(
    catalog: HaloCatalog, positions: Tensor, spacing: float | None, path: PathLike
) -> None:
    figure = new_figure(11, 5.2)
    left, right = figure.subplots(1, 2, width_ratios=(1.2, 1))
    _draw_slice(left, catalog, positions, spacing)
    _draw_mass_function(right, catalog)
    save_figure(figure, path)
