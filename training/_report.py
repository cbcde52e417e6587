"""The paper's figures and tables, as the pages of one PDF."""

import dataclasses
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.lines import Line2D
from sklearn import metrics

from torchfof._io.atomic import atomic_path
from torchfof._pictures import label_log_axes, new_figure, redshift_label

from ._labels import MIN_MEMBERS, periodic_tree
from ._scores import Array, MethodResult, cumulative_counts, matched_properties, pooled_particles

Methods = dict[str, list[MethodResult]]
# By 2 * label + prediction.
OUTCOMES = {
    "true negative": "lightgray",
    "false positive": "crimson",
    "false negative": "royalblue",
    "true positive": "darkslategray",
}
MASS = "M [Msun/h]"
# For the names of files, which are no formulas. A line of this many characters fits on a page.
VERBATIM: dict[str, Any] = {"family": "monospace", "fontsize": 9, "parse_math": False}
LINE_LENGTH = 160


def _page(title: str, columns: int, rows: int = 1) -> tuple[Any, Any]:
    figure = new_figure(13, 0.8 + 4.2 * rows)
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False).flatten()


def _printable(name: object) -> str:
    """Returns the name with an escape for each character that the font lacks."""
    drawn = font_manager.get_font(font_manager.findfont(VERBATIM["family"])).get_charmap()
    return "".join(c if ord(c) in drawn else ascii(c)[1:-1] for c in str(name))


def _shorten_path(name: object, length: int) -> str:
    text = _printable(name)
    return text if len(text) <= length else f"…{text[1 - length :]}"


def _footer(results: dict[str, Any]) -> str:
    first, *others = results["snapshots"]
    more = f" and {len(others)} more; see page 1" if others else ""
    weights = _shorten_path(results["weights"] or "not saved", 50)
    return f"weights {weights}, snapshot {_shorten_path(first['snapshot'], 60)}{more}"


def _inputs(results: dict[str, Any], boxes: list[MethodResult]) -> Iterator[str]:
    """Lines that name every file in full."""
    named = [("weights", f"{results['weights'] or 'not saved'}, for {results['definition']}")]
    for number, (entry, box) in enumerate(zip(results["snapshots"], boxes, strict=True), 1):
        redshift = box.catalog.redshift
        time = "" if redshift is None else f" at {redshift_label(redshift)}"
        contents = f"{len(box.positions)} particles in {box.box_size:g} Mpc/h{time}"
        named.append((f"box {number}", contents))
        named += [(f"  {key}", value) for key, value in entry.items() if isinstance(value, str)]
    for key, value in named:
        yield from textwrap.wrap(
            _printable(value), LINE_LENGTH, initial_indent=f"{key:11} ", subsequent_indent=" " * 12
        )


def _outcomes(box: MethodResult) -> Array:
    return 2 * box.labels.member + (box.score > 0.5)


def _table_rows(scores: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in scores.items():
        if isinstance(value, dict):
            yield from _table_rows(value, f"{prefix}{name}: ")
        else:
            text = f"{value:.4f}" if isinstance(value, float) else str(value)
            yield (prefix + name).replace("_", " "), "-" if value is None else text


def _tables(scores: dict[str, Any], inputs: list[str]) -> Any:
    columns = [dict(_table_rows(found)) for found in scores.values()]
    cells = [[name, *(column[name] for column in columns)] for name in columns[0]]
    heights = 0.2 + 0.17 * len(inputs), 0.23 * (len(cells) + 1)
    figure = new_figure(13, 0.8 + sum(heights))
    figure.suptitle("Scores over all snapshots")
    above, below = figure.subplots(2, height_ratios=heights)
    above.text(0, 1, "\n".join(inputs), va="top", in_layout=False, **VERBATIM)
    widths = [4] + [1] * len(scores)
    table = below.table(cells, colLabels=["", *scores], colWidths=widths, bbox=(0, 0, 1, 1))
    table.auto_set_font_size(False)
    table.set_in_layout(False)
    above.axis("off")
    below.axis("off")
    return figure


def _roc(methods: Methods, scores: dict[str, Any]) -> Any:
    figure, (axes,) = _page("Receiver operating characteristic", 1)
    right, bottom = 0.15, 0.7
    for color, (name, boxes) in enumerate(methods.items()):
        if (best := scores[name]["particles"]["best_threshold"]) is not None:
            false_rate, true_rate, thresholds = metrics.roc_curve(*pooled_particles(boxes))
            if len(thresholds) > 3:
                dot, style = np.argmax(thresholds <= best), "o-"
                name = f"{name}, best at {best:.3f}"
            else:  # a finder without probabilities is one point
                dot, style = np.flatnonzero(thresholds > 0.5)[-1], "o"
            axes.plot(false_rate, true_rate, f"C{color}{style}", markevery=[dot], label=name)
            right, bottom = max(right, false_rate[dot] + 0.03), min(bottom, true_rate[dot] - 0.05)
    axes.set(xlabel="false positive rate", xlim=(-0.02 * right, right))
    axes.set(ylabel="true positive rate", ylim=(bottom, 1.01))
    axes.legend(loc="lower right")
    return figure


def _slices(methods: Methods) -> Any:
    """Draws a slice for each method, with the errors apart so that they do not hide the hits."""
    title = "A slice, 5 % of the first box thick, through its largest halo"
    figure, panels = _page(title, len(methods), rows=2)
    for pair, (name, (box, *_)) in zip(panels.reshape(2, -1).T, methods.items(), strict=True):
        middle = box.labels.position[box.labels.mass.argmax(), 2] if len(box.labels.mass) else 0
        shown = np.abs(box.separation(box.positions[:, 2], middle)) < 0.025 * box.box_size
        points, outcomes = box.positions[shown, :2] % box.box_size, _outcomes(box)[shown]
        marker_size = np.clip(300 / (len(points) + 1) ** 0.5, 0.5, 4)
        style = {"ms": marker_size, "mew": 0, "rasterized": True}
        for axes, kind, codes in zip(pair, ("right", "wrong"), ((0, 3), (1, 2)), strict=True):
            for code in codes:
                (label, color), chosen = list(OUTCOMES.items())[code], points[outcomes == code]
                axes.plot(*chosen.T, ".", color=color, label=f"{len(chosen)} {label}", **style)
            axes.set(
                title=f"{name}: {kind}", aspect=1, xlim=(0, box.box_size), ylim=(0, box.box_size)
            )
            axes.set(xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "frameon": False}
            axes.legend(ncols=2, fontsize=8, markerscale=10 / style["ms"], **place)
    return figure


def _outcomes_by_radius(methods: Methods) -> Any:
    figure, panels = _page("Outcomes by the distance to the nearest true halo", len(methods))
    distances = []
    for box in methods["cnn"]:
        if len(box.labels.radius):
            distance, row = periodic_tree(box.labels.position, box.box_size).query(box.positions)
            distances.append(distance / box.labels.radius[row])
        else:
            distances.append(np.full(len(box.positions), 1e9))
    max_count = np.histogram(np.concatenate(distances), 40, (0, 2))[0].max()
    for axes, (name, boxes) in zip(panels, methods.items(), strict=True):
        outcomes = np.concatenate([_outcomes(box) for box in boxes])
        for code, (label, color) in enumerate(OUTCOMES.items()):
            counts, edges = np.histogram(np.concatenate(distances)[outcomes == code], 40, (0, 2))
            axes.stairs(counts, edges, color=color, label=label)
        axes.set(title=name, xlabel="r / radius", yscale="log", ylim=(0.7, 2 + 2 * max_count))
    panels[0].set(ylabel="particles")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _mass_edges(boxes: list[MethodResult], bins: int) -> Array:
    min_mass = (MIN_MEMBERS - 1) * min(box.particle_mass for box in boxes)
    max_mass = max(box.labels.mass.max(initial=2 * min_mass) for box in boxes)
    return np.geomspace(min_mass, 1.01 * max_mass, bins + 1)


def _host_masses(boxes: list[MethodResult]) -> tuple[Array, Array]:
    found = np.concatenate([box.catalog.size.numpy() * box.particle_mass for box in boxes])
    return found, np.concatenate([box.labels.mass[box.labels.is_host] for box in boxes])


def _purity(methods: Methods) -> Any:
    figure, panels = _page("Purity and completeness against hosts", 2)
    edges = _mass_edges(methods["cnn"], 10)
    for name, boxes in methods.items():
        matched = matched_properties(boxes)
        for axes, masses, key in zip(
            panels, _host_masses(boxes), ("found_mass", "true_mass"), strict=True
        ):
            total = np.histogram(masses, edges)[0]
            fraction = np.histogram(matched[key], edges)[0] / np.where(total, total, np.nan)
            axes.semilogx(np.sqrt(edges[1:] * edges[:-1]), fraction, "o-", label=name)
    for axes in panels:
        axes.set(xlim=edges[[0, -1]], ylim=(-0.03, 1.03))
    panels[0].set(xlabel=f"found {MASS}", ylabel="purity")
    panels[1].set(xlabel=f"true {MASS}", ylabel="completeness")
    panels[0].legend()
    return figure


def _draw_mass_ratios(axes: Any, matches: list[dict[str, Array]]) -> None:
    """Plots found over true mass. The axis holds 95 %, and the rest are triangles at its edge."""
    ratios = [matched["found_mass"] / matched["true_mass"] for matched in matches]
    spreads = [np.quantile(np.abs(r - 1), 0.95, method="lower") for r in ratios if len(r)]
    half_range = np.clip(1.3 * max(spreads, default=0), 0.1, 1)
    low, high, outliers = 1 - half_range, 1 + half_range, 0
    for color, (matched, ratio) in enumerate(zip(matches, ratios, strict=True)):
        within = (low <= ratio) & (ratio <= high)
        outliers += int((~within).sum())
        for marker, rows in ((".", within), ("^", ratio > high), ("v", ratio < low)):
            points = matched["true_mass"][rows], ratio[rows].clip(low, high)
            axes.plot(*points, f"C{color}{marker}", ms=4, rasterized=True)
    axes.set(xlabel=f"true {MASS}", ylabel="found / true mass", xscale="log")
    axes.set_ylim(1 - 1.05 * half_range, 1 + 1.05 * half_range)
    axes.axhline(1, color="black", linewidth=0.5)
    if outliers:
        axes.set_title(f"Triangles: {outliers} beyond the axis", fontsize=9)


def _matched(methods: Methods) -> Any:
    figure, (position, velocity, mass) = _page("Matched hosts", 3)
    matches = [matched_properties(boxes) for boxes in methods.values()]
    for name, matched in zip(methods, matches, strict=True):
        position.stairs(*np.histogram(matched["offset"], 60, (-0.5, 0.5)), label=name)
        velocity.stairs(*np.histogram(matched["velocity_ratio"], 60, (0.8, 1.2)))
    position.set(xlabel="offset along an axis / radius", ylabel="haloes, once for each axis")
    velocity.set(xlabel="true / found velocity along an axis")
    _draw_mass_ratios(mass, matches)
    mass.set_xlim(_mass_edges(methods["cnn"], 1))
    position.legend()
    return figure


def _mass_functions(methods: Methods) -> Any:
    figure, (density, ratio) = _page("The mass function of hosts", 2)
    edges = _mass_edges(methods["cnn"], 12)
    volume = sum(box.box_size**3 for box in methods["cnn"]) * np.diff(np.log10(edges))
    for name, boxes in methods.items():
        density.stairs(np.histogram(_host_masses(boxes)[0], edges)[0] / volume, edges, label=name)
        sizes, found, true = cumulative_counts(boxes)
        shown = true >= np.clip(true.max(), 1, 10)  # beyond, one halo makes a wild swing
        ratio.semilogx(sizes[shown], found[shown] / true[shown], drawstyle="steps-pre")
    true_counts = np.histogram(_host_masses(methods["cnn"])[1], edges)[0]
    density.stairs(true_counts / volume, edges, color="black", label="labels")
    density.set(xlabel=MASS, ylabel="dn / dlog10 M [(h/Mpc)^3]", xscale="log", yscale="log")
    ratio.axhspan(0.95, 1.05, color="lightgray")
    ratio.set(xlabel="members", ylabel="cumulative count, found / true")
    density.legend()
    return figure


def _profile(box: MethodResult, centers: Array, members: Array, radii: Array) -> Array:
    """The mass of the members in each radial shell, summed over the centers, in Msun/h."""
    if not len(centers) or not members.any():
        return np.zeros(len(radii) - 1)
    trees = (
        periodic_tree(centers, box.box_size),
        periodic_tree(box.positions[members], box.box_size),
    )
    within: Array = trees[0].count_neighbors(trees[1], radii)
    return np.diff(within * box.particle_mass)


def _as_labeled(box: MethodResult) -> MethodResult:
    """Substitutes the particle positions of the run that the labels come from."""
    twin = box.labels.twin_positions
    return box if twin is None else dataclasses.replace(box, positions=twin)


def _profiles(methods: Methods) -> Any:
    figure, panels = _page("Mean density of halo particles around haloes, by mass in Msun/h", 5)
    edges, first = _mass_edges(methods["cnn"], 5), methods["cnn"]
    largest = max(box.labels.radius.max(initial=1e-3) for box in first)
    colors = {"labels": "black"} | {name: f"C{k}" for k, name in enumerate(methods)}
    halos = {
        "labels": [
            (b, b.labels.position[b.labels.is_host], _host_masses([b])[1], b.labels.member)
            for b in map(_as_labeled, first)
        ]
    }
    for name, boxes in methods.items():
        halos[name] = [
            (b, b.catalog.position.numpy(), _host_masses([b])[0], b.score > 0.5) for b in boxes
        ]
    for axes, low, high in zip(panels, edges, edges[1:], strict=False):
        radii = largest * (high / edges[-1]) ** (1 / 3) * np.geomspace(0.05, 1.2, 11)
        for name, entries in halos.items():
            chosen = [
                (box, centers[(low <= m) & (m < high)], members)
                for box, centers, m, members in entries
            ]
            if count := sum(len(centers) for _, centers, _ in chosen):
                mass = sum(_profile(*entry, radii) for entry in chosen)
                density = mass / count / np.diff(4 / 3 * np.pi * radii**3)
                midpoints = np.sqrt(radii[1:] * radii[:-1])
                axes.loglog(midpoints, np.where(mass, density, np.nan), color=colors[name])
        axes.set_title(f"{low:.1e} to {high:.1e}", fontsize=9)
        axes.set(xlabel="r [Mpc/h]")
        if not axes.lines:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "No haloes", ha="center")
    panels[0].set(ylabel="density [(Msun/h) / (Mpc/h)^3]")
    figure.legend([Line2D([], [], color=c) for c in colors.values()], colors, loc="outside right")
    return figure


def pages(methods: Methods, results: dict[str, Any]) -> Iterator[Any]:
    """Yields the report's figures. `results` is what metrics.json holds."""
    scores = results["all"]
    figures = [_tables(scores, list(_inputs(results, methods["cnn"]))), _roc(methods, scores)]
    for page in (_slices, _outcomes_by_radius, _purity, _matched, _mass_functions, _profiles):
        figures.append(page(methods))
    for figure in figures:
        figure.supxlabel(_footer(results), color="dimgray", **VERBATIM)
        label_log_axes(figure)
        for axes in figure.axes:
            axes.minorticks_off()  # they take longer to lay out than all else
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)  # or saving would draw each page twice
        yield figure


def write_report(methods: Methods, results: dict[str, Any], path: Path) -> None:
    with atomic_path(path) as temporary, PdfPages(temporary) as report, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No artists|Data has no positive")  # of empty panels
        for figure in pages(methods, results):
            report.savefig(figure, dpi=130)
