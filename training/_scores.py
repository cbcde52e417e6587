"""How well a finder's particles and haloes agree with the labels (Maiti et al., section 4)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import metrics

from torchfof._data.catalog import HaloCatalog

from ._labels import Labels, periodic_tree

Array = NDArray[Any]
SIZE_THRESHOLDS = (25, 50, 100)


def _mutual_matches(found: Array, true: Array) -> tuple[Array, Array]:
    """Pairs the haloes that share most particles with each other, given each particle's two."""
    both, width = (found >= 0) & (true >= 0), true.max() + 1
    pairs, shared = np.unique(found[both] * width + true[both], return_counts=True)
    indices = np.divmod(pairs[np.argsort(-shared, kind="stable")], width)
    of_found, of_true = (np.unique(side, return_index=True)[1] for side in indices)
    best = np.intersect1d(of_found, of_true)
    return indices[0][best], indices[1][best]


@dataclass(frozen=True)
class MethodResult:
    """One snapshot's labels, and what one method found in it."""

    box_size: float
    positions: Array
    particle_mass: float
    labels: Labels
    score: Array
    """[N], above 0.5 for a member. A finder without probabilities gives 0 or 1."""
    catalog: HaloCatalog

    def separation(self, a: Array, b: Array | float) -> Array:
        return np.asarray(a - b - self.box_size * np.rint((a - b) / self.box_size))

    def matches(self, subhalos: bool = False) -> tuple[Array, Array]:
        """Returns the indices of the matched haloes, among the found and among the true ones.

        A found halo matches the nearest true one if it lies inside that one's radius, and no other
        found halo is nearer. Twins match where each shares more particles with the other than with
        any third.
        """
        indices = np.flatnonzero(self.labels.is_host | subhalos)
        if not len(indices) or not len(self.catalog):
            return indices[:0], indices[:0]
        if self.labels.twin_positions is not None:
            found, true = _mutual_matches(np.asarray(self.catalog.labels), self.labels.halo)
            return found[np.isin(true, indices)], true[np.isin(true, indices)]
        tree = periodic_tree(self.labels.position[indices], self.box_size)
        distance, nearest = tree.query(self.catalog.position.numpy())
        order = np.argsort(distance, kind="stable")
        order = order[distance[order] < self.labels.radius[indices[nearest[order]]]]
        found = order[np.unique(nearest[order], return_index=True)[1]]
        return found, indices[nearest[found]]


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def pooled_particles(results: list[MethodResult]) -> tuple[Array, Array]:
    truth = np.concatenate([result.labels.member for result in results])
    return truth, np.concatenate([result.score for result in results])


def particle_scores(results: list[MethodResult]) -> dict[str, Any]:
    truth, score = pooled_particles(results)
    tn, fp, fn, tp = np.bincount(2 * truth + (score > 0.5), minlength=4).tolist()
    positives = {"true_positive": tp, "false_positive": fp}
    scores = {
        "confusion": positives | {"true_negative": tn, "false_negative": fn},
        "accuracy": _ratio(tp + tn, len(truth)),
        "precision": _ratio(tp, tp + fp),
        "recall": _ratio(tp, tp + fn),
        "specificity": _ratio(tn, tn + fp),
        "f1": _ratio(2 * tp, 2 * tp + fp + fn),
        "mcc": _ratio(tp * tn - fp * fn, ((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)) ** 0.5),
    }
    if truth.all() or not truth.any():
        return scores | {"auc": None, "average_precision": None, "best_threshold": None}
    false_rate, true_rate, thresholds = metrics.roc_curve(truth, score)
    f1 = true_rate * (tp + fn) / ((true_rate + 1) * (tp + fn) + false_rate * (tn + fp))
    return scores | {
        "auc": float(metrics.auc(false_rate, true_rate)),
        "average_precision": float(metrics.average_precision_score(truth, score)),
        "best_threshold": float(thresholds[1:][f1[1:].argmax()]),
    }


def _catalog_f1(results: list[MethodResult]) -> float | None:
    """Of the catalog's members. For a network, these are not quite the particles above 0.5."""
    truth = pooled_particles(results)[0]
    found = np.concatenate([np.asarray(result.catalog.labels) >= 0 for result in results])
    return _ratio(2 * (truth & found).sum(), truth.sum() + found.sum())


def halo_scores(results: list[MethodResult], subhalos: bool) -> dict[str, Any]:
    matched = sum(len(result.matches(subhalos)[0]) for result in results)
    found = sum(len(result.catalog) for result in results)
    true = sum(int((result.labels.is_host | subhalos).sum()) for result in results)
    counts = {"found": found, "true": true, "matched": matched}
    return {**counts, "purity": _ratio(matched, found), "completeness": _ratio(matched, true)}


def matched_properties(results: list[MethodResult]) -> dict[str, Array]:
    parts = []
    for result in results:
        found, true = result.matches()
        labels, catalog = result.labels, result.catalog
        offset = result.separation(catalog.position.numpy()[found], labels.position[true])
        velocity = np.nan * offset if catalog.velocity is None else catalog.velocity.numpy()[found]
        part = {
            "offset": offset / labels.radius[true, None],
            "velocity_ratio": labels.velocity[true] / np.where(velocity == 0, np.nan, velocity),
            "found_mass": catalog.size.numpy()[found] * result.particle_mass,
            "true_mass": labels.mass[true],
            "true_size": labels.size[true],
        }
        parts.append(part)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _median(values: Array) -> float | None:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else None


def _scatter(values: Array) -> float | None:
    """Half the range of the central 68 %, which for a Gaussian is its standard deviation."""
    return float(np.ptp(np.percentile(values, [16, 84])) / 2) if len(values) else None


def cumulative_counts(results: list[MethodResult]) -> tuple[Array, Array, Array]:
    """Numbers of members from 25 up, and how many found and true hosts have at least that many."""
    found = np.sort(np.concatenate([result.catalog.size.numpy() for result in results]))
    true = np.sort(
        np.concatenate([result.labels.size[result.labels.is_host] for result in results])
    )
    sizes = np.unique(np.concatenate([SIZE_THRESHOLDS, found, true, found + 1, true + 1]))
    found_counts = len(found) - np.searchsorted(found, sizes)
    return sizes, found_counts, len(true) - np.searchsorted(true, sizes)


def scores_of(results: list[MethodResult]) -> dict[str, Any]:
    matched = matched_properties(results)
    large = matched["true_size"] > 50
    ratios = (matched["found_mass"] / matched["true_mass"])[large]
    hosts_above_50 = sum(
        int((result.labels.size[result.labels.is_host] > 50).sum()) for result in results
    )
    sizes, found, true = cumulative_counts(results)
    counted = (sizes >= 50) & (true >= 100)
    errors = np.abs(found[counted] / true[counted] - 1)
    return {
        "particles": particle_scores(results),
        "catalog_f1": _catalog_f1(results),
        "hosts": halo_scores(results, subhalos=False),
        "hosts_and_subhalos": halo_scores(results, subhalos=True),
        "matched_hosts": {
            "completeness_above_50_members": _ratio(large.sum(), hosts_above_50),
            "median_mass_ratio_above_50_members": _median(ratios),
            "scatter_in_ln_mass_above_50_members": _scatter(np.log(ratios)),
            "median_offset_in_radii": _median(np.linalg.norm(matched["offset"], axis=1)),
            "median_velocity_ratio": _median(matched["velocity_ratio"]),
        },
        "mass_function": {
            "largest_cumulative_error": float(errors.max()) if len(errors) else None,
            **{
                f"count_ratio_from_{size}_members": _ratio(found[at], true[at])
                for size, at in zip(
                    SIZE_THRESHOLDS, np.searchsorted(sizes, SIZE_THRESHOLDS), strict=True
                )
            },
        },
    }
