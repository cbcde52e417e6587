"""The picture of a catalog: its haloes over a slice of the particles, and its mass function."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import as_box
from torchfof._extras import import_extra
from torchfof._finders.registry import FINDERS
from torchfof._io.atomic import PathLike, atomic_path
from torchfof._io.snapshots.contents import FILE_UNITS
from torchfof._ops.geometry import minimum_image, wrap

# A slice is this many particle spacings thick, or the whole box if that is thinner.
SLICE_SPACINGS = 32


def new_figure(width: float, height: float) -> Any:
    """Makes a figure that needs no display, and leaves the state of pyplot alone."""
    module = import_extra("matplotlib.figure", "plot", "Drawing")
    figure = module.Figure(figsize=(width, height), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)  # in inches; the default is too tight
    return figure


def redshift_label(redshift: float) -> str:
    return f"z = {round(redshift, 2) + 0.0:g}"  # adding 0.0 turns -0.0 into 0


def _tick_label(value: float, _: int) -> str:
    digit, power = f"{value:.0e}".split("e")
    if -3 < int(power) < 4:
        return f"{value:g}"
    return f"$10^{{{int(power)}}}$" if digit == "1" else rf"${digit}\times10^{{{int(power)}}}$"


def label_log_axes(figure: Any) -> None:
    """Gives each logarithmic axis two labels or more, half a decade apart or more.

    Matplotlib labels the minor ticks of a short one, and they run into each other.
    """
    from matplotlib.ticker import LogLocator, NullFormatter

    for axes in figure.axes:
        for axis, set_limits in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                wider = math.sqrt(max(1, 11 * low / high))
                set_limits(low / wider, high * wider)
                if high < 200 * low:
                    axis.set_major_locator(LogLocator(subs=(1, 3), numticks=9))
                axis.set_major_formatter(_tick_label)
                axis.set_minor_formatter(NullFormatter())


def save_figure(figure: Any, path: PathLike) -> None:
    label_log_axes(figure)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130, format=temporary.suffix[1:])


def in_slice(positions: Tensor, catalog: HaloCatalog, spacing: float | None) -> Tensor:
    """Flags the positions that lie in the slice through the largest halo."""
    box = as_box(catalog.box_size, positions.shape[1])
    if len(box) < 3 or spacing is None:
        return torch.ones_like(positions[:, 0], dtype=torch.bool)
    middle = catalog.position[catalog.size.argmax(), 2].item() if len(catalog) else 0.0
    height = minimum_image(positions[:, 2:3].detach() - middle, box[2:3])[:, 0]
    return height.abs() <= SLICE_SPACINGS * spacing / 2


def _kinds(catalog: HaloCatalog) -> list[tuple[str, str, Tensor]]:
    """Returns the name, the color and the row mask of each kind of halo."""
    if catalog.host is None:
        return [("haloes", "darkorange", torch.ones_like(catalog.size, dtype=torch.bool))]
    return [
        ("centrals", "darkorange", catalog.host < 0),
        ("satellites", "deepskyblue", catalog.host >= 0),
    ]


def _slice_caption(catalog: HaloCatalog, shown: int, spacing: float | None) -> str:
    circled = "haloes, circled at twice their RMS radius"
    if shown == len(catalog) or spacing is None:
        return f"{shown} {circled}"
    thickness = f"{SLICE_SPACINGS * spacing:.3g} {catalog.units.length if catalog.units else ''}"
    return (
        f"{shown} of {len(catalog)} {circled}.\nThe rest lie outside this slice through the "
        f"largest, {thickness.removesuffix(FILE_UNITS.length).strip()} thick"
    )


def _draw_slice(axes: Any, catalog: HaloCatalog, positions: Tensor, spacing: float | None) -> None:
    from matplotlib.collections import EllipseCollection

    box = as_box(catalog.box_size, positions.shape[1])
    shown = positions[in_slice(positions, catalog, spacing)].detach()
    x, y = wrap(shown, box, shown.dtype)[:, :2].cpu().numpy().T
    spans = [(0, side) if side else None for side in box[:2]]
    bins = int(np.clip(len(x) ** 0.5, 32, 800))
    counts, x_edges, y_edges = np.histogram2d(x, y, bins, spans)  # type: ignore[arg-type]
    edges = x_edges[0], x_edges[-1], y_edges[0], y_edges[-1]
    axes.imshow(np.log1p(counts.T), origin="lower", extent=edges, cmap="bone")
    halos_shown = in_slice(catalog.position, catalog, spacing)
    style: dict[str, Any] = {"units": "xy", "offset_transform": axes.transData, "linewidths": 0.8}
    for _, color, of_kind in _kinds(catalog):
        width = 4 * catalog.rms_radius[halos_shown & of_kind].detach().cpu().numpy()
        centers = catalog.position[halos_shown & of_kind, :2].detach().cpu().numpy()
        circles = EllipseCollection(
            width, width, 0, offsets=centers, facecolors="none", edgecolors=color, **style
        )
        axes.add_collection(circles, autolim=False)
    unit = f" [{catalog.units.length}]" if catalog.units else ""
    axes.set_xlabel(f"x{unit}", parse_math=False)
    axes.set_ylabel(f"y{unit}", parse_math=False)
    # Few ticks leave room for long numbers, also in a picture that is narrow or flat.
    aspect = np.ptp(x_edges) / np.ptp(y_edges)
    for name, share in (("x", aspect), ("y", 1 / aspect)):
        axes.locator_params(name, nbins=max(1, int(5 * min(share, 1))), min_n_ticks=1)
    caption = _slice_caption(catalog, int(halos_shown.sum()), spacing)
    axes.set_title(caption, size=11, parse_math=False)


def _draw_mass_function(axes: Any, catalog: HaloCatalog) -> None:
    # Dots mark the ten largest haloes, since a lone halo would draw no line.
    style = {"drawstyle": "steps-post", "marker": ".", "markevery": slice(10)}
    for name, color, rows in _kinds(catalog):
        mass, order = catalog.mass[rows].detach().cpu().sort(descending=True)
        above = catalog.weight[rows].detach().cpu()[order].double().cumsum(0)
        if (shown := (mass > 0) & (above > 0)).any():
            label = f"{name} ({len(mass)})"
            axes.loglog(mass[shown].numpy(), above[shown].numpy(), c=color, label=label, **style)
    if axes.lines and catalog.host is not None:
        axes.legend(loc="upper right")
    if not axes.lines:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "No halo has a mass" if len(catalog) else "No haloes", ha="center")
    unit = f" [{catalog.units.mass}]" if catalog.units else ""
    axes.set_xlabel(f"M{unit}", parse_math=False)
    axes.set(ylabel="haloes of mass M or more", title="Mass function")


def _title(catalog: HaloCatalog) -> str:
    settings, redshift = catalog.settings, catalog.detach().redshift
    if "definition" in settings:
        criterion = str(settings["definition"]).capitalize()
    elif "b" in settings:
        criterion = f"b = {settings['b']:.3g}"
    else:
        criterion = f"linking length {settings['linking_length']:.3g}"
    time = "" if redshift is None else f" at {redshift_label(redshift)}"
    return f"{FINDERS[str(settings['method'])].title} ({criterion}){time}"


def draw_catalog(
    catalog: HaloCatalog, positions: Tensor, spacing: float | None, path: PathLike
) -> None:
    figure = new_figure(11, 5.2)
    figure.suptitle(_title(catalog))
    left, right = figure.subplots(1, 2, width_ratios=(1.2, 1))
    _draw_slice(left, catalog, positions, spacing)
    _draw_mass_function(right, catalog)
    save_figure(figure, path)
