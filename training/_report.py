"""The paper's figures and tables, as the pages of one PDF."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from sklearn import metrics

from torchfof._io.atomic import replacing
from torchfof._io.picture import new_figure

from ._labels import periodic_tree
from ._scores import Array, Box, cumulative_counts, matched_properties, pooled_particles

Methods = dict[str, list[Box]]
# By 2 * label + prediction.
OUTCOMES = {
    "true negative": "lightgray",
    "false positive": "red",
    "false negative": "orange",
    "true positive": "green",
}
MASS = "M [Msun/h]"


def _page(title: str, columns: int, height: float = 4.6) -> tuple[Any, Any]:
    figure = new_figure(13, height)
    figure.suptitle(title)
    return figure, figure.subplots(1, columns, squeeze=False).flatten()


def _outcomes(box: Box) -> Array:
    return 2 * box.labels.member + (box.score > 0.5)


def _flat(scores: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in scores.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}: ")
        else:
            yield (
                (prefix + name).replace("_", " "),
                f"{value:.4f}" if isinstance(value, float) else str(value),
            )


def _tables(scores: dict[str, Any]) -> Any:
    figure, (axes,) = _page("Scores over all snapshots", 1, height=8)
    columns = [dict(_flat(found)) for found in scores.values()]
    cells = [[name, *(column[name] for column in columns)] for name in columns[0]]
    axes.table(cells, colLabels=["", *scores], colWidths=[0.5, 0.12, 0.12, 0.12], loc="center")
    axes.axis("off")
    return figure


def _roc(methods: Methods, scores: dict[str, Any]) -> Any:
    figure, (axes,) = _page("Receiver operating characteristic; dots mark the best threshold", 1)
    for name, boxes in methods.items():
        if (best := scores[name]["particles"]["best_threshold"]) is not None:
            false_rate, true_rate, thresholds = metrics.roc_curve(*pooled_particles(boxes))
            label, dot = f"{name} (threshold {best:.3f})", [int(np.argmax(thresholds <= best))]
            axes.plot(false_rate, true_rate, "o-", markevery=dot, label=label)
    axes.set(
        xlabel="false positive rate", ylabel="true positive rate", xlim=(0, 0.15), ylim=(0.7, 1)
    )
    axes.legend()
    return figure


def _slices(methods: Methods) -> Any:
    figure, panels = _page("A slice, 5 % of the first box thick, through its largest halo", 3)
    for axes, (name, (box, *_)) in zip(panels, methods.items(), strict=True):
        middle = box.labels.position[box.labels.mass.argmax(), 2] if len(box.labels.mass) else 0
        shown = np.abs(box.separation(box.positions[:, 2], middle)) < 0.025 * box.side
        points, outcomes = box.positions[shown, :2] % box.side, _outcomes(box)[shown]
        for code in (0, 3, 1, 2):
            label, color = list(OUTCOMES.items())[code]
            axes.plot(
                *points[outcomes == code].T, ".", ms=1.5, color=color, label=label, rasterized=True
            )
        axes.set(title=name, aspect=1, xlabel="x [Mpc/h]")
    panels[0].legend(markerscale=6, loc="upper right")
    return figure


def _outcomes_by_radius(methods: Methods) -> Any:
    figure, panels = _page("Outcomes by the distance to the nearest true halo", 3)
    distances = []
    for box in methods["cnn"]:
        if len(box.labels.radius):
            distance, row = periodic_tree(box.labels.position, box.side).query(box.positions)
            distances.append(distance / box.labels.radius[row])
        else:
            distances.append(np.full(len(box.positions), 1e9))
    for axes, (name, boxes) in zip(panels, methods.items(), strict=True):
        outcomes = np.concatenate([_outcomes(box) for box in boxes])
        for code, (label, color) in enumerate(OUTCOMES.items()):
            counts, edges = np.histogram(np.concatenate(distances)[outcomes == code], 40, (0, 2))
            axes.stairs(counts, edges, color=color, label=label)
        axes.set(title=name, xlabel="r / radius", yscale="symlog")
    panels[0].legend()
    return figure


def _mass_edges(boxes: list[Box], bins: int) -> Array:
    least = 24 * min(box.particle_mass for box in boxes)
    return np.geomspace(
        least, 1.01 * max(box.labels.mass.max(initial=2 * least) for box in boxes), bins + 1
    )


def _host_masses(boxes: list[Box]) -> tuple[Array, Array]:
    found = np.concatenate([box.catalog.size.numpy() * box.particle_mass for box in boxes])
    return found, np.concatenate([box.labels.mass[box.labels.is_host] for box in boxes])


def _purity(methods: Methods) -> Any:
    figure, panels = _page("Purity and completeness against hosts", 2)
    edges = _mass_edges(methods["cnn"], 10)
    for name, boxes in methods.items():
        matched = matched_properties(boxes)
        for axes, everyone, key in zip(
            panels, _host_masses(boxes), ("found_mass", "true_mass"), strict=True
        ):
            total = np.histogram(everyone, edges)[0]
            share = np.histogram(matched[key], edges)[0] / np.where(total, total, np.nan)
            axes.semilogx(np.sqrt(edges[1:] * edges[:-1]), share, "o-", label=name)
    panels[0].set(xlabel=f"found {MASS}", ylabel="purity")
    panels[1].set(xlabel=f"true {MASS}", ylabel="completeness")
    panels[0].legend()
    return figure


def _matched(methods: Methods) -> Any:
    figure, (position, velocity, mass) = _page("Matched hosts", 3)
    for name, boxes in methods.items():
        matched = matched_properties(boxes)
        position.stairs(*np.histogram(matched["offset"], 60, (-0.5, 0.5)), label=name)
        velocity.stairs(*np.histogram(matched["velocity_ratio"], 60, (0.8, 1.2)))
        mass.plot(
            matched["true_mass"],
            matched["found_mass"] / matched["true_mass"],
            ".",
            ms=2,
            rasterized=True,
        )
    position.set(xlabel="offset along an axis / radius")
    velocity.set(xlabel="true / found velocity along an axis")
    mass.set(xlabel=f"true {MASS}", ylabel="found / true mass", xscale="log", ylim=(0.4, 1.8))
    mass.set_xlim(_mass_edges(methods["cnn"], 1))
    position.legend()
    return figure


def _mass_functions(methods: Methods) -> Any:
    figure, (density, ratio) = _page("The mass function of hosts", 2)
    edges = _mass_edges(methods["cnn"], 12)
    volume = sum(box.side**3 for box in methods["cnn"]) * np.diff(np.log10(edges))
    for name, boxes in methods.items():
        density.stairs(np.histogram(_host_masses(boxes)[0], edges)[0] / volume, edges, label=name)
        sizes, found, true = cumulative_counts(boxes)
        ratio.semilogx(sizes[true > 0], found[true > 0] / true[true > 0])
    true_masses = _host_masses(methods["cnn"])[1]
    density.stairs(
        np.histogram(true_masses, edges)[0] / volume, edges, color="black", label="labels"
    )
    density.set(xlabel=MASS, ylabel="dn / dlog10 M [(h/Mpc)^3]", xscale="log", yscale="log")
    ratio.axhspan(0.95, 1.05, color="lightgray")
    ratio.set(xlabel="members", ylabel="cumulative count, found / true", ylim=(0.7, 1.4))
    density.legend()
    return figure


def _profile(box: Box, centers: Array, members: Array, radii: Array) -> Array:
    """The members in each shell, summed over the centers, as a mass."""
    if not len(centers) or not members.any():
        return np.zeros(len(radii) - 1)
    trees = periodic_tree(centers, box.side), periodic_tree(box.positions[members], box.side)
    return np.diff(trees[0].count_neighbors(trees[1], radii)) * box.particle_mass


def _profiles(methods: Methods) -> Any:
    figure, panels = _page("Mean density of halo particles around haloes, by mass", 5)
    edges, first = _mass_edges(methods["cnn"], 5), methods["cnn"]
    largest = max(box.labels.radius.max(initial=1e-3) for box in first)
    halos = {
        "labels": [
            (b, b.labels.position[b.labels.is_host], _host_masses([b])[1], b.labels.member)
            for b in first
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
                color = {"labels": "black", "cnn": "C0", "fof": "C1", "so": "C2"}[name]
                density = mass / count / np.diff(4 / 3 * np.pi * radii**3)
                axes.loglog(np.sqrt(radii[1:] * radii[:-1]), density, color=color, label=name)
        axes.set(title=f"{low:.1e} to {high:.1e}", xlabel="r [Mpc/h]")
        axes.tick_params("x", which="minor", labelbottom=False)
    panels[0].set(ylabel="density [(Msun/h) / (Mpc/h)^3]")
    panels[0].legend()
    return figure


def write_report(methods: Methods, scores: dict[str, Any], path: Path) -> None:
    with replacing(path) as temporary, PdfPages(temporary) as report:
        report.savefig(_tables(scores))
        report.savefig(_roc(methods, scores))
        for page in (_slices, _outcomes_by_radius, _purity, _matched, _mass_functions, _profiles):
            report.savefig(page(methods), dpi=130)
