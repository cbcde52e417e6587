"""CNN+FoF: classify, link the candidates, and share out those left over."""

import dataclasses
import math

import torch
from torch import Tensor

from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._data.catalog import HaloCatalog, Setting, with_snapshot
from torchfof._data.inputs import as_count, as_positive
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._finders.measure import catalog_of, group_moments, measure
from torchfof._finders.spheres import overdensity_of
from torchfof._io.atomic import PathLike
from torchfof._ops.derivatives import detached
from torchfof._ops.geometry import Box, minimum_image
from torchfof._ops.library import native
from torchfof._ops.lists import Lists, by_smallest_member, lists_by_label, pick
from torchfof._ops.moments import moments
from torchfof._stages import stage

# A group of this share of `min_members` is a halo if leftovers this many spacings away fill it up.
SEED_SHARE, FILL_REACH = 0.8, 0.4
# A group centered within this many radii of a larger one is a part of that.
PART_REACH = 1.1


def _nearest(targets: Tensor, queries: Tensor, box: Box) -> tuple[Tensor, Tensor]:
    nearest = native._nearest(targets, queries, box)
    return nearest, minimum_image(queries - pick(targets, nearest), box).norm(dim=1)


def _are_parts(centers: Tensor, radii: Tensor, box: Box) -> Tensor:
    """Groups come largest first. Those within a factor of two in mass search as one class."""
    is_part, begin = torch.zeros_like(radii, dtype=torch.bool), 0
    for count in (3 * radii.log2()).floor().unique_consecutive(return_counts=True)[1].tolist():
        nearest, distance = _nearest(centers[begin : begin + count], centers[begin + count :], box)
        is_part[begin + count :] |= distance < PART_REACH * radii[begin + nearest]
        begin += count
    return is_part


@torch.no_grad()
def _linked_halos(
    positions: Tensor, box: Box, spacing: float, b: float, least: int, overdensity: float
) -> Lists:
    groups = native.fof(positions, b * spacing, box, "auto")
    seeds = lists_by_label(groups, math.ceil(SEED_SHARE * least))
    centers = moments(positions, None, seeds, box, "positions").mean
    radii = spacing * (seeds.sizes / (4 / 3 * math.pi * overdensity)) ** (1 / 3)
    sizes, short = seeds.sizes, (seeds.sizes < least).nonzero()[:, 0]
    if len(short):
        small, left = seeds.take(short), (seeds.labels(len(positions)) < 0).nonzero()[:, 0]
        nearest, distance = _nearest(pick(positions, small.members), pick(positions, left), box)
        joining = small.rows()[nearest[distance < FILL_REACH * spacing]]
        sizes[short] += joining.bincount(minlength=len(short))
    return seeds.take(((sizes >= least) & ~_are_parts(centers, radii, box)).nonzero()[:, 0])


def halos_among(
    snapshot: Snapshot, candidate: Tensor, b: float, least: int, definition: str
) -> HaloCatalog:
    assert snapshot.spacing is not None
    particles, chosen = particles_of(snapshot), candidate.nonzero()[:, 0]
    positions, box = pick(particles.positions.detach(), chosen), particles.box
    overdensity = float(overdensity_of(snapshot.detach(), definition))
    linked = _linked_halos(positions, box, float(detached(snapshot.spacing)), b, least, overdensity)
    found = linked.labels(len(chosen))
    if len(linked):
        left = (found < 0).nonzero()[:, 0]
        nearest = native._nearest(pick(positions, linked.members), pick(positions, left), box)
        found[left] = pick(linked.rows(), nearest)
    halo = found.new_full((len(snapshot),), -1).index_copy_(0, chosen, found)
    settings: dict[str, Setting] = {"method": "cnn", "b": b, "definition": definition}
    whole = measure(particles, by_smallest_member(halo), least, settings)

    # Leftovers may lie far away, so they count for the mass and not for the place or the shape.
    linked = linked.take(halo[whole._lists().first_members()])
    core = group_moments(particles, Lists(pick(chosen, linked.members), linked.offsets))
    shape = vars(catalog_of(particles, linked.sizes, *core, {}))
    names = "position", "velocity", "rms_radius", "velocity_dispersion"
    return with_snapshot(
        dataclasses.replace(whole, **{name: shape[name] for name in names}), snapshot
    )


def find_halos_cnn(
    snapshot: Snapshot, classifier: Classifier | PathLike, *, b: float = 0.17, min_members: int = 25
) -> HaloCatalog:
    """Haloes among the particles that a classifier picks, on the snapshot's device.

    Candidates are linked at `b` times the whole box's spacing. Those in groups that are too small,
    or that lie inside a larger one, go to the halo with the nearest linked particle. They count in
    `mass` and `size`; the other columns are those of the linked particles. Gradients hold the
    membership fixed.

    Args:
        classifier: from `load_classifier`, or what that takes.
    """
    b, least = as_positive(detached(b), "b"), as_count(min_members, "min_members")
    model = classifier if isinstance(classifier, Classifier) else load_classifier(classifier)
    particles_of(snapshot)  # names a wrong type
    stage("Classifying particles")
    candidate = model.predict(snapshot.detach()) > 0.5
    stage("Linking the halo particles")
    catalog = halos_among(snapshot, candidate, b, least, model.definition)
    return dataclasses.replace(
        catalog, settings={**catalog.settings, "weights": model.info.get("name", "")}
    )
